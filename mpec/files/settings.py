"""What a run file may say. `docs/run-files.md` describes each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from mpec.equilibrium.names import flatten
from mpec.files.map_settings import Geography
from mpec.files.sections import Id, Interval, Names, Numbers, Positive, Section, numbers_by_name


def _weights(given: Any) -> Any:
    if isinstance(given, dict):
        return numbers_by_name(given)
    if given not in ("identity", "relative"):
        raise ValueError(f'it is {given!r}, but must be "identity", "relative" or a table')
    return given


def _flat(given: Any) -> Any:
    return flatten(given) if isinstance(given, dict) else given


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
