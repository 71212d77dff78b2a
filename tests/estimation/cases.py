"""Eight correlated moments that are linear in three parameters, so that all is in closed form."""

import numpy as np
import pandas as pd

import mpec
from tests.estimation.models import regression

_random = np.random.default_rng(0)
DESIGN = _random.normal(size=(8, 3))
COVARIANCE = np.cov(_random.normal(size=(8, 20))) / 4
OUTCOME = _random.multivariate_normal(DESIGN @ [1, -2, 0.5], COVARIANCE, method="cholesky")
TARGETS = pd.Series(OUTCOME, [f"y.{n}" for n in range(8)])


def linear(**options):
    return mpec.estimate(regression(DESIGN), TARGETS, **{"covariance": COVARIANCE} | options)


def slopes_of(function, at, step):
    ways = step * np.eye(len(at))
    return np.array([function(at + way) - function(at - way) for way in ways]).T / (2 * step)
