"""The skill-mix model in NumPy, written from the paper. It shares no code with the product.

The last axis of an array is the type of worker.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize

TYPES = ["low", "middle", "high"]


class Industry(NamedTuple):
    theta: float
    k: float
    m: np.ndarray
    labour: float = 0.4


INDUSTRIES = {
    "Iron, Steel": Industry(0.8, 2.5, np.array([0.5, 0.7, 1]), 0.4),
    "Wood": Industry(1.4, 1.8, np.array([0.3, 0.6, 1]), 0.25),
}
MATERIALS, CAPITAL = 0.35, 0.2
# On log human capital: of a firm's being urban, and of a type's permits in a region.
URBAN, PERMITS = np.array([-0.2, 0.1, 0]), np.array([0.3, -0.1, 0.2])


def cheapest_team(a, w, industry, f):
    """Problem 2.4 by search over the hiring standards: the unit cost, and the shares of workers."""
    theta, k, m, _ = industry

    def log_cost(log_standard):
        h = np.exp(log_standard)
        labour = np.sum((a * m * k / (k - 1) * h ** (1 - k)) ** theta) ** (1 / theta)
        # Each search uses f of the labour that it finds.
        return np.log(np.sum(a * w * h**-k) / (labour - f)) if labour > f else 1e3

    # The cost is flat where a type is all but left out, so the search sets out from an even mix.
    even = np.log(a * m) / (k - 1)
    start = min((even + level for level in np.linspace(-10, 30, 200)), key=log_cost)
    best = minimize(log_cost, start, jac="3-point", tol=1e-10)
    hired = a * np.exp(-k * best.x)
    return np.exp(best.fun), hired / hired.sum()


def hiring(a, w, industry, shift=0.0):
    """Equation 2.10 with f = 1, and the shares of the wage bill."""
    theta, k, m, _ = industry
    beta = theta + k - k * theta
    terms = (a * (m * np.exp(shift)) ** k * w ** (1 - k) / (k - 1)) ** (theta / beta)
    total = terms.sum(axis=-1)
    return total ** (beta / theta / (1 - k)), terms / total[..., None]


def paid(a, w, spending):
    """The right side of equation 3.6, for an income of 1."""
    return sum(spending[t] * x.labour * hiring(a, w, x)[1] for t, x in INDUSTRIES.items())


def clearing_wages(a, spending, mean_wage, demand=1.0):
    """By raising each wage while its market is short. An absent type keeps a wage of no meaning."""
    w = np.ones(a.shape)
    for _ in range(600):
        wanted = demand * paid(a, w, spending)
        wanted *= (mean_wage / wanted.sum(axis=1))[:, None]
        w *= np.divide(wanted, a * w, out=np.ones(a.shape), where=a > 0) ** 0.2
    return w


def trading_wages(a, w, new, spending, population, elasticity):
    """Wages at the frequencies `new`, if buyers turn to cheaper regions. Also each one's sales."""
    demand = np.divide(a * w, paid(a, w, spending), out=np.ones(a.shape), where=a > 0)
    bill, before = (a * w).sum(axis=1), {t: hiring(a, w, x)[0] for t, x in INDUSTRIES.items()}
    labour = {t: spending[t] * x.labour for t, x in INDUSTRIES.items()}
    for _ in range(600):
        sales, wanted = {}, 0
        for t, x in INDUSTRIES.items():
            cost, share = hiring(new, w, x)
            wish = (cost / before[t]) ** (-elasticity * x.labour)
            sales[t] = wish / np.average(wish, weights=population * bill)
            wanted += demand * labour[t] * sales[t][:, None] * share
        due = bill * sum(labour[t] * sales[t] for t in sales) / sum(labour.values())
        wanted *= (due / wanted.sum(axis=1))[:, None]
        w = w * np.divide(wanted, new * w, out=np.ones(a.shape), where=a > 0) ** 0.2
    return w, sales


def printed_costs(industries, provinces, hukou=0.0):
    """Unit costs by province and industry, from the first stages that the paper prints."""
    a, w = (provinces.filter(like=stem).to_numpy() for stem in ("frequency", "wage"))
    costs = {}
    for name, row in industries.iterrows():
        theta, k = row["technology"], row["match_tail"]
        scale = k * theta / (theta + k - k * theta)
        industry = Industry(theta, k, np.exp(np.append(row.filter(like="type_"), 0) / scale))
        shift = np.outer(hukou, row.filter(like="hukou")) / scale
        costs[name] = hiring(a / a.sum(axis=1, keepdims=True), w, industry, shift)[0]
    return pd.DataFrame(costs)


def country(regions=12, firms=4, noise=0.2, controls=False, shares="workers", clearing=False):
    """A user's two tables. The first region has no workers of the middle type.

    With `clearing`, wages clear the markets for equal spending, and are observed with noise.
    """
    random, shape = np.random.default_rng(0), (regions, len(TYPES))
    a, w = random.lognormal(0, 0.4, shape), random.lognormal(np.log([500, 800, 1500]), 0.3, shape)
    a[0, 1] = 0
    a /= a.sum(axis=1, keepdims=True)
    observed = w
    if clearing:
        w = clearing_wages(a, dict.fromkeys(INDUSTRIES, 0.5), 800)
        observed = w * random.lognormal(0, noise, shape)
    permits, ids = random.random(shape), np.array([f"{n:03}" for n in range(regions)])
    places = pd.DataFrame({"id": ids, **wide(frequency=a, wage=observed, permits=permits)})
    places = places.assign(population=random.uniform(1, 9, regions), port=random.random(regions))
    places.loc[0, "wage_middle"] = np.nan

    tables, home = [], np.arange(regions).repeat(firms)
    for name, industry in INDUSTRIES.items():
        urban, count = random.integers(2, size=len(home)), len(home)
        shift = controls * (urban[:, None] * URBAN + permits[home] * PERMITS)
        cost, share = hiring(a[home], w[home], industry, shift)
        materials, capital = random.lognormal(0, 1, (2, count))
        productivity = random.normal(0, noise, count)
        capacity = np.exp(productivity) * materials**MATERIALS * capital**CAPITAL
        relative = cost / np.exp(np.log(cost).mean())
        revenue = (capacity * relative**-industry.labour) ** (1 / (1 - industry.labour))
        revenue /= revenue.sum()
        bills = revenue[:, None] * share * random.lognormal(0, noise, share.shape)
        hired = bills if shares == "wage_bill" else bills / w[home]
        columns = {"region": ids[home], "industry": name, **wide(hired=hired), "urban": urban}
        columns |= {"revenue": revenue, "materials": materials, "capital": capital}
        columns |= {"employment": (bills / w[home]).sum(axis=1), "true_productivity": productivity}
        tables.append(pd.DataFrame(columns))
    return places, pd.concat(tables, ignore_index=True).rename_axis("id").reset_index()


def wide(**stems):
    return {f"{s}_{t}": x[:, n] for s, x in stems.items() for n, t in enumerate(TYPES)}


def columns(table, stem):
    return table[[f"{stem}_{each}" for each in TYPES]].to_numpy()


def two_stage(regions, firms, weights):
    """Section 4.3 with a dummy for each firm, for one industry. It gives θ, k and αL."""
    at = regions.set_index("id").loc[firms["region"]]
    a, w, hired = columns(at, "frequency"), columns(at.fillna(1), "wage"), columns(firms, "hired")
    firm, kind = np.nonzero(hired > 0)
    dummies = np.eye(len(TYPES))[kind, :-1], np.eye(len(firms))[firm]
    x = np.column_stack([np.log(a[firm, kind]), np.log(w[firm, kind]), *dummies])
    supply, wage, *types = _weighted(x, np.log(hired[firm, kind]), weights[firm])[:4]
    k = (supply - wage - 1) / supply
    theta, m = -supply * k / wage, np.exp(np.append(types, 0) / (k * supply))
    cost = hiring(a, w, Industry(theta, k, m))[0]
    z = np.log(np.column_stack([cost, firms["materials"], firms["capital"], np.full(len(w), 2)]))
    slope = _weighted(z, np.log(firms["revenue"].to_numpy()), weights)[0]
    return np.array([theta, k, slope / (slope - 1)])


def _weighted(x, y, weights):
    root = np.sqrt(weights)
    return np.linalg.lstsq(x * root[:, None], y * root)[0]
