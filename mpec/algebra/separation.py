"""Turn long sums into products of a matrix and a vector.

Most such terms are an origin's part, times a destination's, times a part for the pair that only
parameters move: Σⱼ aᵢ bⱼ Kᵢⱼ = aᵢ (K b)ᵢ. A solver that moves a and b then pays J² multiplications
and no powers or exponentials, and K is itself the Jacobian's block.

The *outer* index i and the *summed* index j are found from the slots that the terms read, so each
may stand for several of the rule's indices, as (region, sector) does. K is dense for a plain sum
over pairs, a batch of dense matrices for one in each sector or period, and otherwise sparse.

To get there, powers are taken of each factor and exponentials of each addend. That can overflow,
or take the root of a negative number, where the formula as stated does not. So the parts are
watched, and wherever one leaves a safe range the kernel evaluates the stated formula instead.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial, reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np

from mpec.algebra import graph
from mpec.algebra.circuit import Circuit, TermFamily
from mpec.algebra.graph import Call, Constant, Node, Read, Shape
from mpec.arrays import Flags, Floats, Indices

# A shorter sum is quicker as it is stated.
FEWEST_TERMS = 2500
# A smaller matrix is multiplied more quickly as part of a sparse one than in a batch.
SMALLEST_BATCH = 100
# The fourth power of such a part, as in a second derivative, is still a number.
SMALLEST_PART, LARGEST_PART = 1e-70, 1e70
# Each level becomes three: for the parts, for their products and for its own slots.
LEVELS_EACH = 3


@dataclass(frozen=True)
class Separated:
    """A `circuit` of separated sums, which holds while its `watched` slots are in a safe range."""

    circuit: Circuit
    watched: Indices

    def is_safe(self, slots: Floats) -> bool:
        sizes = np.abs(slots[self.watched])
        return bool(sizes.min(initial=1) > SMALLEST_PART and sizes.max(initial=1) < LARGEST_PART)


def separated(circuit: Circuit) -> Separated | None:
    """The same slots and some more, by quicker terms. None if no sum can be separated."""
    rewriting = _Rewriting(circuit)
    for terms in circuit.terms:
        if prod(terms.shape) < FEWEST_TERMS or not rewriting.separate(terms):
            rewriting.terms.append(terms)
    if rewriting.terms == circuit.terms:
        return None
    quick = Circuit(circuit.size, np.concatenate(rewriting.levels), rewriting.terms)
    return Separated(quick, np.concatenate(rewriting.watched))


class _Index:
    """An index of the terms of a family of this `shape`, which has a value for each of the `keys`.

    `numbers` has each term's value, from 0 to below `count`. Like the keys, it broadcasts.
    """

    def __init__(self, keys: Indices, shape: Shape) -> None:
        used = graph.distinct(keys)
        table = np.empty(used[-1] + 1, np.intp)
        table[used] = np.arange(len(used))
        self.numbers, self.count, self.shape = table[keys], len(used), shape
        examples = np.empty(self.count, np.intp)
        examples[self.numbers.ravel()] = np.arange(keys.size)
        self._examples = np.unravel_index(examples, graph.broadcast(keys.shape, (1,) * len(shape)))
        self._determined: dict[Node, bool] = {}

    def determines(self, node: Node) -> bool:
        """Whether a formula is the same for all the terms that share a value of the index."""
        if node not in self._determined:
            if isinstance(node, Call):
                found = all(map(self.determines, node.arguments))
            else:
                # By their bits, as the sign of a zero has a meaning.
                array = node.positions if isinstance(node, Read) else node.value.view(np.int64)
                found = array.size == 1 or bool((self.of(array)[self.numbers] == array).all())
            self._determined[node] = found
        return self._determined[node]

    def of(self, array: Any) -> Any:
        """An array that it determines, with an entry for each value of the index."""
        return np.broadcast_to(array, self.shape)[self._examples]


def _indices(terms: TermFamily) -> tuple[_Index, _Index] | None:
    """The outer index and the summed one; None if the terms are no sums.

    Each is made finer by any read that determines it, unless the terms hardly share that read.
    """
    shape, most = terms.shape, prod(terms.shape) // 2
    indices = [_Index(terms.targets, shape), _Index(np.zeros((), np.intp), shape)]
    if indices[0].count > most:
        return None
    counts = {read: len(graph.distinct(read.positions)) for read in graph.reads(terms.formula)}
    # Vectors come first, so that a sum over pairs keeps its dense matrix.
    for read in sorted(counts, key=lambda each: (each.positions.size, -counts[each])):
        if counts[read] <= most and not any(index.determines(read) for index in indices):
            finer = _Index(read.positions, shape)
            for place, index in enumerate(indices):
                if finer.determines(Read(index.numbers)):
                    indices[place] = finer
                    break
    if indices[1].count == 1 and terms.targets.shape == shape[1:] != ():
        indices[1] = _Index(np.arange(shape[0]).reshape(-1, *(1,) * len(shape[1:])), shape)
    return indices[0], indices[1]


class _Kind(Enum):
    """What a formula varies with. One that either index determines counts as `OUTER`."""

    CONSTANT = auto()
    OUTER = auto()
    SUMMED = auto()
    BOTH = auto()


class _Product(NamedTuple):
    """The product of the `factors`, times the exponential of the sum of the `exponents`."""

    factors: list[Node]
    exponents: list[Node]


class _Rewriting:
    def __init__(self, circuit: Circuit) -> None:
        self.levels, self._size = [LEVELS_EACH * circuit.levels], len(circuit.levels)
        self.terms: list[TermFamily] = []
        self.watched = [np.empty(0, np.intp)]
        self._is_zero = np.zeros(self._size, bool)
        for terms in circuit.terms:
            if isinstance(terms.formula, Constant) and terms.formula.shape == terms.targets.shape:
                self._is_zero[terms.targets] = terms.formula.value == 0

    def separate(self, terms: TermFamily) -> bool:
        """Add the families that do the work of `terms`, if there are such."""
        if not isinstance(terms.formula, Call) or not (indices := _indices(terms)):
            return False
        splitting = _Splitting(*indices)
        if splitting.kind(terms.formula) is not _Kind.BOTH:
            return False
        parts = splitting.parts(terms.formula)
        if not {_Kind.OUTER, _Kind.SUMMED} & parts.keys():
            return False
        by_outer, by_summed = indices
        level = self.levels[0][terms.targets.flat[0]] - 2
        summed = self._stored(parts.get(_Kind.SUMMED, graph.ONE), by_summed, level)
        pairs = _product(parts.get(kind, graph.ONE) for kind in (_Kind.CONSTANT, _Kind.BOTH))
        matrix, vector = self._hoisted(pairs, splitting, level), summed[by_summed.numbers]
        if _Kind.OUTER not in parts and not splitting.is_risky:
            self.terms.append(_in_batches(matrix, terms.targets, terms.shape, vector))
            return True
        outer = self._stored(parts.get(_Kind.OUTER, graph.ONE), by_outer, level)
        total = self._new(by_outer.count, level + 1)
        product = graph.multiply(Read(outer), Read(total))
        self.terms += [
            _in_batches(matrix, total[by_outer.numbers], terms.shape, vector),
            TermFamily(product, by_outer.of(terms.targets), total.shape),
        ]
        if splitting.is_risky:
            parted = [(outer, by_outer), (summed, by_summed), (total, by_outer)]
            for base in splitting.bases:
                index = splitting.index_of(base)
                parted.append((self._stored(base, index, level), index))
            is_live = np.logical_not(self._vanishes(terms.formula))
            self.watched += [_of_live_terms(slots, index, is_live) for slots, index in parted]
        return True

    def _vanishes(self, node: Node) -> Any:
        """Which terms have a factor that the data make zero. Their parts may be zero too."""
        if isinstance(node, Constant):
            return node.value == 0
        if isinstance(node, Read):
            return self._is_zero[node.positions]
        if node.function is np.multiply:
            return self._vanishes(node.arguments[0]) | self._vanishes(node.arguments[1])
        return node.function is np.divide and self._vanishes(node.arguments[0])

    def _hoisted(self, node: Node, splitting: "_Splitting", level: int) -> Node:
        """With each vector in slots of its own, so that the matrix has few derivatives."""
        if not isinstance(node, Call):
            return node
        if splitting.kind(node) is not _Kind.BOTH:
            index = splitting.index_of(node)
            return Read(np.asarray(self._stored(node, index, level)[index.numbers]))
        arguments = (self._hoisted(each, splitting, level) for each in node.arguments)
        return Call(node.function, tuple(arguments))

    def _stored(self, node: Node, index: _Index, level: int) -> Indices:
        if isinstance(node, Read) and node.shape:
            return np.asarray(index.of(node.positions))
        slots = self._new(index.count, level)
        self.terms.append(TermFamily(graph.taken(node, index.of), slots, slots.shape))
        return slots

    def _new(self, count: int, level: int) -> Indices:
        self.levels.append(np.full(count, level))
        self._size += count
        return np.arange(self._size - count, self._size)


def _in_batches(matrix: Node, targets: Indices, shape: Shape, vector: Indices) -> TermFamily:
    """The product. If equal batches of targets read the same slots, each gets a dense matrix."""
    if len(shape) == 2 and vector.shape == shape and targets.shape == shape[1:]:
        size = np.gcd.reduce(np.unique(vector[0], return_counts=True)[1])
        if size > 1 and size * shape[0] >= SMALLEST_BATCH:
            order = np.argsort(vector[0], kind="stable").reshape(-1, size)
            batched, whole = partial(_batched, order), (len(order), shape[0], order.shape[1])
            if (slots := batched(vector)).shape[-1] == 1:
                return TermFamily(
                    graph.taken(matrix, batched), batched(targets), whole, Read(slots)
                )
    return TermFamily(matrix, targets, shape, Read(vector))


def _batched(order: Indices, array: Any) -> Any:
    """By batch, term and target, with one entry along an axis along which it does not vary."""
    array = np.atleast_2d(array)
    array = (array[:, order] if array.shape[1] > 1 else array[..., None]).swapaxes(0, 1)
    for axis in (2, 0, 1):
        first = array.take([0], axis)
        array = first if (array.view(np.int64) == first.view(np.int64)).all() else array
    return np.ascontiguousarray(array)


def _of_live_terms(slots: Indices, index: _Index, is_live: Flags) -> Indices:
    if is_live.all():
        return slots
    numbers, is_live = np.broadcast_arrays(index.numbers, is_live)
    return slots[graph.distinct(numbers[is_live])]


class _Splitting:
    """`bases` are the formulas whose logarithm it has taken."""

    def __init__(self, outer: _Index, summed: _Index) -> None:
        self._outer, self._summed = outer, summed
        self.is_risky = False
        self.bases: list[Node] = []

    def parts(self, node: Node) -> dict[_Kind, Node]:
        """Formulas of each kind, whose product is `node`."""
        factors, exponents = self._split(node)
        sums = (
            reduce(graph.add, each) for each in self._by_kind(map(self._tidied, exponents)).values()
        )
        factors = [*factors, *(graph.call(np.exp, each) for each in sums)]
        return {kind: _product(each) for kind, each in self._by_kind(factors).items()}

    def kind(self, node: Node) -> _Kind:
        if isinstance(node, Constant):
            return _Kind.CONSTANT
        if self._outer.determines(node):
            return _Kind.OUTER
        return _Kind.SUMMED if self._summed.determines(node) else _Kind.BOTH

    def index_of(self, vector: Node) -> _Index:
        if prod(vector.shape) == 1:
            return _Index(np.zeros((), np.intp), self._outer.shape)
        return self._outer if self._outer.determines(vector) else self._summed

    def _is_matrix(self, node: Node) -> bool:
        return not (self._outer.determines(node) or self._summed.determines(node))

    def _split(self, node: Node) -> _Product:
        if not (isinstance(node, Call) and self.kind(node) is _Kind.BOTH):
            return _Product([node], [])
        first, last = node.arguments[0], node.arguments[-1]
        if node.function in (np.multiply, np.divide):
            left, right = self._split(first), self._split(last)
            if node.function is np.divide:
                factors = [graph.divide(graph.ONE, each) for each in right.factors]
                right = _Product(factors, list(map(graph.negate, right.exponents)))
            return _Product(left.factors + right.factors, left.exponents + right.exponents)
        if node.function is np.exp:
            self.is_risky = True
            return _Product([], self._addends(first))
        if node.function is np.power and not self._is_matrix(last):
            self.is_risky = True
            factors, exponents = self._split(first)
            return _Product(
                [graph.power(_product(each), last) for each in self._by_kind(factors).values()],
                [graph.multiply(each, last) for each in exponents],
            )
        if node.function is np.power and self.kind(first) in (_Kind.OUTER, _Kind.SUMMED):
            self.is_risky = True
            self.bases.append(first)
            return _Product([], self._addends(graph.multiply(last, graph.call(np.log, first))))
        return _Product([node], [])

    def _addends(self, node: Node) -> list[Node]:
        if not (isinstance(node, Call) and self.kind(node) is _Kind.BOTH):
            return [node]
        function, first, last = node.function, node.arguments[0], node.arguments[-1]
        if function is np.add:
            return self._addends(first) + self._addends(last)
        if function is np.subtract:
            return self._addends(first) + list(map(graph.negate, self._addends(last)))
        if function is np.negative:
            return list(map(graph.negate, self._addends(first)))
        if function in (np.multiply, np.divide) and not self._is_matrix(last):
            return [graph.call(function, each, last) for each in self._addends(first)]
        if function is np.multiply and not self._is_matrix(first):
            return [graph.multiply(first, each) for each in self._addends(last)]
        return [node]

    def _tidied(self, node: Node) -> Node:
        """A product with like factors together, which takes the fewest operations on matrices."""
        kinds = self._by_kind(self._factors(node))
        return _product(_product(kinds[kind]) for kind in reversed(_Kind) if kind in kinds)

    def _factors(self, node: Node) -> list[Node]:
        if isinstance(node, Call) and self.kind(node) is _Kind.BOTH:
            first, last = node.arguments[0], node.arguments[-1]
            if node.function is np.multiply:
                return self._factors(first) + self._factors(last)
            if node.function is np.divide:
                return [*self._factors(first), graph.divide(graph.ONE, last)]
            if node.function is np.negative:
                factors = self._factors(first)
                smallest = min(factors, key=lambda each: prod(each.shape))
                factors[factors.index(smallest)] = graph.negate(smallest)
                return factors
        return [node]

    def _by_kind(self, nodes: Iterable[Node]) -> dict[_Kind, list[Node]]:
        found: dict[_Kind, list[Node]] = {}
        for node in nodes:
            found.setdefault(self.kind(node), []).append(node)
        return found


def _product(nodes: Iterable[Node]) -> Node:
    return reduce(graph.multiply, nodes)
