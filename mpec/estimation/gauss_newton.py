"""Plan a damped step in the parameters, within their bounds and with other limits penalised.

Walk along the equilibrium towards the best fit, by Levenberg-Marquardt steps.

Ipopt started far away leaves the equilibrium and may never return. Here every iterate solves the
equations. A step's length counts the movement of the state as well as of the parameters, and the
step is brought back to the equilibrium at right angles, so the walk slows near a fold but is not
stopped by it. Limits other than the parameters' bounds are penalised; Ipopt then makes them exact.

Tell a minimum from a saddle, which Ipopt's first-order conditions do not.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from mpec.arrays import Floats, Indices
from mpec.equilibrium.linearisation import Linearisation
from mpec.equilibrium.system import System, filled
from mpec.estimation.iterate import EXACT_FIT, Iterate
from mpec.solvers.continuation import on_plane
from mpec.solvers.linear import Factor, SingularMatrix, unit_for
from mpec.solvers.newton import Equations, newton
from mpec.solvers.spectral import matrix_root, residuals_for

LONGEST_MOVE = 1.0
# With more parameters than this, a step may be longer in all, though no single move may be.
FEW = 25


class Plan(NamedTuple):
    step: Floats
    length: float
    promised: float
    damping: float


class Planner:
    """Gauss-Newton steps; or, if `exact` and the Hessian is positive definite, Newton's."""

    def __init__(
        self, here: Iterate, penalty: float, exact: bool = False, longest: float = LONGEST_MOVE
    ) -> None:
        system, columns = here.system, here.system.parameters
        self._gaps, self._slopes = (exact and _newton_model(here)) or (here.gaps, here.gap_slopes)
        self._constant = here.objective - float(np.sum(self._gaps**2))
        self._moves = movement(here)
        self._metric = _triangle(self._moves)
        self._longest_move = longest
        self._longest = longest * max(1, np.sqrt(len(columns) / FEW))
        reach = np.linalg.norm(np.linalg.solve(self._metric.T, here.excess_slopes.T), axis=0)
        near = here.excess + self._longest * reach > 0
        self._excess = np.sqrt(penalty) * here.excess[near]
        self._excess_slopes = np.sqrt(penalty) * here.excess_slopes[near]
        self._lower, self._upper = ((b - here.point)[columns] for b in (system.lower, system.upper))

    def plan(self, damping: float) -> Plan:
        """With at least this damping. `promised` is the merit that the step should lead to."""
        while True:
            step = self._step(damping)
            moves = self._moves @ step
            length = float(np.linalg.norm(moves))
            if not (length > self._longest or np.abs(moves).max() > self._longest_move):
                break
            damping *= 2
        missed = np.append(
            self._gaps + self._slopes @ step,
            np.maximum(self._excess + self._excess_slopes @ step, 0),
        )
        return Plan(step, length, self._constant + float(missed @ missed), damping)

    def _step(self, damping: float) -> Floats:
        smooth = np.vstack([self._slopes, np.sqrt(damping) * self._metric])
        right = -np.append(self._gaps, np.zeros(len(self._metric)))
        if len(self._metric) > FEW:
            step = self._few_limits(smooth, right)
            if step is not None:
                return step
        # A slack for each limit turns its one-sided penalty into bounded least squares.
        count = len(self._excess)
        matrix = np.block(
            [[smooth, np.zeros((len(smooth), count))], [self._excess_slopes, np.eye(count)]]
        )
        lower = np.append(self._lower, np.zeros(count))
        upper = np.append(self._upper, np.full(count, np.inf))
        right = np.append(right, -self._excess)
        size, sizes = np.linalg.norm(right) or 1.0, np.linalg.norm(matrix, axis=0)
        limits = lower * sizes / size, upper * sizes / size
        solved = lsq_linear(matrix / sizes, right / size, limits, "bvls", tol=1e-14)
        return (solved.x * size / sizes)[: len(self._metric)]

    def _few_limits(self, smooth: Floats, right: Floats) -> Floats | None:
        """Guess which limits bind until the guess stands, which is quick but may fail.

        SciPy's method changes one limit at a time, each with an SVD: slow for hundreds of them.
        """
        at_lower, at_upper, pressed = self._lower >= 0, self._upper <= 0, self._excess > 0
        for _ in range(10):
            matrix = np.vstack([smooth, self._excess_slopes[pressed]])
            goal = np.append(right, -self._excess[pressed])
            step = np.where(at_lower, self._lower, np.where(at_upper, self._upper, 0))
            free = ~(at_lower | at_upper)
            upper = _triangle(np.column_stack([matrix[:, free], goal - matrix @ step]))
            count = int(free.sum())
            step[free] = solve_triangular(upper[:count, :count], upper[:count, count])
            push = (goal - matrix @ step) @ matrix
            guess = (
                np.where(free, step < self._lower, at_lower & (push < 0)),
                np.where(free, step > self._upper, at_upper & (push > 0)),
                self._excess + self._excess_slopes @ step > 0,
            )
            if all(map(np.array_equal, guess, (at_lower, at_upper, pressed))):
                return step
            at_lower, at_upper, pressed = guess
        return None


def movement(here: Iterate) -> Floats:
    """For a step in the parameters, the relative movement of all that counts in its length."""
    columns = watched(here)
    return here.tangents[columns] / here.scale[columns, None]


def watched(here: Iterate) -> Indices:
    system = here.system
    return np.append(system.states if len(system.states) else system.unknowns, system.parameters)


def _triangle(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _newton_model(here: Iterate) -> tuple[Floats, Floats] | None:
    if here.fits_exactly or not np.isfinite(here.hessian).all():
        return None
    hessian = here.hessian / 2
    # Along a parameter that is held at its bound, any positive curvature will do.
    held = here.multipliers[2][here.system.parameters] != 0
    hessian[held] = hessian[:, held] = 0
    hessian[held, held] = np.sum(here.gap_slopes[:, held] ** 2, axis=0)
    # Likewise across an equality, such as a normalisation, where the fit itself may be flat.
    hessian += here.penalty * here.equality_slopes.T @ here.equality_slopes
    root = matrix_root(hessian)
    if len(root) < len(hessian):
        return None
    return residuals_for(root, here.fitted.gradient @ here.tangents), root


SHORTEST_STEP = 1e-7
# The walk ends when a step promises less than this share of the objective.
LEAST_GAIN = 1e-7
# Likewise for a stand-in objective, or with the pace, which is slow and less exact to compute.
LEAST_ROUGH_GAIN = 1e-3
# Once steps gain less than this share of a deviance, the rest is misfit, whose curvature counts.
MOSTLY_MISFIT = 1e-3
LONGEST_POLISH, FINEST_POLISH, MOST_POLISHES = 0.1, 1e-9, 20
# Ipopt's tolerance leaves it nearer than this to a true optimum, relative to the parameters.
NEAR = 1e-3
# The polish's penalty and damping, as multiples of the walk's penalty and the objective's size.
EXACT, NO_DAMPING = 1e8, 1e-16
# A leap is for directions this many times weaker than the strongest, which a walk's damping hides.
ILL_CONDITIONED, MOST_LEAPS, LONGEST_LEAP, LEAP_DAMPING = 1e4, 50, 1e12, 1e-26
# A Newton step counts as at least this share of the relative change that it makes in the fit.
FIT_SHARE = 0.1
# A parameter this small, relative to its unit, is zero but for the penalty on a restriction.
ZERO = 1e-9
# Slopes that shrink by this factor in one step have vanished.
DEAD_END = 1e-8
# Where the state moves less than this many times as fast as a parameter, no fold is near. The
# parameters can then stay where a step put them, which saves computing their matrices again.
FOLD_SPEED = 5.0
TOLERANCE, ROUGH_TOLERANCE = 1e-11, 1e-6


def walk(start: Iterate) -> Iterator[Iterate]:
    """Ever better positions, until no step improves on the last."""
    here, penalty = start, start.penalty
    least_gain = LEAST_GAIN if start.problem.is_final else LEAST_ROUGH_GAIN
    damping, exact = 1e-2 * merit(here, penalty), False
    while damping > 0:
        growth, planner = 2.0, Planner(here, penalty, exact)
        while True:
            step, length, promised, damping = planner.plan(damping)
            gain = merit(here, penalty) - promised
            if length < SHORTEST_STEP or gain <= least_gain * promised:
                return
            there, achieved = _arrive(here, step), np.inf
            if there is not None and there.objective < merit(here, penalty):
                achieved = merit(there, penalty)
            ratio = (merit(here, penalty) - achieved) / gain
            if there is not None and ratio > 1e-3:
                break
            damping, growth = damping * growth, 2 * growth
        here, damping = there, damping * max(1 / 5, 1 - (2 * min(ratio, 1) - 1) ** 3)
        is_near = here.problem.is_final and gain < MOSTLY_MISFIT * here.objective
        exact = is_near and bool(here.fitted.tables)
        yield here


def polish(start: Iterate) -> tuple[Iterate, float]:
    """Take undamped steps that meet the limits exactly, for as long as they get shorter.

    Near an optimum these are far cheaper than Ipopt's iterations. It also gives the length of the
    step that is left.
    """
    here, longest = start, LONGEST_POLISH
    step, length = newton_step(here)
    for _ in range(MOST_LEAPS):
        if length < LONGEST_POLISH or (there := _leap(here)) is None:
            break
        here, (step, length) = there, newton_step(there)
    for _ in range(MOST_POLISHES):
        if not FINEST_POLISH < length < longest or (there := _arrive(here, step)) is None:
            break
        here, longest = there, length
        step, length = newton_step(here)
    return here, length


def newton_step(here: Iterate) -> tuple[Floats, float]:
    """The step to the optimum of the objective's quadratic model, and its length.

    Parameters that nearly cancel can be large, so the length counts the change in the fit too.
    """
    damping = NO_DAMPING * here.size
    if balanced := here.balanced:
        # No weights matter if every moment can be met, and these keep the digits of each.
        plan = Planner(balanced, EXACT * balanced.penalty).plan(NO_DAMPING * balanced.size)
        if plan.promised <= 1e-6 * balanced.objective + EXACT_FIT * balanced.size:
            return plan.step, _length(balanced, plan)
        damping = LEAP_DAMPING * NO_DAMPING * here.size
    exact = not balanced and (bool(here.fitted.tables) or not here.multipliers[1].any())
    plan = Planner(here, EXACT * here.penalty, exact).plan(damping)
    return plan.step, _length(here, plan)


def _length(here: Iterate, plan: Plan) -> float:
    change = float(np.linalg.norm(here.gap_slopes @ plan.step) / np.sqrt(here.size))
    return max(plan.length, FIT_SHARE * change)


def _leap(here: Iterate) -> Iterate | None:
    """A Gauss-Newton step of any length along a straight valley, if it gains what it promises."""
    slopes = np.vstack([here.gap_slopes, np.sqrt(here.size) * here.equality_slopes])
    strengths = np.linalg.svd(slopes * here.scale[here.system.parameters], compute_uv=False)
    if len(here.dynamic_excess) or not strengths.max() > ILL_CONDITIONED * strengths.min():
        return None
    penalty = here.penalty
    plan = Planner(here, penalty, longest=LONGEST_LEAP).plan(LEAP_DAMPING * here.size)
    gain = merit(here, penalty) - plan.promised
    for share in (1, 1 / 4, 1 / 16) if gain > 0 else ():
        there, promised = _arrive(here, share * plan.step), share * (2 - share) * gain
        if there and abs(merit(here, penalty) - merit(there, penalty) - promised) < promised / 2:
            return there
    return None


def onto_bounds(here: Iterate) -> Iterate:
    """Ipopt stops just inside a limit that binds, and inference must know that it does."""
    system, point = here.system, here.point
    room = np.minimum(point - system.lower, system.upper - point) / here.scale
    if not ((room[system.parameters] < NEAR).any() or (here.excess > -NEAR).any()):
        return here
    step, length = newton_step(here)
    there = _arrive(here, step) if length < 10 * NEAR else None
    return there or here


def creep(here: Iterate) -> tuple[Iterate, list[str]] | None:
    """A better position a long Newton step away, and the parameters that move most to it.

    Where the best fit lies at infinity the slope all but vanishes, which satisfies Ipopt.
    """
    if here.multipliers[1].any():
        return None
    step, length = newton_step(here)
    there, penalty = _arrive(here, step) if length > NEAR else None, here.penalty
    if there is None or not merit(there, penalty) < merit(here, penalty):
        return None
    system = here.system
    moves = np.abs(step / here.scale[system.parameters])
    return there, [system.free[k] for k in np.flatnonzero(moves > 0.1 * moves.max())]


def sidestep(here: Iterate, way: Floats) -> Iterate | None:
    """A better position a short step along `way`, or against it."""
    penalty, length = here.penalty, np.linalg.norm(movement(here) @ way)
    # A parameter with no slope has no known unit, and then the curvature tells how far to go.
    whole = np.sqrt(here.objective / abs(way @ here.hessian @ way))
    shares = (0.1, -0.1, 0.01, -0.01)
    lengths = [1 / length, whole] if unit_for(whole * length) == 1 else [whole, 1 / length]
    for distance in np.outer(lengths, shares).ravel():
        there = _arrive(here, distance * way)
        if there is not None and merit(there, penalty) < merit(here, penalty):
            return there
    return None


def merit(position: Iterate, penalty: float) -> float:
    return position.objective + penalty * float(np.sum(np.maximum(position.excess, 0) ** 2))


def _arrive(here: Iterate, step: Floats) -> Iterate | None:
    """The equilibrium after a step; None if there is none, or no way on from it."""
    with suppress(SingularMatrix):
        point = _return_to_equilibrium(here, snapped(here, here.point + here.tangents @ step))
        if point is not None:
            there = Iterate(here.problem, point, here)
            if (
                np.isfinite(there.objective)
                and np.isfinite(there.gap_slopes).all()
                and not _is_dead_end(here, there)
            ):
                return there
    return None


def snapped(here: Iterate, point: Floats) -> Floats:
    """A parameter that rounding leaves beside its bound, or beside zero, is put exactly there."""
    system, columns = here.system, here.system.parameters
    values, lower, upper = point[columns], system.lower[columns], system.upper[columns]
    if len(system.restrictions):
        is_zero = ~system.in_logs[columns] & (np.abs(values) < ZERO * here.scale[columns])
        values = np.where(is_zero & (lower <= 0) & (upper >= 0), 0, values)
    nearest = np.where(values - lower < upper - values, lower, upper)
    return filled(point, columns, np.where(here.at_bound(point), nearest, values))


def _is_dead_end(here: Iterate, there: Iterate) -> bool:
    """Whether the step fell onto a branch, such as a symmetric one, that no parameter moves."""
    scale = here.scale[here.system.parameters]
    before, after = (
        np.abs(each.gap_slopes * unit_for(scale)).max(initial=0) for each in (here, there)
    )
    return bool(after < DEAD_END * before)


def _return_to_equilibrium(here: Iterate, guess: Floats) -> Floats | None:
    system, tolerance = here.system, TOLERANCE if here.problem.is_final else ROUGH_TOLERANCE
    if np.abs(movement(here) * unit_for(here.scale[system.parameters])).max() < FOLD_SPEED:
        guess = np.clip(guess, *_bounds(system))
        unbounded = _part(system, system.unknowns, guess)
        root = newton(
            unbounded,
            guess[system.unknowns],
            solver=here.linear.solver,
            tolerance=tolerance,
            most_jacobians=2,
        )
        return None if root.failure else filled(guess, system.unknowns, root.point)

    columns = watched(here)
    normals = np.zeros((len(system.parameters), len(guess)))
    normals[:, columns] = movement(here).T / here.scale[columns]
    pinned = np.flatnonzero(here.at_bound(guess))
    normals[pinned] = 0
    normals[pinned, system.parameters[pinned]] = 1

    moving = np.append(system.unknowns, system.parameters)
    root = newton(
        on_plane(_part(system, moving, guess), normals[:, moving], guess[moving]),
        guess[moving],
        solver=_PlaneSolver(here.linear, here.tangents, normals),
        tolerance=tolerance,
        most_jacobians=3,
    )
    point = filled(guess, moving, root.point)
    return None if root.failure else np.where(guess == 0, snapped(here, point), point)


def _bounds(system: System) -> tuple[Floats, Floats]:
    """Those of the unknowns are left to the penalty."""
    return (
        filled(system.lower, system.unknowns, np.array(-np.inf)),
        filled(system.upper, system.unknowns, np.array(np.inf)),
    )


def _part(system: System, moving: Indices, guess: Floats) -> Equations:
    lower, upper = _bounds(system)
    equations = system.part(system.equations, moving, guess)
    return replace(equations, lower=lower[moving], upper=upper[moving])


class _PlaneSolver:
    """Solves the equations bordered by `normals`, with the factors that `linear` already has."""

    def __init__(self, linear: Linearisation, tangents: Floats, normals: Floats) -> None:
        self._linear, self._tangents, self._normals = linear, tangents, normals
        self._across = Factor(normals @ tangents)

    def solve(self, right: Floats, /) -> Floats:
        system, count = self._linear.system, len(self._linear.system.equations)
        rows = filled(np.zeros(len(self._linear.at.values)), system.equations, right[:count])
        move = self._linear.solve(rows)
        across = right[count:] - self._normals @ move
        move += self._tangents @ self._across.solve(across)
        return move[np.append(system.unknowns, system.parameters)]


# Relative to the curvature that the moments' slopes alone would give.
CLEARLY_NEGATIVE = -1e-6


def negative_curvature(position: Iterate) -> Floats | None:
    """A direction in the parameters along which a stationary objective curves down, if any.

    The curvature of an eigenvalue is not known, so there is no verdict where one is at its limit.
    """
    if position.fits_exactly:
        return None
    ways = position.open_ways
    if position.multipliers[1].any() or not np.isfinite(position.hessian).all():
        return None
    # A parameter with no slope may be in any units, which only its curvature shows.
    bends = np.abs(np.sum(ways * (position.hessian @ ways), axis=0)) / position.size
    is_flat = ~(position.gap_slopes @ ways).any(axis=0)
    ways = ways / np.where(is_flat, unit_for(np.sqrt(bends)), 1)
    values, vectors = np.linalg.eigh(ways.T @ position.hessian @ ways)
    if len(values) and values[0] < CLEARLY_NEGATIVE * np.sum((position.gap_slopes @ ways) ** 2):
        return ways @ vectors[:, 0]
    return None
