"""Put a country's regions into the world table, in place of the country (Pei's appendix E.4).

Regional accounts end with one more region, which stands for all of abroad.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

import mpec
from mpec.arrays import Floats
from mpec.models.trade.layout import ratio
from mpec.models.trade.tables.accounts import Accounts
from mpec.models.trade.tables.balancing import fitted_to_margins, record_changes
from mpec.models.trade.tables.ledger import Ledger


def merged(world: Accounts, regional: Accounts, country: str, ledger: Ledger) -> Accounts:
    """The country's totals stay those of the world table, and each region has its partners."""
    at, count = world.regions.index(country), len(regional.regions) - 1
    foreign = np.arange(len(world.regions)) != at
    scaled = _scaled(regional, _nation(world, at))
    record_changes("merging", regional, scaled, ledger)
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
    ledger: Ledger,
) -> Accounts:
    """A regional table where there is none, from the country's and two kinds of shares.

    A region makes its part of each sector's `sizes`, with the country's technology, and has the
    part of final demand that it has of GDP. Its purchases set out from `shares`, and are scaled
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
            raise mpec.InputError(
                f"No flows of {sector} with the zeros of regional_trade give {country} its sales, "
                "imports and exports. Check those shares and the regions' employment."
            )
        flows[..., j] = fitted
    ledger.record("fitting regional shares", "flow", seed, flows, regions, regions, world.sectors)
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
        for at in np.argwhere((own == 0) & (total != 0))[:1]:
            sectors = " into ".join(regional.sectors[k] for k in at)
            raise mpec.InputError(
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
