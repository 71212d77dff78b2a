"""Refuse by name whatever is active in a Pyomo model and would otherwise be left out."""

from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.piecewise import PiecewiseData

from mpec.errors import ModelError

HONOURED = {pyo.Block, pyo.Var, pyo.Param, pyo.Expression, pyo.Constraint, pyo.Objective}
# These state no condition by themselves. Wherever a constraint uses one, it is judged there.
DECLARATIONS = {
    *(pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.BuildAction, pyo.BuildCheck),
    *(pyo.BooleanVar, pyo.ExternalFunction, pyo.Suffix),
}
# Likewise, from packages that are slow to import.
OTHER_DECLARATIONS = {"pyomo.dae.contset.ContinuousSet", "pyomo.network.port.Port"}
# A Suffix only passes notes to and from a solver, except that these declare special ordered sets.
CONDITIONS_IN_SUFFIXES = {"sosno", "ref"}

_DISCRETISE = "Discretise the model first, as with TransformationFactory('dae.finite_difference')."
_SMOOTH = "It makes a discrete choice, and mpec needs smooth equations. Use a smooth function"
REMEDIES = {
    "Complementarity": "State the side that binds as a Constraint, or deactivate it.",
    "SOSConstraint": f"{_SMOOTH}, or deactivate it.",
    "Disjunct": f"{_SMOOTH}, or solve each case as a model of its own.",
    "Disjunction": f"{_SMOOTH}, or solve each case as a model of its own.",
    "DerivativeVar": _DISCRETISE,
    "Integral": _DISCRETISE,
    "Arc": "Expand it first, with TransformationFactory('network.expand_arcs').",
}


def require_concrete(pyomo: Any) -> None:
    if not isinstance(pyomo, BlockData):
        raise ModelError(
            f"A {type(pyomo).__name__} is not a model that mpec can read. Give a ConcreteModel of "
            "pyomo.environ, or an mpec.Model."
        )
    if not pyomo.parent_component().is_constructed():
        raise ModelError("The model is abstract. Use the result of its create_instance().")


def require_supported(pyomo: Any) -> None:
    """Only what is known to be honoured passes, so a kind that Pyomo adds later is refused."""
    require_concrete(pyomo)
    if not pyomo.active:
        raise ModelError(f"The model '{pyomo.name}' is deactivated as a whole. Activate it.")
    for component in pyomo.component_objects(active=True):
        if _states_a_condition(component) and _has_active_member(component):
            kind, block = component.ctype.__name__, component.parent_block()
            remedy = REMEDIES.get(kind, "State it with Vars and Constraints, or take it out.")
            if isinstance(block, PiecewiseData):
                component, kind = block, "Piecewise"
            raise ModelError(
                f"The model has the {kind} '{component.name}', which mpec cannot impose. {remedy}"
            )


def _states_a_condition(component: Any) -> bool:
    kind = component.ctype
    if kind is pyo.Suffix:
        return component.local_name in CONDITIONS_IN_SUFFIXES and component.export_enabled()
    if kind is IndexedComponent:  # A Reference to things of several kinds only names them.
        return not component.is_reference()
    is_known = kind in HONOURED or kind in DECLARATIONS
    return not (is_known or f"{kind.__module__}.{kind.__name__}" in OTHER_DECLARATIONS)


def _has_active_member(component: Any) -> bool:
    if not component.is_indexed():
        return True
    return any(getattr(member, "active", True) for member in component.values())
