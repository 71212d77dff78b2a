"""Incomes, demand and migration: Pei's (2024) conditions H1 to H4.

Tariffs and the deficit are shared equally among a region's workers. Capital belongs to owners who
do not move. Land belongs to the workers who stay where they are registered (Tombe and Zhu, 2019),
which multiplies their income by `stayer_premium`.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.environ import log

import mpec
from mpec.models.trade.economy import Economy
from mpec.models.trade.equations import unknown
from mpec.models.trade.layout import keyed
from mpec.study.parts.migration import Migration


def add_households(m: Any, economy: Economy) -> None:
    regions = [economy.regions[n] for n in economy.markets.region]
    m.region = pyo.Param(
        m.markets, initialize=dict(zip(m.markets, regions, strict=True)), within=pyo.Any
    )
    m.markets_in = pyo.Set(
        m.regions, initialize=lambda m, n: [k for k in m.markets if m.region[k] == n]
    )
    for name in ("workers", "stay_rate", "worker_income", "income", "goods_price", "real_income"):
        m.add_component(name, unknown(m.markets))
    m.stayer_premium = unknown(m.markets, among=m.with_land)
    _add_incomes(m, economy)
    _add_demand(m, economy)
    moves = migration(m, economy)
    with mpec.templates():
        m.staying = pyo.Constraint(m.markets, rule=lambda m, k: moves.staying(k))
        m.arriving = pyo.Constraint(
            m.markets, rule=lambda m, k: log(m.workers[k]) == log(moves.arrivals(k))
        )


def migration(m: Any, economy: Economy) -> Migration:
    return Migration(
        m.markets,
        m.real_income,
        lambda i, j: (m.mobility_cost[i, j] * m.stayer_premium[j]) ** m.moving[i, j],
        economy.migration_elasticity,
        m.registered,
        m.stay_rate,
        lambda i, j: m.migration_weight[i, j],
    )


def _add_incomes(m: Any, economy: Economy) -> None:
    pay = {k: m.wage[k] * m.efficiency[k] for k in m.markets}
    # Each pool of the global portfolio pays out, for each worker or unit of capital.
    m.workers_dividend = pyo.Expression(
        expr=sum(m.workers_saving[m.region[k]] * pay[k] * m.workers[k] for k in m.markets)
        / sum(m.workers.values())
    )
    m.owners_dividend = pyo.Expression(
        expr=sum(
            m.owners_saving[m.region[k]] * m.capital_rent[k] * m.capital[k] for k in m.with_capital
        )
        / (sum(m.capital[k] for k in m.with_capital) if len(m.with_capital) else 1)
    )
    lent = sum(m.deficit_ratio[n] * m.gdp[n] for n in m.regions)

    @m.Expression(m.regions)
    def transfer(m: Any, n: str) -> Any:
        total = m.deficit[n] + (m.tariff_revenue[n] + m.deficit_ratio[n]) * m.gdp[n]
        total -= lent if n == (economy.lender or m.regions.last()) else 0
        return total / sum(m.workers[k] for k in m.markets_in[n])

    @m.Constraint(m.markets)
    def earning(m: Any, k: str) -> Any:
        kept = (1 - m.workers_saving[m.region[k]]) * pay[k]
        return log(m.worker_income[k]) == log(kept + m.workers_dividend + m.transfer[m.region[k]])

    @m.Constraint(m.markets)
    def receiving(m: Any, k: str) -> Any:
        total = m.worker_income[k] * m.workers[k]
        if k in m.with_capital:
            kept = (1 - m.owners_saving[m.region[k]]) * m.capital_rent[k]
            total += (kept + m.owners_dividend) * m.capital[k]
        if k in m.with_land:
            total += m.land_rent[k] * m.land[k]
        return log(m.income[k]) == log(total)

    @m.Constraint(m.with_land)
    def rebating(m: Any, k: str) -> Any:
        stayers_income = m.stay_rate[k] * m.registered[k] * m.worker_income[k]
        return log(m.stayer_premium[k]) == log(1 + m.land_rent[k] * m.land[k] / stayers_income)


def _add_demand(m: Any, economy: Economy) -> None:
    housing, bend = economy.housing_share, 1 - economy.substitution
    taste, elasticity = economy.by_name("taste"), economy.by_name("income_elasticity")
    shares, constant = (
        economy.by_name("final_share"),
        keyed(economy.price_constant, economy.regions),
    )

    def budget_share(k: str, j: str) -> Any:
        if not (bend and shares[m.region[k], j]):
            return shares[m.region[k], j]
        goods = (1 - housing) * m.worker_income[k] / m.goods_price[k]
        relative = m.price[m.region[k], j] / m.goods_price[k]
        return taste[k, j] * (relative * goods ** (elasticity[j] - 1)) ** bend

    @m.Constraint(m.markets)
    def budgeting(m: Any, k: str) -> Any:
        if bend:
            return log(sum(budget_share(k, j) for j in m.sectors)) == 0
        prices = sum(budget_share(k, j) * log(m.price[m.region[k], j]) for j in m.sectors)
        return log(m.goods_price[k]) == constant[m.region[k]] + prices

    @m.Expression(m.regions, m.sectors)
    def final_demand(m: Any, n: str, j: str) -> Any:
        return sum(budget_share(k, j) * (1 - housing) * m.income[k] for k in m.markets_in[n])

    @m.Expression(m.markets)
    def price_index(m: Any, k: str) -> Any:
        return m.price_level[k] * m.goods_price[k] ** (1 - housing) * m.land_rent[k] ** housing

    @m.Constraint(m.markets)
    def deflating(m: Any, k: str) -> Any:
        return log(m.real_income[k]) == log(m.worker_income[k] / m.price_index[k])
