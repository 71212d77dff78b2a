"""Ipopt's verdict on a point, and its run on the whole problem from one that is not yet optimal.

Where the equations hold and their Jacobian is regular, the optimality conditions of the *whole*
problem, in parameters and unknowns together, are those of the *reduced* one, in the parameters
alone. So Ipopt tests a point on that, which spares it the entries of the Jacobian.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from mpec.arrays import Floats
from mpec.equilibrium.linearisation import Eigenmode, linearised
from mpec.equilibrium.programs import EquilibriumProgram, bounds_for, cache_last
from mpec.equilibrium.system import filled
from mpec.estimation.corrector import snapped
from mpec.estimation.iterate import Iterate
from mpec.estimation.lifting import Lifted
from mpec.estimation.objective import Objective
from mpec.solvers.ipopt import Optimality, Optimum, Program, minimise
from mpec.solvers.linear import SingularMatrix, largest_entries, row_units, unit_for

# How far one run may move a parameter, for its size. Farther off, Ipopt leaves the equilibrium.
IPOPT_RADIUS = 0.25
MOST_IPOPT_ITERATIONS = 40  # It starts beside the optimum, and needs few or none.
KKT_TOLERANCE, FEASIBILITY_TOLERANCE = 1e-8, 1e-9
OPTIONS = {
    "tol": KKT_TOLERANCE,
    # The scaled `tol` governs; these unscaled ones would depend on the units of the weights.
    "dual_inf_tol": 1e20,
    "compl_inf_tol": 1e20,
}


def confirmation(here: Iterate) -> Optimality | None:
    """Ipopt's verdict on the reduced problem, if it finds an iterate optimal as it stands."""
    system, at, columns = here.system, here.linear.at, here.system.parameters
    errors = np.abs(at.values[system.equations])
    units = row_units(at.blocked_jacobian, here.fine_scale)[system.equations]
    if not (errors <= FEASIBILITY_TOLERANCE * units).all():
        return None
    if (snapped(here, here.point) != here.point).any():  # It has yet to be put on a bound.
        return None
    program, rows = _Reduced(here), here.constraint_multipliers()[here.is_active]
    bounds = np.where(here.at_bound(), -(program.slopes + rows @ program.normals), 0)
    options = {"constr_viol_tol": FEASIBILITY_TOLERANCE, "obj_scaling_factor": 1 / here.size}
    lower, upper = _trust_region(here)
    verdict = minimise(
        program,
        here.point[columns],
        (lower[columns], upper[columns]),
        OPTIONS | options | {"max_iter": 0},
        multipliers=(rows, bounds),
        scales=(_column_sizes(here)[columns], np.ones(len(rows))),
    ).optimality
    largest = float(errors.max(initial=verdict.primal_infeasibility))
    return replace(verdict, primal_infeasibility=largest) if verdict.solved else None


def run_ipopt(start: Iterate) -> tuple[Floats, Optimality, list[str]]:
    """Ipopt's last point, its verdict, and the parameters at the edge of its trust region."""
    system, point = start.system, start.point
    program, scale = _Program(start), start.fine_scale
    rows, dynamic, bounds = start.multipliers
    row_sizes = largest_entries(program.jacobian(point) * scale, axis=1)
    units = unit_for(row_sizes)
    options = OPTIONS | {
        "max_iter": MOST_IPOPT_ITERATIONS,
        "constr_viol_tol": FEASIBILITY_TOLERANCE * float(units.max(initial=1)),
    }
    optimum = program.minimand.minimise(
        program,
        point,
        _trust_region(start),
        options,
        size=start.size,
        multipliers=(np.append(rows[program.rows], dynamic), bounds),
        scales=(_column_sizes(start), np.where(units == 1, np.maximum(row_sizes, 1), units / 10)),
    )
    at_edge = (np.abs(optimum.point - point) / scale)[system.parameters] > 0.99 * IPOPT_RADIUS
    return optimum.point, optimum.optimality, [system.free[k] for k in np.flatnonzero(at_edge)]


def _trust_region(here: Iterate) -> tuple[Floats, Floats]:
    system, point, radius = here.system, here.point, IPOPT_RADIUS * here.fine_scale
    parameters, (lower, upper) = system.parameters, bounds_for(system, point, system.unknowns)
    lower[parameters] = np.maximum(system.lower, point - radius)[parameters]
    upper[parameters] = np.minimum(system.upper, point + radius)[parameters]
    return lower, upper


def _column_sizes(here: Iterate) -> Floats:
    """Parameters that nearly cancel are far larger than the change in one that spoils the fit."""
    scale, parameters = here.fine_scale, here.system.parameters
    effects = np.linalg.norm(here.jacobian, axis=0) * scale[parameters] / np.sqrt(here.size)
    return filled(scale, parameters, scale[parameters] / unit_for(effects).clip(min=1))


class _Reduced:
    """The reduced problem to first order around an iterate: all that its optimality depends on.

    A constraint that is not active holds with room to spare, has no multiplier, and is left out.
    """

    def __init__(self, here: Iterate) -> None:
        self._here, self._centre = here, here.point[here.system.parameters]
        self._values = here.constraints[here.is_active]
        self.slopes = here.fit.gradient @ here.tangents
        self.normals = np.zeros((0, len(self._centre)))
        if len(self._values):
            self.normals = here.constraint_jacobian[here.is_active]
        self.lower, self.upper = np.full(len(self._values), -np.inf), np.zeros(len(self._values))
        self.jacobian_pattern = csr_array(np.ones(self.normals.shape))
        self.hessian_pattern = csr_array(2 * self._centre.shape)

    def objective(self, point: Floats) -> float:
        return self._here.objective + float(self.slopes @ (point - self._centre))

    def gradient(self, point: Floats) -> Floats:
        return self.slopes

    def constraints(self, point: Floats) -> Floats:
        return self._values + self.normals @ (point - self._centre)

    def jacobian(self, point: Floats) -> csr_array:
        return csr_array(self.normals)

    def hessian(self, point: Floats, weight: float, multipliers: Floats) -> csr_array:
        return self.hessian_pattern


class HeldRanks:
    """The objective as Ipopt calls it, with the ranks held as they are at `point`.

    With instruments it lacks the moments, which `minimise` puts back in their lifted form.
    """

    def __init__(self, objective: Objective, point: Floats) -> None:
        self._objective, self._is_lifted = objective, bool(objective.instrumented)
        self.hold(point)

    def hold(self, point: Floats) -> Floats:
        """Hold the ranks of another point from now on, and give them."""
        ranks = self._objective.system.ranks(point)
        self._at = cache_last(lambda point: self._objective.at(point, ranks))
        return ranks

    def minimise(
        self,
        program: Program,
        start: Floats,
        bounds: tuple[Floats, Floats],
        options: dict[str, Any],
        *,
        size: float,
        scales: tuple[Floats, Floats],
        multipliers: tuple[Floats, Floats] | None = None,
    ) -> Optimum:
        """Run Ipopt on a `program` that has this objective, whose typical value is `size`."""
        options = options | {"obj_scaling_factor": 1 / size}
        if self._is_lifted:
            lifted = Lifted(program, self._objective, self._at, size)
            return lifted.minimise(start, bounds, options, scales, multipliers)
        return minimise(program, start, bounds, options, multipliers=multipliers, scales=scales)

    @property
    def hessian_pattern(self) -> csr_array:
        return self._objective.hessian_pattern(squared=not self._is_lifted)

    def value(self, point: Floats) -> float:
        fit = self._at(point)
        return sum(table.terms.deviance for table in fit.tables) if self._is_lifted else fit.value

    def gradient(self, point: Floats) -> Floats:
        fit = self._at(point)
        return sum((x.gradient for x in fit.tables), 0 * point) if self._is_lifted else fit.gradient

    def hessian(self, point: Floats) -> csr_array:
        fit, zero = self._at(point), csr_array((len(point), len(point)))
        return sum((x.hessian() for x in fit.tables), zero) if self._is_lifted else fit.hessian()


class _Program(EquilibriumProgram):
    """Adds a row for each dynamic constraint.

    An eigenvalue's row has its exact value and gradient, and its curvature along the equilibrium.
    """

    def __init__(self, start: Iterate) -> None:
        system = start.system
        self.minimand = HeldRanks(start.problem.objective, start.point)
        super().__init__(system, self.minimand)
        self._start, self._count = start, len(start.modes)
        self._planes = [start.problem.rate_plane] if start.problem.rate_plane else []
        self._linear = cache_last(lambda point: linearised(system, point))
        added = np.ones(start.dynamic_gradients.shape)
        self.jacobian_pattern = vstack([self.jacobian_pattern, csr_array(added)], format="csr")
        columns, size = system.parameters, len(start.point)
        self._embedding = eye_array(size, format="csr")[columns]
        self._gradients = cache_last(self._mode_gradients)
        self.lower = np.append(self.lower, np.full(len(added), -np.inf))
        self.upper = np.append(self.upper, np.zeros(len(added)))

    @property
    def hessian_pattern(self) -> csr_array:
        block = np.full(2 * self._embedding.shape[:1], float(self._count + len(self._planes)))
        return super().hessian_pattern + self._embedded(block)

    def constraints(self, point: Floats) -> Floats:
        bound = self._start.problem.eigenvalue_bound or 0
        modes = [mode.eigenvalue.real - bound for mode in self._modes(point)]
        planes = [plane.constraints(point) for plane in self._planes]
        return np.hstack([super().constraints(point), modes or [np.nan] * self._count, *planes])

    def jacobian(self, point: Floats) -> csr_array:
        added = np.vstack([self._gradients(point), *(x.gradients(point) for x in self._planes)])
        return vstack([super().jacobian(point), csr_array(added)], format="csr")

    def hessian(self, point: Floats, weight: float, multipliers: Floats) -> csr_array:
        exact, added = np.split(multipliers, [len(self.rows)])
        hessian = super().hessian(point, weight, exact)
        for mode, multiplier in zip(self._modes(point), added, strict=False):
            linear = self._linear(point)
            curvature = linear.held.curvature(mode, linear.sensitivity())
            if np.isfinite(curvature).all():  # A defective eigenvalue has none.
                hessian = hessian + self._embedded(multiplier * curvature)
        for plane in self._planes:
            curvature = plane.hessian(self._linear(point).sensitivity())
            hessian = hessian + self._embedded(added[self._count :].sum() * curvature)
        return hessian

    def _embedded(self, block: Floats) -> csr_array:
        return self._embedding.T @ csr_array(block) @ self._embedding

    def _mode_gradients(self, point: Floats) -> Floats:
        gradients = np.full((self._count, len(point)), np.nan)
        for row, mode in enumerate(self._modes(point)):
            gradients[row] = self._linear(point).held.gradient(mode)
        return gradients

    def _modes(self, point: Floats) -> list[Eigenmode]:
        """The leading modes; the last is repeated if two have merged into a complex pair."""
        try:
            modes = self._linear(point).held.modes if self._count else []
        except SingularMatrix:
            return []
        return (modes + modes[-1:] * self._count)[: self._count]
