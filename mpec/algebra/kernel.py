"""Evaluate a lowered model and its exact derivatives.

A kernel computes a vector of slots z from its inputs x. With D = dz/dx, and z̄ the weight that
each slot has in w·z, directly and through the slots that read it,

    Hessian of w·z = Dᵀ (Σₖ z̄ₖ ∇²zₖ) D.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import combinations_with_replacement
from math import ceil
from weakref import WeakValueDictionary

import numpy as np
from scipy.sparse import csr_array

from mpec.algebra import graph
from mpec.algebra.blocked import Blocked, compressed
from mpec.algebra.chain import Chain
from mpec.algebra.circuit import Circuit, TermFamily
from mpec.algebra.separation import separated
from mpec.algebra.vanishing import VanishingCircuit
from mpec.arrays import Flags, Floats, Indices

# The side of a square of a dense matrix that fits in the cache.
TILE_SIDE = 128
# Columns in one product with the Jacobian. Each takes a number for every slot.
BATCH_COLUMNS = 100

# Whoever asks for an evaluation that is still in use shares it, and so its Jacobian.
_in_use: WeakValueDictionary[tuple[int, bytes], Evaluation] = WeakValueDictionary()


class Kernel:
    """A smooth function on arrays, as `lower` makes it.

    Args:
        size: The number of variables, which fill the first slots. Any held values come next.
        levels: The level of each slot. A slot reads only those of lower levels.
        terms: The formulas that fill the slots.
        outputs: The slot of each row.
    """

    def __init__(
        self, size: int, levels: Indices, terms: list[TermFamily], outputs: Indices
    ) -> None:
        self.size = size
        self.levels = levels
        self.outputs = outputs
        self.terms = terms
        self._stated = Circuit(size, levels, terms)
        self._quick = separated(self._stated)
        self._vanishing: dict[Circuit, Circuit] = {}

    def at(self, variables: Floats, held: Floats | None = None) -> Evaluation:
        """The `Evaluation` at these `variables`, with the values of what is `held`.

        Where an expression is undefined its row is not finite; nothing is raised.
        """
        inputs = variables if held is None else np.concatenate([variables, held])
        if known := _in_use.get(key := (id(self), inputs.tobytes())):
            return known
        for attempt in self._attempts(inputs):
            if not np.isnan(attempt.slots[self.outputs]).any():
                break
        _in_use[key] = at = Evaluation(attempt.circuit, attempt.slots, self.outputs, attempt.later)
        at.values.flags.writeable = False
        return at

    def unbounded(self, inputs: Floats) -> Floats:
        """Each output at `inputs`: ±∞ if an infinity in the data decides it, and otherwise zero."""
        leaves = (leaf for terms in self.terms for leaf in graph.leaves(terms.formula))
        if not any(isinstance(x, graph.Constant) and np.isinf(x.value).any() for x in leaves):
            return np.zeros(len(self.outputs))
        return VanishingCircuit(self._stated, self.outputs).unbounded(inputs)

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
        return _symmetric(self._usual.chain_pattern.sandwich(self._usual.second_partial_pattern))

    def rows_reading(self, columns: Indices | slice = slice(None)) -> Flags:
        """Which outputs depend on any of the variables in `columns`."""
        chosen = np.zeros(self.size)
        chosen[columns] = 1
        return self._usual.chain_pattern.times(chosen)[self._usual.places[self.outputs]] != 0

    def columns_read(self, rows: Indices | slice = slice(None)) -> Indices:
        """The variables on which any of the outputs in `rows` depends."""
        circuit = self._usual
        chosen = np.zeros(len(circuit.levels))
        chosen[circuit.places[self.outputs[rows]]] = 1
        return np.flatnonzero(circuit.chain_pattern.adjoint(chosen)[: self.size])

    @property
    def _usual(self) -> Circuit:
        return self._quick.circuit if self._quick else self._stated

    def _attempts(self, inputs: Floats, first: int = 0) -> Iterator[_Attempt]:
        """Ever slower ways: separated and as stated, each plainly and then with vanishing terms."""
        quick = self._quick
        for number in range(first if quick else max(first, 2), 4):
            circuit = quick.circuit if quick and number < 2 else self._stated
            if number % 2:
                if circuit not in self._vanishing:
                    self._vanishing[circuit] = VanishingCircuit(circuit, self.outputs)
                circuit = self._vanishing[circuit]
            slots = circuit.run(inputs)
            if quick and number < 2 and not quick.is_safe(slots):
                yield from self._attempts(inputs, 2)
                return
            later = partial(self._attempts, slots[: len(inputs)], number + 1)
            yield _Attempt(circuit, slots, self.outputs, later)


class Evaluation:
    """A kernel at one point. Derivatives are computed when first asked for.

    `Kernel.at` makes it, from a `circuit`, its `slots` at the point, the slots of the `outputs`,
    and the slower ways to try `later` if a derivative is not finite.

    Attributes:
        values: The value of each row.
    """

    def __init__(
        self,
        circuit: Circuit,
        slots: Floats,
        outputs: Indices,
        later: Callable[[], Iterable[_Attempt]] = tuple,
    ) -> None:
        self._attempt, self.slots = _Attempt(circuit, slots, outputs, later), slots
        self.values: Floats = slots[outputs]

    @cached_property
    def blocked_jacobian(self) -> Blocked:
        """The Jacobian, with its dense blocks kept whole."""
        return self._first.chain.rows(self._first.rows)

    @property
    def slopes(self) -> Blocked:
        """Another name for `blocked_jacobian`."""
        return self.blocked_jacobian

    @cached_property
    def jacobian(self) -> csr_array:
        """The Jacobian as a sparse matrix, with a column for each variable."""
        return self.blocked_jacobian.tocsr()

    def times(self, vectors: Floats) -> Floats:
        """The product `jacobian @ vectors`, without forming the Jacobian."""
        chain, rows = self._first.chain, self._first.rows
        return _by_batches(lambda some: chain.times(some)[rows], vectors)

    def gradient(self, weights: Floats) -> Floats:
        """The product `jacobian.T @ weights`, without forming the Jacobian."""
        return self._first.adjoint(weights)[: self._first.circuit.size]

    def hessian(self, weights: Floats) -> csr_array:
        """The Hessian of `weights @ values`."""
        attempt, half = self._second(weights)
        return _symmetric(attempt.chain.sandwich(half))

    def hessian_times(self, weights: Floats, vectors: Floats) -> Floats:
        """The product `hessian(weights) @ vectors`, without forming the Hessian."""
        attempt, half = self._second(weights)
        whole, chain, size = half + half.T, attempt.chain, attempt.circuit.size
        return _by_batches(lambda some: chain.adjoint(whole @ chain.times(some))[:size], vectors)

    @cached_property
    def _first(self) -> _Attempt:
        """The first attempt to have a Jacobian, or else the last."""
        for attempt in self._attempt.onwards():
            if attempt.chain.is_finite:
                break
        return attempt

    def _second(self, weights: Floats) -> tuple[_Attempt, Blocked]:
        for attempt in self._first.onwards():
            half = attempt.circuit.second_partials(attempt.slots, attempt.adjoint(weights))
            if half.is_finite():
                break
        return attempt, half


class Composed(Evaluation):
    """An evaluation made of others: its `values`, and a function that gives their `jacobian`.

    It has the second derivatives of `curvature`, and none without that.
    """

    def __init__(
        self, values: Floats, jacobian: Callable[[], Blocked], curvature: Evaluation | None = None
    ) -> None:
        self.values, self._jacobian, self._curvature = values, jacobian, curvature

    @cached_property
    def blocked_jacobian(self) -> Blocked:
        return self._jacobian()

    def times(self, vectors: Floats) -> Floats:
        return self.blocked_jacobian @ vectors

    def gradient(self, weights: Floats) -> Floats:
        return self.blocked_jacobian.T @ weights

    def _second(self, weights: Floats) -> tuple[_Attempt, Blocked]:
        if self._curvature is None:
            raise NotImplementedError("This composition has no second derivatives.")
        return self._curvature._second(weights)


class Borrowed(Composed):
    """Some `values`, with the derivatives of the evaluation that `other` gives when asked."""

    def __init__(self, values: Floats, other: Callable[[], Evaluation]) -> None:
        self._other = cache(other)
        super().__init__(values, lambda: self._other().blocked_jacobian)

    def _second(self, weights: Floats) -> tuple[_Attempt, Blocked]:
        return self._other()._second(weights)


@dataclass
class _Attempt:
    """A circuit's slots at one point. `later` gives the slower ways, should these be undefined."""

    circuit: Circuit
    slots: Floats
    outputs: Indices
    later: Callable[[], Iterable[_Attempt]]

    @cached_property
    def chain(self) -> Chain:
        return self.circuit.chain(self.slots)

    @property
    def rows(self) -> Indices:
        return self.circuit.places[self.outputs]

    def adjoint(self, weights: Floats) -> Floats:
        own = np.zeros((len(self.circuit.levels), *weights.shape[1:]))
        np.add.at(own, self.rows, weights)
        return self.chain.adjoint(own)

    def onwards(self) -> Iterator[_Attempt]:
        yield self
        yield from self.later()


def _by_batches(product: Callable[[Floats], Floats], vectors: Floats) -> Floats:
    """The product, a few columns at a time."""
    if vectors.ndim == 1 or vectors.shape[1] <= BATCH_COLUMNS:
        return product(vectors)
    batches = np.array_split(vectors, ceil(vectors.shape[1] / BATCH_COLUMNS), axis=1)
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
    for first, second in combinations_with_replacement(range(0, len(matrix), TILE_SIDE), 2):
        rows, columns = slice(first, first + TILE_SIDE), slice(second, second + TILE_SIDE)
        total = matrix[rows, columns] + matrix[columns, rows].T
        matrix[rows, columns], matrix[columns, rows] = total, total.T
    return matrix
