"""What the model predicts of each firm: its hires, its unit labour cost and its revenue.

These are rules of the firm j, its industry t and its region r, and are evaluated on arrays. A firm
differs from the typical one of its industry and region only by its controls (4.2).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.algebra.lowering import rule_values
from mpec.models.skills.coefficients import WAGE_POWER, declare_coefficients
from mpec.models.skills.equilibrium import economy
from mpec.models.skills.firms import Firms
from mpec.models.skills.hiring import log_unit_cost
from mpec.models.skills.options import Options
from mpec.models.skills.parameters import declare_production, own


def economy_with_firms(firms: Firms, options: Options) -> Any:
    table, controls = firms.table, list(options.firm_controls)
    m = economy(firms.regions, firms.spending, options, firms.mean_controls(controls))
    declare_production(m, options)
    declare_coefficients(m, options)

    @m.Expression(m.industries, m.regions, m.types)
    def typical_hiring(m: Any, t: str, r: str, i: str) -> Any:
        if (r, i) not in m.markets:
            return 0.0  # It has no weight in any firm's mean.
        power = WAGE_POWER[options.shares] - 1
        return m.log_appeal[t, r, i] + power * pyo.log(m.wage[r, i] / m.wage_unit)

    m.firm_ids = pyo.Set(initialize=list(table.index.get_level_values("firm")))
    # Lists and not Sets, as a template cannot sum over a Set that is empty.
    m.firm_controls, m.revenue_controls = controls, options.revenue_controls
    m.control_gap = _gaps(m, table[controls], ["industry", "region"])
    m.revenue_control = _gaps(m, table[options.revenue_controls], ["industry"])
    m.log_input = _gaps(m, np.log(table[["materials", "capital"]]), ["industry"])
    weights = 1 / firms.log_hired.groupby("firm").transform("size")
    weights = weights.droplevel(["industry", "region"]).to_dict()
    m.type_weight = pyo.Param(m.firm_ids, m.types, initialize=weights, default=0.0)
    return m


def log_hiring(m: Any, j: Any, t: Any, r: Any, i: Any) -> Any:
    """But for an effect of the firm, which is the same for all its types."""
    return m.typical_hiring[t, r, i] + _shift(m, j, t, i)


def relative_hiring(m: Any, j: Any, t: Any, r: Any, i: Any) -> Any:
    """In logs, less the mean over the types that the firm hires."""
    mean = sum(m.type_weight[j, x] * log_hiring(m, j, t, r, x) for x in m.types)
    return log_hiring(m, j, t, r, i) - mean


def log_firm_cost(m: Any, j: Any, t: Any, r: Any) -> Any:
    total = sum(m.appeal[t, r, i] * pyo.exp(_shift(m, j, t, i)) for i in m.types)
    return log_unit_cost(m, t, total)


def log_revenue(m: Any, j: Any, t: Any, r: Any) -> Any:
    controls = [m.control_coefficient[t, z] * m.revenue_control[j, z] for z in m.revenue_controls]
    return (
        own(m.revenue_level, t)
        + m.materials_coefficient[t] * m.log_input[j, "materials"]
        + m.capital_coefficient[t] * m.log_input[j, "capital"]
        + m.cost_coefficient[t] * (log_firm_cost(m, j, t, r) - m.mean_log_cost[t])
        + sum(controls)
    )


def predicted(m: Any, rule: Callable[..., Any], keys: pd.Index) -> pd.Series:
    """At the values now in the model."""
    return pd.Series(rule_values(m, rule, list(keys)), keys)


def _shift(m: Any, j: Any, t: Any, i: Any) -> Any:
    return sum([m.skill_coefficient[t, z, i] * m.control_gap[j, z] for z in m.firm_controls])


def _gaps(m: Any, columns: pd.DataFrame, groups: list[str]) -> Any:
    """Each firm's values, less the means of its group."""
    gaps = (columns - columns.groupby(groups).transform("mean")).droplevel(["industry", "region"])
    values = {(j, name): gap for name in gaps for j, gap in gaps[name].items()}
    return pyo.Param(m.firm_ids, list(columns), initialize=values)
