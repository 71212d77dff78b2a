"""The distribution of a sector's wedges, and the averages over it that markets need.

The logarithms k = log(1 + τK) and y = log(1 − τY) are jointly normal, and go wherever the firm
goes. So does the part of its land wedge, and of its productivity, that is linear in them:

    t = land_mean + land_on_capital × (k − Ek) + land_on_output × (y − Ey),
    q = productivity_on_capital × (k − Ek) + productivity_on_output × (y − Ey).

The rest of the land wedge belongs to the site: see `sorting`. With α and γ the exponents of capital
and land, a firm's revenue is proportional to exp((σ − 1)(q + y − α k − γ t)).

A policy multiplies a log wedge by `capital_wedge`, `output_wedge` or `land_wedge`, and leaves q.
"""

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from mpec.models.land.economy import Economy

POLICIES = ("land_wedge", "capital_wedge", "output_wedge")
POSITIVE = {"within": pyo.PositiveReals, "initialize": 1.0}
SIGNED = {"initialize": 0.0}
PARAMETERS = {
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


@dataclass(frozen=True)
class Linear:
    """A firm's mean + on_capital × (k − Ek) + on_output × (y − Ey)."""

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
    """Of the sector `s`: as observed, or after the model's policies."""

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


def declare_wedges(m: Any) -> None:
    for name, kind in PARAMETERS.items():
        m.add_component(name, pyo.Var(m.sectors, **kind))
    for name in POLICIES:
        m.add_component(name, pyo.Param(initialize=1.0, mutable=True, within=pyo.Reals))
