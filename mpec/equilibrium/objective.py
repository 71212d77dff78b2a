"""A model with an objective, and the sizes of its variables, constraints and objective.

A variable's size is its absolute value. Near zero, it is the smallest change that matters wholly to
a constraint or to the objective. The sizes of those follow from their slopes and curvatures. None
of this depends on units, so Ipopt and the audit see the same problem in all of them.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import numeric_expr
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components

from mpec.algebra import Evaluation, lower
from mpec.arrays import Flags, Floats, Indices
from mpec.equilibrium.system import System
from mpec.solvers.scaling import ORDINARY

# A variable below this may be a zero that a solver has only approached.
SMALL = 1e-2
# So may any that is this far below the size at which it would matter.
NEGLIGIBLE = 1e-8
MOST_ROUNDS = 50
# These are a constant plus a multiple of their one part that varies.
AFFINE = (numeric_expr.NegationExpression, numeric_expr.ProductExpression)


class Sizes(NamedTuple):
    variables: Floats
    rows: Floats
    objective: float


class InLevels:
    """The system's rows, then the objective, as functions of the levels at `columns`.

    Every slope vanishes in the logarithm of a variable near zero, so logarithms will not do here.
    """

    def __init__(self, system: System, expression: Any, sign: float, columns: Indices) -> None:
        self.variables = [system.leaves[column] for column in columns]
        constraints = list({id(row): row for row in system.rows.sources}.values())
        self.lowered = lower(self.variables, constraints, {"objective": varying(expression)})
        self.lower, self.upper = (system.levels(b)[columns] for b in (system.lower, system.upper))
        self._sign = sign

    def sizes(self, levels: Floats, *, strict: bool = False) -> Sizes:
        """If `strict`, no variable is taken for a zero in large units."""
        variables, at = self._variable_sizes(levels), self.lowered.kernel.at(levels)
        if strict:
            variables = np.minimum(variables, np.maximum(np.abs(levels), 1))
        with np.errstate(all="ignore"):
            slopes = abs(at.jacobian) * variables
            rows, gaps = np.asarray(slopes.sum(axis=1))[:-1], np.abs(at.values[:-1])
            # A row that is far off must keep slopes that show the way.
            rows = np.where(rows > 0, rows + np.minimum(gaps, ORDINARY * rows), gaps)
            bends = abs(self._hessian(at)) @ variables * variables
        objective = _largest(np.append(csr_array(slopes)[[-1]].data, bends))
        rows = np.where(np.isfinite(rows) & (rows > 0), rows, 1)
        return Sizes(variables, rows, objective or 1.0)

    def stakes(self, levels: Floats, variables: Floats, multipliers: Floats) -> Floats:
        """How much the Lagrangian's terms change as each of the `variables` moves by its size."""
        at, weights = self.lowered.kernel.at(levels), np.append(multipliers, self._sign)
        with np.errstate(all="ignore"):
            forces = np.abs(weights) @ abs(at.jacobian) + abs(at.hessian(weights)) @ variables
        return np.nan_to_num(forces * variables, nan=0, posinf=0)

    @cached_property
    def parts(self) -> Indices:
        """A label for each variable. No constraint and no curvature joins two parts."""
        rows, bends = self.lowered.kernel.jacobian_pattern[:-1], self.lowered.kernel.hessian_pattern
        links = block_array([[bends, rows.T], [rows, None]]) if rows.shape[0] else bends
        return connected_components(links, directed=False)[1][: len(self.variables)]

    def largest_nearby(self, numbers: Floats) -> Floats:
        """For each variable, the largest of the finite `numbers` in its own part."""
        largest = np.zeros(len(self.parts))
        np.maximum.at(largest, self.parts, np.where(np.isfinite(numbers), numbers, 0))
        return largest[self.parts]

    def _hessian(self, at: Evaluation) -> csr_array:
        return at.hessian(np.append(np.zeros(len(at.values) - 1), self._sign))

    def _variable_sizes(self, levels: Floats) -> Floats:
        own = np.abs(levels)
        base = np.where(own < SMALL, 0, levels)
        at = self.lowered.kernel.at(base)
        with np.errstate(all="ignore"):
            gradient = self._sign * at.jacobian[[-1]].toarray()[0]
            bends = self._hessian(at).diagonal()
            slopes = at.jacobian[:-1]
            matters = _mattering(
                slopes, at.values[:-1], np.abs(gradient), np.abs(bends), base, self.largest_nearby
            )
            is_smooth = np.isfinite(gradient + bends + abs(slopes).sum(axis=0))
        matters = np.minimum(matters, self.upper - self.lower)
        # With nothing to measure it against, a variable that can rest at zero has the size 1.
        rests: Flags = np.where(
            gradient == 0, bends >= 0, np.where(gradient > 0, self.lower, self.upper) == 0
        )
        rests |= abs(slopes).sum(axis=0) > 0
        matters = np.where(is_smooth, np.where(np.isfinite(matters), matters, rests), 0)
        sizes = np.where(own <= NEGLIGIBLE * matters, matters, np.maximum(own, matters.clip(max=1)))
        return np.where(sizes > 0, sizes, 1)


def varying(expression: Any) -> Any:
    """Without the constants that are added to it, which would take the digits of the rest."""
    if not (hasattr(expression, "is_fixed") and expression.is_expression_type()):
        return expression
    if expression.is_named_expression_type():
        inner = expression.expr
        return expression if (stripped := varying(inner)) is inner else stripped
    parts = list(expression.args)
    moving = [place for place, part in enumerate(parts) if _may_vary(part)]
    if isinstance(expression, numeric_expr.SumExpression):
        kept = [varying(parts[place]) for place in moving]
        return expression if list(map(id, kept)) == list(map(id, parts)) else sum(kept)
    is_quotient = isinstance(expression, numeric_expr.DivisionExpression) and moving == [0]
    is_multiple = is_quotient or (isinstance(expression, AFFINE) and len(moving) == 1)
    if is_multiple and (stripped := varying(parts[moving[0]])) is not parts[moving[0]]:
        parts[moving[0]] = stripped
        return expression._apply_operation(parts)
    return expression


def _may_vary(part: Any) -> bool:
    if not hasattr(part, "is_potentially_variable"):
        return False
    return bool(not part.fixed if part.is_variable_type() else part.is_potentially_variable())


def _mattering(
    slopes: csr_array,
    values: Floats,
    gradient: Floats,
    bends: Floats,
    point: Floats,
    largest_nearby: Callable[[Floats], Floats],
) -> Floats:
    """The change in each variable that equals the other terms of some row, or of the objective.

    A variable at zero passes the size that it gets on to others. It is infinite if none gives one.
    """
    known, entries = np.abs(point), abs(slopes).tocoo()
    constants = np.abs(values - slopes @ point)
    constants[~(constants > NEGLIGIBLE * (abs(slopes) @ known))] = 0
    found = np.full(len(point), np.inf)
    for _ in range(MOST_ROUNDS):
        own = entries.data * known[entries.col]
        totals = (constants + np.bincount(entries.row, own, len(values)))[entries.row]
        changes = np.where(totals > own, totals / entries.data, np.inf)
        here = np.full(len(point), np.inf)
        np.fmin.at(here, entries.col, changes)
        total = largest_nearby(np.fmax(gradient * known, bends * known**2))
        if not (total.any() or np.isfinite(here[known == 0]).any()):
            total = largest_nearby(gradient**2 / bends)
        # Only a part that has no size of its own borrows another's.
        total = np.where(total > 0, total, total.max(initial=0) or np.inf)
        here = np.fmin(here, np.fmin(total / gradient, np.sqrt(total / bends)))
        found = np.where((known == 0) | np.isinf(found), here, np.fmin(found, here))
        if not (new := (known == 0) & (here > 0) & np.isfinite(here)).any():
            break
        known = np.where(new, here, known)
    return found


def _largest(numbers: Floats) -> float:
    return float(numbers[np.isfinite(numbers)].max(initial=0))
