"""LU factors of a matrix whose entries can be ordered into a narrow band, by the frontal method.

The periods of a path give such a matrix, and so do markets that are separate. The order is found
from the pattern alone. The unknowns are then eliminated a group at a time. A group's *front* is a
small dense matrix: what is left of the last front, and the rows that first read the group. LAPACK
factorises it with partial pivoting, so no equation need be matched to an unknown.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from mpec.arrays import Floats, Indices

GROUP = 72  # With fewer unknowns to a front, LAPACK's calls take longer than its work.
# The fronts may hold so many numbers for each entry, beyond which SuperLU is the faster, and this
# share of the whole square, beyond which LAPACK is.
MOST_FILL, MOST_SHARE = 12, 0.2
SMOOTHINGS = 3  # They narrow the fronts of a path by a fifth, and more do not.
KEPT_PLANS = 4  # A search alternates between a few Jacobians, each with its own pattern.
# The arguments `lower`, `trans` and `unitdiag` of LAPACK's trtrs, which is slower with keywords.
LOWER, LOWER_TRANSPOSED, UPPER_TRANSPOSED = (1, 0, 1), (1, 1, 1), (0, 1, 0)


class Fronts(NamedTuple):
    """The plan for one pattern.

    Attributes:
        rows: The order of the rows. Likewise `columns`.
        shapes: For each front: its first unknown, how many it eliminates, its height and its width.
        places: Where each entry goes in its row's front, by columns.
        ends: Where each row's entries end.
    """

    rows: Indices
    columns: Indices
    shapes: list[list[int]]
    places: Indices
    ends: Indices


def fronts_of(matrix: csr_array) -> Fronts | None:
    """The plan for a square matrix; None if it has no narrow band."""
    order, lengths = matrix.shape[0], np.diff(matrix.indptr)
    widest = min(MOST_FILL * matrix.nnz / max(order, 1), MOST_SHARE * order)
    if widest < GROUP or not 0 < lengths.min() <= lengths.max() <= MOST_SHARE * order:
        return None
    parts = matrix.indices, matrix.indptr
    return planned(*(part.astype(np.int32, copy=False).tobytes() for part in parts))


@lru_cache(KEPT_PLANS)
def planned(indices: bytes, pointers: bytes) -> Fronts | None:
    """The same from a matrix's index arrays, which are alike at every point of a search."""
    read: Any = np.frombuffer(indices, np.int32)
    ends: Any = np.frombuffer(pointers, np.int32)
    order, lengths = len(ends) - 1, np.diff(ends)
    if (columns := _along_band(read, ends)) is None:
        return None
    places, firsts = np.argsort(columns).astype(np.int32)[read], np.arange(0, order, GROUP)
    front = np.minimum.reduceat(places, ends[:-1]) // GROUP
    last = np.maximum.reduceat(places, ends[:-1])
    rows, entered = np.argsort(front, kind="stable"), np.bincount(front, None, len(firsts)).cumsum()
    counts, heights = np.minimum(GROUP, order - firsts), entered - firsts
    widths = np.maximum.accumulate(last[rows])[entered - 1] + 1 - firsts
    is_matched = ((counts <= heights) & (heights <= widths)).all()  # Else the matrix is singular.
    if not is_matched or heights @ widths > min(MOST_FILL * len(read), MOST_SHARE * order**2):
        return None
    places -= np.repeat(firsts[front].astype(np.int32), lengths)
    places *= np.repeat(heights[front].astype(np.int32), lengths)
    places += np.repeat((np.argsort(rows) - firsts[front]).astype(np.int32), lengths)
    shapes = np.column_stack([firsts, counts, heights, widths])
    return Fronts(rows, columns, shapes.tolist(), places, ends)


def _along_band(read: Indices, ends: Indices) -> Indices | None:
    """The columns by their distance from one end of each separate part, as by Cuthill and McKee."""
    order, count, ones = len(ends) - 1, len(read), np.broadcast_to(1.0, 2 * len(read) + len(ends))
    turned = csr_array((np.ones(count, bool), read, ends), (order, order)).T.tocsr()
    if not (readers := np.diff(turned.indptr)).all():
        return None
    # The graph has a node for each column, one for each row, and a root.
    links = np.concatenate([turned.indices + order, read, read[:order]])
    pointers = np.concatenate([turned.indptr, ends[1:] + count, ends[-1:] + count])

    def from_root(starts: Indices) -> csr_array:
        pointers[-1] = end = 2 * count + len(starts)
        links[2 * count : end] = starts
        return csr_array((ones[:end], links[:end], pointers), (2 * order + 1,) * 2)

    def reached(starts: Indices) -> Indices:
        nodes = breadth_first_order(from_root(starts), 2 * order, return_predecessors=False)
        return nodes[nodes < order]

    parts, nodes = np.zeros(order, np.intp), reached(np.zeros(1, np.intp))
    if len(nodes) < order:
        parts = connected_components(from_root(parts[:0]), connection="strong")[1][:order]
        nodes = reached(np.unique(parts, return_index=True)[1])
    nodes = nodes[::-1]
    position = np.argsort(reached(nodes[np.unique(parts[nodes], return_index=True)[1]])) + 0.0
    pattern = csr_array((np.ones(count), read, ends), (order, order))
    for _ in range(SMOOTHINGS):
        position = pattern.T @ (pattern @ position / np.diff(ends)) / readers
    return np.lexsort((position, parts))


class _Front(NamedTuple):
    """The factors of one front, whose rows are `held` and whose unknowns are `own` and `later`.

    `square` has both triangles, `below` the rest of the lower factor, and `coupling` of the upper.
    """

    held: slice
    own: slice
    later: slice
    pivots: Indices
    square: Floats
    below: Floats
    coupling: Floats


class Banded:
    """The factors of the matrix with these `entries`, in numbers of this `kind`.

    Raises `RuntimeError` at a zero pivot.
    """

    def __init__(self, plan: Fronts, entries: Floats, kind: type = float) -> None:
        getrf, laswp, trtrs = get_lapack_funcs(("getrf", "laswp", "trtrs"), dtype=kind)
        self._kind = kind
        self._rows, self._columns, self._fronts = plan.rows, plan.columns, []
        left = np.empty((0, 0))
        parts: Any = entries.astype(kind, copy=False), plan.places, plan.ends
        placed = csr_array(parts, (len(plan.rows), plan.places.max() + 1))[plan.rows]
        for first, count, height, width in plan.shapes:
            given = slice(placed.indptr[first + len(left)], placed.indptr[first + height])
            flat: Floats = np.zeros(height * width, kind)
            np.add.at(flat, placed.indices[given], placed.data[given])
            front = flat.reshape(width, height).T
            front[: len(left), : left.shape[1]] = left
            panel, pivots, zero_pivot = getrf(front[:, :count], overwrite_a=True)
            if zero_pivot:
                raise RuntimeError("The matrix is singular.")
            rest = laswp(front[:, count:], pivots, overwrite_a=True)
            # Compact copies are the quicker to read, and the front's memory serves the next one.
            square, below = panel[:count].copy("F"), panel[count:].copy("F")
            coupling = trtrs(square, rest[:count].copy("F"), *LOWER, overwrite_b=True)[0]
            with np.errstate(all="ignore"):
                left = rest[count:] - below @ coupling
            held, own = slice(first, first + height), slice(first, first + count)
            later = slice(own.stop, first + width)
            self._fronts.append(_Front(held, own, later, pivots, square, below, coupling))

    def solve(self, right: Floats, /, trans: str = "N") -> Floats:
        found, is_plain = np.empty(right.shape), trans == "N"
        given, wanted = (self._rows, self._columns) if is_plain else (self._columns, self._rows)
        with np.errstate(all="ignore"):
            # Single precision has a narrow range. A power of two costs no digits.
            size = np.ldexp(1.0, np.frexp(np.abs(right).max(axis=0))[1] - 1)
            x = (right[given] / size).astype(self._kind)
            (self._substitute if is_plain else self._substitute_transposed)(x)
            found[wanted] = x * size
        return found

    def _substitute(self, x: Floats) -> None:
        laswp, trtrs = get_lapack_funcs(("laswp", "trtrs"), (x,))
        for held, own, _, pivots, square, below, _ in self._fronts:
            x[held] = laswp(x[held], pivots)
            x[own] = found = trtrs(square, x[own], *LOWER)[0]
            x[own.stop : held.stop] -= below @ found
        for _, own, later, _, square, _, coupling in reversed(self._fronts):
            x[own] = trtrs(square, x[own] - coupling @ x[later])[0]

    def _substitute_transposed(self, x: Floats) -> None:
        laswp, trtrs = get_lapack_funcs(("laswp", "trtrs"), (x,))
        for _, own, later, _, square, _, coupling in self._fronts:
            x[own] = trtrs(square, x[own], *UPPER_TRANSPOSED)[0]
            x[later] -= coupling.T @ x[own]
        for held, own, _, pivots, square, below, _ in reversed(self._fronts):
            x[own] = trtrs(square, x[own] - below.T @ x[own.stop : held.stop], *LOWER_TRANSPOSED)[0]
            x[held] = laswp(x[held], pivots, inc=-1)
