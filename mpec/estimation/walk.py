"""Walk along the equilibrium towards the best fit, by Levenberg-Marquardt steps.

Ipopt started far away leaves the equilibrium and may never return. Here every iterate solves the
equations. A step's length counts the movement of the state as well as of the parameters, and the
step is brought back to the equilibrium at right angles, so the walk slows near a fold but is not
stopped by it. Limits other than the parameters' bounds are penalised; Ipopt then makes them exact.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mpec.arrays import Floats, Indices
from mpec.equilibrium.stability import Linearisation
from mpec.equilibrium.system import System, filled
from mpec.estimation.position import Position
from mpec.estimation.steps import Planner, movement, watched
from mpec.solvers.continuation import on_plane
from mpec.solvers.linear import Factor, SingularMatrix
from mpec.solvers.newton import Equations, newton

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
# Slopes that shrink by this factor in one step have vanished.
DEAD_END = 1e-8
# Where the state moves less than this many times as fast as a parameter, no fold is near. The
# parameters can then stay where a step put them, which saves computing their matrices again.
FOLD_SPEED = 5.0
TOLERANCE, ROUGH_TOLERANCE = 1e-11, 1e-6


def walk(start: Position) -> Iterator[Position]:
    """Ever better positions, until no step improves on the last."""
    here, penalty = start, start.problem.penalty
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


def polish(start: Position) -> tuple[Position, float]:
    """Take undamped steps that meet the limits exactly, for as long as they get shorter.

    Near an optimum these are far cheaper than Ipopt's iterations. It also gives the length of the
    step that is left.
    """
    here, longest = start, LONGEST_POLISH
    for _ in range(MOST_POLISHES):
        step, length = newton_step(here)
        if not FINEST_POLISH < length < longest or (there := _arrive(here, step)) is None:
            break
        here, longest = there, length
    return here, length


def newton_step(here: Position) -> tuple[Floats, float]:
    """The step to the optimum of the objective's quadratic model, and its length."""
    problem = here.problem
    exact = bool(here.fitted.tables) or not here.multipliers[1].any()
    return Planner(here, EXACT * problem.penalty, exact).plan(NO_DAMPING * problem.fit.size)[:2]


def onto_bounds(here: Position) -> Position:
    """Ipopt stops just inside a limit that binds, and inference must know that it does."""
    system, point = here.system, here.point
    room = np.minimum(point - system.lower, system.upper - point) / system.scale(point)
    if not ((room[system.parameters] < NEAR).any() or (here.excess > -NEAR).any()):
        return here
    step, length = newton_step(here)
    there = _arrive(here, step) if length < 10 * NEAR else None
    return there or here


def creep(here: Position) -> tuple[Position, list[str]] | None:
    """A better position a long Newton step away, and the parameters that move most to it.

    Where the best fit lies at infinity the slope all but vanishes, which satisfies Ipopt.
    """
    if here.multipliers[1].any():
        return None
    step, length = newton_step(here)
    there, penalty = _arrive(here, step) if length > NEAR else None, here.problem.penalty
    if there is None or not merit(there, penalty) < merit(here, penalty):
        return None
    system = here.system
    moves = np.abs(step / system.scale(here.point)[system.parameters])
    return there, [system.free[k] for k in np.flatnonzero(moves > 0.1 * moves.max())]


def sidestep(here: Position, way: Floats) -> Position | None:
    """A better position a short step along `way`, or against it."""
    penalty, length = here.problem.penalty, np.linalg.norm(movement(here) @ way)
    for distance in (0.1, -0.1, 0.01, -0.01):
        there = _arrive(here, distance / length * way)
        if there is not None and merit(there, penalty) < merit(here, penalty):
            return there
    return None


def merit(position: Position, penalty: float) -> float:
    return position.objective + penalty * float(np.sum(np.maximum(position.excess, 0) ** 2))


def _arrive(here: Position, step: Floats) -> Position | None:
    """The equilibrium after a step; None if there is none, or no way on from it."""
    with suppress(SingularMatrix):
        point = _return_to_equilibrium(here, here.point + here.tangents @ step)
        if point is not None:
            there = Position(here.problem, point)
            if (
                np.isfinite(there.objective)
                and np.isfinite(there.gap_slopes).all()
                and not _is_dead_end(here, there)
            ):
                return there
    return None


def _is_dead_end(here: Position, there: Position) -> bool:
    """Whether the step fell onto a branch, such as a symmetric one, that no parameter moves."""
    before, after = (np.abs(each.gap_slopes).max(initial=0) for each in (here, there))
    return bool(after < DEAD_END * before)


def _return_to_equilibrium(here: Position, guess: Floats) -> Floats | None:
    system, tolerance = here.system, TOLERANCE if here.problem.is_final else ROUGH_TOLERANCE
    if np.abs(movement(here)).max() < FOLD_SPEED:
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
    normals[:, columns] = movement(here).T / system.scale(here.point)[columns]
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
    return None if root.failure else filled(guess, moving, root.point)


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
