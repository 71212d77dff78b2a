"""Ferries join their terminals, which the engines measure like any other site."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj
import shapely
from numpy.typing import NDArray
from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

from geography.errors import MapError
from geography.grid import DEGREES, Floats, Region
from geography.layers import Ferry, present

ENDS = "start", "end"


@dataclass(frozen=True)
class Crossings:
    """Line k, in degrees, runs from terminal 2k to terminal 2k + 1 and costs `fares[k]`."""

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
        count = len(matrix) - len(self.terminals)
        best = matrix[:count, :count].copy()
        for terminal, onward in enumerate(self.to_terminals(matrix), count):
            np.minimum(best, matrix[:count, terminal, None] + onward, out=best)
        return best

    def to_terminals(self, matrix: Floats) -> Floats:
        """The distance to each terminal from each place, by land and ferry."""
        count = len(matrix) - len(self.terminals)
        between = shortest_path(self._graph(matrix[count:, count:])) if len(self.lines) else []
        reached = [np.min(row[:, None] + matrix[count:, :count], axis=0) for row in between]
        return np.reshape(reached, (-1, count))

    def legs(self, matrix: Floats, origin: int, destination: int) -> list[tuple[int, int] | Floats]:
        """The way in order: pairs of sites to go between overland, and ferries' coordinates."""
        count = len(matrix) - len(self.terminals)
        sites = [*range(count, len(matrix)), origin, destination]
        graph = self._graph(matrix[np.ix_(sites, sites)])
        before = shortest_path(graph, indices=len(sites) - 2, return_predecessors=True)[1]
        legs: list[tuple[int, int] | Floats] = []
        last = len(sites) - 1
        while (first := before[last]) >= 0:
            line = first // 2
            paired = line == last // 2 < len(self.lines)
            if paired and self.fares[line] < matrix[sites[first], sites[last]]:
                legs.append(shapely.get_coordinates(self.lines[line])[:: 1 if first < last else -1])
            else:
                legs.append((sites[first], sites[last]))
            last = first
        return legs[::-1]

    def _graph(self, overland: Floats) -> object:
        weights, starts = overland.copy(), 2 * np.arange(len(self.lines))
        for pair in ((starts, starts + 1), (starts + 1, starts)):
            weights[pair] = np.minimum(weights[pair], self.fares)
        return csgraph_from_dense(weights, null_value=np.inf)
