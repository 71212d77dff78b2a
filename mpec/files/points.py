"""Open a table of places, or a map of them, as one `Table` with `lon` and `lat` in degrees.

A map's attributes are the table's columns, and its features are the rows, counted from 1. The map
libraries are loaded only for a map or a `crs`.
"""

import logging
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mpec.errors import InputError, listing
from mpec.files.reading.formats import dataset_cells
from mpec.files.sections import Points
from mpec.files.tables import Table

log = logging.getLogger(__name__)

# Any other file that GDAL reads is taken for a map if its entry has a `layer`.
MAP_SUFFIXES = (
    *(".shp", ".shz", ".gpkg", ".geojson", ".json", ".geojsonl", ".geojsons", ".topojson"),
    *(".fgb", ".kml", ".kmz", ".gml", ".gdb", ".sqlite", ".mif"),
)
TEXT_KEYS = {"sheet", "delimiter", "header_line", "matrix"}
# How far beyond the area for which a coordinate system is meant a place may be, without a warning.
AREA_MARGIN_DEGREES = 5.0
# An attribute lon or lat that is this near to the shape's point, about 100 m, says the same.
SAME_DEGREES = 1e-3


def open_points(path: Path, entry: Points, *needs: str) -> Table:
    """The table or the map at `path`, read as `entry` says. `needs` are as for `Table`."""
    if entry.layer or is_map(path):
        return _open_map(path, entry, needs)
    table = Table(path, how=entry, needs=needs)
    return _in_degrees(table, entry) if entry.crs else table


def is_map(path: Path) -> bool:
    """Whether a file is named as a map is, or is an archive of one."""
    names = [path.name]
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        try:
            with zipfile.ZipFile(path) as archive:
                names = [part for name in archive.namelist() for part in name.split("/")]
        except zipfile.BadZipFile:  # The reader of tables says so.
            return False
    return any(name.lower().endswith(MAP_SUFFIXES) for name in names)


def open_map(path: Path, entry: Points, *needs: str) -> tuple[Table, pd.Series]:
    """The attributes of the features that `entry` keeps, and their shapes, both by row."""
    from mpec.files.damaged_shapes import sound_shapes
    from mpec.files.map_settings import Shapes
    from mpec.files.maps import read_features

    if unused := sorted(entry.model_fields_set & TEXT_KEYS):
        raise InputError(f"{path} is a map, so the key '{unused[0]}' does not apply. Remove it.")
    wanted = Shapes(**entry.model_dump(include={"file", "layer", "crs", "encoding"}))
    source, features = read_features(path, wanted)
    attributes = pd.DataFrame(features.drop(columns=features.active_geometry_name))
    if attributes.columns.empty and not needs:  # Stations need none, but a table needs a column.
        attributes["feature"] = range(1, len(features) + 1)
    if attributes.columns.empty or features.empty:
        raise InputError(
            f"{path} has no {'features' if features.empty else 'attributes'}. Give it a feature "
            "for each place, with the id among its attributes."
        )
    cells = replace(dataset_cells(attributes), is_map=True)
    # A feature whose attributes are all empty is still a place, so only the spaces are tidied.
    cells = replace(cells, text=cells.text.apply(lambda column: column.str.strip()))
    table = Table(path, how=entry, needs=needs, cells=cells)
    kept = np.isin(np.arange(1, len(features) + 1), table.lines)
    shapes = sound_shapes(source, features, kept, needed=True).geometry
    return table, shapes.set_axis(table.lines.index)


def _open_map(path: Path, entry: Points, needs: tuple[str, ...]) -> Table:
    import geography

    table, shapes = open_map(path, entry, *needs)
    if entry.columns.keys() & ({"lon", "lat", "x", "y"} if entry.crs else {"lon", "lat"}):
        return _in_degrees(table, entry) if entry.crs else table
    try:
        points = geography.place_points(shapes.rename("feature {}".format))
    except geography.MapError as error:
        raise InputError(f"{path}: {error}") from None
    points = points.set_axis(shapes.index)
    for name in {"lon", "lat"} & set(map(str.casefold, table.names)):
        own = pd.to_numeric(table.text(name, may_be_empty=True), errors="coerce")
        if not (abs(own - points[name]) < SAME_DEGREES).all():
            log.warning(
                "%s: the shapes give the positions, and the attribute %s differs from them. To use "
                'the attributes, add columns = { lon = "lon", lat = "lat" }',
                *(path, name),
            )
            break
    return table.with_numbers(points)


def _in_degrees(table: Table, entry: Points) -> Table:
    import pyproj

    try:
        crs = pyproj.CRS(entry.crs)
        to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        crs = None
    if crs is None or not (crs.is_projected or crs.is_geographic):
        raise InputError(
            f"The crs '{entry.crs}' of {table.path} is unknown, or is not that of a map. Give a "
            "code such as EPSG:5070."
        )
    has_lon = "lon" in entry.columns or ("x" not in entry.columns and not table.has("x"))
    across, up = ("lon", "lat") if has_lon and table.has("lon") else ("x", "y")
    x, y = table.numbers(across), table.numbers(up)
    if crs.is_projected and (x.abs() <= 360).all() and (y.abs() <= 90).all():
        raise InputError(
            f'{table.path}: {across} and {up} look like degrees, but crs = "{entry.crs}" is in '
            f"units of a {crs.axis_info[0].unit_name}. Remove crs, or name the right columns."
        )
    lon, lat = (
        pd.Series(each, x.index) for each in to_degrees.transform(x.to_numpy(), y.to_numpy())
    )
    complaint = f"with its {up}, {{}} is nowhere on Earth in {crs.name}. Check both, and the crs"
    table.require(lon.between(-180, 360) & lat.between(-90, 90), across, complaint)
    if area := crs.area_of_use:
        width = (area.east - area.west) % 360 or 360
        is_near = (lon - area.west + AREA_MARGIN_DEGREES) % 360 <= width + 2 * AREA_MARGIN_DEGREES
        is_near &= lat.between(area.south - AREA_MARGIN_DEGREES, area.north + AREA_MARGIN_DEGREES)
        if not is_near.all():
            log.warning(
                "%s: the places in these rows are far outside the area that %s is for: %s. Check "
                "the crs, and that %s is the easting",
                *(table.path, crs.name, listing(table.lines[~is_near]), across),
            )
    return table.with_numbers(pd.DataFrame({"lon": lon, "lat": lat}))
