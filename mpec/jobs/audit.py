"""`mpec audit`: evaluate the tables of a result folder afresh, or the structure of a run."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pyomo.environ as pyo

from mpec.algebra import evaluate
from mpec.audit.findings import Audit, Finding, not_checked
from mpec.audit.structure import audit_structure
from mpec.equilibrium.residuals import RESIDUAL_TOLERANCE
from mpec.equilibrium.solution import Status
from mpec.files.results import TIDY, read_record
from mpec.files.run_file import Run
from mpec.jobs.experiments import audit_experiment
from mpec.jobs.result_folder import Stored, open_result
from mpec.jobs.verdict import audit_subject, understated
from mpec.jobs.verification import (
    estimation_findings,
    outcomes_agree,
    recorded,
    validation_findings,
)
from mpec.study.subject import Subject
from mpec.study.targets import readers

log = logging.getLogger(__name__)


def audit_run(run: Run, *, cache: str | Path | None = None) -> Audit:
    """The audit of the structure of a `run`'s model, which solves nothing.

    `cache` is as for `solve_run`.
    """
    subject = Subject(run, cache)
    with subject.blamed():
        return audit_structure(subject.model, likelihoods=readers(subject.run, subject.study))


def audit_folder(
    folder: str | Path,
    *,
    deep: bool = False,
    cache: str | Path | None = None,
    trust_code: bool = False,
) -> Audit:
    """The audit of whether a result folder's tables solve the model, and agree with each other.

    Args:
        folder: That of a solve, an estimate or an experiment.
        deep: Add the numerical checks of `audit_solution`, and those of an estimate's optimum.
        cache: As for `solve_run`.
        trust_code: Run the folder's model file, although this user has not run it before.
    """
    log.info("Auditing %s", folder)
    if read_record(Path(folder)).get("job") == "experiment":
        return audit_experiment(Path(folder), cache=cache, trust_code=trust_code)
    return audit_stored(open_result(Path(folder), cache, trust_code), deep=deep)


def audit_stored(stored: Stored, *, deep: bool = False) -> Audit:
    """The audit of a solve or an estimate that is already open."""
    subject, is_estimate = stored.subject, stored.record.get("job") == "estimate"
    audit = audit_subject(subject, is_estimate, deep)
    findings, tables = list(audit.findings), subject.tables()
    if TIDY in stored.record:  # A folder from before there were tidy tables has none.
        tables |= subject.tidy_tables(tables)
    findings += [
        outcomes_agree(stored, name, table, RESIDUAL_TOLERANCE) for name, table in tables.items()
    ]
    findings += validation_findings(stored)
    if not is_estimate:
        findings += _objective(stored)
    elif audit.residuals["passed"].all():
        findings += estimation_findings(stored, deep)
    else:
        findings += not_checked("this is no equilibrium", "estimate")
    if audit.stability and audit.stability.stable != stored.record.get("stable"):
        findings.append(Finding("result.json", False, "It is wrong about stability."))
    audit = replace(audit, findings=(*findings, _status(stored)))
    return audit.adding(*understated(stored.record, audit)) if audit.passed else audit


def _objective(stored: Stored) -> Iterator[Finding]:
    for objective in stored.subject.model.pyomo.component_data_objects(pyo.Objective, active=True):
        yield recorded("objective", stored.record.get("objective"), evaluate([objective.expr])[0])


def _status(stored: Stored) -> Finding:
    status, message = stored.record.get("status"), stored.record.get("message", "")
    return Finding("status", status == Status.CONVERGED, f"The run ended as {status}. {message}")
