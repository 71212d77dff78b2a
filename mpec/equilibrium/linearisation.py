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
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eig, eigvals
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from mpec.algebra import Evaluation
from mpec.algebra.blocked import Blocked
from mpec.arrays import Floats
from mpec.equilibrium.system import System, filled
from mpec.equilibrium.units import scale_above
from mpec.solvers import iterative
from mpec.solvers.iterative import Woodbury, inexact, solver_for, sparse_plus_low_rank
from mpec.solvers.linear import Factor, SingularMatrix, Solver, unit_for
from mpec.solvers.spectral import real_parts_exceed

Complex = NDArray[np.complex128]

# The relative residual of a solve along the path of the motion, which the next correction mends.
CORRECTION_TOLERANCE = 1e-2
EIGENVALUE_TOLERANCE = 1e-4  # Of Arnoldi's method; an eigenvalue is reported to four digits.
ZERO_EIGENVALUE = 1e-12
ARNOLDI_VECTORS, ARNOLDI_RESTARTS = 20, 30  # After these, R is formed after all.
FEWEST_STATES = 2 * ARNOLDI_VECTORS  # With fewer, forming R costs no more than Arnoldi's method.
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

    Raises `SingularMatrix` if g_y is singular.
    """

    def __init__(self, system: System, point: Floats) -> None:
        system = system.piece_at(point)
        self.system, self._point = system, point
        self.at = system.at(point)
        self._static = self.at.blocked_jacobian.rows(system.static_rows)
        self._motion = self.at.blocked_jacobian.rows(system.motion_rows)
        self.static_factor = solver_for(self._static.columns(system.static_unknowns))
        self.motion_in_static = self._motion.columns(system.static_unknowns)

    @property
    def held(self) -> "Linearisation":
        """That of the economy with its fundamentals held, in which stability is judged."""
        return self._held if len(self.system.fundamentals) else self

    @cached_property
    def _held(self) -> "Linearisation":
        return Linearisation(self.system.held(), self._point)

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
        return _Square(self) if len(self.system.states) else inexact(self.static_factor)

    def solve_transposed(self, gradient: Floats) -> Floats:
        """The weights of the equations whose sum has this gradient in the unknowns."""
        static = gradient[self.system.static_unknowns]
        motion = gradient[self.system.states] + self.response.T @ static
        return self._weights(self.reduced_factor.solve(motion, transposed=True), static)

    def sensitivity(self) -> Floats:
        """How the whole point moves along the equilibrium, a column for each free parameter."""
        parameters = self.system.parameters
        moves = -self.solve(self.in_parameters.toarray())
        moves[parameters], moves[self.system.pinned[0]] = np.eye(len(parameters)), 0
        return moves

    @cached_property
    def modes(self) -> list[Eigenmode]:
        """The eigenmodes of M by falling real part, with one of each complex pair."""
        if not np.isfinite(self.reduced).all():  # As at a root where a power has no derivative.
            raise SingularMatrix
        values, left, right = eig(np.eye(len(self.reduced)) - self.reduced, left=True)
        with np.errstate(all="ignore"):  # A defective eigenvalue has left @ right = 0.
            left = left.conj() / np.sum(left.conj() * right, axis=0)
        order = np.argsort(-values.real, kind="stable")
        return [Eigenmode(values[k], left[:, k], right[:, k]) for k in order if values[k].imag >= 0]

    def is_stable(self) -> bool:
        """As `stability` would say, without the eigenvectors."""
        return real_parts_exceed(self.reduced, 0) or bool(eigvals(self.reduced).real.min() > 0)

    def modes_above(self, floor: float) -> list[Eigenmode]:
        """Those of `modes` whose real part is above `floor`."""
        if real_parts_exceed(self.reduced, 1 - floor):
            return []
        return [mode for mode in self.modes if mode.eigenvalue.real > floor]

    def stability(self) -> Stability:
        """The verdict of the leading eigenvalue."""
        leading, radius = self.modes[0], max(abs(mode.eigenvalue) for mode in self.modes)
        # A total that stays as it is gives an eigenvalue of zero, but for rounding.
        value = leading.eigenvalue.real if abs(leading.eigenvalue) > ZERO_EIGENVALUE else 0
        return Stability(float(value), float(radius), self._centre(leading.right))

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
        point, weights = self._point, _linearly(self._weights, left)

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
        shifted = self.reduced - (1 - mode.eigenvalue) * np.eye(len(left)) + np.outer(right, left)
        across = motion - np.outer(right, left @ motion)
        try:
            states = np.linalg.solve(shifted, across)
        except np.linalg.LinAlgError:  # Places that are alike repeat an eigenvalue exactly.
            states = np.linalg.lstsq(shifted, across)[0]
        turn = _linearly(self._move, states)
        turn[system.static_unknowns] += static
        cross = present[count:].T @ turn
        return (cross + cross.T - moves.T @ third).real

    def _centre(self, eigenvector: Complex) -> str:
        return self.system.leaves[self.system.states[np.argmax(np.abs(eigenvector))]].name

    def _move(self, states: Floats, static: Floats | float = 0) -> Floats:
        """A move of the state extended to the whole point, with `static` added to the response."""
        move = np.zeros((len(self.system.leaves), *states.shape[1:]))
        move[self.system.states] = states
        move[self.system.static_unknowns] = static + self.response @ states
        return move

    def _weights(self, motion: Floats, static: Floats | float = 0) -> Floats:
        """Weights of the law of motion extended to all rows, with the gradient `static` in y."""
        weights = np.zeros((len(self.at.values), *motion.shape[1:]))
        weights[self.system.motion_rows] = motion
        weights[self.system.static_rows] = self.static_factor.solve(
            static - self.motion_in_static.T @ motion, transposed=True
        )
        return weights


def _linearly(function: Callable[[Floats], Any], argument: NDArray[Any]) -> Complex:
    """A linear function of real arrays, at an argument that may be complex."""
    value = function(argument.real)
    return value + 1j * function(argument.imag) if argument.imag.any() else value


class _Square:
    def __init__(self, linear: Linearisation) -> None:
        self._linear = linear

    def solve(self, right: Floats, /) -> Floats:
        system = self._linear.system
        rows = filled(np.zeros(len(self._linear.at.values)), system.equations, right)
        return self._linear.solve(rows)[system.unknowns]


class MatrixFree(Linearisation):
    """The linearisation of a large model, which never forms R.

    Eigenvalues come from Arnoldi's method, which finds the outermost without proving that it has.
    """

    def static_correction(self, residuals: Floats) -> Floats:
        return -inexact(self.static_factor, CORRECTION_TOLERANCE).solve(residuals)

    def static_response(self, move: Floats) -> Floats:
        return self.static_correction(self.static_in_states @ move)

    def shifted(self, diagonal: Floats) -> Callable[[Floats], Floats]:
        """A function that roughly solves with R + diag(`diagonal`)."""
        static = np.zeros(len(self.system.static_unknowns))
        places = len(static) + np.arange(len(diagonal))
        sparse, tall, wide = self._approximation
        solver = Woodbury(
            sparse + csr_array((diagonal, (places, places)), sparse.shape), tall, wide
        )
        return lambda right: solver.solve(np.append(static, right))[places]

    def is_stable(self) -> bool:
        return self._leading[0].real < 1

    def stability(self) -> Stability:
        if not (largest := self._outermost("LM")):
            return super().stability()
        value, vector = self._leading
        radius = max(abs(value), abs(largest[0]))
        return Stability(float(value.real), float(radius), self._centre(vector))

    def reciprocal_condition(self) -> float:
        return solver_for(self._whole).reciprocal_condition()

    @cached_property
    def _whole(self) -> Blocked:
        system = self.system
        rows = self.at.blocked_jacobian.rows(np.append(system.static_rows, system.motion_rows))
        return rows.columns(np.append(system.static_unknowns, system.states))

    @cached_property
    def _approximation(self) -> tuple[csr_array, Floats, Floats]:
        return sparse_plus_low_rank(self._whole)

    @cached_property
    def _leading(self) -> tuple[complex, Complex]:
        return self._outermost("LR") or (self.modes[0].eigenvalue, self.modes[0].right)

    def _outermost(self, which: str) -> tuple[complex, Complex] | None:
        count = len(self.system.states)
        try:
            values, vectors = eigs(
                LinearOperator((count, count), self._implied, dtype=float),
                1,
                which=which,
                v0=np.random.default_rng(0).normal(size=count),
                ncv=ARNOLDI_VECTORS,
                maxiter=ARNOLDI_RESTARTS,
                tol=EIGENVALUE_TOLERANCE,
            )
        except ArpackError:
            return None
        return values[0], vectors[:, 0]

    def _implied(self, move: Floats) -> Floats:
        """M @ move."""
        solver = inexact(self.static_factor, EIGENVALUE_TOLERANCE / 10)
        static = solver.solve(self.static_in_states @ move)
        return move - self.motion_in_states @ move + self.motion_in_static @ static


def linearised(system: System, point: Floats) -> Linearisation:
    """The linearisation that suits the model's size, for stability. Raises `SingularMatrix`."""
    is_large = (
        len(system.static_unknowns) >= iterative.LARGE_ORDER
        and len(system.states) >= FEWEST_STATES
        and system.rows.kernel.structure.is_mostly_dense()
    )
    return (MatrixFree if is_large else Linearisation)(system, point)


def local_properties(system: System, point: Floats) -> tuple[float, Stability | None]:
    """A square system's reciprocal condition number, and its stability if it has a motion."""
    stability, system = None, system.piece_at(point)
    try:
        linear = linearised(system, point)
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
