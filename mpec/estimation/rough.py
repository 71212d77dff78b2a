"""A stand-in objective for a start that is far from the data.

Shares and flows are exponential in the parameters. Where the model gives almost none, the true
objective is flat, and where it gives far too much, that one moment drowns the rest. The logarithm
of model over data has neither fault. A light pull towards the starting values keeps parameters
that hardly matter yet from wandering off.
"""

import numpy as np

from mpec.algebra import Evaluation
from mpec.arrays import Floats
from mpec.estimation.fit import Fit

PULL = 1.0


class RoughFit:
    """Log gaps for the moments that have their target's sign at `point`, else relative gaps.

    The pull towards `origin` is in units of `scale`.
    """

    def __init__(self, fit: Fit, point: Floats, origin: Floats, scale: Floats) -> None:
        self._used = np.flatnonzero((fit.data != 0) & (np.abs(fit.root).max(axis=0) > 0))
        self._data = fit.data.to_numpy()[self._used]
        self._in_logs = fit.at(point).moments.values[self._used] / self._data > 0
        self._columns = fit.system.parameters
        self._origin = origin[self._columns]
        self._pull = PULL / scale[self._columns]

    def misses(self, at: Evaluation) -> Floats:
        ratios = at.values[self._used] / self._data
        with np.errstate(all="ignore"):
            return np.where(self._in_logs, np.log(ratios), ratios - 1)

    def gaps(self, at: Evaluation, point: Floats) -> Floats:
        return np.append(self.misses(at), self._pull * (point[self._columns] - self._origin))

    def gap_slopes(self, at: Evaluation, moment_slopes: Floats) -> Floats:
        sizes = np.where(self._in_logs, at.values[self._used], self._data)
        with np.errstate(all="ignore"):
            return np.vstack([moment_slopes[self._used] / sizes[:, None], np.diag(self._pull)])
