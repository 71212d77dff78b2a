"""Accounts read from input-output tables, in long form or as one matrix.

The long form is the tables `trade`, `input_output` and `production`, each with a row for each cell.

The matrix is as statistical offices publish it. A row is a `region`'s `sector`. A column is a
region's name, one separator, and then a sector or a kind of final demand. A column `output`, if
there is one, is what each row should add up to.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from mpec.arrays import Flags, Floats
from mpec.errors import InputError, listing
from mpec.files.reading.cells import advice
from mpec.models.trade.accounts import Accounts
from mpec.models.trade.economy import ratio
from mpec.study.inputs import Inputs

REGIONAL = "regional_"
USES = ("intermediate", "final", "inventories")
# How far a buyer's shares may be from adding up to 1, for rounding.
MOST_SHARE_ERROR = 0.01
SEPARATORS = "_.:,- "
YEARLESS = "The table {} has no column year, so it is the same in every year that uses it."


class LongTable:
    """A table with a row for each cell, read as arrays.

    One that lacks an `optional` key, or `year`, says the same for all of that key's members.
    """

    def __init__(
        self, inputs: Inputs, name: str, keys: Sequence[str], optional: Sequence[str] = ()
    ) -> None:
        self.name, self._inputs = name, inputs
        present = [key for key in ("year", *optional) if inputs.has(name, key)]
        self.keys = inputs.table(name, keys=[*present, *keys], numbers=[])
        self.numbers, self._positive = cache(self._numbers), set[str]()

    def has(self, column: str) -> bool:
        return self._inputs.has(self.name, column)

    def members(self, *keys: str) -> list[str]:
        """The names under these keys, in the table's order."""
        return list(dict.fromkeys(name for key in keys for name in self.keys[key].unique()))

    def regions(self, *keys: str, abroad: str | None) -> list[str]:
        """The members of these keys, with `abroad` last."""
        regions = self.members(*keys)
        if abroad and abroad not in regions:
            raise self.error(f"no region is '{abroad}'. Name the outside in options.abroad")
        return sorted(regions, key=lambda region: region == abroad)

    @cached_property
    def years(self) -> list[str]:
        return self.members("year") if "year" in self.keys else []

    def _numbers(self, column: str) -> pd.Series:
        """A column by line. An empty cell is NaN."""
        values = self._inputs.table(self.name, numbers=column, may_be_empty=True)[column]
        self.require(~np.isinf(values), column, "it is {}, but must be finite")
        return values

    def require(self, good: pd.Series, column: str, complaint: str) -> None:
        self._inputs.require(self.name, good, column, complaint)

    def at_least(self, least: float, column: str, *, strictly: bool = False) -> None:
        values, word = self.numbers(column), "above" if strictly else "at least"
        bad = values <= least if strictly else values < least
        self.require(~bad, column, f"it is {{}}, but must be {word} {least:g}")
        if strictly and least >= 0:
            self._positive.add(column)

    def in_year(self, year: str | None) -> pd.DataFrame:
        """The keys of that year's rows."""
        if "year" not in self.keys:
            if year:
                self._inputs.note_once(YEARLESS.format(self.name))
            return self.keys
        if year not in (years := self.years):
            wanted = f"no rows for {year}" if year else "a year, but the trade table has none"
            raise self.error(f"it has {wanted}. Its years are {listing(years)}")
        return self.keys[self.keys["year"] == year]

    def array(
        self,
        column: str,
        year: str | None,
        axes: Mapping[str, Sequence[str]],
        *,
        needed: Flags | bool = True,
        otherwise: float = 0.0,
    ) -> Floats:
        """A column with an axis for each key. A cell that is not `needed` may have no row."""
        rows = self.in_year(year)
        values = self.numbers(column)[rows.index]
        self.require(values.notna(), column, "it is empty. Fill it in")
        positions = []
        for key, names in axes.items():
            found = pd.Index(names).get_indexer(rows[key]) if key in rows else np.zeros(len(rows))
            known = f"'{{}}' is none of {listing(names).replace('{', '{{').replace('}', '}}')}"
            self.require(pd.Series(found >= 0, rows.index), key, f"{known}. Correct or remove it")
            positions.append(found.astype(np.intp))
        cells = np.full([len(axes[key]) if key in rows else 1 for key in axes], np.nan)
        cells[tuple(positions)] = values
        cells = np.broadcast_to(cells, [len(names) for names in axes.values()])
        if len(absent := np.argwhere(np.isnan(cells) & needed)):
            cell = ", ".join(f"{x} {axes[x][k]}" for x, k in zip(axes, absent[0], strict=True))
            when = f" in {year}" if year else ""
            others = f" ({len(absent):,} cells have none)" if len(absent) > 1 else ""
            zero = "" if column in self._positive else ", with 0 if that is what is meant"
            raise self.error(f"there is no {column} for {cell}{when}{others}. Add a row{zero}")
        return np.where(np.isnan(cells), otherwise, cells)

    def error(self, complaint: str) -> InputError:
        return InputError(f"In {self._inputs.path(self.name)}, {complaint}.")


class LongForm:
    """The trade table `name`, with the others that begin with `prefix`. `abroad` has no data."""

    def __init__(self, inputs: Inputs, name: str, prefix: str, abroad: str | None) -> None:
        self._inputs, self._prefix = inputs, prefix
        self.trade = trade = LongTable(inputs, name, ["importer", "exporter"], ["sector"])
        self.regions = trade.regions("importer", "exporter", abroad=abroad)
        self.years = trade.years
        self._own: Flags = np.array([region != abroad for region in self.regions])
        self._needed = not inputs.option("absent_is_zero", False)
        self._values = ["value"] if trade.has("value") else list(filter(trade.has, USES))
        self.in_shares = not self._values and trade.has("share")
        self.source = str(inputs.path(trade.name))
        # An experiment asks for the same years again under other options.
        self.traded, self.accounts = cache(self._traded), cache(self._accounts)
        similar = [name for name in inputs.columns(trade.name) if "tariff" in name.casefold()]
        if similar and not trade.has("tariff"):
            inputs.notes.append(
                f"The table {trade.name} has no column 'tariff', so the baseline has no tariffs. "
                "If it should, " + advice(f'columns = {{ tariff = "{similar[0]}" }}') + "."
            )

    @cached_property
    def sectors(self) -> list[str]:
        return self.trade.members("sector") if "sector" in self.trade.keys else []

    def _traded(self, year: str | None) -> Accounts:
        """The accounts of the trade table alone, as if nothing were an input."""
        if not self.sectors:
            raise self.trade.error("there is no column 'sector'. Add it")
        tariff = self._tariff(year) if self.trade.has("tariff") else np.zeros(1)
        if self.in_shares:
            flows = self.shares(year) / (1 + tariff)
        else:
            flows = np.sum([self._routes(name, year) for name in self._values or ["value"]], axis=0)
        tariff = np.broadcast_to(tariff, flows.shape)
        sides = flows.sum(axis=0), (flows * (1 + tariff)).sum(axis=1)
        inputs = np.zeros((*flows.shape[1:], len(self.sectors)))
        return Accounts(self.regions, self.sectors, flows, tariff, inputs, *sides)

    def _accounts(self, year: str | None) -> Accounts:
        traded = self.traded(year)
        axes = {"region": self.regions, "input": self.sectors, "sector": self.sectors}
        needed = self._own[:, None, None] & self._needed
        inputs = self._input_output.array("value", year, axes, needed=needed)
        given = {name: self._produced(name, year) for name in ("value_added", "final_demand")}
        if given["value_added"] is None:
            output = self._produced("gross_output", year)
            given["value_added"] = None if output is None else output - inputs.sum(axis=1)
        known: dict[str, Any] = {name: x for name, x in given.items() if x is not None}
        if self.in_shares and len(known) < len(given):
            raise self.trade.error(
                "trade is in shares, so value added and final demand cannot be its remainders. "
                "Give both in the table `production`"
            )
        return replace(traded.with_inputs(inputs), **known)

    def shares(self, year: str | None) -> Floats:
        """The shares, scaled to add up to 1. With no `sector`, the last axis has one member."""
        self.trade.at_least(0, "share")
        shares = self._routes("share", year)
        totals = shares.sum(axis=1)
        if len(wrong := np.argwhere((np.abs(totals - 1) > MOST_SHARE_ERROR) & (totals > 0))):
            n, j = wrong[0]
            good = f" of {self.sectors[j]}" if self.sectors else ""
            raise self.trade.error(
                f"the shares of {self.regions[n]}'s purchases{good} add up to {totals[n, j]:.6g}. "
                "Correct them, as fractions that add up to 1"
            )
        if (miss := np.abs(totals - 1)[totals > 0].max()) > 1e-6:
            self._inputs.note_once(
                f"The shares in {self.trade.name} were scaled to add up to 1, by up to {miss:.2%}."
            )
        return ratio(shares, totals[:, None, :])

    def _tariff(self, year: str | None) -> Floats:
        self.trade.at_least(-1, "tariff", strictly=True)
        domestic = self.trade.keys["importer"] == self.trade.keys["exporter"]
        taxed = domestic & (self.trade.numbers("tariff").abs() > 0)
        self.trade.require(~taxed, "tariff", "it is {}, but a region does not tax its own goods")
        return self._routes("tariff", year)

    def _routes(self, column: str, year: str | None) -> Floats:
        axes = {"importer": self.regions, "exporter": self.regions, "sector": self.sectors or [""]}
        needed = np.logical_or.outer(self._own, self._own)[:, :, None] & self._needed
        return self.trade.array(column, year, axes, needed=needed)

    @cached_property
    def _input_output(self) -> LongTable:
        return self._by_region("input_output", "input", "sector")

    @cached_property
    def _production(self) -> LongTable | None:
        given = self._inputs.has(f"{self._prefix}production")
        return self._by_region("production", "sector") if given else None

    def _by_region(self, name: str, *keys: str) -> LongTable:
        """Beside trade in shares, only proportions count, and all regions may have the same."""
        if self.in_shares:
            return LongTable(self._inputs, self._prefix + name, keys, ["region"])
        return LongTable(self._inputs, self._prefix + name, ["region", *keys])

    def _produced(self, column: str, year: str | None) -> Floats | None:
        if not (self._production and self._production.has(column)):
            return None
        axes = {"region": self.regions, "sector": self.sectors}
        return self._production.array(column, year, axes, needed=self._own[:, None] & self._needed)


class MatrixForm:
    """The table `prefix` + `table`. `abroad` has rows of imports and columns of exports."""

    in_shares = False

    def __init__(self, inputs: Inputs, prefix: str, abroad: str | None) -> None:
        self._table = table = LongTable(inputs, f"{prefix}table", ["region", "sector"])
        self.source = str(inputs.path(table.name))
        self.years = table.years
        self.regions, self.sectors = table.regions("region", abroad=abroad), table.members("sector")
        known = {*table.keys, "output"}
        headers = [name for name in inputs.columns(table.name) if name.casefold() not in known]
        self._users = {header: self._user(header) for header in headers}
        present = set(self._users.values())
        absent = [
            f"{region}_{sector}"
            for n, region in enumerate(self.regions)
            for j, sector in enumerate(self.sectors)
            if region != abroad and (n, j) not in present
        ]
        if absent:
            raise table.error(f"there is no column {listing(absent, 3)}. Give every row its column")

    def accounts(self, year: str | None) -> Accounts:
        axes = {"region": self.regions, "sector": self.sectors}
        regions, sectors = len(self.regions), len(self.sectors)
        flows = np.zeros((regions, regions, sectors))
        uses = np.zeros((regions, sectors, sectors + 1))
        for header, (n, user) in self._users.items():
            bought = self._table.array(header, year, axes)
            flows[n] += bought
            uses[n, :, user] += bought.sum(axis=0)
        has_output = self._table.has("output")
        output = self._table.array("output", year, axes) if has_output else flows.sum(axis=0)
        inputs, final_demand = uses[..., :-1], uses[..., -1]
        value_added = output - inputs.sum(axis=1)
        return Accounts(
            self.regions, self.sectors, flows, 0 * flows, inputs, value_added, final_demand
        )

    def _user(self, header: str) -> tuple[int, int]:
        """The column's region and sector. Final demand comes after the last sector."""
        for region in sorted(self.regions, key=len, reverse=True):
            rest = header.removeprefix(region)
            if rest != header and len(rest) > 1 and rest[0] in SEPARATORS:
                is_sector = rest[1:] in self.sectors
                user = self.sectors.index(rest[1:]) if is_sector else len(self.sectors)
                return self.regions.index(region), user
        raise self._table.error(
            f"the column '{header}' begins with no region. Name it like "
            f"{self.regions[0]}_{self.sectors[0]}, or remove it"
        )


Form = LongForm | MatrixForm


def read_form(inputs: Inputs, name: str) -> Form:
    """The tables that go with the trade table `name`, or the matrix that takes their place."""
    prefix = REGIONAL if name == f"{REGIONAL}trade" else ""
    abroad = inputs.option("abroad", "abroad") if prefix else None
    if name == f"{prefix}trade" and inputs.has(f"{prefix}table"):
        return MatrixForm(inputs, prefix, abroad)
    return LongForm(inputs, name, prefix, abroad)
