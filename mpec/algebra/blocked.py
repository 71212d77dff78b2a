"""A sparse matrix plus a few dense blocks, each spread by sparse factors: S + Σ L K R.

A sum over J places gives one J × J block K. The chain rule would copy it into a Jacobian once for
every variable behind it, so it is kept whole until a caller asks for entries.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack, vstack

from mpec.algebra.sparse import compressed, product, row_range
from mpec.arrays import Floats, Indices

# A matrix whose blocks fill this share of it is multiplied out as an array.
MOSTLY_DENSE = 0.1


class Block(NamedTuple):
    left: csr_array
    dense: Floats
    right: csr_array


class Blocked:
    """It takes `@` with arrays, and `+`, `*` and `T` as arrays do."""

    # NumPy then leaves `array @ self` to this class.
    __array_ufunc__ = None

    def __init__(self, sparse: csr_array, blocks: Iterable[Block] = ()) -> None:
        self.sparse = sparse
        self.blocks = [block for block in blocks if block.left.nnz and block.right.nnz]
        self.shape: tuple[int, int] = sparse.shape

    def rows(self, chosen: Indices) -> Blocked:
        blocks = (block._replace(left=block.left[chosen]) for block in self.blocks)
        return Blocked(self.sparse[chosen], blocks)

    def columns(self, chosen: Indices) -> Blocked:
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
        total = self.sparse @ vectors
        with np.errstate(all="ignore"):
            for used, (left, dense, right) in self._spanned:
                total[used] += left @ (dense @ (right @ vectors))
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
        return Blocked(abs(self.sparse), (Block(*map(abs, block)) for block in self.blocks))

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
        sharing: dict[tuple[bytes, ...], list[Block]] = {}
        for block in self.blocks:
            parts = block.right.indptr, block.right.indices, block.right.data
            sharing.setdefault(tuple(part.tobytes() for part in parts), []).append(block)
        rights = vstack([group[0].right for group in sharing.values()], format="csr")
        stack, done = np.zeros((rights.shape[0], self.shape[0])), 0
        with np.errstate(all="ignore"):
            for group in sharing.values():
                left, dense, right = group[0]
                if group[1:]:
                    left = hstack([block.left for block in group], format="csr")
                    dense = np.vstack([block.dense for block in group])
                used, first, done = _span(left), done, done + right.shape[0]
                stack[first:done, used] = (row_range(left, used) @ dense).T
            turned, entries = _turned(rights) @ stack, self.sparse.tocoo()
            np.add.at(turned.ravel(), _flat(entries, self.shape[0]), entries.data)
        return turned.T

    def tocsr(self) -> csr_array:
        if self.is_mostly_dense():
            return compressed(self.T.toarray().T)
        parts = (left @ (compressed(dense) @ right) for left, dense, right in self.blocks)
        return sum(parts, self.sparse)

    @cached_property
    def _spanned(self) -> list[tuple[slice, Block]]:
        """Each block cut down to the range of rows that it reaches."""
        spans = ((_span(block.left), block) for block in self.blocks)
        return [(used, b._replace(left=row_range(b.left, used))) for used, b in spans]


def blocked(matrix: Blocked | csr_array | Floats) -> Blocked:
    return matrix if isinstance(matrix, Blocked) else Blocked(csr_array(matrix))


def _turned(matrix: csr_array) -> csr_array:
    return matrix.T.tocsr()


def _span(matrix: csr_array) -> slice:
    """From the first row that has an entry to the last."""
    first, end = np.searchsorted(matrix.indptr, [1, matrix.nnz])
    return slice(first - 1, end)


def _flat(entries: csr_array, height: int) -> Indices:
    return entries.col.astype(np.intp) * height + entries.row
