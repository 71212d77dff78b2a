"""Tidy tables on the page, and a chart of the paths of each outcome that is indexed by time.

A *unit* is a key without its period, such as a region. Every unit has a line, and those that stand
out have a colour, a name and their interval.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from mpec.equilibrium.names import index_text
from mpec.files.results import TIDY
from mpec.report.blocks import Blocks, Note, PageTable
from mpec.report.formatting import header, is_numeric, without_rounding
from mpec.study.drawing import COLOURS, GREY, figure_of, new_axes, short, tick
from mpec.study.figures import Chart, ResultView

# How many outcomes of a table are drawn.
MOST_CHARTS = 6
# With more units than there are colours, so many are named at the top, and at the bottom.
EACH_END = 2
# More points than this are drawn as an image, to keep the page light.
MOST_VECTOR_POINTS = 10_000
MOST_TICKS = 6  # On an axis of periods that are text.


def listed(result: ResultView) -> dict[str, Any]:
    """What result.json says of each tidy table, by file."""
    return result.record.get(TIDY) or {}


def read(result: ResultView, file: str) -> pd.DataFrame:
    """A tidy table by its indices. All but its periods are text, however they look."""
    index, time = listed(result)[file]["index"], listed(result)[file]["time"]
    return result.table(file, [name for name in index if name != time]).set_index(index)


def columns_over_time(result: ResultView, case: str = "") -> list[str]:
    """The columns of places.csv that have paths; or those of a further `case` of an experiment."""
    return [
        name
        for file, entry in listed(result).items()
        if file.startswith("by_") and file.removesuffix(".csv").partition("-")[2] == case
        if entry["time"]
        for name in read(result, file)
    ]


def table(result: ResultView, file: str, title: str) -> Blocks:
    """A tidy table as it is. Of an experiment's, the page shows only the changes."""
    rows = read(result, file)
    if result.record.get("job") == "experiment":
        changes = rows.filter(like="_pct").reset_index().rename(columns=header)
        yield PageTable(title, changes, f"Changes from the baseline. {file} has levels.")
        yield PageTable(f"{title}, with levels", rows.reset_index(), on_page=False)
    else:
        yield PageTable(title, rows.reset_index())


def of_levels(result: ResultView) -> Blocks:
    """The paths of the outcomes of a solve or an estimate."""
    for file, entry in listed(result).items():
        if time := entry["time"]:
            rows = read(result, file)
            for name in rows.columns[:MOST_CHARTS]:
                yield from _chart(result, rows, time, name, f"The path of {name}", name)
            yield from _rest(file, list(rows))


def of_changes(result: ResultView, file: str, prefix: str) -> Blocks:
    """The paths of an experiment's changes, from one tidy table."""
    if time := listed(result)[file]["time"]:
        rows = without_rounding(read(result, file))
        moved = [name for name in rows if name.endswith("_pct") and rows[name].any()]
        for name in moved[:MOST_CHARTS]:
            outcome = name.removesuffix("_pct")
            title, label = f"{prefix}The path of the change in {outcome}", f"change in {outcome}, %"
            yield from _chart(result, rows, time, name, title, label)
        yield from _rest(file, moved)


def _rest(file: str, names: list[str]) -> Blocks:
    if len(names) > MOST_CHARTS:
        yield Note(f"These are the first {MOST_CHARTS} of the {len(names)} paths in {file}.")


def _chart(
    result: ResultView, rows: pd.DataFrame, time: str, name: str, title: str, label: str
) -> Blocks:
    paths = _by_unit(rows[name], time).dropna(axis=1, how="all")
    if paths.empty:
        return
    axes, is_change = new_axes(time, label), result.record.get("job") == "experiment"
    x, named = _positions(axes, paths.index), _outstanding(paths, is_change)
    others = paths.drop(columns=named).to_numpy().T
    lines = [np.column_stack([x, each]) for each in others]
    is_many = others.size > MOST_VECTOR_POINTS
    axes.add_collection(
        LineCollection(lines, colors=GREY, linewidths=0.6, alpha=0.4, rasterized=is_many)
    )
    ends = [_by_unit(rows[end], time) for end in (f"{name}_lower", f"{name}_upper") if end in rows]
    drawn = []
    for unit, colour in zip(named, COLOURS, strict=False):
        drawn += axes.plot(x, paths[unit], color=colour, marker="o" if len(x) < 12 else "")
        if is_change and ends:
            axes.fill_between(x, *(end[unit] for end in ends), color=colour, alpha=0.2, linewidth=0)
    if is_change:
        axes.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    axes.yaxis.set_major_formatter(tick)
    if rows.index.nlevels > 1:
        labels = [short(result.label(unit)) for unit in named]
        columns = 2 if max(map(len, labels)) > 12 else 2 * EACH_END
        figure_of(axes).legend(drawn, labels, loc="outside upper right", ncols=columns)
    caption = ["Bands are intervals, period by period."] if is_change and ends else []
    if len(others):
        caption.insert(0, f"The highest and lowest are named, and {len(others):,} others are grey.")
    yield Chart(title, axes, " ".join(caption))


def _by_unit(values: pd.Series, time: str) -> pd.DataFrame:
    """With a row for each period, in order, and a column for each unit."""
    keys = values.index.to_frame(index=False)
    periods = keys.pop(time)
    units = [index_text(tuple(key)) for key in keys.to_numpy()]
    numbers = values.where(np.isfinite(values)).to_numpy(float)
    paths = pd.Series(numbers, [periods, units]).unstack()
    paths = paths.reindex(index=periods.unique(), columns=list(dict.fromkeys(units)))
    return paths.sort_index() if is_numeric(periods) else paths


def _positions(axes: Axes, periods: pd.Index) -> Any:
    """Periods that are text, such as 2001Q1, are evenly spaced."""
    if periods.dtype.kind in "if":
        axes.locator_params(axis="x", integer=periods.dtype.kind == "i")
        return periods.to_numpy()
    x, step = np.arange(len(periods)), -(-len(periods) // MOST_TICKS)
    axes.set_xticks(x[::step], map(short, periods[::step]))
    return x


def _outstanding(paths: pd.DataFrame, is_change: bool) -> list[str]:
    """The units to name: by their largest change, or else by their mean."""
    if paths.shape[1] <= len(COLOURS):
        return list(paths)
    highest, lowest = paths.max(), paths.min()
    sizes = highest.where(highest > -lowest, lowest) if is_change else paths.mean()
    ranked = list(sizes.sort_values(ascending=False, kind="stable").index)
    return ranked[:EACH_END] + ranked[-EACH_END:]
