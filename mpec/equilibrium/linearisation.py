"""The equations to first order around a point: sensitivity, local uniqueness and stability.

Split the equations into the law of motion r(s, y) = s − F(s, y) and the static rest g(s, y) = 0.
The map from a state to the state it implies then has the Jacobian

    M = I − R,      R = r_s − r_y g_y⁻¹ g_s.

R, a Schur complement, is the *reduced* Jacobian. Under ds/dt = F − s the equilibrium is stable if
every eigenvalue of M has a real part below 1. An eigenvalue below −1 is overshooting, which gradual
adjustment damps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eig, eigvals
from scipy.sparse import csr_array, diags_array

from mpec.algebra import Evaluation
from mpec.algebra.blocked import Blocked
from mpec.arrays import Floats, Indices
from mpec.equilibrium.system import System, filled
from mpec.equilibrium.units import scale_above
from mpec.solvers import iterative
from mpec.solvers.iterative import (
    FORCING_TERM,
    Woodbury,
    has_large_blocks,
    inexact,
    solver_for,
    sparse_plus_low_rank,
)
from mpec.solvers.krylov import Arnoldi, Complex, Ritz, gmres
from mpec.solvers.linear import Factor, Factored, SingularMatrix, Solver, unit_for
from mpec.solvers.spectral import eigenvector, real_parts_exceed

# The relative residual of a solve along the path of the motion, which the next correction mends.
CORRECTION_TOLERANCE = 1e-2
EIGENVALUE_TOLERANCE = 1e-4  # Of Arnoldi's method; an eigenvalue is reported to four digits.
ZERO_EIGENVALUE = 1e-12
LEAST_EIGENVALUE = 0.01  # A smaller one is found to as many decimal places as this.
# A large model's leading modes, as constraints on a search: so many at most, and to this residual.
MOST_MODES, MODE_TOLERANCE = 12, 1e-9
FEWEST_STATES = 40  # With fewer, forming R costs no more than Arnoldi's method.
# From so many states, Arnoldi's method on R is quicker than finding every eigenvalue. It is used
# only where the verdict does not rest on it, and takes so many steps between looks.
MANY_STATES, CHEAP_STEPS = 200, 30
# A Jacobian whose reciprocal condition number is no more than this is singular.
SINGULAR_CONDITION = 1e-14
DOUBTFUL_CONDITION = 1e-6  # A reciprocal condition number below this may be due to units alone.
DIFFERENCE_STEP = 1e-7  # Relative. It balances rounding against the error of a forward difference.


@dataclass(frozen=True)
class Stability:
    """Whether the economy would return to an equilibrium after a small disturbance.

    Among the eigenvalues of the law of motion, `eigenvalue` is the largest real part and
    `spectral_radius` the largest modulus. The leading eigenvector moves the state `centre` most.
    """

    eigenvalue: float
    spectral_radius: float
    centre: str

    @property
    def stable(self) -> bool:
        """Whether `eigenvalue` is below 1."""
        return self.eigenvalue < 1


@dataclass(frozen=True)
class Eigenmode:
    """An eigenvalue of M with its eigenvectors, scaled so that `left @ right` is 1."""

    eigenvalue: complex
    left: Complex
    right: Complex


class Linearisation:
    """A `system` to first order around a `point`, on the piece that it lies on.

    One that is `near` it lends its preconditioners, as does a solver for g_y. Raises
    `SingularMatrix` if g_y is singular.
    """

    def __init__(self, system: System, point: Floats, near: Solver | None = None) -> None:
        system = system.piece_at(point)
        self.system, self.point = system, point
        self.at = system.at(point)
        self._ceiling = np.inf  # Every real part has been shown to be below this.
        self._static = self.at.blocked_jacobian.rows(system.static_rows)
        self._motion = self.at.blocked_jacobian.rows(system.motion_rows)
        near = near.static_factor if isinstance(near, Linearisation) else near
        self.static_factor: Factored = solver_for(
            self._static.columns(system.static_unknowns), near
        )
        self.motion_in_static = self._motion.columns(system.static_unknowns)

    @property
    def held(self) -> "Linearisation":
        """That of the economy with its fundamentals held, in which stability is judged."""
        return self._held if len(self.system.fundamentals) else self

    @cached_property
    def _held(self) -> "Linearisation":
        return linearised(self.system.held(), self.point)

    @cached_property
    def static_in_states(self) -> Blocked:
        return self._static.columns(self.system.states)

    @cached_property
    def motion_in_states(self) -> Blocked:
        return self._motion.columns(self.system.states)

    @cached_property
    def response(self) -> Floats:
        """The derivatives of the static unknowns in the state, −g_y⁻¹ g_s."""
        return -self.static_factor.solve(self.static_in_states.toarray())

    @cached_property
    def reduced(self) -> Floats:
        return self.motion_in_states.toarray() + self.motion_in_static @ self.response

    @cached_property
    def in_parameters(self) -> Blocked:
        """The derivatives of every row in the free parameters."""
        return self.at.blocked_jacobian.columns(self.system.parameters)

    @cached_property
    def reduced_factor(self) -> Factor:
        return Factor(self.reduced)

    def reciprocal_condition(self) -> float:
        """The reciprocal condition number of R or of g_y, whichever is worse."""
        factors = self.reduced_factor, self.static_factor
        return min(factor.reciprocal_condition() for factor in factors)

    def static_correction(self, residuals: Floats) -> Floats:
        """The move of the static unknowns that removes these residuals of their rows."""
        return -self.static_factor.solve(residuals)

    def static_response(self, move: Floats) -> Floats:
        """The move of the static unknowns that follows this one of the state."""
        if "response" not in vars(self):  # A few moves are not worth forming it for.
            return self.static_correction(self.static_in_states @ move)
        with np.errstate(all="ignore"):
            return self.response @ move

    def reduced_in_parameters(self) -> Floats:
        """As `reduced` is to the states, so this is to the free parameters."""
        jacobian = self.in_parameters.toarray()
        static = self.static_factor.solve(jacobian[self.system.static_rows])
        return jacobian[self.system.motion_rows] - self.motion_in_static @ static

    def solve(self, residuals: Floats) -> Floats:
        """The move of the unknowns, as a point, that changes the rows by `residuals`."""
        system = self.system
        static = self.static_factor.solve(residuals[system.static_rows])
        motion = residuals[system.motion_rows] - self.motion_in_static @ static
        return self._move(self.reduced_factor.solve(motion), static)

    @property
    def solver(self) -> Solver:
        """The same solve from the equations to the unknowns alone, for Newton's method."""
        return self.solver_to(FORCING_TERM)

    def solver_to(self, tolerance: float) -> Solver:
        """The `solver`, stopping at the relative residual `tolerance` if it iterates."""
        return _Square(self) if len(self.system.states) else inexact(self.static_factor, tolerance)

    def solve_transposed(self, gradient: Floats) -> Floats:
        """The weights of the equations whose sum has this gradient in the unknowns."""
        static = gradient[self.system.static_unknowns]
        motion = gradient[self.system.states] + self.response.T @ static
        return self._weights(self.reduced_factor.solve(motion, transposed=True), static)

    def sensitivity(self) -> Floats:
        """How the whole point moves along the equilibrium, a column for each free parameter."""
        return self._sensitivity

    @cached_property
    def _sensitivity(self) -> Floats:
        parameters = self.system.parameters
        moves = -self.solve(self.in_parameters.toarray())
        moves[parameters], moves[self.system.pinned[0]] = np.eye(len(parameters)), 0
        return moves

    @cached_property
    def modes(self) -> list[Eigenmode]:
        """The eigenmodes of M by falling real part, with one of each complex pair."""
        return _eigenmodes(self.reduced)

    def is_stable(self) -> bool:
        """As `stability` would say, and most often without finding an eigenvalue."""
        return self._is_surely_stable or self.stability().stable

    @cached_property
    def _is_surely_stable(self) -> bool:
        return self._ceiling <= 1 or real_parts_exceed(self.reduced, 0)

    def modes_above(self, floor: float) -> list[Eigenmode]:
        """Those of `modes` whose real part is above `floor`."""
        if floor >= self._ceiling or real_parts_exceed(self.reduced, 1 - floor):
            self._ceiling = min(self._ceiling, floor)
            return []
        return [mode for mode in self.modes if mode.eigenvalue.real > floor]

    def stability(self) -> Stability:
        """The verdict of the leading eigenvalue."""
        return self._stability

    @cached_property
    def _stability(self) -> Stability:
        leading, vector, radius = self._outermost()
        # A total that stays as it is gives an eigenvalue of zero, but for rounding.
        value = leading.real if abs(leading) > ZERO_EIGENVALUE else 0
        centre = self.system.leaves[self.system.states[np.abs(vector).argmax()]]
        return Stability(float(value), float(radius), centre.name)

    def _outermost(self) -> tuple[complex, Complex, float]:
        """The eigenvalue of M with the largest real part, its vector, and the largest modulus."""
        motion = _motion_matrix(self.reduced)
        if len(motion) >= MANY_STATES and self._is_surely_stable:
            settled = partial(_has_settled, tolerance=MODE_TOLERANCE)
            if ritz := Arnoldi(len(motion)).until(motion.__matmul__, settled, CHEAP_STEPS):
                return ritz.values[0], ritz.vector(0), np.abs(ritz.values).max()
        values = eigvals(motion)
        leading = values[values.real.argmax()]
        return leading, eigenvector(motion, leading), np.abs(values).max()

    def gradient(self, mode: Eigenmode) -> Floats:
        """The exact gradient, in the whole point, of the real part of a `mode`'s eigenvalue.

        With the eigenvectors extended to w over all rows and v over all unknowns, it is minus the
        gradient of wᵀ J v: a product of the model's Hessian with v.
        """
        left, right, times = mode.left, mode.right, self.at.hessian_times
        gradient = -times(self._weights(left.real), self._move(right.real))
        if mode.eigenvalue.imag:
            gradient += times(self._weights(left.imag), self._move(right.imag))
        return gradient

    def curvature(self, mode: Eigenmode, moves: Floats) -> Floats:
        """The Hessian of the real part of a `mode`'s eigenvalue, along the columns of `moves`.

        With w and v as for `gradient`, it has a term from the change in v, and one from the second
        derivatives of J. Both come from a difference along v, however many the moves are.
        """
        system, left, right = self.system, mode.left, mode.right
        point, weights = self.point, _linearly(self._weights, left)

        def derivatives(at: Evaluation) -> Complex:
            hessian = _linearly(lambda part: at.hessian_times(part, moves), weights)
            return np.vstack([at.times(moves), hessian])

        def difference(move: Floats) -> Complex:
            step = DIFFERENCE_STEP / np.abs(move / scale_above(system, point)).max()
            return (derivatives(system.at(point + step * move)) - present) / step

        present, count = derivatives(self.at), len(weights)
        rows, third = np.split(_linearly(difference, _linearly(self._move, right)), [count])
        static = _linearly(self.static_factor.solve, rows[system.static_rows])
        motion = rows[system.motion_rows] - _linearly(self.motion_in_static.__matmul__, static)
        states = self._deflated_solve(mode, motion - np.outer(right, left @ motion))
        turn = _linearly(self._move, states)
        turn[system.static_unknowns] += static
        cross = present[count:].T @ turn
        return (cross + cross.T - moves.T @ third).real

    def _deflated_solve(self, mode: Eigenmode, right: Complex) -> Complex:
        """A solve with λI − M, made regular by adding the `mode`'s projector."""
        shifted = self.reduced - (1 - mode.eigenvalue) * np.eye(len(right))
        shifted = shifted + np.outer(mode.right, mode.left)
        try:
            return np.asarray(np.linalg.solve(shifted, right))
        except np.linalg.LinAlgError:  # Places that are alike repeat an eigenvalue exactly.
            return np.asarray(np.linalg.lstsq(shifted, right)[0])

    def _responded(self, states: Floats) -> Floats:
        """As `static_response`, and exact at any size."""
        return self.response @ states

    def _move(self, states: Floats, static: Floats | float = 0) -> Floats:
        """A move of the state extended to the whole point, with `static` added to the response."""
        move = np.zeros((len(self.system.leaves), *states.shape[1:]))
        move[self.system.states] = states
        move[self.system.static_unknowns] = static + self._responded(states)
        return move

    def _weights(self, motion: Floats, static: Floats | float = 0) -> Floats:
        """Weights of the law of motion extended to all rows, with the gradient `static` in y."""
        weights = np.zeros((len(self.at.values), *motion.shape[1:]))
        weights[self.system.motion_rows] = motion
        weights[self.system.static_rows] = self.static_factor.solve(
            static - self.motion_in_static.T @ motion, transposed=True
        )
        return weights


def _motion_matrix(reduced: Floats) -> Floats:
    """M, given R."""
    if not np.isfinite(reduced).all():  # As at a root where a power has no derivative.
        raise SingularMatrix
    return np.eye(len(reduced)) - reduced


def _eigenmodes(reduced: Floats) -> list[Eigenmode]:
    values, left, right = eig(_motion_matrix(reduced), left=True)
    with np.errstate(all="ignore"):  # A defective eigenvalue has left @ right = 0.
        left = left.conj() / np.sum(left.conj() * right, axis=0)
    order = np.argsort(-values.real, kind="stable")
    return [Eigenmode(values[k], left[:, k], right[:, k]) for k in order if values[k].imag >= 0]


def _linearly(function: Callable[[Floats], Any], argument: NDArray[Any]) -> Complex:
    """A linear function of real arrays, at an argument that may be complex."""
    value = function(argument.real)
    return value + 1j * function(argument.imag) if argument.imag.any() else value


class _Square:
    def __init__(self, linear: Linearisation) -> None:
        self._linear = linear

    def solve(self, right: Floats, /) -> Floats:
        system = self._linear.system
        rows = np.zeros((len(self._linear.at.values), *right.shape[1:]))
        rows[system.equations] = right
        return self._linear.solve(rows)[system.unknowns]


class MatrixFree(Linearisation):
    """The linearisation of a large model, which solves with the whole Jacobian and never forms R.

    Eigenvalues come from Arnoldi's method, which finds the outermost without proving that it has.
    Only where that fails is R formed after all.
    """

    def __init__(self, system: System, point: Floats, near: Solver | None = None) -> None:
        super().__init__(system, point, near)
        if isinstance(near, MatrixFree):
            self._factor = solver_for(self._whole, near._factor)

    def static_correction(self, residuals: Floats) -> Floats:
        return -inexact(self.static_factor, CORRECTION_TOLERANCE).solve(residuals)

    def shifted(self, diagonal: Floats) -> Callable[[Floats], Floats]:
        """A function that roughly solves with R + diag(`diagonal`)."""
        system, (sparse, tall, wide) = self.system, self._approximation
        order = np.argsort(system.equations)
        rows = order[np.searchsorted(system.equations, system.motion_rows, sorter=order)]
        columns = np.searchsorted(system.unknowns, system.states)
        solver = Woodbury(sparse + csr_array((diagonal, (rows, columns)), sparse.shape), tall, wide)
        return lambda right: solver.solve(filled(np.zeros(len(order)), rows, right))[columns]

    def solve(self, residuals: Floats) -> Floats:
        move = np.zeros((len(self.system.leaves), *residuals.shape[1:]))
        move[self.system.unknowns] = self._factor.solve(residuals[self.system.equations])
        return move

    def solver_to(self, tolerance: float) -> Solver:
        return inexact(self._factor, tolerance)

    def solve_transposed(self, gradient: Floats) -> Floats:
        system, weights = self.system, np.zeros((len(self.at.values), *gradient.shape[1:]))
        weights[system.equations] = self._factor.solve(gradient[system.unknowns], transposed=True)
        return weights

    def reciprocal_condition(self) -> float:
        return self._factor.reciprocal_condition()

    @cached_property
    def modes(self) -> list[Eigenmode]:
        """Only the leading `MOST_MODES`."""
        return self._leading_modes(-np.inf)

    def modes_above(self, floor: float) -> list[Eigenmode]:
        if self._is_below(floor):
            return []
        return [mode for mode in self._leading_modes(floor) if mode.eigenvalue.real > floor]

    def is_stable(self) -> bool:
        return self._is_below(1) or self.stability().stable

    def _is_below(self, limit: float) -> bool:
        """Whether every real part is. That is often plain long before the largest is known."""
        ritz = self._estimated(lambda x: x.are_below(limit) or _has_settled(x))
        return ritz is not None and ritz.values[0].real < limit

    def _outermost(self) -> tuple[complex, Complex, float]:
        if (ritz := self._estimated(_has_settled)) is None:
            return super()._outermost()
        return ritz.values[0], ritz.vector(0), np.abs(ritz.values).max()

    def _estimated(self, suffices: Callable[[Ritz], bool]) -> Ritz | None:
        solver = inexact(self.static_factor, EIGENVALUE_TOLERANCE / 10)
        return self._arnoldi.until(partial(self._implied, solver), suffices)

    @cached_property
    def _arnoldi(self) -> Arnoldi:
        return Arnoldi(len(self.system.states))

    def _leading_modes(self, floor: float) -> list[Eigenmode]:
        """To full accuracy, down to the first below `floor`."""

        def wanted(ritz: Ritz) -> Indices:
            count = np.sum(ritz.values.real > floor) + 1
            return np.flatnonzero(ritz.values[:count].imag >= 0)[:MOST_MODES]

        def suffices(ritz: Ritz) -> bool:
            return bool(ritz.residuals[wanted(ritz)].max() < MODE_TOLERANCE)

        products = partial(self._implied, self.static_factor), self._implied_transposed
        right, left = (Arnoldi(len(self.system.states)).until(x, suffices) for x in products)
        if right is None or left is None:
            return _eigenmodes(self.reduced)
        modes = []
        for number in wanted(right):
            value, vector = right.values[number], right.vector(number)
            weights = left.vector(int(np.abs(left.values - value).argmin()))
            with np.errstate(all="ignore"):
                modes.append(Eigenmode(value, weights / (weights @ vector), vector))
        return modes

    def _implied(self, solver: Solver, move: Floats) -> Floats:
        """M @ move, with this `solver` for g_y."""
        static = solver.solve(self.static_in_states @ move)
        return move - self.motion_in_states @ move + self.motion_in_static @ static

    def _implied_transposed(self, weights: Floats) -> Floats:
        static = self.static_factor.solve(self.motion_in_static.T @ weights, transposed=True)
        return weights - self.motion_in_states.T @ weights + self.static_in_states.T @ static

    def _deflated_solve(self, mode: Eigenmode, right: Complex) -> Complex:
        def product(parts: Floats) -> Floats:
            """Of the real parts above the imaginary."""
            real, imaginary = np.split(parts, 2)
            move = real + 1j * imaginary
            image = mode.eigenvalue * move + np.outer(mode.right, mode.left @ move)
            image -= _linearly(partial(self._implied, self.static_factor), move)
            return np.vstack([image.real, image.imag])

        found = gmres(product, np.vstack([right.real, right.imag]), EIGENVALUE_TOLERANCE)
        if found is None:
            return np.full_like(right, np.nan)
        return found[: len(right)] + 1j * found[len(right) :]

    def _responded(self, states: Floats) -> Floats:
        return -self.static_factor.solve(self.static_in_states @ states)

    @cached_property
    def _whole(self) -> Blocked:
        return self.at.blocked_jacobian.rows(self.system.equations).columns(self.system.unknowns)

    @cached_property
    def _factor(self) -> Factored:
        return solver_for(self._whole)

    @cached_property
    def _approximation(self) -> tuple[csr_array, Floats, Floats]:
        return sparse_plus_low_rank(self._whole)


def _has_settled(ritz: Ritz, tolerance: float = EIGENVALUE_TOLERANCE) -> bool:
    """Whether the largest real part and the largest modulus are known."""
    outermost = [0, int(np.abs(ritz.values).argmax())]
    sizes = np.abs(ritz.values[outermost]).clip(min=LEAST_EIGENVALUE)
    return bool((ritz.residuals[outermost] <= tolerance * sizes).all())


_in_use: WeakValueDictionary[tuple[System, bytes], Linearisation] = WeakValueDictionary()


def linearised(system: System, point: Floats, near: Solver | None = None) -> Linearisation:
    """The linearisation that suits the model's size. Raises `SingularMatrix`.

    For as long as anything holds it, all who ask about the same point share it and its factors.
    """
    if linear := _in_use.get(key := (system, point.tobytes())):
        return linear
    is_large = (
        # Eigenvalues cost ten times what factors of the same order do.
        max(len(system.static_unknowns), 2 * len(system.states)) >= iterative.LARGE_ORDER
        and len(system.states) >= FEWEST_STATES
        and has_large_blocks(system.rows.kernel.structure)
    )
    linear = _in_use[key] = (MatrixFree if is_large else Linearisation)(system, point.copy(), near)
    return linear


def local_properties(
    system: System, point: Floats, near: Solver | None = None
) -> tuple[float, Stability | None]:
    """A square system's reciprocal condition number, and its stability if it has a motion."""
    stability, system = None, system.piece_at(point)
    try:
        linear = linearised(system, point, near)
        stability = linear.stability() if system.motion else None
        condition = linear.reciprocal_condition()
        if condition < DOUBTFUL_CONDITION and not isinstance(linear, MatrixFree):
            condition = max(condition, _in_own_units(system, point))
        return condition, stability
    except SingularMatrix:
        return 0.0, stability


def _in_own_units(system: System, point: Floats) -> float:
    """The reciprocal condition number, with each unknown in units of its size."""
    units = unit_for(scale_above(system, point))[system.unknowns]
    if (units == 1).all():
        return 0.0
    jacobian = system.at(point).blocked_jacobian.rows(system.equations).columns(system.unknowns)
    return solver_for(jacobian.times(csr_array(diags_array(units)))).reciprocal_condition()
