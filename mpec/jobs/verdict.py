"""The verdict on a run's result: the audit of its model, and what result.json says of it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpec.audit.cautions import estimate_cautions
from mpec.audit.findings import NOT_TO_BE_USED, SOUND, Audit, Finding, caution, model_cautions
from mpec.audit.multiplicity import (
    FEW_UNKNOWNS,
    MOST_STARTS,
    MULTIPLICITY,
    QUICK_STARTS,
    other_equilibria,
)
from mpec.audit.solution import audit_system
from mpec.audit.validation import VALIDATION
from mpec.equilibrium.system import System
from mpec.errors import listing
from mpec.estimation.estimator import bounded_system, estimated
from mpec.files.folders import RESULT, owned_files, replace_file
from mpec.files.results import json_text, read_record
from mpec.jobs import inference
from mpec.solvers.linear import sharing_cores
from mpec.study.lab import StoredResult
from mpec.study.subject import Subject
from mpec.study.targets import readers
from mpec.version import __version__
from workpool.store import fingerprint

# Raise it when an audit finds a caution where it found none, or earlier folders will fail theirs.
REVISION = 2
OF_BASELINE = "baseline's "  # How an experiment marks the cautions that it inherits.
CHECKSUM = "checksum"  # The entry of result.json on an estimate that passed its audit.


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
        audit = audit_system(
            system, deep=deep, likelihoods=likelihoods, places=subject.study.places
        )
    if is_estimate and not estimation.require_stable:
        audit = audit.excusing("stability", "reach", with_caution=True)
    audit = audit.adding(*model_cautions(subject.notes))
    is_isolated = any(x.name == "local uniqueness" and x.passed for x in audit.findings)
    is_small = is_isolated and 0 < len(system.unknowns) <= FEW_UNKNOWNS
    if (audit.stability or is_small) and audit.passed and not deep:
        with sharing_cores():
            point, starts = system.present_point(), QUICK_STARTS if system.motion else MOST_STARTS
            finding, others = other_equilibria(system.held(), point, starts)
        audit = replace(audit.adding(finding), other_equilibria=others)
    return audit


def audit_loaded(result: StoredResult) -> Audit:
    """The quick audit of a result that is loaded, without comparing its folder's tables."""
    audit = audit_subject(result.subject, result.estimate is not None)
    audit = audit.adding(*(each.finding for each in result.subject.comparisons()))
    return audit.adding(*estimate_cautions(result.estimate)) if result.estimate else audit


def baseline_cautions(result: StoredResult, afresh: bool = False) -> list[Finding]:
    """All that is in doubt about a baseline, as the cautions of an experiment on it.

    They are those that it records. An audit adds its own if there is no verdict, or `afresh`.
    """
    found = _recorded_cautions(result.record)
    if afresh or not _has_verdict(result.record):
        findings = audit_loaded(result).findings
        found |= {x.name: x.detail for x in findings if x.is_caution or x.passed is False}
    if result.record.get("verdict") == NOT_TO_BE_USED:
        found["audit"] = "The baseline failed its audit. `mpec audit` on its folder says why."
    return [caution(OF_BASELINE + name, detail) for name, detail in found.items()]


def with_verdict(record: Mapping[str, Any], audit: Audit) -> dict[str, Any]:
    """The entries of result.json, led by the verdict and the cautions of `audit`."""
    tests = {x.name: x.detail for x in audit.findings if x.name.startswith(VALIDATION)}
    lead = audit.headline() | ({"validation": tests} if tests else {})
    return {**lead, **record, **lead, "verdict_revision": REVISION}


def record_verdict(folder: Path, audit_of: Callable[[dict[str, Any]], Audit]) -> Audit:
    """Audit a folder that was just written, by a function of its record, and add the verdict."""
    audited = read_record(folder)
    files = _fingerprint(folder)
    try:
        audit = audit_of(audited)
    except KeyboardInterrupt as error:
        error.add_note(f"The result is written; check it with: mpec audit {folder}")
        raise
    if read_record(folder) == audited:  # Or else another result has replaced it meanwhile.
        record = {"format": audited["format"]} | with_verdict(audited, audit)
        if audit.passed and record.get("job") == "estimate":
            record[CHECKSUM] = checksum(folder, record, files)
        replace_file(folder / RESULT, json_text(record))
    return audit


def checksum(folder: Path, record: Mapping[str, Any], files: str | None = None) -> str:
    """Of a `folder`'s `record` and `files`, and of the rules by which an audit would judge them."""
    entries = json_text({key: entry for key, entry in record.items() if key != CHECKSUM})
    rules = __version__, REVISION, inference.REVISION
    return fingerprint(rules, entries, files or _fingerprint(folder))


def _fingerprint(folder: Path) -> str:
    paths = (folder / name for name in sorted(owned_files(folder, RESULT) - {RESULT}))
    return fingerprint(*(path.read_bytes() if path.is_file() else None for path in paths))


def understated(record: Mapping[str, Any], audit: Audit) -> Iterator[Finding]:
    """A failure, if result.json leaves out a caution that the audit found when it was written."""
    stated = {} if record.get("verdict") == SOUND else _recorded_cautions(record)
    # A longer search may find an equilibrium that the first did not.
    due = (each.name for each in audit.cautions if not each.name.endswith(MULTIPLICITY))
    if _has_verdict(record) and (missing := [name for name in due if name not in stated]):
        detail = f"The verdict in result.json leaves out the cautions on: {listing(missing)}."
        yield Finding("verdict", False, f"{detail} Restore the file, or run again.")


def _has_verdict(record: Mapping[str, Any]) -> bool:
    return bool(record.get("verdict")) and record.get("verdict_revision", REVISION) == REVISION


def _recorded_cautions(record: Mapping[str, Any]) -> dict[str, str]:
    try:
        return {str(each["name"]): str(each["detail"]) for each in record["cautions"]}
    except (LookupError, TypeError):
        return {}
