"""Small systems of equations from plain functions."""

import numpy as np
from scipy.sparse import csr_array, eye_array

from mpec.algebra.blocked import Block, Blocked
from mpec.solvers.newton import Equations


def equations(residual, jacobian, size=1, lower=-np.inf, upper=np.inf, in_logs=False):
    def quietly(function, point):
        with np.errstate(all="ignore"):
            return np.array(function(*point), dtype=float)

    return Equations(
        lambda point: quietly(residual, point).reshape(size),
        lambda point: csr_array(quietly(jacobian, point).reshape(size, size)),
        np.full(size, lower, dtype=float),
        np.full(size, upper, dtype=float),
        np.full(size, in_logs),
    )


def written_out(matrix):
    parts = (left.toarray() @ dense @ right.toarray() for left, dense, right in matrix.blocks)
    return sum(parts, matrix.sparse.toarray())


def economy(size, smooth=True):
    """Thirds: rows with no block, rows and columns with one, and columns that no block reads."""
    random = np.random.default_rng(0)
    sites = random.uniform(size=size)
    dense = np.exp(-np.abs(sites - sites[:, None])) if smooth else random.normal(size=(size, size))
    local = np.kron([[3, 1, 0], [0.5, 2, 0], [0.3, 0.2, 1]], np.eye(size))
    left = eye_array(3 * size, size, k=-size) + eye_array(3 * size, size, k=-2 * size)
    right = eye_array(size, 3 * size) - eye_array(size, 3 * size, k=size) / 2
    return Blocked(csr_array(local), [Block(left.tocsr(), dense / size**0.5, right.tocsr())])
