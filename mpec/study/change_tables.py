"""The tables that an experiment in a run file names under `set`, `scale` and `add`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mpec.errors import InputError
from mpec.experiments.entries import Family
from mpec.files.run_file import Run, open_table
from mpec.files.sections import InputTable
from mpec.files.settings import MOVES, Cause
from mpec.files.tables import Table


def read_moves(
    run: Run, cause: Cause, pyomo: Any
) -> tuple[dict[str, Any], dict[tuple[str, str], Table]]:
    """The `set`, `scale` and `add` of a `cause` in numbers, and the tables that gave any."""
    moves, tables = {way: dict(getattr(cause, way)) for way in MOVES}, {}
    for way, entries in moves.items():
        for name, entry in entries.items():
            if isinstance(entry, InputTable):
                tables[way, name] = table = open_table(run, entry)
                entries[name] = _numbers(table, Family(name, pyomo))
    return moves, tables


def _numbers(table: Table, family: Family) -> Mapping[str, float]:
    headers = table.names
    if table.has("") and (len(headers) == 1 or family.is_wide(headers[:1])):
        headers = ["", *headers]  # A spreadsheet leaves the corner above its labels blank.
    try:
        keys = family.key_columns(headers)
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
    columns = {name: table.numbers(name).to_numpy() for name in table.others(*keys)}
    values = pd.DataFrame(columns, table.keys(*keys))
    try:
        return family.entries(values if family.is_wide(headers) else values.iloc[:, 0])
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
