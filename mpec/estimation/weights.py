"""The weighting matrix W of the objective (model − data)ᵀ W (model − data)."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from mpec.arrays import Floats
from mpec.equilibrium.names import spread
from mpec.errors import InputError, listing

Weights: TypeAlias = (
    Literal["identity", "relative"] | Mapping[str, Any] | pd.Series | pd.DataFrame | Floats
)


def weight_root(weights: Weights, data: pd.Series) -> Floats:
    """C with CᵀC = W, for the moments in the order of `data`."""
    matrix = _matrix(weights, data)
    if not np.isfinite(matrix).all():
        bad = data.index[~np.isfinite(matrix).all(axis=1)]
        raise InputError(f"The moment {listing(bad)} has no weight. Give it a finite one.")
    diagonal = np.diag(matrix)
    if (diagonal < 0).any():
        bad = data.index[diagonal < 0]
        raise InputError(f"The weight of {listing(bad)} is negative. Make it zero or more.")
    sizes = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    unit = matrix / np.outer(sizes, sizes)
    values, vectors = np.linalg.eigh((unit + unit.T) / 2)
    if np.abs(unit - unit.T).max() > 1e-6 or values[0] < -1e-10:
        raise InputError(
            "The weighting matrix is not symmetric and positive semi-definite, so a worse fit "
            "could score better. Check how it was computed."
        )
    kept = values > 1e-14
    return (vectors[:, kept] * np.sqrt(values[kept])).T * sizes


def _matrix(weights: Weights, data: pd.Series) -> Floats:
    names = list(data.index)
    if isinstance(weights, str):
        return np.diag(_named(weights, data))
    if isinstance(weights, pd.DataFrame):
        return weights.reindex(index=names, columns=names).to_numpy(float)
    if isinstance(weights, Mapping | pd.Series):
        given = spread(dict(weights), names, "targeted moment")
        return np.diag(np.array([given.get(name, np.nan) for name in names], float))
    matrix = np.asarray(weights, float)
    if matrix.shape not in ((len(names),), (len(names), len(names))):
        raise InputError(
            f"The weights have shape {matrix.shape}, but there are {len(names)} targets. "
            "Give one weight for each, or a square matrix."
        )
    return np.diag(matrix) if matrix.ndim == 1 else matrix


def _named(name: str, data: pd.Series) -> Floats:
    if name == "identity":
        return np.ones(len(data))
    if name != "relative":
        raise InputError(f"The weights '{name}' are unknown. Choose identity or relative.")
    if (data == 0).any():
        raise InputError(
            f"The target of {listing(data.index[data == 0])} is 0, so it has no relative weight. "
            "Use identity weights, or give your own."
        )
    return 1 / data.to_numpy() ** 2
