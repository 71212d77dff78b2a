"""Least squares with a dummy for each effect, and errors clustered by city and by industry."""

import numpy as np
import pandas as pd


def two_way_ols(outcome, terms, effects):
    dummies = pd.get_dummies(effects.astype(str)).to_numpy(float)
    both = np.column_stack([outcome, terms]).astype(float)
    both -= dummies @ np.linalg.lstsq(dummies, both)[0]
    y, x = both[:, 0], both[:, 1:]
    estimates = np.linalg.solve(x.T @ x, x.T @ y)
    scores = pd.DataFrame((x * (y - x @ estimates)[:, None]) @ np.linalg.inv(x.T @ x))
    city, industry = (effects[name].to_numpy() for name in ("city", "industry"))
    variances = [(scores.groupby(by).sum() ** 2).sum() for by in (city, industry, [city, industry])]
    clusters = min(len(set(city)), len(set(industry)))
    variance = (variances[0] + variances[1] - variances[2]) * clusters / (clusters - 1)
    return estimates, np.sqrt(variance.to_numpy())
