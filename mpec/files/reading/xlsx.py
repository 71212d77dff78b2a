"""What calamine does not tell of an .xlsx file, found in its XML."""

import io
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from mpec.files.reading import limits

BOOK, LINKS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
FORMULA_CELL = re.compile(
    rb'<c r="(?P<cell>\w+)"[^>]*><f(?: t="array" ref="(?P<range>[\w:]+)")?[^>]*'
    rb"(?:/>|>[^<]*</f>)(?:<v>(?P<value>[^<]*))?"
)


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
    """calamine fills the rectangle around a sheet's cells, however few they are."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in filter(re.compile(r"xl/worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
            with archive.open(name) as part:
                start = part.read(4096)
                stated = re.findall(rb'<dimension ref="\w+:([A-Z]+)([0-9]+)"', start)
                if stated and np.prod(_extent(stated)) <= limits.MOST_SHEET_CELLS:
                    continue
                # The stated extent counts cells that only have a colour, so look at the full ones.
                rows = columns = 0
                while piece := start + part.read(1 << 22):
                    found = re.findall(rb'<c r="([A-Z]+)([0-9]+)"[^>/]*>', piece)
                    rows, columns = map(max, zip((rows, columns), _extent(found), strict=True))
                    limits.require_few_cells(path, rows, columns, limits.MOST_SHEET_CELLS)
                    start = piece[-100:] if len(piece) > 100 else b""


def _extent(references: Iterable[tuple[bytes, bytes]]) -> tuple[int, int]:
    """The last row and column among references such as (b"AB", b"12")."""
    letters, digits = zip((b"A", b"1"), *references, strict=True)
    last = max(set(letters), key=lambda name: (len(name), name))
    return max(map(int, digits)), sum((code - 64) * 26**k for k, code in enumerate(last[::-1]))
