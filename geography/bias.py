"""How far the size of a grid's cells moves its distances, measured on a seeded sample.

Distances on cells are compared with the network engine's. The network engine's own, where its nodes
are farther apart than a raster's pixels, are compared in small windows with a node on every pixel.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from geography.maps.grid import Box, Floats

if TYPE_CHECKING:
    from geography.engines.network import Network

SEED = 0
# The sample is every pair of this many origins and this many destinations, and their neighbours.
SAMPLE = 8
# So many windows, of so many pixels a side or so many of the nodes' spacings, take a few seconds.
WINDOWS, WINDOW_PIXELS, WINDOW_SPACINGS = 3, 120, 16
# A run warns of a larger bias than these: over all pairs, and between neighbours.
MOST_BIAS, MOST_NEAR_BIAS = 0.03, 0.10


@dataclass(frozen=True)
class Bias:
    """The relative errors of a sample of distances. A negative one is a distance that is too short.

    Attributes:
        median: Over all the pairs.
        near: The median over the pairs of an origin and its nearest destination.
        worst: The largest in size.
        pairs: How many pairs there are.
        mismatched: How many of them have a way in only one of the two measurements.
    """

    median: float
    near: float
    worst: float
    pairs: int
    mismatched: int

    @classmethod
    def of(cls, samples: list[tuple[Floats, Floats, Floats]]) -> "Bias | None":
        """From `samples` of the distances found, right and straight, each [origin, end]."""
        errors, near, mismatched = [np.empty(0)], [np.empty(0)], 0
        for found, right, straight in samples:
            is_usable = np.isfinite(found) & np.isfinite(right) & (right > 0) & (straight > 0)
            error = np.divide(found, right, out=np.ones(right.shape), where=is_usable) - 1
            nearest = np.where(is_usable, straight, np.inf).min(axis=1, keepdims=True)
            errors.append(error[is_usable])
            near.append(error[is_usable & (straight == nearest)])
            mismatched += int(np.sum(np.isinf(found) != np.isinf(right)))
        every = np.concatenate(errors)
        if len(every) == 0:
            return cls(0.0, 0.0, 0.0, mismatched, mismatched) if mismatched else None
        medians = (float(np.median(part)) for part in (every, np.concatenate(near)))
        worst = float(every[np.abs(every).argmax()])
        return cls(next(medians), next(medians), worst, len(every) + mismatched, mismatched)

    def warning(self, engine: str) -> str | None:
        """What to tell the user of `engine`, if the bias is large."""
        faults = []
        if abs(self.median) > MOST_BIAS or abs(self.near) > MOST_NEAR_BIAS:
            faults.append(
                f"distances are {_in_words(self.median)} at the median, "
                f"{_in_words(self.near)} between neighbours, and {_in_words(self.worst)} at worst"
            )
        if self.mismatched:
            faults.append(f"{self.mismatched} are joined in one and cut off in the other")
        if not faults:
            return None
        if engine == "network":
            against = "a node on every pixel"
            remedy = "Lower cell_km or, if the graph is at its largest, margin_km."
        else:
            against, remedy = "the network engine", 'Lower cell_km, or set engine = "network".'
        return (
            f"The grid is too coarse for this map. In a sample of {self.pairs} pairs compared with "
            f"{against}, {'; '.join(faults)}. {remedy}"
        )


def bias_of_cells(
    matrix: Floats, origins: Floats, destinations: Floats, network: Callable[[Floats], "Network"]
) -> Bias | None:
    """That of a `matrix` [destination, origin] between two lists of (x, y).

    `network` gives the network engine for any sites.
    """
    random = np.random.default_rng(SEED)
    starts, ends = (random.permutation(len(side))[:SAMPLE] for side in (origins, destinations))
    straight = cdist(origins[starts], destinations)
    ends = np.union1d(ends, np.where(straight > 0, straight, np.inf).argmin(axis=1))
    sites, site = np.unique([*origins[starts], *destinations[ends]], axis=0, return_inverse=True)
    right = dijkstra(network(sites).graph, indices=site[: len(starts)])[:, site[len(starts) :]]
    return Bias.of([(matrix[np.ix_(ends, starts)].T, right, straight[:, ends])])


def bias_of_nodes(
    coarse: "Network", places: Floats, network: Callable[[Floats, Box], "Network"]
) -> Bias | None:
    """That of a `coarse` network, in windows between its `places` at (x, y).

    `network` gives the network engine with a node on every pixel, for any sites in any window.
    """
    if (sizes := coarse.coarseness) is None:
        return None
    half = max(WINDOW_PIXELS * sizes[0], WINDOW_SPACINGS * sizes[1]) / 2
    random, tree, samples = np.random.default_rng(SEED), KDTree(coarse.points), []
    on_rasters = KDTree(coarse.raster_points, balanced_tree=False)
    for _ in range(WINDOWS):
        first, last = random.choice(places, 2, replace=False)
        spot = first + random.uniform() * (last - first)
        middle = coarse.raster_points[on_rasters.query(spot)[1]]
        # The trips run between the coarse graph's own nodes, and both stay in the window.
        inside = np.sort(tree.query_ball_point(middle, half, p=np.inf))
        spots = middle + half * random.uniform(-0.8, 0.8, (SAMPLE, 2))
        nodes = np.unique(cdist(spots, coarse.points[inside]).argmin(axis=1))
        sites = coarse.points[inside[nodes]]
        found = dijkstra(coarse.graph[inside][:, inside], indices=nodes)[:, nodes]
        fine = network(sites, (*(middle - half), *(middle + half))).graph
        right = dijkstra(fine, indices=range(len(sites)))[:, : len(sites)]
        # Both are the costs of real routes. The window's edge, and not the grid, may cut one off.
        right = np.where(np.isinf(found), np.inf, np.minimum(found, right))
        samples.append((found, right, cdist(sites, sites)))
    return Bias.of(samples)


def _in_words(error: float) -> str:
    return f"{abs(error):.1%} too {'short' if error < 0 else 'long'}"
