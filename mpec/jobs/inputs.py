"""Read the economy of a cities run: its places, and the costs between them."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

from mpec.errors import InputError, listing, suggestion
from mpec.files.run_file import Run
from mpec.files.run_tables import open_costs, open_places
from mpec.files.tables import Table
from mpec.jobs.simulated import with_simulated_files
from mpec.models.cities import Economy, World, parameters
from workpool import Pool

log = logging.getLogger(__name__)

# The model has a term for every pair of places, and estimation factorises a dense matrix.
MOST_PLACES, MOST_ESTIMATED = 3000, 1500


def read_economy(
    run: Run,
    cache: str | Path | None = None,
    pool: Pool | None = None,
    *,
    to_estimate: bool = False,
) -> Economy:
    settings = run.settings
    world = World(settings.world.id, settings.world.population) if settings.world else None
    with with_simulated_files(run) as ready:
        table = open_places(ready)
        if len(ids := table.keys("id")) > (MOST_ESTIMATED if to_estimate else MOST_PLACES):
            raise InputError(
                f"{table.path} has {len(ids):,} places. The cities model can be estimated with "
                f"{MOST_ESTIMATED:,} and solved with {MOST_PLACES:,}. Merge the smallest."
            )
        population = settings.places.population_unit * table.positive("population").set_axis(ids)
        shares = None
        if table.has("entrepreneur_share"):
            shares = table.positive("entrepreneur_share").set_axis(ids)
        with run.blamed():  # Before the maps, which can take minutes.
            for values in (settings.parameters, settings.parameters | settings.estimation.start):
                parameters.check(values)
        costs = _costs(ready, [*ids, *([world.id] if world else [])], cache, pool)
    with run.blamed():
        return Economy(population, costs, settings.places.numeraire, world, shares)


def _costs(
    run: Run, places: list[str], cache: str | Path | None, pool: Pool | None
) -> pd.DataFrame:
    if run.settings.costs:
        return _read_costs(open_costs(run, run.settings.costs), places)
    if run.settings.geography and not run.settings.geography.priced:
        raise InputError(
            f"{run.path}: the model needs costs, but the modes give only distances. "
            "Give each mode a variable_cost, or add [geography.mode_choice]."
        )
    from mpec.jobs.costs import compute_costs  # It loads the map libraries.

    return compute_costs(run, cache=cache, pool=pool).costs


def _read_costs(table: Table, places: list[str]) -> pd.DataFrame:
    path, pairs = table.path, table.keys("origin", "destination")
    within = table.text("origin") == table.text("destination")
    cost = table.numbers("cost", may_be_empty=True)
    table.require(
        within | (cost > 0), "cost", "it is '{}'. Give a positive cost, or inf to close the route"
    )
    if (cost[within].dropna() != 1).any():
        log.warning("%s: a cost within a place is always 1, so those given are not used", path)

    matrix = cost.set_axis(pairs).unstack("origin")
    named = matrix.index.union(matrix.columns)
    spare = named.difference(places)
    if absent := [place for place in places if place not in named]:
        hint = suggestion(absent[0], spare) if len(spare) else "Add its rows."
        raise InputError(f"{path} has no costs for {listing(absent)}. {hint}")
    matrix = matrix.reindex(index=places, columns=places)
    missing = np.argwhere(matrix.isna().to_numpy() & ~np.eye(len(places), dtype=bool))
    for destination, origin in missing[:1]:
        hint = f" It names {listing(spare)}, which is not a place." if len(spare) else ""
        raise InputError(
            f"{path} has no cost from {places[origin]} to {places[destination]} ({len(missing):,} "
            f"missing in all). Give a row for every two places, in both directions.{hint}"
        )
    if len(spare):
        log.warning(
            "%s: the costs of %s are not used, as the places lack them", path, listing(spare)
        )
    return matrix
