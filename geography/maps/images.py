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
from geography.maps.barriers import (
    BLOCK,
    LINE_CLEARANCE,
    STRONG,
    THIN_CELLS,
    Barriers,
    coverage,
    shortened,
    spread,
)
from geography.maps.grid import Floats, Grid, Mask, reproject

log = logging.getLogger(__name__)

Singles = NDArray[np.float32]
Window = tuple[int, int]

CROSS = ndimage.generate_binary_structure(2, 1)
# A line is cheaper than the ground on both sides by at least this factor.
LEAST_CONTRAST = 1.1
# A chain of cheap pixels shorter than this many line widths, or pixels, is taken for noise.
SHORTEST_LINE, SHORTEST_PIXELS = 3, 16
# Resampling may shift a side by a pixel, so a strip this narrow is thin however small the cells.
THIN_PIXELS = 9
# With this share of its seal, a diagonal strip of single pixels is one pixel thick.
SEAL = math.sqrt(2) - 1
# Two pixels that meet at a corner may be a barrier if they cost this many times the other two.
BARRIER_CONTRAST = 1.5
# Whether they are is judged from the four squares of this many pixels a side around that corner.
QUADRANT = 4
PIXELS_AT_ONCE = 1_000_000
# Logarithms and speeds need a cost above zero, so on cells it is at least this share of the least.
NEARLY_FREE = 1e-5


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

    def sealed(self, under: float | Singles, part: Any = ...) -> Singles:
        """A `part` of the costs, with no gap where a barrier steps from corner to corner.

        One of the two cheap pixels at such a corner takes the barrier's cost. A thin road that
        steps in the same way stays open. A pixel with no data stays NaN, and costs `under`.
        """
        costs = self.costs[part]
        known = np.where(np.isnan(costs), np.float32(under), costs)
        known, result = np.pad(known, QUADRANT, "edge"), costs.copy()
        band = max(1, PIXELS_AT_ONCE // known.shape[1])
        for flip in (np.s_[:, :], np.s_[:, ::-1]):
            for top in range(0, len(result), band):
                rows, columns = _diagonal_gaps(known[flip][top : top + band + 2 * QUADRANT])
                rows, inner = rows + top, known[flip][QUADRANT:, QUADRANT:]
                lesser = inner[rows + 1, columns + 1] < inner[rows, columns]
                result[flip][rows, columns + 1] = costs[flip][rows + lesser, columns + lesser]
        return result

    def thin_ways(self, pixels_per_cell: Floats | float, part: Any = ...) -> Mask:
        """The pixels of the cheap lines, passes and gates that are too thin for cells to show.

        `pixels_per_cell` is one number, or one down the raster and one across it. `part` is an
        index into the costs.
        """
        costs = self.costs[part]
        width = window(np.broadcast_to(pixels_per_cell, 2), cells=3, least=3)
        passes = _walls_and_passes(np.isinf(costs), width)[1]
        return _cheap_lines(_positive(costs), width) | passes

    def on_grid(self, grid: Grid) -> Floats:
        """The mean cost in each cell of `grid`, with thin ways and barriers drawn over it."""
        return self.drawn(grid, np.full(grid.shape, np.nan))[0]

    def drawn(self, grid: Grid, under: Floats) -> tuple[Floats, Barriers]:
        """The cells of `grid` and the thin barriers. With no data, a cell costs what is `under`."""

        def to_cells(pixels: Floats) -> Floats:
            plane = reproject(transformed(self.transform, pixels), self.crs, grid.crs)
            return transformed(~grid.transform, plane)

        def aside(pixels: Floats) -> Floats:
            return barriers.aside(to_cells(pixels), LINE_CLEARANCE)[0]

        def draw(ways: Mask, place: Callable[[Floats], Floats] = to_cells) -> Singles:
            cells, pixels = trace(ways, place, density, grid.shape)
            return _widened(cells, known[tuple(pixels.T)], grid.shape)

        density, below = self._pixels_per_cell(grid), self._under_pixels(grid, under)
        known = _positive(np.where(np.isnan(self.costs), below, self.costs))
        width = window(density, cells=3, least=3)
        lines = _cheap_lines(known, width)
        strips, floors = _slow_strips(known, lines, width, window(density, THIN_CELLS, THIN_PIXELS))
        walls, passes = _walls_and_passes(np.isinf(known) | strips, width)
        barriers = Barriers().adding(_outlines(walls | strips, to_cells, grid.shape))

        excess = np.where(np.isnan(sealed := self.sealed(below)), below, sealed)
        is_seal, is_near = (excess > known) & np.isfinite(excess), ndimage.maximum_filter(strips, 3)
        plain = _positive(np.where(is_seal & ~is_near, excess, self.costs))
        plain[strips] = floors
        costs = np.full(grid.shape, np.nan, np.float32)
        warp.reproject(
            _averaged(plain, window(density, cells=1, least=1)),
            costs,
            src_transform=self.transform,
            src_crs=self.crs,
            dst_transform=grid.transform,
            dst_crs=grid.crs,
            dst_nodata=np.nan,
        )
        # In this order, so that a barrier cuts a road unless the pixels show a way through. A
        # long way between two thin barriers is drawn first, or else it would wipe them out.
        lanes = _long(passes & ndimage.maximum_filter(walls, width), [4 * side for side in width])
        np.fmin(costs, draw(lines | lanes), out=costs)
        if len(barriers.edges):
            np.fmin(costs, draw(lines, aside), out=costs)
        walls &= ~strips
        is_strong = np.zeros(grid.shape, bool)
        is_strong[tuple(trace(walls, to_cells, density, grid.shape)[0].T)] = True
        costs[is_strong] = np.inf
        # A wall that reaches the raster's edge must reach the edge of the cells that it covers.
        walls[1:-1, 1:-1] = False
        ends = trace(walls, to_cells, density, grid.shape)[0]
        costs[_widened(ends, np.ones(len(ends), np.float32), grid.shape) > 0] = np.inf
        gates = draw(passes & ~lanes)
        if strips.any():
            # Once smoothed, a strip has no corners to slip through, and needs less of a seal.
            seal = SEAL * np.clip(SEAL / density.mean(), 1, 1 / SEAL)
            is_seal &= is_near
            excess[is_seal] = (excess[is_seal] - known[is_seal]) * seal
            excess[strips] = known[strips] - floors
            added = _on_cells(excess, strips | is_seal, to_cells, grid.shape)
            added = spread(added, ~np.isfinite(costs))
            is_strong |= added > STRONG * costs
            costs += added * ~ndimage.maximum_filter(np.isfinite(gates), 3)
        return np.fmin(costs, gates).astype(float), barriers.within(is_strong)

    def _under_pixels(self, grid: Grid, under: Floats) -> Singles:
        """What each pixel would cost without this raster, or one cost for them all."""
        if not (np.isnan(self.costs).any() and under.min() < under.max()):
            return np.array(under.flat[0], np.float32)
        below = np.full(self.costs.shape, np.nan, np.float32)
        source = {"src_transform": grid.transform, "src_crs": grid.crs}
        target = {"dst_transform": self.transform, "dst_crs": self.crs, "dst_nodata": np.nan}
        warp.reproject(under.astype(np.float32), below, **source, **target)
        return below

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
    # In noise, no chain runs on beside clear ground, and few run straight through the corner. Only
    # a second barrier, where two cross, may spoil the ground.
    is_clear = (along.max(axis=0) >= QUADRANT) & (beside.max(axis=0) == QUADRANT**2)
    is_line = is_clear | (_runs_on(is_dear) & (counts.sum(axis=(0, 1)) <= 4 * QUADRANT))
    # The thinner of the two is the line.
    is_gap = (along.min(axis=0) <= beside.min(axis=0)) & (is_line | np.isinf(dear))
    return rows[is_gap], columns[is_gap]


def _runs_on(squares: Mask) -> Mask:
    """Whether a chain runs from the middle of each square out to its top left and bottom right."""
    found = np.ones(len(squares), bool)
    for quadrant in (
        squares[:, QUADRANT:, QUADRANT:],
        squares[:, QUADRANT - 1 :: -1, QUADRANT - 1 :: -1],
    ):
        chain = np.zeros((len(squares), QUADRANT + 1, QUADRANT + 1), bool)
        chain[:, 0, 0] = True
        for row, column in np.ndindex(QUADRANT, QUADRANT):
            before = chain[:, row, column] | chain[:, row + 1, column] | chain[:, row, column + 1]
            chain[:, row + 1, column + 1] = before & quadrant[:, row, column]
        found &= chain[:, -1].any(axis=1) | chain[:, :, -1].any(axis=1)
    return found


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


def _positive(costs: Singles) -> Singles:
    least = costs.min(where=costs > 0, initial=np.inf)
    return np.maximum(costs, np.float32(NEARLY_FREE * (least if least < np.inf else 1)))


def _heights(costs: Singles) -> Singles:
    """The logarithms of the costs, with pixels that have no finite cost well above the rest."""
    height, finite = np.log(costs), np.isfinite(costs)
    height[~finite] = height.max(where=finite, initial=0) + math.log(10)
    return height


def _stands_out(depth: Singles, width: Window, contrast: float) -> Mask:
    """Rough ground is full of dips and humps, so there a line must be twice the usual one."""
    usual = ndimage.uniform_filter(depth, [5 * side for side in width])
    return (depth > math.log(contrast)) & (depth / 2 > usual)


def _cheap_lines(costs: Singles, width: Window) -> Mask:
    """Long chains of pixels, narrower than `width`, that are cheaper than both their sides."""
    height = _heights(costs)
    deep = _stands_out(ndimage.grey_closing(height, width) - height, width, LEAST_CONTRAST)
    # The floor of a smooth valley is no line: averaging does it no harm.
    around = ndimage.uniform_filter(height, [max(5, side // 3 * 2 - 1) for side in width])
    deep &= np.isfinite(costs) & (around - height > math.log(LEAST_CONTRAST))
    return _long(deep, [max(SHORTEST_PIXELS, SHORTEST_LINE * side) for side in width])


def _slow_strips(costs: Singles, lines: Mask, line: Window, width: Window) -> tuple[Mask, Singles]:
    """Long chains narrower than `width` and dearer than both their sides, and the sides' costs."""
    height = _heights(costs)
    if lines.any():  # The ground between two roads is no strip.
        height[lines] = ndimage.grey_closing(height, line)[lines]
    floor = ndimage.grey_opening(height, width)
    high = _stands_out(height - floor, width, BARRIER_CONTRAST) & np.isfinite(costs) & ~lines
    patches, count = ndimage.label(_long(high, [max(SHORTEST_PIXELS, n) for n in line]), BLOCK)
    # A smooth ridge is no strip: averaging does it no harm.
    rim = (patches > 0) & ~ndimage.minimum_filter(high, 3)
    is_steep = (height - ndimage.minimum_filter(height, 3))[rim] > math.log(BARRIER_CONTRAST)
    strips = (np.bincount(patches[rim], is_steep - 0.5, count + 1) > 0)[patches]
    return strips, np.exp(floor[strips])


def _outlines(mask: Mask, to_cells: Callable[[Floats], Floats], shape: Window) -> Floats:
    """The short edges around the patches of `mask`."""
    return shortened(_sides(mask, to_cells, shape, outer=True)[0])[0]


def _on_cells(
    values: Singles, mask: Mask, to_cells: Callable[[Floats], Floats], shape: Window
) -> Floats:
    """The mean in each cell of `values`, taken as zero outside `mask`."""
    sides, pixels = _sides(mask, to_cells, shape, outer=False)
    edges, source = shortened(sides)
    return coverage(edges, shape, values[tuple(pixels[source].T)].astype(float), soft=True).clip(
        min=0
    )


def _sides(
    mask: Mask, to_cells: Callable[[Floats], Floats], shape: Window, outer: bool
) -> tuple[Floats, NDArray[np.intp]]:
    """The sides of the pixels of `mask` on the grid, or only the `outer` ones, and their pixels."""
    pixels = np.argwhere(mask & ~ndimage.minimum_filter(mask, 3) if outer else mask)
    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    corners = to_cells((pixels[:, None, ::-1] + square).reshape(-1, 2).astype(float))
    corners = corners.reshape(-1, 4, 2)
    is_near = (np.abs(corners) < 2 * max(shape)).all(axis=(1, 2))
    pixels, corners = pixels[is_near], corners[is_near]
    sides = np.stack([corners, np.roll(corners, -1, axis=1)], axis=2)
    is_mirrored = np.linalg.det(corners[:, 1::2] - corners[:, :1]) < 0
    sides[is_mirrored] = sides[is_mirrored, :, ::-1]
    beyond = pixels[:, None] + 1 + np.array([(-1, 0), (0, 1), (1, 0), (0, -1)])
    pixel, side = np.nonzero(~(np.pad(mask, 1)[beyond[..., 0], beyond[..., 1]] & outer))
    return sides[pixel, side], pixels[pixel]


def _walls_and_passes(closed: Mask, width: Window) -> tuple[Mask, Mask]:
    """Thin lines of `closed` across open ground, and thin ways between pieces of open ground."""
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
