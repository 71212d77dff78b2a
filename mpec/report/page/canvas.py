"""The look of every figure, and its way into SVG, PNG and PDF."""

import io
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib import rcsetup, style, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from mpec.errors import listing
from mpec.report.page import fonts
from mpec.report.page.numbers import tick

log = logging.getLogger(__name__)

# Okabe and Ito's colours, which stay apart in every common kind of colour blindness.
BLUE, ORANGE, GREEN, PINK, SKY, YELLOW = COLOURS = (
    *("#0072b2", "#d55e00", "#009e73"),
    *("#cc79a7", "#56b4e9", "#e69f00"),
)
INK, GREY, FAINT = "#1f2933", "#66727f", "#e4e8ec"
# In inches: a column of a paper, half a desktop page, or all of a phone's.
WIDTH, HEIGHT = 4.8, 3.2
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
    """Figures are both made and saved in here, as Matplotlib makes its ticks when it draws."""
    look = LOOK | {"font.family": fonts.families()}
    with style.context(["default", look]), warnings.catch_warnings():
        # A browser has its own fonts, and `pictures` reports the letters that a file lacks.
        warnings.filterwarnings("ignore", r"Glyph \d+ .* missing|Matplotlib currently does not")
        yield


def new_axes(x: str = "", y: str = "", height: float = HEIGHT) -> Axes:
    axes = Figure((WIDTH, height)).subplots()
    axes.set(xlabel=x, ylabel=y)
    return axes


def plain_ticks(figure: Figure) -> None:
    """Matplotlib labels a log axis in mathtext, which is switched off."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if isinstance(axis.get_major_formatter(), ticker.LogFormatter):
                low, high = sorted(axis.get_view_interval())
                if axis.get_scale() == "log" and high < 300 * low:
                    is_narrow = high < 5 * low
                    axis.set_major_locator(
                        ticker.MaxNLocator(6) if is_narrow else ticker.LogLocator(subs=(1, 2, 5))
                    )
                axis.set_major_formatter(tick)
                axis.set_minor_locator(ticker.NullLocator())


def svg(figure: Figure, name: str) -> str:
    """With real text, for a page. `name` keeps its ids apart from those of other figures."""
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
    """PNG and PDF by extension. Warns of any letter that no font here can draw."""
    plain_ticks(figure)
    figure.draw_without_rendering()
    texts = [text for text in figure.findobj(Text) if fonts.beyond_latin(text.get_text())]
    families, lacking = fonts.covering("".join(text.get_text() for text in texts))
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
