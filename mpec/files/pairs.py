"""Write matrices between places, which may have tens of millions of cells, a block at a time.

A matrix has destinations as rows and origins as columns. Its CSV is what `csv_text` would give.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute, parquet

from mpec.files.folders import Content
from mpec.files.tables import csv_cell, file_name

# Rows in memory at once. They take about 30 MB as text.
BLOCK_ROWS = 250_000
MARK = "\ufeff"

Matrices = Mapping[tuple[Any, ...], pd.DataFrame]


def pair_files(
    stem: str,
    value: str,
    matrices: Matrices,
    labels: Sequence[str] = (),
    form: str = "csv",
    within: bool = True,
) -> dict[str, Content]:
    """The files that hold `matrices`, by name.

    Args:
        stem: The start of the files' names.
        value: What the cells are, such as "distance".
        matrices: By the values of their `labels`.
        labels: The columns that tell the matrices apart, such as the mode.
        form: "csv" or "parquet" for one table with a row for each pair; "matrix" for a file each.
        within: Whether that table has a row from a place to itself.
    """
    if form != "matrix":
        write = _write_parquet if form == "parquet" else _write_csv
        header = ["origin", "destination", *labels, value]
        return {f"{stem}.{form}": partial(write, header, matrices, within)}
    files: dict[str, Content] = {}
    for key in matrices:
        name = "-".join([stem, *(file_name(str(label)) for label in key)])
        while f"{name}.csv".casefold() in map(str.casefold, files):  # As some file systems do.
            name += "_"
        files[f"{name}.csv"] = partial(_write_matrix, value, matrices, key)
    return files


def _blocks(matrix: pd.DataFrame, within: bool) -> Iterator[tuple[Any, Any, Any]]:
    """The numbers of the origins and of the destinations, and their values, origin by origin."""
    values, itself = matrix.to_numpy(float), matrix.index.get_indexer(matrix.columns)
    for start in range(0, values.size, BLOCK_ROWS):
        cells = np.arange(start, min(start + BLOCK_ROWS, values.size))
        origins, destinations = np.divmod(cells, len(values))
        kept = within | (destinations != itself[origins])
        yield origins[kept], destinations[kept], values[destinations, origins][kept]


def _write_parquet(header: list[str], matrices: Matrices, within: bool, file: BinaryIO) -> None:
    kinds = [pa.scalar(label).type for label in next(iter(matrices))]
    schema = pa.schema(zip(header, [pa.string(), pa.string(), *kinds, pa.float64()], strict=True))
    with parquet.ParquetWriter(file, schema, use_dictionary=header[:-1]) as writer:
        for key, matrix in matrices.items():
            ends, starts = (pa.array(list(map(str, axis))) for axis in matrix.axes)
            for origins, destinations, values in _blocks(matrix, within):
                labels = [pa.repeat(label, len(values)) for label in key]
                columns = [starts.take(origins), ends.take(destinations), *labels, values]
                writer.write_table(pa.table(columns, schema=schema))


def _write_csv(header: list[str], matrices: Matrices, within: bool, file: BinaryIO) -> None:
    words = (part for key, matrix in matrices.items() for part in (key, *matrix.axes))
    _write_header(file, header, (word for part in words for word in part))
    for key, matrix in matrices.items():
        ends, starts = (pa.array(_cells(axis)) for axis in matrix.axes)
        for origins, destinations, values in _blocks(matrix, within):
            labelled = [starts.take(origins), ends.take(destinations), *_cells(key)]
            _write_rows(file, *labelled, _figures(values))


def _write_matrix(value: str, matrices: Matrices, key: tuple[Any, ...], file: BinaryIO) -> None:
    """The corner says which way round it is, in the way that `Table` understands."""
    matrix = matrices[key]
    _write_header(file, [f"{value}: destination\\origin", *matrix.columns], matrix.index)
    values, names, width = matrix.to_numpy(float), _cells(matrix.index), matrix.shape[1]
    step = max(BLOCK_ROWS // width, 1)
    for start in range(0, len(values), step):
        cells = _figures(values[start : start + step].ravel())
        rows = pa.ListArray.from_arrays(np.arange(0, len(cells) + 1, width, dtype=np.int32), cells)
        _write_rows(file, pa.array(names[start : start + step]), compute.binary_join(rows, ","))


def _write_header(file: BinaryIO, header: list[str], words: Iterable[object]) -> None:
    """With a byte-order mark if it, or the `words` that will follow, are not all ASCII."""
    line = ",".join(_cells(header)) + "\n"
    file.write((line if "".join([line, *map(str, words)]).isascii() else MARK + line).encode())


def _write_rows(file: BinaryIO, *columns: Any) -> None:
    lines = compute.binary_join_element_wise(*columns, ",")
    if len(lines):
        whole = pa.ListArray.from_arrays([0, len(lines)], lines)
        file.writelines([compute.binary_join(whole, "\n")[0].as_buffer(), b"\n"])


def _cells(words: Iterable[object]) -> list[str]:
    return [csv_cell(str(word)) for word in words]


def _figures(values: Any) -> pa.Array:
    """Arrow's shortest digits, ten times as fast as Python's, and Python's where the two differ."""
    size = np.abs(values)
    is_odd = ~np.isinf(size) & ~((size >= 1e-4) & (size < 1e9) & (size != size.round()))
    distinct, which = np.unique(values[is_odd], return_inverse=True)
    odd = pa.array([repr(x) if x == x else "" for x in distinct.tolist()], pa.string())
    return compute.replace_with_mask(pa.array(values).cast(pa.string()), is_odd, odd.take(which))
