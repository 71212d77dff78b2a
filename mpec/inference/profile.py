"""Intervals from the profile of the objective, which need not be symmetric or finite."""

import logging

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import chdtri

from mpec.equilibrium.names import select
from mpec.estimation.choices import Names
from mpec.inference.errors import checked_level, needing_variance
from mpec.inference.hypotheses import BETTER, chi_square_scale
from mpec.inference.local import Local
from mpec.inference.restricted import Restricted, Unattainable

log = logging.getLogger(__name__)

# The search for an end doubles its distance this often, from that of the delta method.
MOST_DOUBLINGS = 8
PRECISION = 1e-4


def intervals(local: Local, names: Names, level: float) -> pd.DataFrame:
    """An end that could not be found is NaN, and `note` says why."""
    asked = [names] if isinstance(names, str) else names
    chosen = dict.fromkeys(m for n in asked for m in select(n, local.names, "estimated parameter"))
    critical, rows = float(chdtri(1, 1 - checked_level(level))), {}
    for name in chosen:
        log.info("Profiling %s", name)
        place = local.names.get_loc(name)
        with needing_variance("profile intervals"), local.working():
            allowed = critical * chi_square_scale(local, np.array([place]))[0]
            (lower, below), (upper, above) = (_end(local, place, s, allowed) for s in (-1, 1))
        rows[name] = local.values[place], lower, upper, f"{below} {above}".strip()
    columns = ["estimate", "lower", "upper", "note"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("name")


def _end(local: Local, place: int, sign: int, allowed: float) -> tuple[float, str]:
    """Where the loss of fit on one side comes to `allowed`."""
    system, restricted = local.system, Restricted(local, np.array([place]))
    column, side = system.parameters[place], "Below" if sign < 0 else "Above"
    centre, bound = local.point[column], (system.lower if sign < 0 else system.upper)[column]
    curvature = local.variance.bread[place, place] or 1 / np.sum(
        local.position.gap_slopes[:, place] ** 2
    )
    room, first = abs(bound - centre), float(np.sqrt(allowed * curvature))
    known = {0.0: -1.0}

    def value(distance: float) -> float:
        coordinate = centre + sign * distance
        return float(np.exp(coordinate) if system.in_logs[column] else coordinate)

    def excess(distance: float) -> float:
        """In square roots, in which it is nearly linear."""
        if distance not in known:
            loss = restricted.loss(np.array([centre + sign * distance])) / allowed
            if loss < -BETTER:
                raise Unattainable(
                    f"the fit is better at {value(distance):.4g} than at the estimate"
                )
            known[distance] = float(np.sqrt(max(loss, 0)) - 1)
        return known[distance]

    # The first trial is cautious, but near enough for the doublings to pass the expected end.
    far = min(first, system.scale(local.point)[column])
    if not system.in_logs[column]:
        far = max(far, first / 8)
    near, limit, failure = 0.0, np.inf, ""
    for _ in range(MOST_DOUBLINGS):
        try:
            if excess(far := min(far, room)) >= 0:
                return value(brentq(excess, near, far, xtol=PRECISION * far)), ""
        except Unattainable as cause:
            limit, failure, far = far, str(cause), (near + far) / 2
            continue
        if far == room:
            return value(room), f"{side}, the interval ends at the bound."
        near, far = far, min(2 * far, (far + limit) / 2)
    why = f"beyond that, {failure}" if failure else "the data may set no limit"
    return np.nan, f"{side}, no value as far as {value(near):.4g} is rejected; {why}."
