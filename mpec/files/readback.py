"""Read the tables of a result folder back, and compare them with what they should hold."""

import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpec.equilibrium.names import index_text
from mpec.errors import listing
from mpec.files.tables import Table


def as_read(key: Any) -> str:
    """What a key is after a journey through a table."""
    return unicodedata.normalize("NFC", str(key).strip())


def read_numbers(path: Path, keys: Sequence[str], names: Iterable[str]) -> pd.DataFrame:
    """Columns of numbers by key. An empty cell is NaN."""
    table = Table(path, may_be_empty=True)
    columns = {name: table.numbers(name, may_be_empty=True).to_numpy() for name in names}
    return pd.DataFrame(columns, table.keys(*keys, may_be_empty=True))


def disagreement(
    path: Path,
    computed: pd.DataFrame,
    tolerance: float,
    floor: Any = 1e-12,
    only_numbers: bool = False,
) -> str:
    """The largest relative difference of a file from a table, in words; empty if within tolerance.

    A number smaller than `floor`, which may be an array, is measured against that. With
    `only_numbers`, the cells that the table leaves empty are not compared.
    """
    computed = computed.select_dtypes("number")
    shown = read_numbers(path, computed.index.names, computed.columns)
    keys = computed.index.map(lambda k: tuple(map(as_read, k)) if type(k) is tuple else as_read(k))
    if odd := set(shown.index) ^ set(keys):
        return f"it has a row too many or too few: {listing(sorted(map(index_text, odd)))}"
    if computed.empty:
        return ""
    seen, due = shown.reindex(keys).to_numpy(), computed.to_numpy(float)
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(np.abs(seen - due) / np.fmax(np.abs(due), floor), nan=np.inf)
    gaps[(seen == due) | ((np.isnan(seen) | only_numbers) & np.isnan(due))] = 0
    row, column = np.unravel_index(gaps.argmax(), gaps.shape)
    if gaps[row, column] <= tolerance:
        return ""
    return (
        f"{computed.columns[column]} of {index_text(keys[row]).rstrip(',')} is "
        f"{seen[row, column]:.10g}, but should be {due[row, column]:.10g}"
    )
