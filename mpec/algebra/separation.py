"""Turn sums over pairs into products of a matrix and a vector.

Most such terms are an origin's part, times a destination's, times a part for the pair that only
parameters move: Σⱼ aᵢ bⱼ Kᵢⱼ = aᵢ (K b)ᵢ. A solver that moves a and b then pays J² multiplications
and no powers or exponentials, and K is itself the Jacobian's block.

To get there, powers are taken of each factor and exponentials of each addend. That can overflow,
or take the root of a negative number, where the formula as stated does not. So the parts are
watched, and wherever one leaves a safe range the kernel evaluates the stated formula instead.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np

from mpec.algebra import graph
from mpec.algebra.circuit import Circuit, TermFamily
from mpec.algebra.graph import Call, Constant, Node, Read
from mpec.arrays import Floats, Indices

# A shorter sum is quicker as it is stated.
FEWEST_TERMS = 2500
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
    rewriting = _Rewriting(circuit.levels)
    for terms in circuit.terms:
        rewriting.add(terms)
    if len(rewriting.levels) == len(circuit.levels):
        return None
    quick = Circuit(circuit.size, np.array(rewriting.levels), rewriting.terms)
    return Separated(quick, np.array(rewriting.watched, np.intp))


class _Kind(Enum):
    """What a formula varies with. A scalar counts as `OUTER`."""

    CONSTANT = auto()
    OUTER = auto()
    SUMMED = auto()
    BOTH = auto()


class _Product(NamedTuple):
    """The product of the `factors`, times the exponential of the sum of the `exponents`."""

    factors: list[Node]
    exponents: list[Node]


class _Rewriting:
    def __init__(self, levels: Indices) -> None:
        self.levels: list[int] = (LEVELS_EACH * levels).tolist()
        self.terms: list[TermFamily] = []
        self.watched: list[int] = []

    def add(self, terms: TermFamily) -> None:
        shape, targets = terms.shape, terms.targets
        is_sum = len(shape) == 2 and targets.shape == shape[1:] and min(shape) > 1
        if not (is_sum and prod(shape) >= FEWEST_TERMS and _kind(terms.formula) is _Kind.BOTH):
            self.terms.append(terms)
            return
        splitting = _Splitting()
        parts = splitting.parts(terms.formula)
        if not {_Kind.OUTER, _Kind.SUMMED} & parts.keys():
            self.terms.append(terms)
            return
        level = self.levels[targets[0]]
        outer, summed = (
            self._stored(parts.get(kind, graph.ONE), kept, level - 2)
            for kind, kept in ((_Kind.OUTER, shape[1:]), (_Kind.SUMMED, (shape[0], 1)))
        )
        pairs = _product(parts.get(kind, graph.ONE) for kind in (_Kind.CONSTANT, _Kind.BOTH))
        total = self._new(shape[1:], level - 1)
        self.terms += [
            TermFamily(self._hoisted(pairs, level - 2), total.positions, shape, vector=summed),
            TermFamily(graph.multiply(outer, total), targets, targets.shape),
        ]
        if splitting.is_risky:
            bases = [self._stored(base, base.shape, level - 2) for base in splitting.bases]
            for read in (outer, summed, total, *bases):
                self.watched += read.positions.ravel().tolist()

    def _hoisted(self, node: Node, level: int) -> Node:
        """With each vector in slots of its own, so that the matrix has few derivatives."""
        if not isinstance(node, Call):
            return node
        if _kind(node) is not _Kind.BOTH:
            return self._stored(node, node.shape, level)
        return Call(node.function, tuple(self._hoisted(each, level) for each in node.arguments))

    def _stored(self, node: Node, shape: tuple[int, ...], level: int) -> Read:
        read = self._new(shape, level)
        self.terms.append(TermFamily(node, read.positions, shape))
        return read

    def _new(self, shape: tuple[int, ...], level: int) -> Read:
        first = len(self.levels)
        self.levels += [level] * prod(shape)
        return Read(np.arange(first, len(self.levels)).reshape(shape))


class _Splitting:
    """`bases` are the formulas whose logarithm it has taken."""

    def __init__(self) -> None:
        self.is_risky = False
        self.bases: list[Node] = []

    def parts(self, node: Node) -> dict[_Kind, Node]:
        """Formulas of each kind, whose product is `node`."""
        factors, exponents = self._split(node)
        sums = (reduce(graph.add, each) for each in _by_kind(map(_tidied, exponents)).values())
        factors = [*factors, *(graph.call(np.exp, each) for each in sums)]
        return {kind: _product(each) for kind, each in _by_kind(factors).items()}

    def _split(self, node: Node) -> _Product:
        if not (isinstance(node, Call) and _kind(node) is _Kind.BOTH):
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
            return _Product([], _addends(first))
        if node.function is np.power and not _is_matrix(last):
            self.is_risky = True
            factors, exponents = self._split(first)
            return _Product(
                [graph.power(_product(each), last) for each in _by_kind(factors).values()],
                [graph.multiply(each, last) for each in exponents],
            )
        if node.function is np.power and _kind(first) in (_Kind.OUTER, _Kind.SUMMED):
            self.is_risky = True
            self.bases.append(first)
            return _Product([], _addends(graph.multiply(last, graph.call(np.log, first))))
        return _Product([node], [])


def _addends(node: Node) -> list[Node]:
    if not (isinstance(node, Call) and _kind(node) is _Kind.BOTH):
        return [node]
    function, first, last = node.function, node.arguments[0], node.arguments[-1]
    if function is np.add:
        return _addends(first) + _addends(last)
    if function is np.subtract:
        return _addends(first) + list(map(graph.negate, _addends(last)))
    if function is np.negative:
        return list(map(graph.negate, _addends(first)))
    if function in (np.multiply, np.divide) and not _is_matrix(last):
        return [graph.call(function, each, last) for each in _addends(first)]
    if function is np.multiply and not _is_matrix(first):
        return [graph.multiply(first, each) for each in _addends(last)]
    return [node]


def _tidied(node: Node) -> Node:
    """A product with like factors together, which takes the fewest operations on matrices."""
    kinds = _by_kind(_factors(node))
    return _product(_product(kinds[kind]) for kind in reversed(_Kind) if kind in kinds)


def _factors(node: Node) -> list[Node]:
    if isinstance(node, Call) and _kind(node) is _Kind.BOTH:
        first, last = node.arguments[0], node.arguments[-1]
        if node.function is np.multiply:
            return _factors(first) + _factors(last)
        if node.function is np.divide:
            return [*_factors(first), graph.divide(graph.ONE, last)]
        if node.function is np.negative:
            factors = _factors(first)
            smallest = min(factors, key=lambda each: prod(each.shape))
            factors[factors.index(smallest)] = graph.negate(smallest)
            return factors
    return [node]


def _by_kind(nodes: Iterable[Node]) -> dict[_Kind, list[Node]]:
    found: dict[_Kind, list[Node]] = {}
    for node in nodes:
        found.setdefault(_kind(node), []).append(node)
    return found


def _kind(node: Node) -> _Kind:
    if isinstance(node, Constant):
        return _Kind.CONSTANT
    if _is_matrix(node):
        return _Kind.BOTH
    return _Kind.SUMMED if len(node.shape) == 2 and node.shape[0] > 1 else _Kind.OUTER


def _is_matrix(node: Node) -> bool:
    return len(node.shape) == 2 and min(node.shape) > 1


def _product(nodes: Iterable[Node]) -> Node:
    return reduce(graph.multiply, nodes)
