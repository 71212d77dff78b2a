"""Audit the values of a solution.

The *quick* audit looks at residuals, pairs, checks, bounds, local uniqueness and stability. The
*deep* audit adds the checks of structure, numerics, optimality and multiplicity that apply. Local
uniqueness, stability and multiplicity are judged with any fundamentals held.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mpec.algebra.verification import Disagreement
from mpec.arrays import Floats
from mpec.audit.cautions import growth_cautions
from mpec.audit.complementarity import pair_findings, piecewise_optimality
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
    values_finding,
)
from mpec.audit.optimality import OPTIMALITY_CHECKS
from mpec.audit.structure import (
    as_model,
    expression_incidence,
    lowered_incidence,
    refused,
    structure_findings,
)
from mpec.audit.tipping import with_distance_to_tipping
from mpec.equilibrium import residuals
from mpec.equilibrium.dynamics import unreached
from mpec.equilibrium.linearisation import SINGULAR_CONDITION, Stability, local_properties
from mpec.equilibrium.model import Model, value_of
from mpec.equilibrium.names import label
from mpec.equilibrium.optimisation import lowered_objectives, objectives_of
from mpec.equilibrium.solution import not_invertible
from mpec.equilibrium.system import System, too_large
from mpec.equilibrium.undeclared import why_unchecked, with_undeclared_inversion
from mpec.equilibrium.units import binding_limits, variable_scale
from mpec.errors import ModelError, listing
from mpec.estimation.likelihoods import Likelihood
from mpec.solvers.linear import sharing_cores

LOG_OF_ZERO = -100  # Stands for the logarithm of a positive variable that has reached zero.


def audit_solution(
    model: Model | Any, *, tolerance: float = residuals.RESIDUAL_TOLERANCE, deep: bool = False
) -> Audit:
    """The audit of a model's values: residuals, checks, bounds, local uniqueness and stability.

    `model` is a `Model` or a bare Pyomo model, whatever solver put the values there. A residual
    passes within `tolerance` of its constraint's size. `deep` adds the model's structure, its
    numerics, the conditions for an optimum and a search for other equilibria.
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
    tolerance: float = residuals.RESIDUAL_TOLERANCE,
    deep: bool = False,
    likelihoods: Iterable[Likelihood] = (),
    *,
    with_tipping: bool = True,
    places: Mapping[str, Any] | None = None,
    at: Floats | None = None,
) -> Audit:
    """Audit a compiled system as `audit_solution` would. The `likelihoods` use parameters too.

    A study's `places` give the units in which its state is named. A quick audit may be `at` a
    point, in place of the values in the Pyomo model.
    """
    levels = np.array([*map(value_of, system.leaves)]) if at is None else system.levels(at)
    point = system.coordinates(levels) if at is None else at
    table = residuals.imposed(system := system.piece_at(point), point, tolerance)
    findings = [_equations(table, tolerance), *pair_findings(system, point, tolerance)]
    findings += _checks(residuals.checked(system, tolerance, at))
    with np.errstate(invalid="ignore"):
        binding = binding_limits(system, point)
    findings += [_bounds(system, levels, binding), lowering_finding(system.rows)]
    stability = None
    if not table["passed"].all():
        if system.model.motion:
            findings += not_checked("this is no equilibrium", "stability")
    elif system.is_square:
        if len(system.fundamentals):
            findings.append(_inversion(system, point))
        condition, stability = local_properties(system.held(), point)
        findings.append(_uniqueness(condition))
        stability, advice = with_undeclared_inversion(system, point, stability)
        if advice:
            findings.append(Finding("inversion", None, advice))
        if stability or condition > SINGULAR_CONDITION:
            with sharing_cores():
                findings += _dynamics(system, point, stability)
        if not system.observes_state:
            findings += growth_cautions(system.model, places, levels[system.held().states])
    audit = Audit(tuple(findings), table, stability, tuple(binding))
    if with_tipping and system.is_square:
        audit = with_distance_to_tipping(audit, system, point)
    if not deep:
        return audit
    if cause := too_large(system):
        return audit.adding(*not_checked(cause, "structure", "numerics"))
    with sharing_cores():
        return _deepened(audit, system, point, likelihoods)


def _equations(table: pd.DataFrame, tolerance: float) -> Finding:
    failed = table[~table["passed"]]
    if failed.empty:
        detail = f"All {len(table):,} hold to {tolerance:g} of their size."
        return Finding("equations", True, detail)
    more = tuple(residuals.describe(row) for row in failed.to_dict("records"))
    detail = (
        f"{len(failed):,} of {len(table):,} do not hold to {tolerance:g} of their size. "
        f"The worst: {'; '.join(more[:3])}."
    )
    return Finding("equations", False, detail, more)


def _checks(table: pd.DataFrame) -> Iterator[Finding]:
    for name, family in table.groupby("equation", sort=False):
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
    room = residuals.RESIDUAL_TOLERANCE * np.abs(levels)
    low, high = system.levels(system.lower), system.levels(system.upper)
    with np.errstate(invalid="ignore"):
        outside = (levels + room < low) | (levels - room > high)
    if outside.any():
        names = listing(label(system.leaves[column]) for column in np.flatnonzero(outside))
        return Finding("bounds", False, f"Outside its bounds: {names}.")
    if binding:
        return Finding("bounds", None, " ".join(binding))
    return Finding("bounds", True, "None binds.")


def _uniqueness(condition: float) -> Finding:
    verb = "pin" if condition > SINGULAR_CONDITION else "may not pin"
    detail = (
        f"The equations {verb} this solution down: their Jacobian's reciprocal condition number "
        f"is {condition:.2g}."
    )
    return Finding("local uniqueness", condition > SINGULAR_CONDITION, detail)


def _inversion(system: System, point: Floats) -> Finding:
    if not (condition := local_properties(system, point)[0]) > SINGULAR_CONDITION:
        return Finding("inversion", False, not_invertible(system.model))
    detail = (
        f"It is locally unique: the observations pin {_backed_out(system)} down, with a reciprocal "
        f"condition number of {condition:.2g}."
    )
    return Finding("inversion", True, detail)


def _backed_out(system: System) -> str:
    return listing(dict.fromkeys(each.name for each in system.model.inversions))


def _dynamics(system: System, point: Floats, stability: Stability | None) -> list[Finding]:
    if stability is None:
        cause = why_unchecked(system)
        return not_checked(cause, "stability") if cause else []
    is_inverted = bool(len(system.fundamentals))
    detail = (
        f"{f'With {_backed_out(system)} held, the' if is_inverted else 'The'} largest eigenvalue "
        f"is {stability.eigenvalue:.4g}, centred on {stability.centre}; stability needs it below 1."
    )
    findings = [Finding("stability", stability.stable, detail)]
    if stability.stable and not system.observes_state:
        cause = unreached(system.on(None).held(), point)
        detail = f"The law of motion does not lead here from its start: {cause}."
        reached = "The law of motion leads here from its start."
        # An economy that is seen here has got here somehow.
        passed = None if cause and is_inverted else not cause
        findings.append(Finding("reach", passed, detail if cause else reached))
    return findings


def _deepened(
    audit: Audit, system: System, point: Floats, likelihoods: Iterable[Likelihood]
) -> Audit:
    """`audit`, of the values that are in the model and in `point`, with the deep checks added."""
    try:
        goals = lowered_objectives(system)
        incidence = lowered_incidence(system, goals)
        obstacle = "several objectives are active" if len(goals.sources) > 1 else ""
    except ModelError as refusal:
        goals, incidence = system.lower_expressions({}), expression_incidence(system.model)
        obstacle = f"the objective is not smooth or not complete. {refusal}".removesuffix(".")
    optimised = incidence.optimised
    verdicts = {finding.name: finding.passed for finding in audit.findings}
    solved = bool(verdicts["equations"]) and verdicts["bounds"] is not False
    # Surplus equations that hold do no harm, and a limit that binds may stand in for a missing one.
    excused = ["degrees of freedom", "over-determined"] if solved else []
    if solved and audit.binding:
        excused.append("under-determined")
    if optimised:
        excused.append("local uniqueness")
    structure = structure_findings(system.model, incidence, likelihoods=likelihoods)
    values = values_finding(system, point, incidence.used, goals)
    audit = audit.adding(*structure, values).excusing(*excused)

    last_checks = [*OPTIMALITY_CHECKS, MULTIPLICITY] if optimised else [MULTIPLICITY]
    if not values.passed:
        rest = ", ".join([*JACOBIAN_CHECKS, "derivatives", *last_checks])
        return audit.adding(Finding("numerics", None, f"Not checked, for want of values: {rest}."))

    evaluation = evaluation_finding(system, point, goals)
    # An unused variable may have no value, and a positive one may have reached zero.
    point = np.nan_to_num(point, nan=0, posinf=0, neginf=LOG_OF_ZERO)
    # Of a square system, local uniqueness has already given the verdict.
    must_pin = solved and not audit.binding and verdicts.get("local uniqueness") is not True
    scale = variable_scale(system, point)
    # The deep finding on evaluation takes the place of the quick one.
    others = tuple(finding for finding in audit.findings if finding.name != EVALUATION)
    audit = replace(audit, findings=others).adding(
        *jacobian_findings(system, point, scale, optimised=optimised, must_pin=must_pin),
        derivative_finding(system, point, scale, goals),
        evaluation,
    )
    if not solved:
        return audit.adding(*not_checked("these values are no solution", *last_checks))
    if obstacle:
        audit = audit.adding(*not_checked(obstacle, *OPTIMALITY_CHECKS))
    elif optimised:
        (objective,), columns = objectives_of(system.model), np.flatnonzero(incidence.used)
        findings, prices = piecewise_optimality(system, point, objective, columns)
        audit = replace(audit.adding(*findings), shadow_prices=prices)
    if verdicts.get("local uniqueness") and len(system.unknowns):
        finding, equilibria = other_equilibria(system.on(None).held(), point)
        return replace(audit.adding(finding), other_equilibria=equilibria)
    reason = "the search needs equations that pin the values down, with none to spare"
    return audit.adding(*not_checked(reason, MULTIPLICITY))
