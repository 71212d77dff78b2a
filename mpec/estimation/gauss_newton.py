"""Gauss-Newton steps along the equilibrium: damped by Levenberg and Marquardt's rule, and undamped.

Ipopt started far away leaves the equilibrium and may never return. Here every iterate solves the
equations: a step is predicted along the tangents, and corrected by Newton's method. The trust
region bounds the movement of the state as well as of the parameters, and the corrector moves at
right angles to the step, so the method slows near a fold but is not stopped by it.

Gauss-Newton's model of the objective leaves out the *curvature*: the second derivatives of the
moments and the constraints, weighted by the misfit and the multipliers. Once little of the misfit
can be removed, the steps include it, and so are Newton's.

The *merit* is the objective plus a quadratic penalty on the constraints, which Ipopt later makes
exact. The parameters' own bounds hold at every step. Lengths are relative to `Iterate.scale`.
"""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from mpec.arrays import Flags, Floats, Indices
from mpec.equilibrium.branch import End, follow
from mpec.equilibrium.pairs import MOST_NEIGHBOURS
from mpec.equilibrium.roots import nearby_root
from mpec.equilibrium.solve import find_equilibrium
from mpec.equilibrium.system import filled
from mpec.estimation.iterate import EXACT_FIT, Iterate, Problem, relaxed_equations
from mpec.solvers.continuation import on_plane
from mpec.solvers.linear import Factor, SingularMatrix, unit_for
from mpec.solvers.newton import Root, newton

# Damped steps.
TRUST_RADIUS = 1.0  # No linearisation is trusted beyond a change of 100%.
# With more parameters than this, a step may be longer in all, though no single move may be.
FEW_PARAMETERS = 25
FIRST_DAMPING = 1e-2  # Of the merit, so that the first step is nearly undamped.
LEAST_GAIN_RATIO = 1e-3  # A step is taken if it achieves this share of the predicted gain.
SHORTEST_STEP = 1e-7  # Undamped steps do the rest.
# They end when the predicted gain is this share of the merit. They end sooner under a limit on the
# convergence rate, which has only a few digits, and where they only seek a start.
LEAST_GAIN, LEAST_RATE_GAIN, LEAST_INITIAL_GAIN = 1e-7, 1e-4, 1e-3
# Once a step gains less than this share of the merit, the rest is misfit, whose curvature counts.
# A table's information is nearly its Hessian, which costs far more, so it has the second share.
NEWTON_GAIN, TABLE_NEWTON_GAIN = 0.1, 1e-3
CLOSING_GAIN = 0.5  # A step that gains this share shows that the misfit can be removed after all.
POOR_GAIN_RATIO = 0.5  # A Newton step that achieves less gets a second-order correction.
RATE_PENALTY = 500  # Of the misfit, which could otherwise push the convergence rate into a stall.
ROUNDED_CURVATURE = 1e-14  # The curvature is a difference, with this share of the Hessian as error.
MOST_ACTIVE_SETS = 10  # A guess that has not settled by then is cycling.

# Undamped steps.
# Newton's method is trusted from the first length, and has converged at the second.
LONGEST_POLISH, SHORTEST_POLISH, MOST_POLISHES = 0.1, 1e-9, 20
IPOPT_ERROR = 1e-3  # Ipopt's tolerance leaves it nearer than this to a true optimum.
# As multiples of the usual penalty and the objective's size: constraints hold, and rank is kept.
EXACT_PENALTY, LEAST_DAMPING = 1e8, 1e-16
# Damping hides directions this many times weaker than the strongest, so they get full steps.
ILL_CONDITIONED, MOST_FULL_STEPS, FULL_STEP_RADIUS, FULL_STEP_DAMPING = 1e4, 50, 1e12, 1e-26
LINEAR_CHANGE = 1e-7  # Derivatives that change by no more than this share are constant.
LEAST_LEVEL = 1e-6  # In one step, a positive parameter may fall to this share of itself.
FIT_SHARE = 0.1  # A step's length is at least this share of the relative change in the fit.
NEGATIVE_CURVATURE = -1e-6  # Relative to the Gauss-Newton curvature; above this it is rounding.
KINK_STEP = 1e-4  # Short enough to show the slope beyond a kink, and far above a solver's error.

# The corrector.
CORRECTOR_TOLERANCE, INEXACT_CORRECTOR_TOLERANCE = 1e-11, 1e-6  # Well below the least gains.
# Where the state moves less than this many times as fast as a parameter, no fold is near. The
# parameters can then stay where a step put them, which saves computing their matrices again.
FOLD_SPEED = 5.0
ZERO_PARAMETER = 1e-9  # One this small is zero but for the penalty on a restriction.
VANISHED_JACOBIAN = 1e-8  # A Jacobian that shrinks by this factor in one step has vanished.


class Step(NamedTuple):
    """A `move` of the parameters, with the merit that it is `predicted` to lead to."""

    move: Floats
    length: float
    predicted: float
    damping: float


def merit(iterate: Iterate, penalty: float) -> float:
    """The objective, plus the penalty on the constraints that are violated."""
    return iterate.objective + penalty * float(np.sum(np.maximum(iterate.constraints, 0) ** 2))


def levenberg_marquardt(start: Iterate) -> Iterator[Iterate]:
    """Ever better iterates, until no step improves on the last. The damping follows Nielsen."""
    here, penalty, problem = start, start.penalty, start.problem
    least_gain = LEAST_INITIAL_GAIN if problem.is_initial else LEAST_GAIN
    if problem.least_rate:
        least_gain, penalty = LEAST_RATE_GAIN, max(penalty, RATE_PENALTY * here.objective)
    newton_gain = TABLE_NEWTON_GAIN if start.fit.tables else NEWTON_GAIN
    damping, exact = FIRST_DAMPING * merit(here, penalty), problem.least_rate is not None
    while damping > 0:
        growth, subproblem, present = 2.0, _Subproblem(here, penalty, exact), merit(here, penalty)
        while True:
            move, length, predicted, damping = step = subproblem.solve(damping)
            gain = present - predicted
            if length < SHORTEST_STEP or gain <= least_gain * predicted:
                return
            there = _trial(here, move)
            if exact and there and _local_merit(there, penalty) > present - POOR_GAIN_RATIO * gain:
                there = subproblem.second_order(step, there)
            ratio = _gain(there, present, penalty) / gain
            if there and ratio > LEAST_GAIN_RATIO:
                break
            damping, growth = damping * growth, 2 * growth
        damping *= max(1 / 5, 1 - (2 * min(ratio, 1) - 1) ** 3)
        exact = not problem.is_initial and gain < (CLOSING_GAIN if exact else newton_gain) * present
        steps = [there, *linear_steps(here, there)] if problem.is_final else [there]
        yield from steps
        here = steps[-1]


def linear_steps(before: Iterate, here: Iterate) -> list[Iterate]:
    """Whole Gauss-Newton steps, however long, if the fit was linear from `before` and stays so."""
    steps: list[Iterate] = []
    if not here.system.pairs and (in_levels := _linear_in_levels(before, here)) is not None:
        while len(steps) < MOST_FULL_STEPS and (there := _linear_step(here, in_levels)):
            steps.append(here := there)
    return steps


def polish(start: Iterate) -> tuple[Iterate, float]:
    """The iterate after undamped steps that get ever shorter, and the length of the next one.

    They meet the constraints exactly, and near an optimum are far cheaper than Ipopt's iterations.
    """
    here, longest = start, LONGEST_POLISH
    move, length = newton_step(here)
    for _ in range(MOST_FULL_STEPS):
        if length < LONGEST_POLISH or (there := _full_step(here)) is None:
            break
        here, (move, length) = there, newton_step(there)
    for _ in range(MOST_POLISHES):
        if not SHORTEST_POLISH < length < longest or (there := _trial(here, move)) is None:
            break
        here, longest = there, length
        move, length = newton_step(here)
    return here, length


def newton_step(here: Iterate) -> tuple[Floats, float]:
    """The move to the optimum of the objective's quadratic model, and its length."""

    def measured(at: Iterate, step: Step) -> tuple[Floats, float]:
        # Parameters that nearly cancel can be large, so the length counts the change in the fit.
        change = float(np.linalg.norm(at.jacobian @ step.move) / np.sqrt(at.size))
        return step.move, max(step.length, FIT_SHARE * change)

    damping = LEAST_DAMPING * here.size
    if balanced := here.balanced:
        # No weights matter if every moment can be met, and these keep the digits of each.
        subproblem = _Subproblem(balanced, EXACT_PENALTY * balanced.penalty)
        step = subproblem.solve(LEAST_DAMPING * balanced.size)
        if step.predicted <= 1e-6 * balanced.objective + EXACT_FIT * balanced.size:
            return measured(balanced, step)
        damping = FULL_STEP_DAMPING * LEAST_DAMPING * here.size
    penalty = EXACT_PENALTY * here.penalty
    subproblem = _Subproblem(here, penalty, exact=not balanced)
    if not subproblem.is_convex(damping):
        subproblem = _Subproblem(here, penalty)
    return measured(here, subproblem.solve(damping))


def onto_bounds(here: Iterate) -> Iterate:
    """The iterate on the limits that bind, which Ipopt stops just inside. Inference needs them."""
    system, point = here.system, here.point
    room = (np.minimum(point - system.lower, system.upper - point) / here.scale)[system.parameters]
    if not ((room < IPOPT_ERROR).any() or (here.constraints > -IPOPT_ERROR).any()):
        return here
    move, length = newton_step(here)
    there = _trial(here, move) if length < 10 * IPOPT_ERROR else None
    return there or here


def further_descent(here: Iterate) -> tuple[Iterate, list[str]] | None:
    """A better iterate a long Newton step away, and the parameters that move most to it.

    Where the best fit lies at infinity the gradient all but vanishes, which satisfies Ipopt.
    """
    if here.multipliers[1].any():
        return None
    move, length = newton_step(here)
    if not length > IPOPT_ERROR or (there := _if_better(here, move)) is None:
        return None
    moves = np.abs(move / here.parameter_scale)
    return there, [here.system.free[k] for k in np.flatnonzero(moves > 0.1 * moves.max())]


def negative_curvature(here: Iterate) -> Floats | None:
    """A direction in the parameters along which a stationary objective curves down, if any.

    It tells a saddle from a minimum, which Ipopt's first-order conditions do not. The curvature of
    an eigenvalue is not known, so there is no verdict where one is at its bound.
    """
    if here.fits_exactly or here.multipliers[1].any() or not np.isfinite(here.hessian).all():
        return None
    basis = here.null_basis
    # A parameter with no derivative may be in any units, which only its curvature shows.
    curvatures = np.abs(np.sum(basis * (here.hessian @ basis), axis=0)) / here.size
    is_flat = ~(here.jacobian @ basis).any(axis=0)
    basis = basis / np.where(is_flat, unit_for(np.sqrt(curvatures)), 1)
    values, vectors = np.linalg.eigh(basis.T @ here.hessian @ basis)
    if len(values) and values[0] < NEGATIVE_CURVATURE * np.sum((here.jacobian @ basis) ** 2):
        return basis @ vectors[:, 0]
    return None


def curvature_step(here: Iterate) -> Iterate | None:
    """A better iterate a short step off a saddle point; None at a minimum."""
    if (direction := negative_curvature(here)) is None:
        return None
    length = np.linalg.norm(_relative_moves(here) @ direction)
    # A parameter with no derivative has no known unit, and then the curvature tells how far to go.
    whole = np.sqrt(here.objective / abs(direction @ here.hessian @ direction))
    lengths = [1 / length, whole] if unit_for(whole * length) == 1 else [whole, 1 / length]
    for distance in np.outer(lengths, (0.1, -0.1, 0.01, -0.01)).ravel():
        if there := _if_better(here, distance * direction):
            return there
    return None


def step_across_kink(edge: Iterate, problem: Problem) -> Iterate | None:
    """A better iterate of `problem` just beyond the piece whose `confined` optimum is `edge`.

    It tries to pass all the edges that bind at once, and then each while keeping the others.
    """
    scale = edge.parameter_scale * ~edge.at_bound()
    normals = edge.constraint_jacobian[edge.is_active] * scale
    if not normals.any():
        return None
    downhill = -edge.fit.gradient @ edge.tangents * scale
    here = Iterate(problem, edge.point)
    for direction in [downhill, *np.linalg.pinv(normals, rcond=1e-8).T[:MOST_NEIGHBOURS]]:
        if length := np.abs(direction).max():
            # An empty cell of a table has infinite information where its prediction meets zero.
            there = _if_better(here, KINK_STEP * direction / length * scale, may_vanish=True)
            if there and not np.array_equal(there.system.equations, edge.system.equations):
                return there
    return None


def snapped(here: Iterate, point: Floats) -> Floats:
    """The point, with each parameter that rounding leaves beside a bound or zero exactly there."""
    system, columns = here.system, here.system.parameters
    values, lower, upper = point[columns], system.lower[columns], system.upper[columns]
    if len(system.restrictions):
        is_zero = np.abs(values) < ZERO_PARAMETER * here.parameter_scale
        is_zero &= ~system.in_logs[columns] & (lower <= 0) & (upper >= 0)
        values = np.where(is_zero, 0, values)
    nearest = np.where(values - lower < upper - values, lower, upper)
    return filled(point, columns, np.where(here.at_bound(point), nearest, values))


class _Subproblem:
    """The trust-region subproblem: Gauss-Newton's, or if `exact`, Newton's.

    Newton's need be convex only along the constraints that bind, so it takes them as equalities.
    """

    def __init__(
        self, here: Iterate, penalty: float, exact: bool = False, radius: float = TRUST_RADIUS
    ) -> None:
        system, columns = here.system, here.system.parameters
        self._here, self._penalty = here, penalty
        self._residuals, self._jacobian = here.residuals, here.jacobian
        self._constant = here.objective - float(np.sum(self._residuals**2))
        self._curvature = _curvature(here) if exact else None
        self._moves = _relative_moves(here)
        self._metric = _triangle(self._moves)
        self._radius = radius
        self._longest = radius * max(1, np.sqrt(len(columns) / FEW_PARAMETERS))
        reach = np.linalg.norm(np.linalg.solve(self._metric.T, here.constraint_jacobian.T), axis=0)
        self._near = near = here.constraints + self._longest * reach > 0
        self._constraints = np.sqrt(penalty) * here.constraints[near]
        self._normals = np.sqrt(penalty) * here.constraint_jacobian[near]
        self._binding = np.zeros(near.sum())
        if self._curvature is not None:
            self._binding = here.binding_shares()[near]
        self.lower, self.upper = ((b - here.point)[columns] for b in (system.lower, system.upper))

    def solve(self, damping: float) -> Step:
        """The step with this damping, or with as much more as keeps it within the trust region."""
        while True:
            if model := self._model(damping):
                move = self._move(*model)
                moves = self._moves @ move
                length = float(np.linalg.norm(moves))
                if not (length > self._longest or np.abs(moves).max() > self._radius):
                    break
            damping *= 2
        violations = np.maximum(self._constraints + self._normals @ move, 0)
        left = np.append(self._residuals + self._jacobian @ move, violations)
        curved = 0.0 if self._curvature is None else float(move @ self._curvature @ move)
        return Step(move, length, self._constant + float(left @ left) + curved, damping)

    def is_convex(self, damping: float) -> bool:
        return self._model(damping) is not None

    def second_order(self, step: Step, there: Iterate) -> Iterate:
        """The better of `there`, where a `step` led, and where it leads with a correction.

        A straight step leaves a curved valley or constraint, and may lose more by that than it
        gains. The correction solves again, with the error that the linear terms were seen to have.
        """
        here, shifted, count = self._here, copy(self), len(there.fit.residuals)
        if not (count or self._near.any()):
            return there
        # A table's residuals have another basis at every point, so they stay as they are.
        moments = there.fit.residuals - self._jacobian[:count] @ step.move
        shifted._residuals = np.append(moments, self._residuals[count:])
        shared = min(len(here.local_constraints), len(there.local_constraints))
        values, normals = here.constraints, here.constraint_jacobian[:shared]
        values[:shared] = there.local_constraints[:shared] - normals @ step.move
        shifted._constraints = np.sqrt(self._penalty) * values[self._near]
        other = _trial(here, shifted.solve(step.damping).move) or there
        return min(there, other, key=lambda each: _local_merit(each, self._penalty))

    def _model(self, damping: float) -> tuple[Floats, Floats] | None:
        """A and b such that the smooth terms are |A move − b|²; None if they are not convex."""
        held = self._binding > 0
        roots, count = np.sqrt(self._binding[held]), len(self._metric)
        normals, constraints = roots[:, None] * self._normals[held], roots * self._constraints[held]
        smooth = np.vstack([normals, self._jacobian, np.sqrt(damping) * self._metric])
        right = -np.concatenate([constraints, self._residuals, np.zeros(count)])
        if self._curvature is None:
            return smooth, right
        # Where Gauss-Newton's Hessian is the identity, a heavy penalty costs no digits.
        root, goal = np.hsplit(_triangle(np.column_stack([smooth, right]))[:count], [count])
        inverse = solve_triangular(root, np.eye(count))
        growth = np.linalg.norm(np.linalg.norm(self._jacobian, axis=0)[:, None] * inverse)
        values, vectors = np.linalg.eigh(np.eye(count) + inverse.T @ self._curvature @ inverse)
        if values[0] <= ROUNDED_CURVATURE * growth**2:
            return None
        return (vectors * np.sqrt(values)).T @ root, vectors.T @ goal[:, 0] / np.sqrt(values)

    def _move(self, smooth: Floats, right: Floats) -> Floats:
        constraints, normals = (x[self._binding == 0] for x in (self._constraints, self._normals))
        if len(self._metric) > FEW_PARAMETERS:
            move = self._by_active_set(smooth, right, constraints, normals)
            if move is not None:
                return move
        # A slack for each constraint turns its one-sided penalty into bounded least squares.
        count = len(constraints)
        slacks = np.zeros((len(smooth), count))
        matrix = np.block([[smooth, slacks], [normals, np.eye(count)]])
        lower = np.append(self.lower, np.zeros(count))
        upper = np.append(self.upper, np.full(count, np.inf))
        right = np.append(right, -constraints)
        size, sizes = np.linalg.norm(right) or 1.0, np.linalg.norm(matrix, axis=0)
        limits = lower * sizes / size, upper * sizes / size
        solved = lsq_linear(matrix / sizes, right / size, limits, "bvls", tol=1e-14)
        return (solved.x * size / sizes)[: len(self._metric)]

    def _by_active_set(
        self, smooth: Floats, right: Floats, constraints: Floats, normals: Floats
    ) -> Floats | None:
        """Guess which limits bind until the guess stands, which is quick but may fail.

        SciPy's method changes one limit at a time, each with an SVD: slow for hundreds of them.
        """
        at_lower, at_upper, active = self.lower >= 0, self.upper <= 0, constraints > 0
        for _ in range(MOST_ACTIVE_SETS):
            matrix = np.vstack([smooth, normals[active]])
            goal = np.append(right, -constraints[active])
            move = np.where(at_lower, self.lower, np.where(at_upper, self.upper, 0))
            free = ~(at_lower | at_upper)
            upper = _triangle(np.column_stack([matrix[:, free], goal - matrix @ move]))
            count = int(free.sum())
            move[free] = solve_triangular(upper[:count, :count], upper[:count, count])
            descent = (goal - matrix @ move) @ matrix
            guess = (
                np.where(free, move < self.lower, at_lower & (descent < 0)),
                np.where(free, move > self.upper, at_upper & (descent > 0)),
                constraints + normals @ move > 0,
            )
            if all(map(np.array_equal, guess, (at_lower, at_upper, active))):
                return move
            at_lower, at_upper, active = guess
        return None


def rate_curvature(here: Iterate, convexity: float, others: Floats | None = None) -> Floats:
    """The root of half a Hessian that stands in for that of the limit on the convergence rate.

    The true one would take an integration for each parameter, and without it an optimum can look
    like a saddle. This is the least that, with the curvature of all `others`, makes the
    Lagrangian's Hessian at least `convexity` times Gauss-Newton's.
    """
    multiplier = here.rate_multiplier
    if not multiplier or (others is None and (others := _known_curvature(here)) is None):
        return np.zeros((0, len(here.point)))
    moves = here.null_basis @ np.linalg.pinv(here.jacobian @ here.null_basis)
    values, vectors = np.linalg.eigh(moves.T @ others @ moves)
    lacking = np.maximum(convexity - 1 - values, 0)
    root = (vectors * np.sqrt(lacking / multiplier)).T[lacking > 0] @ here.jacobian
    # It acts only along the constraints, and tells a move from the state as well as from the
    # parameters, which hardly change near a fold.
    columns, whole = _measured_columns(here), np.zeros((len(root), len(here.point)))
    coordinates = np.linalg.pinv(_relative_moves(here) @ here.null_basis) / here.scale[columns]
    whole[:, columns] = root @ here.null_basis @ coordinates
    return whole


def _curvature(here: Iterate) -> Floats | None:
    """Half the Lagrangian's Hessian, less Gauss-Newton's; None if it is needless or not finite."""
    curvature = _known_curvature(here)
    if curvature is None or here.problem.least_rate is None:
        return curvature
    root = rate_curvature(here, 1, curvature) @ here.tangents
    return curvature + here.rate_multiplier * root.T @ root


def _known_curvature(here: Iterate) -> Floats | None:
    if here.fits_exactly:
        return None
    (rows, dynamic, bounds), tangents = here.multipliers, here.tangents
    if (normals := _corrector_normals(here)) is None:
        hessian = here.hessian
    else:
        # The path of a step bends as the corrector moves, and by far less than with the
        # parameters held. So what is left of the gradient is laid along the corrector's normals.
        gradient = here.fit.gradient + rows @ here.linear.at.blocked_jacobian + bounds
        left = (gradient + dynamic @ here.dynamic_gradients) @ tangents
        along = np.linalg.solve((normals @ tangents).T, left) @ normals
        hessian = here.lagrangian_hessian(rows + here.linear.solve_transposed(along))
    for mode, multiplier in zip(here.modes, dynamic, strict=False):
        if multiplier:
            hessian = hessian + multiplier * here.linear.curvature(mode, tangents)
    if plane := here.problem.rate_plane:
        hessian = hessian + here.rate_multiplier * plane.hessian(tangents)
    curvature = hessian / 2 - here.jacobian.T @ here.jacobian
    # Along a parameter that is held at its bound, any positive curvature will do.
    held = bounds[here.system.parameters] != 0
    curvature[held] = curvature[:, held] = 0
    return curvature if np.isfinite(curvature).all() else None


def _linear_step(here: Iterate, in_levels: Flags) -> Iterate | None:
    """The whole Gauss-Newton step, with the parameters `in_levels` moved as levels, not as logs."""
    system, columns, penalty = here.system, here.system.parameters, here.penalty
    subproblem, present = _Subproblem(here, penalty, radius=np.inf), merit(here, penalty)
    for limits in (subproblem.lower, subproblem.upper):
        limits[in_levels] = np.maximum(np.expm1(limits[in_levels]), LEAST_LEVEL - 1)
    move, length, predicted, _ = subproblem.solve(FULL_STEP_DAMPING * here.size)
    if length < SHORTEST_STEP or present - predicted <= LEAST_GAIN * predicted:
        return None
    move[in_levels] = np.log1p(move[in_levels])
    goal = snapped(here, filled(here.point, columns, here.point[columns] + move))
    goal[columns] = goal.clip(system.lower, system.upper)[columns]
    with suppress(SingularMatrix):
        # The branch cannot be followed where an unknown in logs sets out at a great speed.
        end: End | Root = follow(system, here.point, goal[columns])
        if end.failure and (end := find_equilibrium(system, goal)).failure:
            return None
        there = here.moved(end.point)
        is_better = _gain(there, present, penalty) > POOR_GAIN_RATIO * (present - predicted)
        if is_better and _linear_in_levels(here, there) is not None:
            return there
    return None


def _linear_in_levels(before: Iterate, here: Iterate) -> Flags | None:
    """None unless the fit is linear between two iterates.

    If it is, flags for the positive parameters that it is linear in, rather than in their logs.
    """
    columns, weighted = here.system.parameters, here.problem.objective.is_weighted
    old, new = (np.linalg.norm(each.jacobian, axis=0) for each in (before, here))
    with np.errstate(all="ignore"):
        growth = np.exp(np.where(here.system.in_logs, here.point - before.point, 0)[columns])
        in_levels = np.abs(new - growth * old) < np.abs(new - old)
        factors = np.where(in_levels, growth, 1) / new
        # A table's rows have another basis at every point, so only their products can be compared.
        first, second = before.jacobian * factors, here.jacobian / new
        if not np.abs(first.T @ first - second.T @ second).max() <= LINEAR_CHANGE:
            return None
        # Those products do not show a moment whose weight is small.
        first, second = before.moment_jacobian * factors, here.moment_jacobian / new
        allowed = LINEAR_CHANGE * np.abs(second).max(axis=1, keepdims=True)
        return in_levels if (np.abs(first - second) <= allowed)[weighted].all() else None


def _full_step(here: Iterate) -> Iterate | None:
    """A Gauss-Newton step of any length along a straight valley, if it gains what is predicted."""
    jacobian = np.vstack([here.jacobian, np.sqrt(here.size) * here.equality_jacobian])
    values = np.linalg.svd(jacobian * here.parameter_scale, compute_uv=False)
    if len(here.dynamic_constraints) or not values.max() > ILL_CONDITIONED * values.min():
        return None
    penalty = here.penalty
    step = _Subproblem(here, penalty, radius=FULL_STEP_RADIUS).solve(FULL_STEP_DAMPING * here.size)
    gain = merit(here, penalty) - step.predicted
    for share in (1, 1 / 4, 1 / 16) if gain > 0 else ():
        there, due = _trial(here, share * step.move), share * (2 - share) * gain
        if there and abs(merit(here, penalty) - merit(there, penalty) - due) < due / 2:
            return there
    return None


def _local_merit(there: Iterate, penalty: float) -> float:
    """The merit without the limit on the convergence rate, which takes an integration."""
    return there.objective + penalty * float(np.sum(np.maximum(there.local_constraints, 0) ** 2))


def _gain(there: Iterate | None, present: float, penalty: float) -> float:
    """By how much `there` lowers the `present` merit. The costlier terms are found last."""
    if there and there.objective < present and _local_merit(there, penalty) < present:
        return present - merit(there, penalty)
    return -np.inf


def _if_better(here: Iterate, move: Floats, may_vanish: bool = False) -> Iterate | None:
    there, penalty = _trial(here, move, may_vanish), here.penalty
    return there if there and merit(there, penalty) < merit(here, penalty) else None


def _trial(here: Iterate, move: Floats, may_vanish: bool = False) -> Iterate | None:
    """The iterate after a move; None if there is no equilibrium, or no way on from it."""
    with suppress(SingularMatrix):
        point = _corrected(here, snapped(here, here.point + here.tangents @ move))
        if point is None:
            return None
        there, units = here.moved(point), unit_for(here.parameter_scale)
        if np.isfinite(there.objective) and np.isfinite(there.jacobian).all():
            # A step may fall onto a branch, such as a symmetric one, that no parameter moves.
            before, after = (np.abs(x.jacobian * units).max(initial=0) for x in (here, there))
            return None if after < VANISHED_JACOBIAN * before and not may_vanish else there
    return None


def _corrected(here: Iterate, guess: Floats) -> Floats | None:
    """The equilibrium near a predicted point, if Newton's method finds one."""
    system, unknowns, parameters = here.system, here.system.unknowns, here.system.parameters
    tolerance = CORRECTOR_TOLERANCE if here.problem.is_final else INEXACT_CORRECTOR_TOLERANCE
    if (normals := _corrector_normals(here)) is None:
        guess = filled(guess, parameters, guess.clip(system.lower, system.upper)[parameters])
        if here.problem.system is not system:  # The step may lead to another piece.
            root = nearby_root(here.problem.system, guess)
            return None if root.failure else root.point
        root = newton(
            relaxed_equations(system, unknowns, guess),
            guess[unknowns],
            solver=here.linear.solver,
            tolerance=tolerance,
            most_jacobians=2,
        )
        return None if root.failure else filled(guess, unknowns, root.point)

    pinned = np.flatnonzero(here.at_bound(guess))
    normals[pinned] = 0
    normals[pinned, parameters[pinned]] = 1

    moving = np.append(unknowns, parameters)
    root = newton(
        on_plane(relaxed_equations(system, moving, guess), normals[:, moving], guess[moving]),
        guess[moving],
        solver=_BorderedSolver(here, normals),
        tolerance=tolerance,
        most_jacobians=3,
    )
    point = filled(guess, moving, root.point)
    return None if root.failure else np.where(guess == 0, snapped(here, point), point)


def _corrector_normals(here: Iterate) -> Floats | None:
    """Rows that the corrector moves at right angles to; None if it holds the parameters."""
    moves, columns = _relative_moves(here), _measured_columns(here)
    if here.system.pairs or np.abs(moves * unit_for(here.parameter_scale)).max() < FOLD_SPEED:
        return None
    normals = np.zeros((moves.shape[1], len(here.point)))
    normals[:, columns] = moves.T / here.scale[columns]
    return normals


class _BorderedSolver:
    """Solves the equations bordered by `normals`, with the factors that an iterate already has."""

    def __init__(self, here: Iterate, normals: Floats) -> None:
        self._here, self._normals = here, normals
        self._across = Factor(normals @ here.tangents)

    def solve(self, right: Floats, /) -> Floats:
        linear, system = self._here.linear, self._here.system
        along, across = np.split(right, [len(system.equations)])
        move = linear.solve(filled(np.zeros(len(linear.at.values)), system.equations, along))
        move += self._here.tangents @ self._across.solve(across - self._normals @ move)
        return move[np.append(system.unknowns, system.parameters)]


def _relative_moves(here: Iterate) -> Floats:
    """For a move of the parameters, the relative move of all that counts in its length."""
    columns = _measured_columns(here)
    return here.tangents[columns] / here.scale[columns, None]


def _measured_columns(here: Iterate) -> Indices:
    system = here.system
    # An unknown that leaves its limit of zero need not do so by doubling.
    unknowns = np.setdiff1d(system.unknowns, system.pairs.columns)
    return np.append(system.states if len(system.states) else unknowns, system.parameters)


def _triangle(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, mode="r"))
