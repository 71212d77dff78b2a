"""Solve with a matrix too large to factorise, by GMRES on its products with vectors."""

import logging
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, gmres, spilu

from mpec.algebra.blocked import Blocked, blocked
from mpec.arrays import Floats
from mpec.solvers.elimination import factored
from mpec.solvers.linear import DENSE_SHARE, Factored, SingularMatrix, Solver
from mpec.solvers.scaling import row_units
from mpec.solvers.sketch import RoughInverse, sketched

log = logging.getLogger(__name__)

LARGE_ORDER = 3000
# With this many entries in a row, exact factors are mostly dense.
CROWDED_ROW = 20
DROPPED = 0.02
TOLERANCE, STEP_TOLERANCE = 1e-10, 1e-4
ITERATIONS, RESTARTS = 60, 3


def solver_for(matrix: Blocked | csr_array) -> Factored:
    """Raises `SingularMatrix`; for a large matrix, only when it is first used."""
    matrix = blocked(matrix)
    order, entries = matrix.shape[0], matrix.sparse.nnz
    fills_in = matrix.is_mostly_dense() or CROWDED_ROW * order < entries < DENSE_SHARE * order**2
    return Iterative(matrix) if order >= LARGE_ORDER and fills_in else factored(matrix)


def for_steps(solver: Solver) -> Solver:
    """As exact as a step of Newton's method needs, since the next step corrects it."""
    return _Loose(solver) if isinstance(solver, Iterative) else solver


class Iterative:
    """It factorises after all if GMRES fails, or if it is given many vectors at once."""

    def __init__(self, matrix: Blocked) -> None:
        self._matrix = matrix
        self._direct: Factored | None = None

    @cached_property
    def _rough(self) -> Solver:
        """A quick and inexact solver."""
        with suppress(SingularMatrix, RuntimeError):
            if self._matrix.blocks:
                return RoughInverse(sketched(self._matrix))
            if np.isfinite(self._matrix.sparse.data).all():
                return spilu(self._matrix.sparse.tocsc(), drop_tol=DROPPED)
        return self._factorised()

    @cached_property
    def _units(self) -> Floats:
        """GMRES adds up the rows' residuals, and would overlook a row in small units."""
        return row_units(self._matrix, np.ones(self._matrix.shape[1]))

    def solve(
        self, right: Floats, /, transposed: bool = False, tolerance: float = TOLERANCE
    ) -> Floats:
        if right.size == 0:
            return right
        if self._direct is None and right.ndim == 1 and not transposed:
            if not np.isfinite(right).all():
                return np.full(len(right), np.nan)
            if (found := self._iterated(right, tolerance)) is not None:
                return found
            log.info("GMRES does not converge: factorising %d equations", len(right))
        return self._factorised().solve(right, transposed=transposed)

    def reciprocal_condition(self) -> float:
        """From how far the inverse stretches one vector, so it is an estimate from above."""
        sizes = abs(self._matrix) @ np.ones(self._matrix.shape[0])
        found = self.solve(sizes * np.random.default_rng(0).choice([-1, 1], len(sizes)))
        if self._direct:
            return self._direct.reciprocal_condition()
        return 1 / float(np.abs(found).max())

    def _iterated(self, right: Floats, tolerance: float) -> Floats | None:
        matrix, rough, units = self._matrix, self._rough, self._units
        # Preconditioned on the right, so that the tolerance is on the true residual.
        operator = LinearOperator(
            matrix.shape, lambda x: matrix @ rough.solve(units * x) / units, dtype=float
        )
        with np.errstate(all="ignore"):
            found, failed = gmres(
                operator, right / units, rtol=tolerance, restart=ITERATIONS, maxiter=RESTARTS
            )
        return None if failed else rough.solve(units * found)

    def _factorised(self) -> Factored:
        self._direct = self._direct or factored(self._matrix)
        return self._direct


class _Loose:
    def __init__(self, solver: Iterative) -> None:
        self._solver = solver

    def solve(self, right: Floats, /) -> Floats:
        return self._solver.solve(right, tolerance=STEP_TOLERANCE)
