"""Ipopt's program with the moments as further variables, as Dubé, Fox and Su (2012) state it.

An instrument's moment reads every row of its residual, so the Hessian of its square is dense. The
*lifted* program minimises |r|² subject to r = C (model − data). That adds a few dense rows to the
Jacobian, and keeps the Hessian as sparse as the model.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import block_array, block_diag, csr_array, eye_array

from mpec.arrays import Floats
from mpec.estimation.objective import Fit, Objective
from mpec.solvers.ipopt import Optimum, Program, minimise


class Lifted:
    """A `program` whose objective lacks the moments of `objective`, with those put back.

    `fit` evaluates that objective. r is in units of the root of its typical `size`.
    """

    def __init__(
        self, program: Program, objective: Objective, fit: Callable[[Floats], Fit], size: float
    ) -> None:
        self._program, self._fit, self._size = program, fit, size
        self._root, self._count = objective.root / np.sqrt(size), len(objective.root)
        self.lower, self.upper = (
            np.pad(x, (0, self._count)) for x in (program.lower, program.upper)
        )
        rows = csr_array(np.abs(self._root)) @ objective.kernel.jacobian_pattern
        self.jacobian_pattern = abs(self._stacked(program.jacobian_pattern, rows))

    def minimise(
        self,
        start: Floats,
        bounds: tuple[Floats, Floats],
        options: Mapping[str, Any],
        scales: tuple[Floats, Floats],
        multipliers: tuple[Floats, Floats] | None,
    ) -> Optimum:
        """Ipopt's optimum, with arguments and a result that are those of the plain program."""
        added, ones = self._residuals(start), np.ones(self._count)
        if multipliers:
            rows, limits = multipliers
            multipliers = np.append(rows, 2 * self._size * added), np.append(limits, 0 * ones)
        found = minimise(
            self,
            np.append(start, added),
            (np.append(bounds[0], -np.inf * ones), np.append(bounds[1], np.inf * ones)),
            options,
            multipliers=multipliers,
            scales=(np.append(scales[0], ones), np.append(scales[1], ones)),
        )
        point, prices = self._split(found.point)[0], self._split(found.multipliers)[0]
        return replace(found, point=point, multipliers=prices)

    @property
    def hessian_pattern(self) -> csr_array:
        return block_diag([self._program.hessian_pattern, eye_array(self._count)], format="csr")

    def objective(self, point: Floats) -> float:
        own, added = self._split(point)
        return self._program.objective(own) + self._size * float(added @ added)

    def gradient(self, point: Floats) -> Floats:
        own, added = self._split(point)
        return np.append(self._program.gradient(own), 2 * self._size * added)

    def constraints(self, point: Floats) -> Floats:
        own, added = self._split(point)
        return np.append(self._program.constraints(own), self._residuals(own) - added)

    def jacobian(self, point: Floats) -> csr_array:
        own, _ = self._split(point)
        rows = csr_array(self._root) @ self._fit(own).moments.jacobian
        return self._stacked(self._program.jacobian(own), rows)

    def hessian(self, point: Floats, weight: float, multipliers: Floats) -> csr_array:
        (own, _), (rows, added) = self._split(point), self._split(multipliers)
        of_moments = self._fit(own).moments.hessian(added @ self._root)
        of_added = 2 * weight * self._size * eye_array(self._count)
        return block_diag([self._program.hessian(own, weight, rows) + of_moments, of_added], "csr")

    def _residuals(self, point: Floats) -> Floats:
        return self._fit(point).residuals / np.sqrt(self._size)

    def _split(self, vector: Floats) -> tuple[Floats, Floats]:
        return vector[: -self._count], vector[-self._count :]

    def _stacked(self, own: csr_array, added: csr_array) -> csr_array:
        return block_array([[own, None], [added, -eye_array(self._count)]], format="csr")
