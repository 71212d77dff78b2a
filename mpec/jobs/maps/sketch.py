"""A run's transport network, thinned until it is light enough to keep in a result folder."""

import json
import math
from collections.abc import Iterator
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio.features
import shapely

import geography
from geography.grid import DEGREES, Region
from geography.layers import present
from geography.shapes import Geometries
from mpec.files import map_settings
from mpec.files.run_file import Run
from mpec.jobs.maps.surveys import read_modes

MOST_BYTES = 300_000
# Detail is kept down to this share of the map's width, and then halved until the drawing fits.
FINEST = 1 / 1500
# Around the places, as a share of their extent. The report shows a little less.
MARGIN, LEAST_MARGIN_KM = 0.2, 20.0
SCAN_CELLS = 400


def sketch(run: Run, wanted: map_settings.Geography, places: pd.DataFrame) -> str:
    """GeoJSON, with a `mode` and a `kind` for each feature: land, line, area, barrier or ferry."""
    west, south, east, north = Region.around(places, 0).box
    margin_km = max(MARGIN * max(east - west, north - south) / 1000, LEAST_MARGIN_KM)
    region = Region.around(places, margin_km)
    width = max(region.box[2] - region.box[0], region.box[3] - region.box[1])
    parts = [
        (name, kind, shapes)
        for name, mode in read_modes(run, wanted).items()
        for kind, shapes in _parts(mode, region, places, width)
        if len(shapes)
    ]
    detail = FINEST * width
    while len(text := _geojson(parts, region, detail)) > MOST_BYTES and detail < width:
        detail *= 1.5
    return text


def _parts(
    mode: geography.Mode, region: Region, places: pd.DataFrame, width: float
) -> Iterator[tuple[str, Geometries]]:
    def projected(shapes: gpd.GeoSeries) -> Geometries:
        return shapely.get_parts(region.project(shapes, FINEST * width / 1000))

    for layer in mode.vectors:
        shapes = projected(layer.geometry)
        is_line = shapely.get_dimensions(shapes) == 1
        if layer.outside:
            yield "land", shapes
        elif math.isinf(layer.cost):
            yield from (("barrier", shapes[is_line]), ("barrier", shapes[~is_line]))
        else:
            yield from (("line", shapes[is_line]), ("area", shapes[~is_line]))
    for ferry in mode.ferries:
        yield "ferry", projected(present(ferry.shapes))
    if mode.scans:
        alone = geography.Mode(mode.scans, math.inf)
        survey = geography.Survey(places, alone, cell_km=width / 1000 / SCAN_CELLS)
        ways = np.isfinite(survey.costs)
        traced = rasterio.features.shapes(ways.astype("uint8"), ways, 8, survey.grid.transform)
        yield "area", np.array([shapely.geometry.shape(shape) for shape, _ in traced])


def _geojson(parts: list[tuple[str, str, Geometries]], region: Region, detail: float) -> str:
    decimals = max(math.ceil(math.log10(111_000 / detail) + 0.2), 0)
    features: list[dict[str, Any]] = []
    for mode, kind, shapes in parts:
        if not (thinned := _thinned(shapes, detail)).is_empty:
            in_degrees = gpd.GeoSeries([thinned], crs=region.crs).to_crs(DEGREES).iloc[0]
            rounded = shapely.transform(in_degrees, lambda points: points.round(decimals))
            geometry, properties = shapely.geometry.mapping(rounded), {"mode": mode, "kind": kind}
            features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    return json.dumps({"type": "FeatureCollection", "features": features}, separators=(",", ":"))


def _thinned(shapes: Geometries, detail: float) -> shapely.Geometry:
    if shapely.get_dimensions(shapes[0]) == 2:
        visible = shapes[shapely.area(shapes) > 4 * detail**2]
        return shapely.MultiPolygon(list(shapely.get_parts(shapely.simplify(visible, detail))))
    # On a grid, the two carriageways of a road and its many short pieces become one line.
    merged = shapely.union_all(shapely.simplify(shapes, detail / 2), grid_size=detail)
    joined = shapely.line_merge(merged)
    return shapely.simplify(joined, detail, preserve_topology=False)
