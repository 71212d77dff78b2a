"""Distances and market access in each of several years, and the changes between them.

Every change is a difference of natural logarithms, from one of the years to the next.
"""

import logging
import os
import pickle
import tempfile
import weakref
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import groupby, pairwise
from operator import or_
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from geography.combined import CombinedSurvey
from geography.costs import market_access
from geography.distance import Distances, surveys_of
from geography.engines import using
from geography.errors import MapError, listed
from geography.maps.layers import Mode
from geography.survey import Survey
from geography.transfers import Combined

log = logging.getLogger(__name__)

Key = TypeVar("Key")
Value = TypeVar("Value")


class Lazy(Mapping[Key, Value]):
    """A mapping from `keys` whose values are made by `make` at each use, and are not kept."""

    def __init__(self, keys: Iterable[Key], make: Callable[[Key], Value]) -> None:
        self._keys, self._make = dict.fromkeys(keys), make

    def __getitem__(self, key: Key) -> Value:
        if key not in self:
            raise KeyError(key)
        return self._make(key)

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[Key]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


class Spool:
    """A temporary file in which results wait, so that many years need the memory of one."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def keep(self, value: Value) -> Callable[[], Value]:
        """Write `value`, and return a function that reads it back."""
        try:
            offset = self._file.seek(0, os.SEEK_END)
            pickle.dump(value, self._file, protocol=5)
            self._file.flush()
        except OSError as error:
            raise MapError(
                f"The years' results could not be kept in {tempfile.gettempdir()}: "
                f"{error.strerror}. Free some space, or set TMPDIR to another folder."
            ) from None
        return partial(self._read, offset)

    def _read(self, offset: int) -> Any:
        self._file.seek(offset)
        return pickle.load(self._file)


class DistancesByYear(Lazy[int, Distances]):
    """The `Distances` by the modes of `surveys` in each of `years`, as a mapping from the year.

    Years in which a mode's map is the same are measured once. The distances wait in a temporary
    file, so that only the years in use take memory.
    """

    def __init__(self, surveys: Sequence[Survey | CombinedSurvey], years: Iterable[int]) -> None:
        years = _in_order(years)
        self._found = each = {survey.name: _each_year(survey, years) for survey in surveys}
        super().__init__(years, lambda year: reduce(or_, (x[year]() for x in each.values())))

    def matrices(self, mode: str) -> Mapping[int, pd.DataFrame]:
        """The distances by `mode` in each year, as [destination, origin]."""
        if mode not in self._found:
            raise MapError(f"There is no mode '{mode}'. Choose from {', '.join(self._found)}.")
        return Lazy(self, lambda year: self._found[mode][year]().matrices[mode])

    def table(self) -> pd.DataFrame:
        """A table of origin, destination, mode, year and distance, as `Distances.table` has."""
        table = pd.concat([found.table().assign(year=year) for year, found in self.items()])
        return table[["origin", "destination", "mode", "year", "distance"]].reset_index(drop=True)


def _each_year(
    survey: Survey | CombinedSurvey, years: list[int]
) -> dict[int, Callable[[], Distances]]:
    """Measure one mode. What would be said of it in every year is said of the last."""
    found: dict[int, Callable[[], Distances]] = {}
    split, spool = [], Spool()
    changes_so_far = partial(bisect_right, list(survey.mode.years_of_change))
    for alike in (list(group) for _, group in groupby(years, changes_so_far)):
        log.info("Measuring by %s in %s", survey.name, listed(alike))
        distances = Distances.of(survey.in_year(alike[-1]), quiet=alike[-1] != years[-1])
        found |= dict.fromkeys(alike, spool.keep(distances))
        if np.isinf(distances.matrices[survey.name]).any(axis=None):
            split += alike
        del distances
    if split:
        log.warning("By %s some places cannot reach each other in %s", survey.name, listed(split))
    return found


def distances_by_year(
    places: pd.DataFrame, modes: Mapping[str, Mode | Combined], years: Iterable[int], **options: Any
) -> DistancesByYear:
    """Measure the `modes` between the `places` in each of `years`.

    `options` are as for `distances`. The result maps each year to its `Distances`.
    """
    years = _in_order(years)
    dated = {name: replace(mode, year=years[-1]) for name, mode in modes.items()}
    with using(options.pop("pool", None), options.pop("workers", -1)) as pool:
        return DistancesByYear(surveys_of(places, dated, pool=pool, **options), years)


def pair_changes(matrices: Mapping[int, pd.DataFrame]) -> Mapping[tuple[int, int], pd.DataFrame]:
    """The log change of each cell of `matrices`, by each year and the next.

    It is −inf where a way has opened, inf where the last has closed, and 0 if neither year has one.
    """
    return Lazy(pairwise(_in_order(matrices)), lambda span: _log_change(*map(matrices.get, span)))


def place_changes(matrices: Mapping[int, pd.DataFrame]) -> pd.DataFrame:
    """How each origin's distances or costs in `matrices` change from each year to the next.

    `mean_log_change` is over the other places that it reaches in both years, and is NaN if there
    are none. `gained` and `lost` count those that it reaches in only one.
    """
    tables = {}
    for span in pairwise(_in_order(matrices)):
        before, after = (matrices[year] for year in span)
        was, is_now = np.isfinite(before), np.isfinite(after)
        apart = before.index.to_numpy()[:, None] != before.columns.to_numpy()
        change = _log_change(before, after).where(was & is_now & apart).mean()
        gained, lost = (is_now & ~was).sum(), (was & ~is_now).sum()
        tables[span] = pd.DataFrame({"mean_log_change": change, "gained": gained, "lost": lost})
    if not tables:
        raise MapError("A change needs at least two years. Add another.")
    return pd.concat(tables, names=["from_year", "year", "id"])


def market_access_by_year(
    costs: Mapping[int, pd.DataFrame], sizes: pd.Series | pd.DataFrame, elasticity: float
) -> pd.DataFrame:
    """Each origin's `market_access` in each year, and its `log_change` since the year before.

    Args:
        costs: Costs or distances by year, as [destination, origin].
        sizes: Those of the destinations; or a table with a column for each year. Then
            `network_log_change` is the change with the sizes held at the earlier year's.
        elasticity: As for `market_access`.
    """
    years, by_year = _in_order(costs), isinstance(sizes, pd.DataFrame)
    if by_year and (missing := [year for year in years if year not in sizes]):
        raise MapError(f"Market access has no sizes for {missing[0]}. Add a column for that year.")
    tables: dict[int, pd.DataFrame] = {}
    for earlier, year in pairwise([years[0], *years]):
        matrix = costs[year]
        access = market_access(matrix, sizes[year] if by_year else sizes, elasticity)
        before = tables[earlier]["market_access"] if tables else np.nan * access
        tables[year] = access.to_frame().assign(log_change=_log_change(before, access))
        if by_year:
            held = market_access(matrix, sizes[earlier], elasticity)
            tables[year]["network_log_change"] = _log_change(before, held)
    return pd.concat(tables, names=["year", "id"])


def _log_change(before: Any, after: Any) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(after / before).mask(after == before, 0.0)


def _in_order(years: Iterable[int]) -> list[int]:
    ordered = sorted(years)
    if not ordered or len(set(ordered)) < len(ordered) or not np.isfinite(ordered).all():
        raise MapError(f"The years are {ordered}. Give one or more, and each of them once.")
    return ordered
