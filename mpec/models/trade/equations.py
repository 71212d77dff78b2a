"""The equilibrium: Pei's (2024) conditions F1 to F3, M1, M2′ and H1 to H4, with tariffs.

Region n buys the share

    π(n, i, j) = weight × (κ (1 + τ) cost(i, j) / (productivity(i, j) price(n, j)))^−θ(j)

of good j from region i, and the price is what makes the shares add up to 1. In levels a weight is
1 or 0. In changes it holds the base year's share, and κ, cost and price are ratios to that year.
A cell that nobody buys from, or that buys nothing, is fixed at zero and has no equation.

Tariffs and the deficit are shared equally among a region's workers. Capital belongs to owners who
do not move. Land belongs to the workers who stay where they are registered (Tombe and Zhu, 2019),
which multiplies their income by `stayer_premium`.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import log

from mpec.algebra import evaluate
from mpec.algebra.lowering import rule_values
from mpec.algebra.templates import Array, Formula, templates
from mpec.arrays import Floats
from mpec.equilibrium.model import Model
from mpec.models.trade.economy import AXES, Economy, keyed, where
from mpec.study.parts.migration import Migration

SETS = {"r": "regions", "s": "sectors", "m": "markets"}
POSITIVE = ("productivity", "trade_cost", "mobility_cost", "registered", "capital", "land")
SIGNED = ("tariff", "deficit", "deficit_ratio", "workers_saving", "owners_saving")
CONSTANT = (
    *("trade_elasticity", "labour_share", "capital_share", "land_share", "input_share"),
    *("efficiency", "price_level"),
)
WEIGHTS = ("trade_weight", "migration_weight")


class TradeModel(Model):
    """The model of an economy, whose parameters in levels are its productivities and costs.

    Args:
        economy: All that the model takes as given.
        start: Arrays of starting values, by a variable's name. Without it, every sector starts at
            the same size and every market at the same wage.
    """

    def __init__(self, economy: Economy, start: Mapping[str, Floats] | None = None) -> None:
        self.economy, start = economy, start or _even_start(economy)
        m = _declare_givens(economy)
        _declare_production(m)
        _declare_households(m, economy)
        _declare_trade_totals(m, economy)
        largest = economy.markets.names[int(start["income"].argmax())]
        walras = _declare_clearing(m, economy, largest)
        for name, values in start.items():
            for member, value in zip(m.component(name).values(), values.ravel(), strict=True):
                if not member.fixed and value > 0:
                    member.set_value(float(value))
        super().__init__(m, parameters=_calibrated(m, economy), checks=[walras])

    def values(self, name: str) -> Floats:
        """The present values of the variable or the given `name`, as an array."""
        component = self.pyomo.component(name)
        shape = [len(each) for each in component.index_set().subsets()]
        return np.reshape([pyo.value(member) for member in component.values()], shape)

    def flows(self) -> Floats:
        """The present flows by importer, exporter and sector, net of tariffs."""
        flows = rule_values(self.pyomo, _flow, list(self.pyomo.tariff))
        return flows.reshape(self.economy.trade_weight.shape)

    def places(self) -> dict[str, Any]:
        """The outcomes by labour market. Welfare is that of the workers registered there."""
        m = self.pyomo
        imports = {n: m.bought_abroad[n] / m.gdp[n] for n in m.regions}
        return {
            "welfare": self._welfare(),
            "real_income": m.real_income,
            "real_wage": {k: m.wage[k] * m.efficiency[k] / m.price_index[k] for k in m.markets},
            "wage": m.wage,
            "price_index": m.price_index,
            "workers": m.workers,
            "imports_to_gdp": {k: imports[m.region[k]] for k in m.markets},
        }

    def totals(self) -> dict[str, Any]:
        """The outcomes of the home country, or else of the world. Trade is in percent of GDP."""
        m, home, welfare = self.pyomo, self.economy.home, self._welfare()
        regions = home or self.economy.regions
        markets = [k for n in regions for k in m.markets_in[n]]
        people, gdp = sum(m.registered[k] for k in markets), sum(m.gdp[n] for n in regions)
        imports = sum(m.bought_abroad[n] for n in regions)
        exports = sum(m.sold_abroad[n] for n in regions)
        totals = {
            "welfare": sum(welfare[k] * m.registered[k] for k in markets) / people,
            "real_income": sum(m.real_income[k] * m.workers[k] for k in markets) / people,
            "trade_share": 50 * (imports + exports) / gdp,
            "import_share": 100 * imports / gdp,
            "export_share": 100 * exports / gdp,
        }
        if len(home) > 1:
            totals["internal_trade_share"] = 100 * sum(m.bought_internally[n] for n in home) / gdp
        return totals | self._migrants()

    def evaluated_totals(self) -> dict[str, float]:
        """The present values of `totals`."""
        totals = self.totals()
        return dict(zip(totals, evaluate(list(totals.values())).tolist(), strict=True))

    def _welfare(self) -> dict[str, Any]:
        m, moves = self.pyomo, migration(self.pyomo, self.economy)
        return {k: moves.welfare(k) * m.stayer_premium[k] for k in m.markets}

    def _migrants(self) -> dict[str, Any]:
        m, economy, moves = self.pyomo, self.economy, migration(self.pyomo, self.economy)
        stocks: dict[str, list[Any]] = {}
        for i, j in where(economy.migration_weight > 0, *economy.names("mm")):
            if i != j:
                kind = "within" if m.region[i] == m.region[j] else "between"
                movers = moves.share(i, j) * m.registered[j]
                stocks.setdefault(f"migrants_{kind}", []).append(movers)
        return {name: sum(people) for name, people in stocks.items()}


def _calibrated(m: Any, economy: Economy) -> list[Any]:
    if economy.in_changes:
        return []
    routes = where(economy.trade_weight > 0, *economy.names("rrs"))
    moves = where(economy.migration_weight > 0, *economy.names("mm"))
    return [
        *(m.productivity[n, j] for n, i, j in routes if n == i),
        *(m.trade_cost[n, i, j] for n, i, j in routes if n != i),
        *(m.mobility_cost[i, j] for i, j in moves if i != j),
    ]


def _even_start(economy: Economy) -> dict[str, Floats]:
    labour = economy.registered * economy.efficiency
    wage = np.full(len(labour), economy.world_gdp / labour.sum())
    gdp = economy.markets.by_region_total(wage * labour)
    sales = gdp[:, None] / economy.value_added_share.sum(axis=1, keepdims=True)
    start = dict.fromkeys(("sales", "spending"), np.broadcast_to(sales, economy.sells.shape))
    start |= dict.fromkeys(("wage", "capital_rent", "land_rent", "worker_income"), wage)
    return start | {"gdp": gdp, "income": wage * labour, "workers": economy.registered}


def _declare_givens(economy: Economy) -> Any:
    """The sets and the givens. Those that an experiment may change are mutable."""
    m = pyo.ConcreteModel(name="trade")
    for axis, name in SETS.items():
        m.add_component(name, pyo.Set(initialize=economy.names(axis)[0]))

    def give(names: Collection[str], domain: Any) -> None:
        for name in names:
            sets = [m.component(SETS[axis]) for axis in AXES[name]]
            if domain is None:
                given = Array(*sets, values=getattr(economy, name))
            else:
                given = pyo.Param(
                    *sets, initialize=economy.by_name(name), mutable=True, within=domain
                )
            m.add_component(name, given)

    give(CONSTANT, None)
    give(POSITIVE, pyo.PositiveReals)
    give(SIGNED, pyo.Reals)
    # In levels, a route may open between one year and the next.
    give(WEIGHTS, None if economy.in_changes else pyo.NonNegativeReals)
    m.world_gdp = pyo.Param(initialize=economy.world_gdp, mutable=True, within=pyo.PositiveReals)

    cells, markets = economy.names("rs"), economy.markets.names
    m.away = Array(m.regions, m.regions, values=1 - np.eye(len(m.regions)))
    m.moving = Array(m.markets, m.markets, values=1 - np.eye(len(markets)))
    market_names = np.array(markets, object)[economy.markets.of_cell]
    m.market = pyo.Param(
        m.regions, m.sectors, initialize=keyed(market_names, *cells), within=pyo.Any
    )
    m.cost_constant = Array(m.regions, m.sectors, values=economy.cost_constant)
    m.sellers = pyo.Set(dimen=2, initialize=where(economy.sells, *cells))
    m.buyers = pyo.Set(dimen=2, initialize=where(economy.buys, *cells))
    m.supplied = pyo.Set(dimen=2, initialize=where(economy.available, *cells))
    m.with_capital = pyo.Set(initialize=where(economy.pays_capital, markets))
    m.with_land = pyo.Set(initialize=where(economy.pays_land, markets))
    return m


def _unknown(*sets: Any, among: Any = None, elsewhere: float = 1.0) -> Any:
    """A positive Var, fixed outside the members that it is `among`."""
    variable = pyo.Var(*sets, within=pyo.PositiveReals, initialize=1.0)
    variable.construct()
    for key, member in variable.items():
        if among is not None and key not in among:
            member.domain = pyo.NonNegativeReals
            member.fix(elsewhere)
    return variable


def _duty(m: Any, n: str, i: str, j: str) -> Any:
    return m.away[n, i] * m.tariff[n, i, j]


def trade_share(m: Any, n: str, i: str, j: str) -> Any:
    """π(n, i, j), the share of n's spending on good j that goes to i."""
    delivered = m.trade_cost[n, i, j] ** m.away[n, i] * (1 + _duty(m, n, i, j)) * m.cost[i, j]
    relative = delivered / (m.productivity[i, j] * m.price[n, j])
    return m.trade_weight[n, i, j] * relative ** -m.trade_elasticity[j]


def _flow(m: Any, n: str, i: str, j: str) -> Any:
    """What n pays i for good j, net of tariffs."""
    return trade_share(m, n, i, j) * m.spending[n, j] / (1 + _duty(m, n, i, j))


def _declare_production(m: Any) -> None:
    m.wage = _unknown(m.markets)
    m.capital_rent = _unknown(m.markets, among=m.with_capital)
    m.land_rent = _unknown(m.markets, among=m.with_land)
    m.cost = _unknown(m.regions, m.sectors)
    m.price = _unknown(m.regions, m.sectors, among=m.supplied)
    m.sales = _unknown(m.regions, m.sectors, among=m.sellers, elsewhere=0)
    m.spending = _unknown(m.regions, m.sectors, among=m.buyers, elsewhere=0)
    m.gdp = _unknown(m.regions)
    m.tariff_revenue = pyo.Var(m.regions, initialize=0.0, doc="As a share of GDP.")

    def value_added(m: Any, n: str) -> Any:
        shares = m.labour_share, m.capital_share, m.land_share
        return sum(sum(share[n, j] for share in shares) * m.sales[n, j] for j in m.sectors)

    with templates():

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
            return log(m.sales[i, j]) == log(sum(_flow(m, n, i, j) for n in m.regions))

        # With value added on both sides, the equation has a size even where there is no tariff.
        @m.Constraint(m.regions)
        def collecting(m: Any, n: str) -> Any:
            duties = sum(
                _duty(m, n, i, j) * _flow(m, n, i, j) for i in m.regions for j in m.sectors
            )
            return m.tariff_revenue[n] + 1 == (duties + value_added(m, n)) / m.gdp[n]

        @m.Constraint(m.regions)
        def adding_value(m: Any, n: str) -> Any:
            return log(m.gdp[n]) == log(value_added(m, n))


def _declare_trade_totals(m: Any, economy: Economy) -> None:
    """Each region's trade, as sums of flows. As remainders, small ones would pass for near zero."""
    m.foreign = Array(m.regions, m.regions, values=1.0 * ~economy.same_country)

    def total(rule: Callable[[str, str, str], Any]) -> Formula:
        return Formula(
            m.regions, rule=lambda m, n: sum(rule(n, i, j) for i in m.regions for j in m.sectors)
        )

    m.internal = Array(m.regions, m.regions, values=economy.same_country - np.eye(len(m.regions)))
    m.bought_abroad = total(lambda n, i, j: m.foreign[n, i] * _flow(m, n, i, j))
    m.sold_abroad = total(lambda n, i, j: m.foreign[n, i] * _flow(m, i, n, j))
    m.bought_internally = total(lambda n, i, j: m.internal[n, i] * _flow(m, n, i, j))


def _declare_clearing(m: Any, economy: Economy, largest: str) -> Any:
    """Goods and factor markets. Returns the one that Walras's law clears, which is not imposed."""
    cells: dict[str, list[tuple[str, str]]] = {market: [] for market in m.markets}
    for cell in m.sellers:
        cells[m.market[cell]].append(cell)

    def paid(share: Any, market: str) -> Any:
        return sum(share[cell] * m.sales[cell] for cell in cells[market])

    with templates():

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


def _declare_households(m: Any, economy: Economy) -> None:
    regions = np.array(economy.regions, object)[economy.markets.region]
    m.region = pyo.Param(m.markets, initialize=keyed(regions, m.markets), within=pyo.Any)
    m.markets_in = pyo.Set(
        m.regions, initialize=lambda m, n: [k for k in m.markets if m.region[k] == n]
    )
    for name in ("workers", "stay_rate", "worker_income", "income", "goods_price", "real_income"):
        m.add_component(name, _unknown(m.markets))
    m.stayer_premium = _unknown(m.markets, among=m.with_land)
    _declare_incomes(m, economy)
    _declare_demand(m, economy)
    moves = migration(m, economy)
    with templates():
        m.staying = pyo.Constraint(m.markets, rule=lambda m, k: moves.staying(k))
        m.arriving = pyo.Constraint(
            m.markets, rule=lambda m, k: log(m.workers[k]) == log(moves.arrivals(k))
        )


def migration(m: Any, economy: Economy) -> Migration:
    """The rules of migration among the labour markets."""
    return Migration(
        m.markets,
        m.real_income,
        lambda i, j: (m.mobility_cost[i, j] * m.stayer_premium[j]) ** m.moving[i, j],
        economy.migration_elasticity,
        m.registered,
        m.stay_rate,
        lambda i, j: m.migration_weight[i, j],
    )


def _declare_incomes(m: Any, economy: Economy) -> None:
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


def _declare_demand(m: Any, economy: Economy) -> None:
    housing, power = economy.housing_share, 1 - economy.substitution
    taste, elasticity = economy.by_name("taste"), economy.by_name("income_elasticity")
    shares = economy.by_name("final_share")
    constant = keyed(economy.price_constant, economy.regions)

    def budget_share(k: str, j: str) -> Any:
        if not (power and shares[m.region[k], j]):
            return shares[m.region[k], j]
        goods = (1 - housing) * m.worker_income[k] / m.goods_price[k]
        relative = m.price[m.region[k], j] / m.goods_price[k]
        return taste[k, j] * (relative * goods ** (elasticity[j] - 1)) ** power

    @m.Constraint(m.markets)
    def budgeting(m: Any, k: str) -> Any:
        if power:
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
