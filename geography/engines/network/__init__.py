"""Least-cost distances along the lines themselves, and by straight legs over the ground.

The graph's nodes are the sites, the lines' junctions and portals, and the ground's nodes. A leg
joins any two that are within reach, and weighs what the ground under it costs. Sites and portals
also have a leg to the best point at which to enter each stretch of line nearby. A leg to a line is
left out only if another leg and a ride are cheaper, which changes no distance.

No node depends on another line, so a new line only adds to the graph, and raises no distance. The
exception is a crowd, in which each node has legs to only some of those within its reach.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from geography.engines.network.graph import Links, digraph, joined, two_way
from geography.engines.network.ground import Ground
from geography.engines.network.kernels import EARTH_DIAMETER
from geography.engines.network.legs import Access, Ramps, among
from geography.engines.network.lines import Junctions, Lines, span
from geography.engines.network.snapping import land
from geography.engines.search import path
from geography.maps.grid import Floats, Grid
from geography.maps.shapes import Geometries, repeated

# A site's legs reach at least as far as this many other sites, or everywhere if there are no more.
NEAR_SITES = 24
# On closed ground, loose ends this many metres from a line are counted: they may be faults.
NEAR_MISS = 500.0
# A cell of a surface is reached from the best of this many nodes, the nearest.
LAST_LEGS, ROWS_AT_ONCE = 8, 200


class Network:
    """The graph of the `ways` and the `ground`, for `sites` at (x, y).

    Args:
        ground: What lies between the lines.
        ways: The lines, as `maps.projected` lists them.
        sites: In the ground's projection.
        cuts: Areas across which no loose end is joined.
        join_km: A loose end is joined to every line this near, at the dearer of their costs.
        snap_km: How far a site on impassable ground may be moved.
        snap_cost: The cost of each kilometre of that move; by default, that where it ends.
        threads: How many find the legs.
    """

    def __init__(
        self,
        ground: Ground,
        ways: pd.DataFrame,
        sites: Floats,
        *,
        cuts: Geometries,
        join_km: float,
        snap_km: float,
        snap_cost: float | None,
        threads: int,
    ) -> None:
        self._ground, self._sites, self._threads = ground, sites, threads
        self._lines = lines = Lines(ways, ground)
        self._joins, self._join_km = lines.junctions, join_km
        if join_km:
            self._joins += lines.gaps(1000 * join_km, np.append(ground.barriers, cuts))
        portals = np.empty(0) if ground.is_closed else lines.portals(ground)
        self._junctions = Junctions(lines, self._joins, portals)
        self.landings = land(sites, ground, lines, self._junctions, snap_km, snap_cost)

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

    @property
    def points(self) -> Floats:
        """The (x, y) of the graph's nodes."""
        return self._built[1]

    @property
    def raster_points(self) -> Floats:
        """The (x, y) of the nodes on rasters."""
        return self._ground.raster_nodes[0]

    @property
    def coarseness(self) -> tuple[float, float] | None:
        """The metres across a pixel and between nodes, if a raster has fewer nodes than pixels."""
        return self._ground.coarseness

    def route(self, origin: int, destination: int) -> Floats:
        """The (x, y) along the cheapest way from the site `origin` to `destination`, if any."""
        graph, points, links = self._built
        steps = path(graph, origin, destination)
        route, spans = [points[steps[:1]]], links[links["tail"].isin(steps) & links["is_span"]]
        rides: dict[tuple[int, int], Floats] = {}
        for link in spans.itertuples():
            bends = self._lines.points[int(link.first) + 1 : int(np.ceil(link.last))]
            if link.there == graph[link.tail, link.head]:
                rides[link.tail, link.head] = bends
            if link.back == graph[link.head, link.tail]:
                rides[link.head, link.tail] = bends[::-1]
        for tail, head in pairwise(steps):
            route += [rides.get((tail, head), points[:0]), points[[head]]]
        whole = np.vstack(route)
        return whole[np.append(True, span(whole[1:], whole[:-1]) > 0)[: len(whole)]]

    def surface(self, origin: int, grid: Grid) -> Floats:
        """The distance from the site `origin` to the middle of each cell of `grid`.

        A last leg leads to it from a node. On closed ground it has the least of its lines.
        """
        graph, points, links = self._built
        found, field = dijkstra(graph, indices=origin), np.full(grid.shape, np.inf)
        # No last leg sets out from a bridge or a tunnel, or from a site that had to be moved.
        is_outside = np.arange(len(points)) >= len(self._sites)
        for end, node in (("first", "tail"), ("last", "head")):
            is_outside[links[node][~self._lines.is_on_ground(links[end].to_numpy())]] = False
        if not self._ground.is_closed:
            reached = np.flatnonzero(np.isfinite(found) & is_outside)
            spots, tree = self._ground.spots(points[reached]), KDTree(points[reached])
            for top in range(0, len(field), ROWS_AT_ONCE):
                band = field[top : top + ROWS_AT_ONCE]
                cells = grid.coordinates(np.argwhere(np.isinf(band)) + np.array([top, 0.0]))
                ends, ranks = self._ground.ends(cells), range(1, min(LAST_LEGS, len(spots)) + 1)
                for node in tree.query(cells, ranks, workers=self._threads)[1].T.copy():
                    legs = self._ground.legs(spots, node, ends, np.arange(len(cells)))[:, 0]
                    np.minimum(band, (found[reached[node]] + legs).reshape(band.shape), out=band)
        spans = links[links["is_span"]]
        counts = np.ceil(2 * spans["km"].to_numpy() / grid.cell_km).astype(int) + 1
        row, nth = repeated(counts)
        spans, share = spans.iloc[row], nth / counts[row]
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
        spots, links = ground.spots(landed.points), self._moves()
        ramps: list[Ramps] = [landed.ramps]
        hops = np.empty(0), np.empty(0), np.empty((0, 2))
        among_nodes = None
        if not ground.is_closed:
            access = Access(ground, lines, self._junctions, self._threads)
            starts, (short, long) = spots, self._site_reaches()
            nodes, reaches = ground.nodes(np.vstack([landed.points, self._sites, lines.points]))
            rims, first_rim = access.spots[~access.is_way], 2 * count + len(nodes)
            on_rims = first_rim + np.arange(len(rims)), access.portals[~access.is_way]
            ramps.append((*on_rims, np.zeros((len(rims), 2))))
            spots = np.vstack([starts, nodes, rims])
            reaches = np.concatenate([short, reaches, ground.reach(rims[:, :2])])
            first, last, costs = among(ground, spots, reaches, self._threads)
            is_site = np.minimum(first, last) < count
            links.append((count + first[is_site], count + last[is_site], costs[is_site]))
            among_nodes = count + first[~is_site], count + last[~is_site], costs[~is_site]
            # The places come first and alone, so that no station shortens a leg between two.
            places = np.flatnonzero(ground.is_place(self._sites))
            for group in [places] if len(places) == count else [places, np.arange(count)]:
                first, last, costs = among(ground, starts[group], long[group], self._threads)
                links.append((count + group[first], count + group[last], costs))

            source, positions, costs = access.from_sites(starts, long, long > short)
            ramps.append((count + source, positions, costs))
            source, positions, costs = access.from_nodes(nodes, reaches[count : count + len(nodes)])
            ramps.append((2 * count + source, positions, costs))
            hops = access.from_ways()

        # Every end of a leg on a line now becomes a node of it.
        source, positions, costs = joined(ramps)
        junctions = Junctions(lines, self._joins, np.concatenate([positions, *hops[:2]]))
        first_line = count + len(spots)
        links.append((source, first_line + junctions.node_at(positions), costs))
        tails, heads = (first_line + junctions.node_at(at) for at in hops[:2])
        links.append((tails, heads, hops[2]))
        along = junctions.links(ground).query("is_open")
        along = along.assign(tail=along["tail"] + first_line, head=along["head"] + first_line)
        links.append((along["tail"], along["head"], along[["there", "back"]]))

        graph = digraph(joined(links), first_line + junctions.count, among_nodes)
        points = np.vstack([self._sites, spots[:, :2], np.zeros((junctions.count, 2))])
        points[first_line + junctions.node] = lines.at(junctions.positions)
        return graph, points, along

    def _moves(self) -> list[Links]:
        """From each site to the point to which it was moved, and to any site in the same spot."""
        fees, site = self.landings.fees, np.arange(len(self._sites))
        _, first, spot = np.unique(self._sites, axis=0, return_index=True, return_inverse=True)
        return [(site, len(site) + site, two_way(fees)), (site, first[spot], two_way(0 * fees))]

    def _site_reaches(self) -> tuple[Floats, Floats]:
        """How far the sites' legs reach to the ground's nodes, and to lines and each other."""
        short = self._ground.reach(self.landings.points)
        if not self._ground.is_even:  # There a long leg is slow to weigh, and seldom the best.
            return short, short
        others = np.empty(len(short))
        is_place = self._ground.is_place(self._sites)
        for group, rivals in ((is_place, self._ground.places), (~is_place, self._sites)):
            others[group] = KDTree(rivals).query(self._sites[group], [NEAR_SITES + 1])[0][:, 0]
        return short, np.clip(others, short, EARTH_DIAMETER * 10)
