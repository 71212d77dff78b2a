"""Variables and parameters that a model declares and never uses."""

import numpy as np
import pyomo.environ as pyo

from mpec.algebra.templates import members_read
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
    expressions = [*model.moments.values(), *(goal.expr for goal in objectives_of(model))]
    bounds = [side for variable in incidence.variables for side in (variable.lower, variable.upper)]
    read = members_read([*constraints, *model.checks, *expressions, *bounds])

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
    used = {id(item.parent_component()) for item in read.values() if item.is_component_type()}
    idle = [f.name for f in families if len(f) and id(f) not in used and not f.is_reference()]
    idle += [p.name for p in marked if id(p.parent_component()) in used and id(p) not in read]
    return list(dict.fromkeys(idle))
