"""The exponential Adams method for ds/dt = F(s) − s, which needs no derivative.

A step integrates the equation exactly, with a polynomial in time through the latest values of F in
place of F. It predicts from the past values, finds F there, and corrects. Where F responds little
to the state, the steps are far longer than those of a method that approximates the whole motion.
Where F is nearly a known linear function, only the *remainder* need be such a polynomial.
The method is explicit, so it gives up on a stiff motion, and on one that goes on for long.
"""

from collections.abc import Callable

import numpy as np

from mpec.arrays import Floats

ORDER = 2  # So many past values make a prediction. With more, only short steps are stable.
FIRST_STEP, LONGEST_STEP = 0.1, 1.5  # In a unit of time, a state closes most of its gap to F.
# It gives up after so many values of F. After the second number, a step below the third is stiff.
MOST_VALUES, STARTING_VALUES, STIFF_STEP = 80, 12, 0.03
MOST_TERMS, LAST_TERM = 60, 1e-3  # A step's series ends at this share of the error allowed.


class ExponentialAdams:
    """An integrator that stands at `state`, at `time`.

    Args:
        target: F, which is not finite where it is not defined.
        start: The state at time zero.
        first: F there.
        allowed: The error allowed in a step to a given state, as a root mean square.
        linear: A linear function that F is near to, but for a constant.
    """

    def __init__(
        self,
        target: Callable[[Floats], Floats],
        start: Floats,
        first: Floats,
        allowed: Callable[[Floats], Floats],
        linear: Callable[[Floats], Floats] = np.zeros_like,
    ) -> None:
        self.time, self.state = 0.0, start
        self._target, self._allowed, self._linear = target, allowed, linear
        self._past, self._step, self._values = [(0.0, first - linear(start))], FIRST_STEP, 0

    def advance(self) -> bool:
        """Take a step; False if it gives up."""
        while self._values < (MOST_VALUES if self._step > STIFF_STEP else STARTING_VALUES):
            with np.errstate(all="ignore"):
                predicted = self._integrated(self._past)
                self._values += 1
                remainder = self._target(predicted) - self._linear(predicted)
                known = [*self._past, (self.time + self._step, remainder)]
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
        """The state after the step, were the remainder the polynomial through these values."""
        times = (np.array([time for time, _ in known]) - self.time) / self._step
        # Term by term, so that states which are equal, or at rest, stay exactly so.
        weights = np.linalg.inv(np.vander(times, increasing=True))
        changes = [value - known[0][1] for _, value in known]
        powers = [sum(w * x for w, x in zip(row, changes, strict=True)) for row in weights]
        powers[0] = powers[0] + known[0][1]
        total = term = self.state
        for number in range(MOST_TERMS):  # Taylor's series.
            forcing = powers[number] if number < len(powers) else 0
            term = (self._linear(term) - term + forcing) * (self._step / (number + 1))
            total = total + term
            if number >= len(powers) and not (abs(term) > LAST_TERM * self._allowed(total)).any():
                return total
        return np.nan * total
