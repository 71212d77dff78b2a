"""Templates: one formula for a whole family, where its rule is proved to have one.

Pyomo calls a rule once for each member, which takes minutes for a sum over J × J places. Here the
rule is traced once instead, as `tracing.py` describes, and is expanded in Pyomo's way if it cannot
be. The rule is never called after its family is declared, so data that change later do not count,
just as in Pyomo.

`templates()` does that for Constraints, and `Formula` for an Expression. An `Array` is a Param that
costs nothing for each member.
"""

import linecache
import logging
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any
from weakref import ref

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData, ScalarConstraint, TemplateDataMixin
from pyomo.core.base.expression import ExpressionData, IndexedExpression
from pyomo.core.base.initializer import IndexedCallInitializer, ScalarCallInitializer
from pyomo.core.base.param import IndexedParam
from pyomo.core.base.set import _FiniteSetMixin
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    RelationalExpression,
    tuple_to_relational_expr,
)
from pyomo.core.expr.template_expr import IndexTemplate
from pyomo.core.pyomoobject import PyomoObject

from mpec.algebra.complementarity import is_pair
from mpec.algebra.symbols import (
    RELATIONS,
    Item,
    Kind,
    NoTemplate,
    Operation,
    Repeated,
    Sum,
    Symbol,
    Values,
    array_of,
    elementwise,
    instance,
    kind_of,
    objects,
)
from mpec.algebra.tracing import Tracer, is_number
from mpec.errors import ModelError

log = logging.getLogger(__name__)


# Expanding a family of this many operations takes about as long as a small solve.
SLOW_OPERATIONS = 20_000
# Pyomo builds and evaluates some 300 operations in a millisecond. A family with up to this many is
# compared in full, and a larger one in as many members as the second number allows, or in one.
ALL_TERMS, SAMPLE_TERMS = 300, 60
# To fetch and compare a member takes as long as this many operations.
MEMBER_OPERATIONS = 10
# Where one member is too long to compare in full, its sums keep this many members of each Set.
SHORTENED_MEMBERS = 3


@dataclass(eq=False)
class Template:
    """A family's formula: a symbol, whose last axis runs over `keys`.

    `called` is what the rule itself returned at some of the keys, by position, for the kernel to be
    compared with. Where one member is too long for that, the `shortened` template has them instead.
    """

    expression: Any
    keys: list[Any]
    called: dict[int, Any] = field(default_factory=dict)
    shortened: "Template | None" = None

    @cached_property
    def positions(self) -> dict[Any, int]:
        return {key: position for position, key in enumerate(self.keys)}

    @property
    def terms(self) -> int:
        """The operations in one member."""
        return self.expression.terms if isinstance(self.expression, Symbol) else 1

    def member(self, key: Any) -> Any:
        """The Pyomo expression that the rule gave, or would have given, at a key."""
        with np.errstate(all="ignore"):
            return instance(self.expression, self.positions[key])

    def __getstate__(self) -> dict[str, Any]:
        # Pyomo nests a sum of Params too deeply to copy. A copy is compared with its own members.
        return vars(self) | {"called": dict.fromkeys(self.called)}


@contextmanager
def templates() -> Iterator[None]:
    """Within this block, each constraint is kept as one template wherever that changes nothing.

    A sum over J × J terms is then built and lowered in milliseconds. Any other rule, such as one
    with an `if` on its index, is expanded as usual; for a large family a warning names the line.
    Not for use from several threads at once.
    """
    # Members are no garbage, and a search of all memory for it takes longer than making them.
    with _replaced(pyo.Constraint, "construct", _construct), PauseGC():
        yield


def template_of(member: Any) -> Template | None:
    """The template of a constraint, unless it is expanded."""
    return member._expr if isinstance(member, _Templated) else None


def left_side(constraint: Any) -> Any:
    """The left side of an equation, built without its right side. None for an inequality."""
    if (template := template_of(constraint)) is None:
        relation = constraint.expr
        return relation.arg(0) if isinstance(relation, EqualityExpression) else None
    if template.expression.function is not operator.eq:
        return None
    return instance(template.expression.args[0], template.positions[constraint.index()])


def templated(family: Any, expand: Callable[[], None]) -> Template | None:
    """The template of a Constraint's or an Expression's rule. Without one, `expand` is called."""
    keys = list(family.index_set())
    try:
        if keys:
            with np.errstate(all="ignore"):
                return _traced(family, keys)
        refusal = None
    except NoTemplate as error:
        refusal = error
    expand()
    if (
        refusal
        and refusal.place
        and refusal.remedy
        and (size := _operations(family)) >= SLOW_OPERATIONS
    ):
        (file, line), advice = refusal.place, refusal.remedy
        text = linecache.getline(file, line).strip()
        log.warning(
            f"'{family.name}' is built one member at a time, with about {size:,} operations, which "
            f"is slow. That is because its rule {refusal.cause}, at {file}, line {line}"
            f"{f': {text}' if text else '.'}\n{advice}"
        )
    return None


def members_to_compare(count: int, terms: int) -> list[int]:
    """The positions, among `count` members of so many operations each, for Pyomo to evaluate."""
    terms += MEMBER_OPERATIONS
    if count * terms <= ALL_TERMS:
        return list(range(count))
    wanted = min(max(SAMPLE_TERMS // terms, 1), count)
    # Evenly spread. The first and the last are the likeliest to be deactivated.
    return [(2 * number + 1) * count // (2 * wanted) for number in range(wanted)]


class _Templated(TemplateDataMixin):
    """A constraint whose `_expr` is a `Template`. Giving it an expression makes it ordinary."""

    __slots__ = ()
    _expr: Any

    @property
    def expr(self) -> Any:
        return self._expr.member(self.index())

    def to_bounded_expression(self, evaluate_bounds: bool = False) -> Any:
        template, self._expr = self._expr, self.expr
        try:
            return ConstraintData.to_bounded_expression(self, evaluate_bounds)
        finally:
            self._expr = template

    def template_expr(self) -> Any:
        """For Pyomo's writers: a template of this member alone, which they know by identity."""
        kept, key = vars(self._expr).setdefault("_written", {}), self.index()
        parts = key if type(key) is tuple else [] if key is None else [key]
        indices = tuple(IndexTemplate(pyo.Any, _id=number) for number in range(len(parts)))
        return kept.setdefault(key, (self.expr, indices))


class TemplatedMember(_Templated, ConstraintData):
    """A member of an indexed Constraint that is kept as a template."""

    __slots__ = ()


class TemplatedScalar(_Templated, ScalarConstraint):
    """A scalar Constraint that is kept as a template."""


_pyomo_construct = pyo.Constraint.construct


def _construct(family: Any, data: Any = None) -> None:
    rule, is_indexed = family._rule, family.is_indexed()
    is_call = type(rule) is (IndexedCallInitializer if is_indexed else ScalarCallInitializer)
    if family._constructed or data or not is_call:
        return _pyomo_construct(family, data)
    for each in family._anonymous_sets or ():
        each.construct()
    if not (family.index_set().isfinite() if is_indexed else type(family) is ScalarConstraint):
        return _pyomo_construct(family)
    template = templated(family, lambda: _pyomo_construct(family))
    if template is None:
        return None
    family._constructed, owner = True, ref(family)
    for key in template.keys:
        if is_indexed:
            member = family._data[key] = TemplatedMember()
            member._component, member._index = owner, key
        else:
            member = family._data[key] = family
            family.__class__ = TemplatedScalar
        member._expr = template
    return None


def _traced(family: Any, keys: list[Any], earlier: Tracer | None = None) -> Template:
    """`earlier` has traced the whole rule, if this is to shorten it."""
    rule, tracer = family._rule, earlier or Tracer()
    if type(rule) not in (IndexedCallInitializer, ScalarCallInitializer):
        raise NoTemplate("is not a function", "")
    try:
        indices = _indices(keys) if family.is_indexed() else []
        tracer.members = len(keys)
        result = tracer.call(rule._fcn, family.parent_block(), *indices)
        is_constraint = family.ctype is pyo.Constraint
        template = Template(_relation(result) if is_constraint else _number(result), keys)
        _add_calls(template, family, None if earlier else tracer)
    except NoTemplate as refusal:
        if code := getattr(rule._fcn, "__code__", None):
            refusal.place = refusal.place or (code.co_filename, code.co_firstlineno)
        raise
    except Exception as error:
        # The fault is the rule's own, and expanding it raises again, as Pyomo would.
        raise NoTemplate("fails", "") from error
    return template


def _indices(keys: list[Any]) -> list[Values]:
    widths = {len(key) if type(key) is tuple else None for key in keys}
    if len(widths) > 1:
        raise NoTemplate("has keys of different lengths", "Declare a family for each length.")
    columns = [keys] if widths == {None} else zip(*keys, strict=True)
    return [Values(objects(column)) for column in columns]


def _number(result: Any) -> Any:
    if not is_number(result):
        raise NoTemplate("does not return a number at every index", "Index it by a smaller Set.")
    return result


def _relation(result: Any) -> Operation:
    """As an equality, as `small <= large`, or as an inequality with two sides."""
    if type(result) is tuple and len(result) in (2, 3):
        sides = [side for side in result if side is not None]
        if len(sides) >= 2 and all(map(is_number, sides)) and max(map(kind_of, sides)):
            result = Operation(pyo.inequality if len(result) == 3 else operator.eq, *result)
    if isinstance(result, RelationalExpression):
        raise NoTemplate("has nothing that a template would save", "")
    if not (isinstance(result, Operation) and result.function in RELATIONS):
        raise NoTemplate(
            "does not return one form of constraint for every index",
            "End it with one comparison, such as `return left == right`.",
        )
    sides = [side for side in result.args if side is not None]
    if result.function is operator.ge:
        return Operation(operator.le, *reversed(sides))
    if result.function is not pyo.inequality:
        return result
    if len(sides) == 2:
        return Operation(operator.le, *sides)
    low, body, high = sides
    return Operation(operator.eq, body, low) if _coincide(low, high) else result


def _coincide(low: Any, high: Any) -> bool:
    """Whether the two limits of an inequality make it an equality, as Pyomo decides that."""
    if any(isinstance(x, Operation) and x.kind is not Kind.DATA for x in (low, high)):
        return low is high

    def same(first: Any, second: Any) -> bool:
        is_data = kind_of(first) is kind_of(second) is Kind.DATA
        return bool(first == second) if is_data else first is second

    outcomes: set[Any] = set(elementwise(same, array_of(low), array_of(high)).flat)
    if len(outcomes) > 1:
        raise NoTemplate(
            "has limits that are equal at some indices only",
            "Declare those members as a family of equalities.",
        )
    return outcomes.pop()


def _add_calls(template: Template, family: Any, tracer: Tracer | None) -> None:
    """Call the rule on real indices, to compare the kernel with. A `tracer` may shorten it."""
    if tracer and tracer.sets and template.terms > ALL_TERMS:
        template.shortened = _shortened(family, template.keys, tracer)
        if template.shortened:
            return
    for position in members_to_compare(len(template.keys), template.terms):
        try:
            result = family._rule(family.parent_block(), template.keys[position])
        except (ArithmeticError, ValueError):
            continue  # Python refuses 1 / 0 and log(0), which a zero weight may yet remove.
        except TypeError as error:
            if "'bool'" not in str(error):
                raise
            continue  # Pyomo refuses True * x, which has only one meaning.
        if family.ctype is pyo.Constraint:
            result = tuple_to_relational_expr(result) if type(result) is tuple else result
            if not isinstance(result, RelationalExpression):
                raise TypeError("the rule returns no constraint")
        template.called[position] = result


def _shortened(family: Any, keys: list[Any], tracer: Tracer) -> Template | None:
    """The rule at one key, in a model whose Sets list only a few of their members."""

    def few(members: list[Any]) -> list[Any]:
        places = np.unique(np.linspace(0, len(members) - 1, SHORTENED_MEMBERS).astype(int))
        return [members[place] for place in places]

    kept, whole = (
        {name: few(list(each)) for name, each in tracer.sets.items()},
        _FiniteSetMixin.__iter__,
    )

    def listed(each: Any) -> Iterator[Any]:
        return iter(kept[id(each)]) if id(each) in kept else whole(each)

    with _replaced(_FiniteSetMixin, "__iter__", listed):
        try:
            return _traced(family, [keys[len(keys) // 2]], tracer)
        except NoTemplate:
            return None


def _operations(family: Any) -> int:
    """About how many an expanded family has, from a few of its members."""
    members = list(family.values())
    chosen = members[:: max(len(members) // 5, 1)]
    count, waiting = 0, [member.expr for member in chosen]
    while waiting:
        node, count = waiting.pop(), count + 1
        if hasattr(node, "nargs") and not node.is_named_expression_type():
            waiting += node.args
    return count * len(members) // max(len(chosen), 1)


@contextmanager
def _replaced(owner: type, name: str, value: Any) -> Iterator[None]:
    original = vars(owner)[name]
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


class Array(IndexedParam):
    """A Param that cannot change, and that keeps its numbers in an array.

    `mpec.Array(m.places, m.places, values=distances)` keeps the array, where a Param would build a
    dictionary of J² entries.

    Args:
        sets: The Sets that index it, each of single names.
        values: The numbers, with an axis for each set. They are copied to `array`. An axis of a
            DataFrame or Series whose labels are its set's members is matched by label.
        doc: Its description.
    """

    def __init__(self, *sets: Any, values: ArrayLike, doc: str | None = None) -> None:
        super().__init__(*sets, doc=doc)
        self.array = np.array(values, float) + 0.0  # A kernel gives −0.0 a meaning of its own.
        self._labels = values.axes if isinstance(values, pd.DataFrame | pd.Series) else []

    def construct(self, data: Any = None) -> None:
        """Lay the values out by the sets. Pyomo calls this, with any `data` for the model."""
        super().construct(data)
        sets = list(self.index_set().subsets())
        if any(each.dimen not in (1, None) and len(each) for each in sets):
            raise ModelError(f"The Array '{self.name}' needs sets of single names, not of tuples.")
        if self.array.shape != (shape := tuple(map(len, sets))):
            raise ModelError(
                f"The Array '{self.name}' has values of shape {self.array.shape}, but its sets "
                f"have the sizes {shape}. Give it an axis for each set, in the same order."
            )
        for axis, (labels, members) in enumerate(zip(self._labels, sets, strict=False)):
            # pandas numbers the rows that have no labels.
            if not isinstance(labels, pd.RangeIndex) and set(labels) == set(members):
                self.array = self.array.take(labels.get_indexer(list(members)), axis)
        self.array.flags.writeable, self._labels = False, []
        self._data = KeyedArray(self.array, sets)

    def is_reference(self) -> bool:
        """Pyomo would take any component whose data are not a `dict` for a Reference."""
        return False


class KeyedArray(Mapping[Any, float]):
    """An array by key. `places` has, for each axis, the place of each name."""

    def __init__(self, array: Any, sets: list[Any]) -> None:
        self._array = array
        self.places = [{member: n for n, member in enumerate(each)} for each in sets]

    def __getitem__(self, key: Any) -> float:
        parts = key if type(key) is tuple else (key,)
        if len(parts) != len(self.places):
            raise KeyError(key)
        return self._array.item(*map(dict.__getitem__, self.places, parts))

    def __iter__(self) -> Iterator[Any]:
        return product(*self.places) if self.places[1:] else iter(self.places[0])

    def __len__(self) -> int:
        return self._array.size


class Formula(IndexedExpression):
    """An indexed Expression that is lowered as one template, and builds a member only if asked.

    Args:
        sets: The Sets that index it.
        rule: As for an Expression. If it cannot be a template, the members are built as usual, and
            `template` is None.
        doc: Its description.
    """

    def __init__(self, *sets: Any, rule: Callable[..., Any], doc: str | None = None) -> None:
        super().__init__(*sets, rule=rule, doc=doc)
        self.template: Template | None = None

    def _construct_from_rule_using_setitem(self) -> None:
        expand = super()._construct_from_rule_using_setitem
        with PauseGC():
            self.template = templated(self, expand) if self.index_set().isfinite() else expand()
            for index in self.template.keys if self.template else ():
                member = self._data[index] = FormulaData(component=self)
                member._index, member._template = index, self.template
                del member._arg


class FormulaData(ExpressionData):
    """A member of a Formula, whose expression is built when it is first asked for."""

    # Its own reference, since it may outlive its family, or the family lose its template.
    __slots__ = ("_template",)

    def __getattr__(self, name: str) -> Any:
        if name != "_arg":
            raise AttributeError(name)
        super().set_value(self._template.member(self._index))
        return self._arg

    def __getstate__(self) -> Any:
        """A copy has the template too, so a member that is not built need not be."""
        try:
            object.__getattribute__(self, "_arg")
        except AttributeError:
            self._arg = ...  # type: ignore[misc]
            try:
                return super().__getstate__()
            finally:
                del self._arg
        return super().__getstate__()

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        if self._arg is ...:
            del self._arg

    def set_value(self, expr: Any) -> None:
        if self._component:
            self.parent_component().template = None
        super().set_value(expr)


def members_read(expressions: Iterable[Any], kind: Kind = Kind.PARAMETER) -> dict[int, Any]:
    """The Vars, named expressions and, down to `kind`, mutable Params, by identity.

    A constraint stands for its relation, and a templated one for those of its whole family.
    """
    seen: dict[int, Any] = {}  # Each node is kept so that its id is not reused.
    waiting = list(expressions)[::-1]
    while waiting:
        node = waiting.pop()
        if id(node) in seen or not isinstance(node, PyomoObject | Symbol):
            continue
        seen[id(node)] = node
        waiting += reversed(_parts(node, kind))
    return {
        key: node
        for key, node in seen.items()
        if isinstance(node, ComponentData)
        or (isinstance(node, PyomoObject) and node.is_variable_type())
    }


def _parts(node: Any, kind: Kind) -> Any:
    if isinstance(node, Symbol):
        if kind_of(node) < kind:
            return ()
        if isinstance(node, Operation | Sum | Repeated):
            return node.args if isinstance(node, Operation) else [node.term]
        if isinstance(node, Item):  # A long sum reads each member many times.
            keys = (each.flat for each in np.broadcast_arrays(*map(array_of, node.keys)))
            return [node.member(*key) for key in dict.fromkeys(zip(*keys, strict=True))]
        return array_of(node).ravel().tolist()
    if isinstance(node, FormulaData) and (template := node.parent_component().template):
        return [template.expression]
    if is_pair(node):
        return getattr(node, "_args", ())
    if node.is_expression_type():
        return node.args
    if template := template_of(node):
        return [template.expression]
    return [node.expr] if hasattr(node, "to_bounded_expression") else ()
