"""Reshape and filter a table as its entry in the run file asks."""

import re
from dataclasses import replace

import pandas as pd

from mpec.errors import InputError, suggestion
from mpec.files.reading.cells import plain
from mpec.files.reading.headers import Headers
from mpec.files.sections import Matrix, Reading


def selected(table: Headers, how: Reading) -> Headers:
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
    for column in [k for k, name in enumerate(grid.header) if not name and k not in labels]:
        line = grid.lines[grid.body.text[column] != ""].iloc[0]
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
