"""The verdict on a run's result: the audit of its model, and what result.json says of it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpec.audit.cautions import estimate_cautions
from mpec.audit.findings import SOUND, Audit, Finding, not_checked
from mpec.audit.multiplicity import MULTIPLICITY
from mpec.audit.solution import audit_system
from mpec.equilibrium.system import System
from mpec.errors import listing
from mpec.estimation.estimator import bounded_system, estimated
from mpec.files.folders import RESULT, replace_file
from mpec.files.results import json_text, read_record
from mpec.study.lab import StoredResult
from mpec.study.subject import Subject
from mpec.study.targets import readers

# Raise it when an audit finds a caution where it found none, or earlier folders will fail theirs.
REVISION = 1
OF_BASELINE = "baseline's "  # How an experiment marks the cautions that it inherits.


def audit_subject(subject: Subject, is_estimate: bool, deep: bool = False) -> Audit:
    """The audit of the values in a run's model. It reads no result folder."""
    model, estimation = subject.model, subject.run.settings.estimation
    with subject.blamed():
        if is_estimate:
            free = estimated(model, estimation.free, estimation.fixed)
            system = bounded_system(model, free, estimation.bounds)
        else:
            system = System(model)
        likelihoods = readers(subject.run, subject.study) if is_estimate else []
        audit = audit_system(system, deep=deep, likelihoods=likelihoods)
    if is_estimate and not estimation.require_stable:
        audit = audit.excusing("stability", "reach", with_caution=True)
    if audit.stability and not deep:
        audit = audit.adding(*not_checked("the search is left to `mpec audit`", MULTIPLICITY))
    return audit


def audit_loaded(result: StoredResult) -> Audit:
    """The quick audit of a result that is loaded, without comparing its folder's tables."""
    audit = audit_subject(result.subject, result.estimate is not None)
    audit = audit.adding(*(each.finding for each in result.subject.comparisons()))
    return audit.adding(*estimate_cautions(result.estimate)) if result.estimate else audit


def baseline_cautions(result: StoredResult) -> list[Finding]:
    """All that is in doubt about a baseline, as the cautions of an experiment on it."""
    return [
        replace(each, name=OF_BASELINE + each.name, passed=None, is_caution=True)
        for each in audit_loaded(result).findings
        if each.is_caution or each.passed is False
    ]


@contextmanager
def auditing(out: Path) -> Iterator[None]:
    """Say, of an audit that is cut short, that the result is written all the same."""
    try:
        yield
    except KeyboardInterrupt as error:
        error.add_note(f"The result is written; check it with: mpec audit {out}")
        raise


def with_verdict(record: Mapping[str, Any], audit: Audit) -> dict[str, Any]:
    """The entries of result.json, led by the verdict and the cautions of `audit`."""
    return {**audit.headline(), **record, **audit.headline(), "verdict_revision": REVISION}


def record_verdict(folder: Path, audited: dict[str, Any], audit: Audit) -> None:
    """Put the verdict into result.json, unless another result has replaced the `audited` record."""
    if read_record(folder) == audited:
        record = {"format": audited["format"]} | with_verdict(audited, audit)
        replace_file(folder / RESULT, json_text(record))


def understated(record: Mapping[str, Any], audit: Audit) -> Iterator[Finding]:
    """A failure, if result.json leaves out a caution that the audit found when it was written."""
    if not record.get("verdict") or record.get("verdict_revision", REVISION) != REVISION:
        return
    stated = record.get("cautions")
    stated = stated if isinstance(stated, list) else []
    names = [each.get("name") for each in stated if isinstance(each, dict)]
    due = [each.name for each in audit.cautions if each.name != MULTIPLICITY]
    missing = due if record["verdict"] == SOUND else [name for name in due if name not in names]
    if missing:
        detail = f"The verdict in result.json leaves out the cautions on: {listing(missing)}."
        yield Finding("verdict", False, f"{detail} Restore the file, or run again.")
