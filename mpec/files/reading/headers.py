"""Find a table's header and rows among a file's titles and footnotes; cut and reshape them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from mpec.errors import InputError
from mpec.files.reading.cells import (
    MISSING,
    TOP,
    Cells,
    advice,
    folded,
    holds,
    look_like_numbers,
    plain,
)
from mpec.files.sections import Reading

TOTAL = re.compile(
    r"(?i)(?:(?:grand |sub)?totals?|sum|summe|(?:ins)?gesamt|[合总小]\s*计|全\s*国)[:：]?"
)

NOTE = re.compile(
    r"(?i)(?:(?:data )?sources?|(?:foot)?notes?|quelle|anmerkung\w*|fuente|fonte|nota"
    r"|注\w?|备注|说明|(?:数据|资料)?来源)\s*[:：]|[*#]+ |©|```"
)


@dataclass(frozen=True)
class HeadedRows:
    """A header and its rows, which are indexed by line, or numbered if they were a matrix's cells.

    Attributes:
        top: The file's first rows, in which a misplaced header may be found.
        lines: The line of each row.
        left_out: The lines that hold no data, or that the run file leaves out, by reason.
        across: If this was a matrix, the column that holds what were its headers.
    """

    header: list[str]
    body: Cells
    top: pd.DataFrame
    lines: pd.Series
    left_out: Mapping[str, Sequence[int]]
    across: int | None = None

    def matches(self, name: str) -> list[int]:
        """Columns by header: in any letter case, or else with any spaces and underscores."""
        for fold in (str.casefold, folded):
            wanted = fold(plain(name.strip()))
            if found := [k for k, header in enumerate(self.header) if fold(header) == wanted]:
                return found
        return []

    def without(self, unwanted: Any, reason: str) -> Self:
        if not (unwanted := np.asarray(unwanted, bool)).any():
            return self
        lines = np.setdiff1d(self.lines[unwanted], self.lines[~unwanted]).tolist()
        left_out = {**self.left_out, reason: lines} if lines else self.left_out
        body = self.body.rows(~unwanted)
        return replace(self, body=body, lines=self.lines[~unwanted], left_out=left_out)

    def totals(self) -> pd.Series:
        """The label of each row that is named as a total, if the first or the last row is."""
        text = self.body.text
        for position in (-1, 0)[: len(text)]:
            for column, label in text.iloc[position].items():
                if TOTAL.fullmatch(label) and (same := text[column] == label).mean() <= 0.5:
                    others = replace(self, body=self.body.rows(~same)).totals()
                    return pd.concat([text[column][same], others])
        return pd.Series([], dtype=str)

    @property
    def is_square(self) -> bool:
        labels = sorted(map(plain, self.body.text[0])) if len(self.lines) < len(self.header) else []
        return len(labels) > 1 and labels == sorted(self.header[1:])

    @property
    def is_symmetric(self) -> bool:
        if not self.is_square:
            return False
        rows = pd.Index(map(plain, self.body.text[0])).argsort()
        cells = self.body.text.to_numpy(object)[rows][:, 1 + pd.Index(self.header[1:]).argsort()]
        return bool((cells == cells.T).all())

    def melted(self, labels: list[int], header: list[str]) -> Self:
        """A row for each cell: its row's `labels`, its column's header, and its value."""
        columns = [k for k, name in enumerate(self.header) if k not in labels and name]
        rows = np.repeat(np.arange(len(self.lines)), len(columns))

        def long(wide: pd.DataFrame, across: Any) -> pd.DataFrame:
            parts = [wide[k].to_numpy()[rows] for k in labels]
            parts += [np.resize(across, len(rows)), wide[columns].to_numpy().ravel()]
            return pd.DataFrame(dict(enumerate(parts)))

        text = long(self.body.text, np.array(self.header, object)[columns]).astype(str)
        stored = None if self.body.stored is None else long(self.body.stored, np.nan)
        body = replace(self.body, text=text, stored=stored, widths=None)
        lines = pd.Series(self.lines.to_numpy()[rows])
        return replace(self, header=header, body=body, lines=lines, across=len(labels))


def find_grid(
    path: Path, cells: Cells, how: Reading, needs: Sequence[str], exact: bool
) -> HeadedRows:
    """The table among these cells. With `exact`, the first row is the header and the rest data."""
    top, lines = cells.text.head(TOP), cells.text.index
    cells = cells.rows((lines >= (how.header_line or 0)) & (lines <= (how.last_line or np.inf)))
    if cells.text.empty:
        raise no_data(path, how)
    exact |= cells.is_dataset
    first = cells.text.index[0]
    line = first if exact or how.header_line else header_line(cells.text, needs)
    header = list(map(plain, cells.text.loc[line]))
    body = cells.rows(cells.text.index > line)
    grid = HeadedRows(header, body, top, body.text.index.to_series(), {})
    if how.skip_lines and (absent := set(how.skip_lines) - set(grid.lines)):
        raise InputError(
            f"{path} has no row of data at {cells.unit} {min(absent)}. Correct skip_lines."
        )
    grid = grid.without(grid.lines.isin(how.skip_lines), "skip_lines names them")
    if not (exact or how.last_line) and sum(map(bool, header)) > 1:
        notes = footnotes(grid.body)
        grid = grid.without(grid.lines.isin(notes), "they are notes below the table")
    if cells.widths is not None:
        _require_within(path, grid.body, cells.widths[line], line)
    return _without_margins(grid)


def no_data(path: Path, how: Reading) -> InputError:
    """The error for a table with no rows, which names the settings that may be the cause."""
    given = sorted(how.model_fields_set & {"header_line", "last_line", "where", "without"})
    remedy = f"Check {' and '.join(given)}" if given else "Give it a header row, and then the rows"
    return InputError(f"{path} has no data. {remedy}.")


def _require_within(path: Path, body: Cells, width: int, header_line: int) -> None:
    assert body.widths is not None
    if (is_too_long := (body.text.iloc[:, width:] != "").any(axis=1)).any():
        line = is_too_long.idxmax()
        raise InputError(
            f"{path}, line {line}: the row has {body.widths[line]} cells, but the header on line "
            f"{header_line} has {width}. Put quotes around a cell that holds a "
            f"{body.delimiter!r}; or {advice('header_line, last_line or delimiter')}."
        )


def _without_margins(grid: HeadedRows) -> HeadedRows:
    """Without the columns that have neither a name nor a cell."""
    text, stored = grid.body.text, grid.body.stored
    used = [k for k, name in enumerate(grid.header) if name or (text[k] != "").any()]
    text, stored = (
        part if part is None else part[used].set_axis(range(len(used)), axis=1)
        for part in (text, stored)
    )
    body = replace(grid.body, text=text, stored=stored)
    return replace(grid, header=[grid.header[k] for k in used], body=body)


def header_line(text: pd.DataFrame, needs: Sequence[str]) -> int:
    """The first row that has the names in `needs`; else the first that spans the table."""
    top = text.head(TOP)
    for line, row in zip(top.index, top.to_numpy(object), strict=True):
        if holds(row, needs):
            return int(line)
    counts = (top != "").sum(axis=1)
    if counts.iloc[0] == counts.max():
        return int(top.index[0])
    wide = top[counts > 1]
    numeric = _numeric(wide)
    has_numbers = numeric.any(axis=1)
    # Export details and names of groups fill fewer cells than the header, which has no numbers.
    usual = counts[wide.index[has_numbers]].tail(5).median()
    spanning = wide.index[counts[wide.index] + (wide[0] == "") >= usual]
    if len(spanning) and not has_numbers[spanning[0]]:
        return int(spanning[0])
    return int(top.index[0] if numeric.iloc[0, 0] else wide.index[0])


def footnotes(body: Cells) -> pd.Index:
    """The lines at the end that are certainly notes. A name with no numbers beside it is data."""
    tail = body.text.tail(TOP)
    found = len(tail)
    for position in reversed(range(1, len(tail))):
        line, cells = tail.index[position], [cell for cell in tail.iloc[position] if cell]
        is_marked = bool(NOTE.match(cells[0]))
        if (len(cells) > 1 and not is_marked) or look_like_numbers(pd.Series(cells)).any():
            break
        is_apart = line - tail.index[position - 1] > 1
        is_alone = body.widths is not None and body.widths[line] == 1
        is_prose = len(cells[0].split()) > 5 and tail.iloc[position, 0] != ""
        if is_marked or "：" in cells[0] or (is_prose and (is_apart or is_alone)):
            found = position
    return tail.index[found:]


def _numeric(rows: pd.DataFrame) -> pd.DataFrame:
    cells = pd.Series(rows.to_numpy(object).ravel(), dtype=str)
    numeric = (look_like_numbers(cells) | cells.isin(MISSING)).to_numpy(bool)
    return pd.DataFrame(numeric.reshape(rows.shape), rows.index)
