"""What the `likelihood` key of a cities run may say. `docs/cities.md` describes each key."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from mpec.errors import suggestion
from mpec.files.sections import Id, InputTable, Positive, Section, listed

Ids = Annotated[list[Id], BeforeValidator(listed)]
End = Literal["origin", "destination"]
Outcome = Literal[
    "population",
    "population_share",
    "arrivals",
    "income",
    "wage",
    "real_wage",
    "price_n",
    "price_t",
    "stay_rate",
    "inflow_rate",
]
TOTALS = ("population", "population_share", "arrivals", "income")


class Groups(InputTable):
    columns: dict[Literal["id", "group"], Id] = {}


class Observed(InputTable):
    """`by` names the groups that the rows are about, if they are not about cities."""

    by: str | None = None
    exclude: Ids = []


class Flows(Observed):
    columns: dict[Literal["origin", "destination", "persons"], Id] = {}
    distribution: Literal["multinomial", "poisson"] = "multinomial"
    within: End | None = None
    stayers: bool = True
    unlisted: Literal["zero", "missing"] | None = None
    unit: Positive = 1.0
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


class Outcomes(Observed):
    outcome: Outcome
    columns: dict[Literal["id", "value", "std", "cluster"], Id] = {}
    from_outside: str | None = None
    merge: list[Annotated[list[Id], Field(min_length=2)]] = []
    unit: Positive = 1.0
    in_logs: bool = True
    std: Positive | None = None
    robust: bool = False

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if (self.by or self.merge) and self.outcome not in TOTALS:
            raise ValueError(
                f"{self.outcome} does not add up over cities. With 'by' or 'merge', choose from: "
                f"{', '.join(TOTALS)}"
            )
        if self.from_outside and self.outcome != "arrivals":
            raise ValueError("only the outcome 'arrivals' has 'from_outside'. Remove it")
        if self.outcome == "population_share" and self.unit != 1:
            raise ValueError("shares have no 'unit'. Remove it")
        if "std" in self.columns and self.std:
            raise ValueError("std is given both as a number and as a column. Keep one")
        if self.merge and self.columns.keys() & {"std", "cluster"}:
            raise ValueError("merged rows have no one std or cluster. Use 'by' in place of 'merge'")
        named = [*self.exclude, *(name for names in self.merge for name in names)]
        for name in [name for name in named if named.count(name) > 1]:
            raise ValueError(f"'{name}' is named twice in merge and exclude. Name it once")
        return self


class Likelihood(Section):
    """The tables to fit, and the groups of cities that they refer to, each by a name."""

    groups: dict[str, Groups] = {}
    flows: dict[str, Flows] = {}
    outcomes: dict[str, Outcomes] = {}

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        names = [name.casefold() for name in (*self.flows, *self.outcomes)]
        for name in [name for name in names if names.count(name) > 1 or not name]:
            raise ValueError(f"each table needs a name of its own, and '{name}' is not. Rename it")
        used = [table.by for table in (*self.flows.values(), *self.outcomes.values())]
        used += [table.from_outside for table in self.outcomes.values()]
        for name in [name for name in used if name is not None and name not in self.groups]:
            hint = f" {suggestion(name, self.groups)}" if self.groups else ""
            raise ValueError(
                f"a table uses the groups '{name}'. Add [likelihood.groups.{name}].{hint}"
            )
        return self
