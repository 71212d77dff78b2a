"""Better starts for a search: by a surrogate objective, by regularisation, and by a restart.

Shares and flows are exponential in the parameters. Where the model gives almost none, the true
objective is flat, and where it gives far too much, that one moment drowns the rest. The *surrogate*
is the sum of the squared logarithms of model over data, which has neither fault. A light ridge
penalty towards the starting values keeps parameters that hardly matter yet from drifting.
"""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium.roots import distant_root
from mpec.equilibrium.solve import find_equilibrium
from mpec.equilibrium.system import System, filled
from mpec.equilibrium.units import scale_above
from mpec.errors import listing
from mpec.estimation.gauss_newton import levenberg_marquardt, merit
from mpec.estimation.identification import explain_unidentified
from mpec.estimation.iterate import PENALTY, Iterate, Problem
from mpec.estimation.objective import Objective
from mpec.solvers.linear import SingularMatrix

log = logging.getLogger(__name__)

# The largest log ratio at which the surrogate is taken up, and that at which it is left.
FAR_LOG_RATIO, NEAR_LOG_RATIO = 1.0, 0.3
MOST_SURROGATE_STEPS = 40
SLOW_SHARE = 0.5  # After a step that leaves more, the ridge holds it back, and the first will do.
RIDGE = 1.0  # A parameter that moves by its size costs as much as a moment off by a factor of e.
DIVERGED_STATE = 1.0  # A state that has moved this far, relative to its size, may have diverged.
# From a state that cannot move to one that is nearly free. Each stage only has to start the next.
STIFFNESSES, MOST_STAGE_STEPS, LEAST_STAGE_GAIN = (1000.0, 30.0, 4.0, 1.0, 0.25), 10, 0.02
# A descent this long is checked for parameters that have grown or shrunk by this factor.
RESTART_STEPS, DIVERGED_PARAMETER = 40, 1000


def surrogate_steps(problem: Problem, point: Floats, origin: Floats) -> Iterator[Iterate]:
    """Steps that bring the moments within a small factor of the data; none if they are already."""
    objective = problem.objective
    if not objective.likelihoods and _largest_log_ratio(objective, point) > FAR_LOG_RATIO:
        before = _initial_iterate(problem, point, origin)
        for iterate in islice(levenberg_marquardt(before), MOST_SURROGATE_STEPS):
            yield iterate
            is_slow, before = iterate.objective > SLOW_SHARE * before.objective, iterate
            enough = FAR_LOG_RATIO if is_slow else NEAR_LOG_RATIO
            if _largest_log_ratio(objective, iterate.point) < enough:
                return


def has_diverged(problem: Problem, point: Floats) -> bool:
    """Whether the state is far from its start, and the moments far from the data."""
    objective, start = problem.objective, problem.system.at_start(point)
    moved = np.abs((point - start) / problem.system.scale(start)).max()
    is_near = not objective.likelihoods and _largest_log_ratio(objective, point) < FAR_LOG_RATIO
    return bool(moved > DIVERGED_STATE and not is_near)


def regularised_start(problem: Problem, guess: Floats) -> Floats:
    """Better parameters, from fits in which the state is held ever less stiffly near its start.

    An economy that has collapsed into one place says little about which way its parameters should
    move, and the way back from it leads over folds. The result is not yet an equilibrium.
    """
    log.info("The state diverges at the starting values: fitting with it held near its start")
    point = problem.system.at_start(guess)
    for stiffness in STIFFNESSES:
        stage = problem.changed(system=problem.system.regularised(stiffness))
        if (solved := _solved(stage.system, point)) is None:
            break
        if stage.objective.explain_undefined(point := solved):
            continue
        try:
            before = _initial_iterate(stage, point, guess)
            for iterate in islice(levenberg_marquardt(before), MOST_STAGE_STEPS):
                point = iterate.point
                if 1 - iterate.objective / before.objective < LEAST_STAGE_GAIN:
                    break
                before = iterate
        except SingularMatrix:
            break
    return point


def restart(
    here: Iterate, path: list[Floats], origin: Floats, *, has_ended: bool = False
) -> Iterate | None:
    """A better iterate, for a descent that is following a valley to infinity.

    It sets out from where parameters first diverged on the `path`, with those put back to `origin`.
    Later on the path, others have gone so far with them that they would have no effect. A descent
    that `has_ended` is tried again only if it is not identified. A parameter that has run into a
    bound then counts as diverged too, since a power of zero takes the effect from another.
    """
    system, penalty = here.problem.system, here.penalty
    scale = scale_above(system, origin, here.units)
    farthest = np.where(system.in_logs, np.log(DIVERGED_PARAMETER), DIVERGED_PARAMETER * scale)
    is_far = (np.abs(np.array(path) - origin) > farthest)[:, system.parameters]
    if has_ended:
        is_far |= [here.at_bound(point) & ~here.at_bound(origin) for point in path]
    if not is_far[-1].any() or (has_ended and not explain_unidentified(here)):
        return None
    first = is_far.any(axis=1).argmax()
    places = np.flatnonzero(is_far[first])
    log.info("Trying again with %s back at the start", listing(system.free[n] for n in places))
    columns = system.parameters[places]
    root = find_equilibrium(system, filled(path[first], columns, origin[columns]))
    if root.failure or here.problem.objective.explain_undefined(root.point):
        return None
    best = here.moved(root.point)
    with suppress(SingularMatrix):
        for iterate in islice(levenberg_marquardt(best), RESTART_STEPS):
            best = iterate
        if merit(best, penalty) < merit(here, penalty):
            return best
    return None


class _LogRatios:
    """Log ratios for the moments that have their target's sign at `point`, else relative errors."""

    def __init__(self, objective: Objective, point: Floats) -> None:
        self._used = np.flatnonzero((objective.data != 0) & objective.is_weighted)
        self._data = objective.data.to_numpy()[self._used]
        self.moments = objective.at(point).moments.values
        self._in_logs = self.moments[self._used] / self._data > 0

    def at(self, moments: Floats) -> Floats:
        ratios = moments[self._used] / self._data
        with np.errstate(all="ignore"):
            return np.where(self._in_logs, np.log(ratios), ratios - 1)

    def jacobian(self, moments: Floats, moment_jacobian: Floats) -> Floats:
        sizes = np.where(self._in_logs, moments[self._used], self._data)
        with np.errstate(all="ignore"):
            return moment_jacobian[self._used] / sizes[:, None]


class _Surrogate(Iterate):
    """An iterate whose residuals are log ratios, and the distance from `origin` times `ridge`."""

    def __init__(
        self,
        problem: Problem,
        point: Floats,
        terms: tuple[_LogRatios, Floats, Floats],
        before: Iterate | None = None,
    ) -> None:
        super().__init__(problem, point, before)
        self._terms = ratios, origin, ridge = terms
        distance = (point - origin)[self.system.parameters]
        self.residuals = np.append(ratios.at(self.moments), ridge * distance)
        with np.errstate(over="ignore"):
            self.objective = float(np.sum(self.residuals**2))

    def moved(self, point: Floats) -> Iterate:
        return _Surrogate(self.problem, point, self._terms, self)

    @property
    def penalty(self) -> float:
        return PENALTY

    @cached_property
    def jacobian(self) -> Floats:
        ratios, _, ridge = self._terms
        return np.vstack([ratios.jacobian(self.moments, self.moment_jacobian), np.diag(ridge)])


def _initial_iterate(problem: Problem, point: Floats, origin: Floats) -> Iterate:
    system, problem = problem.system, replace(problem, is_initial=True)
    if problem.objective.likelihoods:  # A deviance already grows like a logarithm.
        return Iterate(problem, point)
    units = np.ones(len(point))
    if not system.in_logs[system.parameters].all():
        units = Iterate(problem, point).units
    ridge = RIDGE / scale_above(system, origin, units)[system.parameters]
    return _Surrogate(problem, point, (_LogRatios(problem.objective, point), origin, ridge))


def _largest_log_ratio(objective: Objective, point: Floats) -> float:
    ratios = _LogRatios(objective, point)
    return float(np.abs(ratios.at(ratios.moments)).max(initial=0))


def _solved(system: System, point: Floats) -> Floats | None:
    """The equilibrium near `point`: first at its state, and then with the state free."""
    for static in (True, False):
        if (root := distant_root(system, point, static=static)).failure:
            return None
        point = root.point
    return point
