"""From a run's data to the model of each year."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

import mpec
from mpec.arrays import Floats
from mpec.errors import listing, suggestion
from mpec.models.trade import gravity
from mpec.models.trade.economy import Economy
from mpec.models.trade.inversion import DEFICITS, Inverted, inverted
from mpec.models.trade.joint import add_moments
from mpec.models.trade.layout import where
from mpec.models.trade.model import TradeModel
from mpec.models.trade.structure import structure
from mpec.models.trade.tables.dataset import Dataset
from mpec.models.trade.tables.distances import read_distances
from mpec.models.trade.tables.grid import Grid
from mpec.study.parts.options import one_of


class Calibration:
    """Every year of the data, calibrated step by step. `year` is the one that the run solves."""

    def __init__(self, inputs: mpec.Inputs) -> None:
        self.data = data = Dataset(inputs)
        self.in_changes = one_of(inputs, "form", ["changes", "levels"]) == "changes"
        self.averaged = one_of(inputs, "shares", ["own", "average"]) == "average"
        self.deficits = one_of(inputs, "deficits", DEFICITS)
        self.year = list(data.years)[-1]
        gdp = data.years[self.year].accounts.value_added.sum(axis=1)
        lender = None
        if self.deficits == "ratio":
            lender = self._region("lender", data.regions[gdp.argmax()])
        self.prices: dict[str | None, gravity.Prices] = {}
        self.years: dict[str | None, Inverted] = {}
        if not self.in_changes:
            priced = np.isfinite(self._given_prices(self.year)).sum(axis=1)
            best_known = data.regions[np.lexsort([gdp, priced])[-1]]
            self._reference = data.regions.index(self._region("reference", best_known))
            self._distance = read_distances(inputs, data.regions, data.sizes)
        first: Economy | None = None
        for year, observed in data.years.items():
            shares = list(data.years.values()) if self.averaged else [observed]
            economy = replace(structure(data, shares, self.in_changes), lender=lender)
            price = np.ones_like(economy.productivity)
            if not self.in_changes:
                self.prices[year] = self._prices(year, economy.trade_elasticity)
                price = self.prices[year].price
            self.years[year] = inverted(economy, observed, price, self.deficits, first)
            first = first or (self.years[year].economy if self.averaged else None)
        inputs.note_once(*self._notes())

    def model(self, year: str | None) -> tuple[TradeModel, dict[str, float] | None]:
        """Started at the data; and in levels, the targets of the joint calibration."""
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

    def _prices(self, year: str | None, elasticity: Floats) -> gravity.Prices:
        accounts, given = self.data.years[year].accounts, self._given_prices(year)
        return gravity.prices(accounts, elasticity, given, self._distance, self._reference)

    def _given_prices(self, year: str | None) -> Floats:
        data = self.data
        if not data.inputs.has("prices"):
            return np.full((len(data.regions), len(data.sectors)), np.nan)
        table = Grid(data.inputs, "prices", ["region", "sector"])
        table.at_least(0, "price", strictly=True)
        axes = {"region": data.regions, "sector": data.sectors}
        return table.array("price", year, axes, needed=False, otherwise=np.nan)

    def _region(self, option: str, default: str) -> str:
        if (name := self.data.inputs.option(option, default)) not in self.data.regions:
            hint = suggestion(name, self.data.regions)
            raise mpec.InputError(f"options.{option} is '{name}', which is no region. {hint}")
        return name

    def _notes(self) -> Iterator[str]:
        data = self.data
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
                yield (
                    f"With no price given, it is taken as 1 at {listing(named, 4)}. "
                    "Productivity is measured against that assumption."
                )
            given = np.isfinite(self._given_prices(year))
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
            if below := int((self.years[year].economy.trade_cost < 1 - 1e-9).sum()):
                yield f"{below} of the trade costs{f' of {year}' * bool(year)} are below 1."
