"""The network engine's inner loops, which Numba compiles on their first use.

They share one file because Numba renews a stored function only when its own file changes.

A *spot* is a point with all that is needed to travel from it: a row of X, Y, SCALE and FACE, then
a column and a row of pixels for each raster. A *tree* is a bounding volume hierarchy.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from geography.maps.grid import Floats, Mask
from geography.maps.images import Singles

Indices = NDArray[np.int64]
# In compressed rows: where each node's edges start, their heads, and their weights.
Graph = tuple[NDArray[np.int32], NDArray[np.int32], Floats]
# One with four children to a slot: each slot's key and node, and each node's slot or −1.
Heap = tuple[Floats, NDArray[np.int32], NDArray[np.int32]]

X, Y, SCALE, FACE, PIXELS = range(5)
# The face of all the ground that no polygon covers.
OPEN = 0
EARTH_DIAMETER = 12_742_000.0
# Simpson's rule integrates the projection's scale to 1e-8 over this many metres.
LONGEST_STEP = 500_000.0
# A leg may graze an impassable corner by this many metres, which is the rounding of coordinates.
GRAZE = 0.02
# A leg may end this many metres inside a barrier, as a road along a shore may lie once projected.
SHORE = 1.0
# The directions in which a point in a crowd looks beyond it.
SECTORS = 128
# A share of a pixel that is only rounding.
HAIR = 1e-7
# A leg is dropped only if another way is cheaper by more than rounding.
BEATEN = 1 - 1e-9
# So many origins are searched from at once, unless each node is scanned over MOST_SCANS times.
LANES, MOST_SCANS = 16, 6
# A distance that stands for infinity in a sum.
UNREACHED = 1e10

compiled = njit(cache=True, nogil=True, error_model="numpy")
inlined = njit(forceinline=True, error_model="numpy")


class Tree(NamedTuple):
    """Box k holds boxes 2k and 2k + 1. The second half are the leaves, one for each of `items`."""

    boxes: Floats
    items: Indices

    @classmethod
    def of(cls, starts: Floats, ends: Floats) -> "Tree":
        """The tree of the segments from `starts` to `ends`, which may be the same points."""
        starts, ends, size = starts[:, :2], ends[:, :2], 1 << max(len(starts) - 1, 0).bit_length()
        items, boxes = np.argsort(hilbert(starts + ends)), np.full((2 * size, 4), np.nan)
        leaves = np.hstack([np.minimum(starts, ends), np.maximum(starts, ends)])
        boxes[size : size + len(items)] = leaves[items]
        while size > 1:
            left, right = boxes[size : 2 * size : 2], boxes[size + 1 : 2 * size : 2]
            boxes[size // 2 : size, :2] = np.fmin(left[:, :2], right[:, :2])
            boxes[size // 2 : size, 2:] = np.fmax(left[:, 2:], right[:, 2:])
            size //= 2
        return cls(boxes, items)


def hilbert(points: Floats, bits: int = 20) -> Indices:
    """How far along a Hilbert curve each point is, so that neighbours in that order are near."""
    low, high = points.min(initial=0), points.max(initial=1)
    x, y = ((points - low) / (high - low) * (2**bits - 1)).astype(np.int32).T
    along = np.zeros(len(points), np.int64)
    for bit in reversed(range(bits)):
        right, up = (x >> bit) & 1, (y >> bit) & 1
        along = 4 * along + ((3 * right) ^ up)
        x, y = np.where(up, x, y ^ -right), np.where(up, y, x ^ -right)
    return along


class Terrain(NamedTuple):
    """The ground, as arrays.

    Attributes:
        tree: That of the `edges`.
        edges: Rows of x, y, x, y, and the face on their left.
        costs: The cost of a kilometre on each face.
        slivers: For each face, the metres of it that may be crossed though it is impassable.
        pixels: Those of all the rasters, end to end.
        rasters: For each, its first pixel and its numbers of columns and rows. The last is on top.
        factors: Slopes, and their factors. If there are any, the last raster is of heights.
    """

    tree: Tree
    edges: Floats
    costs: Floats
    slivers: Floats
    pixels: Singles
    rasters: Indices
    factors: Floats


@compiled
def _search(
    tree: Tree, x: float, y: float, dx: float, dy: float, reach: float, found: Indices
) -> int:
    """Fill `found` with the items whose boxes are near a segment. Return −1 if it is too short."""
    boxes, items = tree
    size, count, node = len(boxes) // 2, 0, 1
    x, y, width = x + dx / 2, y + dy / 2, reach * math.sqrt(dx * dx + dy * dy)
    while node > 0:
        half_x = (boxes[node, 2] - boxes[node, 0]) / 2
        half_y = (boxes[node, 3] - boxes[node, 1]) / 2
        to_x, to_y = boxes[node, 0] + half_x - x, boxes[node, 1] + half_y - y
        gap_x, gap_y = abs(to_x) - half_x - abs(dx) / 2, abs(to_y) - half_y - abs(dy) / 2
        aside = abs(dx * to_y - dy * to_x) - abs(dy) * half_x - abs(dx) * half_y
        if aside <= width and max(gap_x, 0.0) ** 2 + max(gap_y, 0.0) ** 2 <= reach * reach:
            if node < size:
                node *= 2
                continue
            if count == len(found):
                return -1
            found[count] = items[node - size]
            count += 1
        while node & 1:
            node >>= 1
        node += node > 0
    return count


@compiled
def near(
    tree: Tree, starts: Floats, ends: Floats, reaches: Floats, most: int
) -> tuple[Indices, Indices]:
    """The numbers of segments, in order, and of the items whose boxes are within their reach.

    Where a point would have over `most`, its reach is shortened in place. Of the items that it then
    loses it keeps the nearest in each direction, so that no crowd is cut off from the rest.
    """
    found, total = np.empty(most + SECTORS, np.int64), 0
    segments, items = np.empty(len(found), np.int64), np.empty(len(found), np.int64)
    for k in range(len(starts)):
        x, y, whole, count = starts[k, X], starts[k, Y], reaches[k], -1
        while count < 0:
            count = _search(tree, x, y, ends[k, X] - x, ends[k, Y] - y, reaches[k], found[:most])
            if count < 0 and reaches[k] < GRAZE:  # So many items are in one place.
                count = most
            elif count < 0:
                reaches[k] *= 0.8
        if reaches[k] < whole:
            count += _nearest_beyond(tree, x, y, reaches[k], whole, found[count:])
        if total + count > len(items):
            segments, items = _doubled(segments), _doubled(items)
        for n in range(count):
            segments[total + n], items[total + n] = k, found[n]
        total += count
    return segments[:total], items[:total]


@compiled
def _nearest_beyond(
    tree: Tree, x: float, y: float, inner: float, outer: float, found: Indices
) -> int:
    """Fill `found` with each sector's nearest point between two radii, as in Yao's graph."""
    boxes, items = tree
    size, count = len(boxes) // 2, 0
    best, chosen = np.full(SECTORS, math.inf), np.full(SECTORS, -1)
    # Ring by ring, so that what is near hides what is far.
    while inner < outer:
        limit, node = min(1.5 * inner, outer), 1
        while node > 0:
            half_x = (boxes[node, 2] - boxes[node, 0]) / 2
            half_y = (boxes[node, 3] - boxes[node, 1]) / 2
            to_x, to_y = boxes[node, 0] + half_x - x, boxes[node, 1] + half_y - y
            gap, radius = math.sqrt(to_x**2 + to_y**2), math.sqrt(half_x**2 + half_y**2)
            is_open = gap - radius <= limit and gap + radius > inner
            if is_open and gap > radius:
                angle, half = math.atan2(to_y, to_x) + 2 * math.pi, math.asin(radius / gap)
                first = sector = int((angle - half) * SECTORS / (2 * math.pi))
                last = int((angle + half) * SECTORS / (2 * math.pi))
                while sector <= last and best[sector % SECTORS] <= gap - radius:
                    sector += 1
                is_open = sector <= last
                if is_open and node >= size:
                    best[first % SECTORS], chosen[first % SECTORS] = gap, items[node - size]
            if is_open and node < size:
                node *= 2
                continue
            while node & 1:
                node >>= 1
            node += node > 0
        inner = limit
    for item in chosen:
        if item >= 0:
            found[count] = item
            count += 1
    return count


@compiled
def _doubled(numbers: Indices) -> Indices:
    longer = np.empty(2 * len(numbers), np.int64)
    for k in range(len(numbers)):
        longer[k] = numbers[k]
    return longer


@compiled
def _crossings(
    tree: Tree, edges: Floats, a: Floats, b: Floats, shares: Floats, faces: Indices
) -> int:
    """Fill `shares` of the way from a to b, in order, and the `faces` entered (+) or left (−)."""
    x, y, dx, dy, count = a[X], a[Y], b[X] - a[X], b[Y] - a[Y], 0
    for n in range(_search(tree, x, y, dx, dy, GRAZE, faces)):
        k = faces[n]
        x0, y0, x1, y1 = edges[k, 0] - x, edges[k, 1] - y, edges[k, 2] - x, edges[k, 3] - y
        before, after = dx * y0 - dy * x0, dx * y1 - dy * x1
        share = (x0 * (y1 - y0) - y0 * (x1 - x0)) / (after - before)
        if (before > 0) != (after > 0) and 0 <= share <= 1:
            slot = count
            while slot > 0 and shares[slot - 1] > share:
                shares[slot], faces[slot] = shares[slot - 1], faces[slot - 1]
                slot -= 1
            shares[slot], faces[slot] = share, int(edges[k, 4]) * (1 if before > 0 else -1)
            count += 1
    return count


@inlined
def _next_side(start: float, end: float, at: float, size: int, parts: int) -> tuple[float, bool]:
    """When a leg next meets a side of a part of a pixel on one axis, and whether it is outside."""
    if end < start:
        start, end = size - start, size - end
    now = start + (end - start) * at + HAIR
    if now > size + 2 * HAIR or end == start:
        return math.inf, not 0 <= now <= size + 2 * HAIR
    return (max(math.floor(now * parts) + 1, 0) / parts - start) / (end - start), now < 0


@inlined
def _pixel(pixels: Singles, rasters: Indices, k: int, column: float, row: float) -> float:
    if 0 <= column < rasters[k, 1] and 0 <= row < rasters[k, 2]:
        return float(pixels[rasters[k, 0] + int(row) * rasters[k, 1] + int(column)])
    return math.nan


@inlined
def _height(pixels: Singles, rasters: Indices, column: float, row: float) -> float:
    """Bilinear between the centres of the four nearest pixels, leaving out those with no data."""
    left, top = math.floor(column - 0.5) + 0.5, math.floor(row - 0.5) + 0.5
    total = weight = 0.0
    for corner in range(4):
        x, y = left + corner % 2, top + corner // 2
        value = _pixel(pixels, rasters, len(rasters) - 1, x, y)
        if not math.isnan(value):
            share = (1 - abs(column - x)) * (1 - abs(row - y))
            total, weight = total + share * value, weight + share
    return total / weight


@inlined
def _factor(factors: Floats, slope: float) -> float:
    low, high = 0, factors.shape[1] - 1
    if not factors[0, low] <= slope <= factors[0, high]:
        return math.inf
    # In a table of even steps, such as Tobler's, the first guess is right.
    guess = min(int(high * (slope - factors[0, 0]) / (factors[0, high] - factors[0, 0])), high - 1)
    if factors[0, guess] <= slope <= factors[0, guess + 1]:
        low, high = guess, guess + 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if factors[0, middle] <= slope else (low, middle)
    share = (slope - factors[0, low]) / (factors[0, high] - factors[0, low])
    return (1 - share) * factors[1, low] + share * factors[1, high]


@inlined
def _true_share(first: float, last: float, metres: float, start: float, stop: float) -> float:
    """True length over a leg's projected `metres`, for a part of it, given the ends' scales.

    Along a straight line the scale of a stereographic projection is a parabola.
    """
    bulge, total = (metres / EARTH_DIAMETER) ** 2, 0.0
    for step in range(3):
        at = start + step * (stop - start) / 2
        total += (4 if step == 1 else 1) / (first + at * (last - first) - at * (1 - at) * bulge)
    return total * (stop - start) / 6


@compiled
def leg_costs(
    terrain: Terrain, starts: Floats, first: Indices, ends: Floats, last: Indices
) -> Floats:
    """The cost there and back of the straight leg from each spot `starts[first]` to `ends[last]`.

    It is summed over the stretches between the edges and the sides of pixels that the leg crosses.
    """
    tree, edges, face_costs, slivers, pixels, rasters, factors = terrain
    sloped = len(rasters) - 1 if factors.shape[1] else -1
    costs = np.zeros((len(first), 2))
    faces, shares = np.empty(len(edges), np.int64), np.empty(len(edges))
    for leg in range(len(first)):
        a, b = starts[first[leg]], ends[last[leg]]
        metres = math.sqrt((b[X] - a[X]) ** 2 + (b[Y] - a[Y]) ** 2)
        count = _crossings(tree, edges, a, b, shares, faces) if len(edges) else 0
        face, passed, height = int(a[FACE]), 0, math.nan
        at = there = back = cost = sliver = 0.0
        while metres > 0 and at < 1 and min(there, back) < math.inf:
            while passed < count and shares[passed] <= at:
                if faces[passed] > 0 or -faces[passed] == face:
                    face = max(faces[passed], OPEN)
                passed += 1
            stop = min(shares[passed] if passed < count else 1.0, at + LONGEST_STEP / metres)
            for k in range(len(rasters)):
                u, parts = PIXELS + 2 * k, 2 if k == sloped else 1
                across, beside = _next_side(a[u], b[u], at, rasters[k, 1], parts)
                down, beyond = _next_side(a[u + 1], b[u + 1], at, rasters[k, 2], parts)
                entry = max(across if beside else 0.0, down if beyond else 0.0)
                stop = min(stop, entry if beside or beyond else min(across, down))

            # Along the side of a pixel, the cheaper of the two counts.
            left, right, rise = face_costs[face], face_costs[face], 0.0
            for k in range(len(rasters)):
                u = PIXELS + 2 * k
                du, dv = b[u] - a[u], b[u + 1] - a[u + 1]
                column, row = a[u] + du * (at + stop) / 2, a[u + 1] + dv * (at + stop) / 2
                one = _pixel(pixels, rasters, k, column - HAIR * (du == 0), row - HAIR * (dv == 0))
                two = _pixel(pixels, rasters, k, column + HAIR * (du == 0), row + HAIR * (dv == 0))
                if k != sloped:
                    left = left if math.isnan(one) or face != OPEN else one
                    right = right if math.isnan(two) or face != OPEN else two
                elif math.isnan(one) and math.isnan(two):
                    left = right = math.inf
                else:
                    if math.isnan(height):
                        height = _height(pixels, rasters, a[u] + du * at, a[u + 1] + dv * at)
                    rise = _height(pixels, rasters, a[u] + du * stop, a[u + 1] + dv * stop) - height

            run = metres * _true_share(a[SCALE], b[SCALE], metres, at, stop)
            at, height = stop, height + rise
            if min(left, right) < math.inf:
                cost, sliver = min(left, right), 0.0
            else:  # A sliver costs what the ground before it does.
                sliver, height = sliver + run, math.nan
                if sliver > max(slivers[face], SHORE * (at == 1 and face != OPEN)):
                    there = back = math.inf
            up = down = 1.0
            if sloped >= 0 and run > GRAZE:
                up, down = _factor(factors, rise / run), _factor(factors, -rise / run)
            there += cost * run * up if up < math.inf else up
            back += cost * run * down if down < math.inf else down
        costs[leg, 0], costs[leg, 1] = there / 1000, back / 1000
    return costs


@compiled
def heights(terrain: Terrain, spots: Floats) -> Floats:
    """The height of each spot, or NaN."""
    found, u = np.empty(len(spots)), spots.shape[1] - 2
    for k in range(len(spots)):
        found[k] = _height(terrain.pixels, terrain.rasters, spots[k, u], spots[k, u + 1])
    return found


@compiled
def entries(
    sources: Floats,
    ground: Floats,
    source: Indices,
    segment: Indices,
    points: Floats,
    costs: Floats,
    spent: Floats,
    stretch: Indices,
) -> tuple[Indices, Floats]:
    """The best positions at which sources enter each stretch of line, to travel on either way.

    By Snell's law a traveller leans in the direction of travel, by the angle whose sine is the
    ratio of the line's `costs` to the source's on the `ground`. `spent` is the running total of
    cost × metres. `source` and `segment` list the pairs to try, in the order of the sources.
    """
    slots = np.empty((stretch[-1] + 1, 2), np.int64)
    who, where = np.empty(2 * len(source), np.int64), np.empty(2 * len(source))
    least, total = np.empty(2 * len(source)), 0
    for pair in range(len(source)):
        slots[stretch[segment[pair]], 0] = slots[stretch[segment[pair]], 1] = -1
    for pair in range(len(source)):
        s, k = source[pair], segment[pair]
        dx, dy = points[k + 1, X] - points[k, X], points[k + 1, Y] - points[k, Y]
        x, y = sources[s, X] - points[k, X], sources[s, Y] - points[k, Y]
        metres = math.sqrt(dx * dx + dy * dy)
        foot, gap = (x * dx + y * dy) / metres, abs(x * dy - y * dx) / metres
        for way in range(2):
            cost, sign = costs[k, way], 1 - 2 * way
            if cost == math.inf:
                continue
            leans = cost < ground[s] < math.inf
            lean = gap * cost / math.sqrt(ground[s] ** 2 - cost**2) if leans else 0.0
            along = min(max(foot + sign * lean, 0.0), metres)
            value = math.sqrt(gap**2 + (along - foot) ** 2)
            if leans:
                value -= sign * (spent[k, way] + cost * along) / ground[s]
            slot = slots[stretch[k], way]
            if slot < 0 or who[slot] != s:
                slot = slots[stretch[k], way] = total
                who[slot], least[slot], total = s, math.inf, total + 1
            if value < least[slot]:
                least[slot], where[slot] = value, k + along / metres
    return who[:total], where[:total]


@inlined
def _heap(size: int) -> Heap:
    return np.full(size + 4, math.inf), np.empty(size, np.int32), np.full(size, -1, np.int32)


@inlined
def _push(heap: Heap, count: int, node: int, key: float) -> int:
    """Add a node to the `count` in the heap, or lower its key. Return the new count."""
    keys, nodes, slots = heap
    slot = count if slots[node] < 0 else slots[node]
    count += int(slot == count)
    while slot > 0 and keys[(slot - 1) >> 2] > key:
        parent = (slot - 1) >> 2
        keys[slot], nodes[slot], slots[nodes[parent]] = keys[parent], nodes[parent], slot
        slot = parent
    keys[slot], nodes[slot], slots[node] = key, node, slot
    return count


@inlined
def _pop(heap: Heap, count: int) -> int:
    """Take out the node with the least key, which leaves `count` in the heap."""
    keys, nodes, slots = heap
    top, last, key, slot = nodes[0], nodes[count], keys[count], 0
    keys[count] = math.inf
    while 4 * slot + 1 < count:
        first = 4 * slot + 1
        one = first + (keys[first + 1] < keys[first])
        other = first + 2 + (keys[first + 3] < keys[first + 2])
        child = other if keys[other] < keys[one] else one
        if keys[child] >= key:
            break
        keys[slot], nodes[slot], slots[nodes[child]] = keys[child], nodes[child], slot
        slot = child
    if count > 0:
        keys[slot], nodes[slot], slots[last] = key, last, slot
    slots[top] = -1
    return int(top)


@inlined
def _settle(graph: Graph, found: Floats, heap: Heap, count: int, wanted: int) -> None:
    """Dijkstra's search from the `count` nodes in the heap, until the first `wanted` are done."""
    pointers, heads, weights = graph
    waiting = wanted
    while count > 0 and waiting > 0:
        count -= 1
        node = _pop(heap, count)
        cost, waiting = found[node], waiting - (node < wanted)
        for edge in range(pointers[node], pointers[node + 1]):
            # Unsigned, or else every index is checked for being negative.
            head, total = np.uint64(heads[np.uint64(edge)]), cost + weights[np.uint64(edge)]
            if total < found[head]:
                found[head] = total
                count = _push(heap, count, int(heads[edge]), total)


@compiled
def unbeaten(graph: Graph, source: Indices, nodes: Indices, rides: Floats, costs: Floats) -> Mask:
    """Whether no other leg from the same `source`, with a ride on the lines, is cheaper.

    The lines are the `graph`. A leg that `costs` so much ends between two `nodes`,
    and `rides` has the costs from there to each, and then from each to there.
    """
    kept, reached = np.zeros(len(source), np.bool_), np.full(len(graph[0]), -math.inf)
    heap, first = _heap(len(reached)), 0
    while first < len(source):
        stop = best = first
        while stop < len(source) and source[stop] == source[first]:
            # The search keeps to these nodes, as no way is cheaper than the −inf of the others.
            reached[nodes[stop, 0]] = reached[nodes[stop, 1]] = math.inf
            best = stop if costs[stop] < costs[best] else best
            stop += 1
        # The cheapest leg goes first, since it beats most of the others.
        for begin, end in ((best, best + 1), (first, stop)):
            count = 0
            for leg in range(begin, end):
                for side in range(2):
                    node, cost = nodes[leg, side], costs[leg] + rides[leg, side]
                    if cost < reached[node]:
                        reached[node] = cost
                        count = _push(heap, count, node, cost)
            _settle(graph, reached, heap, count, len(reached))
        for leg in range(first, stop):
            one, other = reached[nodes[leg, 0]], reached[nodes[leg, 1]]
            rival = min(one + rides[leg, 2], other + rides[leg, 3])
            kept[leg] = costs[leg] < math.inf and rival >= BEATEN * costs[leg]
        for leg in range(first, stop):
            reached[nodes[leg, 0]] = reached[nodes[leg, 1]] = -math.inf
        first = stop
    return kept


@compiled
def search(graph: Graph, origin: int, count: int) -> Floats:
    """The distances to the first `count` nodes. SciPy's search would keep other threads waiting."""
    found, heap = np.full(len(graph[0]), math.inf), _heap(len(graph[0]))
    found[origin] = 0.0
    _settle(graph, found, heap, _push(heap, 0, origin, 0.0), count)
    return found[:count].copy()


@njit(cache=True, nogil=True, fastmath={"nnan", "nsz", "reassoc"})
def search_together(graph: Graph, origins: Indices) -> tuple[Floats, bool]:
    """The distances [node, origin] from LANES `origins` at once, and whether it finished.

    This is Yanagisawa's (2010) multi-source label-correcting search. Origins that are near each
    other reach the nodes in much the same order, so one scan serves all. If not, it gives up.
    """
    (pointers, heads, weights), size = graph, len(graph[0]) - 1
    found, here, heap = np.full((size, LANES), math.inf), np.empty(LANES), _heap(size)
    count = scans = 0
    for lane in range(LANES):
        found[origins[lane], lane] = 0.0
        count = _push(heap, count, origins[lane], 0.0)
    while count > 0 and scans < MOST_SCANS * size:
        count, scans = count - 1, scans + 1
        node = _pop(heap, count)
        for lane in range(LANES):
            here[lane] = found[node, lane]
        for edge in range(pointers[node], pointers[node + 1]):
            head, weight, gains = heads[edge], weights[edge], 0
            for lane in range(LANES):
                gains += here[lane] + weight < found[head, lane]
            if gains:
                key = 0.0
                for lane in range(LANES):
                    found[head, lane] = min(found[head, lane], here[lane] + weight)
                    key += min(found[head, lane], UNREACHED)
                count = _push(heap, count, head, key)
    return found, count == 0
