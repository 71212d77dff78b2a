"""Factorisations: LU, dense or sparse as the matrix calls for, and symmetric roots."""

from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, onenormest, splu

from mpec.arrays import Flags, Floats

DENSE_ORDER = 200
DENSE_SHARE = 0.02
BALANCING_ROUNDS = 8


class SingularMatrix(ArithmeticError):
    """The matrix has a zero pivot, or an entry that is not finite."""


class Solver(Protocol):
    def solve(self, right: Floats, /) -> Floats: ...


class Factored(Protocol):
    def solve(self, right: Floats, /, transposed: bool = False) -> Floats: ...

    def reciprocal_condition(self) -> float: ...


class Factor:
    """The LU factors of a square matrix, after its rows and columns are scaled to unit size."""

    def __init__(self, matrix: csr_array | Floats) -> None:
        self._order = order = matrix.shape[0]
        if order == 0:
            return
        entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
        if not np.isfinite(entries).all():
            raise SingularMatrix
        self._dense = order <= DENSE_ORDER or entries.size >= DENSE_SHARE * order**2
        if self._dense:
            # Three times as fast as toarray(order="F").
            array = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
            self._factor_dense(np.array(array, float, order="F"))
        else:
            self._factor_sparse(csr_array(matrix))

    def solve(self, right: Floats, /, transposed: bool = False) -> Floats:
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

    def _factor_dense(self, matrix: Floats) -> None:
        self._rows, self._columns, *_, empty = lapack.dgeequ(matrix)
        if empty:
            raise SingularMatrix
        matrix *= self._rows[:, None]
        matrix *= self._columns
        self._norm = lapack.dlange("1", matrix)
        self._lu, self._pivots, zero_pivot = lapack.dgetrf(matrix, overwrite_a=True)
        if zero_pivot:
            raise SingularMatrix

    def _factor_sparse(self, matrix: csr_array) -> None:
        self._rows = _reciprocal(abs(matrix).max(axis=1).toarray())
        matrix = matrix * self._rows[:, None]
        self._columns = _reciprocal(abs(matrix).max(axis=0).toarray())
        matrix = (matrix * self._columns).tocsc()
        self._norm = abs(matrix).sum(axis=0).max()
        try:
            self._lu = splu(matrix)
        except RuntimeError as error:
            raise SingularMatrix from error

    def _solve_scaled(self, right: Floats, transposed: bool) -> Floats:
        if self._dense:
            return lapack.dgetrs(self._lu, self._pivots, right, trans=int(transposed))[0]
        return self._lu.solve(right, trans="T" if transposed else "N")


def real_parts_exceed(matrix: Floats, floor: float) -> bool:
    """True only if those of all the eigenvalues do. False proves nothing.

    They do if the symmetric part of a similar matrix is positive definite after a shift, which
    takes a hundredth of the time of finding them. Balancing makes that part as large as it can be.
    """
    with np.errstate(all="ignore"):
        squares, weights = matrix**2, np.ones(len(matrix))
        np.fill_diagonal(squares, 0)
        for _ in range(BALANCING_ROUNDS):
            ratios = (squares @ weights) / ((1 / weights) @ squares)
            weights = np.sqrt(
                weights * np.sqrt(np.where((ratios > 0) & (ratios < np.inf), ratios, 1))
            )
        similar = matrix * np.sqrt(weights / weights[:, None])
        shifted = (similar + similar.T) / 2 - floor * np.eye(len(matrix))
    return bool(np.isfinite(shifted).all()) and not lapack.dpotrf(shifted.T, overwrite_a=True)[1]


class Spectrum(NamedTuple):
    """Of a positive semi-definite matrix, scaled by `sizes` to a diagonal of 1 or 0."""

    varies: Flags
    sizes: Floats
    values: Floats
    vectors: Floats

    @classmethod
    def of(cls, matrix: Floats) -> Self:
        varies = np.diag(matrix) > 0
        sizes = np.sqrt(np.where(varies, np.diag(matrix), 1))
        # Whatever stands beside a diagonal of zero is rounding.
        unit = matrix * np.outer(varies, varies) / np.outer(sizes, sizes)
        return cls(varies, sizes, *np.linalg.eigh((unit + unit.T) / 2))

    def root(self) -> Floats:
        kept = self.values > 1e-14 * self.values.max(initial=1)
        return (self.vectors[:, kept] * np.sqrt(self.values[kept])).T * self.sizes * self.varies


def matrix_root(matrix: Floats) -> Floats:
    """C with CᵀC equal to a positive semi-definite `matrix`, and as many rows as its rank."""
    return Spectrum.of(matrix).root()


def gaps_for(root: Floats, gradient: Floats) -> Floats:
    """g such that |g + root s|² has this gradient at s = 0, for a `root` from `matrix_root`."""
    sizes = np.linalg.norm(root, axis=0)
    sizes[sizes == 0] = 1
    unit = root / sizes  # Its rows are orthogonal.
    return unit @ (gradient / sizes) / (2 * np.sum(unit**2, axis=1))


def _reciprocal(sizes: Floats) -> Floats:
    if not sizes.all():
        raise SingularMatrix
    return 1 / sizes.ravel()
