"""The chain rule through a circuit, whose matrix A has the derivative of each slot in those below.

The Jacobian of the slots in the inputs is D = (I − A)⁻¹ [I 0]ᵀ. A is triangular by levels, and has
the same pattern at every point. A `ChainPlan` does once all that depends on the pattern alone, and
a `Chain` applies D at one point.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from mpec.algebra.blocked import Block, Blocked, product, row_range, selection, spanned, with_data
from mpec.arrays import Floats, Indices


class ChainPlan:
    """What the chain rule needs of the `pattern` of A, in which the first `size` slots are inputs.

    `starts` has the first slot of each level above 0.
    """

    def __init__(self, pattern: Blocked, starts: Indices, size: int) -> None:
        self.pattern, self.size = pattern, size
        self.levels = [slice(*pair) for pair in pairwise([0, *starts.tolist(), pattern.shape[0]])]
        self._eliminations: dict[bytes, _Elimination] = {}

    @cached_property
    def upwards(self) -> "_Substitution":
        return _Substitution(self.pattern, slice(None), self.levels[1:])

    @cached_property
    def downwards(self) -> "_Substitution":
        sparse, blocks = self.pattern.sparse, self.pattern.blocks
        turned = Blocked(with_data(sparse, np.arange(sparse.nnz)), blocks).T
        return _Substitution(turned, turned.sparse.data, self.levels[-2::-1])

    def elimination(self, slots: Indices) -> "_Elimination":
        if (key := slots.tobytes()) not in self._eliminations:
            self._eliminations[key] = _Elimination(self, slots)
        return self._eliminations[key]


class Chain:
    """The chain rule at one point, where A is `partials`, with the pattern of the `plan`."""

    def __init__(self, partials: Blocked, plan: ChainPlan) -> None:
        self._partials, self._plan = partials, plan
        self._dense = [block.dense for block in partials.blocks]

    @cached_property
    def is_finite(self) -> bool:
        return self._partials.is_finite()

    def times(self, vectors: Floats) -> Floats:
        """D @ vectors."""
        moves = np.zeros((self._partials.shape[0], *vectors.shape[1:]))
        moves[: self._plan.size] = vectors
        return self._plan.upwards.solve(self._upwards, self._dense, moves)

    def adjoint(self, weights: Floats) -> Floats:
        """(I − A)⁻ᵀ weights: how much each slot counts, itself and through those above it."""
        turned = [each.T for each in self._dense]
        return self._plan.downwards.solve(self._downwards, turned, weights.copy())

    def rows(self, slots: Indices) -> Blocked:
        """Those rows of D."""
        if self.is_finite:
            return _resolved(*self._plan.elimination(slots).totals(self._partials))
        # Strictly from the inputs up, an infinite derivative in a slot that stays still is dropped.
        totals, products = self._all_totals
        return _resolved(totals[slots], products)

    def sandwich(self, middle: Blocked) -> Blocked:
        """Dᵀ middle D."""
        totals, products = self._all_totals
        through = _resolved(selection(np.arange(totals.shape[1]), totals.shape[1]), products)
        return through.T.times(Blocked(totals).T.times(middle.times(totals)).times(through))

    @cached_property
    def _upwards(self) -> list[csr_array]:
        return self._plan.upwards.layers(self._partials.sparse.data)

    @cached_property
    def _downwards(self) -> list[csr_array]:
        return self._plan.downwards.layers(self._partials.sparse.data)

    @cached_property
    def _all_totals(self) -> tuple[csr_array, "_Products"]:
        return self._plan.elimination(np.arange(self._partials.shape[0])).totals(self._partials)


class _Substitution:
    """Solves (I − M) x = b for x, one of the `levels` after another, where M has this `pattern`.

    M is A or its transpose, and `order` picks its sparse entries from those of A.
    """

    def __init__(self, pattern: Blocked, order: Indices | slice, levels: list[slice]) -> None:
        self._order, self._levels, self._pointers = order, levels, pattern.sparse.indptr
        self._layers = [row_range(pattern.sparse, level) for level in levels]
        # Each block is applied at the first level that it reaches.
        self._blocks: list[list[tuple[int, slice, csr_array, csr_array]]] = [[] for _ in levels]
        for number, (left, _, right) in enumerate(pattern.blocks):
            is_reached = [left.indptr[level.start] < left.indptr[level.stop] for level in levels]
            self._blocks[is_reached.index(True)].append((number, *spanned(left), right))

    def layers(self, data: Floats) -> list[csr_array]:
        """The sparse rows of each level, given the entries of A."""
        data, pointers = data[self._order], self._pointers
        return [
            with_data(layer, data[pointers[level.start] : pointers[level.stop]])
            for level, layer in zip(self._levels, self._layers, strict=True)
        ]

    def solve(self, layers: list[csr_array], dense: Sequence[Floats], vectors: Floats) -> Floats:
        """In place."""
        with np.errstate(all="ignore"):
            for level, layer, blocks in zip(self._levels, layers, self._blocks, strict=True):
                vectors[level] += layer @ vectors
                for number, used, left, right in blocks:
                    vectors[used] += left @ (dense[number] @ (right @ vectors))
        return vectors


class _Products(NamedTuple):
    """Columns that follow `size` inputs. The Jacobian of some is the sum of their dense @ right."""

    size: int
    parts: list[tuple[slice, Floats, csr_array]]


def _resolved(matrix: csr_array, products: _Products) -> Blocked:
    """A Jacobian in the inputs alone, from one in the inputs and the `products`."""
    size, parts = products
    if not parts or matrix.indices.max(initial=-1) < size:
        return Blocked(row_range(matrix, slice(0, matrix.shape[0]), size))
    blocks = (Block(matrix[:, columns], dense, right) for columns, dense, right in parts)
    return Blocked(matrix[:, :size], blocks)


class _Elimination:
    """Gives the rows of D at the `wanted` slots, in few sparse products.

    A slot with just one reader is *folded* into that reader: its row of A, times the derivative
    between them, becomes part of the reader's row. So a long sum is not copied again for each
    operation on it. The product of each dense block counts as a further input.
    """

    def __init__(self, plan: ChainPlan, wanted: Indices) -> None:
        sparse, blocks = plan.pattern.sparse, plan.pattern.blocks
        self._size, count, first = plan.size, sparse.shape[0], plan.levels[0].stop
        readers = np.bincount(sparse.indices, minlength=count)
        for block in blocks:
            readers[block.right.indices] = 2
        is_folded = readers == 1
        is_folded[wanted] = is_folded[:first] = False

        owners = np.repeat(np.arange(count), np.diff(sparse.indptr))
        entries = [slice(*sparse.indptr[[level.start, level.stop]]) for level in plan.levels[1:]]
        roots, depths = np.arange(count), np.ones(count, np.intp)
        self._folds: list[tuple[Indices, Indices, Indices]] = []
        for part in reversed(entries):
            if len(edges := part.start + np.flatnonzero(is_folded[sparse.indices[part]])):
                children, parents = sparse.indices[edges].astype(np.intp), owners[edges]
                roots[children] = roots[parents]
                self._folds.append((children, parents, edges))
        depths[:first] = 0
        for part in entries:
            read = sparse.indices[part]
            np.maximum.at(depths, owners[part], depths[read] + ~is_folded[read])

        # The totals have rows for the inputs, for the products, for nothing, and for `shared`.
        shared = first + np.flatnonzero((readers > 0)[first:] & ~is_folded[first:])
        shared = shared[np.argsort(depths[shared], kind="stable")]
        ends = list(accumulate((len(block.dense) for block in blocks), initial=plan.size))
        self._products, width = [slice(*pair) for pair in pairwise(ends)], ends[-1]
        self._seeds = selection(np.arange(width), width)
        self._seeds.resize(width + 1, width)
        places = np.full(count, width, np.int32)
        places[: plan.size] = np.arange(plan.size)
        places[shared] = width + 1 + np.arange(len(shared))
        height = width + 1 + len(shared)
        self._rights = [_renumbered(block.right, places, height) for block in blocks]

        # Further columns tie slots to the seeds. Each entry is named by its place in the data.
        inputs = selection(np.arange(plan.size), count).T.tocsr()
        ties = hstack([inputs, *(block.left for block in blocks)], format="csr")
        self._ties, ties.data = ties.data, sparse.nnz + np.arange(ties.nnz)
        numbered = hstack([with_data(sparse, np.arange(sparse.nnz)), ties], format="csr")
        places = np.append(places, np.arange(width, dtype=np.int32))
        members = selection(roots, count).T.tocsr()[np.append(shared, wanted)]
        rows = _renumbered(numbered[members.indices], places, height)
        self._members, self._lengths = members.indices.astype(np.intp), np.diff(rows.indptr)
        self._entries, self._pointers = rows.data, rows.indptr[members.indptr]
        whole = csr_array((rows.data, rows.indices, self._pointers), (members.shape[0], height))
        starts = np.unique(depths[shared], return_index=True)[1].tolist()
        self._stages = [slice(*pair) for pair in pairwise([*starts, len(shared), whole.shape[0]])]
        self._layers = [row_range(whole, each, width + 1 + each.start) for each in self._stages]

    def totals(self, partials: Blocked) -> tuple[csr_array, _Products]:
        """The wanted rows in the inputs and the products, and the Jacobians of those products."""
        data, factors = partials.sparse.data, np.ones(partials.shape[0])
        with np.errstate(all="ignore"):
            for children, parents, edges in self._folds:
                factors[children] = factors[parents] * data[edges]
            data = np.append(data, self._ties)[self._entries]
            data *= np.repeat(factors[self._members], self._lengths)
            *inner, last = (
                with_data(layer, data[self._pointers[stage.start] : self._pointers[stage.stop]])
                for stage, layer in zip(self._stages, self._layers, strict=True)
            )
            totals, products = self._seeds, _Products(self._size, [])
            for layer in inner:
                totals = _stacked(totals, product(layer, totals))
            # Blocks come in order of level, so each reads only those before it.
            for columns, block, right in zip(
                self._products, partials.blocks, self._rights, strict=True
            ):
                sources = _resolved(right @ totals, products)
                products.parts.append((columns, block.dense, sources.sparse))
                for left, dense, below in sources.blocks:
                    products.parts.append((columns, block.dense @ (left @ dense), below))
        return product(last, totals), products


def _renumbered(matrix: csr_array, columns: Indices, width: int) -> csr_array:
    parts = matrix.data, columns[matrix.indices], matrix.indptr
    return csr_array(parts, (matrix.shape[0], width))


def _stacked(upper: csr_array, lower: csr_array) -> csr_array:
    data = np.concatenate([upper.data, lower.data])
    indices = np.concatenate([upper.indices, lower.indices])
    pointers = np.concatenate([upper.indptr, lower.indptr[1:] + upper.indptr[-1]])
    return csr_array((data, indices, pointers), (len(pointers) - 1, upper.shape[1]))
