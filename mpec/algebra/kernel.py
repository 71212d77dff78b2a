"""Evaluate a lowered model and its exact derivatives.

A kernel computes a vector of slots z. The first are its inputs x; every other is a sum of terms
in slots of lower levels. With A the sparse matrix of each slot's derivatives in the slots that
it reads, the chain rule gives

    D = dz/dx = (I − A)⁻¹ [I 0]ᵀ,      Hessian of w·z = Dᵀ (Σₖ z̄ₖ ∇²zₖ) D,   z̄ = (I − A)⁻ᵀ w,

where both inverses are applied level by level.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from mpec.algebra.sparse import Assembly, product
from mpec.algebra.terms import Terms
from mpec.arrays import Floats, Indices


class Kernel:
    """A smooth function from `size` variables to the slots at `outputs`.

    `terms` are in order of level. The slots after the variables hold data that may change between
    calls but is never differentiated.
    """

    def __init__(self, size: int, levels: Indices, terms: list[Terms], outputs: Indices) -> None:
        self.size = size
        self.outputs = outputs
        self.terms = terms
        self.slot_count = len(levels)
        self._by_level = [np.flatnonzero(levels == level) for level in np.unique(levels)]
        # Of each slot, among the slots in order of level.
        self.places = np.argsort(np.argsort(levels, kind="stable")).astype(np.int32)

    def at(self, variables: Floats, held: Floats | None = None) -> Evaluation:
        """Evaluate. Where an expression is undefined its row is not finite; nothing is raised."""
        inputs = variables if held is None else np.concatenate([variables, held])
        slots = np.zeros(self.slot_count)
        slots[: len(inputs)] = inputs
        with np.errstate(all="ignore"):
            for terms in self.terms:
                terms.accumulate(slots)
        return Evaluation(self, slots)

    @cached_property
    def jacobian_pattern(self) -> csr_array:
        """Positive wherever the Jacobian can be other than zero."""
        return self._pattern_of_totals[self.outputs]

    @cached_property
    def hessian_pattern(self) -> csr_array:
        """Positive wherever the Hessian of any output can be other than zero."""
        return _symmetric_sandwich(self._pattern_of_totals, self.curvatures.pattern)

    @cached_property
    def slopes(self) -> Assembly:
        return Assembly([at for terms in self.terms for at in terms.slope_entries], self.slot_count)

    @cached_property
    def curvatures(self) -> Assembly:
        entries = [at for terms in self.terms for at in terms.curvature_entries]
        return Assembly(entries, self.slot_count)

    @cached_property
    def _pattern_of_totals(self) -> csr_array:
        return self.totals(self.split(self.slopes.pattern))[self.places]

    def split(self, slopes: csr_array) -> list[tuple[Indices, csr_array]]:
        """The slots of each level above the inputs, with their rows of A."""
        return [(slots, slopes[slots]) for slots in self._by_level[1:]]

    def totals(self, layers: list[tuple[Indices, csr_array]]) -> csr_array:
        """D, the derivative of every slot in the variables, with its rows in order of level."""
        totals = eye_array(len(self._by_level[0]), self.size, format="csr")
        for slots, rows in layers:
            by_level = csr_array(
                (rows.data, self.places[rows.indices], rows.indptr), (len(slots), totals.shape[0])
            )
            totals = vstack([totals, product(by_level, totals)], format="csr")
        return totals


class Evaluation:
    """A kernel at one point. Derivatives are computed when first asked for."""

    def __init__(self, kernel: Kernel, slots: Floats) -> None:
        self._kernel = kernel
        self._slots = slots
        self.values: Floats = slots[kernel.outputs]

    @cached_property
    def jacobian(self) -> csr_array:
        return self._stacked[self._kernel.places[self._kernel.outputs]]

    def hessian(self, weights: Floats) -> csr_array:
        """The Hessian of `weights @ values`."""
        return _symmetric_sandwich(self._totals, self._curvatures(weights))

    def hessian_times(self, weights: Floats, vectors: Floats) -> Floats:
        """`hessian(weights) @ vectors`, without forming the Hessian."""
        half, moved = self._curvatures(weights), self._totals @ vectors
        return self._totals.T @ (half @ moved + half.T @ moved)

    @cached_property
    def _layers(self) -> list[tuple[Indices, csr_array]]:
        kernel = self._kernel
        with np.errstate(all="ignore"):
            values = [slope for terms in kernel.terms for slope in terms.slopes(self._slots)]
        return kernel.split(kernel.slopes.matrix(values))

    @cached_property
    def _totals(self) -> csr_array:
        return self._stacked[self._kernel.places]

    @cached_property
    def _stacked(self) -> csr_array:
        return self._kernel.totals(self._layers)

    def _curvatures(self, weights: Floats) -> csr_array:
        kernel = self._kernel
        adjoint = np.bincount(kernel.outputs, weights, kernel.slot_count).astype(float)
        with np.errstate(all="ignore"):
            for slots, rows in reversed(self._layers):
                adjoint += rows.T @ adjoint[slots]
            values = [c for terms in kernel.terms for c in terms.curvatures(self._slots, adjoint)]
        return kernel.curvatures.matrix(values)


def _symmetric_sandwich(totals: csr_array, half: csr_array) -> csr_array:
    outer = product(totals.T.tocsr(), product(half, totals))
    return (outer + outer.T).tocsr()
