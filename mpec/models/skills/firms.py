"""The table of firms: where each is, whom it hires, and what it uses and sells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

import mpec
from mpec.errors import listing, suggestion
from mpec.models.skills.options import Options
from mpec.models.skills.regions import Regions, by_type

# The industry of a table that names none.
ONLY_INDUSTRY = "all"
ACCOUNTS = ["revenue", "materials", "capital"]
LABOUR_MEASURES = ["employment", "wage_bill"]
KEYS = ["firm", "industry", "region"]


@dataclass(frozen=True)
class Firms:
    """`table` is by firm, industry and region. `everyone` also has those unfit to estimate from."""

    table: pd.DataFrame
    regions: Regions
    everyone: pd.DataFrame

    @cached_property
    def hired(self) -> pd.Series:
        """By firm, industry, region and type, for the types that the firm's region has."""
        hired = by_type(self.table, "hired", self.regions.types)
        return hired.where(self.available).stack().dropna()

    @cached_property
    def available(self) -> pd.DataFrame:
        """Whether each firm's region has each type."""
        regions = self.table.index.get_level_values("region")
        return (self.regions.frequency > 0).loc[regions].set_axis(self.table.index)

    @cached_property
    def log_hired(self) -> pd.Series:
        """Where it exists, and the firm has another type to compare it with."""
        positive = self.hired[self.hired > 0]
        return np.log(positive[positive.groupby("firm").transform("size") > 1])

    @property
    def spending(self) -> pd.Series:
        """Each industry's share of revenue."""
        revenue = self.table["revenue"].groupby("industry", sort=False).sum()
        return revenue / revenue.sum()

    def mean_controls(self, names: list[str]) -> pd.DataFrame:
        """By industry and region. Where an industry has no firms, its national mean."""
        controls = self.table[names]
        markets = pd.MultiIndex.from_product([self.spending.index, self.regions.table.index])
        national = controls.groupby("industry").mean().reindex(markets, level=0)
        return controls.groupby(["industry", "region"]).mean().reindex(markets).fillna(national)


def read_firms(inputs: mpec.Inputs, regions: Regions, options: Options) -> Firms:
    hires, controls = [f"hired_{each}" for each in regions.types], options.revenue_controls
    extras = [name for name in (*LABOUR_MEASURES, "value_added") if inputs.has("firms", name)]
    labels = ["region", *["industry"] * inputs.has("firms", "industry")]
    numbers = [*hires, *ACCOUNTS, *controls, *extras, *options.outcomes]
    if taken := {"id", *KEYS} & set(numbers):
        raise mpec.InputError(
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
    """From a table with the columns of a user's file, and no gaps."""
    return Firms(table := _keyed(rows), regions, table)


def _keyed(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows if "industry" in rows else rows.assign(industry=ONLY_INDUSTRY)
    return rows.rename(columns={"id": "firm"}).set_index(KEYS)


def _note_other_types(inputs: mpec.Inputs, hires: list[str]) -> None:
    read = {name.casefold() for name in hires}
    given = (name for name in inputs.columns("firms") if name.casefold().startswith("hired_"))
    if others := [name for name in given if name.casefold() not in read]:
        inputs.notes.append(
            f"The unit costs leave out {listing(others)} of the table of firms. To count a type, "
            "give the table of regions its frequency and wage."
        )


def _in_chosen_industries(
    inputs: mpec.Inputs, rows: pd.DataFrame, options: Options
) -> pd.DataFrame:
    if not options.industries:
        return rows
    known = set(rows.get("industry", ()))
    for name in (name for name in options.industries if name not in known):
        hint = suggestion(name, sorted(known))
        raise mpec.InputError(f"No firm is in the industry '{name}' of options.industries. {hint}")
    others = ~rows["industry"].isin(options.industries)
    return inputs.drop("firms", rows, others, "their industry is not in options.industries")


def on_gaps(firms: Firms, options: Options) -> list[str]:
    """Sentences on the hires that the first stage cannot use as they are."""
    kept = (
        "The two-stage estimate leaves those zeros out, and the joint one keeps them."
        if options.hiring == "multinomial"
        else "A zero has no logarithm, so those cells are left out. If they are many, that biases "
        'the estimates: options.hiring = "multinomial" keeps them in the joint one.'
    )
    has, hires = firms.available, by_type(firms.table, "hired", firms.regions.types) > 0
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
