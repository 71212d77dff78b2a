"""Read a run's economy and targets, and write them back as a run that stands alone."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

from mpec.errors import InputError, listing, suggestion
from mpec.files.run_file import STORED_RUN, Run
from mpec.files.tables import Table, csv_text
from mpec.jobs.simulated import with_simulated_files
from mpec.models.cities import Economy, World, parameters

log = logging.getLogger(__name__)

# The model has a term for every pair of places, and factorises a dense matrix.
MOST_PLACES = 1500


def read_economy(run: Run, cache: str | Path | None = None) -> Economy:
    settings = run.settings
    if settings.model is None:
        raise InputError(f'{run.path} names no model. Add model = "cities" as its first line.')
    world = World(settings.world.id, settings.world.population) if settings.world else None
    with with_simulated_files(run) as ready:
        table = Table(ready.locate(settings.places.file), settings.places.columns)
        ids = table.keys("id")
        if len(ids) > MOST_PLACES:
            raise InputError(
                f"{table.path} has {len(ids):,} places, and the limit is {MOST_PLACES:,}. "
                "Merge the smallest."
            )
        population = settings.places.population_unit * table.positive("population").set_axis(ids)
        shares = None
        if table.has("entrepreneur_share"):
            shares = table.positive("entrepreneur_share").set_axis(ids)
        with run.blamed():  # Before the maps, which can take minutes.
            for values in (settings.parameters, settings.parameters | settings.estimation.start):
                parameters.check(values)
        costs = _costs(ready, [*ids, *([world.id] if world else [])], cache)
    with run.blamed():
        return Economy(population, costs, settings.places.numeraire, world, shares)


def read_targets(run: Run) -> dict[str, float]:
    """Those in the moments file, then those in the run file, which take their place."""
    moments, targets = run.settings.moments, {}
    if moments.file:
        table = Table(run.locate(moments.file))
        data = table.numbers("data")
        table.require(np.isfinite(data), "data", "it is {}, but must be finite")
        targets = dict(zip(table.keys("name"), data, strict=True))
    return targets | moments.targets


def stored_inputs(run: Run, economy: Economy, targets: dict[str, float]) -> dict[str, str]:
    """The files of `inputs/`: the same run, with tables in place of its maps and simulation."""
    entries = run.settings.model_dump(
        include={"model", "description", "world", "parameters", "estimation"},
        exclude_unset=True,
        exclude_none=True,
    )
    entries["places"] = {"file": "places.csv", "numeraire": economy.unit_wage_place}
    entries["costs"] = {"file": "costs.csv"}
    places = pd.DataFrame({"population": economy.population}).rename_axis("id")
    if economy.entrepreneur_share is not None:
        places["entrepreneur_share"] = economy.entrepreneur_share
    pairs = pd.MultiIndex.from_product([economy.places] * 2, names=["origin", "destination"])
    tables = {
        "places": places,
        "costs": pd.DataFrame({"cost": economy.cost_between().T.ravel()}, pairs),
    }
    if targets:
        entries["moments"] = {"file": "moments.csv"}
        tables["moments"] = pd.DataFrame({"data": pd.Series(targets)}).rename_axis("name")
    files = {f"inputs/{name}.csv": csv_text(table.reset_index()) for name, table in tables.items()}
    return files | {STORED_RUN.as_posix(): tomli_w.dumps(entries)}


def _costs(run: Run, places: list[str], cache: str | Path | None) -> pd.DataFrame:
    if run.settings.costs:
        return _read_costs(run.locate(run.settings.costs.file), places)
    if run.settings.geography and not run.settings.geography.priced:
        raise InputError(
            f"{run.path}: the model needs costs, but the modes give only distances. "
            "Give each mode a variable_cost, or add [geography.mode_choice]."
        )
    from mpec.jobs.costs import compute_costs  # It loads the map libraries.

    return compute_costs(run, cache=cache).costs


def _read_costs(path: Path, places: list[str]) -> pd.DataFrame:
    table = Table(path)
    pairs = table.keys("origin", "destination")
    within = table.text("origin") == table.text("destination")
    cost = table.numbers("cost", may_be_empty=True)
    usable = within | ((cost > 0) & np.isfinite(cost))
    table.require(
        usable, "cost", "it is '{}'. Give a positive, finite cost; a large one closes a route"
    )
    if (cost[within].dropna() != 1).any():
        log.warning("%s: a cost within a place is always 1, so those given are not used", path)

    matrix = cost.set_axis(pairs).unstack("origin")
    named = matrix.index.union(matrix.columns)
    if absent := [place for place in places if place not in named]:
        spare = named.difference(places)
        hint = suggestion(absent[0], spare) if len(spare) else "Add its rows."
        raise InputError(f"{path} has no costs for {listing(absent)}. {hint}")
    matrix = matrix.reindex(index=places, columns=places)
    missing = np.argwhere(matrix.isna().to_numpy() & ~np.eye(len(places), dtype=bool))
    for destination, origin in missing[:1]:
        spare = named.difference(places)
        hint = f" It names {listing(spare)}, which is not a place." if len(spare) else ""
        raise InputError(
            f"{path} has no cost from {places[origin]} to {places[destination]} ({len(missing):,} "
            f"missing in all). Give a row for every two places, in both directions.{hint}"
        )
    return matrix
