"""The search for an estimate: walk, check that the equilibrium is reached, let Ipopt finish."""

import logging
from dataclasses import replace

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium.motion import unreached
from mpec.equilibrium.residuals import TOLERANCE
from mpec.equilibrium.solution import Status
from mpec.equilibrium.solve import find_equilibrium
from mpec.errors import listing
from mpec.estimation.curvature import way_down
from mpec.estimation.finish import Finish, finish
from mpec.estimation.identification import unidentified
from mpec.estimation.opening import calmed, has_run_away, rough_walk
from mpec.estimation.position import Position, Problem
from mpec.estimation.walk import merit, polish, sidestep, walk

log = logging.getLogger(__name__)

MOST_ROUNDS = 6
# The motion may slow to this share of the pace that the stability margin allows near rest.
PACE_SHARE = 0.8


class Stopped(Exception):
    """The search ended without an estimate."""

    def __init__(self, message: str, status: Status = Status.FAILED) -> None:
        super().__init__(message)
        self.status = status


class Search:
    """`point` is always the latest iterate, so it survives a failure or an interruption."""

    def __init__(self, problem: Problem, point: Floats, most_steps: int) -> None:
        self.problem = problem
        self.point = self._origin = point
        self.finished: Finish | None = None
        self.steps = 0
        self._most_steps = most_steps
        self._trail: list[Floats] = []

    def run(self) -> None:
        """From the parameters in `point` to Ipopt's optimum. Raises `Stopped` if there is none."""
        position = self._walk(self._come_closer(self._begin()))
        while (way := way_down(position)) is not None and (lower := sidestep(position, way)):
            position = self._walk(self._record(lower))
        if self.problem.ceiling is not None:
            position = self._ensure_reached(position, PACE_SHARE * (1 - self.problem.ceiling))
        self._finish(position)
        if self.problem.ceiling is not None:
            self._confirm_reached()

    def _begin(self) -> Position:
        """The equilibrium at the starting values or, if its state runs away, a calmer one."""
        system, guess = self.problem.fit.system, self.point
        cause = self._settle(guess)
        first = None if cause else Position(self.problem, self.point)
        self._trail = [] if cause else [self.point]
        if system.model.motion and (cause or has_run_away(self.problem, self.point)):
            fallback = self.point
            if not self._settle(calmed(self.problem, guess)):
                second = Position(self.problem, self.point)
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
        errors = np.abs(fit.system.at(root.point).values[fit.system.equations])
        usable = not fit.system.model.motion and (errors <= TOLERANCE).all()
        return ("" if usable else root.failure) or fit.explain_undefined(root.point)

    def _come_closer(self, start: Position) -> Position:
        kept, penalty = len(self._trail), self.problem.penalty
        for position in rough_walk(self.problem, start.point, self._origin):
            self._record(position)
        end = Position(self.problem, self.point)
        if len(self._trail) > kept and merit(end, penalty) < merit(start, penalty):
            return end
        self.point, self._trail = start.point, self._trail[:kept]
        return start

    def _walk(self, position: Position) -> Position:
        for better in walk(position):
            position = self._record(better)
        return position

    def _record(self, position: Position) -> Position:
        if self.steps == self._most_steps:
            raise Stopped(
                f"The search was still improving after {self.steps} steps. Raise max_steps, or "
                "go on from this iterate."
            )
        self.point, self.steps = position.point, self.steps + 1
        self._trail.append(position.point)
        objective = self.problem.fit.objective(position.moments)
        log.info("Step %d: the objective is %.6g", self.steps, objective)
        return position

    def _ensure_reached(self, end: Position, least_pace: float) -> Position:
        """Following the motion is costly, so it joins the limits only if the walk broke it."""
        log.info("Checking that the law of motion reaches this equilibrium")
        if not unreached(end.system, end.point):
            return end
        paced = replace(self.problem, least_pace=least_pace)
        log.info("It does not: going back to the last step that it reaches")
        low, high, best = -1, len(self._trail) - 1, None
        while high - low > 1:
            middle = max(low + 1, (low + 3 * high) // 4)  # The edge is usually near the end.
            if (position := Position(paced, self._trail[middle])).approach:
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
        return Position(self.problem, self.point)

    def _finish(self, position: Position) -> None:
        system, held = position.system, set()
        for _ in range(MOST_ROUNDS):
            _require_identified(position)
            position = polish(position)
            self.point = position.point
            log.info("Ipopt is solving the whole problem")
            held.add(system.ranks(position.point).tobytes())
            self.finished = finished = finish(position)
            if not finished.optimality.solved:
                remedy = " Try a lower stability_margin." if len(position.dynamic_excess) else ""
                raise Stopped(f"Ipopt found no optimum: {finished.optimality.message}{remedy}")
            self.point, before = finished.point, position
            position = Position(self.problem, self.point)
            # Ranks seen before either stand, or swap back and forth at a tie.
            ranks_stand = system.ranks(self.point).tobytes() in held
            if finished.leashed:
                position = self._walk(position)
            elif ranks_stand and len(position.modes) <= len(before.modes):
                return
        moving = listing(finished.leashed) or "the ranks"
        raise Stopped(
            f"Ipopt kept moving {moving}, so the best fit may lie at no finite value. "
            "Bound the parameters, or fix some."
        )

    def _confirm_reached(self) -> None:
        system = self.problem.fit.system
        log.info("Following the law of motion at the estimate")
        if cause := unreached(system, self.point):
            raise Stopped(
                f"The law of motion does not reach the equilibrium of the best fit: {cause}. "
                "Raise stability_margin.",
                Status.UNSTABLE,
            )


def _require_identified(position: Position) -> None:
    if loose := unidentified(position):
        raise Stopped(
            f"The targets do not identify {listing(loose)}: at the best fit found, a change "
            "in them, alone or together, leaves every targeted moment as it is. They may have "
            "run off to zero or infinity. Start elsewhere, fix or bound one, or add a moment.",
            Status.NOT_IDENTIFIED,
        )
