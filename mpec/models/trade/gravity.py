"""The prices of goods, from gravity (Pei's equations 38 to 45).

    log π(n, i) + θ log(1 + τ) = θ log price(n) + exporter(i) − θβ log distance(n, i) + error.

Trade costs have an exporter's part but no importer's, so the importer effects are prices. They are
relative to a reference region's, which must come from outside. The paper regresses
log π(n, i)/π(n, n), which gives the same prices but needs every region to buy from itself.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

import mpec
from mpec.arrays import Flags, Floats
from mpec.models.trade.tables.accounts import Accounts


@dataclass(frozen=True)
class Regression:
    """One sector's. For any values on its `routes`, `effects` gives the importer effects.

    They are those of `importers`, against the reference. `slope` gives the coefficient of distance.
    """

    routes: Flags
    importers: list[int]
    effects: Floats
    slope: Floats


@dataclass(frozen=True)
class Prices:
    """`regressions` are by sector. The prices that they do not give were given, or `assumed`."""

    price: Floats
    assumed: Flags
    regressions: dict[int, Regression]
    distance_elasticity: dict[int, float]

    def from_gravity(self) -> Iterator[tuple[int, int]]:
        return ((n, j) for j, each in self.regressions.items() for n in each.importers)


def prices(
    accounts: Accounts, elasticity: Floats, given: Floats, distance: Floats | None, reference: int
) -> Prices:
    """`given` is NaN where there is none. A sector with all its prices needs no gravity."""
    buys, away = accounts.spending > 0, ~np.eye(len(accounts.regions), dtype=bool)
    assumed = np.isnan(given) & buys
    price = np.where(np.isnan(given) | ~buys, 1, given)
    regressions, slopes, shares = {}, {}, accounts.trade_shares
    for j, sector in enumerate(accounts.sectors):
        routes = (shares[..., j] > 0) & away
        if not assumed[routes.any(axis=1), j].any():
            continue
        if distance is None:
            raise mpec.InputError(
                f"In levels, the prices of {sector} come from gravity, which needs distances. Give "
                "the table `distances`, or `prices` for every region."
            )
        regressions[j] = fit = _regression(routes, distance, reference, accounts.regions, sector)
        logs = np.log(shares[routes, j]) + elasticity[j] * np.log1p(accounts.tariff[routes, j])
        price[fit.importers, j] = price[reference, j] * np.exp(fit.effects @ logs / elasticity[j])
        assumed[fit.importers, j], slopes[j] = False, float(fit.slope @ logs)
    return Prices(price, assumed, regressions, slopes)


def _regression(
    routes: Flags, distance: Floats, reference: int, regions: Sequence[str], sector: str
) -> Regression:
    importer, exporter = np.nonzero(routes)
    importers = [int(n) for n in np.unique(importer) if n != reference]
    design = np.column_stack(
        [
            np.log(distance[routes]),
            np.equal.outer(importer, importers),
            np.equal.outer(exporter, np.unique(exporter)),
        ]
    )
    if np.linalg.matrix_rank(design) < design.shape[1]:
        raise mpec.InputError(
            f"Gravity cannot tell the prices of {sector} against {regions[reference]}'s from its "
            f"{len(design)} flows between regions. Choose a reference that imports it, merge the "
            "sector with another, or give its price in every region."
        )
    solver = np.linalg.pinv(design)
    return Regression(routes, importers, solver[1 : 1 + len(importers)], solver[0])
