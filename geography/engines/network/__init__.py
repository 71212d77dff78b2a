"""Least-cost distances along the lines themselves, and by straight legs over the ground.

The graph's nodes are the sites, the lines' junctions and portals, and the ground's nodes. A leg
joins any two that are within reach, and weighs what the ground under it costs. Sites and portals
also have a leg to the best point at which to enter each stretch of line nearby. A leg to a line is
left out only if another leg and a ride are cheaper, which changes no distance.

No node depends on another line, so a new line only adds to the graph, and raises no distance.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from geography.engines.network import kernels
from geography.engines.network.ground import Ground
from geography.engines.network.kernels import Indices, Tree
from geography.engines.network.lines import Junctions, Lines, digraph, span
from geography.engines.network.snapping import land
from geography.maps.grid import Floats, Grid
from workpool import cores

__all__ = ["Ground", "Network"]

# A site's legs reach at least as far as this many other sites, or everywhere if there are no more.
NEAR_SITES = 24
# Where more than this many are within a leg's reach, it is shortened.
MOST_NODES, MOST_PORTALS = 160, 1500
# A portal looks for the best entries within this share of its reach. Beyond, portals serve as well.
ENTRY_REACH = 1 / 3
# On closed ground, loose ends this many metres from a line are counted: they may be faults.
NEAR_MISS = 500.0
# A cell of a surface is reached from the best of this many nodes, the nearest.
LAST_LEGS = 8
# The numbers of nodes, and of sites with their longer reach, that a thread takes at a time.
NODES_AT_ONCE, SITES_AT_ONCE = 2000, 8

# The number of a leg's source, its position on a line or its node, and its cost there and back.
Legs = tuple[Indices, Floats, Floats]


class Network:
    """The graph of the `ways` and the `ground`, for `sites` at (x, y).

    Args:
        ground: What lies between the lines.
        ways: The lines, as `maps.projected` lists them.
        sites: In the ground's projection.
        join_km: A loose end is joined to every line this near, at the dearer of their costs.
        snap_km: How far a site on impassable ground may be moved.
        snap_cost: The cost of each kilometre of that move; by default, that where it ends.
    """

    def __init__(
        self,
        ground: Ground,
        ways: pd.DataFrame,
        sites: Floats,
        *,
        join_km: float,
        snap_km: float,
        snap_cost: float | None,
    ) -> None:
        self._ground, self._sites, self._snap_cost = ground, sites, snap_cost
        self._lines = lines = Lines(ways, ground)
        self._joins, self._join_km = lines.junctions, join_km
        if join_km:
            self._joins += lines.gaps(1000 * join_km, ground.barriers)
        portals = np.empty(0) if ground.is_closed else lines.portals(ground)
        self._junctions = Junctions(lines, self._joins, portals)
        self.landings = land(sites, snap_km, ground, lines, self._junctions)
        self._is_directed = bool(ground.elevation or np.not_equal(*lines.costs.T).any())

    @property
    def warnings(self) -> list[str]:
        """What the lines leave in doubt."""
        found, lines = [], self._lines
        if self._ground.is_closed and not self._join_km:
            gaps = lines.gaps(NEAR_MISS, self._ground.barriers)
            met = lines.junctions
            if ends := len(np.setdiff1d(gaps.first, np.append(met.first, met.last))):
                found.append(
                    f"{ends:,} of the lines' loose ends lie within {NEAR_MISS / 1000:g} km of a "
                    "line that they do not meet. If they should meet it, set join_km."
                )
        if lines.unmeasured_km:
            found.append(
                f"{lines.unmeasured_km:,.3g} km of lines have no elevation, and count as flat."
            )
        return found

    @property
    def graph(self) -> csr_array:
        """The costs of its edges as [from, to]. The first nodes are the sites."""
        return self._built[0]

    def route(self, origin: int, destination: int) -> Floats:
        """The (x, y) along the cheapest way from one site to another; none if there is no way."""
        graph, points, links = self._built
        found, before = dijkstra(graph, indices=origin, return_predecessors=True)
        steps = [destination] if np.isfinite(found[destination]) else []
        while steps and steps[-1] != origin:
            steps.append(before[steps[-1]])
        route, spans = [points[steps[-1:]]], links[links["tail"].isin(steps) & links["is_span"]]
        rides: dict[tuple[int, int], Floats] = {}
        for link in spans.itertuples():
            bends = self._lines.points[int(link.first) + 1 : int(np.ceil(link.last))]
            if link.there == graph[link.tail, link.head]:
                rides[link.tail, link.head] = bends
            if link.back == graph[link.head, link.tail]:
                rides[link.head, link.tail] = bends[::-1]
        for tail, head in pairwise(steps[::-1]):
            route += [rides.get((tail, head), points[:0]), points[[head]]]
        whole = np.vstack(route)
        return whole[np.append(True, span(whole[1:], whole[:-1]) > 0)[: len(whole)]]

    def surface(self, origin: int, grid: Grid) -> Floats:
        """The distance from a site to the middle of each cell of `grid`, by a last leg from a node.

        On closed ground a cell has the least distance of the lines in it.
        """
        graph, points, links = self._built
        found, field = dijkstra(graph, indices=origin), np.full(grid.shape, np.inf)
        if not self._ground.is_closed:
            cells = grid.coordinates(np.argwhere(np.isinf(field)).astype(float))
            reached = np.flatnonzero(np.isfinite(found))
            spots, ends = self._ground.spots(points[reached]), self._ground.ends(cells)
            nearest = KDTree(spots[:, :2]).query(cells, range(1, min(LAST_LEGS, len(spots)) + 1))[1]
            for node in nearest.T.copy():
                legs = self._ground.legs(spots, node, ends, np.arange(len(cells)))[:, 0]
                field = np.minimum(field, (found[reached[node]] + legs).reshape(grid.shape))
        spans = links[links["is_span"]]
        counts = np.ceil(2 * spans["km"].to_numpy() / grid.cell_km).astype(int) + 1
        spans = spans.iloc[np.repeat(np.arange(len(spans)), counts)]
        share = spans.groupby(level=0).cumcount().to_numpy() / np.repeat(counts, counts)
        first, last = spans["first"].to_numpy(), spans["last"].to_numpy()
        at = first + share * (last - first)
        onward = found[spans["tail"]] + self._lines.rides(first, at)[:, 0]
        riding = np.minimum(onward, found[spans["head"]] + self._lines.rides(at, last)[:, 1])
        cells = np.rint(grid.at(self._lines.at(at))).astype(int)
        is_inside = ((cells >= 0) & (cells < grid.shape)).all(axis=1)
        on_lines = np.full(grid.shape, np.inf)
        np.minimum.at(on_lines, tuple(cells[is_inside].T), riding[is_inside])
        return np.where(np.isinf(field), on_lines, field)

    @cached_property
    def _built(self) -> tuple[csr_array, Floats, pd.DataFrame]:
        """The graph, the (x, y) of its nodes, and its links along the lines.

        The nodes are the sites, the points to which they were moved, the ground's and the lines'.
        """
        ground, lines, landed, count = self._ground, self._lines, self.landings, len(self._sites)
        starts, site = ground.spots(landed.points), np.arange(count)
        nodes, reaches, portals = starts[:0], np.empty(0), np.empty(0)
        if not ground.is_closed:
            nodes, reaches = ground.nodes(np.vstack([landed.points, self._sites, lines.points]))
            portals = self._portals[0]
        spots, first_node = np.vstack([starts, nodes]), 2 * count
        first_line = first_node + len(nodes)

        # A site that stands on a line has a leg to it whatever the ground, at the line's cost.
        km = span(starts[landed.site], lines.at(landed.positions)) / 1000
        stepping = np.outer(km * lines.flat_costs[landed.positions.astype(int)], [1, 1])
        to_lines: list[Legs] = [(count + landed.site, landed.positions, stepping)]
        prices = landed.costs if self._snap_cost is None else self._snap_cost
        fees = np.where(np.isinf(landed.km), 0, landed.km) * prices
        twin = np.unique(self._sites, axis=0, return_index=True, return_inverse=True)
        links = [
            (site, count + site, np.outer(fees, [1, 1])),
            (site, twin[1][twin[2]], np.zeros((count, 2))),
        ]
        among_nodes = None
        if not ground.is_closed:
            short, long = self._site_reaches(starts)
            reaches = np.append(short, reaches)
            first, last, costs = self._over_ground(spots, reaches)
            is_site = np.minimum(first, last) < count
            links.append((count + first[is_site], count + last[is_site], costs[is_site]))
            among_nodes = count + first[~is_site], count + last[~is_site], costs[~is_site]
            del first, last, costs
            first, last, costs = self._over_ground(starts, long, count)
            links.append((count + first, count + last, costs))
        if len(portals):
            own = self._portals[1]
            reach = ground.reach(own[:, :2])[0]
            for offset, sources, limits, share, size in (
                (count, starts, long, 1.0, SITES_AT_ONCE),
                (first_node, nodes, reaches[count:], 0.0, NODES_AT_ONCE),
                (first_line, own, reach, ENTRY_REACH, NODES_AT_ONCE),
            ):
                work = partial(self._to_lines, sources, limits, share)
                source, positions, costs = _gathered(work, len(sources), size)
                to_lines.append((offset + source, positions, costs))

        source, positions, costs = map(np.concatenate, zip(*to_lines, strict=True))
        junctions = Junctions(lines, self._joins, np.append(portals, positions))
        is_portal = source >= first_line
        source[is_portal] = first_line + junctions.node_at(portals[source[is_portal] - first_line])
        links.append((source, first_line + junctions.node_at(positions), costs))
        along = junctions.links(ground).query("is_open")
        along = along.assign(tail=along["tail"] + first_line, head=along["head"] + first_line)
        links.append((along["tail"], along["head"], along[["there", "back"]]))

        size = first_line + junctions.count
        tails, heads, costs = map(np.concatenate, zip(*links, strict=True))
        graph = digraph(tails, heads, costs, size, among_nodes)
        points = np.vstack([self._sites, spots[:, :2], np.zeros((junctions.count, 2))])
        points[first_line + junctions.node] = lines.at(junctions.positions)
        return graph, points, along

    def _site_reaches(self, starts: Floats) -> tuple[Floats, Floats]:
        """How far the sites' legs reach to the ground's nodes, and to lines and each other."""
        points = starts[:, :2]
        short = self._ground.reach(points)[0]
        if not self._ground.is_even:  # There a long leg is slow to weigh, and seldom the best.
            return short, short
        others = KDTree(self._sites).query(self._sites, [NEAR_SITES + 1])[0][:, 0]
        return short, np.clip(others, short, 1e9)

    def _over_ground(
        self, spots: Floats, reaches: Floats, most: int = MOST_NODES
    ) -> tuple[Indices, Indices, Floats]:
        """The legs between two `spots` that either of them reaches, each once."""
        tree, is_open = Tree.of(spots, spots), np.isfinite(self._ground.costs(spots))
        points, reaches = spots[:, :2].copy(), reaches.copy()

        def shorten(part: slice) -> tuple[Indices]:
            return (kernels.near(tree, points[part], points[part], reaches[part], most)[0][:0],)

        def weigh(part: slice) -> tuple[Indices, Indices, Floats]:
            first, last = kernels.near(tree, points[part], points[part], reaches[part], most)
            first += part.start
            metres = span(points[first], points[last])
            is_own = (metres > reaches[last]) | (first < last)
            is_own &= is_open[first] & is_open[last] & (metres <= reaches[first])
            first, last = first[is_own], last[is_own]
            costs = self._ground.legs(spots, first, spots, last)
            is_kept = np.isfinite(costs).any(axis=1)
            return first[is_kept].astype(np.int32), last[is_kept].astype(np.int32), costs[is_kept]

        _gathered(shorten, len(spots), NODES_AT_ONCE)
        return _gathered(weigh, len(spots), NODES_AT_ONCE)

    @cached_property
    def _portals(self) -> tuple[Floats, Floats, Tree]:
        """A position for each node of the lines that is on the ground; their spots; their tree."""
        junctions = self._junctions
        on_ground = np.flatnonzero(self._lines.is_on_ground(junctions.positions))
        first = np.unique(junctions.node[on_ground], return_index=True)[1]
        positions = junctions.positions[on_ground[first]]
        spots = self._ground.spots(self._lines.at(positions))
        return positions, spots, Tree.of(spots, spots)

    @cached_property
    def _directions(self) -> list["_Direction"]:
        """The lines for a traveller who enters them and, if that differs, for one who leaves."""
        links = self._junctions.links(self._ground).query("is_open")
        ends = links["tail"].to_numpy(), links["head"].to_numpy()
        graph = digraph(*ends, links[["there", "back"]].to_numpy(), self._junctions.count)
        both = [(graph, 0), (graph.T.tocsr(), 1)][: 1 + self._is_directed]
        return [_Direction(self._lines, self._junctions, *each) for each in both]

    def _to_lines(self, sources: Floats, reaches: Floats, share: float, part: slice) -> Legs:
        """From a `part` of the `sources` to portals, and to entries within a `share` of reach."""
        ground, lines, (portals, portal_spots, tree) = self._ground, self._lines, self._portals
        sources, prices = sources[part], ground.costs(sources[part])
        is_open = np.flatnonzero(np.isfinite(prices))
        sources, reaches, prices = sources[is_open], reaches[part][is_open], prices[is_open]
        points, most = sources[:, :2].copy(), len(portals) if share == 1 else MOST_PORTALS
        plain, portal = kernels.near(tree, points, points, reaches, most)
        plain_costs = ground.legs(sources, plain, portal_spots, portal)
        plain_nodes = self._junctions.node_at(portals)[portal]
        who, segment = lines.near(
            *[points if share else points[:0]] * 2, (share * reaches)[: len(points) * bool(share)]
        )
        is_usable = lines.is_on_ground(segment + 0.5)
        who, segment = who[is_usable], segment[is_usable]

        found = []
        for direction in self._directions:
            leaning = prices if ground.is_even else np.full(len(prices), np.inf)
            entrant, at = direction.entries(points, leaning, who, segment)
            costs = ground.legs(sources, entrant, ground.ends(lines.at(at)), np.arange(len(at)))
            nodes, rides = direction.around(at)
            source = np.append(plain, entrant)
            costs = np.vstack([plain_costs, costs])[:, direction.way]
            order = np.argsort(source, kind="stable")
            nodes = np.vstack([np.column_stack([plain_nodes] * 2), nodes])
            rides = np.vstack([np.zeros((len(plain), 4)), rides])
            kept = order[
                direction.unbeaten(source[order], nodes[order], rides[order], costs[order])
            ]
            both = np.repeat(costs[kept, None], 2, axis=1)
            if self._is_directed:
                both[:, 1 - direction.way] = np.inf
            found.append(
                (part.start + is_open[source[kept]], np.append(portals[portal], at)[kept], both)
            )
        source, positions, costs = map(np.concatenate, zip(*found, strict=True))
        return source, positions, costs


class _Direction:
    """The lines as one who enters them sees them (`way` 0), or with time reversed (`way` 1)."""

    def __init__(self, lines: Lines, junctions: Junctions, graph: csr_array, way: int) -> None:
        self._lines, self._junctions, self.way = lines, junctions, way
        self._graph = graph.indptr.astype(np.int64), graph.indices.astype(np.int64), graph.data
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
        spans = self._junctions.span_at(at)[:, None] + [0, 1]
        before, after = self._junctions.positions[spans].T
        first, last = self._lines.rides(before, at), self._lines.rides(at, after)
        on, back = self.way, 1 - self.way
        rides = np.column_stack([first[:, back], last[:, on], first[:, on], last[:, back]])
        return self._junctions.node[spans], rides

    def unbeaten(self, source: Indices, nodes: Indices, rides: Floats, costs: Floats) -> Indices:
        """Which legs no other leg from the same source, with a ride, beats."""
        return kernels.unbeaten(*self._graph, source, nodes, rides, costs)


def _gathered(work: Callable[[slice], tuple[np.ndarray, ...]], count: int, size: int) -> Legs:
    """The arrays that `work` gives for `count` items, `size` at a time on every core."""
    parts = [slice(first, first + size) for first in range(0, max(count, 1), size)]
    with ThreadPoolExecutor(cores()) as threads:
        return tuple(map(np.concatenate, zip(*threads.map(work, parts), strict=True)))
