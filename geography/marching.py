"""Least-cost distances between points of a cost raster, by fast marching."""

from collections.abc import Callable

import numpy as np
import skfmm
from joblib import Parallel, delayed
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# The front starts on a circle of this many cells around the true position of the place.
START_RADIUS = 1.0
# Below this many cells in all, starting other processes costs more than it saves.
PARALLEL_CELLS = 5_000_000


def march_all(
    costs: Floats, positions: Floats, workers: int, done: Callable[[int], None]
) -> Floats:
    """Distances as [destination, origin]. `done` is told how many origins are finished."""
    workers = workers if costs.size * len(positions) > PARALLEL_CELLS else 1
    # Processes, because scikit-fmm holds the GIL.
    columns = Parallel(workers, return_as="generator")(
        delayed(march)(costs, origin, positions) for origin in positions
    )
    matrix = np.empty((len(positions), len(positions)))
    for origin, column in enumerate(columns):
        matrix[:, origin] = column
        done(origin + 1)
    np.fill_diagonal(matrix, 0)
    return matrix


def march(costs: Floats, origin: Floats, destinations: Floats) -> Floats:
    """The distance from one (row, column) to others; infinite where there is no way."""
    home = costs[tuple(np.rint(origin).astype(int))]
    if np.isinf(home):
        return np.full(len(destinations), np.inf)
    rows, columns = np.ogrid[: costs.shape[0], : costs.shape[1]]
    radius = np.hypot(rows - origin[0], columns - origin[1])
    closed = np.isinf(costs)
    field = np.where(closed, np.inf, home * radius)
    beyond = radius > START_RADIUS
    try:
        # scikit-fmm honours a mask only on this first argument.
        front = np.ma.MaskedArray(radius - START_RADIUS, closed)
        times = skfmm.travel_time(front, 1 / np.where(closed, 1, costs))
        field[beyond] = np.ma.filled(times, np.inf)[beyond] + home * START_RADIUS
    except ValueError:  # No open cell touches the circle: the place is an island of its own.
        field[beyond] = np.inf

    straight = np.hypot(*(destinations - origin).T)
    found = _read_off(field, destinations)
    return np.where((straight <= START_RADIUS) & np.isfinite(found), home * straight, found)


def _read_off(field: Floats, positions: Floats) -> Floats:
    """Interpolate between the four nearest cells, leaving out those that were not reached."""
    corner = np.floor(positions).astype(int)
    total, weight = np.zeros(len(positions)), np.zeros(len(positions))
    for offset in ((0, 0), (0, 1), (1, 0), (1, 1)):
        cells = corner + offset
        values = field[tuple(cells.T)]
        share = np.prod(1 - np.abs(positions - cells), axis=1) * np.isfinite(values)
        total += share * np.where(share > 0, values, 0)
        weight += share
    reached = np.isfinite(field[tuple(np.rint(positions).astype(int).T)])
    return np.divide(total, weight, out=np.full(len(positions), np.inf), where=reached)
