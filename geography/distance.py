"""Least-cost distances between places, for each mode of transport."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from geography.engines import EngineName, using
from geography.errors import listed
from geography.grid import Floats
from geography.layers import Mode
from geography.survey import JOIN_KM, MARGIN_KM, Survey
from workpool import Pool

log = logging.getLogger(__name__)

# A move this short is the rounding of coordinates.
UNMOVED_KM = 0.05


@dataclass(frozen=True)
class Distances:
    """Cost × kilometres along the cheapest path, by mode; infinite where there is no way.

    Attributes:
        matrices: The mean of the distances there and back, which fast marching makes differ.
        asymmetry: The median of their relative gap, a measure of the grid's error.
        snapped_km: How far each place that stood on impassable ground was moved.
        engines: The engine that measured each mode.
    """

    matrices: dict[str, pd.DataFrame]
    asymmetry: dict[str, float]
    snapped_km: dict[str, dict[str, float]]
    engines: dict[str, str]

    @classmethod
    def of(cls, survey: Survey) -> "Distances":
        """Measure one mode."""
        name, ids, one_way = survey.name, survey.places.index, survey.one_way
        matrix = survey.crossings.shorten((one_way + one_way.T) / 2)
        moved = survey.snapped_km[survey.snapped_km > UNMOVED_KM]
        found = cls(
            {name: pd.DataFrame(matrix, ids, ids)},
            {name: _asymmetry(one_way)},
            {name: moved[np.isfinite(moved)].to_dict()},
            {name: survey.engine},
        )
        _report(survey, moved, found.components(name))
        return found

    def __or__(self, other: "Distances") -> "Distances":
        return Distances(**{key: part | vars(other)[key] for key, part in vars(self).items()})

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
    engine: EngineName = "auto",
    margin_km: float = MARGIN_KM,
    snap_km: float | None = None,
    join_km: float = JOIN_KM,
    cache: Path | str | None = None,
    workers: int = -1,
    pool: Pool | None = None,
) -> Distances:
    """Measure every mode between every two places.

    Args:
        places: Indexed by id, with `lon` and `lat` in degrees.
        modes: The networks, by name.
        cell_km: The side of a cell. Lines are drawn three cells wide.
        engine: "marching" is the reference; "lattice" is far faster on a large grid; "network"
            follows the lines themselves. "auto" picks one of the first two.
        margin_km: How far a route may stray outside the places' bounding box.
        snap_km: How far a place on impassable ground may be moved. By default 10 km, or two
            cells if that is more.
        join_km: For the network engine, the widest gap between lines that counts as a junction.
        cache: A folder in which to keep finished work, for the next call.
        workers: Processes to use; −1 for one on each core. A small job stays in this process.
        pool: In place of `workers`. One with a scheduler is used however small the job.
    """
    with using(pool, workers) as pool:
        surveys = [
            Survey(
                places,
                mode,
                name=name,
                cell_km=cell_km,
                engine=engine,
                margin_km=margin_km,
                snap_km=snap_km,
                join_km=join_km,
                cache=cache,
                pool=pool,
            )
            for name, mode in modes.items()
        ]
        for survey in surveys:
            survey.check_size()
        found = Distances({}, {}, {}, {})
        while surveys:  # One at a time, so that each mode's raster is freed.
            found |= Distances.of(surveys.pop(0))
    return found


def long_form(matrix: pd.DataFrame, value: str) -> pd.DataFrame:
    """A [destination, origin] matrix as a table of origin, destination and `value`."""
    ends = [matrix.columns, matrix.index]
    pairs = pd.MultiIndex.from_product(ends, names=["origin", "destination"])
    return pd.DataFrame({value: matrix.to_numpy().T.ravel()}, pairs).reset_index()


def _report(survey: Survey, moved: pd.Series, groups: list[list[str]]) -> None:
    if near := [f"{site} ({km:.1f} km)" for site, km in moved[np.isfinite(moved)].items()]:
        log.warning("By %s, moved off impassable ground: %s", survey.name, listed(near))
    if far := list(moved.index[np.isinf(moved)]):
        message = "By %s, no passable ground is within snap_km = %g of %s"
        log.warning(message, survey.name, survey.snap_km, listed(far))
    if len(groups) > 1:
        message = "By %s the places fall into %d groups with no way between. Cut off from %s: %s"
        cut_off = "; ".join(map(listed, groups[1:9]))
        log.warning(message, survey.name, len(groups), groups[0][0], cut_off)


def _asymmetry(matrix: Floats) -> float:
    total = matrix + matrix.T
    linked = np.isfinite(total) & (total > 0)
    gaps = 2 * np.abs(matrix[linked] - matrix.T[linked]) / total[linked]
    return float(np.median(gaps)) if gaps.size else 0.0
