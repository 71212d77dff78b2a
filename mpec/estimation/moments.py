"""The targeted moments as one function of the point, with its exact derivatives.

Most moments are rows of one kernel. Those of `Instruments` are a constant matrix times the kernel
of their residual, so they cost no more than the residual itself.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from mpec.algebra import Evaluation, Kernel
from mpec.algebra.blocked import Blocked
from mpec.algebra.kernel import Composed
from mpec.arrays import Floats, Indices
from mpec.estimation.instruments import Instruments


class Instrumented(NamedTuple):
    """The `kernel` of a `source`'s residual, and the `rows` of its moments among all."""

    source: Instruments
    kernel: Kernel
    rows: Indices


class MomentKernel:
    """The moments of a `plain` kernel, which gives zero in the rows of each `instrumented`."""

    def __init__(self, plain: Kernel, instrumented: Sequence[Instrumented]) -> None:
        self.plain, self.instrumented = plain, instrumented
        self.kernels = [plain, *(each.kernel for each in instrumented)]

    def at(self, point: Floats, ranks: Floats) -> "Moments":
        return Moments(self.instrumented, *(each.at(point, ranks) for each in self.kernels))

    @property
    def hessian_pattern(self) -> csr_array:
        return sum((each.hessian_pattern for each in self.kernels[1:]), self.plain.hessian_pattern)

    @property
    def jacobian_pattern(self) -> csr_array:
        pattern = self.plain.jacobian_pattern
        for _, kernel, rows in self.instrumented:
            read = np.zeros((len(rows), kernel.size))
            read[:, kernel.columns_read()] = 1
            pattern = pattern + _in_rows(read, rows, pattern.shape[0])
        return pattern


class Moments(Composed):
    """A `MomentKernel` at one point. `residuals` has the evaluation of each instrumented one."""

    def __init__(
        self, instrumented: Sequence[Instrumented], plain: Evaluation, *residuals: Evaluation
    ) -> None:
        self._plain, self.residuals = plain, residuals
        pairs = zip(instrumented, residuals, strict=True)
        self._parts = [(each.rows, each.source.summing, at) for each, at in pairs]
        self.values = plain.values.copy()
        with np.errstate(all="ignore"):
            for rows, summing, at in self._parts:
                self.values[rows] = summing @ at.values

    @property
    def residual_values(self) -> Floats:
        """The values of all the `residuals`, one after another."""
        return np.concatenate([at.values for at in self.residuals])

    def residuals_times(self, vectors: Floats) -> Floats:
        """Likewise the product of their Jacobian with `vectors`."""
        return np.concatenate([at.times(vectors) for at in self.residuals])

    @cached_property
    def blocked_jacobian(self) -> Blocked:
        total = self._plain.blocked_jacobian
        for rows, summing, at in self._parts:
            total = total + _in_rows(at.gradient(summing.T).T, rows, len(self.values))
        return total

    def times(self, vectors: Floats) -> Floats:
        total = self._plain.times(vectors)
        with np.errstate(all="ignore"):
            for rows, summing, at in self._parts:
                total[rows] = summing @ at.times(vectors)
        return total

    def gradient(self, weights: Floats) -> Floats:
        parts = (at.gradient(summing.T @ weights[rows]) for rows, summing, at in self._parts)
        return sum(parts, self._plain.gradient(weights))

    def hessian(self, weights: Floats) -> csr_array:
        parts = (at.hessian(weights[rows] @ summing) for rows, summing, at in self._parts)
        return sum(parts, self._plain.hessian(weights))

    def hessian_times(self, weights: Floats, vectors: Floats) -> Floats:
        total = self._plain.hessian_times(weights, vectors)
        for rows, summing, at in self._parts:
            total = total + at.hessian_times(weights[rows] @ summing, vectors)
        return total


def _in_rows(matrix: Floats, rows: Indices, count: int) -> csr_array:
    """A matrix of `count` rows, which is zero outside `rows`."""
    return eye_array(count, format="csr")[:, rows] @ csr_array(matrix)
