"""Linear systems too large to factorise: GMRES, preconditioned by Woodbury's identity or ILU.

Within a dense block of trade or migration, each place's largest partner is usually itself, and the
rest varies smoothly with distance. So a block is nearly a diagonal plus a matrix of low rank, which
a randomised range finder gives. Woodbury's identity inverts a sparse matrix plus one of low rank at
a cost in proportion to its order. A matrix with no dense block gets incomplete LU factors (ILU).
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from mpec.algebra.blocked import Block, Blocked, blocked
from mpec.arrays import Floats
from mpec.solvers.banded import fronts_of
from mpec.solvers.krylov import gmres
from mpec.solvers.linear import (
    LEAST_ORDER,
    LEAST_SHARE,
    SPARSE_ROW,
    Factor,
    Factored,
    SingularMatrix,
    Solver,
    factored,
    least_stretch,
    or_one,
    row_units,
)
from mpec.solvers.sparse import DENSE_SHARE, core_order, incomplete_factors
from mpec.solvers.triangular import BlockTriangular, triangular_part

log = logging.getLogger(__name__)

# A rough solve with a matrix, or with its transpose.
Preconditioner = Callable[[Floats, bool], Floats]

LARGE_ORDER = 3000  # From this order, GMRES is used for a matrix whose factors would be dense.
LARGE_BLOCK = 3_000_000  # A block with this many entries makes them so in a matrix of any order.
CROWDED_ROW = 20  # With this many entries in a row, exact factors are mostly dense.
GMRES_TOLERANCE = 1e-10  # The relative residual of a solve that is taken for exact.
FORCING_TERM = 1e-4  # That of an inexact Newton step, which the next step corrects.
PRECONDITIONER_ONLY = 1.0  # That of a solve that does not iterate at all.
CONDITION_TOLERANCE = 1e-8  # One random vector in a million is so near a singular matrix's range.
# Single precision serves if it errs by at most the first, and its reciprocal condition number is
# believed from the second, a hundred times its rounding.
SINGLE_ERROR, SINGLE_CONDITION = 1e-3, 1e-5
SLOWEST_REFINEMENT = 0.1  # If a step leaves more of the residual, new factors are the quicker.
MOST_FACTORED = 12_000  # Dense factors of a higher order would take gigabytes, and minutes.
MANY_VECTORS = 0.03  # As a share of the order. Factors cost as much as iterating on so many.
VECTORS_AT_ONCE = 32  # A pass over a dense block costs each of these a fifth of what it costs one.
APPROXIMATION_RANK = 24  # Of the smooth part of each dense block.
NEGLIGIBLE_ENTRY = 0.001  # Of the largest near it. Leaving out more costs more steps than it saves.
# Without them it errs most in moves that spread slowly across a country, which leave the least
# residual. So a solve must then reach this share of its usual tolerance.
THINNED_TOLERANCE = 1e-3
ROWS_AT_ONCE = 16  # So few rows of a block stay in the cache.


def solver_for(matrix: Blocked | csr_array, near: Solver | None = None) -> Factored:
    """The solver that suits a square matrix, direct or iterative.

    If the solver of a matrix `near` it iterates, its preconditioner is kept for as long as it
    serves, and a band's factors may give the condition. Raises `SingularMatrix`; for a large
    matrix, only when it is first used.
    """
    matrix = blocked(matrix)
    if isinstance(near, Gmres) and (solver := near.lent_to(matrix)):
        return solver
    order, entries = matrix.shape[0], matrix.sparse.nnz
    if not matrix.blocks and fronts_of(matrix.sparse):
        return Factor(matrix.sparse) if order < LARGE_ORDER else MixedPrecision(matrix.sparse, near)
    if order >= LEAST_ORDER and entries + matrix.filled >= DENSE_SHARE * order**2:
        rows, columns = triangular_part(matrix)
        if len(rows) >= LEAST_SHARE * order and order - len(rows) < LARGE_ORDER:
            return BlockTriangular(matrix, rows, columns)
    if order < LARGE_ORDER:
        return factored(matrix)
    is_crowded = CROWDED_ROW * order < entries < DENSE_SHARE * order**2
    fills_in = has_large_blocks(matrix) or (
        is_crowded and (matrix.blocks or core_order(matrix.sparse) >= LARGE_ORDER)
    )
    return Gmres(matrix) if fills_in else factored(matrix)


def has_large_blocks(matrix: Blocked) -> bool:
    """Whether the dense blocks of a matrix, or of its pattern, would make its factors dense."""
    sizes = (block.left.nnz * block.right.nnz for block in matrix.blocks)
    return matrix.is_mostly_dense() or max(sizes, default=0) >= LARGE_BLOCK


def inexact(solver: Solver, tolerance: float = FORCING_TERM) -> Solver:
    """The same solver, stopping at this relative residual if it iterates."""
    if isinstance(solver, MixedPrecision) and tolerance >= FORCING_TERM:
        return solver.rough
    return _Inexact(solver, tolerance) if isinstance(solver, Gmres) else solver


def of_band(solver: Solver | None) -> Factor | None:
    """The `solver` if it is a band's factors, which are small enough to keep for a nearby one."""
    return solver if isinstance(solver, Factor) and solver.is_band else None


class MixedPrecision:
    """The factors of a large band, made when first needed.

    Their cost is that of reading memory, which single precision halves. That is enough for Newton's
    steps, and for the condition of a matrix that is far from singular. For that, the factors of a
    matrix `near` it may do.
    """

    def __init__(self, matrix: csr_array, near: Solver | None = None) -> None:
        self._matrix, self._near = matrix, of_band(near)

    def solve(self, right: Floats, /, transposed: bool = False) -> Floats:
        return self._exact.solve(right, transposed) if right.size else right

    def reciprocal_condition(self) -> float:
        matrix, refined = Blocked(self._matrix), self._near and _Refined(self._matrix, self._near)
        if refined and (found := least_stretch(matrix, refined)) > SINGLE_CONDITION:
            return found
        found = least_stretch(matrix, self.rough)
        return found if found > SINGLE_CONDITION else self._exact.reciprocal_condition()

    @cached_property
    def rough(self) -> Factor:
        """Single factors if they recover a random vector, unless exact ones are at hand."""
        if "_exact" not in vars(self):
            with suppress(SingularMatrix):
                single = Factor(self._matrix, np.float32)
                due = np.random.default_rng(0).uniform(1, 2, self._matrix.shape[0])
                if np.abs(single.solve(self._matrix @ due) - due).max() <= SINGLE_ERROR:
                    return single
        return self._exact

    @cached_property
    def _exact(self) -> Factor:
        return Factor(self._matrix)


class _Refined(NamedTuple):
    """Iterative refinement with the factors of a matrix `near` this one. NaN unless it is quick.

    A singular matrix leaves a residual, however regular the other one is. Their rows may be in
    other units, as those of a log form are.
    """

    matrix: csr_array
    near: Factor

    def solve(self, right: Floats, /) -> Floats:
        units = np.maximum.reduceat(np.abs(self.matrix.data), self.matrix.indptr[:-1])
        found, left, share = np.zeros(len(right)), right / units, 1.0
        first = np.linalg.norm(left)
        while share > CONDITION_TOLERANCE:
            found += self.near.solve(left * self.near.row_sizes)
            left, before = (right - self.matrix @ found) / units, share
            if not (share := float(np.linalg.norm(left) / first)) <= SLOWEST_REFINEMENT * before:
                return np.full(len(right), np.nan)
        return found


class Gmres:
    """Restarted GMRES. It factorises after all if that fails, or if it is given very many vectors.

    A matrix that is too large for that counts as singular where GMRES fails.
    """

    def __init__(self, matrix: Blocked) -> None:
        self._matrix = matrix
        self._direct: Factored | None = None
        self._borrowed: Preconditioner | None = None
        self._can_factorise = matrix.shape[0] <= MOST_FACTORED or not matrix.blocks

    def lent_to(self, matrix: Blocked) -> "Gmres | None":
        """A solver for a nearby `matrix`, with this one's preconditioner; None if it failed."""
        if self._direct or matrix.shape != self._matrix.shape:
            return None
        solver = Gmres(matrix)
        solver._borrowed = self._borrowed or self._preconditioner
        return solver

    def solve(
        self, right: Floats, /, transposed: bool = False, tolerance: float = GMRES_TOLERANCE
    ) -> Floats:
        if right.size == 0:
            return right
        vectors = right.reshape(len(right), -1)
        are_many = self._can_factorise and vectors.shape[1] > MANY_VECTORS * len(right)
        if self._direct is None and not are_many:
            if tolerance == PRECONDITIONER_ONLY:
                return (self._borrowed or self._preconditioner)(right, transposed)
            if (found := self._iterated(vectors, transposed, tolerance)) is not None:
                return found.reshape(right.shape)
            if self._borrowed:
                self._borrowed = None
                return self.solve(right, transposed, tolerance)
            log.info("GMRES does not converge on %d equations", len(right))
        return self._factorised().solve(right, transposed=transposed)

    def reciprocal_condition(self) -> float:
        """An estimate from above, from how far the inverse stretches one vector."""
        found = least_stretch(self._matrix, inexact(self, CONDITION_TOLERANCE))
        return self._direct.reciprocal_condition() if self._direct else found

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        with suppress(SingularMatrix, RuntimeError):
            if self._matrix.blocks:
                return Woodbury(*sparse_plus_low_rank(self._matrix)).solve
            factors = incomplete_factors(self._matrix.sparse)
            return lambda right, transposed: factors.solve(right, "T" if transposed else "N")
        return lambda right, transposed: self._factorised().solve(right, transposed=transposed)

    @cached_property
    def _units(self) -> Callable[[Blocked], Floats]:
        """GMRES adds up the rows' residuals, and would overlook a row in small units."""
        return cache(lambda matrix: row_units(matrix, np.ones(matrix.shape[1]))[:, None])

    def _iterated(self, vectors: Floats, transposed: bool, tolerance: float) -> Floats | None:
        matrix = self._matrix.T if transposed else self._matrix
        rough = self._borrowed or self._preconditioner
        if matrix.blocks and _is_crowded(matrix.sparse):
            tolerance = max(THINNED_TOLERANCE * tolerance, GMRES_TOLERANCE)
        units, found = self._units(matrix), np.full(vectors.shape, np.nan)
        finite = np.flatnonzero(np.isfinite(vectors).all(axis=0))
        for first in range(0, len(finite), VECTORS_AT_ONCE):
            batch = finite[first : first + VECTORS_AT_ONCE]
            # Preconditioned on the right, so that the tolerance is on the true residual.
            solved = gmres(
                lambda x: matrix @ rough(units * x, transposed) / units,
                vectors[:, batch] / units,
                tolerance,
            )
            if solved is None:
                return None
            found[:, batch] = rough(units * solved, transposed)
        return found

    def _factorised(self) -> Factored:
        if not self._can_factorise:
            raise SingularMatrix
        self._direct = self._direct or factored(self._matrix)
        return self._direct


class _Inexact(NamedTuple):
    solver: Gmres
    tolerance: float

    def solve(self, right: Floats, /) -> Floats:
        return self.solver.solve(right, tolerance=self.tolerance)


class Woodbury:
    """The inverse of `sparse + tall @ wide`. Raises `SingularMatrix`, also if only `sparse` is."""

    def __init__(self, sparse: csr_array, tall: Floats, wide: Floats) -> None:
        self._sparse, self._wide = Factor(sparse), wide
        self._tall = self._sparse.solve(tall)
        self._capacitance = Factor(np.eye(len(wide)) + wide @ self._tall)

    def solve(self, right: Floats, /, transposed: bool = False) -> Floats:
        with np.errstate(all="ignore"):
            if transposed:
                weights = self._capacitance.solve(self._tall.T @ right, transposed=True)
                return self._sparse.solve(right - self._wide.T @ weights, transposed=True)
            first = self._sparse.solve(right)
            return first - self._tall @ self._capacitance.solve(self._wide @ first)


def sparse_plus_low_rank(matrix: Blocked) -> tuple[csr_array, Floats, Floats]:
    """An approximation `sparse + tall @ wide` to a square matrix, as those three parts."""
    with np.errstate(all="ignore"):
        parts = [_approximated(block) for block in matrix.blocks]
    sparses, talls, wides = ([part[number] for part in parts] for number in range(3))
    sparse = sum(sparses, _thinned(matrix.sparse))
    # Where one place's price is the numeraire and another's market is left out, the sparse part
    # has a row and a column to spare. An entry is added there, and taken away in the other part.
    matched = maximum_bipartite_matching(sparse, perm_type="column")
    rows, columns = np.flatnonzero(matched < 0), np.setdiff1d(np.arange(len(matched)), matched)
    spare, order = np.arange(len(rows)), len(matched)
    tall, wide = np.zeros((order, len(rows))), np.zeros((len(rows), order))
    tall[rows, spare], wide[spare, columns] = 1, -1
    added = csr_array((np.ones(len(rows)), (rows, columns)), sparse.shape)
    return sparse + added, np.hstack([tall, *talls]), np.vstack([wide, *wides])


def _is_crowded(matrix: csr_array) -> bool:
    return bool(matrix.nnz > SPARSE_ROW * matrix.shape[0])


def _thinned(matrix: csr_array) -> csr_array:
    """Without the entries that are small in both their row and their column, if rows are crowded.

    Most pairs of places have few commuters, and yet would fill the factors in.
    """
    if not (_is_crowded(matrix) and np.isfinite(matrix.data).all()):
        return matrix
    shares = np.abs((entries := matrix.tocoo()).data)
    for lines in entries.coords:
        np.maximum.at(largest := np.zeros(matrix.shape[0]), lines, shares)
        shares = shares / or_one(largest)[lines]
    kept = shares >= NEGLIGIBLE_ENTRY
    return csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), matrix.shape)


def _approximated(block: Block) -> tuple[csr_array, Floats, Floats]:
    left, dense, right = block
    # An entry matters in proportion to the factors on either side of it.
    before, after = abs(left).sum(axis=0), abs(right).sum(axis=1)
    kept = _dominant(dense, after) if dense.flags.c_contiguous else _dominant(dense.T, before).T
    probes = after[:, None] * np.random.default_rng(0).normal(size=(len(after), APPROXIMATION_RANK))
    basis = np.linalg.qr(np.nan_to_num(before[:, None] * (dense @ probes - kept @ probes)))[0]
    weighted = basis.T * before
    tall = basis / np.where(before > 0, before, np.inf)[:, None]
    return left @ kept @ right, left @ tall, (weighted @ dense - weighted @ kept) @ right


def _dominant(dense: Floats, weights: Floats) -> csr_array:
    """The entry of each row that is largest when its columns have these weights."""
    count = len(dense)
    chunks = (dense[first : first + ROWS_AT_ONCE] for first in range(0, count, ROWS_AT_ONCE))
    columns = np.concatenate([np.abs(chunk * weights).argmax(axis=1) for chunk in chunks])
    return csr_array((dense[np.arange(count), columns], columns, np.arange(count + 1)), dense.shape)
