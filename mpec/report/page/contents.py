"""Which sections a result folder gets, in which order."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mpec.errors import InputError
from mpec.files.folders import COSTS, RESULT
from mpec.jobs.experiments.folder import BASELINE, JOB
from mpec.report.page.blocks import Banner, Block, Blocks, Chart, Fold, Note, Section
from mpec.report.page.sections import (
    changes,
    estimates,
    experiments,
    fit,
    inputs,
    places,
    search,
    verdict,
)
from mpec.report.page.view import ResultView

log = logging.getLogger(__name__)

DAMAGED = Banner("Not checked", "Its result.json is not as mpec wrote it.", "caution")


@dataclass(frozen=True)
class Contents:
    title: str
    kind: str
    description: str
    verdict: Banner
    sections: list[Section]


def contents_of(folder: Path, deep: bool, cache: str | Path | None, trust_code: bool) -> Contents:
    if (folder / COSTS).is_file() and not (folder / RESULT).is_file():
        raise InputError(
            f"{folder} holds distances and costs, which have no report of their own. Run `mpec "
            "solve` or `mpec estimate` on the same run file: that report draws the network."
        )
    result = ResultView(folder)
    log.info("Auditing %s", folder)
    if result.record.get("job") == JOB:
        rerun = experiments.review(result, cache, trust_code) if deep else None
        return _of_experiment(folder, rerun)
    checked = verdict.review(folder, deep, cache, trust_code)
    result.model = checked.subject.model if checked.subject else None
    log.info("Drawing the report")
    return _of_result(result, checked)


def _of_result(result: ResultView, checked: verdict.Review) -> Contents:
    record, banner = result.record, verdict.banner(result, checked)
    own = _part("The model's own figures", partial(places.own_charts, result, checked.subject))
    is_estimate = record.get("job") == "estimate"

    def part(what: str, blocks: Callable[[ResultView], Blocks]) -> list[Block]:
        return _part(what, partial(blocks, result))

    def charts(section: str) -> list[Block]:
        return [each for each in own if isinstance(each, Chart) and each.section == section]

    trials = [
        _experiment(each, result, banner.tone == "good")
        for each in experiments.folders_in(result.folder)
    ]
    maps = [
        *part("The network", places.network),
        *(charts("outcomes") or part("The maps", places.plain_maps)),
        *(each for each in own if isinstance(each, Note)),
        *part("The outcomes", places.outcomes),
    ]
    sections: dict[str, list[Block]] = {
        "Estimates" if is_estimate else "Parameters": [
            *(part("The estimates", estimates.parameters) if is_estimate else ()),
            *charts("estimates"),
            *part("The intervals and tests", estimates.inference),
            *part("The given parameters", estimates.given),
        ],
        "Fit": [*(part("The fit", fit.fit) if is_estimate else ()), *charts("fit")],
        "Sensitivity": part("The sensitivity", fit.sensitivity) if is_estimate else [],
        "Convergence": part("The search", search.convergence),
        "Audit": list(verdict.findings(checked)),
        "Outcomes": maps,
        "Experiments": [*trials],
        "Inputs and versions": part("The inputs", inputs.provenance),
    }
    first = [
        banner,
        *_part("Part of the verdict", partial(verdict.verdict, result, checked)),
        *(note for trial in trials for note in _warnings(trial)),
        *_faults([block for blocks in sections.values() for block in blocks]),
    ]
    return Contents(
        str(record.get("run") or result.folder.resolve().name),
        f"{record.get('job')} of the model {record.get('model')}",
        str(result.settings.get("description", "")),
        banner,
        _sections({"Verdict": first} | sections),
    )


def _of_experiment(folder: Path, checked: verdict.Review | None) -> Contents:
    has_baseline = (folder / BASELINE / RESULT).is_file()
    result = ResultView(folder, ResultView(folder / BASELINE) if has_baseline else None)
    banner, (highlights, details) = _banner(result, checked, True), _results(result)
    rest = Note("The estimates and their fit are in the report of its baseline.", "absent")
    headlines = _part("The totals", partial(experiments.headlines, result))
    sections: dict[str, list[Block]] = {
        "Verdict": [banner, *headlines, *_faults(highlights + details), rest],
        "Results": highlights,
        "Tables": details,
        "Audit": _part("The audit", partial(experiments.audit, result, checked)),
        "Inputs and versions": _part("The inputs", partial(inputs.provenance, result)),
    }
    return Contents(
        str(result.record.get("name") or folder.resolve().name),
        f"experiment on the model {result.record.get('model')}",
        str(result.record.get("description") or ""),
        banner,
        _sections(sections),
    )


def _experiment(folder: Path, host: ResultView, is_host_trusted: bool) -> Section:
    def blocks() -> Blocks:
        result = ResultView(folder, host)
        if description := result.record.get("description"):
            yield Note(str(description), "lead")
        yield _banner(result, None, is_host_trusted)
        yield from experiments.headlines(result)
        highlights, details = _results(result)
        yield from highlights
        yield Fold("Tables and audit", [*details, *experiments.audit(result)])

    return Section(folder.name, _part(f"The experiment {folder.name}", blocks))


def _banner(result: ResultView, checked: verdict.Review | None, is_host_trusted: bool) -> Banner:
    made = _part("The verdict", lambda: [experiments.banner(result, checked, is_host_trusted)])
    return made[0] if isinstance(made[0], Banner) else DAMAGED


def _results(result: ResultView) -> tuple[list[Block], list[Block]]:
    """An experiment's highlights, and its details."""

    def each(blocks: Callable[[ResultView, changes.Entry], Blocks]) -> Blocks:
        for entry in changes.entries(result):
            yield from _part(entry.file, partial(blocks, result, entry))

    return (
        _part("The charts", partial(each, changes.highlights)),
        _part("The tables", partial(each, changes.details)),
    )


def _warnings(trial: Section) -> Blocks:
    """An experiment that cannot be used as it stands is named at the top too."""
    blocks = [block for _, block in trial.walk()]
    troubles = [
        each.headline for each in blocks if isinstance(each, Banner) and each.tone != "good"
    ]
    if troubles or _faults(blocks):
        trouble = troubles[0] if troubles else "Part of it could not be read"
        yield Note(f"Experiment “{trial.title}”. {trouble}.", "caution")


def _faults(blocks: list[Block]) -> list[Block]:
    if any(isinstance(each, Note) and each.tone == "fault" for each in blocks):
        return [Note("Part of this report could not be shown. A note below says why.", "caution")]
    return []


def _sections(blocks: dict[str, list[Block]]) -> list[Section]:
    return [Section(title, each) for title, each in blocks.items() if each]


def _part(what: str, blocks: Callable[[], Blocks]) -> list[Block]:
    """As many blocks as can be made, so that one damaged file does not cost the whole report."""
    made: list[Block] = []
    try:
        for block in blocks():
            made.append(block)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        cause = str(error)
        if not isinstance(error, InputError):
            cause = f"The folder is not as mpec wrote it ({type(error).__name__}: {error})."
        log.warning("%s could not be shown. %s", what, cause)
        made.append(Note(f"{what} could not be shown. {cause}", "fault"))
    return made
