"""The Matplotlib behind a model's figures and the report's: axes, labelled dots, and maps.

A site is a place's longitude and latitude. The network is the simplified drawing of a run's maps
that its result folder keeps.
"""

import json
import math
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox
from shapely.plotting import patch_from_polygon

from mpec.arrays import Floats
from mpec.display import HEIGHT, WIDTH, number
from mpec.errors import InputError
from mpec.files.reading.text import read_text

# Okabe and Ito's colours, which stay apart in every common kind of colour blindness.
BLUE, ORANGE, GREEN, PINK, SKY, YELLOW = COLOURS = (
    *("#0072b2", "#d55e00", "#009e73"),
    *("#cc79a7", "#56b4e9", "#e69f00"),
)
INK, GREY, FAINT = "#1f2933", "#66727f", "#e4e8ec"
SEA, LAND, SHORE = "#e8f1f7", "#fbfaf7", "#b9c6d0"
MODE_COLOURS = (ORANGE, INK, BLUE, GREEN, PINK, YELLOW)
# More points than this are drawn as an image, to keep the page light.
MOST_VECTOR_POINTS = 1500
# In letters. A longer label loses its middle.
LONGEST_LABEL = 28
# Where a label may stand, in points from its dot.
LABEL_SIDES = (
    (5, 0, "left", "center"),
    (-5, 0, "right", "center"),
    (0, 5, "center", "bottom"),
    (0, -5, "center", "top"),
)
# Around a map's places, as a share of their extent.
MAP_MARGIN = 0.07
# With more places than this, the colour scale leaves out each tail, which outliers would take.
FEW_PLACES, COLOUR_TAIL = 40, 0.02


def new_axes(x: str = "", y: str = "", height: float = HEIGHT) -> Axes:
    """The axes of a new figure of the report's width, with these labels."""
    axes = Figure((WIDTH, height)).subplots()
    axes.set(xlabel=x, ylabel=y)
    return axes


def figure_of(axes: Axes) -> Figure:
    """The figure that holds these axes."""
    assert isinstance(axes.figure, Figure)
    return axes.figure


def tick(value: float, _: Any = None) -> str:
    """A number as a label on an axis, where room is short."""
    for unit, letter in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if max(unit, 1e4) <= abs(value) < 1e12:
            return f"{value / unit:.6g}{letter}".replace("-", "−")
    text = number(value, 6)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def plain_ticks(figure: Figure) -> None:
    """Label log axes in plain text. Matplotlib would use mathtext, which is switched off."""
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


def short(name: Any) -> str:
    """A name on one line, cut to fit beside a figure."""
    text = " ".join(str(name).split())
    half = LONGEST_LABEL // 2
    return text if len(text) <= LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"


def dots(axes: Axes, x: Any, y: Any) -> None:
    """Draw points, the smaller and fainter the more there are."""
    many = len(x) > MOST_VECTOR_POINTS
    size, alpha = (3, 0.25) if many else (12, 0.6) if len(x) > 40 else (22, 0.9)
    axes.scatter(x, y, size, BLUE, alpha=alpha, linewidths=0, rasterized=many)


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
        for right, up, across, along in LABEL_SIDES if math.isfinite(x + y) else ():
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


class Atlas:
    """The places of a result on the ground, ready to be drawn.

    Args:
        sites: `lon` and `lat` by id.
        labels: The names to show, by id.
        network: The file of the network, if the folder has one.
    """

    def __init__(self, sites: pd.DataFrame, labels: dict[str, str], network: Path | None) -> None:
        self.sites, self._labels, self._network = sites, labels, network

    def network(self) -> Figure | None:
        """A map of the transport network and the places; None if the folder holds no network."""
        if not self._shapes:
            return None
        axes, drawn = self._axes(), [part for part in self._shapes if part[1] != "land"]
        modes = list(dict.fromkeys(mode for mode, _, _ in drawn))
        colours = {mode: MODE_COLOURS[n % len(MODE_COLOURS)] for n, mode in enumerate(modes)}
        for mode, kind, shape in drawn:
            dense = shapely.get_num_coordinates(shape) > 2000
            colour = GREY if kind == "barrier" else colours[mode]
            dashes = "dashed" if kind in ("ferry", "barrier") else "solid"
            _draw(axes, shape, colour, 0.4 if dense else 0.9, dashes)
        size = 5 if len(self.sites) > 100 else 14
        x, y = self._points.T
        axes.scatter(x, y, size, "white", edgecolors=INK, linewidths=0.5, zorder=3)
        if modes:
            keys = [Line2D([], [], color=colours[mode]) for mode in modes]
            names = list(map(short, modes))
            figure_of(axes).legend(
                keys, names, loc="outside lower center", ncols=min(len(modes), 4)
            )
        self._name(axes, self.sites.index, len(self.sites) if len(self.sites) <= 12 else 0)
        return figure_of(axes)

    def map(
        self, values: pd.Series, label: str, centre: float | None, sizes: pd.Series | None
    ) -> Figure:
        """A map of `values` by id. `label`, `centre` and `sizes` are as for `ResultView.map`."""
        values = values.reindex(self.sites.index).astype(float)
        known = np.isfinite(values).to_numpy()
        if not known.any():
            raise InputError(f"No place with coordinates has a value of {label}.")
        axes, areas, (x, y) = self._axes(), self._areas(sizes), self._points.T
        for _, kind, shape in self._shapes:
            if kind == "line":  # As an image, since every map would repeat it.
                _draw(axes, shape, "#d5d9dd", 0.35, rasterized=True)
        norm, beyond = _scale(values[known], centre)
        order = [n for n in np.argsort(-areas, kind="stable") if known[n]]
        shown = axes.scatter(
            x[order],
            y[order],
            areas[order],
            values.to_numpy()[order],
            cmap="viridis_r" if centre is None else "RdBu",
            norm=norm,
            edgecolors="#4a5560",
            linewidths=0.3,
            zorder=3,
        )
        axes.scatter(x[~known], y[~known], 10, GREY, marker="x", linewidths=0.6, zorder=3)
        bar = figure_of(axes).colorbar(
            shown, location="bottom", shrink=0.7, aspect=36, pad=0.02, extend=beyond, label=label
        )
        bar.set_ticks(ticker.MaxNLocator(5))
        bar.ax.xaxis.set_major_formatter(tick)
        bar.ax.spines[:].set_visible(False)
        ends = [values[known].idxmax(), values[known].idxmin()]
        largest = self.sites.index[order]
        self._name(axes, list(dict.fromkeys([*ends, *largest])), 12 if len(largest) <= 12 else 6)
        return figure_of(axes)

    def _areas(self, sizes: pd.Series | None) -> Floats:
        usual = float(np.clip(3500 / len(self.sites), 6, 70))
        if sizes is None:
            return np.full(len(self.sites), usual)
        sizes = sizes.reindex(self.sites.index).where(lambda size: np.isfinite(size) & (size > 0))
        return (1.3 * usual * sizes / sizes.mean()).fillna(usual).clip(5, 260).to_numpy()

    def _name(self, axes: Axes, ids: Any, most: int) -> None:
        points = self._points[self.sites.index.get_indexer(ids)]
        names = (self._labels.get(each, each) for each in ids)
        label_points(axes, zip(names, *points.T, strict=True), most)

    def _axes(self) -> Axes:
        low, high = self._points.min(axis=0), self._points.max(axis=0)
        extent = float((high - low).max()) or 1.0
        # Places along a line still get a map of some breadth.
        half = np.maximum(high - low, 0.4 * extent) / 2 + MAP_MARGIN * extent
        low, high = (low + high) / 2 - half, (low + high) / 2 + half
        axes = Figure((WIDTH, 0.6 + WIDTH * min(half[1] / half[0], 1.0))).subplots()
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        axes.set(xticks=[], yticks=[], facecolor=LAND)
        axes.spines[:].set(visible=True, color=FAINT)
        for _, kind, shape in self._shapes:
            if kind == "land":
                axes.set_facecolor(SEA)
                look = {"facecolor": LAND, "edgecolor": SHORE, "linewidth": 0.4, "zorder": 0.4}
                axes.add_artist(patch_from_polygon(shapely.orient_polygons(shape), **look))
        return axes

    @cached_property
    def _region(self) -> Any:
        from geography.errors import MapError
        from geography.maps.grid import Region

        try:
            return Region.around(self.sites, 0)
        except MapError:  # The places span the globe, and are drawn in degrees.
            return None

    def _projected(self, points: Floats) -> Floats:
        if self._region is None:
            return points
        return self._region.coordinates(pd.DataFrame(points, columns=["lon", "lat"]))

    @cached_property
    def _points(self) -> Floats:
        return self._projected(self.sites[["lon", "lat"]].to_numpy())

    @cached_property
    def _shapes(self) -> list[tuple[str, str, Any]]:
        """The mode, kind and shape of each part of the network."""
        if self._network is None:
            return []
        text = read_text(self._network)
        try:
            return [
                (
                    part["properties"]["mode"],
                    part["properties"]["kind"],
                    shapely.transform(shapely.geometry.shape(part["geometry"]), self._projected),
                )
                for part in json.loads(text)["features"]
            ]
        except (LookupError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
            raise InputError(f"{self._network} is damaged ({error}). Restore it.") from None


def _draw(
    axes: Axes,
    shape: Any,
    colour: str,
    width: float,
    dashes: Any = "solid",
    rasterized: bool = False,
) -> None:
    if shapely.get_dimensions(shape) == 2:
        look = {"facecolor": colour, "linewidth": 0, "alpha": 0.3}
        axes.add_artist(patch_from_polygon(shapely.orient_polygons(shape), **look))
        return
    # One line with gaps is far smaller in SVG than thousands of lines.
    points, owners = shapely.get_coordinates(shapely.get_parts(shape), return_index=True)
    broken = np.insert(points, np.flatnonzero(np.diff(owners)) + 1, np.nan, axis=0)
    line = Line2D(*broken.T, color=colour, linewidth=width, linestyle=dashes, rasterized=rasterized)
    axes.add_artist(line)


def _scale(values: pd.Series, centre: float | None) -> tuple[Normalize, str]:
    """The range of the colours, and the ends of it that some values pass."""
    tail = COLOUR_TAIL if len(values) > FEW_PLACES else 0
    low, high = values.quantile(tail), values.quantile(1 - tail)
    if centre is not None:
        radius = max(high - centre, centre - low) or (values - centre).abs().max() or 1.0
        low, high = centre - radius, centre + radius
    below, above = bool((values < low - 1e-12).any()), bool((values > high + 1e-12).any())
    return Normalize(low, high), ("neither", "min", "max", "both")[below + 2 * above]
