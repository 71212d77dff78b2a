"""Audit the structure of a model, which needs no values: which equation holds which variable.

That pattern is the *incidence*. Its Dulmage-Mendelsohn partition gives an *over-determined* part,
with more equations than unknowns, an *under-determined* part, with fewer, and a square rest.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables
from scipy.sparse import csr_array, vstack
from scipy.sparse.csgraph import dijkstra, maximum_bipartite_matching

from mpec.algebra import Lowered
from mpec.algebra.complementarity import is_pair
from mpec.algebra.lowering import as_rows
from mpec.algebra.templates import members_read
from mpec.arrays import Flags, Indices
from mpec.audit.findings import Audit, Finding, not_checked, unevaluated
from mpec.equilibrium.model import Model
from mpec.equilibrium.optimisation import lowered_objectives, objectives_of
from mpec.equilibrium.residuals import redundant
from mpec.equilibrium.system import System, require_fitting_data, too_large
from mpec.errors import InputError, ModelError, counted, listing
from mpec.estimation.instruments import Instruments
from mpec.estimation.likelihoods import Likelihood

MOST_FITTED_ROWS = 400  # Finding the redundant equations takes up to fifty dense factorisations.


def audit_structure(model: Model | Any, *, likelihoods: Iterable[Likelihood] = ()) -> Audit:
    """The audit of a model's form, its count of equations and unknowns, and what it leaves unused.

    `model` is a `Model` or a bare Pyomo model. Its variables need have no values. A parameter
    that only the `likelihoods` read counts as used. `Instruments` may be listed among them.
    """
    model = as_model(model)
    try:
        system = System(model)
        if cause := too_large(system):
            return unevaluated(_form(model), *not_checked(cause, "structure"))
        incidence = lowered_incidence(system, lowered_objectives(system))
    except InputError as refusal:
        return refused(model, refusal)
    findings = structure_findings(model, incidence, _redundant(system), likelihoods)
    return unevaluated(_form(model), *findings)


def as_model(model: Model | Any) -> Model:
    """The `Model` to audit, given one or a bare Pyomo model."""
    model = model if isinstance(model, Model) else Model(model)
    if not hasattr(model.pyomo, "component_data_objects"):
        kind = type(model.pyomo).__name__
        raise InputError(f"A {kind} cannot be audited. Give a Pyomo model or an mpec.Model.")
    if not model.pyomo.is_constructed():
        raise ModelError("The model is abstract. Audit the result of its create_instance().")
    require_fitting_data(model)  # This is no fault to diagnose, which would expand every sum.
    return model


def refused(model: Model, refusal: InputError, *findings: Finding) -> Audit:
    """What can still be said of a model that mpec cannot lower."""
    form = Finding("form", False, str(refusal))
    return unevaluated(form, *structure_findings(model, expression_incidence(model)), *findings)


@dataclass(frozen=True)
class Incidence:
    """Which equation holds which variable: `pattern` has a row and a column for each.

    A variable is `used` if a constraint or an objective holds it. `optimised` says whether an
    objective holds any.
    """

    pattern: csr_array
    equations: list[Any]
    variables: list[Any]
    used: Flags
    optimised: bool


def lowered_incidence(system: System, goals: Lowered) -> Incidence:
    """The incidence from the kernels' patterns, so that no templated sum is expanded."""
    columns = np.arange(len(system.leaves) - len(system.free))
    optimised = np.isin(columns, goals.kernel.jacobian_pattern.indices)
    # A pair is one equation, which holds the variables of all its sides.
    pattern, whole = system.rows.kernel.jacobian_pattern, system.on(None)
    pairs, places = np.nonzero((sides := system.pairs.rows) >= 0)
    entries = np.ones(len(pairs)), (pairs, sides[pairs, places])
    of_pairs = csr_array(entries, (len(sides), pattern.shape[0])) @ pattern
    return Incidence(
        vstack([pattern[whole.equations], of_pairs], format="csr")[:, columns],
        [system.rows.sources[row] for row in whole.conditions],
        system.leaves[: len(columns)],
        np.isin(columns, system.unknowns) | optimised,
        bool(optimised.any()),
    )


def expression_incidence(model: Model) -> Incidence:
    """The incidence from Pyomo's expressions, for a model that cannot be lowered."""
    variables = model.unknowns()
    column = {id(variable): number for number, variable in enumerate(variables)}

    def held_by(item: Any) -> list[int]:
        parts = getattr(item, "_args", ()) if is_pair(item) else [item.expr]
        read = (variable for part in parts for variable in identify_variables(part))
        return [column[id(v)] for v in read if id(v) in column]

    constrained, optimised = np.zeros((2, len(variables)), bool)
    equations: list[Any] = []
    entries: list[tuple[int, int]] = []
    for constraint in model.constraints():
        held = held_by(constraint)
        constrained[held] = True
        if held and (is_pair(constraint) or constraint.equality):
            entries += [(len(equations), number) for number in held]
            equations.append(constraint)
    for objective in objectives_of(model):
        optimised[held_by(objective)] = True
    places = tuple(np.array(entries, dtype=np.int32).reshape(-1, 2).T)
    pattern = csr_array((np.ones(len(entries)), places), shape=(len(equations), len(variables)))
    return Incidence(pattern, equations, variables, constrained | optimised, bool(optimised.any()))


class Part(NamedTuple):
    """Some rows and columns of a pattern."""

    rows: Indices
    columns: Indices


def dulmage_mendelsohn(pattern: csr_array) -> tuple[Part, Part]:
    """The over-determined part of a pattern, and the under-determined. The rest is square."""
    under = _surplus(csr_array(pattern.T))
    return _surplus(pattern), Part(under.columns, under.rows)


def _surplus(pattern: csr_array) -> Part:
    """The rows that some largest matching leaves out, and the columns that they hold."""
    count = pattern.shape[0]
    indices, pointers = pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32)
    ones = np.ones(len(indices))
    owner = maximum_bipartite_matching(csr_array((ones, indices, pointers), pattern.shape), "row")
    rows = np.setdiff1d(np.arange(count), owner)
    if len(rows):
        # A row leads to the rows that own its columns. None reached holds a column with no owner.
        paths = csr_array((ones, owner[indices].clip(min=0), pointers), (count, count))
        rows = np.flatnonzero(np.isfinite(dijkstra(paths, indices=rows, min_only=True)))
    return Part(rows, np.unique(pattern[rows].indices).astype(np.intp))


def structure_findings(
    model: Model, incidence: Incidence, remedy: str = "", likelihoods: Iterable[Likelihood] = ()
) -> list[Finding]:
    """The findings on degrees of freedom, on the partition, and on what is unused.

    `remedy` is added to that on an over-determined part. A parameter that only the `likelihoods`
    read is used too.
    """
    used = np.flatnonzero(incidence.used)
    over, under = (
        (
            [incidence.equations[row].name for row in part.rows],
            [incidence.variables[column].name for column in used[part.columns]],
        )
        for part in dulmage_mendelsohn(incidence.pattern[:, used])
    )
    variables = [incidence.variables[column].name for column in np.flatnonzero(~incidence.used)]
    parameters = _unused_parameters(model, incidence, likelihoods)
    return [
        _freedom(incidence),
        _over_determined(*over, remedy),
        _under_determined(*under, incidence.optimised),
        _unused("unused variables", variables, "In no active constraint or objective"),
        _unused("unused parameters", parameters, "Nothing depends on"),
    ]


def _form(model: Model) -> Finding:
    rivals = [goal.name for goal in objectives_of(model)]
    if model.motion:
        rivals.append("a law of motion")
    if len(rivals) > 1:
        detail = f"Only one of these can choose the solution: {listing(rivals)}."
        return Finding("form", False, detail)
    return Finding("form", True, "Every variable is continuous, and every expression smooth.")


def _freedom(incidence: Incidence) -> Finding:
    equations, unknowns = len(incidence.equations), int(incidence.used.sum())
    freedom, optimised = unknowns - equations, incidence.optimised
    detail = f"{freedom:,}, with {counted(equations, 'equation')} in {counted(unknowns, 'unknown')}"
    if unknowns == 0:
        return Finding("degrees of freedom", None, "No active constraint holds an unknown.")
    ending = ", for the objective to use" if optimised and freedom > 0 else ""
    passed = freedom == 0 or (optimised and freedom > 0)
    return Finding("degrees of freedom", passed, f"{detail}{ending}.")


def _over_determined(equations: list[str], variables: list[str], remedy: str) -> Finding:
    if not equations:
        return Finding("over-determined", True, "Every equation has an unknown of its own.")
    detail = (
        f"{counted(len(equations), 'equation')} ({listing(equations)}) hold only "
        f"{counted(len(variables), 'unknown')} ({listing(variables)}). {remedy}"
    )
    return Finding("over-determined", False, detail.strip(), named_lines(equations, variables))


def _under_determined(equations: list[str], variables: list[str], optimised: bool) -> Finding:
    if not variables:
        return Finding("under-determined", True, "Every unknown has an equation of its own.")
    more = named_lines(equations, variables)
    if optimised:
        return Finding("under-determined", True, "The objective is left to choose.", more)
    held = f"only {counted(len(equations), 'equation')} ({listing(equations)})"
    detail = (
        f"For {counted(len(variables), 'unknown')} ({listing(variables)}) the model has "
        f"{held if equations else 'no equation'}. Add equations, fix a numeraire, or mark "
        "variables as parameters."
    )
    return Finding("under-determined", False, detail, more)


def named_lines(equations: list[str], unknowns: list[str]) -> tuple[str, ...]:
    """A finding's further lines: one for each of these names."""
    return (*(f"equation {name}" for name in equations), *(f"unknown {name}" for name in unknowns))


def _redundant(system: System) -> str:
    """A pattern cannot tell a numeraire from the markets that Walras's law ties together."""
    surplus = len(system.conditions) - len(system.unknowns)
    if surplus <= 0 or system.pairs:
        return "Deactivate some of them, or free a variable."
    if len(system.equations) > MOST_FITTED_ROWS:
        return "They are too many to search for the redundant ones. Audit a solution to name those."
    if names := redundant(system, np.clip(system.present_point(), system.lower, system.upper)):
        return (
            f"Where all hold, {listing(names)} depend on each other. Deactivate {surplus} of "
            "these, to be passed as checks."
        )
    return "No point was found where all hold, so they may contradict each other."


def _unused(name: str, idle: list[str], opening: str) -> Finding:
    if not idle:
        return Finding(name, True, "There are none.")
    return Finding(name, None, f"{opening}: {listing(idle)}.", tuple(idle))


def _unused_parameters(
    model: Model, incidence: Incidence, likelihoods: Iterable[Likelihood]
) -> list[str]:
    """Marked parameters by member; other mutable Params and fixed Vars only as whole families."""
    expressions = [*model.moments.values(), *(goal.expr for goal in objectives_of(model))]
    bounds = [getattr(v, side, None) for v in incidence.variables for side in ("lower", "upper")]
    read = members_read([*model.constraints(), *model.checks, *expressions, *bounds])
    for likelihood in likelihoods:
        read |= _read_by(likelihood, model)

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


def _read_by(table: Likelihood | Instruments, model: Model) -> dict[int, Any]:
    if isinstance(table, Instruments):
        predicted, cells = table.residual, table.keys.tolist()
    else:
        predicted, cells = table.predicted, table.observations.cells.tolist()
    if hasattr(predicted, "is_indexed"):
        return members_read(predicted[cell] for cell in cells)
    with as_rows(table.name, model.pyomo, predicted, cells) as rows:
        return members_read(rows)
