"""Rebuild populations and flows on another year's boundaries (Ma and Tang, section 3.2).

With S[new, old] the share of each old unit that goes to each new one, totals x become S x. A matrix
of flows, with its stayers s on the diagonal and its movers M off it, becomes diag(S s) + S M Sᵀ.
"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from geography.errors import MapError, listed
from geography.maps.grid import Floats
from geography.maps.shapes import mended, numbered_parts, require_on_earth

log = logging.getLogger(__name__)

EQUAL_AREA = "EPSG:6933"
HALF_THE_EQUATOR = 17_400_000  # In that projection's metres.
SHARE_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Crosswalk:
    """The share of each old unit of territory that goes to each new one.

    `shares` has the new units as rows and the old as columns. Each column sums to one.
    """

    shares: pd.DataFrame

    def __post_init__(self) -> None:
        new, old = (_unique_ids(axis, "the shares") for axis in self.shares.axes)
        values = _numbers(self.shares, "The shares")
        sound = (values >= 0).all(axis=0) & (np.abs(values.sum(axis=0) - 1) <= SHARE_TOLERANCE)
        _refuse(old[~sound], "The shares of {} are not parts that sum to 1. Correct them.")
        object.__setattr__(self, "shares", pd.DataFrame(values / values.sum(axis=0), new, old))

    @classmethod
    def from_table(
        cls,
        table: pd.DataFrame,
        old: str = "old",
        new: str = "new",
        *,
        weight: str | None = None,
        share: str | None = None,
    ) -> "Crosswalk":
        """The crosswalk of a `table` whose rows each send an old unit, or a part, to a new one.

        `old` and `new` name its columns of ids. A split unit needs a column with either the
        `weight` of each row, such as a county's population, or its `share` of the old unit.
        """
        if weight and share:
            raise MapError("Both weight and share are given. Give one of them.")
        column = weight or share
        absent = [name for name in (old, new, column) if name and name not in table.columns]
        _refuse(absent, "The table has no column {}. Check the names.")
        if table.empty:
            raise MapError("The table has no rows. Give one for each old unit.")
        olds, news = (_ids(table[name], f"the column {name}") for name in (old, new))
        values = _numbers(table[column], f"The {column}") if column else np.zeros(len(table))
        _refuse(olds[~(values >= 0)], "A weight or share of {} is missing or negative. Correct it.")
        pieces = pd.Series(values).groupby([news, olds]).sum().unstack()
        if share:
            return cls(pieces.fillna(0))
        whole = pieces.count() == 1
        _refuse(
            pieces.columns[~whole & (pieces.sum() == 0)],
            "There is no weight by which to split {} among several new units. Give each part a "
            "positive weight, such as its population, or a share.",
        )
        pieces = pieces.mask(pieces.notna() & whole, 1).fillna(0)
        return cls(pieces / pieces.sum())

    @classmethod
    def from_polygons(
        cls,
        old: gpd.GeoSeries | gpd.GeoDataFrame,
        new: gpd.GeoSeries | gpd.GeoDataFrame,
        *,
        population: gpd.GeoDataFrame | None = None,
        weight: str = "population",
        sliver: float = 0.01,
        outside: str | None = None,
    ) -> "Crosswalk":
        """The crosswalk of two maps indexed by id. Invalid polygons are repaired, with a warning.

        Args:
            old: The units that the data are on.
            new: The units to rebuild them on.
            population: Points, with their people in the column `weight`. Without them, people
                are taken to be spread evenly over each old unit.
            sliver: A piece below this share of both its units is an error of drawing, and goes
                to the rest of its old unit. A map may overlap itself by no more than this.
            outside: The id of a unit to receive what no new unit covers. Without it, more than
                a sliver of uncovered territory is an error.
        """
        if not 0 <= sliver < 0.5:
            raise MapError(f"sliver is {sliver}. Give a small share, such as 0.01.")
        sliver = max(sliver, SHARE_TOLERANCE)
        (olds, before), (news, after) = _units(old, "old", sliver), _units(new, "new", sliver)
        if outside in news:
            raise MapError(f"outside has the id of a new unit, {outside}. Give it another.")
        source, target = shapely.STRtree(after).query(before, "intersects")
        covers = (shapely.union_all(after[target[source == k]]) for k in range(len(before)))
        rests = shapely.difference(before, list(covers))
        pieces = np.append(shapely.intersection(before[source], after[target]), rests)
        source = np.append(source, np.arange(len(before)))
        target = np.append(target, np.full(len(before), len(after)))

        size = shapely.area(pieces)
        of_new = size / np.append(shapely.area(after), np.inf)[target]
        if population is not None:
            people = _people(
                population, weight, np.where(size > 0, pieces, shapely.Polygon()), source
            )
            empty = np.bincount(source, people)[source] == 0
            size = np.where(empty, size, people)
        of_old = size / np.bincount(source, size)[source]
        kept = (size > 0) & (np.maximum(of_old, of_new) >= sliver)
        lost = np.bincount(source, of_old * ~kept)
        _refuse(olds[lost > 5 * sliver], "Too much of {} is in slivers to ignore. Lower sliver.")
        if lost.max() > SHARE_TOLERANCE:
            log.warning(
                "Slivers went to the rest of their old units: at most %.2g%%, of %s",
                *(100 * lost.max(), olds[lost.argmax()]),
            )
        if population is not None:
            _refuse(
                olds[np.bincount(source, kept & empty) > 1],
                "No people are in {}, so they cannot be split by population. Add points there.",
            )
        if outside is None:
            _refuse(
                olds[source[kept & (target == len(after))]],
                "Part of {} is outside every new unit. Complete the new map, raise sliver, or "
                "name a unit to receive it with `outside`.",
            )
        else:
            news = news.append(_ids([outside], "outside"))
        shares = np.zeros((len(news), len(olds)))
        shares[target[kept], source[kept]] = size[kept]
        _refuse(
            news[: len(after)][shares[: len(after)].sum(axis=1) == 0],
            "Nothing in the old units goes to {}, whose totals are unknown and not zero. Leave "
            "them out of the new map, or complete the old map and its population.",
        )
        return cls(pd.DataFrame(shares / shares.sum(axis=0), news, olds))

    def totals(self, values: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
        """The counts by new unit, from `values` by old unit, which must not be rates or means.

        A count is missing wherever a missing one has a share.
        """
        known = _numbers(values, "The totals")[self._order(values.index, "the totals")]
        rebuilt = self._shared_out(known)
        if isinstance(values, pd.Series):
            return pd.Series(rebuilt, self.shares.index, name=values.name)
        return pd.DataFrame(rebuilt, self.shares.index, values.columns)

    def flows(self, matrix: pd.DataFrame) -> pd.DataFrame:
        """The counts between the new units, from a [destination, origin] `matrix` of the old.

        A split unit's stayers stay in each of its parts. Movers between units that merge become
        stayers.
        """
        rows = self._order(matrix.index, "the destinations")
        columns = self._order(matrix.columns, "the origins")
        movers = _numbers(matrix, "The flows")[np.ix_(rows, columns)]
        stayers = self._shared_out(movers.diagonal())
        np.fill_diagonal(movers, 0)
        rebuilt = self._shared_out(self._shared_out(movers).T).T + np.diag(stayers)
        return pd.DataFrame(rebuilt, self.shares.index, self.shares.index)

    def _shared_out(self, values: Floats) -> Floats:
        shares, missing = self.shares.to_numpy(), np.isnan(values)
        return np.where(shares @ missing > 0, np.nan, shares @ np.where(missing, 0, values))

    def _order(self, labels: pd.Index, where: str) -> NDArray[np.intp]:
        ids, old = _unique_ids(labels, where), self.shares.columns
        _refuse(ids.difference(old), f"The crosswalk lacks {{}}, found in {where}. Map them too.")
        _refuse(old.difference(ids), f"Nothing is given for {{}} in {where}. Use NaN if unknown.")
        return ids.get_indexer(old)


def _refuse(culprits: Iterable[str], message: str) -> None:
    if names := list(culprits):
        raise MapError(message.replace("{}", listed(names)))


def _ids(labels: Iterable[object], where: str) -> pd.Index:
    labels = list(labels)
    _refuse(
        (repr(x) for x in labels if not (isinstance(x, str | int | np.integer) and str(x).strip())),
        f"An id in {where} is missing or is not text: {{}}. Fill it in, and read ids as text.",
    )
    return pd.Index([str(label) for label in labels])


def _unique_ids(labels: Iterable[object], where: str) -> pd.Index:
    ids = _ids(labels, where)
    _refuse(ids[ids.duplicated()], f"{{}} is listed twice in {where}. Give each unit once.")
    return ids


def _numbers(values: pd.Series | pd.DataFrame, what: str) -> Floats:
    try:
        numbers = values.astype("Float64").to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise MapError(f"{what} must be numbers ({error}). Leave out any text.") from None
    if np.isinf(numbers).any():
        raise MapError(f"{what} must be finite. Use NaN for a value that is unknown.")
    return numbers


def _projected(shapes: gpd.GeoSeries, name: str) -> NDArray[np.object_]:
    if shapes.crs is None:
        raise MapError(f"The {name} map has no coordinate system. Give it one, such as EPSG:4326.")
    if shapes.crs.is_geographic and (np.abs(shapes.total_bounds) > [361, 90, 361, 90]).any():
        raise MapError(f"The {name} map is not in degrees. Give it its true coordinate system.")
    # A long edge bends when it is projected, so it needs points along it.
    step = (
        0.05 if shapes.crs.is_geographic else 5000 / shapes.crs.axis_info[0].unit_conversion_factor
    )
    return shapes.segmentize(step).to_crs(EQUAL_AREA).to_numpy()


def _units(
    units: gpd.GeoSeries | gpd.GeoDataFrame, name: str, sliver: float
) -> tuple[pd.Index, NDArray[np.object_]]:
    if units.empty:
        raise MapError(f"The {name} map has no units. Give it some polygons.")
    ids, shapes = _unique_ids(units.index, f"the {name} map"), units.geometry
    require_on_earth(shapes, f"The {name} map")
    if len(invalid := ids[~shapes.is_valid & ~shapely.is_missing(shapes.array)]):
        log.warning("Repairing invalid polygons in the %s map: %s", name, ", ".join(invalid))
    projected = _projected(_repaired(shapes), name)
    _refuse(ids[~(shapely.area(projected) > 0)], f"{{}} has no area in the {name} map. Redraw it.")
    points, unit = shapely.get_coordinates(shapely.boundary(projected), return_index=True)
    rings = shapely.get_num_coordinates(shapely.get_parts(shapely.boundary(projected)))
    jumps = np.setdiff1d(
        np.flatnonzero(np.abs(np.diff(points[:, 0])) > HALF_THE_EQUATOR) + 1, rings.cumsum()
    )
    _refuse(ids[unit[jumps]], "{} crosses the date line. Cut it there, at 180° and −180°.")
    projected = _repaired(gpd.GeoSeries(projected)).to_numpy()

    pairs = shapely.STRtree(projected).query(projected, "intersects")
    pairs = pairs[:, pairs[0] < pairs[1]]
    shared = shapely.area(shapely.intersection(*projected[pairs]))
    pairs = pairs[:, shared > sliver * shapely.area(projected[pairs]).min(axis=0)]
    _refuse(
        (f"{ids[first]} and {ids[second]}" for first, second in pairs.T),
        f"Units overlap in the {name} map: {{}}. Keep to one level of units, or raise sliver.",
    )
    return ids, projected


def _repaired(shapes: gpd.GeoSeries) -> gpd.GeoSeries:
    """The polygons of each shape, as one valid shape."""
    areas, rows = numbered_parts(mended(shapes), 2)
    found, order = np.full(len(shapes), shapely.MultiPolygon()), rows.argsort(kind="stable")
    if len(areas):
        shapely.multipolygons(areas[order], indices=rows[order], out=found)
    return gpd.GeoSeries(found, crs=shapes.crs)


def _people(
    population: gpd.GeoDataFrame, weight: str, pieces: NDArray[np.object_], source: NDArray[np.intp]
) -> Floats:
    """The people in each piece. A point on a new border is divided evenly between its sides."""
    if weight not in population.columns:
        raise MapError(f"The population has no column {weight}. Name its column with `weight`.")
    people = _numbers(population[weight], f"The {weight}")
    sound = (people >= 0) & (population.geom_type == "Point") & ~population.is_empty
    _refuse(
        map(str, population.index[~sound]),
        "Row {} of the population is not a point with a count of zero or more. Correct it.",
    )
    require_on_earth(population.geometry, "The map of the population")
    points = _projected(population.geometry.force_2d(), "population")
    piece, point = shapely.STRtree(points).query(pieces, "intersects")
    if (stray := np.delete(people, point).sum()) > 0:
        log.warning("%.3g%% of the population is in no old unit", 100 * stray / people.sum())
    sides = pd.Series(piece).groupby([point, source[piece]]).transform("size").to_numpy()
    return np.bincount(piece, people[point] / sides, len(pieces)).astype(float)
