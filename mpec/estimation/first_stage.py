"""The strength of the instruments: a first-stage F statistic for each parameter.

Near the estimate a residual is linear in the parameters, and its derivatives X are the regressors
of a two-stage regression. As Sanderson and Windmeijer (2016) do, each column of X is first rid of
what the other parameters can imitate. The statistic is then Montiel Olea and Pflueger's (2013)
effective F: what the instruments predict of that column, over what they would by chance.
"""

import numpy as np
import pandas as pd

from mpec.errors import listing
from mpec.estimation.local_optimum import ZERO_SHARE, LocalOptimum

FIRST_STAGE = "first_stage_f"  # Its column among the parameters.
WEAK_F = 10.0  # Staiger and Stock's rule of thumb.


def first_stage(local: LocalOptimum) -> pd.Series:
    """The F of each parameter that moves a residual; infinite for one that needs no instrument."""
    residuals = local.targets.require_residuals("first stage")
    bread, response = local.variance.expected_bread, local.variance.response
    regressors = local.fit.moments.residuals_times(local.tangents)
    sizes = np.linalg.norm(regressors, axis=0)
    errors = residuals.unexplained(regressors)
    is_exogenous = np.linalg.norm(errors, axis=0) <= ZERO_SHARE * sizes
    root = local.problem.objective.root
    root = root[:, (rows := local.targets.data.index.get_indexer(residuals.names))]
    fitted = local.jacobian @ response[:, : len(root)] @ root
    beyond = np.pad(root, ((0, len(fitted) - len(root)), (0, 0))) - fitted

    found = {}
    for place in np.flatnonzero((sizes > 0) & (np.diag(bread) > 0)):
        # The move of this parameter by one, with the others undoing as much of it as they can.
        move = bread[:, place] / bread[place, place]
        signal = local.jacobian @ move
        own = np.outer(signal, signal[: len(root)] @ root) / (signal @ signal)
        noise = np.sum((beyond + own) @ residuals.covariance(errors @ move) * (beyond + own))
        is_exact = is_exogenous[place] or not noise > 0
        # What other targets tell of the parameter is no strength of the instruments.
        predicted = np.sum((root @ local.moment_jacobian[rows] @ move) ** 2)
        found[local.names[place]] = np.inf if is_exact else float(predicted / noise)
    return pd.Series(found, name=FIRST_STAGE, dtype=float).rename_axis("name")


def weak_among(statistics: pd.Series) -> tuple[str, ...]:
    """A sentence on the parameters whose instruments are weak, if there are any."""
    if (weak := statistics[statistics < WEAK_F].sort_values()).empty:
        return ()
    which = listing((f"{name} (F = {value:.3g})" for name, value in weak.items()), 4)
    return (
        f"The instruments are weak for {which}: the first-stage F is below {WEAK_F:g}. The "
        "estimates may be biased and their intervals too narrow. Anderson-Rubin sets allow for "
        "that.",
    )
