"""The trade model of an `Economy`, with what it measures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

import mpec
from mpec.algebra import evaluate
from mpec.algebra.lowering import rule_values
from mpec.arrays import Floats
from mpec.models.trade import equations
from mpec.models.trade.economy import Economy
from mpec.models.trade.households import add_households, migration
from mpec.models.trade.layout import where


class TradeModel(mpec.Model):
    """In levels its parameters are the productivities and the costs of trade and of moving.

    `start` gives arrays of starting values by a variable's name. Without it, every sector starts
    at the same size and every market at the same wage.
    """

    def __init__(self, economy: Economy, start: Mapping[str, Floats] | None = None) -> None:
        self.economy, start = economy, start or _even_start(economy)
        m = equations.declare(economy)
        equations.add_production(m)
        add_households(m, economy)
        largest = economy.markets.names[int(start["income"].argmax())]
        walras = equations.add_clearing(m, economy, largest)
        for name, values in start.items():
            for member, value in zip(m.component(name).values(), values.ravel(), strict=True):
                if not member.fixed and value > 0:
                    member.set_value(float(value))
        super().__init__(m, parameters=_calibrated(m, economy), checks=[walras])

    def values(self, name: str) -> Floats:
        """The present values of a variable or a given, as an array."""
        component = self.pyomo.component(name)
        shape = [len(each) for each in component.index_set().subsets()]
        return np.reshape([pyo.value(member) for member in component.values()], shape)

    def flows(self) -> Floats:
        """By importer, exporter and sector, net of tariffs."""
        routes = self.economy.trade_weight
        return rule_values(self.pyomo, equations.flow, list(self.pyomo.tariff)).reshape(
            routes.shape
        )

    def places(self) -> dict[str, Any]:
        """By labour market. Welfare is that of the workers who are registered there."""
        m = self.pyomo
        imports = {n: (self._bought(n) - self._from_own_country(n)) / m.gdp[n] for n in m.regions}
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
        """Of the home country, or else of the world. Trade is in percent of GDP."""
        m, home, welfare = self.pyomo, self.economy.home, self._welfare()
        regions = home or self.economy.regions
        markets = [k for n in regions for k in m.markets_in[n]]
        people, gdp = sum(m.registered[k] for k in markets), sum(m.gdp[n] for n in regions)
        domestic = {n: self._from_own_country(n) for n in regions}
        imports = sum(self._bought(n) - domestic[n] for n in regions)
        exports = sum(m.sales[n, j] for n in regions for j in m.sectors) - sum(domestic.values())
        totals = {
            "welfare": sum(welfare[k] * m.registered[k] for k in markets) / people,
            "real_income": sum(m.real_income[k] * m.workers[k] for k in markets) / people,
            "trade_share": 50 * (imports + exports) / gdp,
            "import_share": 100 * imports / gdp,
            "export_share": 100 * exports / gdp,
        }
        if len(home) > 1:
            own = sum(equations.flow(m, n, n, j) for n in home for j in m.sectors)
            totals["internal_trade_share"] = 100 * (sum(domestic.values()) - own) / gdp
        return totals | self._migrants()

    def evaluated_totals(self) -> dict[str, float]:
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
                stocks.setdefault(f"migrants_{kind}", []).append(
                    moves.share(i, j) * m.registered[j]
                )
        return {name: sum(people) for name, people in stocks.items()}

    def _from_own_country(self, n: str) -> Any:
        m, home = self.pyomo, self.economy.home
        sources = home if n in home else [n]
        return sum(equations.flow(m, n, i, j) for i in sources for j in m.sectors)

    def _bought(self, n: str) -> Any:
        """From everywhere, net of tariffs."""
        m = self.pyomo
        return sum(m.spending[n, j] for j in m.sectors) - m.tariff_revenue[n] * m.gdp[n]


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
