"""Small systems of equations from plain functions."""

import numpy as np
from scipy.sparse import csr_array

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
