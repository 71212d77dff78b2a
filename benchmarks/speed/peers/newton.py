"""Newton's method inside Levenberg and Marquardt's, with slopes by the implicit function theorem.

One dense factorisation at each accepted guess does three jobs: it gives the slopes, predicts the
next equilibrium, and corrects that prediction.
"""

from typing import Any

import numpy as np
from scipy.linalg import cho_solve, cholesky, lu_factor, lu_solve, solve_triangular

from benchmarks.speed.peers.anderson import Anderson
from benchmarks.speed.peers.equilibrium import Search, Setting, State, solve
from benchmarks.speed.peers.slopes import Columns, Slopes, residuals
from benchmarks.speed.problems import Problem, Values

TOLERANCE, SHORTEST_STEP = 1e-10, 1e-6
MOST_TRIALS, MOST_CORRECTIONS = 200, 20
RADIUS = 1.0


@np.errstate(all="ignore")
def estimate(problem: Problem) -> Values:
    search, guess = Search(problem), np.zeros(len(problem.start))
    columns, state = Columns(search.country), solve(search.setting(guess), tolerance=TOLERANCE)
    gaps, radius, moved = search.gaps(state), RADIUS, True
    for _ in range(MOST_TRIALS):
        if moved:
            factors, response, jacobian = linearise(search, columns, state)
        step = _bounded_step(jacobian, gaps, radius)
        length = np.linalg.norm(step)
        if length < SHORTEST_STEP:
            return search.values(guess + step)
        try:
            trial = _correct(
                search.setting(guess + step), state.unknowns + response @ step, factors
            )
            new_gaps = search.gaps(trial)
        except ArithmeticError:
            new_gaps = np.full_like(gaps, np.inf)
        promised = gaps @ gaps - np.sum((gaps + jacobian @ step) ** 2)
        kept = (gaps @ gaps - new_gaps @ new_gaps) / promised
        if moved := kept > 0:
            guess, state, gaps = guess + step, trial, new_gaps
        if kept > 0.75:
            radius = max(radius, 2 * length)
        elif not kept > 0.25:
            radius = length / 4
    return search.values(guess)


def linearise(search: Search, columns: Columns, state: State) -> tuple[Any, np.ndarray, np.ndarray]:
    """The equilibrium's LU factors, and the slopes of the unknowns and of the gaps in the guess."""
    slopes, size = Slopes(columns, state), columns.unknowns
    conditions, moments = slopes.of_residuals(), slopes.of_moments(search.moments)
    factors = lu_factor(conditions[:, :size], check_finite=False)
    response = -lu_solve(factors, conditions[:, size:] @ search.directions, check_finite=False)
    total = moments[:, size:] @ search.directions + moments[:, :size] @ response
    return factors, response, total / search.targets[:, None]


def _correct(setting: Setting, predicted: np.ndarray, factors: Any) -> State:
    """Newton steps on the old factors. Where they fail, the fixed point is the cheaper rescue."""
    unknowns, anderson = predicted, Anderson(len(predicted))
    for _ in range(MOST_CORRECTIONS):
        errors = residuals(state := State(setting, unknowns))
        if np.abs(errors).max() < TOLERANCE:
            return state
        if not np.isfinite(errors).all():
            break
        unknowns = anderson.next(unknowns, -lu_solve(factors, errors, check_finite=False))
    return solve(setting, predicted, TOLERANCE)


def _bounded_step(jacobian: np.ndarray, gaps: np.ndarray, radius: float) -> np.ndarray:
    """Gauss and Newton's step, damped until it is about as short as `radius`."""
    normal, gradient, damping = jacobian.T @ jacobian, jacobian.T @ gaps, 0.0
    for _ in range(20):
        damping = max(damping, 1e-15 * normal.trace())
        root = cholesky(normal + damping * np.eye(len(normal)), check_finite=False)
        step = -cho_solve((root, False), gradient, check_finite=False)
        length = np.linalg.norm(step)
        if length < 1.1 * radius:
            break
        # Moré and Sorensen's update.
        slope = np.linalg.norm(solve_triangular(root, step, trans="T", check_finite=False))
        damping += (length / slope) ** 2 * (length / radius - 1)
    return step
