"""A second try for a walk that is following a valley to infinity."""

import logging
from contextlib import suppress
from itertools import islice

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium.solve import find_equilibrium
from mpec.equilibrium.system import filled
from mpec.equilibrium.units import scale_above
from mpec.errors import listing
from mpec.estimation.position import Position
from mpec.estimation.walk import merit, walk
from mpec.solvers.linear import SingularMatrix

log = logging.getLogger(__name__)

# A walk this long is looked at, and the second try gets as many steps.
LONG_WALK = 40
STRAY_FACTOR = 1000


def recalled(here: Position, trail: list[Floats], origin: Floats) -> Position | None:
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
    best = Position(here.problem, root.point, here)
    with suppress(SingularMatrix):
        for position in islice(walk(best), LONG_WALK):
            best = position
        if merit(best, penalty) < merit(here, penalty):
            return best
    return None
