"""The kinds of value that a run file holds, and the keys that say how to read a table."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from mpec.equilibrium.names import flatten


def numbers_by_name(entries: Any) -> dict[str, float]:
    """Finite numbers by dotted name, from nested tables."""
    if not isinstance(entries, dict):
        raise ValueError("it must be a table of numbers by name")
    flat = flatten(entries)
    for name, value in flat.items():
        if type(value) not in (int, float) or not math.isfinite(value):
            hint = ". Put a name with a dot in double quotes" if isinstance(value, dict) else ""
            raise ValueError(f"{name} is {value!r}, but must be a finite number{hint}")
    return {name: float(value) for name, value in flat.items()}


def listed(given: Any) -> Any:
    """A list, of which one item may stand alone."""
    return given if isinstance(given, list) else [given]


def flat(given: Any) -> Any:
    """Nested tables as one, with dotted keys."""
    return flatten(given) if isinstance(given, dict) else given


def _file_alone(given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    return {name: {"file": e} if isinstance(e, str) else e for name, e in given.items()}


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise ValueError(f'"{name}" is unknown. Try "gbk", "cp1252" or "utf-16"') from None
    return name


def _delimiter(given: str) -> str:
    given = {"tab": "\t", r"\t": "\t"}.get(given, given)
    if len(given) != 1 or not given.isascii() or given in '"\r\n\0':
        raise ValueError('it must be one character, such as ";", or "tab"')
    return given


def _words(given: Any) -> Any:
    return [str(item) if type(item) in (int, float) else item for item in listed(given)]


Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Numbers = Annotated[dict[str, float], BeforeValidator(numbers_by_name)]
Names = Annotated[list[str], BeforeValidator(listed)]
Id = Annotated[str, BeforeValidator(lambda given: str(given) if type(given) is int else given)]
Filter = dict[str, Annotated[list[str | int | float], BeforeValidator(listed)]]
Interval = Annotated[list[float], Field(min_length=2, max_length=2)]
Words = Annotated[list[str], BeforeValidator(_words)]
Line = Annotated[int, Field(ge=1)]


class Section(BaseModel):
    """A part of a run file: strict in its types, and with no unknown key."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class Matrix(Section):
    """What the rows, the columns and the cells of a wide table stand for."""

    rows: Annotated[Names, Field(min_length=1)]
    columns: str
    values: str

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        if len({*self.rows, self.columns, self.values}) < len(self.rows) + 2:
            raise ValueError("rows, columns and values need different names")
        return self


class Reading(Section):
    """What may stand beside the `file` of any table. `docs/tables.md` describes each key."""

    file: str | None = None
    columns: dict[Any, Id] = Field(default={})
    sheet: Id | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    delimiter: Annotated[str, AfterValidator(_delimiter)] | None = None
    decimal: Literal[".", ","] | None = None
    missing: Words = Field(default=[])
    labels: bool = True
    header_line: Line | None = None
    last_line: Line | None = None
    skip_lines: Annotated[list[Line], BeforeValidator(listed)] = Field(default=[])
    totals: Literal["drop", "keep"] | None = None
    matrix: Matrix | None = None
    where: dict[str, Words] = Field(default={})
    without: dict[str, Words] = Field(default={})

    @model_validator(mode="after")
    def _has_a_file(self) -> Self:
        if self.file is None and type(self) is not Reading:
            for key in sorted(self.model_fields_set & Reading.model_fields.keys() - {"file"}):
                raise ValueError(f"'{key}' says how to read a file, but there is none. Add file")
        return self

    def options(self) -> dict[str, Any]:
        """The keys that were given beside `file` and `columns`."""
        return self.model_dump(include=READING_KEYS - {"columns"}, exclude_defaults=True)


READING_KEYS = Reading.model_fields.keys() - {"file"}


class InputTable(Reading):
    """A table that a run file names."""

    file: str


class Points(InputTable):
    """A table of places with their coordinates, or a map of them."""

    columns: dict[str, Id] = {}
    crs: str | None = None
    layer: str | None = None


InputTables = Annotated[dict[str, InputTable], BeforeValidator(_file_alone)]
# The tags are not keys, and are left out of messages.
FileOrTable = Annotated[
    Annotated[str, Tag("str")] | Annotated[InputTable, Tag("[table]")],
    Discriminator(lambda given: "[table]" if isinstance(given, dict | InputTable) else "str"),
]
