"""Variables and parameters that a model declares and never uses."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import native_types
from pyomo.core.expr.template_expr import GetItemExpression, IndexTemplate, TemplateSumExpression

from mpec.algebra.components import FormulaData
from mpec.audit.findings import Finding
from mpec.audit.incidence import Incidence, objectives_of
from mpec.equilibrium.model import Model
from mpec.errors import listing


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
    constraints = model.pyomo.component_data_objects(pyo.Constraint, active=True)
    relations = [
        row.template_expr()[0] if hasattr(row, "template_expr") else row.expr
        for row in (*constraints, *model.checks)
    ]
    expressions = [*model.moments.values(), *(goal.expr for goal in objectives_of(model))]
    bounds = [side for variable in incidence.variables for side in (variable.lower, variable.upper)]
    read = _read([*relations, *expressions, *bounds])

    marked = list(model.parameters.values())
    families = [
        *(family for family in model.pyomo.component_objects(pyo.Param) if family.mutable),
        *(
            family
            for family in model.pyomo.component_objects(pyo.Var)
            if all(member.fixed for member in family.values())
        ),
        *(parameter.parent_component() for parameter in marked),
    ]
    used = {id(item.parent_component()) for item in read.values()}
    idle = [f.name for f in families if len(f) and id(f) not in used and not f.is_reference()]
    idle += [p.name for p in marked if id(p.parent_component()) in used and id(p) not in read]
    return list(dict.fromkeys(idle))


def _read(expressions: list[Any]) -> dict[int, Any]:
    """The components and members that these expressions or templates may read, by identity."""
    seen: dict[int, Any] = {}  # Each node is kept so that its id is not reused.
    waiting = list(expressions)
    while waiting:
        node = waiting.pop()
        if type(node) in native_types or id(node) in seen:
            continue
        seen[id(node)] = node
        if isinstance(node, GetItemExpression) and not node.arg(0).is_expression_type():
            seen[id(node.arg(0))] = node.arg(0)
            waiting += [*node.args[1:], *_reached(*node.args)]
        elif isinstance(node, TemplateSumExpression):
            waiting += node.template_args()
        elif isinstance(node, FormulaData) and (template := node.parent_component().template):
            waiting.append(template[0])
        elif node.is_expression_type():
            waiting += node.args
        elif node.is_component_type() and node.is_indexed():
            waiting += _reached(node)
    return {key: node for key, node in seen.items() if node.is_component_type()}


def _reached(family: Any, *indices: Any) -> list[Any]:
    """The members that `family[indices]` stands for in a template; all of them, if in doubt."""
    if family.ctype is pyo.Set or (family.ctype is pyo.Param and not family.mutable):
        return []
    keys = indices[0]._set if len(indices) == 1 and type(indices[0]) is IndexTemplate else None
    if keys is None or keys.is_expression_type() or keys.dimen != 1:
        return list(family.values())
    return [family[key] for key in keys if key in family]
