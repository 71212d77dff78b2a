"""Pictures for checking a map by eye. Each function returns a Matplotlib figure."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from geography.distance import Surface
from geography.maps.grid import Grid, geodesic_km
from geography.survey import Survey

MOST_PIXELS = 1200
MOST_LABELS = 30
# Origins, and destinations, in a plot of pairs. More would only blacken it.
MOST_PLOTTED = 500


def draw_network(survey: Survey) -> Figure:
    """A picture of the raster of `survey`, as the engines see it."""
    costs, step = survey.costs, _step(survey.grid)
    rows, columns = (np.arange(0, size, step) for size in costs.shape)
    # The least in each block, so that no road is lost to the picture's resolution.
    shown = np.minimum.reduceat(np.minimum.reduceat(costs, rows), columns, axis=1)
    axes = _map_axes(f"Cost of a kilometre by {survey.name}")
    finite = shown[np.isfinite(shown)]
    norm = LogNorm(finite.min(initial=10) / 1.1, finite.max(initial=1) * 1.1)
    image = axes.imshow(np.ma.masked_invalid(shown), "cividis", norm, extent=_extent(survey.grid))
    bar = axes.figure.colorbar(image, shrink=0.6, label="blank is impassable")
    levels = np.unique(finite)
    bar.ax.yaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    bar.set_ticks(list(levels if len(levels) <= 8 else np.geomspace(levels[0], levels[-1], 5)))
    return _with_places(axes, survey.grid, survey.places)


def draw_isochrones(surface: Surface, places: pd.DataFrame) -> Figure:
    """A picture of the bands of equal distance in `surface`, with the `places` on it."""
    step = _step(surface.grid)
    shown = np.ma.masked_invalid(surface.distances[::step, ::step])
    axes = _map_axes(f"Distance from {surface.origin} by {surface.mode}")
    bands = axes.contourf(shown, 14, origin="upper", extent=_extent(surface.grid), cmap="YlGnBu")
    axes.figure.colorbar(bands, shrink=0.6, label="in the units of the mode's costs")
    return _with_places(axes, surface.grid, places)


def draw_against_distance(matrices: dict[str, pd.DataFrame], places: pd.DataFrame) -> Figure:
    """A panel for each of `matrices`, by title, against the straight lines between `places`."""
    figure = Figure((4 * len(matrices), 4), layout="constrained")
    panels = figure.subplots(1, len(matrices), squeeze=False)[0]
    for axes, (title, matrix) in zip(panels, matrices.items(), strict=True):
        ends, starts = (_sampled(axis[axis.isin(places.index)]) for axis in matrix.axes)
        apart = ends.to_numpy()[:, None] != starts.to_numpy()
        km = geodesic_km(*(places.loc[ids, ["lon", "lat"]].to_numpy() for ids in (ends, starts)))
        values, alpha = matrix.loc[ends, starts].to_numpy(), min(1, 30 / apart.size**0.5)
        axes.plot(km[apart], values[apart], ".", markersize=3, alpha=alpha, rasterized=True)
        axes.set_title(title, parse_math=False)
        axes.set_xlabel("straight-line km")
    return figure


def _sampled(ids: pd.Index) -> pd.Index:
    return ids[:: -(-len(ids) // MOST_PLOTTED)]


def _map_axes(title: str) -> Axes:
    axes = Figure((9, 7.5), layout="constrained").subplots()
    axes.set_title(title, parse_math=False)
    axes.set(aspect="equal", xlabel="km east of the centre", ylabel="km north")
    return axes


def _with_places(axes: Axes, grid: Grid, places: pd.DataFrame) -> Figure:
    points = grid.coordinates(grid.positions(places)) / 1000
    axes.plot(points[:, 0], points[:, 1], "o", markersize=2.5, color="crimson")
    if len(places) <= MOST_LABELS:
        for name, (x, y) in zip(places.index, points, strict=True):
            axes.text(x, y, f" {name}", fontsize=8, parse_math=False)
    assert isinstance(axes.figure, Figure)
    return axes.figure


def _step(grid: Grid) -> int:
    return -(-max(grid.shape) // MOST_PIXELS)


def _extent(grid: Grid) -> tuple[float, float, float, float]:
    west, north = grid.west / 1000, grid.north / 1000
    return west, west + grid.shape[1] * grid.cell_km, north - grid.shape[0] * grid.cell_km, north
