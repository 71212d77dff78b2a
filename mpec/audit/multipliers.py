"""First-order conditions, with multipliers recovered from the values alone.

The program is to minimise f subject to c(x) = 0 and d(x) ≤ 0, bounds included. At an optimum
∇f + Aᵀλ = 0, where A stacks the slopes of the limits that bind, and λ ≥ 0 for those of d. All is
in levels, because every slope vanishes in the logarithm of a variable near zero.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import csr_array, eye_array, vstack

from mpec.arrays import Flags, Floats, Indices
from mpec.audit.spaces import Spaces, lengths
from mpec.equilibrium.model import value_of
from mpec.equilibrium.objective import InLevels
from mpec.equilibrium.system import System

# Rows this close to dependent are treated as such: another solver's values are not exact.
DEPENDENT = 1e-9
STATIONARY = 1e-6
ROUGH = 1e-4
# A gain that solvers do not pursue, as a share of the objective's size, and the longest step to it.
NEGLIGIBLE, NEARBY = 1e-8, 1e-2
SMALL_VARIABLE = 1e-3
# The share of a variable's own forces that is plainly no balance, and the share of the largest
# force that is only rounding.
PLAINLY, LAST_DIGITS = 0.02, 1e-16


class Program:
    """The model around its present values, with each variable in units of `scale`.

    The *limits* are the rows that hold a variable, then the finite lower and upper bounds. Each is
    turned to read "at most zero". `size` is the objective's.
    """

    def __init__(self, system: System, objective: Any, columns: Indices) -> None:
        self.sign = float(objective.sense)
        levels = InLevels(system, objective.expr, self.sign, columns)
        self.variables, self.lowered = levels.variables, levels.lowered
        rows, self.largest_nearby = self.lowered, levels.largest_nearby
        self.point = np.array([value_of(variable) for variable in self.variables])
        self.scale, _, self.size = levels.sizes(self.point)
        self.at = rows.kernel.at(self.point)

        self.rows = np.flatnonzero(np.diff(rows.kernel.jacobian_pattern.indptr)[:-1])
        self.turned = np.where(rows.upper[self.rows] == 0, 1.0, -1.0)
        self._bounds = [levels.lower, levels.upper]
        self._bounded = below, above = [np.flatnonzero(np.isfinite(b)) for b in self._bounds]
        unit = eye_array(len(columns), format="csr")
        slopes = [self.at.jacobian[self.rows] * self.turned[:, None], -unit[below], unit[above]]
        self.slopes = csr_array(vstack(slopes) * self.scale)
        self.gradient: Floats = self.sign * self.at.jacobian[[-1]].toarray()[0] * self.scale
        self.values = self.limits(self.point)
        self.is_equality = np.zeros(len(self.values), bool)
        self.is_equality[: len(self.rows)] = (rows.lower == rows.upper)[self.rows]

    def limits(self, point: Floats) -> Floats:
        (low, high), (below, above) = self._bounds, self._bounded
        rows = self.lowered.kernel.at(point).values[self.rows] * self.turned
        return np.concatenate([rows, (low - point)[below], (point - high)[above]])

    def objective(self, point: Floats) -> float:
        return self.sign * float(self.lowered.kernel.at(point).values[-1])

    def bend(self, multipliers: Floats, moves: Floats, weight: float = 1) -> Floats:
        """The Hessian of `weight` f + `multipliers` · limits, times the columns of `moves`."""
        weights = np.zeros(len(self.at.values))
        weights[self.rows] = multipliers[: len(self.rows)] * self.turned
        weights[-1] = weight * self.sign
        scale = self.scale[:, None]
        with np.errstate(all="ignore"):
            return scale * self.at.hessian_times(weights, scale * moves)

    def name(self, limit: int) -> str:
        if limit < len(self.rows):
            return self.lowered.sources[self.rows[limit]].name
        side = "lower" if limit - len(self.rows) < len(self._bounded[0]) else "upper"
        variable = self.variables[np.concatenate(self._bounded)[limit - len(self.rows)]]
        return f"the {side} bound of {variable.name}"

    @cached_property
    def lengths(self) -> Floats:
        return lengths(self.slopes)

    @cached_property
    def variation(self) -> float:
        """How much the objective changes with its variables, even where it is flat."""
        move = self.scale * np.random.default_rng(0).uniform(0.5, 1, len(self.scale))
        here = self.objective(self.point)
        changes = np.abs([self.objective(self.point + way) - here for way in (move, -move)])
        return max(self.size, min(changes[np.isfinite(changes)], default=0))

    def spaces(self, chosen: Flags) -> Spaces:
        return Spaces(csr_array(self.slopes[chosen] / self.lengths[chosen, None]), DEPENDENT)


@dataclass(frozen=True)
class Balance:
    """The multipliers that come nearest to cancelling the objective's slopes.

    `residual` is what is left of each slope, and `errors` its share of the forces on that variable.
    `gain` is the share of the objective's variation that a short step would win.
    `pulling` are the inequalities whose multipliers would have the wrong sign. `settled` is False
    if multipliers of the right sign may exist that were not looked for.
    """

    active: Flags
    spaces: Spaces
    multipliers: Floats
    residual: Floats
    errors: Floats
    gain: float
    pulling: Indices
    settled: bool

    @property
    def holds(self) -> bool:
        return bool(self.errors.max() <= STATIONARY)

    @property
    def holds_roughly(self) -> bool:
        return bool(self.errors.max() <= ROUGH or self.gain <= NEGLIGIBLE)


def balance(program: Program) -> Balance:
    """An interior-point solver stops short of a limit, by more if its multiplier is small."""
    distances = np.where(program.is_equality, 0, -program.values / program.lengths)
    best = _balance(program, distances <= 1e-6)
    for reach in (1e-4, 1e-2):
        if not best.holds and ((active := distances <= reach) != best.active).any():
            wider = _balance(program, active)
            forgone = (-wider.multipliers * program.values)[distances > 1e-6].max()
            allowed = 100 * NEGLIGIBLE * program.size
            if forgone <= allowed and wider.errors.max() < best.errors.max():
                best = wider
    return best


def _balance(program: Program, active: Flags) -> Balance:
    spaces, gradient = program.spaces(active), program.gradient
    one_sided, settled = ~program.is_equality[active], True
    weights = spaces.weights_for(-gradient)
    negative = one_sided & (weights < 0)
    pulling = np.flatnonzero(active)[
        negative & (weights < -STATIONARY * np.abs(weights).max(initial=0))
    ]
    if negative.any() and spaces.dense:
        equalities = program.spaces(program.is_equality)
        tangent, inequalities = equalities.right, spaces.matrix[one_sided]
        pushes = (inequalities @ tangent).T
        pushes[:, np.linalg.norm(pushes, axis=0) < DEPENDENT] = 0
        most = 30 * len(weights)
        weights[one_sided] = (
            nnls(pushes, -gradient @ tangent, maxiter=most)[0] if pushes.size else 0
        )
        weights[~one_sided] = equalities.weights_for(-gradient - weights[one_sided] @ inequalities)
    elif negative.any():
        weights[negative], settled = 0, spaces.left.shape[1] == 0

    multipliers = np.zeros(len(active))
    multipliers[active] = weights / program.lengths[active]
    residual = gradient + weights @ spaces.matrix
    forces = np.abs(gradient) + np.abs(weights) @ abs(spaces.matrix)
    # Where no limit binds the slopes themselves vanish, and only the curvature gives a scale.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(gradient), 4))
    own = np.minimum(np.abs(program.point) / program.scale + SMALL_VARIABLE, 1)
    stiffness = np.abs(program.bend(multipliers, own[:, None] * signs)).max(axis=1)
    stiffness = np.nan_to_num(stiffness, nan=0, posinf=0)
    sizes = forces + stiffness + 1e-6 * stiffness.max() + 1e-4 * forces.max()
    errors = np.abs(residual) / np.maximum(sizes, 1e-300)
    steps = np.abs(residual) / np.maximum(stiffness / own, np.maximum(np.abs(residual), 1e-300))
    # A variable that is plainly off on its own terms is not excused by another that is far larger.
    # Rounding reaches it from its own part, and from the others only through the multipliers.
    others = np.where(forces > np.abs(gradient), forces.max(), 0)
    rounding = LAST_DIGITS * np.maximum(program.largest_nearby(forces + stiffness), others)
    is_off = (steps > NEARBY) & (np.abs(residual) > rounding)
    is_off &= np.minimum(np.abs(residual), np.abs(gradient)) > PLAINLY * (forces + stiffness)
    errors[is_off] = np.abs(residual[is_off]) / (forces + stiffness)[is_off]
    is_near = (((steps <= NEARBY) | (errors <= ROUGH) | (stiffness == 0)) & ~is_off).all()
    gain = float((np.abs(residual) * steps).max()) / program.variation if is_near else np.inf
    return Balance(active, spaces, multipliers, residual, errors, gain, pulling, settled)


def is_irregular(program: Program, spaces: Spaces, chosen: Flags) -> bool:
    """Whether limits touch, rather than repeat each other. An optimum may then lack multipliers."""
    if spaces.left.shape[1] == 0:
        return False
    random = np.random.default_rng(0)
    weights = np.zeros(len(chosen))
    weights[chosen] = spaces.left @ random.standard_normal(spaces.left.shape[1])
    moves = spaces.project(random.standard_normal((len(program.point), 2)))
    bent = spaces.project(program.bend(weights / program.lengths, moves, weight=0))
    return not np.abs(bent).max() <= 1e-6
