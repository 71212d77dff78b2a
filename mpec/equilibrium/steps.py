"""Steps along a branch of equilibria, and the evidence that a step has stayed on it.

A *branch* is a curve of equilibria over a straight line of parameters, the *way*. A step predicts,
and then corrects to an equilibrium, which may lie on another branch. The *errors* of a step are how
far the tangent at each end misses the other end. Every step must pass four tests.

- Each unknown's move lies between its two tangents. One that jumps is faster than both.
- The cubic that has both tangents passes close to an equilibrium between the ends.
- Newton's method *contracts* towards the near end, from twice as far as the step may have jumped.
- Where the tangents differ much, that is not because the Jacobian nearly vanishes, as at a fold.

In a *short* step, the errors are also small beside the move. A *long* step may bend, but the
Jacobian must keep its *orientation*. That is its determinant's sign, and more: no eigenvalue of it,
relative to the near end's, has crossed zero, not even two at once. A long step that fails is cut in
two. Only short steps cross a bifurcation or approach a fold.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium.linearisation import Linearisation, linearised
from mpec.equilibrium.system import System, filled
from mpec.equilibrium.units import scale_above
from mpec.solvers.iterative import GMRES_TOLERANCE, PRECONDITIONER_ONLY
from mpec.solvers.krylov import reversed_directions
from mpec.solvers.linear import SingularMatrix
from mpec.solvers.newton import Equations, anderson, newton

# The longest predicted move of any unknown in a short step, relative to its size. Stability is
# judged at least so often, and a longer move earns no wider tolerance.
LONGEST_MOVE = 0.5
# How far a tangent may miss: as shares of the unknown's own move and of the largest, and outright.
OWN_MISS, COMMON_MISS, NEGLIGIBLE_MISS = 0.3, 0.05, 1e-6
# What Newton's step may leave of an unknown's own error, and of the largest. At another root it
# would leave all of it.
REMAINDER = 0.5, 0.1
# By what factor the Jacobian may stiffen or soften along a step, and the share of the largest move
# by which that may shift any unknown.
JACOBIAN_FACTOR, COMMON_CHANGE = 3, 0.2
# The cubic is tried at these shares of a step: off the middle, where a symmetric model has a root.
# A jump puts it off by a third at least, so it may miss by the last share of what a tangent may.
CUBIC_SAMPLES, CUBIC_SHARE = (0.45, 0.7), 0.1
# Newton's tolerance at a point that may be the last, and at one that is only passed.
FINAL_TOLERANCE, PASSING_TOLERANCE = 1e-13, 1e-8
# That at a point which only shows that two others are joined, as a share of the move between them.
WITNESS_TOLERANCE = 1e-3
# The relative residuals of solves for a long step's tangent, and for a mere distance.
TANGENT_TOLERANCE, DISTANCE_TOLERANCE = 1e-3, 0.1
LEAST_SIZE = 0.01  # Of its scale. Nearer to zero, an unknown's own size says nothing of its units.
LEAST_LONG_SHARE = 1 / 16  # Of the way. Below it, short steps take over.


class BranchPoint(NamedTuple):
    """An equilibrium, a share `done` of the way along, and its tangent for the whole way.

    `least` is the size of each unknown where it is near zero.
    """

    point: Floats
    done: float
    linear: Linearisation
    tangent: Floats
    least: Floats

    @property
    def scale(self) -> Floats:
        return scale_above(self.linear.system, self.point, self.least)

    @property
    def speed(self) -> float:
        return float(np.abs(self.tangent / self.scale).max(initial=1e-300))


@dataclass(frozen=True)
class Way:
    """The line from the free parameters `start` to `goal`. If `is_watched`, stability counts."""

    system: System
    start: Floats
    goal: Floats
    is_watched: bool

    def branch_point(
        self,
        point: Floats,
        done: float,
        least: Floats,
        near: Linearisation | None,
        tolerance: float = GMRES_TOLERANCE,
    ) -> BranchPoint | None:
        """None if the Jacobian is singular at the equilibrium `point`."""
        system, still = self.system, np.zeros(len(point))
        with suppress(SingularMatrix):
            linear = linearised(system, point, near)
            push = linear.in_parameters @ (self.start - self.goal)
            moves = linear.solver_to(tolerance).solve(push[system.equations])
            if np.isfinite(moves).all():
                return BranchPoint(
                    point, done, linear, filled(still, system.unknowns, moves), least
                )
        return None

    def short_step(self, here: BranchPoint, done: float, tolerance: float) -> BranchPoint | None:
        """The equilibrium a share `done` of the way along, if a short step leads to it."""
        guess, unknowns = self._predicted(here, done), self.system.unknowns
        solver, scale = here.linear.solver, here.scale[unknowns]
        root = newton(
            self._equations(guess),
            guess[unknowns],
            solver=solver,
            tolerance=tolerance,
            most_jacobians=3,
        )
        point = filled(guess, unknowns, root.point)
        move = (point - here.point)[unknowns]

        def points_along(at: BranchPoint) -> bool:
            error = (done - here.done) * at.tangent[unknowns] - move
            return bool((np.abs(error) <= _allowed(move, scale)).all())

        if root.failure or not points_along(here):
            return None
        there = self.branch_point(point, done, here.least, here.linear)
        # Beside a bound the equations may be undefined off the branch, and tangents must do alone.
        is_joined = there and points_along(there) and not self._doubt(here, there) > 1
        return there if is_joined else None

    def by_long_steps(self, first: BranchPoint) -> BranchPoint:
        """The farthest equilibrium that long steps lead to from the `first`."""
        here, share = first, 1.0
        ahead: list[BranchPoint] = []  # Yet to be joined to the branch, the nearest last.
        while here.done < 1:
            if ahead and self._is_long_step(here, ahead[-1]):
                here = ahead.pop()
                continue
            share = (ahead[-1].done - here.done) / 2 if ahead else min(share, 1 - here.done)
            if share < LEAST_LONG_SHARE:
                break
            done = here.done + share
            guess = self._cubic(here, ahead[-1], 0.5) if ahead else self._predicted(here, done)
            if there := self._corrected(here, guess, done):
                ahead.append(there)
            else:
                ahead, share = [], share / 2
        if here.done == 1:
            return here
        # The branch may end just here, so the point and its tangent must be exact.
        here = here if here is first else self._corrected(here, here.point, here.done) or first
        return self.branch_point(here.point, here.done, here.least, here.linear) or here

    def _corrected(self, here: BranchPoint, guess: Floats, done: float) -> BranchPoint | None:
        """The equilibrium near a `guess`, on whichever branch, unless it is unstable."""
        equations, unknowns = self._equations(guess), self.system.unknowns
        move = min(here.speed * (done - here.done), LONGEST_MOVE) if done < 1 else 0
        tolerance = max(FINAL_TOLERANCE, WITNESS_TOLERANCE * move)
        rough = here.linear.solver_to(PRECONDITIONER_ONLY)
        if (root := anderson(equations, guess[unknowns], rough, tolerance)).failure:
            root = newton(equations, root.point, tolerance=tolerance, most_jacobians=3)
        if root.failure:
            return None
        point = filled(guess, unknowns, root.point)
        there = self.branch_point(point, done, here.least, here.linear, TANGENT_TOLERANCE)
        return there if there and (not self.is_watched or there.linear.is_stable()) else None

    def _is_long_step(self, here: BranchPoint, there: BranchPoint) -> bool:
        system, middle = self.system, self._cubic(here, there, CUBIC_SAMPLES[0])
        moves = np.abs(there.point - here.point) / np.minimum(here.scale, there.scale)
        return (
            not (self.is_watched and moves[system.unknowns].max() > LONGEST_MOVE)
            and bool(((system.lower <= middle) & (middle <= system.upper))[system.unknowns].all())
            and self._doubt(here, there) <= 1
            and self._keeps_orientation(here, there.point)
            # An economy may be unstable only on the way, as symmetric ones are at middling costs.
            and (not self.is_watched or self._keeps_orientation(here, middle))
        )

    def _doubt(self, here: BranchPoint, there: BranchPoint) -> float:
        """Above 1 if a step fails one of the four tests, NaN if one cannot be made, and else 0."""
        with np.errstate(all="ignore"):
            worst = (float(shares.max(initial=0)) for shares in self._tests(here, there))
            return next((each for each in worst if not each <= 1), 0.0)

    def _tests(self, here: BranchPoint, there: BranchPoint) -> Iterator[Floats]:
        """For each test, how much of its tolerance each unknown takes."""
        system, unknowns = self.system, self.system.unknowns
        scale = np.minimum(here.scale, there.scale)[unknowns]
        move = (there.point - here.point)[unknowns]
        back = (self._predicted(there, here.done) - here.point)[unknowns]
        forth = (self._predicted(here, there.done) - there.point)[unknowns]
        errors, moves = np.maximum(abs(back), abs(forth)), abs(move).clip(max=LONGEST_MOVE * scale)
        if (np.maximum(errors, moves) <= NEGLIGIBLE_MISS * scale).all():
            return
        # An unknown that stays far below its scale must not hide a jump in what others may miss by.
        sizes = np.maximum(abs(here.point), abs(there.point))[unknowns] / scale
        sizes = np.where(system.in_logs[unknowns], 1, sizes.clip(LEAST_SIZE, 1))

        def allowed(
            moves: Floats, own: Floats | float = OWN_MISS, common: float = COMMON_MISS
        ) -> Floats:
            return _allowed(moves, scale, own, common * sizes)

        # The errors have one sign if the move lies between the tangents.
        yield np.minimum(abs(back), abs(forth)) * (back * forth < 0) / allowed(moves)

        near = allowed(np.minimum(CUBIC_SHARE * moves, errors + TANGENT_TOLERANCE * moves))
        # A cubic that bends much may cross another branch by chance, but hardly twice.
        for share in CUBIC_SAMPLES if (errors > allowed(moves)).any() else CUBIC_SAMPLES[:1]:
            middle = system.at(self._cubic(here, there, share)).values
            yield abs(_correction(here if share < 0.5 else there, middle)) / near

        # The errors differ by twice any jump, and otherwise hardly at all.
        jump = back - forth
        aside = system.at(filled(here.point, unknowns, here.point[unknowns] + jump)).values
        remainders = aside - here.linear.at.values - self._times(here, jump)
        yield abs(_correction(here, remainders)) / allowed(jump, *REMAINDER)

        if (is_bent := abs(back + forth) > allowed(move, 1)).any():
            change = _correction(here, self._times(there, move) - self._times(here, move))
            own = np.where(change * move > 0, JACOBIAN_FACTOR - 1, 1 - 1 / JACOBIAN_FACTOR)
            yield is_bent * abs(change) / allowed(move, own, COMMON_CHANGE)

    def _times(self, at: BranchPoint, move: Floats) -> Floats:
        """The change in the rows, to first order, for a `move` of the unknowns."""
        whole = filled(np.zeros(len(at.point)), self.system.unknowns, move)
        return at.linear.at.blocked_jacobian @ whole

    def _keeps_orientation(self, here: BranchPoint, point: Floats) -> bool:
        system, rough = self.system, here.linear.solver_to(PRECONDITIONER_ONLY)
        jacobian, scale = system.at(point).blocked_jacobian, here.scale[system.unknowns]

        def product(vector: Floats) -> Floats:
            change = jacobian @ filled(np.zeros(len(point)), system.unknowns, scale * vector)
            return rough.solve(change[system.equations]) / scale

        return reversed_directions(product, len(scale)) == 0

    def _predicted(self, origin: BranchPoint, done: float) -> Floats:
        return self._placed(origin.point + (done - origin.done) * origin.tangent, done)

    def _cubic(self, here: BranchPoint, there: BranchPoint, share: float) -> Floats:
        """The point that Hermite's cubic has at this `share` of a step."""
        length, move = there.done - here.done, there.point - here.point
        first, second = (length * each.tangent - move for each in (here, there))
        bend = (1 - share) * ((1 - share) * first - share * second)
        return self._placed(here.point + share * (move + bend), here.done + share * length)

    def _placed(self, point: Floats, done: float) -> Floats:
        parameters = self.goal if done == 1 else self.start + done * (self.goal - self.start)
        return filled(point, self.system.parameters, parameters)

    def _equations(self, point: Floats) -> Equations:
        return self.system.part(self.system.equations, self.system.unknowns, point)


def _allowed(
    moves: Floats,
    scale: Floats,
    own: Floats | float = OWN_MISS,
    common: Floats | float = COMMON_MISS,
) -> Floats:
    """A tolerance for each unknown: shares of its `own` move, and of the largest for its size."""
    sizes = np.abs(moves)
    return own * sizes + (common * (sizes / scale).max(initial=0) + NEGLIGIBLE_MISS) * scale


def _correction(at: BranchPoint, residuals: Floats) -> Floats:
    """The move of the unknowns that causes these `residuals`, by the Jacobian `at` a point."""
    solver = at.linear.solver_to(DISTANCE_TOLERANCE)
    return solver.solve(residuals[at.linear.system.equations])
