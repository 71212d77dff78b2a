"""Say which part of an expression is undefined at the variables' present values."""

import math
from typing import Any

from pyomo.core.expr.numvalue import native_types
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor, identify_variables

from mpec.errors import listing

LONGEST_QUOTE = 120


class _Undefined(Exception):
    pass


def undefined_part(expression: Any) -> str | None:
    """Describe the innermost part that is not a finite number, such as "log(x), where x = -1"."""

    def evaluate(node: Any, arguments: list[Any]) -> Any:
        if type(node) in native_types:
            return node
        try:
            value = node._apply_operation(arguments) if node.is_expression_type() else node()
            if math.isfinite(value):
                return value
        except (ArithmeticError, TypeError, ValueError):
            pass
        raise _Undefined(node)

    try:
        StreamBasedExpressionVisitor(exitNode=evaluate).walk_expression(expression)
    except _Undefined as found:
        (part,) = found.args
        text = str(part)
        quote = text if len(text) <= LONGEST_QUOTE else text[:LONGEST_QUOTE] + "..."
        values = [
            f"{v.name} = {v.value:.6g}" for v in identify_variables(part) if v.value is not None
        ]
        return f"{quote}, where {listing(values, 5)}" if values else quote
    return None
