"""From a run's data to the model of each year (Pei's section 5).

The structure is the shares and elasticities that do not change over time. Prices come from gravity,
and then the fundamentals in closed form.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mpec.arrays import Floats
from mpec.errors import InputError, listing
from mpec.files.reading.cells import advice
from mpec.models.trade.closed_form import DEFICITS, Fundamentals, fundamentals_in_closed_form
from mpec.models.trade.data import Dataset, Year, read_distances
from mpec.models.trade.economy import Economy, ratio, where
from mpec.models.trade.equations import TradeModel
from mpec.models.trade.input_output import Form, LongTable
from mpec.models.trade.moments import Prices, add_moments, gravity_prices
from mpec.study.inputs import Inputs
from mpec.study.parts.options import id_among, one_of, within

BY_SECTOR = ("trade_elasticity", "capital_share", "land_share", "income_elasticity")


class Calibration:
    """Every year of the data, calibrated step by step. `year` is the one that the run solves."""

    def __init__(self, inputs: Inputs, forms: Callable[[str], Form] | None = None) -> None:
        self.data = data = Dataset(inputs, forms)
        self.in_changes = one_of(inputs, "form", ["changes", "levels"]) == "changes"
        self.averaged = one_of(inputs, "shares", ["own", "average"]) == "average"
        self.deficits = one_of(inputs, "deficits", DEFICITS)
        self.year = list(data.years)[-1]
        gdp = data.years[self.year].accounts.value_added.sum(axis=1)
        lender = None
        if self.deficits == "ratio":
            lender = id_among(inputs, "lender", data.regions, data.regions[gdp.argmax()])
        self.prices: dict[str | None, Prices] = {}
        self.years: dict[str | None, Fundamentals] = {}
        if not self.in_changes:
            self._given = _given_prices(data)
            priced = np.isfinite(self._given[self.year]).sum(axis=1)
            best_known = data.regions[np.lexsort([gdp, priced])[-1]]
            reference = id_among(inputs, "reference", data.regions, best_known)
            distance = read_distances(inputs, data.regions, data.sizes)
            anchor = data.regions.index(reference)
        first: Economy | None = None
        for year, observed in data.years.items():
            shares = list(data.years.values()) if self.averaged else [observed]
            economy = replace(_structure(data, shares, self.in_changes), lender=lender)
            price = np.ones_like(economy.productivity)
            if not self.in_changes:
                self.prices[year] = gravity_prices(
                    observed.accounts, economy.trade_elasticity, self._given[year], distance, anchor
                )
                price = self.prices[year].price
            self.years[year] = fundamentals_in_closed_form(
                economy, observed, price, self.deficits, first
            )
            first = first or (self.years[year].economy if self.averaged else None)
        self.notes = list(self._notes())
        inputs.note_once(*self.notes)

    @property
    def departs_from_data(self) -> bool:
        """Whether the options keep the data from being an equilibrium of the model."""
        return self.deficits == "balanced" or (self.averaged and len(self.years) > 1)

    def model(self, year: str | None) -> tuple[TradeModel, dict[str, float] | None]:
        """A year's model, started at the data; and in levels, the joint calibration's targets."""
        model = TradeModel(self.years[year].economy, self.years[year].observed)
        if self.in_changes:
            return model, None
        return model, add_moments(model, self.data.years[year], self.prices[year])

    def gravity_table(self) -> pd.DataFrame:
        rows = [
            (year or "all", self.data.sectors[j], slope, int(prices.regressions[j].routes.sum()))
            for year, prices in self.prices.items()
            for j, slope in prices.distance_elasticity.items()
        ]
        columns = ["year", "sector", "log_distance", "flows"]
        return pd.DataFrame(rows, columns=columns).set_index(columns[:2])

    def _notes(self) -> Iterator[str]:
        """What the data leave to assumption."""
        data = self.data
        yield from data.substitutes()
        yield from data.doubts()
        if len(gaps := data.imbalances()):
            world = sum(each.accounts.spending.sum() for each in data.years.values())
            yield (
                f"The data do not balance: the gaps in imbalances.csv add up to "
                f"{gaps['gap'].abs().sum() / world:.1%} of world spending. Only shares and value "
                "added are taken from them, so the baseline is the model's and not the data's."
            )
        for year, prices in self.prices.items():
            if cells := where(prices.assumed, data.regions, data.sectors):
                named = (f"{region} ({sector})" for region, sector in cells)
                is_always = all((x.assumed == prices.assumed).all() for x in self.prices.values())
                yield (
                    f"With no price given{'' if is_always else f' in {year}'}, it is taken as 1 at "
                    f"{listing(named, 4)}. Productivity is measured against that assumption."
                )
            given = np.isfinite(self._given[year])
            if replaced := [data.regions[n] for n, j in prices.from_gravity() if given[n, j]]:
                yield (
                    f"Gravity replaces prices given for {listing(dict.fromkeys(replaced), 4)}. "
                    "Only the reference's count in a sector where some region has none."
                )
            labour = data.years[year].labour
            if names := where(~labour.counted, labour.markets.names):
                yield (
                    f"With no employment given for {listing(names, 4)}, growth in labour there "
                    "counts as productivity."
                )
            economy = self.years[year].economy
            if below := where(economy.trade_cost < 1 - 1e-9, *economy.names("rrs")):
                named = (f"{sector} from {seller} to {buyer}" for buyer, seller, sector in below)
                when = f" in {year}" if year else ""
                yield f"The cost of trade is below 1{when} for {listing(named, 3)}."


def _given_prices(data: Dataset) -> dict[str | None, Floats]:
    if not data.inputs.has("prices"):
        return dict.fromkeys(data.years, np.full((len(data.regions), len(data.sectors)), np.nan))
    table = LongTable(data.inputs, "prices", ["region", "sector"])
    table.at_least(0, "price", strictly=True)
    axes = {"region": data.regions, "sector": data.sectors}
    read = partial(table.array, "price", axes=axes, needed=False, otherwise=np.nan)
    return {year: read(data.source(year, "prices")) for year in data.years}


def _structure(data: Dataset, years: Sequence[Year], in_changes: bool) -> Economy:
    """An economy with the average shares of these years, and as yet no frictions."""
    inputs, accounts = data.inputs, [year.accounts for year in years]
    producing = sum(each.costs > 0 for each in accounts)[:, None, :]  # type: ignore[index]
    input_share = ratio(sum(each.input_shares for each in accounts), producing)
    value_added = 1 - input_share.sum(axis=1)
    given = _by_sector(inputs, data.sectors)
    capital, land = given.pop("capital_share"), given.pop("land_share")
    if not ((capital >= 0) & (land >= 0) & (capital + land < 1)).all():
        raise InputError(
            "capital_share and land_share are shares of value added. Neither may be negative, and "
            "together they must leave some to labour."
        )
    ranges = {"housing_share": (0, 1), "substitution": (0.01, 100)}
    if inputs.has("migration"):
        ranges["migration_elasticity"] = (0.01, 100)
    options = {x: within(inputs, x, getattr(Economy, x), *ranges[x], closed=True) for x in ranges}
    if options["substitution"] == 1 and (given["income_elasticity"] != 1).any():
        raise InputError(
            "Income elasticities have no effect in Cobb-Douglas demand. Set options.substitution "
            "to a number other than 1."
        )
    return Economy(
        regions=data.regions,
        sectors=data.sectors,
        home=data.home,
        markets=years[0].labour.markets,
        in_changes=in_changes,
        labour_share=value_added * (1 - capital - land),
        capital_share=value_added * capital,
        land_share=value_added * land,
        input_share=input_share,
        final_share=np.mean([each.final_shares for each in accounts], axis=0),
        **given,
        **options,
    )


def _by_sector(inputs: Inputs, sectors: Sequence[str]) -> dict[str, Any]:
    """A column of the table `sectors`, or else an option for all of them."""
    table = LongTable(inputs, "sectors", ["sector"]) if inputs.has("sectors") else None
    if table and not any(map(table.has, BY_SECTOR)):
        raise table.error(
            f"there is none of the columns {listing(BY_SECTOR)}. Rename a column, or "
            + advice('the like of columns = { trade_elasticity = "theta" }')
        )

    def read(name: str, default: float) -> Floats:
        if not (table and table.has(name)):
            if name == "trade_elasticity" and not inputs.has_option(name):
                note = f"No trade_elasticity is given, so it is {default:g} in every sector."
                inputs.note_once(note)
            return np.full(len(sectors), inputs.option(name, default))
        if inputs.has_option(name):
            raise table.error(f"{name} is a column, and it is an option too. Keep one")
        table.at_least(0, name, strictly=name.endswith("elasticity"))
        return table.array(name, None, {"sector": sectors})

    return {name: read(name, getattr(Economy, name)) for name in BY_SECTOR}
