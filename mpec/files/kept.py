"""Tables that a model computed from its inputs, kept in a result so that they are computed once.

Each is a CSV file, beside a JSON file with its columns' kinds and a digest of those inputs. They
are part of the result folder's format, and so not records of the keyed store.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from mpec.errors import InputError, ModelError
from mpec.files.reading.text import read_text
from mpec.files.tables import Table, csv_text, file_name

KINDS = {"i": "int", "u": "int", "f": "float", "b": "bool"}


@dataclass(frozen=True)
class Kept:
    """A computed table, with the `notes` and `dropped` rows that computing it added."""

    name: str
    digest: str
    table: pd.DataFrame
    notes: list[str]
    dropped: list[tuple[str, int, int, str]]

    @classmethod
    def find(cls, folder: Path, name: str, digest: str) -> "Kept | None":
        """The table stored in a result's `inputs/`, unless it came from other inputs."""
        described, rows = (folder / path for path in _paths(name))
        if not described.is_file():
            return None
        try:
            about = json.loads(read_text(described))
            if about["digest"] != digest:
                return None
            table = _read(Table(rows, may_be_empty=True), about["columns"])
            table = _indexed(table, about["index"])
            return cls(name, digest, table, about["notes"], list(map(tuple, about["dropped"])))
        except InputError:
            raise
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{described} is damaged. Delete it, and run again.") from None

    def files(self) -> dict[str, str | bytes]:
        index, flat = _flattened(self.table)
        kinds = {name: _kind(column) for name, column in flat.items()}
        about = {"digest": self.digest, "index": index, "columns": kinds}
        about |= {"notes": self.notes, "dropped": self.dropped}
        described, rows = _paths(self.name)
        return {described: json.dumps(about, indent=1, default=int), rows: csv_text(flat)}


def storable(name: str, table: object) -> pd.DataFrame:
    """The table as it will be read back: text, numbers and truths, under any named index."""
    if not isinstance(table, pd.DataFrame) or not all(isinstance(c, str) for c in table.columns):
        raise ModelError(f"The kept table '{name}' must be a DataFrame with named columns.")
    index, flat = _flattened(table)
    for label, column in flat.items():
        if _kind(column) == "text":
            flat[label] = column.astype(object).fillna("").astype(str)
    return _indexed(flat, index)


def _paths(name: str) -> tuple[str, str]:
    return f"kept/{file_name(name)}.json", f"kept/{file_name(name)}.csv"


def _flattened(table: pd.DataFrame) -> tuple[list[str], pd.DataFrame]:
    index = list(table.index.names) if all(table.index.names) else []
    return index, table.reset_index(drop=not index)


def _indexed(table: pd.DataFrame, index: list[str]) -> pd.DataFrame:
    return table.set_index(index) if index else table.reset_index(drop=True)


def _kind(column: pd.Series) -> str:
    return KINDS.get(column.dtype.kind, "text")


def _read(table: Table, kinds: dict[str, str]) -> pd.DataFrame:
    floats = [name for name, kind in kinds.items() if kind == "float"]
    block = table.plain_numbers(floats)  # A first step has hundreds, which are slow one by one.
    known = {} if block is None else dict(zip(floats, block.T, strict=True))
    return pd.DataFrame({x: known[x] if x in known else _column(table, x, kinds[x]) for x in kinds})


def _column(table: Table, name: str, kind: str) -> pd.Series:
    if kind == "text":
        return table.text(name, may_be_empty=True)
    if kind == "bool":
        return table.text(name).str.casefold() == "true"
    return table.numbers(name, may_be_empty=kind == "float").astype(kind)
