"""Cells, which every format is turned into, and the text and the numbers that they stand for.

Numbers are read as people write them. A column must itself *prove* its decimal mark, by a cell
that is a number with only one of the point and the comma.
"""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

# What a spreadsheet would run as a formula, after any apostrophes that already guard it.
FORMULA = r"'*(?:[=@\t\r]|[+-](?![0-9.]*$))"
# How far down a header is looked for.
TOP = 50

NUMBER = r"(?i)[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity)"
# As R, Stata, pandas and Excel write a missing number.
MISSING = ("NA", ".", "NaN", "nan", "#N/A")
EITHER_WAY = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"
OTHER_MARK = {".": ",", ",": "."}
TRUTHS = {"true": "1", "false": "0"}  # As R, pandas and Excel save a dummy.
# Not by Unicode's own folding, which would turn 10² into 102.
TYPED = str.maketrans("０１２３４５６７８９．，＋－−–’\xa0\u202f\u2009", "0123456789.,+---'   ")


@dataclass(frozen=True)
class Cells:
    """A file's cells as text. Rows are indexed by their line, and columns are numbered from 0.

    Attributes:
        stored: The cells that the file holds as numbers, which no locale can confuse; else NaN.
        widths: How many cells each line of a text file has, empty ones included.
        is_dataset: Whether the format itself names the columns, so that all below them is data.
        is_map: Whether the rows are the features of a map.
    """

    text: pd.DataFrame
    stored: pd.DataFrame | None = None
    widths: pd.Series | None = None
    delimiter: str = ""
    is_dataset: bool = False
    is_map: bool = False

    @property
    def unit(self) -> str:
        """What a message calls a row."""
        return "line" if self.delimiter else "feature" if self.is_map else "row"

    def rows(self, wanted: Any) -> Self:
        stored = None if self.stored is None else self.stored[wanted]
        return replace(self, text=self.text[wanted], stored=stored)

    def tidied(self) -> Self:
        """Without stray spaces and blank rows."""
        text = pd.DataFrame({k: cells.str.strip() for k, cells in self.text.items()})
        return replace(self, text=text).rows((text != "").any(axis=1))


def plain(cell: str) -> str:
    """Text as it was before it was guarded for a spreadsheet, with its accents composed."""
    return unicodedata.normalize("NFC", re.sub(f"^'(?={FORMULA})", "", cell))


def folded(header: str) -> str:
    """What is left of a header without case, spaces, underscores and full-width forms."""
    return re.sub(r"[\s_\u200b\ufeff]", "", unicodedata.normalize("NFKC", header)).casefold()


def holds(row: Iterable[str], names: Iterable[str]) -> bool:
    """Whether there are names, and the row has them all."""
    return set() < set(map(folded, names)) <= set(map(folded, row))


def advice(setting: str) -> str:
    """The end of a remedy, which tells the user to give a table this setting."""
    return f"put {setting} beside its file in the run file"


class CellError(Exception):
    """The cell in `row` is no number. `{}` in the complaint stands for its text."""

    def __init__(self, row: Hashable, complaint: str) -> None:
        self.row, self.complaint = row, complaint


def figure(value: Any) -> str:
    """A stored float as text. Whole ones, which are often codes, get no decimal point."""
    return str(int(value)) if float(value).is_integer() and abs(value) < 1e16 else str(value)


def parsed(cells: pd.Series, decimal: str | None, has_points: Callable[[], bool]) -> pd.Series:
    """The numbers in a column, with NaN for an empty cell.

    `has_points` says whether to read 1.234 as a decimal when nothing in the column proves it.
    """
    given = cells[cells != ""]
    if len(given) and given.iloc[0].casefold() in TRUTHS and given.str.lower().isin(TRUTHS).all():
        given = given.str.lower().map(TRUTHS)
    is_plain = decimal != "," and given.str.fullmatch(NUMBER).all()
    if not is_plain or (not decimal and given.str.fullmatch(EITHER_WAY).any()):
        given = _with_points(given if is_plain else given.str.translate(TYPED), decimal, has_points)
    values = np.full(len(cells), np.nan)
    values[(cells != "").to_numpy(bool)] = given.to_numpy(object).astype(float)
    return pd.Series(values, cells.index)


def look_like_numbers(cells: pd.Series) -> pd.Series:
    """Whether each cell is a number with either decimal mark."""
    return _written_with(".", cells) | _written_with(",", cells)


def proved_mark(cells: pd.Series) -> str | None:
    """The decimal mark of a column that is numbers with that one alone."""
    given = cells[~cells.isin(["", *MISSING])]
    fitting = [mark for mark in OTHER_MARK if _written_with(mark, given).all()]
    return fitting[0] if len(fitting) == 1 else None


def _written_with(decimal: str, cells: pd.Series) -> pd.Series:
    groups = "|".join(f"(?:[{mark}][0-9]{{3}})+" for mark in (OTHER_MARK[decimal], " ", "'"))
    grouped = f"[+-]?[1-9][0-9]{{0,2}}(?:{groups})(?:[{decimal}][0-9]*)?"
    bare = NUMBER.removeprefix("(?i)").replace(r"\.", f"[{decimal}]")
    return cells.str.fullmatch(f"(?:{bare}|{grouped})", case=False)


def _with_points(
    cells: pd.Series, decimal: str | None, has_points: Callable[[], bool]
) -> pd.Series:
    fits = {mark: _written_with(mark, cells) for mark in OTHER_MARK}
    _require(
        fits["."] | fits[","],
        "'{}' is not a plain number. Write it as 1234.5 or -1234.5, with no unit; if it stands "
        "for no data, " + advice('missing = ["{}"]'),
    )
    mark = decimal or _proved(cells, fits, has_points)
    _require(
        fits[mark],
        f"'{{}}' does not have the decimal mark '{mark}' "
        f"{'that the run file gives' if decimal else 'of the cells above it'}. Write all one way",
    )
    return cells.str.replace(f"[{OTHER_MARK[mark]} ']", "", regex=True).str.replace(",", ".")


def _proved(cells: pd.Series, fits: dict[str, pd.Series], has_points: Callable[[], bool]) -> str:
    telling = fits["."] != fits[","]
    doubtful = cells.str.fullmatch(EITHER_WAY)
    mark = "," if telling.any() and fits[","][telling].iloc[0] else "."
    has_other = cells.str.contains(OTHER_MARK[mark], regex=False)
    if telling.any() or (doubtful.any() and has_points()):
        # Beside 12.5, a lone 1,234 may be a slip. Only 1,234.5 or 1,234,567 shows grouping.
        doubtful &= has_other & (not (has_other & telling).any())
    _require(
        ~doubtful,
        "the mark in '{}' could be a decimal or a thousands separator. To name the decimal mark, "
        + advice('decimal = "." or decimal = ","'),
    )
    return mark


def _require(good: pd.Series, complaint: str) -> None:
    if not (passed := good.to_numpy(bool)).all():
        raise CellError(good.index[passed.argmin()], complaint)
