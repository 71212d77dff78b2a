"""What is measured on a map: distances between places, routes, and the distance to every cell."""

import logging
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
from rasterio.io import MemoryFile
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from geography.bias import Bias
from geography.combined import UNMOVED_KM, CombinedSurvey, Stretch
from geography.engines import EngineName, using
from geography.errors import MapError, listed
from geography.maps.grid import DEGREES, Floats, Grid, site_number
from geography.maps.layers import Mode
from geography.places import place_points
from geography.survey import JOIN_KM, MARGIN_KM, Survey
from geography.transfers import Combined
from workpool import Pool

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Distances:
    """Least-cost distances by mode, as cost × kilometres; infinite where there is no way.

    Attributes:
        matrices: As [destination, origin]. One-way lines and slopes make them asymmetric.
        asymmetry: The median relative gap that fast marching leaves between the distances there and
            back, of which the mean is taken. It is a measure of the grid's error.
        snapped_km: How far each place that stood on impassable ground was moved.
        engines: The engine that measured each mode.
        unserved: For each combined mode, by part, the stations that are too far from it.
        bias: How far the size of the cells moves a sample of distances, where it can move them.
    """

    matrices: dict[str, pd.DataFrame]
    asymmetry: dict[str, float]
    snapped_km: dict[str, dict[str, float]]
    engines: dict[str, str]
    unserved: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    bias: dict[str, Bias] = field(default_factory=dict)

    @classmethod
    def of(cls, survey: Survey | CombinedSurvey, quiet: bool = False) -> "Distances":
        """The distances by the one mode of `survey`. If `quiet`, no place is warned of.

        Nor is the bias measured then.
        """
        name, gap, unserved = survey.name, 0.0, {}
        if isinstance(survey, CombinedSurvey):
            unserved[name] = survey.unserved
        elif survey.engine != "network" and survey.is_square:
            gap = _asymmetry(survey.one_way)
        moved = survey.snapped_km[survey.snapped_km > UNMOVED_KM]
        found = cls(
            {name: pd.DataFrame(survey.matrix, survey.destinations, survey.origins, copy=False)},
            {name: gap},
            {name: moved[np.isfinite(moved)].to_dict()},
            {name: survey.engine},
            unserved=unserved,
        )
        if not quiet:
            _report(survey, moved, found.components(name))
            if bias := survey.bias:
                found.bias[name] = bias
                if warning := bias.warning(survey.engine):
                    log.warning("By %s: %s", name, warning)
        return found

    def __or__(self, other: "Distances") -> "Distances":
        return Distances(**{key: part | vars(other)[key] for key, part in vars(self).items()})

    def table(self) -> pd.DataFrame:
        """A table of origin, destination, mode and distance, for every two different places."""
        tables = [long_form(m, "distance").assign(mode=mode) for mode, m in self.matrices.items()]
        table = pd.concat(tables)[["origin", "destination", "mode", "distance"]]
        return table[table["origin"] != table["destination"]].reset_index(drop=True)

    def components(self, mode: str) -> list[list[str]]:
        """The groups of places that can reach each other by `mode`, the largest first.

        With separate origins and destinations, a group is of those that any way links.
        """
        matrix = self.matrices[mode]
        ids, is_linked = (
            matrix.columns.union(matrix.index, sort=False),
            np.isfinite(matrix.to_numpy()),
        )
        if is_linked.all():
            return [list(ids)]
        rows, columns = np.nonzero(is_linked)
        ends = ids.get_indexer(matrix.index)[rows], columns
        links = coo_array((np.ones(len(rows), bool), ends), (len(ids),) * 2)
        is_square = len(ids) == min(matrix.shape)
        group = connected_components(links, connection="strong" if is_square else "weak")[1]
        groups = pd.Series(ids).groupby(group, sort=False).agg(list)
        return sorted(groups, key=len, reverse=True)


def distances(
    places: pd.DataFrame,
    modes: Mapping[str, Mode | Combined],
    *,
    cell_km: float | None = None,
    engine: EngineName = "auto",
    margin_km: float = MARGIN_KM,
    snap_km: float | None = None,
    join_km: float = JOIN_KM,
    cache: Path | str | None = None,
    workers: int = -1,
    pool: Pool | None = None,
    origins: Sequence[Hashable] | None = None,
    destinations: Sequence[Hashable] | None = None,
) -> Distances:
    """Measure every mode between every two places.

    Args:
        places: Indexed by id, with `lon` and `lat` in degrees, or shapes as for `place_points`.
        modes: The networks, by name. Each is a `Mode`, or a `Combined` one.
        cell_km: The side of a cell. The network engine needs none, and uses it only on rasters.
        engine: "network" follows the lines themselves, and is what "auto" means unless the mode
            has scans. "marching" and "lattice" draw them on cells, and "raster" picks one of those.
        margin_km: How far a route may stray outside the places' bounding box.
        snap_km: How far a place on impassable ground may be moved. By default 10 km, or two
            cells if that is more.
        join_km: For the network engine, the widest gap between lines, or polygons, that is closed.
        cache: A folder in which to keep finished work, for the next call.
        workers: Cores to use; −1 for all. Marching uses processes, and the other engines threads.
        pool: In place of `workers`. One with a scheduler is used however small the job.
        origins: The ids of the places to measure from; by default, all.
        destinations: The ids of those to measure to; by default, all.

    Returns:
        The distances by each mode, with destinations as rows and origins as columns.
    """
    places = place_points(places)
    with using(pool, workers) as pool:
        surveys = surveys_of(
            places,
            modes,
            cell_km=cell_km,
            engine=engine,
            margin_km=margin_km,
            snap_km=snap_km,
            join_km=join_km,
            cache=cache,
            pool=pool,
            origins=origins,
            destinations=destinations,
        )
        found = Distances({}, {}, {}, {})
        while surveys:  # One at a time, so that each mode's raster is freed.
            found |= Distances.of(surveys.pop(0))
    return found


def surveys_of(
    places: pd.DataFrame, modes: Mapping[str, Mode | Combined], **options: Any
) -> list[Survey | CombinedSurvey]:
    """A survey of each of the `modes` around the `places`, checked for its size."""
    surveys: list[Survey | CombinedSurvey] = [
        CombinedSurvey(places, mode, name=name, **options)
        if isinstance(mode, Combined)
        else Survey(places, mode, name=name, **options)
        for name, mode in modes.items()
    ]
    for survey in surveys:
        survey.check_size()
    return surveys


def long_form(matrix: pd.DataFrame, value: str) -> pd.DataFrame:
    """A table of origin, destination and `value`, from a [destination, origin] `matrix`."""
    ends = [matrix.columns, matrix.index]
    pairs = pd.MultiIndex.from_product(ends, names=["origin", "destination"])
    return pd.DataFrame({value: matrix.to_numpy().T.ravel()}, pairs).reset_index()


def _report(survey: Survey | CombinedSurvey, moved: pd.Series, groups: list[list[str]]) -> None:
    name = survey.name + ("" if survey.mode.year is None else f" in {survey.mode.year:g}")
    if isinstance(survey, CombinedSurvey):
        for warning in survey.warnings:
            log.warning("%s", warning)
    if near := [f"{site} ({km:.1f} km)" for site, km in moved[np.isfinite(moved)].items()]:
        log.warning("By %s, moved off impassable ground: %s", name, listed(near))
    if far := list(moved.index[np.isinf(moved)]):
        message = "By %s, no passable ground is within snap_km = %g of %s"
        log.warning(message, name, survey.snap_km, listed(far))
    if len(groups) > 1:
        is_one_way = np.isfinite(survey.matrix).sum() > sum(len(group) ** 2 for group in groups)
        way = "no way both there and back" if is_one_way else "no way between"
        message = "By %s the places fall into %d groups with %s. Cut off from %s: %s"
        cut_off = "; ".join(map(listed, groups[1:9]))
        log.warning(message, name, len(groups), way, groups[0][0], cut_off)


def _asymmetry(matrix: Floats) -> float:
    total = matrix + matrix.T
    linked = np.isfinite(total) & (total > 0)
    gaps = 2 * np.abs(matrix[linked] - matrix.T[linked]) / total[linked]
    return float(np.median(gaps)) if gaps.size else 0.0


def routes(survey: Survey | CombinedSurvey, pairs: Iterable[tuple[str, str]]) -> gpd.GeoDataFrame:
    """The cheapest route by the mode of `survey` for each (origin, destination) in `pairs`.

    Each row has the mode, the distance, the length in `km`, and a line unless there is no way. By
    a combined mode it also has the `changes`, their `change_cost`, and `km_` for each part.
    """
    rows, columns = [], ["origin", "destination", "mode", "distance", "km"]
    if isinstance(survey, CombinedSurvey):
        columns += ["changes", "change_cost", *(f"km_{part}" for part in survey.parts)]
    for pair in pairs:
        ends, details = _numbers(survey, pair), list[float]()
        if isinstance(survey, CombinedSurvey):
            steps = survey.stretches(*ends)
            fees = sum(step.change_cost for step in steps)
            distance = fees + sum(step.distance for step in steps) if steps else np.inf
            points = np.vstack([np.empty((0, 2)), *(step.points for step in steps)])
            points[:, 0] = np.unwrap(points[:, 0], period=360)
            km = [sum(_km(x.points) for x in steps if x.part == part) for part in survey.parts]
            details = [len(steps) - 1, fees, *km] if steps else [np.nan] * (2 + len(km))
        else:
            points, distance = survey.route(*ends)
        length = _km(points) if len(points) > 1 else np.nan
        rows.append((*pair, survey.name, distance, length, *details, _line(points)))
    return gpd.GeoDataFrame(rows, columns=[*columns, "geometry"], geometry="geometry", crs=DEGREES)


def stretches(survey: CombinedSurvey, pairs: Iterable[tuple[str, str]]) -> gpd.GeoDataFrame:
    """The routes of `pairs` by the combined mode of `survey`, with a row for each stretch in turn.

    It has the `part`, the `station` and `change_cost` at its start, its `distance` and its `km`.
    """
    rows = [
        (*pair, survey.name, *step[:-1], _km(step.points), _line(step.points))
        for pair in pairs
        for step in survey.stretches(*_numbers(survey, pair))
    ]
    columns = ["origin", "destination", "mode", *Stretch._fields[:-1], "km", "geometry"]
    return gpd.GeoDataFrame(rows, columns=columns, geometry="geometry", crs=DEGREES)


def _numbers(survey: Survey | CombinedSurvey, pair: tuple[str, str]) -> tuple[int, int]:
    first, last = (site_number(survey.places, place) for place in pair)
    if first == last:
        raise MapError(f"A route from {pair[0]} to itself has no length. Give two places.")
    return first, last


def _line(points: Floats) -> shapely.LineString | None:
    return shapely.LineString(points) if len(points) > 1 else None


def _km(points: Floats) -> float:
    return pyproj.Geod(ellps="WGS84").line_length(*points.T) / 1000 if len(points) > 1 else 0.0


@dataclass(frozen=True)
class Surface:
    """The `distances` from the place `origin` to each cell of `grid`, by one `mode`.

    They are infinite where there is no way.
    """

    origin: str
    mode: str
    grid: Grid
    distances: Floats = field(repr=False)

    def geotiff(self) -> bytes:
        """The contents of a GeoTIFF file, with no data where there is no way."""
        values = np.where(np.isfinite(self.distances), self.distances, np.nan).astype(np.float32)
        with MemoryFile() as memory:
            with memory.open(
                driver="GTiff",
                height=self.grid.shape[0],
                width=self.grid.shape[1],
                count=1,
                dtype="float32",
                nodata=np.nan,
                crs=self.grid.crs.to_wkt(),
                transform=self.grid.transform,
                compress="deflate",
                predictor=3,
            ) as file:
                file.write(values, 1)
            return bytes(memory.read())


def cost_surface(survey: Survey, origin: str) -> Surface:
    """The distance from the place `origin` to every cell, by the mode of `survey`.

    Fast marching finds it, unless the network engine has lines or slopes to follow.
    """
    site, count = site_number(survey.places, origin), len(survey.places)
    field = survey.overland_surface(site)
    if len(survey.crossings.lines):
        overland = survey.overland_among([site])
        arrivals = survey.crossings.to_terminals(overland)[:, 0]
        for terminal in np.flatnonzero(arrivals < 0.99 * overland[1:, 0]):
            onward = survey.overland_surface(count + int(terminal))
            field = np.minimum(field, arrivals[terminal] + onward)
    return Surface(origin, survey.name, survey.grid, field)
