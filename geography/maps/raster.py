"""Burn a mode of transport into a raster of costs, in the order that `Mode` describes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from rasterio.features import rasterize
from scipy.ndimage import grey_opening, maximum_filter, minimum_filter, uniform_filter

from geography.errors import MapError
from geography.maps import barriers as thin
from geography.maps.barriers import THIN_CELLS, Barriers, cells_at
from geography.maps.grid import Floats, Grid, Mask
from geography.maps.images import CostRaster, transformed
from geography.maps.layers import Layer, Mode, surroundings, untouched
from geography.maps.shapes import Geometries

# Fast marching looks at four neighbours, so it cannot follow a slanting way one cell wide.
LINE_CELLS = 3
# On a narrow line that is little cheaper than the ground, second-order marching runs 3% too fast.
# So a line that costs over this share of the ground has a margin. Its cost rises to the ground's as
# the line's falls, at a rate that the line's own cells make up for, so no distance rises.
FAINT, FADING, FAINT_LINE_CELLS = 0.4, 1.5, 5
# A gap between polygons is a sliver, and not a strait, if it is narrower than both of these.
SLIVER_KM, SLIVER_CELLS = 0.02, 0.1


@dataclass(frozen=True)
class Cells:
    """The `costs` of a kilometre in each cell, the sites' `positions`, and what is not shown."""

    costs: Floats
    positions: Floats
    warnings: list[str]


@dataclass(frozen=True)
class _Shapes:
    """The single lines or polygons of a layer, in cells from the grid's corner, and their costs."""

    layer: Layer
    shapes: Geometries
    prices: Floats
    size: tuple[int, int]

    @cached_property
    def edges(self) -> tuple[Floats, Floats]:
        """The short edges, with the layer on their left, and their costs."""
        edges, owner = thin.edges_of(self.shapes)
        return edges[:, ::-1] if self.layer.outside else edges, self.prices[owner]

    @cached_property
    def centres(self) -> Mask:
        """The cells whose centres the polygons cover."""
        return _burn(self.size, self.shapes) ^ self.layer.outside

    @property
    def cover(self) -> tuple[Floats, Floats | float]:
        """The soft share of each cell that the polygons cover, and their mean cost there."""
        edges, prices = self.edges
        shares = thin.coverage(edges, self.size, soft=True) + self.layer.outside
        if self.layer.outside or prices.min() == prices.max():
            return shares.clip(0, 1), float(prices.min())
        means = thin.coverage(edges, self.size, prices, soft=True) / np.maximum(shares, 1e-10)
        return shares.clip(0, 1), means.clip(prices.min(), prices.max())


def cost_raster(
    grid: Grid,
    mode: Mode,
    projected: pd.DataFrame,
    closures: Sequence[Geometries],
    positions: Floats,
) -> Cells:
    """Draw `mode` on `grid`, and move the sites at `positions` clear of its thin barriers.

    `projected` is the table of its shapes that `maps.projected` describes.
    """

    def in_cells(shapes: Geometries) -> Geometries:
        return shapely.transform(shapes, lambda points: transformed(~grid.transform, points))

    lines, areas = list[_Shapes](), list[_Shapes]()
    warnings = list[str]()
    for number, layer in enumerate(mode.vectors):
        table = projected[projected["layer"] == number]
        shapes = table["shape"].to_numpy(object)
        prices = np.minimum(table["forward"], table["backward"]).to_numpy(float)
        warnings += _ignored(layer, table[shapely.get_dimensions(shapes) == 1])
        for dimension, found in enumerate((lines, areas), 1):
            if (chosen := shapely.get_dimensions(shapes) == dimension).any():
                found.append(_Shapes(layer, in_cells(shapes[chosen]), prices[chosen], grid.shape))

    costs, barriers = np.full(grid.shape, float(mode.off_network)), Barriers()
    for raster in mode.layers:
        if isinstance(raster, CostRaster):
            given, more = raster.drawn(grid, costs)
            if np.isnan(given).all():
                raise uncovered(raster.name)
            np.copyto(costs, given, where=~np.isnan(given))
            barriers = barriers.within(np.isnan(given)).adding(more.edges)
    sliver = min(SLIVER_KM / grid.cell_km, SLIVER_CELLS)
    closed, walls = _walls([each for each in lines + areas if _is_wall(each)], costs.shape, sliver)
    if ground := [each for each in areas if not _is_wall(each)]:
        costs, strips = _ground(ground, costs, closed, sliver)
        barriers = barriers.adding(strips.edges)
    costs[closed] = np.inf
    barriers = barriers.adding(walls.edges, walls.is_line)

    ways = [each for each in lines if not _is_wall(each)]
    network, stuck = _network(grid, mode, ways, costs, barriers)
    for closure, shapes in zip(mode.closures, closures, strict=True):
        # Wide enough to cross the whole of a line as it is drawn.
        reach = max(closure.within_km, LINE_CELLS * grid.cell_km)
        zone = _burn(grid.shape, in_cells(np.array([surroundings(shapes, reach)])))
        moved = barriers.aside(np.add(np.argwhere(zone)[:, ::-1], 0.5), thin.LINE_CLEARANCE)[0]
        zone[cells_at(moved, grid.shape)] = True
        if np.isinf(network[zone]).all():
            raise untouched(closure)
        network[zone] = np.inf
    every = np.concatenate([np.empty(0, object), *(way.shapes for way in ways)])
    points, hemmed = barriers.places_aside(positions[:, ::-1] + 0.5, every)
    warnings += [
        f"{what} between barriers that are closer together than cells of {grid.cell_km:g} km can "
        "show, so routes may slip through them. Lower cell_km, or use the network engine."
        for what, count in (("A line runs", stuck), ("A place lies", hemmed))
        if count
    ]
    is_moved = (points != positions[:, ::-1] + 0.5).any(axis=1, keepdims=True)
    positions = np.where(is_moved, points[:, ::-1] - 0.5, positions)
    return Cells(np.minimum(costs, network), positions, warnings)


def uncovered(name: str) -> MapError:
    """The error for a layer that lies nowhere on the grid."""
    return MapError(
        f"The layer {name} covers no cell near the places. Check its coordinate system and "
        "cell_km, and that the places' longitude and latitude are not swapped."
    )


def _ignored(layer: Layer, lines: pd.DataFrame) -> list[str]:
    """A warning of the traits of the layer's `lines` that cells cannot show, if there are any."""
    traits = {
        "one-way lines": (lines["forward"] != lines["backward"]).any(),
        "bridges, tunnels and levels": (lines["is_raised"] | (lines["level"] != 0)).any(),
        'junctions = "nodes"': layer.junctions == "nodes" and len(lines) > 0,
    }
    if math.isinf(layer.cost) or not any(traits.values()):
        return []
    ignored = "; ".join(trait for trait, is_there in traits.items() if is_there)
    return [
        f"On cells, every line runs both ways and meets every line that it touches, so in "
        f'{layer.name} these are ignored: {ignored}. To honour them, set engine = "network".'
    ]


def _is_wall(shapes: _Shapes) -> bool:
    return math.isinf(shapes.layer.cost)


def _walls(walls: list[_Shapes], size: tuple[int, ...], sliver: float) -> tuple[Mask, Barriers]:
    """The cells that impassable shapes close, and those shapes' thin parts."""
    closed, found = np.zeros(size, bool), Barriers()
    for wall in walls:
        is_line = shapely.get_dimensions(wall.shapes[0]) == 1
        if not is_line:
            closed |= wall.centres
        if wall.layer.outside:
            found = found.adding(_shores(wall.edges[0], wall.cover[0], sliver))
        else:
            found = found.adding(wall.edges[0], is_line)
    return _closed_by(found, closed)


def _shores(edges: Floats, gaps: Floats, sliver: float) -> Floats:
    """The edges by a gap between polygons, given its share of each cell, and not mere borders."""
    return edges[maximum_filter(gaps, 3)[cells_at(edges[:, 0], gaps.shape)] > sliver / 2]


def _closed_by(walls: Barriers, centres: Mask) -> tuple[Mask, Barriers]:
    if len(walls.edges) == 0:
        return centres, walls
    closed = thin.closed_by(walls.edges, centres)
    return closed, walls.within(_thin_parts(closed, minimum_filter(closed, THIN_CELLS), THIN_CELLS))


def _thin_parts(cells: Mask, middles: Mask, width: int) -> Mask:
    """The `cells` that are far from `middles`, where a square of `width` fits."""
    near = 2 * width + 1
    # Grown back along the shape, so that a thin part stays joined to the wide part beside it.
    return cells & _widened(cells & ~_widened(middles, near), near)


def _ground(
    areas: list[_Shapes], bare: Floats, closed: Mask, sliver: float
) -> tuple[Floats, Barriers]:
    """The costs once `areas` lie on the `bare` ground, and the thin barriers that they make."""
    costs, ways, slow = bare.copy(), np.full(bare.shape, np.inf), Barriers()
    for area in areas:
        (shares, price), (edges, prices) = area.cover, area.edges
        slow = slow.adding(edges[prices > costs[cells_at(edges[:, 0], costs.shape)]])
        if (is_way := np.isfinite(ways)).any():
            ways[is_way] += (uniform_filter(shares) * (price - np.where(is_way, ways, 0)))[is_way]
        touched = (
            thin.coverage(edges, costs.shape) + area.layer.outside > sliver * area.layer.outside
        )
        middles = minimum_filter(area.centres if area.layer.outside else touched, LINE_CELLS)
        narrow = np.where(_thin_parts(touched, middles, LINE_CELLS), price, np.inf)
        if np.isfinite(narrow).any():
            narrow = minimum_filter(narrow, LINE_CELLS)
            np.minimum(ways, narrow, out=ways, where=narrow < costs)
        np.copyto(costs, price, where=area.centres)

    # A gap between polygons is a strait or a strip, as the ground in it is impassable or slow.
    means, gaps = _means(areas, bare)
    shores = _shores(np.concatenate([area.edges[0][:, ::-1] for area in areas]), gaps, sliver)
    is_strait = np.isinf(bare[cells_at(shores[:, 0], bare.shape)])
    cut, straits = _closed_by(Barriers().adding(shores[is_strait]), np.isinf(costs))
    costs[cut] = np.inf
    is_narrow = _thin_parts(gaps > sliver / 2, minimum_filter(gaps > 0.5, THIN_CELLS), THIN_CELLS)
    slow = slow.adding(
        Barriers().adding(shores[~is_strait]).within(is_narrow & (bare > means)).edges
    )
    if len(slow.edges):
        # A cell's centre would misplace the side of slow ground by up to half a cell.
        is_side = np.zeros(costs.shape, bool)
        is_side[cells_at(slow.edges, costs.shape)] = True
        is_side = _widened(is_side, THIN_CELLS) & np.isfinite(costs) & np.isfinite(means)
        floors = grey_opening(np.where(closed, np.inf, means), THIN_CELLS).clip(max=means)
        excess = np.subtract(means, floors, out=np.zeros(costs.shape), where=is_side)
        added = thin.spread(excess, closed | np.isinf(costs))
        costs[is_side] = floors[is_side]
        slow = slow.within(added > thin.STRONG * costs)
        costs += added
    return np.minimum(costs, ways), slow.adding(straits.within(np.isinf(ways)).edges)


def _means(areas: list[_Shapes], bare: Floats) -> tuple[Floats, Floats]:
    """The mean cost of the passable part of each cell, and the share that no area covers."""
    totals, left = np.zeros(bare.shape), np.ones(bare.shape)
    # From the top down, which is right both where polygons abut and where one lies on another.
    for area in areas[::-1]:
        shares, price = area.cover
        shares = np.minimum(shares, left)
        totals += shares * price
        left -= shares
    gaps = left * np.isinf(bare)
    totals += left * np.where(np.isinf(bare), 0, bare)
    return np.divide(totals, 1 - gaps, out=np.full(bare.shape, np.inf), where=gaps < 1 - 1e-6), left


def _network(
    grid: Grid, mode: Mode, ways: list[_Shapes], ground: Floats, barriers: Barriers
) -> tuple[Floats, int]:
    """The costs on lines and scans, and how many points of lines are hemmed in by barriers."""
    network, stuck = np.full(grid.shape, np.inf), 0

    def lay(name: str, cells: tuple[thin.Indices, ...], costs: Floats) -> None:
        if len(costs) == 0:
            raise uncovered(name)
        if not (costs <= ground[cells]).any():
            raise MapError(
                f"The lines of {name} cost more than the ground under them, so no route would use "
                "them. A cost is for each kilometre: the faster the way, the lower."
            )
        np.minimum.at(network, cells, costs)

    for way in ways:
        lines, count = barriers.lines_aside(way.shapes)
        stuck += count
        dearest_first = np.argsort(-way.prices)
        priced = zip(lines[dearest_first], way.prices[dearest_first], strict=True)
        drawn = rasterize(priced, grid.shape, dtype="float64")
        rows, columns = np.nonzero(drawn)
        offsets = np.argwhere(np.ones((FAINT_LINE_CELLS,) * 2)) - FAINT_LINE_CELLS // 2
        cells = cells_at(np.column_stack([columns, rows])[:, None] + offsets, grid.shape)
        prices, is_core = drawn[rows, columns, None], np.abs(offsets).max(axis=1) <= LINE_CELLS // 2
        margins = (1 + FADING * FAINT) * ground[cells] - FADING * prices
        prices = np.where(is_core, prices, np.maximum(prices, margins))
        is_on = is_core | (prices < ground[cells])
        lay(way.layer.name, (cells[0][is_on], cells[1][is_on]), prices[is_on])
    for scan in mode.scans:
        drawn = scan.on_grid(grid)
        lay(scan.name, np.nonzero(~np.isnan(drawn)), drawn[~np.isnan(drawn)])
    return network, stuck


def _burn(size: tuple[int, ...], shapes: Geometries) -> Mask:
    shapes = shapes[~shapely.is_empty(shapes)]
    return rasterize(shapes, size, dtype="uint8") > 0 if len(shapes) else np.zeros(size, bool)


def _widened(cells: Mask, width: int) -> Mask:
    return maximum_filter(cells, width) if cells.any() else cells
