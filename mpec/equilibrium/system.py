"""A model lowered to arrays: which rows are equations, and which columns are unknowns.

A *point* holds every variable that is not fixed, then the free parameters. Positive variables are
held as logarithms, so that no step can leave their domain.

An equilibrium in which a spring holds the state near its start.

The law of motion r = 0 becomes r + stiffness · (state − start) = 0. That lowers every eigenvalue
by the stiffness, so no state runs away whatever the parameters.

The size past which a model can be solved, but its Jacobian cannot be written out.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from functools import cached_property
from math import sqrt
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_mutable_parameters
from scipy.sparse import csr_array

from mpec.algebra import Evaluation, Lowered, lower
from mpec.algebra.blocked import Blocked
from mpec.algebra.evaluator import undefined_part
from mpec.algebra.lowering import as_rows
from mpec.arrays import Floats, Indices
from mpec.equilibrium.model import (
    Model,
    assign,
    is_positive,
    limits_of,
    require_supported,
    value_of,
)
from mpec.equilibrium.names import members
from mpec.errors import InputError, ModelError, listing
from mpec.solvers.newton import Equations, scale_of


class System:
    """The equilibrium as a function of its unknowns and of the parameters named `free`.

    Rows are `equations` (equalities that hold an unknown) or `restrictions` (all the others).
    """

    def __init__(self, model: Model, free: Sequence[str] = ()) -> None:
        require_supported(model.pyomo)
        self.model = model
        self.free = list(free)
        if any(True for _ in model.pyomo.component_data_objects(pyo.Objective, active=True)):
            model.find_variables()
        self._lower()
        # Lowering meets any other variable from outside the active blocks, which saves a search.
        if set(map(id, self.rows.frozen)) - set(map(id, model.parameters.values())):
            model.find_variables()
            vars(self).pop("_column", None)
            self._lower()

    def _lower(self) -> None:
        model, free = self.model, self.free
        model.check_parameters(free)
        self.leaves = [*_variables(model), *(model.parameters[name] for name in free)]
        self.parameters = np.arange(len(self.leaves) - len(free), len(self.leaves))

        self.in_logs = np.array([is_positive(leaf) for leaf in self.leaves], dtype=bool)
        self.states = self._state_columns()
        if model.motion:
            self.in_logs[self.states] = model.motion.in_logs
        self._check_bounds_are_constant()
        limits = np.array([limits_of(leaf) for leaf in self.leaves]).reshape(-1, 2).T
        self.lower, self.upper = map(self.coordinates, limits)

        self._ranks = [rank for ranking in model.rankings for rank in members(ranking.rank)]
        constraints = list(model.pyomo.component_data_objects(pyo.Constraint, active=True))
        self.rows = lower(self.leaves, constraints, in_logs=self.in_logs, held=self._ranks)
        if self.rows.reads_held:
            raise ModelError("A constraint uses a Ranking. Ranks may only be used in moments.")

        kernel, variables = self.rows.kernel, np.arange(len(self.leaves) - len(free))
        is_equation = (self.rows.lower == self.rows.upper) & kernel.rows_reading(variables)
        self.unknowns: Indices = np.intersect1d(kernel.columns_read(), variables)
        self.equations = np.flatnonzero(is_equation)
        self.restrictions = np.flatnonzero(~is_equation)

    def lower_expressions(self, expressions: Mapping[str, Any]) -> Lowered:
        """Other expressions as functions of the same point, and of `ranks(point)`."""
        return lower(self.leaves, (), expressions, in_logs=self.in_logs, held=self._ranks)

    def lower_rule(self, name: str, rule: Callable[..., Any], keys: list[Any]) -> Lowered:
        """Likewise `rule(model, *key)` at each of `keys`, as one family."""
        with as_rows(name, self.model.pyomo, rule, keys) as rows:
            return lower(self.leaves, rows, in_logs=self.in_logs, held=self._ranks)

    def holding(self, names: Collection[str]) -> Self:
        """The system on the same points, with these free parameters held where they are."""
        system, kept = copy(self), [name not in names for name in self.free]
        system.free = [name for name in self.free if name not in names]
        system.parameters = self.parameters[kept]
        return system

    def at(self, point: Floats) -> Evaluation:
        return self.rows.kernel.at(point)

    def coordinates(self, levels: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.where(self.in_logs, np.log(np.maximum(levels, 0)), levels)

    def levels(self, point: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.where(self.in_logs, np.exp(point), point)

    def scale(self, point: Floats) -> Floats:
        return scale_of(point, self.in_logs)

    def present_point(self) -> Floats:
        """The values now in the Pyomo model. One with none is put at 1, within its bounds."""
        levels = np.array([value_of(leaf) for leaf in self.leaves])
        guess = np.clip(self.coordinates(np.ones(len(levels))), self.lower, self.upper)
        return np.where(np.isnan(levels), guess, self.coordinates(levels))

    def at_start(self, point: Floats) -> Floats:
        """`point`, with the state where its law of motion sets out."""
        motion = self.model.motion
        start = np.array(motion.start if motion else [])
        return filled(point, self.states, np.log(start) if motion and motion.in_logs else start)

    def load(self, point: Floats, columns: Indices | None = None) -> None:
        """Write a point, and its ranks, into the Pyomo model."""
        low, high = np.array([limits_of(leaf) for leaf in self.leaves]).reshape(-1, 2).T
        levels = np.clip(self.levels(point), low, high)  # exp(log(bound)) can overshoot the bound.
        for column in [*self.unknowns, *self.parameters] if columns is None else columns:
            assign(self.leaves[column], float(levels[column]))
        for rank, value in zip(self._ranks, self.ranks(point), strict=True):
            rank.set_value(float(value))

    def ranks(self, point: Floats) -> Floats:
        levels = self.levels(point)
        ranks: list[Any] = [np.empty(0)]
        for ranking in self.model.rankings:
            ranked = [ranking.by[index] for index in ranking.rank]
            sizes = [
                levels[self._column[id(leaf)]] if id(leaf) in self._column else value_of(leaf)
                for leaf in ranked
            ]
            ranks.append(1 + np.argsort(np.argsort(-np.array(sizes), kind="stable")))
        return np.concatenate(ranks)

    def part(self, rows: Indices, columns: Indices, point: Floats) -> Equations:
        """Some of the rows in some of the columns, with the rest held as they are in `point`."""

        def evaluate(values: Floats) -> Evaluation:
            return self.at(filled(point, columns, values))

        def jacobian(values: Floats) -> Blocked:
            return evaluate(values).slopes.rows(rows).columns(columns)

        return Equations(
            lambda values: evaluate(values).values[rows],
            jacobian,
            self.lower[columns],
            self.upper[columns],
            self.in_logs[columns],
        )

    @cached_property
    def checks(self) -> Lowered:
        """The model's checks, as functions of the point."""
        return lower(self.leaves, self.model.checks, in_logs=self.in_logs, held=self._ranks)

    @cached_property
    def motion_rows(self) -> Indices:
        """The rows of the law of motion, in the order of `states`."""
        row = {id(source): number for number, source in enumerate(self.rows.sources)}
        equations = self.model.motion.equations if self.model.motion else []
        return np.array([row[id(equation)] for equation in equations], dtype=np.intp)

    @cached_property
    def static_rows(self) -> Indices:
        """The equations that hold at every moment of the motion."""
        return np.setdiff1d(self.equations, self.motion_rows)

    @cached_property
    def static_unknowns(self) -> Indices:
        return np.setdiff1d(self.unknowns, self.states)

    def require_square(self) -> None:
        equations, unknowns = len(self.equations), len(self.unknowns)
        if equations == unknowns:
            return
        remedy = (
            "Deactivate the redundant ones (by Walras's law, one market clears by itself) and "
            "pass them as checks."
            if equations > unknowns
            else "Add the missing equations, fix a numeraire, or mark variables as parameters."
        )
        raise ModelError(
            f"The model has {equations} equations ({_families(self.rows.sources, self.equations)}) "
            f"in {unknowns} unknowns ({_families(self.leaves, self.unknowns)}). {remedy}"
        )

    def explain_undefined(self, point: Floats, rows: Indices) -> str:
        """Name the first of `rows` that is not finite at `point`; empty if all are."""
        bad = rows[~np.isfinite(self.at(point).values[rows])]
        if len(bad) == 0:
            return ""
        self.load(point)
        constraint = self.rows.sources[bad[0]]
        try:
            part = undefined_part(constraint.expr) or "its value"
        except (ArithmeticError, ValueError) as error:  # A template builds its members late.
            part = f"its data ({error})"
        return f"the constraint '{constraint.name}' is not defined at {part}"

    def __getstate__(self) -> dict[str, Any]:
        # Identities do not survive the journey to another process.
        return {name: value for name, value in vars(self).items() if name != "_column"}

    @cached_property
    def _column(self) -> dict[int, int]:
        return {id(leaf): column for column, leaf in enumerate(self.leaves)}

    def _state_columns(self) -> Indices:
        motion = self.model.motion
        pairs = list(zip(motion.states, motion.equations, strict=True)) if motion else []
        marked = set(map(id, self.model.parameters.values()))
        if idle := [s.name for s, law in pairs if s.fixed or id(s) in marked or not law.active]:
            raise ModelError(
                f"The state {listing(idle)} is fixed, a parameter, or its law is deactivated. "
                "Leave it out of the law of motion."
            )
        return np.array([self._column[id(state)] for state, _ in pairs], dtype=np.intp)

    def _check_bounds_are_constant(self) -> None:
        for leaf in self.leaves if self.free else []:
            for bound in (leaf.lower, leaf.upper) if leaf.is_variable_type() else ():
                if any(id(p) in self._column for p in identify_mutable_parameters(bound)):
                    raise ModelError(
                        f"A bound of '{leaf.name}' depends on an estimated parameter. "
                        "State it as a constraint instead."
                    )


def filled(point: Floats, columns: Indices, values: Floats) -> Floats:
    """A copy of `point` with `values` in `columns`."""
    result = point.copy()
    result[columns] = values
    return result


def _variables(model: Model) -> list[Any]:
    marked = set(map(id, model.parameters.values()))
    variables = [v for v in model.variables() if not v.fixed and id(v) not in marked]
    if discrete := [variable.name for variable in variables if not variable.is_continuous()]:
        raise ModelError(
            f"The variable {listing(discrete)} is discrete, and Ipopt needs a smooth problem. "
            "Fix it, or give it a continuous domain."
        )
    return variables


def _families(items: list[Any], chosen: Indices) -> str:
    return listing(dict.fromkeys(items[number].parent_component().name for number in chosen))


class Tethered(System):
    def __init__(self, system: System, stiffness: float) -> None:
        vars(self).update(vars(system))
        entries = np.full(len(self.states), stiffness), (self.motion_rows, self.states)
        self._spring = csr_array(entries, shape=(len(self.rows.lower), len(self.leaves)))

    def at(self, point: Floats) -> Evaluation:
        return _Pulled(super().at(point), self._spring, point - self.at_start(point))


class _Pulled(Evaluation):
    def __init__(self, plain: Evaluation, spring: csr_array, stretch: Floats) -> None:
        vars(self).update(vars(plain))
        self.values = plain.values + spring @ stretch
        self._plain, self._spring = plain, spring

    @cached_property
    def slopes(self) -> Blocked:
        return self._plain.slopes + self._spring


# Estimation takes up to some 400 bytes for each. The cities model has these at 1,700 places.
MOST_ENTRIES = 50_000_000


def too_large(system: System) -> str:
    """Why its Jacobian cannot be written out; empty if it can."""
    if (entries := system.rows.kernel.structure.filled) <= MOST_ENTRIES:
        return ""
    return (
        f"the Jacobian has {entries / 1e6:,.0f} million entries, and the limit is "
        f"{MOST_ENTRIES / 1e6:,.0f} million, which {sqrt(MOST_ENTRIES / entries):.0%} as many "
        "places would meet"
    )


def require_room(system: System, job: str) -> None:
    if cause := too_large(system):
        raise InputError(f"The model can be solved, but is too large for {job}: {cause}.")
