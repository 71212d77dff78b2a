"""Workers by labour market, from the tables `employment`, `national_employment` and `migration`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpec.arrays import Flags, Floats
from mpec.errors import listing
from mpec.models.trade.accounts import Grouping
from mpec.models.trade.economy import Markets, ratio, where
from mpec.models.trade.input_output import LongTable
from mpec.study.inputs import Inputs

# How far an origin's shares may be from adding up to 1, for rounding.
MOST_SHARE_ERROR = 1e-3
FACTORS = ("capital", "land")


@dataclass(frozen=True, eq=False)
class Labour:
    """A year's `people`, by destination and origin. A market that is not `counted` has one.

    `real_wage` and the `endowments` of capital and land are NaN where the data give none.
    """

    markets: Markets
    people: Floats
    counted: Flags
    real_wage: Floats
    endowments: Mapping[str, Floats]

    @property
    def workers(self) -> Floats:
        return self.people.sum(axis=1)


def uncounted(regions: Sequence[str], sectors: Sequence[str]) -> Labour:
    """The labour of a run with no employment: a market for each region, with one worker."""
    unknown = np.full(len(regions), np.nan)
    markets, counted = Markets.by_region(regions, sectors), np.zeros(len(regions), bool)
    return Labour(markets, np.eye(len(regions)), counted, unknown, dict.fromkeys(FACTORS, unknown))


class Census:
    """The tables of workers. A cell is a region's kind of work, such as farming or the rest."""

    def __init__(self, inputs: Inputs, sectors: Sequence[str]) -> None:
        self._inputs, self._sectors = inputs, sectors
        self.years = {str(k): str(v) for k, v in inputs.option("census_years", {}).items()}
        self._employment = table = LongTable(inputs, "employment", ["region"], ["sector"])
        table.at_least(0, "employment")
        self.regions = table.members("region")
        self.kinds = table.members("sector") if "sector" in table.keys else [""]
        self._kinds_given = inputs.option("census_sectors", {})
        self.migration = self.moves(inputs) if inputs.has("migration") else None
        self._nations = None
        if inputs.has("national_employment"):
            self._nations = LongTable(inputs, "national_employment", ["region"])
            self._nations.at_least(0, "employment", strictly=True)
        self.countries = self._nations.members("region") if self._nations else []

    def year(self, year: str | None) -> str | None:
        """The year of the census that stands for this one."""
        return self.years.get(year or "", year)

    def moves(self, inputs: Inputs) -> LongTable:
        by_sector = [] if self.kinds == [""] else ["origin_sector", "destination_sector"]
        return LongTable(inputs, "migration", ["origin", "destination", *by_sector])

    def column(self, name: str, year: str | None, table: LongTable | None = None) -> Floats:
        """A column of `table`, or of the employment table, by region and kind."""
        axes = {"region": self.regions, "sector": self.kinds}
        return (table or self._employment).array(name, self.year(year), axes)

    def positions(self, markets: Sequence[str]) -> list[int]:
        """The positions of the cells among these markets."""
        cells = [self._cell(at) for at in range(len(self.regions) * len(self.kinds))]
        if grouped := [cell for cell in cells if cell not in markets]:
            raise self._employment.error(
                f"{listing(grouped, 3)} is no labour market of the model. This needs a run that "
                "groups neither regions nor kinds of work"
            )
        return list(map(markets.index, cells))

    def sizes(self, year: str | None, regions: Sequence[str]) -> Floats:
        """By region and sector, what stands for output: real GDP if it is given, or employment."""
        if absent := [region for region in regions if region not in self.regions]:
            raise self._employment.error(f"there are no rows for {listing(absent)}. Add them")
        sizes = self.column("employment", year)
        if self._employment.has("real_gdp_per_worker"):
            sizes = sizes * self._positive("real_gdp_per_worker", year)
        return sizes[np.ix_(list(map(self.regions.index, regions)), self._kind_of_sectors())]

    def shares(self, table: LongTable, column: str, year: str | None) -> Floats:
        """The shares of each cell's registered people, by destination and origin."""
        table.at_least(0, column)
        axes = {"destination": self.regions, "destination_sector": self.kinds}
        axes |= {"origin": self.regions, "origin_sector": self.kinds}
        movers = np.isin(self.regions, table.members("origin", "destination"))
        needed = np.outer(movers, movers)[:, None, :, None]
        needed = needed & (not self._inputs.option("absent_is_zero", False))
        shares = table.array(column, self.year(year), axes, needed=needed)
        shares = shares.reshape(2 * [len(self.regions) * len(self.kinds)])
        shares = shares + np.diag(~np.repeat(movers, len(self.kinds)))
        totals = shares.sum(axis=0)
        if (wrong := (np.abs(totals - 1) > MOST_SHARE_ERROR) | (np.diag(shares) == 0)).any():
            at = int(wrong.argmax())
            raise table.error(
                f"the shares from {self._cell(at)} add up to {totals[at]:.6g}, with "
                f"{shares[at, at]:.6g} staying. They must add up to 1, and some must stay"
            )
        return shares / totals

    def labour(
        self, year: str | None, regions: Sequence[str], group_of: Mapping[str, str], by_sector: bool
    ) -> Labour:
        groups = [group_of.get(region, region) for region in self.regions]
        if strange := [x for x in self.regions if group_of.get(x, x) not in regions]:
            raise self._employment.error(f"{listing(strange)} has no trade. Correct or remove it")
        kinds = self.kinds if by_sector else [""] * len(self.kinds)
        cells = [_market(group, kind) for group in groups for kind in kinds]
        kind_of = self._kind_of_sectors() if by_sector else [0] * len(self._sectors)
        hiring = [[_market(n, kinds[k] if n in groups else "") for k in kind_of] for n in regions]
        names, of_cell = list(dict.fromkeys(np.ravel(hiring).tolist())), np.array(hiring)
        markets = Markets(names, np.vectorize(names.index)(of_cell))
        summed = 1.0 * np.equal.outer(names, cells)
        counted, employment = summed.sum(axis=1) > 0, self.column("employment", year).ravel()
        others = [name for name in names if name not in cells]
        national, scale = self._national(year, group_of, others, employment.sum())
        employment = scale * employment
        people = summed @ self._people(employment, year) @ summed.T
        people += np.diag([national.get(name, float(name in others)) for name in names])
        if empty := where(np.diag(people) == 0, names):
            raise self._employment.error(
                f"{empty[0]} has no workers of its own. Merge it with another region or sector"
            )

        def total(name: str, weights: Floats | float = 1.0) -> Floats:
            if not self._employment.has(name):
                return np.full(len(names), np.nan)
            amounts = self._positive(name, year).ravel() * weights
            return np.where(counted, summed @ amounts, np.nan)

        real_wage = ratio(total("real_gdp_per_worker", employment), people.sum(axis=1))
        known = counted | np.isin(names, list(national))
        return Labour(markets, people, known, real_wage, {name: total(name) for name in FACTORS})

    def _national(
        self, year: str | None, group_of: Mapping[str, str], others: Sequence[str], counted: float
    ) -> tuple[dict[str, float], float]:
        """The workers of the `others`, and the factor on the census, whose total is `counted`."""
        if not (table := self._nations):
            return {}, 1
        grouping = Grouping.of(self.countries, group_of)
        counts = grouping.matrix @ table.array("employment", year, {"region": self.countries})
        found = dict(zip(grouping.groups, counts, strict=True))
        own = found.pop(self._inputs.option("split", ""), None)
        if strange := [name for name in found if name not in others]:
            raise table.error(
                f"{listing(strange)} has no trade, or is in the table `employment` too. Give it a "
                "group, or remove it"
            )
        if not self._inputs.option("scale_census", False):
            return found, 1
        if own is None:
            raise table.error("the country that is split has no row for options.scale_census")
        return found, own / counted

    def _people(self, employment: Floats, year: str | None) -> Floats:
        """The registered are as many as it takes to give each cell its employment."""
        if self.migration is None:
            return np.diag(employment)
        shares = self.shares(self.migration, "share", year)
        registered, _, rank, _ = np.linalg.lstsq(shares, employment)
        if rank < len(shares):
            raise self.migration.error(
                "some origins send their people alike, so employment does not tell how many each "
                "has. Merge those origins"
            )
        if (negative := registered < -1e-12 * employment.max()).any():
            at = int(negative.argmax())
            raise self.migration.error(
                f"more people move to {self._cell(at)} than the {employment[at]:,.6g} who work "
                f"there: it would have {registered[at]:,.6g} of its own. Correct those shares"
            )
        return shares * np.maximum(registered, 0)

    def _kind_of_sectors(self) -> list[int]:
        if self.kinds == [""]:
            return [0] * len(self._sectors)
        given = self._kinds_given.items()
        kind_of = {sector: kind for kind, sectors in given for sector in np.atleast_1d(sectors)}
        kinds = [kind_of.get(sector, sector) for sector in self._sectors]
        if set(kinds) != set(self.kinds):
            raise self._employment.error(
                f"the sectors are {listing(self.kinds)}, and the model's {listing(self._sectors)}. "
                "Under options.census_sectors, list the model's sectors for each of the table's"
            )
        return list(map(self.kinds.index, kinds))

    def _positive(self, name: str, year: str | None) -> Floats:
        self._employment.at_least(0, name, strictly=True)
        return self.column(name, year)

    def _cell(self, at: int) -> str:
        region, kind = divmod(at, len(self.kinds))
        return _market(self.regions[region], self.kinds[kind])


def _market(region: str, kind: str) -> str:
    return f"{region},{kind}" if kind else region
