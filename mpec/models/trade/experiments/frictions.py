"""Changes in the costs of trade and of moving (Tombe and Zhu's Tables 7 and 8)."""

import numpy as np

import mpec
from mpec.models.trade.calibration import Calibration
from mpec.models.trade.experiments.scenario import (
    between_regions,
    by_route,
    entries,
    require_change,
    source,
)
from mpec.models.trade.layout import ratio
from mpec.models.trade.model import TradeModel
from mpec.models.trade.tables.grid import Grid
from mpec.study.parts.options import one_of


def trade_costs(calibration: Calibration, model: TradeModel, lab: mpec.Lab) -> mpec.Experiment:
    """The costs of trade are multiplied by a column of factors."""
    economy, factors = model.economy, by_route(calibration, lab, "cost_change", above=0)
    internal = economy.same_country[:, :, None]
    kinds = {"all": internal | ~internal, "internal": internal, "external": ~internal}
    chosen = between_regions(economy) & kinds[one_of(lab.inputs, "routes", kinds)]
    chosen &= np.nan_to_num(factors, nan=1) != 1
    require_change(chosen, "cost of trade")
    return lab.baseline().run(mpec.Change(scale=entries(economy, "trade_cost", factors, chosen)))


def migration_costs(calibration: Calibration, model: TradeModel, lab: mpec.Lab) -> mpec.Experiment:
    """The costs of moving become those that later shares of migrants and growth in incomes imply.

    This is equation 47, in changes. The later premium of those who stay follows from their number.
    """
    economy, census, year = model.economy, calibration.data.census, calibration.year
    if census is None or census.migration is None:
        raise mpec.InputError("This run has no table `migration`, so it has no costs of moving.")
    markets = census.positions(economy.markets.names)
    later = census.moves(source(calibration, lab, "migration"))
    before = census.shares(census.migration, "share", year)
    after = census.shares(later, lab.inputs.option("column", "share"), year)
    table = Grid(source(calibration, lab, "employment"), "employment", ["region"], ["sector"])
    table.at_least(0, column := lab.inputs.option("growth", "growth"), strictly=True)
    growth = census.column(column, year, table).ravel()
    if ((after > 0) != (before > 0)).any():
        raise later.error(
            "a move that had no migrants has some, or the reverse, which no finite change in its "
            "cost explains. Give it a small share in both years"
        )

    observed, registered = calibration.years[year].observed, economy.registered[markets]
    old_premium = observed["stayer_premium"][markets]
    crowding = [shares @ registered / np.diag(shares) for shares in (before, after)]
    premium = (1 + (old_premium - 1) * crowding[1] / crowding[0]) / old_premium
    odds = ratio(after / np.diag(after), before / np.diag(before), otherwise=1)
    factors = np.ones_like(economy.mobility_cost)
    factors[np.ix_(markets, markets)] = (
        growth[:, None] / (growth * premium) * odds ** (-1 / economy.migration_elasticity)
    )
    chosen = (economy.migration_weight > 0) & ~np.eye(len(factors), dtype=bool)
    return lab.baseline().run(mpec.Change(scale=entries(economy, "mobility_cost", factors, chosen)))
