"""Tell a number that is zero but for rounding from one that is small because of its units.

No threshold on the number itself can. It is judged against its size: the sum of the terms that make
it up, to first order, which has the same units.
"""

import numpy as np

from mpec.algebra import Evaluation
from mpec.arrays import Flags, Floats
from mpec.inference.local import Local
from mpec.inference.variance import NoVariance

# The share of its size below which a number is rounding, or the solver's error.
ROUNDING = 1e-9
# A search leaves rounding in proportion to its start, which is all the size that zeros may have.
START_SHARE = 1e-5
# A number is the search's error if one more step would leave less than this share of it.
REMAINING = 1e-3


def sizes(local: Local, at: Evaluation, slopes: Floats) -> Floats:
    """Of functions at the estimate, whose `slopes` along the equilibrium are given."""
    system = local.system
    amounts = np.where(system.in_logs, 1, np.nan_to_num(np.abs(local.point)))
    along = np.abs(slopes) @ (amounts[system.parameters] + _start_sizes(local))
    with np.errstate(invalid="ignore"):
        direct = np.nan_to_num(abs(at.jacobian) @ amounts, posinf=0)
    return np.abs(at.values) + along + direct


def moment_sizes(local: Local) -> Floats:
    """Of the targeted moments."""
    if local.problem.fit.data.empty:
        return np.zeros(0)
    return sizes(local, local.position.fitted.moments, local.position.moment_slopes)


def parameter_sizes(local: Local) -> Floats:
    """How far each coordinate could move, were every moment and table off by its whole size."""
    fit, position = local.problem.fit, local.position
    response = _response(local)
    moments, tables = response[:, : len(fit.root)], response[:, len(fit.root) :]
    lengths = [len(root) for root in position.table_roots]
    of_tables = np.repeat(np.sqrt([each.size for each in fit.likelihoods]), lengths)
    moves = np.abs(moments @ fit.root) @ moment_sizes(local) + np.abs(tables) @ of_tables
    return moves + _start_sizes(local)


def zero_values(local: Local, at: Evaluation, slopes: Floats) -> Flags:
    left = at.values + slopes @ _last_step(local)
    is_error = np.abs(left) <= REMAINING * np.abs(at.values)
    return is_error | (np.abs(at.values) <= ROUNDING * sizes(local, at, slopes))


def zero_targets(local: Local) -> Flags:
    return np.abs(local.problem.fit.data.to_numpy()) <= ROUNDING * moment_sizes(local)


def zero_estimates(local: Local) -> Flags:
    system, values = local.system, local.values
    is_zero = np.abs(values + _last_step(local)) <= REMAINING * np.abs(values)
    is_zero |= np.abs(values) <= ROUNDING * parameter_sizes(local)
    lower, upper = system.lower[system.parameters], system.upper[system.parameters]
    nearest = np.where(values - lower < upper - values, lower, upper)
    is_zero |= local.position.at_bound(local.point) & (nearest == 0)
    return is_zero & ~system.in_logs[system.parameters]


def _start_sizes(local: Local) -> Floats:
    system = local.system
    starts = np.where(system.in_logs, 0, np.abs(local.setting.origin))
    return START_SHARE * starts[system.parameters]


def _last_step(local: Local) -> Floats:
    """The Gauss-Newton step that is left."""
    return -_response(local) @ local.position.gaps


def _response(local: Local) -> Floats:
    try:
        return local.variance.response
    except NoVariance:
        return np.zeros((len(local.names), len(local.position.gaps)))
