"""The wages that clear each region's market for each type: section 3.3 of the paper.

    a(i) w(i) = demand(i) × income × Σt spending(t) αL(t) wage_share(t, i)               (3.6)

Income a head is the numeraire, and so fixes the prices of capital and materials. `demand` is 1 in
the paper. Here it stands for the employers that the data leave out. In an experiment it keeps its
pattern across types, and `demand_scale` moves so that the region's wage bill stays the same share
of labour's income, as it does in the paper (appendix A.1).
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from mpec.algebra import evaluate
from mpec.models.skills.options import Options
from mpec.models.skills.parameters import own
from mpec.models.skills.regions import Regions


def state_markets(m: Any, regions: Regions, options: Options) -> None:
    is_given = f"demand_{m.types.first()}" in regions.table and options.wages == "clearing"
    demand = regions.markets("demand").to_dict() if is_given else 1.0
    m.demand = pyo.Var(m.markets, within=pyo.PositiveReals, initialize=demand)
    m.demand_scale = pyo.Var(m.regions, within=pyo.PositiveReals, initialize=1.0)
    m.wage_level = pyo.Var(m.regions, within=pyo.PositiveReals, initialize=1.0)
    m.income = pyo.Var(within=pyo.PositiveReals, initialize=1.0)
    m.payroll = pyo.Expression(
        m.industries, rule=lambda m, t: m.income * m.spending[t] * own(m.labour_elasticity, t)
    )
    m.earnings = pyo.Expression(m.markets, rule=lambda m, r, i: m.frequency[r, i] * m.wage[r, i])
    m.modelled_earnings = pyo.Expression(
        m.markets, rule=lambda m, r, i: m.earnings[r, i] / (m.demand[r, i] * m.demand_scale[r])
    )

    @m.Constraint(m.markets)
    def market_clearing(m: Any, r: str, i: str) -> Any:
        paid = sum(m.payroll[t] * m.wage_share[t, r, i] for t in m.industries)
        return pyo.log(m.modelled_earnings[r, i]) == pyo.log(paid)

    m.baseline_scale = pyo.Constraint(m.regions, rule=lambda m, r: m.demand_scale[r] == 1)

    @m.Constraint(m.regions)
    def mean_wage(m: Any, r: str) -> Any:
        earned = sum(m.earnings[r, i] for i in types_in(m, r))
        return pyo.log(m.wage_level[r]) == pyo.log(earned / sum(m.payroll.values()))

    @m.Constraint(m.regions, doc="A region's workers must earn labour's share of income.")
    def wage_bill(m: Any, r: str) -> Any:
        earned = sum(m.modelled_earnings[r, i] for i in types_in(m, r))
        return pyo.log(earned) == pyo.log(sum(m.payroll.values()))

    m.wage_bill.deactivate()
    if options.wages == "clearing":
        m.demand.fix()
    else:
        # The markets then tell what demand is, and it absorbs the level of income.
        m.income.fix()
        m.exact_wages = pyo.Constraint(
            m.markets, rule=lambda m, r, i: pyo.log(m.wage[r, i] / m.observed_wage[r, i]) == 0
        )


def held(options: Options) -> dict[str, str]:
    """What an experiment keeps at its baseline, each with the constraint that gives way."""
    backed_out = {"demand": "exact_wages"} if options.wages == "exact" else {}
    return backed_out | {"wage_level": "baseline_scale"}


def scale_income(m: Any) -> None:
    """Put income where the markets clear on average, at the values now in the model."""
    gaps = evaluate([each.expr.arg(0) - each.expr.arg(1) for each in m.wage_bill.values()])
    m.income.set_value(m.income.value * float(np.exp(gaps.mean())))


def types_in(m: Any, region: str) -> list[str]:
    return [i for i in m.types if (region, i) in m.markets]
