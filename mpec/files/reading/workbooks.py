"""Read a sheet of an Excel or OpenDocument workbook."""

import io
import logging
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd

from mpec.errors import InputError, listing, suggestion
from mpec.files.reading import limits, xlsx
from mpec.files.reading.archives import DAMAGE, ZIP
from mpec.files.reading.cells import TOP, Cells, advice, folded
from mpec.files.reading.numbers import figure

log = logging.getLogger(__name__)


def read_workbook(path: Path, content: bytes, wanted: str | None) -> Cells:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if is_zipped := content.startswith(ZIP):
            xlsx.require_small_sheets(path, content)
        sheet = _sheet(path, CalamineWorkbook.from_filelike(io.BytesIO(content)), wanted)
        formulas = xlsx.uncalculated(content, sheet.name) if is_zipped else []
    except (CalamineError, ParseError, *DAMAGE) as error:
        raise InputError(
            f"{path} cannot be read as a workbook ({error}). Save it again, with no password, "
            "and with no stray cell far from the table."
        ) from None
    last_row, last_column = sheet.end or (0, 0)
    limits.require_few_cells(path, last_row + 1, last_column + 1, limits.MOST_SHEET_CELLS)
    rows = sheet.to_python(skip_empty_area=False)
    _empty_formulas(path, rows, formulas)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        # A name merged down several rows labels each. A merged number may be their sum.
        first = rows[top][left] if top < len(rows) and left <= last_column else ""
        if isinstance(first, str) and any(map(str.isalpha, first)):
            for row in rows[top : bottom + 1]:
                row[left] = first
    lines = range(1, len(rows) + 1)
    stored = [[v if isinstance(v, int | float) else np.nan for v in row] for row in rows]
    text = [list(map(_text, row)) for row in rows]
    return Cells(pd.DataFrame(text, lines, dtype=str), pd.DataFrame(stored, lines, dtype=float))


def _empty_formulas(path: Path, rows: list[list[Any]], areas: list[tuple[slice, slice]]) -> None:
    for lines, columns in areas:
        for row in rows[lines]:
            row[columns] = [""] * len(row[columns])
    if areas:
        log.warning(
            "%s has formulas that were never calculated, the first in row %d, and they are read as "
            "empty. Open it in a spreadsheet, recalculate and save; or write values in their place",
            *(path, areas[0][0].start + 1),
        )


def _text(value: Any) -> str:
    return figure(value) if type(value) is float else str(value)


def _sheet(path: Path, book: Any, wanted: str | None) -> Any:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    about = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    if wanted is not None:
        names = [each.name for each in about]
        for name in sorted(names, key=wanted.__ne__):
            if folded(name) == folded(wanted):
                return book.get_sheet_by_name(name)
        raise InputError(f"{path} has no sheet '{wanted}'. {suggestion(wanted, names)}")
    shown = [each.name for each in about if each.visible == SheetVisibleEnum.Visible]
    filled = [sheet for sheet in map(book.get_sheet_by_name, shown) if sheet.height]
    tables = [sheet for sheet in filled if not _is_prose(sheet)] or filled
    if not tables:
        raise InputError(f"{path} has no data. Give it a header row, and then the rows.")
    if len(tables) > 1:
        choice = advice(f'sheet = "{tables[0].name}"')
        raise InputError(
            f"{path} has the sheets {listing(sheet.name for sheet in tables)}, and any could be "
            f"meant. To choose one, {choice}."
        )
    return tables[0]


def _is_prose(sheet: Any) -> bool:
    """A sheet of notes has one column, and no numbers."""
    rows = sheet.to_python(nrows=TOP) if sheet.width == 1 else [[0]]
    return not any(isinstance(cell, int | float) for (cell,) in rows)
