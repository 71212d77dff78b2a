"""Carry an estimate's sampling error through the baseline and the counterfactual together.

Each method gives a *variation*, which has a row for each number of a comparison and is linear in
them, so that a part of a decomposition has the same sum of variations as it has of comparisons.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mpec.arrays import Floats
from mpec.equilibrium.branch import End
from mpec.equilibrium.solution import Status
from mpec.errors import InputError, listing
from mpec.estimation.checkpoints import Checkpoint, Outcome, gather
from mpec.experiments.change import Move
from mpec.experiments.counterfactual import Counterfactual
from mpec.experiments.outcomes import Outcomes
from mpec.solvers.spectral import matrix_root
from workpool import Pool


class DeltaMethod:
    """Intervals whose variation is the derivatives along independent errors of unit size."""

    def __init__(
        self, unchanged: Counterfactual, outcomes: Outcomes, level: float, covariance: pd.DataFrame
    ) -> None:
        self._outcomes, self._level = outcomes, level
        known = covariance.index[np.isfinite(np.diag(covariance))]
        self._notes = [f"The {100 * level:g}% intervals are by the delta method."]
        if len(exact := covariance.index.difference(known)):
            self._notes.append(f"They take {listing(exact)}, with no standard error, as exact.")
        root = matrix_root(covariance.loc[known, known].to_numpy())
        shifts, self._moves = unchanged.response(unchanged.start, pd.DataFrame(root.T, known))
        self._shifts = pd.DataFrame(shifts, unchanged.baseline.index)
        self._before = unchanged.measure(unchanged.start).values

    def variation(self, changed: Counterfactual, end: End) -> tuple[Floats | None, list[str]]:
        """The variation of a comparison, and the sentences that qualify it."""
        is_at_kink = changed.objective and changed.objective.is_at_kink(end.point)
        if end.jumps or end.obstacle or is_at_kink:
            return None, ["The delta method does not hold here, so there are no intervals."]
        moves = self._moves, changed.response(end.point, self._shifts)[1]
        after = changed.measure(end.point).values
        return self._outcomes.derivatives(self._before, after, moves), self._notes

    def interval(self, numbers: Floats, variation: Floats) -> tuple[Floats, Floats]:
        width = ndtri((1 + self._level) / 2) * np.linalg.norm(variation, axis=1)
        return numbers - width, numbers + width


@dataclass(frozen=True)
class Percentiles:
    """Intervals whose variation is the comparison at each bootstrap draw; NaN where one failed."""

    unchanged: Counterfactual
    outcomes: Outcomes
    level: float
    draws: pd.DataFrame
    pool: Pool | None
    checkpoint: Path | str | None

    def variation(self, changed: Counterfactual, end: End) -> tuple[Floats | None, list[str]]:
        """The variation of a comparison, and the sentences that qualify it."""
        base, draws = self.unchanged, self.draws
        measured = base.measure(base.start).values, changed.measure(end.point).values
        marks = *base.marks(), *changed.marks(), end.point, *measured, draws.to_numpy()
        kept = Checkpoint(self.checkpoint, *marks)
        found = gather(
            _at_draw, (base, changed), draws.to_dict("records"), self.pool, kept, "draws"
        )
        good = [each.status == Status.CONVERGED for each in found]
        notes = [
            f"The {100 * self.level:g}% intervals are percentiles of {sum(good)} bootstrap draws."
        ]
        if failed := [each.message for each in found if each.status != Status.CONVERGED]:
            notes.append(
                f"In {len(failed)} other draws it could not be done, so they may be too narrow. "
                f"The first: {failed[0]}."
            )
        if jumped := sum(each.held for each in found):
            notes.append(f"In {jumped} of the draws the economy jumps to another equilibrium.")
        if sum(good) < 2:
            return None, ["There are no intervals, as fewer than two draws gave one.", *notes[1:]]
        compared = [
            self.outcomes.compare(*np.split(each.point, 2)) for each in found if not each.message
        ]
        variation = np.full((len(compared[0]), len(found)), np.nan)
        variation[:, good] = np.transpose(compared)
        return variation, notes

    def interval(self, numbers: Floats, variation: Floats) -> tuple[Floats, Floats]:
        usable, tail = variation[:, ~np.isnan(variation).all(axis=0)], (1 - self.level) / 2
        if usable.shape[1] < 2:
            return np.nan * numbers, np.nan * numbers
        lower, upper = np.quantile(usable, [tail, 1 - tail], axis=1)
        return lower, upper


def _at_draw(shared: tuple[Counterfactual, Counterfactual], draw: dict[str, float]) -> Outcome:
    """Its `point` is the outcomes before and then after, and `held` tells of a jump."""
    base, changed = shared
    try:
        start = replace(base, moves={name: Move(0, value) for name, value in draw.items()}).solve()
        end = start if start.cause else changed.starting_from(base.levels(start.point)).solve()
    except InputError as error:  # A change may leave the bounds only in some draws.
        return Outcome(np.empty(0), np.nan, Status.FAILED, str(error).rstrip("."))
    if end.cause:
        where = "on the way to the draw's baseline, " if end is start else ""
        return Outcome(np.empty(0), np.nan, end.status, where + end.failure)
    measured = np.append(base.measure(start.point).values, changed.measure(end.point).values)
    return Outcome(measured, np.nan, Status.CONVERGED, "", bool(end.jumps))
