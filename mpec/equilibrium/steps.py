"""Steps along a branch of equilibria, and the evidence that a step has stayed on it.

A *branch* is a curve of equilibria over a straight line of parameters, the *way*. A step predicts,
and then corrects to an equilibrium, which may lie on another branch.

A *short* step is accepted if the tangents at both of its ends point along it, and Newton's method
*contracts*: from either end's prediction, one step comes nearer to the other end.

A *long* step may bend. Newton's method must contract too, the cubic that has both ends' tangents
must pass close to equilibria between them, and the Jacobian must keep its *orientation*. That is
its determinant's sign, and more: no eigenvalue of the Jacobian, relative to the near end's, has
crossed zero, not even two at once. A long step that fails is cut in two.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium.linearisation import Linearisation, linearised
from mpec.equilibrium.system import System, filled
from mpec.equilibrium.units import scale_above
from mpec.solvers.iterative import PRECONDITIONER_ONLY
from mpec.solvers.krylov import reversed_directions
from mpec.solvers.linear import SingularMatrix
from mpec.solvers.newton import Equations, anderson, newton

# The longest predicted move of any unknown in a short step, relative to its size. Stability is
# judged at least so often.
LONGEST_MOVE = 0.5
# How far a tangent may miss: as shares of the unknown's own move and of the largest, and outright.
OWN_MISS, COMMON_MISS, NEGLIGIBLE_MISS = 0.3, 0.05, 1e-6
# The cubic is tried at this share of a step from either end, where a jump puts it off by a third of
# its size at least. It may miss by the second share of what a tangent may.
CUBIC_SAMPLE, CUBIC_SHARE = 0.4, 0.3
# What Newton's step may leave of an unknown's own error, and of the largest. At another root it
# would leave all of it.
OWN_REMAINDER, COMMON_REMAINDER = 0.75, 0.1
# Newton's tolerance at a point that may be the last, and at one that is only passed.
FINAL_TOLERANCE, PASSING_TOLERANCE = 1e-13, 1e-8
# That at a point which only shows that two others are joined, as a share of the move between them.
WITNESS_TOLERANCE = 1e-4
# The relative residuals of solves for a tangent, and for a distance that is only compared.
TANGENT_TOLERANCE, DISTANCE_TOLERANCE = 1e-3, 0.1
# Long steps are given up below this share of the way.
LEAST_LONG_SHARE = 1 / 16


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
        self, point: Floats, done: float, least: Floats, near: Linearisation | None
    ) -> BranchPoint | None:
        """None if the Jacobian is singular at the equilibrium `point`."""
        system = self.system
        with suppress(SingularMatrix):
            linear = linearised(system, point, near)
            push = linear.in_parameters @ (self.goal - self.start)
            moves = linear.solver_to(TANGENT_TOLERANCE).solve(-push[system.equations])
            if np.isfinite(moves).all():
                tangent = filled(np.zeros(len(point)), system.unknowns, moves)
                return BranchPoint(point, done, linear, tangent, least)
        return None

    def short_step(self, here: BranchPoint, done: float, tolerance: float) -> BranchPoint | None:
        """The equilibrium a share `done` of the way along, if a short step leads to it."""
        share, unknowns = done - here.done, self.system.unknowns
        guess = self._placed(here.point + share * here.tangent, done)
        options = {"solver": here.linear.solver, "tolerance": tolerance, "most_jacobians": 3}
        root = newton(self._equations(guess), guess[unknowns], **options)
        point = filled(guess, unknowns, root.point)
        allowed = _allowed((point - here.point)[unknowns] / here.scale[unknowns])

        def points_along(at: BranchPoint) -> bool:
            miss = (here.point + share * at.tangent - point) / here.scale
            return bool((np.abs(miss[unknowns]) <= allowed).all())

        if root.failure or not points_along(here):
            return None
        there = self.branch_point(point, done, here.least, here.linear)
        # Beside a bound a prediction may be undefined, and the tangents must do alone.
        is_joined = there and points_along(there) and not self._contraction(there, here) > 1
        return there if is_joined else None

    def by_long_steps(self, first: BranchPoint) -> BranchPoint:
        """The farthest equilibrium that long steps lead to from the `first`."""
        here = first
        ahead, share = list[BranchPoint](), 1.0  # Those ahead are yet to be joined to the branch.
        while here.done < 1:
            if ahead and self._are_joined(here, ahead[-1]):
                here = ahead.pop()
                continue
            if ahead:
                share = (ahead[-1].done - here.done) / 2
            if share < LEAST_LONG_SHARE:
                break
            if ahead:
                guess = self._cubic(here, ahead[-1])
            else:
                share = min(share, 1 - here.done)
                guess = self._placed(here.point + share * here.tangent, here.done + share)
            if there := self._corrected(here, guess, here.done + share):
                ahead.append(there)
            else:
                ahead, share = [], share / 2
        if 0 < here.done < 1:  # The branch may end just here.
            return self._corrected(here, here.point, here.done) or first
        return here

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
        there = self.branch_point(
            filled(guess, unknowns, root.point), done, here.least, here.linear
        )
        return there if there and (not self.is_watched or there.linear.is_stable()) else None

    def _are_joined(self, here: BranchPoint, there: BranchPoint) -> bool:
        """Whether a long step stays on its branch."""
        system, unknowns = self.system, self.system.unknowns
        scale = np.minimum(here.scale, there.scale)[unknowns]
        moves = np.abs(there.point - here.point)[unknowns] / scale
        if self.is_watched and moves.max() > LONGEST_MOVE:
            return False
        allowed = CUBIC_SHARE * _allowed(moves.clip(max=LONGEST_MOVE)) * scale

        def is_close(share: float, nearer: BranchPoint) -> bool:
            point = self._cubic(here, there, share)
            is_inside = ((system.lower <= point) & (point <= system.upper))[unknowns].all()
            return is_inside and (_distances(nearer, system.at(point).values) <= allowed).all()

        return (
            is_close(1 - CUBIC_SAMPLE, there)
            and is_close(CUBIC_SAMPLE, here)
            and self._contraction(here, there) <= 1
            and self._contraction(there, here) <= 1
            and self._keeps_orientation(here, there.point)
            # An economy may be unstable only on the way, as symmetric ones are at middling costs.
            and (not self.is_watched or self._keeps_orientation(here, self._cubic(here, there)))
        )

    def _contraction(self, origin: BranchPoint, end: BranchPoint) -> float:
        """What a Newton step leaves of the error of a prediction of `end`, over what it may."""
        unknowns, at = self.system.unknowns, end.linear.at
        guess = self._placed(origin.point + (end.done - origin.done) * origin.tangent, end.done)
        errors, scale = guess - end.point, end.scale[unknowns]
        if np.abs(errors[unknowns] / scale).max(initial=0) <= NEGLIGIBLE_MISS:
            return 0.0
        with np.errstate(all="ignore"):
            remainders = self.system.at(guess).values - at.values - at.blocked_jacobian @ errors
        allowed = _allowed(errors[unknowns] / scale, OWN_REMAINDER, COMMON_REMAINDER) * scale
        return float(np.max(_distances(end, remainders) / allowed))

    def _keeps_orientation(self, here: BranchPoint, point: Floats) -> bool:
        system, rough = self.system, here.linear.solver_to(PRECONDITIONER_ONLY)
        jacobian, scale = system.at(point).blocked_jacobian, here.scale[system.unknowns]

        def product(vector: Floats) -> Floats:
            change = jacobian @ (filled(np.zeros(len(point)), system.unknowns, scale * vector))
            return rough.solve(change[system.equations]) / scale

        return reversed_directions(product, len(scale)) == 0

    def _cubic(self, here: BranchPoint, there: BranchPoint, share: float = 0.5) -> Floats:
        """The point that Hermite's cubic has at this `share` of a step."""
        length, move = there.done - here.done, there.point - here.point
        bend = (1 - share) * (length * here.tangent - move) - share * (
            length * there.tangent - move
        )
        return self._placed(
            here.point + share * (move + (1 - share) * bend), here.done + share * length
        )

    def _placed(self, point: Floats, done: float) -> Floats:
        parameters = self.goal if done == 1 else self.start + done * (self.goal - self.start)
        return filled(point, self.system.parameters, parameters)

    def _equations(self, point: Floats) -> Equations:
        return self.system.part(self.system.equations, self.system.unknowns, point)


def _allowed(moves: Floats, own: float = OWN_MISS, common: float = COMMON_MISS) -> Floats:
    sizes = np.abs(moves)
    return own * sizes + common * sizes.max(initial=0) + NEGLIGIBLE_MISS


def _distances(at: BranchPoint, residuals: Floats) -> Floats:
    """How far each unknown moves to remove these `residuals`, by the Jacobian `at` a point."""
    with np.errstate(all="ignore"):
        solver = at.linear.solver_to(DISTANCE_TOLERANCE)
        return np.abs(solver.solve(residuals[at.linear.system.equations]))
