"""A converged estimate with its problem and data: everything that inference starts from.

It also tells a number that is zero but for rounding from one that is small because of its units.
No threshold on the number itself can, so it is judged against its *magnitude*: the sum of the terms
that make it up, to first order, which has the same units.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mpec.algebra import Evaluation, Kernel
from mpec.arrays import Flags, Floats
from mpec.equilibrium.names import named_members
from mpec.errors import InputError
from mpec.estimation.gmm import Targets
from mpec.estimation.iterate import Iterate, Problem
from mpec.estimation.objective import determined_columns
from mpec.estimation.variance import NoVariance, Variance
from mpec.solvers.linear import SingularMatrix, sharing_cores

Names: TypeAlias = Iterable[str] | str
Functions: TypeAlias = Mapping[str, Any]

ZERO_SHARE = 1e-9  # Below this share of its magnitude a number is rounding, or the solver's error.
LAST_DIGITS_SHARE = 1e-14  # The share that is lost in the last digits alone.
# A search leaves rounding in proportion to its start, which is all the magnitude of some zeros.
START_SHARE = 1e-5
REMAINING_SHARE = 1e-3  # A number is the search's error if one more step would leave less of it.


class Linearised(NamedTuple):
    """Functions at an iterate: their kernel `at` it, and their reduced `jacobian`."""

    values: pd.Series
    jacobian: Floats
    at: Evaluation


class LocalOptimum(Iterate):
    """The iterate of a `problem` at the `point` where its search converged.

    Attributes:
        targets, covariance: The data's moments, and their sampling covariance.
        first_problem, start: What the search set out from, before any weights were estimated.
        names, values: Of the estimated parameters.
        level_derivatives: The derivative of each value in its coordinate, which may be its log.
    """

    def __init__(
        self,
        problem: Problem,
        point: Floats,
        targets: Targets,
        covariance: pd.DataFrame,
        first_problem: Problem,
        start: Floats,
    ) -> None:
        super().__init__(problem, point)
        self.targets, self.covariance = targets, covariance
        self.first_problem, self.start, system = first_problem, start, self.system
        self.names = pd.Index(system.free, name="name")
        self.values = system.levels(point)[system.parameters]
        self.level_derivatives = np.where(system.in_logs[system.parameters], self.values, 1)

    @cached_property
    def variance(self) -> Variance:
        return Variance(self, self.covariance)

    @contextmanager
    def working(self) -> Iterator[None]:
        """The Pyomo model has the data of the estimate within this block, and its own after."""
        with sharing_cores(), self.system.loaded():
            yield

    def lower(self, functions: Functions) -> tuple[pd.Index, Kernel]:
        """The names and the kernel of `functions`, which are a user's Pyomo expressions."""
        if not isinstance(functions, Mapping) or not functions:
            raise InputError('Give the functions by name, such as {"ratio": m.a / m.b}.')
        named = dict(named_members(functions))
        with self.working():
            kernel = self.system.lower_expressions(named).kernel
        determined_columns(self.system, [kernel], "A function")
        return pd.Index(list(named), name="name"), kernel

    def linearised(self, functions: Functions) -> Linearised:
        """The `functions` to first order around the estimate."""
        names, kernel = self.lower(functions)
        at = kernel.at(self.point, self.system.ranks(self.point))
        jacobian = at.times(self.tangents)
        for name in names[~np.isfinite(at.values) | ~np.isfinite(jacobian).all(axis=1)]:
            raise InputError(
                f"The function '{name}' has no finite value or derivative at the estimate. Leave "
                "it out."
            )
        return Linearised(pd.Series(at.values, names), jacobian, at)

    def is_zero(self, functions: Linearised) -> Flags:
        """Which of the `functions` are zero, but for rounding or the error of the search."""
        values = functions.values.to_numpy()
        left = values + functions.jacobian @ self._last_step()
        is_error = np.abs(left) <= REMAINING_SHARE * np.abs(values)
        return is_error | (np.abs(values) <= ZERO_SHARE * _magnitudes(self, self.start, functions))

    def zero_targets(self) -> Flags:
        """Which targets are zero, if only to rounding."""
        objective = self.problem.objective
        is_zero = np.abs(objective.data.to_numpy()) <= ZERO_SHARE * moment_sizes(self)
        return objective.has_target & is_zero

    def zero_estimates(self) -> Flags:
        """Which estimates are zero, but for rounding or the error of the search."""
        system, values = self.system, self.values
        if system.in_logs[system.parameters].all():
            return np.zeros(len(values), bool)
        is_zero = np.abs(values + self._last_step()) <= REMAINING_SHARE * np.abs(values)
        is_zero |= np.abs(values) <= ZERO_SHARE * self._parameter_magnitudes()
        lower, upper = system.lower[system.parameters], system.upper[system.parameters]
        nearest = np.where(values - lower < upper - values, lower, upper)
        is_zero |= self.at_bound() & (nearest == 0)
        return is_zero & ~system.in_logs[system.parameters]

    def estimate_scale(self) -> Floats:
        """What counts as a change of 100% in each estimate, even for one in small units."""
        own = np.abs(self.values / self.level_derivatives) + self._parameter_magnitudes()
        return np.minimum(self.system.scale(self.point)[self.system.parameters], own)

    def _parameter_magnitudes(self) -> Floats:
        """How far each coordinate could move, were every moment and table off by its whole size."""
        objective = self.problem.objective
        moments, tables = np.split(self._response, [len(objective.root)], axis=1)
        sizes = np.sqrt([each.size for each in objective.likelihoods])
        of_tables = np.repeat(sizes, [len(root) for root in self.table_roots])
        moves = np.abs(moments @ objective.root) @ moment_sizes(self) + np.abs(tables) @ of_tables
        return moves + _start_magnitudes(self, self.start)

    def _last_step(self) -> Floats:
        """The Gauss-Newton step that is left."""
        return -self._response @ self.residuals

    @property
    def _response(self) -> Floats:
        try:
            return self.variance.response
        except NoVariance:
            return np.zeros((len(self.names), len(self.residuals)))


def linearised_moments(here: Iterate) -> Linearised:
    """The targeted moments at an iterate."""
    names = here.problem.objective.data.index.rename("name")
    return Linearised(pd.Series(here.moments, names), here.moment_jacobian, here.fit.moments)


def moment_sizes(local: LocalOptimum) -> Floats:
    """The magnitudes of the targeted moments."""
    if local.problem.objective.data.empty:
        return np.zeros(0)
    return _magnitudes(local, local.start, linearised_moments(local))


def zero_targets_so_far(here: Iterate) -> Flags:
    """The targets that are zero, by a stricter test: where a search stopped may be far off."""
    objective = here.problem.objective
    data = np.where(objective.has_target, np.abs(objective.data.to_numpy()), np.nan)
    if data[data < ZERO_SHARE].any() and np.isfinite(here.objective):
        with suppress(SingularMatrix), np.errstate(all="ignore"):
            magnitudes = _magnitudes(here, here.point, linearised_moments(here))
            return (data == 0) | (data <= LAST_DIGITS_SHARE * magnitudes)
    return data == 0


def _magnitudes(here: Iterate, start: Floats, functions: Linearised) -> Floats:
    system = here.system
    amounts = np.where(system.in_logs, 1, np.nan_to_num(np.abs(here.point)))
    moves = amounts[system.parameters] + _start_magnitudes(here, start)
    with np.errstate(invalid="ignore"):
        direct = np.nan_to_num(abs(functions.at.jacobian) @ amounts, posinf=0)
    return np.abs(functions.values.to_numpy()) + np.abs(functions.jacobian) @ moves + direct


def _start_magnitudes(here: Iterate, start: Floats) -> Floats:
    return START_SHARE * np.where(here.system.in_logs, 0, np.abs(start))[here.system.parameters]
