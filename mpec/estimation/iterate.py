"""A point on the equilibrium, and everything that a step from it needs to first order.

The units of the parameters, as the fit shows them.

A parameter's unit is the change in it that moves some moment or cell by its whole size. A slope can
also be tiny because it is rounding, or because the parameter has run off to where nothing responds.
So a unit that is far from 1 is believed only if a real step has the effect that is foretold.
"""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from mpec.arrays import Floats, Indices
from mpec.equilibrium.dynamics import Approach, approach
from mpec.equilibrium.linearisation import Eigenmode, Linearisation
from mpec.equilibrium.system import filled
from mpec.equilibrium.units import least_sizes, scale_above
from mpec.estimation.likelihoods import Gaussian
from mpec.estimation.objective import Fit, Fitted, RoughFit, TableAt, information_root
from mpec.solvers.linear import ORDINARY, SingularMatrix, unit_for
from mpec.solvers.newton import newton
from mpec.solvers.spectral import residuals_for

# Modes this close to the ceiling may reach it within a step.
NEAR_CEILING = 0.25
MOST_MODES = 12
# As shares of the least pace allowed: one that may fall to it within a step, and a stall.
NEAR_PACE, STALL = 1.25, 0.25
# A limit missed by 0.1 counts as much as a moment missed by its whole size.
PENALTY = 100.0
# A limit this close holds with equality.
TIGHT = 1e-5
EXACT_FIT = 1e-18
# Weighted moments this many times apart in size leave a search no digits for the smaller.
LOPSIDED = 1e6


@dataclass(frozen=True)
class Fence:
    """A tangent plane of the limit on pace: `normal @ point` may not exceed `offset`."""

    normal: Floats
    offset: float

    def excess(self, point: Floats) -> float:
        return float(self.normal @ point) - self.offset


@dataclass(frozen=True)
class Problem:
    """Minimise `fit`, or `rough` in its place, along the equilibrium.

    If they are given, no eigenvalue may be above `ceiling`, and the law of motion must approach
    the equilibrium at no less than `least_pace`. Near the optimum a `fence` stands in for that.
    """

    fit: Fit
    ceiling: float | None = None
    least_pace: float | None = None
    fence: Fence | None = None
    rough: RoughFit | None = None
    is_opening: bool = False

    @property
    def is_final(self) -> bool:
        return not self.is_opening and self.least_pace is None


class Iterate:
    """Raises `SingularMatrix` where the equations do not pin the unknowns down.

    After a short step s the objective is, but for a constant, |`gaps` + `gap_slopes` s|².
    `excess` gathers the limits other than the parameters' own bounds, each as a number that must
    not be positive: first the restrictions and the bounds of the unknowns, then the `dynamic`
    limits on eigenvalues and pace. Slopes are along the equilibrium, a column for each parameter.

    Limits are in units of their own size. A position takes those units, and the objective's size,
    from the one that came `before` it, so that their merits can be compared.
    """

    def __init__(self, problem: Problem, point: Floats, before: "Iterate | None" = None) -> None:
        self._inherited = before and before._yardsticks
        self.problem = problem
        self.system = problem.fit.system
        self.point = point
        self.fitted = problem.fit.at(point)
        self.objective = self.fitted.objective
        if problem.rough:
            with np.errstate(over="ignore"):
                self.objective = float(np.sum(self.gaps**2))

    @property
    def fits_exactly(self) -> bool:
        """No point is then better, and the slopes alone give the curvature."""
        return not self.problem.fit.tables and self.fitted.objective <= EXACT_FIT * self.size

    @property
    def size(self) -> float:
        """As `Fit.size`, but moments with a target of zero are measured by their slopes."""
        return self._yardsticks[0]

    @property
    def penalty(self) -> float:
        return PENALTY * (1 if self.problem.rough else self.size)

    def afresh(self) -> "Iterate":
        """The same position, with units that are its own."""
        position = copy(self)
        if self._inherited:
            position._inherited = None
            for name in ("_yardsticks", "excess", "excess_slopes", "open_ways"):
                vars(position).pop(name, None)
            if len(self._static_limits[0]):
                for name in ("multipliers", "hessian"):
                    vars(position).pop(name, None)
        return position

    @cached_property
    def response(self) -> "Response":
        fit, point = self.problem.fit, self.point
        return Response(fit, point, self.fitted, self.linear, self.tangents, self.moment_slopes)

    @cached_property
    def least_sizes(self) -> Floats:
        """What counts as a change of 100% in each coordinate that is smaller than that."""
        system, least = self.system, np.ones(len(self.point))
        if not system.in_logs[system.parameters].all():
            least[system.parameters] = self.response.least_sizes()
        # An unknown in large units may be at zero, and must not hold the parameters still.
        if len(levels := system.unknowns[~system.in_logs[system.unknowns]]):
            steps = scale_above(system, self.point, least)[system.parameters]
            speeds = np.abs(self.tangents[levels] * steps).max(axis=1, initial=0)
            least[levels] = np.fmax(speeds / ORDINARY, 1)
        return least

    @cached_property
    def scale(self) -> Floats:
        """What counts as a change of 100% in each coordinate."""
        return scale_above(self.system, self.point, self.least_sizes)

    @cached_property
    def fine_scale(self) -> Floats:
        """The same, with regard for unknowns in small units, which takes longer."""
        system = self.system
        small = least_sizes(system, self.point, self.scale[system.parameters])
        return scale_above(system, self.point, np.where(small < 1, small, self.least_sizes))

    @cached_property
    def moment_sizes(self) -> Floats:
        """Their targets, or their units for a target that is small beside the moment's terms."""
        data = np.abs(self.problem.fit.data.to_numpy())
        if data.size == 0:
            return data
        steps = self.scale[self.system.parameters]
        moves = np.abs(self.moment_slopes * steps).max(axis=1, initial=0)
        units = unit_for(np.fmax(moves, np.abs(self.fitted.moments.values)))
        return np.where(data > np.nan_to_num(moves) / ORDINARY, data, units)

    @cached_property
    def balanced(self) -> "Iterate | None":
        """With each moment weighted by its size, if the given weights are lopsided."""
        fit = self.problem.fit
        if fit.tables or self.problem.rough or len(fit.root) != fit.is_weighted.sum():
            return None
        sizes = (np.linalg.norm(fit.root, axis=0) * self.moment_sizes)[fit.is_weighted]
        if not sizes.max(initial=0) > LOPSIDED * sizes.min(initial=np.inf):
            return None
        fit = fit.changed(weights=fit.is_weighted / self.moment_sizes**2)
        return Iterate(replace(self.problem, fit=fit), self.point)

    @cached_property
    def equality_slopes(self) -> Floats:
        """Of the restrictions that are equalities in the parameters, in units of their size."""
        system, rows = self.system, self.system.rows
        chosen = ((rows.lower == rows.upper) & rows.kernel.rows_reading())[system.restrictions]
        slopes = self.linear.at.slopes.rows(system.restrictions[chosen]) @ self.tangents
        return slopes / self._yardsticks[1][: len(chosen)][chosen, None]

    @cached_property
    def _yardsticks(self) -> tuple[float, Floats]:
        """The objective's size; and the units of the restrictions, then of the unknowns."""
        if self._inherited:
            return self._inherited
        system, fit = self.system, self.problem.fit
        size, units = fit.size, np.ones(len(system.restrictions) + len(system.unknowns))
        if (self.moment_sizes[(fit.data == 0).to_numpy() & fit.is_weighted] != 1).any():
            size = fit.size_for(self.moment_sizes)
        if len(self._static_limits[0]):
            rows = abs(self.linear.at.slopes.rows(system.restrictions)) @ self.fine_scale
            rows += np.abs(self.linear.at.values[system.restrictions])
            units = unit_for(np.append(rows, self.fine_scale[system.unknowns]))
            # No step changes a restriction on data alone, whose residual may be only rounding.
            idle = np.flatnonzero(~system.rows.kernel.rows_reading()[system.restrictions])
            units[idle] = np.where(rows[idle] > 0, np.inf, 1)
        return size, units

    @cached_property
    def linear(self) -> Linearisation:
        return Linearisation(self.system, self.point)

    @cached_property
    def tangents(self) -> Floats:
        return self.linear.sensitivity()

    @cached_property
    def moment_slopes(self) -> Floats:
        return self.fitted.moments.times(self.tangents)

    @cached_property
    def table_roots(self) -> list[Floats]:
        """For each table, R with RᵀR equal to its information: a few rows for all its cells."""
        return [information_root(table, self.tangents) for table in self.fitted.tables]

    @cached_property
    def gaps(self) -> Floats:
        if self.problem.rough:
            return self.problem.rough.gaps(self.fitted.moments, self.point)
        slopes = (table.gradient @ self.tangents for table in self.fitted.tables)
        return np.concatenate([self.fitted.gaps, *map(residuals_for, self.table_roots, slopes)])

    @cached_property
    def gap_slopes(self) -> Floats:
        if self.problem.rough:
            return self.problem.rough.gap_slopes(self.fitted.moments, self.moment_slopes)
        return np.vstack([self.problem.fit.root @ self.moment_slopes, *self.table_roots])

    @cached_property
    def hessian(self) -> Floats:
        """The Lagrangian's, along the equilibrium. It lacks the curvature of dynamic limits."""
        with np.errstate(all="ignore"):
            bends = self.linear.at.hessian_times(self.multipliers[0], self.tangents)
            hessian = self.tangents.T @ (bends + self.fitted.hessian_times(self.tangents))
        return (hessian + hessian.T) / 2

    @cached_property
    def open_ways(self) -> Floats:
        """A basis of the moves of the parameters that leave every binding limit as it is."""
        scale = self.scale[self.system.parameters]
        inside = ~self.at_bound(self.point)
        held = (self.excess_slopes[self.excess > -TIGHT] * scale)[:, inside]
        ways = np.diag(scale)[:, inside]
        return ways @ null_space(held) if held.size else ways

    @cached_property
    def modes(self) -> list[Eigenmode]:
        ceiling = self.problem.ceiling
        if ceiling is None:
            return []
        return self.linear.modes_above(ceiling - NEAR_CEILING)[:MOST_MODES]

    @cached_property
    def approach(self) -> Approach | None:
        """None if the motion stalls short of this equilibrium."""
        least = self.problem.least_pace
        assert least is not None
        if not self.linear.is_stable():
            return None
        return approach(self.system, self.point, near=STALL * least, stalled=STALL * least)

    @cached_property
    def dynamic_excess(self) -> Floats:
        ceiling, least = self.problem.ceiling or 0, self.problem.least_pace
        excess = [mode.eigenvalue.real - ceiling for mode in self.modes]
        if least is not None:
            if self.approach is None:
                excess.append(np.inf)
            elif self.approach.pace < NEAR_PACE * least:
                excess.append(least - self.approach.pace)
        if self.problem.fence:
            excess.append(self.problem.fence.excess(self.point))
        return np.array(excess)

    @cached_property
    def dynamic_gradients(self) -> Floats:
        """In the whole point, a row for each entry of `dynamic_excess`."""
        system = self.system
        gradients = np.zeros((len(self.dynamic_excess), len(self.point)))
        for row, mode in enumerate(self.modes):
            gradients[row] = self.linear.gradient(mode)
        if self.problem.fence:
            gradients[-1] = self.problem.fence.normal
        elif len(gradients) > len(self.modes) and self.approach is not None:
            gradients[-1, system.parameters] = -self.approach.gradient(self.tangents[system.states])
        return gradients

    @cached_property
    def excess(self) -> Floats:
        system = self.system
        values = np.append(self.linear.at.values[system.restrictions], self.point[system.unknowns])
        rows, signs, limits = self._static_limits
        static = signs * (values[rows] - limits) / self._yardsticks[1][rows]
        return np.append(static, self.dynamic_excess)

    @cached_property
    def excess_slopes(self) -> Floats:
        system, tangents = self.system, self.tangents
        restricted = self.linear.at.slopes.rows(system.restrictions) @ tangents
        rows, signs, _ = self._static_limits
        factors = signs / self._yardsticks[1][rows]
        static = factors[:, None] * np.vstack([restricted, tangents[system.unknowns]])[rows]
        with np.errstate(invalid="ignore", over="ignore"):
            slopes = np.vstack([static, self.dynamic_gradients @ tangents])
        # A defective eigenvalue has no slope. Its value still decides whether a step is taken.
        return np.where(np.isfinite(slopes).all(axis=1, keepdims=True), slopes, 0)

    def fenced(self) -> Problem:
        """The problem with the pace, where it is near its limit, replaced by its tangent plane."""
        fence = None
        if len(self.dynamic_excess) > len(self.modes):
            normal = self.dynamic_gradients[-1]
            fence = Fence(normal, float(normal @ self.point - self.dynamic_excess[-1]))
        return replace(self.problem, least_pace=None, fence=fence)

    @cached_property
    def multipliers(self) -> tuple[Floats, Floats, Floats]:
        """Those of the system's rows, the dynamic limits and the bounds, were this the optimum."""
        prices, inside = np.zeros(len(self.excess)), ~self.at_bound(self.point)
        if (tight := self.excess > -TIGHT).any() and inside.any():
            downhill = -self.fitted.gradient @ self.tangents
            prices[tight] = nnls(self.excess_slopes[tight][:, inside].T, downhill[inside])[0]
        system, jacobian = self.system, self.linear.at.slopes
        chosen, signs, _ = self._static_limits
        count = len(system.restrictions)
        per_unit = signs * prices[: len(chosen)] / self._yardsticks[1][chosen]
        static = np.bincount(chosen, per_unit, count + len(system.unknowns))
        rows, dynamic, bounds = np.zeros(jacobian.shape[0]), prices[len(chosen) :], 0 * self.point
        rows[system.restrictions], bounds[system.unknowns] = static[:count], static[count:]
        slopes = self.fitted.gradient + rows @ jacobian + dynamic @ self.dynamic_gradients + bounds
        rows -= self.linear.solve_transposed(slopes)
        bounds[system.parameters] = np.where(self.at_bound(self.point), -slopes @ self.tangents, 0)
        return rows, dynamic, bounds

    def at_bound(self, point: Floats) -> np.typing.NDArray[np.bool_]:
        """Which parameters are on one of their bounds at `point`."""
        system = self.system
        room = np.minimum(point - system.lower, system.upper - point)
        return (room < 1e-10 * self.scale)[system.parameters]

    @cached_property
    def _static_limits(self) -> tuple[Indices, Floats, Floats]:
        system = self.system
        lower = np.append(system.rows.lower[system.restrictions], system.lower[system.unknowns])
        upper = np.append(system.rows.upper[system.restrictions], system.upper[system.unknowns])
        sides, rows = np.nonzero(np.isfinite([lower, upper]))
        return rows, 2.0 * sides - 1, np.array([lower, upper])[sides, rows]


# The trial step as a share of the unit, and how far its effect may miss the one foretold.
TRIAL, MISS = 1e-2, 0.1
# A unit that fails its trial is tried again at a hundredth, this many times in all.
MOST_TRIALS = 6
# A parameter below this, if not zero, is as likely to be in small units as to be near zero.
TINY = 1e-4
HIGHEST_POWER = 4


@dataclass(frozen=True)
class Response:
    """How a fit responds to the parameters, along the equilibrium from `point`."""

    fit: Fit
    point: Floats
    fitted: Fitted
    linear: Linearisation
    tangents: Floats
    moment_slopes: Floats

    def least_sizes(self) -> Floats:
        """What counts as a change of 100% in each parameter that is smaller than that."""
        system = self.fit.system
        own, least = np.abs(self.point[system.parameters]), np.ones(len(system.parameters))
        with np.errstate(all="ignore"):
            units = 1 / self._effects()
        is_tiny = (own > 0) & (own < TINY)
        is_odd = (np.maximum(own, units) < 1 / ORDINARY) | (units > ORDINARY * np.maximum(own, 1))
        for place in np.flatnonzero((is_odd | is_tiny) & ~system.in_logs[system.parameters]):
            least[place] = self._proven(int(place), units[place], own[place])
        return least

    def after(self, step: Floats) -> Fitted | None:
        """The fit at the equilibrium after a step in the parameters, whatever the bounds."""
        system, unknowns = self.fit.system, self.fit.system.unknowns
        guess = self.point + self.tangents @ step
        part = system.part(system.equations, unknowns, guess)
        part = replace(part, lower=np.full(len(unknowns), -np.inf))
        part = replace(part, upper=np.full(len(unknowns), np.inf))
        with suppress(SingularMatrix), np.errstate(all="ignore"):
            root = newton(part, guess[unknowns], solver=self.linear.solver, most_jacobians=2)
            if not root.failure:
                return self.fit.at(filled(guess, unknowns, root.point), system.ranks(self.point))
        return None

    @cached_property
    def _moment_sizes(self) -> Floats:
        """Infinite for a moment that tells nothing. With a target of zero, it is the constant."""
        system, data = self.fit.system, self.fit.data.to_numpy()
        model, in_logs = self.fitted.moments.values, system.in_logs[system.parameters]
        levels = np.where(in_logs, 0, self.point[system.parameters])
        constants = np.abs(model - self.moment_slopes @ levels)
        constants += np.abs(self.moment_slopes) @ in_logs
        is_told = constants > np.abs(self.moment_slopes) @ np.abs(levels) / ORDINARY
        # A moment that goes as a whole power of a parameter has no constant, and vanishes with it.
        with np.errstate(all="ignore"):
            powers = self.moment_slopes * levels / model[:, None]
            is_told &= ~(np.abs(powers - np.round(powers).clip(1, HIGHEST_POWER)) < TRIAL).any(
                axis=1
            )
        sizes = np.where(data == 0, constants * is_told, np.maximum(np.abs(data), np.abs(model)))
        return np.where((sizes > 0) & self.fit.is_weighted, sizes, np.inf)

    def _effects(self) -> Floats:
        """Of each parameter on the moment or cell that it moves most, relative to their sizes."""
        effects = np.abs(self.moment_slopes / self._moment_sizes[:, None]).max(axis=0, initial=0)
        for table in self.fitted.tables:
            steepest = np.zeros(len(self.point))
            np.maximum.at(steepest, table.slopes.indices, np.abs(table.slopes.data))
            read = np.flatnonzero(steepest)
            through = np.abs(self.tangents[read]) * steepest[read, None] / _cell_size(table)
            effects = np.maximum(effects, through.max(axis=0, initial=0))
        return effects

    def _proven(self, place: int, unit: float, own: float) -> float:
        """The largest of `unit` and its fractions over which the fit follows its slopes."""
        if not np.isfinite(unit):
            return 1.0
        for trial in unit * TRIAL ** np.arange(MOST_TRIALS):
            if trial < unit and trial <= ORDINARY * (own if own < TINY else max(own, 1)):
                break
            if self._follows_its_slopes(place, TRIAL * trial):
                return float(unit_for(np.array(trial)))
        # Its slope promises an effect that it does not have, so only its value tells its size.
        return own if 0 < own < TINY and unit > own / TRIAL else 1.0

    def _follows_its_slopes(self, place: int, length: float) -> bool:
        step = np.zeros(self.tangents.shape[1])
        step[place] = length
        for way in (step, -step):
            if (there := self.after(way)) is None:
                continue
            with np.errstate(all="ignore"):
                moments = there.moments.values - self.fitted.moments.values
                seen = [moments / self._moment_sizes]
                due = [self.moment_slopes @ way / self._moment_sizes]
                for new, old in zip(there.tables, self.fitted.tables, strict=True):
                    size = _cell_size(old)
                    seen.append((new.predictions - old.predictions) * old.terms.link / size)
                    due.append(old.slopes @ (self.tangents @ way) / size)
                miss = np.abs(np.hstack(seen) - np.hstack(due)).max()
            if np.isfinite(miss):
                return bool(miss < MISS * np.abs(np.hstack(due)).max())
        return False


def _cell_size(table: TableAt) -> float:
    """Of a typical cell's link, which is its logarithm unless the table is Gaussian in levels."""
    likelihood = table.likelihood
    if not isinstance(likelihood, Gaussian) or likelihood.in_logs:
        return 1.0
    return float(
        np.abs([likelihood.observed, likelihood.std, table.predictions]).mean(axis=1).max()
    )
