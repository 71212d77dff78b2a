"""Plan a damped step in the parameters, within their bounds and with other limits penalised."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from mpec.arrays import Floats, Indices
from mpec.estimation.position import Position
from mpec.solvers.linear import gaps_for, matrix_root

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
        self, here: Position, penalty: float, exact: bool = False, longest: float = LONGEST_MOVE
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


def movement(here: Position) -> Floats:
    """For a step in the parameters, the relative movement of all that counts in its length."""
    columns = watched(here)
    return here.tangents[columns] / here.scale[columns, None]


def watched(here: Position) -> Indices:
    system = here.system
    return np.append(system.states if len(system.states) else system.unknowns, system.parameters)


def _triangle(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _newton_model(here: Position) -> tuple[Floats, Floats] | None:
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
    return gaps_for(root, here.fitted.gradient @ here.tangents), root
