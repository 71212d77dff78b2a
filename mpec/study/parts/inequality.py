"""Indices of inequality among values x that each stand for w people.

With p = w / Σw and the mean μ = Σ p x,

    Gini = Σi Σj p(i) p(j) |x(i) − x(j)| / 2μ,        Theil = Σ p (x / μ) log(x / μ).

Neither has a small-sample correction: the values are a whole population.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import xlogy

from mpec.arrays import Floats
from mpec.errors import InputError


def gini(values: ArrayLike, weights: ArrayLike | None = None) -> float:
    """The Gini index: 0 if all are equal, and close to 1 if one has everything."""
    relative, shares = _relative_to_mean(values, weights)
    order = np.argsort(relative)
    relative, shares = relative[order], shares[order]
    middle_rank = np.cumsum(shares) - shares / 2
    return float(np.sum(shares * relative * (2 * middle_rank - 1)))


def theil(values: ArrayLike, weights: ArrayLike | None = None) -> float:
    """Theil's T: 0 if all are equal, and log n if one of n has everything."""
    relative, shares = _relative_to_mean(values, weights)
    return float(shares @ xlogy(relative, relative))


def _relative_to_mean(values: ArrayLike, weights: ArrayLike | None) -> tuple[Floats, Floats]:
    """x / μ and p. Values and weights are matched by position."""
    amounts = np.asarray(values, float)
    people = np.ones_like(amounts) if weights is None else np.asarray(weights, float)
    if amounts.ndim != 1 or people.shape != amounts.shape:
        raise InputError("An index of inequality takes a list of values, and a weight for each.")
    both = np.concatenate([amounts, people])
    if not (np.isfinite(both).all() and (both >= 0).all() and people @ amounts > 0):
        raise InputError(
            "An index of inequality needs values and weights that are neither missing nor "
            "negative, and a positive mean."
        )
    shares = people / people.sum()
    return amounts / (shares @ amounts), shares
