"""Hand the whole problem to Ipopt: parameters, unknowns and every limit together."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from mpec.arrays import Floats
from mpec.equilibrium.linearisation import Eigenmode, Linearisation
from mpec.equilibrium.optimisation import EquilibriumProgram, cache_last
from mpec.equilibrium.system import filled
from mpec.estimation.iterate import Iterate
from mpec.estimation.objective import FitObjective
from mpec.solvers.ipopt import Optimality, minimise
from mpec.solvers.linear import SingularMatrix, unit_for

# How far one run of Ipopt may move a parameter, relative to its size.
LEASH = 0.25
MOST_ITERATIONS = 40
TOLERANCE = 1e-8


@dataclass(frozen=True)
class Finish:
    """`leashed` names the parameters that would have moved farther."""

    point: Floats
    optimality: Optimality
    leashed: list[str]


def finish(start: Iterate) -> Finish:
    system, point = start.system, start.point
    program, scale = _Program(start), start.fine_scale
    parameters, unknowns = system.parameters, system.unknowns
    lower, upper = (filled(point, unknowns, b[unknowns]) for b in (system.lower, system.upper))
    lower[parameters] = np.maximum(system.lower, point - LEASH * scale)[parameters]
    upper[parameters] = np.minimum(system.upper, point + LEASH * scale)[parameters]

    rows, dynamic, bounds = start.multipliers
    row_sizes = abs(program.jacobian(point) * scale).max(axis=1).toarray().ravel()
    units = unit_for(row_sizes)
    options = {
        "tol": TOLERANCE,
        "max_iter": MOST_ITERATIONS,
        "obj_scaling_factor": 1 / start.size,
        # The scaled `tol` governs; these unscaled ones would depend on the units of the weights.
        "dual_inf_tol": 1e20,
        "compl_inf_tol": 1e20,
        "constr_viol_tol": TOLERANCE / 10 * float(units.max(initial=1)),
    }
    optimum = minimise(
        program,
        point,
        (lower, upper),
        options,
        multipliers=(np.append(rows[program.rows], dynamic), bounds),
        scales=(
            _stiffened(start, scale),
            np.where(units == 1, np.maximum(row_sizes, 1), units / 10),
        ),
    )
    moved = (np.abs(optimum.point - point) / scale)[parameters]
    leashed = [name for name, move in zip(system.free, moved, strict=True) if move > 0.99 * LEASH]
    return Finish(optimum.point, optimum.optimality, leashed)


def _stiffened(start: Iterate, scale: Floats) -> Floats:
    """Parameters that nearly cancel are far larger than the change in one that spoils the fit."""
    columns = start.system.parameters
    effects = np.linalg.norm(start.gap_slopes, axis=0) * scale[columns] / np.sqrt(start.size)
    return filled(scale, columns, scale[columns] / unit_for(effects).clip(min=1))


class _Program(EquilibriumProgram):
    """Adds a row for each eigenvalue near its ceiling, and one for the fence.

    An eigenvalue's row has its exact value and gradient. Its curvature would take the model's
    third derivatives, so Ipopt is given a symmetric rank-one estimate in the parameters instead.
    That affects how fast it converges, but not where.
    """

    def __init__(self, start: Iterate) -> None:
        system = start.system
        super().__init__(system, FitObjective(start.problem.fit, start.point))
        self._start, self._count = start, len(start.modes)
        self._linear = cache_last(lambda point: Linearisation(system, point))
        added = np.zeros(start.dynamic_gradients.shape)
        added[:, system.parameters] = added[: self._count, system.unknowns] = 1
        self.jacobian_pattern = vstack([self.jacobian_pattern, csr_array(added)], format="csr")
        columns, size = system.parameters, len(start.point)
        self._embedding = eye_array(size, format="csr")[columns]
        self._curvature = np.zeros((len(columns), len(columns)))
        self._previous: tuple[Floats, Floats] | None = None
        self._slopes = cache_last(self._mode_gradients)
        self.lower = np.append(self.lower, np.full(len(added), -np.inf))
        self.upper = np.append(self.upper, np.zeros(len(added)))

    @property
    def hessian_pattern(self) -> csr_array:
        learnt = np.full(self._curvature.shape, float(self._count))
        return super().hessian_pattern + self._embedded(learnt)

    def constraints(self, point: Floats) -> Floats:
        start = self._start
        excess = start.dynamic_excess + start.dynamic_gradients @ (point - start.point)
        modes, ceiling = self._modes(point), start.problem.ceiling or 0
        excess[: self._count] = [mode.eigenvalue.real - ceiling for mode in modes] or np.nan
        return np.append(super().constraints(point), excess)

    def jacobian(self, point: Floats) -> csr_array:
        added = np.vstack([self._slopes(point), self._start.dynamic_gradients[self._count :]])
        return vstack([super().jacobian(point), csr_array(added)], format="csr")

    def hessian(self, point: Floats, weight: float, multipliers: Floats) -> csr_array:
        exact, added = np.split(multipliers, [len(self.rows)])
        if self._count:
            self._learn_curvature(point, added[: self._count])
        return super().hessian(point, weight, exact) + self._embedded(self._curvature)

    def _learn_curvature(self, point: Floats, prices: Floats) -> None:
        parameters, slopes = point[self._start.system.parameters], self._slopes(point)
        if self._previous is not None:
            step = parameters - self._previous[0]
            change = prices @ (slopes - self._previous[1]) @ self._linear(point).sensitivity()
            surprise = change - self._curvature @ step
            if abs(surprise @ step) > 1e-4 * np.linalg.norm(surprise) * np.linalg.norm(step):
                self._curvature += np.outer(surprise, surprise) / (surprise @ step)
        self._previous = parameters, slopes

    def _embedded(self, block: Floats) -> csr_array:
        return self._embedding.T @ csr_array(block) @ self._embedding

    def _mode_gradients(self, point: Floats) -> Floats:
        gradients = np.full((self._count, len(point)), np.nan)
        for row, mode in enumerate(self._modes(point)):
            gradients[row] = self._linear(point).gradient(mode)
        return gradients

    def _modes(self, point: Floats) -> list[Eigenmode]:
        """The leading modes; the last is repeated if two have merged into a complex pair."""
        try:
            modes = self._linear(point).modes if self._count else []
        except SingularMatrix:
            return []
        return (modes + modes[-1:] * self._count)[: self._count]
