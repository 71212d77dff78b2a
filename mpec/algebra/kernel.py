"""Evaluate a lowered model and its exact derivatives.

A kernel computes a vector of slots z from its inputs x. With D = dz/dx, and z̄ the weight that
each slot has in w·z, directly and through the slots that read it,

    Hessian of w·z = Dᵀ (Σₖ z̄ₖ ∇²zₖ) D.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement
from math import ceil

import numpy as np
from scipy.sparse import csr_array

from mpec.algebra.blocked import Blocked
from mpec.algebra.chain import Chain
from mpec.algebra.circuit import Circuit
from mpec.algebra.separation import separated
from mpec.algebra.sparse import compressed
from mpec.algebra.terms import Terms
from mpec.arrays import Flags, Floats, Indices

TILE, BATCH = 128, 100


class Kernel:
    """A smooth function from `size` variables to the slots at `outputs`.

    The slots after the variables hold data that may change between calls but is never
    differentiated.
    """

    def __init__(self, size: int, levels: Indices, terms: list[Terms], outputs: Indices) -> None:
        self.size = size
        self.outputs = outputs
        self.terms = terms
        self._stated = Circuit(size, levels, terms)
        self._quick = separated(self._stated)

    def at(self, variables: Floats, held: Floats | None = None) -> Evaluation:
        """Evaluate. Where an expression is undefined its row is not finite; nothing is raised."""
        inputs = variables if held is None else np.concatenate([variables, held])
        if self._quick and self._quick.is_safe(slots := self._quick.circuit.run(inputs)):
            return Evaluation(self._quick.circuit, slots, self.outputs)
        return Evaluation(self._stated, self._stated.run(inputs), self.outputs)

    @cached_property
    def structure(self) -> Blocked:
        """Positive wherever the Jacobian can be other than zero. It is small at any size."""
        circuit = self._usual
        return circuit.chain_pattern.rows(circuit.places[self.outputs])

    @cached_property
    def jacobian_pattern(self) -> csr_array:
        """The same, entry by entry."""
        return self.structure.tocsr()

    @cached_property
    def hessian_pattern(self) -> csr_array:
        """Positive wherever the Hessian of any output can be other than zero."""
        return _symmetric(self._usual.chain_pattern.sandwich(self._usual.curvature_pattern))

    def rows_reading(self, columns: Indices | slice = slice(None)) -> Flags:
        """Which outputs depend on any of these variables."""
        chosen = np.zeros(self.size)
        chosen[columns] = 1
        return self.structure @ chosen != 0

    def columns_read(self, rows: Indices | slice = slice(None)) -> Indices:
        """The variables on which any of these outputs depends."""
        chosen = np.zeros(len(self.outputs))
        chosen[rows] = 1
        return np.flatnonzero(chosen @ self.structure)

    @property
    def _usual(self) -> Circuit:
        return self._quick.circuit if self._quick else self._stated


class Evaluation:
    """A kernel at one point. Derivatives are computed when first asked for."""

    def __init__(self, circuit: Circuit, slots: Floats, outputs: Indices) -> None:
        self._circuit, self._slots, self._outputs = circuit, slots, outputs
        self.values: Floats = slots[outputs]

    @cached_property
    def slopes(self) -> Blocked:
        """The Jacobian, with its dense blocks kept whole."""
        return self._chain.rows(self._circuit.places[self._outputs])

    @cached_property
    def jacobian(self) -> csr_array:
        return self.slopes.tocsr()

    def times(self, vectors: Floats) -> Floats:
        """`jacobian @ vectors`, without forming the Jacobian."""
        rows = self._circuit.places[self._outputs]
        return _by_batches(lambda some: self._chain.times(some)[rows], vectors)

    def gradient(self, weights: Floats) -> Floats:
        """Likewise `jacobian.T @ weights`."""
        return self._adjoint(weights)[: self._circuit.size]

    def hessian(self, weights: Floats) -> csr_array:
        """The Hessian of `weights @ values`."""
        return _symmetric(self._chain.sandwich(self._curvatures(weights)))

    def hessian_times(self, weights: Floats, vectors: Floats) -> Floats:
        """`hessian(weights) @ vectors`, without forming the Hessian."""
        half, chain, size = self._curvatures(weights), self._chain, self._circuit.size
        whole = half + half.T
        return _by_batches(lambda some: chain.adjoint(whole @ chain.times(some))[:size], vectors)

    @cached_property
    def _chain(self) -> Chain:
        return self._circuit.chain(self._slots)

    def _adjoint(self, weights: Floats) -> Floats:
        own = np.zeros((len(self._slots), *weights.shape[1:]))
        np.add.at(own, self._circuit.places[self._outputs], weights)
        return self._chain.adjoint(own)

    def _curvatures(self, weights: Floats) -> Blocked:
        return self._circuit.curvatures(self._slots, self._adjoint(weights))


def _by_batches(product: Callable[[Floats], Floats], vectors: Floats) -> Floats:
    """A few columns at a time, since each takes a number for every slot."""
    if vectors.ndim == 1 or vectors.shape[1] <= BATCH:
        return product(vectors)
    batches = np.array_split(vectors, ceil(vectors.shape[1] / BATCH), axis=1)
    return np.hstack([product(batch).copy() for batch in batches])


def _symmetric(half: Blocked) -> csr_array:
    if not half.is_mostly_dense():
        sparse = half.tocsr()
        return (sparse + sparse.T).tocsr()
    dense = half.toarray()
    with np.errstate(all="ignore"):
        return compressed(_plus_transpose(dense.T), may_store_zeros=True)


def _plus_transpose(matrix: Floats) -> Floats:
    """In place, and by tiles that fit in the cache."""
    for first, second in combinations_with_replacement(range(0, len(matrix), TILE), 2):
        rows, columns = slice(first, first + TILE), slice(second, second + TILE)
        total = matrix[rows, columns] + matrix[columns, rows].T
        matrix[rows, columns], matrix[columns, rows] = total, total.T
    return matrix
