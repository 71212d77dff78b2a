"""The report's figures: their look, the kinds of plot, and their way into SVG, PNG and PDF.

Names may be in any script. Chinese is drawn in Noto Sans SC, which is installed with mpec.
"""

import base64
import io
import logging
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import font_manager, rcsetup, style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.text import Text
from pylopdf_fonts_zh_cn import sans_path

from mpec.display import HEIGHT, WIDTH, number
from mpec.errors import listing
from mpec.study.drawing import (
    BLUE,
    COLOURS,
    FAINT,
    GREY,
    INK,
    ORANGE,
    SKY,
    dots,
    figure_of,
    label_points,
    new_axes,
    plain_ticks,
    short,
    tick,
)

log = logging.getLogger(__name__)

LATIN_FONT, CHINESE_FONT = "DejaVu Sans", "Noto Sans SC"
# Where the CJK blocks of Unicode begin. Any browser has fonts for what comes before.
FIRST_CJK = 0x2E80
LOOK: dict[str, Any] = {
    "text.parse_math": False,  # A place may be called $x$.
    "font.size": 9,
    "figure.figsize": (WIDTH, HEIGHT),
    "figure.constrained_layout.use": True,
    "axes.prop_cycle": rcsetup.cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "grid.color": FAINT,
    "grid.linewidth": 0.6,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.5,
    "lines.markersize": 4,
    "legend.frameon": False,
    "svg.fonttype": "none",
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
    **dict.fromkeys(("axes.edgecolor", "xtick.color", "ytick.color"), GREY),
    **dict.fromkeys(("xtick.labelsize", "ytick.labelsize", "legend.fontsize"), 8.5),
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply the report's look. Figures are saved in here too, as their ticks are made then."""
    look = LOOK | {"font.family": _font_families()}
    with style.context(["default", look]), warnings.catch_warnings():
        # A browser has its own fonts, and `pictures` reports the letters that a file lacks.
        warnings.filterwarnings("ignore", r"Glyph \d+ .* missing|Matplotlib currently does not")
        yield


def against(data: pd.Series, model: pd.Series, in_logs: bool) -> Figure:
    """The model against the data, with the line on which they are equal."""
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
    each = min(0.31, 3.8 / len(names)) if len(groups) == 1 else 0.2 * len(groups)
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
    """The axes of a figure of `count` panels, two abreast."""
    columns = min(count, 2)
    rows = math.ceil(count / columns)
    figure = Figure((WIDTH, 0.3 + height * (rows if count > 1 else 1.6)))
    return [figure.add_subplot(rows, columns, each + 1) for each in range(count)]


def histograms(draws: pd.DataFrame, marks: pd.Series) -> Figure:
    """A histogram of each column, with a line at its entry in `marks`."""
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


def svg(figure: Figure, name: str) -> str:
    """A figure as SVG with real text. `name` keeps its ids apart from those of other figures."""
    plain_ticks(figure)
    buffer, unsigned = io.StringIO(), dict.fromkeys(("Creator", "Date", "Format", "Type"))
    with mpl.rc_context({"svg.hashsalt": name}):
        figure.savefig(buffer, format="svg", dpi=200, metadata=unsigned)
    text = buffer.getvalue()
    text = re.sub(r'<g id="[^"]*"', "<g", text[text.index("<svg") :])
    text = re.sub(r"<style .*?</style>", "", text, count=1, flags=re.S)  # It would style the page.
    return re.sub(r' d="[^"<>]*"(?=[^<>]*>)', lambda path: _shortened(path[0]), text)


def _shortened(path: str) -> str:
    return re.sub(r"\s+", " ", re.sub(r"(\.\d\d)\d+", r"\1", path))


def pictures(figure: Figure, name: str) -> dict[str, bytes]:
    """A figure as PNG and PDF, by extension. Warns of any letter that no font here can draw."""
    plain_ticks(figure)
    figure.draw_without_rendering()
    texts = [text for text in figure.findobj(Text) if _beyond_latin(text.get_text())]
    families, lacking = _covering("".join(text.get_text() for text in texts))
    for text in texts:
        text.set_fontfamily(families)
    if lacking:
        log.warning(
            "No font here has %s, so boxes stand in their place in %s.png and .pdf. Install a "
            "font that has them, and clear Matplotlib's font cache",
            listing(f"'{letter}' (U+{ord(letter):04X})" for letter in sorted(lacking)),
            name,
        )
    png, pdf = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", dpi=300)
    # Journals ask for TrueType, but Matplotlib can embed an OpenType font only as Type 3.
    with mpl.rc_context({"pdf.fonttype": 3 if texts else 42}):
        figure.savefig(pdf, format="pdf", dpi=300, metadata={"CreationDate": None})
    return {"png": png.getvalue(), "pdf": pdf.getvalue()}


def embedded_font(text: str) -> str:
    """A font of just the Chinese letters in `text`, as base64 WOFF; empty if there are none."""
    if not (wanted := {code for code in map(ord, set(text)) if code >= FIRST_CJK}):
        return ""
    from fontTools import subset

    options = subset.Options(flavor="woff", layout_features=[], hinting=False, name_IDs=["*"])
    cutter, buffer = subset.Subsetter(options), io.BytesIO()
    with subset.load_font(sans_path(), options) as font:
        cutter.populate(unicodes=wanted)
        cutter.subset(font)
        subset.save_font(font, buffer, options)
    return base64.b64encode(buffer.getvalue()).decode()


@cache
def _font_families() -> list[str]:
    """In the order in which Matplotlib tries them for each letter."""
    font_manager.fontManager.addfont(sans_path())
    return [LATIN_FONT, CHINESE_FONT]


def _beyond_latin(text: str) -> set[str]:
    known = _letters(font_manager.findfont(LATIN_FONT))
    return {letter for letter in text if ord(letter) not in known and not letter.isspace()}


def _covering(text: str) -> tuple[list[str], set[str]]:
    """The families that draw `text`, with the system's if need be, and the letters left over."""
    chosen = list(_font_families())
    lacking = _without(_beyond_latin(text), str(sans_path()))
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        # Matplotlib's last resort lists every letter, and draws a box for each.
        if lacking and font.style == "normal" and "lastresort" not in font.fname.casefold():
            if (left := _without(lacking, font.fname)) != lacking:
                chosen.append(font.name)
            lacking = left
    return chosen, lacking


def _without(letters: Iterable[str], path: str) -> set[str]:
    return {letter for letter in letters if ord(letter) not in _letters(path)}


@cache
def _letters(path: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError):  # A font that is gone, or that FreeType cannot scale.
        return frozenset(font_manager.get_font(path).get_charmap())
    return frozenset()
