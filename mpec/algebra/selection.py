"""Specialise an expression graph to a choice of variables and of values, by constant folding.

A *selection* says which leaves are variables, and gives every other leaf a value. Whatever reads
no variable is computed here, on arrays, by the rules of `vanishing.py` for zeros and infinities.
The kernel gets the rest, so it does no work for an input that is not a variable.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import Expr_ifExpression
from pyomo.core.expr.relational_expr import RelationalExpression

from mpec.algebra import graph
from mpec.algebra.builder import Assignment, ExpressionGraph, Leaves, Nonsmooth, Summand
from mpec.algebra.circuit import TermFamily
from mpec.algebra.graph import Call, Constant, Function, Node, Read
from mpec.algebra.kernel import Kernel
from mpec.algebra.vanishing import folded
from mpec.arrays import Flags, Floats, Indices

# These leave out an operand that changes nothing, such as the 0 from which `sum` starts.
_SIMPLIFYING: dict[Function, Function] = {
    np.add: graph.add,
    np.subtract: graph.subtract,
    np.divide: graph.divide,
}
# Where under this share of a long read varies, as a few tariffs do, those terms are set apart.
FEW_VARYING, LONG_READ = 0.1, 2500


class LeafValues:
    """The `numbers` of some `leaves`, by default their present ones. Others have Pyomo's.

    A leaf with no number has NaN. A Var that is zero and not fixed has −0.0, as it is no weight.
    """

    def __init__(self, leaves: Sequence[Any] = (), numbers: Floats | None = None) -> None:
        self.leaves = Leaves.of(leaves)
        self.numbers = present_values(leaves) if numbers is None else numbers

    def of(self, leaves: Sequence[Any]) -> Floats:
        """The numbers of any `leaves`."""
        places = self.leaves.places(leaves)
        numbers, absent = np.append(self.numbers, 0)[places], np.flatnonzero(places < 0)
        numbers[absent] = present_values([leaves[at] for at in absent.tolist()])
        return numbers

    def get(self, leaf: Any) -> float | None:
        """The number of `leaf`, with no sign on a zero; None if it is not one of its own."""
        place = self._place.get(id(leaf))
        return None if place is None else self.numbers.item(place) + 0.0

    def including(self, leaves: Sequence[Any]) -> Self:
        """With those of `leaves` that it lacks, at their present values."""
        absent = np.flatnonzero(self.leaves.places(leaves) < 0)
        if not (added := [leaves[at] for at in absent.tolist()]):
            return self
        return type(self)([*self.leaves, *added], np.append(self.numbers, present_values(added)))

    def updated(self, leaves: Sequence[Any], numbers: Floats) -> Self:
        """With these numbers for some of its own leaves."""
        if not leaves:
            return self
        changed = self.numbers.copy()
        places = self.leaves.places(leaves)
        assert places.min() >= 0
        changed[places] = _signed(leaves, numbers)
        return type(self)(self.leaves, changed)

    def __getstate__(self) -> dict[str, Any]:
        # Identities do not survive the journey to another process.
        return {"leaves": self.leaves, "numbers": self.numbers}

    @cached_property
    def _place(self) -> dict[int, int]:
        return dict(zip(map(id, self.leaves), range(len(self.leaves)), strict=True))


def present_values(leaves: Sequence[Any]) -> Floats:
    """The numbers that Pyomo holds for these leaves, as `LeafValues` keeps them."""
    # The attribute is several times as quick to read, and a large model has millions.
    values = [x._value if type(x) in (VarData, ParamData) else x(exception=False) for x in leaves]
    numbers = [x if type(x) is float or isinstance(x, Real | np.bool_) else None for x in values]
    return _signed(leaves, np.array(numbers, float))


def _signed(leaves: Sequence[Any], numbers: Floats) -> Floats:
    signed, zeros = numbers + 0.0, np.flatnonzero(numbers == 0).tolist()
    signed[[at for at in zeros if not getattr(leaves[at], "fixed", True)]] = -0.0
    return signed


@dataclass(frozen=True)
class Selection:
    """What each leaf is to a kernel.

    The `variables` are differentiated, and those flagged `in_logs` are given as logarithms. The
    `held` leaves are given at each call too, but not differentiated. The rest have these `values`.
    """

    variables: Sequence[Any]
    in_logs: Flags
    held: Sequence[Any] = ()
    values: LeafValues = field(default_factory=LeafValues)

    @classmethod
    def in_levels(cls, variables: Sequence[Any], values: LeafValues | None = None) -> Self:
        """The selection of these `variables`, none in logarithms, among these `values`."""
        return cls(variables, np.zeros(len(variables), bool), values=values or LeafValues())

    def levels(self, point: Floats) -> Floats:
        """The variables' levels at `point`."""
        with np.errstate(over="ignore"):
            return np.where(self.in_logs, np.exp(point), point)


class KernelBuilder:
    """Collects the slots of a kernel: the variables, what is held, and then what varies.

    It has `size` slots so far, and room for those of the `graphs`. `input_slots` hold the inputs'
    levels.
    """

    def __init__(self, selection: Selection, graphs: Sequence[ExpressionGraph]) -> None:
        self.selection, self.summands = selection, list[Summand]()
        self.inputs = Leaves([*selection.variables, *selection.held])
        self.input_slots, self.size = np.arange(len(self.inputs)), len(self.inputs)
        self.levels = np.zeros(2 * self.size + sum(each.size for each in graphs) + 1, np.intp)
        if len(logs := np.flatnonzero(selection.in_logs)):
            self.input_slots[logs] = self.store(Call(np.exp, (Read(logs),)))

    def new_slots(self, levels: Indices) -> Indices:
        first, self.size = self.size, self.size + len(levels)
        self.levels[first : self.size] = levels
        return np.arange(first, self.size)

    def level_above(self, formula: Node, by_member: bool = False) -> Any:
        """The lowest level for a slot that holds `formula`, or for each of its members."""
        below: Any = (self.levels[read.positions] for read in graph.reads(formula))
        below = below if by_member else map(np.max, below)
        return 1 + reduce(np.maximum, below, np.array(0))

    def store(self, vector: Node) -> Indices:
        targets = self.new_slots(np.full(vector.shape, self.level_above(vector)))
        self.summands.append(Summand(vector, targets, targets.shape))
        return targets

    def needed_for(self, outputs: Indices) -> tuple[Flags, list[Summand]]:
        """The slots on which `outputs` depend, and the summands cut down to those slots."""
        needed, summands = np.zeros(self.size, bool), []
        needed[outputs] = True
        for summand in reversed(self.summands):
            wanted = needed[summand.targets]
            if wanted.any():
                members = np.asarray(wanted.reshape(-1, wanted.shape[-1]).any(axis=0))
                summands.append(summand if members.all() else summand_at(summand, members))
                for read in graph.reads(summands[-1].formula):
                    needed[read.positions] = True
        return needed, summands[::-1]

    def kernel(self, outputs: Indices, summands: Sequence[Summand]) -> Kernel:
        # One slot more, since the lowest level must exist even in a model with no variables.
        levels = self.levels[: self.size + 1].copy()
        terms = [TermFamily(*summand) for summand in summands]
        return Kernel(len(self.selection.variables), levels, terms, outputs)


class _Known(NamedTuple):
    """A formula that reads no variable. It `is_pole` where it divides by zero along the way."""

    value: Floats
    is_pole: Any = False


class _Uneven(Exception):
    """The terms of one shape do not all fold alike. The argument flags those of one kind."""


class Specialisation:
    """One graph, folded into a `KernelBuilder`.

    Each slot of the graph either `varies`, and has a slot in the kernel, or has one of the
    `values`. `refused` has each nonsmooth operation on a variable, by its slot in the kernel.
    """

    def __init__(self, source: ExpressionGraph, builder: KernelBuilder) -> None:
        self._builder = builder
        # Adding a term to −0.0 leaves the sign of its zero.
        self.values, self.varies = np.full(source.size, -0.0), np.zeros(source.size, bool)
        self._is_pole, self._slots = np.zeros(source.size, bool), np.full(source.size, -1)
        self._levels = np.zeros(source.size, np.intp)
        self.refused: dict[int, Any] = {}

        places = source.leaves.places(builder.inputs)
        self.reads_held = bool((places[len(builder.selection.variables) :] >= 0).any())
        inputs = source.leaf_slots[places[places >= 0]]
        self.varies[inputs], self._slots[inputs] = True, builder.input_slots[places >= 0]
        self.values[source.leaf_slots] = builder.selection.values.of(source.leaves)
        with np.errstate(all="ignore"):
            for step in source.steps:
                if isinstance(step, Assignment):
                    self._add(step)
                else:
                    self._add_nonsmooth(step)

    def kernel_slots(self, slots: Indices) -> Indices:
        """Where the kernel holds these slots. A constant gets a slot when it first needs one."""
        if len(absent := np.unique(slots[self._slots[slots] < 0])):
            self._slots[absent] = self._builder.store(Constant(self.values[absent]))
        return np.asarray(self._slots[slots])

    def graph_values(self, kernel_values: Floats) -> Floats:
        """The value of each slot of the graph, given those of the kernel's."""
        values = self.values + 0.0
        values[self.varies] = kernel_values[self._slots[self.varies]]
        return values

    def _add(self, step: Assignment) -> None:
        varying: list[Summand] = []
        waiting = step.summands[::-1]
        while waiting:
            summand = waiting.pop()
            if not step.is_expanded and (parts := self._set_apart(summand)):
                waiting += parts
                continue
            try:
                formula = self._fold(summand.formula, {}, step.is_expanded)
            except _Uneven as uneven:
                (flags,) = uneven.args
                waiting += [summand_at(summand, flags), summand_at(summand, ~flags)]
                continue
            if isinstance(formula, _Known):
                self._add_known(formula, summand)
            else:
                varying.append(summand._replace(formula=formula))
                self.varies[summand.targets] = True
        # A zero that a sum leaves is no weight.
        self.values[step.sums[self.values[step.sums] == 0]] = -0.0
        if varying:
            self._add_varying(varying, step)

    def _set_apart(self, summand: Summand) -> list[Summand]:
        """The few terms in which a long read varies, and the rest, for which it is a constant."""
        formula, targets, shape = summand
        for read in graph.reads(formula):
            if read.positions.size >= LONG_READ:
                varies = self.varies[read.positions]
                if 0 < np.count_nonzero(varies) < FEW_VARYING * varies.size:
                    break
        else:
            return []
        few = np.nonzero(np.broadcast_to(varies, shape))
        apart = graph.taken(formula, lambda array: np.broadcast_to(array, shape)[few])
        parts = [Summand(apart, np.broadcast_to(targets, shape)[few], few[0].shape)]
        if len(shape) == 1:
            return [*parts, summand_at(summand, ~varies)]
        # The sum keeps its shape. The terms that have left it read a constant, with no weight.
        positions, constant = read.positions, read.positions.flat[np.argmin(varies)]
        rest = graph.taken(
            formula, lambda x: np.where(varies, constant, x) if x is positions else x
        )
        return [*parts, Summand(Call(np.multiply, (Constant(1.0 - varies), rest)), targets, shape)]

    def _add_varying(self, summands: list[Summand], step: Assignment) -> None:
        builder, live = self._builder, step.targets[self.varies[step.targets]]
        if len(offsets := live[self.values[live] != 0]):
            summands.append(Summand(Constant(self.values[offsets]), offsets, offsets.shape))
        for formula, targets, _ in summands:
            level = builder.level_above(formula, by_member=step.is_expanded)
            np.maximum.at(self._levels, targets if step.is_expanded else live, level)
        self._slots[live] = builder.new_slots(self._levels[live])
        for summand in summands:
            # The kernel needs all the targets of a formula to be of one level.
            levels = self._levels[summand.targets]
            is_even = levels.min() == levels.max()
            parts = (
                [summand]
                if is_even
                else [summand_at(summand, levels == x) for x in np.unique(levels)]
            )
            builder.summands += [x._replace(targets=self._slots[x.targets]) for x in parts]

    def _add_known(self, known: _Known, summand: Summand) -> None:
        _, targets, shape = summand
        summed = tuple(range(len(shape) - targets.ndim))
        terms = np.broadcast_to(known.value, shape)
        np.add.at(self.values, targets, terms.sum(axis=summed) if summed else terms)
        if known.is_pole is not False:
            self._is_pole[targets[np.broadcast_to(known.is_pole, shape).any(axis=summed)]] = True

    def _add_nonsmooth(self, step: Nonsmooth) -> None:
        node, arguments, target = step
        if isinstance(node, Expr_ifExpression) and not self.varies[arguments[0]]:
            chosen = arguments[1 if self.values[arguments[0]] else 2]
            for state in (self.values, self.varies, self._is_pole, self._slots):
                state[target] = state[chosen]
        elif self.varies[arguments].any():
            inner = [self.refused[at] for at in self._slots[arguments] if at in self.refused]
            self.varies[target], self._slots[target] = (
                True,
                self._builder.new_slots(np.ones(1, np.intp))[0],
            )
            self.refused[self._slots.item(target)] = inner[0] if inner else node
        else:
            self.values[target] = _applied(node, self.values[arguments].tolist())
            self._is_pole[target] = self._is_pole[arguments].any()

    def _fold(self, node: Node, done: dict[object, Any], is_expanded: bool) -> Node | _Known:
        if isinstance(node, Constant):
            return _Known(node.value)
        if isinstance(node, Read) and is_expanded:
            # Equal columns must be one read, or derivatives would multiply.
            key: object = node.positions.tobytes()
        else:
            key = node
        if key not in done:
            if isinstance(node, Read):
                done[key] = self._fold_read(node.positions, is_expanded)
            else:
                arguments = [self._fold(each, done, is_expanded) for each in node.arguments]
                done[key] = _fold_call(node.function, arguments, is_expanded)
        return done[key]

    def _fold_read(self, slots: Indices, is_expanded: bool) -> Read | _Known:
        varies = self.varies[slots]
        if not varies.any():
            is_pole = self._is_pole[slots]
            return _Known(np.asarray(self.values[slots]), is_pole if is_pole.any() else False)
        if not is_expanded:
            return Read(self.kernel_slots(slots))
        if not varies.all():
            raise _Uneven(varies)
        return Read(_single(self._slots[slots]))


def _fold_call(function: Function, parts: list[Node | _Known], is_expanded: bool) -> Node | _Known:
    last = parts[-1]
    if function is np.power and isinstance(last, _Known) and not np.isfinite(last.value).all():
        # An exponent that is infinite because it divides by zero is a pole, and no infinite cost.
        exponent = np.where(np.isinf(last.value) & last.is_pole, np.nan, last.value)
        function, parts = graph.strict_power, [parts[0], last._replace(value=exponent)]
    known = [part for part in parts if isinstance(part, _Known)]
    if len(known) == len(parts):
        values, poles = [each.value for each in known], [each.is_pole for each in known]
        if function is np.divide and not values[1].all():
            poles.append(values[1] == 0)
        elif function is np.power and not values[0].all():
            poles.append((values[0] == 0) & (values[1] < 0))
        poles = [flags for flags in poles if flags is not False]
        is_pole = reduce(np.logical_or, poles) if poles else False
        return _Known(np.asarray(folded(function, *values)), is_pole)
    if is_expanded and known and function is np.add:
        # A term to which zero is added must stay as it is, since it may vanish.
        is_zero = known[0].value == 0
        if is_zero.any() and not is_zero.all():
            raise _Uneven(is_zero)
    arguments = [
        Constant(_single(x.value) if is_expanded else x.value) if isinstance(x, _Known) else x
        for x in parts
    ]
    if function in _SIMPLIFYING:
        return _SIMPLIFYING[function](*arguments)
    return Call(function, tuple(arguments))


def _applied(node: Any, numbers: list[float]) -> float:
    if not isinstance(node, RelationalExpression) and any(map(math.isnan, numbers)):
        return math.nan
    try:
        return float(node._apply_operation(numbers)) + 0.0
    except (ArithmeticError, ValueError):
        return math.nan


def _single(column: Any) -> Any:
    """A scalar in place of a column whose entries are all the same."""
    is_same = (column == column[0]) & (np.signbit(column) == np.signbit(column[0]))
    return np.asarray(column[0]) if is_same.all() else np.ascontiguousarray(column)


def summand_at(summand: Summand, chosen: Flags) -> Summand:
    """The summand at the `chosen` places of its last axis."""

    def cut(array: Any) -> Any:
        return array if array.shape[-1] == 1 else array.compress(chosen, axis=-1)

    targets = summand.targets.compress(chosen, axis=-1)
    return Summand(
        graph.taken(summand.formula, cut), targets, (*summand.shape[:-1], targets.shape[-1])
    )
