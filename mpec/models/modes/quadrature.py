"""Replace a place's many distances by a few weighted ones with the same sum of exp(−a d)."""

import numpy as np

from mpec.arrays import Floats

# Nodes are spaced evenly up to this share of the range, and geometrically beyond it, because a
# steep decay leaves only the nearest places in the sum.
NEAR = 0.01


def condense(distances: Floats, nodes: int) -> tuple[Floats, Floats]:
    """Gauss's rule for the distances' own distribution: at most `nodes` distances, and weights."""
    values, counts = np.unique(distances, return_counts=True)
    if len(values) <= nodes:
        return values, counts.astype(float)
    unit = NEAR * (values[-1] - values[0])
    points = np.log1p((values - values[0]) / unit)
    basis = np.sqrt(counts / counts.sum())[None, :]
    while len(basis) < nodes:  # Lanczos's iteration.
        vector = points * basis[-1]
        for _ in range(2):  # One pass leaves too much rounding.
            vector -= basis @ vector @ basis
        if (length := np.linalg.norm(vector)) < 1e-9:
            break  # The distances differ only by rounding from those that the nodes now match.
        basis = np.vstack([basis, vector / length])
    roots, vectors = np.linalg.eigh((basis * points) @ basis.T)
    return values[0] + unit * np.expm1(roots), counts.sum() * vectors[0] ** 2
