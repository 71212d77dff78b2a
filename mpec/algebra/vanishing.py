"""Terms that drop out: a zero weight, or an infinite cost, removes its term and its derivatives.

Floating point makes 0 × ∞ not a number, so (w x)^½ has no slope where w = 0, nor d^−θ where d = ∞.
Here each value carries a flag that says whether it is *flat*: fixed by the data, whatever the
variables do. A flat value has no derivatives, and a flat zero removes what it multiplies. A
variable that happens to be zero is not flat, and neither is missing data, so both stay undefined.

This is several times slower than plain arithmetic, so a kernel turns to it only where that fails.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mpec.algebra import graph
from mpec.algebra.chain import Chain
from mpec.algebra.circuit import Circuit
from mpec.algebra.graph import Call, Constant, Differentiator, Node, Read
from mpec.algebra.terms import Terms
from mpec.arrays import Flags, Floats, Indices


class VanishingCircuit(Circuit):
    """A circuit whose slots are followed by two more sets of the same length.

    The first is positive where a slot is not flat. The second is 1 where an output depends on it.
    """

    def __init__(self, plain: Circuit, outputs: Indices) -> None:
        self._count, self._outputs, self._plain = len(plain.levels), outputs, plain.terms
        self._flagging = _Flagging(self._count)
        terms = [self._terms(each, _Derivatives()) for each in plain.terms]
        super().__init__(plain.size, plain.levels, terms)
        self._flags = [
            Terms(self._flagging.movement(each.formula), each.targets + self._count, each.shape)
            for each in plain.terms
        ]

    def run(self, inputs: Floats) -> Floats:
        slots = np.zeros(3 * self._count)
        slots[: len(inputs)], slots[self._count :][: self.size] = inputs, 1
        with np.errstate(all="ignore"):
            for terms, flags in zip(self.terms, self._flags, strict=True):
                terms.accumulate(slots)
                flags.accumulate(slots)
        return slots

    def chain(self, slots: Floats) -> Chain:
        # A slot that only dropped terms read may have no slopes, and must not pass that on.
        needed = slots[2 * self._count :]
        needed[self._outputs] = 1
        with np.errstate(all="ignore"):
            for terms in reversed(self._paths):
                for (_, read), paths in zip(terms.slope_entries, terms.slopes(slots), strict=True):
                    needed[np.broadcast_to(read, paths.shape)[paths > 0]] = 1
        return super().chain(slots)

    @cached_property
    def _paths(self) -> list[Terms]:
        return [self._terms(each, _Paths()) for each in self._plain]

    def _terms(self, plain: Terms, differentiator: Differentiator) -> Terms:
        needed = Read(plain.targets + 2 * self._count)
        return plain.rewritten(differentiator, partial(self._flagging.value, needed))


class _Flagged(NamedTuple):
    value: Floats
    is_flat: Flags

    @property
    def is_nothing(self) -> Flags:
        return self.is_flat & (self.value == 0)

    @property
    def is_unbounded(self) -> Flags:
        """Infinite, or an infinity of unknown sign, as when a variable at zero multiplies it."""
        return self.is_flat & ~np.isfinite(self.value)


@dataclass(frozen=True)
class _Rule:
    """A NumPy function of flagged values."""

    function: Callable[..., Any]

    def __call__(self, first: _Flagged, second: _Flagged | None = None) -> _Flagged:
        function = self.function
        if second is None:
            value = function(first.value)
            if function is np.exp:
                # exp(θ ∞) is 0 on one side of θ = 0, and no use on the other.
                value = np.where(first.is_flat & np.isnan(value), 0.0, value)
            return _Flagged(value, first.is_flat & ((function is np.negative) | ~np.isnan(value)))
        value = function(first.value, second.value)
        is_flat = first.is_flat & second.is_flat & ~np.isnan(value)
        is_flat = is_flat | first.is_unbounded | second.is_unbounded
        if function is np.power:
            is_flat = is_flat | first.is_nothing | second.is_nothing
        elif function is np.multiply:
            is_gone = first.is_nothing | second.is_nothing
            value, is_flat = np.where(is_gone, 0.0, value), is_flat | is_gone
        elif function is np.divide:
            is_gone = first.is_nothing | (second.is_flat & np.isinf(second.value))
            value, is_flat = np.where(is_gone, 0.0, value), is_flat | is_gone | second.is_nothing
        return _Flagged(value, is_flat)


class _Flagging:
    """Rewrites formulas on flagged values. A slot's flag is `count` places after it."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._known: dict[Node, Node] = {}

    def value(self, needed: Read, node: Node, is_derivative: bool) -> Node:
        value = Call(_value, (self._flagged(node),))
        return Call(_where, (needed, value)) if is_derivative else value

    def movement(self, node: Node) -> Node:
        return Call(_movement, (self._flagged(node),))

    def _flagged(self, node: Node) -> Node:
        if node not in self._known:
            if isinstance(node, Constant):
                self._known[node] = Call(_datum, (node,))
            elif isinstance(node, Read):
                self._known[node] = Call(_slot, (node, Read(node.positions + self._count)))
            else:
                rule = _unless_flat if node.function is _unless_flat else _Rule(node.function)
                self._known[node] = Call(rule, tuple(map(self._flagged, node.arguments)))
        return self._known[node]


class _Derivatives(Differentiator):
    def differentiated(self, node: Node) -> dict[Read, Node]:
        if isinstance(node, Call) and node.function is _unless_flat:
            derivative, node = node.arguments
            gradient = self.gradient(derivative)
        else:
            gradient = self.chained(node)
        return {read: Call(_unless_flat, (slope, node)) for read, slope in gradient.items()}

    def chained(self, node: Node) -> dict[Read, Node]:
        return super().differentiated(node)


class _Paths(_Derivatives):
    """In place of each derivative, the number of ways in which a formula depends on the read."""

    def chained(self, node: Node) -> dict[Read, Node]:
        paths: dict[Read, Node] = {node: graph.ONE} if isinstance(node, Read) else {}
        for argument in node.arguments if isinstance(node, Call) else ():
            for read, count in self.gradient(argument).items():
                paths[read] = graph.add(paths.get(read, graph.ZERO), count)
        return paths


def _datum(value: Floats) -> _Flagged:
    return _Flagged(value, ~np.isnan(value))


def _slot(value: Floats, movement: Floats) -> _Flagged:
    return _Flagged(value, movement <= 0)


def _unless_flat(derivative: _Flagged, of: _Flagged) -> _Flagged:
    return _Flagged(np.where(of.is_flat, 0.0, derivative.value), derivative.is_flat | of.is_flat)


def _value(flagged: _Flagged) -> Floats:
    return flagged.value


def _movement(flagged: _Flagged) -> Floats:
    """Its total is positive unless every term of a sum is flat, or one is unbounded."""
    return np.where(flagged.is_unbounded, -np.inf, ~flagged.is_flat)


def _where(condition: Floats, value: Floats) -> Floats:
    return np.where(condition, value, 0.0)
