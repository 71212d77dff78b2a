"""Refuse the features of a vector map that are damaged, and name those that have no shape.

GDAL hides some damage: it drops a part of a GeoJSON shape that it cannot read, and takes a KML
coordinate that is no number for 0. So the text of those formats is checked too.
"""

import json
import logging
import re
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pyogrio
import shapely
from numpy.typing import NDArray

from geography.maps.shapes import Geometries, is_off_earth, made_valid
from mpec.errors import InputError, listing
from mpec.files.reading.cells import NUMBER

log = logging.getLogger(__name__)


REMEDY = "Mend or delete it in the file, or leave it out by an attribute with `exclude`."

# GDAL's drivers.
GEOJSON, KML = ("GeoJSON", "GeoJSONSeq"), ("KML", "LIBKML")
# How many lists lie around the positions.
DEPTHS = {
    "point": 0,
    "multipoint": 1,
    "linestring": 1,
    "multilinestring": 2,
    "polygon": 2,
    "multipolygon": 3,
}


@dataclass(frozen=True)
class VectorLayer:
    """A layer of a vector file, and the GDAL driver that reads it, with its warnings."""

    path: Path
    layer: str
    encoding: str | None
    driver: str
    remarks: Sequence[str] = ()


def sound_shapes(
    source: VectorLayer, table: gpd.GeoDataFrame, kept: NDArray[np.bool_], needed: bool = False
) -> gpd.GeoDataFrame:
    """The `kept` rows that have a shape. Damage to the others does not matter.

    Args:
        table: Every feature in the file, with None for a shape that could not be made.
        needed: Whether each row is a place, which cannot be left out for want of a shape.
    """
    _require_whole_shapefile(path := source.path)
    shapes = table.geometry.to_numpy().copy()
    faults = _faults_in_text(source, len(table))
    with warnings.catch_warnings(action="ignore"):  # They came when it was first read.
        unread, closed = _rebuild(source, shapes, kept)
    faults = unread | faults
    for row in np.flatnonzero(is_off_earth(shapes, table.crs)).tolist():
        faults[row] = "has a coordinate that is NaN, infinite or far beyond the Earth"
    blank = kept & (shapely.is_missing(shapes) | shapely.is_empty(shapes))
    if needed:
        faults = dict.fromkeys(np.flatnonzero(blank).tolist(), "has no shape") | faults
    if damaged := [row for row in sorted(faults) if kept[row]]:
        others = f" Also damaged: {_features(damaged[1:])}." if damaged[1:] else ""
        raise InputError(
            f"{path}: feature {damaged[0] + 1}, counting from 1, {faults[damaged[0]]}. "
            f"{REMEDY.replace('exclude', 'without') if needed else REMEDY}{others}"
        )

    if blank.any():
        _leave_out(path, blank, kept, source.remarks)
    kept = kept & ~blank
    if closed:
        log.warning("%s: a ring was closed in %s, counting from 1", path, _features(closed))
    flat = kept & (shapely.get_dimensions(shapes) == 2)
    flat[flat] = shapely.area(shapes[flat]) == 0
    # The signed area is also zero for a polygon that crosses itself evenly.
    flat[flat] = shapely.area(made_valid(shapes[flat])) == 0
    if flat.any() and not needed:
        log.warning(
            "%s: there is no area in %s, counting from 1. Draw a wall or a way as a line",
            *(path, _features(np.flatnonzero(flat).tolist())),
        )
    return table.set_geometry(gpd.GeoSeries(shapes, table.index, crs=table.crs))[kept]


def _features(rows: list[int]) -> str:
    return f"{'feature' if len(rows) == 1 else 'features'} {listing(row + 1 for row in rows)}"


def _require_whole_shapefile(path: Path) -> None:
    """GDAL reads the features beyond the end of a short file as having no shape."""
    if path.suffix.lower() == ".shp":
        with path.open("rb") as file:
            declared = 2 * int.from_bytes(file.read(28)[24:], "big")
        if (size := path.stat().st_size) < declared:
            raise InputError(
                f"{path} is cut short: it has {size:,} of its {declared:,} bytes. Copy it again."
            )


def _faults_in_text(source: VectorLayer, count: int) -> dict[int, str]:
    if not (path := source.path).is_file() or source.driver not in GEOJSON + KML:
        return {}
    found = _kml_faults(source) if source.driver in KML else _geojson_faults(source)
    faults = {row: fault for row, fault in enumerate(found or ()) if fault}
    if found is not None and len(found) != count:  # So the rows are not the file's features.
        cause = f" Feature {min(faults) + 1} {faults[min(faults)]}." if faults else ""
        raise InputError(
            f"{path} has {len(found)} features, but {count} can be read.{cause} Mend the file."
        )
    return faults


def _rebuild(
    source: VectorLayer, shapes: Geometries, kept: NDArray[np.bool_]
) -> tuple[dict[int, str], list[int]]:
    """Close open rings in `shapes`. Gives the faults of the other shapes, and the rows closed."""
    faults, closed = dict[int, str](), list[int]()
    if not len(missing := np.flatnonzero(kept & shapely.is_missing(shapes))):
        return faults, closed
    stored = pyogrio.raw.read(source.path, layer=source.layer, columns=[])[2]
    for row in missing.tolist():
        if stored[row] is None:
            continue
        shape = shapely.from_wkb(stored[row], on_invalid="fix")
        if shape is not None and _spans_an_area(shape):
            shapes[row] = shape
            closed.append(row)
        else:
            faults[row] = _why_unread(stored[row])
    return faults, closed


def _spans_an_area(shape: shapely.Geometry) -> bool:
    return len(np.unique(shapely.get_coordinates(shape), axis=0)) >= 3


def _why_unread(wkb: bytes) -> str:
    try:
        shapely.from_wkb(wkb)
    except shapely.errors.GEOSException as error:
        if "point array" in str(error):
            return "has a line or a ring of only one point"
        if "LinearRing" in str(error):
            return "has a ring that cannot be closed: it has too few points, or starts at NaN"
    return "is not made of points, lines or polygons"


def _leave_out(
    path: Path, blank: NDArray[np.bool_], kept: NDArray[np.bool_], remarks: Sequence[str]
) -> None:
    named = f"there is no shape in {_features(np.flatnonzero(blank).tolist())}, counting from 1"
    if causes := [each for each in remarks if re.search("invalid WK|NULL geometry", each)]:
        raise InputError(f"{path}: {named}. GDAL says: {causes[0][:200].rstrip('.')}. {REMEDY}")
    if (blank == kept).all():
        raise InputError(f"{path}: {named}, and no other is left. Check the file and its filters.")
    log.warning("%s: %s. The rest of the map is used", path, named)


def _content(path: Path, suffix: str = "") -> bytes | None:
    """The bytes of a file; or of an archive's only member with this suffix, if it has one."""
    if not zipfile.is_zipfile(path):
        return path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        names = [x for x in archive.namelist() if x.lower().endswith(suffix) and x[-1] != "/"]
        return archive.read(names[0]) if len(names) == 1 else None


def _kml_faults(source: VectorLayer) -> list[str] | None:
    """What is wrong with each placemark of the layer, or "". None if nothing is found."""
    try:
        root = ElementTree.fromstring(_content(source.path, ".kml") or b"")
    except (ElementTree.ParseError, ValueError):  # Only GDAL can parse it.
        return None
    folders = [each for each in root.iter() if each.findtext("{*}name") == source.layer]
    in_layer = [placemark for each in folders for placemark in each.findall("{*}Placemark")]
    found = list(map(_placemark_fault, in_layer or root.findall(".//{*}Placemark")))
    return found if any(found) else None


def _placemark_fault(placemark: ElementTree.Element) -> str:
    for element in placemark.iterfind(".//{*}coordinates"):
        for position in re.sub(r"\s*,\s*", ",", element.text or "").split():
            parts = position.removesuffix(",").split(",")
            if len(parts) < 2 or not all(re.fullmatch(NUMBER, part) for part in parts):
                return f"has the coordinates '{position[:40]}', which are not a pair of numbers"
    return ""


def _geojson_faults(source: VectorLayer) -> list[str] | None:
    """What is wrong with each feature, or "". None if only GDAL can parse the file."""
    if (content := _content(source.path)) is None:
        return None
    text = content.decode(source.encoding or "utf-8", "replace").removeprefix("\ufeff")
    if source.driver == "GeoJSONSeq":
        records = text.split("\x1e" if text.startswith("\x1e") else "\n")
        found = [_json_faults(record) for record in records if record.strip()]
        return [fault for each in found for fault in each or ["is cut short, or is not JSON"]]
    return _json_faults(text)


def _json_faults(text: str) -> list[str] | None:
    try:
        whole = json.loads(text, object_hook=_without_coordinates, strict=False)
    except json.JSONDecodeError:
        return None
    if not isinstance(whole, dict):
        return None
    if isinstance(features := whole.get("features"), list):
        return [_feature_fault(feature) for feature in features]
    return [_feature_fault(whole) if "geometry" in whole else _shape_fault(whole)]


def _without_coordinates(entry: dict[str, Any]) -> dict[str, Any]:
    """Judge each shape as it is parsed, so that a large map is never in memory as lists."""
    depth = DEPTHS.get(str(entry.get("type")).lower())
    if depth is not None and "coordinates" in entry:
        entry["coordinates"] = _are_positions(entry["coordinates"], depth)
    return entry


def _are_positions(coordinates: Any, depth: int) -> bool:
    if not coordinates:  # An empty shape.
        return True
    found = [coordinates]
    try:
        for _ in range(depth):
            found = list(chain.from_iterable(found))
        if depth == 0 and coordinates[0] != coordinates[0]:  # GDAL takes NaN for an empty point.
            return False
        kinds = set(map(type, chain.from_iterable(found)))
        return kinds <= {int, float} and min(map(len, found), default=2) >= 2
    except (TypeError, KeyError):  # Something else where a list should be.
        return False


def _feature_fault(feature: Any) -> str:
    if not isinstance(feature, dict) or "coordinates" in feature:
        return 'is not a "Feature" with a "geometry"'
    shape = feature.get("geometry")
    return _shape_fault(shape) if shape else ""


def _shape_fault(shape: Any) -> str:
    kind = shape.get("type") if isinstance(shape, dict) else None
    if str(kind).lower() == "geometrycollection" and isinstance(shape.get("geometries"), list):
        return next(filter(None, map(_shape_fault, filter(None, shape["geometries"]))), "")
    if str(kind).lower() not in DEPTHS:
        return "has a geometry of no known type"
    if not shape.get("coordinates"):
        return f"has coordinates that are not pairs of numbers, nested as a {kind} needs"
    return ""
