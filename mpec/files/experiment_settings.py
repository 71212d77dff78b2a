"""What `[experiments.NAME]` may say. `docs/experiments.md` describes each key."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from mpec.equilibrium.names import flatten
from mpec.files.sections import Finite, InputTables, Interval, Numbers, Section, flat, listed


def _hold(given: Any) -> dict[str, str] | list[str]:
    names = list(flatten(given).values()) if isinstance(given, dict) else listed(given)
    if not all(isinstance(name, str) for name in names):
        raise ValueError('it must list variables, or give each its constraint: {x = "x_law"}')
    return flatten(given) if isinstance(given, dict) else names


def _dotted(given: Any) -> Any:
    """Nested tables as dotted keys, so that an entry replaces only what it names."""
    if not isinstance(given, dict):
        return given
    found: dict[str, Any] = {}
    for key, value in given.items():
        inner = _dotted(value) if isinstance(value, dict) else {"": value}
        found |= {f"{key}.{rest}" if rest else key: item for rest, item in inner.items()}
    return found


Hold = Annotated[Any, PlainValidator(_hold)]


class Cause(Section):
    set: Numbers = {}
    scale: Numbers = {}
    add: Numbers = {}
    hold: Hold = []
    run: str | None = None
    overrides: Annotated[dict[str, Any], BeforeValidator(_dotted)] = {}


class Swept(Section):
    name: str
    values: Annotated[list[Finite], Field(min_length=1)]
    scale: bool = False


class Optimised(Section):
    outcome: str
    over: Annotated[dict[str, Interval], BeforeValidator(flat), Field(min_length=1)]
    maximise: bool = True


class ExperimentSettings(Cause):
    description: str = ""
    jump: bool | None = None
    intervals: Literal["delta", "bootstrap", "none"] = "delta"
    level: Annotated[float, Field(gt=0, lt=1)] | None = None

    sweep: Swept | None = None
    optimise: Optimised | None = None
    causes: dict[str, Cause] = {}
    channels: dict[str, Hold] = {}
    shapley: bool = True

    use: str | None = None
    options: dict[str, Any] = {}
    tables: InputTables = {}
    files: dict[str, str] = {}

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        given = self.model_fields_set
        kinds = [{"use"}, {"sweep"}, {"optimise"}, {"causes", "channels", "shapley"}]
        if len(mixed := [min(kind & given) for kind in kinds if kind & given]) > 1:
            raise ValueError(f"{mixed[0]} and {mixed[1]} do not go together. Make two experiments")
        if self.use and (keys := given & Cause.model_fields.keys()):
            raise ValueError(
                f"{self.use} makes its own changes, so it would not read '{min(keys)}'. Give it "
                "options, or write an experiment under a name of your own"
            )
        if not self.use and (keys := given & {"options", "tables", "files"}):
            raise ValueError(
                f"'{min(keys)}' is for an experiment that the model defines. Name one with `use`; "
                "or, to change the model's own data, put it under `overrides`"
            )
        if self.optimise and self.jump:
            raise ValueError("an optimum is sought on the baseline's branch. Leave out jump")
        return self


def relocated(entry: dict[str, Any], locate: Callable[[str], str]) -> dict[str, Any]:
    """The entries of an experiment, with `locate` applied to each path in them."""
    entry = dict(entry)
    if "run" in entry:
        entry["run"] = locate(entry["run"])
    if "files" in entry:
        entry["files"] = {name: locate(file) for name, file in entry["files"].items()}
    if "tables" in entry:
        tables = entry["tables"].items()
        entry["tables"] = {name: each | {"file": locate(each["file"])} for name, each in tables}
    if "overrides" in entry:
        pairs = entry["overrides"].items()
        entry["overrides"] = {k: locate(v) if _is_path(k, v) else v for k, v in pairs}
    if "causes" in entry:
        entry["causes"] = {name: relocated(each, locate) for name, each in entry["causes"].items()}
    return entry


def _is_path(key: str, value: Any) -> bool:
    steps = key.split(".")
    return isinstance(value, str) and (steps[-1] == "file" or steps[:-1] == ["tables"])
