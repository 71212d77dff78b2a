"""The open ground: what a straight leg over it costs, and the nodes at which a route may bend.

Polygons and walls divide it into *faces*. A *rim* runs just inside the edge of a passable face, so
that a route can follow a coast or round a wall. Rasters are read on their own pixels.
"""

import math
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from geography.engines.network import kernels
from geography.engines.network.kernels import FACE, GRAZE, OPEN, PIXELS, Indices, Terrain, Tree
from geography.engines.network.pixels import Pixels
from geography.maps.grid import Box, Floats, Mask, Region, scale_of
from geography.maps.images import CostRaster
from geography.maps.layers import Mode
from geography.maps.shapes import Geometries, densified, parts

# All in metres. Shapes this near each other touch, as far as their coordinates can tell.
TOUCHING = 2.0
RIM_INSET = 0.3
# Faces are moved by this much, so that no node or line lies exactly on an edge.
NUDGE = np.array([0.000371, 0.000713])

# The diagonal of the places' box, or LEAST_DIAGONAL, is this many times a leg's reach: the more for
# many places, whose map is likely to have more lines.
FEWEST_REACHES, MOST_REACHES, LEAST_DIAGONAL = 16, 48, 500.0
# A site on impassable ground looks for a way onto the pixels of this many nodes, the nearest.
SHORE_NODES = 8
# Outside that box the reach doubles by steps, so as to stay under this share of the way to it.
GROWTH = 1 / 4
# A reach has this many of the lattice's spacings, which gives 48 directions.
SPACINGS = 4.15
# And this many of the portals' on a line; fewer over a raster, where it is short.
PORTALS, RASTER_PORTALS = 12, 4
# And the way to the second nearest place has this many, as no trip past a point is shorter.
TRIP_PORTALS = 4


class Ground:
    """The ground of a `mode` within `frame`, given its `shapes` as `maps.projected` lists them.

    The `places`, at (x, y), set the reach of legs. `cell_km` spaces the nodes on rasters, and
    `join_km` is the widest gap between polygons that is closed.
    """

    def __init__(
        self,
        region: Region,
        frame: Box,
        mode: Mode,
        shapes: pd.DataFrame,
        places: Floats,
        cell_km: float | None,
        join_km: float,
    ) -> None:
        self._frame, self._scale, self._cell_km = frame, scale_of(region.crs, frame), cell_km
        self.places, self._box = places, (places.min(axis=0), places.max(axis=0))
        reaches = np.clip(3 * math.sqrt(len(places)), FEWEST_REACHES, MOST_REACHES)
        self._reach = max(math.dist(*self._box), LEAST_DIAGONAL) / reaches
        self.elevation = mode.elevation
        images = [layer for layer in mode.layers if isinstance(layer, CostRaster)]
        self._rasters = [Pixels(image, region.crs, frame, mode.off_network) for image in images]
        if mode.elevation is not None:
            self._rasters.append(Pixels(mode.elevation, region.crs, frame, math.inf))
        self._priced = self._rasters[: len(images)]

        areas = shapes[shapes["is_open"] & ~shapes["is_way"]]
        self.faces, costs, is_barrier = _faces(areas, mode, frame)
        shapely.prepare(self.faces)
        self.barriers = parts(self.faces[is_barrier])
        slivers = np.where(is_barrier, GRAZE, max(TOUCHING, 1000 * join_km))
        slivers[OPEN] = GRAZE if self._rasters else slivers[OPEN]
        edges, sizes = _edges(self.faces), [raster.values.size for raster in self._rasters]
        shapes_of = [raster.values.shape[::-1] for raster in self._rasters]
        self._terrain = Terrain(
            Tree.of(edges[:, :2], edges[:, 2:4]),
            edges,
            costs,
            slivers,
            np.concatenate([np.empty(0, np.float32), *(r.values.ravel() for r in self._rasters)]),
            np.column_stack([np.cumsum([0, *sizes])[:-1], np.reshape(shapes_of, (-1, 2))]).astype(
                np.int64
            ),
            mode.elevation.ground_table if mode.elevation else np.empty((2, 0)),
        )
        self.is_closed = not images and np.isinf(costs).all()

    @property
    def is_even(self) -> bool:
        """Whether each face has one cost throughout."""
        return not self._rasters

    def is_place(self, points: Floats) -> Mask:
        """Whether each of `points` is one of the places, and not a station or a terminal."""
        return np.isin(points @ [1, 1j], self.places @ [1, 1j])

    def spots(self, points: Floats) -> Floats:
        """What the kernels need to know of each (x, y)."""
        face = np.full(len(points), OPEN)
        if len(self.faces) > 1:
            number, point = shapely.STRtree(shapely.points(points)).query(
                self.faces[1:], "contains"
            )
            face[point] = number + 1
        return self.ends(points, face)

    def ends(self, points: Floats, face: Indices | float = math.nan) -> Floats:
        """Spots at which legs only end, so that they need no `face`."""
        columns = [points, self.scale(points), np.broadcast_to(face, len(points))]
        return np.column_stack(columns + [raster.locate(points) for raster in self._rasters])

    def scale(self, points: Floats) -> Floats:
        """The projection's metres in a true one, at each (x, y)."""
        return self._scale(points[:, 0], points[:, 1], grid=False)

    def costs(self, spots: Floats) -> Floats:
        """The cost of a flat kilometre at each spot: the least, where pixels meet."""
        face, least = spots[:, FACE].astype(int), np.full(len(spots), np.inf)
        for corner in 1e-6 * np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)]):
            costs = self._terrain.costs[face]
            for k, raster in enumerate(self._rasters):
                values = raster.at(spots[:, PIXELS + 2 * k :][:, :2] + corner)
                if raster in self._priced:
                    costs = np.where(np.isnan(values) | (face != OPEN), costs, values)
                else:
                    costs[np.isnan(values)] = np.inf
            least = np.minimum(least, costs)
        return least

    def cleared(self, points: Floats) -> Floats:
        """Each (x, y), moved off any pixel that was filled to seal a barrier."""
        for raster in self._priced:
            points = raster.cleared(points)
        return points

    def legs(self, starts: Floats, first: Indices, ends: Floats, last: Indices) -> Floats:
        """The cost there and back of the leg from each spot `starts[first]` to `ends[last]`."""
        return kernels.leg_costs(self._terrain, starts, first, ends, last)

    def heights(self, points: Floats) -> Floats:
        """The elevation of each (x, y), or NaN."""
        return kernels.heights(self._terrain, self.ends(points))

    def shore(self, points: Floats) -> Floats:
        """Points [point, candidate] near each (x, y), on the edge of a raster's ground."""
        found = [np.empty((len(points), 0, 2)), *(r.beside(points) for r in self._priced)]
        nodes = self.raster_nodes[0]
        if len(nodes := nodes[np.isfinite(self.costs(self.spots(nodes)))]):
            nearest = KDTree(nodes).query(points, range(1, min(SHORE_NODES, len(nodes)) + 1))[1]
            nodes, sites = nodes[nearest.ravel()], np.repeat(points, nearest.shape[1], axis=0)
            ends = [nodes, *(raster.towards(nodes, sites) for raster in self._rasters)]
            found += [each.reshape(len(points), -1, 2) for each in ends]
        rims, costs = self.rims
        if np.isnan(costs).any():
            rim = shapely.multilinestrings(rims[np.isnan(costs)])
            steps = shapely.shortest_line(shapely.points(points), rim)
            found.append(shapely.get_coordinates(steps)[1::2, None])
        return np.hstack(found)

    def densified(self, lines: Geometries) -> Geometries:
        """The `lines` with a vertex every half pixel of the elevation, where there is one."""
        if not self.elevation:
            return lines
        return densified(lines, self._rasters[-1].side / 2, self._rasters[-1].box)

    @cached_property
    def rims(self) -> tuple[Geometries, Floats]:
        """Their lines, and the cost of a kilometre on each: NaN where rasters give it."""
        costs = self._terrain.costs.copy()
        costs[OPEN] = math.nan if self._priced else costs[OPEN]
        inner = shapely.buffer(self.faces[~np.isinf(costs)], -RIM_INSET, join_style="mitre")
        rings = shapely.clip_by_rect(shapely.boundary(inner), *self._frame)
        lines, face = shapely.get_parts(rings, return_index=True)
        return lines, costs[~np.isinf(costs)][face]

    def reach(self, points: Floats) -> Floats:
        """The longest leg from each (x, y), which is short among a raster's nodes."""
        return np.fmin(self._wide_reach(points), self._raster_reach(points))

    def spacing(self, points: Floats) -> Floats:
        """That of a line's portals at each (x, y)."""
        spacing = np.fmin(
            self._wide_reach(points) / PORTALS, self._raster_reach(points) / RASTER_PORTALS
        )
        trips = KDTree(np.unique(self.places, axis=0)).query(points, [2])[0][:, 0]
        return np.minimum(spacing, np.maximum(trips, LEAST_DIAGONAL) / TRIP_PORTALS)

    def nodes(self, points: Floats) -> tuple[Floats, Floats]:
        """The spots at which a route may bend, on all the ground among `points`, and their reaches.

        They are the rasters' nodes and, elsewhere, a square lattice.
        """
        fine, reaches = self.raster_nodes
        extent = np.vstack(
            [points, fine, *(np.reshape(raster.box, (2, 2)) for raster in self._rasters)]
        )
        low = np.maximum(extent.min(axis=0), self._frame[:2])
        high = np.minimum(extent.max(axis=0), self._frame[2:])
        lattices = []
        for level in range(self._levels(np.array([low, high])).max() + 2):
            step, margin = (
                self._reach * 2**level / SPACINGS,
                self._reach * 2 ** (level + 1) / GROWTH,
            )
            # Whole steps from the origin, so that a line added far away moves no node.
            first = np.maximum(np.maximum(low - step, self._frame[:2]), self._box[0] - margin)
            last = np.minimum(np.minimum(high + step, self._frame[2:]), self._box[1] + margin)
            axes = map(np.arange, np.ceil(first / step), np.floor(last / step) + 1)
            lattice = step * np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
            lattices.append(lattice[self._levels(lattice) == level])
        lattice = np.vstack(lattices)
        lattice = lattice[~(self._raster_reach(lattice) < self._wide_reach(lattice))]
        rims, costs = self.rims
        corners = shapely.get_coordinates(rims[np.isnan(costs)])
        outer = np.vstack([lattice, *(raster.outer for raster in self._rasters)])
        spots = self.spots(np.vstack([fine, corners, outer]))
        reaches = np.concatenate([reaches, self.reach(corners), self._wide_reach(outer)])
        is_open = np.isfinite(self.costs(spots))
        return spots[is_open], reaches[is_open]

    @cached_property
    def raster_nodes(self) -> tuple[Floats, Floats]:
        """Their (x, y) and their reaches. Where rasters overlap, a finer one's nodes serve both."""
        points, reaches = np.empty((0, 2)), np.empty(0)
        for raster in sorted(self._rasters if not self.is_closed else [], key=lambda r: r.side):
            more, reach = raster.nodes(self._cell_km)
            is_new = np.isnan(_nearest_reach(KDTree(points), reaches, more))
            points, reaches = np.vstack([points, more[is_new]]), np.append(reaches, reach[is_new])
        return points, reaches

    @property
    def coarseness(self) -> tuple[float, float] | None:
        """The metres across a pixel and between nodes, if a raster has fewer nodes than pixels."""
        rasters = self._rasters if len(self.raster_nodes[0]) else []
        return min(((r.side, r.side * r.step) for r in rasters if r.step > 1), default=None)

    @cached_property
    def _raster_tree(self) -> KDTree:
        return KDTree(self.raster_nodes[0], balanced_tree=False)

    def _wide_reach(self, points: Floats) -> Floats:
        return self._reach * 2.0 ** self._levels(points)

    def _raster_reach(self, points: Floats) -> Floats:
        """The reach of the rasters' nodes around each of `points`; NaN where there are none."""
        return _nearest_reach(self._raster_tree, self.raster_nodes[1], points)

    def _levels(self, points: Floats) -> Indices:
        """How many times the reach has doubled at each of `points`."""
        outside = np.maximum(self._box[0] - points, points - self._box[1]).max(axis=1, initial=0)
        return np.log2(np.maximum(GROWTH * outside / self._reach, 1)).astype(np.int64)


def _nearest_reach(nodes: KDTree, reaches: Floats, points: Floats) -> Floats:
    """The reach of the node beside each of `points`, or NaN if it is not among the nodes."""
    gaps, node = nodes.query(points, distance_upper_bound=reaches.max(initial=0) / 4)
    reach = np.append(reaches, np.nan)[node]
    return np.where(gaps <= reach / 4, reach, np.nan)


def _faces(areas: pd.DataFrame, mode: Mode, frame: Box) -> tuple[Geometries, Floats, Mask]:
    """Shapes that do not overlap, the first being OPEN; their costs; and which are barriers."""
    areas = _with_pinches_closed(areas, mode)
    shapes = areas["shape"].to_numpy().copy()
    is_wall = shapely.get_dimensions(shapes) == 1
    shapes[is_wall] = shapely.buffer(
        shapes[is_wall], TOUCHING, cap_style="square", join_style="mitre"
    )
    everywhere = shapely.box(*frame).buffer(10 * TOUCHING, join_style="mitre")
    outlines = shapely.union_all([everywhere.boundary, *shapely.boundary(shapes)])
    pieces = shapely.get_parts(shapely.polygonize(shapely.get_parts(outlines)))
    inside = shapely.STRtree(shapely.point_on_surface(pieces))

    # Each layer lies on those before it, and the impassable ones on all.
    layer, costs = np.full(len(pieces), -1), np.full(len(pieces), float(mode.off_network))
    for number in sorted(set(areas["layer"]), key=lambda k: (math.isinf(mode.vectors[k].cost), k)):
        is_own = (areas["layer"] == number).to_numpy()
        shape, piece = inside.query(shapes[is_own], "contains")
        prices = areas["forward"].to_numpy()[is_own][shape]
        if mode.vectors[number].outside:
            piece = np.setdiff1d(np.arange(len(pieces)), piece)
            prices = mode.vectors[number].cost
        layer[piece], costs[piece] = number, prices
    kinds = np.column_stack([np.append(-1, layer), np.append(mode.off_network, costs)])
    kinds, face = np.unique(kinds, axis=0, return_inverse=True)
    groups = pd.Series([shapely.Polygon(), *pieces]).groupby(face)
    faces = np.array([shapely.union_all(group.to_numpy()) for _, group in groups])
    is_barrier = [
        k >= 0 and math.isinf(cost) and not mode.vectors[int(k)].outside for k, cost in kinds
    ]
    return shapely.transform(faces, NUDGE.__add__), kinds[:, 1].copy(), np.array(is_barrier)


def _with_pinches_closed(areas: pd.DataFrame, mode: Mode) -> pd.DataFrame:
    """With a speck of barrier wherever barriers meet at a point, which a leg could pass through."""
    barred = [
        k for k, layer in enumerate(mode.vectors) if math.isinf(layer.cost) and not layer.outside
    ]
    barriers = areas[areas["layer"].isin(barred)]
    rings = shapely.get_rings(parts(np.array([shapely.union_all(parts(barriers["shape"], 2))])))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    points, counts = np.unique(points[:-1][np.diff(ring) == 0], axis=0, return_counts=True)
    specks = shapely.buffer(shapely.points(points[counts > 1]), TOUCHING, quad_segs=1)
    return pd.concat([areas, barriers.iloc[[0] * len(specks)].assign(shape=specks)])


def _edges(faces: Geometries) -> Floats:
    """Rows of x, y, x, y and the face on their left, around every face but OPEN."""
    polygons, face = shapely.get_parts(shapely.orient_polygons(faces[1:]), return_index=True)
    rings, polygon = shapely.get_rings(polygons, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    edges = np.column_stack([points[:-1], points[1:], 1 + face[polygon[ring[1:]]]])
    return edges[ring[:-1] == ring[1:]]
