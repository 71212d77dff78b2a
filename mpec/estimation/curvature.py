"""Tell a minimum from a saddle, which Ipopt's first-order conditions do not."""

import numpy as np
from scipy.linalg import null_space

from mpec.arrays import Floats
from mpec.estimation.position import TIGHT, Position

# Relative to the curvature that the moments' slopes alone would give.
CLEARLY_NEGATIVE = -1e-6


def way_down(position: Position) -> Floats | None:
    """A direction in the parameters along which a stationary objective curves down, if any.

    The curvature of an eigenvalue is not known, so there is no verdict where one is at its limit.
    """
    system, fit, tangents = position.system, position.problem.fit, position.tangents
    rows, dynamic, _ = position.multipliers()
    if dynamic.any():
        return None
    scale = system.scale(position.point)[system.parameters]
    held = [
        position.excess_slopes[position.excess > -TIGHT] * scale,
        np.eye(len(scale))[position.at_bound(position.point)],
    ]
    open_ways = scale[:, None] * null_space(np.vstack([*held, np.zeros(len(scale))]))
    moves, slopes = tangents @ open_ways, position.gap_slopes @ open_ways
    bends = position.linear.at.hessian_times(rows, moves)
    bends += position.moments.hessian_times(2 * position.gaps @ fit.root, moves)
    if not np.isfinite(bends).all():
        return None
    values, vectors = np.linalg.eigh(2 * slopes.T @ slopes + moves.T @ bends)
    if len(values) and values[0] < CLEARLY_NEGATIVE * np.sum(slopes**2):
        return open_ways @ vectors[:, 0]
    return None
