"""What the [geography] section of a run file may say. `docs/geography.md` describes each key."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from mpec.files.sections import (
    FileOrTable,
    Filter,
    Finite,
    Id,
    Interval,
    Names,
    NotNegative,
    Points,
    Positive,
    Reading,
    Section,
)

# More than this are a slip, such as a range that ends in 19000.
MOST_YEARS = 1000
# What a mode that is made of others may say. Only its price may be said of any other.
COMBINED_KEYS = {"combines", "transfers", "ends", "open_ground", "station_km"}
PRICE_KEYS = {"variable_cost", "fixed_cost"}
# What only a layer with a profile may say, and what else it may.
PROFILE_KEYS = {"profile", "maxspeed", "access"}
STREET_KEYS = {"file", "where", "exclude", "speed", "sloped", "oneway", "opened", "closed"}


def _cost(given: Any) -> Any:
    if not (isinstance(given, str) or (type(given) in (int, float) and given > 0)):
        raise ValueError(f"it is {given!r}, but must be positive, inf, or a name from the preset")
    return given


def _cost_or_zero(given: Any) -> Any:
    return given if given == 0 else _cost(given)


def _cost_or_costs(given: Any) -> Any:
    return {k: _cost(v) for k, v in given.items()} if isinstance(given, dict) else _cost(given)


def _speed_or_speeds(given: Any) -> Any:
    for each in given.values() if isinstance(given, dict) else [given]:
        if not (type(each) in (int, float) and 0 <= each < math.inf):
            raise ValueError(f"it has {each!r}, but a speed must be a positive number of km/h")
    return given


def _column(given: Any) -> Any:
    if not isinstance(given, str | bool):
        raise ValueError(f"it is {given!r}, but must be the name of an attribute, or false")
    return given


def _year_or_column(given: Any) -> Any:
    if type(given) not in (int, str):
        raise ValueError(f"it is {given!r}, but must be a year, or the name of an attribute")
    return given


def _years(given: Any) -> Any:
    if isinstance(given, dict):
        span = {"step": 1} | given
        if set(span) != {"from", "to", "step"} or {*map(type, span.values())} != {int}:
            raise ValueError("a range is like { from = 1880, to = 1930, step = 10 }")
        if (
            span["step"] < 1
            or span["to"] < span["from"]
            or (span["to"] - span["from"]) % span["step"]
        ):
            raise ValueError("the range's steps do not lead from its first year to its last")
        given = list(range(span["from"], span["to"] + 1, span["step"])[: MOST_YEARS + 1])
    if not (isinstance(given, list) and {*map(type, given)} == {int}):
        raise ValueError(
            "give a list such as [1880, 1890], or { from = 1880, to = 1930, step = 10 }"
        )
    if len(given) > MOST_YEARS:
        raise ValueError(f"there are over {MOST_YEARS} of them. Give fewer")
    if len(set(given)) < len(given):
        raise ValueError(f"{max(given, key=given.count)} is there twice. Give each year once")
    return sorted(given)


Cost = Annotated[Any, PlainValidator(_cost)]
Year = Annotated[Any, PlainValidator(_year_or_column)]
Column = Annotated[Any, PlainValidator(_column)]
Engine = Literal["auto", "raster", "marching", "lattice", "network"]


class Shapes(Section):
    """A file of shapes, and which of them to take."""

    file: str
    layer: str | None = None
    crs: str | None = None
    encoding: str | None = None
    where: Filter = {}
    exclude: Filter = {}


class LayerSettings(Shapes):
    """Shapes with the cost or the speed of crossing them: one, by class, or from a column."""

    cost: Annotated[Any, PlainValidator(_cost_or_costs)] = None
    speed: Annotated[Any, PlainValidator(_speed_or_speeds)] = None
    cost_column: str | None = None
    speed_column: str | None = None
    class_: str | None = Field(None, alias="class")
    outside: bool = False
    junctions: Literal["crossings", "nodes"] = "crossings"
    sloped: bool = True
    oneway: Column = True
    bridge: Column = True
    tunnel: Column = True
    level: Column = True
    opened: Year = None
    closed: Year = None
    profile: Literal["driving", "cycling", "walking"] | None = None
    maxspeed: bool = True
    access: bool | None = None

    @property
    def is_timed(self) -> bool:
        """Whether it has speeds, so that its costs are minutes."""
        return bool(self.speed is not None or self.speed_column or self.profile)

    @model_validator(mode="after")
    def _has_costs(self) -> Self:
        given = {key.rstrip("_") for key in self.model_fields_set}
        if self.profile:
            if keys := given - PROFILE_KEYS - STREET_KEYS:
                raise ValueError(f"a layer with a profile takes no '{min(keys)}'. Leave it out")
            if "maxspeed" in given and self.profile != "driving":
                raise ValueError("maxspeed counts only for driving. Leave it out")
            if isinstance(self.oneway, str):
                raise ValueError("with a profile, oneway is true or false")
            return self
        if keys := given & PROFILE_KEYS:
            raise ValueError(f"'{min(keys)}' is for OpenStreetMap's streets. Add a profile")
        if self.is_timed == (self.cost is not None or self.cost_column is not None):
            raise ValueError(
                "give a cost or else a speed, perhaps from a column, or a profile for streets"
            )
        if isinstance(self.speed or self.cost, dict) != (self.class_ is not None):
            kind = "speeds" if self.is_timed else "costs"
            raise ValueError(f'a table of {kind} and class = "attribute" go together. Give both')
        if self.outside and (self.class_ or self.cost_column or self.speed_column):
            raise ValueError("the outside of a layer has one cost. Leave out class and columns")
        return self


class Raster(Section):
    """A band of an image whose cells are costs."""

    file: str
    band: Annotated[int, Field(ge=1)] = 1


class ElevationSettings(Raster):
    """A band of an image whose cells are heights, and what each slope does to a cost."""

    unit: Literal["m", "ft"] | None = None
    nodata: Finite | None = None
    sea_level: Finite | None = None
    slopes: list[Interval] | None = None
    slopes_file: FileOrTable | None = None

    @model_validator(mode="after")
    def _has_one_table(self) -> Self:
        if self.slopes is not None and self.slopes_file:
            raise ValueError("give either slopes or slopes_file")
        return self


class ScanSettings(Section):
    """A scanned map, with its control points and the cost of each colour."""

    file: str
    control_points: FileOrTable
    legend: dict[str, Cost]
    tolerance: NotNegative | None = None
    close_gaps_px: NotNegative | None = None
    speckle_px: Annotated[int, Field(ge=0)] | None = None
    max_residual_km: Positive | None = None
    crs: str | None = None
    ignore: list[Annotated[list[float], Field(min_length=4, max_length=4)]] | None = None


class FerrySettings(Shapes):
    """Lines that join their two ends, at a cost for boarding."""

    cost: Cost
    boarding: NotNegative = 0.0


class CutSettings(Shapes):
    """Shapes near which a mode's ways are removed or closed."""

    within_km: Positive = 0.1


class TransferSettings(Points):
    """Stations at which a traveller may change mode: those in a file, or every place."""

    file: str = ""
    at_places: bool = False
    between: list[str]
    cost: NotNegative | None = None
    cost_column: str | None = None
    opened: Year = None
    closed: Year = None

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if bool(self.file) == self.at_places:
            raise ValueError("give either the file of the stations, or at_places = true")
        if self.cost is None and not self.cost_column:
            raise ValueError("give the cost of a change, which may be 0, or its cost_column")
        if self.at_places and (keys := self.model_fields_set & set(Points.model_fields)):
            raise ValueError(f"'{min(keys)}' says how to read a file, but there is none. Remove it")
        return self


class ModeSettings(Section):
    """A mode of transport: its maps or the modes that it combines, and any price that it has."""

    off_network: Cost | None = None
    snap_cost: Annotated[Any, PlainValidator(_cost_or_zero)] = None
    elevation: ElevationSettings | None = None
    engine: Engine | None = None
    layers: list[LayerSettings] = []
    rasters: list[Raster] = []
    scans: list[ScanSettings] = []
    ferries: list[FerrySettings] = []
    remove: list[CutSettings] = []
    close: list[CutSettings] = []
    variable_cost: Positive | None = None
    fixed_cost: Finite | None = None
    combines: list[str] = []
    transfers: list[TransferSettings] = []
    ends: Annotated[Names, Field(min_length=1)] | None = None
    open_ground: Names | None = None
    station_km: Positive | None = None
    alone: bool = False

    @property
    def profiles(self) -> set[str]:
        """Those of its layers of streets."""
        return {layer.profile for layer in self.layers if layer.profile}

    @property
    def units(self) -> set[str]:
        """Which of "minutes" and "hours" its speeds and its named costs are in."""
        given = [self.off_network, self.snap_cost, *(scan.legend for scan in self.scans)]
        given += [each.cost for each in self.ferries]
        given += ["walking_minutes" if each.is_timed else each.cost for each in self.layers]
        costs = {x for each in given for x in (each.values() if isinstance(each, dict) else [each])}
        return {unit for unit in ("minutes", "hours") if f"walking_{unit}" in costs}

    @model_validator(mode="after")
    def _tobler_is_for_walking(self) -> Self:
        riding = {layer.profile for layer in self.layers if layer.sloped} - {None, "walking"}
        if riding and self.elevation and not (self.elevation.slopes or self.elevation.slopes_file):
            raise ValueError(
                f"Tobler's function is for walking, and not for {riding.pop()}. Give the "
                "elevation its slopes"
            )
        return self

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if self.combines and (keys := self.model_fields_set - COMBINED_KEYS - PRICE_KEYS):
            raise ValueError(f"a mode that combines others has no '{min(keys)}'. Give it to a part")
        if not self.combines and (keys := self.model_fields_set & COMBINED_KEYS):
            raise ValueError(
                f"'{max(keys)}' needs the modes to change between. List them in combines"
            )
        if len(set(self.combines)) < len(self.combines):
            raise ValueError("combines names a mode twice. Name each once")
        return self


class CostRange(Section):
    """The lowest and highest cost between places so far apart."""

    km: Positive
    costs: Interval


class ModeChoice(Reading):
    """The shares to which the modes' prices are fitted."""

    value_per_tonne: dict[str, Positive] | None = None
    lowest_fixed: Finite | None = None
    national_shares: dict[str, NotNegative] | None = None
    cost_ranges: list[CostRange] = []
    starts: Annotated[int, Field(ge=1)] | None = None
    seed: Annotated[int, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        by_place = self.file or self.value_per_tonne or self.lowest_fixed is not None
        national = self.national_shares or self.cost_ranges
        if bool(by_place) == bool(national) or not (self.file or self.national_shares):
            raise ValueError("give a file of places' shares, or national_shares and cost_ranges")
        return self


class Ports(Shapes):
    """How the coastal places reach the rest of the world."""

    file: str = ""
    within_km: Positive | None = None
    mode: str = "water"
    sea_km: Positive | None = None
    partners: FileOrTable | None = None
    land: Shapes | None = None
    canals: Shapes | None = None
    no_canals: bool = False
    sea_distances: FileOrTable | None = None

    @model_validator(mode="after")
    def _has_one_sea_leg(self) -> Self:
        sources = [self.sea_km, self.land, self.sea_distances]
        if sources.count(None) != 2 or (self.sea_km is None) == (self.partners is None):
            raise ValueError("give sea_km, or else partners with one of land and sea_distances")
        if not self.sea_distances and not (self.file and self.within_km):
            raise ValueError("give the file of ports, and within_km")
        return self


class Outputs(Section):
    """What `mpec costs` writes beside the distances and costs, and in what `format` those are."""

    format: Literal["csv", "parquet", "matrix"] = "csv"
    routes: list[Annotated[list[Id], Field(min_length=2, max_length=2)]] = []
    surfaces: list[Id] = []
    pictures: bool = False
    market_access: Positive | None = None
    population: str = "population"


class Geography(Section):
    """The section `[geography]`: the maps, and how to measure them."""

    cell_km: Positive | None = None
    preset: Literal["ma-tang"] | None = None
    engine: Engine = "auto"
    margin_km: NotNegative | None = None
    snap_km: NotNegative | None = None
    join_km: NotNegative | None = None
    mode_elasticity: Positive | None = None
    modes: Annotated[dict[str, ModeSettings], Field(min_length=1)]
    mode_choice: ModeChoice | None = None
    ports: Ports | None = None
    outputs: Outputs = Outputs()
    year: int | None = None
    years: Annotated[list[int], BeforeValidator(_years)] = []

    @property
    def main_year(self) -> int | None:
        """The year of whatever is given for one year only."""
        return max(self.years, default=None) if self.year is None else self.year

    @property
    def measured(self) -> dict[str, ModeSettings]:
        """The modes that have distances of their own, and are not only parts of others."""
        parts = {part for mode in self.modes.values() for part in mode.combines}
        return {name: mode for name, mode in self.modes.items() if mode.alone or name not in parts}

    @property
    def priced(self) -> bool:
        """Whether the modes have prices, so that there are costs as well as distances."""
        return bool(self.mode_choice or all(m.variable_cost for m in self.measured.values()))

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        begun = any(m.variable_cost or m.fixed_cost is not None for m in self.modes.values())
        if begun and self.mode_choice:
            raise ValueError("mode_choice estimates the modes' costs. Give either it or them")
        measured, on_ground = self.measured, set(self.measured)
        for name, mode in self.modes.items():
            for part in mode.combines:
                if part not in self.modes or self.modes[part].combines:
                    raise ValueError(
                        f"'{name}' combines '{part}', which is not a mode with maps of its own"
                    )
            if len(mode.units.union(*(self.modes[part].units for part in mode.combines))) > 1:
                raise ValueError(
                    f"the mode '{name}' would add hours to minutes, which speeds give. Write "
                    '"walking_minutes" for "walking_hours", and its other costs in minutes'
                )
            on_ground |= set(mode.combines[:1] if mode.open_ground is None else mode.open_ground)
            if name not in measured and mode.model_fields_set & PRICE_KEYS:
                raise ValueError(
                    f"the mode '{name}' is a part of another, so it has no price. Remove that, or "
                    "add alone = true to make it a mode of its own too"
                )
        for name, mode in self.modes.items():
            if name in on_ground and not (
                mode.off_network or self.preset or mode.combines or mode.profiles
            ):
                raise ValueError(f"the mode '{name}' has no off_network. Give it, or a preset")
            needed = begun or self.ports or (self.outputs.market_access and len(measured) > 1)
            if needed and name in measured and not (mode.variable_cost or self.mode_choice):
                raise ValueError(f"the mode '{name}' has no variable_cost. Costs need one for each")
        if self.ports and self.ports.mode not in measured:
            raise ValueError(
                f"ports.mode is '{self.ports.mode}', which is not one of the modes with a price"
            )
        return self

    @model_validator(mode="after")
    def _years_agree(self) -> Self:
        if self.mode_choice and len(self.years) > 1 and self.year is None:
            raise ValueError("mode_choice is fitted once. Add year = ..., the year of its shares")
        if "population" in self.outputs.model_fields_set and not self.outputs.market_access:
            raise ValueError("outputs.population is for market_access. Add that, or remove it")
        if "{year}" in self.outputs.population and self.main_year is None:
            raise ValueError("outputs.population has {year}, but there is none. Add year or years")
        return self
