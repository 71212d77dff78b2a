"""Whether a solve or an estimate can be used: the verdict, the audit behind it, and the inputs.

A notebook and an experiment's page word their verdicts with the same functions.
"""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from mpec.audit.findings import Audit, Finding, plain_notes, unchecked_stability
from mpec.audit.validation import VALIDATION
from mpec.display import number
from mpec.equilibrium.linearisation import Stability
from mpec.errors import InputError, counted, listing
from mpec.files.folders import RESULT
from mpec.files.results import json_text
from mpec.jobs.result_folder import open_result
from mpec.jobs.verification import audit_stored
from mpec.report.blocks import Banner, Blocks, Checks, Facts, Listing, Note, PageTable
from mpec.report.formatting import capitalised, percent
from mpec.study.figures import ResultView
from mpec.study.subject import Subject
from mpec.version import __version__

# Enough characters of a file's hash to tell two versions apart.
DIGEST_LENGTH = 12


@dataclass(frozen=True)
class Review:
    """A fresh audit, or else the `obstacle` to one. `subject` is the model, if it was rebuilt."""

    subject: Subject | None
    audit: Audit | None
    deep: bool = True
    obstacle: str = ""


def review(folder: Path, deep: bool, cache: str | Path | None, trust_code: bool) -> Review:
    """Audit a folder afresh. Bad input is an obstacle to the audit, and none to the report."""
    subject = None
    try:
        stored = open_result(folder, cache, trust_code)
        subject = stored.subject
        return Review(subject, audit_stored(stored, deep=deep), deep)
    except InputError as error:
        return Review(subject, None, deep, str(error))


def unconverged(status: Any, text: str) -> Banner:
    """The verdict on a run that did not converge."""
    return Banner(f"Do not use: it ended as “{str(status).replace('_', ' ')}”", text, "bad")


def sound(headline: str, text: str, findings: Iterable[Finding]) -> Banner:
    """The verdict on a result that failed no check. It is green only if there is no caution."""
    if cautions := [finding for finding in findings if finding.is_caution]:
        return Banner("Sound with cautions", f"{headline}. {text}".strip(), "caution", cautions)
    return Banner(headline, text, "good")


def failures(findings: Iterable[Finding]) -> str:
    """The names of the checks that failed, as text; empty if none did."""
    return listing(finding.name for finding in findings if finding.passed is False)


def passes(findings: Iterable[Finding]) -> str:
    """How many checks passed, as text."""
    return counted(sum(finding.passed is True for finding in findings), "check")


def headline_figures(
    fit: Mapping[str, Any], residual: float | None, stability: Stability | None
) -> dict[str, str]:
    """The figures below a verdict, by label. `fit` has entries as result.json does."""
    figures = {}
    if pd.notna(fit.get("mean_gap")):
        figures["Mean gap to the targets"] = percent(fit["mean_gap"])
    if fit.get("log_likelihood") is not None:
        figures["Log-likelihood"] = number(fit["log_likelihood"], 6)
    if fit.get("objective") is not None:
        figures["Objective"] = number(fit["objective"])
    if residual is not None:
        figures["Largest residual"] = number(residual, 2)
    if stability:
        kind = "Stable" if stability.stable else "Unstable"
        figures[f"{kind}: largest eigenvalue"] = number(stability.eigenvalue, 3)
    return figures


def banner(result: ResultView, checked: Review) -> Banner:
    """The verdict on a solve or an estimate."""
    message = str(result.record.get("message", ""))
    if not result.converged:
        text = f"{message} Every number below is from its last iterate, and no result."
        return unconverged(result.record.get("status"), text)
    if checked.audit is None:
        text = f"The folder says that the run converged, but this is unchecked. {checked.obstacle}"
        return Banner("Not audited", text, "caution")
    if failed := failures(checked.audit.findings):
        text = f"The folder says that the run converged, but these checks fail: {failed}."
        return Banner("Do not use: the audit failed", text, "bad")
    passed = passes(checked.audit.findings)
    text = f"{message} Evaluated afresh for this report, the stored tables pass {passed}."
    text = f"{text} {unchecked_stability(checked.audit.findings)}".strip()
    return sound("Converged, and the audit passed", text, checked.audit.findings)


def summary(result: ResultView, checked: Review) -> Blocks:
    """The headline figures, the checks that failed, and the notes."""
    record, audit = result.record, checked.audit
    yield Facts(_headlines(result, audit), large=True)
    for finding in audit.findings if audit else ():
        if finding.passed is False and finding.name != "status":
            yield Note(f"{finding.name}: {finding.detail}", "bad")
        elif finding.name.startswith(VALIDATION) and not finding.is_caution:
            yield Note(f"{capitalised(finding.name)}. {finding.detail}")
    if "truth" in record or "simulation" in result.settings:
        yield Note("This run uses simulated data.")
    yield from map(Note, plain_notes(record.get("notes") or (), audit))


def _headlines(result: ResultView, audit: Audit | None) -> dict[str, str]:
    fit = dict(result.record)
    count = {"Parameters": f"{len(result.parameters):,}"} if fit.get("job") == "estimate" else {}
    if fit.get("mean_gap") is not None and result.zero_targets:
        del fit["mean_gap"]
    checked = (audit.max_residual, audit.stability) if audit else (None, None)
    return count | headline_figures(fit, *checked)


def findings(checked: Review) -> Blocks:
    """The audit's findings and worst residuals."""
    if checked.audit is None:
        yield Note(f"There is no audit. {checked.obstacle}", "caution")
        return
    depth = "" if checked.deep else " The deep checks were left out; `mpec audit` makes them."
    yield Note(
        "The model was rebuilt from the folder's inputs when this report was written, and "
        f"evaluated at the numbers in its tables.{depth}"
    )
    yield Checks(checked.audit.findings)
    if len(worst := checked.audit.worst):
        yield PageTable("Worst residual of each equation", worst.rename(columns={"index": "at"}))


def provenance(result: ResultView) -> Blocks:
    """The versions, files and settings behind a result."""
    record = result.record
    keys = ("job", "run", "name", "model", "seed", "format")
    facts = {key.title(): str(record[key]) for key in keys if record.get(key) is not None}
    facts |= {"Report written by": f"mpec {__version__}"}
    yield Facts(facts | {name: str(version) for name, version in record["versions"].items()})

    rows: list[tuple[str, int | None, str]] = []
    for file in [RESULT, *record["files"]]:
        if (path := result.path(file)).is_file():
            digest = hashlib.sha256(content := path.read_bytes()).hexdigest()[:DIGEST_LENGTH]
            rows.append((file, len(content), digest))
        else:
            rows.append((file, None, "missing"))
    yield PageTable(
        "Files",
        pd.DataFrame(rows, columns=["file", "bytes", "SHA-256"]),
        "As they were when this report was written. Each digest is cut to its first characters.",
    )
    if result.has("dropped.csv"):
        yield PageTable("Rows of the inputs that were left out", result.table("dropped.csv"))
    if settings := record.get("settings"):
        try:
            text = tomli_w.dumps(settings)
        except TypeError:  # TOML has no null, which is how result.json holds an infinite cost.
            text = json_text(settings)
        yield Listing("The run's settings", text)
