"""Least-cost distances along the lines themselves, with no grid.

A route leaves the lines only by a straight leg: from a site or a loose end to a line, between two
sites, or between separate pieces of network. A leg does not bend, even around a barrier, so a
distance can exceed the cheapest over open ground.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import networkx as nx
import numpy as np
import pandas as pd
import pyproj
import shapely
from numpy.typing import NDArray
from scipy.sparse import csr_array, vstack
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import Delaunay

from geography.engines.noding import TOUCHING, Indices, Ways, span, straight
from geography.errors import MapError
from geography.maps.grid import DEGREES, Floats, Region
from geography.maps.layers import Layer, Mode
from geography.maps.shapes import Geometries, parts

# Part of `key`. Change it with any change here or in `noding` that changes a distance.
METHOD = "network 1"
# How far outside an impassable area a site is put, in metres.
CLEARANCE = 1.0
NO_SHAPES: Geometries = np.empty(0, object)


class Network:
    """A graph of lines, on which a distance is cost × true kilometres.

    Args:
        lines: Each layer's lines in `crs`, with its cost for each kilometre.
        sites: (x, y) in `crs`.
        crs: A conformal projection in metres.
        off_network: The cost of each kilometre of a leg. It may be infinite.
        join_km: A loose end is joined to every line this near, at the dearer of their costs.
        snap_km: With an infinite `off_network`, a site this near a line is moved onto it.
        barriers: Lines and polygons that no leg, join or snap may touch.
    """

    def __init__(
        self,
        lines: Sequence[tuple[Geometries, float]],
        sites: Floats,
        crs: pyproj.CRS,
        *,
        off_network: float,
        join_km: float,
        snap_km: float,
        barriers: Geometries = NO_SHAPES,
    ) -> None:
        if not (off_network > 0 and 0 <= join_km < math.inf and 0 <= snap_km < math.inf):
            raise MapError(
                f"off_network is {off_network}, join_km {join_km} and snap_km {snap_km}. Give a "
                "positive cost (or inf), and finite distances that are not negative."
            )
        if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
            raise MapError(f"The coordinate system {crs.name} is not in metres. Project the map.")
        self.sites = np.array(sites, float)
        if self.sites.shape[1:] != (2,) or not np.isfinite(self.sites).all():
            raise MapError("A site has no position. Give each a finite x and y.")
        self.lines = [(_checked_lines(shapes, cost), cost) for shapes, cost in lines]
        self.crs, self.off_network, self.join_km, self.snap_km = crs, off_network, join_km, snap_km
        self.barriers = parts(barriers)
        shapely.prepare(self.barriers)
        self._barrier_tree = shapely.STRtree(self.barriers)
        self._to_degrees = pyproj.Transformer.from_crs(crs, DEGREES, always_xy=True)

    @property
    def key(self) -> list[Floats]:
        """Arrays that determine the distances."""
        label = np.frombuffer(f"{METHOD} {self.crs.to_wkt()}".encode(), np.uint8)
        key = [label, [self.off_network, self.join_km, self.snap_km], self.sites]
        for shapes, cost in [*self.lines, (self.barriers, math.inf)]:
            sizes = shapely.get_num_coordinates(shapes), shapely.get_dimensions(shapes)
            key += [[cost], sizes, shapely.get_coordinates(shapes)]
        return [np.asarray(part, float) for part in key]

    @cached_property
    def graph(self) -> "nx.Graph[int]":
        """Nodes have a `position`; edges a `weight` (cost × km) and a `shape`, drawn either way."""
        (ways, _), (positions, tips, _) = self._laid_out, self._numbered
        weights = np.bincount(ways.way, ways.cost * self._km(ways.start, ways.end))
        graph: nx.Graph[int] = nx.Graph()
        graph.add_nodes_from((node, {"position": at}) for node, at in enumerate(positions))
        # The dearest first, so that the cheapest of parallel ways is the one that stays.
        for way in np.argsort(-weights):
            graph.add_edge(*tips[way].tolist(), weight=float(weights[way]), shape=ways.shape(way))
        if self.off_network < math.inf:
            self._add_direct_legs(graph)
        return graph

    @property
    def site_nodes(self) -> list[int]:
        """Each site's node in `graph`."""
        return self._numbered[2].tolist()

    @property
    def snapped_km(self) -> Floats:
        """How far each site was moved, at no cost, to put it on a line."""
        return self._km(self.sites, self._laid_out[1])

    def from_origin(self, origin: int) -> Floats:
        """The distance to every site; infinite where there is no way."""
        return dijkstra(self._matrix, indices=self.site_nodes[origin])[self.site_nodes]

    def route(self, origin: int, destination: int) -> Floats:
        """The points of the cheapest route, after any snapping; none if there is no way."""
        try:
            path = nx.dijkstra_path(
                self.graph, *(self.site_nodes[k] for k in (origin, destination))
            )
        except nx.NetworkXNoPath:
            return np.empty((0, 2))
        points = [self.graph.nodes[path[0]]["position"][None]]
        for edge in pairwise(path):
            shape = self.graph.edges[edge]["shape"]
            points.append(shape[1:] if (shape[0] == points[-1][-1]).all() else shape[-2::-1])
        return np.vstack(points)

    @cached_property
    def _matrix(self) -> csr_array:
        # SciPy searches the whole graph many times faster than networkx does.
        return _as_matrix(self.graph)

    @cached_property
    def _laid_out(self) -> tuple[Ways, Floats]:
        """The lines with their joins and legs, and where each site meets them."""
        ways = Ways.noded(self.lines)
        if len(ways.way) == 0:
            return ways, self.sites
        loose_ends, ways = ways.loose_ends[0], self._joined(ways)
        if self.off_network == math.inf:
            return self._snapped(ways)
        ways = self._linked(ways)
        # Loose ends too, or a gap a little wider than join_km would force a long detour.
        sources = np.vstack([self.sites, loose_ends])
        source, segments, points = _gathered([self._access(ways, at) for at in sources])
        ways = ways.cut(segments, points).with_legs(sources[source], points, self.off_network)
        return ways, self.sites

    @cached_property
    def _numbered(self) -> tuple[Floats, Indices, Indices]:
        """The position of every node, the two nodes of each way, and the node of each site."""
        ways, sites = self._laid_out
        points = np.vstack([sites, ways.tips.reshape(-1, 2)])
        positions, node = np.unique(points, axis=0, return_inverse=True)
        return positions, node[len(sites) :].reshape(-1, 2), node[: len(sites)]

    def _joined(self, ways: Ways) -> Ways:
        ends, costs = ways.loose_ends
        end, segments, points = _gathered([self._near(ways, at, self.join_km) for at in ends])
        costs = np.maximum(costs[end], ways.cost[segments])
        return ways.cut(segments, points).with_legs(ends[end], points, costs)

    def _snapped(self, ways: Ways) -> tuple[Ways, Floats]:
        # Only to the nearest point: two free legs would make a free short cut.
        near = (self._near(ways, at, self.snap_km, len(self.barriers) > 0) for at in self.sites)
        site, segments, points = _gathered([(found[:1], at[:1]) for found, at in near])
        moved = self.sites.copy()
        moved[site] = points
        return ways.cut(segments, points), moved

    def _near(
        self, ways: Ways, point: Floats, km: float, spares: bool = False
    ) -> tuple[Indices, Floats]:
        """The closest approaches of the ways within `km` of `point`, the nearest first."""
        km = max(km, TOUCHING / 1000)
        scale = 1 / (1000 * self._km(point[None], point[None] + [1, 0])[0])
        # Twice as far as needed, since the scale is not the same throughout.
        nearby = np.flatnonzero(ways.least_gap(point) <= 2000 * km * scale)
        segments, points = ways.entries(point, nearby, math.inf, spares)
        gaps = self._km(point[None], points)
        kept = np.flatnonzero((gaps <= km) & self._open(point, points))
        kept = kept[np.argsort(gaps[kept])]
        return segments[kept], points[kept]

    def _linked(self, ways: Ways) -> Ways:
        """With a leg between every two neighbouring pieces, at their closest open approach."""
        count, piece = connected_components(ways.adjacency)
        if count == 1:
            return ways
        piece = piece[ways.nodes[ways.way, 0]]
        lines = straight(ways.start, ways.end)
        order = np.argsort(piece, kind="stable")
        pieces = shapely.multilinestrings(lines[order], indices=piece[order])
        shapely.prepare(pieces)

        # A triangulation finds the neighbours, and other legs for when the closest is barred.
        vertices, first = np.unique(np.vstack([ways.start, ways.end]), axis=0, return_index=True)
        owner = np.tile(piece, 2)[first]
        triangles = Delaunay(vertices - vertices.mean(axis=0), qhull_options="QJ").simplices
        sides = triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
        sides = sides[owner[sides[:, 0]] != owner[sides[:, 1]]]
        pairs, pair = np.unique(np.sort(owner[sides]), axis=0, return_inverse=True)
        closest = shapely.get_coordinates(shapely.shortest_line(*pieces[pairs.T]))
        legs = np.vstack([closest.reshape(-1, 2, 2), vertices[sides]])
        pair = np.concatenate([np.arange(len(pairs)), pair])

        usable = np.flatnonzero(self._open(legs[:, 0], legs[:, 1]))
        usable = usable[np.argsort(span(legs[usable, 0], legs[usable, 1]), kind="stable")]
        legs = legs[usable[np.unique(pair[usable], return_index=True)[1]]]
        points = legs.reshape(-1, 2)
        ways = ways.cut(shapely.STRtree(lines).nearest(shapely.points(points)), points)
        return ways.with_legs(legs[:, 0], legs[:, 1], self.off_network)

    def _access(self, ways: Ways, source: Floats) -> tuple[Indices, Floats]:
        """Every point to which a leg from `source` is as cheap as another leg and the lines.

        The search widens until no way is left that could hold one, so it needs no radius.
        """
        least, pending = self.off_network * ways.least_gap(source), np.arange(len(ways.weight))
        segments, points, batch = np.empty(0, np.intp), np.empty((0, 2)), 16
        while len(pending):
            pending = pending[np.argsort(least[pending])]
            more, at = ways.entries(
                source, pending[:batch], self.off_network, len(self.barriers) > 0
            )
            usable = self._open(source, at)
            segments, points = np.append(segments, more[usable]), np.vstack([points, at[usable]])

            way, leg = ways.way[segments], self.off_network * span(source, points)
            behind = ways.spent[segments] - ways.spent[ways.offsets[way]]
            behind += ways.cost[segments] * span(ways.start[segments], points)
            to_tips = np.column_stack([behind, np.maximum(ways.weight[way] - behind, 0)])
            reached = _spread(ways.adjacency, ways.nodes[way], leg[:, None] + to_tips)[ways.nodes]
            rival = np.minimum((reached[way] + to_tips).min(axis=1), _along(way, behind, leg))
            useful = leg <= rival + TOUCHING * self.off_network
            segments, points = segments[useful], points[useful]

            dearest = (reached.sum(axis=1) + ways.weight) / 2
            pending, batch = pending[batch:], 4 * batch
            pending = pending[least[pending] < dearest[pending]]
        return segments, points

    def _add_direct_legs(self, graph: "nx.Graph[int]") -> None:
        nodes = self.site_nodes
        matrix = _as_matrix(graph)
        for site, (node, at) in enumerate(zip(nodes, self.sites, strict=True)):
            direct = self.off_network * self._km(at[None], self.sites[:site])
            cheaper = np.flatnonzero(direct < dijkstra(matrix, indices=node)[nodes[:site]])
            for other in cheaper[self._open(at, self.sites[cheaper])]:
                shape = self.sites[[site, other]]
                graph.add_edge(node, nodes[other], weight=float(direct[other]), shape=shape)

    def _open(self, start: Floats, end: Floats) -> NDArray[np.bool_]:
        """Whether each leg is clear. One of no length is: a site may stand on a bridge."""
        clear = np.ones(len(end), bool)
        if len(self.barriers):
            legs = straight(start, end)
            leg, barrier = self._barrier_tree.query(legs)
            clear[leg[shapely.intersects(self.barriers[barrier], legs[leg])]] = False
        return clear | (span(start, end) <= TOUCHING)

    def _km(self, start: Floats, end: Floats) -> Floats:
        # As lists, because pyproj takes an array of one element for a scalar.
        start, end = np.broadcast_arrays(start, end)
        first, second = (self._to_degrees.transform(*at.T.tolist()) for at in (start, end))
        return np.array(pyproj.Geod(ellps="WGS84").inv(*first, *second)[2]) / 1000


def _checked_lines(shapes: Geometries, cost: float) -> Geometries:
    if not 0 < cost < math.inf:
        raise MapError(f"A layer of lines costs {cost}. Give it a positive, finite cost.")
    found = parts(shapes)
    if (shapely.get_dimensions(found) == 2).any():
        raise MapError("A layer has polygons, but a network has only lines. Route it on a grid.")
    if not np.isfinite(shapely.get_coordinates(found)).all():
        raise MapError("A line has a point with no position. Check its coordinate system.")
    return found[shapely.length(found) > 0]


def _as_matrix(graph: "nx.Graph[int]") -> csr_array:
    return nx.to_scipy_sparse_array(graph, range(len(graph)), dtype=float)


def _gathered(found: list[tuple[Indices, Floats]]) -> tuple[Indices, Indices, Floats]:
    """Many sources' entries as one list: the source, the segment and the point of each."""
    segments, points = zip(*found, (np.empty(0, np.intp), np.empty((0, 2))), strict=True)
    source = np.repeat(np.arange(len(segments)), [len(each) for each in segments])
    return source, np.concatenate(segments), np.vstack(points)


def _along(way: Indices, position: Floats, leg: Floats) -> Floats:
    """The least cost of reaching each entry by any leg to its own way."""
    least, order = leg.copy(), np.argsort(position)
    for sign in (1, -1):
        passed = order[::sign]
        best = pd.Series((leg - sign * position)[passed]).groupby(way[passed]).cummin()
        least[passed] = np.minimum(least[passed], best.to_numpy() + sign * position[passed])
    return least


def _spread(adjacency: csr_array, nodes: Indices, costs: Floats) -> Floats:
    """The least cost of reaching every node, given that `nodes` can be reached for `costs`."""
    size = adjacency.shape[0]
    known = np.full(size, np.inf)
    np.minimum.at(known, nodes.ravel(), costs.ravel())
    seeds = np.flatnonzero(known < np.inf)
    extended = vstack([adjacency, csr_array((known[seeds], seeds, [0, len(seeds)]), (1, size))])
    extended.resize(size + 1, size + 1)
    return dijkstra(extended, indices=size)[:-1]


class NetworkEngine(Network):
    """The network engine: the `Network` of a mode, whose vector layers are given `projected`."""

    # So that it stays in this process: its graph takes longer to send to another than to search.
    work = 1

    def __init__(
        self,
        region: Region,
        mode: Mode,
        projected: Sequence[Geometries],
        sites: Floats,
        join_km: float,
        snap_km: float,
    ) -> None:
        for image in mode.layers:
            if not isinstance(image, Layer):
                raise MapError(
                    f"The network engine cannot use the image {image.name}. Use another."
                )
        lines, barriers = [], [np.empty(0, object)]
        for layer, shapes in zip(mode.vectors, projected, strict=True):
            if math.isinf(layer.cost) and layer.outside:
                inside = shapely.union_all(shapely.make_valid(shapes))
                barriers.append(np.array([shapely.box(*region.box) - inside]))
            elif math.isinf(layer.cost):
                barriers.append(shapes)
            elif shapely.get_dimensions(shapes).max(initial=0) > 1:
                raise MapError(
                    f"The network engine follows lines, and {layer.name} has polygons with a cost. "
                    "Use another engine for this mode."
                )
            elif layer.cost > mode.off_network:
                raise MapError(
                    f"The lines of {layer.name} cost more than off_network, so no route would use "
                    "them. A cost is for each kilometre: the faster the way, the lower."
                )
            else:
                lines.append((shapes, layer.cost))
        self._given = sites
        ways = np.concatenate([np.empty(0, object), *(shapes for shapes, _ in lines)])
        super().__init__(
            lines,
            _ashore(sites, np.concatenate(barriers), ways, snap_km),
            region.crs,
            off_network=mode.off_network,
            join_km=join_km,
            snap_km=snap_km,
            barriers=np.concatenate(barriers),
        )

    @property
    def snapped_km(self) -> Floats:
        return self._km(self._given, self.sites) + super().snapped_km


def _ashore(sites: Floats, barriers: Geometries, ways: Geometries, snap_km: float) -> Floats:
    """Move the sites that are in an impassable area, and on no line, to just outside it."""
    points = shapely.points(sites)
    closed = shapely.union_all(shapely.make_valid(parts(barriers, 2)))
    stranded = shapely.intersects(closed, points)
    stranded[shapely.STRtree(ways).query(points, "dwithin", CLEARANCE)[0]] = False
    moved = sites.copy()
    if stranded.any():
        steps = shapely.shortest_line(points[stranded], closed.buffer(CLEARANCE).boundary)
        near = shapely.length(steps) <= 1000 * snap_km
        moved[np.flatnonzero(stranded)[near]] = shapely.get_coordinates(steps[near])[1::2]
    return moved
