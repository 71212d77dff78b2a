"""Build Pyomo constraints as templates, safely.

Pyomo templates a rule by calling it once with a placeholder for the index. A rule that looks at
its index can then take the wrong branch in silence: the placeholder simply differs from "Paris".
While a rule is being templated here, any such look raises, and the rule is expanded instead.
"""

import dis
import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any, NoReturn

from pyomo.common.errors import TemplateExpressionError
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import constraint as pyomo_constraint
from pyomo.core.expr import template_expr
from pyomo.core.expr.numeric_expr import ARG_TYPE, NumericValue, register_arg_type
from pyomo.core.expr.numvalue import native_numeric_types
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
)

RELATIONS = (EqualityExpression, InequalityExpression, RangedExpression)

_ABSENT = object()
# Looks at the index from outside Pyomo. pandas, for one, swallows the error and returns a default.
_looks: list[bool] = []
_OWN = ("pyomo.", "mpec.algebra.")
_TYPE_TESTS = {"isinstance", "type", "hasattr", "callable"}
_SILENT = logging.Logger(__name__, level=logging.CRITICAL)

# Pyomo judges a whole class by the first member that it meets. After one sum of constants, it
# would take every templated sum for a constant, and turn `log(x[i]) == log(sum(...))` round.
register_arg_type(template_expr.TemplateSumExpression, ARG_TYPE.OTHER)


@contextmanager
def templates() -> Iterator[None]:
    """Within this block, Pyomo keeps each constraint's rule as one unexpanded template.

    A sum over J x J terms is then built and lowered in milliseconds. A rule that cannot be a
    template, such as one with an `if` on its index, is expanded as usual. So is one that calls
    pandas, or uses `is` or `isinstance`. Not for use from several threads at once.
    """
    with (
        _replaced(pyomo_constraint, "TEMPLATIZE_CONSTRAINTS", True),
        _replaced(pyomo_constraint, "templatize_constraint", _checked_template),
    ):
        yield


def is_sound(constraint: Any) -> bool:
    """Whether the rule of a templated constraint means the same at every index."""
    try:
        _checked_template(constraint)
    except TemplateExpressionError:
        return False
    return True


def template_of(block: Any, rule: Any, index_set: Any) -> tuple[Any, tuple[Any, ...]] | None:
    """The expression that a rule gives at every index, and its placeholders; None if none does."""
    try:
        expression, indices = _templatized(template_expr.templatize_rule, block, rule, index_set)
    except TemplateExpressionError:
        return None
    is_number = isinstance(expression, NumericValue) or type(expression) in native_numeric_types
    return (expression, indices) if is_number else None


def _templatized(templatize: Any, *arguments: Any) -> tuple[Any, tuple[Any, ...]]:
    try:
        with _strict_placeholders(), _watching_calls():
            _looks.clear()
            template = templatize(*arguments)
            if _looks:
                _refuse()
    except Exception as error:
        # The rule is now expanded, which raises again if the fault is the rule's own.
        raise TemplateExpressionError(None, str(error)) from error
    return template


def _checked_template(constraint: Any) -> tuple[Any, tuple[Any, ...]]:
    relation, indices = _templatized(template_expr.templatize_constraint, constraint)
    strict = getattr(relation, "strict", False) not in (False, (False, False))
    if strict or not isinstance(relation, RELATIONS):
        raise TemplateExpressionError(None, "the rule does not return a constraint")
    return relation, indices


@contextmanager
def _watching_calls() -> Iterator[None]:
    """Count as a look any code that tests identity or type, which no placeholder can refuse."""

    def on_call(frame: FrameType, *_: Any) -> None:
        module, code = frame.f_globals.get("__name__", ""), frame.f_code
        if module.startswith(_OWN) or module.partition(".")[0] in sys.stdlib_module_names:
            return
        if dis.opmap["IS_OP"] in code.co_code[::2] or _TYPE_TESTS.intersection(code.co_names):
            _looks.append(True)

    previous = sys.gettrace()
    with PauseGC():  # A collection runs other people's code, which would count too.
        sys.settrace(on_call)
        try:
            yield
        finally:
            sys.settrace(previous)


@contextmanager
def _strict_placeholders() -> Iterator[None]:
    index, item = template_expr.IndexTemplate, template_expr.Numeric_GetItemExpression
    validators = {type(_ for _ in ()): _require_plain_generator, map: _refuse}
    with ExitStack() as stack:
        for kind in (index, item):
            stack.enter_context(_replaced(kind, "__hash__", _refuse))
        for name in ("__eq__", "__ne__", "__bool__", "__len__"):
            stack.enter_context(_replaced(index, name, _refuse))
        stack.enter_context(_replaced(index, "__str__", _name_for_pyomo))
        stack.enter_context(_replaced(item, "__eq__", _equal_to_number))
        stack.enter_context(_replaced(item, "__ne__", _refuse))
        stack.enter_context(_replaced(template_expr, "generator_validators", validators))
        stack.enter_context(_replaced(template_expr, "logger", _SILENT))
        yield


def _refuse(*_: Any) -> NoReturn:
    if not sys._getframe(1).f_globals.get("__name__", "").startswith(_OWN):
        _looks.append(True)
    raise TypeError("the rule looks at its index")


def _name_for_pyomo(index: Any) -> str:
    # Pyomo itself prints the placeholder whenever a component is indexed with it.
    caller = sys._getframe(1).f_globals.get("__name__", "")
    return index.getname() if caller.startswith("pyomo.") else _refuse()


def _equal_to_number(item: Any, other: Any) -> Any:
    if type(other) in native_numeric_types or isinstance(other, NumericValue):
        return NumericValue.__eq__(item, other)
    _refuse()


def _require_plain_generator(generator: Any) -> bool:
    # Pyomo's own fallback for a sum over both a Set and a list drops terms.
    return template_expr._validate_generator(generator) or _refuse()


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    original = vars(owner).get(name, _ABSENT)
    setattr(owner, name, value)
    try:
        yield
    finally:
        if original is _ABSENT:
            delattr(owner, name)
        else:
            setattr(owner, name, original)
