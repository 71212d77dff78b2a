"""What a model's `build(inputs)` is given: the `[tables]` and `[options]` of a run."""

import hashlib
import json
import logging
from collections.abc import Callable, Iterable
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mpec.errors import InputError, suggestion
from mpec.files.kept import Kept, storable
from mpec.files.reading.text import read_bytes
from mpec.files.run_file import Run, open_table, open_units
from mpec.files.shipped import SHIPPED_MODELS
from mpec.files.tables import Table, file_name
from workpool import Pool

log = logging.getLogger(__name__)

REQUIRED: Any = object()
KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    dict: "a table",
}


class StoredInputs(NamedTuple):
    """Entries of the stored run file, and the files that they name, by path within `inputs/`."""

    entries: dict[str, Any]
    files: dict[str, str | bytes]


class Inputs:
    """A run's tables and options. What is read through it is kept in the result folder.

    `notes` are sentences for the reader of the result. A model may add its own. `data`, `cache`
    and `pool` are the user's, or None. They differ when the result is opened again, so let them
    decide nothing outside `kept`.
    """

    def __init__(self, run: Run, cache: str | Path | None = None, pool: Pool | None = None) -> None:
        self.notes: list[str] = []
        self.data, self.cache, self.pool = run.data, cache, pool
        self._run = run
        self._kept: dict[str, Kept] = {}
        self._tables: dict[str, Table | None] = {}
        self._options: dict[str, Any] = {}
        self._dropped: list[tuple[str, int, int, str]] = []

    def has(self, name: str, column: str | None = None) -> bool:
        """Whether the run names this table, and the table has this column."""
        return name in self._run.settings.tables and (not column or self._table(name).has(column))

    def has_option(self, name: str) -> bool:
        """Whether the run gives this entry of `[options]`."""
        return name in self._run.settings.options

    def note_once(self, *notes: str) -> None:
        """Add those that `notes` does not have yet."""
        self.notes += [note for note in dict.fromkeys(notes) if note not in self.notes]

    def columns(self, name: str) -> list[str]:
        """The headers of the table `name`."""
        return self._table(name).names

    def path(self, name: str) -> Path:
        """The file of the table `name`, for a message."""
        return self._table(name).path

    def table(
        self,
        name: str,
        *,
        keys: Iterable[str] | str = (),
        text: Iterable[str] | str = (),
        numbers: Iterable[str] | str | None = None,
        may_be_empty: bool = False,
    ) -> pd.DataFrame:
        """Columns of the table `name`, indexed by line.

        Args:
            keys: Columns of text that together tell the rows apart, and are never empty.
            text: Other columns of text.
            numbers: Columns of numbers; by default all the others.
            may_be_empty: Read an empty cell as missing, in place of refusing it.
        """
        keys, text = _names(keys), _names(text)
        numbers = None if numbers is None else _names(numbers)
        table = self._table(name, *keys, *text, *numbers or ())
        if numbers is None:
            numbers = table.others(*keys, *text)
        if keys:
            table.keys(*keys)
        columns = {column: table.text(column, may_be_empty=may_be_empty) for column in keys + text}
        columns = {column: cells.where(cells != "") for column, cells in columns.items()}
        for column in numbers:
            columns[column] = table.numbers(column, may_be_empty=may_be_empty)
        return pd.DataFrame(columns).rename_axis("line")

    def option(self, name: str, default: Any = REQUIRED) -> Any:
        """An entry of `[options]`, which must be of the same kind as `default`."""
        given = self._run.settings.options
        if name in given:
            value = self._like(default, given[name], name)
        elif default is REQUIRED:
            raise InputError(f"{self._run.path}: the key 'options.{name}' is missing. Add it.")
        else:
            value = default
        self._options[name] = value
        return deepcopy(value)

    def kept(self, name: str, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """A table that is slow to compute or needs outside data, which the result then stores.

        A stored run reads it back, with the notes that computing it made, for as long as its
        tables and options are the same. An audit takes it as given.
        """
        if name not in self._kept:
            digest = self._digest()
            self._kept[name] = self._recalled(name, digest) or self._computed(name, digest, compute)
        return self._kept[name].table.copy()

    def require(self, name: str, good: pd.Series, column: str, complaint: str) -> None:
        """Refuse the first cell of a column that is not `good`. `{}` stands for its text."""
        self._table(name).require(good, column, complaint)

    def drop(self, name: str, rows: pd.DataFrame, unwanted: pd.Series, reason: str) -> pd.DataFrame:
        """`rows` of the table `name` without the `unwanted`, which the result then reports."""
        lines = rows.index[unwanted]
        if len(lines):
            if (entry := self._run.settings.tables.get(name)) and entry.matrix:
                lines = self._table(name).lines[lines]
            note, stretches = _left_out(name, lines, reason)
            self.notes.append(note)
            self._dropped += stretches
            if len(lines) == len(rows):
                raise InputError(f"{self._table(name).path} has no rows left. {self.notes[-1]}")
        return rows[~unwanted]

    @property
    def dropped(self) -> pd.DataFrame:
        return pd.DataFrame(self._dropped, columns=["table", "first_line", "last_line", "reason"])

    def require_all_read(self) -> None:
        settings = self._run.settings
        for section, read in (("options", self._options), ("tables", self._tables)):
            for name in [name for name in getattr(settings, section) if name not in read]:
                hint = f"{suggestion(name, read)} If it is spelt right, it" if read else "It"
                raise InputError(
                    f"{self._run.path}: the model {settings.model} does not read "
                    f"'{section}.{name}'. {hint} has no effect in this run. Remove it."
                )

    def stored(self) -> tuple[dict[str, Any], dict[str, str | bytes]]:
        """The entries of a run file that stands alone, and the files that it names."""
        tables, files = {}, dict[str, str | bytes]()
        for name in self._tables:
            table = self._table(name)
            path = f"tables/{file_name(name)}{table.suffix}"
            tables[name] = self._run.settings.tables[name].model_dump(exclude_defaults=True)
            tables[name]["file"], files[path] = path, table.content
        for kept in self._kept.values():
            files |= kept.files()
        entries = {"tables": tables, "options": self._run.settings.options}
        return {key: entry for key, entry in entries.items() if entry}, files

    def _digest(self) -> str:
        settings = self._run.settings
        tables = {
            name: (
                each.columns,
                hashlib.sha256(read_bytes(self._run.locate(each.file))).hexdigest(),
                *filter(None, [each.options()]),
            )
            for name, each in settings.tables.items()
        }
        text = json.dumps([tables, settings.options], sort_keys=True, default=str)
        return hashlib.sha256(text.encode()).hexdigest()

    def _computed(self, name: str, digest: str, compute: Callable[[], pd.DataFrame]) -> Kept:
        notes, dropped = len(self.notes), len(self._dropped)
        table = storable(name, compute())
        return Kept(name, digest, table, self.notes[notes:], self._dropped[dropped:])

    def _recalled(self, name: str, digest: str) -> Kept | None:
        if kept := Kept.find(self._run.path.parent, name, digest):
            self.notes += [note for note in kept.notes if note not in self.notes]
            self._dropped += [rows for rows in kept.dropped if rows not in self._dropped]
            # The run that stored it read all of these, and the next folder needs them too.
            self._options = self._run.settings.options | self._options
            self._tables = dict.fromkeys(self._run.settings.tables) | self._tables
        return kept

    def _table(self, name: str, *needs: str) -> Table:
        given = self._run.settings.tables
        if name not in given:
            others = f" It names only {', '.join(given)}." if given else ""
            raise InputError(
                f"{self._run.path}: the model reads the table '{name}'.{others} Add "
                f'{name} = "FILE.csv" under [tables].'
            )
        table = self._tables[name] = self._tables.get(name) or self._opened(name, *needs)
        return table

    def _opened(self, name: str, *needs: str) -> Table:
        # A user's own code may expect a row of totals, so there it is only pointed out.
        is_own = self._run.settings.model not in SHIPPED_MODELS
        opened = open_table if is_own else open_units
        table = opened(self._run, self._run.settings.tables[name], *needs)
        if doubt := table.doubt:
            if is_own:
                log.warning("%s", doubt)
            self.notes.append(doubt.replace(str(table.path), f"The table {name}", 1))
        for reason, lines in table.left_out.items():
            note, stretches = _left_out(name, lines, reason)
            if note not in self.notes:  # A kept table may have brought it already.
                self.notes.append(note)
                self._dropped += stretches
        return table

    def _like(self, default: Any, value: Any, name: str) -> Any:
        if isinstance(default, list | tuple):
            items = value if isinstance(value, list) else [value]
            return [self._like(default[0], item, name) for item in items] if default else items
        kind = type(default)
        if kind is float and type(value) is int:
            return float(value)
        if kind in KINDS and type(value) is not kind:
            raise InputError(
                f"{self._run.path}: 'options.{name}' has {value!r}, which should be {KINDS[kind]}."
            )
        return value


def _left_out(name: str, lines: Any, reason: str) -> tuple[str, list[tuple[str, int, int, str]]]:
    """A note, and the first and last line of each stretch."""
    distinct = np.unique(lines)
    stretches = np.split(distinct, np.flatnonzero(np.diff(distinct) > 1) + 1)
    note = f"Left out {len(lines):,} of the rows of {name}: {reason}."
    return note, [(name, each[0], each[-1], reason) for each in stretches]


def _names(given: Iterable[str] | str) -> list[str]:
    return [given] if isinstance(given, str) else list(given)
