"""The table of regions: how common each type of worker is in each, and what it earns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

import mpec
from mpec.errors import listing
from mpec.models.skills.options import Options

FREQUENCY = "frequency_"


@dataclass(frozen=True)
class Regions:
    """`table` is by id. What varies by type has a column for each, such as `wage_college`."""

    table: pd.DataFrame

    @cached_property
    def types(self) -> list[str]:
        return _types_in(list(self.table))

    @cached_property
    def frequency(self) -> pd.DataFrame:
        """By region and type. A region's add up to 1, and a type that it lacks has NaN."""
        given = by_type(self.table, "frequency", self.types)
        return given.where(given > 0).div(given.sum(axis=1), axis=0)

    def markets(self, stem: str) -> pd.Series:
        """The columns `stem_TYPE`, by region and type, where the region has the type."""
        return by_type(self.table, stem, self.types).where(self.frequency > 0).stack().dropna()


def by_type(table: pd.DataFrame, stem: str, types: list[str]) -> pd.DataFrame:
    columns = pd.Index(types, name="type")
    return table[[f"{stem}_{each}" for each in types]].set_axis(columns, axis=1)


def read_regions(inputs: mpec.Inputs, options: Options) -> Regions:
    types = _types_in(inputs.columns("regions"))
    if len(types) < 2:
        raise mpec.InputError(
            "The table of regions needs two types of worker or more. Give each type two columns, "
            "such as frequency_college and wage_college."
        )
    positive = ["wage"]
    if options.wages == "clearing" and any(inputs.has("regions", f"demand_{i}") for i in types):
        positive.append("demand")
    stems = [*positive, *options.region_controls]
    frequencies = [FREQUENCY + each for each in types]
    traits = [name for name in ("population", "lon", "lat") if inputs.has("regions", name)]
    traits += options.location_controls
    numbers = [*frequencies, *(f"{stem}_{each}" for stem in stems for each in types), *traits]
    rows = inputs.table("regions", keys="id", numbers=numbers, may_be_empty=True)

    def require(column: str, good: pd.Series, must: str) -> None:
        inputs.require("regions", good, column, f"it is '{{}}', but must be {must}")

    for each in types:
        share = rows[column := FREQUENCY + each]
        require(column, share.between(0, np.inf, "left"), "a number; 0 if the type is absent")
        if not share.any():
            raise mpec.InputError(f"No region has the type {each}. Remove the column {column}.")
        for stem in stems:
            least, kind = (0, "positive") if stem in positive else (-np.inf, "finite")
            usable = rows[f"{stem}_{each}"].between(least, np.inf, "neither") | (share == 0)
            require(f"{stem}_{each}", usable, f"a {kind} number where the region has the type")
    require(frequencies[0], rows[frequencies].any(axis=1), "positive if the other types are absent")
    if "population" in rows:
        require("population", rows["population"].between(0, np.inf, "neither"), "positive")

    regions = Regions(rows.set_index("id"))
    for each, lacking in regions.frequency.isna().items():
        if lacking.any():
            inputs.notes.append(
                f"The type {each} is absent from {listing(lacking.index[lacking])}. It has no "
                "wage there, and the unit cost is that of the other types."
            )
    return regions


def _types_in(headers: list[str]) -> list[str]:
    return [name[len(FREQUENCY) :] for name in headers if name.casefold().startswith(FREQUENCY)]
