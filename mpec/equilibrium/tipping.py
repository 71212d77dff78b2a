"""The distance to tipping: the least change in a parameter that an equilibrium does not survive.

An equilibrium *tips* where its branch folds, or where it loses stability. A *path* moves one
parameter one way, by a share of its size, with every other parameter and any fundamentals held.

There may be a thousand paths, so each is first *screened*: its distance is estimated from the
leading eigenvalues, from the curvature of the branch, and from the nearest kink. The likeliest are
then followed by continuation, and only what that finds is reported.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpec.algebra.lowering import CannotVary
from mpec.arrays import Floats
from mpec.equilibrium.branch import AT_BOUND, EXPLODES, STABILITY_PRECISION, End, follow
from mpec.equilibrium.linearisation import Linearisation, linearised
from mpec.equilibrium.solution import Status
from mpec.equilibrium.steps import COMMON_MISS, LONGEST_MOVE
from mpec.equilibrium.system import System, filled
from mpec.equilibrium.units import scale_above
from mpec.errors import InputError

# The screen reads this many eigenvalues, and the curvature in the parameters that move the economy
# most. Each takes a pass over the model.
MOST_MODES, MOST_PROBED = 10, 10
# A path is followed if its estimate is within this factor of the distance to beat.
MARGIN = 3
MOST_PATHS = 6  # With 279 cities, each takes up to a second.
# A correction is measured against a move of at least this share of the unknown's size.
LEAST_MOVE = 1e-3
PRECISION = 0.01  # Of a distance, as a share of itself.
# A path covers this share of the way to a parameter's bound, where equations often degenerate.
TO_BOUND = 0.99
TIPPED = {Status.FOLD: "fold", Status.UNSTABLE: "loss of stability"}
EVENTS = {"fold": "ends at a fold", "pole": "explodes", "loss of stability": "loses stability"}


@dataclass(frozen=True)
class Tipping:
    """The nearest point at which an equilibrium tips.

    Attributes:
        parameter: The name of the one parameter that moves.
        change: Its relative change: −0.02 takes 5 to 4.9, and −5 to −4.9.
        value: Its value there.
        place: The variable that moves most as the economy tips, such as `population[Shenzhen]`.
        kind: "fold" if the equilibrium ceases to exist, "pole" if it runs off to infinity, or else
            "loss of stability".
    """

    parameter: str
    change: float
    value: float
    place: str
    kind: str

    def __str__(self) -> str:
        percent = np.format_float_positional(100 * abs(self.change), 2, fractional=False, trim="-")
        event = EVENTS[self.kind]
        name = self.parameter if self.value > 0 else f"the size of {self.parameter}"
        return (
            f"A {'rise' if self.change > 0 else 'cut'} of {percent}% in {name} tips "
            f"{self.place}: the equilibrium {event}."
        )


class Search(NamedTuple):
    """What a search found, having `screened` some parameters and `followed` some paths.

    `gaps` has a sentence for each path that broke off, and for parameters that could not move.
    """

    nearest: Tipping | None
    screened: int
    followed: int
    gaps: list[str]


class _Path(NamedTuple):
    """The free parameter `number` moves the way of `sign`, by no more than the share `room`."""

    estimate: float
    number: int
    sign: int
    room: float


def nearest_tipping(
    system: System,
    point: Floats,
    within: float,
    names: Iterable[str] | None = None,
    narrower: Mapping[str, float] | None = None,
) -> Search:
    """Search changes of up to the share `within`, from a stable and regular equilibrium `point`.

    Every path of the parameters in `names` is followed. Without any, all parameters are screened.
    Some may have a `narrower` share of their own.
    """
    marked = system.model.parameters
    values = dict(zip(marked, system.selection.values.of(list(marked.values())), strict=True))
    values |= dict(zip(system.free, system.levels(point)[system.parameters], strict=True))
    sized = [x for x in (values if names is None else names) if 0 < abs(values[x]) < np.inf]
    if names is not None and not sized:
        raise InputError(
            "A parameter that is zero or infinite has no relative change. Name others."
        )
    whole, gaps = _with_free(system, sized)
    if not whole.free:
        return Search(None, 0, 0, gaps)
    variables = np.arange(whole.parameters[0])
    levels = np.append(np.ones(len(variables)), [values[name] for name in whole.free])
    point = filled(whole.coordinates(levels), variables, point[variables])

    nearest, followed = None, 0
    with np.errstate(all="ignore"):
        caps = np.array([(narrower or {}).get(name, np.inf) for name in whole.free])
        for path in sorted(_screened(whole, point, within, caps)):
            if names is None and (followed == MOST_PATHS or path.estimate > MARGIN * within):
                break
            found, followed = _along(whole, point, path, min(within, path.room)), followed + 1
            if isinstance(found, Tipping):
                nearest, within = found, abs(found.change)
            elif found:
                gaps.append(found)
    return Search(nearest, len(whole.free), followed, gaps)


def _with_free(system: System, names: list[str]) -> tuple[System, list[str]]:
    """The held economy in which those of `names` are free that can be, and why others are not."""
    with suppress(CannotVary):
        return system.select(names).held(), []
    families, free, gaps = dict[str, list[str]](), list[str](), []
    for name in names:
        families.setdefault(system.model.parameters[name].parent_component().name, []).append(name)
    for family, members in families.items():
        try:
            free += system.select(members).free
        except CannotVary:
            gaps.append(f"{family} was not moved, as it sets a bound or has no derivative.")
    return system.select(free).held(), gaps


def _screened(system: System, point: Floats, within: float, caps: Floats) -> Iterable[_Path]:
    linear, columns = linearised(system, point), system.parameters
    levels, scale = system.levels(point)[columns], scale_above(system, point)
    # Each column is the move of the whole point for a rise of 100% in one parameter.
    tangents = linear.sensitivity() * np.where(system.in_logs[columns], 1, levels)
    speeds = np.abs(tangents / scale[:, None])[system.unknowns].max(axis=0)
    # Near a fold 1 − eigenvalue falls as a square root, so the fold is half as far as it looks.
    modes = linear.modes[:MOST_MODES] if len(system.states) else []
    by_mode = (2 * linear.gradient(x) @ tangents / (1 - x.eigenvalue.real) for x in modes)
    rates = np.array([*by_mode, np.zeros(len(columns))])
    probed = set(np.argsort(-speeds, kind="stable")[:MOST_PROBED])
    limits = [system.levels(each)[columns] / levels - 1 for each in (system.lower, system.upper)]
    for sign in (-1, 1):
        rooms = np.minimum(TO_BOUND * (sign * np.array(limits)).max(axis=0), caps)
        estimates = 1 / np.abs(np.nanmax(sign * rates, axis=0))
        for number in np.flatnonzero(rooms > 0).tolist():
            estimate, room = estimates[number], float(rooms[number])
            if not np.isfinite(speeds[number]):  # Following it will say what is wrong.
                estimate = within
            elif number in probed:
                step = min(within, room, LONGEST_MOVE / speeds[number])
                ahead = point + sign * step * tangents[:, number]
                ahead = _moved(system, ahead, point, number, sign * step)
                estimate = np.fmin(estimate, step * _steps_ahead(linear, point, ahead, scale))
            yield _Path(estimate if estimate <= MARGIN * room else np.inf, number, sign, room)


def _steps_ahead(linear: Linearisation, point: Floats, ahead: Floats, scale: Floats) -> float:
    """How many steps like that along the tangent, from `point` to `ahead`, a tipping seems away.

    With a fold n steps away, Newton's method adds a share 1/(4n) to the step.
    """
    system = linear.system
    unknowns = system.states if len(system.states) else system.unknowns
    values = system.at(ahead).values
    if not np.isfinite(values[system.equations]).all():
        return 1.0
    correction = (-linear.solve(np.nan_to_num(values)) / scale)[unknowns]
    move = ((ahead - point) / scale)[unknowns]
    added = np.where(np.abs(move) < LEAST_MOVE, np.abs(correction), np.sign(move) * correction)
    shares = added / (np.abs(move) + COMMON_MISS * np.abs(move).max() + LEAST_MOVE)
    # Anything may happen at a kink, but mostly nothing does, so it gets no margin.
    rows = system.slack_rows
    signs, slacks = np.where(system.rows.upper[rows] == 0, -1, 1), linear.at.values[rows]
    falls = signs * (slacks - values[rows])
    to_kink = (np.abs(slacks) / falls)[falls > 0].min(initial=np.inf)
    return min(1 / (4 * np.abs(shares.max(initial=0))), MARGIN * to_kink)


def _moved(system: System, point: Floats, start: Floats, number: int, change: float) -> Floats:
    """A copy of `point`, with a free parameter at its value at `start` and a relative `change`."""
    column = system.parameters[number]
    value = start[column]
    value += np.log1p(change) if system.in_logs[column] else change * value
    return filled(point, column, value)


def _along(whole: System, start: Floats, path: _Path, limit: float) -> Tipping | str:
    """The tipping on a `path` up to a `limit`; or else why the path broke off, if it did."""
    name, column = whole.free[path.number], whole.parameters[path.number]
    system, origin = whole.holding(set(whole.free) - {name}), whole.levels(start)[column]

    def change_at(point: Floats) -> float:
        return float(abs(whole.levels(point)[column] / origin - 1))

    def onwards(point: Floats, change: float) -> End:
        goal = _moved(whole, start, start, path.number, path.sign * change)[[column]]
        return follow(system, point, goal, stable=True, rough=True)

    # The end of a branch is found to a share of the way, so the first way is not much too long.
    # A kink is crossed by a share of the way too, which must not be lost in rounding.
    way = limit if whole.pairs else min(limit, MARGIN * path.estimate or limit)
    end = onwards(start, way)
    if not end.cause and way < limit:
        end = onwards(end.point, way := limit)
    if not end.cause or end.cause.endswith(AT_BOUND):
        return ""
    kind = "pole" if end.cause.endswith(EXPLODES) else TIPPED.get(end.status)
    if kind is None:
        moved = f"{name} moved by {path.sign * change_at(end.point):+.2%}"
        return f"The search stopped with {moved}, where {end.cause}."
    point = end.point
    # The last step that failed was at most twice the shortest.
    while (way := 4 * STABILITY_PRECISION * way) > max(2 * PRECISION * change_at(point), 1e-9):
        point = onwards(point, change_at(point) + way).point
    value = float(whole.levels(point)[column])
    return Tipping(name, path.sign * change_at(point), value, end.centre, kind)
