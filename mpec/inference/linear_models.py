"""Least squares, two-stage least squares and PPML on arrays, with their sandwich covariance.

They solve by QR. The normal equations would square the condition of a year beside its square.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.special import kl_div

from mpec.arrays import Floats, Indices
from mpec.estimation.observations import indicator
from mpec.inference.absorption import FixedEffects
from mpec.inference.formula import CannotFit

MOST_ITERATIONS, MOST_HALVINGS = 200, 40
# Newton's method has converged after a step that moves no row's log mean by more than this.
SETTLED = 1e-7


class LinearFit(NamedTuple):
    """`influence` is each row's score times the inverse Hessian: its part in the slopes' error."""

    slopes: Floats
    residuals: Floats
    influence: Floats


def least_squares(
    outcome: Floats, regressors: Floats, weights: Floats, predicted: Floats | None = None
) -> LinearFit:
    """Of columns without their fixed effects. `predicted` are the regressors' first stages."""
    response = _response(regressors if predicted is None else predicted, weights)
    slopes = outcome @ response
    residuals = outcome - regressors @ slopes
    return LinearFit(slopes, residuals, response * residuals[:, None])


def poisson(
    outcome: Floats, regressors: Floats, effects: FixedEffects, weights: Floats
) -> LinearFit:
    """By Newton's method, as iteratively reweighted least squares. No row may be separated."""

    def projected(column: Floats, means: Floats) -> tuple[Floats, Floats]:
        """The slopes and the fitted values of a column."""
        both = effects.demeaned(np.column_stack([column, regressors]), weights * means)
        slopes = both[:, 0] @ _response(both[:, 1:], weights * means)
        return slopes, column - both[:, 0] + both[:, 1:] @ slopes

    def deviance(logs: Floats) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(weights @ kl_div(outcome, np.exp(logs)))

    start = (outcome + np.average(outcome, weights=weights)) / 2
    slopes, logs = projected(np.log(start), start)
    # A mean this small has no say in the fit, and dividing by it would cost digits.
    least, rounding = 1e-14 * outcome[outcome > 0].min(), 1e-12 * float(weights @ outcome)
    for _ in range(MOST_ITERATIONS):
        if not np.isfinite(before := deviance(logs)):
            break
        means = np.exp(logs)
        floored = np.maximum(means, np.maximum(least, 1e-8 * outcome))
        change, step = projected((outcome - means) / floored, floored)
        is_settled = np.abs(step[means > least]).max(initial=0) < SETTLED
        for _ in range(MOST_HALVINGS):
            if deviance(logs + step) <= before * (1 + 1e-12) + rounding:
                break
            change, step = change / 2, step / 2
        slopes, logs = slopes + change, logs + step
        if is_settled:
            means, floored = np.exp(logs), np.maximum(np.exp(logs), least)
            response = _response(effects.demeaned(regressors, weights * floored), weights * floored)
            residuals = outcome - means
            return LinearFit(slopes, residuals, response * (residuals / floored)[:, None])
    raise CannotFit(
        "PPML does not converge",
        "Look for extreme values of a regressor, and for one that nearly predicts the zeros",
    )


def covariance(influence: Floats, clusters: Indices, parameters: int) -> Floats:
    """HC1 without clusters, and CR1 with them; two ways after Cameron, Gelbach and Miller."""
    count = len(influence)
    if not clusters.size:
        return influence.T @ influence * count / (count - parameters)

    def by(codes: Indices) -> Floats:
        sums = indicator(pd.factorize(codes)[0]) @ influence
        return sums.T @ sums

    total = by(clusters[:, 0])
    if clusters.shape[1] == 2:
        first, second = clusters.T
        total += by(second) - by(first * (second.max() + 1) + second)
    fewest = fewest_clusters(clusters)
    return total * fewest / (fewest - 1) * (count - 1) / (count - parameters)


def fewest_clusters(clusters: Indices) -> int:
    return min(len(np.unique(codes)) for codes in clusters.T)


def _response(regressors: Floats, weights: Floats) -> Floats:
    """W X (XᵀWX)⁻¹: how the slopes move with each row's outcome."""
    roots = np.sqrt(weights)[:, None]
    orthogonal, triangle = np.linalg.qr(roots * regressors)
    return roots * solve_triangular(triangle, orthogonal.T).T
