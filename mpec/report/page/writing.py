"""`mpec report`: from a result folder to one HTML file, and its tables and figures as files."""

import logging
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from markupsafe import Markup

from mpec.errors import InputError
from mpec.files.folders import replace_file
from mpec.files.results import REPORT, is_report
from mpec.report.page import canvas, exports, fonts
from mpec.report.page.blocks import Chart, Table
from mpec.report.page.contents import Contents, contents_of
from mpec.report.page.markup import data_address, templates

log = logging.getLogger(__name__)

FONT_SLOT = "/* embedded font */"


@dataclass(frozen=True)
class Report:
    """`trusted` is whether the result converged and passed its audit, as `verdict` says."""

    path: Path
    trusted: bool
    verdict: str
    exported: tuple[Path, ...] = ()

    def __fspath__(self) -> str:
        return str(self.path)


def write_report(
    folder: str | Path,
    out: str | Path | None = None,
    *,
    export: str | Path | None = None,
    deep: bool = True,
    cache: str | Path | None = None,
    trust_code: bool = False,
) -> Report:
    """Audit a result folder afresh, and write one HTML file about it that opens offline.

    Args:
        out: The file; by default report.html in `folder`.
        export: A folder for every table as CSV and LaTeX, and every figure as PDF and PNG.
        deep: Make the deep checks, or run an experiment again, as `mpec audit` does.
        trust_code: Run the folder's model file, although this user has not run it before.
    """
    out = Path(folder, REPORT) if out is None else Path(out)
    _check_target(out)
    if export is not None and Path(export).exists() and not Path(export).is_dir():
        raise InputError(f"{export} is a file. Give --export a folder.")
    with canvas.styled():
        contents = contents_of(Path(folder), deep, cache, trust_code)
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
    verdict = contents.verdict
    return Report(out, verdict.tone == "good", f"{verdict.headline}. {verdict.text}", written)


def _page(contents: Contents) -> str:
    stems = exports.stems(contents.sections)

    def drawing(chart: Chart) -> Markup:
        return Markup(canvas.svg(chart.figure, stems[id(chart)]))  # Matplotlib escapes its text.

    def downloads(table: Table) -> dict[str, tuple[str, str]]:
        stem = stems[id(table)]
        return {
            "CSV": (f"{stem}.csv", data_address(exports.csv(table), "text/csv")),
            "LaTeX": (f"{stem}.tex", data_address(exports.latex(table), "application/x-tex")),
        }

    page = (
        templates()
        .get_template("page.html")
        .render(
            contents=contents,
            written=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
            drawing=drawing,
            downloads=downloads,
        )
    )
    if font := fonts.embedded(page):
        source = f"url(data:font/woff;base64,{font})"
        page = page.replace(
            FONT_SLOT, f'@font-face {{ font-family: "mpec CJK"; src: {source}; }}', 1
        )
    return page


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
