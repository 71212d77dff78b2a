"""Which members of a model some expressions read, found without expanding a template."""

from collections.abc import Iterable
from typing import Any

from pyomo.core.base.component import ComponentData
from pyomo.core.pyomoobject import PyomoObject

from mpec.algebra.components import FormulaData
from mpec.algebra.symbols import Kind, Operation, Sum, Symbol, array_of, kind_of
from mpec.algebra.templates import template_of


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
        if isinstance(node, Operation | Sum):
            return node.args if isinstance(node, Operation) else [node.term]
        return array_of(node).ravel().tolist()
    if isinstance(node, FormulaData) and (template := node.parent_component().template):
        return [template.expression]
    if node.is_expression_type():
        return node.args
    if template := template_of(node):
        return [template.expression]
    return [node.expr] if hasattr(node, "to_bounded_expression") else ()
