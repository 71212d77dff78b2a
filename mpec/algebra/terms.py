"""A family of terms: one formula, evaluated on arrays and added into slots."""

from functools import cached_property

import numpy as np

from mpec.algebra.graph import Differentiator, Node
from mpec.algebra.tape import Tape
from mpec.arrays import Floats, Indices

Entries = tuple[Indices, Indices]


class Terms:
    """Adds `formula`, broadcast to `shape`, into the slots at `targets`.

    An axis along which `targets` does not vary is summed over. Derivatives are summed along such
    axes too wherever the value they belong to is the same, before any sparse matrix sees them.
    """

    def __init__(self, formula: Node, targets: Indices, shape: tuple[int, ...]) -> None:
        self._formula = formula
        self._targets = targets
        self._shape = shape
        self._differentiator = Differentiator()
        self._value = Tape([formula])

    def accumulate(self, slots: Floats) -> None:
        (value,) = self._value.run(slots)
        np.add.at(slots, self._targets.ravel(), self._total(value, self._targets.shape))

    def slopes(self, slots: Floats) -> list[Floats]:
        """First derivatives, to be added at `slope_entries`."""
        tape, entries = self._first
        return [
            self._total(slope, rows.shape)
            for slope, (rows, _) in zip(tape.run(slots), entries, strict=True)
        ]

    def curvatures(self, slots: Floats, weights: Floats) -> list[Floats]:
        """Weighted second derivatives at `curvature_entries`, of a U with Hessian U + Uᵀ."""
        tape, entries, factors = self._second
        weight = weights[self._targets]
        return [
            self._total(weight * factor * curvature, rows.shape)
            for curvature, (rows, _), factor in zip(tape.run(slots), entries, factors, strict=True)
        ]

    @property
    def slope_entries(self) -> list[Entries]:
        return self._first[1]

    @property
    def curvature_entries(self) -> list[Entries]:
        return self._second[1]

    @cached_property
    def _first(self) -> tuple[Tape, list[Entries]]:
        gradient = self._differentiator.gradient(self._formula)
        entries = [_pair(self._targets, read.positions) for read in gradient]
        return Tape(list(gradient.values())), entries

    @cached_property
    def _second(self) -> tuple[Tape, list[Entries], list[float]]:
        gradient = self._differentiator.gradient(self._formula)
        order = {read: number for number, read in enumerate(gradient)}
        formulas, entries, factors = [], [], []
        for first, slope in gradient.items():
            for second, curvature in self._differentiator.gradient(slope).items():
                if order.get(second, -1) >= order[first]:
                    formulas.append(curvature)
                    entries.append(_pair(first.positions, second.positions))
                    factors.append(0.5 if first is second else 1.0)
        return Tape(formulas), entries, factors

    def _total(self, array: Floats, kept: tuple[int, ...]) -> Floats:
        """Sum the terms over every axis that the shape `kept` lacks."""
        kept = (1,) * (len(self._shape) - len(kept)) + kept
        axes = tuple(axis for axis, size in enumerate(kept) if size != self._shape[axis])
        if np.shape(array) != self._shape:
            array = np.broadcast_to(array, self._shape)
        return np.ravel(array.sum(axis=axes) if axes else array)


def _pair(rows: Indices, columns: Indices) -> Entries:
    rows, columns = np.broadcast_arrays(rows, columns)
    return rows, columns
