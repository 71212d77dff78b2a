"""The equilibrium of cities: goods, entry, factors, housing, local government and migration.

Each class holds identical cities, of which there are very many. So every buyer pays the trade cost
d on all goods, and prices are the same everywhere. National income is the numeraire.

A firm keeps the profit π = (1 − τY) R / σ. It spends β (σ − 1) π on labour, and likewise on capital
and land, wedges included. Governments take all that is paid for land, and spend it on subsidies to
profit at the rates γ (σ − 1) × `subsidy`. Workers get all else that is not profit, in proportion to
their wages. Entry, paid in goods, uses up profits and subsidies.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.environ import exp, log

from mpec.models.land.economy import Constants, Economy
from mpec.models.land.sorting import declare_sorting
from mpec.models.land.wedges import Wedges, declare_wedges
from mpec.study.parts.migration import Migration

# What is backed out of the observed economy, and by which constraint.
BACKED_OUT = {
    "born": "observed_wages",
    "wage_level": "one_worker",
    "cities": "observed_sizes",
    "industrial_land": "one_rent",
}


def equilibrium(economy: Economy, nodes: int) -> Any:
    """The Pyomo model, with `nodes` levels of efficiency. Its `goods_market` is only a check."""
    m = pyo.ConcreteModel(name="land")
    _declare_unknowns(m, economy)
    declare_wedges(m)
    declare_sorting(m, economy, nodes)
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
    """A city has one unit of land for housing, and `industrial_land` for firms."""
    eta, b = given.goods_share, given.housing_land_share
    m.income = pyo.Expression(m.classes, rule=lambda m, j: m.income_over_wage * m.wage[j])

    @m.Expression(m.classes)
    def housing_rent(m: Any, j: int) -> Any:
        return b * (1 - eta) * m.income[j] * m.size[j]

    @m.Expression(m.classes)
    def utility(m: Any, j: int) -> Any:
        house_price = (m.housing_rent[j] / b) ** b * m.wage[j] ** (1 - b)
        return m.income[j] / (m.goods_price**eta * house_price ** (1 - eta))

    @m.Constraint(m.classes)
    def labour_market(m: Any, j: int) -> Any:
        builders = (1 - b) * (1 - eta) * m.income_over_wage * m.population[j]
        return log(m.population[j]) == log(sum(m.labour_used[:, j]) + builders)

    @m.Constraint(m.classes)
    def land_market(m: Any, j: int) -> Any:
        return log(m.cities[j] * m.industrial_land[j]) == log(sum(m.land_used[:, j]))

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
        return log(m.land_rent[j]) == log(m.housing_rent[j])

    m.one_worker = pyo.Constraint(expr=log(sum(m.born[:])) == 0)
