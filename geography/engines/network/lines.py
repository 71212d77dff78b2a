"""Lines as the network engine follows them, and where they meet.

The vertices of all the lines are numbered in order. A *position* is a vertex's number plus a share
of the segment that follows it. A *portal* is a position from which legs over the ground set out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array, diags_array
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import spsolve

from geography.engines.network import kernels
from geography.engines.network.graph import least, two_way
from geography.engines.network.ground import TOUCHING, Ground
from geography.engines.network.kernels import Indices, Tree
from geography.maps.grid import Floats, Mask
from geography.maps.shapes import Geometries, repeated

# Points this many metres apart are one.
SAME = 1e-6
# A bend is a portal if it strays from its chord by this share of the portals' spacing. On a rim it
# is less, since a leg cannot reach a portal that a lesser bend hides.
BEND, RIM_BEND = 1 / 16, 1 / 96


@dataclass(frozen=True)
class Joins:
    """Two-way links between the positions `first` and `last`."""

    first: Floats
    last: Floats

    def __add__(self, other: "Joins") -> "Joins":
        return Joins(np.append(self.first, other.first), np.append(self.last, other.last))


class Lines:
    """The `ways` that `maps.projected` lists, and the rims of the `ground`.

    Attributes:
        points: The (x, y) of each vertex.
        line: The number of the line that each is on.
        segments: The vertices at which a segment starts.
        km: The true length of the segment after each vertex.
        costs: That of a kilometre of it, forwards and backwards.
        first_year: That in which the first way opened.
        unmeasured_km: How much of the lines has no elevation, though the ground has.
    """

    def __init__(self, ways: pd.DataFrame, ground: Ground) -> None:
        rims, prices = ground.rims
        rims, prices = rims[~np.isnan(prices)], prices[~np.isnan(prices)]
        usual = {
            "level": 0.0,
            "is_raised": False,
            "at_nodes": False,
            "sloped": True,
            "rank": 0,
            "layer": -1,
        }
        more = pd.DataFrame({"shape": rims, "forward": prices, "backward": prices})
        more = more.assign(**usual, opened=-np.inf, closed=np.inf, is_open=True, is_way=False)
        self._table = pd.concat([ways[more.columns], more], ignore_index=True).astype(more.dtypes)
        self.first_year = float(ways["opened"].min() if len(ways) else -np.inf)
        shapes = ground.densified(self._table["shape"].to_numpy())
        points, line = shapely.get_coordinates(shapes, return_index=True)
        is_new = np.ones(len(line), bool)
        is_new[1:] = (line[1:] != line[:-1]) | (span(points[1:], points[:-1]) > 0)
        self.points, self.line = points[is_new], line[is_new]
        self.segments = np.flatnonzero(np.diff(self.line) == 0)
        starts, ends = self.points[self.segments], self.points[self.segments + 1]
        self.tree = Tree.of(starts, ends)
        self.metres, self.km = np.zeros((2, len(self.line)))
        self.metres[self.segments] = span(starts, ends)
        self.km[self.segments] = span(starts, ends) / ground.scale((starts + ends) / 2) / 1000
        self.is_last = self.km == 0
        self.is_end = self.is_last | np.roll(self.is_last, 1)
        self._joints = self._find_joints()
        self._is_exit = self.is_end & ~np.isin(np.arange(len(self.line)), self._joints.first)
        self.costs = self._table[["forward", "backward"]].to_numpy(float)[self.line]
        self.flat_costs, self.unmeasured_km = self.costs.min(axis=1, initial=np.inf), 0.0
        if ground.elevation:
            self.costs *= self._factors(ground)

    def trait(self, name: str, positions: Floats | Indices) -> np.ndarray:
        """A column of the table of lines, for the line of each of `positions`."""
        return self._table[name].to_numpy()[self.line[positions.astype(int)]]

    def at(self, positions: Floats) -> Floats:
        """The (x, y) of each of `positions`."""
        vertex = positions.astype(int)
        share = (positions - vertex)[:, None]
        following = self.points[np.minimum(vertex + 1, len(self.points) - 1)]
        return (1 - share) * self.points[vertex] + share * following

    def length(self, first: Floats, last: Floats) -> Floats:
        """The kilometres from each position `first` to `last`, which is later on its line."""
        return _between(self._totals[0], first, last)

    def rides(self, first: Floats, last: Floats) -> Floats:
        """The cost of that ride, and of the ride back."""
        found = np.column_stack([_between(total, first, last) for total in self._totals[1:]])
        return np.where(found[:, 2:] > 0, np.inf, found[:, :2])

    def feet(self, points: Floats, reach: Floats | float) -> tuple[Indices, Floats, Floats]:
        """Each point's number, position and gap, for every segment within its `reach`."""
        point, segment = self.near(points, points, reach)
        positions = self._nearest(points[point], segment)
        gaps = span(points[point], self.at(positions))
        is_near = gaps <= np.broadcast_to(reach, len(points))[point]
        return point[is_near], positions[is_near], gaps[is_near]

    def near(self, starts: Floats, ends: Floats, reach: Floats | float) -> tuple[Indices, Indices]:
        """Pairs of a number in `starts` and a segment whose box is within its `reach`."""
        reaches, most = np.full(len(starts), reach, float), len(self.segments) + 1
        starts, ends = np.ascontiguousarray(starts), np.ascontiguousarray(ends)
        number, item = kernels.near(self.tree, starts, ends, reaches, most)
        return number, self.segments[item]

    @cached_property
    def junctions(self) -> Joins:
        """Where lines on one level cross or touch, and where any two share a vertex."""
        one, other = self.near(self.points[self.segments], self.points[self.segments + 1], TOUCHING)
        one, other = (
            self.segments[one[self.segments[one] < other]],
            other[self.segments[one] < other],
        )
        found = self._crossings(one, other)
        is_way = self.trait("is_way", one) & self.trait("is_way", other)
        for first, second in ((one[is_way], other[is_way]), (other[is_way], one[is_way])):
            found += self._touches(first, second) + self._touches(first + 1, second)
        return found

    def gaps(self, metres: float, barriers: Geometries) -> Joins:
        """From each loose end to the nearest point of every line within so many `metres`.

        An end that only a later layer or year meets is still loose, so that no line undoes a join.
        """
        ends = np.flatnonzero(self.is_end).astype(float)
        ends = ends[self.trait("is_way", ends) & ~self.trait("at_nodes", ends)]
        met = self.junctions + Joins(self.junctions.last, self.junctions.first)
        is_older = self.trait("rank", met.last) <= self.trait("rank", met.first)
        ends = np.setdiff1d(ends, met.first[is_older & self.trait("is_way", met.last)])
        end, last, gaps = self.feet(self.at(ends), metres)
        first = ends[end]
        kept = self.trait("is_way", last) & ~self.trait("is_raised", last)
        kept = np.flatnonzero(kept & self._is_detour(first, last, gaps))
        kept = kept[~is_barred(self.at(first[kept]), self.at(last[kept]), barriers)]
        kept = kept[
            least(end[kept] * len(self.line) + self.line[last[kept].astype(int)], gaps[kept])
        ]
        return Joins(first[kept], last[kept])

    def portals(self, ground: Ground) -> Floats:
        """The lines' ends and bends, and positions at even steps: all from each line alone."""
        spacing = ground.spacing(self.points)
        steps = pd.Series(self.metres / spacing).groupby(self.line).cumsum().to_numpy()
        before = np.where(np.roll(self.is_last, 1), 0, np.roll(steps, 1))
        counts = (np.floor(steps) - np.floor(before)).astype(int)
        segment, nth = repeated(counts)
        shares = (np.floor(before[segment]) + 1 + nth - before[segment]) / (steps - before)[segment]

        # Simplifying keeps a third coordinate, which here is the vertex's number.
        numbers, is_whole = np.arange(len(self.line)), np.bincount(self.line)[self.line] > 1
        numbered = np.column_stack([self.points, numbers])[is_whole]
        line = np.unique(self.line[is_whole], return_inverse=True)[1]
        strays = spacing * np.where(self.trait("is_way", numbers), BEND, RIM_BEND)
        tolerances = pd.Series(strays[is_whole]).groupby(line).min().to_numpy()
        simple = shapely.simplify(
            shapely.linestrings(numbered, indices=line), tolerances, preserve_topology=False
        )
        bends = shapely.get_coordinates(simple, include_z=True)[:, 2]
        positions = np.concatenate([segment + shares, bends])
        return np.append(positions[self.is_on_ground(positions)], np.flatnonzero(self.is_end))

    def is_on_ground(self, positions: Floats) -> Mask:
        """Whether a route may step between each of `positions` and the ground."""
        is_exit = self._is_exit[positions.astype(int)] & (positions % 1 == 0)
        return self.trait("is_open", positions) & (is_exit | ~self.trait("is_raised", positions))

    @cached_property
    def _totals(self) -> Floats:
        """Before each vertex: the kilometres, then the cost and the barred segments each way."""
        is_barred = np.isinf(self.costs)
        steps = np.column_stack(
            [self.km, self.km[:, None] * np.where(is_barred, 0, self.costs), is_barred]
        )
        # Line by line, so that a dear line costs a cheap one no digits.
        totals = (
            pd.DataFrame(np.roll(steps * ~self.is_last[:, None], 1, axis=0))
            .groupby(self.line)
            .cumsum()
        )
        return np.vstack([totals.to_numpy(), np.zeros((1, 5))]).T.copy()

    def _find_joints(self) -> Joins:
        """From each end at which a bridge or a tunnel goes on in another piece, to that piece.

        Such a *joint* does not meet the ground, unless a line on the ground ends there too.
        """
        ends = np.flatnonzero(self.is_end)
        ends = ends[self.trait("level", ends) != 0]
        end, last, _ = self.feet(self.points[ends], TOUCHING)
        first = ends[end].astype(float)
        level, other = self.trait("level", first), self.trait("level", last)
        is_end = self.is_end[last.astype(int)] & (last % 1 == 0)
        is_joint = (level * other > 0) & (self.trait("layer", first) == self.trait("layer", last))
        is_joint &= (self.line[ends[end]] != self.line[last.astype(int)]) | (
            is_end & (first != last)
        )
        is_joint &= ~np.isin(first, first[is_end & (other == 0) & self.trait("is_way", last)])
        return Joins(first[is_joint], last[is_joint])

    def _heights(self, ground: Ground) -> Floats:
        """That of each vertex. A raised line has them only at its ends and its joints.

        Those of joints lie on an even climb between the true ends.
        """
        heights, joints = ground.heights(self.points), self._joints
        is_raised = self.trait("is_raised", np.arange(len(self.line)))
        is_kept = is_raised[joints.first.astype(int)] & is_raised[joints.last.astype(int)]
        first, last = (np.rint(at[is_kept]).astype(int) for at in (joints.first, joints.last))
        nodes = np.union1d(np.flatnonzero(self.is_end & is_raised), last)
        found = np.where(is_raised, np.nan, heights)
        found[nodes] = heights[nodes]
        if len(first):
            piece = np.flatnonzero(np.diff(self.line[nodes]) == 0)
            km = np.diff((np.cumsum(self.km) - self.km)[nodes])[piece]
            ends = np.hstack([[piece, piece + 1], np.searchsorted(nodes, [first, last])])
            weights = 1 / np.append(km, np.full(len(first), SAME))
            links = coo_array((weights, tuple(ends)), (len(nodes),) * 2)
            # The ground holds a true end firmly, and a joint only if nothing else does.
            is_free = np.isin(nodes, first) | ~self.is_end[nodes]
            holds = np.where(np.isnan(heights[nodes]), 1e-8, np.where(is_free, 1e-6, 1e12))
            system = (laplacian(links + links.T) + diags_array(holds)).tocsc()
            solved = spsolve(system, holds * np.nan_to_num(heights[nodes]))
            found[nodes[is_free]] = solved[is_free]
        return found

    def _nearest(self, points: Floats, segment: Indices) -> Floats:
        along = self.points[segment + 1] - self.points[segment]
        share = np.sum((points - self.points[segment]) * along, axis=1) / np.sum(along**2, axis=1)
        return segment + share.clip(0, 1)

    def _is_level(self, one: Floats | Indices, other: Floats | Indices) -> Mask:
        """Whether the lines at two positions meet if they cross."""
        (level, raised, nodes, way), (level_, raised_, nodes_, way_) = (
            [self.trait(name, at) for name in ("level", "is_raised", "at_nodes", "is_way")]
            for at in (one, other)
        )
        return (raised == raised_) & ((level == level_) | ~way | ~way_) & ~(nodes & nodes_)

    def _crossings(self, one: Indices, other: Indices) -> Joins:
        is_apart = (other > one + 1) & self._is_level(one, other)
        one, other = one[is_apart], other[is_apart]
        plane = self.points @ [1, 1j]
        first, second = plane[one + 1] - plane[one], plane[other + 1] - plane[other]
        offset, turn = (plane[other] - plane[one]).conj(), (first.conj() * second).imag
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.array([(offset * second).imag, (offset * first).imag]) / turn
        meet = ((shares > 0) & (shares < 1)).all(axis=0)
        return Joins((one + shares[0])[meet], (other + shares[1])[meet])

    def _touches(self, vertex: Indices, segment: Indices) -> Joins:
        first, last = vertex.astype(float), self._nearest(self.points[vertex], segment)
        gaps = span(self.points[vertex], self.at(last))
        kept = np.flatnonzero((gaps <= TOUCHING) & (first != last))
        first, last, gaps = first[kept], last[kept], gaps[kept]
        # A bridge, or a line on another level, comes down to whatever its end touches.
        lands = self.trait("is_raised", first) | (self.trait("level", first) != 0)
        lands &= self._is_exit[vertex[kept]] & ~self.trait("at_nodes", first)
        is_shared = (gaps == 0) & (last % 1 == 0)
        meet = (is_shared | lands | self._is_level(first, last)) & self._is_detour(
            first, last, gaps
        )
        return Joins(first[meet], last[meet])

    def _is_detour(self, first: Floats, last: Floats, gaps: Floats) -> Mask:
        """Whether two positions are on different lines, or far round on the same."""
        metres = 1000 * self.length(np.minimum(first, last), np.maximum(first, last))
        is_other = self.line[first.astype(int)] != self.line[last.astype(int)]
        return is_other | (metres > 3 * gaps + TOUCHING)

    def _factors(self, ground: Ground) -> Floats:
        """How the slope multiplies each segment's cost, forwards and backwards."""
        assert ground.elevation is not None
        vertices = np.arange(len(self.line))
        heights = self._heights(ground)
        along = np.cumsum(self.km) - self.km
        # A bridge, a tunnel or a stretch with no data climbs evenly between known heights.
        is_known = ~np.isnan(heights)
        known = pd.DataFrame({"km": along, "metres": heights})[is_known].reindex(vertices)
        lines = known.groupby(self.line)
        rise = lines.bfill().shift(-1) - lines.ffill()
        slopes = (rise["metres"] / (1000 * rise["km"])).to_numpy(copy=True)
        is_sloped = self.trait("sloped", vertices) & ~self.is_last
        is_way = self.trait("is_way", vertices)
        self.unmeasured_km = float(self.km[np.isnan(slopes) & is_sloped & is_way].sum())
        both = np.nan_to_num(np.outer(np.where(is_sloped, slopes, 0), [1, -1]))
        given, table = ground.elevation.table
        factors = np.interp(both, given, table, left=np.inf, right=np.inf)
        factors[~is_sloped] = 1
        # Ground with no elevation is impassable, so its rims are too.
        factors[~is_way & ~(is_known & np.roll(is_known, -1))] = np.inf
        return factors


class Junctions:
    """The `lines` as a graph, with a node at each of `positions` and at both ends of the `joins`.

    A *span* is the stretch of a line from one of them to the next.

    Attributes:
        positions: In order.
        node: The number of the node at each. Positions at one point that are joined share one.
        count: The number of nodes.
    """

    def __init__(self, lines: Lines, joins: Joins, positions: Floats) -> None:
        self._lines, ends = lines, np.flatnonzero(lines.is_end)
        self.positions: Floats = np.unique(
            np.concatenate([ends, positions, joins.first, joins.last])
        )
        first, last = (np.searchsorted(self.positions, at) for at in (joins.first, joins.last))
        metres = span(lines.at(joins.first), lines.at(joins.last))
        is_same = metres <= SAME
        self.count, node = _pieces(first[is_same], last[is_same], len(self.positions))
        self.node = node.astype(np.int64)
        self._joins = joins.first[~is_same], joins.last[~is_same], metres[~is_same]

    def node_at(self, positions: Floats) -> Indices:
        """The node at each of `positions`, or else the last before it."""
        return self.node[self.span_at(positions)]

    def span_at(self, positions: Floats) -> Indices:
        """The place in `self.positions` of the last that is not after each of `positions`."""
        return np.searchsorted(self.positions, positions, "right") - 1

    def links(self, ground: Ground) -> pd.DataFrame:
        """Spans and joins: their `first` and `last` position, and the cost `there` and `back`."""
        lines, (one, other, metres) = self._lines, self._joins
        first = self.positions[:-1][np.diff(lines.line[self.positions.astype(int)]) == 0]
        last = self.positions[self.span_at(first) + 1]
        # A join costs what the dearer of its lines does.
        prices = np.maximum(*(lines.flat_costs[at.astype(int)] for at in (one, other)))
        across = prices * metres / ground.scale(lines.at(one)) / 1000
        costs = np.vstack([lines.rides(first, last), two_way(across)])
        km = np.append(lines.length(first, last), 0 * metres)
        is_span = np.arange(len(km)) < len(first)
        first, last = np.append(first, one), np.append(last, other)
        columns = {"first": first, "last": last, "there": costs[:, 0], "back": costs[:, 1]}
        is_open = lines.trait("is_open", first) & lines.trait("is_open", last)
        ends = {"tail": self.node_at(first), "head": self.node_at(last)}
        return pd.DataFrame(
            columns
            | ends
            | {
                "km": km,
                "is_span": is_span,
                "is_open": is_open,
                "is_way": lines.trait("is_way", first) & lines.trait("is_way", last),
            }
        )


def span(starts: Floats, ends: Floats) -> Floats:
    """The projection's metres from each of `starts` to its point of `ends`."""
    return np.hypot(ends[:, 0] - starts[:, 0], ends[:, 1] - starts[:, 1])


def is_barred(starts: Floats, ends: Floats, barriers: Geometries) -> Mask:
    """Whether the way from each start to its end meets a barrier that it does not start in."""
    barred = np.zeros(len(starts), bool)
    if len(barriers) and len(starts):
        steps = shapely.linestrings(np.stack([starts, ends], axis=1))
        barrier, step = shapely.STRtree(steps).query(barriers, "intersects")
        barred[step[~shapely.intersects_xy(barriers[barrier], starts[step])]] = True
    return barred


def _pieces(tails: Indices, heads: Indices, size: int) -> tuple[int, Indices]:
    return connected_components(coo_array((np.ones(len(tails)), (tails, heads)), (size, size)))


def _between(totals: Floats, first: Floats, last: Floats) -> Floats:
    one, other = first.astype(int), last.astype(int)
    before = (first - one) * (totals[one + 1] - totals[one])
    after = (last - other) * (totals[other + 1] - totals[other])
    return np.maximum(totals[other] - totals[one] + after - before, 0)
