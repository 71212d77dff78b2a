"""Shortest paths on a graph, from one origin or from many.

The kernels are imported where they are used, since Numba is slow to load.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from geography.maps.grid import Floats

# From this many origins, neighbours may be near enough to be searched from together.
CROWD = 300


def path(graph: csr_array, origin: int, destination: int) -> list[int]:
    """The nodes of the cheapest way from `origin` to `destination`; none if there is no way."""
    found, before = dijkstra(graph, indices=origin, return_predecessors=True)
    steps = [destination] if np.isfinite(found[destination]) else []
    while steps and steps[-1] != origin:
        steps.append(before[steps[-1]])
    return steps[::-1]


class Search:
    """The engine for a `graph` [from, to], whose first nodes are the sites at `points` (x, y).

    A trip from site k sets out from the node `departures` + k. Threads can share the engine.
    """

    def __init__(self, graph: csr_array, points: Floats, departures: int = 0) -> None:
        self._graph = graph.indptr, graph.indices, graph.data
        self._points, self._departures = points, departures
        # How many more searches together may fail than succeed before no more are tried.
        self._patience = 0
        self.work = 1 + graph.nnz // 100 + graph.shape[0] // 5

    def from_origin(self, origin: int) -> Floats:
        from geography.engines.network.kernels import search

        return search(self._graph, self._departures + int(origin), len(self._points))

    def grouped(self, origins: list[int], size: int) -> tuple[list[int], int]:
        """The `origins` in the order in which to measure, and a good batch of about `size`."""
        from geography.engines.network.kernels import LANES, hilbert

        if len(origins) < CROWD:
            return origins, size
        self._patience, order = 3, np.argsort(hilbert(self._points[origins]))
        return [origins[k] for k in order], LANES * (1 + size // LANES)

    def from_origins(self, origins: list[int]) -> dict[int, Floats]:
        """The distances from each of `origins`, the same to the last digit however grouped."""
        from geography.engines.network.kernels import LANES, search_together

        found: dict[int, Floats] = {}
        for first in range(0, len(origins), LANES):
            if self._patience > 0:
                group = np.resize(origins[first : first + LANES], LANES)
                columns, is_finished = search_together(self._graph, self._departures + group)
                self._patience += 1 if is_finished else -1
                if is_finished:
                    found |= zip(group.tolist(), columns[: len(self._points)].T.copy(), strict=True)
        return found | {k: self.from_origin(k) for k in origins if k not in found}
