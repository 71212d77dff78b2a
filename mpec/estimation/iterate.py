"""The estimation problem, and its derivatives at one point of the equilibrium.

The equations determine the unknowns, so the problem is one in the parameters alone. An *iterate* is
a point at which the equations hold, and its Jacobians and Hessian are *reduced*: they follow the
equilibrium, with a column for each parameter.

The *constraints* are the limits other than the parameters' own bounds, each as a number that must
not be positive. The static ones are the model's restrictions and the bounds of the unknowns. The
*dynamic* ones bound the eigenvalues of the law of motion, and the rate at which it converges.

A parameter's *unit* is the change in it that moves some moment or cell by its whole size. A
derivative can also be tiny because it is rounding, or because nothing responds to the parameter any
more. So a unit that is far from 1 is believed only if a trial step has the predicted effect.
"""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from mpec.arrays import Flags, Floats, Indices
from mpec.equilibrium.dynamics import Approach, approach
from mpec.equilibrium.linearisation import Eigenmode, Linearisation, linearised
from mpec.equilibrium.system import System, filled
from mpec.equilibrium.units import least_sizes, scale_above
from mpec.estimation.checkpoints import probe, system_marks
from mpec.estimation.likelihoods import Gaussian
from mpec.estimation.objective import Fit, Objective, TableFit
from mpec.solvers.linear import ORDINARY, SingularMatrix, unit_for
from mpec.solvers.newton import Equations, newton
from mpec.solvers.spectral import residuals_for

MAX_STEPS = 300
# An eigenvalue this near its bound may reach it within a step. So many of them are constraints.
EIGENVALUE_WINDOW, MOST_MODES = 0.25, 12
# The motion may slow to this share of the convergence rate that the margin allows near rest.
RATE_SHARE = 0.8
# As shares of the least convergence rate allowed: one that may fall to it in a step, and a stall.
RATE_WINDOW, STALLED_RATE = 1.25, 0.25
RATE_ERROR = 0.02  # The share by which an integration may mistake the convergence rate.
PENALTY = 100.0  # A constraint missed by 0.1 counts as much as a moment missed by its whole size.
ACTIVE_MARGIN = 1e-5  # A constraint this near its limit holds with equality.
BOUND_MARGIN = 1e-10  # Likewise a parameter's bound, onto which steps land exactly.
EXACT_FIT = 1e-18  # Of the objective's size: residuals of 1e-9 are the solver's own error.
# Weighted moments this many times apart in size leave a search no digits for the smaller.
MOST_IMBALANCE = 1e6
# The trial step as a share of a unit, and the share by which its effect may miss the prediction.
UNIT_TRIAL, UNIT_MISS = 1e-2, 0.1
MOST_UNIT_TRIALS = 6  # A unit that fails its trial is tried again at a hundredth.
TINY_PARAMETER = 1e-4  # Below this, one is as likely to be in small units as to be near zero.
HIGHEST_POWER = 4  # Of a parameter, that a moment is recognised to be.


class TangentPlanes(NamedTuple):
    """Constraints with these `values` and `normals` at `centre`, each plus |`root` @ move|²."""

    centre: Floats
    values: Floats
    normals: Floats
    root: Floats

    def at(self, point: Floats) -> float:
        """The largest of the constraints at `point`."""
        return float(self.constraints(point).max())

    def constraints(self, point: Floats) -> Floats:
        """The value of each at `point`."""
        return self.values + self.normals @ (point - self.centre) + self.quadratic(point)

    def quadratic(self, point: Floats) -> float:
        """The part of the values at `point` that is due to the curvature."""
        return float(np.sum((self.root @ (point - self.centre)) ** 2))

    def gradients(self, point: Floats) -> Floats:
        """The gradient of each at `point`."""
        return self.normals + 2 * self.root @ (point - self.centre) @ self.root

    def hessian(self, moves: Floats) -> Floats:
        """The Hessian along the columns of `moves`."""
        return 2 * (self.root @ moves).T @ (self.root @ moves)


@dataclass(frozen=True)
class Problem:
    """The minimisation of an objective along the equilibrium.

    Attributes:
        eigenvalue_bound: On the real parts of the law of motion's eigenvalues, if any.
        max_steps: That one search may take.
        least_rate: At which the law of motion must converge to the equilibrium, if any.
        rate_plane: Stands in for that constraint near the optimum.
        is_initial: It only seeks a start, so its steps need not be exact.
    """

    objective: Objective
    eigenvalue_bound: float | None = None
    max_steps: int = MAX_STEPS
    least_rate: float | None = None
    rate_plane: TangentPlanes | None = None
    is_initial: bool = False

    @property
    def system(self) -> System:
        return self.objective.system

    @property
    def needs_reach(self) -> bool:
        """Whether the law of motion must lead to the equilibrium. An inverted one is observed."""
        return self.eigenvalue_bound is not None and self.system.motion is not None

    @property
    def is_final(self) -> bool:
        return not self.is_initial and self.least_rate is None

    def changed(self, **changes: Any) -> "Problem":
        """The problem with these `changes` to its objective."""
        return replace(self, objective=self.objective.changed(**changes))

    def with_least_rate(self) -> "Problem":
        """The problem with the limit on the convergence rate that its margin implies."""
        assert self.eigenvalue_bound is not None
        return replace(self, least_rate=RATE_SHARE * (1 - self.eigenvalue_bound), rate_plane=None)

    def marks(self, point: Floats) -> list[Any]:
        """All that determines a search from `point`, as the key of its checkpoint."""
        objective = self.objective
        fit = objective.at(probe(self.system, point))
        moments = fit.of_all_moments(lambda at: at.values)
        marks = [self.eigenvalue_bound, objective.data.to_numpy(), objective.root, moments]
        for table in fit.tables:
            likelihood = table.likelihood
            marks += [likelihood.observed, likelihood.robust, likelihood.clusters, *table.terms]
        return system_marks(self.system, point) + marks


class Iterate:
    """A problem at a point of the equilibrium. Derivatives are computed when first asked for.

    After a short step s the `objective` is, but for a constant, |`residuals` + `jacobian` s|².
    Constraints are in units of their own size. An iterate takes those units, and the objective's
    size, from the one that came `before` it, so that their merits can be compared. Its attributes
    raise `SingularMatrix` where the equations do not pin the unknowns down. Its `system` is the
    piece that it lies on, so its derivatives hold the active set of any pairs.
    """

    def __init__(self, problem: Problem, point: Floats, before: "Iterate | None" = None) -> None:
        self._inherited = before and before._scaling
        self.problem, self.system, self.point = problem, problem.system.piece_at(point), point
        self.fit = problem.objective.at(point)
        self.objective = self.fit.value

    def moved(self, point: Floats) -> "Iterate":
        """The iterate of the same problem at another point, in this one's units."""
        return Iterate(self.problem, point, self)

    def confined(self) -> "Iterate":
        """The same iterate, in the smooth problem whose constraints are the edges of its piece."""
        if not self.system.pairs:
            return self
        return Iterate(self.problem.changed(system=self.system.confined()), self.point)

    def rescaled(self) -> "Iterate":
        """The same iterate, in units that are its own."""
        other = copy(self)
        if self._inherited:
            other._inherited = None
            stale = ["_scaling", "local_constraints", "constraint_jacobian", "null_basis"]
            if len(self._static_limits[0]):
                stale += ["multipliers", "hessian"]
            for name in stale:
                vars(other).pop(name, None)
        return other

    # The objective and its derivatives.

    @cached_property
    def linear(self) -> Linearisation:
        return linearised(self.system, self.point)

    @cached_property
    def tangents(self) -> Floats:
        """How the whole point moves with each parameter."""
        return self.linear.sensitivity()

    @cached_property
    def moments(self) -> Floats:
        return self.fit.of_all_moments(lambda at: at.values)

    @cached_property
    def moment_jacobian(self) -> Floats:
        return self.fit.of_all_moments(lambda at: at.times(self.tangents))

    @cached_property
    def table_roots(self) -> list[Floats]:
        """For each table, R with RᵀR equal to its information."""
        return [table.information_root(self.tangents) for table in self.fit.tables]

    @cached_property
    def residuals(self) -> Floats:
        gradients = (table.gradient @ self.tangents for table in self.fit.tables)
        return np.concatenate(
            [self.fit.residuals, *map(residuals_for, self.table_roots, gradients)]
        )

    @cached_property
    def jacobian(self) -> Floats:
        return np.vstack([self.problem.objective.root @ self.moment_jacobian, *self.table_roots])

    @cached_property
    def hessian(self) -> Floats:
        """The Lagrangian's Hessian. It lacks the curvature of the dynamic constraints."""
        return self.lagrangian_hessian(self.multipliers[0])

    def lagrangian_hessian(self, rows: Floats) -> Floats:
        """The `hessian` with these multipliers of the system's `rows`."""
        with np.errstate(all="ignore"):
            of_rows = self.linear.at.hessian_times(rows, self.tangents)
            hessian = self.tangents.T @ (of_rows + self.fit.hessian_times(self.tangents))
        return (hessian + hessian.T) / 2

    @property
    def fits_exactly(self) -> bool:
        """No point is then better, and the Jacobian alone gives the Hessian."""
        return not self.fit.tables and self.fit.value <= EXACT_FIT * self.size

    def fit_after(self, step: Floats) -> Fit | None:
        """The fit at the equilibrium after a step in the parameters, whatever the bounds."""
        system, unknowns = self.system, self.system.unknowns
        guess = self.point + self.tangents @ step
        equations, solver = relaxed_equations(system, unknowns, guess), self.linear.solver
        with suppress(SingularMatrix), np.errstate(all="ignore"):
            root = newton(equations, guess[unknowns], solver=solver, most_jacobians=2)
            if not root.failure:
                point = filled(guess, unknowns, root.point)
                return self.problem.objective.at(point, system.ranks(self.point))
        return None

    # The constraints.

    @cached_property
    def modes(self) -> list[Eigenmode]:
        """The modes of the law of motion whose eigenvalues are near their bound."""
        if (bound := self.problem.eigenvalue_bound) is None:
            return []
        return self.linear.held.modes_above(bound - EIGENVALUE_WINDOW)[:MOST_MODES]

    @cached_property
    def approach(self) -> Approach | None:
        """How the law of motion converges to this equilibrium; None if it stalls short of it."""
        assert self.problem.least_rate is not None
        if not self.linear.is_stable():
            return None
        stalled = STALLED_RATE * self.problem.least_rate
        return approach(self.system, self.point, near=stalled, stalled=stalled)

    @cached_property
    def _bottlenecks(self) -> list[Approach]:
        """Where the motion is slowest. The least of their rates has a kink, so each is limited."""
        least = self.problem.least_rate
        return self.approach.bottlenecks(RATE_WINDOW * least) if least and self.approach else []

    @cached_property
    def rate_constraints(self) -> Floats:
        """Those on the convergence rate, if it has a limit."""
        if self.problem.rate_plane:
            return self.problem.rate_plane.constraints(self.point)
        if (least := self.problem.least_rate) is None:
            return np.zeros(0)
        # A motion that starts at its equilibrium has an infinite rate.
        return np.array([least - min(each.rate, 1) for each in self._bottlenecks] or [np.inf])

    @property
    def dynamic_constraints(self) -> Floats:
        """One for each of `modes`, and then those on the convergence rate."""
        bound = self.problem.eigenvalue_bound or 0
        return np.append([x.eigenvalue.real - bound for x in self.modes], self.rate_constraints)

    @cached_property
    def dynamic_gradients(self) -> Floats:
        """Their gradients in the whole point, a row each."""
        system = self.system
        gradients = np.zeros((len(self.dynamic_constraints), len(self.point)))
        for row, mode in enumerate(self.modes):
            gradients[row] = self.linear.held.gradient(mode)
        if self.problem.rate_plane:
            gradients[len(self.modes) :] = self.problem.rate_plane.gradients(self.point)
        for row, each in enumerate(self._bottlenecks, len(self.modes)):
            if each.rate < 1:
                gradients[row, system.parameters] = -each.gradient(self.tangents[system.states])
        return gradients

    @property
    def rate_multiplier(self) -> float:
        """The sum of the multipliers of `rate_constraints`."""
        return float(self.multipliers[1][len(self.modes) :].sum())

    def with_rate_linearised(self, root: Floats | None = None) -> Problem:
        """The problem with the constraints on the convergence rate replaced by tangent planes.

        A search adds a curvature, by its `root`. With none the planes are for inference, and those
        that bind to within the error of the rate do so exactly.
        """
        values, normals = self.rate_constraints, self.dynamic_gradients[len(self.modes) :]
        if root is None:
            assert self.problem.least_rate is not None
            binds = values >= values.max() - 2 * RATE_ERROR * self.problem.least_rate
            values, root = np.where(binds, 0, values), np.zeros((0, len(self.point)))
        planes = TangentPlanes(self.point, values, normals, root)
        return replace(self.problem, least_rate=None, rate_plane=planes)

    @cached_property
    def local_constraints(self) -> Floats:
        """The static constraints, then those of the `modes`: all but the convergence rate's."""
        system, bound = self.system, self.problem.eigenvalue_bound or 0
        values = np.append(self.linear.at.values[system.restrictions], self.point[system.unknowns])
        rows, signs, limits = self._static_limits
        static = signs * (values[rows] - limits) / self._scaling[1][rows]
        return np.append(static, [mode.eigenvalue.real - bound for mode in self.modes])

    @property
    def constraints(self) -> Floats:
        """The static constraints, then the dynamic."""
        return np.append(self.local_constraints, self.rate_constraints)

    @cached_property
    def constraint_jacobian(self) -> Floats:
        system, tangents = self.system, self.tangents
        restricted = self.linear.at.blocked_jacobian.rows(system.restrictions) @ tangents
        rows, signs, _ = self._static_limits
        factors = signs / self._scaling[1][rows]
        static = factors[:, None] * np.vstack([restricted, tangents[system.unknowns]])[rows]
        with np.errstate(invalid="ignore", over="ignore"):
            jacobian = np.vstack([static, self.dynamic_gradients @ tangents])
        # A defective eigenvalue has no gradient. Its value still decides whether a step is taken.
        return np.where(np.isfinite(jacobian).all(axis=1, keepdims=True), jacobian, 0)

    @cached_property
    def equality_jacobian(self) -> Floats:
        """The Jacobian of the restrictions that are equalities, in units of their size."""
        chosen = is_equality(self.system)
        jacobian = (
            self.linear.at.blocked_jacobian.rows(self.system.restrictions[chosen]) @ self.tangents
        )
        return jacobian / self._scaling[1][: len(chosen)][chosen, None]

    @property
    def is_active(self) -> Flags:
        """Which constraints hold with equality, or are violated."""
        is_active = self.constraints > -ACTIVE_MARGIN
        if self.system.pairs:  # A sum of flows that are all pinned to zero restricts no parameter.
            slopes = np.abs(self.constraint_jacobian * self.parameter_scale).max(axis=1, initial=0)
            is_active &= slopes > BOUND_MARGIN
        return is_active

    def at_bound(self, point: Floats | None = None) -> Flags:
        """Which parameters are on one of their bounds, here or at another point."""
        system, point = self.system, self.point if point is None else point
        room = np.minimum(point - system.lower, system.upper - point)
        return (room < BOUND_MARGIN * self.scale)[system.parameters]

    @cached_property
    def null_basis(self) -> Floats:
        """A basis of the moves of the parameters that keep every active constraint and bound."""
        scale, inside = self.parameter_scale, ~self.at_bound()
        active = (self.constraint_jacobian[self.is_active] * scale)[:, inside]
        basis = np.diag(scale)[:, inside]
        return basis @ null_space(active) if active.size else basis

    @cached_property
    def multipliers(self) -> tuple[Floats, Floats, Floats]:
        """Least-squares multipliers of the system's rows, the dynamic constraints, the bounds."""
        system, gradient, at_bound = self.system, self.fit.gradient, self.at_bound()
        found, (chosen, signs, _) = self.constraint_multipliers(), self._static_limits
        count, jacobian = len(system.restrictions), self.linear.at.blocked_jacobian
        per_unit = signs * found[: len(chosen)] / self._scaling[1][chosen]
        static = np.bincount(chosen, per_unit, count + len(system.unknowns))
        rows, dynamic, bounds = np.zeros(jacobian.shape[0]), found[len(chosen) :], 0 * self.point
        rows[system.restrictions], bounds[system.unknowns] = static[:count], static[count:]
        gradient = gradient + rows @ jacobian + dynamic @ self.dynamic_gradients + bounds
        rows -= self.linear.solve_transposed(gradient)
        bounds[system.parameters] = np.where(at_bound, -gradient @ self.tangents, 0)
        return rows, dynamic, bounds

    def binding_shares(self) -> Floats:
        """1 for a constraint that binds, ½ for each side of an equality, and 0 for the others."""
        shares, rows = np.sign(self.constraint_multipliers()), self._static_limits[0]
        shares[: len(rows)][np.isin(rows, np.flatnonzero(is_equality(self.system)))] = 0.5
        return shares

    def constraint_multipliers(self) -> Floats:
        """Least-squares multipliers of the `constraints`."""
        found, inside = np.zeros(len(self.constraints)), ~self.at_bound()
        if (active := self.is_active).any() and inside.any():
            normals = self.constraint_jacobian[active][:, inside].T
            found[active] = nnls(normals, (-self.fit.gradient @ self.tangents)[inside])[0]
        return found

    @cached_property
    def _static_limits(self) -> tuple[Indices, Floats, Floats]:
        """Of each static constraint: its place among restrictions and unknowns, sign and limit."""
        system = self.system
        lower = np.append(system.rows.lower[system.restrictions], system.lower[system.unknowns])
        upper = np.append(system.rows.upper[system.restrictions], system.upper[system.unknowns])
        is_pinned = np.isin(system.unknowns, system.pinned[0])
        is_pinned = np.append(np.zeros(len(system.restrictions), bool), is_pinned)
        sides, rows = np.nonzero(np.isfinite([lower, upper]) & ~is_pinned)
        return rows, 2.0 * sides - 1, np.array([lower, upper])[sides, rows]

    # The scaling.

    @property
    def size(self) -> float:
        """The objective's typical size."""
        return self._scaling[0]

    @property
    def penalty(self) -> float:
        """The weight of a constraint's squared violation in the merit function."""
        return PENALTY * self.size

    @cached_property
    def units(self) -> Floats:
        """What counts as a change of 100% in each coordinate that is smaller than that."""
        system, units = self.system, np.ones(len(self.point))
        if not system.in_logs[system.parameters].all():
            units[system.parameters] = _parameter_units(self)
        # An unknown in large units may be at zero, and must not hold the parameters still.
        if len(levels := system.unknowns[~system.in_logs[system.unknowns]]):
            steps = scale_above(system, self.point, units)[system.parameters]
            speeds = np.abs(self.tangents[levels] * steps).max(axis=1, initial=0)
            units[levels] = np.fmax(speeds / ORDINARY, 1)
        return units

    @cached_property
    def scale(self) -> Floats:
        """What counts as a change of 100% in each coordinate."""
        return scale_above(self.system, self.point, self.units)

    @property
    def parameter_scale(self) -> Floats:
        return self.scale[self.system.parameters]

    @cached_property
    def fine_scale(self) -> Floats:
        """`scale`, with regard for unknowns in small units, which takes longer."""
        small = least_sizes(self.system, self.point, self.parameter_scale)
        return scale_above(self.system, self.point, np.where(small < 1, small, self.units))

    @cached_property
    def moment_scale(self) -> Floats:
        """The targets, or the moments' units for a target that is small beside its terms."""
        data = np.abs(self.problem.objective.data.to_numpy())
        if data.size == 0:
            return data
        moves = np.abs(self.moment_jacobian * self.parameter_scale).max(axis=1, initial=0)
        units = unit_for(np.fmax(moves, np.abs(self.moments)))
        return np.where(data > np.nan_to_num(moves) / ORDINARY, data, units)

    @cached_property
    def balanced(self) -> "Iterate | None":
        """The iterate with each moment weighted by its scale, if the weights are far from that."""
        root, is_weighted = self.problem.objective.root, self.problem.objective.is_weighted
        if self.fit.tables or len(root) != is_weighted.sum():
            return None
        sizes = (np.linalg.norm(root, axis=0) * self.moment_scale)[is_weighted]
        if not sizes.max(initial=0) > MOST_IMBALANCE * sizes.min(initial=np.inf):
            return None
        return Iterate(self.problem.changed(weights=is_weighted / self.moment_scale**2), self.point)

    @cached_property
    def _scaling(self) -> tuple[float, Floats]:
        """The objective's size; and the units of the restrictions, then of the unknowns."""
        if self._inherited:
            return self._inherited
        system, objective = self.system, self.problem.objective
        sizes = objective.data.to_numpy()
        if (self.moment_scale[(sizes == 0) & objective.is_weighted] != 1).any():
            sizes = self.moment_scale
        units = np.ones(len(system.restrictions) + len(system.unknowns))
        if len(self._static_limits[0]):
            rows = abs(self.linear.at.blocked_jacobian.rows(system.restrictions)) @ self.fine_scale
            rows += np.abs(self.linear.at.values[system.restrictions])
            units = unit_for(np.append(rows, self.fine_scale[system.unknowns]))
            # No step changes a restriction on data alone, whose residual may be only rounding.
            idle = np.flatnonzero(~system.rows.kernel.rows_reading()[system.restrictions])
            units[idle] = np.where(rows[idle] > 0, np.inf, 1)
        return objective.size(sizes), units


def is_equality(system: System) -> Flags:
    """Which of the restrictions are equalities in the parameters."""
    rows = system.rows
    return ((rows.lower == rows.upper) & rows.kernel.rows_reading())[system.restrictions]


def relaxed_equations(system: System, columns: Indices, guess: Floats) -> Equations:
    """The equations in these columns, without the unknowns' bounds, which are constraints."""
    lower = filled(system.lower, system.unknowns, np.array(-np.inf))
    upper = filled(system.upper, system.unknowns, np.array(np.inf))
    lower, upper = (filled(each, *system.pinned)[columns] for each in (lower, upper))
    return replace(system.part(system.equations, columns, guess), lower=lower, upper=upper)


def _parameter_units(here: Iterate) -> Floats:
    system = here.system
    own, units = np.abs(here.point[system.parameters]), np.ones(len(system.parameters))
    with np.errstate(all="ignore"):
        sizes = _informative_sizes(here)
        predicted = 1 / _largest_effects(here, sizes)
    is_odd = (own > 0) & (own < TINY_PARAMETER)
    is_odd |= np.maximum(own, predicted) < 1 / ORDINARY
    is_odd |= predicted > ORDINARY * np.maximum(own, 1)
    is_odd &= np.isfinite(predicted) & ~system.in_logs[system.parameters]
    for place in np.flatnonzero(is_odd):
        units[place] = _tested_unit(here, sizes, int(place), predicted[place], own[place])
    return units


def _informative_sizes(here: Iterate) -> Floats:
    """Infinite for a moment that tells nothing of units. A target of zero has the constant term."""
    system, objective, jacobian = here.system, here.problem.objective, here.moment_jacobian
    data, model = objective.data.to_numpy(), here.moments
    in_logs = system.in_logs[system.parameters]
    levels = np.where(in_logs, 0, here.point[system.parameters])
    constants = np.abs(model - jacobian @ levels) + np.abs(jacobian) @ in_logs
    is_told = constants > np.abs(jacobian) @ np.abs(levels) / ORDINARY
    # A moment that goes as a whole power of a parameter has no constant, and vanishes with it.
    powers = jacobian * levels / model[:, None]
    is_told &= ~(np.abs(powers - np.round(powers).clip(1, HIGHEST_POWER)) < UNIT_TRIAL).any(axis=1)
    sizes = np.where(data == 0, constants * is_told, np.maximum(np.abs(data), np.abs(model)))
    return np.where((sizes > 0) & objective.is_weighted, sizes, np.inf)


def _largest_effects(here: Iterate, sizes: Floats) -> Floats:
    """The effect of each parameter on the moment or cell that it moves most, for its size."""
    effects = np.abs(here.moment_jacobian / sizes[:, None]).max(axis=0, initial=0)
    for table in here.fit.tables:
        steepest = np.zeros(len(here.point))
        np.maximum.at(steepest, table.jacobian.indices, np.abs(table.jacobian.data))
        read = np.flatnonzero(steepest)
        through = np.abs(here.tangents[read]) * steepest[read, None] / _cell_size(table)
        effects = np.maximum(effects, through.max(axis=0, initial=0))
    return effects


def _tested_unit(here: Iterate, sizes: Floats, place: int, unit: float, own: float) -> float:
    """The largest of `unit` and its fractions over which the fit is linear in a parameter."""
    is_tiny, step = own < TINY_PARAMETER, np.zeros(len(here.system.parameters))
    for trial in unit * UNIT_TRIAL ** np.arange(MOST_UNIT_TRIALS):
        if trial < unit and trial <= ORDINARY * (own if is_tiny else max(own, 1)):
            break
        step[place] = UNIT_TRIAL * trial
        if _is_linear(here, sizes, step):
            return float(unit_for(np.array(trial)))
    # Its derivative predicts an effect that it does not have, so only its value tells its size.
    return own if is_tiny and own > 0 and unit > own / UNIT_TRIAL else 1.0


def _is_linear(here: Iterate, sizes: Floats, step: Floats) -> bool:
    for move in (step, -step):
        if (there := here.fit_after(move)) is None:
            continue
        with np.errstate(all="ignore"):
            seen = [(there.moments.values - here.fit.moments.values) / sizes]
            due = [here.moment_jacobian @ move / sizes]
            for new, old in zip(there.tables, here.fit.tables, strict=True):
                size = _cell_size(old)
                seen.append((new.predictions - old.predictions) * old.terms.link / size)
                due.append(old.jacobian @ (here.tangents @ move) / size)
            miss = np.abs(np.hstack(seen) - np.hstack(due)).max()
        if np.isfinite(miss):
            return bool(miss < UNIT_MISS * np.abs(np.hstack(due)).max())
    return False


def _cell_size(table: TableFit) -> float:
    """The size of a typical cell's link: its logarithm, unless the table is Gaussian in levels."""
    likelihood = table.likelihood
    if not isinstance(likelihood, Gaussian) or likelihood.in_logs:
        return 1.0
    sizes = np.abs([likelihood.observed, likelihood.std, table.predictions])
    return float(sizes.mean(axis=1).max())
