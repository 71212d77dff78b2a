"""The land model firm by firm and worker by worker, in levels, with no quadrature."""

import numpy as np
import pandas as pd
from scipy.stats import norm, qmc


def firms_at(truth, shares, given, classes, market, land_policy):
    """What 2¹⁷ firms do at the `market`'s prices, by class. Totals are for one firm on average."""
    alpha, beta, gamma = shares[["capital_share", "labour_share", "land_share"]]
    sigma, place = given.elasticity, np.repeat(np.arange(len(classes)), classes["sites"])
    draws = norm.ppf(qmc.Sobol(3 + 2 * len(place), seed=0).random_base2(17))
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
