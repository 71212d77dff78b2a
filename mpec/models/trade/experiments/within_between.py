"""A change in the trade share of GDP, within sectors and between them (Pei's equation 1)."""

import numpy as np
import pandas as pd

from mpec.arrays import Flags, Floats
from mpec.models.trade.layout import ratio
from mpec.models.trade.tables.accounts import Accounts


def within_and_between(trade: Floats, gdp: Floats) -> tuple[Floats, Floats]:
    """Each argument has two rows, for the two years, and a column for each sector.

    Trade in a sector that has no GDP in one of the years has no share of it, and is all within.
    """
    weight, share = gdp / gdp.sum(axis=1, keepdims=True), ratio(trade, gdp)
    change = np.diff(trade / gdp.sum(axis=1, keepdims=True), axis=0)[0]
    between = np.where(gdp.all(axis=0), (weight[1] - weight[0]) * share.mean(axis=0), 0)
    return change - between, between


def decomposition(before: Accounts, after: Accounts, home: Flags) -> pd.DataFrame:
    """Of exports and imports, in points of GDP."""
    years, tables = (before, after), {}
    gdp = np.array([each.value_added[home].sum(axis=0) for each in years])
    for flow, routes in (("exports", np.outer(~home, home)), ("imports", np.outer(home, ~home))):
        trade = np.array([each.flows[routes].sum(axis=0) for each in years])
        within, between = within_and_between(100 * trade, gdp)
        parts = {"change": within + between, "within": within, "between": between}
        table = pd.DataFrame(parts, list(before.sectors))
        tables[flow] = pd.concat([table.sum().to_frame("(all)").T, table])
    return pd.concat(tables, names=["flow", "sector"])


def trade_shares(accounts: Accounts, home: Flags) -> dict[str, float]:
    """In percent of GDP, under the names of the model's totals."""
    flows = 100 * accounts.flows.sum(axis=2) / accounts.value_added[home].sum()
    imports, exports = flows[np.outer(home, ~home)].sum(), flows[np.outer(~home, home)].sum()
    return {
        "trade_share": (imports + exports) / 2,
        "import_share": imports,
        "export_share": exports,
        "internal_trade_share": flows[np.outer(home, home)].sum() - np.diag(flows)[home].sum(),
    }
