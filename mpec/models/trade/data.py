"""A run's tables: read, aggregated, merged and balanced, with the distances between regions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise
from typing import Any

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
from mpec.models.trade.input_output import REGIONAL, Form, LongForm, LongTable, read_form
from mpec.models.trade.labour import Census, Labour, uncounted
from mpec.study.inputs import Inputs
from mpec.study.parts.options import one_of

# The model has up to four unknowns for each region and sector, and factorises their Jacobian.
MOST_CELLS = 3000
# Inputs are about half of sales in real tables.
FEW_INPUTS = 0.01
# Units differ by a thousand. Real years, and real countries' GDP per worker, differ by less.
OTHER_UNIT = 200
# What a year may take from another year, with the note that says so.
BORROWED = {
    "input_output": "The input shares of {year} are those of {source}.",
    "regional_trade": (
        "Internal trade in {year} is that of {source}, scaled to the year's totals. So neither it "
        "nor its costs are identified in {year}: their changes come from that scaling alone."
    ),
    "prices": "The given prices of {year} are those of {source}.",
}


@dataclass(frozen=True)
class Year:
    """A year's data."""

    accounts: Accounts
    labour: Labour


class Dataset:
    """The data of each year. `years` has one entry, under None, if the tables have no year.

    `sizes` are the latest GDPs of the regions before they were grouped. `forms` reads a table of
    trade by its name, so that an experiment can add its own and read none twice.
    """

    def __init__(self, inputs: Inputs, forms: Callable[[str], Form] | None = None) -> None:
        self.forms = forms or cache(partial(read_form, inputs))
        self.inputs, self.adjustments, self.sizes = inputs, Adjustments(), dict[str, float]()
        self._balance = one_of(inputs, "balance", ["check", "adjust", "keep"])
        self._tolerance = inputs.option("balance_tolerance", 1e-4)
        self._region_groups = self._groups("region_groups", "region")
        self.world, self._regional = self.forms("trade"), None
        if inputs.has(f"{REGIONAL}trade") or inputs.has(f"{REGIONAL}table"):
            self._country, abroad = inputs.option("split"), inputs.option("abroad", "abroad")
            self._regional = self.forms(f"{REGIONAL}trade")
            if self._country not in self.world.regions:
                raise InputError(f"{self.world.source} has no '{self._country}' to split.")
            if self._region_groups:
                self._region_groups |= {self._country: self._country, abroad: abroad}
        self._sources = _read_sources(inputs, bool(self._regional))
        self._sectors = self._grouping("sector_groups", self.world.sectors)
        self.sectors = self._sectors.groups
        self.census = Census(inputs, self.sectors) if inputs.has("employment") else None
        for name in ("migration", "national_employment"):
            if inputs.has(name) and not self.census:
                raise InputError(f"The table `{name}` needs the table `employment` too. Add it.")
        accounts = {year: self._accounts(year) for year in self._years()}
        self.regions = next(iter(accounts.values())).regions
        self.years = {year: Year(each, self._labour(year)) for year, each in accounts.items()}
        self.home = self._home()
        inputs.note_once(*self.adjustments.summary())

    def source(self, year: str | None, part: str) -> str | None:
        """The year whose `part` of the data stands for this one's."""
        return self._sources.get(year, {}).get(part, year)

    def trade_table(self, year: str | None) -> str:
        """The name of the table that has this year's trade."""
        return self._sources.get(year, {}).get("trade", "trade")

    def substitutes(self) -> Iterator[str]:
        """A sentence on each thing that a year has from another table or year."""
        tables = {year: self.trade_table(year) for year in self.years}
        for table in dict.fromkeys(x for x in tables.values() if x != "trade"):
            yield (
                f"Trade in {listing([year for year in tables if tables[year] == table])} is from "
                f"the table {table}, and value added and final demand are its remainders."
            )
        for earlier, later in pairwise(tables):
            if tables[earlier] != tables[later]:
                yield (
                    f"Trade is from the table {tables[earlier]} in {earlier}, and from "
                    f"{tables[later]} in {later}. Whatever sets the two sources apart counts as a "
                    "change in productivity or in the costs of trade."
                )
        by_year = {"sources": self._sources, "census_years": self.census and self.census.years}
        for name, years in by_year.items():
            for year in (x for x in years or () if x not in self.years):
                yield f"The run does not read the year {year}, so options.{name}.{year} is unused."
        for year in self.years:
            for part, note in BORROWED.items():
                if (source := self.source(year, part)) != year:
                    yield note.format(year=year, source=source)
            if self.census and (source := self.census.year(year)) != year:
                yield f"The census of {source} stands for {year}."

    def doubts(self) -> Iterator[str]:
        """A sentence on each sign that the tables do not belong together."""
        sales = {year: each.accounts.sales.sum() for year, each in self.years.items()}
        yield from _unit_warnings("The world's sales in", sales, "trade")
        for year, each in self.years.items():
            if (table := self.trade_table(year)) != "trade":
                yield from tariff_warnings(each.accounts.tariff, f"the tariffs of {table}")
                if self.inputs.has("trade", "tariff") and not each.accounts.tariff.any():
                    yield f"The table {table} gives no tariffs, so {year} has none."
        if self.census:
            yield from self._doubts_on_workers(self.census)

    def _doubts_on_workers(self, census: Census) -> Iterator[str]:
        labour = {year: each.labour for year, each in self.years.items()}
        totals = {year: each.workers[each.counted].sum() for year, each in labour.items()}
        yield from _unit_warnings("The numbers of workers in", totals, "employment")
        last = [*self.years.values()][-1]
        workers = last.labour.markets.by_region_total(last.labour.workers * last.labour.counted)
        gdp = zip(self.regions, last.accounts.value_added.sum(axis=1), workers, strict=True)
        counted = {region: total / count for region, total, count in gdp if count}
        yield from _unit_warnings("GDP per worker in", counted, "employment")
        for group in counted:
            if absent := self._without_workers(group, {*census.regions, *census.countries}):
                yield (
                    f"No table of employment has a row for {listing(absent)}. Unless another name "
                    f"stands for it there, the group {group} lacks those workers."
                )

    def _without_workers(self, group: str, listed: set[str]) -> list[str]:
        """The members of a group that have trade, and are not `listed` with their workers."""
        forms = [*(self.forms(self.trade_table(year)) for year in self.years), self._regional]
        traders = dict.fromkeys(x for form in forms if form for x in form.regions)
        others = {x for x in listed - traders.keys() if self._region_groups.get(x, x) == group}
        if group in others:  # One row counts them all.
            return []
        absent = [x for x in traders if self._region_groups.get(x) == group and x not in listed]
        # One with the group's own name is a rest of the world, which the others make up.
        return [x for x in absent if not (others and x.casefold() == group.casefold())]

    def imbalances(self) -> pd.DataFrame:
        """The imbalances that were kept."""
        found = {
            year or "": imbalances(each.accounts, self._tolerance)
            for year, each in self.years.items()
        }
        return pd.concat(found, names=["year"]) if None not in self.years else found[""]

    def _years(self) -> Sequence[str | None]:
        added = [year for year, parts in self._sources.items() if year and "trade" in parts]
        known = list(dict.fromkeys([*self.world.years, *added]))
        years = list(map(str, self.inputs.option("years", []))) or sorted(known)
        if absent := [year for year in years if year not in known]:
            raise InputError(
                f"options.years has {listing(absent)}, but {self.world.source} has "
                f"{listing(known) or 'no column year'}."
            )
        return years or [None]

    def _accounts(self, year: str | None) -> Accounts:
        adjustments = self.adjustments.of(year)
        source = self.source(year, "input_output")
        is_other = source != year or self.trade_table(year) != "trade"
        if is_other and self.world.years and source not in self.world.years:
            raise InputError(
                f"{self.world.source} has no rows for {source}, so {year} has no input shares. "
                f"Set options.sources.{year}.input_output to one of {listing(self.world.years)}."
            )
        accounts = self._grouped(self._read(self.world, source), self._sectors, adjustments)
        if is_other:
            accounts = self._with_other_trade(accounts, year)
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

    def _with_other_trade(self, like: Accounts, year: str | None) -> Accounts:
        """The year's trade, from a table with its own regions and sectors, and these inputs."""
        form = self.forms(self.trade_table(year))
        if form.in_shares or not isinstance(form, LongForm):
            raise InputError(
                f"options.sources takes the trade of {year} from {form.source}, which needs a row "
                "for each flow and a column `value`. Give it those, or name another table."
            )
        self._require_listed("region_groups", self._region_groups, form.regions)
        traded = aggregated(
            form.traded(year),
            Grouping.of(form.regions, self._region_groups).like(
                like.regions, form.source, "regions"
            ),
            self._grouping("sector_groups", form.sectors).like(
                self.sectors, form.source, "sectors"
            ),
            self.adjustments.of(year),
        )
        accounts = traded.with_inputs(like.input_shares * traded.sales[:, None, :])
        if self._balance == "check":
            require_not_negative(accounts, f"{form.source}, in {year},")
        return accounts

    def _read(self, form: Form, year: str | None) -> Accounts:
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
        source = self.source(year, "regional_trade")
        if isinstance(form, LongForm) and form.in_shares:
            if not self.census:
                raise InputError("Regional shares need the table `employment`, for sizes.")
            shares = form.shares(source)
            if form.sectors:
                order = Grouping.of(form.sectors, {}).like(self.sectors, form.source, "sectors")
                shares = shares @ order.matrix.T
            shares = np.broadcast_to(shares, (*shares.shape[:2], len(self.sectors)))
            sizes = self.census.sizes(year, form.regions[:-1])
            regional = regional_accounts(
                world, self._country, form.regions, shares, sizes, adjustments
            )
            sectors = Grouping.of(self.sectors, {})
        else:
            regional = self._read(form, source)
            sectors = sectors.like(self.sectors, form.source, "sectors")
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


def _read_sources(inputs: Inputs, is_split: bool) -> dict[str | None, dict[str, str]]:
    given = inputs.option("sources", {})
    has = {"prices": inputs.has("prices"), "regional_trade": is_split}
    known = [part for part in ("trade", *BORROWED) if has.get(part, True)]
    for year, parts in given.items():
        if not isinstance(parts, dict) or parts.keys() - known:
            raise InputError(
                f"options.sources.{year} is {parts!r}, but in this run it may have only the keys "
                f'{listing(known)}. Write the like of {{ trade = "TABLE", input_output = YEAR }}.'
            )
    return {str(year): {k: str(x) for k, x in parts.items()} for year, parts in given.items()}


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


def _unit_warnings(what: str, amounts: Mapping[Any, float], tables: str) -> Iterator[str]:
    least, most = (end(amounts, key=amounts.__getitem__) for end in (min, max))
    if (times := amounts[most] / amounts[least]) > OTHER_UNIT:
        yield (
            f"{what} {most} and in {least} differ by a factor of {times:,.0f}. Check that all the "
            f"figures of {tables} have the same unit."
        )


def _account_warnings(accounts: Accounts) -> Iterator[str]:
    yield from tariff_warnings(accounts.tariff, "the baseline's tariffs")
    if 0 < (share := accounts.inputs.sum() / accounts.sales.sum()) < FEW_INPUTS:
        yield f"Inputs are only {100 * share:.2g}% of sales. Check that both have the same unit."
