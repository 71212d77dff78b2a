"""Units that are taken out of a problem before a method sees it.

Within a factor of `ORDINARY` from 1, units are left as they are: the methods' tolerances have that
much room, and no search then changes its path for a small change of units.
"""

import numpy as np
from scipy.sparse import csr_array

from mpec.algebra.blocked import Blocked, blocked
from mpec.arrays import Floats

ORDINARY = 1e3


def unit_for(sizes: Floats) -> Floats:
    """The sizes, with 1 for those that are ordinary, zero or not finite."""
    is_odd = (sizes < 1 / ORDINARY) | (sizes > ORDINARY)
    return np.where(is_odd & (sizes > 0) & np.isfinite(sizes), sizes, 1.0)


def row_units(matrix: Blocked | csr_array, sizes: Floats) -> Floats:
    """Of each row, where the columns have these sizes. Dense blocks are not copied."""
    matrix = blocked(matrix)
    with np.errstate(all="ignore"):
        total = abs(matrix.sparse) @ sizes
        if matrix.blocks:
            total += np.abs(matrix @ (sizes * np.random.default_rng(0).uniform(0, 1, len(sizes))))
    return unit_for(total)
