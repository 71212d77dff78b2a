"""Least-cost distances on a large raster, through a small graph drawn on it.

A cheapest path is straight wherever the cost is uniform, and bends only where the cost changes.
So the graph has close nodes on the cheap side of every change (along roads, coasts and walls), and
a sparse lattice elsewhere. An edge is a straight line, and weighs the raster's integral along it.
Every distance is therefore the cost of a real path on the raster.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import label, maximum_filter
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import Delaunay, KDTree

from geography.maps.grid import Floats, Grid

Pairs = NDArray[np.intp]

# Spacings and reaches, in cells. A reach of 3.2 spacings gives 32 directions.
CLOSE, CLOSE_REACH = 4, 11.0
SPARSE, SPARSE_REACH = 16, 51.5
RAMP_REACH, RAMP_SECTORS = 36.0, 12
SITE_REACH = 80.0
# Neighbouring costs within this ratio count as uniform.
UNIFORM_RATIO = 1.02
SAMPLES_A_CELL = 1.5
SAMPLES_AT_ONCE = 1_000_000


def near_changes(costs: Floats) -> NDArray[np.bool_]:
    """The cells within two of a clearly dearer one."""
    single = costs.astype(np.float32)
    return maximum_filter(single, 5) > UNIFORM_RATIO * single


class Lattice:
    """The lattice engine, on the `costs` of a kilometre in each cell, for sites at `positions`."""

    def __init__(self, grid: Grid, costs: Floats, positions: Floats) -> None:
        self._grid, self._sites = grid, len(positions)
        close, sparse = _close_nodes(costs), _sparse_nodes(costs)
        self._nodes = nodes = np.vstack([positions, close, sparse])
        ends = _edges(positions, close, sparse)
        weights = _integrals((costs * grid.cell_lengths).astype(np.float32), nodes, ends, close)
        ends, weights = ends[np.isfinite(weights)], weights[np.isfinite(weights)]
        both = np.vstack([ends, ends[:, ::-1]]).astype(np.int32)
        self._graph = csr_array((np.tile(weights, 2), tuple(both.T)), shape=(len(nodes),) * 2)
        self.work = 1 + self._graph.nnz // 25

    def from_origin(self, origin: int) -> Floats:
        return dijkstra(self._graph, indices=origin)[: self._sites]

    def route(self, origin: int, destination: int) -> Floats:
        found, before = dijkstra(self._graph, indices=origin, return_predecessors=True)
        steps = [destination] if np.isfinite(found[destination]) else []
        while steps and steps[-1] != origin:
            steps.append(before[steps[-1]])
        return self._grid.coordinates(self._nodes[steps[::-1]])

    def misses_a_passage(self, costs: Floats) -> bool:
        """Whether sites that the raster joins, by some crooked gap, are apart in the graph."""
        if np.isfinite(costs).all():
            return False
        cells = tuple(np.rint(self._nodes[: self._sites]).astype(int).T)
        on_raster = label(np.isfinite(costs))[0][cells]
        in_graph = connected_components(self._graph, directed=False)[1][: self._sites]
        groups = np.unique(np.column_stack([on_raster, in_graph])[on_raster > 0], axis=0)
        return len(groups) > len(np.unique(groups[:, 0]))


def _close_nodes(costs: Floats) -> Floats:
    """In each block, for each level of cost, the changing cell nearest to the middle of them."""
    cells = np.argwhere(near_changes(costs))
    levels = np.unique(np.rint(4 * np.log(costs[tuple(cells.T)])), return_inverse=True)[1]
    blocks = np.ravel_multi_index(tuple((cells // CLOSE).T), costs.shape)
    group = np.unique(levels * costs.size + blocks, return_inverse=True)[1]
    middles = np.column_stack([np.bincount(group, axis) / np.bincount(group) for axis in cells.T])
    order = np.lexsort((np.sum((cells - middles[group]) ** 2, axis=1), group))
    return cells[order[np.unique(group[order], return_index=True)[1]]].astype(float)


def _sparse_nodes(costs: Floats) -> Floats:
    return SPARSE * np.argwhere(np.isfinite(costs[::SPARSE, ::SPARSE])).astype(float)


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


def _integrals(raster: NDArray[np.float32], nodes: Floats, ends: Pairs, close: Floats) -> Floats:
    starts, spans = nodes[ends[:, 0]], nodes[ends[:, 1]] - nodes[ends[:, 0]]
    lengths = np.hypot(*spans.T)
    counts = np.ceil(SAMPLES_A_CELL * lengths).astype(int).clip(min=1)
    # A line that passes near no change needs only a few samples.
    nearest = KDTree(close).query(starts + spans / 2, distance_upper_bound=SITE_REACH)[0]
    counts[nearest > lengths / 2 + 3 * CLOSE] = 4

    means, flat = np.empty(len(ends)), raster.ravel()
    starts, spans = (starts + 0.5).astype(np.float32), spans.astype(np.float32)
    for count in np.unique(counts):
        along = ((np.arange(count) + 0.5) / count).astype(np.float32)
        chosen = np.flatnonzero(counts == count)
        for edges in np.array_split(chosen, 1 + count * len(chosen) // SAMPLES_AT_ONCE):
            rows, columns = (
                (starts[edges, axis, None] + spans[edges, axis, None] * along).astype(np.int32)
                for axis in (0, 1)
            )
            means[edges] = flat[rows * raster.shape[1] + columns].mean(axis=1)
    # A sparse graph takes a weight of zero for no edge.
    return means * np.maximum(lengths, 1e-9)
