"""Blocks, of which a page or a notebook's display is made, and the templates that write them.

All text in a block is plain. Jinja escapes every value, so a name is never markup.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cache
from typing import Any, Literal, TypeAlias

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup

from mpec.audit.findings import Finding
from mpec.report.formatting import cells, is_numeric
from mpec.study.figures import Chart

# Rows beyond this many are left to the exports.
MOST_ROWS = 2000
# A table with more rows scrolls in a box of its own, and can be searched.
LONG_TABLE = 25
# A table with more characters in a row needs the page's whole width.
NARROW_TABLE = 58
# The backgrounds of a shaded table, and their opacity at a column's largest number.
RGB_UP, RGB_DOWN, DEEPEST_SHADE = "0 114 178", "213 94 0", 0.45

Tone: TypeAlias = Literal["good", "bad", "caution", "plain", "absent", "fault", "lead"]


@dataclass(frozen=True)
class PageTable:
    """A table with a title. The index of `rows` is not shown.

    Attributes:
        shaded: Colour each number by its sign, and by its size within its column.
        on_page: False for a table that is only exported.
    """

    title: str
    rows: pd.DataFrame = field(repr=False)
    caption: str = ""
    _: KW_ONLY
    shaded: bool = False
    on_page: bool = True

    @property
    def decimals(self) -> int | None:
        """How many every column shows; None to let each choose."""
        return 2 if self.shaded else None


@dataclass(frozen=True)
class Note:
    """A sentence or two, coloured by their tone."""

    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Banner:
    """A verdict: whether the result can be used, and why. A usable one may have `cautions`."""

    headline: str
    text: str
    tone: Tone
    cautions: Sequence[Finding] = ()

    @property
    def is_usable(self) -> bool:
        """Whether the result is sound, with cautions or without."""
        return self.tone == "good" or bool(self.cautions)

    def __str__(self) -> str:
        lines = [f"Caution, {each.name}: {each.detail}" for each in self.cautions]
        return "\n".join([*lines, f"{self.headline}. {self.text}"])


@dataclass(frozen=True)
class Facts:
    """Values by label. `large` ones are the headline figures."""

    values: dict[str, str]
    large: bool = False


@dataclass(frozen=True)
class Checks:
    """The findings of an audit, with the failures first."""

    findings: Sequence[Finding]


@dataclass(frozen=True)
class Listing:
    """Text as it is, folded away."""

    title: str
    text: str


@dataclass(frozen=True)
class Fold:
    """Blocks that a reader opens on request."""

    title: str
    blocks: "Sequence[Block]"


@dataclass(frozen=True)
class PageSection:
    """Blocks under a heading."""

    title: str
    blocks: "Sequence[Block]"

    def flattened(self, within: str = "") -> "Iterator[tuple[str, Block]]":
        """Every block, with the title of the subsection that holds it."""
        for block in self.blocks:
            if isinstance(block, PageSection):
                yield from block.flattened(block.title)
            elif isinstance(block, Fold):
                yield from ((within, each) for each in block.blocks)
            else:
                yield within, block


Block: TypeAlias = Chart | PageTable | Note | Banner | Facts | Checks | Listing | Fold | PageSection
Blocks: TypeAlias = Iterable[Block]


@dataclass(frozen=True)
class _TextTable:
    """A table as text. Each cell comes with its background, which may be empty."""

    headers: list[str]
    numeric: list[bool]
    rows: list[list[tuple[str, str]]]
    left_out: int
    is_long: bool
    is_wide: bool


@cache
def templates() -> jinja2.Environment:
    """The templates in `templates/`, with the functions that they call."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mpec.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"grid": _text_table}
    environment.filters |= {"breakable": _breakable, "prose": _prose}
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment


def _text_table(table: PageTable, most: int = MOST_ROWS) -> _TextTable:
    columns = [column for _, column in table.rows.head(most).items()]
    texts = [cells(column, table.decimals) for column in columns]
    shades = [_shades(column) if table.shaded else [""] * len(column) for column in columns]
    headers = [str(column.name) for column in columns]
    width = sum(
        2 + max(map(len, [*column, *re.split(r"[ _.]", header)]))
        for header, column in zip(headers, texts, strict=True)
    )
    paired = [list(zip(*column, strict=True)) for column in zip(texts, shades, strict=True)]
    return _TextTable(
        headers,
        list(map(is_numeric, columns)),
        list(map(list, zip(*paired, strict=True))),
        max(len(table.rows) - most, 0),
        min(len(table.rows), most) > LONG_TABLE,
        width > NARROW_TABLE or bool(table.shaded),
    )


def _shades(column: Any) -> list[str]:
    if not is_numeric(column):
        return [""] * len(column)
    values = np.nan_to_num(column.to_numpy(float), posinf=0, neginf=0)
    depths = DEEPEST_SHADE * np.abs(values) / (np.abs(values).max(initial=0) or 1)
    return [
        f"rgb({RGB_UP if value > 0 else RGB_DOWN} / {depth:.2f})" if depth > 0.02 else ""
        for value, depth in zip(values, depths, strict=True)
    ]


def _breakable(name: str) -> Markup:
    return Markup("<wbr>").join(re.split(r"(?<=[_.])(?=\w)", name))


def _prose(text: str) -> Markup:
    """With the commands in it, which stand between backquotes, set as code."""
    parts = re.split(r"`(mpec [^`]*)`", str(text))
    code = Markup("<code>{}</code>")
    return Markup().join(code.format(part) if n % 2 else part for n, part in enumerate(parts))
