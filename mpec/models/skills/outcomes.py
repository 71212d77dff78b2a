"""What a result and an experiment report of each region.

`unit_cost` is in a unit of its industry's own, and `relative_cost` is over its geometric mean.
`firm_density` is firms a head, over the nation's.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import pyomo.environ as pyo

from mpec.models.skills.parameters import name_of

Columns: TypeAlias = dict[str, dict[str, Any]]


def places(m: Any) -> Columns:
    def relative(t: str, r: str) -> Any:
        return pyo.exp(m.log_cost[t, r] - m.mean_log_cost[t])

    return _by_industry(m, "relative_cost", relative) | _levels(m)


def experiment_outcomes(m: Any) -> dict[str, Any]:
    """Without the relative cost, which would seem to move where nothing has changed."""
    nation = {name_of(m, t, ("national_firms",)): m.national_firms[t] for t in m.industries}
    return _levels(m) | nation


def _levels(m: Any) -> Columns:
    columns = _by_industry(m, "unit_cost", lambda t, r: pyo.exp(m.log_cost[t, r]))
    columns |= _by_industry(m, "firm_density", lambda t, r: m.firms[t, r] / m.national_firms[t])
    for i in m.types:
        columns[f"wage.{i}"] = {r: m.wage[r, i] for r in m.regions if (r, i) in m.markets}
    return columns


def _by_industry(m: Any, name: str, rule: Callable[[str, str], Any]) -> Columns:
    return {name_of(m, t, (name,)): {r: rule(t, r) for r in m.regions} for t in m.industries}
