"""Least-cost distances between places, for each mode of transport."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from geography.cache import cached
from geography.errors import MapError
from geography.grid import Floats, Region
from geography.marching import march_all
from geography.raster import Mode, cost_raster

log = logging.getLogger(__name__)

MARGIN_KM = 500.0


@dataclass(frozen=True)
class Distances:
    """Cost × kilometres along the cheapest path, by mode; infinite where there is no way.

    Marching from i to j and from j to i gives slightly different numbers. `matrices` hold their
    mean, and `asymmetry` the median of their relative gap, a measure of the grid's error.
    """

    matrices: dict[str, pd.DataFrame]
    asymmetry: dict[str, float]

    def table(self) -> pd.DataFrame:
        """Origin, destination, mode and distance, for every two different places."""
        tables = [long_form(m, "distance").assign(mode=mode) for mode, m in self.matrices.items()]
        table = pd.concat(tables)[["origin", "destination", "mode", "distance"]]
        return table[table["origin"] != table["destination"]].reset_index(drop=True)

    def components(self, mode: str) -> list[list[str]]:
        """The groups of places that can reach each other, the largest first."""
        matrix = self.matrices[mode]
        count, group = connected_components(np.isfinite(matrix.to_numpy()))
        return sorted((list(matrix.index[group == k]) for k in range(count)), key=len, reverse=True)


def distances(
    places: pd.DataFrame,
    modes: Mapping[str, Mode],
    *,
    cell_km: float,
    margin_km: float = MARGIN_KM,
    cache: Path | str | None = None,
    workers: int = -1,
) -> Distances:
    """Rasterize each mode's network, and march from every place to all the others.

    Args:
        places: Indexed by id, with `lon` and `lat` in degrees.
        modes: The networks, by name.
        cell_km: The side of a cell. Lines are drawn three cells wide.
        margin_km: How far a route may stray outside the places' bounding box.
        cache: A folder in which to keep the distances for the next call.
        workers: Processes to march in; −1 for one on each core.
    """
    check_places(places)
    if not (0 < cell_km < math.inf and 0 <= margin_km < math.inf):
        raise MapError(f"cell_km ({cell_km}) and margin_km ({margin_km}) must be positive.")
    region = Region.around(places, margin_km)
    found = Distances({}, {})
    for name, mode in modes.items():
        log.info("Drawing the %s map", name)
        shapes = [region.project(layer.geometry, cell_km) for layer in mode.layers]
        grid = region.grid(shapes, cell_km)
        costs, positions = cost_raster(grid, mode, shapes), grid.positions(places)
        matrix = _march(name, costs, positions, Path(cache) if cache else None, workers)
        found.matrices[name] = pd.DataFrame((matrix + matrix.T) / 2, places.index, places.index)
        found.asymmetry[name] = _asymmetry(matrix)
        if len(groups := found.components(name)) > 1:
            cut_off = "; ".join(", ".join(map(str, group[:8])) for group in groups[1:9])
            log.warning(
                "By %s the places fall into %d groups with no way between. Cut off from %s: %s",
                *(name, len(groups), groups[0][0], cut_off),
            )
    return found


def long_form(matrix: pd.DataFrame, value: str) -> pd.DataFrame:
    """A [destination, origin] matrix as a table of origin, destination and `value`."""
    pairs = pd.MultiIndex.from_product(
        [matrix.columns, matrix.index], names=["origin", "destination"]
    )
    return pd.DataFrame({value: matrix.to_numpy().T.ravel()}, pairs).reset_index()


def check_places(places: pd.DataFrame) -> None:
    if missing := {"lon", "lat"} - set(places.columns):
        raise MapError(f"The places have no column '{min(missing)}'. Give lon and lat in degrees.")
    if len(places) < 2:
        raise MapError("A distance needs at least two places. Add another.")
    if places.index.has_duplicates:
        twice = places.index[places.index.duplicated()][0]
        raise MapError(f"The place {twice} is listed twice. Give each its own id.")
    on_earth = places["lon"].between(-180, 360) & places["lat"].between(-90, 90)
    for place, row in places[~on_earth].head(1).iterrows():
        raise MapError(
            f"{place} has lon = {row['lon']:g} and lat = {row['lat']:g}, which is not on Earth. "
            "Give both in degrees, and check that they are not swapped."
        )


def _march(name: str, costs: Floats, positions: Floats, cache: Path | None, workers: int) -> Floats:
    def report(done: int) -> None:
        if 4 * done // len(positions) > 4 * (done - 1) // len(positions):
            log.info("Marching by %s: %d of %d places", name, done, len(positions))

    return cached(cache, [costs, positions], lambda: march_all(costs, positions, workers, report))


def _asymmetry(matrix: Floats) -> float:
    total = matrix + matrix.T
    linked = np.isfinite(total) & (total > 0)
    gaps = 2 * np.abs(matrix[linked] - matrix.T[linked]) / total[linked]
    return float(np.median(gaps)) if gaps.size else 0.0
