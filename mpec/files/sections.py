"""The kinds of value that a run file holds."""

import math
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from mpec.equilibrium.names import flatten


def numbers_by_name(entries: Any) -> dict[str, float]:
    if not isinstance(entries, dict):
        raise ValueError("it must be a table of numbers by name")
    flat = flatten(entries)
    for name, value in flat.items():
        if type(value) not in (int, float) or not math.isfinite(value):
            hint = ". Put a name with a dot in double quotes" if isinstance(value, dict) else ""
            raise ValueError(f"{name} is {value!r}, but must be a finite number{hint}")
    return {name: float(value) for name, value in flat.items()}


def listed(given: Any) -> Any:
    return given if isinstance(given, list) else [given]


def flat(given: Any) -> Any:
    return flatten(given) if isinstance(given, dict) else given


def _file_alone(given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    return {name: {"file": e} if isinstance(e, str) else e for name, e in given.items()}


Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Numbers = Annotated[dict[str, float], BeforeValidator(numbers_by_name)]
Names = Annotated[list[str], BeforeValidator(listed)]
Id = Annotated[str, BeforeValidator(lambda given: str(given) if type(given) is int else given)]
Filter = dict[str, Annotated[list[str | int | float], BeforeValidator(listed)]]
Interval = Annotated[list[float], Field(min_length=2, max_length=2)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class InputTable(Section):
    file: str
    columns: dict[str, str] = Field(default={})


InputTables = Annotated[dict[str, InputTable], BeforeValidator(_file_alone)]
