"""Numbers with few digits, for people."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

DIGITS = 4
MISSING = "—"
# A column within this ratio of sizes shares its decimals, so that the points line up.
ALIKE = 100
# Columns of changes, whose smallest entries matter little beside their largest.
PERCENT = ("%", "_pct", "_pct_lower", "_pct_upper")


def number(value: Any, digits: int = DIGITS) -> str:
    if value is None or pd.isna(value):
        return MISSING
    size = abs(value := float(value))
    if math.isinf(value):
        text = "-∞" if value < 0 else "∞"
    elif size >= 1e12 or 0 < size < 1e-4:
        mantissa, exponent = f"{value:.{min(digits, 2 if size < 1e-8 else 3) - 1}e}".split("e")
        text = f"{mantissa.rstrip('0').rstrip('.')}e{int(exponent)}"
    elif value.is_integer() or size >= 10 ** (digits - 1):
        text = f"{value:z,.0f}" if size >= 1e4 else f"{value:z.0f}"
    else:
        text = f"{value:#.{digits}g}".rstrip(".")
    return text.replace("-", "−")


def tick(value: float, _: Any = None) -> str:
    """For an axis, where room is short."""
    for unit, letter in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if max(unit, 1e4) <= abs(value) < 1e12:
            return f"{value / unit:.6g}{letter}".replace("-", "−")
    text = number(value, 6)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def percent(value: Any) -> str:
    """Of a share."""
    return MISSING if value is None or pd.isna(value) else f"{number(100 * value, 2)}%"


def header(name: Any) -> str:
    """A column's name, with `_pct` and the ends of its interval spelt out."""
    if match := re.fullmatch(r"(?:(.*)_)?pct(?:_(lower|upper))?", name := str(name), re.S):
        return (
            ", ".join([*filter(None, match.groups()), "%"]) if any(match.groups()) else "change, %"
        )
    return name


def is_numeric(column: pd.Series) -> bool:
    return bool(column.dtype.kind in "fiu")


def cells(column: pd.Series, decimals: int | None = None) -> list[str]:
    """A column as text."""
    if not is_numeric(column):
        return ["" if pd.isna(cell) is True else str(cell) for cell in column]
    if column.dtype.kind != "f":  # Whole numbers may be codes, so they are left as they are.
        return [MISSING if pd.isna(cell) else str(cell).replace("-", "−") for cell in column]
    values = column.to_numpy(float, na_value=np.nan)
    if decimals is None:
        decimals = _decimals(values, str(column.name).endswith(PERCENT))
    if decimals is None:
        return [number(value) for value in values]
    grouping = "," * bool((np.abs(values) >= 1e4).any())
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
    if sizes.min() < 100 and sizes.max() > ALIKE * sizes.min():
        return None
    smallest, largest = (math.floor(math.log10(size)) for size in (sizes.min(), sizes.max()))
    return max(DIGITS - 1 - largest, DIGITS - 2 - smallest, 0)
