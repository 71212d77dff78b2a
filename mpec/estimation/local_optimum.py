"""An estimate with its problem: everything that inference starts from.

Tell a number that is zero but for rounding from one that is small because of its units.

No threshold on the number itself can. It is judged against its size: the sum of the terms that make
it up, to first order, which has the same units.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mpec.algebra import Evaluation, Kernel
from mpec.arrays import Flags, Floats
from mpec.equilibrium.names import named_members
from mpec.equilibrium.system import System
from mpec.errors import InputError
from mpec.estimation.gmm import Targets
from mpec.estimation.iterate import Iterate, Problem
from mpec.estimation.objective import determined_columns
from mpec.estimation.snapshot import Snapshot
from mpec.estimation.variance import NoVariance, Variance
from mpec.solvers.linear import SingularMatrix, sharing_cores

Names: TypeAlias = Iterable[str] | str
Functions: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True)
class Setting:
    """What stays the same through every search of one `Estimator`; `problem` is its first."""

    problem: Problem
    targets: Targets
    origin: Floats
    most_steps: int
    snapshot: Snapshot


class LocalOptimum:
    """`covariance` is that of the targets. Slopes are in the parameters as the point holds them."""

    def __init__(
        self, setting: Setting, problem: Problem, point: Floats, covariance: pd.DataFrame
    ) -> None:
        self.setting, self.problem, self.point = setting, problem, point
        self.covariance = covariance
        self.system = system = problem.fit.system
        self.names = pd.Index(system.free, name="name")
        self.values = system.levels(point)[system.parameters]
        # The slope of each parameter in its coordinate, which may be its logarithm.
        self.units = np.where(system.in_logs[system.parameters], self.values, 1)

    @cached_property
    def position(self) -> Iterate:
        return Iterate(self.problem, self.point)

    @cached_property
    def variance(self) -> Variance:
        return Variance(self.position, self.covariance)

    @contextmanager
    def working(self) -> Iterator[None]:
        """The Pyomo model has the data of the estimate within this block, and its own after."""
        with sharing_cores(), self.system.model.restored(), self.setting.snapshot.loaded():
            yield

    def lower(self, functions: Functions) -> tuple[pd.Index, Kernel]:
        if not isinstance(functions, Mapping) or not functions:
            raise InputError('Give the functions by name, such as {"ratio": m.a / m.b}.')
        named = dict(named_members(functions))
        with self.working():
            kernel = self.system.lower_expressions(named).kernel
        determined_columns(self.system, [kernel], "A function")
        return pd.Index(list(named), name="name"), kernel

    def linearised(self, functions: Functions | None) -> tuple[pd.Series, Floats]:
        """The values and slopes of the functions, or else of the parameters."""
        if functions is None:
            return pd.Series(self.values, self.names), np.diag(self.units)
        names, at, slopes = self.evaluated(functions)
        return pd.Series(at.values, names), slopes

    def evaluated(self, functions: Functions) -> tuple[pd.Index, Evaluation, Floats]:
        """The functions' names, their kernel at the estimate, and their slopes."""
        names, kernel = self.lower(functions)
        at = kernel.at(self.point, self.system.ranks(self.point))
        slopes = at.times(self.position.tangents)
        for name in names[~np.isfinite(at.values) | ~np.isfinite(slopes).all(axis=1)]:
            raise InputError(
                f"The function '{name}' has no finite value or slope at the estimate. Leave it out."
            )
        return names, at, slopes


# The share of its size below which a number is rounding, or the solver's error.
ZERO_SHARE = 1e-9
# The share that is lost in the last digits alone.
LAST_DIGITS = 1e-14
# A search leaves rounding in proportion to its start, which is all the size that zeros may have.
START_SHARE = 1e-5
# A number is the search's error if one more step would leave less than this share of it.
REMAINING_SHARE = 1e-3


def sizes(position: Iterate, origin: Floats, at: Evaluation, slopes: Floats) -> Floats:
    """Of functions whose `slopes` along the equilibrium are given, after a search from `origin`."""
    system = position.system
    amounts = np.where(system.in_logs, 1, np.nan_to_num(np.abs(position.point)))
    along = np.abs(slopes) @ (amounts[system.parameters] + _start_sizes(system, origin))
    with np.errstate(invalid="ignore"):
        direct = np.nan_to_num(abs(at.jacobian) @ amounts, posinf=0)
    return np.abs(at.values) + along + direct


def moment_sizes(local: LocalOptimum) -> Floats:
    """Of the targeted moments."""
    position = local.position
    if local.problem.fit.data.empty:
        return np.zeros(0)
    return sizes(position, local.setting.origin, position.fitted.moments, position.moment_slopes)


def parameter_sizes(local: LocalOptimum) -> Floats:
    """How far each coordinate could move, were every moment and table off by its whole size."""
    fit, position = local.problem.fit, local.position
    response = _response(local)
    moments, tables = response[:, : len(fit.root)], response[:, len(fit.root) :]
    lengths = [len(root) for root in position.table_roots]
    of_tables = np.repeat(np.sqrt([each.size for each in fit.likelihoods]), lengths)
    moves = np.abs(moments @ fit.root) @ moment_sizes(local) + np.abs(tables) @ of_tables
    return moves + _start_sizes(local.system, local.setting.origin)


def parameter_scales(local: LocalOptimum) -> Floats:
    """What counts as a change of 100% in each coordinate, even for a parameter in small units."""
    own = np.abs(local.values / local.units) + parameter_sizes(local)
    return np.minimum(local.system.scale(local.point)[local.system.parameters], own)


def zero_values(local: LocalOptimum, at: Evaluation, slopes: Floats) -> Flags:
    left = at.values + slopes @ _last_step(local)
    is_error = np.abs(left) <= REMAINING_SHARE * np.abs(at.values)
    whole = sizes(local.position, local.setting.origin, at, slopes)
    return is_error | (np.abs(at.values) <= ZERO_SHARE * whole)


def zero_targets(local: LocalOptimum) -> Flags:
    fit = local.problem.fit
    return fit.has_target & (np.abs(fit.data.to_numpy()) <= ZERO_SHARE * moment_sizes(local))


def zero_targets_so_far(position: Iterate) -> Flags:
    """Where a search stopped. The model may be far off there, so the test is stricter."""
    fit, point = position.problem.fit, position.point
    data = np.where(fit.has_target, np.abs(fit.data.to_numpy()), np.nan)
    if data[data < ZERO_SHARE].any() and np.isfinite(position.objective):
        with suppress(SingularMatrix), np.errstate(all="ignore"):
            whole = sizes(position, point, position.fitted.moments, position.moment_slopes)
            return (data == 0) | (data <= LAST_DIGITS * whole)
    return data == 0


def zero_estimates(local: LocalOptimum) -> Flags:
    system, values = local.system, local.values
    is_zero = np.abs(values + _last_step(local)) <= REMAINING_SHARE * np.abs(values)
    is_zero |= np.abs(values) <= ZERO_SHARE * parameter_sizes(local)
    lower, upper = system.lower[system.parameters], system.upper[system.parameters]
    nearest = np.where(values - lower < upper - values, lower, upper)
    is_zero |= local.position.at_bound(local.point) & (nearest == 0)
    return is_zero & ~system.in_logs[system.parameters]


def _start_sizes(system: System, origin: Floats) -> Floats:
    starts = np.where(system.in_logs, 0, np.abs(origin))
    return START_SHARE * starts[system.parameters]


def _last_step(local: LocalOptimum) -> Floats:
    """The Gauss-Newton step that is left."""
    return -_response(local) @ local.position.gaps


def _response(local: LocalOptimum) -> Floats:
    try:
        return local.variance.response
    except NoVariance:
        return np.zeros((len(local.names), len(local.position.gaps)))
