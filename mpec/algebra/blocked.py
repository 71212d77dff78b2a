"""A sparse matrix plus a few dense blocks, each spread by sparse factors: S + Σ L K R.

A sum over J places gives one J × J block K. The chain rule would copy it into a Jacobian once for
every variable behind it, so it is kept whole until a caller asks for entries. The functions on
plain sparse matrices here are quick for those that are mostly dense.
"""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from mpec.algebra.graph import as_slice
from mpec.arrays import Flags, Floats, Indices

# Roughly how many multiplications BLAS does in the time that SciPy's sparse product does one.
DENSE_ADVANTAGE = 40
# With fewer entries than this in a factor, the choice would take longer than the product.
FEW_ENTRIES = 10_000


# A matrix whose blocks fill this share of it is multiplied out as an array.
MOSTLY_DENSE = 0.1
# With so many times fewer columns than its blocks, a matrix is multiplied out from the right.
NARROW = 4


class Block(NamedTuple):
    """The matrix `left @ dense @ right`, kept as its factors."""

    left: csr_array
    dense: Floats
    right: csr_array


class _Spanned(NamedTuple):
    """A block cut down to the range of rows that it has `used`."""

    used: slice
    left: csr_array
    dense: Floats
    right: csr_array


class Blocked:
    """A `sparse` matrix plus `blocks`. It takes `@` with arrays, and `+`, `*` and `T`."""

    # NumPy then leaves `array @ self` to this class.
    __array_ufunc__ = None

    def __init__(self, sparse: csr_array, blocks: Iterable[Block] = ()) -> None:
        self.sparse = sparse
        self.blocks = [block for block in blocks if block.left.nnz and block.right.nnz]
        self.shape: tuple[int, int] = sparse.shape

    def rows(self, chosen: Indices) -> Blocked:
        if _is_all(chosen, self.shape[0]):
            return self
        run = as_slice(np.asarray(chosen))
        reaching = (x for x in self.blocks if np.diff(x.left.indptr)[run].any())
        return Blocked(self.sparse[run], (x._replace(left=x.left[run]) for x in reaching))

    def columns(self, chosen: Indices) -> Blocked:
        if _is_all(chosen, self.shape[1]):
            return self
        blocks = (block._replace(right=block.right[:, chosen]) for block in self.blocks)
        return Blocked(self.sparse[:, chosen], blocks)

    def with_rows(self, more: csr_array) -> Blocked:
        def lengthened(left: csr_array) -> csr_array:
            return vstack([left, csr_array((more.shape[0], left.shape[1]))], format="csr")

        blocks = (block._replace(left=lengthened(block.left)) for block in self.blocks)
        return Blocked(vstack([self.sparse, more], format="csr"), blocks)

    @cached_property
    def T(self) -> Blocked:
        blocks = (Block(_turned(b.right), b.dense.T, _turned(b.left)) for b in self.blocks)
        return Blocked(_turned(self.sparse), blocks)

    def __matmul__(self, vectors: Floats) -> Floats:
        vectors = np.ascontiguousarray(vectors)  # Or each sparse product would copy them.
        total = self.sparse @ vectors
        with np.errstate(all="ignore"):
            for used, left, dense, right in self._spanned:
                total[used] += _applied(left, _dense_times(dense, right @ vectors))
        return total

    def __rmatmul__(self, weights: Floats) -> Floats:
        return (self.T @ weights.T).T

    def __add__(self, other: Blocked | csr_array) -> Blocked:
        other = blocked(other)
        return Blocked(self.sparse + other.sparse, self.blocks + other.blocks)

    def __rmul__(self, factor: float) -> Blocked:
        blocks = (block._replace(left=factor * block.left) for block in self.blocks)
        return Blocked(factor * self.sparse, blocks)

    def __abs__(self) -> Blocked:
        """At least the size of each entry: terms that would cancel do not."""
        sizes = self.sparse.copy()  # SciPy's own `abs` would sort each row first.
        np.abs(sizes.data, out=sizes.data)
        return Blocked(sizes, (Block(*map(abs, block)) for block in self.blocks))

    def times(self, other: Blocked | csr_array) -> Blocked:
        """The product with another matrix."""
        other = blocked(other)
        blocks = [b._replace(right=product(b.right, other.sparse)) for b in self.blocks]
        for second in other.blocks:
            blocks.append(second._replace(left=product(self.sparse, second.left)))
            for first in self.blocks:
                if (between := first.right @ second.left).nnz:
                    with np.errstate(all="ignore"):
                        dense = first.dense @ (between @ second.dense)
                    blocks.append(Block(first.left, dense, second.right))
        return Blocked(product(self.sparse, other.sparse), blocks)

    @property
    def filled(self) -> int:
        """About how many entries its blocks would take."""
        return sum(block.left.nnz * block.right.nnz for block in self.blocks)

    def reads(self) -> Flags:
        """Which columns have an entry."""
        is_read = np.zeros(self.shape[1], bool)
        for part in (self.sparse, *(block.right for block in self.blocks)):
            is_read[part.indices] = True
        return is_read

    def is_finite(self) -> bool:
        parts = (self.sparse.data, *(block.dense for block in self.blocks))
        with np.errstate(all="ignore"):
            return all(np.isfinite(part.sum()) for part in parts)

    def is_mostly_dense(self) -> bool:
        return bool(self.filled > MOSTLY_DENSE * self.shape[0] * self.shape[1])

    def toarray(self) -> Floats:
        """Stored by columns if it has blocks, as LAPACK wants it."""
        if not self.blocks:
            return self.sparse.toarray()
        if NARROW * self.shape[1] < min(block.dense.shape[1] for block in self.blocks):
            array = self.sparse.toarray(order="F")
            with np.errstate(all="ignore"):
                for used, left, dense, right in self._spanned:
                    array[used] += left @ (dense @ right.toarray())
            return array
        sharing: dict[tuple[bytes, ...], list[_Spanned]] = {}
        for block in self._spanned:
            parts = block.right.indptr, block.right.indices, block.right.data
            sharing.setdefault(tuple(part.tobytes() for part in parts), []).append(block)
        rights = vstack([group[0].right for group in sharing.values()], format="csr")
        stack, done = np.zeros((rights.shape[0], self.shape[0])), 0
        with np.errstate(all="ignore"):
            for group in sharing.values():
                first, done = done, done + group[0].right.shape[0]
                for used, left, dense, _ in group:
                    stack[first:done, used] += _applied(left, dense).T
            turned, entries = _turned(rights) @ stack, self.sparse.tocoo()
            np.add.at(turned.ravel(), _flat(entries, self.shape[0]), entries.data)
        return turned.T

    def tocsr(self) -> csr_array:
        if self.is_mostly_dense():
            return compressed(self.T.toarray().T)
        parts = (left @ (compressed(dense) @ right) for left, dense, right in self.blocks)
        return sum(parts, self.sparse)

    @cached_property
    def _spanned(self) -> list[_Spanned]:
        return [_Spanned(*spanned(left), dense, right) for left, dense, right in self.blocks]


def blocked(matrix: Blocked | csr_array | Floats) -> Blocked:
    """Any matrix as a `Blocked`."""
    return matrix if isinstance(matrix, Blocked) else Blocked(csr_array(matrix))


def product(left: csr_array, right: csr_array) -> csr_array:
    """The product `left @ right`, through BLAS where the factors are mostly dense."""
    if max(left.nnz, right.nnz) < FEW_ENTRIES:
        return left @ right
    rows, lengths = np.flatnonzero(np.diff(left.indptr)), np.diff(right.indptr)
    result_size = len(rows) * right.shape[1]
    if left.nnz * int(lengths.max(initial=0)) <= 4 * result_size:
        return left @ right
    work = np.bincount(left.indices, minlength=left.shape[1]) * lengths
    inner = np.flatnonzero(work)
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
    """The same as `csr_array(matrix)`, several times as fast."""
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


def spanned(matrix: csr_array) -> tuple[slice, csr_array]:
    """The range from the first row that has an entry to the last, and those rows."""
    first, end = np.searchsorted(matrix.indptr, [1, matrix.nnz])
    if (first, end) == (1, matrix.shape[0]):
        return slice(0, end), matrix
    return slice(first - 1, end), row_range(matrix, slice(first - 1, end))


def with_data(pattern: csr_array, data: Floats | Indices) -> csr_array:
    """The matrix with other entries in the same places. This spares SciPy's checks of those."""
    matrix = copy(pattern)
    matrix.data = data
    return matrix


def values_at(matrix: csr_array, rows: Indices, columns: Indices) -> Floats:
    """The entries of `matrix` at the given places, zero where it stores none."""
    if len(rows) == 0:
        return np.empty(0)
    if matrix.shape[0] * matrix.shape[1] <= 16 * len(rows):
        return matrix.toarray()[rows, columns]
    matrix.sum_duplicates()
    return matrix[rows, columns]


def _applied(left: csr_array, dense: Floats) -> Floats:
    """`left @ dense`. A diagonal, the usual case, keeps the layout and so saves transposing it."""
    is_large = dense.ndim == 2 and dense.size >= FEW_ENTRIES
    if is_large and _is_all(left.indices, len(dense)) and _is_all(left.indptr, len(dense) + 1):
        return left.data[:, None] * dense
    return left @ dense


def _dense_times(dense: Floats, other: Floats) -> Floats:
    """`dense @ other`, which is often nearly diagonal: a column for each place's own move."""
    is_large = other.ndim == 2 and other.size >= FEW_ENTRIES
    if is_large and DENSE_ADVANTAGE * np.count_nonzero(other != 0) < other.size:
        return dense @ compressed(other)
    return dense @ other


def _is_all(chosen: Indices, count: int) -> bool:
    return len(chosen) == count and np.array_equal(chosen, np.arange(count))


def _turned(matrix: csr_array) -> csr_array:
    return matrix.T.tocsr()


def _flat(entries: csr_array, height: int) -> Indices:
    return entries.col.astype(np.intp) * height + entries.row
