"""How moments move with parameters, and estimates with the data."""

import numpy as np
import pandas as pd

from mpec.algebra import Evaluation
from mpec.arrays import Floats
from mpec.errors import InputError, listing
from mpec.inference.errors import needing_variance
from mpec.inference.local import Functions, Local
from mpec.inference.zeros import zero_estimates, zero_targets, zero_values


def slopes(local: Local, functions: Functions | None) -> pd.DataFrame:
    """Along the equilibrium, in levels. By default, of the targeted moments."""
    names, _, moves = _evaluated(local, functions)
    # Adding zero turns −0 into 0.
    return pd.DataFrame(moves / local.units + 0.0, names, list(local.names))


def elasticities(local: Local, functions: Functions | None) -> pd.DataFrame:
    """NaN where a function, its target or the parameter is zero: a percent of that is nothing."""
    names, at, moves = _evaluated(local, functions)
    is_zero = zero_values(local, at, moves)
    if at is local.position.fitted.moments:
        is_zero |= zero_targets(local)
    estimates = np.where(zero_estimates(local), np.nan, local.values)
    values = np.where(is_zero, np.nan, at.values)
    return pd.DataFrame(moves / local.units * estimates / values[:, None], names, list(local.names))


def _evaluated(local: Local, functions: Functions | None) -> tuple[pd.Index, Evaluation, Floats]:
    data, position = local.problem.fit.data, local.position
    if functions is None and len(data):
        return data.index.rename("name"), position.fitted.moments, position.moment_slopes
    return local.evaluated(functions or local.system.model.moments)


def sensitivity(local: Local, standardised: bool) -> pd.DataFrame:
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
