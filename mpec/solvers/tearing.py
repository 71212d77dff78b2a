"""Tearing: a few unknowns from which the others follow by substitution, a family at a time.

Given wages, one equation gives each place's market access, the next its employment, and a third its
price. Only the wages, the *torn* unknowns, then need dense factors.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mpec.algebra.blocked import Blocked
from mpec.arrays import Flags, Indices

LEAST_PIVOT = 0.02  # As a share of the largest sparse entry in its row.
LEAST_ROUND = 0.04  # A round that gives a smaller share of the unknowns costs more than it saves.
LONG_ROW = 0.25  # A row that reads this share of the unknowns, as a total does, comes last.


class Round(NamedTuple):
    """`rows` that each give the unknown at its place in `columns`, which no other of them reads."""

    rows: Indices
    columns: Indices


def tearing(matrix: Blocked) -> list[Round]:
    """Rounds of substitution in a square matrix. None reads the unknowns that a later one gives."""
    sparse, order = matrix.sparse, matrix.shape[0]
    reaches = [np.diff(block.left.indptr) > 0 for block in matrix.blocks]
    # Rows with the same blocks are taken together, and those that read least come first.
    reads = np.where(np.diff(sparse.indptr) > LONG_ROW * order, np.inf, 0)
    for number, (block, reached) in enumerate(zip(matrix.blocks, reaches, strict=True)):
        reads += reached * (block.right.nnz + 1 / (2 + number))
    rounds, is_read = list[Round](), np.zeros(order, bool)
    for count, size in zip(*np.unique(reads, return_counts=True), strict=True):
        if size < LEAST_ROUND * order:
            continue
        rows, is_barred = np.flatnonzero(reads == count), is_read.copy()
        for block, reached in zip(matrix.blocks, reaches, strict=True):
            is_barred[block.right.indices] |= reached[rows].any()
        if found := _peeled(sparse, rows, is_barred):
            rounds, is_read = rounds + found, is_barred
            is_read[sparse[np.concatenate([each.rows for each in found])].indices] = True
    return rounds


def _peeled(sparse: csr_array, rows: Indices, is_barred: Flags) -> list[Round]:
    """The rounds among `rows`, found from the last: that of the unknowns which only one reads."""
    entries, order = sparse[rows].tocoo(), len(is_barred)
    owners, columns, sizes = entries.row, entries.col, np.abs(entries.data)
    largest, rounds = np.zeros(len(rows)), list[Round]()
    np.maximum.at(largest, owners, sizes)
    is_usable = ~is_barred[columns] & (sizes > LEAST_PIVOT * largest[owners])
    is_left = np.ones(len(rows), bool)
    while True:
        is_alone = np.bincount(columns, is_left[owners], order) == 1
        places = np.flatnonzero(is_usable & is_left[owners] & is_alone[columns])
        places = places[np.argsort(-sizes[places], kind="stable")]
        chosen, first = np.unique(owners[places], return_index=True)
        if len(chosen) < LEAST_ROUND * order:
            return rounds
        rounds.insert(0, Round(rows[chosen], columns[places[first]].astype(np.intp)))
        is_left[chosen] = False
