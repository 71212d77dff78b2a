"""LU factors of large sparse matrices, such as the Jacobians of flows among thousands of places.

Where each equation mainly sets one unknown, and reads those whose equations read it, the pattern is
nearly symmetric once that unknown is on the diagonal. Pivots on the diagonal, in order of least
degree, then give far less fill than SuperLU's general ordering does. Unknowns of which none reads
another, such as the effects of pairs, are eliminated in one step. If that leaves a dense matrix,
LAPACK factorises it, several times as fast as SuperLU would.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.sparse.linalg import spilu, splu

from mpec.arrays import Floats, Indices

# Dense factors are the faster from this share of nonzero entries.
DENSE_SHARE = 0.02
# Below this order, SuperLU's general ordering is quick enough.
LEAST_ORDER = 2000
# The share of the entries off the diagonal that must have a mirror image. With prices, half do.
LEAST_SYMMETRY = 0.4
# A pivot on the diagonal must be this share of the largest entry in its column.
PIVOT_THRESHOLD = 0.1
# A step of elimination is worth its cost if it removes this share of the unknowns.
LEAST_ELIMINATED = 0.1
# The matching is on whole numbers, with this many for a factor of e, as rounding can make it cycle.
MATCHING_RESOLUTION = 1000
# Relatively smaller entries are left out of incomplete factors, and are no pivots for them.
ILU_DROP_TOLERANCE, ILU_PIVOT_THRESHOLD = 0.005, 0.01


class Factors(Protocol):
    """What SuperLU's factors do. `trans` is "T" for the transpose."""

    def solve(self, right: Floats, /, trans: str = "N") -> Floats: ...


def sparse_factors(matrix: csr_array) -> Factors:
    """The factors of a scaled square matrix. Raises `RuntimeError` at a zero pivot."""
    columns = _symmetric_order(matrix) if matrix.shape[0] >= LEAST_ORDER else None
    if columns is None:
        return splu(matrix.tocsc())
    return _Reordered(columns, _on_diagonal(matrix[:, columns]))


def core_order(matrix: csr_array) -> int:
    """The order that is left after one step of elimination."""
    if (columns := _symmetric_order(matrix)) is None:
        return int(matrix.shape[0])
    return int(matrix.shape[0]) - len(_independent(matrix[:, columns]))


def incomplete_factors(matrix: csr_array) -> Factors:
    """ILU factors. Raises `RuntimeError` at a zero pivot.

    With each equation's main unknown on the diagonal, the order in which a model states them gives
    better factors than a fill-reducing one does, and sooner.
    """
    if (columns := _largest_diagonal(matrix)) is None:
        raise RuntimeError("The matrix is singular.")
    options = {"drop_tol": ILU_DROP_TOLERANCE, "diag_pivot_thresh": ILU_PIVOT_THRESHOLD}
    # SuperLU works by columns, and the transpose has it drop entries that are small in their row.
    factors = spilu(matrix[:, columns].T, permc_spec="NATURAL", relax=1, panel_size=1, **options)
    return _Reordered(columns, _Transposed(factors))


def _largest_diagonal(matrix: csr_array) -> Indices | None:
    """The columns that give the largest diagonal; None if none give one without a zero."""
    costs = abs(matrix)
    costs.eliminate_zeros()
    if not np.isfinite(costs.data).all():
        return None
    logs = np.log(costs.data)
    costs.data = 1 + np.round(MATCHING_RESOLUTION * (logs.max(initial=0) - logs))
    try:
        return np.asarray(min_weight_full_bipartite_matching(costs)[1])
    except ValueError:
        return None


def _symmetric_order(matrix: csr_array) -> Indices | None:
    """The columns that give the largest diagonal, if the pattern is then nearly symmetric."""
    if (columns := _largest_diagonal(matrix)) is None:
        return None
    pattern, order = (matrix != 0)[:, columns], matrix.shape[0]
    mirrored = pattern.multiply(pattern.T).nnz - order
    return columns if mirrored >= LEAST_SYMMETRY * (pattern.nnz - order) else None


def _independent(matrix: csr_array) -> Indices:
    """Unknowns with good pivots and few neighbours, of which none is another's neighbour."""
    sizes = abs(matrix)
    links = csr_array(sizes + sizes.T)
    degrees, diagonal = np.diff(links.indptr), sizes.diagonal()
    is_open = (diagonal >= PIVOT_THRESHOLD * sizes.max(axis=0).toarray().ravel()) & (diagonal > 0)
    is_open &= degrees <= 2 * np.median(degrees)
    chosen = []
    for unknown in np.argsort(degrees, kind="stable").tolist():
        if is_open[unknown]:
            chosen.append(unknown)
            is_open[links.indices[links.indptr[unknown] : links.indptr[unknown + 1]]] = False
    return np.array(chosen, np.intp)


def _on_diagonal(matrix: csr_array) -> Factors:
    order = matrix.shape[0]
    if matrix.nnz >= DENSE_SHARE * order**2:
        return _Dense(matrix)
    if (
        order >= LEAST_ORDER
        and LEAST_ELIMINATED * order <= len(few := _independent(matrix)) < order
    ):
        return _Eliminated(matrix, few)
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=PIVOT_THRESHOLD, options=options)


class _Reordered:
    """The factors of a matrix, from the `inner` ones of these `columns` of it."""

    def __init__(self, columns: Indices, inner: Factors) -> None:
        self._columns, self._inner = columns, inner

    def solve(self, right: Floats, /, trans: str = "N") -> Floats:
        if trans == "T":
            return self._inner.solve(right[self._columns], trans)
        found = np.empty(right.shape)
        found[self._columns] = self._inner.solve(right)
        return found


class _Transposed(NamedTuple):
    inner: Factors

    def solve(self, right: Floats, /, trans: str = "N") -> Floats:
        return self.inner.solve(right, "N" if trans == "T" else "T")


class _Eliminated:
    """The unknowns `first`, whose block is diagonal, and the factors of the Schur complement."""

    def __init__(self, matrix: csr_array, first: Indices) -> None:
        self._first, self._rest = first, np.delete(np.arange(matrix.shape[0]), first)
        self._pivots, others = matrix.diagonal()[first], matrix[self._rest]
        self._upper, self._lower = matrix[first][:, self._rest], others[:, first]
        fill = csr_array(self._lower / self._pivots) @ self._upper
        self._inner = _on_diagonal(others[:, self._rest] - fill)

    def solve(self, right: Floats, /, trans: str = "N") -> Floats:
        lower, upper = (
            (self._upper.T, self._lower.T) if trans == "T" else (self._lower, self._upper)
        )
        found, own = np.empty(right.shape), (right[self._first].T / self._pivots).T
        found[self._rest] = rest = self._inner.solve(right[self._rest] - lower @ own, trans)
        found[self._first] = own - ((upper @ rest).T / self._pivots).T
        return found


class _Dense:
    def __init__(self, matrix: csr_array) -> None:
        # The transpose of an array by rows is one by columns, which LAPACK takes with no copy.
        array = matrix.T.tocsr().toarray().T
        self._lu, self._pivots, zero_pivot = lapack.dgetrf(array, overwrite_a=True)
        if zero_pivot:
            raise RuntimeError("The matrix is singular.")

    def solve(self, right: Floats, /, trans: str = "N") -> Floats:
        return lapack.dgetrs(self._lu, self._pivots, right, trans=int(trans == "T"))[0]
