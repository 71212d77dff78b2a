"""Terms that drop out: a zero weight, or an infinite cost, removes its term and its derivatives.

Floating point makes 0 × ∞ not a number, so (w x)^½ has no derivative where w = 0, nor d^−θ where
d = ∞. Here each value carries two flags. It is *flat* if the data hold it where it is, whatever the
variables do, and it then has no derivatives. It is *given* if it is a zero or an infinity in the
data, or follows from one by products, powers, logarithms and exponentials.

Only a given zero removes what it multiplies. A variable at zero does not, nor does a zero that a
sum leaves, so (c^ρ − 1) / ρ stays undefined at ρ = 0. Among constants, such a zero is −0.0.

This is several times slower than plain arithmetic, so a kernel turns to it only where that fails.
"""

from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from mpec.algebra import graph
from mpec.algebra.chain import Chain
from mpec.algebra.circuit import Circuit, TermFamily
from mpec.algebra.graph import Call, Constant, Differentiator, Function, Node, Read
from mpec.arrays import Flags, Floats, Indices

# Through these, a zero or an infinity among the data stays one.
_PASSING: set[Function] = {np.multiply, np.divide, np.negative, np.exp, np.log, np.log10}
_PASSING |= {np.sqrt, np.power, graph.strict_power}
# The score of a term that is not flat.
_VARIES = 1e30


class VanishingCircuit(Circuit):
    """A circuit whose slots are followed by two more sets of the same length.

    The first holds each slot's flags, as a score. The second is 1 where an output depends on it.
    """

    def __init__(self, plain: Circuit, outputs: Indices) -> None:
        self._count, self._outputs, self._plain = len(plain.levels), outputs, plain.terms
        self._flagging = _Flagging(self._count)
        terms = [self._terms(each, _Derivatives()) for each in plain.terms]
        super().__init__(plain.size, plain.levels, terms)
        self._flags = [
            TermFamily(self._flagging.score(each.formula), each.targets + self._count, each.shape)
            for each in plain.terms
        ]

    def run(self, inputs: Floats) -> Floats:
        slots = np.zeros(3 * self._count)
        slots[: len(inputs)], slots[self._count :][: self.size] = inputs, _VARIES
        with np.errstate(all="ignore"):
            for terms, flags in zip(self.terms, self._flags, strict=True):
                terms.accumulate(slots)
                flags.accumulate(slots)
        return slots

    def unbounded(self, inputs: Floats) -> Floats:
        """Each output's value where an infinity among the data decides it, and zero elsewhere."""
        slots = self.run(inputs)
        outputs = _slot(slots[self._outputs], slots[self._outputs + self._count])
        return np.where(outputs.is_unbounded, outputs.value, 0.0)

    def chain(self, slots: Floats) -> Chain:
        # A slot that only dropped terms read may have no derivatives, and must not pass that on.
        needed = slots[2 * self._count :]
        needed[self._outputs] = 1
        with np.errstate(all="ignore"):
            for terms in reversed(self._paths):
                for (_, read), paths in zip(
                    terms.partial_entries, terms.partials(slots), strict=True
                ):
                    needed[np.broadcast_to(read, paths.shape)[paths > 0]] = 1
        return super().chain(slots)

    @cached_property
    def _paths(self) -> list[TermFamily]:
        return [self._terms(each, _Paths()) for each in self._plain]

    def _terms(self, plain: TermFamily, differentiator: Differentiator) -> TermFamily:
        needed = Read(plain.targets + 2 * self._count)
        return plain.rewritten(differentiator, partial(self._flagging.value, needed))


def as_data(value: Floats) -> Floats:
    """The same numbers, with each zero as a given one."""
    return value + 0.0


def folded(function: Function, *constants: Any) -> Any:
    """A function of constants, by the same rules."""
    result = function(*constants)
    if function is as_data:
        return result
    if not result.ndim:
        return result if 0 < abs(result) < np.inf else _at_extremes(function, *constants)
    if (is_extreme := (result == 0) | ~np.isfinite(result)).any():
        others = (np.broadcast_to(each, result.shape)[is_extreme] for each in constants)
        result[is_extreme] = _at_extremes(function, *others)
    return result


def _at_extremes(function: Function, *constants: Any) -> Any:
    # Adding 0.0 takes the sign off a zero, so that 1 / −0.0 is +∞.
    result = function(*(each + 0.0 for each in constants))
    if function not in _PASSING:
        return np.where(result == 0, -0.0, result)
    is_weight = [(each == 0) & ~np.signbit(each) for each in constants]
    is_given = reduce(np.logical_or, [*is_weight, *map(np.isinf, constants)])
    result = np.where(result == 0, np.where(is_given, 0.0, -0.0), result)
    return np.where(is_weight[0] | is_weight[1], 0.0, result) if function is np.multiply else result


class _Flagged(NamedTuple):
    value: Floats
    is_flat: Flags
    is_given: Flags

    @property
    def is_nothing(self) -> Flags:
        return self.is_given & (self.value == 0)

    @property
    def is_unbounded(self) -> Flags:
        """A given infinity. It is NaN if its sign is open, as a variable at zero multiplies it."""
        return self.is_given & ~np.isfinite(self.value)

    @property
    def is_pinned(self) -> Flags:
        """Flat, at a value that no finite factor can move."""
        return self.is_flat & ((self.value == 0) | np.isinf(self.value))


@dataclass(frozen=True)
class _Rule:
    """A NumPy function of flagged values."""

    function: Function

    def __call__(self, *operands: _Flagged) -> _Flagged:
        function, first, last = self.function, operands[0], operands[-1]
        value = function(*(each.value for each in operands))
        is_gone, is_open = _exceptions(function, first, last)
        is_flat, is_given = first.is_flat & last.is_flat, first.is_given | last.is_given
        if function in _PASSING:
            is_flat = is_flat | first.is_pinned | last.is_pinned
        else:
            is_given = first.is_unbounded | last.is_unbounded
            is_flat = is_flat | is_given
        is_given = (is_given & ((value == 0) | np.isinf(value))) | is_gone | is_open
        return _Flagged(
            np.where(is_gone, 0.0, value), (is_flat & ~np.isnan(value)) | is_given, is_given
        )


def _exceptions(function: Function, first: _Flagged, last: _Flagged) -> tuple[Any, Any]:
    """Where a result is zero whatever floating point says, and where it is an open infinity."""
    first_open, last_open = (each.is_given & np.isnan(each.value) for each in (first, last))
    if function is np.exp:
        # exp(θ ∞) is 0 on one side of θ = 0 and of no use on the other, so θ may start at 0.
        return first_open, False
    if function is np.negative:
        return False, first_open
    if function is np.divide:
        is_empty = last.is_flat & ~last.is_given & (last.value == 0)
        return first.is_nothing & ~is_empty, first_open & np.isfinite(last.value)
    if function not in (np.add, np.subtract, np.multiply):
        return False, False
    is_open = (first_open & (last_open | np.isfinite(last.value))) | (
        last_open & np.isfinite(first.value)
    )
    if function is not np.multiply:
        return False, is_open
    for variable, other in ((first, last), (last, first)):
        is_open = is_open | (~variable.is_flat & (variable.value == 0) & other.is_unbounded)
    return first.is_nothing | last.is_nothing, is_open


class _Flagging:
    """Rewrites formulas on flagged values. A slot's flag is `count` places after it."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._known: dict[Node, Node] = {}

    def value(self, needed: Read, node: Node, is_derivative: bool) -> Node:
        value = Call(_value, (self._flagged(node),))
        return Call(_where, (needed, value)) if is_derivative else value

    def score(self, node: Node) -> Node:
        return Call(_score, (self._flagged(node),))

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
        return {read: Call(_unless_flat, (each, node)) for read, each in gradient.items()}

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
    is_given = np.isinf(value) | ((value == 0) & ~np.signbit(value))
    return _Flagged(value + 0.0, ~np.isnan(value), is_given)


def _unless_flat(derivative: _Flagged, of: _Flagged) -> _Flagged:
    value = np.where(of.is_flat, 0.0, derivative.value)
    return _Flagged(value, derivative.is_flat | of.is_flat, derivative.is_given | of.is_flat)


def _value(flagged: _Flagged) -> Floats:
    return flagged.value


def _score(term: _Flagged) -> Floats:
    """A number whose total over the terms of a slot tells `_slot` the flags of their sum."""
    is_nan = np.isnan(term.value)
    cases = [term.is_given & is_nan, is_nan, term.is_unbounded, term.is_nothing, term.is_flat]
    return np.select(cases, [-np.inf, np.nan, -(_VARIES**2), 1, 2], _VARIES)


def _slot(value: Floats, score: Floats) -> _Flagged:
    is_known = ~np.isnan(value) | (score == -np.inf)
    is_extreme = (value == 0) | ~np.isfinite(value)
    return _Flagged(value, is_known & (score < _VARIES), is_known & is_extreme & (score <= 1))


def _where(condition: Floats, value: Floats) -> Floats:
    return np.where(condition, value, 0.0)
