"""A year's trade and production, in money, and their sums over groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpec.arrays import Floats
from mpec.models.trade.layout import ratio
from mpec.models.trade.tables.ledger import Ledger


@dataclass(frozen=True, eq=False)
class Accounts:
    """They balance if sales pay for inputs and value added, and if all that is bought is used.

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


@dataclass(frozen=True)
class Grouping:
    """`matrix` has a row for each group, with a 1 in the columns of its members."""

    groups: list[str]
    matrix: Floats

    @classmethod
    def of(cls, members: Sequence[str], group_of: Mapping[str, str]) -> "Grouping":
        """A name that is not listed is a group of its own, after the others."""
        found = [group_of.get(member, member) for member in members]
        groups = [group for group in dict.fromkeys([*group_of.values(), *found]) if group in found]
        return cls(groups, 1.0 * np.equal.outer(groups, found))


def aggregated(
    accounts: Accounts, regions: Grouping, sectors: Grouping, ledger: Ledger
) -> Accounts:
    """Tariffs become averages weighted by trade. Those within a group become its value added."""

    def summed(values: Floats, *groupings: Grouping) -> Floats:
        for grouping in groupings:
            values = np.tensordot(values, grouping.matrix, axes=(0, 1))
        return values

    flows = summed(accounts.flows, regions, regions, sectors)
    duties = summed(accounts.flows * accounts.tariff, regions, regions, sectors)
    within = duties * np.eye(len(regions.groups))[:, :, None]
    names = regions.groups, regions.groups, sectors.groups
    ledger.record("aggregating", "flow", flows, flows + within, *names)
    value_added = summed(accounts.value_added, regions, sectors)
    with_duties = value_added + within.sum(axis=0)
    ledger.record("aggregating", "value added", value_added, with_duties, *names[1:])
    return Accounts(
        regions.groups,
        sectors.groups,
        flows + within,
        ratio(duties - within, flows),
        summed(accounts.inputs, regions, sectors, sectors),
        with_duties,
        summed(accounts.final_demand, regions, sectors),
    )
