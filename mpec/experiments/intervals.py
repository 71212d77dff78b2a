"""Carry an estimate's sampling error through the baseline and the counterfactual together.

Each method gives a *variation*, which has a row for each number of a comparison and is linear in
them, so that a part of a decomposition has the same sum of variations as it has of comparisons.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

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
from mpec.solvers.spectral import matrix_root
from workpool import Pool

# The step of the central differences of a comparison, in standard errors.
DIFFERENCE_STEP = 1e-4


@dataclass(frozen=True)
class Derivatives:
    """Sampling error as the `moves` of `before` and `after` along independent errors of size 1."""

    level: float
    before: Floats
    after: Floats
    moves: tuple[Floats, Floats]

    def variation(self, function: Callable[[Floats, Floats], Floats]) -> Floats:
        before, after = self.before, self.after
        first, second = (DIFFERENCE_STEP * each.T for each in self.moves)
        found = np.zeros((len(function(before, after)), len(first)))
        for column, (old, new) in enumerate(zip(first, second, strict=True)):
            ends = function(before + old, after + new), function(before - old, after - new)
            found[:, column] = (ends[0] - ends[1]) / (2 * DIFFERENCE_STEP)
        return found

    def through(
        self, function: Callable[[Floats], Floats], numbers: Floats, variation: Floats
    ) -> Floats:
        centre, step = numbers[:, None], DIFFERENCE_STEP * variation
        return (function(centre + step) - function(centre - step)) / (2 * DIFFERENCE_STEP)

    def interval(self, numbers: Floats, variation: Floats) -> tuple[Floats, Floats]:
        width = ndtri((1 + self.level) / 2) * np.linalg.norm(variation, axis=1)
        return numbers - width, numbers + width


@dataclass(frozen=True)
class Draws:
    """Sampling error as the outcomes before and then after, at each draw that is `good`."""

    level: float
    measured: list[Floats]
    good: list[bool]

    def variation(self, function: Callable[[Floats, Floats], Floats]) -> Floats:
        compared = [function(*np.split(each, 2)) for each in self.measured]
        found = np.full((len(compared[0]), len(self.good)), np.nan)
        found[:, self.good] = np.transpose(compared)
        return found

    def through(
        self, function: Callable[[Floats], Floats], numbers: Floats, variation: Floats
    ) -> Floats:
        return function(variation)

    def interval(self, numbers: Floats, variation: Floats) -> tuple[Floats, Floats]:
        usable, tail = variation[:, ~np.isnan(variation).all(axis=0)], (1 - self.level) / 2
        if usable.shape[1] < 2:
            return np.nan * numbers, np.nan * numbers
        lower, upper = np.quantile(usable, [tail, 1 - tail], axis=1)
        return lower, upper


@dataclass(frozen=True)
class DeltaMethod:
    """Intervals from the `shifts` of a baseline's levels, and the `moves` of its outcomes."""

    level: float
    shifts: pd.DataFrame
    before: Floats
    moves: Floats
    notes: list[str]

    @classmethod
    def of(cls, unchanged: Counterfactual, level: float, covariance: pd.DataFrame) -> Self:
        known = covariance.index[np.isfinite(np.diag(covariance))]
        notes = [f"The {100 * level:g}% intervals are by the delta method."]
        if len(exact := covariance.index.difference(known)):
            notes.append(f"They take {listing(exact)}, with no standard error, as exact.")
        errors = pd.DataFrame(matrix_root(covariance.loc[known, known].to_numpy()).T, known)
        return cls(level, *_linearised(unchanged, unchanged.start, errors), notes)

    def after(self, changed: Counterfactual, end: End) -> Self:
        """The same errors, for a baseline at the `end` of a change."""
        return type(self)(self.level, *_linearised(changed, end.point, self.shifts), self.notes)

    def sampling(self, changed: Counterfactual, end: End) -> tuple[Derivatives | None, list[str]]:
        """The sampling error of a comparison, and the sentences that qualify it."""
        is_at_kink = changed.objective and changed.objective.is_at_kink(end.point)
        if end.jumps or end.obstacle or is_at_kink:
            return None, ["The delta method does not hold here, so there are no intervals."]
        _, after, moves = _linearised(changed, end.point, self.shifts)
        return Derivatives(self.level, self.before, after, (self.moves, moves)), self.notes


def _linearised(
    changed: Counterfactual, point: Floats, given: pd.DataFrame
) -> tuple[pd.DataFrame, Floats, Floats]:
    shifts, moves = changed.response(point, given)
    return pd.DataFrame(shifts, changed.baseline.index), changed.measure(point).values, moves


@dataclass(frozen=True)
class Percentiles:
    """Intervals from an experiment redone at each draw, after any `earlier` changes."""

    unchanged: Counterfactual
    level: float
    draws: pd.DataFrame
    pool: Pool | None
    checkpoint: Path | str | None
    earlier: tuple[Counterfactual, ...] = ()

    def after(self, changed: Counterfactual, end: End) -> Self:
        """The same draws, for a baseline at the `end` of a change."""
        return replace(self, earlier=(*self.earlier, changed))

    def sampling(self, changed: Counterfactual, end: End) -> tuple[Draws | None, list[str]]:
        """The sampling error of a comparison, and the sentences that qualify it."""
        base, draws = self.unchanged, self.draws
        stages = base, *self.earlier, changed
        measured = base.measure(base.start).values, changed.measure(end.point).values
        marks = [mark for stage in stages for mark in stage.marks()]
        kept = Checkpoint(self.checkpoint, *marks, end.point, *measured, draws.to_numpy())
        found = gather(_at_draw, stages, draws.to_dict("records"), self.pool, kept, "draws")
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
        return Draws(self.level, [each.point for each in found if not each.message], good), notes


def _at_draw(stages: tuple[Counterfactual, ...], draw: dict[str, float]) -> Outcome:
    """Its `point` is the outcomes before and then after the last stage. `held` tells of a jump."""
    levels, measured, has_jumped = pd.Series(dtype=float), [], False
    drawn = replace(stages[0], moves={name: Move(0, value) for name, value in draw.items()})
    for stage in (drawn, *stages[1:]):
        try:
            end = stage.starting_from(levels).solve()
        except InputError as error:  # A change may leave the bounds only in some draws.
            return Outcome(np.empty(0), np.nan, Status.FAILED, str(error).rstrip("."))
        if end.cause:
            where = "" if stage is stages[-1] else "on the way to the draw's baseline, "
            return Outcome(np.empty(0), np.nan, end.status, where + end.failure)
        levels, has_jumped = stage.levels(end.point), has_jumped or bool(end.jumps)
        measured.append(stage.measure(end.point).values)
    return Outcome(np.concatenate(measured[-2:]), np.nan, Status.CONVERGED, "", has_jumped)
