"""The trade model in levels by fixed-point iteration, written from the paper and not from mpec.

A world is a namespace of arrays. It uses the paper's λ, and one labour market for each region.
"""

from types import SimpleNamespace

import numpy as np
from scipy.optimize import brentq
from scipy.special import gamma


def solve(w):
    regions, sectors = w.labour_share.shape
    wage, interest, rent, people = (
        np.ones(regions),
        np.ones(regions),
        np.ones(regions),
        w.registered,
    )
    price, spending, stay = (
        np.ones((regions, sectors)),
        np.ones((regions, sectors)),
        np.ones(regions),
    )
    shares = np.concatenate(
        [[w.labour_share, w.capital_share, w.land_share], w.input_share.transpose(1, 0, 2)]
    )
    upsilon = (shares**-shares).prod(axis=0)
    constant = gamma((1 + w.theta - 2) / w.theta) ** (1 / (1 - 2))
    has_capital, has_land = w.capital_share.any(), w.land_share.any() or w.housing_share
    for _ in range(50_000):
        factors = np.concatenate([[wage, interest, rent], price.T])
        cost = upsilon * (factors[:, :, None] ** shares).prod(axis=0)
        access = w.technology * (w.trade_cost * (1 + w.tariff) * cost) ** -w.theta
        new_price = constant * access.sum(axis=1) ** (-1 / w.theta)
        flows = access / access.sum(axis=1, keepdims=True) * spending[:, None, :] / (1 + w.tariff)
        sales = flows.sum(axis=0)
        gdp = ((1 - w.input_share.sum(axis=1)) * sales).sum(axis=1)
        scale = w.world_gdp / gdp.sum()
        flows, sales, gdp = scale * flows, scale * sales, scale * gdp

        deficit = w.deficit + w.deficit_ratio * gdp
        deficit[-1] -= (w.deficit_ratio * gdp).sum()
        each = (1 - w.workers_saving) * wage + (
            w.workers_saving * wage * people
        ).sum() / people.sum()
        each = each + (deficit + (flows * w.tariff).sum(axis=(1, 2))) / people
        owners = (1 - w.owners_saving) * interest + (
            w.owners_saving * interest * w.capital
        ).sum() / w.capital.sum()
        income = each * people + has_capital * owners * w.capital + bool(has_land) * rent * w.land
        budget, goods_price = demand(w, new_price, np.maximum((1 - w.housing_share) * each, 1e-9))
        new_spending = np.einsum("njk,nk->nj", w.input_share, sales)
        new_spending += budget * (1 - w.housing_share) * income[:, None]

        real = np.maximum(each, 1e-9) / (
            goods_price ** (1 - w.housing_share) * rent**w.housing_share
        )
        premium = 1 + bool(has_land) * rent * w.land / (
            stay * w.registered * np.maximum(each, 1e-9)
        )
        appeal = (
            real[:, None] * np.where(np.eye(regions), premium, 1) / w.mobility_cost
        ) ** w.kappa
        moves = appeal / appeal.sum(axis=0)

        old = [wage, interest, rent, people, stay, price, spending]
        land_bill = (w.land_share * sales).sum(axis=1) + w.housing_share * income
        new = [
            (w.labour_share * sales).sum(axis=1) / people,
            (w.capital_share * sales).sum(axis=1) / w.capital if has_capital else interest,
            land_bill / w.land if has_land else rent,
            moves @ w.registered,
            np.diag(moves),
            new_price,
            new_spending,
        ]
        if max(np.abs(a - b).max() for a, b in zip(old, new, strict=True)) < 1e-13:
            welfare = appeal.sum(axis=0) ** (1 / w.kappa)
            return SimpleNamespace(**{k: v for k, v in locals().items() if k != "w"})
        speeds = [0.15, 0.15, 0.15, 0.3, 0.3, 1, 1]
        wage, interest, rent, people, stay, price, spending = (
            a + speed * (b - a) for a, b, speed in zip(old, new, speeds, strict=True)
        )
    raise AssertionError("The reference did not converge.")


def demand(w, price, spent):
    if w.substitution == 1:
        return w.final_share, (
            (price / np.where(w.final_share, w.final_share, 1)) ** w.final_share
        ).prod(axis=1)

    def shares(n, index):
        bend, consumption = 1 - w.substitution, spent[n] / index
        relative = (price[n] / index) ** bend * consumption ** ((w.income_elasticity - 1) * bend)
        return w.final_share[n] ** w.substitution * relative

    index = [
        brentq(lambda x, n=n: shares(n, x).sum() - 1, 1e-9, 1e9, xtol=1e-15)
        for n in range(len(price))
    ]
    return np.array([shares(n, x) for n, x in enumerate(index)]), np.array(index)


def trade_share(w, found):
    """Of the home country, in percent of GDP."""
    across = found.flows[np.not_equal.outer(w.home, w.home)].sum()
    return 50 * across / found.gdp[w.home].sum()
