"""A circuit: slots in levels, each a sum of terms in the slots below it, with their derivatives.

A `TermFamily` evaluates one formula on arrays, and `Assembly` adds the partial derivatives of all
terms into a matrix A, of each slot in the slots that it reads. `chain.py` makes Jacobians of it.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from mpec.algebra import graph
from mpec.algebra.blocked import Block, Blocked, selection, with_data
from mpec.algebra.chain import Chain, ChainPlan
from mpec.algebra.graph import Call, Differentiator, Node, Read, Tape
from mpec.arrays import Floats, Indices

# Below either size, a dense block's own overhead outweighs what it saves.
BLOCK_ENTRIES, BLOCK_SIDE = 2500, 16
# The second derivatives of more terms than this are many large matrices, and seldom wanted twice.
MOST_KEPT = 1_000_000

# Rows and columns, which broadcast against each other.
Entries = tuple[Indices, Indices]
# Gives the formula to evaluate in place of another, and is told whether that is a derivative.
Rewrite = Callable[[Node, bool], Node]


class _Sum(NamedTuple):
    """How to total one result of a tape: to `shape`, times `factor` and maybe the `vector`."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    by_vector: bool
    factor: float = 1.0


class TermFamily:
    """A family of terms: `formula`, broadcast to `shape` and added into the slots at `targets`.

    An axis along which `targets` does not vary is summed over. Derivatives are summed along such
    axes too wherever the value they belong to is the same, before any sparse matrix sees them.

    With a `vector`, the terms are that read times `formula`, which is a matrix. The matrix and its
    derivatives are then kept for as long as what they read stays the same.
    """

    def __init__(
        self, formula: Node, targets: Indices, shape: tuple[int, ...], vector: Read | None = None
    ) -> None:
        self.formula = formula if vector is None else Call(np.multiply, (vector, formula))
        self.targets = targets
        self.shape = shape
        self._vector = vector
        self._steady = prod(shape) // 2 if vector else 1
        # Then the last two axes are those of matrices, whose rows are summed.
        self._is_dense = (
            vector is not None
            and vector.shape[-2:] == (*shape[-2:-1], 1)
            and _summed_axes(shape, targets.shape) == (len(shape) - 2,)
        )
        self._differentiator = Differentiator()
        self._rewrite: Rewrite | None = None
        self._flat = graph.as_slice(targets.ravel())

    def rewritten(self, differentiator: Differentiator, rewrite: Rewrite) -> "TermFamily":
        """The same terms, evaluated by other formulas."""
        terms = TermFamily(self.formula, self.targets, self.shape)
        terms._steady, terms._differentiator, terms._rewrite = self._steady, differentiator, rewrite
        return terms

    def accumulate(self, slots: Floats) -> None:
        tape, (how,) = self._value
        (array,) = tape.run(slots)
        if how.by_vector and not self._is_dense:
            rows, matrix = self._sparse
            matrix.data = self._spread(array).ravel()
            slots[rows] += matrix @ slots[: matrix.shape[1]]
            return
        if how.axes or how.by_vector or len(self.shape) > 1:
            array = self._total(array, how, slots).ravel()
        if isinstance(self._flat, slice):
            filled = slots[self._flat]
            filled += array
        else:
            np.add.at(slots, self._flat, array)

    def partials(self, slots: Floats) -> list[Floats]:
        """First derivatives, to be added at `partial_entries`."""
        tape, sums, _ = self._first
        return [self._total(x, how, slots) for x, how in zip(tape.run(slots), sums, strict=True)]

    def second_partials(self, slots: Floats, weights: Floats) -> list[Floats]:
        """Weighted second derivatives at `second_partial_entries`, of a U with Hessian U + Uᵀ."""
        tape, sums, _ = self._second
        weight, found = weights[self.targets], tape.run(slots)
        if prod(self.shape) > MOST_KEPT:
            tape.forget()
        return [
            self._total(how.factor * weight * second_partial, how, slots)
            for second_partial, how in zip(found, sums, strict=True)
        ]

    @property
    def partial_entries(self) -> list[Entries]:
        return self._first[2]

    @property
    def second_partial_entries(self) -> list[Entries]:
        return self._second[2]

    @cached_property
    def _sparse(self) -> tuple[slice, coo_array]:
        """The slots that the terms fill, and the matrix that takes the vector's slots to them."""
        assert self._vector
        first, last = self.targets.min(), self.targets.max()
        places = self.targets - first, self._vector.positions
        rows, columns = (self._spread(each.astype(np.int32)).ravel() for each in places)
        return slice(first, last + 1), coo_array((np.ones(len(rows)), (rows, columns)))

    @cached_property
    def _value(self) -> tuple[Tape, list[_Sum]]:
        return self._taped([self.formula], [(self.targets, self.targets)], is_derivative=False)

    @cached_property
    def _first(self) -> tuple[Tape, list[_Sum], list[Entries]]:
        gradient = self._differentiator.gradient(self.formula)
        entries = [(self.targets, read.positions) for read in gradient]
        return *self._taped(list(gradient.values()), entries), entries

    @cached_property
    def _second(self) -> tuple[Tape, list[_Sum], list[Entries]]:
        gradient = self._differentiator.gradient(self.formula)
        order = {read: number for number, read in enumerate(gradient)}
        formulas, entries, factors = [], [], []
        for first, derivative in gradient.items():
            for second, second_partial in self._differentiator.gradient(derivative).items():
                if order.get(second, -1) >= order[first]:
                    formulas.append(second_partial)
                    entries.append((first.positions, second.positions))
                    factors.append(0.5 if first is second else 1.0)
        tape, sums = self._taped(formulas, entries)
        return tape, [s._replace(factor=f) for s, f in zip(sums, factors, strict=True)], entries

    def _taped(
        self, formulas: list[Node], entries: list[Entries], is_derivative: bool = True
    ) -> tuple[Tape, list[_Sum]]:
        matrices, sums = [], []
        for formula, (rows, columns) in zip(formulas, entries, strict=True):
            kept = graph.broadcast(rows.shape, columns.shape)
            matrix = self._beside_vector(formula)
            matrices.append(matrix or formula)
            sums.append(_Sum(kept, _summed_axes(self.shape, kept), matrix is not None))
        if self._rewrite:
            matrices = [self._rewrite(each, is_derivative) for each in matrices]
        return Tape(matrices, self._steady), sums

    def _beside_vector(self, formula: Node) -> Node | None:
        if isinstance(formula, Call) and formula.function is np.multiply:
            first, second = formula.arguments
            return second if first is self._vector else None
        return None

    def _total(self, array: Floats, how: _Sum, slots: Floats) -> Floats:
        array = self._spread(array)
        if how.by_vector and self._vector:
            vector = slots[self._vector.positions]
            if self._is_dense and how.axes == (len(self.shape) - 2,):
                return (vector.swapaxes(-1, -2) @ array).reshape(how.shape)
            array = vector * array
        return (array.sum(axis=how.axes) if how.axes else array).reshape(how.shape)

    def _spread(self, array: Any) -> Any:
        return array if array.shape == self.shape else np.broadcast_to(array, self.shape)


def _summed_axes(shape: tuple[int, ...], kept: tuple[int, ...]) -> tuple[int, ...]:
    kept = graph.broadcast(kept, (1,) * len(shape))
    return tuple(axis for axis, size in enumerate(shape) if size != kept[axis])


class Assembly:
    """A plan for adding derivatives into one square matrix, at `entries` that are given once.

    Each pair of rows and columns broadcasts to the shape of its values. One that pairs every row of
    a long list with every column of another stays a dense block.
    """

    def __init__(self, entries: Sequence[Entries], size: int) -> None:
        self._scattered = [n for n, pair in enumerate(entries) if not _is_block(*pair)]
        keys = [(entries[n][0] * size + entries[n][1]).ravel() for n in self._scattered]
        listed = np.concatenate([np.empty(0, np.intp), *keys])
        # The keys come in long runs, which a stable sort merges ten times as fast as `np.unique`.
        order = np.argsort(listed, kind="stable")
        starts = np.flatnonzero(np.diff(listed := listed[order], prepend=-1))
        unique, ends = listed[starts], np.append(starts, len(order))
        parts = np.ones(len(order)), order.astype(np.int32), ends.astype(np.int32)
        self._adding = csr_array(parts, (len(unique), len(order)))
        pointers = np.searchsorted(unique, size * np.arange(size + 1)).astype(np.int32)
        parts = np.ones(len(unique)), (unique % size).astype(np.int32), pointers
        self._sparse = csr_array(parts, (size, size))
        self._blocks = [
            (n, selection(rows.ravel(), size).T.tocsr(), selection(columns.ravel(), size))
            for n, (rows, columns) in enumerate(entries)
            if _is_block(rows, columns)
        ]
        self._turned = {n for n, _, _ in self._blocks if entries[n][0].shape[-1] > 1}

    def matrix(self, values: Sequence[Floats]) -> Blocked:
        flat = [values[n].ravel() for n in self._scattered]
        data = self._adding @ np.concatenate([np.empty(0), *flat])
        blocks = (
            Block(left, values[n].T if n in self._turned else values[n], right)
            for n, left, right in self._blocks
        )
        return Blocked(with_data(self._sparse, data), blocks)

    @property
    def layout(self) -> Blocked:
        """A matrix with the factors that all of its matrices share."""
        blocks = (
            Block(left, np.broadcast_to(1.0, (left.shape[1], right.shape[0])), right)
            for _, left, right in self._blocks
        )
        return Blocked(self._sparse, blocks)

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


class Circuit:
    """Slots with their `levels`, and the `terms` that fill them.

    The first `size` slots are variables, and the rest of level 0 is data. Matrices and their
    vectors list the slots in order of level: `places` has each slot's.
    """

    def __init__(self, size: int, levels: Indices, terms: Sequence[TermFamily]) -> None:
        self.size, self.levels = size, levels
        self.terms = sorted(terms, key=lambda each: levels[each.targets.flat[0]])
        self.places = np.argsort(np.argsort(levels, kind="stable"))
        self._starts = np.cumsum(np.unique(levels, return_counts=True)[1])[:-1]

    def run(self, inputs: Floats) -> Floats:
        """Every slot's value."""
        slots = np.zeros(len(self.levels))
        slots[: len(inputs)] = inputs
        with np.errstate(all="ignore"):
            for terms in self.terms:
                terms.accumulate(slots)
        return slots

    def chain(self, slots: Floats) -> Chain:
        with np.errstate(all="ignore"):
            values = [each for terms in self.terms for each in terms.partials(slots)]
        return Chain(self._partials.matrix(values), self._plan)

    def second_partials(self, slots: Floats, adjoint: Floats) -> Blocked:
        """U, where U + Uᵀ is the sum of each slot's Hessian times its `adjoint`."""
        weights = adjoint[self.places]
        with np.errstate(all="ignore"):
            values = [
                each for terms in self.terms for each in terms.second_partials(slots, weights)
            ]
        return self._second_partials.matrix(values)

    @cached_property
    def chain_pattern(self) -> Chain:
        pattern = self._partials.pattern
        plan = ChainPlan(pattern, self._starts, self.size) if pattern.blocks else self._plan
        return Chain(pattern, plan)

    @property
    def second_partial_pattern(self) -> Blocked:
        return self._second_partials.pattern

    @cached_property
    def _plan(self) -> ChainPlan:
        return ChainPlan(self._partials.layout, self._starts, self.size)

    @cached_property
    def _partials(self) -> Assembly:
        return self._assembly([at for terms in self.terms for at in terms.partial_entries])

    @cached_property
    def _second_partials(self) -> Assembly:
        return self._assembly([at for terms in self.terms for at in terms.second_partial_entries])

    def _assembly(self, entries: list[Entries]) -> Assembly:
        places = self.places
        return Assembly([(places[rows], places[columns]) for rows, columns in entries], len(places))
