"""Turn drawn lines into ways that run from junction to junction, and find where to enter them.

Everything here is in the projection's metres, not in true lengths.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.sparse import csr_array

from geography.maps.grid import Floats
from geography.maps.shapes import Geometries

Indices = NDArray[np.intp]

# Noding rounds to this, so that lines which meet on paper also meet in floating point.
PRECISION = 0.01
TOUCHING = 5 * PRECISION
LONGEST_SEGMENT = 5_000.0


@dataclass(frozen=True)
class Ways:
    """Straight segments, in order along each way. Ways meet only at their ends, the nodes."""

    start: Floats
    end: Floats
    cost: Floats
    way: Indices

    @classmethod
    def noded(cls, lines: Sequence[tuple[Geometries, float]]) -> "Ways":
        """Lines meet wherever they cross, and where they overlap the cheapest counts."""
        drawn = np.concatenate([np.empty(0, object), *(shapes for shapes, _ in lines)])
        merged = shapely.line_merge(shapely.union_all(drawn, grid_size=PRECISION))
        start, end, way = _segments(shapely.segmentize(shapely.get_parts(merged), LONGEST_SEGMENT))
        cost = np.full(len(way), np.inf)
        for shapes, price in sorted(lines, key=lambda layer: layer[1]):
            tree = shapely.STRtree(straight(*_segments(shapes)[:2]))
            on_layer = np.flatnonzero(np.isinf(cost))
            # Two probes, because a line that merely ends beside a segment can touch one.
            for share in (0.25, 0.75):
                probes = shapely.points(start[on_layer] + share * (end - start)[on_layer])
                on_layer = on_layer[np.unique(tree.query(probes, "dwithin", 2 * PRECISION)[0])]
            cost[on_layer] = price
        return cls(start, end, cost, way)

    @cached_property
    def length(self) -> Floats:
        return span(self.start, self.end)

    @cached_property
    def offsets(self) -> Indices:
        """Way k has the segments from `offsets[k]` up to `offsets[k + 1]`."""
        return np.concatenate([[0], np.cumsum(np.bincount(self.way))])

    @cached_property
    def spent(self) -> Floats:
        """The running total of cost × length, before each segment and after the last."""
        return np.concatenate([[0], np.cumsum(self.cost * self.length)])

    @cached_property
    def weight(self) -> Floats:
        return np.diff(self.spent[self.offsets])

    @cached_property
    def tips(self) -> Floats:
        """The first and the last point of each way."""
        return np.stack([self.start[self.offsets[:-1]], self.end[self.offsets[1:] - 1]], axis=1)

    @cached_property
    def nodes(self) -> Indices:
        """The numbers of the first and the last node of each way."""
        return np.unique(self.tips.reshape(-1, 2), axis=0, return_inverse=True)[1].reshape(-1, 2)

    @cached_property
    def loose_ends(self) -> tuple[Floats, Floats]:
        """The points where only one way ends, and its cost there."""
        loose = np.bincount(self.nodes.ravel())[self.nodes] == 1
        outermost = np.column_stack([self.offsets[:-1], self.offsets[1:] - 1])
        return self.tips[loose], self.cost[outermost[loose]]

    @cached_property
    def adjacency(self) -> csr_array:
        """The weight of the cheapest way between every two neighbouring nodes."""
        order = np.argsort(self.weight)
        pairs = np.stack([self.nodes[order], self.nodes[order, ::-1]], axis=1).reshape(-1, 2)
        pairs, first = np.unique(pairs, axis=0, return_index=True)
        return csr_array((self.weight[order[first // 2]], tuple(pairs.T)))

    @cached_property
    def boxes(self) -> tuple[Floats, Floats]:
        low, high = np.minimum(self.start, self.end), np.maximum(self.start, self.end)
        first = self.offsets[:-1]
        return np.minimum.reduceat(low, first), np.maximum.reduceat(high, first)

    def least_gap(self, point: Floats) -> Floats:
        """A lower bound on the distance from `point` to each way."""
        return span(point, np.clip(point, *self.boxes))

    def shape(self, way: int) -> Floats:
        first, stop = self.offsets[way : way + 2]
        return np.vstack([self.start[first:stop], self.end[stop - 1]])

    def entries(
        self, point: Floats, ways: Indices, off_network: float, spares: bool
    ) -> tuple[Indices, Floats]:
        """The segments and points at which it is locally cheapest to enter `ways` from `point`.

        By Snell's law a traveller leans in the direction of travel, by the angle whose sine is
        the ratio of the two costs. With an infinite `off_network` these are the nearest points.
        `spares` adds points at regular steps, for when a barrier hides the best ones.
        """
        ranges = (np.arange(*self.offsets[way : way + 2]) for way in ways)
        chosen = np.concatenate([np.empty(0, np.intp), *ranges])
        start, end, length = self.start[chosen], self.end[chosen], self.length[chosen]
        foot = np.sum((point - start) * (end - start), axis=1) / length**2
        height = span(point, start + foot[:, None] * (end - start))
        lean = height / length * np.tan(np.arcsin(np.minimum(self.cost[chosen] / off_network, 1)))
        first = np.isin(chosen, self.offsets[ways])
        last = np.roll(first, -1)
        found = []
        for share in (np.clip(foot + lean, 0, 1), np.clip(foot - lean, 0, 1)):
            turns = last | (np.roll(share, -1) == 0)
            best = np.where(share == 0, first, (share < 1) | turns)
            found.append(np.column_stack([chosen, share])[best])
        if spares:
            steps = np.diff(np.cumsum(length) // LONGEST_SEGMENT, prepend=0) > 0
            found.append(np.column_stack([chosen, np.zeros(len(chosen))])[steps | first])
            found.append(np.column_stack([chosen, np.ones(len(chosen))])[last])
        unique = np.unique(np.vstack(found), axis=0)
        segments, share = unique[:, 0].astype(np.intp), unique[:, 1:]
        # In this form a share of 0 or 1 gives the vertex to the last digit.
        return segments, (1 - share) * self.start[segments] + share * self.end[segments]

    def cut(self, segments: Indices, points: Floats) -> "Ways":
        """With a node at each of `points`, which lie on `segments`."""
        parent = np.concatenate([np.arange(len(self.way)), segments])
        start = np.vstack([self.start, points])
        opens = np.concatenate([np.diff(self.way, prepend=-1) > 0, np.ones(len(points), bool)])
        order = np.lexsort((span(start, self.start[parent]), parent))
        parent, start, opens = parent[order], start[order], opens[order]
        continued = np.diff(parent, append=-1) == 0
        end = np.where(continued[:, None], np.roll(start, -1, axis=0), self.end[parent])
        return _tidied(start, end, self.cost[parent], np.cumsum(opens))

    def with_legs(self, start: Floats, end: Floats, cost: Floats | float) -> "Ways":
        """With a straight way from each `start` to its `end`. It meets others only at nodes."""
        return _tidied(
            np.vstack([self.start, start]),
            np.vstack([self.end, end]),
            np.concatenate([self.cost, np.broadcast_to(cost, len(start))]),
            np.concatenate([self.way, len(self.way) + 1 + np.arange(len(start))]),
        )


def span(start: Floats, end: Floats) -> Floats:
    """The straight distance from each point of `start` to its point of `end`."""
    return np.hypot(*(end - start).T)


def straight(start: Floats, end: Floats) -> Geometries:
    """The straight line from each point of `start` to its point of `end`."""
    return shapely.linestrings(np.stack(np.broadcast_arrays(start, end), axis=1))


def _segments(lines: Geometries) -> tuple[Floats, Floats, Indices]:
    points, line = shapely.get_coordinates(lines, return_index=True)
    within = (line[:-1] == line[1:]) & (points[:-1] != points[1:]).any(axis=1)
    return points[:-1][within], points[1:][within], line[1:][within]


def _tidied(start: Floats, end: Floats, cost: Floats, way: Indices) -> Ways:
    kept = (start != end).any(axis=1)
    return Ways(start[kept], end[kept], cost[kept], np.unique(way[kept], return_inverse=True)[1])
