"""From a move of the parameters to the next iterate: a predictor and a corrector.

A step is predicted along the tangents, and corrected by Newton's method. Near a fold the corrector
moves at right angles to the step, so a search slows there but is not stopped.
"""

from contextlib import suppress

import numpy as np

from mpec.arrays import Floats, Indices
from mpec.equilibrium.roots import nearby_root
from mpec.equilibrium.system import filled
from mpec.estimation.iterate import Iterate, relaxed_equations
from mpec.solvers.continuation import on_plane
from mpec.solvers.linear import Factor, SingularMatrix, Solver, unit_for
from mpec.solvers.newton import Equations, Root, anderson, newton

CORRECTOR_TOLERANCE, INEXACT_CORRECTOR_TOLERANCE = 1e-11, 1e-6  # Well below the least gains.
# Where the state moves less than this many times as fast as a parameter, no fold is near. The
# parameters can then stay where a step put them, which saves computing their matrices again.
FOLD_SPEED = 5.0
ZERO_PARAMETER = 1e-9  # One this small is zero but for the penalty on a restriction.
VANISHED_JACOBIAN = 1e-8  # A Jacobian that shrinks by this factor in one step has vanished.


def trial(here: Iterate, move: Floats, may_vanish: bool = False) -> Iterate | None:
    """The iterate after a move; None if there is no equilibrium, or no way on from it."""
    there = moved_by(here, move)
    return there if there and leads_on(here, there, may_vanish) else None


def moved_by(
    here: Iterate, move: Floats, start: Iterate | None = None, tolerance: float = 0
) -> Iterate | None:
    """The iterate after a move from `start`, or else from `here`, whose derivatives serve alone.

    Its equations hold only to a `tolerance` that is looser than the usual. A move from another
    `start` fails where the factors of `here` no longer serve.
    """
    usual = CORRECTOR_TOLERANCE if here.problem.is_final else INEXACT_CORRECTOR_TOLERANCE
    with suppress(SingularMatrix):
        guess = snapped(here, (start or here).point + here.tangents @ move)
        point = _corrected(here, guess, max(tolerance, usual), start not in (None, here))
        if point is not None and np.isfinite((there := here.moved(point)).objective):
            return there
    return None


def leads_on(here: Iterate, there: Iterate, may_vanish: bool = False) -> bool:
    """Whether a search that steps from `here` has derivatives to go on with `there`."""
    with suppress(SingularMatrix):
        if np.isfinite(there.jacobian).all():
            # A step may fall onto a branch, such as a symmetric one, that no parameter moves.
            units = unit_for(here.parameter_scale)
            before, after = (np.abs(x.jacobian * units).max(initial=0) for x in (here, there))
            return may_vanish or not after < VANISHED_JACOBIAN * before
    return False


def snapped(here: Iterate, point: Floats) -> Floats:
    """The point, with each parameter that rounding leaves beside a bound or zero exactly there."""
    system, columns = here.system, here.system.parameters
    values, lower, upper = point[columns], system.lower[columns], system.upper[columns]
    if len(system.restrictions):
        is_zero = np.abs(values) < ZERO_PARAMETER * here.parameter_scale
        is_zero &= ~system.in_logs[columns] & (lower <= 0) & (upper >= 0)
        values = np.where(is_zero, 0, values)
    nearest = np.where(values - lower < upper - values, lower, upper)
    return filled(point, columns, np.where(here.at_bound(point), nearest, values))


def corrector_normals(here: Iterate) -> Floats | None:
    """Rows that the corrector moves at right angles to; None if it holds the parameters."""
    moves, columns = relative_moves(here), measured_columns(here)
    if here.system.pairs or np.abs(moves * unit_for(here.parameter_scale)).max() < FOLD_SPEED:
        return None
    normals = np.zeros((moves.shape[1], len(here.point)))
    normals[:, columns] = moves.T / here.scale[columns]
    return normals


def relative_moves(here: Iterate) -> Floats:
    """For a move of the parameters, the relative move of all that counts in its length."""
    columns = measured_columns(here)
    return here.tangents[columns] / here.scale[columns, None]


def measured_columns(here: Iterate) -> Indices:
    """The columns whose moves count in a step's length."""
    system = here.system
    if len(system.states):
        return np.append(system.states, system.parameters)
    # An unknown that leaves its limit of zero need not do so by doubling.
    return np.append(np.setdiff1d(system.unknowns, system.pairs.columns), system.parameters)


def _corrected(
    here: Iterate, guess: Floats, tolerance: float, keeps_factors: bool
) -> Floats | None:
    """The equilibrium near a predicted point, if Newton's method, or Anderson's, finds one."""

    def solved(equations: Equations, start: Floats, solver: Solver, most_jacobians: int) -> Root:
        if keeps_factors:
            return anderson(equations, start, solver, tolerance)
        return newton(
            equations, start, solver=solver, tolerance=tolerance, most_jacobians=most_jacobians
        )

    system, unknowns, parameters = here.system, here.system.unknowns, here.system.parameters
    if (normals := corrector_normals(here)) is None:
        guess = filled(guess, parameters, guess.clip(system.lower, system.upper)[parameters])
        if here.problem.system is not system:  # The step may lead to another piece.
            root = nearby_root(here.problem.system, guess)
            return None if root.failure else root.point
        equations = relaxed_equations(system, unknowns, guess)
        root = solved(equations, guess[unknowns], here.linear.solver, 2)
        return None if root.failure else filled(guess, unknowns, root.point)

    pinned = np.flatnonzero(here.at_bound(guess))
    normals[pinned] = 0
    normals[pinned, parameters[pinned]] = 1

    moving = np.append(unknowns, parameters)
    plane = on_plane(relaxed_equations(system, moving, guess), normals[:, moving], guess[moving])
    root = solved(plane, guess[moving], _BorderedSolver(here, normals), 3)
    point = filled(guess, moving, root.point)
    return None if root.failure else np.where(guess == 0, snapped(here, point), point)


class _BorderedSolver:
    """Solves the equations bordered by `normals`, with the factors that an iterate already has."""

    def __init__(self, here: Iterate, normals: Floats) -> None:
        self._here, self._normals = here, normals
        self._across = Factor(normals @ here.tangents)

    def solve(self, right: Floats, /) -> Floats:
        linear, system = self._here.linear, self._here.system
        along, across = np.split(right, [len(system.equations)])
        move = linear.solve(filled(np.zeros(len(linear.at.values)), system.equations, along))
        move += self._here.tangents @ self._across.solve(across - self._normals @ move)
        return move[np.append(system.unknowns, system.parameters)]
