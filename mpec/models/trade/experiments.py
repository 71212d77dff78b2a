"""Changes in tariffs and in the costs of trade and of moving.

Each experiment takes the calibration, its model and a `Lab`. New values come from a table of its
own, or from another column of the baseline's.

Welfare from tariffs is Caliendo and Parro's (2015). With M the baseline's imports net of tariffs,
M′ the new ones, ĉ the ratio of input costs and I the baseline's income, region n gains from i

    terms of trade  = Σj (M(i, n, j) (ĉ(n, j) − 1) − M(n, i, j) (ĉ(i, j) − 1)) / I(n),
    volume of trade = Σj τ(n, i, j) (M′(n, i, j) − M(n, i, j) ĉ(i, j)) / I(n).

To first order, and with balanced trade, their sum is the change in real income. The costs of trade
and of moving are those of Tombe and Zhu's Tables 7 and 8.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from mpec.arrays import Flags, Floats
from mpec.errors import InputError
from mpec.experiments.change import Change
from mpec.experiments.results import Bundle, Experiment
from mpec.models.trade.calibration import Calibration
from mpec.models.trade.data import tariff_warnings
from mpec.models.trade.decomposition import accounting
from mpec.models.trade.economy import Economy, entries, framed, ratio
from mpec.models.trade.equations import TradeModel
from mpec.models.trade.findings import paper, robustness
from mpec.models.trade.input_output import LongTable
from mpec.study.inputs import Inputs
from mpec.study.lab import Lab
from mpec.study.parts.options import one_of

MEASURE = (
    "welfare_pct is Caliendo and Parro's measure, the terms plus the volume of trade, which is a "
    "first-order one. real_income_pct is the exact change in workers' real income."
)


def tariffs(calibration: Calibration, model: TradeModel, lab: Lab) -> Bundle:
    """Tariffs become those of another column or table."""
    economy, old = model.economy, model.values("tariff")
    new = _by_route(calibration, lab, "tariff", above=-1)
    # Grouping averages the baseline's tariffs, which rounds them.
    chosen = _between_regions(economy) & (np.abs(new - old) > 1e-14)
    _require_change(chosen, "tariff")
    lab.inputs.notes += tariff_warnings(new, "the new tariffs")
    if not old.any():
        lab.inputs.notes.append("The baseline has no tariffs, so every new one is a rise from 0.")
    result = lab.baseline().run(Change(set=entries(economy, "tariff", new, chosen)))

    flows, cost = model.flows(), model.values("cost")
    income = economy.markets.by_region_total(model.values("income"))
    with result.loaded(model):
        new_flows, cost = model.flows(), model.values("cost") / cost
    dearer = (flows * (cost - 1)).sum(axis=2)
    volume = (old * (new_flows - flows * cost)).sum(axis=2)
    gains = {"terms_of_trade_pct": dearer.T - dearer, "volume_of_trade_pct": volume}
    gains = {name: 100 * gain / income[:, None] for name, gain in gains.items()}
    imports = 100 * (ratio(new_flows.sum(axis=2), flows.sum(axis=2), np.nan) - 1)
    partners = framed({"imports_pct": imports} | gains, id=economy.regions, partner=economy.regions)
    tables = {"partners": ("By partner: imports from it, and the gains from it", partners)}

    # The measure is of a region's whole income, so it is nobody's welfare where workers can move.
    if len(economy.markets.names) > len(economy.regions) or len(economy.home) > 1:
        return Bundle(result, tables=tables)
    parts = pd.DataFrame(
        {name: gain.sum(axis=1) for name, gain in gains.items()}, result.places.index
    )
    parts.insert(0, "welfare_pct", parts.sum(axis=1))
    places = parts.join(result.places.loc[:, ~result.places.columns.str.startswith("welfare")])
    weights = income * (economy.at_home if economy.home else 1)
    summary = parts.apply(np.average, weights=weights).to_frame("value").rename_axis("name")
    main = replace(result, places=places, totals=result.totals.drop("welfare"), summary=summary)
    return Bundle(main, tables=tables, notes=(MEASURE,))


def trade_costs(calibration: Calibration, model: TradeModel, lab: Lab) -> Experiment:
    """The costs of trade are multiplied by a column of factors."""
    economy, factors = model.economy, _by_route(calibration, lab, "cost_change", above=0)
    internal = economy.same_country[:, :, None]
    kinds = {"all": internal | ~internal, "internal": internal, "external": ~internal}
    chosen = _between_regions(economy) & kinds[one_of(lab.inputs, "routes", kinds)]
    chosen &= np.nan_to_num(factors, nan=1) != 1
    _require_change(chosen, "cost of trade")
    return lab.baseline().run(Change(scale=entries(economy, "trade_cost", factors, chosen)))


def migration_costs(calibration: Calibration, model: TradeModel, lab: Lab) -> Experiment:
    """The costs of moving become those that later shares of migrants and growth in incomes imply.

    This is equation 47, in changes. The later premium of those who stay follows from their number.
    """
    economy, census, year = model.economy, calibration.data.census, calibration.year
    if census is None or census.migration is None:
        raise InputError("This run has no table `migration`, so it has no costs of moving.")
    markets = census.positions(economy.markets.names)
    later = census.moves(_source(calibration, lab, "migration"))
    before = census.shares(census.migration, "share", year)
    after = census.shares(later, lab.inputs.option("column", "share"), year)
    table = LongTable(_source(calibration, lab, "employment"), "employment", ["region"], ["sector"])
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
    return lab.baseline().run(Change(scale=entries(economy, "mobility_cost", factors, chosen)))


def _source(calibration: Calibration, lab: Lab, table: str) -> Inputs:
    return lab.inputs if lab.inputs.has(table) else calibration.data.inputs


def _by_route(calibration: Calibration, lab: Lab, default: str, above: float) -> Floats:
    """The column that `options.column` names in the year's trade. NaN where there is no row."""
    data, column = calibration.data, lab.inputs.option("column", default)
    name = "trade" if lab.inputs.has("trade") else data.trade_table(calibration.year)
    table = LongTable(_source(calibration, lab, name), name, ["importer", "exporter"], ["sector"])
    table.at_least(above, column, strictly=True)
    axes = {"importer": data.regions, "exporter": data.regions, "sector": data.sectors}
    return table.array(column, calibration.year, axes, needed=False, otherwise=np.nan)


def _between_regions(economy: Economy) -> Flags:
    """The routes that are open, other than a region's own."""
    return (economy.trade_weight > 0) & ~np.eye(len(economy.regions), dtype=bool)[:, :, None]


def _require_change(chosen: Flags, what: str) -> None:
    if not chosen.any():
        raise InputError(
            f"The experiment changes no {what}. Name a column of new values with --set "
            "options.column=NAME, or give the experiment a table of its own."
        )


EXPERIMENTS = {
    "tariffs": tariffs,
    "trade-costs": trade_costs,
    "migration-costs": migration_costs,
    "accounting": accounting,
    "paper": paper,
    "robustness": robustness,
}
