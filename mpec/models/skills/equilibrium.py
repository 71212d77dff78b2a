"""The equilibrium of the skill-mix model, over industries t, regions r and types of worker i.

It is made of `hiring`, `markets` and free entry. With the unit labour cost c, entry leaves

    firms a head(t, r) ∝ spending(t) × income × c(t, r)^(−αL(t))                          (3.7)
"""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.models.skills.hiring import Controls, state_hiring
from mpec.models.skills.markets import state_markets, types_in
from mpec.models.skills.options import Options
from mpec.models.skills.parameters import declare_technology, own
from mpec.models.skills.regions import Regions


def economy(
    regions: Regions, spending: pd.Series, options: Options, controls: pd.DataFrame | None = None
) -> Any:
    """`controls` are those of the typical firm, by industry and region."""
    wages, population = regions.markets("wage"), regions.table.get("population", 1.0)
    population = pd.Series(population, regions.table.index)

    m = pyo.ConcreteModel(name="skills")
    m.industries = pyo.Set(initialize=list(spending.index))
    m.regions = pyo.Set(initialize=list(regions.table.index))
    m.types = pyo.Set(initialize=regions.types)
    m.markets = pyo.Set(initialize=list(wages.index))
    m.spending = pyo.Param(m.industries, initialize=spending.to_dict(), doc="σ")
    m.population = pyo.Param(m.regions, initialize=(population / population.sum()).to_dict())
    m.observed_wage = pyo.Param(m.markets, initialize=wages.to_dict())
    # Wages are raised to high powers, which would underflow in a currency of small units.
    m.wage_unit = pyo.Param(initialize=float(np.exp(np.log(wages).mean())))
    changeable = {"mutable": True, "within": pyo.PositiveReals}
    m.search_cost = pyo.Param(initialize=1.0, doc="f", **changeable)
    supply = regions.frequency.stack().dropna().to_dict()
    m.supply = pyo.Param(m.markets, initialize=supply, **changeable)
    m.workforce = pyo.Expression(
        m.regions, rule=lambda m, r: sum(m.supply[r, i] for i in types_in(m, r))
    )
    m.frequency = pyo.Expression(m.markets, rule=lambda m, r, i: m.supply[r, i] / m.workforce[r])
    m.wage = pyo.Var(m.markets, within=pyo.PositiveReals, initialize=wages.to_dict())

    declare_technology(m, options)
    state_hiring(m, _typical_controls(m, regions, options, controls))
    state_markets(m, regions, options)
    _state_entry(m)
    return m


def _typical_controls(
    m: Any, regions: Regions, options: Options, of_firms: pd.DataFrame | None
) -> Controls:
    cells = [(t, r, i) for t in m.industries for r, i in m.markets]
    controls = {}
    for name, column in ({} if of_firms is None else of_firms.to_dict()).items():
        controls[name] = {(t, r, i): column[t, r] for t, r, i in cells}
    for name in options.region_controls:
        column = regions.markets(name).to_dict()
        controls[name] = {(t, r, i): column[r, i] for t, r, i in cells}
    return controls


def _state_entry(m: Any) -> None:
    """Firms enter until they expect no profit. Their unit is the same throughout an industry."""
    m.firms = pyo.Var(m.industries, m.regions, within=pyo.PositiveReals, initialize=1.0)
    m.national_firms = pyo.Var(m.industries, within=pyo.PositiveReals, initialize=1.0)

    @m.Constraint(m.industries, m.regions)
    def free_entry(m: Any, t: str, r: str) -> Any:
        log_entry_cost = own(m.labour_elasticity, t) * m.log_cost[t, r]
        return pyo.log(m.firms[t, r]) + log_entry_cost == pyo.log(m.spending[t] * m.income)

    @m.Constraint(m.industries)
    def firms_add_up(m: Any, t: str) -> Any:
        total = sum(m.population[r] * m.firms[t, r] for r in m.regions)
        return pyo.log(m.national_firms[t]) == pyo.log(total)
