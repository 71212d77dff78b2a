"""The calibration as one MPEC: moments that pin down every productivity and cost at once.

They are the logarithms of the trade and migration shares, the prices that come from outside, and
gravity's restriction that trade costs have no importer effect. There is one for each parameter.
"""

from typing import Any

import numpy as np
from pyomo.environ import log

from mpec.models.trade.equations import trade_share
from mpec.models.trade.gravity import Prices
from mpec.models.trade.households import migration
from mpec.models.trade.layout import keyed, where
from mpec.models.trade.model import TradeModel
from mpec.models.trade.tables.dataset import Year


def add_moments(model: TradeModel, year: Year, prices: Prices) -> dict[str, float]:
    """Give the model its moments, and return their targets."""
    m, economy = model.pyomo, model.economy
    regions, sectors = economy.names("rs")
    pairs: dict[str, tuple[Any, float]] = {}

    # A buyer's shares add up to 1, so its largest says nothing new.
    shares = year.accounts.trade_shares
    lesser = np.arange(len(regions))[:, None] != shares.argmax(axis=1)[:, None, :]
    by_route = keyed(shares, *economy.names("rrs"))
    for key in where((shares > 0) & lesser, *economy.names("rrs")):
        pairs[f"trade.{','.join(key)}"] = log(trade_share(m, *key)), np.log(by_route[key])

    people, moves = year.labour.people, migration(m, economy)
    for (i, j), odds in keyed(people / np.diag(people), *economy.names("mm")).items():
        if odds > 0 and i != j:
            pairs[f"migration.{i},{j}"] = log(moves.odds(i, j)), np.log(odds)

    for j, fit in prices.regressions.items():
        routes = where(fit.routes, regions, regions)
        costs = [log(m.trade_cost[n, i, sectors[j]]) for n, i in routes]
        for n, weights in zip(fit.importers, fit.effects.tolist(), strict=True):
            effect = sum(weight * cost for weight, cost in zip(weights, costs, strict=True))
            pairs[f"importer_effect.{regions[n]},{sectors[j]}"] = effect, 0.0
    for n, j in sorted(
        set(map(tuple, np.argwhere(economy.available))) - set(prices.from_gravity())
    ):
        cell = regions[n], sectors[j]
        pairs[f"price.{','.join(cell)}"] = log(m.price[cell]), np.log(prices.price[n, j])

    model.moments |= {name: moment for name, (moment, _) in pairs.items()}
    return {name: float(target) for name, (_, target) in pairs.items()}
