"""Tell an outcome that is zero but for rounding from one that is small because of its units.

Its size is that of its own terms, and how far it would move were each equation off by its size.
"""

import numpy as np

from mpec.arrays import Flags, Floats
from mpec.equilibrium.linearisation import Linearisation
from mpec.equilibrium.residuals import ROUNDING, Rows
from mpec.estimation.local_optimum import REMAINING_SHARE
from mpec.experiments.stage import Stage
from mpec.solvers.linear import SingularMatrix

# The equations are off in several random ways, as their effects may cancel in one.
PROBES = 4
# Slopes that give a row less than this share of its wide size may miss a constant in it.
HIDDEN = 0.01


def zero_outcomes(stage: Stage, point: Floats) -> Flags:
    system = stage.system
    at, rows = stage.kernel.at(point, system.ranks(point)), Rows.imposed(system, point, ROUNDING)
    try:
        solve = Linearisation(system, point).solve
        step = solve((system.rows.lower - rows.at.values)[:, None])
    except SingularMatrix:
        return at.values == 0
    probes = np.random.default_rng(0).standard_normal((len(rows.sizes), PROBES))
    with np.errstate(all="ignore"):
        own = abs(at.slopes) @ np.where(system.in_logs, 1, np.abs(point))
        # What one more Newton step would leave is free of the solver's error.
        left = np.abs(at.values + at.times(step)[:, 0])

        def is_zero(sizes: Floats) -> Flags:
            whole = own + np.abs(at.times(solve(sizes[:, None] * probes))).max(axis=1)
            rounding = ROUNDING * np.nan_to_num(whole, posinf=0)
            return (at.values == 0) | (left <= REMAINING_SHARE * np.abs(at.values) + rounding)

        zeros = is_zero(sizes := rows.sizes.copy())
        if (is_zero(rows.wide_sizes) & ~zeros).any():  # Only then are the slow terms needed.
            for row in np.flatnonzero(sizes < HIDDEN * rows.wide_sizes).tolist():
                sizes[row] = max(sizes[row], min(rows.terms(row), rows.wide_sizes[row]))
            zeros |= is_zero(sizes)
    return zeros
