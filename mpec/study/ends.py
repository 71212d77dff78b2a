"""The places that a run's maps are measured between: `[places]`, `[origins]`, `[destinations]`.

They become one table of sites, in which an id has one position. This module loads the map
libraries.
"""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import pandas as pd
import pyproj

from mpec.errors import InputError
from mpec.files.run_file import Run, open_units
from mpec.files.tables import Table
from mpec.study.maps import read_sites
from mpec.study.places import open_places

# Two files may round a place's coordinates differently, by this much.
SAME_METRES = 10.0
# A table with none of these is a list of ids. One with x and y needs a crs, and is told so.
COORDINATES = ("lon", "lat", "x", "y")


@dataclass(frozen=True)
class Ends:
    """The `sites` by id, and the ids `chosen` as "origins" or "destinations", as `Survey` has them.

    `people` is the population of each destination, if that was asked for. It has a column for each
    year, if it differs by year.
    """

    sites: pd.DataFrame
    chosen: dict[str, list[str]]
    people: pd.Series | pd.DataFrame | None


def read_ends(run: Run, with_people: bool) -> Ends:
    """The run's sites. An end that it does not give is all of `[places]`."""
    settings, found, people = run.settings, dict[str, pd.DataFrame](), None
    for name in ("places", "origins", "destinations"):
        if (entry := getattr(settings, name)) is None:
            continue
        table = open_places(run) if name == "places" else open_units(run, entry, "id")
        prefix = getattr(entry, "prefix", "")
        is_list = "places" in found and not prefix and not any(map(table.has, COORDINATES))
        sites = _among(table, found["places"]) if is_list else read_sites(table)
        found[name] = sites.set_axis(prefix + sites.index)
        if with_people and name == ("destinations" if settings.destinations else "places"):
            people = entry.population_unit * _people(table, settings.geography)
            people = people.set_axis(found[name].index)
    for pair in combinations(found.items(), 2):
        _require_same(run, *pair)
    whole, chosen = pd.concat(found.values()), {}
    if settings.origins or settings.destinations:
        for end in ("origins", "destinations"):
            chosen[end] = list(found[end if end in found else "places"].index)
    return Ends(whole[~whole.index.duplicated()], chosen, people)


def _people(table: Table, maps: Any) -> pd.Series | pd.DataFrame:
    name, people = maps.outputs.population, {}
    if "{year}" not in name:
        return table.positive(name)
    for year in sorted({*maps.years, maps.main_year}):
        people[year] = table.numbers(column := name.replace("{year}", str(year)))
        is_good = people[year].between(0, math.inf, inclusive="left")
        table.require(is_good, column, "it is {}, but must be a number, zero or more")
    return pd.DataFrame(people)


def _among(table: Table, places: pd.DataFrame) -> pd.DataFrame:
    complaint = "{} is not one of the places, and this table has no lon and lat"
    table.require(table.text("id").isin(places.index), "id", complaint)
    return places.loc[table.keys("id")]


def _require_same(run: Run, one: tuple[str, pd.DataFrame], other: tuple[str, pd.DataFrame]) -> None:
    first, second = one[1].align(other[1], join="inner")
    metres = pyproj.Geod(ellps="WGS84").inv(*first.to_numpy().T, *second.to_numpy().T)[2]
    if (metres > SAME_METRES).any():
        raise InputError(
            f"{run.path}: {first.index[metres.argmax()]} is in both [{one[0]}] and [{other[0]}], "
            f"at points {metres.max() / 1000:,.2f} km apart. If they are two places, tell the ids "
            f'apart with the like of prefix = "{other[0][:-1]} " under [{other[0]}].'
        )
