"""A run's tables: read, aggregated, merged and balanced, with the distances between regions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pyproj import Geod

from mpec.arrays import Floats
from mpec.errors import InputError, listing
from mpec.models.trade.accounts import (
    Accounts,
    Adjustments,
    Grouping,
    aggregated,
    balanced,
    imbalances,
    merged,
    regional_accounts,
    require_balanced,
    require_not_negative,
    sized_by_trade,
)
from mpec.models.trade.economy import where
from mpec.models.trade.input_output import LongForm, LongTable, MatrixForm
from mpec.models.trade.labour import Census, Labour, uncounted
from mpec.study.inputs import Inputs
from mpec.study.parts.options import one_of

REGIONAL = "regional_"
# The model has up to four unknowns for each region and sector, and factorises their Jacobian.
MOST_CELLS = 3000
# Inputs are about half of sales in real tables.
FEW_INPUTS = 0.01


@dataclass(frozen=True)
class Year:
    """A year's data."""

    accounts: Accounts
    labour: Labour


class Dataset:
    """The data of each year. `years` has one entry, under None, if the tables have no year.

    `sizes` are the last year's GDPs of the regions before they were grouped.
    """

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.adjustments, self.sizes = inputs, Adjustments(), dict[str, float]()
        self._balance = one_of(inputs, "balance", ["check", "adjust", "keep"])
        self._tolerance = inputs.option("balance_tolerance", 1e-4)
        self._region_groups = self._groups("region_groups", "region")
        self.world, self._regional = _form(inputs), None
        if inputs.has(f"{REGIONAL}trade") or inputs.has(f"{REGIONAL}table"):
            self._country, abroad = inputs.option("split"), inputs.option("abroad", "abroad")
            self._regional = _form(inputs, REGIONAL, abroad)
            if self._country not in self.world.regions:
                raise InputError(f"{self.world.source} has no '{self._country}' to split.")
            if self._region_groups:
                self._region_groups |= {self._country: self._country, abroad: abroad}
        self._sectors = self._grouping("sector_groups", self.world.sectors)
        self.sectors = self._sectors.groups
        self.census = Census(inputs, self.sectors) if inputs.has("employment") else None
        if inputs.has("migration") and not self.census:
            raise InputError("Migration needs the table `employment` too. Add it.")
        accounts = {year: self._accounts(year) for year in self._years()}
        self.regions = next(iter(accounts.values())).regions
        self.years = {year: Year(each, self._labour(year)) for year, each in accounts.items()}
        self.home = self._home()
        inputs.notes += self.adjustments.summary()

    def imbalances(self) -> pd.DataFrame:
        """The imbalances that were kept."""
        found = {
            year or "": imbalances(each.accounts, self._tolerance)
            for year, each in self.years.items()
        }
        return pd.concat(found, names=["year"]) if None not in self.years else found[""]

    def _years(self) -> Sequence[str | None]:
        known = self.world.years
        years = list(map(str, self.inputs.option("years", []))) or sorted(known)
        if absent := [year for year in years if year not in known]:
            raise InputError(
                f"options.years has {listing(absent)}, but {self.world.source} has "
                f"{listing(known) or 'no column year'}."
            )
        return years or [None]

    def _accounts(self, year: str | None) -> Accounts:
        adjustments = self.adjustments.of(year)
        accounts = self._grouped(self._read(self.world, year), self._sectors, adjustments)
        if self._regional:
            if self._balance != "keep":
                accounts = balanced(accounts, adjustments)
            accounts = merged(accounts, self._regions(accounts, year), self._country, adjustments)
        if len(set(accounts.regions)) < len(accounts.regions):
            raise InputError("A region and a country have the same name. Rename one.")
        if accounts.sales.size > MOST_CELLS:
            raise InputError(
                f"{len(accounts.regions)} regions by {len(accounts.sectors)} sectors is more than "
                f"the {MOST_CELLS:,} cells that the trade model takes. Group some of them."
            )
        if self._balance != "keep":
            return balanced(accounts, adjustments)
        require_not_negative(accounts, self.world.source)
        return accounts

    def _read(self, form: LongForm | MatrixForm, year: str | None) -> Accounts:
        accounts = form.accounts(year)
        if form.in_shares:
            accounts = sized_by_trade(accounts)
        self.inputs.note_once(*_account_warnings(accounts))
        if self._balance == "check" and not form.in_shares:
            source = form.source + (f", in {year}," if year else "")
            own = accounts if form is self.world else _without_abroad(accounts)
            require_balanced(own, self._tolerance, source)
            require_not_negative(own, source)
        return accounts

    def _regions(self, world: Accounts, year: str | None) -> Accounts:
        form, adjustments = self._regional, self.adjustments.of(year)
        assert form is not None
        name = f"{REGIONAL}sector_groups"
        sectors = self._grouping(name if self.inputs.has(name) else "sector_groups", form.sectors)
        if isinstance(form, LongForm) and form.in_shares:
            if not self.census:
                raise InputError("Regional shares need the table `employment`, for sizes.")
            shares = form.shares(year)
            if form.sectors:
                shares = shares[..., _order(form.sectors, self.sectors, form.source)]
            shares = np.broadcast_to(shares, (*shares.shape[:2], len(self.sectors)))
            sizes = self.census.sizes(year, form.regions[:-1])
            regional = regional_accounts(
                world, self._country, form.regions, shares, sizes, adjustments
            )
            sectors = Grouping.of(self.sectors, {})
        else:
            regional = self._read(form, year)
            order = _order(sectors.groups, self.sectors, form.source)
            sectors = Grouping(self.sectors, sectors.matrix[order])
        return self._grouped(regional, sectors, adjustments, last=form.regions[-1])

    def _grouped(
        self,
        accounts: Accounts,
        sectors: Grouping,
        adjustments: Adjustments,
        last: str | None = None,
    ) -> Accounts:
        self.sizes |= dict(zip(accounts.regions, accounts.value_added.sum(axis=1), strict=True))
        groups = {name: group for name, group in self._region_groups.items() if name != last}
        self._require_listed("region_groups", self._region_groups, accounts.regions)
        return aggregated(accounts, Grouping.of(accounts.regions, groups), sectors, adjustments)

    def _grouping(self, table: str, sectors: Sequence[str]) -> Grouping:
        groups = self._groups(table, "sector")
        self._require_listed(table, groups, [x for x in sectors if x not in groups.values()])
        return Grouping.of(sectors, groups)

    def _groups(self, table: str, key: str) -> dict[str, str]:
        if not self.inputs.has(table):
            return {}
        rows = self.inputs.table(table, keys=key, text="group", numbers=[])
        return dict(zip(rows[key], rows["group"], strict=True))

    def _require_listed(self, table: str, groups: Mapping[str, str], names: Sequence[str]) -> None:
        if groups and (absent := [name for name in names if name not in groups]):
            raise InputError(
                f"{self.inputs.path(table)} gives no group for {listing(absent)}. Add them."
            )

    def _labour(self, year: str | None) -> Labour:
        if not self.census:
            return uncounted(self.regions, self.sectors)
        by_sector = one_of(self.inputs, "markets", ["region", "sector"]) == "sector"
        return self.census.labour(year, self.regions, self._region_groups, by_sector)

    def _home(self) -> list[str]:
        """The split country's regions, or those with migration, unless the run names others."""
        names = self._regional.regions[:-1] if self._regional else []
        if self.census and self.census.migration and not names:
            names = self.census.migration.members("origin", "destination")
        own = {self._region_groups.get(name, name) for name in names}
        home = self.inputs.option("home", list[str]()) or [x for x in self.regions if x in own]
        if strange := [name for name in home if name not in self.regions]:
            raise InputError(
                f"options.home has {listing(strange)}, but the regions are {listing(self.regions)}."
            )
        return list(dict.fromkeys(home))


def _form(inputs: Inputs, prefix: str = "", abroad: str | None = None) -> LongForm | MatrixForm:
    return (MatrixForm if inputs.has(f"{prefix}table") else LongForm)(inputs, prefix, abroad)


def _order(given: Sequence[str], wanted: Sequence[str], source: str) -> list[int]:
    if set(given) != set(wanted):
        raise InputError(
            f"{source} has the sectors {listing(given)}, but the world table {listing(wanted)}. "
            "Bring both into the same groups."
        )
    return list(map(given.index, wanted))


def _without_abroad(regional: Accounts) -> Accounts:
    """Abroad has no accounts of its own to check, so it is given some that balance."""
    inputs, value_added, final = (
        each.copy() for each in (regional.inputs, regional.value_added, regional.final_demand)
    )
    inputs[-1], value_added[-1], final[-1] = 0, regional.sales[-1], regional.spending[-1]
    return replace(regional, inputs=inputs, value_added=value_added, final_demand=final)


def read_distances(
    inputs: Inputs, regions: Sequence[str], sizes: Mapping[str, float]
) -> Floats | None:
    """A table's distances, or averages over members weighted by `sizes` (Pei's 40), or None."""
    if inputs.has("distances"):
        table = LongTable(inputs, "distances", ["importer", "exporter"])
        away = table.keys["importer"] != table.keys["exporter"]
        table.require(~away | (table.numbers("distance") > 0), "distance", "'{}' must be positive")
        axes, needed = dict.fromkeys(table.keys, regions), ~np.eye(len(regions), dtype=bool)
        return table.array("distance", None, axes, needed=needed)
    if not inputs.has("region_groups", "lon"):
        return None
    places = inputs.table(
        "region_groups", keys="region", text="group", numbers=["lon", "lat"], may_be_empty=True
    )
    for name, limit in (("lon", 180), ("lat", 90)):
        inputs.require("region_groups", ~(places[name].abs() > limit), name, "{} is not in degrees")
    places = places[places["region"].isin(list(sizes))].dropna()
    is_member = np.equal.outer(list(regions), places["group"].tolist())
    weights = is_member * places["region"].map(sizes).to_numpy()
    if unplaced := where(weights.sum(axis=1) == 0, regions):
        raise InputError(
            f"In {inputs.path('region_groups')}, no member of {unplaced[0]} has a lon and a lat. "
            "Give them, or give the table `distances`."
        )
    weights = weights / weights.sum(axis=1, keepdims=True)
    lon, lat = (np.meshgrid(places[name], places[name]) for name in ("lon", "lat"))
    metres = Geod(ellps="WGS84").inv(lon[0], lat[0], lon[1], lat[1])[2]
    return weights @ metres @ weights.T / 1000


def tariff_warnings(tariffs: Floats, which: str) -> Iterator[str]:
    """A note if tariffs seem to be in percent."""
    if len(levied := tariffs[tariffs > 0]) and (usual := np.median(levied)) >= 1:
        yield (
            f"The median of {which} is {usual:g}, which is read as {100 * usual:,.0f}%. If they "
            "are percentages, divide them by 100."
        )


def _account_warnings(accounts: Accounts) -> Iterator[str]:
    yield from tariff_warnings(accounts.tariff, "the baseline's tariffs")
    if 0 < (share := accounts.inputs.sum() / accounts.sales.sum()) < FEW_INPUTS:
        yield f"Inputs are only {100 * share:.2g}% of sales. Check that both have the same unit."
