"""What a report is made of. All text in a block is plain, and is escaped where it is written."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Literal, TypeAlias, get_args

import pandas as pd

from mpec.audit.findings import Finding
from mpec.errors import ModelError, listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Tone: TypeAlias = Literal["good", "bad", "caution", "plain", "absent"]
Placement: TypeAlias = Literal["estimates", "fit", "outcomes"]


@dataclass(frozen=True)
class Chart:
    """A Matplotlib figure for the report, and the `section` that it belongs in."""

    title: str
    figure: "Figure" = field(repr=False)
    caption: str = ""
    section: Placement = "outcomes"

    def __post_init__(self) -> None:
        if not hasattr(self.figure, "savefig"):
            raise ModelError(
                f"The chart '{self.title}' holds {type(self.figure).__name__}, not a Matplotlib "
                "figure. Give axes.figure."
            )
        if self.section not in get_args(Placement):
            raise ModelError(
                f"The chart '{self.title}' is for the section '{self.section}'. Choose from: "
                f"{listing(get_args(Placement))}."
            )


@dataclass(frozen=True)
class Table:
    """The index of `rows` is not shown.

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


@dataclass(frozen=True)
class Note:
    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Banner:
    headline: str
    text: str
    tone: Tone


@dataclass(frozen=True)
class Facts:
    """Values by label. `large` ones are the headline figures."""

    values: dict[str, str]
    large: bool = False


@dataclass(frozen=True)
class Checks:
    findings: Sequence[Finding]


@dataclass(frozen=True)
class Listing:
    """Text as it is, folded away."""

    title: str
    text: str


@dataclass(frozen=True)
class Section:
    title: str
    blocks: "Sequence[Block]"

    def walk(self, within: str = "") -> "Iterator[tuple[str, Block]]":
        """Every block, with the title of the subsection that holds it."""
        for block in self.blocks:
            if isinstance(block, Section):
                yield from block.walk(block.title)
            else:
                yield within, block


Block: TypeAlias = Chart | Table | Note | Banner | Facts | Checks | Listing | Section
Blocks: TypeAlias = Iterable[Block]
