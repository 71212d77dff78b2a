"""Which fixed effects of a table of flows the others make redundant, so that they can be fixed.

Each flow has the code of its origin-year, of its destination-year and of its pair. The *design* has
a row for each flow, with a one in the column of each of those effects.
"""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.linalg import qr
from scipy.sparse import csr_array, eye_array, vstack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from mpec.arrays import Floats, Indices
from mpec.errors import InputError
from mpec.estimation.likelihoods import indicator

# With this ridge, a column that the others give has a pivot of at most the ridge times their
# number. Any other has one of at least about one over their number.
RIDGE, SMALL_PIVOT = 1e-12, 1e-6
# The dense basis of the remaining redundancies may take 400 MB.
MOST_ENTRIES = 50_000_000


def connected_groups(origins: Indices, destinations: Indices) -> Indices:
    """A label for each origin and then for each destination, shared by those that flows link."""
    first, count = origins.max() + 1, origins.max() + destinations.max() + 2
    links = csr_array((np.ones(len(origins)), (origins, first + destinations)), (count, count))
    return connected_components(links, directed=False)[1]


def redundant_pairs(
    origins: Indices,
    destinations: Indices,
    pairs: Indices,
    ends: Sequence[tuple[Hashable, Hashable]],
    sizes: Floats,
) -> list[int]:
    """The pairs to fix, beside one destination in each connected group, for a design of full rank.

    `ends` are the two places of each pair. Domestic pairs are preferred, and then those of large
    `sizes`, since a large total loses the fewest digits when it follows from the others.
    """
    order = np.lexsort((-sizes, [first != second for first, second in ends]))
    fixed = _one_for_each_place(ends, order)
    free = np.delete(np.arange(len(ends)), fixed)
    groups = connected_groups(origins, destinations)
    places = np.delete(np.arange(len(groups)), np.unique(groups, return_index=True)[1])
    own = vstack([indicator(origins), indicator(destinations)], format="csr")
    basis = _null_space(vstack([indicator(pairs)[free], own[places]], format="csr"))[: len(free)]
    if not basis.size:
        return fixed
    # Where places enter and leave the table, or a pair has one flow, some are left to find.
    preference = 2 - np.argsort(order)[free] / len(order)
    pivots = qr(basis.T * preference, mode="r", pivoting=True)[1]
    return fixed + free[pivots[: basis.shape[1]]].tolist()


def _one_for_each_place(ends: Sequence[tuple[Hashable, Hashable]], order: Indices) -> list[int]:
    """Pairs whose sums c[i] + c[j] give as much of c as all pairs' do.

    Adding c[i] to a place's effects in all years, on both sides, does what adding those sums to the
    pair effects does. A set holds the signed places that are known to be equal, and 0 if they are
    known outright.
    """
    sets, chosen = (
        DisjointSet([0, *((x, sign) for pair in ends for x in pair for sign in "+-")]),
        [],
    )
    for number in order.tolist():
        first, second = ends[number]
        if sets.merge((first, "+"), (second, "-")):
            sets.merge((first, "-"), (second, "+"))
            chosen.append(number)
            if sets.connected((first, "+"), (first, "-")):
                sets.merge((first, "+"), 0)
    return chosen


def _null_space(columns: csr_array) -> Floats:
    """A basis of the combinations of the design's `columns`, given as rows, that are zero."""
    count = columns.shape[0]
    gram = (columns @ columns.T + RIDGE * eye_array(count)).tocsc()
    # With no pivoting this is Cholesky's factorisation, whose small pivots reveal the rank.
    factors = splu(gram, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    dependent = np.flatnonzero(factors.U.diagonal()[factors.perm_c] < SMALL_PIVOT)
    if len(dependent) * count > MOST_ENTRIES:
        raise InputError(
            f"Too few pairs have flows in several years: {len(dependent):,} pair effects cannot be "
            "told from those of the places. Add years, or turn options.pair_effects off."
        )
    seeds = np.zeros((count, len(dependent)))
    seeds[dependent, np.arange(len(dependent))] = RIDGE
    return np.linalg.qr(factors.solve(seeds))[0] if len(dependent) else seeds
