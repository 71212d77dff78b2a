"""Sparse matrices whose pattern is fixed, and products of matrices with dense blocks."""

import numpy as np
from scipy.sparse import csr_array

from mpec.algebra.terms import Entries
from mpec.arrays import Floats, Indices

# Roughly how many multiplications BLAS does in the time that SciPy's sparse product does one.
DENSE_ADVANTAGE = 40


class Assembly:
    """Adds lists of values into a sparse matrix, at entries that are given once."""

    def __init__(self, entries: list[Entries], size: int) -> None:
        keys = [(rows * size + columns).ravel() for rows, columns in entries]
        unique, self._places = np.unique(
            np.concatenate([np.empty(0, np.intp), *keys]), return_inverse=True
        )
        rows, columns = np.divmod(unique, size)
        self.pattern = csr_array((np.ones(len(unique)), (rows, columns)), shape=(size, size))

    def matrix(self, values: list[Floats]) -> csr_array:
        pattern = self.pattern
        data = np.bincount(self._places, np.concatenate([np.empty(0), *values]), pattern.nnz)
        return csr_array((data, pattern.indices, pattern.indptr), pattern.shape, dtype=float)


def product(left: csr_array, right: csr_array) -> csr_array:
    """`left @ right`, through BLAS where the factors are mostly dense."""
    work = np.bincount(left.indices, minlength=left.shape[1]) * np.diff(right.indptr)
    inner = np.flatnonzero(work)
    rows = np.flatnonzero(np.diff(left.indptr))
    result_size = len(rows) * right.shape[1]
    dense_work = result_size * len(inner) / DENSE_ADVANTAGE + 4 * result_size
    if work.sum() <= dense_work:
        return left @ right
    factors = left[rows][:, inner].toarray(), right[inner].toarray()
    if not all(np.isfinite(factor).all() for factor in factors):
        # A dense product would spread an infinity to rows that do not depend on it.
        return left @ right
    block = csr_array(factors[0] @ factors[1])
    pointers = np.zeros(left.shape[0] + 1, dtype=block.indptr.dtype)
    pointers[rows + 1] = np.diff(block.indptr)
    return csr_array(
        (block.data, block.indices, np.cumsum(pointers, dtype=pointers.dtype)),
        shape=(left.shape[0], right.shape[1]),
    )


def values_at(matrix: csr_array, rows: Indices, columns: Indices) -> Floats:
    """The entries of `matrix` at the given places, zero where it stores none."""
    if len(rows) == 0:
        return np.empty(0)
    if matrix.shape[0] * matrix.shape[1] <= 16 * len(rows):
        return matrix.toarray()[rows, columns]
    matrix.sum_duplicates()
    return matrix[rows, columns]
