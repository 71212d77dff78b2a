"""Complementarity for Ipopt: Scholtes's relaxation, driven to zero.

The conditions a ≥ 0, b ≥ 0 and ab = 0 leave no interior, which an interior-point method needs. So
Ipopt gets ab ≤ t, with the sides in units of their size, for a t that falls from one run to the
next. The last run shows which side of each pair binds, and that piece is then solved exactly.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from mpec.algebra.complementarity import FIRST, SECOND, THIRD
from mpec.arrays import Floats, Indices
from mpec.equilibrium.programs import EquilibriumProgram, Minimand
from mpec.equilibrium.system import System
from mpec.solvers.ipopt import Optimum

# The values of t. At the last, both sides of a degenerate pair are 1e-4 of their size.
RELAXATIONS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8)
# From a loose one the objective leads, and from a tight one the start. They can end at two optima.
LOOSE, TIGHT = 1.0, 1e-3

# Runs Ipopt on a program from a point, with further options, given the sizes of the program's rows.
Run = Callable[[EquilibriumProgram, Floats, dict[str, Any], Floats], Optimum]


class RelaxedProgram(EquilibriumProgram):
    """Adds a row for each product of two sides, given the `sizes` of the system's rows."""

    def __init__(self, system: System, objective: Minimand, sizes: Floats) -> None:
        super().__init__(system, objective)
        sides = system.pairs.rows[system.pairs.rows[:, SECOND] >= 0]
        pairs, places = np.nonzero(sides[:, [FIRST, THIRD]] >= 0)
        self._left, self._right = (
            sides[pairs, np.array([FIRST, THIRD])[places]],
            sides[pairs, SECOND],
        )
        # At an upper limit, the second side is negative.
        self._factors = np.where(places, -1, 1) / (sizes[self._left] * sizes[self._right])
        pattern = system.rows.kernel.jacobian_pattern
        self._patterns = left, right = pattern[self._left], pattern[self._right]
        self.jacobian_pattern = vstack([self.jacobian_pattern, left + right], format="csr")
        self.lower = np.append(self.lower, np.full(len(pairs), -np.inf))
        self.upper = np.append(self.upper, np.zeros(len(pairs)))
        self.sizes = np.append(sizes[self.rows], np.ones(len(pairs)))

    def relax(self, limit: float) -> None:
        self.upper[len(self.rows) :] = limit

    @property
    def hessian_pattern(self) -> csr_array:
        across = self._patterns[0].T @ self._patterns[1]
        return super().hessian_pattern + across + across.T

    def constraints(self, point: Floats) -> Floats:
        values = self._at(point).values
        products = self._factors * values[self._left] * values[self._right]
        return np.append(values[self.rows], products)

    def jacobian(self, point: Floats) -> csr_array:
        at, left, right = self._at(point), self._left, self._right
        products = diags_array(self._factors * at.values[right]) @ at.jacobian[left]
        products += diags_array(self._factors * at.values[left]) @ at.jacobian[right]
        return vstack([at.jacobian[self.rows], products], format="csr")

    def hessian(self, point: Floats, weight: float, multipliers: Floats) -> csr_array:
        at, left, right = self._at(point), self._left, self._right
        weights, prices = np.zeros(len(at.values)), self._factors * multipliers[len(self.rows) :]
        weights[self.rows] = multipliers[: len(self.rows)]
        np.add.at(weights, left, prices * at.values[right])
        np.add.at(weights, right, prices * at.values[left])
        across = at.jacobian[left].T @ diags_array(prices) @ at.jacobian[right]
        return at.hessian(weights) + across + across.T + weight * self._objective.hessian(point)


def relaxed_optimum(
    system: System,
    objective: Minimand,
    start: Floats,
    sizes: Floats,
    run: Run,
    first: float = LOOSE,
) -> tuple[Optimum, Indices]:
    """The optimum of the tightest relaxation that Ipopt solves, and the active set there.

    The `first` relaxation is the loosest.
    """
    program, point = RelaxedProgram(system, objective, sizes), start
    best: Optimum | None = None
    for limit in (each for each in RELAXATIONS if each <= first):
        program.relax(limit)
        # A later run starts beside its optimum, where a large barrier would push it away.
        push = min(limit, 1e-2)
        near = {"mu_init": limit / 10, "bound_push": push, "bound_frac": push}
        found = run(program, point, near if best else {}, program.sizes)
        if found.optimality.solved:
            best, point = found, found.point
    found = best or found
    return found, system.pairs.least(system.at(found.point).values / sizes)
