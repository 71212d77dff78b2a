"""Shortest paths on a graph, from one origin or from many."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from geography.maps.grid import Floats

# From this many origins, neighbours are near enough to be searched from together.
CROWD = 600
# Together, each origin takes about this share of the time.
TOGETHER = 1 / 5


class Search:
    """The engine for a `graph` [from, to], whose first nodes are the sites at `points` (x, y).

    A trip from site k sets out from the node `departures` + k.
    """

    def __init__(self, graph: csr_array, points: Floats, departures: int = 0) -> None:
        self._graph, self._points, self._departures = graph, points, departures
        self._is_crowd = False
        self.work = 1 + graph.nnz // 100 + graph.shape[0] // 5

    def from_origin(self, origin: int) -> Floats:
        return dijkstra(self._graph, indices=self._departures + origin)[: len(self._points)].copy()

    def grouped(self, origins: list[int], size: int) -> tuple[list[int], int]:
        """The `origins` in the order in which to measure, and a good batch of about `size`."""
        if len(origins) < CROWD:
            return origins, size
        from geography.engines.network.kernels import LANES, hilbert  # Numba is slow to load.

        self._is_crowd, self.work = True, 1 + int(TOGETHER * self.work)
        order = np.argsort(hilbert(self._points[origins]))
        return [origins[k] for k in order], LANES * (1 + size // LANES)

    def from_origins(self, origins: list[int]) -> dict[int, Floats]:
        """The distances from each of `origins`, the same to the last digit however grouped."""
        found: dict[int, Floats] = {}
        if self._is_crowd:
            from geography.engines.network.kernels import LANES, search_together

            graph = self._graph.indptr, self._graph.indices, self._graph.data
            for first in range(0, len(origins), LANES):
                group = np.resize(origins[first : first + LANES], LANES)
                columns, is_finished = search_together(*graph, self._departures + group)
                if is_finished:
                    found |= zip(group.tolist(), columns[: len(self._points)].T.copy(), strict=True)
        return found | {k: self.from_origin(k) for k in origins if k not in found}
