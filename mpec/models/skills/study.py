"""Put a run of the skill-mix model together: from firms, real or simulated, or from industries."""

from collections.abc import Callable
from functools import cache
from typing import Any

import pandas as pd

import mpec
from mpec.algebra import evaluate
from mpec.models.skills import simulation
from mpec.models.skills.applications import firm_tables, market_tables
from mpec.models.skills.coefficients import PARAMETER_OF, coefficients
from mpec.models.skills.estimation import estimate_in_two_stages
from mpec.models.skills.experiments import EXPERIMENTS
from mpec.models.skills.figures import figures
from mpec.models.skills.firms import ONLY_INDUSTRY, Firms, firms_of, on_gaps, read_firms
from mpec.models.skills.industries import economy_of_industries
from mpec.models.skills.joint import likelihoods
from mpec.models.skills.markets import held, scale_income
from mpec.models.skills.options import Options
from mpec.models.skills.outcomes import places
from mpec.models.skills.parameters import Term, set_values
from mpec.models.skills.predictions import economy_with_firms
from mpec.models.skills.regions import Regions, read_regions


def build(inputs: mpec.Inputs) -> mpec.Study:
    options, entries = Options.read(inputs), inputs.option("simulation", {})
    if [bool(entries), inputs.has("firms"), inputs.has("industries")].count(True) != 1:
        raise mpec.InputError(
            "The skills model needs one, and only one, of tables.firms, tables.industries and "
            "options.simulation. Give the first to estimate from your own data."
        )
    if entries:
        design = simulation.Design.read(entries)
        return _of_firms(inputs, _simulated(inputs, design, options), options, design)
    regions = read_regions(inputs, options)
    if inputs.has("firms"):
        return _of_firms(inputs, read_firms(inputs, regions, options), options)
    m = economy_of_industries(inputs, regions, options)
    return _study(model_of(m), regions, options, dict)


def _simulated(inputs: mpec.Inputs, design: simulation.Design, options: Options) -> Firms:
    drawn = cache(lambda: simulation.simulate(design, options.shares))
    regions = Regions(inputs.kept("regions", lambda: drawn()[0]))
    firms = firms_of(inputs.kept("firms", lambda: drawn()[1]).reset_index(), regions)
    known = {"output_controls": [simulation.CONTROL], "outcomes": simulation.OUTCOMES}
    options.require_among(known, "The simulation")
    inputs.notes.append("The regions and firms are simulated.")
    return firms


def _of_firms(
    inputs: mpec.Inputs, firms: Firms, options: Options, design: simulation.Design | None = None
) -> mpec.Study:
    inputs.notes += on_gaps(firms, options)
    m = economy_with_firms(firms, options)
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


def model_of(m: Any) -> mpec.Model:
    """Once `m` holds the parameters to start from."""
    scale_income(m)
    families = [m.component(name) for name in (*PARAMETER_OF.values(), "revenue_level", "income")]
    members = [each for family in families if family is not None for each in family.values()]
    return mpec.Model(m, parameters=[x for x in members if not x.fixed], checks=[m.wage_bill])


def true_values(
    model: mpec.Model, functions: dict[str, Any], truth: dict[Term, float]
) -> pd.Series:
    """Of a simulation's parameters, and of these functions of them."""
    with model.restored():
        set_values(model.pyomo, ONLY_INDUSTRY, truth)
        named = model.parameters | functions
        return pd.Series(evaluate(list(named.values())), list(named))


def _study(
    model: mpec.Model,
    regions: Regions,
    options: Options,
    tables: Callable[[], dict[str, pd.DataFrame]],
    **data: Any,
) -> mpec.Study:
    m, sites = model.pyomo, regions.table.filter(["lon", "lat"])
    return mpec.Study(
        model,
        places=places(m) | {name: column.dropna().to_dict() for name, column in sites.items()},
        experiments=EXPERIMENTS,
        hold=held(options),
        tables=lambda: market_tables(m) | tables(),
        figures=figures,
        **data,
    )
