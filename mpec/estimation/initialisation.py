"""Bring a start that is far from the data closer, before the true objective takes over.

A second try for a walk that is following a valley to infinity.
"""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium.solve import find_equilibrium
from mpec.equilibrium.system import System, filled
from mpec.equilibrium.units import scale_above
from mpec.errors import listing
from mpec.estimation.gauss_newton import merit, walk
from mpec.estimation.iterate import Iterate, Problem
from mpec.estimation.objective import Fit, RoughFit
from mpec.solvers.continuation import find_root
from mpec.solvers.linear import SingularMatrix

log = logging.getLogger(__name__)


# The log gap in some moment at which the rough objective is taken up, and at which it is left.
FAR, NEAR = 1.0, 0.3
MOST_ROUGH_STEPS = 40
# A state that has moved this far, in logs or relative to its size, may have run away.
RUNAWAY = 1.0
STIFFNESSES, STEPS_AT_EACH = (1000.0, 30.0, 4.0, 1.0, 0.25), 10
LEAST_CALMING_GAIN = 0.02


def rough_walk(problem: Problem, point: Floats, origin: Floats) -> Iterator[Iterate]:
    """Steps that reduce the log gaps; none if those are small already."""
    if not problem.fit.tables and _largest_miss(problem.fit, point) > FAR:
        for position in islice(walk(_roughly(problem, point, origin)), MOST_ROUGH_STEPS):
            yield position
            if _largest_miss(problem.fit, position.point) < NEAR:
                return


def has_run_away(problem: Problem, point: Floats) -> bool:
    """Whether the state is far from its start, and the moments far from the data."""
    system = problem.fit.system
    start = system.at_start(point)
    moved = np.abs((point - start) / system.scale(start)).max()
    is_near = not problem.fit.tables and _largest_miss(problem.fit, point) < FAR
    return bool(moved > RUNAWAY and not is_near)


def calmed(problem: Problem, guess: Floats) -> Floats:
    """Better parameters, from a fit in which the state is tethered and then let out by stages.

    An economy that has collapsed into one place says little about which way its parameters should
    move, and the way back from it leads over folds. The result is not yet an equilibrium.
    """
    log.info("The state runs away at the starting values: fitting with it held near its start")
    point = problem.fit.system.at_start(guess)
    for stiffness in STIFFNESSES:
        fit = problem.fit.changed(system=problem.fit.system.regularised(stiffness))
        if (settled := _settled(fit.system, point)) is None:
            break
        if fit.explain_undefined(point := settled):
            continue
        try:
            start = _roughly(replace(problem, fit=fit), point, guess)
            before = start.objective
            for position in islice(walk(start), STEPS_AT_EACH):
                point, gain = position.point, 1 - position.objective / before
                if gain < LEAST_CALMING_GAIN:
                    break
                before = position.objective
        except SingularMatrix:
            break
    return point


def _settled(system: System, point: Floats) -> Floats | None:
    for rows, columns in (
        (system.static_rows, system.static_unknowns),
        (system.equations, system.unknowns),
    ):
        root = find_root(system.part(rows, columns, point), point[columns])
        if root.failure:
            return None
        point = filled(point, columns, root.point)
    return point


def _roughly(problem: Problem, point: Floats, origin: Floats) -> Iterate:
    # A deviance needs no stand-in, as it already grows like a logarithm.
    system, rough = problem.fit.system, None
    if not problem.fit.tables:
        least = np.ones(len(point))
        if not system.in_logs[system.parameters].all():
            least = Iterate(problem, point).least_sizes
        rough = RoughFit(problem.fit, point, origin, scale_above(system, origin, least))
    return Iterate(replace(problem, rough=rough, is_opening=True), point)


def _largest_miss(fit: Fit, point: Floats) -> float:
    rough = RoughFit(fit, point, point, np.ones(len(point)))
    return float(np.abs(rough.misses(fit.at(point).moments)).max(initial=0))


# A walk this long is looked at, and the second try gets as many steps.
LONG_WALK = 40
STRAY_FACTOR = 1000


def recalled(here: Iterate, trail: list[Floats], origin: Floats) -> Iterate | None:
    """A better position, from where parameters first strayed, with those put back to `origin`.

    Later on the trail, others have gone so far with them that they would have no slope.
    """
    system, penalty = here.system, here.penalty
    scale = scale_above(system, origin, here.least_sizes)
    farthest = np.where(system.in_logs, np.log(STRAY_FACTOR), STRAY_FACTOR * scale)
    has_strayed = (np.abs(np.array(trail) - origin) > farthest)[:, system.parameters]
    if not has_strayed[-1].any():
        return None
    first = has_strayed.any(axis=1).argmax()
    strays = np.flatnonzero(has_strayed[first])
    log.info("Trying again with %s back at the start", listing(system.free[n] for n in strays))
    columns = system.parameters[strays]
    root = find_equilibrium(system, filled(trail[first], columns, origin[columns]))
    if root.failure or here.problem.fit.explain_undefined(root.point):
        return None
    best = Iterate(here.problem, root.point, here)
    with suppress(SingularMatrix):
        for position in islice(walk(best), LONG_WALK):
            best = position
        if merit(best, penalty) < merit(here, penalty):
            return best
    return None
