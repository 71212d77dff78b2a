"""What every format is turned into: a grid of text, with the numbers that the file stored."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd

# What a spreadsheet would run as a formula, after any apostrophes that already guard it.
FORMULA = r"'*(?:[=@\t\r]|[+-](?![0-9.]*$))"
# How far down a header is looked for.
TOP = 50


@dataclass(frozen=True)
class Cells:
    """Rows are indexed by their line, and columns are numbered from 0.

    Attributes:
        stored: The cells that the file holds as numbers, which no locale can confuse; else NaN.
        widths: How many cells each line of a text file has, empty ones included.
        is_dataset: Whether the format itself names the columns, so that all below them is data.
    """

    text: pd.DataFrame
    stored: pd.DataFrame | None = None
    widths: pd.Series | None = None
    delimiter: str = ""
    is_dataset: bool = False

    @property
    def unit(self) -> str:
        """What a message calls a row."""
        return "line" if self.delimiter else "row"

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
    return f"put {setting} beside its file in the run file"
