"""The checks that go beyond residuals and stability, and which of them apply to a model."""

from dataclasses import replace

import numpy as np

from mpec.algebra import Lowered
from mpec.arrays import Floats
from mpec.audit import jacobian, optimality, search
from mpec.audit.derivatives import derivative_finding
from mpec.audit.evaluation import EVALUATION, evaluation_finding
from mpec.audit.findings import Audit, Finding, not_checked
from mpec.audit.incidence import Incidence, lowered_incidence, objectives_of, walked_incidence
from mpec.audit.structure import structure
from mpec.equilibrium.model import value_of
from mpec.equilibrium.system import System
from mpec.equilibrium.units import variable_scale
from mpec.errors import ModelError, listing

LOG_OF_ZERO = -100


def deepened(audit: Audit, system: System, point: Floats) -> Audit:
    """`audit`, of the values that are in the model and in `point`, with the deep checks added."""
    objectives, obstacle = objectives_of(system.model), ""
    try:
        incidence = lowered_incidence(system)
    except ModelError as refusal:
        incidence, objectives = walked_incidence(system.model), []
        obstacle = f"the objective is not smooth or not complete. {refusal}".removesuffix(".")
    if len(objectives) > 1:
        obstacle = "several objectives are active"
    optimised = bool(incidence.optimised.any())
    verdicts = {finding.name: finding.passed for finding in audit.findings}
    solved = bool(verdicts["equations"]) and verdicts["bounds"] is not False
    # Surplus equations that hold do no harm, and a limit that binds may stand in for a missing one.
    excused = ["degrees of freedom", "over-determined"] if solved else []
    excused += ["under-determined"] * bool(solved and audit.binding)
    excused += ["local uniqueness"] * optimised
    audit = _with(audit, *structure(system.model, incidence)).excusing(*excused)

    goals = system.lower_expressions({goal.name: goal.expr for goal in objectives})
    parts = [part for part in (system.rows, goals) if part.sources]
    values = _values(system, point, incidence, parts)
    if not values.passed:
        rest = [*jacobian.NAMES, "derivatives", *optimality.NAMES * optimised]
        detail = f"Not checked, for want of values: {', '.join([*rest, search.NAME])}."
        return _with(audit, values, Finding("numerics", None, detail))

    evaluation = evaluation_finding(system, point, goals, objectives)
    # An unused variable may have no value, and a positive one may have reached zero.
    point = np.nan_to_num(point, nan=0, posinf=0, neginf=LOG_OF_ZERO)
    # Of a square system, local uniqueness has already given the verdict.
    must_pin = solved and not audit.binding and verdicts.get("local uniqueness") is not True
    scale = variable_scale(system, point)
    audit = _with(
        audit,
        values,
        *jacobian.jacobian_findings(system, point, scale, optimised=optimised, must_pin=must_pin),
        derivative_finding(system, point, scale, parts),
        evaluation,
    )
    if not solved:
        names = [*optimality.NAMES * optimised, search.NAME]
        return _with(audit, *not_checked("these values are no solution", *names))
    if obstacle:
        audit = _with(audit, *not_checked(obstacle, *optimality.NAMES))
    elif optimised:
        columns = np.flatnonzero(incidence.used)
        findings, prices = optimality.optimality_findings(system, objectives[0], columns)
        audit = replace(_with(audit, *findings), shadow_prices=prices)
    if verdicts.get("local uniqueness") and len(system.unknowns):
        finding, others = search.search(system, point)
        return replace(_with(audit, finding), other_equilibria=others)
    reason = "the search needs equations that pin the values down, with none to spare"
    return _with(audit, *not_checked(reason, search.NAME))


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
