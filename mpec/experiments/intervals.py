"""Carry an estimate's sampling error through the baseline and the counterfactual together."""

from abc import ABC, abstractmethod
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mpec.arrays import Floats
from mpec.equilibrium.solution import Status
from mpec.errors import InputError, listing
from mpec.estimation.checkpoints import Checkpoint, Outcome, gather, system_marks
from mpec.experiments.change import Move
from mpec.experiments.journey import Arrival, Rules
from mpec.experiments.optimum import Best
from mpec.experiments.outcomes import Outcomes
from mpec.experiments.stage import Stage
from mpec.experiments.trials import Trial
from mpec.solvers.spectral import matrix_root
from workpool import Pool


class Intervals(ABC):
    """A `variation` has a row for each number of a comparison, and is linear in them."""

    def __init__(self, stage: Stage, point: Floats, outcomes: Outcomes, level: float) -> None:
        self._stage, self._point, self._outcomes, self._level = stage, point, outcomes, level

    @abstractmethod
    def variation(self, trial: Trial, end: Arrival) -> tuple[Floats | None, list[str]]:
        """With the sentences that qualify it."""

    @abstractmethod
    def ends(self, numbers: Floats, variation: Floats) -> tuple[Floats, Floats]: ...


class Delta(Intervals):
    """The columns of a variation are slopes along independent errors of unit size."""

    def __init__(
        self,
        stage: Stage,
        point: Floats,
        outcomes: Outcomes,
        level: float,
        covariance: pd.DataFrame,
    ) -> None:
        super().__init__(stage, point, outcomes, level)
        known = covariance.index[np.isfinite(np.diag(covariance))]
        self._notes = [f"The {100 * level:g}% intervals are by the delta method."]
        if len(exact := covariance.index.difference(known)):
            self._notes.append(f"They take {listing(exact)}, with no standard error, as exact.")
        root = matrix_root(covariance.loc[known, known].to_numpy())
        tangents = stage.tangents(point, pd.DataFrame(root.T, known))
        self._shifts = pd.DataFrame(tangents * stage.units(point)[:, None], stage.names)
        self._before = stage.measure(point), stage.slopes(point, tangents)

    def variation(self, trial: Trial, end: Arrival) -> tuple[Floats | None, list[str]]:
        if end.jumps or (isinstance(end, Best) and end.edge):
            return None, ["The delta method does not hold here, so there are no intervals."]
        (before, slopes), after = self._before, trial.stage.measure(end.point)
        moves = slopes, trial.slopes(end.point, self._shifts)
        return self._outcomes.slopes(before, after, moves), self._notes

    def ends(self, numbers: Floats, variation: Floats) -> tuple[Floats, Floats]:
        width = ndtri((1 + self._level) / 2) * np.linalg.norm(variation, axis=1)
        return numbers - width, numbers + width


class Redrawn(Intervals):
    """The columns of a variation are the comparison at each draw; NaN where a draw failed."""

    def __init__(
        self,
        stage: Stage,
        point: Floats,
        outcomes: Outcomes,
        level: float,
        draws: pd.DataFrame,
        pool: Pool | None,
        checkpoint: Path | str | None,
    ) -> None:
        super().__init__(stage, point, outcomes, level)
        self._draws, self._pool, self._checkpoint = draws, pool, checkpoint

    def variation(self, trial: Trial, end: Arrival) -> tuple[Floats | None, list[str]]:
        draws, stage = self._draws, self._stage
        marks = *system_marks(stage.system, self._point), *system_marks(trial.stage.path, end.point)
        measured = stage.measure(self._point), trial.stage.measure(end.point)
        job = trial.moves, trial.rules, trial.aim and trial.aim.lower, trial.aim and trial.aim.upper
        kept = Checkpoint(self._checkpoint, *marks, *measured, *job, draws.to_numpy())
        shared = stage, stage.levels(self._point), trial
        found = gather(_redo, shared, draws.to_dict("records"), self._pool, kept, "draws")
        good = [each.status == Status.CONVERGED for each in found]
        notes = [
            f"The {100 * self._level:g}% intervals are percentiles of {sum(good)} bootstrap draws."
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
            self._outcomes.compare(*np.split(each.point, 2)) for each in found if not each.message
        ]
        variation = np.full((len(compared[0]), len(found)), np.nan)
        variation[:, good] = np.transpose(compared)
        return variation, notes

    def ends(self, numbers: Floats, variation: Floats) -> tuple[Floats, Floats]:
        usable, tail = variation[:, ~np.isnan(variation).all(axis=0)], (1 - self._level) / 2
        if usable.shape[1] < 2:
            return np.nan * numbers, np.nan * numbers
        lower, upper = np.quantile(usable, [tail, 1 - tail], axis=1)
        return lower, upper


def _redo(shared: tuple[Stage, pd.Series, Trial], parameters: dict[str, float]) -> Outcome:
    """Its `point` is the outcomes before and then after, and `held` tells of a jump."""
    stage, baseline, trial = shared
    moves = {name: Move(0, value) for name, value in parameters.items()}
    try:
        start = Trial(stage, moves, Rules(trial.rules.stable)).run(baseline)
        end = start if start.cause else trial.run(stage.levels(start.point))
    except InputError as error:  # A change may leave the bounds only in some draws.
        return Outcome(np.empty(0), np.nan, Status.FAILED, str(error).rstrip("."))
    if end.cause:
        where = "on the way to the draw's baseline, " * (end is start)
        return Outcome(np.empty(0), np.nan, end.status, where + end.failure)
    measured = np.append(stage.measure(start.point), trial.stage.measure(end.point))
    return Outcome(measured, np.nan, Status.CONVERGED, "", bool(end.jumps))
