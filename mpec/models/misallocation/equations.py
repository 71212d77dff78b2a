"""The equilibrium of Li, Ma and Tang's model, with entry, trade, migration and transfers.

Pairs are (i, j) = (destination, origin). Firms make varieties from a bundle of labour and of all
varieties, and pay for entry in bundles. A firm keeps 1 − τy of its sales, and pays 1 + τℓ times the
wage. Each place hands what these wedges raise to its residents, whose `income` is w + γ.

Equations are written in logs, so a residual is a relative error.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.environ import log

from mpec.models.misallocation.markets import NoFixedCosts, ease
from mpec.study.parts.migration import Migration


def add_costs(m: Any) -> None:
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


def add_trade(m: Any, markets: NoFixedCosts) -> None:
    @m.Constraint(m.places)
    def prices(m: Any, i: Any) -> Any:
        supply = sum(m.entrants[j] * ease(m, i, j) * markets.offer(i, j) for j in m.places)
        return (1 - m.substitution) * log(m.price_index[i]) == log(supply)

    @m.Constraint(m.places)
    def access(m: Any, j: Any) -> Any:
        return log(m.market_access[j]) == log(sum(ease(m, i, j) * m.demand[i] for i in m.places))

    # One balance is redundant. Leaving it out would load every error of an iterate on one place.
    m.imbalance = pyo.Var(initialize=0.0)
    m.walras = pyo.Constraint(expr=m.imbalance == 0, doc="By Walras's law, trade must balance.")

    @m.Constraint(m.places)
    def trade_balance(m: Any, j: Any) -> Any:
        return log(m.spending[j]) == log(m.entrants[j] * markets.sales(j)) + m.imbalance

    m.home_sales = pyo.Expression(
        m.places, rule=lambda m, j: m.entrants[j] * m.demand[j] * markets.offer(j, j)
    )


def add_firms(m: Any, markets: NoFixedCosts) -> None:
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


def add_migration(m: Any) -> None:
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
