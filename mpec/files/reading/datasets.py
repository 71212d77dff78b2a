"""Read Stata and Parquet files, whose columns have names and types."""

import io
import re
import struct
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpec.errors import InputError
from mpec.files.reading.cells import Cells
from mpec.files.reading.encodings import decoded
from mpec.files.reading.limits import require_few_bytes, require_few_cells
from mpec.files.reading.numbers import NUMBER, figure
from mpec.files.sections import Reading

# Before release 117 a file begins with its release, its byte order and a 1.
STATA = rb"<stata_dta>|[\x66-\x73][\0\x01\x02]\x01\0"
UNICODE_STATA = rb"<stata_dta><header><release>(?!117)"
PARQUET = rb"(?s)PAR1[\0-\x1f]"


def read_parquet(path: Path, content: bytes) -> Cells:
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
        return _cells(table.to_pandas(ignore_metadata=True, integer_object_nulls=True))
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Write it again.") from None


def read_stata(path: Path, content: bytes, how: Reading) -> Cells:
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
    cells = _cells(frame)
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


def _cells(frame: pd.DataFrame) -> Cells:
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
