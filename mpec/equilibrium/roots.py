"""The roots of a system's equations and pairs, from a guess that is near or from one that is not.

With `static`, the state is held and its law of motion left out. A `Root` here has a whole point.

Pairs are solved by the active-set form of the semismooth Newton method: solve one piece, switch the
pairs whose slack side has turned negative, and repeat. That is exact and quick near a solution. If
it cycles or meets a singular piece, the smoothed Newton method finds the piece.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mpec.algebra.blocked import blocked
from mpec.arrays import Flags, Floats, Indices
from mpec.equilibrium.residuals import rows_passed
from mpec.equilibrium.system import System, filled
from mpec.solvers.continuation import find_root
from mpec.solvers.iterative import of_band
from mpec.solvers.newton import Root, newton
from mpec.solvers.smoothing import smoothing_path, unknown_sizes

MOST_PIECES, PIECE_JACOBIANS = 8, 12  # Of one active-set search. More are seldom of use.
SLACK_TOLERANCE = 1e-11  # A side is negative if it is below zero by this share of its size.
# The smoothing to start from: one that stays near the guess, and one that forgets it.
SLIGHT_SMOOTHING, FULL_SMOOTHING = 1e-6, 0.1
NO_PIECE = "no choice of the sides that bind satisfied every pair"


def rows_and_columns(system: System, static: bool) -> tuple[Indices, Indices]:
    """The equations and their unknowns: all of them, or the `static` ones."""
    if static:
        return system.static_rows, system.static_unknowns
    return system.equations, system.unknowns


def nearby_root(system: System, guess: Floats, *, static: bool = False, **options: Any) -> Root:
    """The root that Newton's method finds with these `options`, on whichever piece it lies."""
    if system.pairs and system.active is None:
        return _of_pairs(system, system, guess, static, SLIGHT_SMOOTHING)
    rows, columns = rows_and_columns(system, static)
    root = newton(system.part(rows, columns, guess), guess[columns], **options)
    return Root(filled(guess, columns, root.point), root.failure)


def distant_root(system: System, guess: Floats, *, static: bool = False) -> Root:
    """A root by every method that does not need Ipopt, with the log form tried first."""
    rows, columns = rows_and_columns(system, static)
    logged = system.in_log_form(rows, columns, guess)
    forms = [system] if logged is system else [logged, system]
    if system.pairs and system.active is None:
        for form in forms:
            root = _of_pairs(system, form, guess, static, FULL_SMOOTHING, SLIGHT_SMOOTHING)
            if not root.failure:
                break
        return root
    first, *others = (form.part(rows, columns, guess) for form in forms)
    root = find_root(first, guess[columns], *others, implied=lambda: system.implied(columns, guess))
    # The ratio of two sides can tend to 1 far out, where their difference does not tend to 0.
    if others and not root.failure and not _hold(system, filled(guess, columns, root.point), rows):
        root = find_root(others[0], guess[columns])
    return Root(filled(guess, columns, root.point), root.failure, of_band(root.solver))


def _of_pairs(system: System, form: System, guess: Floats, static: bool, *starts: float) -> Root:
    """`form` is the system as it is to be solved, and `starts` are the smoothings to try."""
    active = system.piece_at(guess).active
    assert active is not None
    if root := _by_active_sets(system, form, guess, active, static, MOST_PIECES):
        return root
    point = guess
    for smoothing in starts:
        tried = active[:0]
        for point, active in _smoothed_roots(form, guess, static, smoothing):
            if not np.array_equal(active, tried):
                if root := _by_active_sets(system, form, point, active, static, 1):
                    return root
                tried = active
        # Where the solution is not unique its piece is singular, but the path still ends at it.
        piece = system.on(active)
        if _is_solution(piece, end := filled(point, *piece.pinned), static):
            return Root(end)
    return Root(point, NO_PIECE)


def _by_active_sets(
    system: System, form: System, point: Floats, active: Indices, static: bool, most: int
) -> Root | None:
    for _ in range(most):
        root = nearby_root(form.on(active), point, static=static, most_jacobians=PIECE_JACOBIANS)
        piece, vanished = system.on(active), _vanished(system.on(active), root.point)
        if root.failure or not _hold(piece, root.point, rows_and_columns(piece, static)[0]):
            # Newton's method cannot take a power of an unknown through zero.
            if not vanished.any():
                return None
            active = system.pairs.switched(active, vanished)
            continue
        point, broken = root.point, ~rows_passed(piece, root.point, SLACK_TOLERANCE)
        broken[piece.equations] = False
        if not broken[piece.slack_rows].any():
            # An unknown that only rounding keeps off its limit is put there.
            there = filled(point, system.pairs.columns[vanished], system.pairs.limits[vanished])
            return Root(there if vanished.any() and _is_solution(piece, there, static) else point)
        active = system.pairs.switched(active, broken)
    return None


def _vanished(piece: System, point: Floats) -> Flags:
    """The bare sides that are not active, though they are as good as zero."""
    pairs, is_slack = piece.pairs, np.isin(np.arange(len(piece.rows.sources)), piece.slack_rows)
    room = np.abs(point[pairs.columns] - pairs.limits)
    return is_slack & pairs.is_bare & (room <= SLACK_TOLERANCE * np.abs(point).max())


def _is_solution(piece: System, point: Floats, static: bool) -> bool:
    return _hold(piece, point, np.append(rows_and_columns(piece, static)[0], piece.slack_rows))


def _hold(piece: System, point: Floats, rows: Indices) -> bool:
    return bool(rows_passed(piece, point)[rows].all())


def _smoothed_roots(
    system: System, guess: Floats, static: bool, smoothing: float
) -> Iterator[tuple[Floats, Indices]]:
    """Each root of the smoothed problem but the first, with the active set that it points to."""
    pairs, (plain, columns) = system.pairs, rows_and_columns(system, static)
    rows = np.append(plain, pairs.side_rows)
    sides = np.full(pairs.rows.shape, -1)
    sides[pairs.rows >= 0] = len(plain) + np.arange(len(pairs.side_rows))
    equations = system.part(rows, columns, guess)
    low, high = (x[columns] for x in pairs.bounds(system.lower, system.upper))
    start = np.clip(guess[columns], low, high)
    # A power of an unknown may have no derivative at its limit.
    jacobian = blocked(equations.jacobian(start)).tocsr()
    room = unknown_sizes(jacobian, equations.residual(start), np.abs(start))
    room = smoothing * np.minimum(room, high - low) * np.isin(columns, pairs.columns)
    start, before = np.clip(start, low + room, high - room), None
    for point, values in smoothing_path(equations, sides, start, smoothing):
        if before is not None:
            # The side that binds falls with the smoothing, in any units (Tapia's indicator).
            with np.errstate(all="ignore"):
                ratios = np.sign(values) * np.abs(values / before)
            shares = filled(np.zeros(len(system.rows.sources)), rows, np.nan_to_num(ratios))
            yield filled(guess, columns, point), pairs.least(shares)
        before = values
