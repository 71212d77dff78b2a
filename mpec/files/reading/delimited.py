"""Split text into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import pandas as pd

from mpec.errors import InputError
from mpec.files.reading.cells import TOP, Cells, holds
from mpec.files.reading.limits import require_few_cells
from mpec.files.sections import Reading

DELIMITERS = ",;\t|"


def split_text(path: Path, text: str, how: Reading, needs: Sequence[str]) -> Cells:
    """`needs` are headers that the table should have."""
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's, which the header repeats.
        text = text[hint.end() :]
    if re.match(r"\s*<(?:!doctype html|html|\?xml|table)", text, re.IGNORECASE):
        raise InputError(
            f"{path} is a web page or XML, not a table. If Excel opens it, save it from there as "
            "a workbook; if it is a failed download, fetch it again."
        )
    first = how.header_line or 1
    if first > 1 or how.last_line:  # What lies outside need not even have its quotes in pairs.
        text = "".join(islice(io.StringIO(text, newline=""), first - 1, how.last_line))
    delimiter = how.delimiter or _delimiter(text, needs, has_header_first=bool(how.header_line))
    lines = max(text.count("\n"), text.count("\r"), 1)
    require_few_cells(path, lines, text.count(delimiter) // lines + 1)
    cells = _regular(text, delimiter, first)
    return _irregular(path, text, delimiter, first) if cells is None else cells


def _delimiter(text: str, needs: Sequence[str], has_header_first: bool) -> str:
    # A quoted cell may hold any of them, and line breaks.
    bare = re.sub(r'"[^"]*"', lambda cell: re.sub(r'[",;\t|\r\n]', "", cell[0]), text[:1_000_000])
    lines = list(islice(filter(str.strip, re.split(r"[\r\n]", bare)), 2 * TOP)) or [""]
    of_first = max(",;\t", key=lines[0].count)
    if has_header_first and of_first in lines[0]:
        return of_first
    for line in lines[:TOP]:
        if fitting := [mark for mark in DELIMITERS if holds(line.split(mark), needs)]:
            return max(fitting, key=line.count)

    def evenness(mark: str) -> tuple[bool, int, int]:
        counts = Counter(line.count(mark) for line in lines if mark in line)
        is_in_all = counts.total() == len(lines)
        return is_in_all, max(counts.values(), default=0), is_in_all * lines[0].count(mark)

    # Commas are common within cells, so another mark wins a tie.
    best = max("\t;,|", key=evenness)
    return best if evenness(best)[1] > 1 else of_first


def _regular(text: str, delimiter: str, first: int) -> Cells | None:
    """The quick way, for text with no quotes and the same number of cells in each line."""
    import pyarrow as pa
    from pyarrow import csv as arrow

    if '"' in text or delimiter == " ":
        return None
    width = re.split(r"[\r\n]", text[:1_000_000], maxsplit=1)[0].count(delimiter) + 1
    names = list(map(str, range(width)))
    try:
        table = arrow.read_csv(
            pa.BufferReader(text.encode()),
            arrow.ReadOptions(column_names=names, use_threads=False),
            arrow.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    lines = pd.RangeIndex(first, first + len(table))
    grid = table.to_pandas(use_threads=False).set_axis(lines).set_axis(range(width), axis=1)
    return Cells(grid, widths=pd.Series(width, lines), delimiter=delimiter)


def _irregular(path: Path, text: str, delimiter: str, first: int) -> Cells:
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows, line = {}, first
    try:
        for row in reader:
            rows[line], line = row, first + reader.line_num
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Check its quotes.") from None
    widths = pd.Series(list(map(len, rows.values())), list(rows), int)
    require_few_cells(path, len(rows), width := max(widths, default=0))
    for row in rows.values():
        row += [""] * (width - len(row))
    grid = pd.DataFrame(list(rows.values()), widths.index, dtype=str)
    return Cells(grid, widths=widths, delimiter=delimiter)
