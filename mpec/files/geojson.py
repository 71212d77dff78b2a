"""Check the text of GeoJSON, since GDAL drops a shape, part or hole that it cannot read."""

import json
import zipfile
from itertools import chain
from pathlib import Path
from typing import Any

DRIVERS = ("GeoJSON", "GeoJSONSeq")
# How many lists lie around the positions.
DEPTHS = {
    "point": 0,
    "multipoint": 1,
    "linestring": 1,
    "multilinestring": 2,
    "polygon": 2,
    "multipolygon": 3,
}


def feature_faults(path: Path, driver: str, encoding: str | None) -> list[str] | None:
    """What is wrong with each feature, or "". None if only GDAL can parse the file."""
    if (text := _text(path, encoding)) is None:
        return None
    if driver == "GeoJSONSeq":
        records = text.split("\x1e" if text.startswith("\x1e") else "\n")
        found = [_faults_in(record) for record in records if record.strip()]
        return [fault for each in found for fault in each or ["is cut short, or is not JSON"]]
    return _faults_in(text)


def _text(path: Path, encoding: str | None) -> str | None:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not name.endswith("/")]
            if len(names) != 1:
                return None
            content = archive.read(names[0])
    else:
        content = path.read_bytes()
    return content.decode(encoding or "utf-8", "replace").removeprefix("\ufeff")


def _faults_in(text: str) -> list[str] | None:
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
