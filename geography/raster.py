"""Burn a mode of transport into a raster of costs."""

from collections.abc import Sequence

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio.features import rasterize
from scipy.ndimage import maximum_filter, minimum_filter

from geography.errors import MapError
from geography.grid import Floats, Grid
from geography.images import CostRaster, Scan
from geography.layers import Layer, Mode

Geometries = NDArray[np.object_]
Mask = NDArray[np.bool_]
LINE_CELLS = 3
# On a narrow line that is little cheaper than the ground, second-order marching runs 3% too fast.
FAINT, FAINT_LINE_CELLS = 2.0, 5


def cost_raster(
    grid: Grid, mode: Mode, projected: Sequence[Geometries], cuts: Geometries
) -> Floats:
    """The cost of a kilometre in each cell. `projected` holds the shapes of `mode.vectors`."""
    costs = np.full(grid.shape, float(mode.off_network))
    for ground in mode.layers:
        if isinstance(ground, CostRaster):
            given = ground.on_grid(grid)
            _require_cover(ground.name, ~np.isnan(given))
            np.copyto(costs, given, where=~np.isnan(given))
    vectors = list(zip(mode.vectors, projected, strict=True))
    for layer, shapes in vectors:
        if mode.is_obstacle(layer):
            np.maximum(costs, layer.cost, out=costs, where=_cover(grid, mode, layer, shapes))
    for layer, shapes in vectors:
        if not mode.is_obstacle(layer):
            np.minimum(costs, layer.cost, out=costs, where=_cover(grid, mode, layer, shapes))
    for scan in mode.layers:
        if isinstance(scan, Scan):
            drawn = scan.on_grid(grid)
            _require_cover(scan.name, ~np.isnan(drawn))
            drawn[_widened(_burn(grid, cuts, all_touched=True))] = np.nan
            np.fmin(costs, drawn, out=costs)
    return costs


def _cover(grid: Grid, mode: Mode, layer: Layer, shapes: Geometries) -> Mask:
    parts = shapely.get_parts(shapes)
    lines, areas = (parts[shapely.get_dimensions(parts) == dimension] for dimension in (1, 2))
    covered = _burn(grid, areas)
    if layer.outside:
        _require_cover(layer.name, covered)
        _require_cover(layer.name, ~covered)
        return ~covered
    # Fast marching looks at four neighbours, so it cannot follow a slanting way one cell wide.
    thin = _burn(grid, lines)
    if len(areas):
        touched = _burn(grid, areas, all_touched=True)
        thin |= touched & ~_widened(_widened(minimum_filter(touched, LINE_CELLS, mode="nearest")))
    faint = 1 < mode.off_network / layer.cost < FAINT
    covered |= _widened(thin, FAINT_LINE_CELLS if faint else LINE_CELLS)
    if len(shapes):  # A cut may have taken them all.
        _require_cover(layer.name, covered)
    return covered


def _burn(grid: Grid, shapes: Geometries, all_touched: bool = False) -> Mask:
    if len(shapes) == 0:
        return np.zeros(grid.shape, bool)
    options = {"transform": grid.transform, "all_touched": all_touched, "dtype": "uint8"}
    return rasterize(shapes, grid.shape, **options) > 0


def _widened(cells: Mask, width: int = LINE_CELLS) -> Mask:
    return maximum_filter(cells, width) if cells.any() else cells


def _require_cover(name: str, cells: Mask) -> None:
    if not cells.any():
        raise uncovered(name)


def uncovered(name: str) -> MapError:
    return MapError(
        f"The layer {name} covers no cell near the places. Check its coordinate system, and that "
        "the places' longitude and latitude are not swapped."
    )
