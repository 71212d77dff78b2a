"""Ferries, which shorten the distances that an engine measures overland between sites.

Its matrices are [destination, origin], and on both sides the terminals come after the places.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj
import shapely
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

from geography.errors import MapError
from geography.maps.grid import DEGREES, Floats, Region
from geography.maps.layers import Ferry, present

ENDS = "start", "end"


@dataclass(frozen=True)
class Crossings:
    """The ferries' lines within a region.

    Line k, in degrees, runs from terminal 2k to terminal 2k + 1 and costs `fares[k]`.
    """

    lines: NDArray[np.object_]
    fares: Floats
    terminals: pd.DataFrame

    @classmethod
    def within(cls, region: Region, ferries: Sequence[Ferry]) -> "Crossings":
        lines: list[shapely.LineString] = []
        fares, names, ends = [], [], []
        for ferry in ferries:
            merged = shapely.line_merge(present(ferry.shapes).to_crs(DEGREES).to_numpy())
            count = len(lines)
            for number, line in enumerate(shapely.get_parts(merged), 1):
                both = shapely.get_coordinates(line)[[0, -1]]
                if region.contains(both).all():
                    km = pyproj.Geod(ellps="WGS84").geometry_length(line) / 1000
                    lines.append(line)
                    fares.append(ferry.boarding + ferry.cost * km)
                    ends.append(both)
                    names += [f"the {end} of line {number} of {ferry.name}" for end in ENDS]
            if len(lines) == count:
                raise MapError(f"The ferry {ferry.name} has no line near the places. Check it.")
        terminals = pd.DataFrame(np.reshape(ends, (-1, 2)), names, ["lon", "lat"])
        return cls(np.array(lines, dtype=object), np.array(fares), terminals)

    def shorten(self, matrix: Floats) -> Floats:
        """Distances between the places, from those overland between places, then terminals."""
        rows, columns = np.subtract(matrix.shape, len(self.terminals))
        best = matrix[:rows, :columns].copy() if len(self.lines) else matrix
        for terminal, onward in enumerate(self.to_terminals(matrix), columns):
            np.minimum(best, matrix[:rows, terminal, None] + onward, out=best)
        return best

    def to_terminals(self, matrix: Floats) -> Floats:
        """The distance to each terminal from each place, by land and ferry."""
        rows, columns = np.subtract(matrix.shape, len(self.terminals))
        between = shortest_path(self._graph(matrix[rows:, columns:])) if len(self.lines) else []
        reached = [np.min(row[:, None] + matrix[rows:, :columns], axis=0) for row in between]
        return np.reshape(reached, (-1, columns))

    def legs(self, matrix: Floats) -> list[tuple[int, int] | Floats]:
        """The way in order: pairs of sites to go between overland, and ferries' coordinates.

        The sites of `matrix` are the origin, the destination and the terminals.
        """
        order = [*range(2, len(matrix)), 0, 1]
        graph = self._graph(matrix[np.ix_(order, order)].T)
        before = shortest_path(graph, indices=len(order) - 2, return_predecessors=True)[1]
        legs: list[tuple[int, int] | Floats] = []
        last = len(order) - 1
        while (first := before[last]) >= 0:
            line = first // 2
            paired = line == last // 2 < len(self.lines)
            if paired and self.fares[line] < matrix[order[last], order[first]]:
                legs.append(shapely.get_coordinates(self.lines[line])[:: 1 if first < last else -1])
            else:
                legs.append((order[first], order[last]))
            last = first
        return legs[::-1]

    def added_to(self, graph: csr_array, places: int) -> csr_array:
        """With the ferries, a `graph` whose nodes are so many `places` and then the terminals."""
        # Each ferry has a node of its own, so that it stays apart from any edge overland.
        count, edges = len(self.lines), graph.tocoo()
        terminal, ferry = places + np.arange(2 * count), graph.shape[0] + np.arange(2 * count) // 2
        ends = np.hstack([edges.coords, [terminal, ferry], [ferry, terminal]]).astype(np.int32)
        costs = np.append(edges.data, np.tile(np.repeat(self.fares / 2, 2), 2))
        return csr_array((costs, tuple(ends)), shape=(graph.shape[0] + count,) * 2)

    def _graph(self, overland: Floats) -> object:
        weights, starts = overland.copy(), 2 * np.arange(len(self.lines))
        for pair in ((starts, starts + 1), (starts + 1, starts)):
            weights[pair] = np.minimum(weights[pair], self.fares)
        return csgraph_from_dense(weights, null_value=np.inf)
