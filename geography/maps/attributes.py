"""What the attributes of a map say of its shapes: direction, level, years, cost and speed.

A column is *named* if the user chose it, and a value in it that cannot be understood is an error.
It is *found* if it merely has OpenStreetMap's name, and then such a value gives a warning.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geography.errors import MapError, listed
from geography.maps.grid import Floats

log = logging.getLogger(__name__)

# The columns that each key of a layer reads without their being named. GDAL puts OpenStreetMap's
# tags in `other_tags`, and `fclass` marks Geofabrik's files.
FOUND = {
    "oneway": {"oneway", "junction", "fclass", "other_tags"},
    "bridge": {"bridge", "other_tags"},
    "tunnel": {"tunnel", "other_tags"},
    "level": {"layer", "other_tags"},
}
BLANKS = ("", "nan", "na", "n/a", "null", "none")
YES, NO = ("yes", "y", "true", "1"), ("no", "n", "false", "0")
# 1 is with the way in which a line is drawn, and -1 against it. B, F and T are Geofabrik's,
# and FT and TF are ArcGIS's.
DIRECTIONS = (
    dict.fromkeys((*YES, "f", "ft"), 1)
    | dict.fromkeys(("-1", "reverse", "t", "tf"), -1)
    | dict.fromkeys((*NO, "b", "alternating", "reversible"), 0)
)
ROUNDABOUTS = ("roundabout", "circular")
BRIDGES = ("viaduct", "aqueduct", "boardwalk", "cantilever", "covered", "movable", "trestle")
TUNNELS = ("culvert", "flooded")
AT_GROUND = ("building_passage", "avalanche_protector", "low_water_crossing")
OFF_GROUND = (
    dict.fromkeys((*YES, "t", *BRIDGES, *TUNNELS), 1)  # Here T and F are true and false.
    | dict.fromkeys((*NO, "f", *AT_GROUND), 0)
)
# OpenStreetMap's levels run from -5 to 5. A much larger number is something else, such as a year.
HIGHEST_LEVEL = 10
# Codes for "unknown", which would pass for years BC.
NO_YEARS = (-1, -9, -99, -999, -9999)
# A year beyond these is a code too. As a year of closing, NEVER is a usual way to say so.
FIRST_YEAR, LAST_YEAR, NEVER = -9998, 3000, 9999
# These may be ancient years, but are more often codes, or years without their century.
DOUBTFUL_YEARS = (*range(1, 100), 999)
KMH = {"": 1.0, "km/h": 1.0, "kmh": 1.0, "kph": 1.0, "mph": 1.609344, "knots": 1.852}
# What OpenStreetMap has in place of a number, such as "signals" or "DE:urban". Geofabrik has 0.
NO_SPEED = r"0|signals|variable|walk|[a-z]{2}(-\w+)?:.+"
MINUTES_AN_HOUR = 60.0

Fallback = float | Mapping[Any, float] | None
# The name of a column of years, or one year for every shape.
Year = str | float | None


@dataclass(frozen=True)
class Attributes:
    """The attributes in `table` of the layer `name`. Each method gives a value for each row."""

    table: pd.DataFrame
    name: str

    def directions(self, column: str | bool) -> Floats:
        """1 where a line runs only as it is drawn, -1 where only against that, or else 0."""
        text = self._text(column, "oneway")
        remedy = "Write yes, no, or -1 for against the way in which the line is drawn"
        ways = self._understood(text, text.map(DIRECTIONS), column, remedy)
        letters = set(text[text.isin(["b", "f", "t"])])
        if letters and "b" not in letters and "fclass" not in self.table:
            log.warning(
                "In the layer %s, %s is read as in Geofabrik's files: F runs only as the line is "
                "drawn, and T only against that. If they mean false and true, write no and yes",
                *(self.name, text.name),
            )
        if text.isin(["ft", "tf"]).any() and text.isin(["n"]).any():
            log.warning(
                "In the layer %s, %s = N is read as running both ways. If it means closed, as in "
                "ArcGIS, leave those lines out with exclude",
                *(self.name, text.name),
            )
        is_round = self._text(bool(column), "junction").isin(ROUNDABOUTS)
        return np.where(np.isnan(ways), is_round, ways)

    def is_off_ground(self, column: str | bool, tag: str) -> np.typing.NDArray[np.bool_]:
        """Whether each line is what `tag` says: a "bridge" or a "tunnel"."""
        text = self._text(column, tag)
        return self._understood(text, text.map(OFF_GROUND), column, "Write yes or no") == 1

    def levels(self, column: str | bool) -> Floats:
        """The level of each line, or NaN."""
        text = self._text(column, "layer")
        levels = _numbers(text)
        if column is True:
            levels = levels.where((levels.abs() <= HIGHEST_LEVEL) & (levels % 1 == 0))
            if levels.isna().all():  # QGIS keeps the names of merged layers under this name.
                return levels.to_numpy()
            bridges, tunnels = (self._text(True, x).map(OFF_GROUND) for x in ("bridge", "tunnel"))
            ordinary = text[~(bridges.isin([1]) | tunnels.isin([1]))]
            # A file of overpasses is all at 1, but codes of classes go higher.
            if levels.max() > 1 and 2 * ordinary.isin(["", "0"]).sum() < len(ordinary):
                log.warning(
                    "In the layer %s, %s is not taken for levels, as it would put most lines off "
                    'the ground. Set level = "%s" if it does hold levels, or else level = false',
                    *(self.name, text.name, text.name),
                )
                return np.full(len(text), np.nan)
        return self._understood(text, levels, column, "Write a whole number, with 0 for the ground")

    def years(self, opened: Year, closed: Year) -> tuple[Floats, Floats]:
        """When each shape opened and closed; -inf and inf where no year is given."""
        first, last = self._years(opened, -math.inf), self._years(closed, math.inf)
        if (early := last < first).any():
            raise MapError(
                f"In the layer {self.name}, {self._rows(early)} closed in {last[early][0]:g}, "
                f"before it opened in {first[early][0]:g}. Mend the years, or check that opened "
                "and closed are not swapped."
            )
        return first, last

    def costs(self, column: str, missing: Fallback, classes: str | None) -> Floats:
        """The cost of a kilometre: that in `column`, or else `missing`, perhaps by `classes`."""
        text = self._text(column)
        remedy = "Write a positive number, with a decimal point. A barrier needs a layer of its own"
        costs = self._understood(text, _numbers(text).where(lambda x: x > 0), column, remedy)
        return self._filled(costs, missing, classes, "cost")

    def fees(self, column: str | None, missing: float | None) -> Floats:
        """A cost that may be zero: that in `column`, or else `missing`."""
        text = self._text(column or False)
        remedy = "Write a number that is zero or more, with a decimal point"
        fees = self._understood(text, _numbers(text).where(lambda x: x >= 0), column or "", remedy)
        if missing is None:
            return self._filled(fees, None, None, "cost")
        return np.where(np.isnan(fees), missing, fees)

    def speeds(self, column: str | None, missing: Fallback, classes: str | None) -> Floats:
        """The speed in km/h: that in `column`, or else `missing`, perhaps by `classes`."""
        text = self._text(column or False)
        text = text.mask(text.str.fullmatch(NO_SPEED), "")
        remedy = 'Write a positive number of km/h, or one with its unit, such as "30 mph"'
        speeds = self._understood(text, kmh(text), column or False, remedy)
        return self._filled(speeds, missing, classes, "speed")

    def by_class(
        self, column: str, values: Mapping[Any, float], what: str
    ) -> tuple[pd.Series, dict[str, float]]:
        """The class of each row as text, and `values` by those texts. None may lack its `what`."""
        classes = self._column(column).astype(object).map(_class_name)
        known = {_class_name(key): value for key, value in values.items()}
        if unknown := sorted(set(classes) - set(known)):
            raise MapError(
                f"In the layer {self.name}, {column} = {', '.join(map(repr, unknown[:8]))} has no "
                f"{what}. Give every class a {what}, or filter its shapes out."
            )
        return classes, known

    def _filled(self, given: Floats, missing: Fallback, classes: str | None, what: str) -> Floats:
        if isinstance(missing, Mapping) != (classes is not None):
            raise MapError(f"The layer {self.name} needs both classes and a {what} for each.")
        for each in missing.values() if isinstance(missing, Mapping) else [missing]:
            if each is not None and not 0 < each < math.inf:
                raise MapError(
                    f"The layer {self.name} has a {what} of {each}. Give a positive, finite one. "
                    "A barrier needs a layer of its own."
                )
        if not (blank := np.isnan(given)).any():
            return given
        if missing is None:
            raise MapError(
                f"In the layer {self.name}, {self._rows(blank)} has no {what}. Fill it in, or "
                f"give a {what} for the shapes that have none."
            )
        if not blank.all():
            log.info("%d of the shapes of %s have no %s of their own", blank.sum(), self.name, what)
        filled = given.copy()
        if isinstance(missing, Mapping):
            rest = Attributes(self.table[blank], self.name)
            names, known = rest.by_class(str(classes), missing, what)
            filled[blank] = names.map(known)
        else:
            filled[blank] = missing
        return filled

    def _years(self, column: Year, none: float) -> Floats:
        blanks = [0, NEVER] if none > 0 else [0]
        if not isinstance(column, str):
            if not column or column in blanks:
                return np.full(len(self.table), none)
            if not FIRST_YEAR <= column <= LAST_YEAR:
                raise MapError(f"The layer {self.name} has the year {column}. Give a real year.")
            return np.full(len(self.table), float(column))
        text = self._text(column)
        years = _numbers(text)
        # A date gives its year, whichever of its other numbers is the month.
        dated = text.where(years.isna(), "").str.extract(
            r"^(\d{4})[-/.]\d\d?[-/.]\d\d?(?:[ t].*)?$|^(\d{4})-0\d$"
            r"|^(?:\d\d?[-/. ]+)?(?:\d\d?|(?:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)[a-z]*)"
            r"[-/., ]+(?:\d\d?,? )?(\d{4})$"
        )
        years = years.fillna(dated.astype(float).max(axis=1)).replace(blanks, 0)
        years = years.where(years.between(FIRST_YEAR, LAST_YEAR) & ~years.isin(NO_YEARS))
        remedy = "Write a year or a date such as 1905-06-30, and 0 or nothing for none"
        found = self._understood(text, years, column, remedy)
        if (doubtful := np.isin(found, DOUBTFUL_YEARS)).any():
            log.warning(
                "In the layer %s, %s has %s = %g, which is taken as that year AD. If it is a code, "
                "or lacks its century, write the year in full",
                *(self.name, self._rows(doubtful), column, found[doubtful][0]),
            )
        return np.where(np.isnan(found) | (found == 0), none, found)

    def _column(self, column: str) -> pd.Series:
        if column not in self.table:
            raise MapError(
                f"The layer {self.name} has no attribute '{column}'. Check its spelling."
            )
        return self.table[column]

    def _text(self, column: str | bool, tag: str = "") -> pd.Series:
        """A named column, or with True the one found for `tag`, in lower case and "" if blank."""
        found = [each for each in self.table if column and str(each).lower() == tag]
        if isinstance(column, str):
            values = self._column(column)
        elif found:
            values = self.table[tag if tag in found else found[0]]
        elif column and "other_tags" in self.table:
            tags = self.table["other_tags"].astype("string")
            values = tags.str.extract(f'"{tag}"=>"([^"]*)"')[0].rename(tag)
        else:
            return pd.Series("", self.table.index, "string")
        text = values.astype("string").fillna("").str.strip().str.lower().str.removesuffix(".0")
        return text.mask(text.isin(BLANKS), "")

    def _understood(
        self, text: pd.Series, meanings: pd.Series, column: str | bool, remedy: str
    ) -> Floats:
        """The `meanings` of `text`, with NaN where it is blank."""
        values = meanings.to_numpy(float, na_value=np.nan)
        if (bad := np.isnan(values) & (text != "").to_numpy(bool)).any():
            written = self.table.get(text.name, text)[bad].iloc[0]
            fault = (
                f"In the layer {self.name}, {self._rows(bad)} has {text.name} = "
                f"'{written}', which cannot be understood. {remedy}"
            )
            if column is not True:
                raise MapError(f"{fault}.")
            log.warning("%s. Such values are taken as empty", fault)
        return values

    def _rows(self, chosen: np.typing.NDArray[np.bool_]) -> str:
        """The first of the `chosen` rows, and the others in brackets."""
        kind, (first, *rest) = self.table.index.name or "row", self.table.index[chosen]
        counting = ", counting from 1," if kind == "feature" else ""
        return f"{kind} {first}{f' (like {listed(rest)})' if rest else ''}{counting}"


def kmh(text: pd.Series) -> pd.Series:
    """Positive speeds such as "50" and "30 mph" in km/h, and NaN for any other text."""
    number, unit = (part for _, part in text.str.extract(r"^([\d.]+) *(\D*)$").items())
    return (_numbers(number) * unit.map(KMH).astype(float)).where(lambda speed: speed > 0)


def _numbers(text: pd.Series) -> pd.Series:
    return pd.to_numeric(text, errors="coerce").astype(float).where(np.isfinite)


def _class_name(value: Any) -> str:
    """A class as text, so that the class 1 of a map is the key "1" of a run file."""
    if pd.isna(value):
        return ""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
