"""Roots that Newton's method misses, by Levenberg-Marquardt steps and by continuation.

Continuation follows the Newton homotopy F(x) = (1 − t) F(x₀), from the start x₀ at t = 0 to a root
at t = 1. It predicts and corrects by pseudo-arclength, so the path may turn back in t where
Newton's method would stall.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import LinearOperator, lsmr

from mpec.algebra.blocked import Blocked, blocked, product
from mpec.arrays import Floats
from mpec.solvers.banded import fronts_of
from mpec.solvers.iterative import MOST_FACTORED, solver_for
from mpec.solvers.linear import Factor, SingularMatrix, Solver, row_units
from mpec.solvers.newton import SOLVED_RESIDUAL, Equations, Root, equation_sizes, newton
from mpec.solvers.progress import Stalled, Watch

log = logging.getLogger(__name__)

# Newton's method may take this many from the start, and from a point that should be near a root.
MOST_JACOBIANS, FINISHING_JACOBIANS = 100, 10
MOST_LEAST_SQUARES_STEPS = 60  # They need only come near enough for Newton's method.
LSMR_ITERATIONS = 100  # For each of them, in a large model. An unfinished step still descends.
MOST_PATH_STEPS = 150  # In each direction, since a path may be a loop.
SHORTEST_STEP, LONGEST_STEP = 1e-6, 2.0  # Relative to the unknowns.
FURTHEST_BACK = 1e12  # A path on which the residuals have grown this many times leads nowhere.
LONGEST_CORRECTION = 0.3  # A larger share of the step may have jumped to another path.
VANISHED_SHARE = 1e-12  # Below this share of its start, an unknown has gone to zero.


def find_root(
    equations: Equations,
    start: Floats,
    *others: Equations,
    implied: Callable[[], Equations | None] = lambda: None,
) -> Root:
    """Find a root by Newton's method; if that fails, by least squares and then by continuation.

    `others` are the same equations in other forms, and each method tries them in turn. A failure
    ends at the point that came closest. `implied` gives any further equations that hold at a root.
    """
    start = equations.clip(start)
    watches, first = [Watch(form, start) for form in (equations, *others)], None
    for watch in watches:
        root = Root(start, "Newton's method stopped getting closer")
        with suppress(Stalled):
            root = newton(watch.during("Newton's method"), start, most_jacobians=MOST_JACOBIANS)
        if not root.failure:
            return root
        if _nears_a_root_at_zero(watch.equations, start, root.point):
            return Root(root.point)
        first = first or root
    assert first is not None
    if np.array_equal(first.point, start) and _is_defined(equations, start):
        # A round start, such as zero, often has a singular Jacobian where no point nearby does.
        start = equations.clip(perturbed(start, equations.scale(start) / 100))
    if not _is_defined(equations, start):
        return first
    log.info("Trying least squares and continuation, because %s", first.failure)
    # Without the equation that the others imply, all their errors fall on that one's unknown.
    if more := implied():
        with suppress(Stalled):
            whole = Watch(_stacked(equations, more), start).during("least squares")
            near = _levenberg_marquardt(whole, start)
            if not (root := newton(equations, near, most_jacobians=FINISHING_JACOBIANS)).failure:
                return root
    for watch in watches:
        if found := _from_afar(watch, start):
            return found
        if watch.has_stalled:
            break
    return Root(watches[0].closest, f"{first.failure}, and continuation found no solution either")


def _from_afar(watch: Watch, start: Floats) -> Root | None:
    with suppress(Stalled):
        near = _levenberg_marquardt(equations := watch.during("least squares"), start)
        if not (found := newton(equations, near, most_jacobians=FINISHING_JACOBIANS)).failure:
            return found
    for heading in (1.0, -1.0):
        with suppress(Stalled):
            if followed := _pseudo_arclength(watch.during("continuation"), start, heading):
                return followed
    return None


def perturbed(point: Floats, sizes: Floats) -> Floats:
    """A copy of `point`, moved up by less than `sizes`, unevenly so that no symmetry survives."""
    return point + sizes * np.random.default_rng(0).uniform(0.5, 1, len(point))


def on_plane(equations: Equations, normals: Floats, anchor: Floats) -> Equations:
    """Square up a system with too few equations by adding `normals @ (x - anchor) = 0`."""
    return replace(
        equations,
        residual=lambda x: np.concatenate([equations.residual(x), normals @ (x - anchor)]),
        jacobian=lambda x: blocked(equations.jacobian(x)).with_rows(csr_array(normals)),
        factorise=partial(bordered, count=len(normals)),
    )


def bordered(matrix: Blocked | csr_array, count: int) -> Solver:
    """The solver of a matrix whose last `count` rows and columns may hide a band."""
    if not (matrix := blocked(matrix)).blocks and fronts_of(
        core := matrix.sparse[:-count, :-count]
    ):
        with suppress(SingularMatrix):
            return _Bordered(matrix.sparse, Factor(core), count)
    return solver_for(matrix)


class _Bordered:
    """Block elimination, refined once since the core is nearly singular beside a fold."""

    def __init__(self, matrix: csr_array, core: Solver, count: int) -> None:
        self._matrix, self._core, self._count = matrix, core, count
        self._below, beside = matrix[-count:, :-count], matrix[:, -count:].toarray()
        self._tangents = core.solve(beside[:-count])
        self._corner = Factor(beside[-count:] - self._below @ self._tangents)

    def solve(self, right: Floats, /) -> Floats:
        with np.errstate(all="ignore"):
            first = self._eliminated(right)
            return first + self._eliminated(right - self._matrix @ first)

    def _eliminated(self, right: Floats) -> Floats:
        inner = self._core.solve(right[: -self._count])
        outer = self._corner.solve(right[-self._count :] - self._below @ inner)
        return np.append(inner - self._tangents @ outer, outer)


def _stacked(equations: Equations, more: Equations) -> Equations:
    return replace(
        equations,
        residual=lambda x: np.append(equations.residual(x), more.residual(x)),
        jacobian=lambda x: blocked(equations.jacobian(x)).with_rows(
            blocked(more.jacobian(x)).tocsr()
        ),
    )


def _nears_a_root_at_zero(equations: Equations, start: Floats, point: Floats) -> bool:
    """Near a multiple root at zero, as of x² = 0, no step is ever short beside the unknown."""
    zeros = ~equations.in_logs & (np.abs(point) < VANISHED_SHARE * np.abs(start))
    if not zeros.any():
        return False
    there = np.where(zeros, 0, point)
    with np.errstate(all="ignore"):
        sizes = equation_sizes(equations, there, equations.jacobian(there))
        return bool((np.abs(equations.residual(there)) <= SOLVED_RESIDUAL * sizes).all())


def _is_defined(equations: Equations, point: Floats) -> bool:
    return bool(np.isfinite(equations.residual(point)).all())


def _levenberg_marquardt(equations: Equations, point: Floats) -> Floats:
    """Damped least-squares steps, which cross the singular Jacobians that turn Newton's away."""
    units = row_units(equations.jacobian(point), equations.scale(point))
    residual, damping, step_at = equations.residual(point) / units, 1.0, None
    for _ in range(MOST_LEAST_SQUARES_STEPS):
        scale = equations.scale(point)
        with np.errstate(all="ignore"):
            step_at = step_at or _damped_steps(equations.jacobian(point), residual, scale, units)
            try:
                step = step_at(damping)
            except SingularMatrix:
                break
            trial = equations.clip(point + scale * step)
            after = equations.residual(trial) / units
            if after @ after < residual @ residual:
                point, residual, damping, step_at = trial, after, damping / 3, None
            else:
                damping *= 5
        if np.abs(step).max() < SHORTEST_STEP and damping < 1:
            break
    return point


def _damped_steps(
    jacobian: Blocked | csr_array, residual: Floats, scale: Floats, units: Floats
) -> Callable[[float], Floats]:
    """The step for any damping, in the `scale` of the columns and the `units` of the rows."""
    if (matrix := blocked(jacobian)).blocks and len(scale) > MOST_FACTORED / 2:
        products = (lambda x: matrix @ (scale * x) / units), (lambda y: y / units @ matrix * scale)
        operator = LinearOperator(matrix.shape, *products, dtype=float)
        return lambda damping: lsmr(operator, -residual, damping**0.5, maxiter=LSMR_ITERATIONS)[0]
    if matrix.is_mostly_dense():
        scaled = matrix.toarray() * scale / units[:, None]
        normal = scaled.T @ scaled
    else:
        scaled = csr_array(matrix.tocsr() * scale / units[:, None])
        normal = product(scaled.T.tocsr(), scaled)
    gradient = residual @ scaled
    return lambda damping: Factor(normal + damping * eye_array(len(scale))).solve(-gradient)


def _pseudo_arclength(equations: Equations, start: Floats, heading: float) -> Root | None:
    path = _homotopy(equations, start)
    point, tangent, length = np.append(start, 0), np.append(0 * start, heading), 0.25
    last_row = np.append(0 * start, 1)
    for _ in range(MOST_PATH_STEPS):
        scale = path.scale(point)
        try:
            across = on_plane(path, (tangent / scale**2)[None], point)
            tangent = across.factorise(across.jacobian(point)).solve(last_row)
        except SingularMatrix:
            return None
        tangent /= np.linalg.norm(tangent / scale)

        while (ahead := _predict_and_correct(path, point, tangent, length)) is None:
            length /= 2
            if length < SHORTEST_STEP:
                return None
        if ahead[-1] < -FURTHEST_BACK:
            return None
        if ahead[-1] < 1:
            point, length = ahead, min(1.5 * length, LONGEST_STEP)
            continue
        crossing = point + (ahead - point) * (1 - point[-1]) / (ahead[-1] - point[-1])
        root = newton(equations, crossing[:-1], most_jacobians=FINISHING_JACOBIANS)
        if not root.failure:
            return root
        length /= 4
    return None


def _predict_and_correct(
    path: Equations, point: Floats, tangent: Floats, length: float
) -> Floats | None:
    scale = path.scale(point)
    guess = point + length * tangent
    plane = on_plane(path, (tangent / scale**2)[None], guess)
    root = newton(plane, guess, tolerance=1e-7, most_jacobians=3)
    if root.failure or np.linalg.norm((root.point - guess) / scale) > LONGEST_CORRECTION * length:
        return None
    return root.point


def _homotopy(equations: Equations, start: Floats) -> Equations:
    offset = equations.residual(start)
    column = csr_array(offset[None])
    return Equations(
        residual=lambda x: equations.residual(x[:-1]) - (1 - x[-1]) * offset,
        jacobian=lambda x: blocked(equations.jacobian(x[:-1])).T.with_rows(column).T,
        lower=np.append(equations.lower, -np.inf),
        upper=np.append(equations.upper, np.inf),
        in_logs=np.append(equations.in_logs, False),
    )
