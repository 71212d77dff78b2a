"""The tables and charts of an experiment, whatever the model and whatever was changed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpec.audit.findings import counted
from mpec.report.page import plots
from mpec.report.page.blocks import Block, Blocks, Chart, Note, Table
from mpec.report.page.canvas import BLUE, GREY, ORANGE
from mpec.report.page.numbers import header, is_numeric, tick
from mpec.report.page.view import ResultView
from mpec.report.rounding import without_rounding

MOST_PANELS, MOST_MAPS, MOST_PARTS, EACH_END = 6, 3, 2, 6
# With more cases than this, their tables by place would outweigh the rest of the page.
MOST_CASES = 3
# The tables that mpec writes for any experiment. Other names are the experiment's own.
SHORT_KINDS = ("totals", "summary", "changed", "sweep", "parts")
LONG_KINDS = ("places", "place_parts", "swept_places")


@dataclass(frozen=True)
class Entry:
    """A table that result.json lists. Its file is KIND.csv, or KIND-CASE.csv."""

    file: str
    title: str
    among_few: bool

    @property
    def kind(self) -> str:
        return self.file.removesuffix(".csv").partition("-")[0]

    @property
    def prefix(self) -> str:
        """That names its case in a title."""
        case = self.title.rpartition(": ")[0] if "-" in self.file else ""
        return f"{case}: " if case else ""


def entries(result: ResultView) -> list[Entry]:
    listed = result.record.get("tables") or ()
    few = sum(each["file"].startswith("places-") for each in listed) <= MOST_CASES
    return [Entry(each["file"], each["title"], few) for each in listed]


def highlights(result: ResultView, entry: Entry) -> Blocks:
    """Charts of the usual tables, and the experiment's own tables as they are."""
    if entry.kind not in SHORT_KINDS + LONG_KINDS:
        yield from _shown(result, entry)
    elif entry.kind == "places" and (entry.among_few or not entry.prefix):
        yield from _places(result, result.table(entry.file), entry.prefix)
    elif entry.kind == "sweep":
        yield from _sweep(result.table(entry.file), entry.title)
    elif entry.kind == "parts":
        yield from _parts(result.table(entry.file), entry.prefix)


def details(result: ResultView, entry: Entry) -> Blocks:
    if entry.kind in SHORT_KINDS:
        yield from _shown(result, entry)
    elif entry.kind in LONG_KINDS and len(rows := result.table(entry.file)):
        brief = rows.filter(regex="^id$|_pct")
        if entry.kind == "places" and (entry.among_few or not entry.prefix) and brief.shape[1] > 1:
            shown = result.named(brief.set_index("id")).rename(columns=header)
            yield Table(entry.title, shown, f"Changes from the baseline. {entry.file} has levels.")
            yield Table(f"{entry.title}, with levels", rows, on_page=False)
        else:
            yield Table(entry.title, rows, on_page=False)


def _shown(result: ResultView, entry: Entry) -> Blocks:
    if len(rows := result.table(entry.file)):
        if rows.columns[0] == "id":
            rows = result.named(rows.set_index("id"))
        yield Table(entry.title, rows.rename(columns=header))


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
            figure = result.map(values, label, centre=0, sizes=rows.get("population_baseline"))
            yield Chart(f"{prefix}Change in {outcome}", figure, _counts(values))
        if name == moved[0]:
            yield _ends(result, rows, name, f"{prefix}Highest and lowest in {outcome}", label)


def _counts(values: pd.Series) -> str:
    up, down, same = (int(each.sum()) for each in (values > 0, values < 0, values == 0))
    text = f"It rises in {counted(up, 'place')} and falls in {down:,}"
    text += f"; {same:,} unchanged" * bool(same)
    return text + f"; {values.isna().sum():,} with no value" * bool(values.isna().any()) + "."


def _ends(result: ResultView, rows: pd.DataFrame, name: str, title: str, label: str) -> Block:
    columns = {name: "value", f"{name}_lower": "lower", f"{name}_upper": "upper"}
    ordered = rows.filter(list(columns)).rename(columns=columns).dropna(subset="value")
    ordered, caption = ordered.sort_values("value", ascending=False), _counts(rows[name])
    if len(ordered) > 2 * EACH_END:
        caption = f"The top {EACH_END} and the bottom {EACH_END}, of {len(ordered):,}."
        ordered = pd.concat([ordered.head(EACH_END), ordered.tail(EACH_END)])
    caption += " Lines are intervals." * ("lower" in ordered)
    return Chart(title, plots.bars({"": ordered}, label, result.label), caption)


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
        axes.set_title(f"{plots.short(name.removesuffix('_pct'))}, %")
        axes.locator_params(nbins=4)
        axes.xaxis.set_major_formatter(tick)
    (figure := plots.figure_of(grid[0])).supxlabel(swept, fontsize=9)
    caption = "Changes from the baseline."
    caption += " Bands are intervals." * any(f"{name}_lower" in rows for name in names)
    caption += " A cross marks a value that did not converge." * bool(len(failed))
    caption += f" These are the first {len(grid)} totals." * (len(names) > len(grid))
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
