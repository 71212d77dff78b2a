"""A table of observations, checked and lined up with the model's cells."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from mpec.arrays import Flags, Indices
from mpec.equilibrium.names import index_text
from mpec.errors import InputError, listing

Column: TypeAlias = pd.Series | Mapping[Any, Any]


class Observations:
    """`values` are those that are not missing. `summing` adds the model's `cells` up to them."""

    def __init__(self, name: str, observed: Column, aggregate: Column | None) -> None:
        self.name = name
        self._given = given = self._series(observed, "observations")
        try:
            given = given.astype(float)
        except (TypeError, ValueError):
            text = given.notna() & pd.to_numeric(given, errors="coerce").isna()
            raise InputError(
                f"In the table '{name}', {cells(given.index[text])} is not a number. Give one, "
                "or leave the cell empty."
            ) from None
        self.values, self.missing = given.dropna(), given.index[given.isna()]
        if self.values.empty:
            raise InputError(f"The table '{name}' has no observations. Give it some.")
        self.require(np.isfinite(self.values.to_numpy()), "is infinite", "Give a finite number")
        self.cells: pd.Index = self.values.index
        self.summing: csr_array | None = None
        if aggregate is not None:
            self._add_up(self._series(aggregate, "aggregate"))

    def require(self, holds: Flags, fault: str, remedy: str) -> None:
        if not holds.all():
            where = cells(self.values.index[~holds])
            raise InputError(f"In the table '{self.name}', {where} {fault}. {remedy}.")

    def aligned(self, column: Column, what: str) -> pd.Series:
        """An entry for each observation, joined by key."""
        column = self._series(column, what).reindex(self.values.index)
        self.require(column.notna().to_numpy(), f"has no entry in {what}", "Give each cell one")
        return column

    def codes(self, labels: Any, what: str) -> Indices:
        """A number for each observation's label: from a column, or from levels of the index."""
        if isinstance(labels, pd.Series | Mapping):
            return pd.factorize(self.aligned(labels, what))[0]
        index = self.values.index
        try:
            levels = labels if isinstance(labels, list | tuple) else [labels]
            arrays = [index.get_level_values(level) for level in levels]
        except (KeyError, IndexError):
            raise InputError(
                f"The table '{self.name}' has no index level {labels!r} for {what}. Its levels "
                f"are {listing(index.names)}; name one, or give its number."
            ) from None
        return pd.MultiIndex.from_arrays(arrays).factorize()[0]

    def _series(self, column: Column, what: str) -> pd.Series:
        if not isinstance(column, pd.Series | Mapping):
            raise InputError(
                f"The {what} of the table '{self.name}' must be a Series or a dict, keyed like "
                "the model's cells. Stack a matrix first."
            )
        series = column if isinstance(column, pd.Series) else pd.Series(dict(column))
        if series.index.has_duplicates:
            twice = cells(series.index[series.index.duplicated()].unique())
            raise InputError(
                f"The {what} of the table '{self.name}' list {twice} twice. Add the rows up, or "
                "give each its own key."
            )
        return series

    def _add_up(self, totals: pd.Series) -> None:
        if totals.isna().any():
            raise InputError(
                f"The aggregate of the table '{self.name}' gives no total for "
                f"{cells(totals.index[totals.isna()])}. Give each cell one, or leave it out."
            )
        row = {key: number for number, key in enumerate(self.values.index)}
        rows = np.array([row.get(key, -1) for key in totals], dtype=np.intp)
        # A total that is not in the table is as missing as one that is empty.
        absent = [key for key in dict.fromkeys(totals[rows < 0]) if key not in self._given.index]
        self.missing = pd.Index([*self.missing, *absent], tupleize_cols=False)
        self.cells, rows = totals.index[rows >= 0], rows[rows >= 0]
        covered = np.bincount(rows, minlength=len(row)) > 0
        self.require(covered, "is the total of no cell", "Add its cells to the aggregate")
        self.summing = indicator(rows)


def indicator(codes: Indices) -> csr_array:
    """The matrix that adds entries up by their code."""
    return csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def cells(keys: pd.Index) -> str:
    return listing((f"[{index_text(key)}]" for key in keys), 5)
