"""Pyomo's own arithmetic, which shares no code with the kernels and so can check and explain them.

`Evaluator` gives the value of an expression, `TermSizes` the size of its terms, and
`undefined_part` the part of it that is not a number.
"""

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.numeric_expr import NumericValue, SumExpression
from pyomo.core.expr.numvalue import native_types
from pyomo.core.expr.relational_expr import EqualityExpression, RelationalExpression
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor, identify_variables

from mpec.algebra.complementarity import NO_SIDE, stated_by
from mpec.algebra.symbols import function_of
from mpec.arrays import Floats
from mpec.errors import listing

# Python's own limit on recursion is five times this, and a level takes two calls.
DEEPEST_RECURSION = 200
# The relative step that measures how an operation enlarges the error of its argument.
DIFFERENCE_STEP = 1e-6
# A longer formula is described in words.
LONGEST_QUOTE = 120

UNDEFINED = (ArithmeticError, TypeError, ValueError)

# Gives the value of a leaf or of a named expression, or None for the one that Pyomo holds.
Given = Callable[[Any], float | None]


def _its_own(node: Any) -> None:
    return None


class _Role(Enum):
    NUMBER, LEAF, NAMED, OPERATION = auto(), auto(), auto(), auto()


_NUMBER, _LEAF, _NAMED, _OPERATION = _Role


class _TooDeep(Exception):
    pass


class Evaluator:
    """Applies Pyomo's operations as `value` does, but to each node once, and raises nothing.

    `given` gives the value to use for a leaf or a named expression, or None for its own.
    Each result, and each term of a sum, is moved by a relative error of
    about `noise`. `nodes` counts the work done.
    """

    def __init__(self, given: Given = _its_own, noise: float = 0) -> None:
        self.nodes = 0
        self._given, self._noise = given, noise
        self._random = np.random.default_rng(0) if noise else None
        self._known: dict[int, float] = {}
        self._roots: list[Any] = []  # Kept, so that no id is reused.

    def with_noise(self, noise: float) -> "Evaluator":
        return Evaluator(self._given, noise)

    def value(self, expression: Any) -> float:
        self._roots.append(expression)
        waiting = [expression]
        while waiting:
            try:
                result = self._value(waiting[-1], 0)
                waiting.pop()
            except _TooDeep as deep:
                waiting += deep.args
        return result

    def slacks(self, relation: Any) -> tuple[list[float], float]:
        """As `slacks_of`. An expression that is no relation has its value."""
        if not isinstance(relation, RelationalExpression):
            return [value := self.value(relation)], abs(value)
        sides = [self.value(side) for side in relation.args if side is not None]
        return slacks_of(sides, isinstance(relation, EqualityExpression))

    def _value(self, node: Any, depth: int) -> float:
        known = self._known
        if (result := known.get(id(node))) is not None:
            return result
        role = _role(type(node))  # type: ignore[arg-type]
        if role is _NUMBER:
            return _number(node)
        if role is _LEAF:
            result = _leaf_value(node, self._given)
        elif role is _OPERATION or (result := self._given(node)) is None:
            if depth > DEEPEST_RECURSION:
                raise _TooDeep(node)
            values = [x if type(x) is float else self._value(x, depth + 1) for x in node.args]
            self.nodes += len(values)
            if self._random and isinstance(node, SumExpression):
                values = [x * (1 + self._noise * self._random.standard_normal()) for x in values]
            try:
                result = float(node._apply_operation(values))
            except UNDEFINED:
                result = _limit(node, values)
            if self._random and isinstance(node, NumericValue):
                result *= 1 + self._noise * self._random.standard_normal()
        known[id(node)] = result
        return result


def slacks_of(sides: list[float], is_equality: bool) -> tuple[list[float], float]:
    """How far a relation is inside each limit, and the size of its sides. An equality has two."""
    steps = [large - small for small, large in pairwise(sides)]
    size = sum(abs(side) for side in sides if math.isfinite(side))
    return [steps[0], -steps[0]] if is_equality else steps, size


@cache
def _role(kind: type) -> _Role:
    if issubclass(kind, NamedExpressionData):
        return _NAMED
    if issubclass(kind, ExpressionBase):
        return _OPERATION
    return _LEAF if issubclass(kind, NumericValue) else _NUMBER


def _limit(node: Any, values: list[float]) -> float:
    """Python refuses 1 / 0 and log(0), whose limits may leave the whole finite."""
    function = function_of(node)
    with np.errstate(all="ignore"):
        return float(function(*values)) if function else math.nan


def _leaf_value(leaf: Any, given: Given) -> float:
    value = given(leaf)
    return _number(leaf(exception=False)) if value is None else value


def _number(value: Any) -> float:
    return math.nan if value is None or isinstance(value, complex | str) else float(value)


# A value, and the size of its terms.
Sized = tuple[float, float]


class TermSizes(StreamBasedExpressionVisitor):
    """The sizes of expressions' terms, with the `leaves` at these `levels` and others as `given`.

    A kernel's derivatives say nothing of a constant, of data or of a variable at zero. Here each
    term counts with its absolute value, so nothing cancels, and 1e-16 of the result bounds the
    rounding error. It is slow, and is asked only where the derivatives leave a doubt.
    """

    def __init__(self, leaves: Sequence[Any], levels: Floats, given: Given = _its_own) -> None:
        super().__init__()
        self._given = given
        pairs = zip(leaves, levels.tolist(), strict=True)
        self._known = {id(leaf): (level, abs(level)) for leaf, level in pairs}

    def of_constraint(self, constraint: Any, side: int = NO_SIDE) -> float:
        """Or of one `side` of a pair. Zero if it cannot be told. An infinite limit is no term."""
        try:
            stated = stated_by(constraint, side)
        except UNDEFINED:  # A template builds its members late.
            return 0.0
        ends = (x.args if isinstance(x, RelationalExpression) else [x] for x in stated)
        return sum(self.of(end) for each in ends for end in each if end is not None)

    def of(self, expression: Any) -> float:
        size = self.walk_expression(expression)[1]
        return size if math.isfinite(size) else 0.0

    def initializeWalker(self, expression: Any) -> tuple[bool, Sized | None]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, node: Any, child: Any, number: int) -> tuple[bool, Sized | None]:
        if id(child) in self._known:
            return False, self._known[id(child)]
        if hasattr(child, "is_expression_type") and child.is_expression_type():
            return True, None
        try:
            value = _leaf_value(child, self._given) if callable(child) else _number(child)
        except UNDEFINED:
            value = math.nan
        return False, (value, abs(value))

    def exitNode(self, node: Any, parts: list[Sized]) -> Sized:
        values = [value for value, _ in parts]
        if node.is_named_expression_type():
            return self._known.setdefault(id(node), parts[0])
        if isinstance(node, SumExpression):
            return sum(values), sum(size for _, size in parts if math.isfinite(size))
        value = _applied(node, values)
        total = abs(value)
        for place, (own, size) in enumerate(parts):
            moved = [*values[:place], own + DIFFERENCE_STEP * size, *values[place + 1 :]]
            change = abs(_applied(node, moved) - value) / DIFFERENCE_STEP
            total = max(total, change) if math.isfinite(change) else total
        return value, total


def _applied(node: Any, values: list[float]) -> float:
    try:
        return float(node._apply_operation(values))
    except UNDEFINED:
        return math.nan


class _Undefined(Exception):
    pass


def undefined_part(expression: Any, given: Given = _its_own) -> str | None:
    """Describe the innermost part that is not a finite number, such as "log(x), where x = -1"."""

    def evaluate(node: Any, arguments: list[Any]) -> Any:
        if type(node) in native_types:
            return node
        try:
            is_leaf = not node.is_expression_type()
            value = _leaf_value(node, given) if is_leaf else node._apply_operation(arguments)
            if math.isfinite(value):
                return value
        except UNDEFINED:
            pass
        raise _Undefined(node, arguments)

    try:
        with np.errstate(all="ignore"):
            StreamBasedExpressionVisitor(exitNode=evaluate).walk_expression(expression)
    except _Undefined as found:
        part, arguments = found.args
        text, is_operation = str(part), part.is_expression_type()
        quote = text if len(text) <= LONGEST_QUOTE or not is_operation else _in_words(*found.args)
        if len(text) <= LONGEST_QUOTE and function_of(part) is np.exp:
            quote += f", which overflows at exp({arguments[0]:.4g})"
        pairs = ((leaf, _leaf_value(leaf, given)) for leaf in identify_variables(part))
        values = [f"{leaf.name} = {value:.6g}" for leaf, value in pairs if not math.isnan(value)]
        return f"{quote}, where {listing(values, 5)}" if values else quote
    return None


def _in_words(node: Any, arguments: list[float]) -> str:
    """An operation that failed, by the values of its arguments."""
    function, values = function_of(node), [f"{value:.4g}" for value in arguments]
    if function is np.power:
        return f"the power {values[1]} of a part that is {values[0]}"
    if function is np.divide:
        return f"a division by a part that is {values[1]}"
    if len(values) == 1:
        return f"the {node.getname()} of a part that is {values[0]}"
    return "a sum or a product that overflows"
