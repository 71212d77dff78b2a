"""How moments move with parameters, and estimates with the data."""

import numpy as np
import pandas as pd

from mpec.errors import InputError, listing
from mpec.inference.errors import needing_variance
from mpec.inference.local import Functions, Local


def elasticities(local: Local, functions: Functions | None) -> pd.DataFrame:
    """Along the equilibrium; NaN where a function is zero. By default, of the targeted moments."""
    fit, position = local.problem.fit, local.position
    if functions is None and len(fit.data):
        values = pd.Series(position.fitted.moments.values, fit.data.index.rename("name"))
        slopes = position.moment_slopes
    else:
        values, slopes = local.linearised(functions or local.system.model.moments)
    table = pd.DataFrame(slopes * local.values / local.units, values.index, list(local.names))
    return table.div(values.where(values != 0), axis=0)


def sensitivity(local: Local, standardised: bool) -> pd.DataFrame:
    """Λ = (GᵀWG)⁻¹GᵀW: the move in each estimate for one unit of each target.

    Tables add their information to GᵀWG. If `standardised`, the unit is one standard error.
    """
    fit = local.problem.fit
    if fit.data.empty:
        raise InputError("Sensitivity is to moments, and this estimate has only tables.")
    with needing_variance("sensitivity"):
        bread = local.variance.expected_bread
    moves = local.units[:, None] * bread @ (fit.root @ local.position.moment_slopes).T @ fit.root
    if standardised:
        errors = np.sqrt(np.diag(local.covariance))
        if np.isnan(errors).any():
            raise InputError(
                f"No sampling variance comes with {listing(fit.data.index[np.isnan(errors)])}, so "
                "there is no standard error to measure in. Ask for the plain sensitivity."
            )
        moves *= errors
    return pd.DataFrame(moves, local.names, list(fit.data.index))
