"""Stability of an equilibrium, from the model's own Jacobian.

Split the equations into the law of motion r(s, y) = s − F(s, y) and the static rest g(s, y) = 0.
The map from a state to the state it implies then has the Jacobian

    M = I − R,      R = r_s − r_y g_y⁻¹ g_s.

Under ds/dt = F − s the equilibrium is stable if every eigenvalue of M has a real part below 1.
An eigenvalue below −1 is overshooting, which gradual adjustment damps.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eig, eigvals

from mpec.algebra.blocked import Blocked
from mpec.arrays import Floats
from mpec.equilibrium.system import System, filled
from mpec.solvers.krylov import for_steps, solver_for
from mpec.solvers.linear import Factor, SingularMatrix, Solver, real_parts_exceed

Complex = NDArray[np.complex128]


@dataclass(frozen=True)
class Stability:
    """`eigenvalue` is the largest real part, and `centre` the state that its mode moves most."""

    eigenvalue: float
    spectral_radius: float
    centre: str

    @property
    def stable(self) -> bool:
        return self.eigenvalue < 1


@dataclass(frozen=True)
class Mode:
    """An eigenvalue of M with its eigenvectors, scaled so that `left @ right` is 1."""

    eigenvalue: complex
    left: Complex
    right: Complex


class Linearisation:
    """The equations to first order around a point. Raises `SingularMatrix` if g_y is singular."""

    def __init__(self, system: System, point: Floats) -> None:
        self.system = system
        self.at = system.at(point)
        self._static = self.at.slopes.rows(system.static_rows)
        self._motion = self.at.slopes.rows(system.motion_rows)
        self.static_factor = solver_for(self._static.columns(system.static_unknowns))
        self.motion_slopes = self._motion.columns(system.static_unknowns)

    @cached_property
    def static_in_states(self) -> Blocked:
        return self._static.columns(self.system.states)

    @cached_property
    def motion_in_states(self) -> Blocked:
        return self._motion.columns(self.system.states)

    @cached_property
    def response(self) -> Floats:
        """Of the static unknowns to the state."""
        return -self.static_factor.solve(self.static_in_states.toarray())

    @cached_property
    def reduced(self) -> Floats:
        return self.motion_in_states.toarray() + self.motion_slopes @ self.response

    @cached_property
    def in_parameters(self) -> Blocked:
        """The slopes of every row in the free parameters."""
        return self.at.slopes.columns(self.system.parameters)

    @cached_property
    def reduced_factor(self) -> Factor:
        return Factor(self.reduced)

    def reciprocal_condition(self) -> float:
        factors = self.reduced_factor, self.static_factor
        return min(factor.reciprocal_condition() for factor in factors)

    def settling(self, residuals: Floats) -> Floats:
        """The move of the static unknowns that removes these residuals of their rows."""
        return -self.static_factor.solve(residuals)

    def responding(self, move: Floats) -> Floats:
        """Their move after one of the state."""
        with np.errstate(all="ignore"):
            return self.response @ move

    def reduced_in_parameters(self) -> Floats:
        """As `reduced` is to the states, so this is to the free parameters."""
        slopes = self.in_parameters.toarray()
        static = self.static_factor.solve(slopes[self.system.static_rows])
        return slopes[self.system.motion_rows] - self.motion_slopes @ static

    def solve(self, residuals: Floats) -> Floats:
        """The move of the unknowns, as a point, that changes the rows by `residuals`."""
        system = self.system
        static = self.static_factor.solve(residuals[system.static_rows])
        states = self.reduced_factor.solve(
            residuals[system.motion_rows] - self.motion_slopes @ static
        )
        move = np.zeros((len(system.leaves), *residuals.shape[1:]))
        move[system.states] = states
        move[system.static_unknowns] = static + self.response @ states
        return move

    @property
    def solver(self) -> Solver:
        """Likewise from the equations to the unknowns alone, for Newton's method."""
        return _Square(self) if len(self.system.states) else for_steps(self.static_factor)

    def solve_transposed(self, slopes: Floats) -> Floats:
        """The weights of the equations whose sum has these slopes in the unknowns."""
        system = self.system
        static = slopes[system.static_unknowns]
        motion = slopes[system.states] + self.response.T @ static
        motion = self.reduced_factor.solve(motion, transposed=True)
        weights = np.zeros((len(self.at.values), *slopes.shape[1:]))
        weights[system.motion_rows] = motion
        weights[system.static_rows] = self.static_factor.solve(
            static - self.motion_slopes.T @ motion, transposed=True
        )
        return weights

    def sensitivity(self) -> Floats:
        """How the whole point moves along the equilibrium, a column for each free parameter."""
        parameters = self.system.parameters
        moves = -self.solve(self.in_parameters.toarray())
        moves[parameters] = np.eye(len(parameters))
        return moves

    @cached_property
    def modes(self) -> list[Mode]:
        """By falling real part, with one of each complex pair."""
        if not np.isfinite(self.reduced).all():  # As at a root where a power has no slope.
            raise SingularMatrix
        values, left, right = eig(np.eye(len(self.reduced)) - self.reduced, left=True)
        with np.errstate(all="ignore"):  # A defective eigenvalue has left @ right = 0.
            left = left.conj() / np.sum(left.conj() * right, axis=0)
        order = np.argsort(-values.real, kind="stable")
        return [Mode(values[k], left[:, k], right[:, k]) for k in order if values[k].imag >= 0]

    def is_stable(self) -> bool:
        """As `stability` would say, without the eigenvectors."""
        return self._is_surely_below(1) or bool(eigvals(self.reduced).real.min() > 0)

    def modes_above(self, floor: float) -> list[Mode]:
        """Those of `modes` whose real part is above `floor`."""
        if self._is_surely_below(floor):
            return []
        return [mode for mode in self.modes if mode.eigenvalue.real > floor]

    def _is_surely_below(self, limit: float) -> bool:
        return real_parts_exceed(self.reduced, 1 - limit)

    def stability(self) -> Stability:
        system, leading = self.system, self.modes[0]
        return Stability(
            eigenvalue=float(leading.eigenvalue.real),
            spectral_radius=float(max(abs(mode.eigenvalue) for mode in self.modes)),
            centre=system.leaves[system.states[np.argmax(np.abs(leading.right))]].name,
        )

    def gradient(self, mode: Mode) -> Floats:
        """The exact gradient of the eigenvalue's real part in the whole point.

        With the eigenvectors extended to w over all rows and v over all unknowns, it is minus the
        gradient of wᵀ J v: a product of the model's Hessian with v.
        """
        gradient = -self.at.hessian_times(
            self._weights(mode.left.real), self._move(mode.right.real)
        )
        if mode.eigenvalue.imag:
            gradient += self.at.hessian_times(
                self._weights(mode.left.imag), self._move(mode.right.imag)
            )
        return gradient

    def _move(self, states: Floats) -> Floats:
        move = np.zeros(len(self.system.leaves))
        move[self.system.states] = states
        move[self.system.static_unknowns] = self.response @ states
        return move

    def _weights(self, motion: Floats) -> Floats:
        weights = np.zeros(len(self.at.values))
        weights[self.system.motion_rows] = motion
        weights[self.system.static_rows] = -self.static_factor.solve(
            self.motion_slopes.T @ motion, transposed=True
        )
        return weights


class _Square:
    def __init__(self, linear: Linearisation) -> None:
        self._linear = linear

    def solve(self, right: Floats, /) -> Floats:
        system = self._linear.system
        rows = filled(np.zeros(len(self._linear.at.values)), system.equations, right)
        return self._linear.solve(rows)[system.unknowns]
