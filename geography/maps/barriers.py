"""Walls and slow strips on a grid whose cells are wider than they are.

A wall closes a cell wherever it passes between two centres. A slow strip keeps its width times its
cost, spread over a few cells. Places and lines are moved aside, so that each stays on its own side.

A *point* is a (column, row) in cells from the grid's corner. *Edges* are an array [edge, end, axis]
of such points, and an area lies to the left of its edges, as (column, row) are to (x, y).
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy import ndimage

from geography.maps.grid import Floats, Mask
from geography.maps.shapes import Geometries, repeated

Indices = NDArray[np.intp]

# A barrier narrower than this many cells is thin.
THIN_CELLS = 5
# A place reads the cells around it, and a line is drawn on them. These keep both off a barrier.
PLACE_CLEARANCE, LINE_CLEARANCE = 2.5, 4.0
# Each step doubles a clearance, so this many reach it from a millionth of a cell.
MOST_STEPS = 24
# A strip that adds less than this many times the ground's cost to its cells moves nothing aside.
STRONG = 1.0
# In cells. Without them, a thin strip is 10% weak where it jumps from one column to the next.
SHIFTS = -1 / 3, 0.0, 1 / 3
BLOCK = np.ones((3, 3), bool)


def edges_of(shapes: Geometries) -> tuple[Floats, Indices]:
    """The edges of single lines and polygons, and the number of the shape that each is from."""
    is_area = shapely.get_dimensions(shapes) == 2
    # Normalised, a shell runs clockwise and a hole the other way.
    oriented = shapely.reverse(shapely.normalize(shapes[is_area]))
    rings, area = shapely.get_rings(oriented, return_index=True)
    owner = np.concatenate([np.flatnonzero(is_area)[area], np.flatnonzero(~is_area)])
    points, chain = shapely.get_coordinates([*rings, *shapes[~is_area]], return_index=True)
    first = np.flatnonzero(chain[1:] == chain[:-1])
    edges, source = shortened(points[first[:, None] + (0, 1)])
    return edges, owner[chain[first]][source]


def shortened(edges: Floats) -> tuple[Floats, Indices]:
    """The edges in pieces shorter than a cell, and the number of the edge that each is from."""
    spans = edges[:, 1] - edges[:, 0]
    counts = np.hypot(*spans.T).astype(np.intp) + spans.any(axis=1)
    source, steps = repeated(counts)
    shares = (steps[:, None] + (0, 1))[:, :, None] / counts[source, None, None]
    return edges[source, :1] * (1 - shares) + edges[source, 1:] * shares, source


def coverage(
    edges: Floats, shape: tuple[int, ...], weights: Floats | float = 1.0, soft: bool = False
) -> Floats:
    """The exact share of each cell that areas cover, times the `weights` of their short `edges`.

    Each piece of an edge adds its signed height to every cell on its right, as in drawing a font.
    If `soft`, it is the mean over `SHIFTS`.
    """
    if soft:
        weights = np.tile(np.broadcast_to(weights, len(edges)), len(SHIFTS)) / len(SHIFTS)
        edges = np.concatenate([edges + shift for shift in SHIFTS])
    crossings = [_crossings(edges, axis)[0] for axis in (0, 1)]
    shares = np.sort([np.zeros(len(edges)), *crossings, np.ones(len(edges))], axis=0)[:, :, None]
    points = np.clip(edges[:, 0] * (1 - shares) + edges[:, 1] * shares, 0, shape[::-1])
    middles = (points[1:] + points[:-1]) / 2
    heights = weights * (points[:-1, :, 1] - points[1:, :, 1])
    rows, columns = cells_at(middles, shape)
    beyond = heights * (middles[..., 0] - columns)
    steps = np.zeros((shape[0], shape[1] + 1))
    np.add.at(steps, (rows, columns), heights - beyond)
    np.add.at(steps, (rows, columns + 1), beyond)
    return np.cumsum(steps, axis=1, out=steps)[:, :-1].round(10)


def closed_by(edges: Floats, closed: Mask) -> Mask:
    """`closed`, and one of every two neighbouring open cells that a short edge passes between."""
    result = closed.copy()
    for axis in (0, 1):
        shares, crosses = _crossings(edges - 0.5, axis)
        points = (edges[:, 0] + shares[:, None] * (edges[:, 1] - edges[:, 0]))[crosses]
        half = 0.5 * np.eye(2)[1 - axis]
        before, after = (closed[cells_at(points + step, closed.shape)] for step in (-half, half))
        result[cells_at(points[~before & ~after], closed.shape)] = True
    return result


def spread(excess: Floats, closed: Mask) -> Floats:
    """The `excess` cost of thin strips, smoothed so that no route finds a weak spot in them."""
    # A cell beside a closed one holds only part of a strip that ends there, so it counts little.
    is_rim = ndimage.maximum_filter(closed, 3, mode="constant", cval=True)
    weights = np.where(is_rim, 0.01, 1)
    even = ndimage.convolve(excess * weights, BLOCK) / ndimage.convolve(weights, BLOCK)
    # And a strip that meets it on a slant would still be weak there, so it is made thicker.
    return np.where(ndimage.maximum_filter(is_rim, 3), ndimage.maximum_filter(even, 3), even)


def cells_at(points: Floats | Indices, shape: tuple[int, ...]) -> tuple[Indices, Indices]:
    """The rows and the columns of the cells that hold `points`, or are nearest to them."""
    cells = np.clip(points, 0, np.subtract(shape[::-1], 1)).astype(np.intp)
    return cells[..., 1], cells[..., 0]


@dataclass(frozen=True)
class Barriers:
    """The short `edges` of thin barriers. Each has a barrier on its left, unless it `is_line`."""

    edges: Floats = field(default_factory=lambda: np.empty((0, 2, 2)))
    is_line: Mask = field(default_factory=lambda: np.empty(0, bool))

    def adding(self, edges: Floats, is_line: Mask | bool = False) -> "Barriers":
        """A copy with more `edges`, each of which `is_line` or not."""
        flags = np.append(self.is_line, np.broadcast_to(is_line, len(edges)))
        return Barriers(np.concatenate([self.edges, edges]), flags)

    def within(self, cells: Mask) -> "Barriers":
        """Those that start in `cells` or next to them."""
        kept = ndimage.maximum_filter(cells, 3)[cells_at(self.edges[:, 0], cells.shape)]
        return Barriers(self.edges[kept], self.is_line[kept])

    def aside(self, points: Floats, clearance: float) -> tuple[Floats, int]:
        """The points, moved to `clearance` from every barrier, and how many found no room.

        No step is longer than the way to the nearest barrier, so none crosses one. A point that
        is in a barrier stays there.
        """
        points = points.copy()
        moving, away, is_inside = self._nearest(points, clearance)
        moving, away = moving[~is_inside], away[~is_inside]
        stuck = 0
        for _ in range(MOST_STEPS):
            gaps = np.hypot(*away.T)
            tried = points[moving] + away * np.minimum(1, clearance / gaps - 1)[:, None]
            near, found, _ = self._nearest(tried, 0.99 * clearance)
            away = np.full_like(away, clearance)
            away[near] = found
            is_better = np.hypot(*away.T) > 1.001 * gaps
            stuck += int(np.sum(~is_better & (gaps < clearance / 2)))
            points[moving[is_better]] = tried[is_better]
            moving, away = moving[near[is_better[near]]], found[is_better[near]]
        return points, stuck

    def lines_aside(self, lines: Geometries) -> tuple[Geometries, int]:
        """The `lines` moved `aside`. One that crosses a barrier still does."""
        near = np.unique(self._tree.query(lines, "dwithin", LINE_CLEARANCE)[0])
        lines, bent = lines.copy(), shapely.segmentize(lines[near], 1.0)
        points, stuck = self.aside(shapely.get_coordinates(bent), LINE_CLEARANCE)
        lines[near] = shapely.set_coordinates(bent, points)
        return lines, stuck

    def places_aside(self, points: Floats, lines: Geometries) -> tuple[Floats, int]:
        """The `points` moved `aside`. One that is on any of `lines` goes as far as it does."""
        moved, stuck = self.aside(points, PLACE_CLEARANCE)
        if len(self.edges):
            on_line = shapely.STRtree(lines).query(shapely.points(points), "dwithin", 1.0)[0]
            moved[on_line] = self.aside(points[on_line], LINE_CLEARANCE)[0]
        return moved, stuck

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.linestrings(self.edges))

    def _nearest(self, points: Floats, reach: float) -> tuple[Indices, Floats, Mask]:
        """The points within `reach`: their numbers, offsets from a barrier, and if in it."""
        near, edge = self._tree.query_nearest(shapely.points(points), reach, all_matches=False)
        offsets = points[near] - self.edges[edge, 0]
        spans = self.edges[edge, 1] - self.edges[edge, 0]
        shares = np.sum(offsets * spans, axis=1) / np.sum(spans**2, axis=1)
        away = offsets - shares.clip(0, 1)[:, None] * spans
        is_left = spans[:, 0] * offsets[:, 1] > spans[:, 1] * offsets[:, 0]
        return near, away, (is_left & ~self.is_line[edge]) | (np.hypot(*away.T) < 1e-9)


def _crossings(edges: Floats, axis: int) -> tuple[Floats, Mask]:
    """How far along each short edge its `axis` is a whole number, and whether it is anywhere."""
    start, end = edges[:, :, axis].T
    crosses = np.floor(start) != np.floor(end)
    whole = np.floor(np.maximum(start, end))
    return np.divide(whole - start, end - start, out=np.zeros(len(edges)), where=crosses), crosses
