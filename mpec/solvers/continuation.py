"""Find a root that Newton's method misses, by following a path to it.

The path is F(x) = (1 − t) F(x₀), from the start x₀ at t = 0 to a root at t = 1. It is followed by
its arc length, so it may turn back in t where Newton's method would stall.
"""

import logging
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, hstack, vstack

from mpec.arrays import Floats
from mpec.solvers.linear import Factor, SingularMatrix
from mpec.solvers.newton import Equations, Root, newton

log = logging.getLogger(__name__)

MOST_STEPS = 150
SHORTEST_STEP = 1e-6
# A corrected step that bends more than this may have jumped to another path.
SHARPEST_BEND = 0.3


def find_root(equations: Equations, start: Floats) -> Root:
    """Newton's method, then continuation if that fails."""
    root = newton(equations, start)
    start = np.clip(start, equations.lower, equations.upper)
    if not root.failure or not np.isfinite(equations.residual(start)).all():
        return root
    log.info("Trying continuation, because %s", root.failure)
    for heading in (1.0, -1.0):
        if found := _follow(equations, start, heading):
            return found
    return Root(root.point, f"{root.failure}, and continuation found no root either")


def on_plane(equations: Equations, normals: Floats, anchor: Floats) -> Equations:
    """Square up a system with too few equations by adding `normals @ (x - anchor) = 0`."""
    return replace(
        equations,
        residual=lambda x: np.concatenate([equations.residual(x), normals @ (x - anchor)]),
        jacobian=lambda x: vstack([equations.jacobian(x), csr_array(normals)], format="csr"),
    )


def _follow(equations: Equations, start: Floats, heading: float) -> Root | None:
    path = _homotopy(equations, start)
    point, tangent, length = np.append(start, 0), np.append(0 * start, heading), 0.25
    last_row = np.append(0 * start, 1)
    for _ in range(MOST_STEPS):
        scale = path.scale(point)
        try:
            across = on_plane(path, (tangent / scale**2)[None], point).jacobian(point)
            tangent = Factor(across).solve(last_row)
        except SingularMatrix:
            return None
        tangent /= np.linalg.norm(tangent / scale)

        while (ahead := _step(path, point, tangent, length)) is None:
            length /= 2
            if length < SHORTEST_STEP:
                return None
        if ahead[-1] < 1:
            point, length = ahead, 1.5 * length
            continue
        crossing = point + (ahead - point) * (1 - point[-1]) / (ahead[-1] - point[-1])
        root = newton(equations, crossing[:-1], most_jacobians=10)
        if not root.failure:
            return root
        length /= 4
    return None


def _step(path: Equations, point: Floats, tangent: Floats, length: float) -> Floats | None:
    scale = path.scale(point)
    guess = point + length * tangent
    plane = on_plane(path, (tangent / scale**2)[None], guess)
    root = newton(plane, guess, tolerance=1e-7, most_jacobians=3)
    if root.failure or np.linalg.norm((root.point - guess) / scale) > SHARPEST_BEND * length:
        return None
    return root.point


def _homotopy(equations: Equations, start: Floats) -> Equations:
    offset = equations.residual(start)
    column = csr_array(offset[:, None])
    return Equations(
        residual=lambda x: equations.residual(x[:-1]) - (1 - x[-1]) * offset,
        jacobian=lambda x: hstack([equations.jacobian(x[:-1]), column], format="csr"),
        lower=np.append(equations.lower, -np.inf),
        upper=np.append(equations.upper, np.inf),
        in_logs=np.append(equations.in_logs, False),
    )
