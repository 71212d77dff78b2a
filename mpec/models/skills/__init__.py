"""The skill-mix model of Cheng, Morrow and Tacharoen (2012): local labour markets and costs.

Put a run of the skill-mix model together: from firms, real or simulated, or from industries.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import pandas as pd

from mpec.algebra import evaluate
from mpec.equilibrium.model import Model
from mpec.errors import InputError
from mpec.models.skills.data import (
    ONLY_INDUSTRY,
    Firms,
    Options,
    Regions,
    firms_of,
    notes_on_hires,
    read_firms,
    read_regions,
)
from mpec.models.skills.equations import (
    Term,
    equilibrium_of_industries,
    held,
    scale_income,
    set_values,
)
from mpec.models.skills.estimation import estimate_in_two_stages
from mpec.models.skills.experiments import EXPERIMENTS
from mpec.models.skills.figures import figures
from mpec.models.skills.moments import (
    PARAMETER_OF,
    coefficients,
    equilibrium_with_firms,
    likelihoods,
)
from mpec.models.skills.outcomes import firm_tables, market_tables, place_outcomes
from mpec.models.skills.simulation import CONTROL, OUTCOMES, Design, simulate
from mpec.study.inputs import Inputs
from mpec.study.study import Study

__all__ = ["build"]


def build(inputs: Inputs) -> Study:
    options, entries = Options.read(inputs), inputs.option("simulation", {})
    if [bool(entries), inputs.has("firms"), inputs.has("industries")].count(True) != 1:
        raise InputError(
            "The skills model needs one, and only one, of tables.firms, tables.industries and "
            "options.simulation. Give the first to estimate from your own data."
        )
    if entries:
        design = Design.read(entries)
        return _of_firms(inputs, _simulated(inputs, design, options), options, design)
    regions = read_regions(inputs, options)
    if inputs.has("firms"):
        return _of_firms(inputs, read_firms(inputs, regions, options), options)
    m = equilibrium_of_industries(inputs, regions, options)
    return _study(model_of(m), regions, options, dict)


def _simulated(inputs: Inputs, design: Design, options: Options) -> Firms:
    drawn = cache(lambda: simulate(design, options.shares))
    regions = Regions(inputs.kept("regions", lambda: drawn()[0]))
    firms = firms_of(inputs.kept("firms", lambda: drawn()[1]).reset_index(), regions)
    known = {"output_controls": [CONTROL], "outcomes": OUTCOMES}
    options.require_among(known, "The simulation")
    inputs.notes.append("The regions and firms are simulated.")
    return firms


def _of_firms(
    inputs: Inputs, firms: Firms, options: Options, design: Design | None = None
) -> Study:
    inputs.notes += notes_on_hires(firms, options)
    m = equilibrium_with_firms(firms, options)
    two_stage = estimate_in_two_stages(inputs, m, firms, options)
    model = model_of(m)
    functions = {k: v for t in m.industries for k, v in coefficients(m, t, options).items()}
    if design and two_stage is not None:
        two_stage["truth"] = true_values(model, functions, design.truth(options))
    settled = {} if two_stage is None else {"two_stage": two_stage}

    def tables() -> dict[str, pd.DataFrame]:
        return firm_tables(m, firms, options) | settled

    data = {"likelihood": likelihoods(m, firms, options), "functions": functions}
    return _study(model, firms.regions, options, tables, **data)


def model_of(m: Any) -> Model:
    """Once `m` holds the parameters to start from."""
    scale_income(m)
    families = [m.component(name) for name in (*PARAMETER_OF.values(), "revenue_level", "income")]
    members = [each for family in families if family is not None for each in family.values()]
    return Model(m, parameters=[x for x in members if not x.fixed], checks=[m.wage_bill])


def true_values(model: Model, functions: dict[str, Any], truth: dict[Term, float]) -> pd.Series:
    """Of a simulation's parameters, and of these functions of them."""
    with model.restored():
        set_values(model.pyomo, ONLY_INDUSTRY, truth)
        named = model.parameters | functions
        return pd.Series(evaluate(list(named.values())), list(named))


def _study(
    model: Model,
    regions: Regions,
    options: Options,
    tables: Callable[[], dict[str, pd.DataFrame]],
    **data: Any,
) -> Study:
    m, sites = model.pyomo, regions.table.filter(["lon", "lat"])
    return Study(
        model,
        places=place_outcomes(m)
        | {name: column.dropna().to_dict() for name, column in sites.items()},
        experiments=EXPERIMENTS,
        hold=held(options),
        tables=lambda: market_tables(m) | tables(),
        figures=figures,
        **data,
    )
