"""Misallocation in the land market, after Fei (2020): wedges, sorting into cities, and welfare.

The firms come from `data` or from `simulation`. Their `moments` estimate each sector's wedges and
sorting, with the `equations` as constraints. `sales` has the regressions of land prices.
"""

from functools import partial, update_wrapper

from mpec.models.land.data import Measurement, Sources, read_survey
from mpec.models.land.experiments import EXPERIMENTS
from mpec.models.land.figures import figures
from mpec.models.land.moments import land_model
from mpec.models.land.outcomes import national_outcomes, place_outcomes, result_tables
from mpec.models.land.sales import own_prices
from mpec.models.land.simulation import simulated_prices, simulated_survey
from mpec.study.inputs import Inputs
from mpec.study.parts.options import within
from mpec.study.study import Study

__all__ = ["build"]


# Five for each of a sector's moments.
FEWEST_DRAWS = 130
# The experiment `paper` varies this, and the regressions are slow.
NOT_OF_SALES = "wage_elasticity"
PRINTED = ("printed_sectors", "printed_buyers", "printed_regressions", "printed_results")


def build(inputs: Inputs) -> Study:
    """The study of the run whose tables and options are `inputs`."""
    sources = read_sources(inputs)
    nodes = within(inputs, "nodes", 16, 7, 257)
    draws = within(inputs, "draws", 400, FEWEST_DRAWS - 1)
    model, targets = land_model(sources.survey, nodes, draws)
    return Study(
        model,
        targets=targets,
        places=place_outcomes(model.pyomo),
        functions=national_outcomes(model.pyomo, sources.survey.economy),
        experiments={k: update_wrapper(partial(x, sources), x) for k, x in EXPERIMENTS.items()},
        tables=lambda: result_tables(model.pyomo, sources),
        figures=figures,
    )


def read_sources(inputs: Inputs) -> Sources:
    """The user's own firms and sales, or else those simulated from the paper's figures."""
    measurement = Measurement.read(inputs)
    # The shipped run names these, and must still serve when a user's tables are added to it.
    for name in filter(inputs.has, PRINTED):
        inputs.columns(name)
    regressed = partial(inputs.kept, "land_prices", ignoring=NOT_OF_SALES)
    prices = regressed(lambda: own_prices(inputs)) if inputs.has("sales") else None
    if inputs.has("firms") or inputs.has("cities") or not inputs.has("printed_sectors"):
        return Sources(read_survey(inputs, measurement), prices)

    seed = within(inputs, "seed", 0, -1, 2**63)
    sectors = inputs.table("printed_sectors", keys="sector").set_index("sector")
    survey, truth = simulated_survey(inputs, sectors, measurement, seed)
    if prices is None and inputs.has("printed_regressions"):
        prices = regressed(lambda: simulated_prices(inputs, seed))
    results, keys = None, ["experiment", "name"]
    if inputs.has("printed_results"):
        results = inputs.table("printed_results", keys=keys).set_index(keys)["paper"]
    return Sources(survey, prices, truth, sectors, results)
