"""The size of the terms of an expression, constants included, by Pyomo's own arithmetic.

A kernel gives slopes, which say nothing of a constant, of data or of a variable at zero. Here each
term counts with its absolute value, so nothing cancels, and 1e-16 of the result bounds the rounding
error. It is slow, and is asked only where the slopes leave a doubt.
"""

import math
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from mpec.arrays import Floats

DIFFERENCE = 1e-6
UNDEFINED = (ArithmeticError, TypeError, ValueError)

# A value, and the size of its terms.
Sized = tuple[float, float]


class TermSizes(StreamBasedExpressionVisitor):
    """With the `leaves` at these `levels`, and all else at its value in the Pyomo model."""

    def __init__(self, leaves: Sequence[Any], levels: Floats) -> None:
        super().__init__()
        pairs = zip(leaves, levels.tolist(), strict=True)
        self._known = {id(leaf): (level, abs(level)) for leaf, level in pairs}

    def of_constraint(self, constraint: Any) -> float:
        """Zero if it cannot be told. An infinite limit is no term."""
        try:
            sides = constraint.expr.args
        except UNDEFINED:  # A template builds its members late.
            return 0.0
        return sum(self.of(side) for side in sides if side is not None)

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
            value = float(pyo.value(child, exception=False))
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
            moved = [*values[:place], own + DIFFERENCE * size, *values[place + 1 :]]
            change = abs(_applied(node, moved) - value) / DIFFERENCE
            total = max(total, change) if math.isfinite(change) else total
        return value, total


def _applied(node: Any, values: list[float]) -> float:
    try:
        return float(node._apply_operation(values))
    except UNDEFINED:
        return math.nan
