"""What a run file may say. `docs/run-files.md` describes each key."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, model_validator

from mpec.equilibrium.names import flatten


def _numbers_by_name(entries: Any) -> dict[str, float]:
    if not isinstance(entries, dict):
        raise ValueError("it must be a table of numbers by name")
    flat = flatten(entries)
    for name, value in flat.items():
        if type(value) not in (int, float) or not math.isfinite(value):
            raise ValueError(f"{name} is {value!r}, but must be a finite number")
    return {name: float(value) for name, value in flat.items()}


def _weights(given: Any) -> Any:
    if isinstance(given, dict):
        return _numbers_by_name(given)
    if given not in ("identity", "relative"):
        raise ValueError(f'it is {given!r}, but must be "identity", "relative" or a table')
    return given


def _flat(given: Any) -> Any:
    return flatten(given) if isinstance(given, dict) else given


def _listed(given: Any) -> Any:
    return given if isinstance(given, list) else [given]


Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Numbers = Annotated[dict[str, float], BeforeValidator(_numbers_by_name)]
Names = Annotated[list[str], BeforeValidator(_listed)]
Id = Annotated[str, BeforeValidator(lambda given: str(given) if type(given) is int else given)]
Filter = dict[str, Annotated[list[str | int | float], BeforeValidator(_listed)]]
Interval = Annotated[list[float], Field(min_length=2, max_length=2)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class Places(Section):
    file: str
    numeraire: Id | None = None
    columns: dict[Literal["id", "population", "lon", "lat", "entrepreneur_share"], str] = {}
    population_unit: Positive = 1.0


class World(Section):
    id: Id = "World"
    population: Positive


class Costs(Section):
    file: str


class Shapes(Section):
    file: str
    layer: str | None = None
    crs: str | None = None
    encoding: str | None = None
    where: Filter = {}
    exclude: Filter = {}


class Layer(Shapes):
    cost: Positive
    outside: bool = False


class Mode(Section):
    off_network: Annotated[float, Field(gt=0)]
    layers: list[Layer] = []
    variable_cost: Positive | None = None
    fixed_cost: Finite | None = None


class Ports(Shapes):
    within_km: Positive
    sea_km: Positive
    mode: str = "water"


class Geography(Section):
    cell_km: Positive
    margin_km: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None
    mode_elasticity: Positive | None = None
    modes: Annotated[dict[str, Mode], Field(min_length=1)]
    ports: Ports | None = None

    @property
    def priced(self) -> bool:
        return all(mode.variable_cost is not None for mode in self.modes.values())

    @model_validator(mode="after")
    def _prices_are_whole(self) -> Self:
        modes = self.modes.values()
        begun = any(mode.variable_cost or mode.fixed_cost is not None for mode in modes)
        if (begun or self.ports) and not self.priced:
            name = next(name for name, mode in self.modes.items() if mode.variable_cost is None)
            raise ValueError(
                f"the mode '{name}' has no variable_cost. Costs need one for each mode"
            )
        if self.ports and self.ports.mode not in self.modes:
            raise ValueError(f"ports.mode is '{self.ports.mode}', which is not one of the modes")
        return self


class Moments(Section):
    file: str | None = None
    targets: Numbers = {}


class Estimation(Section):
    weights: Annotated[Any, PlainValidator(_weights)] = "identity"
    start: Numbers = {}
    free: Names = []
    fixed: Names = []
    bounds: Annotated[dict[str, Interval], BeforeValidator(_flat)] = {}
    require_stable: bool = True
    stability_margin: Annotated[float, Field(gt=0, lt=1)] | None = None
    max_steps: Annotated[int, Field(ge=0)] | None = None


class Simulation(Section):
    seed: Annotated[int, Field(ge=0)] = 0
    cities: Annotated[int, Field(ge=10, le=1000)] = 60


class Settings(Section):
    model: Literal["cities"] | None = None
    description: str = ""
    simulation: Simulation | None = None
    places: Places
    world: World | None = None
    costs: Costs | None = None
    geography: Geography | None = None
    parameters: Numbers = {}
    moments: Moments = Moments()
    estimation: Estimation = Estimation()

    @model_validator(mode="after")
    def _costs_have_one_source(self) -> Self:
        if (self.costs is None) == (self.geography is None):
            raise ValueError("it needs either [costs] or [geography], and not both")
        if self.geography and (self.world is None) != (self.geography.ports is None):
            raise ValueError("[world] and [geography.ports] go together. Give both or neither")
        return self
