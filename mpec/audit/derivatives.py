"""Check mpec's derivatives against finite differences, in random directions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mpec.algebra import Kernel, Lowered
from mpec.algebra.evaluator import TermSizes
from mpec.arrays import Flags, Floats
from mpec.audit.findings import Finding
from mpec.audit.incidence import objectives_of
from mpec.audit.spaces import largest
from mpec.equilibrium.system import System
from mpec.errors import listing

# No power of ten, so that rounding cannot give the same wrong difference at several steps.
STEPS = 1e-2 / 7.3 ** np.arange(9)
AGREEMENT = 1e-5
ROUNDING = 1e-15


def derivative_finding(
    system: System, point: Floats, scale: Floats, parts: Sequence[Lowered]
) -> Finding:
    """`parts` are functions of the system's points: its rows, and its objectives."""
    wrong: list[str] = []
    unsettled: list[str] = []
    random = np.random.default_rng(0)
    own = np.where(system.in_logs | (point == 0), scale, np.abs(point))
    # Each variable moves by its own size, and then by its `scale` if that is another size.
    scales = np.unique([own, scale], axis=0)
    moves = scales * random.uniform(0.5, 1, scales.shape) * random.choice([-1, 1], scales.shape)
    for rows in parts:
        for check, items, words in (
            (_slopes, rows.sources, "the slopes of"),
            (partial(_curvatures, scale=scale), system.leaves, "the curvature in"),
        ):
            with np.errstate(all="ignore"):
                refuted, confirmed = np.any([check(rows.kernel, point, m) for m in moves], axis=0)
                if refuted.any():
                    # Slopes miss the rounding in a constant, as in log(1 + x) near zero.
                    whole = _term_sizes(system, point, rows)
                    again = [check(rows.kernel, point, m, whole)[0] for m in moves]
                    refuted &= np.any(again, axis=0)
            for names, flags in ((wrong, refuted), (unsettled, ~confirmed)):
                names += [f"{words} {_name(items[place])}" for place in np.flatnonzero(flags)]
    return _verdict(list(dict.fromkeys(wrong)), list(dict.fromkeys(unsettled)))


def _term_sizes(system: System, point: Floats, rows: Lowered) -> Floats:
    terms = TermSizes(system.leaves, system.levels(point))
    if rows is system.rows:
        return np.array([terms.of_constraint(each) for each in rows.sources])
    goals = {goal.name: goal.expr for goal in objectives_of(system.model)}
    return np.array([terms.of(goals.get(_name(each), 0)) for each in rows.sources])


def _slopes(
    kernel: Kernel, point: Floats, move: Floats, whole: Floats | float = 0
) -> tuple[Flags, Flags]:
    at = kernel.at(point)
    return _compare(
        lambda step: kernel.at(point + step * move).values,
        at.jacobian @ move,
        abs(at.jacobian) @ np.abs(move),
        np.abs(at.values) + abs(at.jacobian) @ (np.abs(move) + np.abs(point)) + whole,
    )


def _curvatures(
    kernel: Kernel, point: Floats, move: Floats, whole: Floats | float = 0, *, scale: Floats
) -> tuple[Flags, Flags]:
    """Of one random sum of the rows, in which each counts about the same."""
    at, random = kernel.at(point), np.random.default_rng(0)
    steepest = largest(csr_array(at.jacobian * np.abs(move)), 1)
    weights = random.uniform(0.5, 1, len(steepest)) / np.where(steepest > 0, steepest, 1)
    # The terms of one product may cancel, so a few others give its scale.
    others = move[:, None] * random.standard_normal((len(point), 4))
    products, terms = at.hessian_times(weights, np.c_[move, others]), weights @ abs(at.jacobian)
    pattern = csr_array(at.jacobian, copy=True)
    pattern.data[:] = 1
    return _compare(
        lambda step: weights @ kernel.at(point + step * move).jacobian,
        products[:, 0],
        np.abs(products).max(axis=1) + 1e-3 * terms,
        terms + (weights * whole) @ pattern / scale,
    )


def _name(item: Any) -> str:
    return item if isinstance(item, str) else item.name


def _compare(
    function: Callable[[float], Floats], exact: Floats, sizes: Floats, terms: Floats
) -> tuple[Flags, Flags]:
    """The entries that differences refute, and those that they confirm.

    One step that agrees confirms. To refute, three in a row must settle on another value.
    """
    centre = function(0)
    confirmed, refuted = np.zeros((2, len(exact)), bool)
    estimates: list[Floats] = []
    for step in STEPS:
        ahead, behind = function(step), function(-step)
        estimates.append((ahead - behind) / (2 * step))
        gap = np.abs(estimates[-1] - exact)
        # Where the slope is zero, as at an optimum, the bend gives the scale.
        bend = np.abs(ahead + behind - 2 * centre) / step
        floor = np.minimum(ROUNDING * terms / step, sizes + bend) / 100
        allowed = AGREEMENT * (sizes + bend) + floor + 1e-12 * (sizes == 0)
        confirmed |= (gap <= allowed) & np.isfinite(allowed)
        if confirmed.all():
            break
        if len(estimates) >= 3:
            settled = np.ptp(estimates[-3:], axis=0) < np.minimum(gap, np.abs(estimates[-1])) / 100
            refuted |= settled & (gap > 100 * ROUNDING * terms / step)
    return refuted & ~confirmed, confirmed


def _verdict(wrong: list[str], unsettled: list[str]) -> Finding:
    if wrong:
        detail = f"Finite differences contradict {listing(wrong, 4)}. Report this fault in mpec."
        return Finding("derivatives", False, detail, tuple(wrong))
    if unsettled:
        detail = (
            f"Finite differences cannot confirm {listing(unsettled, 4)}. The values may be at a "
            "kink or the edge of a domain, or lost in rounding."
        )
        return Finding("derivatives", None, detail, tuple(unsettled))
    return Finding("derivatives", True, "The Jacobian and the Hessian match finite differences.")
