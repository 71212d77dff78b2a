"""A run's places, and the table of costs between them.

A matrix of costs has destinations as rows and origins as columns, and ones on its diagonal. A
simulated country is written as files, which are then read like anyone else's. The atlas is what a
result folder keeps for the report's maps: the places' names and sites, and a sketch of the network.
Nothing is computed from it, so a run never fails for want of it.
"""

import logging
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from mpec.errors import InputError, ModelError, listing, suggestion
from mpec.files.run_file import TOTAL_ROUNDING, Run, open_table, report_totals
from mpec.files.sections import Reading
from mpec.files.tables import Table, csv_text

log = logging.getLogger(__name__)

ENDS = ["origin", "destination"]
# The atlas's files, within `inputs/`.
SITES, NETWORK = "atlas/places.csv", "atlas/network.geojson"


@contextmanager
def with_simulated_files(run: Run) -> Iterator[Run]:
    """The run, with files for `{simulation}` to stand for if it names any."""
    simulation = run.settings.simulation
    if simulation is None or run.simulated or not run.names_simulated_files:
        yield run
        return
    from mpec.study.country import country_files  # It loads the map libraries.

    files = country_files(simulation.seed, simulation.cities)
    with tempfile.TemporaryDirectory() as folder:
        try:
            for name, content in files.items():
                Path(folder, name).write_bytes(content)
        except OSError as error:
            raise InputError(
                f"The simulated maps could not be written in {folder}: {error.strerror}. Free some "
                "space, or set TMPDIR to another folder."
            ) from None
        yield replace(run, simulated=Path(folder))


def open_places(run: Run) -> Table:
    """The table of `[places]`. A row that is the total of the others is refused."""
    if run.settings.places is None:
        raise InputError(
            f"{run.path}: the key 'places' is missing, and the model reads it. Add [places] with "
            'file = "FILE.csv".'
        )
    table = open_table(run, run.settings.places, "id")
    if table.doubt and not run.is_stored:
        report_totals(table, is_total=not _are_places(run, table))
    return table


def place_numbers(
    run: Run, table: Table, name: str, may_be_empty: bool = False, persons: Collection[str] = ()
) -> pd.Series:
    """A column of the places' `table`, by line. `population` and `persons` are in persons."""
    if (name.casefold() == "population" or name in persons) and run.settings.places:
        return run.settings.places.population_unit * table.positive(name)
    return table.numbers(name, may_be_empty=may_be_empty)


def read_costs(run: Run, entry: Reading, places: list[str] | None) -> pd.DataFrame:
    """The costs in a table between `places`, or else between all the places that it names."""
    table = _open_costs(run, entry)
    path, pairs = table.path, table.keys(*ENDS)
    within = table.text("origin") == table.text("destination")
    cost = table.numbers("cost", may_be_empty=True)
    table.require(
        within | (cost > 0), "cost", "it is '{}'. Give a positive cost, or inf to close the route"
    )
    if (cost[within].dropna() != 1).any():
        log.warning("%s: a cost within a place is always 1, so those given are not used", path)

    named = pd.Index(pd.concat(map(table.text, ENDS)).unique())
    places = list(named) if places is None else places
    spare = named.difference(places)
    if absent := [place for place in places if place not in named]:
        hint = suggestion(absent[0], spare) if len(spare) else "Add its rows."
        raise InputError(f"{path} has no costs for {listing(absent)}. {hint}")
    matrix = cost_matrix(cost.set_axis(pairs).unstack("origin"), places)
    if len(missing := np.argwhere(matrix.isna().to_numpy())):
        destination, origin = missing[0]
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


def cost_matrix(costs: pd.DataFrame | float, places: list[str]) -> pd.DataFrame:
    """The `costs` in the order of `places`, with ones on the diagonal."""
    values = pd.DataFrame(costs, places, places).to_numpy(float, copy=True)
    np.fill_diagonal(values, 1)
    return pd.DataFrame(values, places, places).rename_axis(index="destination", columns="origin")


def checked_costs(costs: pd.DataFrame, places: list[str]) -> pd.DataFrame:
    """The matrix of `costs` that a model's own code has made, if each of them is positive."""
    try:
        matrix = cost_matrix(costs, places)
    except (TypeError, ValueError):
        raise ModelError(
            "The costs are no matrix of numbers with a row and a column for each place. Start "
            "from the DataFrame that inputs.costs() gives."
        ) from None
    if len(bad := np.argwhere(~(matrix.to_numpy() > 0))):
        destination, origin = bad[0]
        cost = matrix.to_numpy()[destination, origin]
        raise ModelError(
            f"The cost from {places[origin]} to {places[destination]} is "
            f"{'missing' if np.isnan(cost) else f'{cost:g}'}. Label the costs by the places' ids, "
            "and give each a positive number, or inf to close the route."
        )
    return matrix


def require_connected(costs: pd.DataFrame) -> None:
    """Refuse costs that leave some places unable both to buy from the rest and to sell to them."""
    is_open = np.isfinite(costs.to_numpy())
    if is_open.all():
        return
    count, groups = connected_components(is_open, connection="strong")
    if count > 1:
        apart = costs.index[groups != np.bincount(groups).argmax()]
        raise InputError(
            f"No route of finite cost leads both to and from {listing(apart)}, even through other "
            "places, so nothing ties wages there to the rest. Give a route each way a finite "
            "cost, or leave these places out."
        )


def atlas_files(run: Run) -> dict[str, str | bytes]:
    """The atlas by path within `inputs/`; empty if the places have no names and no coordinates."""
    if run.settings.places is None:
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


def _open_costs(run: Run, entry: Reading) -> Table:
    return open_table(run, entry, *ENDS, "cost", is_paired=True)


def _are_places(run: Run, table: Table) -> bool:
    """Whether the rows that are named as totals have costs, or are not the sum of the others."""
    if run.settings.costs:
        ids = table.text("id", may_be_empty=True)[table.totals.index]
        return bool(ids.isin(_open_costs(run, run.settings.costs).text("origin")).all())
    return all(abs(weight - 1) > TOTAL_ROUNDING for weight in table.weights_of_totals("population"))
