"""Columns of numbers as people read them, in the terminal, on the page and in a notebook."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from mpec.display import DIGITS, NO_VALUE, number

# If a model's places have a column of this name, it says which of them are large.
POPULATION = "population"
# A change in percent below this is the solver's rounding.
UNCHANGED_PCT = 1e-7
# A column within this ratio of sizes shares its decimals, so that the points line up.
ALIKE_RATIO = 100
# Columns of changes, whose smallest entries matter little beside their largest.
PERCENT_SUFFIXES = ("%", "_pct", "_pct_lower", "_pct_upper")


def percent(value: Any) -> str:
    """A share in percent."""
    return NO_VALUE if value is None or pd.isna(value) else f"{number(100 * value, 2)}%"


def header(name: Any) -> str:
    """A column's name, with `_pct` and the ends of its interval spelt out."""
    if match := re.fullmatch(r"(?:(.*)_)?pct(?:_(lower|upper))?", name := str(name), re.S):
        return f"{', '.join(filter(None, match.groups())) or 'change'}, %"
    return name


def is_numeric(column: pd.Series) -> bool:
    """Whether a column holds numbers, and so is aligned on the right."""
    return bool(column.dtype.kind in "fiu")


def cells(column: pd.Series, decimals: int | None = None) -> list[str]:
    """A column as text."""
    if not is_numeric(column):
        return ["" if pd.isna(cell) is True else str(cell) for cell in column]
    if column.dtype.kind != "f":  # Whole numbers may be codes, so they are left as they are.
        return [NO_VALUE if pd.isna(cell) else str(cell).replace("-", "−") for cell in column]
    values = column.to_numpy(float, na_value=np.nan)
    if decimals is None:
        decimals = _decimals(values, str(column.name).endswith(PERCENT_SUFFIXES))
    if decimals is None:
        return [number(value) for value in values]
    grouping = "," if (np.abs(values) >= 1e4).any() else ""
    return [
        f"{value:z{grouping}.{decimals}f}".replace("-", "−")
        if math.isfinite(value)
        else number(value)
        for value in values
    ]


def _decimals(values: np.typing.NDArray[np.float64], is_change: bool) -> int | None:
    """None if the entries are too unlike to share a number of decimals."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes) or not 1e-3 <= sizes.max() < 1e12:
        return None
    if (sizes == sizes.round()).all():
        return 0
    if is_change:
        return max(2 - math.floor(math.log10(sizes.max())), 2 if sizes.max() < 1000 else 0)
    if sizes.min() < 100 and sizes.max() > ALIKE_RATIO * sizes.min():
        return None
    smallest, largest = (math.floor(math.log10(size)) for size in (sizes.min(), sizes.max()))
    return max(DIGITS - 1 - largest, DIGITS - 2 - smallest, 0)


def without_rounding(rows: pd.DataFrame) -> pd.DataFrame:
    """A table with zero for each change that is only the solver's rounding.

    Changes are in `x_pct` for places, and in `pct` and `change` for totals.
    """
    rows = rows.copy()
    for name in rows.select_dtypes("number").filter(regex=r"(^|_)pct(_lower|_upper)?$"):
        twin = name.replace("pct", "change")
        both = [name, twin] if name.startswith("pct") and twin in rows else [name]
        rows.loc[rows[name].abs() < UNCHANGED_PCT, both] = 0
    return rows


def extremes(ranked: pd.DataFrame, count: int) -> pd.DataFrame:
    """The first and last `count` rows."""
    return (
        ranked if len(ranked) <= 2 * count else pd.concat([ranked.head(count), ranked.tail(count)])
    )


def capitalised(clause: str) -> str:
    """A clause as a sentence of its own."""
    return f"{clause[:1].upper()}{clause[1:]}."
