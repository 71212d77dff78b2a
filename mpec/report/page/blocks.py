"""What a report is made of. All text in a block is plain, and is escaped where it is written."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import pandas as pd

from mpec.audit.findings import Finding
from mpec.errors import ModelError, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

Tone: TypeAlias = Literal["good", "bad", "caution", "plain", "absent", "fault", "lead"]
Placement: TypeAlias = Literal["estimates", "fit", "outcomes"]


class Chart:
    """A Matplotlib figure for the report, or axes of one, and the `section` that it belongs in."""

    def __init__(
        self,
        title: str,
        figure: "FigureBase | Axes",
        caption: str = "",
        section: Placement = "outcomes",
    ) -> None:
        whole: Any = getattr(figure, "figure", None)
        if not hasattr(whole, "savefig"):
            raise ModelError(
                f"The chart '{title}' holds {type(figure).__name__}. Give it a Matplotlib figure "
                "or its axes."
            )
        if section not in get_args(Placement):
            raise ModelError(
                f"The chart '{title}' is for the section '{section}'. Choose from: "
                f"{listing(get_args(Placement))}."
            )
        self.title, self.caption, self.section = str(title), str(caption), section
        self.figure: Figure = whole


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
class Fold:
    """Blocks that a reader opens on request."""

    title: str
    blocks: "Sequence[Block]"


@dataclass(frozen=True)
class Section:
    title: str
    blocks: "Sequence[Block]"

    def walk(self, within: str = "") -> "Iterator[tuple[str, Block]]":
        """Every block, with the title of the subsection that holds it."""
        for block in self.blocks:
            if isinstance(block, Section):
                yield from block.walk(block.title)
            elif isinstance(block, Fold):
                yield from ((within, each) for each in block.blocks)
            else:
                yield within, block


Block: TypeAlias = Chart | Table | Note | Banner | Facts | Checks | Listing | Fold | Section
Blocks: TypeAlias = Iterable[Block]
