"""Which fixed effects of a table of flows the others make redundant, so that they can be fixed.

Each flow has the code of its origin-year, of its destination-year and of its pair. The *design* has
a row for each flow, with a one in the column of each of those effects.
"""

from collections.abc import Collection, Sequence
from itertools import product

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.linalg import qr
from scipy.sparse import csr_array, eye_array, vstack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from mpec.arrays import Floats, Indices
from mpec.errors import InputError
from mpec.estimation.likelihoods import indicator

Link = tuple[str, str]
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
    links: Sequence[Collection[Link]],
    sizes: Floats,
) -> list[int]:
    """The pairs to fix, beside one destination in each connected group, for a design of full rank.

    `links` are the directions in which each pair has flows. Domestic pairs are preferred, and then
    those of large `sizes`, whose totals lose the fewest digits when they follow from the others.
    """
    is_abroad = np.array([any(i != j for i, j in own) for own in links])
    order = np.lexsort((-sizes, is_abroad))
    fixed = _given_by_places(links, order.tolist())
    free = np.delete(np.arange(len(links)), fixed)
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


def _given_by_places(links: Sequence[Collection[Link]], order: list[int]) -> list[int]:
    """As many pairs as effects of places that never change can stand in for, in this `order`."""
    one_way = {n: (i, j) for n in order if len(links[n]) == 1 for i, j in links[n] if i != j}
    places = {place for own in links for link in own for place in link}
    # Raising a place's effects on both sides by c[i] raises a pair's flows by c[i] + c[j]. A set
    # of `signed` holds those of ±c that the chosen pairs make equal, and 0 if they are all known.
    signed = DisjointSet([0, *product(places, "+-")])
    # Raising them on one side and lowering them on the other moves only pairs with one direction,
    # if the places that flows link both ways move together.
    sides, chosen = DisjointSet(product(places, "+-")), []
    for number in (number for number in order if number not in one_way):
        i, j = min(links[number])
        for other in ((i, "-"), (j, "+"), (j, "-")):
            sides.merge((i, "+"), other)
        if signed.merge((i, "+"), (j, "-")):
            signed.merge((i, "-"), (j, "+"))
            chosen.append(number)
            if signed.connected((i, "+"), (i, "-")):
                signed.merge((i, "+"), 0)
    return chosen + [n for n, (i, j) in one_way.items() if sides.merge((i, "+"), (j, "-"))]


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
