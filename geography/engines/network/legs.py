"""The straight legs over the ground: between its nodes, and between it and the lines."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from geography.engines.network import kernels
from geography.engines.network.graph import Links, digraph, joined
from geography.engines.network.ground import Ground
from geography.engines.network.kernels import Indices, Tree
from geography.engines.network.lines import Junctions, Lines, span
from geography.maps.grid import Floats, Mask

# Where more than this many are within a leg's reach, only some of the farther ones get legs.
MOST_NODES, MOST_PORTALS = 160, 1500
# A portal looks for the best entries within this share of its reach. Beyond, portals serve as well.
ENTRY_REACH = 1 / 2
# The numbers of nodes, and of sites with their longer reach, that a thread takes at a time.
NODES_AT_ONCE, SITES_AT_ONCE = 2000, 16

# The number of a leg's source, its position on a line, and its costs there and back.
Ramps = tuple[Indices, Floats, Floats]


def among(ground: Ground, spots: Floats, reaches: Floats, threads: int) -> Links:
    """The legs between two `spots` that either of them reaches, each once."""
    tree, is_open = Tree.of(spots, spots), np.isfinite(ground.costs(spots))
    points = spots[:, :2].copy()

    def near(part: slice) -> tuple[Indices, Indices, Floats]:
        whole = reaches[part].copy()
        first, last = kernels.near(tree, points[part], points[part], whole, MOST_NODES)
        return first, last, whole

    def weigh(part: slice) -> tuple[Any, ...]:
        first, last, _ = near(part)
        first += part.start
        metres = span(points[first], points[last])
        is_far = metres > shortened[first]
        is_own = (metres > shortened[last]) | (~is_far & (first < last))
        is_own &= is_open[first] & is_open[last]
        first, last, is_far = first[is_own], last[is_own], is_far[is_own]
        costs = ground.legs(spots, first, spots, last)
        is_kept = np.isfinite(costs).any(axis=1)
        ends = first[is_kept].astype(np.int32), last[is_kept].astype(np.int32)
        return *ends, costs[is_kept], is_far[is_kept]

    # Every reach is settled first, since the two ends of a leg must agree on whose it is.
    (shortened,) = _gathered(lambda part: near(part)[2:], len(spots), NODES_AT_ONCE, threads)
    first, last, costs, is_twice = _gathered(weigh, len(spots), NODES_AT_ONCE, threads)
    if not is_twice.any():
        return first, last, costs
    # Beyond both reaches, each end may have picked the other.
    far = np.flatnonzero(is_twice)
    pairs = np.sort([first[far], last[far]], axis=0).T @ np.array([len(spots), 1])
    is_twice[far[np.unique(pairs, return_index=True)[1]]] = False
    return first[~is_twice], last[~is_twice], costs[~is_twice]


class Access:
    """The legs between the `ground` and the `lines`, found on so many `threads`.

    Attributes:
        portals: A position for each node of the `junctions` that is on the ground.
        is_way: Which of them are on a way. The others are on rims, and serve as the ground's nodes.
        spots: Theirs.
    """

    def __init__(self, ground: Ground, lines: Lines, junctions: Junctions, threads: int) -> None:
        self._ground, self._lines, self._threads = ground, lines, threads
        on_ground = np.flatnonzero(lines.is_on_ground(junctions.positions))
        self._nodes, first = np.unique(junctions.node[on_ground], return_index=True)
        self.portals = junctions.positions[on_ground[first]]
        ways = junctions.node[lines.trait("is_way", junctions.positions)]
        self.is_way, self.spots = np.isin(self._nodes, ways), ground.spots(lines.at(self.portals))
        self._every = np.ones(len(self.portals), bool)
        self._has_entries = lines.is_on_ground(np.arange(len(lines.line), dtype=float) + 0.5)
        links = junctions.links(ground).query("is_open")
        costs = links[["there", "back"]].to_numpy()
        ends = links["tail"].to_numpy(), links["head"].to_numpy()
        graph = digraph((*ends, costs), junctions.count)
        self._directions = [_Direction(lines, junctions, graph, 0)]
        if ground.elevation or np.not_equal(*lines.costs.T).any():
            self._directions.append(_Direction(lines, junctions, graph.T.tocsr(), 1))

    def from_sites(self, spots: Floats, reaches: Floats, is_lone: Mask) -> Ramps:
        """Those to the portals and entries within reach: all of them, for a site that `is_lone`."""
        found = []
        for group, most in ((is_lone, len(self.portals) + 1), (~is_lone, MOST_PORTALS)):
            source, at, costs = self._find(spots[group], reaches[group], self._every, 1.0, most)
            found.append((np.flatnonzero(group)[source], at, costs))
        return joined(found)

    def from_nodes(self, spots: Floats, reaches: Floats) -> Ramps:
        """Those to the ways' portals alone, since no route needs to bend at any one node."""
        return self._find(spots, reaches, self.is_way, 0.0, MOST_PORTALS)

    def from_ways(self) -> tuple[Floats, Floats, Floats]:
        """Those from the ways' portals: their positions at both ends, and their costs."""
        spots = self.spots[self.is_way]
        reaches = self._ground.reach(spots[:, :2])
        source, at, costs = self._find(spots, reaches, self._every, ENTRY_REACH, MOST_PORTALS)
        return self.portals[self.is_way][source], at, costs

    def _find(self, spots: Floats, reaches: Floats, ends: Mask, share: float, most: int) -> Ramps:
        """From `spots` to `most` of the portals in `ends`, and entries in a `share` of reach."""
        tree = Tree.of(self.spots[ends], self.spots[ends])
        tree = Tree(tree.boxes, np.flatnonzero(ends)[tree.items])
        size = SITES_AT_ONCE if share == 1 else NODES_AT_ONCE
        work = partial(self._ramps, tree, spots, reaches, share, most)
        return _gathered(work, len(spots), size, self._threads)

    def _ramps(
        self, tree: Tree, spots: Floats, reaches: Floats, share: float, most: int, part: slice
    ) -> Ramps:
        ground, lines, prices = self._ground, self._lines, self._ground.costs(spots[part])
        sources = part.start + np.flatnonzero(np.isfinite(prices))
        spots, reaches, points = spots[sources], reaches[sources], spots[sources, :2]
        # On a raster the ground's cost is not one number, so the nearest points serve as entries.
        prices = prices[np.isfinite(prices)] if ground.is_even else np.full(len(sources), np.inf)
        plain, portal = kernels.near(tree, points, points, reaches, most)
        plain_costs = ground.legs(spots, plain, self.spots, portal)
        plain_nodes, no_rides = (
            np.column_stack([self._nodes[portal]] * 2),
            np.zeros((len(plain), 4)),
        )
        who, segment = lines.near(points, points, share * reaches) if share else (plain[:0],) * 2
        who, segment = who[self._has_entries[segment]], segment[self._has_entries[segment]]

        found = []
        for direction in self._directions:
            entrant, at = direction.entries(points, prices, who, segment)
            costs = ground.legs(spots, entrant, ground.ends(lines.at(at)), np.arange(len(at)))
            source, costs = joined([(plain, plain_costs), (entrant, costs)])
            nodes, rides = joined([(plain_nodes, no_rides), direction.around(at)])
            order = np.argsort(source, kind="stable")
            weights = costs[order, direction.way]
            kept = order[direction.unbeaten(source[order], nodes[order], rides[order], weights)]
            costs = costs[kept]
            if len(self._directions) > 1:
                costs[:, 1 - direction.way] = np.inf
            found.append((sources[source[kept]], np.append(self.portals[portal], at)[kept], costs))
        return joined(found)


class _Direction:
    """The lines as one who enters them sees them (`way` 0), or with time reversed (`way` 1)."""

    def __init__(self, lines: Lines, junctions: Junctions, graph: csr_array, way: int) -> None:
        self._lines, self._junctions, self.way = lines, junctions, way
        self._graph = graph.indptr, graph.indices, graph.data
        self._costs = np.ascontiguousarray(lines.costs[:, [way, 1 - way]])
        steps = lines.metres[:, None] * np.where(np.isinf(self._costs), 0, self._costs)
        self._spent = np.cumsum(steps, axis=0) - steps
        self._stretch = junctions.span_at(np.arange(len(lines.line), dtype=float))

    def entries(
        self, points: Floats, ground: Floats, who: Indices, segment: Indices
    ) -> tuple[Indices, Floats]:
        """Each source's best entries to the `segment`s near it, less those that are nodes."""
        lines = self._lines.points, self._costs, self._spent, self._stretch
        who, at = kernels.entries(points, ground, who, segment, *lines)
        is_new = self._junctions.positions[self._junctions.span_at(at)] != at
        return who[is_new], at[is_new]

    def around(self, at: Floats) -> tuple[Indices, Floats]:
        """The nodes before and after each position; the rides to them, and then from them."""
        spans = self._junctions.span_at(at)[:, None] + np.arange(2)
        before, after = self._junctions.positions[spans].T
        first, last = self._lines.rides(before, at), self._lines.rides(at, after)
        on, back = self.way, 1 - self.way
        rides = np.column_stack([first[:, back], last[:, on], first[:, on], last[:, back]])
        return self._junctions.node[spans], rides

    def unbeaten(self, source: Indices, nodes: Indices, rides: Floats, costs: Floats) -> Mask:
        """Which legs no other leg from the same source, with a ride, beats."""
        return kernels.unbeaten(self._graph, source, nodes, rides, costs)


def _gathered(work: Callable[[slice], Any], count: int, size: int, threads: int) -> Any:
    """The arrays that `work` gives for `count` items, `size` at a time."""
    parts = [slice(first, first + size) for first in range(0, max(count, 1), size)]
    with ThreadPoolExecutor(threads) as executor:
        return joined(executor.map(work, parts))
