"""The chain rule over slots that come in levels, each reading only those below it.

With A the matrix of each slot's slopes in the slots that it reads, the slopes in the inputs are

    D = (I − A)⁻¹ [I 0]ᵀ,

and the inverse is applied level by level.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack, vstack

from mpec.algebra.blocked import Block, Blocked
from mpec.algebra.sparse import product, row_range
from mpec.arrays import Floats, Indices


class Chain:
    """The first `size` slots are the inputs. `starts` has the first slot of each level above 0."""

    def __init__(self, slopes: Blocked, starts: Indices, size: int) -> None:
        self._slopes, self._size = slopes, size
        ends = [*starts.tolist(), slopes.shape[0]]
        self._inputs, self._levels = ends[0], [slice(*pair) for pair in pairwise(ends)]

    def is_finite(self) -> bool:
        return self._slopes.is_finite()

    def times(self, vectors: Floats) -> Floats:
        """D @ vectors."""
        moves = np.zeros((self._slopes.shape[0], *vectors.shape[1:]))
        moves[: self._size] = vectors
        for level, layer in zip(self._levels, self._layers, strict=True):
            moves[level] = layer @ moves[: level.start]
        return moves

    def adjoint(self, weights: Floats) -> Floats:
        """(I − A)⁻ᵀ weights: how much each slot counts, itself and through those above it."""
        totals = weights.copy()
        with np.errstate(all="ignore"):
            for level, layer in zip(self._levels[::-1], self._layers[::-1], strict=True):
                totals[: level.start] += layer.T @ totals[level]
        return totals

    def rows(self, slots: Indices) -> Blocked:
        """Those rows of D."""
        return Blocked(self._totals[slots]).times(self._through_blocks)

    def sandwich(self, middle: Blocked) -> Blocked:
        """Dᵀ middle D."""
        totals, through = self._totals, self._through_blocks
        return through.T.times(Blocked(totals).T.times(middle.times(totals)).times(through))

    @cached_property
    def _layers(self) -> list[Blocked]:
        layers = []
        for level in self._levels:
            blocks = (
                Block(row_range(left, level), dense, _narrowed(right, level.start))
                for left, dense, right in self._slopes.blocks
                if left.indptr[level.start] < left.indptr[level.stop]
            )
            layers.append(Blocked(row_range(self._slopes.sparse, level, level.start), blocks))
        return layers

    @cached_property
    def _totals(self) -> csr_array:
        """D as it would be if the product of each dense block were a further input."""
        slopes, added = self._slopes.sparse, sum(len(b.dense) for b in self._slopes.blocks)
        width = self._size + added
        if added:
            slopes = hstack([*(block.left for block in self._slopes.blocks), slopes], format="csr")
        seeds = [eye_array(added, width, k=self._size), eye_array(self._inputs, self._size)]
        seeds[1].resize(self._inputs, width)
        totals = vstack(seeds, format="csr")
        for level in self._levels:
            layer = row_range(slopes, level, added + level.start)
            totals = _stacked(totals, product(layer, totals))
        return row_range(totals, slice(added, totals.shape[0]))

    @cached_property
    def _through_blocks(self) -> Blocked:
        """The slopes, in the inputs, of the columns of `_totals`."""
        width, done = self._totals.shape[1], self._size
        through = Blocked(eye_array(width, self._size, format="csr"))
        # Blocks come in order of level, so each reads only those before it.
        for _, dense, right in self._slopes.blocks:
            place = eye_array(width, len(dense), k=-done, format="csr")
            sources = right @ self._totals
            if sources.nnz and sources.indices.max() >= self._size:
                block = Block(place, dense, eye_array(dense.shape[1], format="csr"))
                own = Blocked(csr_array((width, dense.shape[1])), [block])
                added = own.times(Blocked(sources).times(through)).blocks
            else:
                added = [Block(place, dense, _narrowed(sources, self._size))]
            through, done = Blocked(through.sparse, through.blocks + added), done + len(dense)
        return through


def _narrowed(matrix: csr_array, width: int) -> csr_array:
    return row_range(matrix, slice(0, matrix.shape[0]), width)


def _stacked(upper: csr_array, lower: csr_array) -> csr_array:
    data = np.concatenate([upper.data, lower.data])
    indices = np.concatenate([upper.indices, lower.indices])
    pointers = np.concatenate([upper.indptr, lower.indptr[1:] + upper.indptr[-1]])
    return csr_array((data, indices, pointers), (len(pointers) - 1, upper.shape[1]))
