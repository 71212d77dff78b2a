"""A family of terms: one formula, evaluated on arrays and added into slots."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpec.algebra import graph
from mpec.algebra.graph import Call, Differentiator, Node, Read
from mpec.algebra.tape import Tape
from mpec.arrays import Floats, Indices

# Rows and columns, which broadcast against each other.
Entries = tuple[Indices, Indices]
# Gives the formula to evaluate in place of another, and is told whether that is a derivative.
Rewrite = Callable[[Node, bool], Node]


class _Sum(NamedTuple):
    """How to total one result of a tape: to `kept`, times `factor` and maybe the `vector`."""

    kept: tuple[int, ...]
    axes: tuple[int, ...]
    by_vector: bool
    factor: float = 1.0


class Terms:
    """Adds `formula`, broadcast to `shape`, into the slots at `targets`.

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
        self._steady = max(shape) if vector else 1
        self._differentiator = Differentiator()
        self._rewrite: Rewrite | None = None
        self._flat = flat = targets.ravel()
        is_range = len(flat) > 0 and bool((np.diff(flat) == 1).all())
        self._range = slice(flat[0], flat[-1] + 1) if is_range else None

    def rewritten(self, differentiator: Differentiator, rewrite: Rewrite) -> "Terms":
        """The same terms, evaluated by other formulas."""
        terms = Terms(self.formula, self.targets, self.shape)
        terms._steady, terms._differentiator, terms._rewrite = self._steady, differentiator, rewrite
        return terms

    def accumulate(self, slots: Floats) -> None:
        tape, (how,) = self._value
        total = self._total(tape.run(slots)[0], how, slots).ravel()
        if self._range:
            slots[self._range] += total
        else:
            np.add.at(slots, self._flat, total)

    def slopes(self, slots: Floats) -> list[Floats]:
        """First derivatives, to be added at `slope_entries`."""
        tape, sums, _ = self._first
        return [self._total(x, how, slots) for x, how in zip(tape.run(slots), sums, strict=True)]

    def curvatures(self, slots: Floats, weights: Floats) -> list[Floats]:
        """Weighted second derivatives at `curvature_entries`, of a U with Hessian U + Uᵀ."""
        tape, sums, _ = self._second
        weight = weights[self.targets]
        return [
            self._total(how.factor * weight * curvature, how, slots)
            for curvature, how in zip(tape.run(slots), sums, strict=True)
        ]

    @property
    def slope_entries(self) -> list[Entries]:
        return self._first[2]

    @property
    def curvature_entries(self) -> list[Entries]:
        return self._second[2]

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
        for first, slope in gradient.items():
            for second, curvature in self._differentiator.gradient(slope).items():
                if order.get(second, -1) >= order[first]:
                    formulas.append(curvature)
                    entries.append((first.positions, second.positions))
                    factors.append(0.5 if first is second else 1.0)
        tape, sums = self._taped(formulas, entries)
        return tape, [s._replace(factor=f) for s, f in zip(sums, factors, strict=True)], entries

    def _taped(
        self, formulas: list[Node], entries: list[Entries], is_derivative: bool = True
    ) -> tuple[Tape, list[_Sum]]:
        matrices, sums = [], []
        for formula, (rows, columns) in zip(formulas, entries, strict=True):
            kept = graph.broadcast(rows.shape, columns.shape, (1,) * len(self.shape))
            axes = tuple(axis for axis, size in enumerate(kept) if size != self.shape[axis])
            matrix = self._beside_vector(formula)
            matrices.append(matrix or formula)
            sums.append(_Sum(kept, axes, matrix is not None))
        if self._rewrite:
            matrices = [self._rewrite(each, is_derivative) for each in matrices]
        return Tape(matrices, self._steady), sums

    def _beside_vector(self, formula: Node) -> Node | None:
        if isinstance(formula, Call) and formula.function is np.multiply:
            first, second = formula.arguments
            return second if first is self._vector else None
        return None

    def _total(self, array: Floats, how: _Sum, slots: Floats) -> Floats:
        if array.shape != self.shape:
            array = np.broadcast_to(array, self.shape)
        if how.by_vector and self._vector:
            vector = slots[self._vector.positions]
            array = vector.T @ array if 0 in how.axes else vector * array
        return array if array.shape == how.kept else array.sum(axis=how.axes)
