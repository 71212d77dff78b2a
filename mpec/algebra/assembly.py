"""Add the derivatives of many families of terms into one matrix, at entries that are given once."""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy.sparse import csr_array

from mpec.algebra.blocked import Block, Blocked
from mpec.algebra.sparse import selection
from mpec.algebra.terms import Entries
from mpec.arrays import Floats, Indices

# Below either size, a dense block's own overhead outweighs what it saves.
BLOCK_ENTRIES, BLOCK_SIDE = 2500, 16


class Assembly:
    """Each pair in `entries` broadcasts to the shape of its values.

    One that pairs every row of a long list with every column of another stays a dense block.
    """

    def __init__(self, entries: Sequence[Entries], size: int) -> None:
        self._scattered = [n for n, pair in enumerate(entries) if not _is_block(*pair)]
        keys = [(entries[n][0] * size + entries[n][1]).ravel() for n in self._scattered]
        unique, self._places = np.unique(
            np.concatenate([np.empty(0, np.intp), *keys]), return_inverse=True
        )
        rows, columns = np.divmod(unique, size)
        self._sparse = csr_array(
            (np.ones(len(unique)), (rows.astype(np.int32), columns.astype(np.int32))), (size, size)
        )
        self._blocks = [
            (n, selection(rows.ravel(), size).T.tocsr(), selection(columns.ravel(), size))
            for n, (rows, columns) in enumerate(entries)
            if _is_block(rows, columns)
        ]
        self._turned = {n for n, _, _ in self._blocks if entries[n][0].shape[-1] > 1}

    def matrix(self, values: Sequence[Floats]) -> Blocked:
        pattern, flat = self._sparse, [values[n].ravel() for n in self._scattered]
        data = np.bincount(self._places, np.concatenate([np.empty(0), *flat]), pattern.nnz)
        sparse = csr_array((data, pattern.indices, pattern.indptr), pattern.shape, dtype=float)
        blocks = (
            Block(left, values[n].T if n in self._turned else values[n], right)
            for n, left, right in self._blocks
        )
        return Blocked(sparse, blocks)

    @property
    def pattern(self) -> Blocked:
        """Positive at every entry. A block of ones has rank one, so it is kept as that."""
        blocks = (
            Block(csr_array(left.sum(axis=1)[:, None]), np.ones((1, 1)), _summed(right))
            for _, left, right in self._blocks
        )
        return Blocked(self._sparse, blocks)


def _summed(matrix: csr_array) -> csr_array:
    return csr_array(matrix.sum(axis=0)[None])


def _is_block(rows: Indices, columns: Indices) -> bool:
    shape = np.broadcast_shapes(rows.shape, columns.shape)
    return (
        len(shape) == 2
        and rows.size * columns.size == prod(shape) >= BLOCK_ENTRIES
        and {rows.size, columns.size} == set(shape)
        and min(shape) >= BLOCK_SIDE
    )
