"""Read and write CSV tables. Identifiers stay text, and a missing number is never a zero."""

import csv
import io
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpec.errors import InputError, suggestion
from mpec.files.text import GZIP, decoded, read_bytes

NUMBER = r"(?i)[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity)"
# As R, Stata, pandas and Excel write a missing number.
MISSING = ("NA", ".", "NaN", "nan", "#N/A")
GROUPED = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"
# What a spreadsheet would run as a formula, after any apostrophes that already guard it.
FORMULA = r"'*(?:[=@\t\r]|[+-](?![0-9.]*$))"


class Table:
    """A CSV file as text. Its columns are taken one by one, so that an error can name its cell.

    `columns` maps the names that callers use to the file's own. Headers match in any letter case.
    """

    def __init__(
        self, path: Path, columns: Mapping[Any, str] | None = None, *, may_be_empty: bool = False
    ) -> None:
        self.path = path
        self.content = read_bytes(path)
        self._renamed = dict(columns or {})
        self._delimiter, rows = _split(path, decoded(path, self.content))
        if len(rows) < (1 if may_be_empty else 2):
            raise InputError(f"{path} has no data. Give it a header row, and then the rows.")
        self._header = [name.strip() for name in rows.pop(min(rows))]
        width = len(self._header)
        for line, row in rows.items():
            if any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"{path}, line {line}: the row has {len(row)} cells, but the header has "
                    f"{width}. The header must be the first row, and a cell that holds a "
                    f"'{self._delimiter}' must be in quotes."
                )
        padded = [(row + [""] * width)[:width] for row in rows.values()]
        self._cells = pd.DataFrame(padded, list(rows), range(width), dtype=str)

    @property
    def names(self) -> list[str]:
        """Of the columns, as callers use them."""
        ours = {own.strip().casefold(): name for name, own in self._renamed.items()}
        return [ours.get(header.casefold(), header) for header in self._header if header]

    @property
    def suffix(self) -> str:
        """For a copy of `content`."""
        return ".csv.gz" if self.content.startswith(GZIP) else ".csv"

    def has(self, name: str) -> bool:
        return name in self._renamed or bool(self._matches(name))

    def text(self, name: str, *, may_be_empty: bool = False) -> pd.Series:
        """A column, indexed by line."""
        cells = self._column(name)
        if not may_be_empty:
            self.require(cells != "", name, "it is empty. Fill it in, or remove the row")
        unguarded = cells.str.replace(f"^'(?={FORMULA})", "", regex=True)
        return unguarded.map(lambda cell: unicodedata.normalize("NFC", cell))

    def keys(self, *names: str, may_be_empty: bool = False) -> pd.Index:
        """Columns of text that tell the rows apart."""
        keys = pd.DataFrame({name: self.text(name, may_be_empty=may_be_empty) for name in names})
        for line, row in keys[keys.duplicated()].head(1).iterrows():
            first = keys.index[(keys == row).all(axis=1)][0]
            raise InputError(
                f"{self.path}, line {line}: {' to '.join(row)} is a duplicate of line {first}. "
                "Keep one row, or tell the two apart."
            )
        return pd.MultiIndex.from_frame(keys) if len(names) > 1 else pd.Index(keys[names[0]])

    def numbers(self, name: str, *, may_be_empty: bool = False) -> pd.Series:
        cells = self._column(name)
        if not may_be_empty:
            self.require(cells != "", name, "it is empty. Fill it in, or remove the row")
        else:
            cells = cells.mask(cells.isin(MISSING), "")
        if self._delimiter == ";":
            cells = self._with_decimal_points(name, cells)
        self.require(
            cells.str.fullmatch(NUMBER) | (cells == ""),
            name,
            "'{}' is not a plain number. Write it as 1234.5, with no unit or thousands separator",
        )
        return cells.map(lambda cell: float(cell or "nan")).astype(float)

    def positive(self, name: str) -> pd.Series:
        values = self.numbers(name)
        self.require(
            (values > 0) & np.isfinite(values), name, "it is {}, but must be positive and finite"
        )
        return values

    def require(self, good: pd.Series, name: str, complaint: str) -> None:
        """Refuse the first cell of a column that is not `good`. `{}` stands for its text."""
        for line in good.index[~good.to_numpy(bool)][:1]:
            owner = self._column("id")[line] if len(self._matches("id")) == 1 else ""
            raise InputError(
                f"{self.path}, line {line}{f' ({owner})' if owner else ''}, column "
                f"'{self._renamed.get(name, name)}': {complaint.format(self._column(name)[line])}."
            )

    def _matches(self, name: str) -> list[int]:
        wanted = self._renamed.get(name, name).strip().casefold()
        return [k for k, header in enumerate(self._header) if header.casefold() == wanted]

    def _column(self, name: str) -> pd.Series:
        matches, own = self._matches(name), self._renamed.get(name, name)
        if not matches:
            hint = suggestion(own, filter(None, self._header))
            if self._cells.head(10).map(str.casefold).eq(own.casefold()).any(axis=None):
                hint = "The header must be the first row. Remove the rows above it."
            raise InputError(f"{self.path} has no column '{own}'. {hint}")
        if len(matches) > 1:
            raise InputError(f"{self.path} has two columns named '{own}'. Rename one.")
        return self._cells[matches[0]].str.strip()

    def _with_decimal_points(self, name: str, cells: pd.Series) -> pd.Series:
        marked = cells.str.contains("[.,]")
        mixed = cells.str.contains(",").any() and cells.str.contains(".", regex=False).any()
        if mixed or cells[marked].str.fullmatch(GROUPED).all():
            self.require(
                ~marked,
                name,
                "the mark in '{}' could be a decimal or a thousands separator. Save the file with "
                "commas between cells, decimal points and no thousands separators",
            )
        return cells.str.replace(",", ".")


def csv_text(table: pd.DataFrame) -> str:
    """Every number to its last digit, and no text that a spreadsheet would run."""
    guarded = table.copy()
    for name in table.select_dtypes(exclude="number"):
        guarded[name] = (
            table[name].fillna("").astype(str).str.replace(f"^(?={FORMULA})", "'", regex=True)
        )
    text = guarded.to_csv(index=False, lineterminator="\n")
    return text if text.isascii() else "\ufeff" + text  # Without the mark, Excel garbles it.


def file_name(name: str) -> str:
    """A name of the user's choosing, with what a file system might misread spelt out."""
    return re.sub(r"[^\w-]", lambda odd: f"%{ord(odd[0]):02X}", name)


def _split(path: Path, text: str) -> tuple[str, dict[int, list[str]]]:
    """The delimiter, and the rows that are not blank by line number."""
    text = re.sub(r"^sep=.(?=[\r\n])", "", text)  # Excel's hint, which the header repeats.
    header = re.sub(r'"[^"]*"', "", re.split(r"[\r\n]", text.lstrip(), maxsplit=1)[0])
    delimiter = max(",;\t", key=header.count)
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = {}
    try:
        for row in reader:
            if "".join(row).strip():
                rows[reader.line_num] = row
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None
    return delimiter, rows
