"""Blocks as HTML. Jinja escapes every value, so a name is never markup."""

import base64
import re
from dataclasses import dataclass
from functools import cache
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup

from mpec.audit.findings import LABELS
from mpec.report.page.blocks import Table
from mpec.report.page.numbers import cells, is_numeric

# Rows beyond this many are left to the exports.
MOST_ROWS = 2000
# A longer table scrolls in a box of its own, and can be searched.
LONG = 25
# A table with more characters in a row needs the page's whole width.
NARROW = 58
UP, DOWN, DEEPEST = "0 114 178", "213 94 0", 0.45


@dataclass(frozen=True)
class Grid:
    """A table as text. Each cell comes with its background, which may be empty."""

    headers: list[str]
    numeric: list[bool]
    rows: list[list[tuple[str, str]]]
    left_out: int
    is_long: bool
    is_wide: bool


@cache
def templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mpec.report.page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"labels": LABELS, "grid": grid}
    environment.filters |= {"kind": _kind, "breakable": _breakable, "prose": _prose}
    return environment


def grid(table: Table, most: int = MOST_ROWS) -> Grid:
    columns = [column for _, column in table.rows.head(most).items()]
    texts = [cells(column, 2 if table.shaded else None) for column in columns]
    shades = [_shades(column) if table.shaded else [""] * len(column) for column in columns]
    headers = [str(column.name) for column in columns]
    width = sum(
        2 + max(map(len, [*column, *re.split(r"[ _.]", header)]))
        for header, column in zip(headers, texts, strict=True)
    )
    paired = [list(zip(*column, strict=True)) for column in zip(texts, shades, strict=True)]
    return Grid(
        headers,
        list(map(is_numeric, columns)),
        list(map(list, zip(*paired, strict=True))),
        max(len(table.rows) - most, 0),
        min(len(table.rows), most) > LONG,
        width > NARROW or bool(table.shaded),
    )


def _shades(column: Any) -> list[str]:
    if not is_numeric(column):
        return [""] * len(column)
    values = np.nan_to_num(column.to_numpy(float), posinf=0, neginf=0)
    depths = DEEPEST * np.abs(values) / (np.abs(values).max(initial=0) or 1)
    return [
        f"rgb({UP if value > 0 else DOWN} / {depth:.2f})" if depth > 0.02 else ""
        for value, depth in zip(values, depths, strict=True)
    ]


def data_address(text: str, media: str) -> str:
    return f"data:{media};charset=utf-8;base64,{base64.b64encode(text.encode()).decode()}"


def _kind(block: Any) -> str:
    return type(block).__name__


def _breakable(name: str) -> Markup:
    return Markup("<wbr>").join(re.split(r"(?<=[_.])(?=\w)", name))


def _prose(text: str) -> Markup:
    """With the commands in it, which stand between backquotes, set as code."""
    parts = re.split(r"`(mpec [^`]*)`", str(text))
    code = Markup("<code>{}</code>")
    return Markup().join(code.format(part) if n % 2 else part for n, part in enumerate(parts))
