"""A stand-in objective for a start that is far from the data.

Shares and flows are exponential in the parameters. Where the model gives almost none, the true
objective is flat, and where it gives far too much, that one moment drowns the rest. The logarithm
of model over data has neither fault, so the search first reduces that.
"""

import numpy as np

from mpec.algebra import Evaluation
from mpec.arrays import Floats
from mpec.estimation.fit import Fit


class RoughFit:
    """Log gaps for the moments that have their target's sign in `at`; relative gaps for others."""

    size = 1.0

    def __init__(self, fit: Fit, at: Evaluation) -> None:
        self._used = np.flatnonzero((fit.data != 0) & (np.abs(fit.root).max(axis=0) > 0))
        self._data = fit.data.to_numpy()[self._used]
        self._in_logs = self._ratios(at) > 0

    def gaps(self, at: Evaluation) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(self._in_logs, np.log(self._ratios(at)), self._ratios(at) - 1)

    def gap_slopes(self, at: Evaluation, moment_slopes: Floats) -> Floats:
        sizes = np.where(self._in_logs, at.values[self._used], self._data)
        with np.errstate(all="ignore"):
            return moment_slopes[self._used] / sizes[:, None]

    def _ratios(self, at: Evaluation) -> Floats:
        return at.values[self._used] / self._data
