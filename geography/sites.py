"""Check places, and move those on impassable cells to the nearest open one."""

import difflib

import numpy as np
import pandas as pd

from geography.errors import MapError
from geography.grid import Floats, Grid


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


def snap(grid: Grid, costs: Floats, positions: Floats, snap_km: float) -> tuple[Floats, Floats]:
    """The new positions, and how many kilometres each moved: infinite if no cell is in reach."""
    positions, moved = positions.copy(), np.zeros(len(positions))
    cells = np.rint(positions).astype(int)
    for site in np.flatnonzero(np.isinf(costs[tuple(cells.T)])):
        side = grid.cell_lengths[tuple(cells[site])]
        reach = int(snap_km / side) + 2
        (top, left), (bottom, right) = np.maximum(cells[site] - reach, 1), cells[site] + reach + 1
        open_cells = np.argwhere(np.isfinite(costs[:-1, :-1][top:bottom, left:right]))
        open_cells += np.array([top, left])
        km = side * np.hypot(*(open_cells - positions[site]).T)
        moved[site] = km.min(initial=np.inf, where=km <= snap_km)
        if np.isfinite(moved[site]):
            positions[site] = open_cells[km.argmin()]
    return positions, moved


def site_number(places: pd.DataFrame, place: str) -> int:
    if place not in places.index:
        near = difflib.get_close_matches(str(place), places.index.astype(str), n=1)
        remedy = f"Did you mean '{near[0]}'?" if near else "Use an id from the table of places."
        raise MapError(f"There is no place '{place}'. {remedy}")
    return int(places.index.get_loc(place))
