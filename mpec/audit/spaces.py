"""The null spaces of a Jacobian: by SVD if it is small, and by sparse factors if not."""

from functools import cached_property

import numpy as np
from scipy.linalg import svd
from scipy.sparse import block_array, csr_array, eye_array
from scipy.sparse.linalg import SuperLU, splu

from mpec.arrays import Floats, Indices

MOST_DENSE = 2000
# Singular values below this share of the largest count as zero.
ZERO = 1e-13
# The share of a null vector's largest entry below which a name is not worth giving.
INVOLVED = 1e-5
PROBES = 8
SWEEPS = 6


class Spaces:
    """Directions that `matrix` shrinks below `threshold` times its norm count as null.

    If it is not `dense`, `left` and `right` hold at most `PROBES` random null vectors each.
    """

    def __init__(self, matrix: csr_array, threshold: float = ZERO) -> None:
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

    def weights_for(self, slopes: Floats) -> Floats:
        """The shortest weights under which the rows add up most nearly to `slopes`."""
        if self.dense:
            (left, values, right), rank = self._svd, self._rank
            return left[:, :rank] @ (right[:rank] @ slopes / values[:rank])
        weights = np.zeros(self.matrix.shape[0])
        for _ in range(SWEEPS):
            gap = slopes - self.matrix.T @ weights
            # A part of the gap that no row reaches would be magnified, and drown the rest.
            gap -= self.project(gap)
            weights += self._solve(gap, 1)[0]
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
        for _ in range(SWEEPS):
            vector = self._filter(vector, side, 1)
            vector /= np.linalg.norm(vector)
        return float(self._norm / max(float(np.linalg.norm(self._image(vector, side))), 1e-300))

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
        for _ in range(20):
            vector = self.matrix.T @ (self.matrix @ vector)
            vector /= np.linalg.norm(vector) or 1
        return float(np.linalg.norm(self.matrix @ vector)) or 1.0

    @cached_property
    def _factor(self) -> SuperLU:
        """Of [[δI, A], [Aᵀ, −δI]], which is regular whatever the shape and rank of A."""
        shift, (rows, columns) = self.threshold * self._norm, self.matrix.shape
        blocks = [
            [shift * eye_array(rows), self.matrix],
            [self.matrix.T, -shift * eye_array(columns)],
        ]
        return splu(block_array(blocks, format="csc"))

    def _solve(self, vectors: Floats, side: int) -> list[Floats]:
        parts = [np.zeros((size, *vectors.shape[1:])) for size in self.matrix.shape]
        parts[side] = vectors
        return np.split(self._factor.solve(np.concatenate(parts)), [self.matrix.shape[0]])

    def _filter(self, vectors: Floats, side: int, sweeps: int) -> Floats:
        """Each sweep multiplies the part with singular value σ by δ² / (δ² + σ²)."""
        shift = self.threshold * self._norm * (-1 if side else 1)
        for _ in range(sweeps):
            vectors = shift * self._solve(vectors, side)[side]
        return vectors

    def _image(self, vectors: Floats, side: int) -> Floats:
        return (self.matrix if side else self.matrix.T) @ vectors

    def _probed(self, side: int) -> Floats:
        probes = np.random.default_rng(0).standard_normal((self.matrix.shape[side], PROBES))
        vectors, sizes, _ = svd(self._filter(probes, side, SWEEPS), full_matrices=False)
        return vectors[:, sizes > 2.0**-SWEEPS]


def involved(basis: Floats) -> Indices:
    """The places where a null space is not zero, in their own order."""
    sizes = np.linalg.norm(basis, axis=1)
    return np.flatnonzero(sizes > INVOLVED * sizes.max(initial=0))


def largest(matrix: csr_array, axis: int) -> Floats:
    """The largest magnitude in each row (axis 1) or column (axis 0)."""
    if matrix.nnz == 0:
        return np.zeros(matrix.shape[1 - axis])
    return abs(matrix).max(axis=axis).toarray().ravel()


def lengths(matrix: csr_array) -> Floats:
    """Of the rows; 1 for an empty one."""
    sizes = np.sqrt(np.asarray(matrix.power(2).sum(axis=1)).ravel())
    return np.where(sizes > 0, sizes, 1.0)


def equilibrated(matrix: csr_array) -> csr_array:
    """With rows of unit length, after the units of rows and columns are taken out."""
    for axis in (1, 0):
        sizes = largest(matrix, axis)
        matrix = csr_array(matrix / np.expand_dims(np.where(sizes > 0, sizes, 1), axis))
    return csr_array(matrix / lengths(matrix)[:, None])
