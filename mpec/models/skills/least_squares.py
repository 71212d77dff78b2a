"""Least squares that is quick to redo with other weights, and keeps each row's influence."""

from collections.abc import Sequence

import numpy as np

from mpec.arrays import Floats
from mpec.errors import listing
from mpec.models.skills.coefficients import NoTechnology

# Of the regressors' cross products, each in units of its own size.
LEAST_EIGENVALUE = 1e-13


class LeastSquares:
    """`sizes` are the regressors' norms before any fixed effect was taken out of them.

    Against those, one that the effects absorb is seen to be nothing but rounding.
    """

    def __init__(
        self, x: Floats, y: Floats, weights: Floats, names: Sequence[str], sizes: Floats
    ) -> None:
        weighted, sizes = x * weights[:, None], np.where(sizes > 0, sizes, 1)
        units = np.outer(sizes, sizes)
        values, vectors = np.linalg.eigh(weighted.T @ x / units)
        if not values[0] > LEAST_EIGENVALUE:
            alike = [n for n, load in zip(names, vectors[:, 0], strict=True) if abs(load) > 0.01]
            raise NoTechnology(f"the data do not vary enough to determine {listing(alike)}")
        self.bread: Floats = vectors / values @ vectors.T / units
        self.coefficients: Floats = self.bread @ (weighted.T @ y)
        self.residuals: Floats = y - x @ self.coefficients
        self.regressors = x

    @property
    def influence(self) -> Floats:
        """Of each row on the coefficients, if the weights are 1."""
        return self.regressors * self.residuals[:, None] @ self.bread
