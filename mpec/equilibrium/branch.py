"""Follow an equilibrium as its parameters move, without jumping to another.

A step is accepted only if the tangents at both of its ends point along it, which a step across to
another branch does not satisfy. Near a fold the speed grows like 1/√distance, which tells how far
away the fold is.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium.linearisation import Linearisation
from mpec.equilibrium.names import label
from mpec.equilibrium.solution import Status
from mpec.equilibrium.system import System, filled
from mpec.equilibrium.units import least_sizes, scale_above
from mpec.solvers.linear import ORDINARY, SingularMatrix
from mpec.solvers.newton import newton

# The longest predicted move of any unknown, relative to its size.
LONGEST_MOVE = 0.5
# How far a tangent may miss: as shares of the unknown's own move and of the largest, and outright.
OWN_BEND, COMMON_BEND, NEGLIGIBLE_BEND = 0.3, 0.05, 1e-6
# Of the whole way.
SHORTEST_SHARE, STABILITY_PRECISION, ROUGH_PRECISION = 1e-6, 1e-3, 3e-4
# A branch that cannot go on has met a fold if it moves this many times as fast as the parameters.
FOLD_SPEED = 30
TOLERANCE, ROUGH_TOLERANCE = 1e-13, 1e-8
# A branch nears its end by short steps, so a point after a longer one need not be exact.
LONG_SHARE = 0.01
MOST_STEPS = 400


@dataclass(frozen=True)
class End:
    """The last equilibrium found, a share `done` of the way. `cause` tells why it stops short."""

    point: Floats
    done: float = 1.0
    status: Status = Status.CONVERGED
    cause: str = ""

    @property
    def failure(self) -> str:
        return self.cause and f"{self.done:.1%} of the way there, {self.cause}"


class _Place(NamedTuple):
    """`least` is the size of each unknown where it is near zero, all along a branch."""

    point: Floats
    linear: Linearisation
    heading: Floats
    least: Floats

    @property
    def scale(self) -> Floats:
        return scale_above(self.linear.system, self.point, self.least)


def follow(
    system: System, point: Floats, goal: Floats, *, stable: bool = False, rough: bool = False
) -> End:
    """From the equilibrium `point` to the one at the free parameters `goal`, in a straight line.

    With `stable`, it goes only as far as the equilibrium is stable. `rough` saves half the time,
    for a caller that has no use for the point at which a branch ends.
    """
    start = point[system.parameters]
    if np.array_equal(start, goal):
        return End(point)
    least = least_sizes(system, point, goal - start)
    if (here := _place(system, point, goal - start, least)) is None:
        return End(point, 0, Status.FAILED, "the equations' Jacobian is singular")
    here = here._replace(least=np.maximum(least, _distances(system, here, goal) / ORDINARY))
    done, share, to_fold, unstable = 0.0, 1.0, np.inf, ""
    is_watched = stable and len(system.states) > 0
    for _ in range(MOST_STEPS):
        speed = _speed(here)
        share = min(share, 1 - done, LONGEST_MOVE / speed, 0.6 * to_fold)
        is_last = share == 1 - done
        if not is_last and share < (STABILITY_PRECISION if unstable else SHORTEST_SHARE):
            break
        if rough and speed > FOLD_SPEED and to_fold < min(ROUGH_PRECISION, (1 - done) / 10):
            break
        parameters = goal if is_last else start + (done + share) * (goal - start)
        is_passing = not is_last and (rough or (share > LONG_SHARE and not is_watched))
        tolerance = ROUGH_TOLERANCE if is_passing else TOLERANCE
        there = _step(system, here, share, parameters, goal - start, tolerance)
        if there and is_watched and not there.linear.is_stable():
            unstable, there = there.linear.stability().centre, None
        if there is None:
            share /= 2
            continue
        if is_last:
            return End(there.point)
        growth = (_speed(there) / max(speed, 1e-3)) ** 2 - 1
        to_fold = share / growth if growth > 0.5 and speed > 1e-3 else np.inf
        here, done, share = there, done + share, share if unstable else 2 * share
    if unstable:
        cause = f"the equilibrium loses stability, in a mode centred on {unstable}"
        return End(here.point, done, Status.UNSTABLE, cause)
    return End(here.point, done, *_obstacle(system, here))


def _place(system: System, point: Floats, way: Floats, least: Floats) -> _Place | None:
    with suppress(SingularMatrix):
        linear = Linearisation(system, point)
        heading = -linear.solve(linear.in_parameters @ way)
        if np.isfinite(heading).all():
            return _Place(point, linear, heading, least)
    return None


def _distances(system: System, start: _Place, goal: Floats) -> Floats:
    """Roughly how far each unknown has to go. One in large units may be at zero on the way."""
    distances = np.abs(start.heading)
    is_still = (distances == 0) & (start.point == 0) & ~system.in_logs
    if is_still[system.unknowns].any():
        there = system.at(filled(start.point, system.parameters, goal)).values
        if np.isfinite(there).all():
            distances[is_still] = np.abs(start.linear.solve(there))[is_still]
    return distances


def _speed(place: _Place) -> float:
    return float(np.abs(place.heading / place.scale).max(initial=1e-300))


def _step(
    system: System, here: _Place, share: float, parameters: Floats, way: Floats, tolerance: float
) -> _Place | None:
    unknowns = system.unknowns
    guess = filled(here.point + share * here.heading, system.parameters, parameters)
    root = newton(
        system.part(system.equations, unknowns, guess),
        guess[unknowns],
        solver=here.linear.solver,
        tolerance=tolerance,
        most_jacobians=3,
    )
    scale = here.scale[unknowns]
    move = (root.point - here.point[unknowns]) / scale
    allowed = OWN_BEND * np.abs(move) + COMMON_BEND * np.abs(move).max(initial=0) + NEGLIGIBLE_BEND

    def points_along(place: _Place) -> bool:
        return bool((np.abs(share * place.heading[unknowns] / scale - move) <= allowed).all())

    if root.failure or not points_along(here):
        return None
    there = _place(system, filled(guess, unknowns, root.point), way, here.least)
    return there if there and points_along(there) else None


def _obstacle(system: System, here: _Place) -> tuple[Status, str]:
    point, scale = here.point, here.scale
    room = np.where(here.heading < 0, point - system.lower, system.upper - point) / scale
    moving = np.flatnonzero(here.heading)
    if len(moving) and room[nearest := moving[room[moving].argmin()]] < 1e-4:
        return Status.FAILED, f"{label(system.leaves[nearest])} meets its bound"
    watched = system.states if len(system.states) else system.unknowns
    fastest = label(system.leaves[watched[np.abs(here.heading / scale)[watched].argmax()]])
    if _speed(here) > FOLD_SPEED:
        return Status.FOLD, f"the branch ends at a fold, where {fastest} would jump"
    return Status.FAILED, "the equations cannot be solved any further"
