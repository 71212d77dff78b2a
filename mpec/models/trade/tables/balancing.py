"""Find where accounts do not balance, and make them balance."""

from dataclasses import replace

import numpy as np
import pandas as pd

import mpec
from mpec.arrays import Floats
from mpec.models.trade.layout import ratio
from mpec.models.trade.tables.accounts import Accounts
from mpec.models.trade.tables.ledger import Ledger

# Of its sales, what is left to a sector whose inputs would take them all.
LEAST_VALUE_ADDED = 0.01
MOST_SWEEPS, MARGINS_MET = 20_000, 1e-12
WORDS = {"supply": ("sales", "inputs and value added"), "use": ("purchases", "uses")}


def imbalances(accounts: Accounts, tolerance: float) -> pd.DataFrame:
    """The identities that miss by more than this share of their larger side, the worst first."""
    cells = pd.MultiIndex.from_product([accounts.regions, accounts.sectors])
    sides = {"supply": (accounts.sales, accounts.costs), "use": (accounts.spending, accounts.uses)}
    table = pd.concat(
        {
            identity: pd.DataFrame({"trade": trade.ravel(), "production": other.ravel()}, cells)
            for identity, (trade, other) in sides.items()
        },
        names=["identity", "region", "sector"],
    )
    gap = table["trade"] - table["production"]
    table = table.assign(gap=gap, gap_pct=100 * ratio(gap, table.abs().max(axis=1)))
    table = table[table["gap_pct"].abs() > 100 * tolerance]
    return table.sort_values("gap", key=np.abs, ascending=False, kind="stable")


def require_balanced(accounts: Accounts, tolerance: float, source: str) -> None:
    if (gaps := imbalances(accounts, tolerance)).empty:
        return
    worst = [
        f"in {region}, {sector}, {WORDS[identity][0]} are {row.trade:,.6g} but "
        f"{WORDS[identity][1]} {row.production:,.6g}, a gap of {row.gap:,.6g} ({row.gap_pct:.3g}%)"
        for (identity, region, sector), row in gaps.head(3).iterrows()
    ]
    raise mpec.InputError(
        f"{source} does not balance in {len(gaps):,} of its totals. The largest gaps: "
        f'{"; ".join(worst)}. Correct the data; or set options.balance to "adjust", which makes '
        'value added and final demand the remainders, or to "keep", which takes only shares.'
    )


def require_not_negative(accounts: Accounts, source: str) -> None:
    regions, sectors = accounts.regions, accounts.sectors
    for item, values, names in (
        ("flow", accounts.flows, (regions, regions, sectors)),
        ("value added", accounts.value_added, (regions, sectors)),
        ("final demand", accounts.final_demand, (regions, sectors)),
    ):
        rounding = MARGINS_MET * np.abs(accounts.flows).max()
        for at in np.argwhere(values < -rounding)[:1]:
            cause = "" if item == "flow" else "Look at the input-output table there too. "
            place = ", ".join(known[k] for known, k in zip(names, at, strict=True))
            raise mpec.InputError(
                f"{source} gives a negative {item} of {values[tuple(at)]:,.6g} at {place}. "
                f'{cause}Correct the data, or set options.balance to "adjust".'
            )


def balanced(accounts: Accounts, ledger: Ledger) -> Accounts:
    """Trade stands, and value added and final demand are the remainders (Pei's equations 36, 37).

    A negative flow becomes zero. Inputs are scaled down where a remainder would be negative.
    """
    traded = replace(accounts, flows=np.maximum(accounts.flows, 0))
    bought = accounts.inputs.sum(axis=1)
    affordable = ratio((1 - LEAST_VALUE_ADDED) * traded.sales, bought)
    inputs = accounts.inputs * np.where(bought >= traded.sales, affordable, 1)[:, None, :]
    used = inputs.sum(axis=2)
    exhausted = used >= traded.spending
    inputs = inputs * np.where(exhausted, ratio(traded.spending, used), 1)[:, :, None]
    result = replace(
        traded,
        inputs=inputs,
        value_added=traded.sales - inputs.sum(axis=1),
        final_demand=np.where(exhausted, 0, traded.spending - used),
    )
    record_changes("balancing", accounts, result, ledger)
    return result


def record_changes(step: str, before: Accounts, after: Accounts, ledger: Ledger) -> None:
    regions, sectors = before.regions, before.sectors
    ledger.record(step, "flow", before.flows, after.flows, regions, regions, sectors)
    ledger.record(step, "input", before.inputs, after.inputs, regions, sectors, sectors)
    ledger.record(step, "value added", before.value_added, after.value_added, regions, sectors)
    ledger.record(step, "final demand", before.final_demand, after.final_demand, regions, sectors)


def fitted_to_margins(seed: Floats, rows: Floats, columns: Floats) -> Floats | None:
    """`seed` scaled to these totals of rows and columns (RAS); None if its zeros forbid it."""
    fitted = seed
    for _ in range(MOST_SWEEPS):
        fitted = fitted * ratio(rows, fitted.sum(axis=1))[:, None]
        fitted = fitted * ratio(columns, fitted.sum(axis=0))
        if np.abs(fitted.sum(axis=1) - rows).max() <= MARGINS_MET * rows.sum():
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
    circle = np.vstack([np.eye(gdp.size) - induced.reshape(gdp.size, -1), gdp])
    spending, _, rank, _ = np.linalg.lstsq(circle, np.eye(gdp.size + 1)[-1])
    if rank < gdp.size:
        raise mpec.InputError(
            "Some regions trade with none of the others, so shares do not tell their sizes. Give "
            "the trade table a column `value`."
        )
    spending = np.where(spending > MARGINS_MET, spending, 0).reshape(regions, sectors)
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
