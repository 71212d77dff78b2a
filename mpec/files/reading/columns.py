"""Find a table's columns by the names that a caller uses; reshape and filter it by them."""

import difflib
import logging
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from mpec.errors import InputError, suggestion
from mpec.files.reading.cells import advice, folded, holds, plain
from mpec.files.reading.headers import HeadedRows
from mpec.files.sections import Matrix, Reading

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Headers:
    """A grid's columns by name.

    `renamed` maps callers' names to the file's. A table that `is_users` has a run file entry.
    """

    path: Path
    grid: HeadedRows
    renamed: dict[str, str]
    is_users: bool
    _asked: set[str] = field(default_factory=set)

    @property
    def names(self) -> list[str]:
        ours = {k: name for name, own in self.renamed.items() for k in self.grid.matches(own)}
        return list(filter(None, (ours.get(k, own) for k, own in enumerate(self.grid.header))))

    def own(self, name: str) -> str:
        return self.renamed.get(name, name)

    def matches(self, name: str) -> list[int]:
        return self.grid.matches(self.own(name))

    def has(self, name: str) -> bool:
        """Warns of a near miss, since an optional column would otherwise go unread in silence."""
        found = name in self.renamed or bool(self.matches(name))
        if self.is_users and not found and name not in self._asked:
            spare = {folded(each): each for each in self.names if each not in self._asked}
            if near := difflib.get_close_matches(folded(name), spare, n=1, cutoff=0.85):
                meant = spare[near[0]]
                log.warning(
                    "%s has no column '%s'. If '%s' is meant, %s",
                    *(self.path, name, meant, self._mapping(name, self.own(meant))),
                )
        self._asked.add(name)
        return found

    def position(self, name: str) -> int:
        self._asked.add(name)
        if not (matches := self.matches(name)):
            raise InputError(f"{self.path} has no column '{self.own(name)}'. {self._hint(name)}")
        if len(matches) > 1 and not self.is_users:  # A model may have both w and W.
            matches = [k for k in matches if self.grid.header[k] == self.own(name)] or matches
        if len(matches) > 1:
            raise InputError(f"{self.path} has two columns named '{self.own(name)}'. Rename one.")
        return matches[0]

    def _hint(self, name: str) -> str:
        grid, own = self.grid, self.own(name)
        hint = suggestion(own, [" ".join(header.split()) for header in grid.header if header])
        if not self.is_users:
            return hint
        for line, row in grid.top.iterrows():
            if own and holds(row, [own]):
                setting = advice(f"header_line = {line}")
                return f"If the header is {grid.body.unit} {line}, {setting}."
        if near := difflib.get_close_matches(name, self.renamed.keys() - self._asked, n=1):
            return f"The run file's columns has '{near[0]}'. Did you mean '{name}' there?"
        if len(grid.header) == 1 and len(grid.header[0].split()) > 1:
            return "It has only one. If spaces part its cells, " + advice('delimiter = " "') + "."
        if grid.is_square:
            setting = 'matrix = { rows = "origin", columns = "destination", values = "cost" }'
            hint += (
                " It seems to be a square matrix, which could be read either way round. To say "
                f"what its rows, columns and cells are, {advice(f'the like of {setting}')}"
            )
            return f"{hint}; if it only lacks a first header, {self._mapping(name, '')}."
        if name in self.renamed:
            return hint
        return f"{hint} To use another column, {self._mapping(name, '...')}."

    def _mapping(self, name: str, own: str) -> str:
        return advice(f'columns = {{ {name} = "{own}" }}')


def selected(table: Headers, how: Reading) -> Headers:
    """The table, reshaped and filtered as its entry in the run file asks."""
    if how.matrix:
        table = _long(table, how.matrix)
    grid = table.grid
    # Each value is sought in the whole table, so that the order of the keys does not matter.
    for key, filters in (("where", how.where), ("without", how.without)):
        for name, values in filters.items():
            found = _matching(table, key, name, values)[grid.lines.index]
            grid = grid.without(found == (key == "without"), f"{key}.{name} leaves them out")
    if how.totals == "drop":
        grid = grid.without(grid.lines.index.isin(grid.totals().index), "they are totals")
    return replace(table, grid=grid)


def _long(table: Headers, matrix: Matrix) -> Headers:
    # The corner of a matrix may say anything, so one label that is not found is the first column.
    labels = [
        table.position(name) if len(matrix.rows) > 1 or table.has(name) else 0
        for name in matrix.rows
    ]
    grid = table.grid
    if unnamed := [k for k, name in enumerate(grid.header) if not name and k not in labels]:
        line = grid.lines[grid.body.text[unnamed[0]] != ""].iloc[0]
        raise InputError(
            f"{table.path}, {grid.body.unit} {line}: a cell of the matrix has no header above it. "
            "Name its column, or remove it."
        )
    grid = grid.melted(labels, [*matrix.rows, matrix.columns, matrix.values])
    renamed = {name: own for name, own in table.renamed.items() if name not in matrix.rows}
    return replace(table, grid=grid, renamed=renamed)


def _matching(table: Headers, key: str, name: str, values: list[str]) -> pd.Series:
    cells = table.grid.body.text[table.position(name)]
    distinct, found = {cell: plain(cell) for cell in cells.unique()}, []
    for value in values:
        pattern = re.escape(plain(value.strip())).replace(r"\*", ".*").replace(r"\?", ".")
        matching = [cell for cell, text in distinct.items() if re.fullmatch(pattern, text, re.S)]
        if not matching:
            raise InputError(
                f"No row of {table.path} has {name} = '{value}', which '{key}' names. "
                f"{suggestion(value, distinct.values())}"
            )
        found += matching
    return cells.isin(found)
