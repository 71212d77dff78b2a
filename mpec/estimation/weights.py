"""The weighting matrix W of the objective (model − data)ᵀ W (model − data)."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from mpec.arrays import Floats
from mpec.equilibrium.names import spread
from mpec.errors import InputError, listing
from mpec.solvers.linear import matrix_root

Weights: TypeAlias = (
    Literal["identity", "relative", "diagonal", "optimal", "two-step"]
    | Mapping[str, Any]
    | pd.Series
    | pd.DataFrame
    | Floats
)
FROM_COVARIANCE = ("diagonal", "optimal", "two-step")
# An eigenvalue of the moments' correlations below this is zero but for rounding.
DEPENDENT = 1e-9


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
    require_semidefinite(matrix, "The weighting matrix")
    return matrix_root(matrix)


def require_semidefinite(matrix: Floats, what: str) -> None:
    sizes = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    unit = matrix / np.outer(sizes, sizes)
    if unit.size and (np.abs(unit - unit.T).max() > 1e-6 or np.linalg.eigvalsh(unit)[0] < -1e-10):
        raise InputError(
            f"{what} is not symmetric and positive semi-definite, as it must be. Check how it was "
            "computed, and that it was not rounded."
        )


def from_covariance(kind: str, covariance: pd.DataFrame) -> pd.DataFrame:
    """The inverse of the variances for "diagonal", and else of the whole covariance."""
    names, variances = covariance.index, np.diag(covariance)
    if len(unknown := names[~(variances > 0)]):
        raise InputError(
            f"The weights '{kind}' need a positive sampling variance for every target, and "
            f"there is none for {listing(unknown)}. "
            "Give a covariance or a Sample (in a table, a column std_error), or other weights."
        )
    if kind == "diagonal":
        return pd.DataFrame(np.diag(1 / variances), names, names)
    sizes = np.sqrt(np.outer(variances, variances))
    values, vectors = np.linalg.eigh(covariance.to_numpy() / sizes)
    if (dependent := values < DEPENDENT).any():
        involved = names[np.linalg.norm(vectors[:, dependent], axis=1) > 1e-3]
        raise InputError(
            f"The moments {listing(involved, 14)} depend on each other, as a moment listed twice "
            f"or shares that sum to one do, so their covariance has no inverse. Leave out "
            f"{dependent.sum()} of them, or use diagonal weights."
        )
    return pd.DataFrame((vectors / values) @ vectors.T / sizes, names, names)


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
        raise InputError(
            f"The weights '{name}' are unknown. Choose from: identity, relative, "
            f"{listing(FROM_COVARIANCE)}."
        )
    if (data == 0).any():
        raise InputError(
            f"The target of {listing(data.index[data == 0])} is 0, so it has no relative weight. "
            "Use identity weights, or give your own."
        )
    return 1 / data.to_numpy() ** 2
