"""The exponential Adams method for ds/dt = F(s) − s, which needs no derivative.

A step integrates the equation exactly, with a polynomial in time through the latest values of F in
place of F. It predicts from the past values, finds F there, and corrects. Where F responds little
to the state, the steps are far longer than those of a method that approximates the whole motion.
The method is explicit, so it gives up on a stiff motion, and on one that goes on for long.
"""

from collections.abc import Callable

import numpy as np

from mpec.arrays import Floats

ORDER = 2  # So many past values make a prediction. With more, only short steps are stable.
FIRST_STEP, LONGEST_STEP = 0.1, 1.5  # In a unit of time, a state closes most of its gap to F.
# It gives up after so many values of F. After the second number, a step below the third is stiff.
MOST_VALUES, STARTING_VALUES, STIFF_STEP = 80, 12, 0.03
# Gauss-Legendre quadrature on [−1, 1], exact to rounding over the longest step.
NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)


class ExponentialAdams:
    """An integrator that stands at `state`, at `time`.

    Args:
        target: F, which is not finite where it is not defined.
        start: The state at time zero.
        first: F there.
        allowed: The error allowed in a step to a given state, as a root mean square.
    """

    def __init__(
        self,
        target: Callable[[Floats], Floats],
        start: Floats,
        first: Floats,
        allowed: Callable[[Floats], Floats],
    ) -> None:
        self.time, self.state = 0.0, start
        self._target, self._allowed = target, allowed
        self._past, self._step, self._values = [(0.0, first)], FIRST_STEP, 0

    def advance(self) -> bool:
        """Take a step; False if it gives up."""
        while self._values < (MOST_VALUES if self._step > STIFF_STEP else STARTING_VALUES):
            with np.errstate(all="ignore"):
                predicted = self._integrated(self._past)
                self._values += 1
                known = [*self._past, (self.time + self._step, self._target(predicted))]
                corrected = self._integrated(known)
                error = np.sqrt(np.mean(((corrected - predicted) / self._allowed(predicted)) ** 2))
            if not np.isfinite(error):
                break
            self._step *= np.clip(0.8 * max(error, 1e-9) ** (-1 / len(known)), 0.1, 2)
            self._step = min(self._step, LONGEST_STEP)
            if error <= 1:
                self.time, self.state, self._past = known[-1][0], corrected, known[-ORDER:]
                return True
        return False

    def _integrated(self, known: list[tuple[float, Floats]]) -> Floats:
        """The state after the step, were F the polynomial through these times and values."""
        times = (np.array([time for time, _ in known]) - self.time) / self._step
        shares = (NODES + 1) / 2
        decayed = NODE_WEIGHTS * np.exp(self._step * (shares - 1)) * self._step / 2
        weights = np.linalg.solve(np.vander(times).T, decayed @ np.vander(shares, len(times)))
        # Term by term, so that states which are equal stay exactly so.
        moves = (w * (value - self.state) for w, (_, value) in zip(weights, known, strict=True))
        return sum(moves, self.state)
