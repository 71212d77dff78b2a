"""The equilibrium of Ma and Tang's model of trade, firm entry and migration between cities.

Pairs are (i, j) = (destination, origin). N is the non-tradable sector and T the tradable one.
Firms draw Pareto productivities and pay a fixed cost for each market they serve; workers choose a
city by its real wage, congestion, the cost of moving and a Gumbel taste.

A sector has the spending X and a mass of entrants I, each of which pays c fe. Profits, after the
fixed costs of selling, are a constant share μ of sales. Firms lay out C on the bundle of inputs, so
labour is paid wL = βN CN + βT CT. Free entry uses the profits up, and then C = X.

The unknowns are each place's wage and two price indices, and each city's population and stay rate.
Equations are written in logs, so a residual is a relative error.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.environ import log

from mpec.algebra.templates import Formula


def add_costs(m: Any) -> None:
    """Add each sector's cost of inputs, and each place's income."""

    def input_cost(j: Any, beta: Any, eta: Any) -> Any:
        return m.wage[j] ** beta * (m.price_n[j] ** eta * m.price_t[j] ** (1 - eta)) ** (1 - beta)

    m.cost_n = Formula(
        m.places, rule=lambda m, j: input_cost(j, m.labour_share_n, m.nontradable_input_n)
    )
    m.cost_t = Formula(
        m.places, rule=lambda m, j: input_cost(j, m.labour_share_t, m.nontradable_input_t)
    )
    m.income = Formula(m.places, rule=lambda m, i: m.wage[i] * m.labour[i])


def add_free_entry(m: Any) -> None:
    """Add spending and entrants in closed form, which leaves the fewest unknowns."""
    for_n, for_t, _ = multipliers(m)
    profit = _profit_share(m)
    m.spending_n = Formula(m.places, rule=lambda m, i: for_n * m.income[i])
    m.spending_t = Formula(m.places, rule=lambda m, i: for_t * m.income[i])
    m.entrants_n = Formula(
        m.places, rule=lambda m, j: profit * m.spending_n[j] / (m.cost_n[j] * m.entry_cost)
    )
    m.entrants_t = Formula(
        m.places, rule=lambda m, j: profit * m.spending_t[j] / (m.cost_t[j] * m.entry_cost)
    )
    m.earnings = Formula(m.cities, rule=lambda m, i: m.wage[i])


def add_entry_that_can_be_held(m: Any) -> None:
    """Add entrants as unknowns, for an experiment to hold.

    With `entrants` held and `free_entry` given up, a sector nets μ X − I c fe.
    A share r of that, the dividend R, goes to the place's residents, and the rest is spent on
    inputs as entry costs are. So X = C + R, and the equations of spending are linear in C.
    """
    alpha, beta_n, beta_t = m.nontradable_consumption, m.labour_share_n, m.labour_share_t
    for_n, for_t, determinant = multipliers(m)
    profit = _profit_share(m)
    # R = payout × (μ C − I c fe).
    payout = m.dividend_share / (1 - m.dividend_share * profit)

    m.entrants = pyo.Var(["n", "t"], m.places, within=pyo.PositiveReals, initialize=1.0)
    m.entrants_n = Formula(m.places, rule=lambda m, j: m.entrants["n", j])
    m.entrants_t = Formula(m.places, rule=lambda m, j: m.entrants["t", j])
    m.bill_n = Formula(m.places, rule=lambda m, j: m.entrants_n[j] * m.cost_n[j])
    m.bill_t = Formula(m.places, rule=lambda m, j: m.entrants_t[j] * m.cost_t[j])

    def shift(m: Any, j: Any) -> Any:
        """Dividends move βT times this from CN, and βN times this to CT."""
        net_n = profit * for_n * m.income[j] - m.entry_cost * m.bill_n[j]
        net_t = profit * for_t * m.income[j] - m.entry_cost * m.bill_t[j]
        feedback = payout * profit * ((1 - alpha) * beta_t + alpha * beta_n)
        return payout * ((1 - alpha) * net_n - alpha * net_t) / (determinant + feedback)

    def spending(outlay: Any, bill: Any) -> Any:
        return outlay + payout * (profit * outlay - m.entry_cost * bill)

    m.shift = Formula(m.places, rule=shift)
    m.spending_n = Formula(
        m.places, rule=lambda m, j: spending(for_n * m.income[j] - beta_t * m.shift[j], m.bill_n[j])
    )
    m.spending_t = Formula(
        m.places, rule=lambda m, j: spending(for_t * m.income[j] + beta_n * m.shift[j], m.bill_t[j])
    )

    def earnings(m: Any, i: Any) -> Any:
        profits = profit * (m.spending_n[i] + m.spending_t[i])
        net = profits - m.entry_cost * (m.bill_n[i] + m.bill_t[i])
        return m.wage[i] + m.dividend_share * net / m.labour[i]

    m.earnings = Formula(m.cities, rule=earnings)
    sectors = {"n": (m.bill_n, m.spending_n), "t": (m.bill_t, m.spending_t)}
    m.free_entry = pyo.Constraint(m.entrants.index_set())
    for sector, j in m.entrants:
        bill, sales = sectors[sector]
        m.free_entry[sector, j] = log(m.entry_cost * bill[j]) == log(profit * sales[j])


def _profit_share(m: Any) -> Any:
    return (m.substitution - 1) / (m.substitution * m.productivity_tail)


def multipliers(m: Any) -> tuple[Any, Any, Any]:
    """XN and XT for each unit of wages under free entry: final demand plus demand for inputs."""
    beta_n, beta_t = m.labour_share_n, m.labour_share_t
    n_for_n, n_for_t = (1 - beta_n) * m.nontradable_input_n, (1 - beta_t) * m.nontradable_input_t
    determinant = (1 - n_for_n) * beta_t + n_for_t * beta_n
    for_n = (m.nontradable_consumption * beta_t + n_for_t) / determinant
    return for_n, (1 - beta_n * for_n) / beta_t, determinant


def add_trade(m: Any) -> None:
    """Add the price indices and the balance of trade. Entry must have been added."""
    epsilon, theta = m.substitution, m.productivity_tail
    k = theta / (epsilon - 1)
    B = theta / (theta - epsilon + 1) * ((epsilon - 1) / epsilon) ** theta * epsilon ** (1 - k)

    def capacity(j: Any, entrants: Any, cost: Any) -> Any:
        return entrants[j] * m.productivity[j] ** theta * cost[j] ** (1 - k - theta)

    m.capacity_t = Formula(m.places, rule=lambda m, j: capacity(j, m.entrants_t, m.cost_t))

    def supply(i: Any, j: Any) -> Any:
        """z, in the tradable sector."""
        return m.capacity_t[j] * iceberg(m, i, j) ** -theta * market_cost(m, i, j) ** (1 - k)

    @m.Constraint(m.places)
    def price_index_n(m: Any, i: Any) -> Any:
        local_supply = capacity(i, m.entrants_n, m.cost_n) * market_cost(m, i, i) ** (1 - k)
        return -theta * log(m.price_n[i]) == log(B * m.spending_n[i] ** (k - 1) * local_supply)

    @m.Constraint(m.places)
    def price_index_t(m: Any, i: Any) -> Any:
        total_supply = sum(supply(i, j) for j in m.places)
        return -theta * log(m.price_t[i]) == log(B * m.spending_t[i] ** (k - 1) * total_supply)

    # By the price index, j's share of i's spending is z B X^(k−1) P^θ.
    m.demand = Formula(m.places, rule=lambda m, i: B * m.spending_t[i] ** k * m.price_t[i] ** theta)

    def sales(i: Any, j: Any) -> Any:
        return supply(i, j) * m.demand[i]

    @m.Constraint(m.places, doc="By Walras's law, trade must balance here too.")
    def trade_balance(m: Any, j: Any) -> Any:
        return log(m.spending_t[j]) == log(sum(sales(i, j) for i in m.places))

    m.home_sales = Formula(m.places, rule=lambda m, j: sales(j, j))
    m.exports = Formula(m.cities, rule=lambda m, j: sum(sales(i, j) for i in m.abroad))
    m.imports = Formula(m.cities, rule=lambda m, i: sum(sales(i, j) for j in m.abroad))


def add_selection(m: Any) -> None:
    """Add the share of entrants that sell in a market: (a b)^θ, for the cutoff a."""
    epsilon, theta = m.substitution, m.productivity_tail

    def selling(i: Any, j: Any, price: Any, spending: Any, cost: Any) -> Any:
        size = (spending[i] / (epsilon * cost[j] * market_cost(m, i, j))) ** (1 / (epsilon - 1))
        cutoff = (epsilon - 1) / epsilon * price[i] / (iceberg(m, i, j) * cost[j]) * size
        return (cutoff * m.productivity[j]) ** theta

    def selling_n(j: Any) -> Any:
        return selling(j, j, m.price_n, m.spending_n, m.cost_n)

    def selling_t(i: Any, j: Any) -> Any:
        return selling(i, j, m.price_t, m.spending_t, m.cost_t)

    m.operating = Formula(
        m.places,
        rule=lambda m, j: m.entrants_n[j] * selling_n(j) + m.entrants_t[j] * selling_t(j, j),
    )
    why = (
        "More firms sell than entered, so the closed forms do not hold. Raise fixed_cost, or lower "
        "operating_share."
    )
    m.interior_cutoff_n = pyo.Constraint(m.places, rule=lambda m, j: selling_n(j) <= 1, doc=why)

    @m.Constraint(m.places, doc=why)
    def interior_cutoff_t(m: Any, j: Any) -> Any:
        """The sum of j's shares in excess of 1, in place of J² constraints."""
        return sum(_positive_part(selling_t(i, j) - 1) for i in m.places) <= 0


def _positive_part(x: Any) -> Any:
    return (x + pyo.sqrt(x**2)) / 2


def add_migration(m: Any) -> None:
    """Add utility, and the choice of city that gives stay rates and populations.

    Utility in logs has no unit, so there congestion depends on a city's size against its own
    known size, and not against the nation's.
    """
    alpha, in_logs = m.nontradable_consumption, has_log_utility(m)

    def basket(i: Any) -> Any:
        return (m.price_n[i] / alpha) ** alpha * (m.price_t[i] / (1 - alpha)) ** (1 - alpha)

    m.real_wage = Formula(m.places, rule=lambda m, i: m.wage[i] / basket(i))
    m.real_income = Formula(m.cities, rule=lambda m, i: m.earnings[i] / basket(i))

    def crowding(m: Any, i: Any) -> Any:
        size = m.population[i] * len(m.cities) / m.known_size[i] if in_logs else m.labour[i]
        return m.congestion * size**m.congestion_elasticity

    def utility(m: Any, i: Any) -> Any:
        net = (log(m.real_income[i]) if in_logs else m.real_income[i]) - m.crowding[i]
        return net + m.amenity[i] if "amenity" in m.component_map() else net

    m.crowding = Formula(m.cities, rule=crowding)
    m.utility = Formula(m.cities, rule=utility)

    # The logit's inclusive value. It is U − κ log(stay rate), unless an experiment holds that rate.
    m.prospects = Formula(
        m.cities,
        rule=lambda m, j: m.utility[j] + m.taste_scale * log(sum(odds(m, i, j) for i in m.cities)),
    )

    @m.Constraint(m.cities)
    def staying(m: Any, j: Any) -> Any:
        return log(m.stay_rate[j]) == -log(sum(odds(m, i, j) for i in m.cities))

    @m.Constraint(m.cities)
    def migration(m: Any, i: Any) -> Any:
        return log(m.population[i]) == log(sum(migrants(m, i, j) for j in m.cities))


def has_log_utility(m: Any) -> bool:
    """Whether utility is in the logarithm of real income."""
    return "known_size" in m.component_map()


def odds(m: Any, i: Any, j: Any) -> Any:
    """The odds of moving from j to i, against staying in j."""
    declared = m.component_map()
    barrier = m.barrier[i] * m.gate[i] if "gate" in declared else m.barrier[i]
    distance = m.geography[i, j] * m.apart[i, j]
    if has_log_utility(m):
        # A barrier then divides the odds of entering, from near and far alike. They are also in
        # proportion to the city's size, or else two halves of a city would draw more than it does.
        entering = m.taste_scale * log(barrier / m.known_size[i]) * m.apart[i, j]
        moving_cost = m.migration_cost * distance + entering
    else:
        moving_cost = m.migration_cost * barrier * distance
    if "other_region" in declared:
        moving_cost += m.regional_cost * m.other_region[i, j]
    free = pyo.exp((m.utility[i] - m.utility[j] - moving_cost) / m.taste_scale)
    if "mobility" not in declared:
        return free
    return free * (1 - m.apart[i, j] + m.apart[i, j] * m.mobility)


def migrants(m: Any, i: Any, j: Any) -> Any:
    """The share of the nation that starts in j and ends in i."""
    return odds(m, i, j) * m.stay_rate[j] * m.initial_population[j]


def iceberg(m: Any, i: Any, j: Any) -> Any:
    """The cost τ of shipping. `apart` and `crossing` are 1 between places and across the border."""
    cost = m.trade_cost ** m.apart[i, j] * m.geography[i, j]
    return cost * m.border_cost ** m.crossing[i, j] if len(m.abroad) else cost


def market_cost(m: Any, i: Any, j: Any) -> Any:
    """f, the fixed cost for a firm of j to sell in i."""
    return m.fixed_cost * (m.scarcity[j] + m.apart[i, j] * m.scarcity[i])
