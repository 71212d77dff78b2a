"""What a run file may say, whatever its model. `docs/run-files.md` describes each key.

Each class is a section of the file, and `Settings` is the whole. Only the form is checked here:
whether the model reads a section is known when it has been built.
"""

import re
from collections.abc import Callable
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    PlainValidator,
    Tag,
    model_validator,
)
from pydantic_core import PydanticCustomError

from mpec.equilibrium.names import flatten
from mpec.errors import suggestion
from mpec.files.map_settings import Geography
from mpec.files.sections import (
    FileOrTable,
    Finite,
    Id,
    InputTable,
    InputTables,
    Interval,
    Names,
    Numbers,
    Points,
    Positive,
    Reading,
    Section,
    flat,
    listed,
    numbers_by_name,
)
from mpec.files.shipped import SHIPPED_MODELS

WEIGHTS = ("identity", "relative", "diagonal", "optimal", "two-step")

Count = Annotated[int, Field(ge=0)]
Share = Annotated[float, Field(gt=0, lt=1)]
ErrorKind = Literal["sandwich", "expected", "hessian", "outer_product"]


def _weights(given: Any) -> Any:
    if isinstance(given, dict):
        return numbers_by_name(given)
    if given not in WEIGHTS:
        raise ValueError(
            f'it is {given!r}, but must be "identity", "relative" or a table; or, for targets '
            'with a sampling variance, "diagonal", "optimal" or "two-step"'
        )
    return given


class MicroData(InputTable):
    """A table of micro data. `means` gives each moment the column whose mean is its target."""

    means: Annotated[dict[str, str], BeforeValidator(flat), Field(min_length=1)]
    strata: str | None = None
    clusters: str | None = None
    weights: str | None = None
    counts: str | None = None


class Moments(Reading):
    """The section `[moments]`: the targets, and their sampling variance."""

    columns: dict[Literal["name", "data", "std_error"], Id] = {}
    targets: Numbers = {}
    covariance: FileOrTable | None = None
    samples: Annotated[list[MicroData], BeforeValidator(listed)] = []


class InstrumentTable(InputTable):
    """The section `[instruments.NAME]`: a residual of the model, and its table of instruments."""

    residual: str
    in_logs: bool = False
    keys: Annotated[Names, Field(min_length=1)] = ["id"]
    instruments: Annotated[Names, Field(min_length=1)]
    absorb: Names = []
    clusters: Annotated[Names, Field(max_length=2)] = []
    coordinates: Annotated[Names, Field(min_length=2, max_length=2)] | None = None
    cutoff_km: Positive | None = None


class Estimation(Section):
    """The section `[estimation]`: the problem, the search, and the inference that follows."""

    weights: Annotated[Any, PlainValidator(_weights)] = "identity"
    start: Numbers = {}
    free: Names = []
    fixed: Names = []
    bounds: Annotated[dict[str, Interval], BeforeValidator(flat)] = {}
    require_stable: bool = True
    stability_margin: Share | None = None
    max_steps: Count | None = None

    method: Literal["mpec", "ipopt", "nested"] = "mpec"
    starts: Annotated[int, Field(ge=1)] = 1
    spread: Annotated[float, Field(gt=1, allow_inf_nan=False)] = 2.0
    seed: Count = 0

    level: Share = 0.95
    other_errors: Annotated[list[ErrorKind], BeforeValidator(listed)] = []
    hypotheses: dict[str, Annotated[Numbers, Field(min_length=1)]] = {}
    profile: Names = []
    anderson_rubin: Names = []
    bootstrap: Count = 0
    cross_check: bool = False

    def problem(self) -> dict[str, Any]:
        """The options that state the problem, as `mpec.Estimator` takes them."""
        stating = {"weights", "start", "free", "fixed", "bounds"}
        searching = {"require_stable", "stability_margin", "max_steps"}
        return self.model_dump(include=stating | searching, exclude_none=True)


Ids = Annotated[list[Id], BeforeValidator(listed)]
End = Literal["origin", "destination"]
# What a model calls its flows, unless a table says otherwise.
FLOWS = "flows"


class Groups(InputTable):
    """A table that puts each place in a group, such as its province."""

    columns: dict[Literal["id", "group"], Id] = {}


class Observed(InputTable):
    """A table of an `outcome`. `by` names the groups that its rows are about, if not places."""

    outcome: str
    by: str | None = None
    exclude: Ids = []
    unit: Positive = 1.0

    @property
    def groups_used(self) -> list[str]:
        """The names of the groups that it needs."""
        return [x for x in (self.by, getattr(self, "from_outside", None)) if x is not None]


class ObservedFlows(Observed):
    """A table of flows between places. `first_index` is the end that indexes `outcome` first."""

    outcome: str = FLOWS
    first_index: End = "origin"
    stayers: bool = True
    unlisted: Literal["zero", "missing"] | None = None


class ObservedOutcomes(Observed):
    """A table of one outcome by place."""

    from_outside: str | None = None
    merge: list[Annotated[list[Id], Field(min_length=2)]] = []
    in_logs: bool = True

    @model_validator(mode="after")
    def _rows_agree(self) -> Self:
        if self.from_outside and self.outcome != "arrivals":
            raise ValueError("only the outcome 'arrivals' has 'from_outside'. Remove it")
        if self.outcome == "population_share" and self.unit != 1:
            raise ValueError("shares have no 'unit'. Remove it")
        named = [*self.exclude, *(name for names in self.merge for name in names)]
        if twice := [name for name in named if named.count(name) > 1]:
            raise ValueError(f"'{twice[0]}' is named twice in merge and exclude. Name it once")
        return self


class Flows(ObservedFlows):
    """A table of flows to fit."""

    columns: dict[Literal["origin", "destination", "persons"], Id] = {}
    distribution: Literal["multinomial", "poisson"] = "multinomial"
    within: End | None = None
    dispersion: Positive = 1.0
    robust: bool = True
    clusters: End | None = None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.distribution == "poisson" and self.within:
            raise ValueError("only a multinomial has 'within'. Remove it, or change distribution")
        if self.distribution == "multinomial" and self.unit != 1:
            raise ValueError("a multinomial fits shares, so it has no 'unit'. Remove it")
        if not self.robust and (self.clusters or self.dispersion != 1):
            raise ValueError("clusters and dispersion give robust errors. Remove robust = false")
        return self


class OutcomeTable(ObservedOutcomes):
    """A table of one outcome to fit, which is measured with normal errors."""

    columns: dict[Literal["id", "value", "std", "cluster"], Id] = {}
    std: Positive | None = None
    robust: bool = False

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if "std" in self.columns and self.std:
            raise ValueError("std is given both as a number and as a column. Keep one")
        if self.merge and self.columns.keys() & {"std", "cluster"}:
            raise ValueError("merged rows have no one std or cluster. Use 'by' in place of 'merge'")
        return self


class LikelihoodTables(Section):
    """The section `[likelihood]`: the tables to fit, and the groups that they use, by name."""

    groups: dict[str, Groups] = {}
    flows: dict[str, Flows] = {}
    outcomes: dict[str, OutcomeTable] = {}

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        _check_names(self, "likelihood")
        return self


class OptionalGroups(Groups):
    """Groups for `[validation]`. If they are `optional`, their file may be absent."""

    optional: bool = False


class Compared(Section):
    """How a table is compared with the solution. If it is `optional`, its file may be absent."""

    in_logs: bool = True
    shares: bool = False
    optional: bool = False


class ComparedFlows(ObservedFlows, Compared):
    """A table of flows that is not fitted."""

    columns: dict[Literal["origin", "destination", "persons", "naive"], Id] = {}


class ComparedOutcomes(ObservedOutcomes, Compared):
    """A table of one outcome that is not fitted."""

    columns: dict[Literal["id", "value", "naive"], Id] = {}


class ValidationTables(Section):
    """The section `[validation]`: the tables to compare with, and their groups, by name."""

    groups: dict[str, OptionalGroups] = {}
    flows: dict[str, ComparedFlows] = {}
    outcomes: dict[str, ComparedOutcomes] = {}

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        _check_names(self, "validation", "summary")  # Each table is a file beside summary.csv.
        return self


def _check_names(tables: LikelihoodTables | ValidationTables, section: str, *taken: str) -> None:
    names = [name.casefold() for name in (*tables.flows, *tables.outcomes, *taken)]
    for name in [name for name in names if names.count(name) > 1 or not name]:
        raise ValueError(f"each table needs a name of its own, and '{name}' is not. Rename it")
    entries = [*tables.flows.values(), *tables.outcomes.values()]
    for name in [x for entry in entries for x in entry.groups_used if x not in tables.groups]:
        hint = f" {suggestion(name, tables.groups)}" if tables.groups else ""
        raise ValueError(f"a table uses the groups '{name}'. Add [{section}.groups.{name}].{hint}")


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


def _moves(given: Any) -> Any:
    """Numbers by dotted name, beside the table of any family that has one."""
    if not isinstance(given, dict):
        return numbers_by_name(given)
    tables = {
        name: {"file": entry} if isinstance(entry, str) else entry
        for name, entry in given.items()
        if _is_file(entry.get("file") if isinstance(entry, dict) else entry)
    }
    return numbers_by_name({name: given[name] for name in given if name not in tables}) | tables


def _is_file(entry: Any) -> bool:
    """Other text is a number that was mistyped."""
    return isinstance(entry, str) and bool(re.search(r"\.[^\W\d]\w*$", entry))


Hold = Annotated[Any, PlainValidator(_hold)]
NumberOrTable = Annotated[
    Annotated[float, Tag("float")] | Annotated[InputTable, Tag("[table]")],
    Discriminator(lambda given: "float" if isinstance(given, float) else "[table]"),
]
Moves = Annotated[dict[str, NumberOrTable], BeforeValidator(_moves)]
MOVES = ("set", "scale", "add")


class Cause(Section):
    """One change to the baseline: to its values, or with `run` and `overrides` to its data."""

    set: Moves = {}
    scale: Moves = {}
    add: Moves = {}
    hold: Hold = []
    run: str | None = None
    overrides: Annotated[dict[str, Any], BeforeValidator(_dotted)] = {}


class Swept(Section):
    """What a sweep varies, and over which values."""

    name: str
    values: Annotated[list[Finite], Field(min_length=1)]
    scale: bool = False


class Optimised(Section):
    """The outcome that an experiment optimises, and the bounds of its instruments."""

    outcome: str
    over: Annotated[dict[str, Interval], BeforeValidator(flat), Field(min_length=1)]
    maximise: bool = True


class ExperimentSettings(Cause):
    """The section `[experiments.NAME]`, as `docs/experiments.md` describes it."""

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
    for way in entry.keys() & MOVES:
        entry[way] = {
            name: each | {"file": locate(each["file"])} if isinstance(each, dict) else each
            for name, each in entry[way].items()
        }
    if "overrides" in entry:
        pairs = entry["overrides"].items()
        entry["overrides"] = {k: locate(v) if _is_path(k, v) else v for k, v in pairs}
    if "causes" in entry:
        entry["causes"] = {name: relocated(each, locate) for name, each in entry["causes"].items()}
    return entry


def _is_path(key: str, value: Any) -> bool:
    steps = key.split(".")
    return isinstance(value, str) and (steps[-1] == "file" or steps[:-1] == ["tables"])


def _model(name: str) -> str:
    if name not in SHIPPED_MODELS and not name.endswith(".py"):
        shipped = ", ".join(map(repr, SHIPPED_MODELS))
        raise PydanticCustomError("model", f"It should be {shipped} or a file that ends in .py")
    return name


class Places(Points):
    """The section `[places]`: a table or a map, with a row for each place."""

    numeraire: Id | None = None
    population_unit: Positive = 1.0


class EndPlaces(Points):
    """The section `[origins]` or `[destinations]`. `prefix` goes before each of its ids."""

    prefix: str = ""
    population_unit: Positive = 1.0


class WorldSettings(Section):
    """The rest of the world, by `id` and `population`: one more place with costs."""

    id: Id = "World"
    population: Positive


class Costs(InputTable):
    """The section `[costs]`: a table of the cost between every two places."""

    columns: dict[Literal["origin", "destination", "cost"], Id] = {}


class Simulation(Section):
    """The section `[simulation]`: a made-up country, and `[parameters]` as the truth."""

    seed: Annotated[int, Field(ge=0)] = 0
    cities: Annotated[int, Field(ge=10, le=1000)] = 60


class BackedOut(Section):
    """The section `[inversions.NAME]`: what the fundamental NAME is backed out of."""

    outcome: str | None = None
    table: str | None = None
    keys: Annotated[Names, Field(min_length=1)] = ["id"]
    column: str | None = None
    constraint: str | None = None
    normalisation: str | None = None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        given = self.model_fields_set
        if (self.outcome is None) == (self.constraint is None):
            raise ValueError("it needs either the outcome that is observed, or a constraint")
        if self.constraint and (unread := given & {"table", "keys", "column"}):
            raise ValueError(f"a constraint states the observations itself. Remove '{min(unread)}'")
        if "keys" in given and self.table is None:
            raise ValueError("'keys' are those of a table. Name one under `table`, or remove them")
        return self


def _renaming(given: Any) -> Any:
    if isinstance(given, dict):
        return flatten(given)
    if not all(isinstance(name, str) for name in listed(given)):
        raise ValueError(
            'it must list names, or give the source\'s name for each: {ours = "theirs"}'
        )
    return {name: name for name in listed(given)}


# The entries of [estimation] that search again, and so could only take carried values as known.
SEARCHES = "profile", "anderson_rubin", "bootstrap"


class Carry(Reading):
    """The section `[carry.NAME]`: an earlier `result` or a table, and what is taken from it."""

    result: str | None = None
    columns: dict[Literal["name", "estimate", "std_error"], Id] = {}
    parameters: Annotated[dict[str, str], BeforeValidator(_renaming), Field(min_length=1)]

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if bool(self.result) == bool(self.file):
            raise ValueError("it needs either the folder of a result, or a file, and not both")
        return self


def _narrowed(usual: list[Any], own: list[Any], key: str) -> list[Any]:
    """The values that both the filter `key` and the places' `usual` one keep."""
    values, patterns = sorted([usual, own], key=lambda each: bool({"*", "?"} & set(str(each))))
    if {"*", "?"} & set(str(values)):
        raise ValueError(f"{key} and the filter of [places] both have * or ?. Give it the file too")
    patterns = [str(each).strip().replace("[", "[[]") for each in patterns]
    if both := [x for x in values if any(fnmatchcase(str(x).strip(), p) for p in patterns)]:
        return both
    raise ValueError(
        f"{key} keeps none of the rows that [places] keeps. To take others, give it the file too"
    )


class Settings(Section):
    """A whole run file."""

    model: Annotated[str, AfterValidator(_model)] | None = None
    description: str = ""
    simulation: Simulation | None = None
    places: Places | None = None
    origins: EndPlaces | None = None
    destinations: EndPlaces | None = None
    world: WorldSettings | None = None
    costs: Costs | None = None
    geography: Geography | None = None
    likelihood: LikelihoodTables | None = None
    validation: ValidationTables | None = None
    tables: InputTables = {}
    options: dict[str, Any] = {}
    parameters: Numbers = {}
    carry: dict[str, Carry] = {}
    inversions: dict[str, BackedOut] = {}
    moments: Moments = Moments()
    instruments: dict[str, InstrumentTable] = {}
    estimation: Estimation = Estimation()
    experiments: dict[str, ExperimentSettings] = {}

    @model_validator(mode="before")
    @classmethod
    def _ends_among_places(cls, given: Any) -> Any:
        """An end with no file of its own is read as `[places]` is, with its own filters too."""
        if not (isinstance(given, dict) and isinstance(places := given.get("places"), dict)):
            return given
        usual = {key: entry for key, entry in places.items() if key != "numeraire"}
        for end in ("origins", "destinations"):
            if isinstance(own := given.get(end), dict) and "file" not in own:
                merged = usual | own
                for key in usual.keys() & own.keys():
                    if isinstance(usual[key], dict) and isinstance(own[key], dict):
                        merged[key] = usual[key] | own[key]
                        for name in usual[key].keys() & own[key]:
                            first, second = listed(usual[key][name]), listed(own[key][name])
                            if key == "without":
                                merged[key][name] = first + second
                            elif key == "where":
                                merged[key][name] = _narrowed(first, second, f"{end}.where.{name}")
                given = given | {end: merged}
        return given

    @model_validator(mode="after")
    def _ends_suit_maps(self) -> Self:
        if not (self.origins or self.destinations):
            return self
        if self.geography is None:
            raise ValueError("[origins] and [destinations] are for [geography]. Add it")
        if needy := [key for key in ("mode_choice", "ports") if getattr(self.geography, key)]:
            raise ValueError(
                f"geography.{needy[0]} needs the distance between every two places. Remove it, or "
                "[origins] and [destinations]"
            )
        return self

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        has_places = self.places or (self.origins and self.destinations)
        if self.model is None and not (has_places or self.origins or self.destinations):
            raise ValueError("it names no model and no [places]. Add model = ... as its first line")
        if self.model is None and (
            unread := self.model_fields_set & {"tables", "options", "inversions", "validation"}
        ):
            raise ValueError(f"it names no model to read [{min(unread)}]. Name one, or remove that")
        if self.costs and self.geography:
            raise ValueError("it needs either [costs] or [geography], and not both")
        if self.geography and not has_places:
            raise ValueError("the key 'places' is missing, and [geography] needs it. Add it")
        if self.geography and (self.world is None) != (self.geography.ports is None):
            raise ValueError("[world] and [geography.ports] go together. Give both or neither")
        return self

    @model_validator(mode="after")
    def _carried_are_fixed(self) -> Self:
        if not self.carry:
            return self
        if self.model is None:
            raise ValueError("it names no model to read [carry]. Name one, or remove that")
        for key in SEARCHES:
            if getattr(self.estimation, key):
                raise ValueError(
                    f"estimation.{key} would take the carried parameters as known. Leave it out"
                )
        carried = [name for each in self.carry.values() for name in each.parameters]
        fixed = list(dict.fromkeys([*self.estimation.fixed, *carried]))
        estimation = self.estimation.model_copy(update={"fixed": fixed})
        return self.model_copy(update={"estimation": estimation})
