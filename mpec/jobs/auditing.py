"""`mpec audit`: evaluate the tables of a result folder afresh."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd

from mpec.audit.equilibrium import audit_system
from mpec.audit.findings import Audit, Finding
from mpec.equilibrium.residuals import TOLERANCE
from mpec.equilibrium.solution import Status
from mpec.equilibrium.system import System
from mpec.errors import listing
from mpec.estimation.choices import bounded_system, estimated
from mpec.estimation.fit import Fit
from mpec.estimation.result import mean_gap
from mpec.jobs.inputs import read_targets
from mpec.jobs.stored import Stored, disagreement, open_result, read_columns
from mpec.models.cities import outcomes

log = logging.getLogger(__name__)

# Moments and the objective magnify the rounding of the places' outcomes.
MOMENT_TOLERANCE = 1e-6


def audit_folder(folder: str | Path) -> Audit:
    """Check that the tables in a result folder solve the model, and agree with each other."""
    log.info("Auditing %s", folder)
    stored = open_result(Path(folder))
    wishes = stored.run.settings.estimation
    with stored.run.blamed():
        if stored.estimates:
            free = estimated(stored.model, wishes.free, wishes.fixed)
            system = bounded_system(stored.model, free, wishes.bounds)
        else:
            system = System(stored.model)
    audit = audit_system(system)
    findings = [
        *audit.findings,
        _agrees("places.csv", stored.places, outcomes(stored.model, stored.economy), TOLERANCE),
    ]
    if stored.estimates:
        findings += _estimation(Path(folder), stored, system)
    if audit.stability and audit.stability.stable != stored.record.get("stable"):
        findings.append(Finding("result.json", False, "It is wrong about stability."))
    return replace(audit, findings=(*findings, _status(stored)))


def _agrees(file: str, shown: pd.DataFrame, computed: pd.DataFrame, tolerance: float) -> Finding:
    cause = disagreement(shown, computed, tolerance)
    detail = f"In {file}, {cause}." if cause else "Every number in it follows from the solution."
    return Finding(file, not cause, detail)


def _estimation(folder: Path, stored: Stored, system: System) -> Iterator[Finding]:
    if odd := set(stored.estimates) ^ set(system.free):
        yield Finding("parameters.csv", False, f"It has a row too many or too few: {listing(odd)}.")
    targets = read_targets(stored.run)
    with stored.run.blamed():
        fit = Fit(system, targets, stored.run.settings.estimation.weights)
    point = system.present_point()
    shown = read_columns(folder / "moments.csv", "name", ["data", "model"])
    yield _agrees("moments.csv", shown, fit.table(point), MOMENT_TOLERANCE)

    objective, claimed = fit.objective(fit.at(point)), stored.record.get("objective")
    same = isinstance(claimed, int | float) and math.isclose(
        objective, claimed, rel_tol=MOMENT_TOLERANCE, abs_tol=MOMENT_TOLERANCE**2 * fit.size
    )
    detail = f"It is {objective:.8g}{'' if same else f', but result.json says {claimed}'}."
    yield Finding("objective", same, detail)
    gap, claimed = mean_gap(fit.table(point)), stored.record.get("mean_gap")
    if math.isfinite(gap) and not (
        isinstance(claimed, float) and abs(gap - claimed) < MOMENT_TOLERANCE
    ):
        yield Finding("result.json", False, f"The mean gap is {gap:.6g}, but it says {claimed}.")
    if stored.record.get("stability_binds"):
        yield Finding("requirement", None, "The search was held back by the need for stability.")


def _status(stored: Stored) -> Finding:
    status, message = stored.record.get("status"), stored.record.get("message", "")
    return Finding("status", status == Status.CONVERGED, f"The run ended as {status}. {message}")
