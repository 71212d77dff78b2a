"""What a rule computes when it is run at all of its indices at once.

A *symbol* stands for a value that differs from one index to another. Its arrays have the family's
members along the last axis, and the index of each nested sum along the axis before. Anything that
is not a symbol is the same at every index, and stands for itself.

A sum over members that differ by index, as in `for j in m.partners[i]`, has a *ragged* axis. That
lists the terms of every index end to end, and so takes the place of all the axes after it.

The tables at the top list the operations that a kernel can evaluate and differentiate, by Python's
and by Pyomo's names.
"""

import math
import operator
from collections.abc import Callable
from enum import IntEnum
from functools import cache, cached_property
from typing import Any, NoReturn

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.core import Param
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.numeric_expr import NumericValue, UnaryFunctionExpression
from scipy import special

from mpec.arrays import Indices

# A formula's second derivatives grow as the square of its length, and Python recurses to copy one.
MOST_DEPTH, MOST_NODES = 60, 5000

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
_PYOMO_OPERATORS = (
    (numeric_expr.ProductExpression, np.multiply),
    (numeric_expr.DivisionExpression, np.divide),
    (numeric_expr.PowExpression, np.power),
    (numeric_expr.NegationExpression, np.negative),
)
RELATIONS = frozenset({operator.eq, operator.le, operator.ge, pyo.inequality})


def function_of(node: Any) -> np.ufunc | None:
    """The NumPy function that does the work of a Pyomo operator, if it is a smooth one."""
    if isinstance(node, UnaryFunctionExpression):
        return FUNCTIONS.get(node.getname())
    return _operator_of(type(node))  # type: ignore[arg-type]


@cache
def _operator_of(kind: type) -> np.ufunc | None:
    return next((function for base, function in _PYOMO_OPERATORS if issubclass(kind, base)), None)


def erfc(x: Any) -> Any:
    """The complementary error function of a number or a Pyomo expression. Pyomo has none."""
    if isinstance(x, NumericValue):
        return UnaryFunctionExpression((x,), "erfc", math.erfc)
    return math.erfc(x)


# By identity, since a rule may call something that cannot be hashed.
SMOOTH = {id(getattr(pyo, name, erfc)): function for name, function in FUNCTIONS.items()}


Objects = NDArray[np.object_]

# Arithmetic on these gives what it would on arrays of doubles.
NUMBERS = frozenset({float, int, bool, np.float64, np.int64})


class NoTemplate(Exception):
    """The rule did something that may not mean the same at every index.

    `cause` completes "because it ...". With no `remedy`, there is nothing to tell the user.
    `place` is the file and line, once they are known.
    """

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy = cause, remedy
        self.place: tuple[str, int] | None = None


class Kind(IntEnum):
    """The most changeable thing that a value holds."""

    DATA = 0
    PARAMETER = 1
    VARIABLE = 2


class Symbol:
    """A value that differs by index, along the last `axes` axes at most.

    `terms` counts the operations of one member in Pyomo, and `nodes` those of the template.
    """

    kind: Kind
    axes = depth = nodes = terms = 1

    def _refuse(self, *_: Any) -> NoReturn:
        raise TypeError("its value depends on the index")

    # Python would otherwise answer for the symbol, and not for the values that it stands for.
    __bool__ = __eq__ = __hash__ = __format__ = __str__ = _refuse


class Values(Symbol):
    """The very objects that the rule holds at each index: keys, data, Vars or blocks."""

    def __init__(self, array: Objects) -> None:
        self.array, self.axes = array, array.ndim
        items = array.ravel().tolist()
        examples = dict(zip(map(type, items), items, strict=True))
        self.examples = list(examples.values())
        self.kind = max(map(kind_of, self.examples))


class Item(Symbol):
    """The members `component[keys]`, where the component has one or a number at every key."""

    def __init__(self, component: Any, keys: tuple[Any, ...]) -> None:
        self.component, self.keys = component, keys
        self.axes = max(key.axes for key in keys if isinstance(key, Symbol))
        if component.ctype is not Param:
            self.kind = Kind.VARIABLE
        else:
            self.kind = Kind.PARAMETER if component.mutable else Kind.DATA
        # Even a Param that cannot change can be given another default later.
        self._default = component.default() if self.kind is Kind.DATA else None

    @property
    def has_its_default(self) -> bool:
        return self.kind is not Kind.DATA or self.component.default() in (self._default,)

    def member(self, *parts: Any) -> Any:
        key = parts if parts[1:] else parts[0]
        if self.kind is Kind.DATA:
            return self.component._data.get(key, self._default)
        return self.component[key]


class Operation(Symbol):
    """Arithmetic, a smooth function or a relation, which is yet to be applied to `args`."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self.function, self.args = function, args
        self.kind = max(map(kind_of, args))
        parts = [arg if isinstance(arg, Symbol) else Symbol for arg in args]
        self.axes = max(part.axes for part in parts)
        self.depth = 1 + max(part.depth for part in parts)
        self.nodes = 1 + sum(part.nodes for part in parts)
        self.terms = 1 + sum(part.terms for part in parts)
        if self.depth > MOST_DEPTH or self.nodes > MOST_NODES:
            raise too_long()


class Sum(Symbol):
    """The sum of `term` over axes of these `sizes`, which come before its own `axes`."""

    def __init__(self, term: Any, sizes: tuple[int, ...], axes: int) -> None:
        self.term, self.sizes, self.axes = term, sizes, axes
        self.kind = kind_of(term)
        part = term if isinstance(term, Symbol) else Symbol
        self.depth, self.nodes = 1 + part.depth, 1 + part.nodes
        self.terms = math.prod(sizes) * (1 + part.terms)

    def spread(self, shape: tuple[int, ...], dropped: int = 0) -> tuple[int, ...]:
        """The shape of all its terms, if `term` has this one. The last axes may be `dropped`."""
        return np.broadcast_shapes(shape, (*self.sizes, *(1,) * (self.axes - dropped)))


class RaggedAxis:
    """The terms of a sum that has `counts` of them at each place of the axes after it.

    `owners` has the flat place of each term, and `starts` the first term of each place.
    """

    def __init__(self, counts: Indices) -> None:
        self.counts, self.axes = counts, counts.ndim + 1
        self.owners = np.repeat(np.arange(counts.size), counts.ravel())
        self.starts = np.cumsum(counts).reshape(counts.shape) - counts
        self.shape = (len(self.owners), *(1,) * counts.ndim)

    def by_term(self, array: NDArray[Any]) -> NDArray[Any]:
        """The entry of each term's place, from an array over the axes after this one."""
        return np.broadcast_to(array, self.counts.shape)[self.places].reshape(self.shape)

    def within(self, value: Any) -> Any:
        """A value from outside the sum, as each of its terms sees it."""
        if not isinstance(value, Symbol) or value.axes >= self.axes:
            return value
        if isinstance(value, Values):
            return Values(self.by_term(value.array))
        if isinstance(value, Item):
            return Item(value.component, tuple(map(self.within, value.keys)))
        if isinstance(value, Operation):
            return Operation(value.function, *map(self.within, value.args))
        return Repeated(value, self)

    @cached_property
    def places(self) -> tuple[Indices, ...]:
        """The `owners`, axis by axis."""
        return np.unravel_index(self.owners, self.counts.shape)


class RaggedSum(Sum):
    """The sum of `term` over a ragged `axis`. Its `sizes` have the mean number of terms."""

    def __init__(self, term: Any, axis: RaggedAxis) -> None:
        super().__init__(term, (math.ceil(axis.counts.mean()),), axis.axes - 1)
        self.axis = axis


class Repeated(Symbol):
    """A sum from outside a ragged `axis`, which is the `term`, at each place of that axis."""

    def __init__(self, term: Symbol, axis: RaggedAxis) -> None:
        self.term, self.axis, self.axes, self.kind = term, axis, axis.axes, term.kind
        self.depth, self.nodes = 1 + term.depth, 1 + term.nodes


def too_long() -> NoTemplate:
    """The refusal of a formula that is too long for a template."""
    return NoTemplate(
        "writes out a long formula one term at a time",
        "Write a sum as sum(... for j in m.J), with no loop or square brackets, and a product as "
        "the exp of a sum of logs.",
    )


def kind_of(value: Any) -> Kind:
    """Whether a symbol or a value holds variables, mutable Params or only data."""
    if isinstance(value, Symbol):
        return value.kind
    if not isinstance(value, NumericValue) or value.is_constant():
        return Kind.DATA
    return Kind.VARIABLE if value.is_potentially_variable() else Kind.PARAMETER


def objects(items: Any) -> Objects:
    """A sequence as an array of one axis, whatever its items are."""
    return np.fromiter(items, dtype=object, count=len(items))


def array_of(value: Any) -> Objects:
    """What `value` is at each index. A formula of variables is refused, as that would expand it."""
    if isinstance(value, Values):
        return value.array
    if isinstance(value, Item):
        return elementwise(value.member, *map(array_of, value.keys))
    if not isinstance(value, Symbol):
        return objects([value]).reshape(())
    if value.kind is not Kind.DATA:
        raise NoTemplate(
            "tests a formula of variables or mutable Params, or calls another function of it",
            "Use arithmetic on it, and Pyomo's smooth functions, such as pyo.exp and pyo.log.",
        )
    if isinstance(value, Operation):
        return elementwise(value.function, *map(array_of, value.args))
    if isinstance(value, Repeated):
        return value.axis.by_term(array_of(value.term))
    assert isinstance(value, Sum)
    terms = array_of(value.term)
    if isinstance(value, RaggedSum):
        axis, totals = value.axis, np.zeros(value.axis.counts.shape, object)
        np.add.at(totals, axis.places, np.broadcast_to(terms, axis.shape).ravel())
        return totals
    terms = np.broadcast_to(terms, value.spread(terms.shape))
    return terms.sum(axis=tuple(range(len(value.sizes))), initial=0)


def elementwise(function: Callable[..., Any], *arrays: Objects) -> Objects:
    """The results of a Python function at each place of arrays that broadcast."""
    result = np.empty(np.broadcast_shapes(*(array.shape for array in arrays)), object)
    np.frompyfunc(function, len(arrays), 1)(*arrays, out=result)
    return result


def instance(value: Any, row: int) -> Any:
    """What the rule gave for `value` at one member: a number or a Pyomo expression."""
    known: dict[tuple[int, ...], Any] = {}

    def built(node: Any, position: tuple[int, ...]) -> Any:
        if not isinstance(node, Symbol):
            return node
        position = position[-node.axes :]
        if (key := (id(node), *position)) not in known:
            known[key] = build(node, position)
        return known[key]

    def build(node: Symbol, position: tuple[int, ...]) -> Any:
        if isinstance(node, Values):
            return node.array[*map(operator.mod, position, node.array.shape)]
        if isinstance(node, Repeated):
            return built(node.term, tuple(each.item(position[0]) for each in node.axis.places))
        if isinstance(node, RaggedSum):
            place = tuple(map(operator.mod, position, node.axis.counts.shape))
            first, count = node.axis.starts.item(place), node.axis.counts.item(place)
            if count == 0 and node.kind is not Kind.DATA:
                return numeric_expr.SumExpression([0])  # A relation of it is still an expression.
            return sum(built(node.term, (term, *position)) for term in range(first, first + count))
        if isinstance(node, Sum):
            return sum(built(node.term, (*inner, *position)) for inner in np.ndindex(node.sizes))
        if isinstance(node, Item):
            return node.member(*(built(key, position) for key in node.keys))
        assert isinstance(node, Operation)
        args = (built(arg, position) for arg in node.args)
        # A template takes True for 1, where Pyomo refuses to multiply a variable by it.
        return node.function(*(int(x) if isinstance(x, bool | np.bool_) else x for x in args))

    return built(value, (row,))
