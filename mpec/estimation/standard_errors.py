"""Inference to first order: standard errors, the delta method, elasticities and sensitivity."""

from collections.abc import Iterator
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mpec.arrays import Floats
from mpec.equilibrium.units import pair_table
from mpec.errors import InputError, listing
from mpec.estimation.local_optimum import Functions, Linearised, LocalOptimum, linearised_moments
from mpec.estimation.variance import NoVariance, needing_variance

Kind: TypeAlias = Literal["sandwich", "expected", "hessian", "outer_product"]


def qualified_covariance(
    local: LocalOptimum,
) -> tuple[pd.DataFrame | None, tuple[str, ...], list[str]]:
    """The parameters' covariance, sentences that qualify it, and a note on each parameter."""
    try:
        covariance = _in_levels(local, local.variance.sandwich)
    except NoVariance as cause:
        return None, (f"There are no standard errors, as {cause}.",), []
    notes, pinned, marks = list(dict.fromkeys(local.variance.cautions)), local.at_bound(), []
    if pinned.any():
        notes.append(
            f"There is no standard error for {listing(local.names[pinned])}: at a bound an "
            "estimate is not normally distributed, and the truth may lie beyond it."
        )
    if is_held(local):
        notes.append(
            "Errors, intervals and tests take the limits that bind as known to bind. They leave "
            "out the chance that they do not, and may be too small."
        )
        marks = ["at a bound" if flag else "given the limits that bind" for flag in pinned]
    if local.system.pairs:
        notes += _active_set_notes(local)
    return covariance, tuple(notes), marks


def _active_set_notes(local: LocalOptimum) -> Iterator[str]:
    yield (
        "Errors and delta-method intervals hold the active set: each complementarity pair keeps "
        "the side that binds. They leave out the chance that another sample would switch one."
    )
    pairs = pair_table(local.system, local.point)
    if len(kinks := pairs.index[pairs["degenerate"]]):
        yield (
            f"The estimate is at a kink, where {listing(kinks)} would switch. The errors are those "
            "of one side of it, and the estimate is not normally distributed."
        )


def standard_errors(local: LocalOptimum, kind: Kind) -> pd.Series:
    """The parameters' standard errors, from the covariance of this kind."""
    if kind not in get_args(Kind):
        raise InputError(f"The kind '{kind}' is unknown. Choose from: {listing(get_args(Kind))}.")
    variance = local.variance
    with needing_variance("standard errors"):
        _ = variance.meat  # No kind holds without a sampling variance.
        if kind == "sandwich":
            matrix = variance.sandwich
        elif kind == "expected":
            matrix = variance.expected_sandwich
        elif not variance.has_optimal_weights:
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


def delta_intervals(local: LocalOptimum, functions: Functions | None, level: float) -> pd.DataFrame:
    """Intervals by the delta method, of the functions or else of the parameters.

    That of a positive parameter is symmetric in its logarithm. One that is only bounded, at zero or
    above, ends at that bound in place of crossing zero.
    """
    width = ndtri((1 + checked_level(level)) / 2)
    with needing_variance("intervals"):
        covariance = local.variance.sandwich
    values, jacobian = pd.Series(local.values, local.names), np.diag(local.level_derivatives)
    if functions is not None:
        values, jacobian, _ = local.linearised(functions)
    errors = np.sqrt(np.sum(jacobian @ covariance * jacobian, axis=1).clip(min=0))
    # What moves only with parameters that are at their bounds is not known to be exact.
    pinned = local.at_bound()
    errors[jacobian[:, pinned].any(axis=1) & ~jacobian[:, ~pinned].any(axis=1)] = np.nan
    lower, upper = values - width * errors, values + width * errors
    if functions is None:
        system = local.system
        in_logs, least = system.in_logs[system.parameters], system.lower[system.parameters]
        with np.errstate(over="ignore"):
            factors = np.exp(width * errors / local.level_derivatives)
        lower = lower.mask((lower < 0) & (least >= 0), least).mask(in_logs, values / factors)
        upper = upper.mask(in_logs, values * factors)
    return pd.DataFrame({"estimate": values, "std_error": errors, "lower": lower, "upper": upper})


def derivatives(local: LocalOptimum, functions: Functions | None) -> pd.DataFrame:
    """The derivatives of the functions, or else the moments, in the parameters' levels."""
    values, jacobian, _ = _linearised(local, functions)
    # Adding zero turns −0 into 0.
    return pd.DataFrame(jacobian / local.level_derivatives + 0.0, values.index, list(local.names))


def elasticities(local: LocalOptimum, functions: Functions | None) -> pd.DataFrame:
    """The same in percent; NaN where a function, its target or the parameter is zero."""
    values, jacobian, at = found = _linearised(local, functions)
    is_zero = local.is_zero(found)
    if at is local.fit.moments:
        is_zero |= local.zero_targets()
    estimates = np.where(local.zero_estimates(), np.nan, local.values)
    ratios = (
        jacobian / local.level_derivatives * estimates / np.where(is_zero, np.nan, values)[:, None]
    )
    return pd.DataFrame(ratios, values.index, list(local.names))


def sensitivity(local: LocalOptimum, standardised: bool) -> pd.DataFrame:
    """Λ = (GᵀWG)⁻¹GᵀW: the move in each estimate for one unit of each target.

    Tables add their information to GᵀWG. If `standardised`, the unit is one standard error.
    """
    root, names = local.problem.objective.root, local.problem.objective.data.index
    if names.empty:
        raise InputError("Sensitivity is to moments, and this estimate has only tables.")
    with needing_variance("sensitivity"):
        moves = local.level_derivatives[:, None] * local.variance.response[:, : len(root)] @ root
    if standardised:
        errors = np.sqrt(np.diag(local.covariance))
        if np.isnan(errors).any():
            raise InputError(
                f"No sampling variance comes with {listing(names[np.isnan(errors)])}, so there is "
                "no standard error to measure in. Ask for the plain sensitivity."
            )
        moves *= errors
    return pd.DataFrame(moves, local.names, list(names))


def is_held(local: LocalOptimum) -> bool:
    """Whether a bound or an inequality binds. An equality makes two active constraints."""
    rows = local.system.rows
    equalities = np.sum((rows.lower == rows.upper)[local.system.restrictions])
    return bool(local.at_bound().any() or local.is_active.sum() > 2 * equalities)


def checked_level(level: float) -> float:
    """A confidence level, which is refused unless it lies between 0 and 1."""
    if not 0 < level < 1:
        raise InputError(f"The level is {level}, but must lie between 0 and 1, such as 0.95.")
    return level


def _linearised(local: LocalOptimum, functions: Functions | None) -> Linearised:
    if functions is None and len(local.problem.objective.data):
        return linearised_moments(local)
    return local.linearised(functions or local.system.model.moments)


def _in_levels(local: LocalOptimum, matrix: Floats) -> pd.DataFrame:
    units = np.where(local.at_bound(), np.nan, local.level_derivatives)
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, np.diag(matrix).clip(min=0))
    return pd.DataFrame(matrix * np.outer(units, units), local.names, list(local.names))
