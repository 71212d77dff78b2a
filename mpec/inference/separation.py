"""Separation in a Poisson regression: zeros that the regressors can predict exactly.

Rows are separated if some combination z of the regressors and fixed effects is zero wherever the
outcome is positive, never negative, and positive in those rows. The likelihood then rises for ever
along −z, so there is no estimate until they are left out (Correia, Guimarães and Zylkin, 2019).
"""

import numpy as np
from scipy.optimize import linprog

from mpec.arrays import Flags, Floats
from mpec.inference.absorption import FixedEffects, dependence
from mpec.inference.formula import CannotFit

# A combination is scaled so that its error is far below the first, and its entries near one.
NEGLIGIBLE, CLEARLY_POSITIVE = 1e-7, 1e-4


def in_empty_groups(outcome: Floats, effects: FixedEffects) -> Flags:
    """The rows of each fixed effect whose outcomes are all zero."""
    empty = np.zeros(len(outcome), bool)
    for codes in effects.codes.T:
        empty |= np.bincount(codes, outcome)[codes] == 0
    return empty


def separated(outcome: Floats, regressors: Floats, effects: FixedEffects) -> Flags:
    """Some separated rows, if there are any. No group of an effect may be empty."""
    found, positive = np.zeros(len(outcome), bool), outcome > 0
    if positive.all():
        return found
    candidates = [_of_regressors(regressors, effects, positive), _of_effects(effects, positive)]
    basis = _basis(np.hstack(candidates))
    lengths = np.linalg.norm(basis, axis=1)
    if not (moved := lengths > NEGLIGIBLE).any():
        return found
    rows = basis[moved] / lengths[moved, None]
    # Maximise the sum of z, with each entry between 0 and 1.
    limits = np.repeat([1, NEGLIGIBLE / 100], len(rows))
    best = linprog(-rows.sum(axis=0), np.vstack([rows, -rows]), limits, bounds=(None, None))
    if not best.success:
        raise CannotFit(
            "the search for zeros that the regressors predict exactly failed",
            "Leave out the dummies that are nearly always zero",
        )
    found[np.flatnonzero(~positive)[moved]] = rows @ best.x > CLEARLY_POSITIVE
    return found


def _of_regressors(regressors: Floats, effects: FixedEffects, positive: Flags) -> Floats:
    """The combinations with a regressor that vanish in the positive rows, in the other rows."""
    found = dependence(regressors, effects, positive.astype(float))
    values = found.residuals[~positive] @ found.combinations
    sizes = np.abs(values).max(axis=0)
    values[np.abs(values) <= found.noise] = 0
    return values / np.where(sizes > 0, sizes, 1)


def _of_effects(effects: FixedEffects, positive: Flags) -> Floats:
    """Likewise, of fixed effects alone: what the positive rows cannot predict of random effects."""
    found = np.zeros((int((~positive).sum()), 0))
    random = np.random.default_rng(0)
    while len(effects.levels) > 1 and _basis(found).shape[1] == found.shape[1]:
        count = max(found.shape[1], 1)
        drawn = np.zeros((len(positive), count))
        for codes, levels in zip(effects.codes.T, effects.levels, strict=True):
            drawn += random.normal(size=(levels, count))[codes]
        found = np.hstack([found, effects.demeaned(drawn, positive.astype(float))[~positive]])
    return found


def _basis(columns: Floats) -> Floats:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > 100 * NEGLIGIBLE]
