"""Factorise a matrix with dense blocks, after taking out what sparse rows and columns settle.

An equation with no long sum gives one unknown in terms of a few others, and an unknown that no
long sum reads can be found last. What is left for LAPACK is often half the order: an eighth of
the work.
"""

import numpy as np
from scipy.sparse import csr_array

from mpec.algebra.blocked import Blocked, blocked, selection
from mpec.arrays import Floats, Indices
from mpec.solvers.linear import Factor, Factored, SingularMatrix

# Below this order, or this share of it, taking rows out costs more than it saves.
LEAST_ORDER, LEAST_SHARE = 400, 0.1


def factored(matrix: Blocked | csr_array) -> Factored:
    """Raises `SingularMatrix`."""
    matrix = blocked(matrix)
    if not matrix.is_mostly_dense():
        return Factor(matrix.tocsr())
    if matrix.shape[0] >= LEAST_ORDER:
        if not np.isfinite(matrix.sparse.data).all():
            raise SingularMatrix
        if pivots := _pivots(matrix):
            return _Substituted(matrix, *pivots)
        if pivots := _pivots(matrix.T):
            return _Transposed(_Substituted(matrix.T, *pivots))
    return Factor(matrix.toarray())


def _pivots(matrix: Blocked) -> tuple[Indices, Indices] | None:
    """Sparse rows, and the column of each one's largest entry, which none of the others reads."""
    is_sparse = np.diff(matrix.sparse.indptr) > 0
    for block in matrix.blocks:
        is_sparse &= np.diff(block.left.indptr) == 0
    if len(rows := np.flatnonzero(is_sparse)) < LEAST_SHARE * len(is_sparse):
        return None
    part = matrix.sparse[rows]
    sizes, owners = np.abs(part.data), np.repeat(np.arange(len(rows)), np.diff(part.indptr))
    largest = np.lexsort((-sizes, owners))[part.indptr[:-1]]
    columns = part.indices[largest]
    alone = (np.bincount(part.indices)[columns] == 1) & (sizes[largest] > 0)
    return (rows[alone], columns[alone]) if alone.sum() >= LEAST_SHARE * len(is_sparse) else None


class _Substituted:
    """The `rows` give the unknowns at `columns`, which are put into the other rows."""

    def __init__(self, matrix: Blocked, rows: Indices, columns: Indices) -> None:
        order, own = matrix.shape[0], matrix.sparse[rows]
        self._rows, self._columns, self._others = rows, columns, _complement(rows, order)
        self._pivots = own[np.arange(len(rows)), columns]
        kept = selection(_complement(columns, order), order).T.tocsr()
        placed = selection(columns, order)
        placed.data /= -self._pivots
        self._spread = kept + placed.T.tocsr() @ (own @ kept)
        rest = matrix.rows(self._others)
        self._coupling = rest.columns(columns)
        self._inner = factored(rest.times(self._spread))

    def solve(self, right: Floats, /, transposed: bool = False) -> Floats:
        with np.errstate(all="ignore"):
            return (self._solve_transposed if transposed else self._solve)(right)

    def reciprocal_condition(self) -> float:
        return self._inner.reciprocal_condition()

    def _solve(self, right: Floats) -> Floats:
        own = (right[self._rows].T / self._pivots).T
        found = self._spread @ self._inner.solve(right[self._others] - self._coupling @ own)
        found[self._columns] += own
        return found

    def _solve_transposed(self, right: Floats) -> Floats:
        found = np.empty(right.shape)
        found[self._others] = inner = self._inner.solve(self._spread.T @ right, transposed=True)
        found[self._rows] = ((right[self._columns] - self._coupling.T @ inner).T / self._pivots).T
        return found


class _Transposed:
    def __init__(self, factor: Factored) -> None:
        self._factor = factor

    def solve(self, right: Floats, /, transposed: bool = False) -> Floats:
        return self._factor.solve(right, transposed=not transposed)

    def reciprocal_condition(self) -> float:
        return self._factor.reciprocal_condition()


def _complement(chosen: Indices, count: int) -> Indices:
    return np.delete(np.arange(count), chosen)
