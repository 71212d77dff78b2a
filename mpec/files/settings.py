"""What a run file may say. `docs/run-files.md` describes each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator
from pydantic_core import PydanticCustomError

from mpec.errors import InputError
from mpec.files.estimation_settings import Estimation, Moments
from mpec.files.experiment_settings import ExperimentSettings
from mpec.files.likelihood_settings import Likelihood
from mpec.files.map_settings import Geography
from mpec.files.sections import Id, InputTable, InputTables, Numbers, Positive, Section
from mpec.files.shipped import CITIES, SHIPPED_MODELS


def _model(name: str) -> str:
    if name not in SHIPPED_MODELS and not name.endswith(".py"):
        shipped = ", ".join(map(repr, SHIPPED_MODELS))
        raise PydanticCustomError("model", f"It should be {shipped} or a file that ends in .py")
    return name


class Places(InputTable):
    numeraire: Id | None = None
    columns: dict[Literal["id", "name", "population", "lon", "lat", "entrepreneur_share"], Id] = {}
    population_unit: Positive = 1.0


class World(Section):
    id: Id = "World"
    population: Positive


class Costs(InputTable):
    columns: dict[Literal["origin", "destination", "cost"], Id] = {}


class Simulation(Section):
    seed: Annotated[int, Field(ge=0)] = 0
    cities: Annotated[int, Field(ge=10, le=1000)] = 60


class Settings(Section):
    model: Annotated[str, AfterValidator(_model)] | None = None
    description: str = ""
    simulation: Simulation | None = None
    given_places: Places | None = Field(None, alias="places")
    world: World | None = None
    costs: Costs | None = None
    geography: Geography | None = None
    likelihood: Likelihood | None = None
    tables: InputTables = {}
    options: dict[str, Any] = {}
    parameters: Numbers = {}
    moments: Moments = Moments()
    estimation: Estimation = Estimation()
    experiments: dict[str, ExperimentSettings] = {}

    @property
    def places(self) -> Places:
        if self.given_places is None:
            raise InputError(f"The model {self.model} has no [places]. It reads [tables].")
        return self.given_places

    @model_validator(mode="after")
    def _sections_suit_the_model(self) -> Self:
        given = {"places" if key == "given_places" else key for key in self.model_fields_set}
        if self.model not in (CITIES, None):
            of_cities = {"simulation", "places", "world", "costs", "geography", "likelihood"}
            for key in sorted(given & of_cities):
                raise ValueError(
                    f"[{key}] belongs to the cities model, and {self.model} would not read it. "
                    "Remove it, and name the model's files under [tables]"
                )
            return self
        if self.model is None and "places" not in given:
            raise ValueError("it names no model and no [places]. Add model = ... as its first line")
        for key in sorted(given & {"tables", "options"}):
            raise ValueError(f"[{key}] is not read by the cities model or by the maps. Remove it")
        if "places" not in given:
            raise ValueError("the key 'places' is missing. Add it")
        if (self.costs is None) == (self.geography is None):
            raise ValueError("it needs either [costs] or [geography], and not both")
        if self.geography and (self.world is None) != (self.geography.ports is None):
            raise ValueError("[world] and [geography.ports] go together. Give both or neither")
        return self
