"""The land model firm by firm and worker by worker, with no quadrature; and closed forms."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.stats import norm, qmc


@cache
def _normals(count):
    return norm.ppf(qmc.Sobol(count, seed=0).random_base2(17))


def firms_at(truth, shares, given, classes, market, land_policy):
    """What 2¹⁷ firms do at the `market`'s prices, by class. Totals are for one firm on average."""
    alpha, beta, gamma = shares[["capital_share", "labour_share", "land_share"]]
    sigma, place = given.elasticity, np.repeat(np.arange(len(classes)), classes["sites"])
    draws = _normals(3 + 2 * len(place))
    first, second, efficiency, match, site = np.split(draws, [1, 2, 3, 3 + len(place)], axis=1)
    rho, site = truth["wedge_correlation"], site * truth["land_spread"]
    k = truth["capital_spread"] * first
    y = truth["output_spread"] * (rho * first + np.sqrt(1 - rho**2) * second)
    on_capital, kept = np.exp(truth["capital_mean"] + k), np.exp(truth["output_mean"] + y)
    log_land = truth["land_mean"] + truth["land_on_capital"] * k + truth["land_on_output"] * y
    on_land = np.exp(log_land + site) * classes["size"].to_numpy()[place] ** truth["land_on_size"]
    on_land = on_land**land_policy

    size, wage, rent = (market[name][place] for name in ("size", "wage", "land_rent"))
    productivity = size ** truth["agglomeration"] * np.exp(
        truth["efficiency_spread"]
        * abs(efficiency)
        * (1 + np.log(size)) ** truth["complementarity"]
        + truth["productivity_on_capital"] * k
        + truth["productivity_on_output"] * y
        + truth["productivity_on_land"] * site
        + given.match_spread * match
    )
    factor_prices = market["capital_rent"] * on_capital, wage, rent * on_land
    exponents = alpha, beta, gamma
    cost = np.prod(
        [(p / s) ** s + 0 * site for p, s in zip(factor_prices, exponents, strict=True)], axis=0
    )
    cost /= productivity
    price = given.trade_cost * sigma / (sigma - 1) * cost / kept
    revenue = market["revenue"] * (price / market["price"]) ** (1 - sigma)
    outlay = cost * given.trade_cost * revenue / price
    capital, labour, land = (s * outlay / p for p, s in zip(factor_prices, exponents, strict=True))
    done = {
        "revenue": revenue,
        "profit": kept * revenue - outlay,
        "capital": capital,
        "labour": labour,
        "land": land,
        "land_bill": land * rent * on_land,
        "taxes": (1 - kept) * revenue + (on_capital - 1) * market["capital_rent"] * capital,
    }
    best = done["profit"].argmax(axis=1)
    chosen = pd.DataFrame({name: x[np.arange(len(best)), best] for name, x in done.items()})
    return chosen.groupby(place[best]).sum() / len(best)


def workers_at(utility, born, cost, elasticity):
    """The people in each class, and the mean utility of those born in each."""
    uniform = qmc.Sobol(1 + len(born), seed=0).random_base2(16)
    tastes = (-np.log(uniform)) ** (-1 / elasticity)
    # The best of a share s of many cities has a taste that is s^(1/ε) times the best of all.
    away = tastes[:, 1:] * born ** (1 / elasticity) * utility / cost
    people, welfare = np.zeros(len(born)), []
    for home, count in enumerate(born):
        at_home = tastes[:, 0] * utility[home]
        chosen = np.where(at_home > away.max(axis=1), home, away.argmax(axis=1))
        people += count * np.bincount(chosen, minlength=len(born)) / len(chosen)
        # The mean of the maximum converges slowly, and that of its logarithm gives its scale.
        logs = np.log(np.maximum(at_home, away.max(axis=1)))
        welfare.append(np.exp(logs.mean() - np.euler_gamma / elasticity))
    return people, np.array(welfare)


def covariance_of(truth):
    """Of the log wedges on capital, output and land, and of log productivity but for efficiency."""
    rho, on = truth["wedge_correlation"], ["capital", "output"]
    capital, output, site = truth[["capital_spread", "output_spread", "land_spread"]]
    draws = np.array(
        [[capital, 0, 0], [rho * output, np.sqrt(1 - rho**2) * output, 0], [0, 0, site]]
    )
    loadings = [
        [1, 0, 0],
        [0, 1, 0],
        [*(truth[f"land_on_{name}"] for name in on), 1],
        [truth[f"productivity_on_{name}"] for name in [*on, "land"]],
    ]
    return (loadings @ draws) @ (loadings @ draws).T


def log_normal_loss(covariance, shares, sigma):
    """Hsieh and Klenow's equation 16: σ/2 × var log TFPR, and a term for the mix of factors."""
    exponents = shares[["capital_share", "labour_share", "land_share"]].to_numpy()
    marginal_products = np.array([[1, -1, 0, 0], [0, -1, 0, 0], [0, -1, 1, 0]])
    between = marginal_products @ covariance @ marginal_products.T
    tfpr = exponents @ between @ exponents
    return sigma / 2 * tfpr + (exponents @ np.diag(between) - tfpr) / 2


def log_normal_gain(covariance, shares, sigma):
    """In log productivity, as the land wedges of one city go."""
    remaining = covariance * np.outer(*[[1, 1, 0, 1]] * 2)
    return log_normal_loss(covariance, shares, sigma) - log_normal_loss(remaining, shares, sigma)


def log_normal_cost_cut(covariance, mean, shares, sigma):
    """The fall in one city's log price index, as land wedges with this log `mean` go.

    It is γ times their mean among firms weighted by revenue, and a term for their variance.
    """
    alpha, gamma = shares["capital_share"], shares["land_share"]
    with_revenue = (sigma - 1) * covariance[2] @ [-alpha, 1, -gamma, 1]
    return gamma * (mean + with_revenue + (sigma - 1) * gamma * covariance[2, 2] / 2)
