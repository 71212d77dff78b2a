"""The trust-region subproblem: the step that is best for a quadratic model of the merit.

Gauss-Newton's model leaves out the *curvature*: the second derivatives of the moments and the
constraints, weighted by the misfit and the multipliers. Newton's includes it.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.optimize import lsq_linear

from mpec.arrays import Floats
from mpec.estimation.corrector import (
    corrector_normals,
    measured_columns,
    moved_by,
    relative_moves,
    trial,
)
from mpec.estimation.iterate import Iterate

TRUST_RADIUS = 1.0  # No linearisation is trusted beyond a change of 100%.
# With more parameters than this, a step may be longer in all, though no single move may be.
FEW_PARAMETERS = 25
FEW_STATES = 300  # Likewise with more states, or a larger country would take ever more steps.
ROUNDED_CURVATURE = 1e-14  # The curvature is a difference, with this share of the Hessian as error.
# So many secant steps share one Jacobian. Each is to leave at most the first share of the
# objective, or the second of one that only seeks a start. Only so many in a row may fail to.
MOST_SECANT_STEPS, SECANT_SHARE, INITIAL_SECANT_SHARE, MOST_IDLE_STEPS = 20, 0.6, 0.9, 4
ROUGH_SHARE = 1e-2  # Of the misfit, the error that they may leave in the unknowns until the last.
NEGLIGIBLE_STEP = 5e-10  # A step this short only follows the solver's error.
LEAST_DAMPING = 1e-16  # Of the objective's size. It keeps the rank.
# With a reciprocal condition number above this, the normal equations leave a step eight digits.
WELL_CONDITIONED = 1e-4
MOST_ACTIVE_SETS = 10  # A guess that has not settled by then is cycling.


class Step(NamedTuple):
    """A `move` of the parameters, with the merit that it is `predicted` to lead to."""

    move: Floats
    length: float
    predicted: float
    damping: float


def local_merit(there: Iterate, penalty: float) -> float:
    """The merit without the limit on the convergence rate, which takes an integration."""
    return there.objective + penalty * float(np.sum(np.maximum(there.local_constraints, 0) ** 2))


def eased(damping: float, share: float, here: Iterate) -> float:
    """The damping once only this `share` of the merit is left, as Fan and Yuan (2005) have it.

    Damping that did not vanish with the misfit would hold weakly identified parameters back.
    """
    return max(damping * min(share, 1), min(damping, LEAST_DAMPING * here.size))


class Subproblem:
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
        self._moves = relative_moves(here)
        self._metric = _triangle(self._moves, np.zeros(len(self._moves)))[0]
        self._radius = radius
        # Many unknowns may each move a little. A state is held more tightly, as it may tip.
        count = len(columns if len(system.states) else self._moves)
        self._longest = (
            radius * max(1, count / FEW_PARAMETERS, len(system.states) / FEW_STATES) ** 0.5
        )
        reach = np.zeros(len(here.constraints))
        if len(reach):
            reach = np.linalg.norm(
                np.linalg.solve(self._metric.T, here.constraint_jacobian.T), axis=0
            )
        # A constraint that no step moves stays where it is, even with no limit on the step.
        self._near = near = here.constraints + np.where(reach > 0, self._longest, 0) * reach > 0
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

    def taken(self, step: Step) -> Iterate | None:
        """The iterate that a `step` leads to, found with no new derivatives; None if there is none.

        While the misfit can be removed, *secant* steps follow on the same factors, with Broyden's
        update of the Jacobian. They bend with a valley, and end where those factors stop serving.
        """
        here, updated, system = self._here, copy(self), self._here.system
        share = INITIAL_SECANT_SHARE if here.problem.is_initial else SECANT_SHARE
        # A constraint's value takes derivatives, and a table's residuals change their basis.
        is_plain = self._curvature is None and not (self._near.any() or here.fit.tables)
        if not (is_plain and step.predicted < share * here.objective):
            return moved_by(here, step.move)
        if (there := self._roughly(here, move := step.move)) is None:
            return None
        before, best, idle = here, there, 0
        for _ in range(MOST_SECANT_STEPS):
            error = there.residuals - before.residuals - updated._jacobian @ move
            along = (self._metric @ move) @ self._metric
            updated._jacobian = updated._jacobian + np.outer(error, along / (along @ move))
            updated._residuals = there.residuals
            updated.lower = (system.lower - there.point)[system.parameters]
            updated.upper = (system.upper - there.point)[system.parameters]
            damping = eased(step.damping, best.objective / here.objective, here)
            move, length, predicted, _ = updated.solve(damping)
            is_done = length < NEGLIGIBLE_STEP and there.fits_exactly
            if is_done or not predicted < share * best.objective:
                break
            if (other := self._roughly(there, move)) is None:
                break
            # A step that gains little still improves the Jacobian.
            before, there, idle = there, other, idle + 1
            if there.objective < share * best.objective:
                idle = 0
            best = min(best, there, key=lambda each: each.objective)
            if idle > MOST_IDLE_STEPS:
                break
        return moved_by(here, 0 * move, best)

    def _roughly(self, start: Iterate, move: Floats) -> Iterate | None:
        """The iterate after a move, whose unknowns err by little beside the misfit."""
        misfit = min(np.sqrt(start.objective / self._here.size), 1)
        return moved_by(self._here, move, start, ROUGH_SHARE * misfit)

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
        other = trial(here, shifted.solve(step.damping).move) or there
        return min(there, other, key=lambda each: local_merit(each, self._penalty))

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
        root, goal = _triangle(smooth, right)
        inverse = solve_triangular(root, np.eye(count))
        growth = np.linalg.norm(np.linalg.norm(self._jacobian, axis=0)[:, None] * inverse)
        values, vectors = np.linalg.eigh(np.eye(count) + inverse.T @ self._curvature @ inverse)
        if values[0] <= ROUNDED_CURVATURE * growth**2:
            return None
        return (vectors * np.sqrt(values)).T @ root, vectors.T @ goal / np.sqrt(values)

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
            moving = matrix if free.all() else matrix[:, free]
            move[free] = solve_triangular(*_triangle(moving, goal - matrix @ move))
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
    columns, whole = measured_columns(here), np.zeros((len(root), len(here.point)))
    coordinates = np.linalg.pinv(relative_moves(here) @ here.null_basis) / here.scale[columns]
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
    if (normals := corrector_normals(here)) is None:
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
            hessian = hessian + multiplier * here.linear.held.curvature(mode, tangents)
    if plane := here.problem.rate_plane:
        hessian = hessian + here.rate_multiplier * plane.hessian(tangents)
    curvature = hessian / 2 - here.jacobian.T @ here.jacobian
    # Along a parameter that is held at its bound, any positive curvature will do.
    held = bounds[here.system.parameters] != 0
    curvature[held] = curvature[:, held] = 0
    return curvature if np.isfinite(curvature).all() else None


def _triangle(matrix: Floats, right: Floats) -> tuple[Floats, Floats]:
    """R and Qᵀ `right`, for the QR factors of a tall `matrix`. Cholesky's method is the quicker."""
    if (count := matrix.shape[1]) > FEW_PARAMETERS:
        upper, failed = lapack.dpotrf((gram := matrix.T @ matrix).T)
        if not failed:
            unit = upper / np.sqrt(np.diag(gram))
            if lapack.dgecon(unit, lapack.dlange("1", unit))[0] > WELL_CONDITIONED:
                return upper, solve_triangular(upper, right @ matrix, trans="T")
    upper = np.asarray(np.linalg.qr(np.column_stack([matrix, right]), mode="r"))
    return upper[:count, :count], upper[:count, count]
