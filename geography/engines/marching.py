"""Least-cost distances between points of a cost raster, by fast marching."""

import numpy as np
import skfmm

from geography.maps.barriers import Indices
from geography.maps.grid import Floats, Mask

# The front starts on a circle of this many cells around the true position of the place.
START_RADIUS = 1.0
# Rounding breaks scikit-fmm where a cell adds 1e-8 of the distance. There it adds this share.
LEAST_STEP = 1e-6


class Marching:
    """The fast-marching engine, on the `costs` of crossing each cell, for sites at `positions`."""

    def __init__(self, costs: Floats, positions: Floats) -> None:
        self._costs, self._positions = costs, positions
        self.work = costs.size

    def from_origin(self, origin: int) -> Floats:
        return march(self._costs, self._positions[origin], self._positions)


def surface(costs: Floats, origin: Floats) -> Floats:
    """The distance from one (row, column) to every cell; infinite where there is no way."""
    home = costs[tuple(np.rint(origin).astype(int))]
    if np.isinf(home):
        return np.full(costs.shape, np.inf)
    rows, columns = np.ogrid[: costs.shape[0], : costs.shape[1]]
    front = np.hypot(rows - origin[0], columns - origin[1]) - START_RADIUS
    closed = np.isinf(costs)
    row, column, is_walled = _diagonal(closed, origin[None])
    if is_walled[0]:
        front[row, column] = np.abs(front[row, column]) + 0.1

    def marched(costs: Floats) -> Floats:
        # scikit-fmm honours a mask only on this first argument.
        times = skfmm.travel_time(np.ma.MaskedArray(front, closed), 1 / np.where(closed, 1, costs))
        return np.ma.filled(times, np.inf) + home * START_RADIUS

    try:
        field = marched(costs)
        if np.isnan(field).any():
            farthest = field.max(where=np.isfinite(field), initial=0)
            field = marched(np.maximum(costs, LEAST_STEP * np.fmin(field, farthest)))
    except ValueError:  # No open cell touches the circle: the place is an island of its own.
        field = np.full(costs.shape, np.inf)
    inside = (front <= 0) & ~closed
    field[inside] = home * (front[inside] + START_RADIUS)
    return field


def march(costs: Floats, origin: Floats, destinations: Floats) -> Floats:
    """The distance from one (row, column) to others."""
    found = _read_off(surface(costs, origin), destinations)
    straight = np.hypot(*(destinations - origin).T)
    home = costs[tuple(np.rint(origin).astype(int))]
    # Unless the front had to go round a wall, or through slow ground.
    near = (straight <= START_RADIUS) & (found <= 3 * START_RADIUS * home) & np.isfinite(found)
    found[near] = home * straight[near]
    return found


def _diagonal(closed: Mask, positions: Floats) -> tuple[Indices, Indices, Mask]:
    """The farthest of the four cells around each position, and whether the other two cut it off."""
    row, column = np.rint(positions).astype(int).T
    far_row, far_column = 2 * np.floor(positions).astype(int).T + 1 - (row, column)
    return far_row, far_column, closed[far_row, column] & closed[row, far_column]


def _read_off(field: Floats, positions: Floats) -> Floats:
    """Interpolate between the four nearest cells, leaving out those that were not reached."""
    corner = np.floor(positions).astype(int)
    row, column, is_walled = _diagonal(np.isinf(field), positions)
    total, weight = np.zeros(len(positions)), np.zeros(len(positions))
    for offset in ((0, 0), (0, 1), (1, 0), (1, 1)):
        cells = corner + offset
        values = field[tuple(cells.T)]
        share = np.prod(1 - np.abs(positions - cells), axis=1) * np.isfinite(values)
        share[is_walled & (cells[:, 0] == row) & (cells[:, 1] == column)] = 0
        total += share * np.where(share > 0, values, 0)
        weight += share
    reached = np.isfinite(field[tuple(np.rint(positions).astype(int).T)])
    return np.divide(total, weight, out=np.full(len(positions), np.inf), where=reached)
