"""A year's trade and production, in money, and how they are grouped, balanced and merged.

Accounts balance if sales pay for inputs and value added, and if all that is bought is used. Merging
puts a country's regions into the world table, in place of the country (Pei's appendix E.4).
Regional accounts end with one more region, which stands for all of abroad. Every number that one of
these steps changes is recorded in the `Adjustments`.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mpec.arrays import Floats
from mpec.errors import InputError, listing
from mpec.models.trade.economy import framed, ratio

ADJUSTMENT_COLUMNS = ["year", "step", "item", "region", "partner", "sector", "before", "after"]
# A change of less than this share of an array's largest number is rounding.
LEAST_ADJUSTMENT = 1e-12
# Of its sales, what is left to a sector whose inputs would take them all.
LEAST_VALUE_ADDED = 0.01
# RAS ends when the rows miss their totals by this share of the whole.
MOST_SWEEPS, MARGIN_TOLERANCE = 20_000, 1e-12
WORDS = {"supply": ("sales", "inputs and value added"), "use": ("purchases", "uses")}


@dataclass(frozen=True, eq=False)
class Accounts:
    """A year's trade and production, in money.

    Attributes:
        flows: By importer, exporter and sector, net of `tariff`.
        inputs: By region, good and user, with tariffs paid.
        value_added, final_demand: By region and sector.
    """

    regions: Sequence[str]
    sectors: Sequence[str]
    flows: Floats
    tariff: Floats
    inputs: Floats
    value_added: Floats
    final_demand: Floats

    @cached_property
    def sales(self) -> Floats:
        return self.flows.sum(axis=0)

    @cached_property
    def spending(self) -> Floats:
        return (self.flows * (1 + self.tariff)).sum(axis=1)

    @property
    def costs(self) -> Floats:
        return self.inputs.sum(axis=1) + self.value_added

    @property
    def uses(self) -> Floats:
        return self.inputs.sum(axis=2) + self.final_demand

    @property
    def trade_shares(self) -> Floats:
        return ratio(self.flows * (1 + self.tariff), self.spending[:, None, :])

    @property
    def input_shares(self) -> Floats:
        return ratio(self.inputs, self.costs[:, None, :])

    @property
    def final_shares(self) -> Floats:
        return ratio(self.final_demand, self.final_demand.sum(axis=1, keepdims=True))

    @property
    def deficit(self) -> Floats:
        return self.flows.sum(axis=(1, 2)) - self.flows.sum(axis=(0, 2))

    @property
    def duties(self) -> Floats:
        return (self.flows * self.tariff).sum(axis=(1, 2))

    def with_inputs(self, inputs: Floats) -> "Accounts":
        """The same trade with these inputs. Value added and final demand are the remainders."""
        value_added, final = self.sales - inputs.sum(axis=1), self.spending - inputs.sum(axis=2)
        return replace(self, inputs=inputs, value_added=value_added, final_demand=final)


@dataclass(frozen=True)
class Adjustments:
    """A record of changed numbers. A `partner` is a flow's exporter, or the good of an input."""

    year: str | None = None
    _parts: list[pd.DataFrame] = field(default_factory=list)

    def of(self, year: str | None) -> "Adjustments":
        """The same record, for the entries of a year."""
        return replace(self, year=year)

    def record(
        self, step: str, item: str, before: Floats, after: Floats, *names: Sequence[str]
    ) -> None:
        """Record what changed. `names` are those of the region, any partner, and the sector."""
        changed = np.abs(after - before) > LEAST_ADJUSTMENT * np.abs(before).max(initial=0)
        axes = ["region", "partner", "sector"] if len(names) == 3 else ["region", "sector"]
        cells = zip(axes, names, np.nonzero(changed), strict=True)
        part = pd.DataFrame({axis: np.array(known, object)[at] for axis, known, at in cells})
        part = part.assign(before=before[changed], after=after[changed])
        if len(part):
            labels = {"year": self.year or "", "step": step, "item": item}
            self._parts.append(part.assign(**labels, partner=part.get("partner", "")))

    def table(self) -> pd.DataFrame:
        table = pd.concat(self._parts, ignore_index=True) if self._parts else pd.DataFrame()
        table = table.reindex(columns=ADJUSTMENT_COLUMNS)
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="entry"))

    def summary(self) -> Iterator[str]:
        if counts := self.table().groupby("step", sort=False).size().to_dict():
            steps = ", ".join(f"{count:,} in {step}" for step, count in counts.items())
            yield f"The data work changed numbers: {steps}. adjustments.csv lists them."


@dataclass(frozen=True)
class Grouping:
    """Groups of names. `matrix` has a row for each group, with a 1 for each of its members."""

    groups: list[str]
    matrix: Floats

    @classmethod
    def of(cls, members: Sequence[str], group_of: Mapping[str, str]) -> "Grouping":
        """A name that is not listed is a group of its own, after the others."""
        found = [group_of.get(member, member) for member in members]
        groups = [group for group in dict.fromkeys([*group_of.values(), *found]) if group in found]
        return cls(groups, 1.0 * np.equal.outer(groups, found))

    def like(self, wanted: Sequence[str], source: str, kind: str) -> "Grouping":
        """In the order of the world table's groups, which must be the same."""
        if odd := sorted(set(self.groups) ^ set(wanted)):
            raise InputError(
                f"Only one of {source} and the world table has the {kind} {listing(odd)}. Bring "
                "both into the same groups."
            )
        return Grouping(list(wanted), self.matrix[list(map(self.groups.index, wanted))])


def aggregated(
    accounts: Accounts, regions: Grouping, sectors: Grouping, adjustments: Adjustments
) -> Accounts:
    """The accounts of groups. Tariffs are averaged by trade, or within a group are value added."""

    def summed(values: Floats, *groupings: Grouping) -> Floats:
        for grouping in groupings:
            values = np.tensordot(values, grouping.matrix, axes=(0, 1))
        return values

    flows = summed(accounts.flows, regions, regions, sectors)
    duties = summed(accounts.flows * accounts.tariff, regions, regions, sectors)
    within = duties * np.eye(len(regions.groups))[:, :, None]
    names = regions.groups, regions.groups, sectors.groups
    adjustments.record("aggregating", "flow", flows, flows + within, *names)
    value_added = summed(accounts.value_added, regions, sectors)
    with_duties = value_added + within.sum(axis=0)
    adjustments.record("aggregating", "value added", value_added, with_duties, *names[1:])
    return Accounts(
        regions.groups,
        sectors.groups,
        flows + within,
        ratio(duties - within, flows),
        summed(accounts.inputs, regions, sectors, sectors),
        with_duties,
        summed(accounts.final_demand, regions, sectors),
    )


def imbalances(accounts: Accounts, tolerance: float) -> pd.DataFrame:
    """The identities that miss by more than this share of their larger side, the worst first."""
    sides = {
        "trade": np.stack([accounts.sales, accounts.spending]),
        "production": np.stack([accounts.costs, accounts.uses]),
    }
    table = framed(sides, identity=list(WORDS), region=accounts.regions, sector=accounts.sectors)
    gap = table["trade"] - table["production"]
    table = table.assign(gap=gap, gap_pct=100 * ratio(gap, table.abs().max(axis=1)))
    table = table[table["gap_pct"].abs() > 100 * tolerance]
    return table.sort_values("gap", key=np.abs, ascending=False, kind="stable")


def require_balanced(accounts: Accounts, tolerance: float, source: str) -> None:
    """Refuse accounts that miss an identity by more than the share `tolerance`."""
    if (gaps := imbalances(accounts, tolerance)).empty:
        return
    worst = [
        f"in {region}, {sector}, {WORDS[identity][0]} are {row.trade:,.6g} but "
        f"{WORDS[identity][1]} {row.production:,.6g}, a gap of {row.gap:,.6g} ({row.gap_pct:.3g}%)"
        for (identity, region, sector), row in gaps.head(3).iterrows()
    ]
    raise InputError(
        f"{source} does not balance in {len(gaps):,} of its totals. The largest gaps: "
        f'{"; ".join(worst)}. Correct the data; or set options.balance to "adjust", which makes '
        'value added and final demand the remainders, or to "keep", which takes only shares.'
    )


def require_not_negative(accounts: Accounts, source: str) -> None:
    """Refuse accounts with a negative flow, value added or final demand."""
    regions, sectors = accounts.regions, accounts.sectors
    for item, values, names in (
        ("flow", accounts.flows, (regions, regions, sectors)),
        ("value added", accounts.value_added, (regions, sectors)),
        ("final demand", accounts.final_demand, (regions, sectors)),
    ):
        if len(negative := np.argwhere(values < -MARGIN_TOLERANCE * np.abs(accounts.flows).max())):
            at = negative[0]
            cause = "" if item == "flow" else "Look at the input-output table there too. "
            place = ", ".join(known[k] for known, k in zip(names, at, strict=True))
            raise InputError(
                f"{source} gives a negative {item} of {values[tuple(at)]:,.6g} at {place}. "
                f'{cause}Correct the data, or set options.balance to "adjust".'
            )


def balanced(accounts: Accounts, adjustments: Adjustments) -> Accounts:
    """Accounts whose value added and final demand are trade's remainders (Pei's equations 36, 37).

    A negative flow becomes zero. Inputs are scaled down where a remainder would be negative.
    """
    traded = replace(accounts, flows=np.maximum(accounts.flows, 0))
    bought = accounts.inputs.sum(axis=1)
    affordable = ratio((1 - LEAST_VALUE_ADDED) * traded.sales, bought)
    inputs = accounts.inputs * np.where(bought >= traded.sales, affordable, 1)[:, None, :]
    used = inputs.sum(axis=2)
    exhausted = used >= traded.spending
    inputs = inputs * np.where(exhausted, ratio(traded.spending, used), 1)[:, :, None]
    result = traded.with_inputs(inputs)
    result.final_demand[exhausted] = 0  # It is zero there but for rounding.
    _record_changes("balancing", accounts, result, adjustments)
    return result


def _record_changes(step: str, before: Accounts, after: Accounts, adjustments: Adjustments) -> None:
    regions, sectors = before.regions, before.sectors
    adjustments.record(step, "flow", before.flows, after.flows, regions, regions, sectors)
    adjustments.record(step, "input", before.inputs, after.inputs, regions, sectors, sectors)
    adjustments.record(step, "value added", before.value_added, after.value_added, regions, sectors)
    adjustments.record(
        step, "final demand", before.final_demand, after.final_demand, regions, sectors
    )


def fitted_to_margins(seed: Floats, rows: Floats, columns: Floats) -> Floats | None:
    """The matrix `seed` scaled to these totals by RAS; None if its zeros forbid it."""
    fitted = seed
    for _ in range(MOST_SWEEPS):
        fitted = fitted * ratio(rows, fitted.sum(axis=1))[:, None]
        fitted = fitted * ratio(columns, fitted.sum(axis=0))
        if np.abs(fitted.sum(axis=1) - rows).max() <= MARGIN_TOLERANCE * rows.sum():
            return fitted
    return None


def sized_by_trade(shares: Accounts) -> Accounts:
    """The accounts that have these shares, balanced trade, and a world GDP of 1."""
    regions, sectors = shares.sales.shape
    received = shares.trade_shares / (1 + shares.tariff)
    value_added = 1 - shares.input_shares.sum(axis=1)
    # For a unit that region n spends on good j: who is paid, and what all then buy in turn.
    own = np.eye(regions)
    to_sellers = shares.input_shares + shares.final_shares[:, :, None] * value_added[:, None, :]
    induced = np.einsum("ikj,nij->iknj", to_sellers, received)
    induced += np.einsum("in,ik,nj->iknj", own, shares.final_shares, 1 - received.sum(axis=1))
    gdp = np.einsum("nij,ij->nj", received, value_added).ravel()
    system = np.vstack([np.eye(gdp.size) - induced.reshape(gdp.size, -1), gdp])
    spending, _, rank, _ = np.linalg.lstsq(system, np.eye(gdp.size + 1)[-1])
    if rank < gdp.size:
        raise InputError(
            "Some regions trade with none of the others, so shares do not tell their sizes. Give "
            "the trade table a column `value`."
        )
    spending = np.where(spending > MARGIN_TOLERANCE, spending, 0).reshape(regions, sectors)
    flows = received * spending[:, None, :]
    sales = flows.sum(axis=0)
    income = (value_added * sales).sum(axis=1) + (flows * shares.tariff).sum(axis=(1, 2))
    return replace(
        shares,
        flows=flows,
        inputs=shares.input_shares * sales[:, None, :],
        value_added=value_added * sales,
        final_demand=shares.final_shares * income[:, None],
    )


def merged(world: Accounts, regional: Accounts, country: str, adjustments: Adjustments) -> Accounts:
    """The world with a country's regions, which keep its totals and share its partners."""
    at, count = world.regions.index(country), len(regional.regions) - 1
    foreign = np.arange(len(world.regions)) != at
    scaled = _scaled(regional, _nation(world, at))
    _record_changes("merging", regional, scaled, adjustments)
    imports, exports = scaled.flows[:count, -1], scaled.flows[-1, :count]
    # Each of the world table's rows and columns for the country is shared among its regions.
    source = np.concatenate([np.full(count, at), np.flatnonzero(foreign)])
    flows, tariff = (each[np.ix_(source, source)] for each in (world.flows, world.tariff))
    flows[:count, count:] *= ratio(imports, imports.sum(axis=0))[:, None, :]
    flows[count:, :count] *= ratio(exports, exports.sum(axis=0))[None, :, :]
    flows[:count, :count] = scaled.flows[:count, :count]
    return Accounts(
        [*regional.regions[:count], *(name for name in world.regions if name != country)],
        world.sectors,
        flows,
        tariff,
        *(
            np.concatenate([getattr(scaled, name)[:count], getattr(world, name)[foreign]])
            for name in ("inputs", "value_added", "final_demand")
        ),
    )


def regional_accounts(
    world: Accounts,
    country: str,
    regions: Sequence[str],
    shares: Floats,
    sizes: Floats,
    adjustments: Adjustments,
) -> Accounts:
    """A regional table where there is none, from the country's and two kinds of shares.

    A region makes its part of each sector's `sizes`, with the country's technology, and has the
    part of final demand that it has of GDP. Its purchases start from `shares`, and are scaled
    until every region's sales and purchases, and the country's imports and exports, add up.
    """
    nation = _nation(world, world.regions.index(country))
    part = ratio(sizes, sizes.sum(axis=0))
    inputs, value_added = part[:, None, :] * nation.inputs[0], part * nation.value_added[0]
    final_demand = np.outer(value_added.sum(axis=1) / value_added.sum(), nation.final_demand[0])
    uses = inputs.sum(axis=2) + final_demand
    purchases = ratio(uses, uses.sum(axis=0)) * nation.flows[0].sum(axis=0)
    purchases = np.vstack([purchases, nation.flows[1, 0]])
    sales = np.vstack([part * nation.sales[0], nation.flows[0, 1]])

    seed = shares.copy()
    seed[-1, -1] = 0
    seed = ratio(seed, seed.sum(axis=1, keepdims=True)) * purchases[:, None, :]
    flows = np.empty_like(seed)
    for j, sector in enumerate(world.sectors):
        if (fitted := fitted_to_margins(seed[..., j], purchases[:, j], sales[:, j])) is None:
            raise InputError(
                f"No flows of {sector} with the zeros of regional_trade give {country} its sales, "
                "imports and exports. Check those shares and the regions' employment."
            )
        flows[..., j] = fitted
    adjustments.record(
        "fitting regional shares", "flow", seed, flows, regions, regions, world.sectors
    )
    rest = (np.concatenate([x, np.zeros_like(x[:1])]) for x in (inputs, value_added, final_demand))
    return Accounts(regions, world.sectors, flows, np.zeros_like(flows), *rest)


def _nation(world: Accounts, at: int) -> Accounts:
    """The country, and abroad as its only partner."""
    sides = np.eye(2)[:, 1 * (np.arange(len(world.regions)) != at)]
    flows = np.einsum("an,bi,nij->abj", sides, sides, world.flows)
    flows[1, 1] = 0
    rest = (
        np.tensordot(sides, x, 1) for x in (world.inputs, world.value_added, world.final_demand)
    )
    return Accounts([world.regions[at], "abroad"], world.sectors, flows, 0 * flows, *rest)


def _scaled(regional: Accounts, nation: Accounts) -> Accounts:
    """Each block in the world table's money, sector by sector."""

    def scaled(what: str, block: Floats, total: Floats) -> Floats:
        own = block.sum(axis=tuple(range(block.ndim - total.ndim)))
        if len(unmatched := np.argwhere((own == 0) & (total != 0))):
            at = unmatched[0]
            sectors = " into ".join(regional.sectors[k] for k in at)
            raise InputError(
                f"The world table gives {nation.regions[0]} {what} of {total[tuple(at)]:,.6g} in "
                f"{sectors}, but its regions have none. Give it to some, or merge that sector "
                "with another."
            )
        return block * ratio(total, own)

    flows = regional.flows.copy()
    flows[:-1, :-1] = scaled("domestic sales", flows[:-1, :-1], nation.flows[0, 0])
    flows[:-1, -1] = scaled("imports", flows[:-1, -1], nation.flows[0, 1])
    flows[-1, :-1] = scaled("exports", flows[-1, :-1], nation.flows[1, 0])
    rest = {}
    for name in ("inputs", "value_added", "final_demand"):
        rest[name] = values = getattr(regional, name).copy()
        values[:-1] = scaled(name.replace("_", " "), values[:-1], getattr(nation, name)[0])
    return replace(regional, flows=flows, **rest)
