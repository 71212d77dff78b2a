"""Burn a mode of transport into a raster of costs, in the order that `Mode` describes."""

import math
from collections.abc import Sequence

import numpy as np
import shapely
from rasterio.features import rasterize
from scipy.ndimage import maximum_filter, minimum_filter

from geography.errors import MapError
from geography.maps.grid import Floats, Grid, Mask
from geography.maps.images import CostRaster
from geography.maps.layers import Layer, Mode, surroundings, untouched
from geography.maps.shapes import Geometries, parts

Drawn = Sequence[tuple[Layer, Geometries]]

# Fast marching looks at four neighbours, so it cannot follow a slanting way one cell wide.
LINE_CELLS = 3
# On a narrow line that is little cheaper than the ground, second-order marching runs 3% too fast.
FAINT, FAINT_LINE_CELLS = 2.0, 5
# A gap between polygons of under this share of a cell is a sliver, and not a strait.
SLIVER = 0.1


def cost_raster(
    grid: Grid, mode: Mode, projected: Sequence[Geometries], closures: Sequence[Geometries]
) -> tuple[Floats, list[str]]:
    """The cost of a kilometre in each cell, given the shapes of the mode's vectors and closures.

    With it come warnings of what the grid cannot show.
    """
    vectors, warnings = list(zip(mode.vectors, projected, strict=True)), list[str]()
    costs = _ground(grid, mode, vectors, warnings)
    walls = np.zeros(grid.shape, bool)
    for layer, shapes in vectors:
        if math.isinf(layer.cost):
            broad, thin = _areas(grid, layer, shapes)
            walls |= _widened(thin | _burn(grid, parts(shapes, 1)))
            costs[broad | walls] = np.inf

    network = _network(grid, mode, vectors, costs)
    for closure, shapes in zip(mode.closures, closures, strict=True):
        # Wide enough to cross the whole of a line as it is drawn.
        reach = max(closure.within_km, LINE_CELLS * grid.cell_km)
        closed = _burn(grid, np.array([surroundings(shapes, reach)]))
        if np.isinf(network[closed]).all():
            raise untouched(closure)
        network[closed] = np.inf
    if not mode.scans and (leaks := _leaks(grid, vectors, walls & np.isfinite(network))):
        warnings.append(
            f"In {leaks} cells a line runs so near a wall that it opens it without crossing it. "
            "Lower cell_km, or use the network engine."
        )
    return np.minimum(costs, network), warnings


def uncovered(name: str) -> MapError:
    """The error for a layer that lies nowhere on the grid."""
    return MapError(
        f"The layer {name} covers no cell near the places. Check its coordinate system and "
        "cell_km, and that the places' longitude and latitude are not swapped."
    )


def _ground(grid: Grid, mode: Mode, vectors: Drawn, warnings: list[str]) -> Floats:
    costs = np.full(grid.shape, float(mode.off_network))
    for raster in mode.layers:
        if isinstance(raster, CostRaster):
            given = raster.on_grid(grid)
            if np.isnan(given).all():
                raise uncovered(raster.name)
            np.copyto(costs, given, where=~np.isnan(given))
    for layer, shapes in vectors:
        if math.isinf(layer.cost) or len(parts(shapes, 2)) == 0:
            continue
        broad, thin = _areas(grid, layer, shapes)
        if (slow := thin & (costs < layer.cost)).sum() > 0.1 * broad.sum():
            warnings.append(
                f"Much of the slow ground in {layer.name} is narrower than the grid can show "
                f"({slow.sum()} cells), so crossing it may cost far too much or nothing. Lower "
                "cell_km."
            )
        costs[broad | (_widened(thin) & (costs > layer.cost))] = layer.cost
    return costs


def _areas(grid: Grid, layer: Layer, shapes: Geometries) -> tuple[Mask, Mask]:
    """The cells whose centres the layer's areas cover, and those in which they are too thin."""
    areas = parts(shapes, 2)
    broad = _burn(grid, areas)
    if layer.outside:
        sliver = 1000 * SLIVER / 2 * grid.cell_km
        mended = shapely.union_all(shapely.buffer(areas, sliver, quad_segs=1))
        broad = ~broad
        touched = broad | _burn(grid, parts(np.array([mended.boundary]), 1), all_touched=True)
    else:
        touched = _burn(grid, areas, all_touched=True)
    wide = minimum_filter(broad if layer.outside else touched, LINE_CELLS) if len(areas) else broad
    near = 2 * LINE_CELLS + 1
    # Grown back along the shape, so that a thin part stays joined to the wide part beside it.
    return broad, touched & _widened(touched & ~_widened(wide, near), near)


def _network(grid: Grid, mode: Mode, vectors: Drawn, ground: Floats) -> Floats:
    network = np.full(grid.shape, np.inf)

    def lay(name: str, costs: Floats | float, where: Mask) -> None:
        if not where.any():
            raise uncovered(name)
        if not (where & (costs <= ground)).any():
            raise MapError(
                f"The lines of {name} cost more than the ground under them, so no route would use "
                "them. A cost is for each kilometre: the faster the way, the lower."
            )
        np.minimum(network, costs, out=network, where=where)

    for layer, shapes in vectors:
        if layer.cost < math.inf and len(lines := parts(shapes, 1)):
            thin = _burn(grid, lines)
            faint = thin.any() and 1 < np.median(ground[thin]) / layer.cost < FAINT
            lay(layer.name, layer.cost, _widened(thin, FAINT_LINE_CELLS if faint else LINE_CELLS))
    for scan in mode.scans:
        drawn = scan.on_grid(grid)
        lay(scan.name, drawn, ~np.isnan(drawn))
    return network


def _leaks(grid: Grid, vectors: Drawn, opened: Mask) -> int:
    """A line opens a wall wherever the two overlap as drawn, which is right only if they cross."""
    if not opened.any():
        return 0
    ways = [parts(shapes, 1) for layer, shapes in vectors if layer.cost < math.inf]
    walls = np.concatenate([shapes for layer, shapes in vectors if math.isinf(layer.cost)])
    edges = np.concatenate([parts(walls, 1), shapely.boundary(parts(walls, 2))])
    lines = np.concatenate(ways)
    line, edge = shapely.STRtree(edges).query(lines, "intersects")
    bridges = _burn(grid, shapely.intersection(lines[line], edges[edge]), all_touched=True)
    return int((opened & ~_widened(bridges, 5 * LINE_CELLS)).sum())


def _burn(grid: Grid, shapes: Geometries, all_touched: bool = False) -> Mask:
    shapes = shapes[~shapely.is_empty(shapes)]
    if len(shapes) == 0:
        return np.zeros(grid.shape, bool)
    options = {"transform": grid.transform, "all_touched": all_touched, "dtype": "uint8"}
    return rasterize(shapes, grid.shape, **options) > 0


def _widened(cells: Mask, width: int = LINE_CELLS) -> Mask:
    return maximum_filter(cells, width) if cells.any() else cells
