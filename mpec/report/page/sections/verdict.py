"""The verdict, and the audit behind it."""

from dataclasses import dataclass
from pathlib import Path

from mpec.audit.findings import Audit, counted
from mpec.errors import InputError, listing
from mpec.jobs.auditing import audit_stored
from mpec.jobs.derived import REJECTED
from mpec.jobs.stored import open_result
from mpec.report.page.blocks import Banner, Blocks, Checks, Facts, Note, Table
from mpec.report.page.numbers import number, percent
from mpec.report.page.view import ResultView
from mpec.study.subject import Subject

MOST_LIMITS = 5


@dataclass(frozen=True)
class Review:
    """A fresh audit, or else the `obstacle` to one. `subject` is the model, if it was rebuilt."""

    subject: Subject | None
    audit: Audit | None
    deep: bool = True
    obstacle: str = ""


def review(folder: Path, deep: bool, cache: str | Path | None, trust_code: bool) -> Review:
    subject = None
    try:
        stored = open_result(folder, cache, trust_code)
        subject = stored.subject
        return Review(subject, audit_stored(stored, deep=deep), deep)
    except InputError as error:
        return Review(subject, None, deep, str(error))


def unconverged(result: ResultView, warning: str) -> Banner:
    status = str(result.record.get("status")).replace("_", " ")
    text = f"{result.record.get('message', '')}{warning}"
    return Banner(f"Do not use: it ended as “{status}”", text, "bad")


def banner(result: ResultView, checked: Review) -> Banner:
    message = str(result.record.get("message", ""))
    if not result.converged:
        return unconverged(result, " Every number below is from its last iterate, and no result.")
    if checked.audit is None:
        text = f"The folder says that the run converged, but this is unchecked. {checked.obstacle}"
        return Banner("Not audited", text, "caution")
    findings = checked.audit.findings
    if failed := [finding.name for finding in findings if finding.passed is False]:
        text = f"The folder says that the run converged, but these checks fail: {listing(failed)}."
        return Banner("Do not use: the audit failed", text, "bad")
    passed = counted(sum(finding.passed is True for finding in findings), "check")
    text = f"{message} Evaluated afresh for this report, the stored tables pass {passed}."
    return Banner("Converged, and the audit passed", text, "good")


def verdict(result: ResultView, checked: Review) -> Blocks:
    record, audit = result.record, checked.audit
    yield Facts(_headlines(result, audit), large=True)
    for finding in audit.findings if audit else ():
        if finding.passed is False and finding.name != "status":
            yield Note(f"{finding.name}: {finding.detail}", "bad")
    if audit and audit.other_equilibria:
        others = len(audit.other_equilibria)
        yield Note(
            f"This equilibrium is not the only one: the audit found {others} more.", "caution"
        )
    binding = record.get("binding") or ()
    for sentence in binding[:MOST_LIMITS]:
        yield Note(sentence, "caution")
    if len(binding) > MOST_LIMITS:
        yield Note(f"result.json lists {len(binding) - MOST_LIMITS:,} more that bind.", "caution")
    if weak := (record.get("identification") or {}).get("weak"):
        yield Note(f"Identification is weak in {counted(len(weak), 'direction')}.", "caution")
    if (p := (record.get("j_test") or {}).get("p_value")) is not None and p < REJECTED:
        yield Note(f"The J test rejects the model's moments, with p = {number(p, 2)}.", "caution")
    for job in record.get("unfinished") or ():
        yield Note(f"The {job} was asked for, and was not finished.", "caution")
    if "truth" in record or "simulation" in result.settings:
        yield Note("This run uses simulated data.")
    yield from map(Note, record.get("notes") or ())


def _headlines(result: ResultView, audit: Audit | None) -> dict[str, str]:
    record, figures = result.record, {}
    if record.get("job") == "estimate":
        figures["Parameters"] = f"{len(result.parameters):,}"
    if record.get("mean_gap") is not None and not result.zero_targets:
        figures["Mean gap to the targets"] = percent(record["mean_gap"])
    if record.get("log_likelihood") is not None:
        figures["Log-likelihood"] = number(record["log_likelihood"], 6)
    if record.get("objective") is not None:
        figures["Objective"] = number(record["objective"])
    if audit:
        figures["Largest residual"] = number(audit.max_residual, 2)
        if audit.stability:
            kind = "Stable" if audit.stability.stable else "Unstable"
            figures[f"{kind}: largest eigenvalue"] = number(audit.stability.eigenvalue, 3)
    return figures


def findings(checked: Review) -> Blocks:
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
        yield Table("Worst residual of each equation", worst.rename(columns={"index": "at"}))
