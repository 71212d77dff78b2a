"""Which sections a result folder gets, in which order."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mpec.errors import InputError
from mpec.files.folders import RESULT
from mpec.report.page.blocks import Banner, Block, Blocks, Chart, Note, Section
from mpec.report.page.sections import estimates, experiments, fit, inputs, places, search, verdict
from mpec.report.page.view import ResultView

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Contents:
    title: str
    kind: str
    description: str
    verdict: Banner
    sections: list[Section]


def contents_of(folder: Path, deep: bool, cache: str | Path | None, trust_code: bool) -> Contents:
    result = ResultView(folder)
    if result.record.get("job") == "experiment":
        return _of_experiment(folder)
    log.info("Auditing %s", folder)
    checked = verdict.review(folder, deep, cache, trust_code)
    result.model = checked.subject.model if checked.subject else None
    log.info("Drawing the report")
    own = _part("The model's own figures", partial(places.own_charts, result, checked.subject))

    def part(what: str, blocks: Callable[[ResultView], Blocks]) -> list[Block]:
        return _part(what, partial(blocks, result))

    def charts(section: str) -> list[Block]:
        return [each for each in own if isinstance(each, Chart) and each.section == section]

    trials = [_experiment(each, result) for each in experiments.folders_in(folder)]
    none = Note("None has been run. `mpec experiment` adds them to this folder.", "absent")
    sections: dict[str, list[Block]] = {
        "Verdict": [
            *_part("Part of the verdict", partial(verdict.verdict, result, checked)),
            *(note for trial in trials for note in _warnings(trial)),
        ],
        "Estimates": [
            *part("The estimates", estimates.parameters),
            *charts("estimates"),
            *part("The intervals and tests", estimates.inference),
            *part("The given parameters", estimates.given),
        ],
        "Fit": [*part("The fit", fit.fit), *charts("fit")],
        "Sensitivity": part("The sensitivity", fit.sensitivity),
        "Convergence": part("The search", search.convergence),
        "Audit": list(verdict.findings(checked)),
        "Maps and outcomes": [
            *part("The network", places.network),
            *(charts("outcomes") or part("The maps", places.plain_maps)),
            *(each for each in own if isinstance(each, Note)),
            *part("The outcomes", places.outcomes),
        ],
        "Experiments": [*trials] if trials else [none],
        "Inputs and versions": part("The inputs", inputs.provenance),
    }
    record = result.record
    return Contents(
        str(record.get("run") or folder.resolve().name),
        f"{record.get('job')} of the model {record.get('model')}",
        str(record.get("settings", {}).get("description", "")),
        verdict.banner(result, checked),
        [Section(title, blocks) for title, blocks in sections.items()],
    )


def _of_experiment(folder: Path) -> Contents:
    around = folder.resolve().parent
    has_baseline = around.name == experiments.FOLDER and (around.parent / RESULT).is_file()
    result = ResultView(folder, ResultView(around.parent) if has_baseline else None)
    rest = Note("The estimates, their fit and their audit are in the baseline's report.", "absent")
    sections = {
        "Verdict": [*_part("The verdict", partial(experiments.verdict, result)), rest],
        "Results": _results(result) or [Note("The experiment left no tables.", "absent")],
        "Audit": _part("The audit", partial(experiments.audit, result)),
        "Inputs and versions": _part("The inputs", partial(inputs.provenance, result)),
    }
    first = sections["Verdict"][0]
    return Contents(
        str(result.record.get("name") or folder.resolve().name),
        f"experiment on the model {result.record.get('model')}",
        str(result.record.get("description") or ""),
        first if isinstance(first, Banner) else Banner("Not checked", "", "caution"),
        [Section(title, blocks) for title, blocks in sections.items()],
    )


def _experiment(folder: Path, baseline: ResultView) -> Section:
    def blocks() -> Blocks:
        result = ResultView(folder, baseline)
        if description := result.record.get("description"):
            yield Note(str(description))
        yield from experiments.verdict(result)
        yield from _results(result)
        yield from experiments.audit(result)

    return Section(folder.name, _part(f"The experiment {folder.name}", blocks))


def _results(result: ResultView) -> list[Block]:
    def blocks() -> Blocks:
        for file, part in experiments.tables(result).items():
            yield from _part(file, part)

    return _part("The tables", blocks)


def _warnings(trial: Section) -> Blocks:
    """An experiment that cannot be used is named at the top too."""
    banners = [block for block in trial.blocks if isinstance(block, Banner)]
    if not banners:
        yield Note(f"The experiment “{trial.title}” could not be read.", "caution")
    for banner in banners:
        if banner.tone != "good":
            yield Note(f"The experiment “{trial.title}”. {banner.headline}.", "caution")


def _part(what: str, blocks: Callable[[], Blocks]) -> list[Block]:
    """As many blocks as can be made, so that one damaged file does not cost the whole report."""
    made: list[Block] = []
    try:
        for block in blocks():
            made.append(block)
    except (ValueError, LookupError, TypeError) as error:
        cause = str(error)
        if not isinstance(error, InputError):
            cause = f"The folder is not as mpec wrote it ({type(error).__name__}: {error})."
        log.warning("%s could not be shown. %s", what, cause)
        made.append(Note(f"{what} could not be shown. {cause}", "bad"))
    return made
