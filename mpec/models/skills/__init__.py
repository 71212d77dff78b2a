"""The skill-mix model of Cheng, Morrow and Tacharoen (2012): local labour markets and costs.

A run has firms, from `data` or from `simulation`, or else industries whose parameters are given.
With firms, `estimation` gives the paper's two-stage estimate. The joint estimate starts there, and
fits the likelihoods in `moments` with the `equations` as constraints.
"""

from dataclasses import replace
from pathlib import Path

from mpec.equilibrium.model import Model
from mpec.errors import InputError
from mpec.files.run_file import checked
from mpec.models.skills.data import (
    Firms,
    Options,
    Regions,
    notes_on_hires,
    read_firms,
    read_regions,
)
from mpec.models.skills.equations import equilibrium_of_industries, model_of
from mpec.models.skills.estimation import estimate_in_two_stages
from mpec.models.skills.experiments import EXPERIMENTS
from mpec.models.skills.figures import figures
from mpec.models.skills.moments import coefficients, equilibrium_with_firms, likelihoods
from mpec.models.skills.outcomes import firm_tables, market_tables, place_outcomes
from mpec.models.skills.simulation import Design, simulated_firms, true_values
from mpec.study.inputs import Inputs
from mpec.study.study import Study

__all__ = ["build"]


def build(inputs: Inputs) -> Study:
    """The study of the run whose tables and options are `inputs`."""
    options, entries = Options.read(inputs), inputs.option("simulation", {})
    if [bool(entries), inputs.has("firms"), inputs.has("industries")].count(True) != 1:
        raise InputError(
            "The skills model needs one, and only one, of tables.firms, tables.industries and "
            "options.simulation. Give the first to estimate from your own data."
        )
    if entries:
        design = checked(Design, entries, Path("options.simulation"))
        return _of_firms(inputs, simulated_firms(inputs, design, options), options, design)
    regions = read_regions(inputs, options)
    if inputs.has("firms"):
        return _of_firms(inputs, read_firms(inputs, regions, options), options)
    m = equilibrium_of_industries(inputs, regions, options)
    return _study(model_of(m), regions)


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
    estimates = {} if two_stage is None else {"two_stage": two_stage}
    return replace(
        _study(model, firms.regions),
        likelihood=likelihoods(m, firms, options),
        functions=functions,
        tables=lambda: market_tables(m) | firm_tables(m, firms, options) | estimates,
    )


def _study(model: Model, regions: Regions) -> Study:
    """The study of the markets alone, which firms add to."""
    m, sites = model.pyomo, regions.table.filter(["lon", "lat"])
    return Study(
        model,
        places=place_outcomes(m) | {name: sites[name].dropna().to_dict() for name in sites},
        experiments=EXPERIMENTS,
        tables=lambda: market_tables(m),
        figures=figures,
    )
