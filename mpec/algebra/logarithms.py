"""Take the logarithm of both sides of each equation whose sides are provably positive.

Papers write w^θ = Σ K w. Newton's method then meets powers and products, where in logarithms it
would meet a nearly linear system. A row is a sum of *addends*. If each keeps one sign, the positive
ones add up to P and the negative ones to −N, and the *log form* of P − N = 0 is log P − log N = 0.
So it does not matter on which side of the equation a term is written.

Signs are proved from the leaves up. Whatever reads no unknown has the sign of its value.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfc

from mpec.algebra import graph
from mpec.algebra.builder import Summand
from mpec.algebra.circuit import TermFamily
from mpec.algebra.graph import Call, Constant, Node, Read, Tape
from mpec.algebra.kernel import Kernel
from mpec.algebra.selection import summand_at
from mpec.arrays import Flags, Floats, Indices

ALWAYS_POSITIVE = (np.exp, np.cosh, erfc)


class Signs(NamedTuple):
    """Whether each number may be `negative`, may be `zero`, and may be `positive`."""

    negative: NDArray[np.bool_]
    zero: NDArray[np.bool_]
    positive: NDArray[np.bool_]

    @classmethod
    def of(cls, values: Floats) -> "Signs":
        """What is not a number may be anything."""
        return cls(~(values >= 0), ~(np.abs(values) > 0), ~(values <= 0))

    def negated(self) -> "Signs":
        return Signs(self.positive, self.zero, self.negative)

    def plus(self, other: "Signs") -> "Signs":
        negative, positive = self.negative | other.negative, self.positive | other.positive
        return Signs(negative, (self.zero & other.zero) | (negative & positive), positive)

    def times(self, other: "Signs") -> "Signs":
        return Signs(
            (self.negative & other.positive) | (self.positive & other.negative),
            self.zero | other.zero,
            (self.positive & other.positive) | (self.negative & other.negative),
        )


POSITIVE, ANY = Signs.of(np.array(1.0)), Signs.of(np.array(np.nan))


def log_form(
    kernel: Kernel, rows: Indices, point: Floats, columns: Indices, is_positive: Flags
) -> Kernel | None:
    """The kernel with those of `rows` in logarithms that can be; None if none can.

    The variables at `columns` are unknowns, and the others stay as they are in `point`.
    `is_positive` flags the variables that their bounds keep above zero.
    """
    is_chosen = np.zeros(len(kernel.levels), bool)
    is_chosen[kernel.outputs[rows]] = True
    addends = list(_addends(kernel, is_chosen))
    has_either_sign = np.zeros(len(kernel.levels), bool)
    has_either_sign[columns] = ~is_positive[columns]
    for formula, targets, _ in addends:  # This spares a model in logarithms the proof.
        if isinstance(node := _unsigned(formula), Read):
            are_mixed = np.broadcast_to(has_either_sign[node.positions], targets.shape)
            is_chosen[targets[are_mixed]] = False
        elif isinstance(node, Call) and node.function is np.log:
            is_chosen[targets] = False
    if not is_chosen.any():
        return None
    with np.errstate(all="ignore"):
        proof = _Proof(kernel, point, columns, is_positive)
        signed = [(each, proof.signs(each.formula)) for each in addends]
    has_sides = np.zeros((2, len(is_chosen)), bool)
    for (_, targets, shape), signs in signed:
        negative, zero, positive = (np.broadcast_to(each, shape) for each in signs)
        is_chosen[targets[negative & positive]] = False
        has_sides[0, targets[positive & ~zero]] = has_sides[1, targets[negative & ~zero]] = True
    slots = np.flatnonzero(is_chosen & has_sides.all(axis=0))
    if not len(slots):
        return None
    # A side may yet be zero, by an infinite cost or by underflow.
    logged = _with_logarithms(kernel, rows, slots, signed)
    undefined = kernel.outputs[~np.isfinite(logged.at(point).values)]
    if np.isin(slots, undefined).any():
        slots = np.setdiff1d(slots, undefined)
        return _with_logarithms(kernel, rows, slots, signed) if len(slots) else None
    return logged


def has_no_negative_term(kernel: Kernel, inputs: Floats) -> Flags:
    """The rows in which provably nothing cancels, while the positive `inputs` stay positive."""
    with np.errstate(all="ignore"):
        proof = _Proof(kernel, inputs, np.arange(len(inputs)), inputs > 0)
    return ~proof.signs(Read(kernel.outputs)).negative


def _with_logarithms(
    kernel: Kernel, rows: Indices, slots: Indices, signed: list[tuple[Summand, Signs]]
) -> Kernel:
    """Each of `slots` gets three more: for P, for −N, and for the row's log form."""
    first, count, top = len(kernel.levels), len(slots), kernel.levels.max()
    place = np.full(first, -1)
    place[slots] = first + np.arange(count)
    terms = list(kernel.terms)
    for addend, signs in signed:
        if (kept := place[addend.targets] >= 0).any():
            targets = place[addend.targets] + count * signs.negative
            terms.append(TermFamily(*summand_at(addend._replace(targets=targets), kept)))
    positive, negative = Read(place[slots]), Read(place[slots] + count)
    sides = graph.call(np.log, positive), graph.call(np.log, graph.negate(negative))
    terms.append(TermFamily(graph.subtract(*sides), place[slots] + 2 * count, (count,)))
    levels = np.concatenate([kernel.levels, np.repeat(top + np.array([1, 1, 2]), count)])
    outputs, logged = kernel.outputs.copy(), rows[place[kernel.outputs[rows]] >= 0]
    outputs[logged] = place[outputs[logged]] + 2 * count
    return Kernel(kernel.size, levels, terms, outputs)


def _addends(kernel: Kernel, is_chosen: Flags) -> Iterator[Summand]:
    for terms in kernel.terms:
        if is_chosen[terms.targets].any():
            if terms.shape == terms.targets.shape and len(terms.shape) == 1:
                yield from (Summand(x, terms.targets, terms.shape) for x in _split(terms.formula))
            else:
                is_chosen[terms.targets] = False


def _split(node: Node) -> list[Node]:
    if isinstance(node, Call) and node.function in (np.add, np.subtract, np.negative):
        *others, last = map(_split, node.arguments)
        last = last if node.function is np.add else list(map(graph.negate, last))
        return [*others[0], *last] if others else last
    return [node]


def _unsigned(node: Node) -> Node:
    while isinstance(node, Call) and node.function is np.negative:
        node = node.arguments[0]
    return node


class _Proof:
    """The signs that each slot of a kernel can have while only the unknowns move."""

    def __init__(self, kernel: Kernel, point: Floats, columns: Indices, is_positive: Flags) -> None:
        self._values = values = kernel.at(point).slots[: len(kernel.levels)]
        self._varies = np.zeros(len(values), bool)
        self._varies[columns] = True
        # Each slot starts as an empty sum.
        self._slots = slots = Signs.of(np.zeros(len(values)))
        slots.negative[columns] = slots.zero[columns] = ~is_positive[columns]
        slots.positive[columns] = True
        for terms in sorted(kernel.terms, key=lambda each: kernel.levels[each.targets.flat[0]]):
            self._add(terms)

    def signs(self, node: Node) -> Signs:
        if isinstance(node, Constant):
            return Signs.of(node.value)
        if isinstance(node, Read):
            at = node.positions
            known, pairs = Signs.of(self._values[at]), self._varies[at]
            negative, zero, positive = (each[at] for each in self._slots)
            proved = negative, zero | (negative & positive), positive
            return Signs(*(np.where(pairs, *each) for each in zip(proved, known, strict=True)))
        if not any(self._varies[read.positions].any() for read in graph.reads(node)):
            return Signs.of(Tape([node]).run(self._values)[0])
        function, first, last = node.function, node.arguments[0], node.arguments[-1]
        if function in ALWAYS_POSITIVE:
            return POSITIVE
        if function is np.negative:
            return self.signs(first).negated()
        if function in (np.add, np.subtract):
            other = self.signs(last)
            return self.signs(first).plus(other if function is np.add else other.negated())
        if function in (np.multiply, np.divide):
            return self.signs(first).times(self.signs(last))
        if function in (np.power, graph.strict_power, np.sqrt):
            base = self.signs(first)
            return Signs(base.negative, base.negative | base.zero, POSITIVE.positive)
        return ANY

    def _add(self, terms: TermFamily) -> None:
        targets, summed = terms.targets, tuple(range(len(terms.shape) - terms.targets.ndim))

        def anywhere(flags: NDArray[np.bool_]) -> Indices:
            found = np.broadcast_to(flags, terms.shape).any(axis=summed)
            return np.asarray(np.broadcast_to(targets, found.shape)[found])

        signs = self.signs(terms.formula)
        for read in graph.reads(terms.formula):
            self._varies[anywhere(self._varies[read.positions])] = True
        self._slots.negative[anywhere(signs.negative)] = True
        self._slots.positive[anywhere(signs.positive)] = True
        self._slots.zero[anywhere(~signs.zero)] = False
