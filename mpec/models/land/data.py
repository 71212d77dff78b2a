"""From a table of firms to factor shares, wedges and classes of city.

Labour is the base factor, so the wedges are those of section 6.2 of Fei (2020). A sector's exponent
of labour or land is σ / (σ − 1) times that factor's share of its value added. Capital has the rest.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpec.errors import InputError
from mpec.models.land.economy import (
    Constants,
    Economy,
    nearest_class,
    quartile_of_classes,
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

AMOUNTS = ["value_added", "wage_bill", "capital", "land"]
SHARES = ["capital_share", "labour_share", "land_share"]
WEDGES = ["land_wedge", "capital_wedge", "output_wedge"]
# With fewer, a redraw of the sample could well leave a quartile empty.
FEWEST_IN_QUARTILE = 15


@dataclass(frozen=True)
class FirmSurvey:
    """The firms that the model is estimated from, and the economy that they imply.

    Attributes:
        firms: Their `sector`, `value_added`, the three wedges as 1 + τT, 1 + τK and 1 − τY, and
            their city's `size` and `quartile`.
        quartiles: Of each class of city.
    """

    firms: pd.DataFrame
    quartiles: pd.Series
    economy: Economy

    def require_every_quartile(self, remedy: str) -> None:
        if not self.economy.has_cities:
            return
        counts = pd.crosstab(self.firms["sector"], self.firms["quartile"])
        counts = counts.reindex(columns=range(1, 5), fill_value=0).stack()
        if few := list(counts[counts < FEWEST_IN_QUARTILE].items()):
            (sector, quartile), count = few[0]
            raise InputError(
                f"The sector {sector} has {count} firms in quartile {quartile} of city sizes, and "
                f"needs {FEWEST_IN_QUARTILE}. {remedy}"
            )


@dataclass(frozen=True)
class Measurement:
    """How wedges and classes of city are measured, for simulated firms and a user's alike."""

    constants: Constants
    rental_rate: float
    classes: int

    @classmethod
    def read(cls, inputs: Inputs) -> "Measurement":
        constants, rate = read_constants(inputs), within(inputs, "rental_rate", 0.1, 0)
        return cls(constants, rate, within(inputs, "classes", 12, 3, 101))

    def with_wedges(self, firms: pd.DataFrame, shares: pd.DataFrame) -> pd.DataFrame:
        own = shares.loc[firms["sector"]].set_axis(firms.index)
        base = {"base": firms["wage_bill"], "base_share": own["labour_share"]}
        found = {
            f"{name}_wedge": factor_wedge(
                self.rental_rate * firms[name], own[f"{name}_share"], **base
            )
            for name in ("land", "capital")
        }
        kept = output_wedge(firms["value_added"], self.constants.elasticity, **base)
        return firms.assign(**found, output_wedge=kept)

    def shares_of(self, firms: pd.DataFrame) -> pd.DataFrame:
        totals, sigma = firms.groupby("sector")[AMOUNTS].sum(), self.constants.elasticity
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
        sizes = sizes / sizes.min()
        classes = size_classes(sizes.max(), self.classes if "city_size" in firms else 1)
        own, quartiles = nearest_class(sizes, classes), quartile_of_classes(sizes, classes)
        firms = firms.assign(size=classes["size"][own].array, quartile=quartiles[own].array)
        sold = firms.groupby("sector", sort=False)["value_added"].sum()
        sectors = shares.loc[shares.index.isin(sold.index)].assign(spending_share=sold / sold.sum())
        return FirmSurvey(firms, quartiles, Economy(sectors, classes, self.constants))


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
    located = ["city_size"] if inputs.has("firms", "city_size") else []
    firms = read_firms(
        inputs,
        "firms",
        text=["sector"],
        positive=AMOUNTS + located,
        sums=inputs.option("sums", {}),
        only=inputs.option("only", {}),
    )
    if digits := within(inputs, "sector_digits", 0, -1):
        firms["sector"] = firms["sector"].str[:digits]
    fewest = within(inputs, "fewest_firms", 50, 19)
    firms = drop_small_groups(inputs, "firms", by_amounts(firms), "sector", fewest)
    given = read_shares(inputs, "shares") if inputs.has("shares") else None
    if given is not None and (absent := sorted(set(firms["sector"]) - set(given.index))):
        raise InputError(f"The table shares has no row for the sector {absent[0]}. Add one.")

    # Tails within a sector do not depend on its exponents, and outliers must not set those.
    ranked = measurement.with_wedges(firms, pd.DataFrame(1.0, firms["sector"].unique(), SHARES))
    firms = trim_tails(inputs, "firms", ranked, WEDGES, "sector", inputs.option("trim", 0.0))
    shares = measurement.shares_of(firms) if given is None else given
    if not located:
        inputs.notes.append(
            "The firms have no city_size, so all are in one class of city. Agglomeration is not "
            "estimated, and no experiment moves a firm."
        )
    survey = measurement.survey(measurement.with_wedges(firms, shares), shares)
    survey.require_every_quartile(
        "Merge sectors, or raise options.fewest_firms or options.classes. If cities do not differ "
        "in size, remove the column city_size."
    )
    return survey


def read_shares(inputs: Inputs, name: str) -> pd.DataFrame:
    """Exponents by sector. They are scaled to sum to 1, as rounded figures may not."""
    rows = inputs.table(name, keys="sector", numbers=SHARES)
    for column in SHARES:
        inputs.require(name, rows[column] > 0, column, "it is {}, but must be positive")
    total = rows[SHARES].sum(axis=1)
    complaint = "it is {}, and the three shares do not sum to 1. Correct one"
    inputs.require(name, (total - 1).abs() < 0.02, SHARES[0], complaint)
    return rows[SHARES].div(total, axis=0).set_axis(rows["sector"])
