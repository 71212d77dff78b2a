"""An experiment on the page, whatever the model and whatever was changed: verdict, charts, tables.

An experiment may have several cases. Its tables are KIND.csv, or KIND-CASE.csv for each case.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from mpec.audit.findings import NOT_CHECKED, Finding, caution, unchecked_stability
from mpec.display import number
from mpec.errors import InputError, SolveError, counted
from mpec.files.folders import RESULT
from mpec.jobs.experiments import EXPERIMENTS, audit_experiment, out_of_date
from mpec.jobs.verdict import OF_BASELINE
from mpec.report import paths, plots
from mpec.report.blocks import Banner, Block, Blocks, Checks, Facts, Note, PageTable
from mpec.report.formatting import (
    POPULATION,
    UNCHANGED_PCT,
    extremes,
    header,
    is_numeric,
    without_rounding,
)
from mpec.report.verdict import Review, failures, passes, sound, unconverged
from mpec.study.drawing import BLUE, GREY, ORANGE, figure_of, short, tick
from mpec.study.figures import Chart, ResultView

# More totals than this are a list, and no longer headlines.
MOST_HEADLINES = 12
# How many totals of a sweep, outcomes by place and decomposed totals are drawn.
MOST_PANELS, MOST_MAPS, MOST_PARTS = 6, 3, 2
# How many places are named at the top of a ranking, and at its bottom.
EACH_END = 6
# With more cases than this, their tables by place would outweigh the rest of the page.
MOST_CASES = 3
# The tables that mpec writes for any experiment. Other names are the experiment's own.
SHORT_KINDS = ("relative", "totals", "summary", "changed", "sweep", "parts")
LONG_KINDS = ("places", "place_parts", "swept_places")
# Within its baseline's report, an experiment does not list the baseline's cautions again.
INHERITED = caution("baseline", "It has cautions, which are at the top of this report.")


def folders_in(folder: Path) -> list[Path]:
    """The folders of the experiments that a result folder holds."""
    found = sorted(path.parent for path in folder.glob(f"{EXPERIMENTS}/*/{RESULT}"))
    # A folder that is being written has a draft or its previous version beside it.
    return [
        path for path in found if not path.name.startswith(".") and ".previous-" not in path.name
    ]


def review(result: ResultView, cache: str | Path | None, trust_code: bool) -> Review | None:
    """Audit an experiment by running it again. None if it did not converge, which says enough."""
    if not result.converged:
        return None
    try:
        return Review(None, audit_experiment(result.folder, cache=cache, trust_code=trust_code))
    except (InputError, SolveError) as error:
        return Review(None, None, obstacle=str(error))


def banner(result: ResultView, checked: Review | None, on_baseline: Banner | None = None) -> Banner:
    """The verdict on an experiment. Without `checked`, it rests on the recorded audit.

    `on_baseline` is the verdict at the top of the page, if that is the baseline's.
    """
    message = str(result.record.get("message", ""))
    if not result.converged:
        return unconverged(result.record.get("status"), message)
    if failed := failures(findings := _findings(result, checked)):
        return Banner("Do not use: its audit failed", f"These checks fail: {failed}.", "bad")
    if stale := out_of_date(result.folder):
        return Banner("Out of date", stale[0].detail, "caution")
    if on_baseline and not on_baseline.is_usable:
        return Banner("Its baseline is in doubt", "See the verdict at the top.", "caution")
    if checked and checked.audit is None:
        text = f"The folder says that it converged, but this is unchecked. {checked.obstacle}"
        return Banner("Not audited", text, "caution")
    own = [each for each in findings if not each.name.startswith(OF_BASELINE)]
    if on_baseline:
        findings = [*own, INHERITED] if on_baseline.cautions else own
    ending = "Converged after a jump" if result.record.get("jumped") else "Converged"
    message = f"{message} {unchecked_stability(findings)}".strip()
    if checked:
        text = f"{message} Run again for this report, it passes {passes(findings)}."
        return sound(f"{ending}, and the audit passed", text, findings)
    if not own:
        return Banner("Converged, but it records no audit", message, "caution")
    if not any(finding.passed for finding in findings):
        return sound("Computed from the baseline", message, findings)
    return sound(f"{ending}, and its audit passed when it ran", message, findings)


def headlines(result: ResultView) -> Blocks:
    """An experiment's totals and notes."""
    totals = {}
    for name, value in (result.record.get("totals") or {}).items():
        is_rounding = name.endswith("_pct") and value is not None and abs(value) < UNCHANGED_PCT
        totals[header(name)] = number(0 if is_rounding else value, 3)
    yield Facts(totals, large=len(totals) <= MOST_HEADLINES)
    yield from map(Note, result.record.get("notes") or ())


def audit(result: ResultView, checked: Review | None = None) -> Blocks:
    """An experiment's findings: afresh if it was `checked`, or else as recorded."""
    if findings := _findings(result, checked):
        yield Checks(findings)
    else:
        yield Note("The experiment records no audit.", "absent")


def _findings(result: ResultView, checked: Review | None) -> list[Finding]:
    if checked and checked.audit:
        return list(checked.audit.findings)
    found = []
    for each in result.record.get("findings") or ():
        name, passed = each["name"], each["passed"]
        # Before there were cautions, a jump, a broken sweep or an instability was a mere note.
        was_note = passed is None and name.endswith(("branch", "sweep", "stability"))
        is_caution = each.get("is_caution", was_note and NOT_CHECKED not in each["detail"])
        more = tuple(each.get("more") or ())
        found.append(Finding(name, passed, each["detail"], more, is_caution))
    return found


@dataclass(frozen=True)
class ListedTable:
    """A table that result.json lists. `among_few` is whether the experiment has few cases."""

    file: str
    title: str
    among_few: bool

    @property
    def kind(self) -> str:
        return self.file.removesuffix(".csv").partition("-")[0]

    @property
    def case(self) -> str:
        """As its file spells it."""
        return self.file.removesuffix(".csv").partition("-")[2]

    @property
    def is_drawn(self) -> bool:
        return self.among_few or not self.prefix

    @property
    def prefix(self) -> str:
        """What names its case in a title."""
        case = self.title.rpartition(": ")[0] if "-" in self.file else ""
        return f"{case}: " if case else ""


def entries(result: ResultView) -> list[ListedTable]:
    """An experiment's tables, in reading order."""
    listed = result.record.get("tables") or ()
    few = sum(each["file"].startswith("places-") for each in listed) <= MOST_CASES
    return [ListedTable(each["file"], each["title"], few) for each in listed]


def highlights(result: ResultView, entry: ListedTable) -> Blocks:
    """Charts of the usual tables, and the experiment's own tables as they are."""
    if entry.file in paths.listed(result):
        if entry.kind.startswith("by_") and entry.is_drawn:
            yield from paths.of_changes(result, entry.file, entry.prefix)
    elif entry.kind not in SHORT_KINDS + LONG_KINDS:
        yield from _shown(result, entry)
    elif entry.kind == "places" and entry.is_drawn:
        yield from _places(result, _by_place(result, entry), entry.prefix)
    elif entry.kind == "sweep":
        yield from _sweep(result.table(entry.file), entry.title)
    elif entry.kind == "parts":
        yield from _parts(result.table(entry.file), entry.prefix)


def details(result: ResultView, entry: ListedTable) -> Blocks:
    """The usual tables in full. The longest are only exported."""
    tidy = paths.listed(result)
    if entry.file in tidy and entry.kind.startswith("by_") and entry.is_drawn:
        yield from paths.table(result, entry.file, entry.title)
    elif entry.file in tidy:
        yield PageTable(entry.title, paths.read(result, entry.file).reset_index(), on_page=False)
    elif entry.kind in SHORT_KINDS:
        yield from _shown(result, entry)
    elif entry.kind in LONG_KINDS and len(rows := result.table(entry.file)):
        brief = rows.filter(regex="^id$|_pct")
        is_ragged = any(file.partition("-")[2] == entry.file.partition("-")[2] for file in tidy)
        if entry.kind == "places" and entry.is_drawn and brief.shape[1] > 1 and not is_ragged:
            shown = result.named(brief.set_index("id")).rename(columns=header)
            yield PageTable(
                entry.title, shown, f"Changes from the baseline. {entry.file} has levels."
            )
            yield PageTable(f"{entry.title}, with levels", rows, on_page=False)
        else:
            yield PageTable(entry.title, rows, on_page=False)


def _shown(result: ResultView, entry: ListedTable) -> Blocks:
    if len(rows := result.table(entry.file)):
        if rows.columns[0] == "id":
            rows = result.named(rows.set_index("id"))
        yield PageTable(entry.title, rows.rename(columns=header))


def _by_place(result: ResultView, entry: ListedTable) -> pd.DataFrame:
    """Without the outcomes that have paths, which say more than a ranking of their cells."""
    rows = result.table(entry.file)
    if over_time := paths.columns_over_time(result, entry.case):
        rows = rows.drop(columns=over_time).set_index("id").dropna(how="all").reset_index()
    return rows


def _places(result: ResultView, rows: pd.DataFrame, prefix: str) -> Blocks:
    rows = without_rounding(rows.set_index("id"))
    changes = [name for name in rows if name.endswith("_pct") and rows[name].notna().any()]
    moved = [name for name in changes if rows[name].any()]
    if changes and not moved:
        yield Note(f"{prefix}Nothing changes in any place.")
    for name in moved[: 1 if prefix else MOST_MAPS]:
        outcome, values = name.removesuffix("_pct"), rows[name]
        label = f"change in {outcome}, %"
        if result.atlas and values.reindex(result.atlas.sites.index).notna().any():
            figure = result.map(values, label, centre=0, sizes=rows.get(f"{POPULATION}_baseline"))
            yield Chart(f"{prefix}Change in {outcome}", figure, _counts(values))
        if name == moved[0]:
            yield _ends(result, rows, name, f"{prefix}Highest and lowest in {outcome}", label)


def _counts(values: pd.Series) -> str:
    up, down, same = (int(each.sum()) for each in (values > 0, values < 0, values == 0))
    text = f"It rises in {counted(up, 'place')} and falls in {down:,}"
    rest = {"unchanged": same, "with no value": values.isna().sum()}
    return "; ".join([text, *(f"{count:,} {what}" for what, count in rest.items() if count)]) + "."


def _ends(result: ResultView, rows: pd.DataFrame, name: str, title: str, label: str) -> Block:
    columns = {name: "value", f"{name}_lower": "lower", f"{name}_upper": "upper"}
    ordered = rows.filter(list(columns)).rename(columns=columns).dropna(subset="value")
    ordered, caption = ordered.sort_values("value", ascending=False), _counts(rows[name])
    if len(ordered) > 2 * EACH_END:
        caption = f"The top {EACH_END} and the bottom {EACH_END}, of {len(ordered):,}."
    if "lower" in ordered:
        caption += " Lines are intervals."
    return Chart(title, plots.bars({"": extremes(ordered, EACH_END)}, label, result.label), caption)


def _sweep(rows: pd.DataFrame, title: str) -> Blocks:
    swept = rows.columns[0]
    names = [name for name in rows if name.endswith("_pct") and rows[name].notna().any()]
    if not (names and "status" in rows and is_numeric(rows[swept])):
        return
    rows = rows.sort_values(swept)
    x, failed = rows[swept], rows.loc[rows["status"] != "converged", swept]
    grid = plots.panels(min(len(names), MOST_PANELS))
    for axes, name in zip(grid, names, strict=False):
        if f"{name}_lower" in rows:
            ends = rows[f"{name}_lower"], rows[f"{name}_upper"]
            axes.fill_between(x, *ends, color=BLUE, alpha=0.18, linewidth=0)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.plot(x, rows[name], "o-", markersize=2.5)
        if len(failed):
            bottom = axes.get_xaxis_transform()
            axes.plot(failed, np.full(len(failed), 0.05), "x", color=ORANGE, transform=bottom)
        axes.set_title(f"{short(name.removesuffix('_pct'))}, %")
        axes.locator_params(nbins=4)
        axes.xaxis.set_major_formatter(tick)
    (figure := figure_of(grid[0])).supxlabel(swept, fontsize=9)
    caption = "Changes from the baseline."
    if any(f"{name}_lower" in rows for name in names):
        caption += " Bands are intervals."
    if len(failed):
        caption += " A cross marks a value that did not converge."
    if len(names) > len(grid):
        caption += f" These are the first {len(grid)} totals."
    yield Chart(title, figure, caption)


def _parts(rows: pd.DataFrame, prefix: str) -> Blocks:
    if not {"name", "method", "part", "pct"} <= set(rows):
        return
    for name, own in list(rows.dropna(subset="pct").groupby("name", sort=False))[:MOST_PARTS]:
        parts = own.rename(columns={"pct": "value"}).set_index("part")
        groups = {str(method): each for method, each in parts.groupby("method", sort=False)}
        figure = plots.bars(groups, "points of the baseline, %")
        caption = "Lines are intervals." if "lower" in rows else ""
        yield Chart(f"{prefix}Parts of the change in {name}", figure, caption)
