"""Continuation: follow an equilibrium along its branch as the parameters move.

The whole way is tried first, as one of the long steps of `steps.py`. Short steps go on from where
those leave off. A branch ends at a *fold*, where it turns back: the speed grows like 1/√distance,
which tells how far away the fold is. From there, or where stability is lost, the law of motion can
*jump* to another branch.

With complementarity pairs, a branch is followed on one piece until a slack side reaches zero, at a
*kink*. The pairs are solved afresh just beyond it, and the branch goes on along the piece found.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium.dynamics import reach
from mpec.equilibrium.linearisation import Linearisation
from mpec.equilibrium.names import label
from mpec.equilibrium.residuals import RESIDUAL_TOLERANCE, Rows
from mpec.equilibrium.roots import SLACK_TOLERANCE, nearby_root
from mpec.equilibrium.solution import Status
from mpec.equilibrium.steps import (
    FINAL_TOLERANCE,
    LEAST_LONG_SHARE,
    LONGEST_MOVE,
    NEGLIGIBLE_MISS,
    PASSING_TOLERANCE,
    TANGENT_TOLERANCE,
    BranchPoint,
    Way,
)
from mpec.equilibrium.system import System, filled
from mpec.equilibrium.units import BINDING_SLACK, least_sizes, scale_above
from mpec.solvers.continuation import perturbed
from mpec.solvers.iterative import GMRES_TOLERANCE
from mpec.solvers.linear import ORDINARY, or_one
from mpec.solvers.smoothing import unknown_sizes

# How closely the end of a branch is found, as shares of the whole way: in general, at a loss of
# stability, and at a fold that a jump will leave.
SHORTEST_SHARE, STABILITY_PRECISION, ROUGH_PRECISION = 1e-6, 1e-3, 3e-4
# A branch that cannot go on has met a fold if it moves this many times as fast as the parameters.
FOLD_SPEED = 30
# The steps towards a fold shrink. An unknown that still moves this far in one is running away.
RUNAWAY_MOVE = 0.15
AT_BOUND, EXPLODES = "meets its bound", "explodes"
# A branch nears its end by short steps, so a point after a longer one need not be exact.
LONG_SHARE = 0.01
# How far beyond the end of a branch a jump sets out, as a share of the whole way.
OVERSHOOT = 0.01
# The state sets out this far from the branch, relative to its size, lest it rest on a knife edge.
KNIFE_EDGE_NUDGE = 1e-6
# These end a path that makes no headway.
MOST_BRANCH_STEPS, MOST_JUMPS, MOST_KINKS_EACH = 400, 20, 10
# A branch is at a kink within this share of the way. A step covers the second of what is left.
KINK_SHARE, KINK_APPROACH = 1e-5, 0.99
# The moves across a kink. A longer one is tried where an unknown leaves zero as a high power does.
KINK_CROSSINGS = (2e-5, 1e-3, 2e-2)
# Halfway across a kink, residuals may be this many times what the move of the parameters causes.
KINK_RESIDUAL = 10


@dataclass(frozen=True)
class End:
    """The last equilibrium on a path, a share `done` of the way along it.

    Attributes:
        cause: Why it stops short; empty if it does not.
        jumps: A sentence for each time that the economy left its branch.
        obstacle: What keeps a search for an optimum from going farther, if anything does.
        centre: The variable that moves most at a fold, or in the mode that loses stability.
        linear: Its linearisation, which the checks of an end share for as long as it is held here.
    """

    point: Floats
    done: float = 1.0
    status: Status = Status.CONVERGED
    cause: str = ""
    jumps: tuple[str, ...] = ()
    obstacle: str = ""
    centre: str = ""
    linear: Linearisation | None = field(default=None, repr=False, compare=False)

    @property
    def failure(self) -> str:
        return self.cause and f"{self.done:.1%} of the way there, {self.cause}"


class _Kink(End):
    """The end of a piece, where a pair switches."""


def follow(
    system: System,
    point: Floats,
    goal: Floats,
    *,
    stable: bool = False,
    jump: bool = False,
    rough: bool = False,
    near: Linearisation | None = None,
) -> End:
    """The end of the path from the equilibrium `point` towards the free parameters `goal`.

    With `stable`, a branch ends where it loses stability. With `jump`, the law of motion goes on
    from just beyond the end of a branch, and the path follows the one that it reaches. With
    `rough`, a fold is found only to `ROUGH_PRECISION`. A linearisation `near` the start lends
    its preconditioners.
    """
    start, done, jumps = point[system.parameters], 0.0, tuple[str, ...]()
    while True:
        can_jump = jump and len(system.states) > 0 and len(jumps) < MOST_JUMPS
        along = partial(_along_branch, stable=stable, rough=rough or can_jump, near=near)
        end = _across_kinks(system, point, goal, along)
        end = replace(end, done=done + (1 - done) * end.done, jumps=jumps)
        if not (can_jump and end.status in (Status.FOLD, Status.UNSTABLE)):
            return end
        done = min(end.done + OVERSHOOT, 1.0)
        beyond = goal if done == 1 else start + done * (goal - start)
        off_edge = perturbed(end.point, KNIFE_EDGE_NUDGE * scale_above(system, end.point))
        moving = system.starting_at(system.levels(off_edge)[system.states])
        root = reach(moving, filled(end.point, system.parameters, beyond))
        if root.failure:
            return replace(end, cause=f"{end.cause}, and from there {root.failure}")
        point, jumps = root.point, (*jumps, _describe_jump(system, end, root.point))


def _across_kinks(system: System, point: Floats, goal: Floats, along: Callable[..., End]) -> End:
    if system.active is not None:  # One piece is followed beyond its edges.
        return along(system, point, goal)
    done = 0.0
    for _ in range(1 + MOST_KINKS_EACH * len(system.pairs)):
        end = along(piece := system.piece_at(point), point, goal, has_kinks=bool(system.pairs))
        end = replace(end, done=done + (1 - done) * end.done)
        if not isinstance(end, _Kink) or (beyond := _beyond_kink(piece, end, goal)) is None:
            return end
        point, done = beyond
    return End(point, done, Status.FAILED, "the pairs switch back and forth without end")


def _beyond_kink(piece: System, end: End, goal: Floats) -> tuple[Floats, float] | None:
    """The first equilibrium on the next piece, and its share of the way. None at a fold."""
    system, here, found = piece.on(None), end.point[piece.parameters], None
    for share in KINK_CROSSINGS:
        done = min(end.done + share, 1.0)
        beyond = goal if done == 1 else here + (goal - here) * (done - end.done) / (1 - end.done)
        root = nearby_root(system, guess := filled(end.point, system.parameters, beyond))
        if not root.failure:
            if not _is_joined(system, guess, root.point):
                break
            found = root.point, done
            if done == 1 or not np.array_equal(
                system.piece_at(root.point).equations, piece.equations
            ):
                break
    return found


def _is_joined(system: System, before: Floats, after: Floats) -> bool:
    """Whether equilibria lie between the points on both sides of a kink.

    They may be far apart: flows shift at once between routes whose costs have come to a tie, and
    with a given demand the price steps from one plant's cost to the next.
    """
    scale = np.maximum(scale_above(system, before), scale_above(system, after))
    # An unknown that has just left its limit has no size of its own yet.
    at, bare = system.at(after), system.pairs.columns[system.pairs.is_bare]
    own = np.where(system.in_logs, 1, np.abs(after))
    scale[bare] = np.maximum(scale, unknown_sizes(at.jacobian, at.values, own))[bare]

    def worst(point: Floats) -> float:
        rows = Rows.imposed(system, point, RESIDUAL_TOLERANCE)
        values, sizes = rows.at.values, or_one(rows.sizes_for(scale))
        errors = system.on(system.pairs.least(values / sizes)).rows.violations(values) / sizes
        return float(np.delete(errors, system.restrictions).max())

    return worst((before + after) / 2) <= KINK_RESIDUAL * max(worst(before), KINK_SHARE)


def _slacks(at: BranchPoint) -> tuple[Floats, Floats]:
    """How far each slack side is from zero as a share of its size, and the factor that gives it."""
    piece, evaluation = at.linear.system, at.linear.at
    rows, moving = piece.slack_rows, filled(at.scale, piece.pinned[0], np.array(0))
    sizes = np.nan_to_num(abs(evaluation.blocked_jacobian.rows(rows)) @ moving, nan=0, posinf=0)
    factors = np.where(piece.rows.upper[rows] == 0, -1, 1) / or_one(sizes)
    return factors * evaluation.values[rows], factors


def _to_kink(here: BranchPoint, way: Floats) -> float:
    """The share of the whole `way` after which the tangent takes a slack side to zero."""
    piece, (slacks, factors) = here.linear.system, _slacks(here)
    move = filled(filled(here.tangent, piece.parameters, way), piece.pinned[0], np.array(0))
    falls = -factors * here.linear.at.times(move)[piece.slack_rows]
    room = slacks.clip(min=0) + SLACK_TOLERANCE
    return float((room[falls > 0] / falls[falls > 0]).min(initial=np.inf))


def _at_kink(here: BranchPoint) -> End:
    """The end of a piece. It is a fold, unless the branch proves to go on beyond it."""
    piece = here.linear.system
    pair = piece.rows.sources[piece.slack_rows[_slacks(here)[0].argmin()]]
    cause = f"the branch ends where the pair '{pair.name}' would switch"
    return _Kink(here.point, here.done, Status.FOLD, cause, centre=_fastest(here).name)


def _along_branch(
    system: System,
    point: Floats,
    goal: Floats,
    stable: bool,
    rough: bool,
    near: Linearisation | None,
    has_kinks: bool = False,
) -> End:
    """`rough` saves half the time, where the point at which the branch ends is of no use."""
    start = point[system.parameters]
    if np.array_equal(start, goal):
        return End(point)
    least = least_sizes(system, point, goal - start)
    way = Way(system, start, goal, is_watched=stable and len(system.states) > 0)
    accuracy = GMRES_TOLERANCE if has_kinks else TANGENT_TOLERANCE
    if (here := way.branch_point(point, 0.0, least, near, accuracy)) is None:
        # A path may set out from the very kink at which a price steps.
        kind = _Kink if has_kinks else End
        return kind(point, 0, Status.FAILED, "the equations' Jacobian is singular")
    # A share is measured against itself, however small. What leaves its limit need not double.
    is_paired = np.isin(np.arange(len(point)), system.pairs.columns)
    is_share = (system.lower >= 0) & ~is_paired & (point > NEGLIGIBLE_MISS * least)
    least, factors = (
        np.where(is_share, np.minimum(point, least), least),
        np.where(is_paired, 1, ORDINARY),
    )
    here = here._replace(least=np.maximum(least, _distances(system, here, goal) / factors))
    # On a very short way nothing moves fast, but a fold still speeds the branch up.
    fold_speed = FOLD_SPEED * (speed if NEGLIGIBLE_MISS < (speed := here.speed) < 1 else 1)
    # A long step could pass over a piece. A short one must not pass over what stopped those.
    here, share = (here, 1.0) if has_kinks else (way.by_long_steps(here), LEAST_LONG_SHARE)
    to_fold, unstable, has_crossed, is_running = np.inf, "", False, False
    for _ in range(MOST_BRANCH_STEPS):
        if (done := here.done) == 1:
            return End(here.point, linear=here.linear)
        speed, to_kink = here.speed, _to_kink(here, goal - start) if has_kinks else np.inf
        if to_kink < KINK_SHARE or (has_crossed and share < KINK_SHARE):
            return _at_kink(here)
        share = min(share, 1 - done, LONGEST_MOVE / speed, 0.6 * to_fold, KINK_APPROACH * to_kink)
        is_last = share == 1 - done
        if not is_last and share < (STABILITY_PRECISION if unstable else SHORTEST_SHARE):
            break
        is_near_fold = speed > fold_speed and to_fold < min(ROUGH_PRECISION, (1 - done) / 10)
        if rough and is_near_fold and not is_running:
            break
        is_passing = not is_last and (rough or (share > LONG_SHARE and not way.is_watched))
        tolerance = PASSING_TOLERANCE if is_passing else FINAL_TOLERANCE
        there = way.short_step(here, 1.0 if is_last else done + share, tolerance)
        if there and has_kinks:
            has_crossed = bool((_slacks(there)[0] < -SLACK_TOLERANCE).any())
            there = None if has_crossed else there
        if there and way.is_watched and not there.linear.is_stable():
            unstable, there = there.linear.stability().centre, None
        if there is None:
            share /= 2
            continue
        growth = (there.speed / max(speed, 1e-3)) ** 2 - 1
        to_fold = share / growth if growth > 0.5 and speed > 1e-3 else np.inf
        is_running = share * speed > RUNAWAY_MOVE
        here, share = there, share if unstable else 2 * share
    if unstable:
        cause = f"the equilibrium loses stability, in a mode centred on {unstable}"
        return End(here.point, here.done, Status.UNSTABLE, cause, centre=unstable)
    if has_kinks and (_slacks(here)[0] < BINDING_SLACK).any():
        return _at_kink(here)
    return _stopped(system, here, fold_speed, is_running)


def _distances(system: System, start: BranchPoint, goal: Floats) -> Floats:
    """Roughly how far each unknown has to go. One in large units may be at zero on the way."""
    distances = np.abs(start.tangent)
    is_still = (distances == 0) & (start.point == 0) & ~system.in_logs
    if is_still[system.unknowns].any():
        there = system.at(filled(start.point, system.parameters, goal)).values
        if np.isfinite(there).all():
            distances[is_still] = np.abs(start.linear.solve(there))[is_still]
    return distances


def _stopped(system: System, here: BranchPoint, fold_speed: float, is_running: bool) -> End:
    point, done, scale = here.point, here.done, here.scale
    room = np.where(here.tangent < 0, point - system.lower, system.upper - point) / scale
    moving = np.flatnonzero(here.tangent)
    if len(moving) and room[nearest := moving[room[moving].argmin()]] < 1e-4:
        return End(point, done, Status.FAILED, f"{label(system.leaves[nearest])} {AT_BOUND}")
    speeds = np.abs(here.tangent / scale)
    if is_running and speeds[system.states].max(initial=0) <= fold_speed < speeds.max():
        column = speeds.argmax()
        fate = AT_BOUND if system.in_logs[column] and here.tangent[column] < 0 else EXPLODES
        leaf = system.leaves[column]
        return End(point, done, Status.FAILED, f"{label(leaf)} {fate}", centre=leaf.name)
    if here.speed > fold_speed:
        cause = f"the branch ends at a fold, where {label(fastest := _fastest(here))} would jump"
        return End(point, done, Status.FOLD, cause, centre=fastest.name)
    return End(point, done, Status.FAILED, "the equations cannot be solved any further")


def _fastest(at: BranchPoint) -> Any:
    system = at.linear.system
    watched = system.states if len(system.states) else system.unknowns
    return system.leaves[watched[np.abs(at.tangent / at.scale)[watched].argmax()]]


def _describe_jump(system: System, end: End, point: Floats) -> str:
    moves = np.abs((point - end.point) / scale_above(system, end.point))
    most = system.states[moves[system.states].argmax()]
    before, after = (system.levels(each)[most] for each in (end.point, point))
    return (
        f"The economy jumps to another equilibrium: {end.failure}. The law of motion then takes "
        f"{label(system.leaves[most])} from {before:.4g} to {after:.4g}. Undoing the change need "
        "not undo the jump."
    )
