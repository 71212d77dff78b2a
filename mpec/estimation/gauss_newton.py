"""Gauss-Newton steps along the equilibrium: damped by Levenberg and Marquardt's rule, and undamped.

Every iterate solves the equations. The trust region bounds the movement of the state as well as of
the parameters. Once little of the misfit can be removed, the steps include its curvature, and so
are Newton's. `subproblem.py` finds each step, and `corrector.py` takes it.

The *merit* is the objective plus a quadratic penalty on the constraints, which Ipopt later makes
exact. The parameters' own bounds hold at every step. Lengths are relative to `Iterate.scale`.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from mpec.arrays import Flags, Floats
from mpec.equilibrium.branch import End, follow
from mpec.equilibrium.pairs import MOST_NEIGHBOURS
from mpec.equilibrium.solve import find_equilibrium
from mpec.equilibrium.system import filled
from mpec.estimation.corrector import (
    leads_on,
    measured_columns,
    relative_moves,
    snapped,
    trial,
)
from mpec.estimation.iterate import EXACT_FIT, Iterate, Problem
from mpec.estimation.subproblem import (
    LEAST_DAMPING,
    TRUST_RADIUS,
    Step,
    Subproblem,
    eased,
    local_merit,
)
from mpec.solvers.linear import SingularMatrix, unit_for
from mpec.solvers.newton import Root

# Whole steps come first. They are damped by this share of the merit, so that a direction with no
# effect stays still, and may be so many times the trust region. They end at the first whose gain or
# whose move misses the prediction by the last share.
WHOLE_DAMPING, WHOLE_RADIUS, WHOLE_MISS = 1e-7, 100.0, 0.25

# Damped steps.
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

# Undamped steps.
# Newton's method is trusted from the first length, and has converged at the second.
LONGEST_POLISH, SHORTEST_POLISH, MOST_POLISHES = 0.1, 1e-9, 20
IPOPT_ERROR = 1e-3  # Ipopt's tolerance leaves it nearer than this to a true optimum.
EXACT_PENALTY = 1e8  # With this multiple of the usual penalty, constraints hold.
# Damping hides directions this many times weaker than the strongest, so they get full steps.
ILL_CONDITIONED, MOST_FULL_STEPS, FULL_STEP_RADIUS, FULL_STEP_DAMPING = 1e4, 50, 1e12, 1e-26
LINEAR_CHANGE = 1e-7  # Derivatives that change by no more than this share are constant.
LEAST_LEVEL = 1e-6  # In one step, a positive parameter may fall to this share of itself.
FIT_SHARE = 0.1  # A step's length is at least this share of the relative change in the fit.
NEGATIVE_CURVATURE = -1e-6  # Relative to the Gauss-Newton curvature; above this it is rounding.
KINK_STEP = 1e-4  # Short enough to show the slope beyond a kink, and far above a solver's error.


def merit(iterate: Iterate, penalty: float) -> float:
    """The objective, plus the penalty on the constraints that are violated."""
    return iterate.objective + penalty * float(np.sum(np.maximum(iterate.constraints, 0) ** 2))


def levenberg_marquardt(start: Iterate) -> Iterator[Iterate]:
    """Ever better iterates, until no step improves on the last. The damping follows Nielsen."""
    here, penalty, problem = start, start.penalty, start.problem
    # A state may tip, and a pair may switch, however well the fit is predicted.
    if problem.is_final and not (problem.system.model.motion or problem.system.pairs):
        while there := _whole_step(here, is_first=here is start):
            yield from (steps := [there, *linear_steps(here, there)])
            here = steps[-1]
    least_gain = LEAST_INITIAL_GAIN if problem.is_initial else LEAST_GAIN
    if problem.least_rate:
        least_gain, penalty = LEAST_RATE_GAIN, max(penalty, RATE_PENALTY * here.objective)
    newton_gain = TABLE_NEWTON_GAIN if start.fit.tables else NEWTON_GAIN
    damping, exact = FIRST_DAMPING * merit(here, penalty), problem.least_rate is not None
    while damping > 0:
        growth, subproblem, present = 2.0, Subproblem(here, penalty, exact), merit(here, penalty)
        while True:
            _, length, predicted, damping = step = subproblem.solve(damping)
            gain = present - predicted
            if length < SHORTEST_STEP or gain <= least_gain * predicted:
                return
            there = subproblem.taken(step)
            # Only an iterate that may be taken is worth its derivatives.
            if there and (exact or there.objective < present) and not leads_on(here, there):
                there = None
            if exact and there and local_merit(there, penalty) > present - POOR_GAIN_RATIO * gain:
                there = subproblem.second_order(step, there)
            ratio = _gain(there, present, penalty) / gain
            if there and ratio > LEAST_GAIN_RATIO:
                break
            damping, growth = damping * growth, 2 * growth
        damping *= max(1 / 5, 1 - (2 * min(ratio, 1) - 1) ** 3)
        damping = eased(damping, merit(there, penalty) / present, here)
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
        if not SHORTEST_POLISH < length < longest or (there := trial(here, move)) is None:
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
        subproblem = Subproblem(balanced, EXACT_PENALTY * balanced.penalty)
        step = subproblem.solve(LEAST_DAMPING * balanced.size)
        if step.predicted <= 1e-6 * balanced.objective + EXACT_FIT * balanced.size:
            return measured(balanced, step)
        damping = FULL_STEP_DAMPING * LEAST_DAMPING * here.size
    penalty = EXACT_PENALTY * here.penalty
    subproblem = Subproblem(here, penalty, exact=not balanced)
    if not subproblem.is_convex(damping):
        subproblem = Subproblem(here, penalty)
    return measured(here, subproblem.solve(damping))


def onto_bounds(here: Iterate) -> Iterate:
    """The iterate on the limits that bind, which Ipopt stops just inside. Inference needs them."""
    system, point = here.system, here.point
    room = (np.minimum(point - system.lower, system.upper - point) / here.scale)[system.parameters]
    if not ((room < IPOPT_ERROR).any() or (here.constraints > -IPOPT_ERROR).any()):
        return here
    move, length = newton_step(here)
    there = trial(here, move) if length < 10 * IPOPT_ERROR else None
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
    length = np.linalg.norm(relative_moves(here) @ direction)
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


def _whole_step(here: Iterate, is_first: bool) -> Iterate | None:
    """Gauss-Newton's step, hardly damped, if the fit and the unknowns both move as predicted."""
    penalty, columns = here.penalty, measured_columns(here)
    if not (present := merit(here, penalty)) > 0:
        return None
    step = Subproblem(here, penalty, radius=WHOLE_RADIUS).solve(WHOLE_DAMPING * present)
    gain = present - step.predicted
    if step.length < SHORTEST_STEP or gain <= LEAST_GAIN * step.predicted:
        return None
    # From a start within the trust region, damped steps are as quick.
    if (is_first and step.length <= TRUST_RADIUS) or not (there := trial(here, step.move)):
        return None
    miss = (there.point - here.point - here.tangents @ step.move) / here.scale
    is_near = np.linalg.norm(miss[columns]) <= WHOLE_MISS * step.length
    return (
        there if is_near and abs(_gain(there, present, penalty) / gain - 1) < WHOLE_MISS else None
    )


def _linear_step(here: Iterate, in_levels: Flags) -> Iterate | None:
    """The whole Gauss-Newton step, with the parameters `in_levels` moved as levels, not as logs."""
    system, columns, penalty = here.system, here.system.parameters, here.penalty
    subproblem, present = Subproblem(here, penalty, radius=np.inf), merit(here, penalty)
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
        if not np.abs(factors * old - 1).max() <= LINEAR_CHANGE:  # The quickest part of the test.
            return None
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
    step = Subproblem(here, penalty, radius=FULL_STEP_RADIUS).solve(FULL_STEP_DAMPING * here.size)
    gain = merit(here, penalty) - step.predicted
    for share in (1, 1 / 4, 1 / 16) if gain > 0 else ():
        there, due = trial(here, share * step.move), share * (2 - share) * gain
        if there and abs(merit(here, penalty) - merit(there, penalty) - due) < due / 2:
            return there
    return None


def _gain(there: Iterate | None, present: float, penalty: float) -> float:
    """By how much `there` lowers the `present` merit. The costlier terms are found last."""
    if there and there.objective < present and local_merit(there, penalty) < present:
        return present - merit(there, penalty)
    return -np.inf


def _if_better(here: Iterate, move: Floats, may_vanish: bool = False) -> Iterate | None:
    there, penalty = trial(here, move, may_vanish), here.penalty
    return there if there and merit(there, penalty) < merit(here, penalty) else None
