"""Each sector's spending X and mass of entrants I, and what a resident earns.

Profits, after the fixed costs of selling, are a constant share μ of sales. Entry costs c fe each.
Firms lay out C on the bundle of inputs, so labour is paid wL = βN CN + βT CT. Free entry uses the
profits up, and then C = X.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.environ import log

from mpec import Formula


def add_free_entry(m: Any) -> None:
    """In closed form, which leaves the fewest unknowns."""
    for_n, for_t, _ = _multipliers(m)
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
    """With `entrants` held and `free_entry` given up, a sector nets μ X − I c fe.

    A share r of that, the dividend R, goes to the place's residents, and the rest is spent on
    inputs as entry costs are. So X = C + R, and the equations of spending are linear in C.
    """
    alpha, beta_n, beta_t = m.nontradable_consumption, m.labour_share_n, m.labour_share_t
    for_n, for_t, determinant = _multipliers(m)
    profit = _profit_share(m)
    # R = payout × (μ C − I c fe).
    payout = m.dividend_share / (1 - m.dividend_share * profit)

    m.entrants = pyo.Var(["n", "t"], m.places, within=pyo.PositiveReals, initialize=1.0)
    m.entrants_n = Formula(m.places, rule=lambda m, j: m.entrants["n", j])
    m.entrants_t = Formula(m.places, rule=lambda m, j: m.entrants["t", j])
    m.bill_n = Formula(m.places, rule=lambda m, j: m.entrants_n[j] * m.cost_n[j])
    m.bill_t = Formula(m.places, rule=lambda m, j: m.entrants_t[j] * m.cost_t[j])

    @m.Expression(m.places)
    def shift(m: Any, j: Any) -> Any:
        """Dividends move βT times this from CN, and βN times this to CT."""
        net_n = profit * for_n * m.income[j] - m.entry_cost * m.bill_n[j]
        net_t = profit * for_t * m.income[j] - m.entry_cost * m.bill_t[j]
        feedback = payout * profit * ((1 - alpha) * beta_t + alpha * beta_n)
        return payout * ((1 - alpha) * net_n - alpha * net_t) / (determinant + feedback)

    def spending(outlay: Any, bill: Any) -> Any:
        return outlay + payout * (profit * outlay - m.entry_cost * bill)

    m.spending_n = Formula(
        m.places, rule=lambda m, j: spending(for_n * m.income[j] - beta_t * m.shift[j], m.bill_n[j])
    )
    m.spending_t = Formula(
        m.places, rule=lambda m, j: spending(for_t * m.income[j] + beta_n * m.shift[j], m.bill_t[j])
    )

    @m.Expression(m.cities)
    def earnings(m: Any, i: Any) -> Any:
        profits = profit * (m.spending_n[i] + m.spending_t[i])
        net = profits - m.entry_cost * (m.bill_n[i] + m.bill_t[i])
        return m.wage[i] + m.dividend_share * net / m.population[i]

    sectors = {"n": (m.bill_n, m.spending_n), "t": (m.bill_t, m.spending_t)}
    m.free_entry = pyo.Constraint(m.entrants.index_set())
    for sector, j in m.entrants:
        bill, sales = sectors[sector]
        m.free_entry[sector, j] = log(m.entry_cost * bill[j]) == log(profit * sales[j])


def _profit_share(m: Any) -> Any:
    return (m.substitution - 1) / (m.substitution * m.productivity_tail)


def _multipliers(m: Any) -> tuple[Any, Any, Any]:
    """XN and XT for each unit of wages under free entry: final demand plus demand for inputs."""
    beta_n, beta_t = m.labour_share_n, m.labour_share_t
    n_for_n, n_for_t = (1 - beta_n) * m.nontradable_input_n, (1 - beta_t) * m.nontradable_input_t
    determinant = (1 - n_for_n) * beta_t + n_for_t * beta_n
    for_n = (m.nontradable_consumption * beta_t + n_for_t) / determinant
    return for_n, (1 - beta_n * for_n) / beta_t, determinant
