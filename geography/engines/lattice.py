"""Least-cost distances on a large raster, through a small graph drawn on it.

A cheapest path is straight wherever the cost is uniform, and bends only where the cost changes.
So the graph has close nodes on the cheap side of every change (along roads, coasts and walls), and
a sparse lattice elsewhere. An edge is a straight line, and weighs the raster's integral along it.
Every distance is therefore the cost of a real path on the raster.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import label, maximum_filter
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, KDTree

from geography.engines.marching import START_RADIUS
from geography.engines.search import path
from geography.maps.grid import Floats, Grid

Pairs = NDArray[np.intp]

# Spacings and reaches, in cells. A reach of 3.2 spacings gives 32 directions.
CLOSE, CLOSE_REACH = 4, 11.0
SPARSE, SPARSE_REACH = 16, 51.5
RAMP_REACH, RAMP_SECTORS = 36.0, 12
SITE_REACH, SITE_NODES = 80.0, 3
# Neighbouring costs within this ratio count as uniform.
UNIFORM_RATIO = 1.02
# A share of an edge that is only rounding.
TINY = 1e-9


def near_changes(costs: Floats) -> NDArray[np.bool_]:
    """The cells within two of a clearly dearer one."""
    single = costs.astype(np.float32)
    return maximum_filter(single, 5) > UNIFORM_RATIO * single


class Lattice:
    """The lattice engine, on the `costs` of a kilometre in each cell, for sites at `positions`.

    They are the first nodes of its `graph`.
    """

    def __init__(self, grid: Grid, costs: Floats, positions: Floats) -> None:
        self._grid, self._sites = grid, len(positions)
        # Nodes are counted from the projection's centre, since a far line can move the corner.
        corner = np.rint(np.array([-grid.north, grid.west]) / (1000 * grid.cell_km)).astype(np.intp)
        close, sparse = _close_nodes(costs, corner, positions), _sparse_nodes(costs, corner)
        self._nodes = nodes = np.vstack([positions, close, sparse])
        ends = _edges(positions, close, sparse)
        raster, homes = (costs * grid.cell_lengths).astype(np.float32), np.zeros(len(nodes))
        homes[: self._sites] = raster[tuple(np.rint(positions).astype(int).T)]
        weights = _compiled()(raster, nodes, ends, homes)
        ends, weights = ends[np.isfinite(weights)], weights[np.isfinite(weights)]
        both = np.vstack([ends, ends[:, ::-1]]).astype(np.int32)
        self.graph = csr_array((np.tile(weights, 2), tuple(both.T)), shape=(len(nodes),) * 2)

    def route(self, origin: int, destination: int) -> Floats:
        return self._grid.coordinates(self._nodes[path(self.graph, origin, destination)])

    def misses_a_passage(self, costs: Floats) -> bool:
        """Whether sites that the raster joins, by some crooked gap, are apart in the graph."""
        if np.isfinite(costs).all():
            return False
        cells = tuple(np.rint(self._nodes[: self._sites]).astype(int).T)
        on_raster = label(np.isfinite(costs))[0][cells]
        in_graph = connected_components(self.graph, directed=False)[1][: self._sites]
        groups = np.unique(np.column_stack([on_raster, in_graph])[on_raster > 0], axis=0)
        return len(groups) > len(np.unique(groups[:, 0]))


def _close_nodes(costs: Floats, corner: Pairs, sites: Floats) -> Floats:
    """In each block, for each level of cost, the changing cell nearest to the middle of them.

    The changing cells nearest to each site are nodes too, so that its way to a road is direct.
    """
    cells = np.argwhere(near_changes(costs))
    levels = np.unique(np.rint(4 * np.log(costs[tuple(cells.T)])), return_inverse=True)[1]
    blocks = np.ravel_multi_index(tuple(((cells + corner % CLOSE) // CLOSE).T), costs.shape)
    group = np.unique(levels * costs.size + blocks, return_inverse=True)[1]
    middles = np.column_stack([np.bincount(group, axis) / np.bincount(group) for axis in cells.T])
    # Rounded, so that ties fall the same way wherever the grid's corner is.
    order = np.lexsort((np.sum((cells - middles[group]) ** 2, axis=1).round(6), group))
    nearest = KDTree(cells).query(sites, SITE_NODES, distance_upper_bound=CLOSE_REACH)[1]
    chosen = order[np.unique(group[order], return_index=True)[1]]
    return cells[np.union1d(chosen, nearest[nearest < len(cells)])].astype(float)


def _sparse_nodes(costs: Floats, corner: Pairs) -> Floats:
    row, column = first = -corner % SPARSE
    is_open = np.isfinite(costs[row::SPARSE, column::SPARSE])
    return (first + SPARSE * np.argwhere(is_open)).astype(float)


def _edges(sites: Floats, close: Floats, sparse: Floats) -> Pairs:
    nodes = np.vstack([sites, close, sparse])
    first_close, first_sparse = len(sites), len(sites) + len(close)
    among_sparse = KDTree(sparse).query_pairs(SPARSE_REACH, output_type="ndarray")
    steps = np.rint((sparse[among_sparse[:, 0]] - sparse[among_sparse[:, 1]]) / SPARSE).astype(int)
    ends = [
        _within(sites, nodes, SITE_REACH),
        KDTree(close).query_pairs(CLOSE_REACH, output_type="ndarray") + first_close,
        _across_gaps(close) + first_close,
        among_sparse[np.gcd(*steps.T) == 1] + first_sparse,
        _ramps(sparse, close) + np.array([first_sparse, first_close]),
    ]
    pairs = np.sort(np.vstack(ends), axis=1)
    keys = np.unique(pairs[pairs[:, 0] != pairs[:, 1]] @ [len(nodes), 1])
    return np.column_stack(np.divmod(keys, len(nodes)))


def _within(first: Floats, second: Floats, reach: float) -> Pairs:
    near = KDTree(first).sparse_distance_matrix(KDTree(second), reach, output_type="ndarray")
    return np.column_stack([near["i"], near["j"]])


def _ramps(sparse: Floats, close: Floats) -> Pairs:
    """From each sparse node to the nearest close node in each direction."""
    pairs = _within(sparse, close, RAMP_REACH)
    offsets = close[pairs[:, 1]] - sparse[pairs[:, 0]]
    sectors = np.rint(np.arctan2(*offsets.T) / (2 * np.pi) * RAMP_SECTORS).astype(int)
    group = pairs[:, 0] * RAMP_SECTORS + sectors % RAMP_SECTORS
    order = np.lexsort((np.hypot(*offsets.T), group))
    return pairs[order[np.unique(group[order], return_index=True)[1]]]


def _across_gaps(close: Floats) -> Pairs:
    """Join each close node to its natural neighbours, such as those on the next road."""
    if len(close) < 4:
        return np.empty((0, 2), np.intp)
    corners = Delaunay(close, qhull_options="QJ").simplices
    pairs = np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]]).astype(np.intp)
    return pairs[np.hypot(*(close[pairs[:, 0]] - close[pairs[:, 1]]).T) <= SITE_REACH]


@cache
def _compiled() -> Callable[..., Floats]:
    from numba import njit  # It is slow to load.

    return njit(cache=True)(_integrals)


def _integrals(raster: NDArray[np.float32], nodes: Floats, ends: Pairs, homes: Floats) -> Floats:
    """The exact integral of `raster` along each edge, cell by cell (Amanatides and Woo).

    As in fast marching, the start circle of a site costs at least what the site's cell does, which
    `homes` gives. A road is drawn wider than it is, so its nearest corner is nearer than the road.
    """
    weights = np.empty(len(ends))
    for edge in range(len(ends)):
        y, x = nodes[ends[edge, 0], 0] + 0.5, nodes[ends[edge, 0], 1] + 0.5
        down, across = nodes[ends[edge, 1], 0] + 0.5 - y, nodes[ends[edge, 1], 1] + 0.5 - x
        row, column = int(y), int(x)
        row_step, column_step = 1 if down > 0 else -1, 1 if across > 0 else -1
        # As shares of the edge: the way across a row or a column, and to the next one.
        a_row, a_column = 1 / max(abs(down), TINY), 1 / max(abs(across), TINY)
        next_row = abs(row + (down > 0) - y) * a_row if down else math.inf
        next_column = abs(column + (across > 0) - x) * a_column if across else math.inf
        # A sparse graph takes a weight of zero for no edge.
        length = max(math.hypot(down, across), TINY)
        total, done, circle = 0.0, 0.0, START_RADIUS / length
        first, last = homes[ends[edge, 0]], homes[ends[edge, 1]]
        if first and not last and circle > 1:
            total = math.inf
        while total < math.inf:
            reached = min(next_row, next_column, 1.0)
            cost = raster[row, column]
            total += cost * max(reached - done, TINY)
            if first > cost and done < circle:
                total += (first - cost) * (min(reached, circle) - done)
            if last > cost and reached > 1 - circle:
                total += (last - cost) * (reached - max(done, 1 - circle))
            if reached >= 1:
                break
            done, past_row, past_column = reached, row + row_step, column + column_step
            is_corner = abs(next_row - next_column) < TINY
            if is_corner and min(raster[past_row, column], raster[row, past_column]) == math.inf:
                total = math.inf
            if next_row < reached + TINY:
                row, next_row = past_row, next_row + a_row
            if next_column < reached + TINY:
                column, next_column = past_column, next_column + a_column
        weights[edge] = total * length
    return weights
