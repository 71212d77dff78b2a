"""Second-order conditions: the Lagrangian must not bend down along any move the limits allow."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import nnls

from mpec.arrays import Flags, Floats
from mpec.audit.findings import Finding, counted, not_checked
from mpec.audit.multipliers import STATIONARY, Balance, Program, is_irregular
from mpec.audit.spaces import Spaces
from mpec.errors import listing

NAME = "second order"
# As shares of the largest curvature.
NEGATIVE, FLAT = 1e-6, 1e-10
MOST_DIRECTIONS = 80
MOST_TRIALS = 10


def second_order(program: Program, balance: Balance) -> Finding:
    goal = "minimum" if program.sign > 0 else "maximum"
    forces = balance.multipliers * program.lengths
    noise = 10 * np.abs(balance.residual).max()
    # An inequality that binds with no force may be left, to one side.
    held = program.is_equality | (forces > STATIONARY * np.abs(forces).max(initial=0) + noise)
    spaces = balance.spaces if (held == balance.active).all() else program.spaces(held)
    basis = spaces.right if spaces.dense else _krylov(program, balance, spaces)
    if basis.shape[1] == 0:
        return Finding(NAME, True, f"The limits that bind leave no freedom: a local {goal}.")
    bent = program.bend(balance.multipliers, basis)
    if not np.isfinite(bent).all():
        return not_checked("a second derivative is not finite here", NAME)[0]
    values, vectors = eigh(basis.T @ bent)
    moves = basis @ vectors
    # The objective's curvature and the limits' may cancel, and leave only their rounding.
    alone = program.bend(np.zeros(len(held)), basis)
    top = max(np.abs(bent).max(), np.abs(alone).max(), np.abs(values).max())
    more = (f"The curvatures run from {values[0]:.3g} to {values[-1]:.3g}.",)

    if values[0] > FLAT * top + noise:
        if spaces.dense:
            scope = counted(len(values), "free direction")
            return Finding(NAME, True, f"A strict local {goal}, in {scope}.", more)
        detail = (
            f"Too large to check in full. It is a {goal} in the "
            f"{counted(len(values), 'direction')} tried, which proves nothing of the others."
        )
        return Finding(NAME, None, detail, more)

    weak = balance.active & ~held
    is_sure = not is_irregular(program, balance.spaces, balance.active)
    for move in _allowed(program, weak, basis, moves[:, values <= FLAT * top + noise]):
        curvature = move @ program.bend(balance.multipliers, move[:, None])[:, 0]
        if (is_sure and curvature < -NEGATIVE * top - noise) or _descends(program, balance, move):
            opposite = "maximum" if program.sign > 0 else "minimum"
            is_opposite = values[-1] < 0 and spaces.dense
            kind = f"a {opposite} along the limits that bind" if is_opposite else "a saddle"
            kind = kind if curvature < 0 else "a flat spot"
            detail = (
                f"This is {kind}, and no {goal}: the objective improves by moving "
                f"{_moved(program, move)}. Solve again from another start."
            )
            return Finding(NAME, False, detail, more)
    shape = "is flat" if values[0] >= -NEGATIVE * top - noise else "bends the wrong way"
    detail = (
        f"Undecided: the objective {shape} along {_moved(program, moves[:, 0])}, but no allowed "
        f"move was found that improves it. The {goal} may not be unique."
    )
    return Finding(NAME, None, detail, more)


def _krylov(program: Program, balance: Balance, spaces: Spaces) -> Floats:
    """Free directions among which the extreme curvatures show first, as in Lanczos's method."""
    size = len(program.point)
    basis, move = np.empty((size, 0)), np.random.default_rng(0).standard_normal(size)
    while basis.shape[1] < MOST_DIRECTIONS:
        before = np.linalg.norm(move)
        for _ in range(2):
            move = spaces.project(move - basis @ (basis.T @ move))
        if not np.linalg.norm(move) > 1e-8 * before:
            break
        basis = np.c_[basis, move / np.linalg.norm(move)]
        move = program.bend(balance.multipliers, basis[:, -1:])[:, 0]
    return basis


def _allowed(program: Program, weak: Flags, basis: Floats, moves: Floats) -> Iterator[Floats]:
    """Each move and its reverse, turned as little as keeps it inside the `weak` limits."""
    walls = (program.slopes[weak] @ basis) / program.lengths[weak, None]
    walls = walls[np.linalg.norm(walls, axis=1) > 1e-9]
    for move in moves.T[:MOST_TRIALS]:
        for turned in (basis.T @ move, -basis.T @ move):
            if len(walls):
                turned = turned - nnls(walls.T, turned, maxiter=30 * len(walls))[0] @ walls
            if (length := np.linalg.norm(turned)) > 1e-3:
                yield basis @ turned / length


def _descends(program: Program, balance: Balance, move: Floats) -> bool:
    """Whether feasible steps, short and long, all do better. That shows x³ at zero."""
    here = program.objective(program.point)
    rounding = 1e-14 * (abs(here) + np.abs(program.gradient).sum())
    for step in (1e-3, 1e-2, 1e-1):
        point = program.point + step * program.scale * move
        limits = program.limits(point)
        broken = np.where(
            program.is_equality,
            np.abs(limits - program.values),
            limits - np.maximum(program.values, 0),
        )
        change = program.objective(point) - here - step * program.gradient @ move
        if not ((broken <= 1e-13 * program.lengths).all() and change <= rounding):
            return False
    slack = np.abs(balance.residual).max() + 1e-12 * np.abs(balance.multipliers) @ program.lengths
    return bool(change < -1e3 * rounding - slack - 1e-12 * program.variation)


def _moved(program: Program, move: Floats) -> str:
    sizes = np.abs(move).round(6)
    order = np.argsort(-sizes, kind="stable")
    return listing((program.variables[c].name for c in order[sizes[order] > sizes.max() / 10]), 5)
