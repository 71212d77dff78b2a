"""`mpec crosswalk`: move tables of totals and of flows onto other boundaries."""

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pydantic import Field, model_validator

from geography import Crosswalk, MapError
from geography.maps.grid import DEGREES
from mpec.errors import InputError, listing
from mpec.files.folders import CROSSWALK, Content, check_target
from mpec.files.pairs import pair_files
from mpec.files.points import is_map, open_map, open_points
from mpec.files.reading.cells import look_like_numbers
from mpec.files.results import write_result
from mpec.files.run_file import checked, overridden
from mpec.files.sections import InputTable, Names, Points, Section
from mpec.files.tables import Table, csv_text
from mpec.study.matrices import places_of, read_matrix
from mpec.study.places import ENDS

log = logging.getLogger(__name__)

# The shares are a dense matrix, of which a few copies are made. One of so many cells is 400 MB.
MOST_SHARES = 50_000_000


class Counts(InputTable):
    """A table of counts. `values` are the columns to move; by default, all that hold numbers."""

    values: Names = Field(default=[])


class FlowCounts(Counts):
    """A table of flows. `unlisted` says what a pair with no row is."""

    unlisted: Literal["zero", "missing"] | None = None


class Request(Section):
    """What the command is asked. With no `new` map, `old` is a table of old and new ids."""

    old: Points
    new: Points | None = None
    population: Points | None = None
    weight: str | None = None
    sliver: float | None = None
    outside: str | None = None
    totals: Counts | None = None
    flows: FlowCounts | None = None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.new is None:
            for key in sorted(self.model_fields_set & {"population", "sliver", "outside"}):
                raise ValueError(f"--{key} is for two maps. Give both, or leave it out")
        elif self.weight and not self.population:
            raise ValueError("with two maps, --weight is a column of --population. Give that too")
        return self


class Moved(NamedTuple):
    """The `crosswalk`, and the `sums` of each column that was moved, `before` and `after`."""

    crosswalk: Crosswalk
    sums: pd.DataFrame


def run_crosswalk(entries: dict[str, Any], overrides: Iterable[str], out: Path) -> Moved:
    """Do what the `entries` of a `Request` ask, with any `overrides`, and write it in `out`."""
    asked = checked(Request, overridden(entries, overrides), Path("mpec crosswalk"))
    check_target(out)
    try:
        walk = _from_table(asked) if asked.new is None else _from_maps(asked, asked.new)
    except MapError as error:
        named = " and ".join(each.file for each in (asked.old, asked.new) if each)
        raise InputError(f"{named}: {error}") from None
    shares, olds = walk.shares.to_numpy(), list(walk.shares.columns)
    old, new = np.nonzero(shares.T)
    weights = {"old": walk.shares.columns[old], "new": walk.shares.index[new]}
    files: dict[str, Content] = {
        "weights.csv": csv_text(pd.DataFrame(weights | {"share": shares[new, old]}))
    }
    sums: dict[str, list[float]] = {}
    if asked.totals:
        before = _totals(asked.totals, olds)
        after = walk.totals(before)
        files["totals.csv"] = csv_text(after.rename_axis("id").reset_index())
        sums |= {
            f"totals: {x}": [each[x].to_numpy().sum() for each in (before, after)] for x in before
        }
    if asked.flows:
        name, before = _flows(asked.flows, olds)
        after = walk.flows(before)
        files |= pair_files("flows", name, {(): after})
        sums[f"flows: {name}"] = [each.to_numpy().sum() for each in (before, after)]
    write_result(out, CROSSWALK, {"settings": asked.model_dump(exclude_unset=True)}, files)
    return Moved(walk, pd.DataFrame(sums, ["before", "after"]).T)


def _from_table(asked: Request) -> Crosswalk:
    if is_map(path := Path(asked.old.file)):
        raise InputError(f"{path} is a map. Give the map of the new units after it.")
    if unused := sorted(asked.old.model_fields_set & {"crs", "layer"}):
        raise InputError(f"{path} is a table, so 'old.{unused[0]}' does not apply. Remove it.")
    table = Table(path, how=asked.old, needs=["old", "new"])
    rows = pd.DataFrame({name: table.text(name) for name in ("old", "new")})
    _require_few(rows["old"].nunique(), rows["new"].nunique())
    if asked.weight or table.has("weight"):
        weights = table.numbers(asked.weight or "weight")
        return Crosswalk.from_table(rows.assign(weight=weights), weight="weight")
    if table.has("share"):
        return Crosswalk.from_table(rows.assign(share=table.numbers("share")), share="share")
    return Crosswalk.from_table(rows)


def _from_maps(asked: Request, new: Points) -> Crosswalk:
    before, after = _units(asked.old), _units(new)
    _require_few(len(before), len(after))
    options = asked.model_dump(include={"sliver", "outside"}, exclude_none=True)
    if asked.population:
        name = asked.weight or "population"
        table = open_points(Path(asked.population.file), asked.population, name)
        people = table.numbers(name)
        table.require(people >= 0, name, "it is {}, but must be zero or more")
        points = shapely.points(table.numbers("lon"), table.numbers("lat"))
        options["population"] = gpd.GeoDataFrame(
            {"population": people}, geometry=points, crs=DEGREES
        )
    log.info("Overlaying %s units on %s", len(before), len(after))
    return Crosswalk.from_polygons(before, after, **options)


def _units(entry: Points) -> gpd.GeoSeries:
    """The shapes by id. Features with the same id, such as a county's islands, are one unit."""
    table, shapes = open_map(Path(entry.file), entry, "id")
    groups = shapes.groupby(table.text("id"), sort=False)
    joined = {
        unit: each.iloc[0] if len(each) == 1 else shapely.GeometryCollection(list(each))
        for unit, each in groups
    }
    return gpd.GeoSeries(joined, crs=shapes.crs)


def _require_few(old: int, new: int) -> None:
    if old * new > MOST_SHARES:
        raise InputError(
            f"There are {old:,} old units and {new:,} new ones, and the limit is {MOST_SHARES:,} "
            "pairs. Take one region at a time."
        )


def _counts(entry: Counts, *keys: str) -> tuple[Table, list[str]]:
    """The table, and its columns to move. One that only chooses rows, such as a year, is not."""
    table = Table(Path(entry.file), how=entry, needs=keys)
    if entry.values:
        return table, entry.values
    others = table.others(*keys, *entry.where, *entry.without)
    names = [x for x in others if look_like_numbers(table.text(x, may_be_empty=True)).any()]
    if not names:
        raise InputError(f"{table.path} has no column of numbers to move. Add one.")
    if text := [name for name in others if name not in names]:
        log.warning("%s: these columns are left out, as text: %s", table.path, listing(text))
    return table, names


def _totals(entry: Counts, olds: list[str]) -> pd.DataFrame:
    table, names = _counts(entry, "id")
    ids = table.keys("id").map(places_of(table, ["id"], olds))
    if absent := sorted(set(olds) - set(ids)):
        raise InputError(
            f"{table.path} has no row for {listing(absent)}. Add one, with empty cells for what "
            "is not known."
        )
    columns = {name: table.numbers(name, may_be_empty=True) for name in names}
    for name, values in columns.items():
        table.require(~np.isinf(values), name, "it is {}, but must be finite")
    return pd.DataFrame(columns).set_axis(ids)


def _flows(entry: FlowCounts, olds: list[str]) -> tuple[str, pd.DataFrame]:
    table, (name, *others) = _counts(entry, *ENDS)
    if others:
        raise InputError(
            f"{table.path} has several columns of numbers: {listing([name, *others])}. Choose "
            f"one, as in --set flows.values={name}."
        )
    ends = "destination", "origin"
    found = read_matrix(
        table, olds, ends, name, unlisted=entry.unlisted, positive=False, diagonal=True
    )
    return name, found[0]
