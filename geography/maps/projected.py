"""A mode's vector layers in a region's projection, as one table, and the cuts in their lines.

The table has a row for each single line or polygon: its `shape`, the number of its `layer`, the
layer's `traits`, and these.

- `is_way`: it is a line that can be travelled, and not a wall or an area.
- `is_open`: it is there in the mode's year, and no closure cuts it.
- `at_nodes`, `sloped`: as its layer says.
- `rank`: the order of building, by year and then by layer.
"""

import logging
import math
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geography.errors import MapError
from geography.maps.grid import Box, Region
from geography.maps.layers import Cut, Layer, Mode, present, surroundings, untouched
from geography.maps.raster import uncovered
from geography.maps.shapes import Geometries, numbered_parts

log = logging.getLogger(__name__)

# A line runs along a shape, and does not just cross it, if it stays near for this many widths.
ALONG = 5
FLAGS = "is_raised", "is_way", "is_open", "at_nodes", "sloped"
NUMBERS = "layer", "forward", "backward", "level", "opened", "closed"


def projected(mode: Mode, region: Region, cell_km: float) -> pd.DataFrame:
    """The table of the shapes of `mode` in `region`, less the lines that it removes."""
    kinds = {"shape": object} | dict.fromkeys(NUMBERS, float) | dict.fromkeys(FLAGS, bool)
    tables = [pd.DataFrame(columns=list(kinds)).astype(kinds)]
    for number, layer in enumerate(mode.vectors):
        shapes, rows = region.project_parts(layer.geometry, cell_km)
        if len(shapes) == 0:
            raise uncovered(layer.name)
        is_way = (shapely.get_dimensions(shapes) == 1) & math.isfinite(layer.cost)
        own = {"at_nodes": layer.junctions == "nodes", "sloped": layer.sloped, "is_open": True}
        table = layer.traits.iloc[rows].reset_index(drop=True)
        tables.append(table.assign(shape=shapes, layer=number, is_way=is_way, **own))
    table = pd.concat(tables, ignore_index=True).astype({"layer": int})
    table["rank"] = table.groupby(["opened", "layer"]).ngroup()
    for cut in mode.removals:
        table = _without_runs(table, cut, projected_cut(cut, region, cell_km))
    return table


def in_year(table: pd.DataFrame, year: float | None) -> pd.DataFrame:
    """The `table` with the shapes that are not there in `year` marked."""
    if year is None:
        return table
    is_there = (table["opened"] <= year) & (year < table["closed"])
    return table.assign(is_open=table["is_open"] & is_there)


def in_window(
    mode: Mode, table: pd.DataFrame, region: Region, window: Box
) -> tuple[Mode, pd.DataFrame]:
    """The `mode` less its rasters outside `window`, and its `table` clipped to the window."""
    box, shapes = shapely.box(*window), table["shape"].to_numpy().copy()
    layers = [
        layer
        for layer in mode.layers
        if isinstance(layer, Layer) or box.intersects(region.project(layer.footprint(), 1)).any()
    ]
    # A layer that costs something outside its polygons needs them even if they are far away.
    is_cut = ~np.array([layer.outside for layer in mode.vectors], bool)[table["layer"]]
    shapes[is_cut] = shapely.clip_by_rect(shapes[is_cut], *window)
    pieces, rows = numbered_parts(shapes)
    return replace(mode, layers=layers), table.iloc[rows].assign(shape=pieces).reset_index(
        drop=True
    )


def projected_cut(cut: Cut, region: Region, cell_km: float) -> Geometries:
    """The shapes of `cut` in the projection of `region`."""
    shapes: gpd.GeoSeries = present(cut.shapes).explode()
    # A line of no length marks a spot too, and clipping would drop it.
    is_point = shapely.length(shapes.to_numpy()) == 0
    points = shapely.centroid(shapes[is_point].to_crs(region.crs).to_numpy())
    return np.concatenate([points, region.project(shapes[~is_point], cell_km)])


def severed(table: pd.DataFrame, cut: Cut, shapes: Geometries, slack_km: float) -> pd.DataFrame:
    """The `table` with the lines closed near `shapes`.

    A cut that misses every line by up to `slack_km` reaches that much farther.
    """
    ways = shapely.STRtree(table["shape"].to_numpy()[table["is_way"]])
    km = ways.query_nearest(shapes, return_distance=True)[1].min(initial=math.inf) / 1000
    if km > max(cut.within_km, slack_km):
        raise untouched(cut)
    reach = cut.within_km + (km if km > 0.99 * cut.within_km else 0)
    rest, inside = _divided(table, surroundings(shapes, reach))
    log.info("%s closes %.3g km of line", cut.name, shapely.length(inside["shape"]).sum() / 1000)
    return pd.concat([rest, inside.assign(is_open=False)], ignore_index=True)


def _without_runs(table: pd.DataFrame, cut: Cut, shapes: Geometries) -> pd.DataFrame:
    """The `table` less the stretches of line that run along `shapes`."""
    rest, inside = _divided(table, surroundings(shapes, cut.within_km))
    # Lines are judged end to end, since a road may be drawn in many short pieces.
    is_run = np.zeros(len(inside), bool)
    for rows in inside.groupby("layer").indices.values():
        pieces = inside["shape"].to_numpy()[rows]
        runs = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(pieces)))
        runs = runs[shapely.length(runs) > 1000 * ALONG * cut.within_km]
        middles = shapely.line_interpolate_point(pieces, 0.5, normalized=True)
        is_run[rows[shapely.STRtree(runs).query(middles, "dwithin", 1e-6)[0]]] = True
    if not is_run.any():
        raise MapError(
            f"No line runs along {cut.name}, so there is none to remove. Raise within_km, or, to "
            "break a line at one spot, close it there instead."
        )
    return pd.concat([rest, inside[~is_run]], ignore_index=True)


def _divided(table: pd.DataFrame, zone: shapely.Geometry) -> tuple[pd.DataFrame, pd.DataFrame]:
    """All of the `table` but its ways in `zone`, and those."""
    is_near = table["is_way"].to_numpy() & shapely.intersects(zone, table["shape"].to_numpy())
    near, sides = table[is_near], []
    for side in (shapely.difference, shapely.intersection):
        lines = side(near["shape"].to_numpy(), zone)
        pieces, rows = numbered_parts(shapely.line_merge(lines, directed=True), 1)
        sides.append(near.iloc[rows].assign(shape=pieces))
    return pd.concat([table[~is_near], sides[0]]), sides[1]
