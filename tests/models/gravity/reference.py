"""Checks of the gravity model that share nothing with it: pyfixest's PPML, and NumPy by hand.

Matrices have exporters as rows and importers as columns, and zeros outside the sample.
"""

import numpy as np
import pandas as pd
import pyfixest


def ppml(flows, covariates, pair_effects=False):
    """Estimates, and errors clustered by pair with the factor G / (G − 1) alone."""
    pairs = [str(sorted(pair)) for pair in zip(flows["exporter"], flows["importer"], strict=True)]
    terms = " + ".join(covariates if pair_effects else ["log_distance", *covariates])
    fit = pyfixest.fepois(
        f"trade ~ {terms} | exporter^year + importer^year{' + pair' if pair_effects else ''}",
        flows.assign(log_distance=np.log(flows["distance"]), pair=pairs),
        vcov={"CRV1": "pair"},
        ssc=pyfixest.ssc(k_adj=False),
        fixef_rm="none",
        iwls_tol=1e-12,
    )
    return np.column_stack([fit.coef(), fit.se()])


def matrices(flows, column):
    """A column by year, exporter and importer, each in sorted order."""
    countries, years = sorted(set(flows["exporter"])), sorted(set(flows["year"]))
    keys = pd.MultiIndex.from_product([years, countries, countries])
    values = flows.set_index(["year", "exporter", "importer"])[column].astype(float)
    return values.reindex(keys, fill_value=0).to_numpy().reshape(len(years), len(countries), -1)


def scaled(ease, sales, purchases):
    """The factors of the rows and of the columns at which a matrix has these totals."""
    columns = np.ones(len(purchases))
    for _ in range(100_000):
        rows = sales / (ease @ columns)
        columns, before = purchases / (rows @ ease), columns
        if np.abs(columns / before - 1).max() < 1e-14:
            return rows, columns
    raise AssertionError("The scaling does not converge.")


def fitted(trade, ease, pair_effects):
    """Each year's flows that fit the totals of `trade`, by iterative proportional fitting."""

    def by_pair(flows):
        return (total := flows.sum(axis=0)) + total.T

    flows = ease.copy()
    for _ in range(100_000):
        before = flows.copy()
        flows *= (trade.sum(axis=2) / flows.sum(axis=2))[:, :, None]
        flows *= (trade.sum(axis=1) / flows.sum(axis=1))[:, None, :]
        if pair_effects:
            flows *= by_pair(trade) / np.where(by_pair(flows) > 0, by_pair(flows), 1)
        if np.allclose(flows, before, rtol=1e-13, atol=0):
            return flows
    raise AssertionError("The fitting does not converge.")


def exports(flows):
    return flows.sum(axis=1) - flows.diagonal()


def conditional(flows, change):
    """The percent change in exports if ease is multiplied by `change`, and all totals stay."""
    rows, columns = scaled(flows * change, flows.sum(axis=1), flows.sum(axis=0))
    return 100 * (exports(np.outer(rows, columns) * flows * change) / exports(flows) - 1)


def full_endowment(flows, change, sigma, reference):
    """Percent changes in real GDP, exports, price and inward resistance, by exact hat algebra."""
    sales, purchases = flows.sum(axis=1), flows.sum(axis=0)
    price = np.ones(len(sales))
    for _ in range(100_000):
        weights = flows / purchases * change * price[:, None] ** (1 - sigma)
        spending = price * purchases * (price @ sales) / (price @ purchases)
        after = weights / weights.sum(axis=0) * spending
        excess = after.sum(axis=1) / (price * sales)
        if np.abs(excess - 1).max() < 1e-14:
            index = weights.sum(axis=0) ** (1 / (1 - sigma))
            nominal = np.array([exports(after) / exports(flows), price, index]) / index[reference]
            return 100 * (np.vstack([price / index, nominal]).T - 1)
        price = price * excess ** (1 / sigma)
    raise AssertionError("The prices do not converge.")


def guides_iteration(flows, change, sigma, reference, tolerance=0.01):
    """The same four ratios of new to old, by the steps that the guide's Stata files take.

    Each round multiplies the last flows by the last changes in prices and resistances, and fits
    fixed effects to them. It stops once the changes in prices are alike from round to round.
    """
    sales, purchases = flows.sum(axis=1), flows.sum(axis=0)
    ease, ratio = flows * change, purchases / sales

    def refitted(given):
        rows, columns = scaled(ease, given.sum(axis=1), given.sum(axis=0))
        spending = ratio * given.sum(axis=1)
        rows, columns = rows * columns[reference], columns / columns[reference]
        price = (rows * purchases[reference] / spending[reference]) ** (1 / (1 - sigma))
        outward = given.sum(axis=1) * spending[reference] / rows
        inward = spending / (columns * spending[reference])
        return np.outer(rows, columns) * ease, price, outward, inward

    after, price, outward, inward = refitted(flows)
    steps, resistances = [0 * price, price], 1
    for _ in range(1000):
        given = after * np.outer(steps[-1], steps[-1]) / resistances
        before = price, outward, inward
        after, price, outward, inward = refitted(given)
        resistances = np.outer(outward / before[1], inward / before[2])
        gap = steps[-1] - steps[-2]
        steps.append(price / before[0])
        if max(gap.std(ddof=1), abs(gap.max())) <= tolerance:
            break
    # The last flows take their sales from the prices, and the rest from the last round.
    outward = outward * price * sales / after.sum(axis=1)
    final = np.outer(price * sales / outward, price * purchases / inward) * ease
    index = (inward * purchases[reference] / purchases) ** (1 / (1 - sigma))
    return np.column_stack([price / index, exports(final) / exports(flows), price, index])
