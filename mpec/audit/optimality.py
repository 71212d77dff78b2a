"""Audit whether the values in a model with an objective are a local optimum.

The program is to minimise f subject to *limits*: c(x) = 0 and d(x) ≤ 0, bounds included. A stacks
the gradients of the *active* limits, those that bind. The Karush-Kuhn-Tucker conditions are:

- First order: ∇f + Aᵀλ = 0, with λ ≥ 0 for the limits of d. The multipliers λ are recovered from
  the values alone, by least squares. A *force* is one term of that sum, in absolute value.
- Second order: the Lagrangian does not curve down along any move that the limits allow.

All is in levels, because every derivative vanishes in the logarithm of a variable near zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import nnls
from scipy.sparse import csr_array, eye_array, vstack

from mpec.arrays import Flags, Floats, Indices
from mpec.audit.findings import Finding, not_checked
from mpec.equilibrium.model import value_of
from mpec.equilibrium.optimisation import InLevels, shadow_prices
from mpec.equilibrium.system import System
from mpec.errors import counted, listing
from mpec.solvers.linear import or_one, row_norms
from mpec.solvers.spectral import NullSpaces, involved, leading

FIRST_ORDER, MULTIPLIERS, SECOND_ORDER = "first order", "multipliers", "second order"
OPTIMALITY_CHECKS = FIRST_ORDER, MULTIPLIERS, SECOND_ORDER

# A limit is active within the first distance, and may be taken so within the others.
ACTIVE_DISTANCES = 1e-6, 1e-4, 1e-2
DEPENDENT_LIMITS = 1e-9  # Limits this close to dependent are so: no solver's values are exact.
# The first-order conditions hold, or nearly hold, to these shares of the forces on a variable.
STATIONARY_ERROR, ROUGH_ERROR = 1e-6, 1e-4
PLAIN_ERROR = 0.02  # This share of a variable's own forces is plainly no balance.
ROUNDING_ERROR = 1e-16  # The share of the largest force that is only rounding.
# A gain that solvers do not pursue, as a share of the objective's size, and the longest step to it.
NEGLIGIBLE_GAIN, SHORT_STEP = 1e-8, 1e-2
SMALL_VARIABLE = 1e-3  # A variable near zero counts as this share of its size.
LARGE_MULTIPLIER = 1e6  # This many times the objective's gradient holds limits that nearly cancel.
NEGATIVE_CURVATURE, FLAT_CURVATURE = 1e-6, 1e-10  # As shares of the largest curvature.
FIT_ITERATIONS = 30  # Of non-negative least squares, for each limit: ten times SciPy's default.
MOST_DIRECTIONS = 80  # In which the curvature of a large model is found.
MOST_TRIED_MOVES = 10  # Of those that do not curve up, along which an improvement is sought.


def optimality_findings(
    system: System, objective: Any, columns: Indices
) -> tuple[list[Finding], dict[str, float]]:
    """The findings, and the shadow prices if there are any. `columns` are free to move."""
    program = _LocalProgram(system, objective, columns)
    if not (np.isfinite(program.gradient).all() and np.isfinite(program.jacobian.data).all()):
        return not_checked("a derivative is not finite here", *OPTIMALITY_CHECKS), {}
    found = _recover_multipliers(program)
    first = _first_order(program, found)
    if not found.holds_roughly:
        reason = "the first-order conditions do not hold"
        return [first, *not_checked(reason, MULTIPLIERS, SECOND_ORDER)], {}
    derivatives = -program.sign * program.turned * found.multipliers[: len(program.rows)]
    priced = shadow_prices(system, program.rows, derivatives)
    prices = {constraint.name: price for constraint, price in priced.items()}
    return [first, _multipliers(program, found, prices), _second_order(program, found)], prices


class _LocalProgram:
    """The model around its present values, with each variable in units of `scale`.

    The limits are the rows that hold a variable, then the finite lower and upper bounds. Each is
    `turned` to read "at most zero". `size` is the objective's.
    """

    def __init__(self, system: System, objective: Any, columns: Indices) -> None:
        self.sign = float(objective.sense)
        levels = InLevels(system, objective.expr, self.sign, columns)
        self.variables, self.lowered = levels.variables, levels.lowered
        rows, self.largest_in_component = self.lowered, levels.largest_in_component
        self.point = np.array([value_of(variable) for variable in self.variables])
        self.scale, _, self.size = levels.sizes(self.point)
        self.at = rows.kernel.at(self.point)

        # The bare side of a pair is among the bounds.
        is_read = np.diff(rows.kernel.jacobian_pattern.indptr)[:-1] > 0
        self.rows = np.flatnonzero(is_read & ~system.pairs.is_bare)
        self.turned = np.where(rows.upper[self.rows] == 0, 1.0, -1.0)
        self._bounds = [levels.lower, levels.upper]
        self._bounded = below, above = [np.flatnonzero(np.isfinite(b)) for b in self._bounds]
        unit = eye_array(len(columns), format="csr")
        blocks = [self.at.jacobian[self.rows] * self.turned[:, None], -unit[below], unit[above]]
        self.jacobian = csr_array(vstack(blocks) * self.scale)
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

    def hessian_times(self, multipliers: Floats, moves: Floats, weight: float = 1) -> Floats:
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
    def norms(self) -> Floats:
        return or_one(row_norms(self.jacobian))

    @cached_property
    def variation(self) -> float:
        """How much the objective changes with its variables, even where it is flat."""
        move = self.scale * np.random.default_rng(0).uniform(0.5, 1, len(self.scale))
        here = self.objective(self.point)
        changes = np.abs([self.objective(self.point + way) - here for way in (move, -move)])
        return max(self.size, min(changes[np.isfinite(changes)], default=0))

    def spaces(self, chosen: Flags) -> NullSpaces:
        gradients = csr_array(self.jacobian[chosen] / self.norms[chosen, None])
        return NullSpaces(gradients, DEPENDENT_LIMITS)


@dataclass(frozen=True)
class _Stationarity:
    """The multipliers that come nearest to cancelling the objective's gradient.

    `residual` is what is left of it, and `errors` are its shares of the forces on each variable.
    `gain` is the share of the objective's variation that a short step would win.
    `wrong_sign` are the inequalities whose multipliers would be negative. `settled` is False if
    multipliers of the right sign may exist that were not looked for.
    """

    active: Flags
    spaces: NullSpaces
    multipliers: Floats
    residual: Floats
    errors: Floats
    gain: float
    wrong_sign: Indices
    settled: bool

    @property
    def holds(self) -> bool:
        return bool(self.errors.max() <= STATIONARY_ERROR)

    @property
    def holds_roughly(self) -> bool:
        return bool(self.errors.max() <= ROUGH_ERROR or self.gain <= NEGLIGIBLE_GAIN)


def _recover_multipliers(program: _LocalProgram) -> _Stationarity:
    """The best multipliers, over ever wider sets of active limits.

    An interior-point solver stops short of a limit, by more if its multiplier is small.
    """
    distances = np.where(program.is_equality, 0, -program.values / program.norms)
    tight, *looser = ACTIVE_DISTANCES
    best = _least_squares(program, distances <= tight)
    for reach in looser:
        if not best.holds and ((active := distances <= reach) != best.active).any():
            wider = _least_squares(program, active)
            forgone = (-wider.multipliers * program.values)[distances > tight].max()
            allowed = 100 * NEGLIGIBLE_GAIN * program.size
            if forgone <= allowed and wider.errors.max() < best.errors.max():
                best = wider
    return best


def _least_squares(program: _LocalProgram, active: Flags) -> _Stationarity:
    spaces, gradient = program.spaces(active), program.gradient
    one_sided, settled = ~program.is_equality[active], True
    weights = spaces.weights_for(-gradient)
    negative = one_sided & (weights < 0)
    clearly = weights < -STATIONARY_ERROR * np.abs(weights).max(initial=0)
    wrong_sign = np.flatnonzero(active)[negative & clearly]
    if negative.any() and spaces.dense:
        equalities = program.spaces(program.is_equality)
        tangent, inequalities = equalities.right, spaces.matrix[one_sided]
        normals = (inequalities @ tangent).T
        normals[:, np.linalg.norm(normals, axis=0) < DEPENDENT_LIMITS] = 0
        weights[one_sided] = _nonnegative_fit(normals, -gradient @ tangent, len(weights))
        weights[~one_sided] = equalities.weights_for(-gradient - weights[one_sided] @ inequalities)
    elif negative.any():
        weights[negative], settled = 0, spaces.left.shape[1] == 0

    multipliers = np.zeros(len(active))
    multipliers[active] = weights / program.norms[active]
    residual = gradient + weights @ spaces.matrix
    forces = np.abs(gradient) + np.abs(weights) @ abs(spaces.matrix)
    # Where no limit binds the gradient itself vanishes, and only the curvature gives a scale.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(gradient), 4))
    own = np.minimum(np.abs(program.point) / program.scale + SMALL_VARIABLE, 1)
    curvature = np.abs(program.hessian_times(multipliers, own[:, None] * signs)).max(axis=1)
    curvature = np.nan_to_num(curvature, nan=0, posinf=0)
    sizes = forces + curvature + 1e-6 * curvature.max() + 1e-4 * forces.max()
    errors = np.abs(residual) / np.maximum(sizes, 1e-300)
    steps = np.abs(residual) / np.maximum(curvature / own, np.maximum(np.abs(residual), 1e-300))
    # A variable that is plainly off on its own terms is not excused by another that is far larger.
    # Rounding reaches it from its own component, and from others only through the multipliers.
    others = np.where(forces > np.abs(gradient), forces.max(), 0)
    rounding = ROUNDING_ERROR * np.maximum(program.largest_in_component(forces + curvature), others)
    is_off = (steps > SHORT_STEP) & (np.abs(residual) > rounding)
    is_off &= np.minimum(np.abs(residual), np.abs(gradient)) > PLAIN_ERROR * (forces + curvature)
    errors[is_off] = np.abs(residual[is_off]) / (forces + curvature)[is_off]
    is_close = (steps <= SHORT_STEP) | (errors <= ROUGH_ERROR) | (curvature == 0)
    is_near = (is_close & ~is_off).all()
    gain = float((np.abs(residual) * steps).max()) / program.variation if is_near else np.inf
    return _Stationarity(active, spaces, multipliers, residual, errors, gain, wrong_sign, settled)


def _nonnegative_fit(matrix: Floats, target: Floats, limits: int) -> Floats:
    if matrix.size == 0:
        return np.zeros(matrix.shape[1])
    return nnls(matrix, target, maxiter=FIT_ITERATIONS * limits)[0]


def _is_irregular(program: _LocalProgram, found: _Stationarity) -> bool:
    """Whether limits are tangent, not just repeated. An optimum may then lack multipliers."""
    spaces, chosen = found.spaces, found.active
    if spaces.left.shape[1] == 0:
        return False
    random = np.random.default_rng(0)
    weights = np.zeros(len(chosen))
    weights[chosen] = spaces.left @ random.standard_normal(spaces.left.shape[1])
    moves = spaces.project(random.standard_normal((len(program.point), 2)))
    products = spaces.project(program.hessian_times(weights / program.norms, moves, weight=0))
    return not np.abs(products).max() <= 1e-6


def _first_order(program: _LocalProgram, found: _Stationarity) -> Finding:
    error = found.errors.max()
    if found.holds:
        return Finding(FIRST_ORDER, True, f"The conditions hold to {error:.1g} of their size.")
    order = np.argsort(-found.errors, kind="stable")
    gradient = program.sign * found.residual / program.scale
    lines = [
        f"{gradient[column]:+.3g} in {program.variables[column].name}"
        for column in order[found.errors[order] > min(ROUGH_ERROR, error / 2)]
    ]
    detail = f"Within the constraints, the objective still has a derivative of {listing(lines, 3)}."
    wrong_sign = [program.name(limit) for limit in found.wrong_sign]
    if wrong_sign and not found.holds_roughly:
        detail += f" The multiplier has the wrong sign for {listing(wrong_sign, 3)}."
    if found.holds_roughly:
        excuse = "That is small, but a tighter tolerance would settle it."
    elif not found.settled:
        excuse = "Too many constraints bind and depend on each other to try other multipliers."
    elif _is_irregular(program, found):
        excuse = "But constraints are tangent here, so even an optimum may have no multipliers."
    else:
        return Finding(FIRST_ORDER, False, f"This is no optimum. {detail}", tuple(lines))
    return Finding(FIRST_ORDER, None, f"{detail} {excuse}", tuple(lines))


def _multipliers(program: _LocalProgram, found: _Stationarity, prices: dict[str, float]) -> Finding:
    active = np.flatnonzero(found.active)
    forces = np.abs(found.multipliers * program.norms)[active]
    steepest = np.abs(program.gradient).max()
    noise = STATIONARY_ERROR * steepest + 10 * np.abs(found.residual).max()
    is_zero = (forces <= noise) & ~program.is_equality[active]
    remarks = [
        words.format(listing(map(program.name, limits), 5))
        for limits, words in (
            (active[involved(found.spaces.left)], "Not unique, as these are dependent: {}."),
            (active[forces > LARGE_MULTIPLIER * steepest], "Very large for {}."),
            (active[is_zero], "Zero for {}, which binds all the same."),
        )
        if len(limits)
    ]
    more = [f"{name} has the shadow price {price:+z.6g}" for name, price in prices.items() if price]
    more += [
        f"relaxing {program.name(limit)} gains {found.multipliers[limit]:.6g} a unit"
        for limit in active[active >= len(program.rows)]
    ]
    detail = " ".join(remarks) or "They are unique, of moderate size and of the right sign."
    return Finding(MULTIPLIERS, None if remarks else True, detail, tuple(more))


def _second_order(program: _LocalProgram, found: _Stationarity) -> Finding:
    goal = "minimum" if program.sign > 0 else "maximum"
    forces = found.multipliers * program.norms
    noise = 10 * np.abs(found.residual).max()
    # An inequality that binds with no force may be left, to one side.
    held = program.is_equality | (forces > STATIONARY_ERROR * np.abs(forces).max(initial=0) + noise)
    spaces = found.spaces if (held == found.active).all() else program.spaces(held)
    basis = spaces.right if spaces.dense else _lanczos_basis(program, found, spaces)
    if basis.shape[1] == 0:
        detail = f"The constraints that bind leave no freedom: a local {goal}."
        return Finding(SECOND_ORDER, True, detail)
    products = program.hessian_times(found.multipliers, basis)
    if not np.isfinite(products).all():
        return not_checked("a second derivative is not finite here", SECOND_ORDER)[0]
    values, vectors = eigh(basis.T @ products)
    moves = basis @ vectors
    # The objective's curvature and the limits' may cancel, and leave only their rounding.
    alone = program.hessian_times(np.zeros(len(held)), basis)
    top = max(np.abs(products).max(), np.abs(alone).max(), np.abs(values).max())
    more = (f"The curvatures run from {values[0]:.3g} to {values[-1]:.3g}.",)

    flat, negative = FLAT_CURVATURE * top + noise, -NEGATIVE_CURVATURE * top - noise
    if values[0] > flat:
        if spaces.dense:
            scope = counted(len(values), "free direction")
            return Finding(SECOND_ORDER, True, f"A strict local {goal}, in {scope}.", more)
        detail = (
            f"Too large to check in full. It is a {goal} in the "
            f"{counted(len(values), 'direction')} tried, which proves nothing of the others."
        )
        return Finding(SECOND_ORDER, None, detail, more)

    weak = found.active & ~held
    is_sure = not _is_irregular(program, found)
    for move in _allowed(program, weak, basis, moves[:, values <= flat]):
        curvature = move @ program.hessian_times(found.multipliers, move[:, None])[:, 0]
        if (is_sure and curvature < negative) or _descends(program, found, move):
            opposite = "maximum" if program.sign > 0 else "minimum"
            is_opposite = values[-1] < 0 and spaces.dense
            kind = f"a {opposite} along the constraints that bind" if is_opposite else "a saddle"
            kind = kind if curvature < 0 else "a flat spot"
            detail = (
                f"This is {kind}, and no {goal}: the objective improves by moving "
                f"{_moved(program, move)}. Solve again from another start."
            )
            return Finding(SECOND_ORDER, False, detail, more)
    shape = "is flat" if values[0] >= negative else "curves the wrong way"
    detail = (
        f"Undecided: the objective {shape} along {_moved(program, moves[:, 0])}, but no allowed "
        f"move was found that improves it. The {goal} may not be unique."
    )
    return Finding(SECOND_ORDER, None, detail, more)


def _lanczos_basis(program: _LocalProgram, found: _Stationarity, spaces: NullSpaces) -> Floats:
    """Free directions among which the extreme curvatures show first, as in Lanczos's method."""
    size = len(program.point)
    basis, move = np.empty((size, 0)), np.random.default_rng(0).standard_normal(size)
    while basis.shape[1] < MOST_DIRECTIONS:
        before = np.linalg.norm(move)
        for _ in range(2):
            move = spaces.project(move - basis @ (basis.T @ move))
        if not np.linalg.norm(move) > 1e-8 * before:
            break
        basis = np.c_[basis, move / np.linalg.norm(move)]
        move = program.hessian_times(found.multipliers, basis[:, -1:])[:, 0]
    return basis


def _allowed(program: _LocalProgram, weak: Flags, basis: Floats, moves: Floats) -> Iterator[Floats]:
    """Each move and its reverse, turned as little as keeps it inside the `weak` limits."""
    normals = (program.jacobian[weak] @ basis) / program.norms[weak, None]
    normals = normals[np.linalg.norm(normals, axis=1) > 1e-9]
    for move in moves.T[:MOST_TRIED_MOVES]:
        for turned in (basis.T @ move, -basis.T @ move):
            turned = turned - _nonnegative_fit(normals.T, turned, len(normals)) @ normals
            if (length := np.linalg.norm(turned)) > 1e-3:
                yield basis @ turned / length


def _descends(program: _LocalProgram, found: _Stationarity, move: Floats) -> bool:
    """Whether feasible steps, short and long, all do better. That shows x³ at zero."""
    here = program.objective(program.point)
    rounding = 1e-14 * (abs(here) + np.abs(program.gradient).sum())
    for step in (1e-3, 1e-2, 1e-1):
        point = program.point + step * program.scale * move
        limits = program.limits(point)
        excess = limits - np.maximum(program.values, 0)
        broken = np.where(program.is_equality, np.abs(limits - program.values), excess)
        change = program.objective(point) - here - step * program.gradient @ move
        if not ((broken <= 1e-13 * program.norms).all() and change <= rounding):
            return False
    slack = np.abs(found.residual).max() + 1e-12 * np.abs(found.multipliers) @ program.norms
    return bool(change < -1e3 * rounding - slack - 1e-12 * program.variation)


def _moved(program: _LocalProgram, move: Floats) -> str:
    return listing((program.variables[column].name for column in leading(np.abs(move), 10)), 5)
