"""The units of the parameters, as the fit shows them.

A parameter's unit is the change in it that moves some moment or cell by its whole size. A slope can
also be tiny because it is rounding, or because the parameter has run off to where nothing responds.
So a unit that is far from 1 is believed only if a real step has the effect that is foretold.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium.stability import Linearisation
from mpec.equilibrium.system import filled
from mpec.estimation.fit import Fit, Fitted
from mpec.estimation.likelihood import Gaussian
from mpec.estimation.tables import TableAt
from mpec.solvers.linear import SingularMatrix
from mpec.solvers.newton import newton
from mpec.solvers.scaling import ORDINARY, unit_for

# The trial step as a share of the unit, and how far its effect may miss the one foretold.
TRIAL, MISS = 1e-2, 0.1
# A unit that fails its trial is tried again at a hundredth, this many times in all.
MOST_TRIALS = 6
# A parameter below this, if not zero, is as likely to be in small units as to be near zero.
TINY = 1e-4
HIGHEST_POWER = 4


@dataclass(frozen=True)
class Response:
    """How a fit responds to the parameters, along the equilibrium from `point`."""

    fit: Fit
    point: Floats
    fitted: Fitted
    linear: Linearisation
    tangents: Floats
    moment_slopes: Floats

    def least_sizes(self) -> Floats:
        """What counts as a change of 100% in each parameter that is smaller than that."""
        system = self.fit.system
        own, least = np.abs(self.point[system.parameters]), np.ones(len(system.parameters))
        with np.errstate(all="ignore"):
            units = 1 / self._effects()
        is_tiny = (own > 0) & (own < TINY)
        is_odd = (np.maximum(own, units) < 1 / ORDINARY) | (units > ORDINARY * np.maximum(own, 1))
        for place in np.flatnonzero((is_odd | is_tiny) & ~system.in_logs[system.parameters]):
            least[place] = self._proven(int(place), units[place], own[place])
        return least

    def after(self, step: Floats) -> Fitted | None:
        """The fit at the equilibrium after a step in the parameters, whatever the bounds."""
        system, unknowns = self.fit.system, self.fit.system.unknowns
        guess = self.point + self.tangents @ step
        part = system.part(system.equations, unknowns, guess)
        part = replace(part, lower=np.full(len(unknowns), -np.inf))
        part = replace(part, upper=np.full(len(unknowns), np.inf))
        with suppress(SingularMatrix), np.errstate(all="ignore"):
            root = newton(part, guess[unknowns], solver=self.linear.solver, most_jacobians=2)
            if not root.failure:
                return self.fit.at(filled(guess, unknowns, root.point), system.ranks(self.point))
        return None

    @cached_property
    def _moment_sizes(self) -> Floats:
        """Infinite for a moment that tells nothing. With a target of zero, it is the constant."""
        system, data = self.fit.system, self.fit.data.to_numpy()
        model, in_logs = self.fitted.moments.values, system.in_logs[system.parameters]
        levels = np.where(in_logs, 0, self.point[system.parameters])
        constants = np.abs(model - self.moment_slopes @ levels)
        constants += np.abs(self.moment_slopes) @ in_logs
        is_told = constants > np.abs(self.moment_slopes) @ np.abs(levels) / ORDINARY
        # A moment that goes as a whole power of a parameter has no constant, and vanishes with it.
        with np.errstate(all="ignore"):
            powers = self.moment_slopes * levels / model[:, None]
            is_told &= ~(np.abs(powers - np.round(powers).clip(1, HIGHEST_POWER)) < TRIAL).any(
                axis=1
            )
        sizes = np.where(data == 0, constants * is_told, np.maximum(np.abs(data), np.abs(model)))
        return np.where((sizes > 0) & self.fit.is_weighted, sizes, np.inf)

    def _effects(self) -> Floats:
        """Of each parameter on the moment or cell that it moves most, relative to their sizes."""
        effects = np.abs(self.moment_slopes / self._moment_sizes[:, None]).max(axis=0, initial=0)
        for table in self.fitted.tables:
            steepest = np.zeros(len(self.point))
            np.maximum.at(steepest, table.slopes.indices, np.abs(table.slopes.data))
            read = np.flatnonzero(steepest)
            through = np.abs(self.tangents[read]) * steepest[read, None] / _cell_size(table)
            effects = np.maximum(effects, through.max(axis=0, initial=0))
        return effects

    def _proven(self, place: int, unit: float, own: float) -> float:
        """The largest of `unit` and its fractions over which the fit follows its slopes."""
        if not np.isfinite(unit):
            return 1.0
        for trial in unit * TRIAL ** np.arange(MOST_TRIALS):
            if trial < unit and trial <= ORDINARY * (own if own < TINY else max(own, 1)):
                break
            if self._follows_its_slopes(place, TRIAL * trial):
                return float(unit_for(np.array(trial)))
        # Its slope promises an effect that it does not have, so only its value tells its size.
        return own if 0 < own < TINY and unit > own / TRIAL else 1.0

    def _follows_its_slopes(self, place: int, length: float) -> bool:
        step = np.zeros(self.tangents.shape[1])
        step[place] = length
        for way in (step, -step):
            if (there := self.after(way)) is None:
                continue
            with np.errstate(all="ignore"):
                moments = there.moments.values - self.fitted.moments.values
                seen = [moments / self._moment_sizes]
                due = [self.moment_slopes @ way / self._moment_sizes]
                for new, old in zip(there.tables, self.fitted.tables, strict=True):
                    size = _cell_size(old)
                    seen.append((new.predictions - old.predictions) * old.terms.link / size)
                    due.append(old.slopes @ (self.tangents @ way) / size)
                miss = np.abs(np.hstack(seen) - np.hstack(due)).max()
            if np.isfinite(miss):
                return bool(miss < MISS * np.abs(np.hstack(due)).max())
        return False


def _cell_size(table: TableAt) -> float:
    """Of a typical cell's link, which is its logarithm unless the table is Gaussian in levels."""
    likelihood = table.likelihood
    if not isinstance(likelihood, Gaussian) or likelihood.in_logs:
        return 1.0
    return float(
        np.abs([likelihood.observed, likelihood.std, table.predictions]).mean(axis=1).max()
    )
