"""The 17 moments of a place's surveyed firms, and the two means that appendix D.2 adds.

All are of logarithms: of revenue, of 1 − τy (`output`) and of 1 + τℓ (`labour`). So a ratio of
percentiles is a difference, which stays defined where a log wedge changes sign.
"""

from collections.abc import Mapping
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd

from mpec.errors import InputError

WEDGES = ("output", "labour")
MEASURES = ("revenue", *WEDGES)
PERCENTILES = (10, 25, 50, 75, 90)
# A variance of logarithms below this is no variance.
ROUNDING = 1e-16


def named_moments(
    percentile: Any, mean: Any, covariance: Any, *, with_means: bool
) -> Mapping[str, Any]:
    """From numbers or Pyomo components, indexed by measure and then by percentile or measure."""
    found = {
        f"{each}_{high}_to_{low}": percentile[each, high] - percentile[each, low]
        for each in MEASURES
        for low, high in pairwise(PERCENTILES)
    }
    spread = {each: covariance[each, each] ** 0.5 for each in MEASURES}
    found |= {f"{wedge}_spread": spread[wedge] for wedge in WEDGES}
    for one, other in combinations(MEASURES, 2):
        found[f"{one}_with_{other}"] = covariance[one, other] / (spread[one] * spread[other])
    return found | {f"{wedge}_average": mean[wedge] for wedge in WEDGES if with_means}


def sample_moments(firms: pd.DataFrame, *, with_means: bool) -> Mapping[str, float]:
    """`firms` has a column of logarithms for each measure."""
    logs = np.array([firms[each].to_numpy() for each in MEASURES])
    covariance = np.cov(logs)
    if flat := [
        each for each, x in zip(MEASURES, np.diag(covariance), strict=True) if x < ROUNDING
    ]:
        raise InputError(f"Every firm has the same {flat[0]} measure, so there is nothing to fit.")
    # NumPy sorts faster than it selects several percentiles.
    percentiles = np.percentile(np.sort(logs), PERCENTILES, axis=1).T

    def keyed(table: Any, columns: tuple[Any, ...]) -> dict[tuple[str, Any], float]:
        return {(MEASURES[i], columns[j]): value for (i, j), value in np.ndenumerate(table)}

    return named_moments(
        keyed(percentiles, PERCENTILES),
        dict(zip(MEASURES, logs.mean(axis=1), strict=True)),
        keyed(covariance, MEASURES),
        with_means=with_means,
    )
