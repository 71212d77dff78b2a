"""A long table, with a row for each cell, read as arrays."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

import mpec
from mpec.arrays import Flags, Floats
from mpec.errors import listing


class Grid:
    """A table that lacks an `optional` key, or `year`, says the same for all of its members."""

    def __init__(
        self, inputs: mpec.Inputs, name: str, keys: Sequence[str], optional: Sequence[str] = ()
    ) -> None:
        self.name, self._inputs = name, inputs
        present = [key for key in ("year", *optional) if inputs.has(name, key)]
        self.keys = inputs.table(name, keys=[*present, *keys], numbers=[])
        self._columns: dict[str, pd.Series] = {}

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

    @property
    def years(self) -> list[str]:
        return self.members("year") if "year" in self.keys else []

    def numbers(self, column: str) -> pd.Series:
        """By line. An empty cell is NaN."""
        if column not in self._columns:
            values = self._inputs.table(self.name, numbers=column, may_be_empty=True)[column]
            self.require(~np.isinf(values), column, "it is {}, but must be finite")
            self._columns[column] = values
        return self._columns[column]

    def require(self, good: pd.Series, column: str, complaint: str) -> None:
        self._inputs.require(self.name, good, column, complaint)

    def at_least(self, least: float, column: str, *, strictly: bool = False) -> None:
        values, word = self.numbers(column), "above" if strictly else "at least"
        bad = values <= least if strictly else values < least
        self.require(~bad, column, f"it is {{}}, but must be {word} {least:g}")

    def in_year(self, year: str | None) -> pd.DataFrame:
        """The keys of that year's rows."""
        if "year" not in self.keys:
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
        """With an axis for each key. A cell that is not `needed` may have no row."""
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
        for at in (absent := np.argwhere(np.isnan(cells) & needed))[:1]:
            cell = ", ".join(f"{key} {axes[key][k]}" for key, k in zip(axes, at, strict=True))
            others = f" ({len(absent):,} cells have none)" * (len(absent) > 1)
            raise self.error(
                f"there is no {column} for {cell}{f' in {year}' if year else ''}{others}. Add a "
                "row" + ", with 0 if that is what is meant" * (not column.endswith("elasticity"))
            )
        return np.where(np.isnan(cells), otherwise, cells)

    def error(self, complaint: str) -> mpec.InputError:
        return mpec.InputError(f"In {self._inputs.path(self.name)}, {complaint}.")
