"""Search for other equilibria, by Newton's method and the law of motion from random starts.

The starts are seeded, and the search is bounded by work and not by time, so its result repeats.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from mpec.algebra import Evaluation
from mpec.arrays import Floats
from mpec.audit.findings import Finding, OtherEquilibrium, caution, not_checked
from mpec.equilibrium import residuals
from mpec.equilibrium.dynamics import SAME_EQUILIBRIUM, continue_to_start, reach
from mpec.equilibrium.linearisation import SINGULAR_CONDITION, local_properties
from mpec.equilibrium.names import label
from mpec.equilibrium.roots import nearby_root
from mpec.equilibrium.system import System, filled
from mpec.equilibrium.units import least_sizes, scale_above
from mpec.errors import ModelError, counted
from mpec.solvers.newton import Root

MULTIPLICITY = "other equilibria"

MOST_STARTS = 16  # In opposite pairs, so that no side is left out.
QUICK_STARTS = 2  # The first pair, by the law of motion, which every result can afford.
FEW_UNKNOWNS = 30  # With no more than these and no such law, it can afford the whole search.
START_SPREADS = (1.0, 0.3, 3.0)  # Their relative distances from the solution, taken in turn.
MOST_JACOBIANS = 20  # A start that needs more is better given up for the next.
# Work is counted in Jacobian entries evaluated. A larger model is allowed more, up to a limit.
LEAST_WORK, WORK_PER_ENTRY, MOST_WORK = 4e7, 1300, 1.2e9
# What a family of terms, and an unknown in a sparse factorisation, cost in those units.
TERMS_COST, UNKNOWN_COST = 3000, 60
# With more unknowns, factorisations outweigh that work, and only this many starts are tried.
MANY_UNKNOWNS, FEW_STARTS = 2000, 4


class _BudgetSpent(Exception):
    pass


class _Budget:
    """A hook on a system that allows it only so many evaluations."""

    def __init__(self, system: System) -> None:
        kernel = system.rows.kernel
        entries = kernel.jacobian_pattern.nnz + UNKNOWN_COST * len(system.unknowns)
        work = min(max(WORK_PER_ENTRY * entries, LEAST_WORK), MOST_WORK)
        self._left = int(work / (entries + TERMS_COST * (len(kernel.terms) + 2)))

    def __call__(self, point: Floats, evaluate: Callable[[Floats], Evaluation]) -> Evaluation:
        self._left -= 1
        if self._left < 0:
            raise _BudgetSpent
        return evaluate(point)


def other_equilibria(
    system: System, point: Floats, starts: int = MOST_STARTS
) -> tuple[Finding, tuple[OtherEquilibrium, ...]]:
    """The finding and the equilibria found, given an isolated solution of a square system."""
    known, lines, others, rivals = [point], [], [], []
    tried, ended, least = 0, 0, least_sizes(system, point)
    limited = system.composed(_Budget(system))
    with np.errstate(all="ignore"), suppress(_BudgetSpent):
        for root in islice(_roots(limited, point, scale_above(system, point, least)), starts):
            tried += 1
            if root.failure or not residuals.imposed(system, root.point)["passed"].all():
                continue
            distances = (_distances(system, root.point, other, least).max() for other in known)
            if min(distances) <= SAME_EQUILIBRIUM:
                ended += 1
                continue
            condition, stability = local_properties(system, root.point)
            if (
                not condition > SINGULAR_CONDITION
            ):  # Where equations underflow, every point looks a root.
                continue
            ended += 1
            known.append(root.point)
            levels = system.levels(root.point)
            values = {label(system.leaves[c]): float(levels[c]) for c in system.unknowns}
            others.append(OtherEquilibrium(values, stability))
            flaw = _flaw(system, root.point)
            lines.append(_describe(system, point, root.point, others[-1], least) + flaw)
            # With no law of motion to judge by, a root of the other sign is seldom an economy.
            is_alike = (levels * system.levels(point) >= 0)[system.unknowns].all()
            if not flaw and (stability.stable if stability else is_alike):
                rivals.append(lines[-1])

    if tried == 0:
        return not_checked("one start takes more work than is allowed", MULTIPLICITY)[0], ()
    effort = f"{counted(tried, 'start')}, of which {ended} ended at an equilibrium"
    if not others:
        detail = f"None was found from {effort}. That does not prove that there is none."
        return Finding(MULTIPLICITY, True if ended else None, detail), ()
    shown = "; ".join(sorted(lines, key=lambda line: line not in rivals)[:3])
    detail = f"Found {len(others)} from {effort}: {shown}. There may be more."
    if not rivals:
        return Finding(MULTIPLICITY, None, detail, tuple(lines)), tuple(others)
    detail += " The model allows another outcome than this one, at the same parameters."
    return caution(MULTIPLICITY, detail, lines), tuple(others)


def _roots(system: System, point: Floats, scale: Floats) -> Iterator[Root]:
    """Newton's method also finds unstable equilibria. The law of motion converges from afar."""
    random, columns = np.random.default_rng(0), system.unknowns
    for pair in range((FEW_STARTS if len(columns) > MANY_UNKNOWNS else MOST_STARTS) // 2):
        spread = START_SPREADS[pair % len(START_SPREADS)]
        draw = random.standard_normal(len(point))
        if pair == 0 and system.motion:  # It may be the only pair, so it must go far.
            draw /= np.sqrt(np.mean(draw[system.states] ** 2))
        move = spread * scale * draw
        for start in (_inside(system.confined(), point, point + way) for way in (-move, move)):
            if system.motion and pair % 2 == 0:
                yield _reached(system.starting_at(system.levels(start)[system.states]), point)
            else:
                guess = filled(point, columns, start[columns])
                yield nearby_root(system, guess, most_jacobians=MOST_JACOBIANS)


def _reached(system: System, point: Floats) -> Root:
    """Newton's method often fails at so far a start, and least squares is slow in a large model."""
    if len(system.unknowns) > MANY_UNKNOWNS:
        first = continue_to_start(system, point, system.at_start(point))
        point = point if first.failure else first.point
    return reach(system, point)


def _inside(system: System, point: Floats, start: Floats) -> Floats:
    """A start beyond a bound is put most of the way to it, as equations often fail on one."""
    clipped = np.clip(start, system.lower, system.upper)
    return np.where(clipped == start, start, point + 0.95 * (clipped - point))


def _distances(system: System, one: Floats, other: Floats, least: Floats) -> Floats:
    sizes = np.where(system.in_logs, 1, np.maximum(np.abs(one), np.abs(other)) + 1e-3 * least)
    return np.nan_to_num(np.abs(one - other) / sizes)


def _describe(
    system: System, point: Floats, root: Floats, other: OtherEquilibrium, least: Floats
) -> str:
    columns = system.states if system.motion else system.unknowns
    column = columns[_distances(system, point, root, least)[columns].argmax()]
    there, here = (system.levels(each)[column] for each in (root, point))
    line = f"{system.leaves[column].name} at {there:.5g} instead of {here:.5g}"
    if stability := other.stability:
        kind = "stable" if stability.stable else "unstable"
        line += f" ({kind}, eigenvalue {stability.eigenvalue:.3g})"
    return line


def _flaw(system: System, root: Floats) -> str:
    """A clause on why the model's checks rule this root out; empty if they do not."""
    try:
        broken = residuals.checked_at(system, root)
    except ModelError:
        return ", where the checks could not be evaluated"
    return f", where the check {broken}" if broken else ""
