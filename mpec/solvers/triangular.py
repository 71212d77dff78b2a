"""Block triangular systems, in which some unknowns follow one at a time from sparse rows.

An inversion has this form: each observation gives its outcome, and those give whatever is defined
by them. Forward substitution finds all these, and only the rest needs dense factors.
"""

import numpy as np

from mpec.algebra.blocked import Blocked
from mpec.arrays import Floats, Indices
from mpec.solvers.linear import Factor, factored

# The search ends at a round that finds only this share of the unknowns, as in a long chain.
LEAST_ROUND = 0.02


def triangular_part(matrix: Blocked) -> tuple[Indices, Indices]:
    """Rows that each read one unknown beyond those of the rows before, and those unknowns."""
    order = matrix.shape[0]
    is_sparse = np.ones(order, bool)
    for block in matrix.blocks:
        is_sparse &= np.diff(block.left.indptr) == 0
    reads, is_open = matrix.sparse != 0, np.ones(order, np.intp)
    rows, columns = np.empty((2, 0), np.intp)
    while True:
        single = np.flatnonzero(is_sparse & (reads @ is_open == 1))
        found, first = np.unique(reads[single] @ (is_open * np.arange(order)), return_index=True)
        if len(found) <= LEAST_ROUND * order:
            return rows, columns
        rows, columns = np.append(rows, single[first]), np.append(columns, found)
        is_open[found] = 0


class BlockTriangular:
    """The factors of a `matrix` whose `rows` read no unknown but those at `columns`."""

    def __init__(self, matrix: Blocked, rows: Indices, columns: Indices) -> None:
        every = np.arange(matrix.shape[0])
        self._rows = rows, np.delete(every, rows)
        self._columns = columns, np.delete(every, columns)
        rest = matrix.rows(self._rows[1])
        self._coupling = rest.columns(columns)
        self._first = Factor(matrix.sparse[rows][:, columns])
        self._second = factored(rest.columns(self._columns[1]))

    def solve(self, right: Floats, /, transposed: bool = False) -> Floats:
        (rows, other_rows), (columns, other_columns) = self._rows, self._columns
        found = np.empty(right.shape)
        with np.errstate(all="ignore"):
            if transposed:
                found[other_rows] = self._second.solve(right[other_columns], transposed=True)
                left = right[columns] - self._coupling.T @ found[other_rows]
                found[rows] = self._first.solve(left, transposed=True)
            else:
                found[columns] = self._first.solve(right[rows])
                left = right[other_rows] - self._coupling @ found[columns]
                found[other_columns] = self._second.solve(left)
        return found

    def reciprocal_condition(self) -> float:
        return min(self._first.reciprocal_condition(), self._second.reciprocal_condition())
