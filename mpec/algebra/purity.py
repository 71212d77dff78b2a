"""The functions and objects that a template may use: those known to have no state of their own.

Such a function gives the same result whenever it has the same arguments, and changes nothing, so it
does not matter how often or in what order it is called. Whatever is not listed is not trusted.
"""

import datetime
import math
import operator
import sys
from enum import Enum
from types import BuiltinFunctionType, MethodType, NoneType
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import PseudoMap
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.numeric_expr import NumericValue
from pyomo.core.expr.relational_expr import RelationalExpression

VIEWS: tuple[type, ...] = (type({}.keys()), type({}.values()), type({}.items()))
CONTAINERS = frozenset({tuple, list, dict, set, frozenset, range, str, np.ndarray, *VIEWS})
_PLAIN = CONTAINERS | {NoneType, bool, int, float, slice}
_PLAIN_BASES = (
    *(np.generic, Enum, datetime.date, datetime.timedelta, type),
    *(ComponentBase, NumericValue, PseudoMap, RelationalExpression),
)

_FUNCTIONS = frozenset(
    map(
        id,
        (
            *(abs, all, any, bool, divmod, float, format, frozenset, int, len, max, min, pow),
            *(range, round, set, sorted, str, operator.contains, operator.invert, operator.not_),
            *(pyo.value, pyo.ceil, pyo.floor, pyo.Expr_if, pyo.sum_product),
        ),
    )
)
_METHODS: dict[type, set[str]] = {
    dict: {"get", "items", "keys", "values"},
    list: {"count", "index"},
    tuple: {"count", "index"},
    np.ndarray: {"max", "mean", "min", "sum", "tolist"},
}
_PYOMO_METHODS = {
    *("at", "first", "last", "next", "nextw", "ord", "prev", "prevw", "data", "ordered_data"),
    *("items", "keys", "values", "index", "index_set", "is_indexed", "is_fixed"),
    *("component", "component_map", "find_component", "model", "parent_block"),
}
_LIBRARIES = {"numpy", "pandas", "pyomo", "scipy", "xarray", *sys.stdlib_module_names}


def is_plain(value: Any) -> bool:
    """Whether its operators are known. A subclass of `dict`, say, may make up what it lacks."""
    is_record = isinstance(value, tuple) and hasattr(value, "_fields")
    return type(value) in _PLAIN or isinstance(value, _PLAIN_BASES) or is_record


def is_pure(function: Any, arguments: int, keywords: dict[str, Any]) -> bool:
    """Whether a call with so many plain arguments only computes its result."""
    if id(function) in _FUNCTIONS:
        return True
    if isinstance(function, np.ufunc):
        # A further argument is an array to write to, and `frompyfunc` makes a ufunc of anything.
        return arguments == function.nin and not keywords and "vectorized" not in function.__name__
    if isinstance(function, MethodType):
        return package_of(function.__func__) == "pyomo" and function.__name__ in _PYOMO_METHODS
    if not isinstance(function, BuiltinFunctionType):
        return False
    owner = function.__self__
    if type(owner) is np.ndarray and (arguments or keywords):
        return False
    is_value = owner is math or isinstance(owner, str | int | float | np.generic)
    return is_value or function.__name__ in _METHODS.get(type(owner), ())


def package_of(function: Any) -> str:
    return str(getattr(function, "__globals__", {}).get("__name__", "")).partition(".")[0]


def is_library_code(function: Any) -> bool:
    """It is never followed, as the line to mend is the one that called it."""
    return package_of(function) in _LIBRARIES
