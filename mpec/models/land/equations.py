"""The equilibrium: firms' wedges, their choice of city, and the markets that they meet in.

Wedges. The logarithms k = log(1 + τK) and y = log(1 − τY) are jointly normal, and go wherever the
firm goes. So does the part of its land wedge, and of its productivity, that is linear in them:

    t = land_mean + land_on_capital × (k − Ek) + land_on_output × (y − Ey),
    q = productivity_on_capital × (k − Ek) + productivity_on_output × (y − Ey).

With α, β and γ the exponents of capital, labour and land, a firm's revenue is proportional to
exp((σ − 1)(q + y − α k − γ t)). A policy multiplies a log wedge by `capital_wedge`, `output_wedge`
or `land_wedge`, and leaves q.

Sorting. A firm draws its log efficiency ν|e|, with e standard normal. At each site it draws a match
and the rest of its land wedge, both normal in logs. In a city of log size l (observed as l₀), with
wage w and land rent r, its profit rises with

    appeal + shock,    appeal = a l + ν|e| (1 + l)^ι − β log w − γ (log r + land_on_size × l₀),
                       shock = match + (productivity_on_land − γ) × the site's log wedge.

Measured in standard deviations of the shock, let d(j) be the appeal of class j, which has n(j)
sites. The best site is in j, and is worth x, with the density

    n(j) φ(x − d(j)) / Φ(x − d(j)) × Πk Φ(x − d(k))^n(k).

Every total is an integral of that: by Gauss-Legendre over e, and by the trapezoid rule over x.

Markets. Each class holds very many identical cities. So every buyer pays the trade cost d on all
goods, and prices are the same everywhere. National income is the numeraire. A firm keeps the profit
π = (1 − τY) R / σ. It spends β (σ − 1) π on labour, and likewise on capital and land, wedges
included. Governments take all that is paid for land, and spend it on subsidies to profit at the
rates γ (σ − 1) × `subsidy`. Workers get all else that is not profit, in proportion to their wages.
Entry, paid in goods, uses up profits and subsidies.

Land. In the observed economy a city has one unit of land for housing and `industrial_land` for
firms, at one rent. After a change both stocks stay as they are, unless `rent_is_tied`: firms then
get all the land they want at housing's rent. If `land_is_shared` too, housing gives that land up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import exp, log, sqrt

from mpec.algebra.templates import templates
from mpec.equilibrium.inversion import Inversion
from mpec.models.land.economy import LAND_MARKETS, Constants, Economy
from mpec.study.parts.migration import Migration
from mpec.study.parts.quadrature import even_nodes, legendre_nodes, normal_cdf, normal_pdf

POLICIES = ("land_wedge", "capital_wedge", "output_wedge")
POSITIVE = {"within": pyo.PositiveReals, "initialize": 1.0}
SIGNED = {"initialize": 0.0}
WEDGE_PARAMETERS = {
    "capital_mean": SIGNED,
    "capital_spread": POSITIVE,
    "output_mean": SIGNED,
    "output_spread": POSITIVE,
    "wedge_correlation": SIGNED | {"bounds": (-1, 1)},
    "land_mean": SIGNED,
    "land_spread": POSITIVE,
    "land_on_capital": SIGNED,
    "land_on_output": SIGNED,
    "land_on_size": SIGNED,
    "productivity_on_capital": SIGNED,
    "productivity_on_output": SIGNED,
    "productivity_on_land": SIGNED,
}
SORTING_PARAMETERS = {
    "agglomeration": SIGNED,
    "complementarity": SIGNED,
    "efficiency_spread": {"initialize": 0.3, "within": pyo.PositiveReals},
}
# The nodes for e end here, in standard deviations.
HIGHEST_EFFICIENCY = 7.0
# The nodes for x, around a smooth maximum of d.
SHOCK_STEP, SHOCK_REACH = 0.3, 5.1
# How far the nodes may miss a total that is known in closed form.
MOST_NODE_ERROR = 1e-4


@dataclass(frozen=True)
class Linear:
    """A firm's value of the form mean + on_capital × (k − Ek) + on_output × (y − Ey)."""

    mean: Any
    on_capital: Any
    on_output: Any

    def __add__(self, other: "Linear") -> "Linear":
        return Linear(
            self.mean + other.mean,
            self.on_capital + other.on_capital,
            self.on_output + other.on_output,
        )

    def __sub__(self, other: "Linear") -> "Linear":
        return self + other * -1

    def __mul__(self, factor: Any) -> "Linear":
        return Linear(factor * self.mean, factor * self.on_capital, factor * self.on_output)


class Wedges:
    """The distribution of the sector `s`'s wedges: as observed, or after the model's policies."""

    def __init__(self, m: Any, economy: Economy, s: str, *, observed: bool = False) -> None:
        land, capital, output = (1 if observed else m.component(name) for name in POLICIES)
        self._m, self._sector = m, s
        self.capital = Linear(m.capital_mean[s], 1, 0) * capital
        self.output = Linear(m.output_mean[s], 0, 1) * output
        self.land = Linear(m.land_mean[s], m.land_on_capital[s], m.land_on_output[s]) * land
        productivity = Linear(0, m.productivity_on_capital[s], m.productivity_on_output[s])
        cost = self.capital * m.capital_share[s] + self.land * m.land_share[s]
        self.revenue = (productivity + self.output - cost) * (economy.constants.elasticity - 1)

    def variance(self, of: Linear) -> Any:
        m, s = self._m, self._sector
        first, second = of.on_capital * m.capital_spread[s], of.on_output * m.output_spread[s]
        return first**2 + second**2 + 2 * m.wedge_correlation[s] * first * second

    def log_mean_exp(self, of: Linear) -> Any:
        return of.mean + self.variance(of) / 2

    def over_revenue(self, of: Linear) -> Any:
        """The mean of exp(`of`), with firms weighted by their revenue."""
        return pyo.exp(self.log_mean_exp(self.revenue + of) - self.log_mean_exp(self.revenue))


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
        return m.weight[z] * SHOCK_STEP * m.sites[j] * normal_pdf(luck) * others_worse

    def total(self, j: Any, amount: Callable[[Any, Any], Any]) -> Any:
        """The total of `amount(z, t)` among the firms that choose j, per firm of the sector."""
        m = self._m
        return sum(self.chance(z, t, j) * amount(z, t) for z in m.levels for t in m.points)


def equilibrium(economy: Economy, nodes: int) -> Any:
    """The Pyomo model, with `nodes` levels of efficiency. Its `goods_market` is only a check."""
    m = pyo.ConcreteModel(name="land")
    _declare_unknowns(m, economy)
    for name, kind in WEDGE_PARAMETERS.items():
        m.add_component(name, pyo.Var(m.sectors, **kind))
    for name in POLICIES:
        m.add_component(name, pyo.Param(initialize=1.0, mutable=True, within=pyo.Reals))
    _declare_sorting(m, economy, nodes)
    _declare_sectors(m, economy)
    _declare_cities(m, economy.constants)
    _declare_migration(m, economy.constants)
    _declare_nation(m, economy.constants)
    _declare_observed(m, economy.constants)
    return m


def _declare_unknowns(m: Any, economy: Economy) -> None:
    given, size = economy.constants, economy.classes["size"]
    m.sectors = pyo.Set(initialize=list(economy.sectors.index))
    m.classes = pyo.Set(initialize=list(size.index))
    for name, shares in economy.sectors.items():
        m.add_component(name, pyo.Param(m.sectors, initialize=shares.to_dict()))
    m.observed_size = pyo.Param(m.classes, initialize=size.to_dict())
    m.sites = pyo.Param(m.classes, initialize=economy.classes["sites"].to_dict())
    for name in ("migration_cost", "trade_cost"):
        cost = getattr(given, name)
        m.add_component(name, pyo.Param(initialize=cost, mutable=True, within=pyo.PositiveReals))

    wage, even = size**given.wage_elasticity, 1 / len(size)
    starts = {"size": size, "wage": wage, "land_rent": wage * size, "cities": even / size}
    starts = {name: start.to_dict() for name, start in starts.items()}
    starts |= {"population": even, "born": even, "stay_rate": 0.5, "industrial_land": 0.1}
    for name, start in starts.items():
        m.add_component(name, pyo.Var(m.classes, within=pyo.PositiveReals, initialize=start))
    for name in ("price", "entrants"):
        m.add_component(name, pyo.Var(m.sectors, within=pyo.PositiveReals, initialize=1.0))
    for name in ("spending", "capital_rent", "income_over_wage", "subsidy", "wage_level"):
        m.add_component(name, pyo.Var(within=pyo.PositiveReals, initialize=1.0))


def _declare_sorting(m: Any, economy: Economy, nodes: int) -> None:
    """Determines, by sector and class, the share of `firms`, and their `selling` and `building`.

    The last two are revenue and spending on land, but for factors that are the same in all classes.
    """
    for name, kind in SORTING_PARAMETERS.items():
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
    offsets = even_nodes(SHOCK_STEP, -SHOCK_REACH, SHOCK_REACH + tilt)[0]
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

    with templates():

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


def _declare_sectors(m: Any, economy: Economy) -> None:
    sigma, wedges = economy.constants.elasticity, {s: Wedges(m, economy, s) for s in m.sectors}
    m.goods_price = pyo.Expression(
        expr=exp(sum(xi * log(m.price[s] / xi) for s, xi in m.spending_share.items()))
    )
    m.revenue = pyo.Expression(m.sectors, rule=lambda m, s: m.spending_share[s] * m.spending)
    m.sold = pyo.Expression(m.sectors, rule=lambda m, s: sum(m.selling[s, :]))

    @m.Expression(m.sectors)
    def profit(m: Any, s: str) -> Any:
        return m.revenue[s] / sigma * wedges[s].over_revenue(wedges[s].output)

    def rent_paid(s: str, share: Any, wedge: Any) -> Any:
        untaxed = wedges[s].over_revenue(wedges[s].output - wedge)
        return share * (sigma - 1) / sigma * m.revenue[s] * untaxed

    @m.Expression(m.sectors)
    def capital_used(m: Any, s: str) -> Any:
        return rent_paid(s, m.capital_share[s], wedges[s].capital) / m.capital_rent

    @m.Expression(m.sectors, m.classes)
    def land_used(m: Any, s: str, j: int) -> Any:
        paid = rent_paid(s, m.land_share[s], wedges[s].land)
        return paid * m.building[s, j] / m.sold[s] / m.land_rent[j]

    @m.Expression(m.sectors, m.classes)
    def labour_used(m: Any, s: str, j: int) -> Any:
        paid = m.labour_share[s] * (sigma - 1) * m.profit[s]
        return paid * m.selling[s, j] / m.sold[s] / m.wage[j]

    @m.Constraint(m.sectors)
    def price_index(m: Any, s: str) -> Any:
        shares = m.capital_share[s], m.labour_share[s], m.land_share[s]
        cost = m.capital_share[s] * log(m.capital_rent) - sum(x * log(x) for x in shares)
        variety = log(m.entrants[s] * m.sold[s]) + wedges[s].log_mean_exp(wedges[s].revenue)
        delivered = log(m.trade_cost * sigma / (sigma - 1)) + cost
        return log(m.price[s]) == delivered - variety / (sigma - 1)

    @m.Expression(m.sectors)
    def land_bill(m: Any, s: str) -> Any:
        return m.land_share[s] * (sigma - 1) * m.profit[s]

    @m.Constraint(m.sectors)
    def free_entry(m: Any, s: str) -> Any:
        return log(m.entrants[s] * m.goods_price) == log(m.profit[s] + m.subsidy * m.land_bill[s])


def _declare_cities(m: Any, given: Constants) -> None:
    eta, b = given.goods_share, given.housing_land_share
    switches = LAND_MARKETS[given.land_market] | {"amenities": float(given.amenities)}
    for name, value in switches.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True, within=pyo.Reals))
    shortfall = eta * (given.compensating_elasticity - given.wage_elasticity)
    m.income = pyo.Expression(m.classes, rule=lambda m, j: m.income_over_wage * m.wage[j])

    @m.Expression(m.classes)
    def land_taken(m: Any, j: int) -> Any:
        """By firms, over what they have in the observed economy."""
        return sum(m.land_used[:, j]) / (m.cities[j] * m.industrial_land[j])

    @m.Expression(m.classes)
    def housing_rent(m: Any, j: int) -> Any:
        """Spending on a stock over its area, which stays positive whatever firms demand."""
        shared = m.land_is_shared * m.industrial_land[j]
        by_firms = shared * m.land_taken[j] * m.land_rent[j]
        return (b * (1 - eta) * m.income[j] * m.size[j] + by_firms) / (1 + shared)

    @m.Expression(m.classes)
    def utility(m: Any, j: int) -> Any:
        house_price = (m.housing_rent[j] / b) ** b * m.wage[j] ** (1 - b)
        amenity = exp(m.amenities * shortfall * log(m.observed_size[j]))
        return amenity * m.income[j] / (m.goods_price**eta * house_price ** (1 - eta))

    @m.Constraint(m.classes)
    def labour_market(m: Any, j: int) -> Any:
        builders = (1 - b) * (1 - eta) * m.income_over_wage * m.population[j]
        return log(m.population[j]) == log(sum(m.labour_used[:, j]) + builders)

    @m.Constraint(m.classes)
    def land_market(m: Any, j: int) -> Any:
        premium = log(m.land_rent[j] / m.housing_rent[j])
        return m.rent_is_tied * premium == (1 - m.rent_is_tied) * log(m.land_taken[j])

    @m.Constraint(m.classes)
    def city_size(m: Any, j: int) -> Any:
        return log(m.size[j] * m.cities[j]) == log(m.population[j])


def _declare_migration(m: Any, given: Constants) -> None:
    """A worker draws one taste for the home city, and one for the rest of the country.

    Class i has the part `born[i]` of the second, so the number of classes does not matter.
    """
    epsilon = given.migration_elasticity

    def cost(i: int, j: int) -> Any:
        return (int(i == j) + m.born[i] / m.migration_cost**epsilon) ** (-1 / epsilon)

    moves = Migration(m.classes, m.utility, cost, epsilon, m.born, m.stay_rate)
    m.staying = pyo.Constraint(m.classes, rule=lambda m, j: moves.staying(j))
    m.moving = pyo.Constraint(
        m.classes, rule=lambda m, i: log(m.population[i]) == log(moves.arrivals(i))
    )
    m.welfare = pyo.Expression(m.classes, rule=lambda m, j: moves.welfare(j))


def _declare_nation(m: Any, given: Constants) -> None:
    sigma, eta = given.elasticity, given.goods_share
    wages = sum(m.wage[j] * m.population[j] for j in m.classes)
    rebates = sum(
        m.revenue[s] - (sigma - m.capital_share[s] * (sigma - 1)) * m.profit[s] for s in m.sectors
    )
    land_bills, housing_land = sum(m.land_bill[:]), given.housing_land_share * (1 - eta)
    m.numeraire = pyo.Constraint(expr=log(m.income_over_wage * wages) == 0)
    m.national_income = pyo.Constraint(expr=wages + rebates == 1)
    m.capital_market = pyo.Constraint(expr=log(sum(m.capital_used[:])) == 0)
    m.government_budget = pyo.Constraint(
        expr=log(m.subsidy * land_bills) == log(land_bills + housing_land)
    )
    m.goods_market = pyo.Constraint(
        expr=m.spending == eta + m.goods_price * sum(m.entrants[:]),
        doc="By Walras's law, workers and entrants buy all the goods.",
    )


def _declare_observed(m: Any, given: Constants) -> None:
    """Cities have their observed sizes and wages, and one rent for housing and industry."""

    @m.Constraint(m.classes)
    def observed_wages(m: Any, j: int) -> Any:
        return log(m.wage[j]) == log(m.wage_level) + given.wage_elasticity * log(m.size[j])

    @m.Constraint(m.classes)
    def observed_sizes(m: Any, j: int) -> Any:
        return log(m.size[j]) == log(m.observed_size[j])

    @m.Constraint(m.classes)
    def one_rent(m: Any, j: int) -> Any:
        # Whichever of these two ratios the land market sets to 1, this does so for the other.
        return log(m.land_rent[j] / m.housing_rent[j]) + log(m.land_taken[j]) == 0

    m.one_worker = pyo.Constraint(expr=log(sum(m.born[:])) == 0)


def inversions(m: Any) -> list[Inversion]:
    """What the observed economy tells. Its wages are known only up to their level."""
    return [
        Inversion([m.born, m.wage_level], m.observed_wages, normalisation=m.one_worker),
        Inversion(m.cities, m.observed_sizes),
        Inversion(m.industrial_land, m.one_rent),
    ]


def declare_accuracy(m: Any, economy: Economy) -> list[Any]:
    """Checks that the nodes integrate what is known in closed form."""

    @m.Constraint(m.sectors, doc="The firms of a sector do not add up: the nodes miss some.")
    def all_firms(m: Any, s: str) -> Any:
        return (-MOST_NODE_ERROR, sum(m.firms[s, j] for j in m.classes) - 1, MOST_NODE_ERROR)

    @m.Constraint(m.sectors, doc="Efficiency is spread too widely for the nodes to cover it.")
    def all_revenue(m: Any, s: str) -> Any:
        widest = (1 + log(m.size[m.classes.last()])) ** m.complementarity[s]
        tilt = (economy.constants.elasticity - 1) * m.efficiency_spread[s] * widest
        summed = sum(m.weight[z] * exp(tilt * m.efficiency[z] - tilt**2 / 2) for z in m.levels)
        return (-10 * MOST_NODE_ERROR, summed / (2 * normal_cdf(tilt)) - 1, 10 * MOST_NODE_ERROR)

    return [m.all_firms, m.all_revenue]
