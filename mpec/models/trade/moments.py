"""The moments that calibrate every productivity and cost at once, and the prices behind them.

They are the logarithms of the trade and migration shares, the prices that come from outside, and
gravity's restriction that trade costs have no importer effect. There is one for each parameter.
That restriction also gives the other prices (Pei's equations 38 to 45):

    log π(n, i) + θ log(1 + τ) = θ log price(n) + exporter(i) − θβ log distance(n, i) + error.

The importer effects are prices, relative to a reference region's. The paper regresses
log π(n, i)/π(n, n), which gives the same prices but needs every region to buy from itself.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.environ import log

from mpec.arrays import Flags, Floats
from mpec.errors import InputError
from mpec.models.trade.accounts import Accounts
from mpec.models.trade.data import Year
from mpec.models.trade.economy import keyed, where
from mpec.models.trade.equations import TradeModel, migration, trade_share


@dataclass(frozen=True)
class GravityFit:
    """A sector's regression, as matrices that multiply any values on its `routes`.

    `effects` gives those of `importers`, against the reference, and `slope` that of log distance.
    """

    routes: Flags
    importers: list[int]
    effects: Floats
    slope: Floats


@dataclass(frozen=True)
class Prices:
    """The prices of goods. Those that no sector's regression gives were given, or `assumed`."""

    price: Floats
    assumed: Flags
    regressions: dict[int, GravityFit]
    distance_elasticity: dict[int, float]

    def from_gravity(self) -> Iterator[tuple[int, int]]:
        return ((n, j) for j, each in self.regressions.items() for n in each.importers)


def gravity_prices(
    accounts: Accounts, elasticity: Floats, given: Floats, distance: Floats | None, reference: int
) -> Prices:
    """The prices `given`, and those of gravity in each sector where some are NaN."""
    buys, away = accounts.spending > 0, ~np.eye(len(accounts.regions), dtype=bool)
    assumed = np.isnan(given) & buys
    price = np.where(np.isnan(given) | ~buys, 1, given)
    regressions, slopes, shares = {}, {}, accounts.trade_shares
    for j, sector in enumerate(accounts.sectors):
        routes = (shares[..., j] > 0) & away
        if not assumed[routes.any(axis=1), j].any():
            continue
        if distance is None:
            raise InputError(
                f"In levels, the prices of {sector} come from gravity, which needs distances. Give "
                "the table `distances`, or `prices` for every region."
            )
        regressions[j] = fit = _gravity_fit(routes, distance, reference, accounts.regions, sector)
        logs = np.log(shares[routes, j]) + elasticity[j] * np.log1p(accounts.tariff[routes, j])
        price[fit.importers, j] = price[reference, j] * np.exp(fit.effects @ logs / elasticity[j])
        assumed[fit.importers, j], slopes[j] = False, float(fit.slope @ logs)
    return Prices(price, assumed, regressions, slopes)


def _gravity_fit(
    routes: Flags, distance: Floats, reference: int, regions: Sequence[str], sector: str
) -> GravityFit:
    importer, exporter = np.nonzero(routes)
    importers = [int(n) for n in np.unique(importer) if n != reference]
    dummies = np.equal.outer(importer, importers), np.equal.outer(exporter, np.unique(exporter))
    design = np.column_stack([np.log(distance[routes]), *dummies])
    if np.linalg.matrix_rank(design) < design.shape[1]:
        raise InputError(
            f"Gravity cannot tell the prices of {sector} against {regions[reference]}'s from its "
            f"{len(design)} flows between regions. Choose a reference that imports it, merge the "
            "sector with another, keep four regions or more, or give its price in every region."
        )
    solver = np.linalg.pinv(design)
    return GravityFit(routes, importers, solver[1 : 1 + len(importers)], solver[0])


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
    available = set(map(tuple, np.argwhere(economy.available)))
    for n, j in sorted(available - set(prices.from_gravity())):
        cell = regions[n], sectors[j]
        pairs[f"price.{','.join(cell)}"] = log(m.price[cell]), np.log(prices.price[n, j])

    model.moments |= {name: moment for name, (moment, _) in pairs.items()}
    return {name: float(target) for name, (_, target) in pairs.items()}
