"""Tell a minimum from a saddle, which Ipopt's first-order conditions do not."""

import numpy as np

from mpec.arrays import Floats
from mpec.estimation.position import Position
from mpec.solvers.scaling import unit_for

# Relative to the curvature that the moments' slopes alone would give.
CLEARLY_NEGATIVE = -1e-6


def way_down(position: Position) -> Floats | None:
    """A direction in the parameters along which a stationary objective curves down, if any.

    The curvature of an eigenvalue is not known, so there is no verdict where one is at its limit.
    """
    if position.fits_exactly:
        return None
    ways = position.open_ways
    if position.multipliers[1].any() or not np.isfinite(position.hessian).all():
        return None
    # A parameter with no slope may be in any units, which only its curvature shows.
    bends = np.abs(np.sum(ways * (position.hessian @ ways), axis=0)) / position.size
    is_flat = ~(position.gap_slopes @ ways).any(axis=0)
    ways = ways / np.where(is_flat, unit_for(np.sqrt(bends)), 1)
    values, vectors = np.linalg.eigh(ways.T @ position.hessian @ ways)
    if len(values) and values[0] < CLEARLY_NEGATIVE * np.sum((position.gap_slopes @ ways) ** 2):
        return ways @ vectors[:, 0]
    return None
