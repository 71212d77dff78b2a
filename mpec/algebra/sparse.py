"""Sparse matrices that may be mostly dense."""

import numpy as np
from scipy.sparse import csr_array

from mpec.arrays import Floats, Indices

# Roughly how many multiplications BLAS does in the time that SciPy's sparse product does one.
DENSE_ADVANTAGE = 40
# With fewer entries than this in a factor, the choice would take longer than the product.
FEW_ENTRIES = 10_000


def product(left: csr_array, right: csr_array) -> csr_array:
    """`left @ right`, through BLAS where the factors are mostly dense."""
    if max(left.nnz, right.nnz) < FEW_ENTRIES:
        return left @ right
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
    block = compressed(factors[0] @ factors[1])
    pointers = np.zeros(left.shape[0] + 1, dtype=block.indptr.dtype)
    pointers[rows + 1] = np.diff(block.indptr)
    return csr_array(
        (block.data, block.indices, np.cumsum(pointers, dtype=pointers.dtype)),
        shape=(left.shape[0], right.shape[1]),
    )


def compressed(matrix: Floats, may_store_zeros: bool = False) -> csr_array:
    """`csr_array(matrix)`, several times as fast."""
    kind = np.int32 if matrix.size < 2**31 else np.int64
    stored = matrix != 0
    if may_store_zeros and np.count_nonzero(stored) > matrix.size / 2:
        columns = np.tile(np.arange(matrix.shape[1], dtype=kind), len(matrix))
        ends = np.arange(0, matrix.size + 1, matrix.shape[1], dtype=kind)
        return csr_array((matrix.ravel(), columns, ends), matrix.shape)
    columns = np.broadcast_to(np.arange(matrix.shape[1], dtype=kind), matrix.shape)[stored]
    pointers = np.zeros(len(matrix) + 1, kind)
    np.cumsum(stored.sum(axis=1, dtype=kind), out=pointers[1:])
    return csr_array((matrix[stored], columns, pointers), matrix.shape)


def selection(chosen: Indices, size: int) -> csr_array:
    """The rows `chosen` of the identity."""
    count = len(chosen)
    pointers = np.arange(count + 1, dtype=np.int32)
    return csr_array((np.ones(count), chosen.astype(np.int32), pointers), (count, size))


def row_range(matrix: csr_array, chosen: slice, width: int | None = None) -> csr_array:
    """Those rows, with no copy. With a `width`, they must have nothing beyond it."""
    pointers = matrix.indptr[chosen.start : chosen.stop + 1]
    entries = slice(pointers[0], pointers[-1])
    parts = matrix.data[entries], matrix.indices[entries], pointers - pointers[0]
    return csr_array(parts, (len(pointers) - 1, matrix.shape[1] if width is None else width))


def values_at(matrix: csr_array, rows: Indices, columns: Indices) -> Floats:
    """The entries of `matrix` at the given places, zero where it stores none."""
    if len(rows) == 0:
        return np.empty(0)
    if matrix.shape[0] * matrix.shape[1] <= 16 * len(rows):
        return matrix.toarray()[rows, columns]
    matrix.sum_duplicates()
    return matrix[rows, columns]
