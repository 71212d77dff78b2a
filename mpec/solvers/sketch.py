"""A rough inverse of a matrix with dense blocks, at a cost in proportion to its order.

Within a block of trade or migration, each place's largest partner is usually itself, and the rest
varies smoothly with distance. So a block is nearly a diagonal plus a matrix of low rank, and a
sparse matrix plus one of low rank is inverted by Woodbury's identity.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from mpec.algebra.blocked import Block, Blocked
from mpec.arrays import Floats
from mpec.solvers.linear import Factor

RANK = 24
ROWS_AT_ONCE = 16


@dataclass(frozen=True)
class Sketch:
    """The square matrix `sparse + tall @ wide`."""

    sparse: csr_array
    tall: Floats
    wide: Floats

    def plus(self, sparse: csr_array) -> "Sketch":
        return replace(self, sparse=self.sparse + sparse)


def sketched(matrix: Blocked) -> Sketch:
    with np.errstate(all="ignore"):
        parts = [_of_block(block) for block in matrix.blocks]
    sparse = sum((part.sparse for part in parts), matrix.sparse)
    # Where one place's price is the numeraire and another's market is left out, the sparse part
    # has a row and a column to spare. An entry is added there, and taken away in the other part.
    matched = maximum_bipartite_matching(sparse, perm_type="column")
    rows, columns = np.flatnonzero(matched < 0), np.setdiff1d(np.arange(len(matched)), matched)
    spare, order = np.arange(len(rows)), len(matched)
    tall, wide = np.zeros((order, len(rows))), np.zeros((len(rows), order))
    tall[rows, spare], wide[spare, columns] = 1, -1
    return Sketch(
        sparse + csr_array((np.ones(len(rows)), (rows, columns)), sparse.shape),
        np.hstack([tall, *(part.tall for part in parts)]),
        np.vstack([wide, *(part.wide for part in parts)]),
    )


class RoughInverse:
    """Raises `SingularMatrix`, which may be the sketch's fault and not the matrix's."""

    def __init__(self, sketch: Sketch) -> None:
        self._sparse, self._wide = Factor(sketch.sparse), sketch.wide
        self._tall = self._sparse.solve(sketch.tall)
        self._small = Factor(np.eye(len(self._wide)) + self._wide @ self._tall)

    def solve(self, right: Floats, /) -> Floats:
        with np.errstate(all="ignore"):
            first = self._sparse.solve(right)
            return first - self._tall @ self._small.solve(self._wide @ first)


def _of_block(block: Block) -> Sketch:
    left, dense, right = block
    # An entry matters in proportion to the factors on either side of it.
    before, after = abs(left).sum(axis=0), abs(right).sum(axis=1)
    kept = _largest(dense, after) if dense.flags.c_contiguous else _largest(dense.T, before).T
    probes = after[:, None] * np.random.default_rng(0).normal(size=(len(after), RANK))
    basis = np.linalg.qr(np.nan_to_num(before[:, None] * (dense @ probes - kept @ probes)))[0]
    weighted = basis.T * before
    tall = basis / np.where(before > 0, before, np.inf)[:, None]
    return Sketch(left @ kept @ right, left @ tall, (weighted @ dense - weighted @ kept) @ right)


def _largest(dense: Floats, weights: Floats) -> csr_array:
    """The entry of each row that is largest when its columns have these weights."""
    count = len(dense)
    chunks = (dense[first : first + ROWS_AT_ONCE] for first in range(0, count, ROWS_AT_ONCE))
    columns = np.concatenate([np.abs(chunk * weights).argmax(axis=1) for chunk in chunks])
    return csr_array((dense[np.arange(count), columns], columns, np.arange(count + 1)), dense.shape)
