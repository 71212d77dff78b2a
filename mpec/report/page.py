"""`mpec report`: which sections a result folder gets, and the one HTML file that holds them."""

import base64
import logging
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from markupsafe import Markup

from mpec.errors import InputError
from mpec.files.folders import COSTS, RESULT, replace_file
from mpec.files.results import REPORT, is_report
from mpec.jobs.experiments import BASELINE, JOB
from mpec.report import estimates, experiments, exports, fit, outcomes, paths, plots, verdict
from mpec.report.blocks import Banner, Block, Blocks, Fold, Note, PageSection, PageTable, templates
from mpec.report.verdict import Review
from mpec.study.figures import Chart, ResultView

log = logging.getLogger(__name__)

FONT_SLOT = "/* embedded font */"
DAMAGED = Banner("Not checked", "Its result.json is not as mpec wrote it.", "caution")


@dataclass(frozen=True)
class Report:
    """A report that was written, which serves as the `path` of its page.

    `trusted` is whether the result converged and passed its audit, as `verdict` says in words,
    after any cautions. `exported` are the files of its tables and figures.
    """

    path: Path
    trusted: bool
    verdict: str
    exported: tuple[Path, ...] = ()

    def __fspath__(self) -> str:
        return str(self.path)


@dataclass(frozen=True)
class _Contents:
    title: str
    kind: str
    description: str
    verdict: Banner
    sections: list[PageSection]


def write_report(
    folder: str | Path,
    out: str | Path | None = None,
    *,
    export: str | Path | None = None,
    deep: bool = True,
    cache: str | Path | None = None,
    trust_code: bool = False,
) -> Report:
    """Audit a result folder afresh, write one HTML file about it, and give its path and verdict.

    Args:
        folder: That of a solve, an estimate or an experiment.
        out: The file, which opens offline; by default report.html in `folder`.
        export: A folder for every table as CSV and LaTeX, and every figure as PDF and PNG.
        deep: Make the deep checks, or run an experiment again, as `mpec audit` does.
        cache: As for `solve_run`.
        trust_code: Run the folder's model file, although this user has not run it before.
    """
    out = Path(folder, REPORT) if out is None else Path(out)
    _check_target(out)
    if export is not None and Path(export).exists() and not Path(export).is_dir():
        raise InputError(f"{export} is a file. Give --export a folder.")
    with plots.styled():
        contents = _contents(Path(folder), deep, cache, trust_code)
        page, files = _page(contents), {}
        if export is not None:
            log.info("Exporting the tables and figures")
            files = dict(exports.exported(contents.sections))
    try:
        _replace(out, page)
        if export is not None:
            exports.write_exports(Path(export), files)
    except OSError as error:
        raise InputError(
            f"{error.filename or out} could not be written: {error.strerror or error}. Close any "
            "program that has it open, free some space, or write elsewhere."
        ) from None
    written = tuple(Path(export or "", name) for name in files)
    banner = contents.verdict
    return Report(out, banner.is_usable, str(banner), written)


def _check_target(out: Path) -> None:
    if out.is_dir():
        raise InputError(f"{out} is a folder. Give --out a file, such as {out / REPORT}.")
    if out.is_file() and out.stat().st_size and not is_report(out):
        raise InputError(f"{out} is not a report that mpec wrote. Move it, or change --out.")


def _replace(path: Path, text: str) -> None:
    if path.exists() and not path.is_file():  # A pipe or a device must stay what it is.
        path.write_bytes(text.encode())
    else:
        replace_file(path, text.encode(errors="replace"))


def _page(contents: _Contents) -> str:
    stems = exports.stems(contents.sections)

    def drawing(chart: Chart) -> Markup:
        return Markup(plots.svg(chart.figure, stems[id(chart)]))  # Matplotlib escapes its text.

    def downloads(table: PageTable) -> dict[str, tuple[str, str]]:
        stem = stems[id(table)]
        return {
            "CSV": (f"{stem}.csv", _data_address(exports.csv(table), "text/csv")),
            "LaTeX": (f"{stem}.tex", _data_address(exports.latex(table), "application/x-tex")),
        }

    template, now = templates().get_template("page.html"), f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"
    page = template.render(contents=contents, written=now, drawing=drawing, downloads=downloads)
    if font := plots.embedded_font(page):
        face = f'font-family: "mpec CJK"; src: url(data:font/woff;base64,{font});'
        page = page.replace(FONT_SLOT, f"@font-face {{ {face} }}", 1)
    return page


def _contents(folder: Path, deep: bool, cache: str | Path | None, trust_code: bool) -> _Contents:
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


def _of_result(result: ResultView, checked: Review) -> _Contents:
    record, banner = result.record, verdict.banner(result, checked)
    own = _part("The model's own figures", outcomes.own_charts(result, checked.subject))
    is_estimate = record.get("job") == "estimate"

    def charts(section: str) -> list[Block]:
        return [each for each in own if isinstance(each, Chart) and each.section == section]

    counterfactuals = [
        _experiment(each, result, banner) for each in experiments.folders_in(result.folder)
    ]
    maps = [
        *_part("The network", outcomes.network(result)),
        *(charts("outcomes") or _part("The maps", outcomes.plain_maps(result))),
        *_part("The paths", paths.of_levels(result)),
        *(each for each in own if isinstance(each, Note)),
        *_part("The outcomes", outcomes.tables(result)),
    ]
    sections: dict[str, list[Block]] = {
        "Estimates" if is_estimate else "Parameters": [
            *(_part("The estimates", estimates.parameters(result)) if is_estimate else ()),
            *charts("estimates"),
            *_part("The intervals and tests", estimates.inference(result)),
            *_part("The given parameters", estimates.given(result)),
        ],
        "Fit": [
            *(_part("The fit", fit.fit(result)) if is_estimate else ()),
            *charts("fit"),
            *_part("The validation", fit.validation(result)),
        ],
        "Sensitivity": _part("The sensitivity", fit.sensitivity(result)) if is_estimate else [],
        "Convergence": _part("The search", estimates.convergence(result)),
        "Audit": list(verdict.findings(checked)),
        "Outcomes": maps,
        "Experiments": [*counterfactuals],
        "Inputs and versions": _part("The inputs", verdict.provenance(result)),
    }
    first = [
        banner,
        *_part("Part of the verdict", verdict.summary(result, checked)),
        *(note for each in counterfactuals for note in _warnings(each)),
        *_faults([block for blocks in sections.values() for block in blocks]),
    ]
    return _Contents(
        str(record.get("run") or result.folder.resolve().name),
        f"{record.get('job')} of the model {record.get('model')}",
        str(result.settings.get("description", "")),
        banner,
        _sections({"Verdict": first} | sections),
    )


def _of_experiment(folder: Path, checked: Review | None) -> _Contents:
    has_baseline = (folder / BASELINE / RESULT).is_file()
    result = ResultView(folder, ResultView(folder / BASELINE) if has_baseline else None)
    banner, (highlights, details) = _banner(result, checked), _results(result)
    rest = Note("The estimates and their fit are in the report of its baseline.", "absent")
    headlines = _part("The totals", experiments.headlines(result))
    sections: dict[str, list[Block]] = {
        "Verdict": [banner, *headlines, *_faults(highlights + details), rest],
        "Results": highlights,
        "Tables": details,
        "Audit": _part("The audit", experiments.audit(result, checked)),
        "Inputs and versions": _part("The inputs", verdict.provenance(result)),
    }
    return _Contents(
        str(result.record.get("name") or folder.resolve().name),
        f"experiment on the model {result.record.get('model')}",
        str(result.record.get("description") or ""),
        banner,
        _sections(sections),
    )


def _experiment(folder: Path, baseline: ResultView, on_baseline: Banner) -> PageSection:
    def blocks() -> Blocks:
        result = ResultView(folder, baseline)
        if description := result.record.get("description"):
            yield Note(str(description), "lead")
        yield _banner(result, None, on_baseline)
        yield from experiments.headlines(result)
        highlights, details = _results(result)
        yield from highlights
        yield Fold("Tables and audit", [*details, *experiments.audit(result)])

    return PageSection(folder.name, _part(f"The experiment {folder.name}", blocks()))


def _banner(
    result: ResultView, checked: Review | None, on_baseline: Banner | None = None
) -> Banner:
    def blocks() -> Blocks:
        yield experiments.banner(result, checked, on_baseline)

    made = _part("The verdict", blocks())
    return made[0] if isinstance(made[0], Banner) else DAMAGED


def _results(result: ResultView) -> tuple[list[Block], list[Block]]:
    """An experiment's highlights, and its details."""

    def each(blocks: Callable[[ResultView, experiments.ListedTable], Blocks]) -> Blocks:
        for entry in experiments.entries(result):
            yield from _part(entry.file, blocks(result, entry))

    highlights = _part("The charts", each(experiments.highlights))
    return highlights, _part("The tables", each(experiments.details))


def _warnings(experiment: PageSection) -> Blocks:
    """An experiment that cannot be used as it stands is named at the top too."""
    blocks = [block for _, block in experiment.flattened()]
    troubles = [
        each.headline
        for each in blocks
        if isinstance(each, Banner)
        and (not each.is_usable or any(x != experiments.INHERITED for x in each.cautions))
    ]
    if troubles or _faults(blocks):
        trouble = troubles[0] if troubles else "Part of it could not be read"
        yield Note(f"Experiment “{experiment.title}”. {trouble}.", "caution")


def _faults(blocks: list[Block]) -> list[Block]:
    if any(isinstance(each, Note) and each.tone == "fault" for each in blocks):
        return [Note("Part of this report could not be shown. A note below says why.", "caution")]
    return []


def _sections(blocks: dict[str, list[Block]]) -> list[PageSection]:
    return [PageSection(title, each) for title, each in blocks.items() if each]


def _part(what: str, blocks: Blocks) -> list[Block]:
    """All that a generator gives before it fails, so that a damaged file costs only its part."""
    made: list[Block] = []
    try:
        for block in blocks:
            made.append(block)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        cause = str(error)
        if not isinstance(error, InputError):
            cause = f"The folder is not as mpec wrote it ({type(error).__name__}: {error})."
        log.warning("%s could not be shown. %s", what, cause)
        made.append(Note(f"{what} could not be shown. {cause}", "fault"))
    return made


def _data_address(text: str, media: str) -> str:
    return f"data:{media};charset=utf-8;base64,{base64.b64encode(text.encode()).decode()}"
