"""Firms' choice of a city, as smooth integrals.

A firm draws its log efficiency ν|e|, with e standard normal. At each site it draws a match and a
land wedge, both normal in logs. In a city of log size l, with wage w and land rent r, its profit
rises with

    appeal + shock,    appeal = a l + ν|e| (1 + l)^ι − β log w − γ (log r + land_on_size × l₀),
                       shock = match + (productivity_on_land − γ) × the site's log wedge,

where l₀ is the observed l. Measured in standard deviations of the shock, let d(j) be the appeal of
class j, which has n(j) sites. The best site is in j, and is worth x, with the density

    n(j) φ(x − d(j)) / Φ(x − d(j)) × Πk Φ(x − d(k))^n(k).

Every total is an integral of that: by Gauss-Legendre over e, and by the trapezoid rule over x.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import exp, log, sqrt

import mpec
from mpec.models.land.economy import Economy
from mpec.study.parts.quadrature import even_nodes, legendre_nodes, normal_cdf, normal_pdf

PARAMETERS = {
    "agglomeration": {"initialize": 0.0},
    "complementarity": {"initialize": 0.0},
    "efficiency_spread": {"initialize": 0.3, "within": pyo.PositiveReals},
}
HIGHEST_EFFICIENCY = 7.0
# Of the nodes for x, around a smooth maximum of d.
STEP, REACH = 0.3, 5.1
ACCURACY = 1e-4


class Sorting:
    """The integrals of the sector `s`. Its methods are rules for `mpec.templates()`."""

    def __init__(self, m: Any, s: str) -> None:
        self._m, self._sector = m, s

    def luck(self, z: Any, t: Any, j: Any) -> Any:
        """x − d(j), the shock that a site in j needs to be worth x."""
        return self._m.lag[self._sector, z, j] + self._m.offset[t]

    def worth(self, z: Any, t: Any) -> Any:
        """x, as the logarithm of productivity over cost."""
        m, s = self._m, self._sector
        return m.shock_spread[s] * (m.centre[s, z] + m.offset[t])

    def chance(self, z: Any, t: Any, j: Any) -> Any:
        """The share of all firms that are at the nodes z and t, and choose j."""
        m, luck = self._m, self.luck(z, t, j)
        none_better = sum(m.sites[k] * log(normal_cdf(self.luck(z, t, k))) for k in m.classes)
        others_worse = exp(none_better - log(normal_cdf(luck)))
        return m.weight[z] * STEP * m.sites[j] * normal_pdf(luck) * others_worse

    def total(self, j: Any, amount: Callable[[Any, Any], Any]) -> Any:
        """Of `amount(z, t)` among the firms that choose j, for each firm of the sector."""
        m = self._m
        return sum(self.chance(z, t, j) * amount(z, t) for z in m.levels for t in m.points)


def declare_sorting(m: Any, economy: Economy, nodes: int) -> None:
    """Determines, by sector and class, the share of `firms`, and their `selling` and `building`.

    The last two are revenue and spending on land, but for factors that are the same in all classes.
    """
    for name, kind in PARAMETERS.items():
        m.add_component(name, pyo.Var(m.sectors, **kind))
    power = economy.constants.elasticity - 1
    _declare_nodes(m, nodes, power * economy.constants.match_spread)
    _declare_appeal(m, economy)
    for name in ("firms", "selling", "building"):
        start = 1 / len(m.classes)
        m.add_component(
            name, pyo.Var(m.sectors, m.classes, within=pyo.PositiveReals, initialize=start)
        )
    # A block for each sector, so that the product over k is computed once and not for every j.
    m.choice = pyo.Block(range(len(m.sectors)))
    for block, s in zip(m.choice.values(), m.sectors, strict=True):
        _declare_choice(m, block, s, power)


def _declare_nodes(m: Any, count: int, tilt: float) -> None:
    """Revenue lies higher in x than firms do, by `tilt`."""
    nodes, weights = legendre_nodes(count)
    efficiency = HIGHEST_EFFICIENCY * nodes
    weights = weights * np.exp(-(efficiency**2) / 2)
    offsets = even_nodes(STEP, -REACH, REACH + tilt)[0]
    m.levels, m.points = pyo.RangeSet(0, count - 1), pyo.RangeSet(0, len(offsets) - 1)
    m.efficiency = pyo.Param(m.levels, initialize=dict(enumerate(efficiency.tolist())))
    m.weight = pyo.Param(m.levels, initialize=dict(enumerate((weights / weights.sum()).tolist())))
    m.offset = pyo.Param(m.points, initialize=dict(enumerate(offsets.tolist())))


def _declare_appeal(m: Any, economy: Economy) -> None:
    @m.Expression(m.sectors)
    def wedge_effect(m: Any, s: str) -> Any:
        """On the shock, of one standard deviation of the observed wedge."""
        return (m.productivity_on_land[s] - m.land_share[s] * m.land_wedge) * m.land_spread[s]

    @m.Expression(m.sectors, m.classes)
    def size_wedge(m: Any, s: str, j: int) -> Any:
        return m.land_wedge * m.land_on_size[s] * log(m.observed_size[j])

    @m.Expression(m.sectors)
    def shock_spread(m: Any, s: str) -> Any:
        return sqrt(economy.constants.match_spread**2 + m.wedge_effect[s] ** 2)

    @m.Expression(m.sectors)
    def wedge_in_shock(m: Any, s: str) -> Any:
        """The correlation of a site's log wedge with its shock."""
        return m.wedge_effect[s] / m.shock_spread[s]

    @m.Expression(m.sectors, m.levels, m.classes)
    def appeal(m: Any, s: str, z: int, j: int) -> Any:
        size, efficiency = log(m.size[j]), m.efficiency_spread[s] * m.efficiency[z]
        productivity = m.agglomeration[s] * size + efficiency * (1 + size) ** m.complementarity[s]
        rent = log(m.land_rent[j]) + m.size_wedge[s, j]
        cost = m.labour_share[s] * log(m.wage[j]) + m.land_share[s] * rent
        return (productivity - cost) / m.shock_spread[s]

    @m.Expression(m.sectors, m.levels)
    def centre(m: Any, s: str, z: int) -> Any:
        """Close to the mean of x, whether one class stands out or none does."""
        first = m.appeal[s, z, m.classes.first()]
        sites = sum(m.sites[j] * exp(2 * (m.appeal[s, z, j] - first)) for j in m.classes)
        return first + log(sites) / 2

    @m.Expression(m.sectors, m.levels, m.classes)
    def lag(m: Any, s: str, z: int, j: int) -> Any:
        return m.centre[s, z] - m.appeal[s, z, j]


def _declare_choice(m: Any, block: Any, s: str, power: float) -> None:
    firms, spread, correlation = Sorting(m, s), m.land_wedge * m.land_spread[s], m.wedge_in_shock[s]

    with mpec.templates():

        @block.Constraint(m.classes)
        def counting(_: Any, j: int) -> Any:
            return log(m.firms[s, j]) == log(firms.total(j, lambda z, t: 1))

        @block.Constraint(m.classes)
        def revenue(_: Any, j: int) -> Any:
            sold = firms.total(j, lambda z, t: exp(power * firms.worth(z, t)))
            return log(m.selling[s, j]) == log(sold)

        @block.Constraint(m.classes)
        def land(_: Any, j: int) -> Any:
            # Given the site's shock, its wedge is still normal.
            def used(z: int, t: int) -> Any:
                return exp(power * firms.worth(z, t) - spread * correlation * firms.luck(z, t, j))

            unexplained = spread**2 * (1 - correlation**2) / 2 - m.size_wedge[s, j]
            return log(m.building[s, j]) == log(firms.total(j, used)) + unexplained


def declare_accuracy(m: Any, economy: Economy) -> list[Any]:
    """Checks that the nodes integrate what is known in closed form."""

    @m.Constraint(m.sectors, doc="The firms of a sector do not add up: the nodes miss some.")
    def all_firms(m: Any, s: str) -> Any:
        return (-ACCURACY, sum(m.firms[s, j] for j in m.classes) - 1, ACCURACY)

    @m.Constraint(m.sectors, doc="Efficiency is spread too widely for the nodes to cover it.")
    def all_revenue(m: Any, s: str) -> Any:
        widest = (1 + log(m.size[m.classes.last()])) ** m.complementarity[s]
        tilt = (economy.constants.elasticity - 1) * m.efficiency_spread[s] * widest
        summed = sum(m.weight[z] * exp(tilt * m.efficiency[z] - tilt**2 / 2) for z in m.levels)
        return (-10 * ACCURACY, summed / (2 * normal_cdf(tilt)) - 1, 10 * ACCURACY)

    return [m.all_firms, m.all_revenue]
