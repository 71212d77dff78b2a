"""Linear systems: scaling, and direct solution by LU factors, dense or sparse as suits the matrix.

A matrix with dense blocks is first reduced, by `tearing`, to a Schur complement. What is left for
LAPACK is often half the order or less: an eighth of the work.
"""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array, hstack
from scipy.sparse.linalg import LinearOperator, onenormest
from threadpoolctl import ThreadpoolController

from mpec.algebra.blocked import Block, Blocked, blocked, selection
from mpec.arrays import Floats, Indices
from mpec.solvers.banded import Banded, Fronts, fronts_of
from mpec.solvers.sparse import DENSE_SHARE, sparse_factors
from mpec.solvers.tearing import Round, tearing

# Within this factor of 1, units are left as they are: the methods' tolerances have that much room,
# and no search then changes its path for a small change of units.
ORDINARY = 1e3
# Dense factors are the faster up to this order, however few the entries.
DENSE_ORDER = 200
# Below this order, or this share of the rows, a Schur complement costs more than it saves.
LEAST_ORDER, LEAST_SHARE = 400, 0.1
SPARSE_ROW = 10  # With more entries than this in a row, what substitution gives is kept dense.
MOST_GROWTH = 1e4  # A substitution that magnifies more than this would lose too many digits.
LARGEST_KEPT_BLOCK = 30 * 2**20  # Bytes. A block of over 32 MiB has no effect on glibc.


def unit_for(sizes: Floats) -> Floats:
    """The units to take out of a problem: its sizes, or 1 if ordinary, zero or not finite."""
    is_odd = (sizes < 1 / ORDINARY) | (sizes > ORDINARY)
    return np.where(is_odd & (sizes > 0) & np.isfinite(sizes), sizes, 1.0)


def row_units(matrix: Blocked | csr_array, sizes: Floats) -> Floats:
    """The unit of each row, where the columns have these sizes. Dense blocks are not copied."""
    matrix = blocked(matrix)
    with np.errstate(all="ignore"):
        total = abs(Blocked(matrix.sparse)) @ sizes
        if matrix.blocks:
            total += np.abs(matrix @ (sizes * np.random.default_rng(0).uniform(0, 1, len(sizes))))
    return unit_for(total)


def or_one(sizes: Floats) -> Floats:
    """Sizes that are safe to divide by: 1 in place of any that is not positive."""
    return np.where(sizes > 0, sizes, 1.0)


def largest_entries(matrix: csr_array, axis: int) -> Floats:
    """The largest magnitude in each row (axis 1) or column (axis 0)."""
    if matrix.nnz == 0:
        return np.zeros(matrix.shape[1 - axis])
    return abs(matrix).max(axis=axis).toarray().ravel()


def row_norms(matrix: csr_array) -> Floats:
    """The Euclidean length of each row."""
    return np.sqrt(np.asarray(matrix.power(2).sum(axis=1)).ravel())


def equilibrated(matrix: csr_array) -> csr_array:
    """The matrix with rows of unit length, after the units of rows and columns are taken out."""
    for axis in (1, 0):
        matrix = csr_array(matrix / np.expand_dims(or_one(largest_entries(matrix, axis)), axis))
    return csr_array(matrix / or_one(row_norms(matrix))[:, None])


class SingularMatrix(ArithmeticError):
    """The matrix has a zero pivot, or an entry that is not finite."""


class Solver(Protocol):
    """Whatever applies a matrix's inverse, exactly or roughly."""

    def solve(self, right: Floats, /) -> Floats:
        """The x for which the matrix times x is `right`."""


class Factored(Protocol):
    """A solver that also applies the transpose's inverse, and estimates its own condition."""

    def solve(self, right: Floats, /, transposed: bool = False) -> Floats: ...

    def reciprocal_condition(self) -> float: ...


def factored(matrix: Blocked | csr_array) -> Factored:
    """The direct solver that suits a square matrix. Raises `SingularMatrix`."""
    matrix = blocked(matrix)
    if not matrix.is_mostly_dense():
        return Factor(matrix.tocsr())
    if matrix.shape[0] >= LEAST_ORDER:
        if not np.isfinite(matrix.sparse.data).all():
            raise SingularMatrix
        rounds = tearing(matrix)
        if sum(len(each.rows) for each in rounds) >= LEAST_SHARE * matrix.shape[0]:
            with suppress(FloatingPointError):
                return SchurComplement(matrix, rounds, MOST_GROWTH)
    return Factor(matrix.toarray())


class Factor:
    """The LU factors of a square matrix, after its rows and columns are scaled to unit size.

    Those of a band are numbers of this `kind`.
    """

    def __init__(self, matrix: csr_array | Floats, kind: type = float) -> None:
        self._order = order = matrix.shape[0]
        self.is_band = False
        if order == 0:
            return
        entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
        if not np.isfinite(entries).all():
            raise SingularMatrix
        count = np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else entries.size
        fronts = None if isinstance(matrix, np.ndarray) else fronts_of(matrix := csr_array(matrix))
        self.is_band = fronts is not None
        self._dense = not fronts and (order <= DENSE_ORDER or count >= DENSE_SHARE * order**2)
        if self._dense:
            # Three times as fast as toarray(order="F").
            array = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
            self._factor_dense(np.array(array, float, order="F"))
        else:
            self._factor_sparse(csr_array(matrix), fronts, kind)

    def solve(self, right: Floats, /, transposed: bool = False) -> Floats:
        """The x for which the matrix, `transposed` or not, times x is `right`."""
        if right.size == 0:
            return right
        before, after = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        with np.errstate(over="ignore"):  # Callers reject a step that is not finite.
            return (self._solve_scaled((right.T * before).T, transposed).T * after).T

    def reciprocal_condition(self) -> float:
        """Near 1 for a well-posed system, and near 1e-16 for one that is singular."""
        if self._order == 0:
            return 1.0
        if self._dense:
            return float(lapack.dgecon(self._lu, self._norm)[0])
        inverse = LinearOperator(
            (self._order, self._order),
            matvec=lambda right: self._solve_scaled(right, False),
            rmatvec=lambda right: self._solve_scaled(right, True),
        )
        return float(1 / (self._norm * onenormest(inverse, t=1)))

    @property
    def row_sizes(self) -> Floats:
        """The largest magnitude in each row of the matrix."""
        return 1 / self._rows

    def _factor_dense(self, matrix: Floats) -> None:
        self._rows, self._columns, *_, empty = lapack.dgeequ(matrix)
        if empty:
            raise SingularMatrix
        matrix *= self._rows[:, None]
        matrix *= self._columns
        self._norm = np.abs(matrix).sum(axis=0).max()  # Thrice as fast as LAPACK's.
        self._lu, self._pivots, zero_pivot = lapack.dgetrf(matrix, overwrite_a=True)
        if zero_pivot:
            raise SingularMatrix

    def _factor_sparse(self, matrix: csr_array, fronts: Fronts | None, kind: type) -> None:
        columns, ends, largest = (
            matrix.indices.astype(np.intp),
            matrix.indptr,
            np.zeros(self._order),
        )
        if not (lengths := np.diff(ends)).all():
            raise SingularMatrix
        sizes = np.abs(matrix.data, dtype=float)  # Reused, as new memory costs more than a pass.
        self._rows = _reciprocals(np.maximum.reduceat(sizes, ends[:-1]))
        entries = np.repeat(self._rows, lengths)
        entries *= matrix.data
        np.maximum.at(largest, columns, np.abs(entries, out=sizes))
        self._columns = _reciprocals(largest)
        self._norm = (np.bincount(columns, sizes) * self._columns).max()
        entries *= self._columns.take(columns, out=sizes, mode="clip")
        try:
            self._lu = (
                Banded(fronts, entries, kind)
                if fronts
                else sparse_factors(
                    csr_array((entries, matrix.indices, ends), matrix.shape, copy=True)
                )
            )
        except RuntimeError as error:
            raise SingularMatrix from error

    def _solve_scaled(self, right: Floats, transposed: bool) -> Floats:
        if self._dense:
            return lapack.dgetrs(self._lu, self._pivots, right, trans=int(transposed))[0]
        return self._lu.solve(right, "T" if transposed else "N")


def _reciprocals(sizes: Floats) -> Floats:
    if not sizes.all():
        raise SingularMatrix
    return 1 / sizes


class _Substitution(NamedTuple):
    """A round, with its `pivots` and its `own` rows of the matrix."""

    rows: Indices
    columns: Indices
    pivots: Floats
    own: Blocked


class SchurComplement:
    """The `rounds` give most unknowns in terms of the torn ones, for which the other rows solve.

    Raises `FloatingPointError` if one of them would move more than `most_growth` times as far.
    """

    def __init__(
        self, matrix: Blocked, rounds: Sequence[Round], most_growth: float = np.inf
    ) -> None:
        self._matrix, order = matrix, matrix.shape[0]
        self._others, torn = (
            np.delete(np.arange(order), np.concatenate(each)) for each in zip(*rounds, strict=True)
        )
        self._rest = matrix.rows(self._others)
        # Rounds on which the other rows do not depend wait until those are solved.
        self._early, self._late = list[_Substitution](), list[_Substitution]()
        is_read = self._rest.reads()
        for rows, columns in reversed(rounds):
            own = matrix.rows(rows)
            each = _Substitution(rows, columns, own.sparse[np.arange(len(rows)), columns], own)
            if is_early := is_read[columns].any():
                is_read |= own.reads()
            (self._early if is_early else self._late).insert(0, each)
        # How the early unknowns move with the torn ones. Its dense rows make one block.
        spread = Blocked(selection(torn, order).T.tocsr())
        for _, columns, pivots, own in self._early:
            with np.errstate(all="ignore"):
                spread = _substituted(spread, own.times(spread), columns, pivots)
        parts = spread.sparse.data, *(block.dense for block in spread.blocks)
        if max(np.abs(part).max(initial=0) for part in parts) > most_growth:
            raise FloatingPointError
        self._spread, self._inner = spread, factored(self._rest.times(spread))

    def solve(self, right: Floats, /, transposed: bool = False) -> Floats:
        with np.errstate(all="ignore"):
            return self._solve_transposed(right) if transposed else self._solve(right)

    def reciprocal_condition(self) -> float:
        # A row that the rounds imply is left as rounding, which scaling would hide.
        return min(self._inner.reciprocal_condition(), least_stretch(self._matrix, self))

    def _solve(self, right: Floats) -> Floats:
        found = np.zeros(right.shape)
        for number, (rows, columns, pivots, own) in enumerate(self._early):
            found[columns] = ((right[rows] - (own @ found if number else 0)).T / pivots).T
        left = right[self._others] - self._rest @ found
        if left.ndim == 1 or (live := left.any(axis=0)).all():
            found += self._spread @ self._inner.solve(left)
        else:  # A parameter of one place often moves nothing that the other rows read.
            found[:, live] += self._spread @ self._inner.solve(left[:, live])
        for rows, columns, pivots, own in self._late:
            found[columns] = ((right[rows] - own @ found).T / pivots).T
        return found

    def _solve_transposed(self, right: Floats) -> Floats:
        found = np.empty(right.shape)

        def substituted(right: Floats, rounds: list[_Substitution]) -> Floats:
            for rows, columns, pivots, own in reversed(rounds):
                found[rows] = (right[columns].T / pivots).T
                right = right - own.T @ found[rows]
            return right

        right = substituted(right, self._late)
        found[self._others] = inner = self._inner.solve(self._spread.T @ right, transposed=True)
        substituted(right - self._rest.T @ inner, self._early)
        return found


def _substituted(spread: Blocked, given: Blocked, columns: Indices, pivots: Floats) -> Blocked:
    """The `spread` with its rows at `columns` filled in, as minus `given` over the `pivots`."""
    (order, torn), sparse, blocks = spread.shape, spread.sparse, spread.blocks
    placed = selection(columns, order).T.tocsr()
    if given.blocks or given.sparse.nnz > SPARSE_ROW * len(columns):
        left, dense = placed, np.divide(given.toarray(), -pivots[:, None], order="C")
        for before in blocks:
            left, dense = hstack([before.left, left], "csr"), np.vstack([before.dense, dense])
        blocks = [Block(left, dense, selection(np.arange(torn), torn))]
    else:
        placed.data /= -pivots[placed.indices]
        sparse = sparse + placed @ given.sparse
    return Blocked(sparse, blocks)


def least_stretch(matrix: Blocked, solver: Solver) -> float:
    """The reciprocal condition number of the scaled `matrix`, from above, by one solve."""
    with np.errstate(all="ignore"):
        sizes = abs(matrix)
        rows = or_one(sizes @ np.ones(matrix.shape[1]))
        columns = or_one(sizes.T @ (1 / rows) if sizes.blocks else (1 / rows) @ sizes.sparse)
        errors = sizes @ (1 / columns) * np.random.default_rng(0).normal(size=len(rows))
        return float(np.nan_to_num(1 / np.abs(solver.solve(errors) * columns).max()))


def reuse_freed_memory() -> None:
    """Have glibc keep the memory of one set of factors for the next, and not map it page by page.

    It keeps up to twice the largest block that has been freed. This one is never touched.
    """
    np.empty(LARGEST_KEPT_BLOCK, np.uint8)


def sharing_cores() -> AbstractContextManager[object]:
    """A block within which no BLAS library uses more than half the cores.

    NumPy and SciPy each bring their own, and one's idle threads spin while the other works.
    """
    libraries = _blas_libraries()
    present = [library["num_threads"] for library in libraries.info()]
    return libraries.limit(limits=min([max(1, (os.cpu_count() or 1) // 2), *present]))


@cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
