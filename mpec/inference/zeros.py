"""Tell a number that is zero but for rounding from one that is small because of its units.

No threshold on the number itself can. It is judged against its size: the sum of the terms that make
it up, to first order, which has the same units.
"""

from contextlib import suppress

import numpy as np

from mpec.algebra import Evaluation
from mpec.arrays import Flags, Floats
from mpec.equilibrium.system import System
from mpec.estimation.position import Position
from mpec.inference.local import Local
from mpec.inference.variance import NoVariance
from mpec.solvers.linear import SingularMatrix

# The share of its size below which a number is rounding, or the solver's error.
ROUNDING = 1e-9
# The share that is lost in the last digits alone.
LAST_DIGITS = 1e-14
# A search leaves rounding in proportion to its start, which is all the size that zeros may have.
START_SHARE = 1e-5
# A number is the search's error if one more step would leave less than this share of it.
REMAINING = 1e-3


def sizes(position: Position, origin: Floats, at: Evaluation, slopes: Floats) -> Floats:
    """Of functions whose `slopes` along the equilibrium are given, after a search from `origin`."""
    system = position.system
    amounts = np.where(system.in_logs, 1, np.nan_to_num(np.abs(position.point)))
    along = np.abs(slopes) @ (amounts[system.parameters] + _start_sizes(system, origin))
    with np.errstate(invalid="ignore"):
        direct = np.nan_to_num(abs(at.jacobian) @ amounts, posinf=0)
    return np.abs(at.values) + along + direct


def moment_sizes(local: Local) -> Floats:
    """Of the targeted moments."""
    position = local.position
    if local.problem.fit.data.empty:
        return np.zeros(0)
    return sizes(position, local.setting.origin, position.fitted.moments, position.moment_slopes)


def parameter_sizes(local: Local) -> Floats:
    """How far each coordinate could move, were every moment and table off by its whole size."""
    fit, position = local.problem.fit, local.position
    response = _response(local)
    moments, tables = response[:, : len(fit.root)], response[:, len(fit.root) :]
    lengths = [len(root) for root in position.table_roots]
    of_tables = np.repeat(np.sqrt([each.size for each in fit.likelihoods]), lengths)
    moves = np.abs(moments @ fit.root) @ moment_sizes(local) + np.abs(tables) @ of_tables
    return moves + _start_sizes(local.system, local.setting.origin)


def parameter_scales(local: Local) -> Floats:
    """What counts as a change of 100% in each coordinate, even for a parameter in small units."""
    own = np.abs(local.values / local.units) + parameter_sizes(local)
    return np.minimum(local.system.scale(local.point)[local.system.parameters], own)


def zero_values(local: Local, at: Evaluation, slopes: Floats) -> Flags:
    left = at.values + slopes @ _last_step(local)
    is_error = np.abs(left) <= REMAINING * np.abs(at.values)
    whole = sizes(local.position, local.setting.origin, at, slopes)
    return is_error | (np.abs(at.values) <= ROUNDING * whole)


def zero_targets(local: Local) -> Flags:
    fit = local.problem.fit
    return fit.has_target & (np.abs(fit.data.to_numpy()) <= ROUNDING * moment_sizes(local))


def zero_targets_so_far(position: Position) -> Flags:
    """Where a search stopped. The model may be far off there, so the test is stricter."""
    fit, point = position.problem.fit, position.point
    data = np.where(fit.has_target, np.abs(fit.data.to_numpy()), np.nan)
    if data[data < ROUNDING].any() and np.isfinite(position.objective):
        with suppress(SingularMatrix), np.errstate(all="ignore"):
            whole = sizes(position, point, position.fitted.moments, position.moment_slopes)
            return (data == 0) | (data <= LAST_DIGITS * whole)
    return data == 0


def zero_estimates(local: Local) -> Flags:
    system, values = local.system, local.values
    is_zero = np.abs(values + _last_step(local)) <= REMAINING * np.abs(values)
    is_zero |= np.abs(values) <= ROUNDING * parameter_sizes(local)
    lower, upper = system.lower[system.parameters], system.upper[system.parameters]
    nearest = np.where(values - lower < upper - values, lower, upper)
    is_zero |= local.position.at_bound(local.point) & (nearest == 0)
    return is_zero & ~system.in_logs[system.parameters]


def _start_sizes(system: System, origin: Floats) -> Floats:
    starts = np.where(system.in_logs, 0, np.abs(origin))
    return START_SHARE * starts[system.parameters]


def _last_step(local: Local) -> Floats:
    """The Gauss-Newton step that is left."""
    return -_response(local) @ local.position.gaps


def _response(local: Local) -> Floats:
    try:
        return local.variance.response
    except NoVariance:
        return np.zeros((len(local.names), len(local.position.gaps)))
