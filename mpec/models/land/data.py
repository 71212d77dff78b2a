"""From a table of firms to factor shares, wedges and classes of city.

Labour is the base factor, so the wedges are those of section 6.2 of Fei (2020). A sector's exponent
of labour or land is σ / (σ − 1) times that factor's share of its value added. Capital has the rest.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mpec.audit.findings import CAUTION
from mpec.errors import InputError
from mpec.models.land.economy import (
    WAGE_ELASTICITY,
    Constants,
    Economy,
    nearest_class,
    quartiles_of_firms,
    quartiles_of_sizes,
    read_constants,
    size_classes,
)
from mpec.study.inputs import Inputs
from mpec.study.parts.firms import (
    by_amounts,
    drop_small_groups,
    factor_wedge,
    output_wedge,
    read_firms,
    trim_tails,
)
from mpec.study.parts.options import within

SHARES = ["capital_share", "labour_share", "land_share"]
WEDGES = ["land_wedge", "capital_wedge", "output_wedge"]
# With fewer, a redraw of the sample could well leave a quartile empty.
FEWEST_IN_QUARTILE = 15
# Between the logs of value added and the wage bill. Among Chile's plants it is about 0.9.
LEAST_CORRELATION = 0.3
# In logs, between the firms' total land and the model's. Among Chile's plants it is 0.08.
MOST_LAND_GAP = 0.2
NO_CAPITAL = (
    f"{CAUTION}The firms have no capital, so they do not identify the effect of a reform, or even "
    "its sign. It follows from the given exponents, and from taking the wedge on capital as zero. "
    "Intervals allow for sampling only."
)
NO_OUTPUT_WEDGE = (
    "The output wedge is taken as zero, and other wedges are measured against value added. Any "
    "error in that, or any true output wedge, passes for them and counts toward a reform's gain."
)
GROSS_OUTPUT = (
    "The firms have gross output. Value added is taken as one share of it in each sector, at which "
    "labour is paid its exponent in total. Differences in the use of materials pass for wedges."
)
ON_OFFER = (
    "The parameters land_mean and land_spread are of the wedges on offer at all sites, which the "
    "model extrapolates from the sites chosen. The moments of those names are of the wedges paid."
)


@dataclass(frozen=True)
class FirmSurvey:
    """The firms that the model is estimated from, and the economy that they imply.

    Attributes:
        firms: Their `sector`, `value_added`, the wedge 1 + τT, any 1 + τK and any 1 − τY, and
            their city's `size` and `quartile`. If they have a `city`, its firms are one cluster.
        quartiles: Of each class of city.
        in_logs: Whether the moments of sorting are means of log value added.
    """

    firms: pd.DataFrame
    quartiles: pd.Series
    economy: Economy
    in_logs: bool

    def require_every_quartile(self, remedy: str) -> None:
        if not self.economy.has_cities:
            return
        unit = "cities with firms" if "city" in self.firms else "firms"
        drawn = (
            self.firms.drop_duplicates(["sector", "city"]) if "city" in self.firms else self.firms
        )
        counts = pd.crosstab(drawn["sector"], drawn["quartile"])
        counts = counts.reindex(columns=range(1, 5), fill_value=0).stack()
        if few := list(counts[counts < FEWEST_IN_QUARTILE].items()):
            (sector, quartile), count = few[0]
            raise InputError(
                f"The sector {sector} has {count} {unit} in quartile {quartile} of city sizes, "
                f"and needs {FEWEST_IN_QUARTILE}. {remedy}"
            )


@dataclass(frozen=True)
class Measurement:
    """How wedges and classes of city are measured, for simulated firms and a user's alike.

    `cities` are the sizes of those that firms can choose, if the run lists them.
    """

    constants: Constants
    rental_rate: float
    classes: int
    in_logs: bool = True
    cities: pd.Series | None = None
    has_output_wedge: bool = True

    @classmethod
    def read(cls, inputs: Inputs) -> "Measurement":
        cities, elasticity = (
            read_cities(inputs) if inputs.has("cities") else (None, WAGE_ELASTICITY)
        )
        constants, rate = read_constants(inputs, elasticity), within(inputs, "rental_rate", 0.1, 0)
        in_logs = inputs.option("moments_in_logs", True, formerly=False)
        return cls(constants, rate, within(inputs, "classes", 12, 3, 101), in_logs, cities)

    def with_wedges(self, firms: pd.DataFrame, shares: pd.DataFrame) -> pd.DataFrame:
        own, sigma = shares.loc[firms["sector"]].set_axis(firms.index), self.constants.elasticity
        base = {"base": firms["value_added"], "base_share": sigma / (sigma - 1)}
        if self.has_output_wedge:
            base = {"base": firms["wage_bill"], "base_share": own["labour_share"]}
            firms = firms.assign(output_wedge=output_wedge(firms["value_added"], sigma, **base))
        found = {
            f"{name}_wedge": factor_wedge(
                self.rental_rate * firms[name], own[f"{name}_share"], **base
            )
            for name in ("land", "capital")
            if name in firms
        }
        return firms.assign(**found)

    def shares_of(self, firms: pd.DataFrame) -> pd.DataFrame:
        totals, sigma = firms.groupby("sector").sum(numeric_only=True), self.constants.elasticity
        costs = totals["value_added"] * (sigma - 1) / sigma
        labour, land = totals["wage_bill"] / costs, self.rental_rate * totals["land"] / costs
        if excessive := list((labour + land)[labour + land >= 1].items()):
            sector, taken = excessive[0]
            raise InputError(
                f"In the sector {sector} of the table firms, labour and land take {taken:.0%} of "
                "costs, which leaves none for capital. Check the units, raise options.elasticity, "
                "or give the exponents in a table named shares."
            )
        return pd.DataFrame(dict(zip(SHARES, (1 - labour - land, labour, land), strict=True)))

    def survey(self, firms: pd.DataFrame, shares: pd.DataFrame) -> FirmSurvey:
        """The survey of firms that have their wedges. With no `city_size`, all are in one class."""
        sizes = firms["city_size"].to_numpy() if "city_size" in firms else np.ones(len(firms))
        known = sizes if self.cities is None else self.cities.to_numpy()
        sizes, known = sizes / known.min(), known / known.min()
        count = self.classes if "city_size" in firms else 1
        classes = size_classes(known.max(), count, None if self.cities is None else known)
        own = nearest_class(sizes, classes)
        quartiles = (quartiles_of_firms if self.in_logs else quartiles_of_sizes)(sizes, classes)
        firms = firms.assign(size=classes["size"][own].array, quartile=quartiles[own].array)
        sold = firms.groupby("sector", sort=False)["value_added"].sum()
        sectors = shares.loc[shares.index.isin(sold.index)].assign(spending_share=sold / sold.sum())
        return FirmSurvey(firms, quartiles, Economy(sectors, classes, self.constants), self.in_logs)


@dataclass(frozen=True)
class Sources:
    """A run's data, real or simulated.

    Attributes:
        prices: The regressions of land prices, if there are sales.
        truth: The parameters by sector, if the firms are simulated.
        printed_sectors, printed_results: The paper's figures, to set beside those of such firms.
    """

    survey: FirmSurvey
    prices: pd.DataFrame | None
    truth: pd.DataFrame | None = None
    printed_sectors: pd.DataFrame | None = None
    printed_results: pd.Series | None = None

    def beside_paper(self, experiment: str, found: dict[str, float]) -> pd.DataFrame | None:
        """Those of the numbers `found` that the paper prints too, if the firms are simulated."""
        if self.printed_results is None or experiment not in self.printed_results:
            return None
        printed = self.printed_results[experiment]
        return pd.DataFrame({"model": pd.Series(found).reindex(printed.index), "paper": printed})


def read_survey(inputs: Inputs, measurement: Measurement) -> FirmSurvey:
    """The survey of the table `firms`."""
    sums, cities = inputs.option("sums", {}), measurement.cities
    gross, has_capital = inputs.option("gross_output", False), inputs.option("has_capital", True)
    measurement = replace(measurement, has_output_wedge=inputs.option("has_output_wedge", True))
    if (gross or not has_capital) and not inputs.has("shares"):
        raise InputError(
            "Firms with no capital, or with gross output, cannot show the exponents of the "
            "factors. Give them in a table named shares."
        )
    located = ["city_size"] if cities is None and inputs.has("firms", "city_size") else []
    amounts = [
        "output" if gross else "value_added",
        "wage_bill",
        *["capital"][:has_capital],
        "land",
    ]
    text = ["sector"] if cities is None else ["sector", "city"]
    only = inputs.option("only", {})
    firms = read_firms(inputs, "firms", text=text, positive=amounts + located, sums=sums, only=only)
    firms = firms.rename(columns={"output": "value_added"})
    if cities is not None:
        complaint = "it is {}, which the table cities lacks. Add that city, or correct its name"
        inputs.require("firms", firms["city"].isin(cities.index), "city", complaint)
        firms["city_size"] = firms["city"].map(cities)
    if digits := within(inputs, "sector_digits", 0, -1):
        firms["sector"] = firms["sector"].str[:digits]
    fewest = within(inputs, "fewest_firms", 50, 19)
    firms = drop_small_groups(inputs, "firms", by_amounts(firms), "sector", fewest)
    given = read_shares(inputs, "shares") if inputs.has("shares") else None
    if given is not None and (absent := sorted(set(firms["sector"]) - set(given.index))):
        raise InputError(f"The table shares has no row for the sector {absent[0]}. Add one.")

    # Tails within a sector do not depend on its exponents, and outliers must not set those.
    ranked = measurement.with_wedges(firms, pd.DataFrame(1.0, firms["sector"].unique(), SHARES))
    wedges = ranked.filter(WEDGES).columns
    firms = trim_tails(inputs, "firms", ranked, wedges, "sector", inputs.option("trim", 0.0))
    shares = measurement.shares_of(firms) if given is None else given
    if given is None:
        inputs.notes += _of_lands_exponent(firms)
    if gross:
        firms["value_added"] *= _value_added_ratio(firms, shares, measurement.constants.elasticity)
        inputs.notes.append(GROSS_OUTPUT)
    if not has_capital:
        inputs.notes.append(NO_CAPITAL)
    inputs.notes += _of_wage_bills(firms) if measurement.has_output_wedge else [NO_OUTPUT_WEDGE]
    if "city_size" in firms:
        inputs.notes.append(ON_OFFER)
    else:
        inputs.notes.append(
            "The firms have no city_size, so all are in one class of city. Agglomeration is not "
            "estimated, and no experiment moves a firm."
        )
    survey = measurement.survey(measurement.with_wedges(firms, shares), shares)
    survey.require_every_quartile(
        "Merge sectors, or raise options.fewest_firms or options.classes. If cities do not differ "
        "in size, remove the column city_size or the table cities."
    )
    return survey


def _of_wage_bills(firms: pd.DataFrame) -> list[str]:
    """A caution if they look like noise, which would pass for wedges that offset each other."""
    logs = np.log(firms[["wage_bill", "value_added"]]).groupby(firms["sector"]).corr()
    found = logs["wage_bill"][:, "value_added"].fillna(0)
    if found.min() >= LEAST_CORRELATION:
        return []
    return [
        f"{CAUTION}In the sector {found.idxmin()}, the logs of the wage bill and of value added "
        f"have a correlation of only {found.min():.2f}. Every wedge is measured against the wage "
        "bill, so error in it passes for wedges, and can reverse a reform's effect. Check that "
        "column, or set options.has_output_wedge to false."
    ]


def _of_lands_exponent(firms: pd.DataFrame) -> list[str]:
    """How far to trust one that is a ratio of totals, which a few giants can set."""
    land, sold, sector = firms["land"], firms["value_added"], firms["sector"]
    error = np.linalg.norm(land / land.sum() - sold / sold.sum())
    notes = [
        "The exponents are from the firms' totals, and intervals take them as known. Land's, over "
        f"all sectors, has a standard error of {error:.0%} of itself, and the gain from removing "
        "land wedges is about proportional to it."
    ]
    logs = np.log(land / sold)
    means = logs.groupby(sector).transform("mean")
    tilts = ((logs - means) * (np.log(sold) + logs / 2)).groupby(sector).transform("mean")
    ratio = land.sum() / (sold * np.exp(means + tilts)).sum()
    if abs(np.log(ratio)) > MOST_LAND_GAP:
        notes.append(
            f"{CAUTION}The firms have {ratio:.2f} times the land of log-normal firms with their "
            "moments, as when a few giants set the totals. The model reads that as a wedge that "
            "all firms share, which distorts the cut in costs and the gain under any land market "
            "but the fixed one. Check the largest firms, or give the exponents in a table named "
            "shares."
        )
    return notes


def _value_added_ratio(firms: pd.DataFrame, shares: pd.DataFrame, sigma: float) -> pd.Series:
    """By firm, the part of its sector's output that leaves labour its exponent's share."""
    totals = firms.groupby("sector")[["wage_bill", "value_added"]].transform("sum")
    labour = firms["sector"].map(shares["labour_share"])
    return output_wedge(totals["value_added"], sigma, base=totals["wage_bill"], base_share=labour)


def read_cities(inputs: Inputs) -> tuple[pd.Series, float]:
    """The sizes in the table `cities`, by name, and the elasticity of any wages to them."""
    numbers = ["size", "wage"] if inputs.has("cities", "wage") else ["size"]
    rows = inputs.table("cities", keys="city", numbers=numbers)
    for column in numbers:
        good = np.isfinite(rows[column]) & (rows[column] > 0)
        inputs.require("cities", good, column, "it is {}, but must be positive")
    if rows["size"].nunique() < 4:
        raise InputError("The table cities has fewer than four sizes. Add cities, or remove it.")
    sizes, logs = rows["size"].set_axis(rows["city"]), np.log(rows[numbers])
    if "wage" not in logs:
        return sizes, WAGE_ELASTICITY
    elasticity = float(np.polyfit(logs["size"], logs["wage"], 1)[0])
    inputs.notes.append(
        f"Among the {len(rows):,} cities, wages have an elasticity of {elasticity:.3f} to size."
    )
    return sizes, elasticity


def read_shares(inputs: Inputs, name: str) -> pd.DataFrame:
    """Exponents by sector. They are scaled to sum to 1, as rounded figures may not."""
    rows = inputs.table(name, keys="sector", numbers=SHARES)
    for column in SHARES:
        inputs.require(name, rows[column] > 0, column, "it is {}, but must be positive")
    total = rows[SHARES].sum(axis=1)
    complaint = "it is {}, and the three shares do not sum to 1. Correct one"
    inputs.require(name, (total - 1).abs() < 0.02, SHARES[0], complaint)
    return rows[SHARES].div(total, axis=0).set_axis(rows["sector"])
