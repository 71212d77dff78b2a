"""Refuse to call a number an estimate when the targets do not determine it."""

import numpy as np

from mpec.arrays import Indices
from mpec.equilibrium.system import System
from mpec.errors import InputError, listing
from mpec.estimation.fit import Fit
from mpec.estimation.position import Position

# An elasticity below this is no effect at all.
NEGLIGIBLE = 1e-6


def require_enough_targets(fit: Fit) -> None:
    system = fit.system
    used = np.union1d(system.rows.kernel.jacobian_pattern.indices, fit.columns)
    if unused := [
        n for n, column in zip(system.free, system.parameters, strict=True) if column not in used
    ]:
        raise InputError(
            f"No equation or targeted moment uses the parameter {listing(unused)}, so it is not "
            "identified. Fix it, or target a moment that depends on it."
        )
    if len(system.free) > len(fit.root) + len(_equalities(system)):
        raise InputError(
            f"{len(system.free)} parameters ({listing(system.free, 14)}) are not identified by "
            f"{len(fit.root)} weighted moment{'s' * (len(fit.root) != 1)}. Fix some of the "
            "parameters, or target more moments."
        )


def unidentified(position: Position) -> list[str]:
    """The parameters that can move, alone or together, and leave every targeted moment as it is."""
    system, fit = position.system, position.problem.fit
    tangents = position.tangents * system.scale(position.point)[system.parameters]
    slopes = position.moments.jacobian @ tangents
    sizes = np.maximum(np.abs(fit.data.to_numpy()), 1e-3 * np.abs(slopes).max(axis=1).clip(max=1))
    sizes[sizes == 0] = 1
    # Only which combinations of moments have weight matters here, and not how much.
    weighted = np.linalg.qr((fit.root * sizes).T)[0].T
    restricted = position.linear.at.jacobian[_equalities(system)] @ tangents
    elasticities = np.vstack([weighted @ (slopes / sizes[:, None]), restricted])
    elasticities /= np.maximum(np.linalg.norm(elasticities, axis=0), 1)
    _, strengths, directions = np.linalg.svd(elasticities, full_matrices=False)
    involvement = np.linalg.norm(directions[strengths < NEGLIGIBLE], axis=0)
    return [name for name, share in zip(system.free, involvement, strict=True) if share > 1e-3]


def _equalities(system: System) -> Indices:
    rows = system.restrictions
    has_parameter = np.diff(system.rows.kernel.jacobian_pattern.indptr)[rows] > 0
    return rows[(system.rows.lower == system.rows.upper)[rows] & has_parameter]
