"""The run's options, and its tables of regions, of firms and of industries.

A region has some types of worker, each with a frequency and a wage. A market is a region and a type
that it has. What varies by type has a column for each, such as `wage_college` or `hired_college`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from mpec.errors import InputError, listing, suggestion
from mpec.study.inputs import Inputs
from mpec.study.parts.options import one_of, within

# The first of each is the default.
CHOICES = {
    "shares": ("workers", "wage_bill"),
    "wages": ("exact", "clearing"),
    "hiring": ("logs", "multinomial"),
    "clusters": ("region", "firm"),
}
LISTS = (
    *("firm_controls", "region_controls", "output_controls"),
    *("location_controls", "outcomes", "industries"),
)
# The unit cost is not defined at k = 1 or β = 0, nor a firm's size at αL = 1.
MARGIN = 0.01
INDUSTRY_LIMITS = {
    "technology": (MARGIN, np.inf),
    "match_tail": (1 + MARGIN, np.inf),
    "labour_elasticity": (MARGIN, 1 - MARGIN),
}
FREQUENCY_PREFIX = "frequency_"
# The industry of a table that names none.
ONLY_INDUSTRY = "all"
ACCOUNTS = ["revenue", "materials", "capital"]
LABOUR_MEASURES = ["employment", "wage_bill"]
KEYS = ["firm", "industry", "region"]


@dataclass(frozen=True)
class Options:
    """The run's `[options]`, which docs/skills.md describes."""

    shares: str = "workers"
    wages: str = "exact"
    hiring: str = "logs"
    clusters: str = "region"
    firm_controls: Sequence[str] = ()
    region_controls: Sequence[str] = ()
    output_controls: Sequence[str] = ()
    location_controls: Sequence[str] = ()
    outcomes: Sequence[str] = ()
    industries: Sequence[str] = ()
    trade_elasticity: float = 0.0

    @classmethod
    def read(cls, inputs: Inputs) -> Self:
        given: dict[str, Any] = {name: one_of(inputs, name, CHOICES[name]) for name in CHOICES}
        given |= {name: list(dict.fromkeys(map(str, inputs.option(name, [])))) for name in LISTS}
        if both := set(given["firm_controls"]) & set(given["region_controls"]):
            raise InputError(
                f"{listing(sorted(both))} is in both options.firm_controls and "
                "options.region_controls. Rename one of the columns."
            )
        return cls(
            **given, trade_elasticity=within(inputs, "trade_elasticity", 0.0, 0, closed=True)
        )

    def require_among(self, known: Mapping[str, Sequence[str]], source: str) -> None:
        """Refuse an entry of a list that `source`, which has only those `known`, cannot serve."""
        for name in LISTS:
            if absent := [each for each in getattr(self, name) if each not in known.get(name, ())]:
                raise InputError(
                    f"{source} has no use for {listing(absent)} of options.{name}. Remove it."
                )

    @property
    def skill_controls(self) -> list[str]:
        """What shifts the human capital of each type."""
        return [*self.firm_controls, *self.region_controls]

    @property
    def revenue_controls(self) -> list[str]:
        """A firm's control may raise all its types alike, which only its revenue can show."""
        return list(dict.fromkeys([*self.output_controls, *self.firm_controls]))


@dataclass(frozen=True)
class Regions:
    """The table of regions, by id."""

    table: pd.DataFrame

    @cached_property
    def types(self) -> list[str]:
        return _types_in(list(self.table))

    @cached_property
    def frequency(self) -> pd.DataFrame:
        """Shares by region and type. A region's add up to 1, and a type that it lacks has NaN."""
        given = _by_type(self.table, "frequency", self.types)
        return given.where(given > 0).div(given.sum(axis=1), axis=0)

    def markets(self, stem: str) -> pd.Series:
        """The columns `stem_TYPE`, by region and type, where the region has the type."""
        return _by_type(self.table, stem, self.types).where(self.frequency > 0).stack().dropna()


def _by_type(table: pd.DataFrame, stem: str, types: list[str]) -> pd.DataFrame:
    columns = pd.Index(types, name="type")
    return table[[f"{stem}_{each}" for each in types]].set_axis(columns, axis=1)


def read_regions(inputs: Inputs, options: Options) -> Regions:
    """The table `regions`. Its columns of frequencies name the types."""
    types = _types_in(inputs.columns("regions"))
    if len(types) < 2:
        raise InputError(
            "The table of regions needs two types of worker or more. Give each type two columns, "
            "such as frequency_college and wage_college."
        )
    positive = ["wage"]
    if options.wages == "clearing" and any(inputs.has("regions", f"demand_{i}") for i in types):
        positive.append("demand")
    stems = [*positive, *options.region_controls]
    frequencies = [FREQUENCY_PREFIX + each for each in types]
    traits = [name for name in ("population", "lon", "lat") if inputs.has("regions", name)]
    traits += options.location_controls
    numbers = [*frequencies, *(f"{stem}_{each}" for stem in stems for each in types), *traits]
    rows = inputs.table("regions", keys="id", numbers=numbers, may_be_empty=True)

    def require(column: str, good: pd.Series, must: str) -> None:
        inputs.require("regions", good, column, f"it is '{{}}', but must be {must}")

    for each in types:
        share = rows[column := FREQUENCY_PREFIX + each]
        require(column, share.between(0, np.inf, "left"), "a number; 0 if the type is absent")
        if not share.any():
            raise InputError(f"No region has the type {each}. Remove the column {column}.")
        for stem in stems:
            least, kind = (0, "positive") if stem in positive else (-np.inf, "finite")
            usable = rows[f"{stem}_{each}"].between(least, np.inf, "neither") | (share == 0)
            require(f"{stem}_{each}", usable, f"a {kind} number where the region has the type")
    require(frequencies[0], rows[frequencies].any(axis=1), "positive if the other types are absent")
    if "population" in rows:
        require("population", rows["population"].between(0, np.inf, "neither"), "positive")

    regions = Regions(rows.set_index("id"))
    for each, lacking in regions.frequency.isna().items():
        if lacking.any():
            inputs.notes.append(
                f"The type {each} is absent from {listing(lacking.index[lacking])}. It has no "
                "wage there, and the unit cost is that of the other types."
            )
    return regions


def _types_in(headers: list[str]) -> list[str]:
    return [
        name[len(FREQUENCY_PREFIX) :]
        for name in headers
        if name.casefold().startswith(FREQUENCY_PREFIX)
    ]


@dataclass(frozen=True)
class Firms:
    """The firms by id, industry and region. `everyone` also has those unfit to estimate from."""

    table: pd.DataFrame
    regions: Regions
    everyone: pd.DataFrame

    @cached_property
    def hired(self) -> pd.Series:
        """Hires by firm, industry, region and type, for the types that the firm's region has."""
        hired = _by_type(self.table, "hired", self.regions.types)
        return hired.where(self.available).stack().dropna()

    @cached_property
    def available(self) -> pd.DataFrame:
        """Whether each firm's region has each type."""
        regions = self.table.index.get_level_values("region")
        return (self.regions.frequency > 0).loc[regions].set_axis(self.table.index)

    @cached_property
    def log_hired(self) -> pd.Series:
        """The logarithms of positive hires, of firms that hire two types or more."""
        positive = self.hired[self.hired > 0]
        return np.log(positive[positive.groupby("firm").transform("size") > 1])

    @property
    def spending(self) -> pd.Series:
        """Each industry's share of revenue."""
        revenue = self.table["revenue"].groupby("industry", sort=False).sum()
        return revenue / revenue.sum()

    def mean_controls(self, names: list[str]) -> pd.DataFrame:
        """The means by industry and region. Where an industry has no firms, its national mean."""
        controls = self.table[names]
        markets = pd.MultiIndex.from_product([self.spending.index, self.regions.table.index])
        national = controls.groupby("industry").mean().reindex(markets, level=0)
        return controls.groupby(["industry", "region"]).mean().reindex(markets).fillna(national)


def read_firms(inputs: Inputs, regions: Regions, options: Options) -> Firms:
    """The table `firms`, without the rows that lack what the estimate needs."""
    hires, controls = [f"hired_{each}" for each in regions.types], options.revenue_controls
    extras = [name for name in (*LABOUR_MEASURES, "value_added") if inputs.has("firms", name)]
    labels = ["region", "industry"] if inputs.has("firms", "industry") else ["region"]
    numbers = [*hires, *ACCOUNTS, *controls, *extras, *options.outcomes]
    if taken := {"id", *KEYS} & set(numbers):
        raise InputError(
            f"{listing(sorted(taken))} is a label. It cannot be a control or an outcome."
        )
    rows = inputs.table("firms", keys="id", text=labels, numbers=numbers, may_be_empty=True)
    for column in numbers:
        inputs.require("firms", ~np.isinf(rows[column]), column, "it is {}, but must be finite")
    for column in (*hires, *ACCOUNTS, *(name for name in LABOUR_MEASURES if name in extras)):
        inputs.require("firms", ~(rows[column] < 0), column, "it is {}, but cannot be negative")
    _note_other_types(inputs, hires)
    everyone = rows
    for column in (*labels, *ACCOUNTS, *controls):
        rows = inputs.drop("firms", rows, rows[column].isna(), f"they have no {column}")
    for column in ACCOUNTS:
        rows = inputs.drop("firms", rows, rows[column] == 0, f"their {column} is zero")
    known = rows["region"].isin(regions.table.index)
    inputs.require("firms", known, "region", "'{}' is not in the table of regions. Add it there")
    for each, column in zip(regions.types, hires, strict=True):
        unknown = rows[column].isna() & rows["region"].map(regions.frequency[each] > 0)
        rows = inputs.drop("firms", rows, unknown, f"they have no {column} (write 0 for none)")
    return Firms(_keyed(_in_chosen_industries(inputs, rows, options)), regions, _keyed(everyone))


def firms_of(rows: pd.DataFrame, regions: Regions) -> Firms:
    """The firms of a table that has the columns of a user's file, and no empty cell."""
    return Firms(table := _keyed(rows), regions, table)


def _keyed(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows if "industry" in rows else rows.assign(industry=ONLY_INDUSTRY)
    return rows.rename(columns={"id": "firm"}).set_index(KEYS)


def _note_other_types(inputs: Inputs, hires: list[str]) -> None:
    read = {name.casefold() for name in hires}
    given = (name for name in inputs.columns("firms") if name.casefold().startswith("hired_"))
    if others := [name for name in given if name.casefold() not in read]:
        inputs.notes.append(
            f"The unit costs leave out {listing(others)} of the table of firms. To count a type, "
            "give the table of regions its frequency and wage."
        )


def _in_chosen_industries(inputs: Inputs, rows: pd.DataFrame, options: Options) -> pd.DataFrame:
    if not options.industries:
        return rows
    known = set(rows.get("industry", ()))
    if absent := [name for name in options.industries if name not in known]:
        name, hint = absent[0], suggestion(absent[0], sorted(known))
        raise InputError(f"No firm is in the industry '{name}' of options.industries. {hint}")
    others = ~rows["industry"].isin(options.industries)
    return inputs.drop("firms", rows, others, "their industry is not in options.industries")


def notes_on_hires(firms: Firms, options: Options) -> list[str]:
    """Sentences on the hires that the first stage cannot use as they are."""
    kept = (
        "The two-stage estimate leaves those zeros out, and the joint one keeps them."
        if options.hiring == "multinomial"
        else "A zero has no logarithm, so those cells are left out. If they are many, that biases "
        'the estimates: options.hiring = "multinomial" keeps them in the joint one.'
    )
    has, hires = firms.available, _by_type(firms.table, "hired", firms.regions.types) > 0
    none, absent = (~hires & has).any(axis=1), (hires & ~has).any(axis=1)
    few = (hires & has).sum(axis=1) < 2
    cases = {
        "hire none of a type that their region has ({}). " + kept: none,
        "hire a type that their region lacks ({}). Those hires are left out.": absent,
        "hire fewer than two types ({}), so the first stage learns nothing from them.": few,
    }
    ids = firms.table.index.get_level_values("firm")
    return [
        f"{which.sum():,} of {len(ids):,} firms {sentence.format(listing(ids[which], 3))}"
        for sentence, which in cases.items()
        if which.any()
    ]


def read_industries(inputs: Inputs, coefficients: list[str]) -> pd.DataFrame:
    """The table `industries`, by id, with their parameters and these further columns."""
    limits = INDUSTRY_LIMITS | dict.fromkeys(coefficients, (-np.inf, np.inf))
    if inputs.has("industries", "spending"):
        limits["spending"] = (np.finfo(float).tiny, np.inf)
    rows = inputs.table("industries", keys="id", numbers=list(limits))
    for name, (low, high) in limits.items():
        complaint = f"it is {{}}, but must be finite, and from {low:.2f} to {high:.2f}"
        usable = rows[name].between(low, high) & np.isfinite(rows[name])
        inputs.require("industries", usable, name, complaint)
    theta, k = rows["technology"], rows["match_tail"]
    complaint = "it is {}, but firms hire every type only if θ + k − kθ > 0. Lower it or match_tail"
    inputs.require("industries", theta + k - k * theta >= MARGIN, "technology", complaint)
    return rows.assign(spending=rows.get("spending", 1.0)).set_index("id")
