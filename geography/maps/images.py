"""Rasters of costs, and how an image is resampled to the grid.

*Pixels* belong to the image and *cells* to the grid. Averaging pixels would lose a thin road or
wall, so these are found first, and drawn over the averages.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from rasterio import warp
from rasterio.transform import Affine
from scipy import ndimage
from skimage.draw import line
from skimage.morphology import skeletonize

from geography.errors import MapError
from geography.maps.grid import Floats, Grid, Mask, reproject

log = logging.getLogger(__name__)

Singles = NDArray[np.float32]
Window = tuple[int, int]

BLOCK = np.ones((3, 3), bool)
CROSS = ndimage.generate_binary_structure(2, 1)
# A line is cheaper than the ground on both sides by at least this factor.
LEAST_CONTRAST = 1.1
# A chain of cheap pixels shorter than this many line widths is taken for noise.
SHORTEST_LINE = 3
# Two pixels that meet at a corner may be a barrier if they cost this many times the other two.
BARRIER_CONTRAST = 1.5
# Whether they are is judged from the four squares of this many pixels a side around that corner.
QUADRANT = 4
PIXELS_AT_ONCE = 1_000_000
# Logarithms and speeds need a cost above zero, so on cells it is at least this share of the least.
NEARLY_FREE = 1e-6


@dataclass(frozen=True, eq=False)
class CostRaster:
    """A layer that gives the cost of a kilometre pixel by pixel.

    Attributes:
        costs: Rows and columns of costs: NaN where the raster says nothing, inf if impassable.
        transform: From (column, row), counted from the raster's corner, to (x, y).
        crs: The coordinate system of x and y.
        name: What messages call the raster.
    """

    costs: NDArray[Any] = field(repr=False)
    transform: Affine
    crs: pyproj.CRS | str
    name: str = "unnamed"

    def __post_init__(self) -> None:
        costs = np.ma.filled(np.ma.asarray(self.costs, np.float32), np.nan)
        object.__setattr__(self, "costs", costs)
        object.__setattr__(self, "crs", crs := known_crs(self.crs, self.name))
        if costs.ndim != 2 or np.isnan(costs).all():
            raise MapError(f"The raster {self.name} has no costs. Give rows and columns of them.")
        if (negative := costs < 0).any():
            row, column = np.unravel_index(negative.argmax(), negative.shape)
            raise MapError(
                f"The raster {self.name} costs {costs[row, column]:g} at row {row}, column "
                f"{column}. Give positive costs, nodata (NaN) for unknown, and inf for impassable."
            )
        if free := np.count_nonzero(costs == 0):
            log.warning(
                "The raster %s costs 0 in %d of its pixels, so travel there is free. If 0 stands "
                "for no data, declare it as the raster's nodata value.",
                self.name,
                free,
            )
        if self.transform.is_degenerate:
            raise MapError(f"The pixels of {self.name} have no size. Check its transform.")
        if crs.is_geographic and (np.abs(self.footprint().total_bounds) > [365, 95] * 2).any():
            raise MapError(
                f"The raster {self.name} says that it is in degrees, but its coordinates are not "
                "longitudes and latitudes. Give it its true coordinate system."
            )

    def footprint(self) -> gpd.GeoSeries:
        """The polygon that the raster covers."""
        edge = outline(self.costs.shape)
        return gpd.GeoSeries([shapely.Polygon(transformed(self.transform, edge))], crs=self.crs)

    def sealed(self, under: float) -> Singles:
        """The costs, with no gap left where a wall or a slow strip steps from corner to corner.

        One of the two cheap pixels at such a corner takes the barrier's cost. A thin road that
        steps in the same way stays open. A pixel with no data stays NaN, and costs `under`.
        """
        known = np.where(np.isnan(self.costs), np.float32(under), self.costs)
        known, result = np.pad(known, QUADRANT, "edge"), self.costs.copy()
        band = max(1, PIXELS_AT_ONCE // known.shape[1])
        for flip in (np.s_[:, :], np.s_[:, ::-1]):
            for top in range(0, len(result), band):
                rows, columns = _diagonal_gaps(known[flip][top : top + band + 2 * QUADRANT])
                rows, inner = rows + top, known[flip][QUADRANT:, QUADRANT:]
                lesser = inner[rows + 1, columns + 1] < inner[rows, columns]
                result[flip][rows, columns + 1] = self.costs[flip][rows + lesser, columns + lesser]
        return result

    def thin_ways(self, pixels_per_cell: Floats | float) -> Mask:
        """The pixels of the cheap lines, passes and gates that are too thin for cells to show.

        `pixels_per_cell` is one number, or one down the raster and one across it.
        """
        width = window(np.broadcast_to(pixels_per_cell, 2), cells=3, least=3)
        return _cheap_lines(self._positive, width) | _walls_and_passes(self.costs, width)[1]

    @property
    def _positive(self) -> Singles:
        least = self.costs.min(where=self.costs > 0, initial=1)
        return np.maximum(self.costs, np.float32(NEARLY_FREE) * least)

    def on_grid(self, grid: Grid) -> Floats:
        """The mean cost in each cell of `grid`, with thin ways and walls drawn over it."""

        def to_cells(pixels: Floats) -> Floats:
            plane = reproject(transformed(self.transform, pixels), self.crs, grid.crs)
            return transformed(~grid.transform, plane)

        def draw(ways: Mask) -> None:
            cells, pixels = trace(ways, to_cells, density, grid.shape)
            np.fmin(costs, _widened(cells, given[tuple(pixels.T)], grid.shape), out=costs)

        density, given = self._pixels_per_cell(grid), self._positive
        costs = np.full(grid.shape, np.nan, np.float32)
        warp.reproject(
            _averaged(given, window(density, cells=1, least=1)),
            costs,
            src_transform=self.transform,
            src_crs=self.crs,
            dst_transform=grid.transform,
            dst_crs=grid.crs,
            dst_nodata=np.nan,
        )
        width = window(density, cells=3, least=3)
        walls, passes = _walls_and_passes(self.costs, width)
        # In this order, so that a wall cuts a road unless the pixels show a way through.
        draw(_cheap_lines(given, width))
        costs[tuple(trace(walls, to_cells, density, grid.shape)[0].T)] = np.inf
        # A wall that reaches the raster's edge must reach the edge of the cells that it covers.
        walls[1:-1, 1:-1] = False
        ends = trace(walls, to_cells, density, grid.shape)[0]
        costs[_widened(ends, np.ones(len(ends), np.float32), grid.shape) > 0] = np.inf
        draw(passes)
        return costs.astype(float)

    def _pixels_per_cell(self, grid: Grid) -> Floats:
        """Down and across the raster, at the middle of the grid."""
        middle = np.array(grid.shape[::-1]) / 2
        plane = transformed(
            grid.transform, middle + np.array([(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)])
        )
        pixels = transformed(~self.transform, reproject(plane, grid.crs, self.crs))
        if not np.isfinite(pixels).all():
            raise MapError(f"The raster {self.name} is far from the places. Check its crs.")
        # The shorter of two opposite steps, because the other may cross the date line.
        steps = np.abs(pixels[1:] - pixels[0]).reshape(2, 2, 2).min(axis=0)
        return np.minimum(np.hypot(*steps)[::-1], self.costs.shape)


def window(pixels_per_cell: Floats, cells: float, least: int) -> Window:
    """The odd numbers of rows and columns of pixels that come nearest to `cells` cells."""
    rows, columns = (max(least, 2 * int(cells * count / 2) + 1) for count in pixels_per_cell)
    return rows, columns


def narrow(mask: Mask, width: Window) -> Mask:
    """The parts of `mask` that `width` does not fit into."""
    return mask & ~ndimage.grey_opening(mask, width)


def _diagonal_gaps(padded: Singles) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The rows and columns of the pixels from which a barrier steps down and to the right."""
    here, next_ = slice(QUADRANT, -QUADRANT), slice(QUADRANT + 1, 1 - QUADRANT)
    dear = np.minimum(padded[here, here], padded[next_, next_])
    cheap = np.maximum(padded[here, next_], padded[next_, here])
    rows, columns = np.nonzero(dear / BARRIER_CONTRAST > cheap)
    dear, cheap = dear[rows, columns], cheap[rows, columns]
    around = sliding_window_view(padded, (2 * QUADRANT,) * 2)[rows + 1, columns + 1]
    with np.errstate(invalid="ignore"):
        is_dear = (around > (np.sqrt(dear) * np.sqrt(cheap))[:, None, None]) | np.isinf(around)
    quadrants = is_dear.view(np.uint8).reshape(-1, 2, QUADRANT, 2, QUADRANT)
    counts = np.einsum("nirjc->ijn", quadrants)
    along, beside = counts[[0, 1], [0, 1]], QUADRANT**2 - counts[[0, 1], [1, 0]]
    # The thinner of the two is the line. In noise, neither runs on beside clear ground.
    is_line = (along.max(axis=0) >= QUADRANT) & (beside.max(axis=0) == QUADRANT**2)
    is_gap = (along.min(axis=0) <= beside.min(axis=0)) & (is_line | np.isinf(dear))
    return rows[is_gap], columns[is_gap]


def _averaged(costs: Singles, cell: Window) -> Singles:
    """The mean finite cost around each pixel, or NaN or inf where most pixels are that."""
    if cell == (1, 1):
        return costs

    def mean(values: Singles | Mask) -> Singles:
        # Not a running sum, in which one huge cost would spoil the rest of its row.
        for axis, size in enumerate(cell):
            values = ndimage.correlate1d(values, np.full(size, 1 / size), axis, np.float32)
        return np.asarray(values, np.float32)

    finite = np.isfinite(costs)
    result = mean(np.where(finite, costs, 0))
    if not finite.all():
        passable, closed = mean(finite), mean(np.isinf(costs))
        np.divide(result, passable, out=result, where=passable > 0)
        result[closed > passable] = np.inf
        result[closed + passable < 0.5] = np.nan
    return result


def _cheap_lines(costs: Singles, width: Window) -> Mask:
    """Long chains of pixels, narrower than `width`, that are cheaper than both their sides."""
    finite = np.isfinite(costs)
    height = np.log(costs)
    height[~finite] = height.max(where=finite, initial=0) + math.log(10)
    depth = ndimage.grey_closing(height, width)
    depth -= height
    # The floor of a smooth valley is no line: averaging does it no harm.
    around = ndimage.uniform_filter(height, [max(5, side // 3 * 2 - 1) for side in width])
    sharp = around - height > math.log(LEAST_CONTRAST)
    # Rough ground is full of dips, so there a line must be deeper than the usual one.
    usual = ndimage.uniform_filter(depth, [5 * side for side in width], output=height)
    deep = finite & sharp & (depth > np.maximum(2 * usual, math.log(LEAST_CONTRAST)))
    return _long(deep, [max(16, SHORTEST_LINE * side) for side in width])


def _walls_and_passes(costs: Singles, width: Window) -> tuple[Mask, Mask]:
    """Thin impassable lines across open ground, and thin ways between pieces of open ground."""
    closed = np.isinf(costs)
    if not closed.any():
        return closed, closed
    tight, barriers = narrow(~closed, width), _long(closed, width)
    ground = ~closed & ~tight
    # Up to twice the width, which the ends of two widened roads could eat through.
    thin = narrow(closed, (2 * width[0] - 1, 2 * width[1] - 1))
    # Next to open ground, because the wedge between two roads that meet is no wall.
    walls = thin & barriers & ndimage.maximum_filter(ground, width)

    # A way may step from corner to corner through a broad barrier, but not across a thin one.
    joints = ndimage.binary_opening(closed, np.ones((2, 2))) & ndimage.maximum_filter(tight, 3)
    for sides in ((3, 1), (1, 3)):
        joints &= ndimage.maximum_filter(~closed, sides)
    ways, count = ndimage.label(tight | joints)
    # A pass has two mouths. The inside of a sharp corner has one, and must not pierce its wall.
    mouths, _ = ndimage.label(ground & ndimage.maximum_filter(tight, width))
    beside = ndimage.grey_dilation(ways, footprint=CROSS)
    pairs = np.unique([beside[mouths > 0], mouths[mouths > 0]], axis=1)
    through = np.bincount(pairs[0], minlength=count + 1) > 1
    # And it runs between barriers, not between specks.
    through &= np.bincount(ways[ndimage.maximum_filter(barriers, 3)], minlength=count + 1) > 0
    return walls, (tight & through[ways]) | (_gates(walls, barriers, width) & ~closed)


def loose_ends(skeleton: Mask) -> NDArray[np.intp]:
    """The (row, column) of each pixel at which a line of `skeleton` ends."""
    return np.argwhere(skeleton & (ndimage.convolve(skeleton.view(np.uint8), BLOCK) == 2))


def trace(
    mask: Mask, to_cells: Callable[[Floats], Floats], pixels_per_cell: Floats, shape: Window
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The (row, column) of the cells that the chains of `mask` cross, and of a pixel for each.

    `to_cells` takes (column, row) of pixels to (column, row) of cells, both from the corner.
    """
    pixels, padded = np.argwhere(mask), np.pad(mask, 1)
    points, sources = [pixels + 0.5], [pixels]
    steps = math.ceil(1.5 / pixels_per_cell.min())
    # Large pixels that meet only at a corner are still one line.
    for step in np.array([(0, 1), (1, -1), (1, 0), (1, 1)] if steps > 1 else []):
        linked = pixels[padded[tuple((pixels + step + 1).T)]]
        for share in np.arange(1, steps) / steps:
            points.append(linked + 0.5 + share * step)
            sources.append(linked + step * (share > 0.5))
    cells = to_cells(np.concatenate(points, dtype=np.float64)[:, ::-1])[:, ::-1]
    inside = ((cells >= 0) & (cells < shape)).all(axis=1)
    return cells[inside].astype(np.intp), np.concatenate(sources)[inside]


def _widened(cells: NDArray[np.intp], costs: Singles, shape: Window) -> Singles:
    """Lines three cells wide, which fast marching can follow at any angle; NaN elsewhere.

    A cell has the mean of the costs drawn on it, so that a line of uneven cost is not flattered,
    but leaves out those half as dear again as the least, which belong to another line.
    """
    result = np.full(shape, np.nan, np.float32)
    drawn, index = np.unique(np.ravel_multi_index(tuple(cells.T), shape), return_inverse=True)
    centres = np.column_stack(np.unravel_index(drawn, shape))
    around = (centres[:, None] + np.argwhere(BLOCK) - 1).T
    targets = np.ravel_multi_index(tuple(around), shape, mode="clip")
    covered, slots = np.unique(targets, return_inverse=True)
    least, total, count = np.full(len(covered), np.inf), *np.zeros((2, len(covered)))
    values = costs.astype(float)
    for slot in slots:
        np.minimum.at(least, slot[index], values)
    for slot in slots:
        alike = values < 1.5 * least[slot[index]]
        total += np.bincount(slot[index], values * alike, len(covered))
        count += np.bincount(slot[index], alike, len(covered))
    result.flat[covered] = total / count
    return result


def _gates(walls: Mask, barriers: Mask, width: Window) -> Mask:
    """From each wall's end to the next barrier nearby. A square cannot find a slanting gap."""
    gates = np.zeros_like(walls)
    for end in loose_ends(skeletonize(walls)):
        corner = np.maximum(end - width, 0)
        view = tuple(map(slice, corner, end + width + 1))
        patches, _ = ndimage.label(barriers[view], BLOCK)
        others = corner + np.argwhere((patches > 0) & (patches != patches[tuple(end - corner)]))
        if len(others):
            gates[line(*end, *others[np.hypot(*(others - end).T).argmin()])] = True
    return gates


def _long(mask: Mask, least: list[int] | Window) -> Mask:
    """The patches of `mask` that span at least `least` rows or columns, or as much aslant."""
    patches, _ = ndimage.label(mask, BLOCK)
    spans = [
        math.hypot((rows.stop - rows.start) / least[0], (columns.stop - columns.start) / least[1])
        for rows, columns in ndimage.find_objects(patches)
    ]
    return (np.array([0, *spans]) >= 1)[patches]


def known_crs(crs: pyproj.CRS | str, name: str) -> pyproj.CRS:
    """The coordinate system of the image `name`, which must be geographic or projected."""
    try:
        known = pyproj.CRS.from_user_input(crs)
        if known.is_geographic or known.is_projected:
            return known
    except pyproj.exceptions.CRSError:
        pass
    raise MapError(f"{name} has no known coordinate system. Give it one, such as EPSG:4326.")


def outline(shape: tuple[int, ...]) -> Floats:
    """The (column, row) of points around the edge of an image of this `shape`."""
    edge = shapely.segmentize(shapely.box(0, 0, shape[1], shape[0]), max(shape[:2]) / 100)
    return shapely.get_coordinates(edge)


def transformed(transform: Affine, points: Floats) -> Floats:
    """The image of each of `points` under an affine map."""
    matrix = np.reshape(transform[:6], (2, 3))
    with np.errstate(invalid="ignore"):  # The far side of the Earth projects to infinity.
        return points @ matrix[:, :2].T + matrix[:, 2]
