"""Pyomo's own arithmetic, which shares no code with the kernels and so can check them."""

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.numeric_expr import NumericValue, SumExpression
from pyomo.core.expr.relational_expr import EqualityExpression, RelationalExpression

from mpec.algebra.expanded import function_of

# Python's own limit on recursion is five times this, and a level takes two calls.
DEEPEST = 200


class _Role(Enum):
    NUMBER, LEAF, NAMED, OPERATION = auto(), auto(), auto(), auto()


_NUMBER, _LEAF, _NAMED, _OPERATION = _Role


class _TooDeep(Exception):
    pass


class Evaluator:
    """Applies Pyomo's operations as `value` does, but to each node once, and raises nothing.

    `known` has values to use for leaves, by identity, and `named` gives that of a named expression,
    or None to evaluate it. Each result, and each term of a sum, is moved by a relative error of
    about `noise`. `nodes` counts the work done.
    """

    def __init__(
        self,
        known: dict[int, float] | None = None,
        named: Callable[[Any], float | None] = lambda _: None,
        noise: float = 0,
    ) -> None:
        self.nodes = 0
        self._given, self._named, self._noise = known or {}, named, noise
        self._random = np.random.default_rng(0) if noise else None
        self._known = dict(self._given)
        self._roots: list[Any] = []  # Kept, so that no id is reused.

    def with_noise(self, noise: float) -> "Evaluator":
        return Evaluator(self._given, self._named, noise)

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
            result = _number(node(exception=False))
        elif role is _OPERATION or (result := self._named(node)) is None:
            if depth > DEEPEST:
                raise _TooDeep(node)
            values = [x if type(x) is float else self._value(x, depth + 1) for x in node.args]
            self.nodes += len(values)
            if self._random and isinstance(node, SumExpression):
                values = [x * (1 + self._noise * self._random.standard_normal()) for x in values]
            try:
                result = float(node._apply_operation(values))
            except (ArithmeticError, TypeError, ValueError):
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


def _number(value: Any) -> float:
    return math.nan if value is None or isinstance(value, complex | str) else float(value)
