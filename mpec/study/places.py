"""Give a run its simulated country, as files that are then read like anyone else's.

Read the economy of a cities run: its places, and the costs between them.

What a report's maps need, kept in a result folder: the places' names and sites, and the network.

Nothing is computed from these files, so a run never fails for want of them.
"""

import io
import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mpec.errors import InputError, listing, suggestion
from mpec.files.run_file import Run, open_costs, open_places
from mpec.files.tables import Table, csv_text
from mpec.models.cities.economy import Economy, World, check_values
from workpool import Pool

log = logging.getLogger(__name__)


@contextmanager
def with_simulated_files(run: Run) -> Iterator[Run]:
    simulation = run.settings.simulation
    if simulation is None or run.simulated:
        yield run
        return
    from mpec.study.country import simulate_country  # It loads the map libraries.

    log.info("Simulating a country of %d cities from seed %d", simulation.cities, simulation.seed)
    country = simulate_country(simulation.seed, simulation.cities)
    with tempfile.TemporaryDirectory() as folder:
        files = {"places.csv": csv_text(country.places).encode()}
        for name, shapes in country.maps.items():
            # By way of memory, as GDAL does not say when a disk is full.
            shapes.to_file(buffer := io.BytesIO(), driver="GeoJSON", layer=name)
            files[f"{name}.geojson"] = buffer.getvalue()
        try:
            for name, content in files.items():
                Path(folder, name).write_bytes(content)
        except OSError as error:
            raise InputError(
                f"The simulated maps could not be written in {folder}: {error.strerror}. Free some "
                "space, or set TMPDIR to another folder."
            ) from None
        yield replace(run, simulated=Path(folder))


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
                check_values(values)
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


# Within `inputs/`.
SITES, NETWORK = "atlas/places.csv", "atlas/network.geojson"


def atlas_files(run: Run) -> dict[str, str | bytes]:
    """None at all for a run whose places have neither names nor coordinates."""
    if run.settings.given_places is None:
        return {}
    if run.settings.geography is None and (run.path.parent / SITES).is_file():
        # A stored run has costs in place of its maps, and hands their drawing on.
        kept = {name: run.path.parent / name for name in (SITES, NETWORK)}
        return {name: path.read_bytes() for name, path in kept.items() if path.is_file()}
    with with_simulated_files(run) as ready:
        sites = _sites(open_places(ready))
        if sites.columns.empty:
            return {}
        files: dict[str, str | bytes] = {SITES: csv_text(sites.rename_axis("id").reset_index())}
        if run.settings.geography and "lon" in sites:
            from mpec.study.maps import sketch  # It loads the map libraries.

            files[NETWORK] = sketch(ready, run.settings.geography, sites[["lon", "lat"]])
    return files


def _sites(table: Table) -> pd.DataFrame:
    ids, columns = table.keys("id"), dict[str, pd.Series]()
    try:
        if table.has("lon") and table.has("lat"):
            columns |= {name: table.numbers(name, may_be_empty=True) for name in ("lon", "lat")}
        if table.has("name"):
            columns = {"name": table.text("name", may_be_empty=True)} | columns
    except InputError as error:
        log.warning("%s The report will do without that column", error)
    return pd.DataFrame({name: column.to_numpy() for name, column in columns.items()}, ids)
