"""A change in tariffs, with Caliendo and Parro's (2015) measure of welfare.

With M the baseline's imports net of tariffs, M′ the new ones, ĉ the ratio of input costs and I the
baseline's income, region n gains from its partner i

    terms of trade  = Σj (M(i, n, j) (ĉ(n, j) − 1) − M(n, i, j) (ĉ(i, j) − 1)) / I(n),
    volume of trade = Σj τ(n, i, j) (M′(n, i, j) − M(n, i, j) ĉ(i, j)) / I(n).

To first order, and with balanced trade, their sum is the change in real income.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

import mpec
from mpec.models.trade.calibration import Calibration
from mpec.models.trade.experiments.scenario import (
    between_regions,
    by_route,
    entries,
    require_change,
)
from mpec.models.trade.layout import ratio
from mpec.models.trade.model import TradeModel
from mpec.models.trade.tables import doubts

MEASURE = (
    "welfare_pct is Caliendo and Parro's measure, the terms plus the volume of trade, which is a "
    "first-order one. real_income_pct is the exact change in workers' real income."
)


def tariffs(calibration: Calibration, model: TradeModel, lab: mpec.Lab) -> mpec.Bundle:
    """Tariffs become those of another column or table."""
    economy, old = model.economy, model.values("tariff")
    new = by_route(calibration, lab, "tariff", above=-1)
    # Grouping averages the baseline's tariffs, which rounds them.
    chosen = between_regions(economy) & (np.abs(new - old) > 1e-14)
    require_change(chosen, "tariff")
    lab.inputs.notes += doubts.of_tariffs(new, "the new tariffs")
    if not old.any():
        lab.inputs.notes.append("The baseline has no tariffs, so every new one is a rise from 0.")
    result = lab.baseline().run(mpec.Change(set=entries(economy, "tariff", new, chosen)))

    flows, cost = model.flows(), model.values("cost")
    income = economy.markets.by_region_total(model.values("income"))
    with result.loaded(model):
        new_flows, cost = model.flows(), model.values("cost") / cost
    dearer = (flows * (cost - 1)).sum(axis=2)
    volume = (old * (new_flows - flows * cost)).sum(axis=2)
    gains = {"terms_of_trade_pct": dearer.T - dearer, "volume_of_trade_pct": volume}
    gains = {name: 100 * gain / income[:, None] for name, gain in gains.items()}
    imports = 100 * (ratio(new_flows.sum(axis=2), flows.sum(axis=2), np.nan) - 1)
    pairs = pd.MultiIndex.from_product(2 * [economy.regions], names=["id", "partner"])
    partners = pd.DataFrame(
        {k: x.ravel() for k, x in ({"imports_pct": imports} | gains).items()}, pairs
    )
    tables = {"partners": ("By partner: imports from it, and the gains from it", partners)}

    # The measure is of a region's whole income, so it is nobody's welfare where workers can move.
    if len(economy.markets.names) > len(economy.regions) or len(economy.home) > 1:
        return mpec.Bundle(result, tables=tables)
    parts = pd.DataFrame(
        {name: gain.sum(axis=1) for name, gain in gains.items()}, result.places.index
    )
    parts.insert(0, "welfare_pct", parts.sum(axis=1))
    places = parts.join(result.places.loc[:, ~result.places.columns.str.startswith("welfare")])
    weights = income * (economy.at_home if economy.home else 1)
    summary = parts.apply(np.average, weights=weights).to_frame("value").rename_axis("name")
    main = replace(result, places=places, totals=result.totals.drop("welfare"), summary=summary)
    return mpec.Bundle(main, tables=tables, notes=(MEASURE,))
