"""Run a rule once for all of its indices, allowing only what is known to be right at each of them.

The rule's index is a symbol that holds every key of the family. Whatever the rule does with data,
such as `t - 1` or `i in m.ports`, is done for each key, by Python itself. Arithmetic on variables
is recorded. A loop that `sum` consumes becomes a further axis, which is ragged if its members
differ by index. Any other loop is run as written. A branch must go the same way at every index.

A rule may call a *pure* function, which has no state, so that it does not matter how often or in
what order it is called. It may compute with *plain* objects, whose operators are pure. Whatever is
not listed here as either is not trusted.

Anything else raises `NoTemplate` before it is done, so that the rule has had no effect when it is
then called in the ordinary way.
"""

import datetime
import inspect
import math
import operator
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from functools import cached_property, partial, reduce
from itertools import groupby
from types import (
    BuiltinFunctionType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    NoneType,
)
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, PseudoMap
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.set import SetData
from pyomo.core.expr.numeric_expr import NumericValue
from pyomo.core.expr.relational_expr import RelationalExpression

from mpec.algebra.interpreter import END, Frame, Function
from mpec.algebra.symbols import (
    ARITHMETIC,
    NUMBERS,
    OPERATORS,
    RELATIONS,
    SMOOTH,
    Item,
    Kind,
    NoTemplate,
    Objects,
    Operation,
    RaggedAxis,
    RaggedSum,
    Sum,
    Symbol,
    Values,
    array_of,
    elementwise,
    kind_of,
    objects,
    too_long,
)

# A sum over a shorter list is written out, so that its terms may differ in form.
LONGEST_LIST = 32

_USE_A_PARAM = "Compute its data beforehand, and keep them in a Param or an mpec.Array."

_VIEWS: tuple[type, ...] = (type({}.keys()), type({}.values()), type({}.items()))
_CONTAINERS = frozenset({tuple, list, dict, set, frozenset, range, str, np.ndarray, *_VIEWS})
_PLAIN = _CONTAINERS | {NoneType, bool, int, float, slice}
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


@dataclass(eq=False)
class _Loop:
    """An iterator that the rule made. It has a `length` if it has yet to start on containers."""

    source: Iterator[Any]
    scope: object
    container: Any = None
    length: int = 0
    frame: Frame | None = None
    is_axis: bool = False


class Tracer:
    """Traces one call of a rule, for so many `members`. `sets` gathers the Sets it sums over."""

    def __init__(self) -> None:
        self.instructions, self.members = 0, 1
        self.sets: dict[int, Any] = {}
        # Each open axis runs its loop's body once, so the body may change only what it made.
        self._scopes: list[object] = [object()]
        self._axes: list[int | RaggedAxis] = []
        self._made: dict[int, tuple[Any, object]] = {}
        self._tables: dict[int, tuple[Any, list[frozenset[Any]] | None]] = {}
        self._followed: dict[int, Callable[..., Any]] = {
            id(sum): self._sum,
            id(pyo.quicksum): lambda args, start=0, linear=None: self._sum(args, start),
            id(pyo.prod): self._product,
            id(math.prod): self._product,
            id(pyo.inequality): partial(self.operate, pyo.inequality),
            id(list): lambda items=(): self.made(list(self.each(items))),
            id(tuple): lambda items=(): tuple(self.each(items)),
            id(reversed): lambda items: self._looping(reversed, items),
            id(enumerate): lambda items, start=0: self._looping(enumerate, items, start=start),
            id(zip): partial(self._looping, zip),
            id(getattr): partial(self._everywhere, self._optional_attribute),
            id(hasattr): partial(self._everywhere, self._has_attribute),
            id(isinstance): partial(self._everywhere, isinstance),
            id(super): super,
        }

    def call(self, function: Any, /, *args: Any, **keywords: Any) -> Any:
        if followed := self._followed.get(id(function)):
            return followed(*args, **keywords)
        if isinstance(function, Symbol):
            return self._everywhere(_purely, function, *args, **keywords)
        if id(function) in OPERATORS and max(map(kind_of, args)) and not (keywords or args[2:]):
            return self.operate(OPERATORS[id(function)], *args)
        if id(function) in SMOOTH:
            return self.operate(function, *args, **keywords)
        if function is len and not isinstance(args[0], Symbol) and self._varies(args[0]):
            return len(args[0])
        if _is_pure(function, len(args), keywords):
            return self._pure_call(function, args, keywords)
        if isinstance(function, Function):
            return self._run(function, args, keywords)
        if isinstance(function, FunctionType) and not _is_library_code(function):
            return self._run(Function.of(function), args, keywords)
        if isinstance(function, MethodType):
            return self.call(function.__func__, function.__self__, *args, **keywords)
        if type(function) is partial:
            return self.call(function.func, *function.args, *args, **function.keywords | keywords)
        owner, name = getattr(function, "__self__", None), _name_of(function)
        if type(owner) is list and name in ("append", "extend"):
            self.changed(owner).extend(args if name == "append" else list(self.each(*args)))
            return None
        own_call = inspect.getattr_static(type(function), "__call__", None)
        if isinstance(own_call, FunctionType) and not _is_library_code(own_call):
            return self.call(own_call, function, *args, **keywords)
        raise _unknown_call(function)

    def operate(self, function: Callable[..., Any], *operands: Any) -> Any:
        """An operator, or one of Pyomo's functions."""
        if not any(isinstance(each, Symbol) for each in operands):
            if function in (operator.add, operator.mul) and type(operands[0]) in (list, tuple):
                return self.made(function(*map(_plain, operands)))
        elif function is operator.pos and kind_of(operands[0]) and is_number(operands[0]):
            return operands[0]
        elif self._is_deferred(function, operands):
            return Operation(function, *map(self._here, operands))
        elif function in ARITHMETIC and max(map(kind_of, operands)) is not Kind.DATA:
            raise NoTemplate(
                "combines a variable with something other than a float or an int",
                "Convert its data with float(), or with astype(float) before they go into a Param.",
            )
        return self._everywhere(function, *operands, plain=True)

    def operate_in_place(self, function: Callable[..., Any], left: Any, right: Any) -> Any:
        if type(left) is list and function is operator.add:
            self.changed(left).extend(list(self.each(right)))
            return left
        if not (is_number(left) or type(left) in (str, tuple)):
            raise _side_effect()
        return self.operate(function, left, right)

    def attribute(self, owner: Any, name: str) -> Any:
        if isinstance(owner, Symbol):
            return self._everywhere(self.attribute, owner, name)
        is_component = isinstance(owner, BlockData) and name in owner._decl
        if is_component or isinstance(owner, ModuleType | type):
            return getattr(owner, name)
        subject, classes = _search_order(_real(owner))
        found, fallback, lookup = (
            next((vars(each)[key] for each in classes if key in vars(each)), None)
            for key in (name, "__getattr__", "__getattribute__")
        )
        if isinstance(found, property) and not _is_library_code(found.fget):
            return self.call(found.fget, subject)
        is_stored = found is not None or name in getattr(subject, "__dict__", ())
        is_computed = hasattr(type(found), "__get__") and not (
            isinstance(found, MemberDescriptorType | cached_property | classmethod)
            or callable(found)
        )
        is_opaque = is_computed or (fallback and not is_stored) or isinstance(lookup, FunctionType)
        if is_opaque and not _is_plain(subject):
            raise NoTemplate(f"reads .{name} of a {type(subject).__name__}", _USE_A_PARAM)
        return getattr(owner, name)

    def item(self, owner: Any, key: Any) -> Any:
        keys = key if type(key) is tuple else (key,)
        if isinstance(owner, IndexedComponent) and keys:
            keys = tuple(
                x() if isinstance(x, NumericValue) and x.is_constant() else x for x in keys
            )
            key = keys if keys[1:] else keys[0]
        if not self._varies(key):
            if not isinstance(owner, Symbol):
                found = _item(owner, key)
                return self.made(found) if type(key) is slice and type(found) is list else found
        elif not isinstance(owner, Symbol) and (sets := self._table(owner)):
            arrays = list(map(self._array, keys))
            pairs = zip(sets, arrays, strict=False)
            if len(keys) == len(sets) and all(s.issuperset(each.flat) for s, each in pairs):
                return Item(owner, tuple(map(_held, arrays)))
        if (stored := _stored_members(owner)) is not None and self._varies(key):
            with suppress(KeyError, TypeError):  # The usual case, at a fifth of the cost.
                return self._everywhere(stored.__getitem__, key)
        return self._everywhere(_item, owner, key)

    def is_same(self, left: Any, right: Any) -> Any:
        """Python's `is`. Whether two equal numbers or texts are one object is not defined."""
        if not (self._varies(left) or self._varies(right)):
            return left is right
        varying, other = (left, right) if self._varies(left) else (right, left)
        if other is None and not isinstance(varying, Values):
            return False
        if other is None or type(other) is bool:
            return self._everywhere(operator.is_, varying, other)
        raise NoTemplate("compares with `is`", "Compare with ==.")

    def branch(self, condition: Any) -> bool:
        if not isinstance(condition, Symbol):
            return _truth(condition)
        outcomes = set(map(_truth, array_of(condition).flat))
        if len(outcomes) > 1:
            raise NoTemplate(
                "has an `if` that is true at some indices and false at others",
                "Declare a family for each case, over a Set of its own, or multiply by the "
                "condition, as in sum(int(j != i) * ... for j in m.J).",
            )
        return outcomes.pop()

    def made(self, container: Any) -> Any:
        """Note a container that the rule made, which alone may hold symbols or be changed."""
        self._made[id(container)] = container, self._scopes[-1]
        return container

    def changed(self, container: Any) -> Any:
        if self._made.get(id(container), (None, None))[1] is not self._scopes[-1]:
            raise _side_effect()
        return container

    def iterator(self, iterable: Any) -> _Loop:
        if isinstance(iterable, _Loop):
            return iterable
        if isinstance(iterable, Symbol):
            return _Loop(self._columns(iterable), self._scopes[-1], iterable, length=1)
        return _Loop(iter(_iterable(iterable)), self._scopes[-1], iterable, len(iterable))

    def advance(self, iterator: _Loop, as_axis: bool = False) -> Any:
        """The next item, or `END`. `as_axis` allows all items at once, as a symbol."""
        if iterator.is_axis:
            iterator.is_axis = False
            self._scopes.pop()
            self._axes.pop()
        if iterator.scope is not self._scopes[-1]:
            raise _side_effect()
        length, iterator.length, iterator.frame = iterator.length, 0, None
        if isinstance(iterator.container, Symbol):
            ragged = self._ragged_axis(iterator) if as_axis and length else None
            return next(iterator.source, END) if ragged is None else ragged
        is_set = isinstance(iterator.container, SetData)
        if as_axis and length > (0 if is_set else LONGEST_LIST):
            self.sets |= {id(iterator.container): iterator.container} if is_set else {}
            return self._axis(iterator)
        return next(iterator.source, END)

    def each(self, iterable: Any) -> Iterator[Any]:
        loop = self.iterator(iterable)
        while (item := self.advance(loop)) is not END:
            yield item

    def _axis(self, loop: _Loop) -> Values:
        members, loop.is_axis = list(loop.source), True
        if any(map(self._varies, members)):
            raise too_long()
        self._scopes.append(object())
        self._axes.append(len(members))
        return Values(objects(members).reshape(-1, *(1,) * len(self._axes)))

    def _ragged_axis(self, loop: _Loop) -> Values | None:
        """The members at every index, end to end. None if they are few, and as many at each."""
        containers = self._array(loop.container)
        rows = elementwise(lambda each: tuple(_iterable(each)), containers)
        counts = elementwise(len, rows).astype(np.intp)
        longest = 0 if isinstance(containers.flat[0], SetData) else LONGEST_LIST
        if counts.min() == counts.max() <= longest:
            return None
        shape: tuple[int, ...] = (self.members,)
        for outer in self._axes:
            shape = outer.shape if isinstance(outer, RaggedAxis) else (outer, *shape)
        axis = RaggedAxis(np.broadcast_to(counts, shape))
        members = [each for row in np.broadcast_to(rows, shape).ravel().tolist() for each in row]
        if any(map(self._varies, members)):
            raise too_long()
        loop.source, loop.is_axis = iter(()), True
        self._scopes.append(object())
        self._axes.append(axis)
        return Values(objects(members).reshape(axis.shape))

    def _here(self, value: Any) -> Any:
        """A value as the terms of the open sums see it."""
        for axis in self._axes:
            value = axis.within(value) if isinstance(axis, RaggedAxis) else value
        return value

    def _run(self, function: Function, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        frame = Frame(self, function, args, keywords)
        if function.code.co_flags & inspect.CO_GENERATOR:
            return _Loop(frame.run(), self._scopes[-1], frame=frame)
        return frame.result()

    def _sum(self, terms: Any, start: Any = 0) -> Any:
        outer, loop = len(self._axes), self.iterator(terms)
        # Unlike a generator function, such an expression carries nothing from a term to the next.
        if not (loop.frame and loop.frame.function.code.co_name == "<genexpr>"):
            return self._total(list(self.each(loop)), start)
        loop.frame.is_summed, loop.frame, parts = True, None, []
        if loop.scope is not self._scopes[-1]:
            raise _side_effect()
        for term in loop.source:
            if self._axes[outer:] and not is_number(term):
                raise NoTemplate("sums things that are not plain numbers", _USE_A_PARAM)
            parts.append(self._summed(self._here(term), outer))
        return self._total(parts, start)

    def _summed(self, term: Any, outer: int) -> Any:
        """The sum of `term` over the open axes but the `outer` ones, from the innermost."""
        axes = len(self._axes) + 1
        for is_ragged, group in groupby(reversed(self._axes[outer:]), _is_ragged):
            run: tuple[Any, ...] = tuple(group)
            axes -= len(run)
            term = reduce(RaggedSum, run, term) if is_ragged else Sum(term, run, axes)
        return term

    def _total(self, terms: list[Any], start: Any) -> Any:
        if not self._varies((start, *terms)):
            return sum(map(_plain, terms), _plain(start))
        return reduce(partial(self.operate, operator.add), terms, start)

    def _product(self, factors: Any, start: Any = 1) -> Any:
        return reduce(partial(self.operate, operator.mul), self.each(factors), start)

    def _looping(self, function: Callable[..., Any], *sources: Any, **options: Any) -> _Loop:
        """`zip`, `enumerate` or `reversed`."""
        if self._varies(tuple(options.values())):
            raise _unknown_call(function)
        if function is reversed:
            (source,) = sources
            source = [*self._columns(source)] if isinstance(source, Symbol) else _iterable(source)
            return _Loop(reversed(source), self._scopes[-1], length=len(source))
        loops = list(map(self.iterator, sources))
        length = min(0 if isinstance(x.container, Symbol) else x.length for x in loops)
        return _Loop(function(*map(self.each, loops), **options), self._scopes[-1], length=length)

    def _pure_call(self, function: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        if function in (bool, operator.not_) and args and not isinstance(args[0], Symbol):
            return function(_truth(args[0]))
        given = [self.made(list(self.each(x))) if isinstance(x, _Loop) else x for x in args]
        result = self._everywhere(function, *given, plain=True, **keywords)
        if isinstance(result, Iterator):  # Such as the `values()` of a component.
            return self.iterator(list(result))
        is_view = type(result) in _VIEWS and id(function.__self__) in self._made
        return self.made(result) if is_view else result

    def _everywhere(
        self, function: Callable[..., Any], /, *args: Any, plain: bool = False, **keywords: Any
    ) -> Any:
        """Call a function that has no state, at each index. If `plain`, only on plain values."""
        given = (*args, *keywords.values())
        if not self._varies(given):
            list(map(_plain if plain else _real, given))
            return function(*args, **keywords)
        arrays = list(map(self._array, given))
        for array in arrays:
            list(map(_plain if plain else _real, Values(array).examples))

        def by_name(*each: Any) -> Any:
            named = dict(zip(keywords, each[len(args) :], strict=True))
            return function(*each[: len(args)], **named)

        result = Values(elementwise(by_name if keywords else function, *arrays))
        if any(isinstance(each, Symbol | Iterator | _Loop) for each in result.examples):
            raise NoTemplate("loops over something else at each index", _USE_A_PARAM)
        return result

    def _is_deferred(self, function: Callable[..., Any], operands: tuple[Any, ...]) -> bool:
        """Whether to record an operation for the kernel, and not to do it now at each index."""
        is_data = max(map(kind_of, operands)) is Kind.DATA
        if function in RELATIONS:
            return not is_data and all(each is None or is_number(each) for each in operands)
        if function not in ARITHMETIC and id(function) not in SMOOTH:
            return False
        if not is_data:
            return all(map(is_number, operands))
        return all(is_number(each, exactly=True) for each in operands)

    def _table(self, component: Any) -> list[frozenset[Any]] | None:
        """The sets of a component that is ready to be read at every key of their product."""
        if id(component) not in self._tables:
            # The component is kept so that its id is not reused.
            self._tables[id(component)] = component, _full_sets(component)
        return self._tables[id(component)][1]

    def _varies(self, value: Any) -> bool:
        if type(value) is slice:
            value = value.start, value.stop, value.step
        if type(value) is tuple or id(value) in self._made:
            return any(map(self._varies, value.values() if type(value) is dict else value))
        return isinstance(value, Symbol)

    def _array(self, value: Any) -> Objects:
        if isinstance(value, Symbol) or not self._varies(value):
            return array_of(self._here(value))
        if type(value) is slice:
            return elementwise(slice, *map(self._array, (value.start, value.stop, value.step)))
        if type(value) not in (tuple, list):
            raise NoTemplate("looks its index up in a dict that it made itself", _USE_A_PARAM)
        self._made[id(value)] = value, None  # A later change would not reach these copies.
        parts = np.broadcast_arrays(*map(self._array, value))
        items = map(type(value), zip(*(part.ravel().tolist() for part in parts), strict=True))
        return objects(list(items)).reshape(parts[0].shape)

    def _columns(self, symbol: Symbol) -> Iterator[Values]:
        """The first item at each index, then the second, and so on."""
        rows = elementwise(lambda each: tuple(_iterable(each)), array_of(symbol))
        lengths = set(map(len, rows.ravel().tolist()))
        if len(lengths) > 1:
            raise NoTemplate(
                "loops over more members at some indices than at others",
                "Write it as sum(... for j in m.partners[i]), with no square brackets or zip().",
            )
        for getter in map(operator.itemgetter, range(lengths.pop())):
            yield Values(elementwise(getter, rows))

    def _optional_attribute(self, owner: Any, name: str, *default: Any) -> Any:
        return self.attribute(owner, name) if self._has_attribute(owner, name) else default[0]

    def _has_attribute(self, owner: Any, name: str) -> bool:
        try:
            self.attribute(owner, name)
        except AttributeError:
            return False
        return True


def is_number(value: Any, exactly: bool = False) -> bool:
    """Whether it is a number, or a Pyomo expression, at every index.

    With `exactly`, arithmetic among such numbers must be that of doubles too.
    """
    if isinstance(value, Values):
        return all(is_number(each, exactly) for each in value.examples)
    if isinstance(value, Symbol):
        return not (isinstance(value, Operation) and value.function in RELATIONS)
    if isinstance(value, NumericValue):
        return not value.is_indexed()
    return type(value) in NUMBERS or (not exactly and isinstance(value, np.integer | np.bool_))


def _is_ragged(axis: int | RaggedAxis) -> bool:
    return isinstance(axis, RaggedAxis)


def _is_plain(value: Any) -> bool:
    """Whether its operators are known. A subclass of `dict`, say, may make up what it lacks."""
    is_record = isinstance(value, tuple) and hasattr(value, "_fields")
    return type(value) in _PLAIN or isinstance(value, _PLAIN_BASES) or is_record


def _is_pure(function: Any, arguments: int, keywords: dict[str, Any]) -> bool:
    """Whether a call with so many plain arguments only computes its result."""
    if id(function) in _FUNCTIONS:
        return True
    if isinstance(function, np.ufunc):
        # A further argument is an array to write to, and `frompyfunc` makes a ufunc of anything.
        return arguments == function.nin and not keywords and "vectorized" not in function.__name__
    if isinstance(function, MethodType):
        return _package_of(function.__func__) == "pyomo" and function.__name__ in _PYOMO_METHODS
    if not isinstance(function, BuiltinFunctionType):
        return False
    owner = function.__self__
    if type(owner) is np.ndarray and (arguments or keywords):
        return False
    is_value = owner is math or isinstance(owner, str | int | float | np.generic)
    return is_value or function.__name__ in _METHODS.get(type(owner), ())


def _package_of(function: Any) -> str:
    """The name of the top-level package that defines a Python function."""
    return str(getattr(function, "__globals__", {}).get("__name__", "")).partition(".")[0]


def _is_library_code(function: Any) -> bool:
    """Whether it belongs to a library. That is never followed: its caller has the line to mend."""
    return _package_of(function) in _LIBRARIES


def _held(array: Objects) -> Any:
    return Values(array) if array.ndim else array[()]


def _real(value: Any) -> Any:
    """Refuse what stands in for one of Python's own objects, as it has another type."""
    if isinstance(value, Function | _Loop):
        raise NoTemplate(
            "hands a function or a generator to code that is not followed", _USE_A_PARAM
        )
    return value


def _plain(value: Any) -> Any:
    if not _is_plain(_real(value)):
        raise NoTemplate(f"computes with a {type(value).__name__}", _USE_A_PARAM)
    return value


def _truth(value: Any) -> bool:
    is_silent = not (hasattr(type(value), "__bool__") or hasattr(type(value), "__len__"))
    return is_silent or bool(_plain(value))


def _purely(function: Any, /, *args: Any, **keywords: Any) -> Any:
    if not _is_pure(function, len(args), keywords):
        raise _unknown_call(function)
    return function(*map(_plain, args), **{name: _plain(x) for name, x in keywords.items()})


def _iterable(value: Any) -> Any:
    if type(value) in _CONTAINERS or isinstance(_plain(value), tuple | SetData | IndexedComponent):
        return value
    raise NoTemplate(f"loops over a {type(value).__name__}", _USE_A_PARAM)


def _stored_members(owner: Any) -> dict[Any, Any] | None:
    """The dict in which `owner[key]` looks first, if that is known."""
    if isinstance(owner, IndexedComponent) and _package_of(type(owner).__getitem__) == "pyomo":
        owner = owner._data
    return owner if type(owner) is dict else None


def _item(owner: Any, key: Any) -> Any:
    if not isinstance(owner, IndexedComponent):
        if not _is_plain(owner):
            raise NoTemplate(f"looks its data up in a {type(owner).__name__}", _USE_A_PARAM)
        return owner[key]
    if any(part is ... or type(part) is slice for part in (key if type(key) is tuple else [key])):
        raise NoTemplate("takes a slice", "Write the sum out, as in sum(m.x[i, j] for j in m.J).")
    is_ready = key in owner._data or owner.ctype is pyo.Var or _has_plain_default(owner)
    if is_ready and _package_of(type(owner).__getitem__) == "pyomo":
        return owner[key]
    # Pyomo may call another rule for an absent member, and that rule may draw a random number.
    raise NoTemplate(
        f"reads '{owner.name}' at {key}, where it has no member",
        "Give it every member, or a Param a number as its default.",
    )


def _has_plain_default(component: Any) -> bool:
    if component.ctype is not pyo.Param or component.is_reference():
        return False
    rule, default = component._rule, component._default
    return (rule is None or rule.contains_indices()) and (default is None or default.constant())


def _full_sets(component: Any) -> list[frozenset[Any]] | None:
    is_table = isinstance(component, pyo.Var | pyo.Param | pyo.Expression)
    if not is_table or _package_of(type(component).__getitem__) != "pyomo":
        return None
    sets = list(component.index_set().subsets())
    if component.is_reference() or not all(each.isfinite() and each.dimen == 1 for each in sets):
        return None
    is_full = len(component._data) == math.prod(map(len, sets))
    if component.ctype is pyo.Param and not component.mutable and not hasattr(component, "array"):
        default = component.default() if _has_plain_default(component) else None
        is_full = NUMBERS.issuperset(map(type, component._data.values())) and (
            is_full or type(default) in NUMBERS
        )
    return list(map(frozenset, sets)) if is_full else None


def _search_order(owner: Any) -> tuple[Any, tuple[type, ...]]:
    """The object whose attribute is read, and the classes in which Python looks for it."""
    if type(owner) is not super:
        return owner, type(owner).__mro__
    classes = owner.__self_class__.__mro__  # type: ignore[attr-defined]
    return owner.__self__, classes[classes.index(owner.__thisclass__) + 1 :]  # type: ignore[attr-defined]


def _name_of(function: Any) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def _unknown_call(function: Any) -> NoTemplate:
    return NoTemplate(
        f"calls {_name_of(function)}(), which is not known to give the same result every time",
        f"{_USE_A_PARAM} On variables, use sum() and Pyomo's own functions.",
    )


def _side_effect() -> NoTemplate:
    return NoTemplate("changes something that outlives one term", "Let it only read.")
