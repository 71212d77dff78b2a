"""Read any table, and write CSV. Identifiers stay text, and a missing number is never a zero."""

import logging
import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from mpec.arrays import Floats
from mpec.errors import InputError
from mpec.files.reading.cells import (
    FORMULA,
    MISSING,
    NUMBER,
    CellError,
    Cells,
    advice,
    look_like_numbers,
    parsed,
    plain,
    proved_mark,
)
from mpec.files.reading.columns import Headers, selected
from mpec.files.reading.formats import read_cells
from mpec.files.reading.headers import find_grid, no_data
from mpec.files.reading.text import GZIP, read_bytes
from mpec.files.sections import Reading

__all__ = ["MISSING", "NUMBER", "Table", "csv_text", "file_name"]

log = logging.getLogger(__name__)

OUR_NUMBER = re.compile(f"{NUMBER}|nan")
# The corner of a matrix that names its cells, its rows and its columns.
CORNER = r"(\w+): (destination|origin)\\(origin|destination)"
EMPTY = "it is empty. Fill it in, or remove the row"


class Table:
    """A table's cells as text. Columns are taken one by one, so that an error can name its cell.

    Args:
        path: The file, in any format that `docs/tables.md` lists.
        columns: Maps the names that callers use to the file's own.
        may_be_empty: Whether a table with no rows is allowed.
        how: The table's entry in a run file. A table without one is of our own writing: its
            first row is its header, and every other row is data.
        needs: Columns that the caller will ask for, by which the header is known.
        is_paired: Whether `needs` are two keys and a value, which a symmetric matrix also gives.
        cells: The file's cells, if another reader has made them. `content` is then empty.
    """

    def __init__(
        self,
        path: Path,
        columns: Mapping[Any, str] | None = None,
        *,
        may_be_empty: bool = False,
        how: Reading | None = None,
        needs: Sequence[str] = (),
        is_paired: bool = False,
        cells: Cells | None = None,
    ) -> None:
        self.path, self.content = path, b"" if cells else read_bytes(path)
        self._how = how or Reading(header_line=1)
        renamed = dict(columns or self._how.columns)
        sought = [renamed.get(name, name) for name in needs or renamed]
        sought = [] if self._how.matrix else list(filter(None, sought))
        cells = cells or read_cells(path, self.content, self._how, sought)
        grid = find_grid(path, cells, how or Reading(), sought, exact=how is None)
        if how and (corner := re.fullmatch(CORNER, "".join(grid.header[:1]))):
            values, rows, across = corner.groups()
            if how.matrix and (across in how.matrix.rows or rows == how.matrix.columns):
                raise InputError(
                    f"{path} says that each row is a {rows}, but the key 'matrix' has it the "
                    "other way round. Remove that key."
                )
            if not how.matrix:
                grid = grid.melted([0], [rows, across, values])
        elif is_paired and not self._how.matrix and grid.is_symmetric:
            grid, renamed = grid.melted([0], list(needs)), {}
        self._headers = selected(Headers(path, grid, renamed, is_users=how is not None), self._how)
        self._grid = self._headers.grid
        if self._grid.lines.empty and not may_be_empty:
            raise no_data(path, how or Reading())

    @property
    def names(self) -> list[str]:
        """The names of the columns, as callers use them."""
        return self._headers.names

    @property
    def suffix(self) -> str:
        """The suffix for a copy of `content`, the file's bytes."""
        own = self.path.suffix.lower()
        if self._grid.body.delimiter and own not in (".zip", ".bz2", ".xz"):
            return ".csv.gz" if self.content.startswith(GZIP) else ".csv"
        return own if own[1:].isalnum() else ""

    @property
    def unit(self) -> str:
        """What a message calls a row: a line, a row or a feature."""
        return self._grid.body.unit

    @property
    def lines(self) -> pd.Series:
        """The line of each row, which is also its index unless the file is a matrix."""
        return self._grid.lines

    @property
    def left_out(self) -> Mapping[str, Sequence[int]]:
        """The lines below the header that are not read, by reason."""
        return self._grid.left_out

    @cached_property
    def totals(self) -> pd.Series:
        """The label of each row that is named as a total, unless the run file says what to do."""
        return pd.Series([], dtype=str) if self._how.totals else self._grid.totals()

    @property
    def doubt(self) -> str:
        """A sentence on the first of `totals`, if there is one."""
        if (totals := self.totals).empty:
            return ""
        return (
            f"{self._place(totals.index[0])}: '{totals.iloc[0]}' seems to be a total of other "
            "rows, which would count them twice. To settle it, "
            + advice('totals = "drop" or totals = "keep"')
            + "."
        )

    def weights_of_totals(self, *names: str) -> list[float]:
        """The sum of `totals` over that of the other rows, in each of `names` that has amounts."""
        weights = []
        for name in names:
            with suppress(InputError):
                values = self.numbers(name, may_be_empty=True)
                others = values.drop(self.totals.index).dropna()
                if (others >= 0).all() and (others > 0).sum() > 1:
                    weights.append(values[self.totals.index].sum() / others.sum())
        return weights

    def with_numbers(self, numbers: pd.DataFrame) -> Self:
        """This table, changed to have the columns of `numbers` in place of any of those names."""
        grid = self._grid
        header, text = list(grid.header), grid.body.text.copy()
        stored = pd.DataFrame(grid.body.stored, text.index, text.columns, float, copy=True)
        for name, values in numbers.items():
            if not (found := self._headers.matches(name)):
                found, header = [len(header)], [*header, name]
            text[found[0]], stored[found[0]] = values.astype(str), values
        self._grid = replace(grid, header=header, body=replace(grid.body, text=text, stored=stored))
        self._headers = replace(self._headers, grid=self._grid)
        return self

    def has(self, name: str) -> bool:
        """Whether the table has the column `name`."""
        return self._headers.has(name)

    def others(self, *names: str) -> list[str]:
        """The names of all columns but `names`."""
        taken = [self._headers.position(name) for name in names]
        return [name for name in self.names if self._headers.position(name) not in taken]

    def text(self, name: str, *, may_be_empty: bool = False) -> pd.Series:
        """The column `name` as text, indexed by line. A blank is an error unless `may_be_empty`."""
        cells = self._column(name)
        if not may_be_empty:
            self._require_filled(cells, name)
        meant = {cell: plain(cell) for cell in cells.unique().tolist()}
        return cells if list(meant) == list(meant.values()) else cells.map(meant)

    def keys(self, *names: str, may_be_empty: bool = False) -> pd.Index:
        """An index of the columns `names`, which must tell the rows apart.

        A blank is an error unless `may_be_empty`.
        """
        keys = pd.DataFrame({name: self.text(name, may_be_empty=may_be_empty) for name in names})
        if (is_repeated := keys.duplicated()).any():
            row = keys.loc[at := is_repeated.idxmax()]
            first = self.lines[keys.index[(keys == row).all(axis=1)][0]]
            remedy = "Keep one row, or tell the two apart"
            for name in filter(self.has, ("mode", "year")):
                cells = self.text(name, may_be_empty=True)
                if cells[(keys == row).all(axis=1)].nunique() > 1:
                    remedy = f"To take one {name}, " + advice(f'where.{name} = "{cells[at]}"')
            raise InputError(
                f"{self._place(at)}: {' to '.join(row)} is a duplicate of {self._grid.body.unit} "
                f"{first}. {remedy}."
            )
        return pd.MultiIndex.from_frame(keys) if len(names) > 1 else pd.Index(keys[names[0]])

    def numbers(self, name: str, *, may_be_empty: bool = False) -> pd.Series:
        """The column `name` as floats. A missing one is NaN if `may_be_empty`, or else an error."""
        cells, stored = self._column(name), self._grid.body.stored
        if not may_be_empty:
            self._require_filled(cells, name)
        is_missing = cells.isin([*self._how.missing, *MISSING])
        known = pd.Series(np.nan, cells.index) if stored is None else stored[cells.name]
        written = cells.mask(is_missing | known.notna(), "")
        try:
            values = parsed(written, self._how.decimal, lambda: self._has_points)
        except CellError as error:
            raise self._refusal(error.row, name, error.complaint, may_be_note=True) from None
        values = values.fillna(known)
        is_missing |= values.isin(self._codes)
        if not may_be_empty:
            self.require(~is_missing, name, "'{}' means no data. Fill it in, or remove the row")
        return values.mask(is_missing)

    def plain_numbers(self, names: Sequence[str]) -> Floats | None:
        """The columns `names` in one step, if every cell is empty or written as we write it."""
        block = self._grid.body.text[list(map(self._headers.position, names))].to_numpy(object)
        cells = [cell or "nan" for cell in block.ravel().tolist()]
        if self._grid.body.delimiter != "," or not all(map(OUR_NUMBER.fullmatch, cells)):
            return None
        return np.array(cells, float).reshape(block.shape)

    def positive(self, name: str) -> pd.Series:
        """The column `name` as floats, which must be positive and finite."""
        values = self.numbers(name)
        self.require(
            (values > 0) & np.isfinite(values), name, "it is {}, but must be positive and finite"
        )
        return values

    def require(self, good: pd.Series, name: str, complaint: str) -> None:
        """Refuse the first cell of the column `name` that is not `good`.

        The error has its place and `complaint`, in which `{}` stands for its text.
        """
        if not (passed := good.to_numpy(bool)).all():
            raise self._refusal(good.index[passed.argmin()], name, complaint)

    def _require_filled(self, cells: pd.Series, name: str) -> None:
        if (is_empty := cells == "").any():
            raise self._refusal(is_empty.idxmax(), name, EMPTY, may_be_note=True)

    def _refusal(
        self, row: Hashable, name: str, complaint: str, may_be_note: bool = False
    ) -> InputError:
        cells, grid = self._grid.body.text.loc[row], self._grid
        column, ids = self._headers.position(name), self._headers.matches("id")
        owner = cells[ids[0]][:40] if len(ids) == 1 else ""
        in_matrix = grid.across is not None and column >= grid.across
        header = cells[grid.across] if in_matrix else self._headers.own(name)
        said = complaint.format(*[cells[column]] * complaint.count("{}"))
        is_odd = row in grid.totals().index or not look_like_numbers(cells).any()
        if may_be_note and is_odd and self._headers.is_users:
            said += f". If the row is not data, set skip_lines = [{self.lines[row]}] for this table"
        return InputError(
            f"{self._place(row)}{f' ({owner})' if owner else ''}, column '{header}': {said}."
        )

    def _place(self, row: Hashable) -> str:
        return f"{self.path}, {self._grid.body.unit} {self.lines[row]}"

    def _column(self, name: str) -> pd.Series:
        return self._grid.body.text[self._headers.position(name)]

    @cached_property
    def _codes(self) -> list[float]:
        """Numbers such as -99 that stand for no data, however they are written."""
        return [float(word) for word in self._how.missing if re.fullmatch(NUMBER, word)]

    @cached_property
    def _has_points(self) -> bool:
        """Commas or tabs between cells go with decimal points, unless only commas are proved."""
        if (body := self._grid.body).delimiter in ("", ";"):
            return False
        proved = {proved_mark(cells) for _, cells in body.text.head(1000).items()}
        if proved >= {".", ","}:
            log.warning(
                "%s has columns with decimal points and with commas, and the like of 1.234 is read "
                "as a decimal. To settle it, %s",
                *(self.path, advice('decimal = "." or decimal = ","')),
            )
        return "." in proved or "," not in proved


def csv_text(table: pd.DataFrame) -> str:
    """The CSV text of `table`: numbers to their last digit, and nothing a spreadsheet runs."""
    guarded = table.set_axis(range(table.shape[1]), axis=1)
    for k, cells in guarded.select_dtypes(exclude="number").items():
        words = cells.astype(object).fillna("").astype(str)
        guarded[k] = words.map({word: _guarded(word) for word in words.unique()})
    header = [_guarded(str(name)) for name in table.columns]
    text = guarded.to_csv(index=False, header=header, lineterminator="\n")
    # Without the mark Excel garbles all but ASCII, and takes a file that begins "ID" for SYLK.
    return text if text.isascii() and not text.startswith("ID") else "\ufeff" + text


def csv_cell(text: str) -> str:
    """A cell of text as `csv_text` writes it."""
    text = _guarded(text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,"\r\n]', text) else text


def _guarded(text: str) -> str:
    return re.sub(f"^(?={FORMULA})", "'", text)


def file_name(name: str) -> str:
    """A file name for the user's `name`, with what a file system might misread spelt out."""
    return re.sub(r"[^\w-]", lambda odd: f"%{ord(odd[0]):02X}", name)
