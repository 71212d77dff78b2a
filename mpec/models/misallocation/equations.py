"""The equilibrium, with entry, trade, migration and transfers, and the moments that calibrate it.

Pairs are (i, j) = (destination, origin), and d is a type of firm. Firms make varieties from a
bundle of labour and of all varieties, and pay for entry in bundles. A firm keeps 1 − τy of its
sales, and pays 1 + τℓ times the wage. Each place hands what these wedges raise to its residents,
whose `income` is w + γ. Equations are written in logs, so a residual is a relative error.

With fixed costs (appendix B), a firm serves a market if its profit there covers the cost. Let g be
the logarithm of that cost over the profit of its type's least productive firm, or 0 if that is
larger. With a tail index k, the share exp(−k g) of the type then sells, and makes the share
exp((1 − k) g) of the sales that the whole type would.

With J places there are 2 (J − 1) + 3 parameters (section 4): every productivity and amenity but the
numeraire's, and the costs of entry, trade and migration. There are as many moments.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import log

from mpec.algebra.templates import Array, Formula, templates
from mpec.arrays import Floats
from mpec.equilibrium.model import LawOfMotion, Model
from mpec.models.misallocation.economy import FIRM_DATA, Economy
from mpec.study.parts.calibration import exact_start
from mpec.study.parts.migration import Migration
from mpec.study.parts.quadrature import smooth_max

# People are counted in thousands.
PEOPLE = 1e3
# Where the search starts. Moving is dear, so that the amenities' rough start empties no place.
STARTS = {"entry_cost": 0.4, "trade_cost": 2.0, "migration_cost": 150.0}
# They suit so many firms for each thousand people, places of this mean size, and costs from 1 up.
USUAL_FIRMS, USUAL_PERSONS = 5.7, 4e6
# A start stands unless the data ask for one that differs by more than this factor.
NEAR = 2.0
# The parameters that are given, and not calibrated.
CONGESTION, MIGRATION_ELASTICITY, FIXED_COST = -0.1, 2.02, 0.2
UNKNOWNS = "wage income price_index spending market_access entrants population stay_rate"
# Before the name of a friction, in that of its sampling error.
ERROR = "error_in_"
Weight = Callable[[Any, Any], Any]
# How far the corner in g is rounded, where a type's cutoff meets its least productivity.
CORNER_WIDTH = 1e-3


def equilibrium_model(economy: Economy) -> Model:
    """The model of an economy, started near its data."""
    m = pyo.ConcreteModel(name="misallocation")
    _declare_places(m, economy)
    parameters = _declare_parameters(m, economy)
    for name in UNKNOWNS.split():
        m.add_component(name, pyo.Var(m.places, within=pyo.PositiveReals, initialize=1.0))
    with templates():
        parameters += _declare_types(m, economy)
        _declare_costs(m)
        markets = MARKETS[economy.fixed_costs](m)
        _declare_trade(m, markets)
        _declare_firms(m, markets)
        _declare_migration(m)
    _initialise(m, economy)

    numeraire = m.places.first()
    for normalised in (m.wage, m.productivity, m.amenity):
        normalised[numeraire].fix(1)
    checks = [m.walras, m.budget]
    for check in checks:
        check.deactivate()
    return Model(
        m,
        parameters=parameters,
        moments=_moments(m),
        motion=LawOfMotion(m.population, m.migration, m.initial_population),
        checks=checks,
    )


def local_targets(economy: Economy) -> dict[str, dict[str, float]]:
    """The targets by place: its output over the numeraire's, and its share of all people."""
    output, population = economy.places["output"], economy.places["population"]
    shares = {"output": output / output.iloc[0], "population": population / population.sum()}
    return {name: values.iloc[1:].to_dict() for name, values in shares.items()}


def starts(
    economy: Economy, model: Model, given: dict[str, float], targets: dict[str, float]
) -> dict[str, float]:
    """The parameters that meet the targets, or else `STARTS` in the units of the data."""
    places, costs = economy.places, economy.costs.to_numpy()
    nearest = costs[~np.eye(len(costs), dtype=bool)].min()
    # Costs below 1 are already allowed for, by the bounds of these two.
    factors = dict.fromkeys(["trade_cost", "migration_cost"], min(1 / nearest, 1))
    if targets.get("firms", 0) > 0:
        # Entry takes a constant share of wages, and more varieties make its bundle cheaper.
        beta = places["labour_share"].mean()
        variety = (1 - beta) / (beta * (economy.substitution - 1))
        size = places["initial_population"].mean() / USUAL_PERSONS
        factors["entry_cost"] = (USUAL_FIRMS / targets["firms"]) ** (1 - variety) * size**variety
    scaled = {name: STARTS[name] * x for name, x in factors.items() if not 1 / NEAR <= x <= NEAR}
    model.set_parameters({name: x for name, x in scaled.items() if name not in given})
    return exact_start(model, given, targets) or scaled


def _declare_places(m: Any, economy: Economy) -> None:
    places = economy.places
    m.places = pyo.Set(initialize=list(places.index))
    m.substitution = pyo.Param(initialize=economy.substitution, doc="ε")
    m.labour_share = pyo.Param(m.places, initialize=places["labour_share"].to_dict(), doc="β")
    born = places["initial_population"] / PEOPLE
    m.initial_population = pyo.Param(m.places, initialize=born.to_dict())
    m.apart = Array(m.places, m.places, values=1 - np.eye(len(places)))
    m.geography = Array(m.places, m.places, values=economy.costs, doc="T")


def _declare_types(m: Any, economy: Economy) -> list[Any]:
    """The firms' data, to first order in the errors of the frictions. It returns those errors."""
    errors = [pyo.Var(m.places, initialize=0.0) for _ in economy.uncertain]
    for name, error in zip(economy.uncertain, errors, strict=True):
        m.add_component(ERROR + name, error)
        error.fix()
    by_place = zip(*map(economy.firm_data, m.places), strict=True)
    levels, slopes = (np.stack(each, axis=1) for each in by_place)
    m.types = pyo.RangeSet(0, levels.shape[2] - 1)

    def data(name: str, values: Floats) -> Any:
        m.add_component(name, Array(m.places, m.types, values=values))
        return m.component(name)

    def declare(name: str, level: Floats, slope: Floats) -> None:
        estimate = data(f"{name}_estimate", level)
        by = [data(f"{name}_by_{x}", slope[..., n]) for n, x in enumerate(economy.uncertain)]

        def rule(m: Any, j: Any, d: Any) -> Any:
            moves = (each[j, d] * error[j] for each, error in zip(by, errors, strict=True))
            return estimate[j, d] * pyo.exp(sum(moves))

        m.add_component(name, Formula(m.places, m.types, rule=rule))

    for name, level, slope in zip(FIRM_DATA, levels, slopes, strict=False):
        declare(name, level, slope)
    return errors


def _declare_parameters(m: Any, economy: Economy) -> list[Any]:
    def positive(value: float, *over: Any) -> Any:
        return pyo.Var(*over, within=pyo.PositiveReals, initialize=value)

    for name, start in STARTS.items():
        m.add_component(name, positive(start))
    # With few places, the targets can ask for goods that grow on the way.
    if len(away := economy.costs.to_numpy()[~np.eye(len(m.places), dtype=bool)]):
        for cost in (m.trade_cost, m.migration_cost):
            cost.setlb(1 / away.min())
            cost.value = max(cost.value, 2 * cost.lb)
    m.productivity, m.amenity = positive(1.0, m.places), positive(1.0, m.places)
    m.congestion = pyo.Var(initialize=CONGESTION, doc="ψ")
    m.migration_elasticity = positive(MIGRATION_ELASTICITY)
    given = [m.congestion, m.migration_elasticity]
    if economy.fixed_costs != "none":
        m.fixed_cost = positive(FIXED_COST)
        given.append(m.fixed_cost)
    for parameter in given:
        parameter.fix()
    return [*map(m.component, STARTS), m.productivity, m.amenity, *given]


def _unweighted(j: Any, d: Any) -> float:
    return 1.0


def _freeness(m: Any, i: Any, j: Any) -> Any:
    """The iceberg cost t̄ T(i, j), to the power 1 − ε."""
    return (m.trade_cost ** m.apart[i, j] * m.geography[i, j]) ** (1 - m.substitution)


class NoFixedCosts:
    """What an entrant expects to sell if every firm sells everywhere.

    Each method is a rule for `mpec.templates()`. It gives a mean over types, with a `weight(j, d)`
    such as the share of sales that is kept.
    """

    def __init__(self, m: Any) -> None:
        self.m = m

    def offer(self, i: Any, j: Any, weight: Weight = _unweighted) -> Any:
        """The mean price at the factory, to the power 1 − ε, counting only firms that sell in i."""
        m = self.m
        return m.cheapness[j] * sum(
            weight(j, d) * m.type_sales[j, d] * self._selling(i, j, d, 1) for d in m.types
        )

    def sales(self, j: Any, weight: Weight = _unweighted) -> Any:
        """Sales in all markets, before the output wedge."""
        return self.m.market_access[j] * self.offer(j, j, weight)

    def overhead(self, j: Any, weight: Weight = _unweighted) -> Any:
        """Spending on fixed costs, with the labour wedge."""
        return 0.0

    def _selling(self, i: Any, j: Any, d: Any, power: int) -> Any:
        """The share of a type's firms that sell in i, weighted by their sales to this power."""
        return 1.0


class ProductionCosts(NoFixedCosts):
    """The same if a firm pays `fixed_cost` times the cost of entry, and then sells everywhere."""

    def __init__(self, m: Any) -> None:
        super().__init__(m)
        m.hurdle = pyo.Expression(
            m.places, rule=lambda m, j: _hurdle(m, j, self._cost(j, j), m.market_access[j])
        )

    def overhead(self, j: Any, weight: Weight = _unweighted) -> Any:
        return self._overhead_in(j, j, weight)

    def _overhead_in(self, i: Any, j: Any, weight: Weight) -> Any:
        m = self.m
        return self._cost(i, j) * sum(
            weight(j, d) * m.type_cost[j, d] * self._selling(i, j, d, 0) for d in m.types
        )

    def _selling(self, i: Any, j: Any, d: Any, power: int) -> Any:
        g = smooth_max(self._hurdle(i, j) + log(self.m.handicap[j, d]), 0, CORNER_WIDTH)
        return pyo.exp((power - self.m.tail_index[j, d]) * g)

    def _cost(self, i: Any, j: Any) -> Any:
        return self.m.fixed_cost * self.m.entry_cost * self.m.bundle_cost[j]

    def _hurdle(self, i: Any, j: Any) -> Any:
        return self.m.hurdle[j]


class MarketCosts(ProductionCosts):
    """The same if that cost is shared among markets, each at twice the cost of the home one."""

    def __init__(self, m: Any) -> None:
        self.m = m
        # Named, so that each of the 25 terms of a pair has one derivative and not five.
        m.hurdle = pyo.Expression(
            m.places,
            m.places,
            rule=lambda m, i, j: _hurdle(m, j, self._cost(i, j), _freeness(m, i, j) * m.demand[i]),
        )

    def sales(self, j: Any, weight: Weight = _unweighted) -> Any:
        m = self.m
        return sum(_freeness(m, i, j) * m.demand[i] * self.offer(i, j, weight) for i in m.places)

    def overhead(self, j: Any, weight: Weight = _unweighted) -> Any:
        return sum(self._overhead_in(i, j, weight) for i in self.m.places)

    def _cost(self, i: Any, j: Any) -> Any:
        part = (1 + self.m.apart[i, j]) / (2 * len(self.m.places) - 1)
        return part * super()._cost(i, j)

    def _hurdle(self, i: Any, j: Any) -> Any:
        return self.m.hurdle[i, j]


MARKETS = {"none": NoFixedCosts, "production": ProductionCosts, "markets": MarketCosts}


def _hurdle(m: Any, j: Any, cost: Any, market: Any) -> Any:
    """g for a firm with no wedges and a = 1. A type adds the log of its `handicap`."""
    return pyo.log(m.substitution * cost / (market * m.cheapness[j]))


def _declare_costs(m: Any) -> None:
    epsilon = m.substitution

    @m.Expression(m.places)
    def bundle_cost(m: Any, j: Any) -> Any:
        beta = m.labour_share[j]
        return (m.wage[j] / beta) ** beta * (m.price_index[j] / (1 - beta)) ** (1 - beta)

    @m.Expression(m.places)
    def cheapness(m: Any, j: Any) -> Any:
        """The price of a firm with no wedges and a = 1, to the power 1 − ε."""
        return (epsilon / (epsilon - 1) * m.bundle_cost[j] / m.productivity[j]) ** (1 - epsilon)

    m.demand = pyo.Expression(
        m.places, rule=lambda m, i: m.spending[i] * m.price_index[i] ** (epsilon - 1)
    )
    m.output = pyo.Expression(m.places, rule=lambda m, j: m.income[j] * m.population[j])


def _declare_trade(m: Any, markets: NoFixedCosts) -> None:
    @m.Constraint(m.places)
    def prices(m: Any, i: Any) -> Any:
        supply = sum(m.entrants[j] * _freeness(m, i, j) * markets.offer(i, j) for j in m.places)
        return (1 - m.substitution) * log(m.price_index[i]) == log(supply)

    @m.Constraint(m.places)
    def access(m: Any, j: Any) -> Any:
        return log(m.market_access[j]) == log(
            sum(_freeness(m, i, j) * m.demand[i] for i in m.places)
        )

    # One balance is redundant. Leaving it out would load every error of an iterate on one place.
    m.imbalance = pyo.Var(initialize=0.0)
    m.walras = pyo.Constraint(expr=m.imbalance == 0, doc="By Walras's law, trade must balance.")

    @m.Constraint(m.places)
    def trade_balance(m: Any, j: Any) -> Any:
        return log(m.spending[j]) == log(m.entrants[j] * markets.sales(j)) + m.imbalance

    m.home_sales = pyo.Expression(
        m.places, rule=lambda m, j: m.entrants[j] * m.demand[j] * markets.offer(j, j)
    )


def _declare_firms(m: Any, markets: NoFixedCosts) -> None:
    epsilon = m.substitution

    def kept_sales(j: Any) -> Any:
        return markets.sales(j, lambda j, d: m.kept[j, d])

    def entry(j: Any) -> Any:
        return m.entry_cost * m.bundle_cost[j]

    def on_bundles(j: Any, weight: Any) -> Any:
        """An entrant's spending after entry. The markup is the rest of the sales that it keeps."""
        variable = markets.sales(j, lambda j, d: m.kept[j, d] * weight(j, d))
        return (epsilon - 1) / epsilon * variable + markets.overhead(j, weight)

    @m.Constraint(m.places)
    def free_entry(m: Any, j: Any) -> Any:
        return log(kept_sales(j) / epsilon) == log(entry(j) + markets.overhead(j))

    @m.Constraint(m.places)
    def labour_market(m: Any, j: Any) -> Any:
        before_wedge = entry(j) + on_bundles(j, lambda j, d: 1 / m.labour_cost[j, d])
        payroll = m.labour_share[j] * m.entrants[j] * before_wedge
        return log(m.wage[j] * m.population[j]) == log(payroll)

    @m.Constraint(m.places)
    def expenditure(m: Any, j: Any) -> Any:
        """With free entry, all that firms keep goes on bundles.

        Materials are a share of spending, since Newton's method is lost with a difference.
        """
        on_materials = (1 - m.labour_share[j]) * kept_sales(j) / markets.sales(j)
        return log(m.output[j]) == log(m.spending[j] * (1 - on_materials))

    @m.Constraint(m.places, doc="The transfers must equal what the wedges raise.")
    def budget(m: Any, j: Any) -> Any:
        on_sales = markets.sales(j, lambda j, d: 1 - m.kept[j, d])
        on_labour = m.labour_share[j] * on_bundles(j, lambda j, d: 1 - 1 / m.labour_cost[j, d])
        raised = m.entrants[j] * (on_sales + on_labour)
        return (m.wage[j] * m.population[j] + raised) / m.output[j] == 1


def _declare_migration(m: Any) -> None:
    m.real_wage = pyo.Expression(m.places, rule=lambda m, j: m.wage[j] / m.price_index[j])
    m.real_income = pyo.Expression(m.places, rule=lambda m, j: m.income[j] / m.price_index[j])
    m.utility = pyo.Expression(
        m.places,
        rule=lambda m, j: m.real_income[j] * m.population[j] ** m.congestion * m.amenity[j],
    )

    def cost(i: Any, j: Any) -> Any:
        return m.migration_cost ** m.apart[i, j] * m.geography[i, j]

    moves = Migration(
        m.places, m.utility, cost, m.migration_elasticity, m.initial_population, m.stay_rate
    )
    m.staying = pyo.Constraint(m.places, rule=lambda m, j: moves.staying(j))
    m.migration = pyo.Constraint(
        m.places, rule=lambda m, i: log(m.population[i]) == log(moves.arrivals(i))
    )
    m.expected_utility = pyo.Expression(m.places, rule=lambda m, j: moves.welfare(j))
    # Equation 14 leaves the fundamental amenity out.
    m.welfare = pyo.Expression(m.places, rule=lambda m, j: m.expected_utility[j] / m.amenity[j])


def _moments(m: Any) -> dict[str, Any]:
    numeraire, *others = m.places
    people = sum(m.initial_population.values())
    stayers = sum(m.stay_rate[j] * m.initial_population[j] for j in m.places)
    return {
        "firms": sum(m.entrants.values()) / people,
        "internal_trade": 1 - sum(m.home_sales.values()) / sum(m.spending.values()),
        "stay_rate": stayers / people,
        **{f"output.{j}": m.output[j] / m.output[numeraire] for j in others},
        **{f"population.{j}": m.population[j] / people for j in others},
    }


def _initialise(m: Any, economy: Economy) -> None:
    """Start where the data would be an equilibrium if every place had the same prices."""
    places, epsilon = economy.places, economy.substitution
    beta, people = places["labour_share"], places["initial_population"] / PEOPLE
    sales, kept, labour_cost = (m.component(f"{name}_estimate").array for name in FIRM_DATA[:3])
    kept, paid = (np.average(x, 1, sales) for x in (kept, kept / labour_cost))
    income = places["output"] / places["population"]
    spending = income / (1 - (1 - beta) * kept)
    wage = spending * beta * (kept + (epsilon - 1) * paid) / epsilon
    productivity = (wage ** (beta * epsilon) / (sales.sum(axis=1) * kept)) ** (1 / (epsilon - 1))
    amenity = 1 / (income * people**CONGESTION)
    guesses = {
        "productivity": productivity / productivity.iloc[0],
        "amenity": amenity / amenity.iloc[0],
        "wage": wage / wage.iloc[0],
        "income": income / wage.iloc[0],
        "spending": spending * people / wage.iloc[0],
        "market_access": 2 * spending * people / wage.iloc[0],
        "entrants": spending * people / wage.iloc[0],
        "population": people,
    }
    for name, values in guesses.items():
        m.component(name).set_values(values.to_dict())
