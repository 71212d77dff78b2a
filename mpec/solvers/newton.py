"""Damped Newton's method for square systems.

A step is accepted if the next Newton step, with the same Jacobian, would be shorter (Deuflhard's
natural monotonicity test), so the scaling of the equations does not matter. A Jacobian is kept
for as long as it shortens the steps quickly (the chord method): a residual costs far less than a
factorisation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from mpec.algebra.blocked import Blocked
from mpec.arrays import Flags, Floats
from mpec.solvers.iterative import inexact, solver_for
from mpec.solvers.linear import Factor, SingularMatrix, Solver

LONGEST_LOG_STEP = 4.0  # No variable in logs changes by more than a factor of 55 untested.
SHORTEST_DAMPING = 1e-5  # A line search gives up below this share of Newton's step.
GOOD_CONTRACTION = 0.5  # A Jacobian is kept while each step is at most this share of the last.
NEARLY_LINEAR = 0.25  # A step is lengthened while its linear model errs by less than this share.
ROUNDING_STEP = 1e-9  # Steps this short that no longer shrink are rounding error.
NEARLY_SOLVED = 1e-4  # With a step or residuals this small, a stall is examined for rounding.
SOLVED_RESIDUAL = 1e-11  # As a share of its equation's size, this needs no further step.
# From this order, factors cost as much as ten steps, so chord steps are accelerated. A Jacobian
# whose steps were longer than the second number is renewed once they are that short.
COSTLY_ORDER, FAR = 2000, 0.03
PROBE_FACTOR = 1e3  # How many times longer or shorter than a step the moves are that test it.
# Below the first, an unknown's step is measured against its own size, down to the second.
SMALL_UNKNOWN, SMALLEST_UNKNOWN = 1e-3, 1e-20
# Anderson's method remembers so many steps. It gives up after the second number, or after the third
# with no step shorter than before.
MEMORY, MOST_ACCELERATED, MOST_IDLE = 10, 60, 4

SINGULAR_JACOBIAN = "the equations do not pin the unknowns down here (their Jacobian is singular)"


@dataclass(frozen=True)
class Equations:
    """A system `residual(x) = 0`, with its `jacobian`, for x between `lower` and `upper`.

    Coordinates flagged `in_logs` are logarithms. `factorise` makes a solver of a Jacobian.
    """

    residual: Callable[[Floats], Floats]
    jacobian: Callable[[Floats], Blocked | csr_array]
    lower: Floats
    upper: Floats
    in_logs: Flags
    factorise: Callable[[Blocked | csr_array], Solver] = solver_for

    def scale(self, point: Floats) -> Floats:
        """What counts as a change of 100% in each coordinate of `point`."""
        return scale_of(point, self.in_logs)

    def clip(self, point: Floats) -> Floats:
        """The nearest `point` within the bounds."""
        return np.clip(point, self.lower, self.upper)


@dataclass(frozen=True)
class Root:
    """Where a search ended. `failure` says why it found no root, and is empty if it found one."""

    point: Floats
    failure: str = ""
    solver: Solver | None = None


def scale_of(point: Floats, in_logs: Flags) -> Floats:
    """What counts as a change of 100% in each coordinate."""
    return np.where(in_logs, 1.0, np.maximum(np.abs(point), 1.0))


def newton(
    equations: Equations,
    start: Floats,
    *,
    solver: Solver | None = None,
    tolerance: float = 1e-14,
    most_jacobians: int = 50,
    shortest_damping: float = SHORTEST_DAMPING,
) -> Root:
    """Find a root near `start`, to a relative step of `tolerance` or as far as rounding allows.

    `solver` is a factorised Jacobian from a nearby point, to be used while it serves.
    """
    point = equations.clip(start)
    residual = equations.residual(point)
    if not np.isfinite(residual).all():
        return Root(point, "the equations are not defined at the starting point")
    if solver is None and not residual.any():
        return Root(point)

    jacobians, proven = 0, False
    jacobian: Blocked | csr_array | None = None
    step = None if solver is None else solver.solve(-residual)
    short = max(tolerance, ROUNDING_STEP)
    if solver and step is not None and _step_length(equations, point, step) <= short:
        # A borrowed Jacobian that is far too steep makes every step look short.
        proven = _is_accurate(equations, solver, point, residual)
    while True:
        fresh = is_near = is_rounding = False
        if solver is None or step is None:
            if jacobians == most_jacobians:
                return Root(point, f"Newton's method did not converge in {jacobians} iterations")
            solver = jacobian = None  # Their memory serves the next, and new memory is slow.
            jacobian = equations.jacobian(point)
            try:
                solver, jacobians = inexact(equations.factorise(jacobian)), jacobians + 1
                step, fresh, proven = solver.solve(-residual), True, True
            except SingularMatrix:
                return Root(point, SINGULAR_JACOBIAN)
            is_near, is_rounding = _nearness(equations, point, step, residual, jacobian)

        size = _step_length(equations, point, step) if proven else np.inf
        if size <= tolerance:
            return Root(equations.clip(point + step), "", solver)
        if is_rounding and jacobians == most_jacobians:
            return Root(point, "", solver)
        shortest = shortest_damping if fresh and not is_near else 1
        moved = _line_search(equations, solver, point, step, shortest)
        if moved is None:
            if is_rounding or size <= ROUNDING_STEP / 1000:
                return Root(point, "", solver)
            is_last = not fresh and jacobians == most_jacobians
            if jacobian is not None and (is_near or is_last):
                rest = _past_rounding(equations, point, step, residual, jacobian)
                if rest is not None:
                    return Root(rest, "", solver)
            if is_near:
                moved = _line_search(equations, solver, point, step, shortest_damping)
        if moved is not None:
            before, (point, residual, step), proven = point, moved, True
            is_costly = isinstance(solver, Factor) and len(point) >= COSTLY_ORDER
            if fresh and is_costly and step is not None:
                # From afar, the Jacobian is worth renewing once the root is near.
                is_far = jacobians < most_jacobians and _step_length(equations, point, step) > FAR
                root = anderson(equations, point, solver, FAR if is_far else tolerance, step)
                if not root.failure and _is_within_reach(equations, before, point, root.point):
                    if not is_far:
                        return Root(root.point, "", solver)
                    point, residual, step = root.point, equations.residual(root.point), None
        elif fresh:
            return Root(point, "no step in Newton's direction brings the equations closer to zero")
        else:
            step = None


def anderson(
    equations: Equations,
    start: Floats,
    solver: Solver,
    tolerance: float,
    step: Floats | None = None,
) -> Root:
    """Find a root near `start` by the chord method with Anderson's acceleration.

    It needs no Jacobian. `solver` may be that of a distant point, or only a preconditioner, and so
    a root is known to a relative step of `tolerance` only as far as that is to be believed. A
    failure ends at the point with the shortest step. `step` is the first, if that is known.
    """
    point, scale, memory = equations.clip(start), equations.scale(start), min(MEMORY, len(start))
    # The changes from one iteration to the next: in the step, and in the point that it leads to.
    changes, moves = np.zeros((2, memory, len(start)))
    products, shortest, idle, last = np.zeros((memory, memory)), np.inf, 0, None
    best = point
    with np.errstate(all="ignore"):
        for count in range(MOST_ACCELERATED):
            if count or step is None:
                step = solver.solve(-equations.residual(point))
            size = _step_length(equations, point, step)
            if size <= tolerance or GOOD_CONTRACTION * shortest < size <= ROUNDING_STEP / 1000:
                return Root(equations.clip(point + step))
            shortest, best, idle = (
                (size, point, 0) if size < shortest else (shortest, best, idle + 1)
            )
            if idle > MOST_IDLE or not np.isfinite(size):
                break
            step, ahead = step / scale, point + step
            point, row, used = ahead, (count - 1) % memory, slice(min(count, memory))
            if last is not None:
                if not 0 < (length := np.linalg.norm(step - last[0])) < np.inf:
                    break
                changes[row], moves[row] = (step - last[0]) / length, (ahead - last[1]) / length
                products[row, used] = products[used, row] = changes[used] @ changes[row]
                weights = np.linalg.lstsq(products[used, used], changes[used] @ step, 1e-12)[0]
                point = ahead - weights @ moves[used]
            point, last = equations.clip(point), (step, ahead)
    return Root(best, "the chord method does not converge")


def _step_length(equations: Equations, point: Floats, step: Floats) -> float:
    """The step's relative length, such that an unknown far below 1 still gets its digits."""
    with np.errstate(over="ignore"):
        own = np.where(equations.in_logs, 1.0, np.abs(point) / SMALL_UNKNOWN + SMALLEST_UNKNOWN)
        own[equations.lower == equations.upper] = np.inf  # What is held has only rounding in it.
        return float(np.abs(step / np.minimum(equations.scale(point), own)).max(initial=0))


def _is_within_reach(equations: Equations, before: Floats, point: Floats, end: Floats) -> bool:
    """Whether steps that went on halving, after one from `before` to `point`, could reach `end`."""
    scale = equations.scale(before)
    return bool(np.linalg.norm((end - point) / scale) <= np.linalg.norm((point - before) / scale))


def _is_accurate(equations: Equations, solver: Solver, point: Floats, residual: Floats) -> bool:
    """Whether a factorised Jacobian tells a small move from the residuals that it causes."""
    if not residual.any():
        return True
    own = np.where(equations.in_logs | (point == 0), 1.0, np.abs(point))
    move = own * np.random.default_rng(0).uniform(0.5, 1, len(point)) / PROBE_FACTOR**2
    moved = equations.clip(point + move)
    with np.errstate(all="ignore"):
        predicted = solver.solve(equations.residual(moved) - residual)
        return bool((np.abs(predicted - move) <= GOOD_CONTRACTION * move).all())


def equation_sizes(equations: Equations, point: Floats, jacobian: Blocked | csr_array) -> Floats:
    """The size of each equation: its derivatives times the sizes of the unknowns."""
    return abs(jacobian) @ np.where(equations.in_logs, 1.0, np.abs(point))


def _nearness(
    equations: Equations,
    point: Floats,
    step: Floats,
    residual: Floats,
    jacobian: Blocked | csr_array,
) -> tuple[bool, bool]:
    """Whether what is left may be rounding, and whether it surely is if a step does not help.

    A short step is not enough: a derivative that is nearly infinite gives one too.
    """
    lengths = np.abs(step / equations.scale(point))
    # An unknown near zero, among others in large units, has no short step.
    if not (lengths[equations.in_logs | (np.abs(point) > PROBE_FACTOR)] <= NEARLY_SOLVED).all():
        return False, False
    with np.errstate(all="ignore"):
        terms, errors = equation_sizes(equations, point, jacobian), np.abs(residual)
        is_near = (lengths <= NEARLY_SOLVED).all() or (errors <= NEARLY_SOLVED * terms).all()
        is_rounding = (lengths <= ROUNDING_STEP).all() and (errors <= ROUNDING_STEP * terms).all()
    return bool(is_near), bool(is_rounding)


def _past_rounding(
    equations: Equations,
    point: Floats,
    step: Floats,
    residual: Floats,
    jacobian: Blocked | csr_array,
) -> Floats | None:
    """The point after a step that did not help, if only rounding is left in every equation.

    The Jacobian does not show the size of an equation whose unknowns are zero. But rounding gives
    itself away: the equation follows its Jacobian over a long move, and not over a short one.
    """

    def along(share: float) -> Floats:
        return equations.clip(point + share * step)

    def nonlinearity(share: float) -> Floats:
        return np.abs(equations.residual(along(share)) - (1 - share) * residual) / abs(share)

    with np.errstate(all="ignore"):
        after, reach = np.abs(equations.residual(along(1))), abs(jacobian) @ np.abs(step)
        # The error of a linear solve falls on every equation, even one whose unknowns are zero.
        scale = equations.scale(point)
        spill = abs(jacobian) @ scale * np.abs(step / scale).max()
        left = ~(after <= SOLVED_RESIDUAL * (equation_sizes(equations, point, jacobian) + spill))
        if left.any() and not (nonlinearity(1 / PROBE_FACTOR) >= np.abs(residual) / 10)[left].all():
            return None
        for share in (PROBE_FACTOR, -PROBE_FACTOR, PROBE_FACTOR**2, PROBE_FACTOR**3):
            if left.any():
                left &= ~(nonlinearity(share) <= reach / 10)
    is_inside = np.abs(along(1) - point - step) <= ROUNDING_STEP * equations.scale(point)
    return along(1) if is_inside.all() and np.isfinite(after).all() and not left.any() else None


def _extended(
    equations: Equations, solver: Solver, point: Floats, step: Floats, damping: float
) -> float:
    """Lengthen a step cut short in logs, for as long as the equations prove nearly linear."""
    scale = equations.scale(point)
    length = np.linalg.norm(step / scale)
    while 0 < damping < 1:
        longer = min(1.0, 4 * damping)
        trial = equations.clip(point + longer * step)
        deviation = solver.solve(-equations.residual(trial)) - (1 - longer) * step
        if not np.linalg.norm(deviation / scale) <= NEARLY_LINEAR * longer * length:
            break
        damping = longer
    return damping


def _line_search(
    equations: Equations, solver: Solver, point: Floats, step: Floats, shortest: float
) -> tuple[Floats, Floats, Floats | None] | None:
    """The new point, its residual and, if the Jacobian still serves, the step after it."""
    scale, may_damp = equations.scale(point), shortest < 1
    with np.errstate(all="ignore"):
        length = np.linalg.norm(step / scale)
        damping = min(1.0, LONGEST_LOG_STEP / np.abs(step[equations.in_logs]).max(initial=1e-300))
        if may_damp and damping < 1:
            damping = _extended(equations, solver, point, step, damping)
        while np.isfinite(length):
            trial = equations.clip(point + damping * step)
            residual = equations.residual(trial)
            if np.isfinite(residual).all():
                following = solver.solve(-residual)
                contraction = np.linalg.norm(following / scale) / length
                if contraction <= GOOD_CONTRACTION:
                    return trial, residual, following
                if may_damp and contraction <= 1 - damping / 4:
                    return trial, residual, None
            damping /= 2
            if damping < shortest:
                break
    return None
