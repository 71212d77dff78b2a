"""Standard errors, and intervals by the delta method.

How moments move with parameters, and estimates with the data.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mpec.algebra import Evaluation
from mpec.arrays import Flags, Floats
from mpec.errors import InputError, listing
from mpec.estimation.iterate import TIGHT
from mpec.estimation.local_optimum import (
    Functions,
    LocalOptimum,
    zero_estimates,
    zero_targets,
    zero_values,
)
from mpec.estimation.variance import NoVariance

Kind: TypeAlias = Literal["sandwich", "expected", "hessian", "outer_product"]


def summary(local: LocalOptimum) -> tuple[pd.DataFrame | None, tuple[str, ...], list[str]]:
    """The parameters' covariance, sentences that qualify it, and a note on each parameter."""
    try:
        covariance = _in_levels(local, local.variance.sandwich)
    except NoVariance as cause:
        return None, (f"There are no standard errors, as {cause}.",), []
    notes, pinned = list(local.variance.cautions), at_bounds(local)
    if pinned.any():
        notes.append(
            f"There is no standard error for {listing(local.names[pinned])}: at a bound an "
            "estimate is not normally distributed, and the truth may lie beyond it."
        )
    marks = [""] * len(pinned)
    if is_held(local):
        notes.append(
            "Errors, intervals and tests take the limits that bind as known to bind. They leave "
            "out the chance that they do not, and may be too small."
        )
        marks = ["at a bound" if flag else "given the limits that bind" for flag in pinned]
    return covariance, tuple(notes), marks


def standard_errors(local: LocalOptimum, kind: Kind) -> pd.Series:
    if kind not in get_args(Kind):
        raise InputError(f"The kind '{kind}' is unknown. Choose from: {listing(get_args(Kind))}.")
    variance = local.variance
    with needing_variance("standard errors"):
        _ = variance.meat  # No kind holds without a sampling variance.
        if kind == "sandwich":
            matrix = variance.sandwich
        elif kind == "expected":
            matrix = variance.expected_sandwich
        elif not np.allclose(variance.of_gaps, np.eye(len(variance.of_gaps)), atol=1e-5):
            raise NoVariance(f"the kind '{kind}' holds only with optimal weights")
        elif kind == "hessian":
            matrix = variance.bread
        elif variance.is_efficient:
            matrix = variance.outer_product
        else:
            raise NoVariance(
                "the outer product does not hold for a robust table (use the sandwich, or "
                "robust=False if the table has its distribution)"
            )
    return pd.Series(np.sqrt(np.diag(_in_levels(local, matrix))), local.names, name="std_error")


def interval(local: LocalOptimum, functions: Functions | None, level: float) -> pd.DataFrame:
    width = ndtri((1 + checked_level(level)) / 2)
    with needing_variance("intervals"):
        covariance = local.variance.sandwich
    values, slopes = local.linearised(functions)
    errors = np.sqrt(np.sum(slopes @ covariance * slopes, axis=1).clip(min=0))
    # What moves only with parameters that are at their bounds is not known to be exact.
    pinned = at_bounds(local)
    errors[slopes[:, pinned].any(axis=1) & ~slopes[:, ~pinned].any(axis=1)] = np.nan
    bounds = {"lower": values - width * errors, "upper": values + width * errors}
    return pd.DataFrame({"estimate": values, "std_error": errors} | bounds)


def at_bounds(local: LocalOptimum) -> Flags:
    return local.position.at_bound(local.point)


def is_held(local: LocalOptimum) -> bool:
    """Whether an inequality binds. An equality has two limits, with opposite slopes."""
    position = local.position
    tight = int(np.sum(position.excess > -TIGHT))
    rows = local.system.rows
    equalities = int(np.sum((rows.lower == rows.upper)[local.system.restrictions]))
    return bool(at_bounds(local).any()) or tight > 2 * equalities


def checked_level(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"The level is {level}, but must lie between 0 and 1, such as 0.95.")
    return level


@contextmanager
def needing_variance(what: str) -> Iterator[None]:
    try:
        yield
    except NoVariance as cause:
        raise InputError(f"There can be no {what}, as {cause}.") from None


def _in_levels(local: LocalOptimum, matrix: Floats) -> pd.DataFrame:
    units = np.where(at_bounds(local), np.nan, local.units)
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, np.diag(matrix).clip(min=0))
    return pd.DataFrame(matrix * np.outer(units, units), local.names, list(local.names))


def slopes(local: LocalOptimum, functions: Functions | None) -> pd.DataFrame:
    """Along the equilibrium, in levels. By default, of the targeted moments."""
    names, _, moves = _evaluated(local, functions)
    # Adding zero turns −0 into 0.
    return pd.DataFrame(moves / local.units + 0.0, names, list(local.names))


def elasticities(local: LocalOptimum, functions: Functions | None) -> pd.DataFrame:
    """NaN where a function, its target or the parameter is zero: a percent of that is nothing."""
    names, at, moves = _evaluated(local, functions)
    is_zero = zero_values(local, at, moves)
    if at is local.position.fitted.moments:
        is_zero |= zero_targets(local)
    estimates = np.where(zero_estimates(local), np.nan, local.values)
    values = np.where(is_zero, np.nan, at.values)
    return pd.DataFrame(moves / local.units * estimates / values[:, None], names, list(local.names))


def _evaluated(
    local: LocalOptimum, functions: Functions | None
) -> tuple[pd.Index, Evaluation, Floats]:
    data, position = local.problem.fit.data, local.position
    if functions is None and len(data):
        return data.index.rename("name"), position.fitted.moments, position.moment_slopes
    return local.evaluated(functions or local.system.model.moments)


def sensitivity(local: LocalOptimum, standardised: bool) -> pd.DataFrame:
    """Λ = (GᵀWG)⁻¹GᵀW: the move in each estimate for one unit of each target.

    Tables add their information to GᵀWG. If `standardised`, the unit is one standard error.
    """
    fit = local.problem.fit
    if fit.data.empty:
        raise InputError("Sensitivity is to moments, and this estimate has only tables.")
    with needing_variance("sensitivity"):
        response = local.variance.response[:, : len(fit.root)]
    moves = local.units[:, None] * response @ fit.root
    if standardised:
        errors = np.sqrt(np.diag(local.covariance))
        if np.isnan(errors).any():
            raise InputError(
                f"No sampling variance comes with {listing(fit.data.index[np.isnan(errors)])}, so "
                "there is no standard error to measure in. Ask for the plain sensitivity."
            )
        moves *= errors
    return pd.DataFrame(moves, local.names, list(fit.data.index))
