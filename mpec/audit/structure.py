"""Audit the form of a model, before any solve."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mpec.audit.findings import Audit, Finding, counted, not_checked
from mpec.audit.incidence import (
    Incidence,
    Part,
    dulmage_mendelsohn,
    lowered_incidence,
    objectives_of,
    walked_incidence,
)
from mpec.audit.unused import unused
from mpec.equilibrium.model import Model
from mpec.equilibrium.residuals import redundant
from mpec.equilibrium.system import System, too_large
from mpec.errors import InputError, ModelError, listing

# Finding the redundant equations takes up to fifty dense factorisations.
MOST_FITTED_ROWS = 400
COLUMNS = ["equation", "index", "residual", "slack", "passed", "meaning"]


def audit_structure(model: Model | Any) -> Audit:
    """Audit a `Model` or a bare Pyomo model whose variables need have no values."""
    model = as_model(model)
    try:
        system = System(model)
        if cause := too_large(system):
            return unevaluated(_form(model), *not_checked(cause, "structure"))
        incidence = lowered_incidence(system)
    except InputError as refusal:
        return refused(model, refusal)
    return unevaluated(_form(model), *structure(model, incidence, _redundant(system)))


def as_model(model: Model | Any) -> Model:
    model = model if isinstance(model, Model) else Model(model)
    if not hasattr(model.pyomo, "component_data_objects"):
        kind = type(model.pyomo).__name__
        raise InputError(f"A {kind} cannot be audited. Give a Pyomo model or an mpec.Model.")
    if not model.pyomo.is_constructed():
        raise ModelError("The model is abstract. Audit the result of its create_instance().")
    return model


def refused(model: Model, refusal: InputError, *findings: Finding) -> Audit:
    """What can still be said of a model that mpec cannot lower."""
    form = Finding("form", False, str(refusal))
    return unevaluated(form, *structure(model, walked_incidence(model)), *findings)


def structure(model: Model, incidence: Incidence, remedy: str = "") -> list[Finding]:
    """`remedy` is added to the finding of an over-determined set."""
    used = np.flatnonzero(incidence.used)
    over, under = dulmage_mendelsohn(incidence.pattern[:, used])
    over, under = (Part(part.rows, used[part.columns]) for part in (over, under))
    return [
        _freedom(incidence),
        _over(incidence, over, remedy),
        _under(incidence, under),
        *unused(model, incidence),
    ]


def unevaluated(*findings: Finding) -> Audit:
    return Audit(findings, pd.DataFrame(columns=COLUMNS), None, (), evaluated=False)


def _form(model: Model) -> Finding:
    goals = [goal.name for goal in objectives_of(model)]
    if len(goals) + bool(model.motion) > 1:
        rivals = listing([*goals, *["a law of motion"] * bool(model.motion)])
        return Finding("form", False, f"Only one of these can choose the solution: {rivals}.")
    return Finding("form", True, "Every variable is continuous, and every expression smooth.")


def _freedom(incidence: Incidence) -> Finding:
    equations, unknowns = len(incidence.equations), int(incidence.used.sum())
    freedom, optimised = unknowns - equations, bool(incidence.optimised.any())
    detail = f"{freedom:,}, with {counted(equations, 'equation')} in {counted(unknowns, 'unknown')}"
    if unknowns == 0:
        return Finding("degrees of freedom", None, "No active constraint holds an unknown.")
    ending = ", for the objective to use" if optimised and freedom > 0 else ""
    passed = freedom == 0 or (optimised and freedom > 0)
    return Finding("degrees of freedom", passed, f"{detail}{ending}.")


def _over(incidence: Incidence, part: Part, remedy: str) -> Finding:
    if len(part.rows) == 0:
        return Finding("over-determined", True, "Every equation has an unknown of its own.")
    equations, variables = _names(incidence, part)
    detail = (
        f"{counted(len(equations), 'equation')} ({listing(equations)}) hold only "
        f"{counted(len(variables), 'unknown')} ({listing(variables)}). {remedy}"
    )
    return Finding("over-determined", False, detail.strip(), tuple(_lines(equations, variables)))


def _under(incidence: Incidence, part: Part) -> Finding:
    if len(part.columns) == 0:
        return Finding("under-determined", True, "Every unknown has an equation of its own.")
    equations, variables = _names(incidence, part)
    more = tuple(_lines(equations, variables))
    if incidence.optimised.any():
        return Finding("under-determined", True, "The objective is left to choose.", more)
    held = f"only {counted(len(equations), 'equation')} ({listing(equations)})"
    detail = (
        f"For {counted(len(variables), 'unknown')} ({listing(variables)}) the model has "
        f"{held if equations else 'no equation'}. Add equations, fix a numeraire, or mark "
        "variables as parameters."
    )
    return Finding("under-determined", False, detail, more)


def _names(incidence: Incidence, part: Part) -> tuple[list[str], list[str]]:
    return (
        [incidence.equations[row].name for row in part.rows],
        [incidence.variables[column].name for column in part.columns],
    )


def _lines(equations: list[str], variables: list[str]) -> Iterator[str]:
    yield from (f"equation {name}" for name in equations)
    yield from (f"unknown {name}" for name in variables)


def _redundant(system: System) -> str:
    """A pattern cannot tell a numeraire from the markets that Walras's law ties together."""
    surplus = len(system.equations) - len(system.unknowns)
    if surplus <= 0:
        return "Deactivate some of them, or free a variable."
    if len(system.equations) > MOST_FITTED_ROWS:
        return "They are too many to search for the redundant ones. Audit a solution to name those."
    if names := redundant(system, np.clip(system.present_point(), system.lower, system.upper)):
        return (
            f"Where all hold, {listing(names)} depend on each other. Deactivate {surplus} of "
            "these, to be passed as checks."
        )
    return "No point was found where all hold, so they may contradict each other."
