"""Find the table among a file's titles and footnotes."""

import re
from collections.abc import Sequence

import pandas as pd

from mpec.files.reading.cells import TOP, Cells, holds
from mpec.files.reading.numbers import MISSING, look_like_numbers

NOTE = re.compile(
    r"(?i)(?:(?:data )?sources?|(?:foot)?notes?|quelle|anmerkung\w*|fuente|fonte|nota"
    r"|注\w?|备注|说明|(?:数据|资料)?来源)\s*[:：]|[*#]+ |©|```"
)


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
    for line in wide.index[counts[wide.index] + (wide[0] == "") >= usual][:1]:
        if not has_numbers[line]:
            return int(line)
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
