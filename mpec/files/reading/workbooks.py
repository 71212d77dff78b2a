"""Read a sheet of an Excel or OpenDocument workbook.

calamine reads the values. What it does not tell of an .xlsx file is found in the file's XML.
"""

import io
import logging
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from mpec.errors import InputError, listing, suggestion
from mpec.files.reading.cells import TOP, Cells, advice, figure, folded
from mpec.files.reading.text import DAMAGE, MOST_SHEET_CELLS, ZIP, require_few_cells

log = logging.getLogger(__name__)

BOOK, LINKS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
FORMULA_CELL = re.compile(
    rb'<c r="(?P<cell>\w+)"[^>]*><f(?: t="array" ref="(?P<range>[\w:]+)")?[^>]*'
    rb"(?:/>|>[^<]*</f>)(?:<v>(?P<value>[^<]*))?"
)


def read_workbook(path: Path, content: bytes, wanted: str | None) -> Cells:
    """The cells of the sheet `wanted`, or else of the only one that holds a table."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if is_zipped := content.startswith(ZIP):
            require_small_sheets(path, content)
        sheet = _sheet(path, CalamineWorkbook.from_filelike(io.BytesIO(content)), wanted)
        formulas = uncalculated(content, sheet.name) if is_zipped else []
    except (CalamineError, ElementTree.ParseError, *DAMAGE) as error:
        raise InputError(
            f"{path} cannot be read as a workbook ({error}). Save it again, with no password, "
            "and with no stray cell far from the table."
        ) from None
    last_row, last_column = sheet.end or (0, 0)
    require_few_cells(path, last_row + 1, last_column + 1, MOST_SHEET_CELLS)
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
    text = [list(map(_cell_text, row)) for row in rows]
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


def _cell_text(value: Any) -> str:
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


def uncalculated(content: bytes, sheet: str) -> list[tuple[slice, slice]]:
    """The rows and columns of formulas that a script wrote and nothing has worked out.

    Such a script asks for a calculation on opening, and stores 0 or nothing for every formula.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if BOOK not in archive.namelist():
            return []
        book = ElementTree.fromstring(archive.read(BOOK))
        if book.find("{*}calcPr[@fullCalcOnLoad='1']") is None:
            return []
        text = archive.read(_part(book, ElementTree.fromstring(archive.read(LINKS)), sheet))
    areas = []
    for formula in FORMULA_CELL.finditer(text):
        if formula["value"] not in (None, b"", b"0"):
            return []
        corners = re.findall(rb"([A-Z]+)([0-9]+)", formula["range"] or formula["cell"])
        (top, left), (bottom, right) = _extent(corners[:1]), _extent(corners)
        areas.append((slice(top - 1, bottom), slice(left - 1, right)))
    return areas


def _part(book: ElementTree.Element, links: ElementTree.Element, sheet: str) -> str:
    (entry,) = (each for each in book.iterfind("{*}sheets/*") if each.get("name") == sheet)
    (link,) = (value for key, value in entry.items() if key.endswith("}id"))
    (target,) = (each.attrib["Target"] for each in links if each.get("Id") == link)
    return "xl/" + target.removeprefix("/").removeprefix("xl/")


def require_small_sheets(path: Path, content: bytes) -> None:
    """Refuse a vast sheet. calamine fills the rectangle around its cells, however few they are."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in filter(re.compile(r"xl/worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
            with archive.open(name) as part:
                start = part.read(4096)
                stated = re.findall(rb'<dimension ref="\w+:([A-Z]+)([0-9]+)"', start)
                if stated and np.prod(_extent(stated)) <= MOST_SHEET_CELLS:
                    continue
                # The stated extent counts cells that only have a colour, so look at the full ones.
                rows = columns = 0
                while piece := start + part.read(1 << 22):
                    found = re.findall(rb'<c r="([A-Z]+)([0-9]+)"[^>/]*>', piece)
                    rows, columns = map(max, zip((rows, columns), _extent(found), strict=True))
                    require_few_cells(path, rows, columns, MOST_SHEET_CELLS)
                    start = piece[-100:] if len(piece) > 100 else b""


def _extent(references: Iterable[tuple[bytes, bytes]]) -> tuple[int, int]:
    """The last row and column among references such as (b"AB", b"12")."""
    letters, digits = zip((b"A", b"1"), *references, strict=True)
    last = max(set(letters), key=lambda name: (len(name), name))
    return max(map(int, digits)), sum((code - 64) * 26**k for k, code in enumerate(last[::-1]))
