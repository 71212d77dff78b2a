"""The operations that a kernel can evaluate and differentiate, by Python's and Pyomo's names."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import NumericValue, UnaryFunctionExpression
from scipy import special

_ANGLES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")

# The smooth functions of one argument.
FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "sqrt", *_ANGLES)},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _ANGLES},
    "erfc": special.erfc,
}
ARITHMETIC: dict[Callable[..., Any], np.ufunc] = {
    operator.add: np.add,
    operator.sub: np.subtract,
    operator.mul: np.multiply,
    operator.truediv: np.divide,
    operator.pow: np.power,
    operator.neg: np.negative,
}
# Functions that only spell an operator, by identity.
OPERATORS = {id(function): each for each, function in ARITHMETIC.items()} | {id(pow): operator.pow}
RELATIONS = frozenset({operator.eq, operator.le, operator.ge, pyo.inequality})


def erfc(x: Any) -> Any:
    """The complementary error function of a number or a Pyomo expression. Pyomo has none."""
    if isinstance(x, NumericValue):
        return UnaryFunctionExpression((x,), "erfc", math.erfc)
    return math.erfc(x)


# By identity, since a rule may call something that cannot be hashed.
SMOOTH = {id(getattr(pyo, name, erfc)): function for name, function in FUNCTIONS.items()}
