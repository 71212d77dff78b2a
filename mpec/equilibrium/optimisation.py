"""Optimise an objective subject to a system's rows, by Ipopt, in units that the problem gives.

A variable's *size* is its absolute value. Near zero, it is the smallest change that matters wholly
to a constraint or to the objective. The sizes of those follow from their derivatives. None of this
depends on units, so Ipopt and the audit see the same problem in all of them.

Ipopt's tolerances are absolute, so it is told every size. The sizes at the start may be far from
those at the optimum, and it is run again until it ends with the sizes that it was given. A last run
*polishes* the variables that matter too little to the objective to have converged.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr import numeric_expr
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components

from mpec.algebra import Evaluation, Lowered
from mpec.algebra.complementarity import is_pair
from mpec.algebra.lowering import body_of
from mpec.algebra.symbols import Kind
from mpec.algebra.templates import members_read
from mpec.arrays import Flags, Floats, Indices
from mpec.equilibrium import residuals
from mpec.equilibrium.model import Model
from mpec.equilibrium.programs import EquilibriumProgram, ExpressionObjective, bounds_for
from mpec.equilibrium.relaxation import relaxed_optimum
from mpec.equilibrium.system import System, filled
from mpec.errors import listing
from mpec.solvers.continuation import perturbed
from mpec.solvers.ipopt import SCALED_ONLY, Optimum, minimise
from mpec.solvers.linear import ORDINARY, or_one, unit_for

log = logging.getLogger(__name__)

SMALL_VALUE = 1e-2  # A variable below this may be a zero that a solver has only approached.
NEGLIGIBLE_SHARE = 1e-8  # So may any at this share of the size at which it would matter.
MOST_SIZE_ROUNDS = 50  # The longest chain of variables at zero along which a size is passed on.
START_PERTURBATION = 1e-7  # Relative to the sizes: enough to leave a stationary point.
VANISHED_SHARE = 1e-4  # A positive variable below this share of its size is started afresh.
MOST_RUNS = 10  # Of Ipopt, to settle the sizes, and again to polish.
SCALED_OBJECTIVE = 10.0  # The objective's size as Ipopt sees it.
MOST_SIZE_ERROR = 10.0  # The factor by which a size may prove too large without another run.
SAME_POINT = 1e-7  # Two points this close, relative to the sizes, are one.
SETTLED_MOVE = 1e-2  # After a relative move this short the sizes still hold.
# Ipopt's options for a further run, which stays near the local optimum that it is to sharpen.
RERUN = {"mu_init": 1e-5, "bound_push": 1e-6, "bound_frac": 1e-6, "constr_mult_init_max": 1e3}
# Scaled for the variable that matters least, others are huge, which Ipopt must allow.
POLISH = RERUN | {"s_max": 1e300, "diverging_iterates_tol": 1e300, "max_iter": 100}
# These are a constant plus a multiple of their one part that varies.
AFFINE = (numeric_expr.NegationExpression, numeric_expr.ProductExpression)


def objectives_of(model: Model) -> list[Any]:
    """The active objectives of a model."""
    return list(model.pyomo.component_data_objects(pyo.Objective, active=True))


def lowered_objectives(system: System) -> Lowered:
    """The active objectives, as functions of the system's point."""
    return system.lower_expressions({goal.name: goal.expr for goal in objectives_of(system.model)})


class ProgramScales(NamedTuple):
    """The sizes of a program's variables, rows and objective."""

    variables: Floats
    rows: Floats
    objective: float


class InLevels:
    """The system's rows, then the objective, as functions of the levels at `columns`.

    Every derivative vanishes in the logarithm of a variable near zero, so logarithms will not do.
    """

    def __init__(self, system: System, expression: Any, sign: float, columns: Indices) -> None:
        self.variables = [system.leaves[column] for column in columns]
        self.lowered = system.in_levels(columns, {"objective": varying(expression)})
        self.lower, self.upper = (system.levels(b)[columns] for b in (system.lower, system.upper))
        self._sign = sign

    def sizes(self, levels: Floats, *, strict: bool = False) -> ProgramScales:
        """The sizes at these levels. If `strict`, none is taken for a zero in large units."""
        variables, at = self._variable_sizes(levels), self.lowered.kernel.at(levels)
        if strict:
            variables = np.minimum(variables, np.maximum(np.abs(levels), 1))
        with np.errstate(all="ignore"):
            terms = abs(at.jacobian) * variables
            rows, errors = np.asarray(terms.sum(axis=1))[:-1], np.abs(at.values[:-1])
            # A row that is far off must keep derivatives that show the way.
            rows = np.where(rows > 0, rows + np.minimum(errors, ORDINARY * rows), errors)
            curvatures = abs(self._hessian(at)) @ variables * variables
        changes = np.append(csr_array(terms)[[-1]].data, curvatures)
        rows = np.where(np.isfinite(rows) & (rows > 0), rows, 1)
        return ProgramScales(
            variables, rows, float(changes[np.isfinite(changes)].max(initial=0)) or 1.0
        )

    def influences(self, levels: Floats, variables: Floats, multipliers: Floats) -> Floats:
        """How much the Lagrangian's terms change as each of the `variables` moves by its size."""
        at, weights = self.lowered.kernel.at(levels), np.append(multipliers, self._sign)
        with np.errstate(all="ignore"):
            forces = np.abs(weights) @ abs(at.jacobian) + abs(at.hessian(weights)) @ variables
        return np.nan_to_num(forces * variables, nan=0, posinf=0)

    @cached_property
    def _components(self) -> Indices:
        """A label for each variable. No constraint and no curvature joins two components."""
        kernel = self.lowered.kernel
        rows, hessian = kernel.jacobian_pattern[:-1], kernel.hessian_pattern
        links = block_array([[hessian, rows.T], [rows, None]]) if rows.shape[0] else hessian
        return connected_components(links, directed=False)[1][: len(self.variables)]

    def largest_in_component(self, numbers: Floats) -> Floats:
        """For each variable, the largest of the finite `numbers` in its own component."""
        largest = np.zeros(len(self._components))
        np.maximum.at(largest, self._components, np.where(np.isfinite(numbers), numbers, 0))
        return largest[self._components]

    def _hessian(self, at: Evaluation) -> csr_array:
        return at.hessian(np.append(np.zeros(len(at.values) - 1), self._sign))

    def _variable_sizes(self, levels: Floats) -> Floats:
        own = np.abs(levels)
        base = np.where(own < SMALL_VALUE, 0, levels)
        at = self.lowered.kernel.at(base)
        with np.errstate(all="ignore"):
            gradient = self._sign * at.jacobian[[-1]].toarray()[0]
            curvatures = self._hessian(at).diagonal()
            in_rows = abs(at.jacobian[:-1]).sum(axis=0)
            matters = self._changes_that_matter(at, base, np.abs(gradient), np.abs(curvatures))
            is_smooth = np.isfinite(gradient + curvatures + in_rows)
        matters = np.minimum(matters, self.upper - self.lower)
        # With nothing to measure it against, a variable that can rest at zero has the size 1.
        rests: Flags = np.where(
            gradient == 0, curvatures >= 0, np.where(gradient > 0, self.lower, self.upper) == 0
        )
        rests |= in_rows > 0
        matters = np.where(is_smooth, np.where(np.isfinite(matters), matters, rests), 0)
        is_zero = own <= NEGLIGIBLE_SHARE * matters
        return or_one(np.where(is_zero, matters, np.maximum(own, matters.clip(max=1))))

    def _changes_that_matter(
        self, at: Evaluation, point: Floats, gradient: Floats, curvatures: Floats
    ) -> Floats:
        """The change in each variable that equals the other terms of a row or of the objective.

        It is infinite if none gives one. A variable at zero passes the size that it gets to others.
        """
        jacobian, values = at.jacobian[:-1], at.values[:-1]
        known, entries = np.abs(point), abs(jacobian).tocoo()
        constants = np.abs(values - jacobian @ point)
        constants[~(constants > NEGLIGIBLE_SHARE * (abs(jacobian) @ known))] = 0
        found = np.full(len(point), np.inf)
        for _ in range(MOST_SIZE_ROUNDS):
            own = entries.data * known[entries.col]
            totals = (constants + np.bincount(entries.row, own, len(values)))[entries.row]
            changes = np.where(totals > own, totals / entries.data, np.inf)
            here = np.full(len(point), np.inf)
            np.fmin.at(here, entries.col, changes)
            total = self.largest_in_component(np.fmax(gradient * known, curvatures * known**2))
            if not (total.any() or np.isfinite(here[known == 0]).any()):
                total = self.largest_in_component(gradient**2 / curvatures)
            # Only a component that has no size of its own borrows another's.
            total = np.where(total > 0, total, total.max(initial=0) or np.inf)
            here = np.fmin(here, np.fmin(total / gradient, np.sqrt(total / curvatures)))
            found = np.where((known == 0) | np.isinf(found), here, np.fmin(found, here))
            if not (new := (known == 0) & (here > 0) & np.isfinite(here)).any():
                break
            known = np.where(new, here, known)
        return found


def varying(expression: Any) -> Any:
    """An expression less the constants added to it, which would take the digits of the rest."""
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


class Optimiser:
    """Ipopt's search for the least `sign` times `expression`, over the `moving` columns."""

    def __init__(self, system: System, expression: Any, sign: float) -> None:
        system = system.confined()
        kernel = system.lower_expressions({"objective": varying(expression)}).kernel
        self._objective = ExpressionObjective(kernel, sign)
        self.program = EquilibriumProgram(system, self._objective)
        moving = np.union1d(system.unknowns, kernel.columns_read())
        self.moving = np.setdiff1d(moving, system.parameters)
        self._system, self._levels = system, InLevels(system, expression, sign, self.moving)
        self._in_logs = system.in_logs[self.moving]

    def optimum(self, start: Floats) -> tuple[Optimum, str]:
        """The local optimum from `start`, and a warning if it could not be polished."""
        found = self._located(start)
        if not found.optimality.solved:
            return found, ""
        for _ in range(MOST_RUNS):
            sizes = self._sizes(found.point, strict=True)
            influences = self._influences(found, sizes)
            least = float(influences[influences > 0].min(initial=np.inf))
            if least > sizes.objective / ORDINARY:
                break
            shares = least / np.maximum(influences, least)
            again = self._run(found.point, sizes._replace(objective=least), POLISH, shares)
            if not self._is_no_worse(again, found, sizes):
                return found, self._unpolished(influences, sizes)
            found, moves = again, self._moves(found.point, again.point)
            if (moves <= SETTLED_MOVE * sizes.variables).all():
                break
        return found, ""

    def relaxed(
        self, start: Floats, first: float, options: dict[str, Any]
    ) -> tuple[Optimum, Indices]:
        """The optimum with the pairs relaxed ever less, from `first`, and the active set there."""
        sizes = self._sizes(start)

        def run(program: Any, point: Floats, near: dict[str, Any], rows: Floats) -> Optimum:
            return self._run(point, sizes, options | near, program=program, rows=rows)

        return relaxed_optimum(self._system, self._objective, start, sizes.rows, run, first)

    def improves(self, new: Optimum, old: Optimum) -> bool:
        """Whether `new` is an optimum, and better than `old` by more than Ipopt's error."""
        if not (new.optimality.solved and old.optimality.solved):
            return new.optimality.solved
        return not self._is_no_worse(old, new, self._sizes(old.point))

    def feasible(self, start: Floats, options: dict[str, Any]) -> Iterator[Optimum]:
        """Attempts at a point within every constraint, for an objective that is constant."""
        variables, rows, _ = sizes = self._sizes(start)
        yield self._run(start, ProgramScales(unit_for(variables), unit_for(rows), 1.0), options)
        # The equations can lead to a root on the wrong side, so the inequalities go first.
        relaxed = EquilibriumProgram(self._system, self._objective)
        is_equation = np.isin(relaxed.rows, self._system.equations)
        relaxed.lower[is_equation], relaxed.upper[is_equation] = -np.inf, np.inf
        inside = self._run(start, sizes, options, program=relaxed).point
        yield self._run(inside, self._sizes(inside), options)

    def _influences(self, found: Optimum, sizes: ProgramScales) -> Floats:
        multipliers = filled(np.zeros(len(sizes.rows)), self.program.rows, found.multipliers)
        levels = self._system.levels(found.point)[self.moving]
        return self._levels.influences(levels, sizes.variables, multipliers)

    def _unpolished(self, influences: Floats, sizes: ProgramScales) -> str:
        slight = self.moving[(influences > 0) & (influences <= sizes.objective / ORDINARY)]
        warning = (
            "Ipopt's last run failed to refine the variables that matter least to the objective, "
            f"so {listing(self._system.leaves[column].name for column in slight)} may have few "
            "correct digits. Check them with audit_solution(model, deep=True)."
        )
        log.warning(warning)
        return warning

    def _located(self, start: Floats) -> Optimum:
        """The optimum before it is polished."""
        system, moving = self._system, self.moving
        # Ipopt would call any flat start an optimum, a hilltop or a saddle too.
        scale = filled(0 * start, moving, self._scale(self._sizes(start)))
        start = perturbed(start, START_PERTURBATION * scale)
        first = self._rescaled_runs(start)
        if not first.optimality.solved:
            # Sizes at a poor start can mislead, where Ipopt's own scaling still finds the way.
            unscaled = minimise(self.program, start, bounds_for(system, start, moving))
            other = self._rescaled_runs(unscaled.point)
            first = other if other.optimality.solved else first
        # Derivatives vanish in the logarithm of a variable near zero, which stops Ipopt short.
        sizes, levels = self._sizes(first.point), system.levels(first.point)[moving]
        vanished = self._in_logs & (levels < VANISHED_SHARE * sizes.variables)
        if not (first.optimality.solved and vanished.any()):
            return first
        restart = filled(first.point, moving[vanished], np.log(sizes.variables[vanished]))
        again = self._rescaled_runs(np.clip(restart, system.lower, system.upper))
        return again if self._is_no_worse(again, first, sizes) else first

    def _is_no_worse(self, new: Optimum, old: Optimum, sizes: ProgramScales) -> bool:
        before, after = map(self.program.objective, (old.point, new.point))
        return (
            new.optimality.solved
            and after <= before + residuals.RESIDUAL_TOLERANCE * sizes.objective
        )

    def _rescaled_runs(self, point: Floats) -> Optimum:
        """Run Ipopt until it ends with the sizes that it was given."""
        sizes, last = self._sizes(point), None
        for _ in range(MOST_RUNS):
            is_near = last is not None and last.optimality.solved
            found = self._run(point, sizes, RERUN if is_near else {})
            used, sizes = sizes, self._sizes(found.point)
            ratios = np.hstack(used) / np.hstack(sizes)
            moves = self._moves(point, found.point)
            if last and is_near and (moves <= SAME_POINT * sizes.variables).all():
                return found if found.optimality.solved else last
            has_changed = np.abs(np.log(ratios)).max() > np.log(MOST_SIZE_ERROR)
            if found.optimality.solved:
                if ratios.max() <= MOST_SIZE_ERROR and (last or self._is_feasible(found.point)):
                    return found
            elif not is_near and (last or not has_changed):
                return found
            point, last = found.point, found
        message = "The objective goes on improving, so its best value may lie at no finite point."
        return replace(found, optimality=replace(found.optimality, solved=False, message=message))

    def _run(
        self,
        start: Floats,
        sizes: ProgramScales,
        options: dict[str, Any],
        shares: Floats | float = 1,
        program: EquilibriumProgram | None = None,
        rows: Floats | None = None,
    ) -> Optimum:
        scale = filled(np.ones(len(start)), self.moving, shares * self._scale(sizes))
        options = SCALED_ONLY | options | {"obj_scaling_factor": SCALED_OBJECTIVE / sizes.objective}
        scales = scale, sizes.rows[self.program.rows] if rows is None else rows
        bounds = bounds_for(self._system, start, self.moving)
        return minimise(program or self.program, start, bounds, options, scales=scales)

    def _moves(self, before: Floats, after: Floats) -> Floats:
        return np.abs(self._system.levels(after) - self._system.levels(before))[self.moving]

    def _sizes(self, point: Floats, *, strict: bool = False) -> ProgramScales:
        return self._levels.sizes(self._system.levels(point)[self.moving], strict=strict)

    def _scale(self, sizes: ProgramScales) -> Floats:
        return np.where(self._in_logs, 1, sizes.variables)

    def _is_feasible(self, point: Floats) -> bool:
        return bool(residuals.imposed(self._system, point)["passed"].all())


def shadow_prices(system: System, rows: Indices, derivatives: Floats) -> ComponentMap:
    """The price of each constraint, from the objective's derivatives in what `rows` subtract."""
    unknown = {id(leaf) for leaf in system.leaves}
    sides: dict[int, int] = {}
    prices = ComponentMap()
    for row, derivative in zip(rows, derivatives.tolist(), strict=True):
        if is_pair(constraint := system.rows.sources[row]):
            continue
        # Pyomo stores x >= p as p <= x, and cannot tell that a fixed Var p is the bound.
        if id(body := body_of(constraint)) not in sides:
            sides[id(body)] = -1 if unknown.isdisjoint(members_read([body], Kind.VARIABLE)) else 1
        prices[constraint] = prices.get(constraint, 0.0) + sides[id(body)] * derivative
    return prices
