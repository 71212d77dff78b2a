"""Split a file into cells: delimited text, Stata and Parquet here, and sheets in `workbooks`.

The format is told from the content, since a file's name may say anything.
"""

import csv
import io
import re
import struct
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpec.errors import InputError
from mpec.files.reading.cells import NUMBER, TOP, Cells, figure, holds
from mpec.files.reading.text import ZIP, decoded, require_few_bytes, require_few_cells, unpacked
from mpec.files.reading.workbooks import read_workbook
from mpec.files.sections import Reading

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"

DELIMITERS = ",;\t|"

# Before release 117 a file begins with its release, its byte order and a 1.
STATA = rb"<stata_dta>|[\x66-\x73][\0\x01\x02]\x01\0"
UNICODE_STATA = rb"<stata_dta><header><release>(?!117)"
PARQUET = rb"(?s)PAR1[\0-\x1f]"


def read_cells(path: Path, content: bytes, how: Reading, needs: Sequence[str]) -> Cells:
    """The cells of a file of any format. `needs` are headers that the table should have."""
    content = unpacked(path, content)
    if content.startswith((ZIP, OLD_WORKBOOK)):
        return read_workbook(path, content, how.sheet).tidied()
    if how.sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheets. Remove the key 'sheet'.")
    if re.match(PARQUET, content):
        return read_parquet(path, content).tidied()
    if re.match(STATA, content):
        return read_stata(path, content, how).tidied()
    return split_text(path, decoded(path, content, how.encoding), how, needs).tidied()


def split_text(path: Path, text: str, how: Reading, needs: Sequence[str]) -> Cells:
    """The cells of delimited text."""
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
        return is_in_all, max(counts.values(), default=0), lines[0].count(mark) if is_in_all else 0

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


def read_parquet(path: Path, content: bytes) -> Cells:
    """The cells of a Parquet file, with its columns' names as the first row."""
    import pyarrow as pa
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        about = file.metadata
        require_few_cells(path, about.num_rows, about.num_columns)
        size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        require_few_bytes(path, size, state=" once unpacked")
        # An index that pandas stored becomes a column, and whole numbers keep every digit.
        table = file.read(use_threads=False)
        return dataset_cells(table.to_pandas(ignore_metadata=True, integer_object_nulls=True))
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Write it again.") from None


def read_stata(path: Path, content: bytes, how: Reading) -> Cells:
    """The cells of a Stata file, with its columns' names as the first row."""
    try:
        with (
            warnings.catch_warnings(action="error", category=UnicodeWarning),
            pd.read_stata(io.BytesIO(content), convert_categoricals=False, iterator=True) as file,
        ):
            file.variable_labels()  # It reads the header, which pandas offers in no public way.
            require_few_cells(path, file._nobs, file._nvar)
            frame, sets = file.read(), file.value_labels() if how.labels else {}
            labels = {k: sets[name] for k, name in enumerate(file._lbllist) if name in sets}
    except InputError:
        raise
    except UnicodeWarning:
        raise InputError(
            f"{path} should hold UTF-8 text, but does not. Run `unicode translate` on it in Stata."
        ) from None
    except (ValueError, LookupError, OSError, StopIteration, struct.error) as error:
        raise InputError(f"{path} is a damaged Stata file ({error}). Save it again.") from None
    cells = dataset_cells(frame)
    for column, words in labels.items():
        _label(cells, column, words)
    return cells if re.match(UNICODE_STATA, content) else _recoded(path, cells, how.encoding)


def _label(cells: Cells, column: int, labels: dict[Any, str]) -> None:
    """As text a cell is its label, and as a number its code, unless `encode` hid numbers there."""
    assert cells.stored is not None
    cells.text[column] = cells.stored[column].map(labels).fillna(cells.text[column]).astype(str)
    if any(re.fullmatch(NUMBER, word) and float(word) != code for code, word in labels.items()):
        cells.stored[column] = np.nan


def _recoded(path: Path, cells: Cells, encoding: str | None) -> Cells:
    """Older files are in their machine's code page, which pandas takes for Latin-1."""
    words = [w for _, column in cells.text.items() for w in column.unique() if not w.isascii()]
    if not words:
        return cells
    joined = decoded(path, ",\x1f,".join(words).encode("latin-1"), encoding)
    meant = dict(zip(words, joined.split(",\x1f,"), strict=True))
    return replace(cells, text=cells.text.map(lambda word: meant.get(word, word)))


def dataset_cells(frame: pd.DataFrame) -> Cells:
    """The names are row 0, so that a row's number is that of its observation."""
    text, stored = {}, {}
    for k, (name, column) in enumerate(frame.items()):
        words, numbers = _floats(column) if column.dtype.kind == "f" else _others(column)
        text[k] = pd.Series(np.append(np.array([str(name)], object), words), dtype=str)
        stored[k] = np.append(np.nan, numbers)
    return Cells(pd.DataFrame(text), pd.DataFrame(stored), is_dataset=True)


def _floats(column: pd.Series) -> tuple[Any, Any]:
    """A float32 is read as the shortest decimal that gives it, which is what was typed."""
    import pyarrow as pa

    words = pa.array(column).cast(pa.string()).fill_null("").to_numpy(zero_copy_only=False)
    large = (column.abs() >= 1e7).to_numpy() & (column == column.round()).to_numpy()
    words[large] = list(map(figure, column[large].to_numpy()))  # Not 1.1e+11, if it is a code.
    return words, np.where(words == "", "nan", words).astype(float)


def _others(column: pd.Series) -> tuple[Any, Any]:
    if column.dtype == object:  # Not by `map`, which would turn long codes with gaps into floats.
        column = pd.Series(list(map(_scalar, column)), dtype=object)
    codes, values = pd.factorize(column)
    words = [figure(value) if isinstance(value, float) else str(value) for value in values]
    is_number = [pd.api.types.is_number(value) or isinstance(value, np.bool_) for value in values]
    numbers = [
        float(value) if yes else np.nan for value, yes in zip(values, is_number, strict=True)
    ]
    return np.array([*words, ""], object)[codes], np.array([*numbers, np.nan])[codes]


def _scalar(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value) if isinstance(value, dict | list | np.ndarray) else value
