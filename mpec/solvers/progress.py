"""Tell of a long search as it goes, and end one that has stopped getting closer."""

import logging
import time
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from mpec.algebra.blocked import Blocked
from mpec.arrays import Floats
from mpec.solvers.linear import row_units
from mpec.solvers.newton import Equations

log = logging.getLogger(__name__)

REPORT_SECONDS = 5.0  # Between two lines of progress.
# A method has stalled when its residuals have not halved in so many CPU seconds and Jacobians.
# Small models end by their counts of steps long before, so their results do not depend on time.
STALL_SECONDS, STALL_JACOBIANS = 15.0, 8


class Stalled(Exception):
    """A method has worked for long without getting closer to a root."""


class Ticker:
    """Logs a line now and then. Where no logging is set up, as in a script, it is still seen."""

    def __init__(self) -> None:
        self._last = time.monotonic()

    def report(self, message: str, *values: object) -> None:
        if (now := time.monotonic()) - self._last > REPORT_SECONDS:
            self._last = now
            log.log(logging.INFO if log.hasHandlers() else logging.WARNING, message, *values)


class Watch:
    """Watches the methods that are tried in turn on some equations, from a `start`.

    Attributes:
        closest: The point with the least residuals so far.
        has_stalled: Whether any method has.
    """

    def __init__(self, equations: Equations, start: Floats) -> None:
        self.equations, self._ticker = equations, Ticker()
        self._units: Floats | float = 1.0
        self.closest, self.has_stalled, self._least = start, False, np.inf

    def during(self, method: str) -> Equations:
        """The equations for one `method`, whose Jacobian raises `Stalled` when that has."""
        self._method, self._best, self._steps = method, np.inf, 0
        self._halved = np.inf, time.process_time(), 0
        return replace(self.equations, residual=self._residual, jacobian=self._jacobian)

    def _residual(self, point: Floats) -> Floats:
        residual = self.equations.residual(point)
        with np.errstate(all="ignore"):
            norm = float(np.linalg.norm(residual / self._units))
        if norm < self._least:
            self.closest, self._least = point, norm
        if norm < self._halved[0] / 2:
            self._halved = norm, time.process_time(), self._steps
        self._best = min(self._best, norm)
        return residual

    def _jacobian(self, point: Floats) -> Blocked | csr_array:
        _, since, steps = self._halved
        if time.process_time() - since > STALL_SECONDS and self._steps - steps >= STALL_JACOBIANS:
            self.has_stalled = True
            raise Stalled
        self._steps += 1
        line = "Solving by %s: at step %d, the residuals are %.3g"
        self._ticker.report(line, self._method, self._steps, self._best)
        jacobian = self.equations.jacobian(point)
        if isinstance(self._units, float):
            self._units, self._least = row_units(jacobian, self.equations.scale(point)), np.inf
            self._halved = np.inf, *self._halved[1:]
        return jacobian
