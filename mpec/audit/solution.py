"""Audit the values of a solution.

The *quick* audit looks at residuals, checks, bounds, local uniqueness and stability. The *deep*
audit adds those checks of structure, numerics, optimality and multiplicity that apply to the model.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mpec.algebra import Lowered
from mpec.algebra.verification import Disagreement
from mpec.arrays import Floats
from mpec.audit.findings import Audit, Finding, not_checked, unevaluated
from mpec.audit.multiplicity import MULTIPLICITY, other_equilibria
from mpec.audit.numerics import (
    EVALUATION,
    JACOBIAN_CHECKS,
    broken_constraints,
    derivative_finding,
    evaluation_finding,
    jacobian_findings,
    lowering_finding,
)
from mpec.audit.optimality import OPTIMALITY_CHECKS, optimality_findings
from mpec.audit.structure import (
    Incidence,
    as_model,
    expression_incidence,
    lowered_incidence,
    objectives_of,
    refused,
    structure_findings,
)
from mpec.equilibrium import residuals
from mpec.equilibrium.dynamics import unreached
from mpec.equilibrium.linearisation import Stability, local_properties
from mpec.equilibrium.model import Model, value_of
from mpec.equilibrium.names import label
from mpec.equilibrium.solution import SINGULAR
from mpec.equilibrium.system import System, too_large
from mpec.equilibrium.units import binding_limits, variable_scale
from mpec.errors import ModelError, listing
from mpec.estimation.likelihoods import Likelihood
from mpec.solvers.linear import sharing_cores

LOG_OF_ZERO = -100  # Stands for the logarithm of a positive variable that has reached zero.


def audit_solution(
    model: Model | Any, *, tolerance: float = residuals.TOLERANCE, deep: bool = False
) -> Audit:
    """Audit the values in a model: residuals, checks, bounds, local uniqueness and stability.

    Args:
        model: A `Model` or a bare Pyomo model, whatever solver put the values there.
        tolerance: The largest residual that passes, as a share of its constraint's size.
        deep: Add the model's structure, its numerics, the conditions for an optimum and a search
            for other equilibria.

    Returns:
        The findings, and the residual of every constraint.
    """
    model = as_model(model)
    try:
        return audit_system(System(model), tolerance, deep)
    except Disagreement as fault:
        return unevaluated(Finding(EVALUATION, False, str(fault)))
    except ModelError as refusal:
        if not deep:
            raise
        rest = not_checked("they need a model that mpec can differentiate", "numerics")
        return refused(model, refusal, broken_constraints(model, tolerance), *rest)


def audit_system(
    system: System,
    tolerance: float = residuals.TOLERANCE,
    deep: bool = False,
    likelihoods: Iterable[Likelihood] = (),
) -> Audit:
    """Audit a compiled system as `audit_solution` would. The `likelihoods` use parameters too."""
    levels = np.array([value_of(leaf) for leaf in system.leaves])
    point = system.coordinates(levels)
    table = residuals.imposed(system, point, tolerance)
    findings = [_equations(table, tolerance), *_checks(system.model, tolerance)]
    with np.errstate(invalid="ignore"):
        binding = binding_limits(system, point)
    findings += [_bounds(system, levels, binding), lowering_finding(system.rows)]
    stability = None
    if not table["passed"].all():
        if system.model.motion:
            findings += not_checked("this is no equilibrium", "stability")
    elif len(system.equations) == len(system.unknowns):
        condition, stability = local_properties(system, point)
        findings.append(_uniqueness(condition))
        if stability:
            with sharing_cores(), system.model.restored():
                findings += _dynamics(system, point, stability)
    audit = Audit(tuple(findings), table, stability, tuple(binding))
    if not deep:
        return audit
    if cause := too_large(system):
        return replace(audit, findings=(*findings, *not_checked(cause, "structure", "numerics")))
    with sharing_cores():
        return _deepened(audit, system, point, likelihoods)


def _equations(table: pd.DataFrame, tolerance: float) -> Finding:
    failed = table[~table["passed"]]
    if failed.empty:
        return Finding(
            "equations", True, f"All {len(table):,} hold to {tolerance:g} of their size."
        )
    worst = "; ".join(residuals.describe(row) for _, row in failed.head(3).iterrows())
    detail = (
        f"{len(failed):,} of {len(table):,} do not hold to {tolerance:g} of their size. "
        f"The worst: {worst}."
    )
    more = tuple(residuals.describe(row) for row in failed.to_dict("records"))
    return Finding("equations", False, detail, more)


def _checks(model: Model, tolerance: float) -> Iterator[Finding]:
    for name, family in residuals.checked(model, tolerance).groupby("equation", sort=False):
        worst = family.iloc[0]
        where = f" at {worst['index']}" if worst["index"] else ""
        if not worst["passed"]:
            detail = f"{residuals.describe(worst)}. {worst['meaning']}".strip()
        elif np.isnan(worst["slack"]):
            detail = f"Not imposed{where}, yet it holds to {worst['residual']:.1g}."
        elif not family["slack"].any():
            detail = "It holds."
        else:
            detail = f"It holds, with the least room ({worst['slack']:.3g}){where}."
        yield Finding(str(name), bool(worst["passed"]), detail)


def _bounds(system: System, levels: Floats, binding: list[str]) -> Finding:
    room = residuals.TOLERANCE * np.abs(levels)
    with np.errstate(invalid="ignore"):
        outside = (levels + room < system.levels(system.lower)) | (
            levels - room > system.levels(system.upper)
        )
    if outside.any():
        names = listing(label(system.leaves[column]) for column in np.flatnonzero(outside))
        return Finding("bounds", False, f"Outside its bounds: {names}.")
    if binding:
        return Finding("bounds", None, " ".join(binding))
    return Finding("bounds", True, "None binds.")


def _uniqueness(condition: float) -> Finding:
    verb = "pin" if condition > SINGULAR else "may not pin"
    detail = (
        f"The equations {verb} this solution down: their Jacobian's reciprocal condition number "
        f"is {condition:.2g}."
    )
    return Finding("local uniqueness", condition > SINGULAR, detail)


def _dynamics(system: System, point: Floats, stability: Stability) -> list[Finding]:
    detail = (
        f"The largest eigenvalue is {stability.eigenvalue:.4g}, centred on {stability.centre}; "
        "stability needs it below 1."
    )
    findings = [Finding("stability", stability.stable, detail)]
    if stability.stable:
        cause = unreached(system, point)
        detail = f"The law of motion does not lead here from its start: {cause}."
        reached = "The law of motion leads here from its start."
        findings.append(Finding("reach", not cause, detail if cause else reached))
    return findings


def _deepened(
    audit: Audit, system: System, point: Floats, likelihoods: Iterable[Likelihood]
) -> Audit:
    """`audit`, of the values that are in the model and in `point`, with the deep checks added."""
    objectives, obstacle = objectives_of(system.model), ""
    try:
        incidence = lowered_incidence(system)
    except ModelError as refusal:
        incidence, objectives = expression_incidence(system.model), []
        obstacle = f"the objective is not smooth or not complete. {refusal}".removesuffix(".")
    if len(objectives) > 1:
        obstacle = "several objectives are active"
    optimised = bool(incidence.optimised.any())
    verdicts = {finding.name: finding.passed for finding in audit.findings}
    solved = bool(verdicts["equations"]) and verdicts["bounds"] is not False
    # Surplus equations that hold do no harm, and a limit that binds may stand in for a missing one.
    excused = ["degrees of freedom", "over-determined"] if solved else []
    if solved and audit.binding:
        excused.append("under-determined")
    if optimised:
        excused.append("local uniqueness")
    structure = structure_findings(system.model, incidence, likelihoods=likelihoods)
    audit = _with(audit, *structure).excusing(*excused)

    last_checks = [*OPTIMALITY_CHECKS, MULTIPLICITY] if optimised else [MULTIPLICITY]
    goals = system.lower_expressions({goal.name: goal.expr for goal in objectives})
    parts = [part for part in (system.rows, goals) if part.sources]
    values = _values(system, point, incidence, parts)
    if not values.passed:
        rest = ", ".join([*JACOBIAN_CHECKS, "derivatives", *last_checks])
        return _with(
            audit, values, Finding("numerics", None, f"Not checked, for want of values: {rest}.")
        )

    evaluation = evaluation_finding(system, point, goals, objectives)
    # An unused variable may have no value, and a positive one may have reached zero.
    point = np.nan_to_num(point, nan=0, posinf=0, neginf=LOG_OF_ZERO)
    # Of a square system, local uniqueness has already given the verdict.
    must_pin = solved and not audit.binding and verdicts.get("local uniqueness") is not True
    scale = variable_scale(system, point)
    audit = _with(
        audit,
        values,
        *jacobian_findings(system, point, scale, optimised=optimised, must_pin=must_pin),
        derivative_finding(system, point, scale, parts),
        evaluation,
    )
    if not solved:
        return _with(audit, *not_checked("these values are no solution", *last_checks))
    if obstacle:
        audit = _with(audit, *not_checked(obstacle, *OPTIMALITY_CHECKS))
    elif optimised:
        columns = np.flatnonzero(incidence.used)
        findings, prices = optimality_findings(system, objectives[0], columns)
        audit = replace(_with(audit, *findings), shadow_prices=prices)
    if verdicts.get("local uniqueness") and len(system.unknowns):
        finding, others = other_equilibria(system, point)
        return replace(_with(audit, finding), other_equilibria=others)
    reason = "the search needs equations that pin the values down, with none to spare"
    return _with(audit, *not_checked(reason, MULTIPLICITY))


def _with(audit: Audit, *findings: Finding) -> Audit:
    """A deep finding takes the place of the quick one on evaluation."""
    is_deeper = any(finding.name == EVALUATION for finding in findings)
    kept = [each for each in audit.findings if not (is_deeper and each.name == EVALUATION)]
    return replace(audit, findings=(*kept, *findings))


def _values(system: System, point: Floats, incidence: Incidence, parts: list[Lowered]) -> Finding:
    levels = np.array([value_of(leaf) for leaf in system.leaves])
    lacking = ~np.isfinite(levels[: len(incidence.used)]) & incidence.used
    if names := [system.leaves[column].name for column in np.flatnonzero(lacking)]:
        detail = f"There is none for {listing(names)}. Solve the model first."
        return Finding("values", False, detail, tuple(names))
    names = [
        getattr(part.sources[row], "name", part.sources[row])
        for part in parts
        for row in np.flatnonzero(~np.isfinite(part.kernel.at(point).values))
    ]
    if names:
        return Finding("values", False, f"Not defined here: {listing(names)}.", tuple(names))
    return Finding("values", True, "Every unknown has one, and every expression is defined.")
