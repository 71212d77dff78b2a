"""From links, which have a cost each way, to a directed graph."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from geography.maps.grid import Floats

Numbers = NDArray[np.integer]
# The nodes at the two ends of links, and a row for each of its costs there and back.
Links = tuple[Numbers, Numbers, Floats]


def two_way(costs: Floats) -> Floats:
    """The costs there and back of links that cost the same either way."""
    return np.column_stack([costs, costs])


def digraph(links: Links, size: int, distinct: Links | None = None) -> csr_array:
    """The graph [from, to] of `links` among `size` nodes. The cheapest between any two stays.

    The `distinct` links repeat no other, which saves sorting them.
    """
    tails, heads, costs = _one_way(*links)
    kept = least(tails.astype(np.int64) * size + heads, costs)
    tails, heads, costs = tails[kept], heads[kept], costs[kept]
    if distinct is not None:
        tails, heads, costs = joined([_one_way(*distinct), (tails, heads, costs)])
    return csr_array((costs, (tails, heads)), shape=(size, size))


def joined(parts: Iterable[Iterable[Any]]) -> Any:
    """One tuple of arrays, from several such `parts` end to end."""
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _one_way(tails: Numbers, heads: Numbers, costs: Floats) -> Links:
    is_edge = np.isfinite(costs.T) & (tails != heads)
    ends = np.array([tails, heads], np.int32)
    return ends[is_edge], ends[::-1][is_edge], costs.T[is_edge]


def least(groups: Numbers, values: Floats) -> NDArray[np.intp]:
    """Where the least of `values` is in each of the `groups`."""
    order = np.argsort(groups, kind="stable")
    is_first = np.diff(groups[order], prepend=-1) != 0
    if not len(order):
        return order
    group = np.cumsum(is_first) - 1
    is_least = values[order] == np.minimum.reduceat(values[order], np.flatnonzero(is_first))[group]
    return order[is_least][np.diff(group[is_least], prepend=-1) != 0]
