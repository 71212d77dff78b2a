"""Audit the values that are now in a model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mpec.algebra.verification import Disagreement
from mpec.arrays import Floats
from mpec.audit.deep import deepened
from mpec.audit.evaluation import EVALUATION, broken_constraints, lowering_finding
from mpec.audit.findings import Audit, Finding, not_checked
from mpec.audit.structure import as_model, refused, unevaluated
from mpec.equilibrium import residuals
from mpec.equilibrium.matrix_free import local_properties
from mpec.equilibrium.model import Model, value_of
from mpec.equilibrium.motion import unreached
from mpec.equilibrium.names import label
from mpec.equilibrium.solution import SINGULAR
from mpec.equilibrium.stability import Stability
from mpec.equilibrium.system import System, too_large
from mpec.equilibrium.units import binding_limits
from mpec.errors import ModelError, listing
from mpec.solvers.threads import sharing_cores


def audit_solution(
    model: Model | Any, *, tolerance: float = residuals.TOLERANCE, deep: bool = False
) -> Audit:
    """Audit the values in a `Model` or a bare Pyomo model, whatever solver put them there.

    It looks at residuals, checks, bounds, local uniqueness and stability. `deep` adds the model's
    structure, its numerics, the conditions for an optimum and a search for other equilibria.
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
    system: System, tolerance: float = residuals.TOLERANCE, deep: bool = False
) -> Audit:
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
            findings.append(Finding("stability", None, "Not checked: this is no equilibrium."))
    elif len(system.equations) == len(system.unknowns):
        condition, stability = local_properties(system, point)
        detail = f"The Jacobian's reciprocal condition number is {condition:.2g}."
        findings.append(Finding("local uniqueness", condition > SINGULAR, detail))
        if stability:
            with sharing_cores(), system.model.restored():
                findings += _dynamics(system, point, stability)
    audit = Audit(tuple(findings), table, stability, tuple(binding))
    if not deep:
        return audit
    if cause := too_large(system):
        return replace(audit, findings=(*findings, *not_checked(cause, "structure", "numerics")))
    with sharing_cores():
        return deepened(audit, system, point)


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
    return (
        Finding("bounds", None, " ".join(binding))
        if binding
        else Finding("bounds", True, "None binds.")
    )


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
