"""A system and an objective as one nonlinear program, in the form that Ipopt is given."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from scipy.sparse import csr_array

from mpec.algebra import Evaluation, Kernel
from mpec.arrays import Floats, Indices
from mpec.equilibrium.system import MERGE_PLACES, System, filled, require_room

Result = TypeVar("Result")


class Minimand(Protocol):
    """A function of a system's point to be minimised, with its exact derivatives."""

    @property
    def hessian_pattern(self) -> csr_array: ...
    def value(self, point: Floats) -> float: ...
    def gradient(self, point: Floats) -> Floats: ...
    def hessian(self, point: Floats) -> csr_array: ...


class ExpressionObjective:
    """An objective that is the single output of a kernel, times `sign`."""

    def __init__(self, kernel: Kernel, sign: float) -> None:
        self._at = cache_last(kernel.at)
        self._weight = np.array([sign])
        self.hessian_pattern = kernel.hessian_pattern

    def value(self, point: Floats) -> float:
        return float(self._weight @ self._at(point).values)

    def gradient(self, point: Floats) -> Floats:
        return self._at(point).gradient(self._weight)

    def hessian(self, point: Floats) -> csr_array:
        return self._at(point).hessian(self._weight)


class EquilibriumProgram:
    """The program of minimising an objective, subject to every row that holds a variable.

    A system with pairs must be `confined`, as their bare sides are left to its bounds.
    """

    def __init__(self, system: System, objective: Minimand) -> None:
        require_room(system, "Ipopt to move all its unknowns", MERGE_PLACES)
        kernel = system.rows.kernel
        self.rows = np.flatnonzero(kernel.rows_reading() & ~system.pairs.is_bare)
        self.lower, self.upper = system.rows.lower[self.rows], system.rows.upper[self.rows]
        self.jacobian_pattern = kernel.jacobian_pattern[self.rows]
        self._at: Callable[[Floats], Evaluation] = cache_last(system.at)
        self._kernel, self._objective = kernel, objective

    @property
    def hessian_pattern(self) -> csr_array:
        return self._kernel.hessian_pattern + self._objective.hessian_pattern

    def objective(self, point: Floats) -> float:
        return self._objective.value(point)

    def gradient(self, point: Floats) -> Floats:
        return self._objective.gradient(point)

    def constraints(self, point: Floats) -> Floats:
        return self._at(point).values[self.rows]

    def jacobian(self, point: Floats) -> csr_array:
        return self._at(point).jacobian[self.rows]

    def hessian(self, point: Floats, weight: float, multipliers: Floats) -> csr_array:
        at = self._at(point)
        weights = np.zeros(len(at.values))
        weights[self.rows] = multipliers
        return at.hessian(weights) + weight * self._objective.hessian(point)


def bounds_for(system: System, point: Floats, moving: Indices) -> tuple[Floats, Floats]:
    """Ipopt's bounds: the system's for the `moving` columns, with the rest held as in `point`."""
    return filled(point, moving, system.lower[moving]), filled(point, moving, system.upper[moving])


def cache_last(function: Callable[[Floats], Result]) -> Callable[[Floats], Result]:
    """Keep the latest result: Ipopt asks for a value, a gradient and a Hessian at one point."""
    latest: dict[bytes, Result] = {}

    def cached(point: Floats) -> Result:
        key = point.tobytes()
        if key not in latest:
            latest.clear()
            latest[key] = function(point)
        return latest[key]

    return cached
