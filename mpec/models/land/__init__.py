"""Misallocation in the land market, after Fei (2020): wedges, sorting into cities, and welfare.

The land model as a study: its data, equilibrium, moments, outcomes and experiments.

A run's data: the user's own tables, or else firms and sales simulated from the paper's.
"""

import math

import pandas as pd

from mpec.models.land.data import Measurement, Sources, read_survey
from mpec.models.land.economy import read_constants
from mpec.models.land.equations import BACKED_OUT
from mpec.models.land.experiments import Experiments
from mpec.models.land.figures import figures
from mpec.models.land.moments import land_model
from mpec.models.land.outcomes import national_outcomes, place_outcomes, result_tables
from mpec.models.land.sales import EQUITY, KEYS, price_table, read_sales
from mpec.models.land.simulation import simulate_sales, simulated_survey
from mpec.study.inputs import Inputs
from mpec.study.parts.options import within
from mpec.study.study import Study

__all__ = ["build"]


# Five for each of a sector's moments.
FEWEST_DRAWS = 130
PRINTED = ("printed_sectors", "printed_buyers", "printed_regressions", "printed_results")


def build(inputs: Inputs) -> Study:
    sources = read_sources(inputs)
    economy = sources.survey.economy
    nodes = within(inputs, "nodes", 16, 7, 257)
    draws = within(inputs, "draws", 400, FEWEST_DRAWS - 1, math.inf)
    model, targets = land_model(sources.survey, nodes, draws)
    return Study(
        model,
        targets=targets,
        places=place_outcomes(model.pyomo),
        functions=national_outcomes(model.pyomo, economy),
        experiments=Experiments(sources).by_name(),
        hold=BACKED_OUT,
        tables=lambda: result_tables(model.pyomo, sources),
        figures=figures,
    )


def read_sources(inputs: Inputs) -> Sources:
    measuring = Measurement.read(inputs, read_constants(inputs))
    # The shipped run names these, and must still serve when a user's tables are added to it.
    for name in filter(inputs.has, PRINTED):
        inputs.columns(name)
    prices = (
        inputs.kept("land_prices", lambda: _real_prices(inputs)) if inputs.has("sales") else None
    )
    if inputs.has("firms") or not inputs.has("printed_sectors"):
        return Sources(read_survey(inputs, measuring), prices)

    seed = within(inputs, "seed", 0, -1, 2**63)
    sectors = inputs.table("printed_sectors", keys="sector").set_index("sector")
    survey, truth = simulated_survey(inputs, sectors, measuring, seed)
    if prices is None and inputs.has("printed_regressions"):
        prices = inputs.kept("land_prices", lambda: _simulated_prices(inputs, seed))
    results, keys = None, ["experiment", "name"]
    if inputs.has("printed_results"):
        results = inputs.table("printed_results", keys=keys).set_index(keys)["paper"]
    return Sources(survey, prices, truth, sectors, results)


def _real_prices(inputs: Inputs) -> pd.DataFrame:
    return price_table(*read_sales(inputs), inputs.notes, pooled=inputs.option("pool_years", False))


def _simulated_prices(inputs: Inputs, seed: int) -> pd.DataFrame:
    printed = inputs.table("printed_regressions", keys=KEYS, may_be_empty=True)
    printed = printed.astype({"column": int}).set_index(KEYS)
    buyers = inputs.table("printed_buyers", keys="year").set_index("year")
    sales = simulate_sales(buyers, printed["estimate"], seed)
    inputs.notes.append(f"The {len(sales):,} sales of land are simulated from the paper's Table 2.")
    return price_table(sales, EQUITY, inputs.notes).join(printed.add_prefix("paper_"))
