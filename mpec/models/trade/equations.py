"""Production and trade: Pei's (2024) conditions F1 to F3, M1 and M2′, with tariffs.

Region n buys the share

    π(n, i, j) = weight × (κ (1 + τ) cost(i, j) / (productivity(i, j) price(n, j)))^−θ(j)

of good j from region i, and the price is what makes the shares add up to 1. In levels a weight is
1 or 0. In changes it holds the base year's share, and κ, cost and price are ratios to that year.
A cell that nobody buys from, or that buys nothing, is fixed at zero and has no equation.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import log

import mpec
from mpec.models.trade.economy import AXES, Economy
from mpec.models.trade.layout import keyed, where

SETS = {"r": "regions", "s": "sectors", "m": "markets"}
POSITIVE = (
    *("productivity", "trade_cost", "mobility_cost"),
    *("registered", "capital", "land"),
)
SIGNED = ("tariff", "deficit", "deficit_ratio", "workers_saving", "owners_saving")
CONSTANT = (
    *("trade_elasticity", "labour_share", "capital_share", "land_share", "input_share"),
    *("efficiency", "price_level"),
)
WEIGHTS = ("trade_weight", "migration_weight")


def declare(economy: Economy) -> Any:
    """The sets and the givens. Those that an experiment may change are mutable."""
    m = pyo.ConcreteModel(name="trade")
    for axis, name in SETS.items():
        m.add_component(name, pyo.Set(initialize=economy.names(axis)[0]))

    def give(names: Collection[str], **options: Any) -> None:
        for name in names:
            sets = [m.component(SETS[axis]) for axis in AXES[name]]
            m.add_component(name, pyo.Param(*sets, initialize=economy.by_name(name), **options))

    give(CONSTANT)
    give(POSITIVE, mutable=True, within=pyo.PositiveReals)
    give(SIGNED, mutable=True, within=pyo.Reals)
    # In levels, a route may open between one year and the next.
    give(WEIGHTS, mutable=not economy.in_changes, within=pyo.NonNegativeReals)
    m.world_gdp = pyo.Param(initialize=economy.world_gdp, mutable=True, within=pyo.PositiveReals)

    regions, _, markets = cells = economy.names("rsm")
    cells = cells[:2]
    m.away = pyo.Param(m.regions, m.regions, initialize=keyed(_off(regions), regions, regions))
    m.moving = pyo.Param(m.markets, m.markets, initialize=keyed(_off(markets), markets, markets))
    market_names = np.array(markets, object)[economy.markets.of_cell]
    m.market = pyo.Param(
        m.regions, m.sectors, initialize=keyed(market_names, *cells), within=pyo.Any
    )
    m.cost_constant = pyo.Param(
        m.regions, m.sectors, initialize=keyed(economy.cost_constant, *cells)
    )
    m.sellers = pyo.Set(dimen=2, initialize=where(economy.sells, *cells))
    m.buyers = pyo.Set(dimen=2, initialize=where(economy.buys, *cells))
    m.supplied = pyo.Set(dimen=2, initialize=where(economy.available, *cells))
    m.with_capital = pyo.Set(initialize=where(economy.pays_capital, markets))
    m.with_land = pyo.Set(initialize=where(economy.pays_land, markets))
    return m


def unknown(*sets: Any, among: Any = None, elsewhere: float = 1.0) -> Any:
    """A positive Var, fixed outside the members that it is `among`."""
    variable = pyo.Var(*sets, within=pyo.PositiveReals, initialize=1.0)
    variable.construct()
    for key in [] if among is None else (key for key in variable if key not in among):
        variable[key].domain = pyo.NonNegativeReals
        variable[key].fix(elsewhere)
    return variable


def duty(m: Any, n: str, i: str, j: str) -> Any:
    return m.away[n, i] * m.tariff[n, i, j]


def trade_share(m: Any, n: str, i: str, j: str) -> Any:
    delivered = m.trade_cost[n, i, j] ** m.away[n, i] * (1 + duty(m, n, i, j)) * m.cost[i, j]
    relative = delivered / (m.productivity[i, j] * m.price[n, j])
    return m.trade_weight[n, i, j] * relative ** -m.trade_elasticity[j]


def flow(m: Any, n: str, i: str, j: str) -> Any:
    """What n pays i for good j, net of tariffs."""
    return trade_share(m, n, i, j) * m.spending[n, j] / (1 + duty(m, n, i, j))


def add_production(m: Any) -> None:
    m.wage = unknown(m.markets)
    m.capital_rent = unknown(m.markets, among=m.with_capital)
    m.land_rent = unknown(m.markets, among=m.with_land)
    m.cost = unknown(m.regions, m.sectors)
    m.price = unknown(m.regions, m.sectors, among=m.supplied)
    m.sales = unknown(m.regions, m.sectors, among=m.sellers, elsewhere=0)
    m.spending = unknown(m.regions, m.sectors, among=m.buyers, elsewhere=0)
    m.gdp = unknown(m.regions)
    m.tariff_revenue = pyo.Var(m.regions, initialize=0.0, doc="As a share of GDP.")

    with mpec.templates():

        @m.Constraint(m.regions, m.sectors)
        def unit_cost(m: Any, n: str, j: str) -> Any:
            factors = (
                m.labour_share[n, j] * log(m.wage[m.market[n, j]])
                + m.capital_share[n, j] * log(m.capital_rent[m.market[n, j]])
                + m.land_share[n, j] * log(m.land_rent[m.market[n, j]])
            )
            inputs = sum(m.input_share[n, k, j] * log(m.price[n, k]) for k in m.sectors)
            return log(m.cost[n, j]) == m.cost_constant[n, j] + factors + inputs

        @m.Constraint(m.supplied)
        def pricing(m: Any, n: str, j: str) -> Any:
            return log(sum(trade_share(m, n, i, j) for i in m.regions)) == 0

        @m.Constraint(m.sellers)
        def selling(m: Any, i: str, j: str) -> Any:
            return log(m.sales[i, j]) == log(sum(flow(m, n, i, j) for n in m.regions))

        @m.Constraint(m.regions)
        def collecting(m: Any, n: str) -> Any:
            duties = sum(duty(m, n, i, j) * flow(m, n, i, j) for i in m.regions for j in m.sectors)
            return m.tariff_revenue[n] == duties / m.gdp[n]

        @m.Constraint(m.regions)
        def adding_value(m: Any, n: str) -> Any:
            return log(m.gdp[n]) == log(sum(value_added(m, n, j) for j in m.sectors))


def value_added(m: Any, n: str, j: str) -> Any:
    return (m.labour_share[n, j] + m.capital_share[n, j] + m.land_share[n, j]) * m.sales[n, j]


def add_clearing(m: Any, economy: Economy, largest: str) -> Any:
    """Goods and factor markets. Returns the one that Walras's law clears, which is not imposed."""
    cells: dict[str, list[tuple[str, str]]] = {market: [] for market in m.markets}
    for cell in m.sellers:
        cells[m.market[cell]].append(cell)

    def paid(share: Any, market: str) -> Any:
        return sum(share[cell] * m.sales[cell] for cell in cells[market])

    with mpec.templates():

        @m.Constraint(m.buyers)
        def buying(m: Any, n: str, j: str) -> Any:
            by_firms = sum(m.input_share[n, j, k] * m.sales[n, k] for k in m.sectors)
            return log(m.spending[n, j]) == log(by_firms + m.final_demand[n, j])

    @m.Constraint(m.markets, doc="By Walras's law it holds if the deficits add up to zero.")
    def labour_market(m: Any, k: str) -> Any:
        return log(m.wage[k] * m.efficiency[k] * m.workers[k]) == log(paid(m.labour_share, k))

    @m.Constraint(m.with_capital)
    def capital_market(m: Any, k: str) -> Any:
        return log(m.capital_rent[k] * m.capital[k]) == log(paid(m.capital_share, k))

    @m.Constraint(m.with_land)
    def land_market(m: Any, k: str) -> Any:
        housing = economy.housing_share * m.income[k]
        return log(m.land_rent[k] * m.land[k]) == log(paid(m.land_share, k) + housing)

    m.numeraire = pyo.Constraint(expr=log(sum(m.gdp.values())) == log(m.world_gdp))
    m.labour_market[largest].deactivate()
    return m.labour_market[largest]


def _off(names: Collection[str]) -> Any:
    return 1 - np.eye(len(names))
