"""The search for an estimate: walk, check that the equilibrium is reached, let Ipopt finish.

Estimate the standard deviations of Gaussian tables, in turns with the parameters.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium.dynamics import unreached
from mpec.equilibrium.residuals import checked_at, equations_hold
from mpec.equilibrium.solution import Status
from mpec.equilibrium.solve import find_equilibrium
from mpec.errors import listing
from mpec.estimation.checkpoints import Outcome
from mpec.estimation.gauss_newton import (
    creep,
    merit,
    negative_curvature,
    onto_bounds,
    polish,
    sidestep,
    walk,
)
from mpec.estimation.identification import identify
from mpec.estimation.initialisation import LONG_WALK, calmed, has_run_away, recalled, rough_walk
from mpec.estimation.ipopt import Finish, finish
from mpec.estimation.iterate import TIGHT, Iterate, Problem
from mpec.estimation.likelihoods import Gaussian
from mpec.estimation.objective import Fit
from mpec.solvers.linear import SingularMatrix

log = logging.getLogger(__name__)


MOST_ROUNDS = 6
# The motion may slow to this share of the pace that the stability margin allows near rest.
PACE_SHARE = 0.8
# A Newton step this short, relative to the parameters, leaves Ipopt nothing to do.
SETTLED = 1e-7
# A move this short is far within the error of following the motion.
UNMOVED = 1e-6
FAR_OFF = 10
SINGULAR = (
    "The equations' Jacobian is singular, so they do not pin the equilibrium down. "
    "Look for a redundant equation or a missing normalisation."
)


class Stopped(Exception):
    """The search ended without an estimate."""

    def __init__(self, message: str, status: Status = Status.FAILED) -> None:
        super().__init__(message)
        self.status = status


class Search:
    """`point` is always the latest iterate, so it survives a failure or an interruption.

    `stopped` says why it ended without an estimate. `after_step` is given the `trail` of iterates,
    which is enough to resume from. `history` has the step, the round of weights and the objective
    of each iterate.
    """

    def __init__(self, problem: Problem, point: Floats, most_steps: int) -> None:
        self.problem = problem
        self.point = self._origin = point
        self.finished: Finish | None = None
        self.stopped: Stopped | None = None
        self.steps = 0
        self.trail: list[Floats] = []
        self.history: list[tuple[int, int, float]] = []
        self.round = 1
        self.after_step: Callable[[list[Floats]], None] | None = None
        self.is_held = False
        self._most_steps = most_steps
        self._reached: Floats | None = None

    def take_up(self, fit: Fit) -> None:
        """Go on with other weights."""
        self.problem = replace(self.problem, fit=fit)
        self.round += 1
        self._note(fit.at(self.point).objective)

    def run(self) -> None:
        """From the parameters in `point`, or from the end of `trail`, to Ipopt's optimum."""
        with self._stopping():
            start = Iterate(self.problem, self.point) if self.trail else self._begin()
            position = self._descend(self._come_closer(start))
            self._confirm_reached(self._finish(self._ensure_reached(position), certify=True))

    def refine(self, *, certify: bool = False) -> None:
        """From an equilibrium near the optimum. Ipopt runs only to `certify`, or if it must."""
        with self._stopping():
            self.trail, self.problem = [self.point], replace(self.problem, fence=None)
            if cause := self.problem.fit.explain_undefined(self.point):
                raise Stopped(f"The search cannot begin: {cause}.")
            end = self._finish(self._descend(Iterate(self.problem, self.point)), certify)
            if (reached := self._ensure_reached(end)) is not end:
                self._confirm_reached(self._finish(reached, certify))

    @contextmanager
    def _stopping(self) -> Iterator[None]:
        try:
            yield
        except Stopped as stopped:
            self.stopped = stopped
        except SingularMatrix:
            self.stopped = Stopped(SINGULAR)

    def _descend(self, position: Iterate) -> Iterate:
        if balanced := position.balanced:
            for better in walk(balanced):
                position = self._record(Iterate(self.problem, better.point))
        position = self._walk(position)
        while (way := negative_curvature(position)) is not None and (
            lower := sidestep(position, way)
        ):
            position = self._walk(self._record(lower))
        return position

    def _begin(self) -> Iterate:
        """The equilibrium at the starting values or, if its state runs away, a calmer one."""
        system, guess = self.problem.fit.system, self.point
        cause = self._settle(guess)
        first = None if cause else Iterate(self.problem, self.point)
        self.trail = [] if cause else [self.point]
        if first:
            self._note(first.fitted.objective)
        if system.model.motion and (cause or has_run_away(self.problem, self.point)):
            fallback = self.point
            if not self._settle(calmed(self.problem, guess)):
                second = Iterate(self.problem, self.point)
                if first is None or second.objective < first.objective:
                    return self._record(second)
            self.point = fallback
        if first is None:
            raise Stopped(f"The search cannot begin at the starting values: {cause}.")
        return first

    def _settle(self, guess: Floats) -> str:
        """Move to the equilibrium at the parameters in `guess`, or say why it will not do."""
        fit = self.problem.fit
        root = find_equilibrium(fit.system, guess)
        self.point = root.point
        # A root that only breaks an inequality will do: the search is what mends that.
        usable = not root.failure or (
            not fit.system.model.motion and equations_hold(fit.system, root.point)
        )
        return ("" if usable else root.failure) or fit.explain_undefined(root.point)

    def _come_closer(self, start: Iterate) -> Iterate:
        kept, penalty = len(self.trail), start.penalty
        for position in rough_walk(self.problem, start.point, self._origin):
            self._record(position)
        end = Iterate(self.problem, self.point, start)
        if len(self.trail) > kept and merit(end, penalty) < merit(start, penalty):
            return end.afresh()
        self.point, self.trail = start.point, self.trail[:kept]
        return start

    def _walk(self, position: Iterate) -> Iterate:
        for count, better in enumerate(walk(position), 1):
            position = self._record(better)
            is_long = count == LONG_WALK and position.problem.is_final
            if is_long and (other := recalled(position, self.trail, self._origin)):
                return self._walk(self._record(other))
        return position.afresh()

    def _record(self, position: Iterate) -> Iterate:
        if self.steps >= self._most_steps:
            raise Stopped(
                f"The search was still improving after {self.steps} steps. Raise max_steps, or "
                "go on from this iterate."
            )
        self.point, self.steps = position.point, self.steps + 1
        self.trail.append(position.point)
        self._note(position.fitted.objective)
        if self.after_step:
            self.after_step(self.trail)
        log.info("Step %d: the objective is %.8g", self.steps, position.fitted.objective)
        return position

    def _note(self, objective: float) -> None:
        self.history.append((self.steps, self.round, objective))

    def _ensure_reached(self, end: Iterate) -> Iterate:
        """Following the motion is costly, so it joins the limits only if the walk broke it."""
        if self.problem.ceiling is None:
            return end
        log.info("Checking that the law of motion reaches this equilibrium")
        if not unreached(end.system, end.point):
            self._reached = end.point
            return end
        paced = replace(self.problem, least_pace=PACE_SHARE * (1 - self.problem.ceiling))
        log.info("It does not: going back to the last step that it reaches")
        low, high, best = -1, len(self.trail) - 1, None
        while high - low > 1:
            middle = max(low + 1, (low + 3 * high) // 4)  # The edge is usually near the end.
            if (position := Iterate(paced, self.trail[middle])).approach:
                low, best = middle, position
            else:
                high = middle
        if best is None:
            raise Stopped(
                "The law of motion all but stalls on its way to every equilibrium tried, that of "
                "the starting values included. Start elsewhere, or lower stability_margin.",
                Status.UNSTABLE,
            )
        self.point = best.point
        self.problem = self._walk(best).fenced()
        return Iterate(self.problem, self.point)

    def _finish(self, position: Iterate, certify: bool) -> Iterate:
        system, held = position.system, set()
        for _ in range(MOST_ROUNDS):
            require_identified(rough := position)
            position, left = polish(position)
            self._stand_at(position)
            if position is not rough:
                require_identified(position)
            if not certify and left < SETTLED and (position.excess < SETTLED).all():
                return position
            held.add(system.ranks(position.point).tobytes())
            before, (position, moving) = position, self._certify(position)
            # Ranks seen before either stand, or swap back and forth at a tie.
            ranks_stand = system.ranks(self.point).tobytes() in held
            is_creeping = False
            if moving:
                position = self._walk(position)
            elif ranks_stand and len(position.modes) <= len(before.modes):
                if left < SETTLED or (onward := creep(position)) is None:
                    return position
                (position, moving), is_creeping = onward, True
        raise Stopped(
            f"Ipopt kept moving {listing(moving) or 'the ranks'}, so the best fit may lie at no "
            "finite value. Bound the parameters, or fix some.",
            Status.NOT_IDENTIFIED if is_creeping else Status.FAILED,
        )

    def _certify(self, start: Iterate) -> tuple[Iterate, list[str]]:
        """Ipopt's optimum, and the parameters that it would have moved farther."""
        log.info("Ipopt is solving the whole problem")
        self.finished = finished = finish(start)
        if not finished.optimality.solved:
            remedy = " Try a lower stability_margin." if len(start.dynamic_excess) else ""
            raise Stopped(f"Ipopt found no optimum: {finished.optimality.message}{remedy}")
        if not finished.optimality.iterations:
            return start, []  # Ipopt has only pushed it off its bounds.
        self.point = finished.point
        position = Iterate(self.problem, self.point)
        if not finished.leashed:
            self._stand_at(position := onto_bounds(position))
        return position, finished.leashed

    def _stand_at(self, position: Iterate) -> None:
        self.point = position.point
        self.is_held = bool((position.dynamic_excess > -TIGHT).any())

    def _confirm_reached(self, end: Iterate) -> None:
        if self.problem.ceiling is None:
            return
        system = self.problem.fit.system
        moved = np.inf if self._reached is None else self.point - self._reached
        if np.abs(moved / end.fine_scale).max() < UNMOVED:
            return
        log.info("Following the law of motion at the estimate")
        if cause := unreached(system, self.point):
            raise Stopped(
                f"The law of motion does not reach the equilibrium of the best fit: {cause}. "
                "Raise stability_margin.",
                Status.UNSTABLE,
            )


def require_identified(position: Iterate) -> None:
    found = identify(position)
    if not found.identified:
        raise Stopped(
            f"The targets do not identify {listing(found.parameters)}: at the best fit found, "
            f"{'; '.join(found.combinations[:3])}. They may have run off to zero or infinity. "
            f"Start elsewhere, fix or bound one, or add a moment.{_out_of_reach(position)}",
            Status.NOT_IDENTIFIED,
        )


def _out_of_reach(position: Iterate) -> str:
    """A target in other units, such as a percentage, drives parameters to their ends."""
    fit = position.problem.fit.table(position.point)[position.problem.fit.is_weighted]
    for name, data, model in fit[fit["data"].abs() > FAR_OFF * fit["model"].abs()].itertuples():
        return f" Check the units of '{name}' too: it is {data:.4g}, and the model's {model:.4g}."
    return ""


MOST_TURNS = 100
STD_TOLERANCE = 1e-7
# Errors this far below the size of the data are rounding.
EXACT = 1e-9


def settle_scales(search: Search, *, certify: bool = False) -> None:
    """Go on with a finished search until every estimated standard deviation is the likeliest."""
    for _ in range(MOST_TURNS):
        before = search.problem.fit
        if search.stopped or not any(map(_is_estimated, before.likelihoods)):
            return
        fit = with_likeliest_scales(before, search.point)
        if fit is None:
            search.stopped = Stopped(
                "A Gaussian table is fitted exactly, so the standard deviation of its errors "
                "cannot be estimated. Give its std.",
                Status.NOT_IDENTIFIED,
            )
            return
        changes = [
            abs(np.log(new.std[0] / old.std[0]))
            for new, old in zip(fit.likelihoods, before.likelihoods, strict=True)
            if isinstance(new, Gaussian) and isinstance(old, Gaussian)
        ]
        search.take_up(fit)
        # Alone, a table has the same optimum at any scale.
        if max(changes) < STD_TOLERANCE or (len(fit.tables) == 1 and fit.data.empty):
            return
        search.refine(certify=certify)
    search.stopped = Stopped("The standard deviation of a Gaussian table did not settle. Give it.")


def with_likeliest_scales(fit: Fit, point: Floats) -> Fit | None:
    """None if a table that needs its errors has none."""
    likelihoods = fit.likelihoods
    for number, table in enumerate(fit.at(point).tables):
        if isinstance(each := table.likelihood, Gaussian) and each.estimates_std:
            std = each.likeliest_std(table.predictions)
            if not std > EXACT * (1 if each.in_logs else np.abs(each.observed).mean()):
                return None
            likelihoods[number] = each.with_std(std)
    return fit.changed(likelihoods=likelihoods)


def _is_estimated(likelihood: object) -> bool:
    return isinstance(likelihood, Gaussian) and likelihood.estimates_std


def outcome_of(search: Search) -> Outcome:
    """Judge where a search ended by the kernels alone, which is far quicker than through Pyomo."""
    problem, point, stopped = search.problem, search.point, search.stopped
    if stopped:
        return Outcome(point, np.nan, stopped.status, str(stopped))
    if failed := checked_at(problem.fit.system, point):
        return Outcome(point, np.nan, Status.INVALID, f"The check {failed}.")
    return Outcome(point, problem.fit.at(point).objective, Status.CONVERGED, "", search.is_held)
