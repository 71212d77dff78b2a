"""Whether an experiment can be used, and its headline numbers."""

from pathlib import Path

from mpec.audit.findings import Finding, counted
from mpec.errors import InputError, SolveError, listing
from mpec.files.folders import RESULT
from mpec.jobs.experiments import audit_experiment, is_stale
from mpec.report.page.blocks import Banner, Blocks, Checks, Facts, Note
from mpec.report.page.numbers import header, number
from mpec.report.page.sections.verdict import Review, unconverged
from mpec.report.page.view import ResultView
from mpec.report.rounding import UNCHANGED

FOLDER = "experiments"
# More totals than this are a list, and no longer headlines.
MOST_HEADLINES = 12


def folders_in(folder: Path) -> list[Path]:
    found = sorted(path.parent for path in folder.glob(f"{FOLDER}/*/{RESULT}"))
    # A folder that is being written has a draft or its previous version beside it.
    return [
        path for path in found if not path.name.startswith(".") and ".previous-" not in path.name
    ]


def host_of(folder: Path) -> Path | None:
    """The result among whose experiments this folder lies."""
    around = folder.resolve().parent
    return around.parent if around.name == FOLDER and (around.parent / RESULT).is_file() else None


def review(result: ResultView, cache: str | Path | None, trust_code: bool) -> Review | None:
    """Run it again. None if it did not converge, which needs no second look."""
    if not result.converged:
        return None
    try:
        return Review(None, audit_experiment(result.folder, cache=cache, trust_code=trust_code))
    except (InputError, SolveError) as error:
        return Review(None, None, obstacle=str(error))


def banner(result: ResultView, checked: Review | None, is_host_trusted: bool = True) -> Banner:
    """Without `checked`, this rests on the audit that the folder records."""
    if not result.converged:
        return unconverged(result, "")
    message, findings = str(result.record.get("message", "")), _findings(result, checked)
    if failed := [finding.name for finding in findings if finding.passed is False]:
        text = f"These checks fail: {listing(failed)}."
        return Banner("Do not use: its audit failed", text, "bad")
    if (host := host_of(result.folder)) and is_stale(result.folder, host):
        text = "Its baseline has changed since it ran. Run the experiment again."
        return Banner("Out of date", text, "caution")
    if not is_host_trusted:
        return Banner("Its baseline is in doubt", "See the verdict at the top.", "caution")
    if checked and checked.audit is None:
        text = f"The folder says that it converged, but this is unchecked. {checked.obstacle}"
        return Banner("Not audited", text, "caution")
    ending = "Converged after a jump" if result.record.get("jumped") else "Converged"
    if checked:
        passed = counted(sum(finding.passed is True for finding in findings), "check")
        text = f"{message} Run again for this report, it passes {passed}."
        return Banner(f"{ending}, and the audit passed", text, "good")
    if not findings:
        return Banner("Converged, but it records no audit", message, "caution")
    if not any(finding.passed for finding in findings):
        return Banner("Computed from the baseline", message, "good")
    return Banner(f"{ending}, and its audit passed when it ran", message, "good")


def cautions(result: ResultView) -> list[Note]:
    """What qualifies an experiment that can be used."""
    sentences = [
        f"{finding.name}: {finding.detail}"
        for finding in _findings(result, None)
        if finding.name.endswith("sweep") and finding.passed is None
    ]
    if result.record.get("jumped"):
        sentences.append("The economy left the baseline's branch on the way.")
    if result.record.get("stable") is False:
        sentences.append("An equilibrium in it is unstable.")
    return [Note(sentence, "caution") for sentence in sentences]


def headlines(result: ResultView) -> Blocks:
    totals = {
        header(name): number(0 if _is_rounding(name, value) else value, 3)
        for name, value in (result.record.get("totals") or {}).items()
    }
    yield Facts(totals, large=len(totals) <= MOST_HEADLINES)
    yield from cautions(result)
    yield from map(Note, result.record.get("notes") or ())


def audit(result: ResultView, checked: Review | None = None) -> Blocks:
    if findings := _findings(result, checked):
        yield Checks(findings)
    else:
        yield Note("The experiment records no audit.", "absent")


def _is_rounding(name: str, value: float | None) -> bool:
    return name.endswith("_pct") and value is not None and abs(value) < UNCHANGED


def _findings(result: ResultView, checked: Review | None) -> list[Finding]:
    if checked and checked.audit:
        return list(checked.audit.findings)
    return [
        Finding(each["name"], each["passed"], each["detail"], tuple(each.get("more") or ()))
        for each in result.record.get("findings") or ()
    ]
