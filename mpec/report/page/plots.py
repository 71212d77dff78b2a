"""Kinds of plot that any model can use."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox

from mpec.report.page.canvas import BLUE, COLOURS, GREY, ORANGE, SKY, WIDTH, new_axes, plain_ticks
from mpec.report.page.numbers import number, tick

# More points than this are drawn as an image, to keep the page light.
MOST_VECTOR_POINTS = 1500
LONGEST_LABEL = 28
# Where a label may stand, in points from its dot.
SIDES = (
    (5, 0, "left", "center"),
    (-5, 0, "right", "center"),
    (0, 5, "center", "bottom"),
    (0, -5, "center", "top"),
)


def figure_of(axes: Axes) -> Figure:
    assert isinstance(axes.figure, Figure)
    return axes.figure


def short(name: Any) -> str:
    text = " ".join(str(name).split())
    half = LONGEST_LABEL // 2
    return text if len(text) <= LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"


def label_points(axes: Axes, points: Iterable[tuple[Any, float, float]], most: int = 6) -> None:
    """Name each (text, x, y) in turn where there is room. Call it last: it fixes the layout."""
    figure = figure_of(axes)
    plain_ticks(figure)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    taken: list[Bbox] = []
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.8}
    for tried, (text, x, y) in enumerate(points):
        if len(taken) == most or tried == 4 * most:
            return
        for right, up, across, along in SIDES if math.isfinite(x + y) else ():
            label = axes.annotate(
                short(text),
                (x, y),
                (right, up),
                textcoords="offset points",
                ha=across,
                va=along,
                fontsize=7.5,
                bbox=backing,
            )
            box = label.get_window_extent().padded(2)
            inside = all(axes.bbox.padded(4).contains(*corner) for corner in box.corners())
            if inside and not box.count_overlaps(taken):
                taken.append(box)
                break
            label.remove()


def dots(axes: Axes, x: Any, y: Any) -> None:
    many = len(x) > MOST_VECTOR_POINTS
    size, alpha = (3, 0.25) if many else (12, 0.6) if len(x) > 40 else (22, 0.9)
    axes.scatter(x, y, size, BLUE, alpha=alpha, linewidths=0, rasterized=many)


def against(data: pd.Series, model: pd.Series, in_logs: bool) -> Figure:
    axes = new_axes("data", "model", 3.6)
    dots(axes, data, model)
    if in_logs:
        axes.set(xscale="log", yscale="log")
    ends = [*axes.get_xlim(), *axes.get_ylim()]
    span = min(ends), max(ends)
    axes.plot(span, span, color=GREY, linewidth=0.8, zorder=0.9)
    axes.set(xlim=span, ylim=span)
    return figure_of(axes)


def bars(groups: dict[str, pd.DataFrame], x: str, label: Callable[[Any], str] = str) -> Figure:
    """A bar for each row of each table of `value`, and perhaps `lower` and `upper`."""
    names = list(dict.fromkeys(name for rows in groups.values() for name in rows.index))
    each = (
        min(0.19 * len(groups) + 0.12, 3.8 / len(names)) if len(groups) == 1 else 0.2 * len(groups)
    )
    axes = new_axes(x, height=0.75 + 0.3 * (len(groups) > 1) + max(each, 0.17) * len(names))
    thickness, drawn = 0.72 / len(groups), []
    for order, rows in enumerate(groups.values()):
        at = np.array(list(map(names.index, rows.index))) + thickness * (order + 0.5) - 0.36
        values = rows["value"].where(np.isfinite(rows["value"]))
        by_sign = [ORANGE if value < 0 else BLUE for value in values]
        colour = by_sign if len(groups) == 1 else COLOURS[order % len(COLOURS)]
        drawn.append(Patch(color=COLOURS[order % len(COLOURS)]))
        axes.barh(at, values, 0.92 * thickness, color=colour)
        if "lower" in rows and "upper" in rows:
            axes.hlines(at, rows["lower"], rows["upper"], "black", linewidth=1)
        for position in at[values.isna()]:
            axes.text(0, position, " no value", color=GREY, va="center", fontsize=7.5)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(range(len(names)), [short(label(name)) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.grid(False, axis="y")
    axes.spines["left"].set_visible(False)
    axes.locator_params(axis="x", nbins=5)
    if len(groups) > 1:
        figure_of(axes).legend(drawn, list(groups), loc="outside upper right", ncols=len(groups))
    return figure_of(axes)


def ranked(values: pd.Series, y: str, intervals: pd.DataFrame | None = None) -> Figure:
    """Many values from least to most, with their `lower` and `upper`. The two ends are named."""
    values = values[np.isfinite(values)].sort_values()
    axes, rank = new_axes("rank", y), np.arange(1, len(values) + 1)
    if intervals is not None:
        ends = intervals.reindex(values.index)
        axes.vlines(rank, ends["lower"], ends["upper"], SKY, linewidth=0.6, alpha=0.7, zorder=1)
    axes.plot(rank, values, "o", markersize=2.5 if len(values) > 60 else 4, color=BLUE)
    axes.locator_params(axis="x", integer=True)
    named = list(zip(values.index, rank.tolist(), values, strict=True))
    label_points(axes, named[-1:] + named[:1] if len(named) > 1 else named, 2)
    return figure_of(axes)


def panels(count: int, height: float = 1.7) -> list[Axes]:
    columns = min(count, 2)
    rows = math.ceil(count / columns)
    figure = Figure((WIDTH, 0.3 + height * (rows if count > 1 else 1.6)))
    return [figure.add_subplot(rows, columns, each + 1) for each in range(count)]


def histograms(draws: pd.DataFrame, marks: pd.Series) -> Figure:
    grid = panels(draws.shape[1], 1.3)
    for axes, (name, column) in zip(grid, draws.items(), strict=True):
        values = column[np.isfinite(column)]
        if len(values) and np.ptp(values) > 1e-9 * np.abs(values).max():
            axes.hist(values, min(max(len(values) // 8, 5), 30), color=SKY, edgecolor="white")
            axes.axvline(marks.get(name, np.nan), color="black", linewidth=1)
        elif len(values):
            axes.text(0.5, 0.5, f"always {number(values.iloc[0])}", ha="center")
        axes.set(title=short(name), yticks=[])
        axes.grid(False)
        axes.spines["left"].set_visible(False)
        axes.locator_params(axis="x", nbins=3)
        axes.xaxis.set_major_formatter(tick)
    return figure_of(grid[0])
