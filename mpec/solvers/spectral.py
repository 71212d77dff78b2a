"""What singular values and eigenvalues tell of a matrix: rank, null spaces, roots, definiteness."""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, lu_factor, lu_solve, svd
from scipy.sparse import block_array, csr_array, eye_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from mpec.arrays import Flags, Floats, Indices
from mpec.solvers.linear import DENSE_ORDER, Factor, SingularMatrix, or_one

MOST_DENSE = 2000  # The most rows or columns for a singular value decomposition (SVD).
ZERO_SINGULAR_VALUE = 1e-13  # Below this share of the largest, one is rounding.
ZERO_EIGENVALUE = 1e-14  # Likewise, of a symmetric matrix with a diagonal of 1.
LEAST_INVOLVED = 1e-5  # The share of a null vector's largest entry that is worth naming.
PROBES = 8  # The most null vectors that are sought in a larger matrix.
INVERSE_ITERATIONS = 6  # Each at least halves any part of a probe that is not null.
CLEARLY_REGULAR = 1e3  # Times the threshold: the shift then changes a solve by a millionth.
POWER_ITERATIONS = 20  # The norm only sets a threshold, and need not be exact.
BALANCING_ROUNDS = 8  # Too few can only make `real_parts_exceed` prove less.


class NullSpaces:
    """The directions that `matrix` shrinks below `threshold` times its norm, on either side.

    They come from the SVD if the matrix is small enough to be `dense`. If not, they come from
    inverse iteration, and `left` and `right` hold at most `PROBES` random null vectors each.
    """

    def __init__(self, matrix: csr_array, threshold: float = ZERO_SINGULAR_VALUE) -> None:
        self.matrix = matrix
        self.threshold = threshold
        self.dense = max(matrix.shape) <= MOST_DENSE

    @cached_property
    def left(self) -> Floats:
        """Orthonormal weights under which the rows add up to nothing."""
        return self._svd[0][:, self._rank :] if self.dense else self._probed(0)

    @cached_property
    def right(self) -> Floats:
        """Orthonormal moves that change no row."""
        return self._svd[2][self._rank :].T if self.dense else self._probed(1)

    def weights_for(self, target: Floats) -> Floats:
        """The shortest weights under which the rows add up most nearly to `target`."""
        if self.dense:
            (left, values, right), rank = self._svd, self._rank
            return left[:, :rank] @ (right[:rank] @ target / values[:rank])
        weights = np.zeros(self.matrix.shape[0])
        for _ in range(INVERSE_ITERATIONS):
            residual = target - self.matrix.T @ weights
            # A part of it that no row reaches would be magnified, and drown the rest.
            residual -= self.project(residual)
            weights += self._solve(residual, 1)[0]
        return weights

    def project(self, moves: Floats) -> Floats:
        """The part of `moves` that changes no row."""
        return self.right @ (self.right.T @ moves) if self.dense else self._filter(moves, 1, 2)

    def condition(self) -> float:
        """The largest singular value over the smallest. For a sparse matrix, an estimate."""
        if self.dense:
            return float(self._svd[1][0] / max(self._svd[1][-1], 1e-300))
        side = int(self.matrix.shape[0] > self.matrix.shape[1])
        vector = np.random.default_rng(0).standard_normal(self.matrix.shape[side])
        for _ in range(INVERSE_ITERATIONS):
            vector = self._filter(vector, side, 1)
            vector /= np.linalg.norm(vector)
        image = (self.matrix if side else self.matrix.T) @ vector
        return float(self._norm / max(float(np.linalg.norm(image)), 1e-300))

    @cached_property
    def _svd(self) -> tuple[Floats, Floats, Floats]:
        return svd(self.matrix.toarray())

    @cached_property
    def _rank(self) -> int:
        values = self._svd[1]
        return int((values > self.threshold * values.max(initial=0)).sum())

    @cached_property
    def _norm(self) -> float:
        vector = np.random.default_rng(0).standard_normal(self.matrix.shape[1])
        for _ in range(POWER_ITERATIONS):
            vector = self.matrix.T @ (self.matrix @ vector)
            vector /= np.linalg.norm(vector) or 1
        return float(np.linalg.norm(self.matrix @ vector)) or 1.0

    @cached_property
    def _factor(self) -> SuperLU:
        """The factors of [[δI, A], [Aᵀ, −δI]], which is regular whatever A's shape and rank."""
        shift, (rows, columns) = self.threshold * self._norm, self.matrix.shape
        blocks = [
            [shift * eye_array(rows), self.matrix],
            [self.matrix.T, -shift * eye_array(columns)],
        ]
        return splu(block_array(blocks, format="csc"))

    @cached_property
    def _regular(self) -> Factor | None:
        """A's own factors, which cost far less, if it is square and far from singular."""
        if self.matrix.shape[0] != self.matrix.shape[1]:
            return None
        try:
            factor = Factor(self.matrix)
        except SingularMatrix:
            return None
        vector = np.random.default_rng(0).standard_normal(self.matrix.shape[0])
        with np.errstate(all="ignore"):
            for _ in range(INVERSE_ITERATIONS):
                vector = factor.solve(factor.solve(vector / np.linalg.norm(vector)), True)
            smallest = np.linalg.norm(vector) ** -0.5
        return factor if smallest > CLEARLY_REGULAR * self.threshold * self._norm else None

    def _solve(self, vectors: Floats, side: int) -> list[Floats]:
        if factor := self._regular:
            other = factor.solve(vectors, bool(side))
            own = self.threshold * self._norm * factor.solve(other, not side)
            return [other, -own] if side else [own, other]
        parts = [np.zeros((size, *vectors.shape[1:])) for size in self.matrix.shape]
        parts[side] = vectors
        return np.split(self._factor.solve(np.concatenate(parts)), [self.matrix.shape[0]])

    def _filter(self, vectors: Floats, side: int, iterations: int) -> Floats:
        """Each iteration multiplies the part with singular value σ by δ² / (δ² + σ²)."""
        shift = self.threshold * self._norm * (-1 if side else 1)
        for _ in range(iterations):
            vectors = shift * self._solve(vectors, side)[side]
        return vectors

    def _probed(self, side: int) -> Floats:
        probes = np.random.default_rng(0).standard_normal((self.matrix.shape[side], PROBES))
        vectors, sizes, _ = svd(self._filter(probes, side, INVERSE_ITERATIONS), full_matrices=False)
        return vectors[:, sizes > 2.0**-INVERSE_ITERATIONS]


def involved(basis: Floats) -> Indices:
    """The places where a null space is not zero, in their own order."""
    sizes = np.linalg.norm(basis, axis=1)
    return np.flatnonzero(sizes > LEAST_INVOLVED * sizes.max(initial=0))


def leading(sizes: Floats, factor: float) -> Indices:
    """The places of the sizes within `factor` of the largest, the largest first."""
    order = np.argsort(-sizes.round(6), kind="stable")  # Rounding does not break a tie.
    return order[sizes[order] > sizes.max() / factor]


class Spectrum(NamedTuple):
    """The eigenpairs of a positive semi-definite matrix, scaled by `sizes` to a unit diagonal."""

    varies: Flags
    sizes: Floats
    values: Floats
    vectors: Floats

    @classmethod
    def of(cls, matrix: Floats) -> Self:
        varies, sizes = np.diag(matrix) > 0, np.sqrt(or_one(np.diag(matrix)))
        # Whatever stands beside a diagonal of zero is rounding.
        unit = matrix * np.outer(varies, varies) / np.outer(sizes, sizes)
        return cls(varies, sizes, *np.linalg.eigh((unit + unit.T) / 2))

    def root(self) -> Floats:
        kept = self.values > ZERO_EIGENVALUE * self.values.max(initial=1)
        return (self.vectors[:, kept] * np.sqrt(self.values[kept])).T * self.sizes * self.varies


def matrix_root(matrix: Floats) -> Floats:
    """C with CᵀC equal to a positive semi-definite `matrix`, and as many rows as its rank."""
    return Spectrum.of(matrix).root()


def residuals_for(root: Floats, gradient: Floats) -> Floats:
    """r such that |r + root s|² has this gradient at s = 0, for a `root` from `matrix_root`."""
    sizes = or_one(np.linalg.norm(root, axis=0))
    unit = root / sizes  # Its rows are orthogonal.
    return unit @ (gradient / sizes) / (2 * np.sum(unit**2, axis=1))


def diagonal_blocks(matrix: Floats) -> list[Indices]:
    """The places of each part that is linked to no other, as a separate market is.

    A matrix that is small or mostly filled is not worth taking apart, and counts as one.
    """
    if len(matrix) <= DENSE_ORDER or np.count_nonzero(matrix) > matrix.size / 2:
        return [np.arange(len(matrix))]
    count, labels = connected_components(csr_array(matrix != 0), directed=False)
    return [np.flatnonzero(labels == each) for each in range(count)]


def eigenvector(matrix: Floats, eigenvalue: complex) -> NDArray[Any]:
    """The right eigenvector of a known `eigenvalue`, by inverse iteration."""
    shift = eigenvalue if eigenvalue.imag else eigenvalue.real
    shift += ZERO_SINGULAR_VALUE * (np.abs(matrix).max() or 1)  # So that no pivot is zero.
    factors = lu_factor(matrix - shift * np.eye(len(matrix)), check_finite=False)
    vector = np.random.default_rng(0).uniform(1, 2, len(matrix))
    for _ in range(2):
        vector = lu_solve(factors, vector / np.abs(vector).max(), check_finite=False)
    return vector


def real_parts_exceed(matrix: Floats, floor: float) -> bool:
    """True only if every eigenvalue's real part is above `floor`. False proves nothing.

    By Bendixson's bound they are if the symmetric part of a similar matrix is positive definite
    after a shift, which takes a hundredth of the time of finding them. Osborne's balancing makes
    that part as large as it can be.
    """
    if len(blocks := diagonal_blocks(matrix)) > 1:
        return all(real_parts_exceed(matrix[np.ix_(each, each)], floor) for each in blocks)
    with np.errstate(all="ignore"):
        squares, weights = matrix**2, np.ones(len(matrix))
        np.fill_diagonal(squares, 0)
        for _ in range(BALANCING_ROUNDS):
            ratios = (squares @ weights) / ((1 / weights) @ squares)
            usable = np.where((ratios > 0) & (ratios < np.inf), ratios, 1)
            weights = np.sqrt(weights * np.sqrt(usable))
        similar = matrix * np.sqrt(weights / weights[:, None])
        shifted = (similar + similar.T) / 2 - floor * np.eye(len(matrix))
    return bool(np.isfinite(shifted).all()) and not lapack.dpotrf(shifted.T, overwrite_a=True)[1]
