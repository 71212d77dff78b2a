"""Whom a firm hires, and what a unit of effective labour costs it: section 2 of the paper.

In a region, type i has the frequency a and the wage w. A firm pays f units of labour for each
search, and keeps the workers whose match is good enough. With β = θ + k − kθ > 0 it hires every
type, and

    appeal(i)     = (a(i) m(i)^k w(i)^(1 − k))^(θ/β)
    wage_share(i) = appeal(i) / Σ appeal
    unit cost c   = ((Σ appeal)^(β/θ) / (f (k − 1)))^(1/(1 − k))                        (2.10)
"""

from typing import Any, TypeAlias

import pyomo.environ as pyo

from mpec.models.skills.parameters import MARGIN, own

# Each control's value by industry, region and type.
Controls: TypeAlias = dict[str, dict[tuple[str, str, str], float]]


def log_unit_cost(m: Any, t: Any, total_appeal: Any) -> Any:
    k = own(m.match_tail, t)
    pool = pyo.log(total_appeal) / m.frequency_coefficient[t]
    return pyo.log(m.wage_unit) + (pool - pyo.log(m.search_cost * (k - 1))) / (1 - k)


def state_hiring(m: Any, controls: Controls) -> None:
    @m.Expression(m.industries, doc="β")
    def variety(m: Any, t: str) -> Any:
        theta, k = own(m.technology, t), own(m.match_tail, t)
        return theta + k - k * theta

    m.every_type_is_hired = pyo.Constraint(m.industries, rule=lambda m, t: m.variety[t] >= MARGIN)
    m.frequency_coefficient = pyo.Expression(
        m.industries, rule=lambda m, t: own(m.technology, t) / m.variety[t]
    )

    @m.Expression(m.industries, m.markets)
    def log_appeal(m: Any, t: str, r: str, i: str) -> Any:
        shift = sum(own(m.skill_effect, t, name, i) * z[t, r, i] for name, z in controls.items())
        skill, k = pyo.log(own(m.human_capital, t, i)) + shift, own(m.match_tail, t)
        wage = pyo.log(m.wage[r, i] / m.wage_unit)
        return m.frequency_coefficient[t] * (
            pyo.log(m.frequency[r, i]) + k * skill + (1 - k) * wage
        )

    @m.Expression(m.industries, m.regions, m.types)
    def appeal(m: Any, t: str, r: str, i: str) -> Any:
        return pyo.exp(m.log_appeal[t, r, i]) if (r, i) in m.markets else 0.0

    m.total_appeal = pyo.Expression(
        m.industries, m.regions, rule=lambda m, t, r: sum(m.appeal[t, r, i] for i in m.types)
    )
    m.wage_share = pyo.Expression(
        m.industries, m.markets, rule=lambda m, t, r, i: m.appeal[t, r, i] / m.total_appeal[t, r]
    )
    m.log_cost = pyo.Var(m.industries, m.regions, initialize=0.0)
    m.mean_log_cost = pyo.Var(m.industries, initialize=0.0)

    @m.Constraint(m.industries, m.regions)
    def cost_minimisation(m: Any, t: str, r: str) -> Any:
        return m.log_cost[t, r] == log_unit_cost(m, t, m.total_appeal[t, r])

    @m.Constraint(m.industries)
    def mean_cost(m: Any, t: str) -> Any:
        return m.mean_log_cost[t] == sum(m.log_cost[t, r] for r in m.regions) / len(m.regions)
