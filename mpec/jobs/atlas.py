"""What a report's maps need, kept in a result folder: the places' names and sites, and the network.

Nothing is computed from these files, so a run never fails for want of them.
"""

import logging

import pandas as pd

from mpec.errors import InputError
from mpec.files.run_file import Run
from mpec.files.run_tables import open_places
from mpec.files.tables import Table, csv_text
from mpec.jobs.simulated import with_simulated_files

log = logging.getLogger(__name__)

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
            from mpec.jobs.maps.sketch import sketch  # It loads the map libraries.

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
