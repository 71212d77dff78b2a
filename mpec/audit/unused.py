"""Variables and parameters that a model declares and never uses."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import native_types
from pyomo.core.expr.template_expr import TemplateSumExpression

from mpec.algebra import lower
from mpec.audit.findings import Finding
from mpec.audit.incidence import Incidence, objectives_of
from mpec.equilibrium.model import Model
from mpec.errors import ModelError, listing


def unused(model: Model, incidence: Incidence) -> list[Finding]:
    variables = [incidence.variables[column].name for column in np.flatnonzero(~incidence.used)]
    return [
        _finding("unused variables", variables, "In no active constraint or objective"),
        _finding("unused parameters", _parameters(model, incidence), "Nothing depends on"),
    ]


def _finding(name: str, idle: list[str], opening: str) -> Finding:
    if not idle:
        return Finding(name, True, "There are none.")
    return Finding(name, None, f"{opening}: {listing(idle)}.", tuple(idle))


def _parameters(model: Model, incidence: Incidence) -> list[str]:
    """Marked parameters by member; other mutable Params and fixed Vars only as whole families."""
    constraints = list(model.pyomo.component_data_objects(pyo.Constraint, active=True))
    expressions = [*model.moments.values(), *(goal.expr for goal in objectives_of(model))]
    bounds = [side for variable in incidence.variables for side in (variable.lower, variable.upper)]
    relations = [
        row.template_expr()[0] if hasattr(row, "template_expr") else row.expr
        for row in (*constraints, *model.checks)
    ]
    read = _families([*relations, *expressions, *bounds])

    marked = list(model.parameters.values())
    families = [
        *(p for p in model.pyomo.component_objects(pyo.Param) if p.mutable and len(p)),
        *(
            family
            for family in model.pyomo.component_objects(pyo.Var)
            if len(family) and all(member.fixed for member in family.values())
        ),
        *(parameter.parent_component() for parameter in marked),
    ]
    idle = [
        family.name for family in families if id(family) not in read and not family.is_reference()
    ]
    # A template reads a whole family, so only lowering tells which members it reaches.
    bounding = _families(bounds)
    members = [p for p in marked if id(p.parent_component()) in read - bounding]
    if any(member.index() is not None for member in members):
        named = {str(number): expression for number, expression in enumerate(expressions)}
        try:
            rows = lower([*members, *incidence.variables], [*constraints, *model.checks], named)
        except ModelError:
            return list(dict.fromkeys(idle))
        reached = set(rows.kernel.jacobian_pattern.indices.tolist())
        idle += [member.name for column, member in enumerate(members) if column not in reached]
    return list(dict.fromkeys(idle))


def _families(expressions: list[Any]) -> set[int]:
    """The identities of the components that these expressions or templates read."""
    found: set[int] = set()
    seen: dict[int, Any] = {}  # Each node is kept so that its id is not reused.
    waiting = list(expressions)
    while waiting:
        node = waiting.pop()
        if type(node) in native_types or id(node) in seen:
            continue
        seen[id(node)] = node
        kind = getattr(node, "ctype", None) if node.is_component_type() else None
        if kind is not None:
            found.add(id(node.parent_component()))
        if kind is not None and node.is_indexed():
            waiting += node.values() if kind is not pyo.Param else ()
        elif isinstance(node, TemplateSumExpression):
            waiting += node.template_args()
        elif node.is_expression_type():
            waiting += node.args
    return found
