"""A model lowered to arrays, and the choice of its rows and unknowns.

A `System` reads the Pyomo model once. Every Var and mutable Param is an *input*, whose value is
kept. A *selection* is another system on the same lowering, with other free parameters, values or
rows. Nothing changes a system, and only `load` and `loaded` write to Pyomo. A later system of the
same `Model` reads the values afresh, and shares the lowering unless the constraints were edited.

A *point* holds every variable that is neither fixed nor a parameter, and then the free parameters.
These are the `leaves`. Positive ones are held as logarithms, so that no step leaves their domain.

With complementarity pairs, which rows are equations depends on the point. `piece_at` selects the
smooth *piece* that holds there, as `pairs.py` describes. A system with no pairs is its own piece.

With inversions, the fundamentals are unknowns and nothing moves. `held` selects the economy in
which they are given, and the law of motion is at work.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from scipy.sparse import csr_array

from mpec.algebra.blocked import Blocked
from mpec.algebra.complementarity import NO_SIDE, stated_by
from mpec.algebra.evaluator import undefined_part
from mpec.algebra.kernel import Borrowed, Composed, Evaluation, Kernel
from mpec.algebra.logarithms import log_form
from mpec.algebra.lowering import CannotVary, Compiled, Lowered, as_rows, select
from mpec.algebra.selection import LeafValues, Selection, present_values
from mpec.algebra.templates import Array
from mpec.arrays import Flags, Floats, Indices
from mpec.equilibrium.model import (
    Domain,
    Model,
    assign,
    check_value,
    put,
    require_supported,
    value_of,
)
from mpec.equilibrium.names import label, members
from mpec.equilibrium.pairs import Pairs, variables_in_pairs
from mpec.errors import InputError, ModelError, counted, listing
from mpec.solvers.newton import Equations, scale_of

# An estimate takes some 170 bytes for each number in a model's Arrays. The cities and the commuting
# model have this many at 5,700 places.
MOST_DATA = 100_000_000
# Writing the Jacobian out, as for Ipopt, takes up to 400 bytes for each entry. The cities model has
# this many at 1,700 places.
MOST_ENTRIES = 50_000_000
MOST_PARAMETERS = 100  # Of a larger model. Each takes a solve of its own, at every step.
MERGE_PLACES = "Merge small places with their neighbours."
# How far inside its limit of zero a pinned unknown is put for derivatives. Its cube is a number.
HAIR = 1e-100

# Given a point and the function that evaluates a system, it gives the evaluation to use instead.
Hook = Callable[[Floats, Callable[[Floats], Evaluation]], Evaluation]


@dataclass(frozen=True)
class _Statement:
    """What all selections share: the model as Pyomo stated it.

    `variables` are those that are not fixed, and `moving` adds the parameters and the ranks.
    Each of those has one of the `domains`. `paired` are the variables that a pair may put at zero.
    """

    variables: list[Any]
    ranks: list[Any]
    moving: list[Any]
    domains: list[Domain]
    constraints: Compiled
    checks: Compiled
    paired: ComponentSet

    @classmethod
    def of(cls, model: Model) -> Self:
        variables = model.unfixed()
        ranks = [rank for ranking in model.rankings for rank in members(ranking.rank)]
        moving = [*variables, *model.parameters.values(), *ranks]
        active = model.constraints()
        constraints = model.lowerings.compile("constraints", active, moving)
        checks = model.lowerings.compile("checks", list(model.checks), moving)
        paired = ComponentSet(variables_in_pairs(active))
        return cls(variables, ranks, moving, Domain.of_all(moving), constraints, checks, paired)

    def domain(self, leaf: Any) -> Domain:
        if (owner := _domain_owner(leaf)) not in self._by_owner:
            self._by_owner[owner] = Domain.of(owner)
        return self._by_owner[owner]

    @cached_property
    def _by_owner(self) -> ComponentMap:
        return ComponentMap(zip(map(_domain_owner, self.moving), self.domains, strict=True))


def _domain_owner(leaf: Any) -> Any:
    return leaf if leaf.is_variable_type() else leaf.parent_component()


class System:
    """The equilibrium as a function of its unknowns and of the parameters named `free`.

    Attributes:
        model: The declaration that matches it. A selection has one of its own, on the same Pyomo.
        leaves: The Pyomo member in each column of a point.
        unknowns: The columns of the variables that some row reads.
        parameters: The columns of the free parameters.
        motion: The law of motion; None while fundamentals are backed out.
        states: The columns that it moves.
        fundamentals: The columns that are backed out, by the rows `observations`.
        lower: The lower bound of each column, in the coordinates of a point. Likewise `upper`.
        is_positive: Flags those within PositiveReals. All are `in_logs`, except a state in levels.
        rows: The lowered constraints.
        equations: The rows that are equalities and read an unknown, and a piece's active sides.
        restrictions: All the other rows, except the sides of pairs.
        pairs: The complementarity pairs.
        active: The side of each that is an equation on this piece; None if it is not a piece.
        selection: The same columns, with the value of every input.
    """

    selection: Selection

    def __init__(self, model: Model, free: Sequence[str] = ()) -> None:
        require_supported(model.pyomo)
        require_fitting_data(model)
        if any(True for _ in model.pyomo.component_data_objects(pyo.Objective, active=True)):
            model.find_variables()
        self._read(model, free)
        # Lowering meets any other variable from outside the active blocks, which saves a search.
        known = set(map(id, self._statement.moving))
        if not known.issuperset(map(id, self._statement.constraints.unfixed_variables())):
            model.find_variables()
            self._read(model, free)
        self._is_built = True

    def __setattr__(self, name: str, value: Any) -> None:
        if "_is_built" in vars(self):
            raise AttributeError(f"A System does not change. Make a selection to set '{name}'.")
        super().__setattr__(name, value)

    def _read(self, model: Model, free: Sequence[str]) -> None:
        model.check_parameters(free)
        statement, values = _Statement.of(model), LeafValues(model.inputs())
        self._choose(model, statement, free, values, (), ())
        # The constraints may read Params from outside the model, or members made by a default.
        values = values.including(statement.constraints.graph.leaves)
        self.selection = replace(self.selection, values=values)

    def _choose(
        self,
        model: Model,
        statement: _Statement,
        free: Sequence[str],
        values: LeafValues,
        assigned: Sequence[Any],
        without: Sequence[Any],
    ) -> None:
        """`assigned` are the inputs that were given other values than they had in Pyomo."""
        self.model, self.free, self._statement = model, list(free), statement
        self._assigned, self._without = assigned, without
        self._hooks: tuple[Hook, ...] = ()

        marked = set(map(id, model.parameters.values()))
        is_kept = [id(variable) not in marked for variable in statement.variables]
        variables = list(compress(statement.variables, is_kept))
        self.leaves = [*variables, *(model.parameters[name] for name in free)]
        self.parameters = np.arange(len(variables), len(self.leaves))
        column = {id(leaf): number for number, leaf in enumerate(self.leaves)}
        domains = list(compress(statement.domains, is_kept))
        domains += map(statement.domain, self.leaves[len(variables) :])
        _require_continuous(variables, domains)
        self.motion = model.motion
        self.states = self._declared_states = self._state_columns(column, len(variables))
        _require_constant_bounds(self.leaves, domains, column)

        self.in_logs = np.array([domain.is_positive for domain in domains], dtype=bool)
        if statement.paired:
            self.in_logs[np.flatnonzero([x in statement.paired for x in variables])] = False
        self.is_positive = self.in_logs.copy()
        if model.motion:
            self.in_logs[self.states] = model.motion.in_logs
        _, firsts, kinds = np.unique(list(map(id, domains)), return_index=True, return_inverse=True)
        limits = np.array([domains[each].limits(values.get) for each in firsts.tolist()])
        self._limits = limits.reshape(-1, 2)[kinds].T
        self.lower, self.upper = map(self.coordinates, self._limits)

        self.selection = Selection(self.leaves, self.in_logs, statement.ranks, values)
        self.rows = self.lowered(statement.constraints)
        if self.rows.reads_held:
            raise ModelError("A constraint uses a Ranking. Ranks may only be used in moments.")
        kernel, columns = self.rows.kernel, np.arange(len(variables))
        is_equation = (self.rows.lower == self.rows.upper) & kernel.rows_reading(columns)
        self.unknowns: Indices = np.intersect1d(kernel.columns_read(), columns, assume_unique=True)
        is_plain = self.rows.sides == NO_SIDE
        self.equations = np.flatnonzero(is_equation & is_plain)
        self.restrictions = np.flatnonzero(~is_equation & is_plain)
        self._kernel: Kernel = kernel
        self._choose_pairs(column)
        self._choose_inverted(column)

        # For each ranking, the column of each member that it ranks (or −1), and that one's value.
        self._ranked = []
        for ranking in model.rankings:
            ranked = [ranking.by[index] for index in ranking.rank]
            columns = np.array([column.get(id(leaf), -1) for leaf in ranked])
            self._ranked.append((columns, values.of(ranked)))

    def _choose_pairs(self, column: Mapping[int, int]) -> None:
        self.active: Indices | None = None
        self.pairs = Pairs.among(self.rows)
        if not self.pairs:
            return
        free = np.setdiff1d(self.unknowns, self.states).tolist()
        unknowns = {id(self.leaves[each]): each for each in free}
        self.pairs = self.pairs.with_bare_sides(unknowns, column, self.selection.values.get)
        self.pairs = self.pairs.within(self.lower, self.upper)
        self.rows = self.pairs.limited(self.rows, None)
        # A bound that a pair implies is left to the pair, or it would stop a search at each kink.
        everywhere = np.full(len(self.leaves), np.inf)
        low, high = self.pairs.bounds(-everywhere, everywhere)
        self.lower = np.where(self.lower <= low, -np.inf, self.lower)
        self.upper = np.where(self.upper >= high, np.inf, self.upper)

    def _choose_inverted(self, column: Mapping[int, int]) -> None:
        inversions = self.model.inversions
        leaves = [leaf for each in inversions for leaf in each.fundamentals]
        self.fundamentals = np.array([column.get(id(leaf), -1) for leaf in leaves], np.intp)
        freed = {id(row) for each in inversions for row in each.constraints}
        self.observations = np.flatnonzero([id(x) in freed for x in self.rows.sources if freed])
        if inversions:
            self.motion, self.states = None, self.states[:0]

    def _state_columns(self, column: Mapping[int, int], variables: int) -> Indices:
        if not (motion := self.model.motion):
            return np.empty(0, np.intp)
        imposed = set(map(id, self._statement.constraints.constraints))
        imposed -= set(map(id, self._without))
        if idle := [
            state.name
            for state, law in zip(motion.states, motion.equations, strict=True)
            if column.get(id(state), variables) >= variables or id(law) not in imposed
        ]:
            raise ModelError(
                f"The state {listing(idle)} is fixed, a parameter, or its law is deactivated. "
                "Leave it out of the law of motion."
            )
        return np.array([column[id(state)] for state in motion.states], dtype=np.intp)

    # Selections and compositions

    def select(
        self,
        free: Sequence[str] | None = None,
        *,
        parameters: Mapping[str, Any] | None = None,
        values: Mapping[str, float] | None = None,
        without: Collection[Any] = (),
    ) -> "System":
        """Another choice of columns, values and rows, on the same lowering.

        It keeps what earlier calls of `select` chose, but no hook and nothing of `bounded`.

        Args:
            free: The parameters that get the last columns. By default, this system's.
            parameters: Further members to count as parameters, by name: of mutable Params or of
                any Vars. An unknown among them is held, and a state leaves the law of motion.
            values: Other values for parameters, by name.
            without: Members of constraints or checks to leave out.
        """
        free, parameters, values = (
            self.free if free is None else free,
            parameters or {},
            values or {},
        )
        model = self.model.variant(parameters, without)
        assigned = [model.parameters[name] for name in values]
        inputs = self.selection.values.including(list(parameters.values()))
        inputs = inputs.updated(assigned, np.array(list(values.values()), float))

        names, moving = list(dict.fromkeys([*parameters, *values, *free])), set(free)
        leaves = [model.parameters[name] for name in names]
        for name, leaf, value in zip(names, leaves, inputs.of(leaves).tolist(), strict=True):
            domain = self._statement.domain(leaf)
            check_value(
                name, value + 0.0, domain.limits(inputs.get), domain.is_positive, name in moving
            )

        system = System.__new__(System)
        assigned, without = [*self._assigned, *assigned], [*self._without, *without]
        system._choose(model, self._statement, free, inputs, assigned, without)
        system._is_built = True
        return system

    def holding(self, names: Collection[str]) -> Self:
        """The system on the same points, with the free parameters in `names` held still."""
        kept = [name not in names for name in self.free]
        free = [name for name in self.free if name not in names]
        return self._with(free=free, parameters=self.parameters[kept])

    def bounded(self, limits: Mapping[str, tuple[float, float]]) -> Self:
        """The same system, with these lower and upper `limits` on free parameters, by name."""
        levels, columns = (
            np.array([self.levels(self.lower), self.levels(self.upper)]),
            self.parameters,
        )
        for column, name in zip(columns, self.free, strict=True):
            levels[:, column] = limits.get(name, levels[:, column])
        low, high = (self.coordinates(side)[columns] for side in levels)
        return self._with(
            lower=filled(self.lower, columns, low), upper=filled(self.upper, columns, high)
        )

    def starting_at(self, start: Sequence[float] | Floats) -> Self:
        """The same system, whose law of motion sets out from the levels `start`."""
        motion = copy(self.motion)
        assert motion is not None
        motion.start = list(map(float, start))
        return self._with(motion=motion)

    def held(self, columns: Indices | None = None, rows: Indices | None = None) -> Self:
        """The economy on the same points, with its fundamentals held and its outcomes free.

        Or else it holds these `columns`, and frees these `rows`.
        """
        if columns is None or rows is None:
            columns, rows = self.fundamentals, self.observations
            if not len(columns):
                return self
        lower, upper = self.rows.lower.copy(), self.rows.upper.copy()
        lower[rows], upper[rows] = -np.inf, np.inf
        checks = (row for each in self.model.inversions for row in each.constraints)
        return self._with(
            rows=replace(self.rows, lower=lower, upper=upper),
            equations=self.equations[~np.isin(self.equations, rows)],
            restrictions=np.setdiff1d(self.restrictions, rows),
            unknowns=np.setdiff1d(self.unknowns, columns),
            motion=self.model.motion,
            states=self._declared_states,
            fundamentals=columns[:0],
            observations=rows[:0],
            _without=[*self._without, *checks],
        )

    @property
    def observes_state(self) -> bool:
        """Whether an observation is of the states alone, so that no history need lead to them."""
        others = self.rows.kernel.rows_reading(np.setdiff1d(self.unknowns, self._declared_states))
        return not others[np.intersect1d(self.observations, self.equations)].all()

    def composed(self, hook: Hook) -> Self:
        """The same system, whose `at(point)` is `hook(point, self.at)`.

        A hook may watch or count evaluations, or return a `Composed` that adds terms to the rows.
        """
        return self._with(_hooks=(*self._hooks, hook))

    def in_log_form(self, rows: Indices, columns: Indices, point: Floats) -> Self:
        """The same roots in `columns`, with logarithms taken of those of `rows` that allow it.

        The other columns stay as in `point`. A residual is still reported as it is written.
        """
        rows = np.setdiff1d(rows, [*self.motion_rows, *self.pairs.side_rows]).astype(np.intp)
        kernel = log_form(self.rows.kernel, rows, point, columns, self._positive_levels)
        return self._with(_kernel=kernel) if kernel else self

    @property
    def _positive_levels(self) -> Flags:
        return ~self.in_logs & ((self.lower > 0) | self.is_positive)

    def has_form_of(self, other: Self) -> bool:
        """Whether `other`, a form of this system, takes the logarithms of the same rows."""
        return np.array_equal(self._kernel.outputs, other._kernel.outputs)

    def on(self, active: Indices | None) -> Self:
        """The piece that has this `active` set, or for None the whole system."""
        if not self.pairs:
            return self
        equations = np.setdiff1d(self.equations, self.pairs.side_rows)
        if active is not None:
            equations = np.append(equations, self.pairs.active_rows(active))
        rows = self.pairs.limited(self.rows, active)
        return self._with(active=active, equations=equations, rows=rows)

    def piece_at(self, point: Floats) -> Self:
        """The piece on which `point` lies, or nearly does. A piece stays as it is."""
        if not self.pairs or self.active is not None:
            return self
        return self.on(self.pairs.active_at(self.at(point), point, self.in_logs))

    def confined(self) -> Self:
        """The system with the limits of its pairs as bounds and restrictions, for an optimiser."""
        if not self.pairs:
            return self
        columns, limits = self.pinned
        bounds = self.pairs.bounds(self.lower, self.upper)
        lower, upper = (filled(each, columns, limits) for each in bounds)
        slack = self.slack_rows[~self.pairs.is_bare[self.slack_rows]]
        restrictions = np.union1d(self.restrictions, slack)
        return self._with(lower=lower, upper=upper, restrictions=restrictions)

    def with_bare_sides(self, rows: Flags) -> Self:
        """The same system, in which no side outside these `rows` is taken for bare."""
        columns = np.where(rows, self.pairs.columns, -1)
        return self._with(pairs=replace(self.pairs, columns=columns))

    def regularised(self, stiffness: float) -> Self:
        """The system whose law of motion r = 0 is r + stiffness · (state − start) = 0.

        That lowers every eigenvalue by the stiffness, so no state runs away at any parameters.
        """
        entries = np.full(len(self.states), stiffness), (self.motion_rows, self.states)
        matrix = csr_array(entries, shape=(len(self.rows.lower), len(self.leaves)))
        return self.composed(partial(_regularised, matrix, self.at_start))

    def _with(self, **changes: Any) -> Self:
        system = copy(self)
        if "active" in changes:
            for stale in ("static_rows", "slack_rows", "pinned"):
                vars(system).pop(stale, None)
        if "states" in changes:
            for stale in ("static_rows", "static_unknowns", "motion_rows", "checks"):
                vars(system).pop(stale, None)
        for name, value in changes.items():
            object.__setattr__(system, name, value)
        return system

    # Other expressions, as functions of the same point and of `ranks(point)`

    def compile_expressions(self, expressions: Mapping[str, Any]) -> Compiled:
        """The named `expressions`, to be lowered once for all selections: see `lowered`."""
        return Compiled((), expressions, self._statement.moving)

    def lowered(self, compiled: Compiled) -> Lowered:
        """The rows of `compiled`, with the columns and the values of this system."""
        return select(self.selection, compiled, without=self._without)

    def lower_expressions(self, expressions: Mapping[str, Any]) -> Lowered:
        """The named `expressions`, lowered for this system alone."""
        return self.lowered(Compiled((), expressions, self._columns_and_ranks))

    def lower_rule(self, name: str, rule: Callable[..., Any], keys: list[Any]) -> Lowered:
        """The family `name` of `rule(model, *key)` at each of `keys`, lowered likewise."""
        with as_rows(name, self.model.pyomo, rule, keys) as rows:
            return self.lowered(Compiled(rows, None, self._columns_and_ranks))

    def in_levels(self, columns: Indices, expressions: Mapping[str, Any]) -> Lowered:
        """The rows and then `expressions`, as functions of the levels in `columns` alone."""
        leaves = [self.leaves[column] for column in columns]
        selection = Selection.in_levels(leaves, self.selection.values)
        added = Compiled((), expressions, leaves)
        lowered = select(selection, self._statement.constraints, added, without=self._without)
        return self.pairs.limited(lowered, self.active)

    @cached_property
    def checks(self) -> Lowered:
        """The model's checks."""
        return self.checks_for(self.selection)

    def checks_for(self, selection: Selection) -> Lowered:
        """The model's checks, in the variables and at the values of another `selection`."""
        return select(selection, self._statement.checks, without=self._without)

    @property
    def _columns_and_ranks(self) -> list[Any]:
        return [*self.leaves, *self._statement.ranks]

    # Points

    def at(self, point: Floats) -> Evaluation:
        """The rows and their derivatives at `point`."""
        evaluate: Callable[[Floats], Evaluation] = self._kernel.at
        for hook in self._hooks:
            evaluate = partial(_call_hook, hook, evaluate)
        if self.active is None or not len(zeros := self.pinned[0][point[self.pinned[0]] == 0]):
            return evaluate(point)
        # A power has no derivative at zero. That does not matter, as what is pinned does not move.
        inside = filled(point, zeros, np.array(HAIR))
        return Borrowed(evaluate(point).values, partial(evaluate, inside))

    def part(self, rows: Indices, columns: Indices, point: Floats) -> Equations:
        """Some of the rows in some of the columns, with the rest held as they are in `point`."""

        def evaluate(values: Floats) -> Evaluation:
            return self.at(filled(point, columns, values))

        def jacobian(values: Floats) -> Blocked:
            return evaluate(values).blocked_jacobian.rows(rows).columns(columns)

        return Equations(
            lambda values: evaluate(values).values[rows],
            jacobian,
            filled(self.lower, *self.pinned)[columns],
            filled(self.upper, *self.pinned)[columns],
            self.in_logs[columns],
        )

    def implied(self, columns: Indices, point: Floats) -> Equations | None:
        """The checks that are equations, as a `part` in `columns` at `point`; None if none is."""
        checks = self.checks
        rows = np.flatnonzero((checks.lower == checks.upper) & checks.kernel.rows_reading(columns))
        if not len(rows) or checks.reads_held:
            return None
        kernel = log_form(checks.kernel, rows, point, columns, self._positive_levels)
        return self._with(_kernel=kernel or checks.kernel, _hooks=()).part(rows, columns, point)

    def coordinates(self, levels: Floats) -> Floats:
        """The point that has these `levels`."""
        with np.errstate(divide="ignore"):
            return np.where(self.in_logs, np.log(np.maximum(levels, 0)), levels)

    def levels(self, point: Floats) -> Floats:
        """The level of each column of `point`."""
        return self.selection.levels(point)

    def scale(self, point: Floats) -> Floats:
        """What counts as a change of 100% in each column of `point`."""
        return scale_of(point, self.in_logs)

    def given_point(self) -> Floats:
        """The system's own values. A variable with none is put at 1, within its bounds."""
        return self._point_of(self.selection.values.of(self.leaves) + 0.0)

    def present_point(self) -> Floats:
        """Likewise the values that are now in the Pyomo model."""
        return self._point_of(np.array([value_of(leaf) for leaf in self.leaves]))

    def _point_of(self, levels: Floats) -> Floats:
        guess = np.clip(self.coordinates(np.ones(len(levels))), self.lower, self.upper)
        return np.where(np.isnan(levels), guess, self.coordinates(levels))

    def at_start(self, point: Floats) -> Floats:
        """A copy of `point` with the state where its law of motion sets out."""
        motion = self.motion
        start = np.array(motion.start if motion else [])
        return filled(point, self.states, np.log(start) if motion and motion.in_logs else start)

    def ranks(self, point: Floats) -> Floats:
        """The ranks of the model's rankings at `point`, which other kernels take as held."""
        levels = np.append(self.levels(point), np.nan)
        sizes = (np.where(at >= 0, levels[at], given) for at, given in self._ranked)
        ranks = (1 + np.argsort(np.argsort(-each, kind="stable")) for each in sizes)
        return np.concatenate([np.empty(0), *ranks])

    # Writing to Pyomo

    def load(self, point: Floats, columns: Indices | None = None) -> None:
        """Write `point` and its ranks into the Pyomo model, with any values given to `select`.

        It writes the unknowns and the free parameters, or else these `columns`.
        """
        for leaf, value in zip(
            self._assigned, self.selection.values.of(self._assigned), strict=True
        ):
            assign(leaf, float(value) + 0.0)
        levels = self._clipped_levels(point)
        columns = np.append(self.unknowns, self.parameters) if columns is None else columns
        for column, level in zip(columns.tolist(), levels[columns].tolist(), strict=True):
            assign(self.leaves[column], level)
        for rank, value in zip(self._statement.ranks, self.ranks(point), strict=True):
            rank.set_value(float(value))

    @contextmanager
    def loaded(self, point: Floats | None = None) -> Iterator[None]:
        """Within this block, the Pyomo model holds the system's constants, and any `point`.

        Afterwards its variables, constants and ranks have the values that they had before.
        """
        changed = self._changed_constants()
        written = [*(leaf for leaf, _ in changed), *self._statement.ranks]
        before = [(leaf, leaf(exception=False)) for leaf in written]
        with self.model.restored():
            try:
                put(changed)
                if point is not None:
                    self.load(point)
                yield
            finally:
                put(before)

    def changed(self) -> list[str]:
        """The labels of the constants that now have other values in the Pyomo model."""
        return [label(leaf) for leaf, _ in self._changed_constants()]

    def _changed_constants(self) -> list[tuple[Any, float | None]]:
        inputs, moving = self.selection.values, set(map(id, self._columns_and_ranks))
        given, present = inputs.numbers + 0.0, present_values(inputs.leaves)
        differ = np.flatnonzero((given != present) & ~(np.isnan(given) & np.isnan(present)))
        pairs = ((inputs.leaves[at], given.item(at)) for at in differ.tolist())
        return [(x, None if math.isnan(v) else v) for x, v in pairs if id(x) not in moving]

    def _clipped_levels(self, point: Floats) -> Floats:
        return np.clip(self.levels(point), *self._limits)  # exp(log(bound)) can overshoot.

    # Rows

    @cached_property
    def motion_rows(self) -> Indices:
        """The rows of the law of motion, in the order of `states`."""
        row = {id(source): number for number, source in enumerate(self.rows.sources)}
        equations = self.motion.equations if self.motion else []
        return np.array([row[id(equation)] for equation in equations], dtype=np.intp)

    @cached_property
    def static_rows(self) -> Indices:
        """The equations that hold at every moment of the motion."""
        return np.setdiff1d(self.equations, self.motion_rows)

    @cached_property
    def static_unknowns(self) -> Indices:
        return np.setdiff1d(self.unknowns, self.states, assume_unique=True)

    @cached_property
    def slack_rows(self) -> Indices:
        """The sides of the pairs that are not equations."""
        return np.setdiff1d(self.pairs.side_rows, self.equations)

    @cached_property
    def pinned(self) -> tuple[Indices, Floats]:
        """The unknowns that the active sides hold, and the limit at which each is."""
        rows = self.equations[self.pairs.is_bare[self.equations]]
        return self.pairs.columns[rows], self.pairs.limits[rows]

    @property
    def conditions(self) -> Indices:
        """A row for each equation and for each pair."""
        if self.active is not None:
            return self.equations
        return np.append(self.equations, self.pairs.rows.max(axis=1, initial=0))

    @property
    def is_square(self) -> bool:
        """Whether there are as many equations and pairs as unknowns."""
        return len(self.conditions) == len(self.unknowns)

    def require_square(self) -> None:
        """Raise `ModelError` unless there are as many equations and pairs as unknowns."""
        equations, unknowns = len(self.conditions), len(self.unknowns)
        if equations == unknowns:
            self._require_invertible()
            return
        remedy = (
            "Deactivate the redundant ones (by Walras's law, one market clears by itself) and "
            "pass them as checks."
            if equations > unknowns
            else "Add the missing equations, fix a numeraire, or mark variables as parameters."
        )
        is_idle = ~np.append(self.rows.kernel.rows_reading(self.unknowns), True)[self.pairs.rows]
        if equations > unknowns and is_idle.any():
            idle = (self.pairs.sources[n].name for n in np.flatnonzero(is_idle.any(axis=1)))
            remedy = (
                f"A side of {listing(idle, 3)} holds no unknown. If its variable is fixed, as a "
                "numeraire or a closed route is, deactivate the pair."
            )
        kinds = "equations and pairs" if self.pairs else "equations"
        raise ModelError(
            f"The model has {equations} {kinds} ({_families(self.rows.sources, self.conditions)}) "
            f"in {unknowns} unknowns ({_families(self.leaves, self.unknowns)}). {remedy}"
        )

    def _require_invertible(self) -> None:
        if not self.model.inversions:
            return
        columns, rows = self.fundamentals, np.intersect1d(self.observations, self.conditions)
        if len(idle := np.setdiff1d(columns, self.unknowns)):
            names = [self.leaves[column].name for column in idle]
            raise ModelError(f"No equation uses {listing(names, 3)}, so it cannot be backed out.")
        if len(columns) != len(rows):
            raise ModelError(
                f"The inversion backs out {counted(len(columns), 'value')} "
                f"({_families(self.leaves, columns)}) by {counted(len(rows), 'equation')} "
                f"({_families(self.rows.sources, rows)}). It needs one for each. If a constraint "
                "normalises the fundamental, give it as the inversion's normalisation."
            )

    def explain_undefined(self, point: Floats, rows: Indices) -> str:
        """Name the first of `rows` that is not finite at `point`; empty if all are."""
        bad = rows[~np.isfinite(self.at(point).values[rows])]
        if len(bad) == 0:
            return ""
        constraint = self.rows.sources[bad[0]]
        values = self.selection.values.updated(self.leaves, self._clipped_levels(point))
        try:
            stated = stated_by(constraint, self.rows.sides[bad[0]])
            part = next(filter(None, (undefined_part(x, values.get) for x in stated)), "its value")
        except (ArithmeticError, ValueError) as error:  # A template builds its members late.
            part = f"its data ({error})"
        return f"the constraint '{constraint.name}' is not defined at {part}"


def filled(point: Floats, columns: Indices, values: Floats) -> Floats:
    """A copy of `point` with `values` in `columns`."""
    result = point.copy()
    result[columns] = values
    return result


def too_large(system: System) -> str:
    """Why the Jacobian of a system cannot be written out, entry by entry; empty if it can."""
    return _excess("the Jacobian has", "entries", system.rows.kernel.structure.filled, MOST_ENTRIES)


def require_room(system: System, job: str, remedy: str) -> None:
    """Refuse a `job` that needs the Jacobian written out, if it is too large for that."""
    if cause := too_large(system):
        raise InputError(f"The model is too large for {job}: {cause}. {remedy}")


def require_few_parameters(system: System, job: str, count: int, remedy: str) -> None:
    """Refuse a `job` with `count` parameters, unless it can do without writing the Jacobian out."""
    if system.pairs:
        require_room(system, f"{job} with complementarity pairs", MERGE_PLACES)
    if count > MOST_PARAMETERS:
        allowed = f"At this size it can have {MOST_PARAMETERS}."
        require_room(system, f"{job} with {count:,} parameters", f"{allowed} {remedy}")


def require_fitting_data(model: Model) -> None:
    """Refuse too much data before lowering, which is the first step to copy them many times."""
    arrays = [x for x in model.pyomo.component_objects(pyo.Param) if isinstance(x, Array)]
    count = sum(each.array.size for each in arrays)
    if cause := _excess("its Arrays have", "numbers", count, MOST_DATA):
        raise InputError(f"The model is too large: {cause}. {MERGE_PLACES}")


def _excess(subject: str, things: str, count: int, limit: int) -> str:
    if count <= limit:
        return ""
    return (
        f"{subject} {count / 1e6:,.0f} million {things}, and the limit is {limit / 1e6:,.0f} "
        f"million, which {math.floor(100 * math.sqrt(limit / count))}% as many places would meet"
    )


def _call_hook(hook: Hook, evaluate: Callable[[Floats], Evaluation], point: Floats) -> Evaluation:
    return hook(point, evaluate)


def _regularised(
    matrix: csr_array,
    at_start: Callable[[Floats], Floats],
    point: Floats,
    evaluate: Callable[[Floats], Evaluation],
) -> Evaluation:
    plain = evaluate(point)
    values = plain.values + matrix @ (point - at_start(point))
    return Composed(values, partial(_jacobian_plus, plain, matrix), curvature=plain)


def _jacobian_plus(plain: Evaluation, matrix: csr_array) -> Blocked:
    return plain.blocked_jacobian + matrix


def _require_continuous(variables: list[Any], domains: list[Domain]) -> None:
    pairs = zip(variables, domains, strict=False)
    if discrete := [variable.name for variable, domain in pairs if not domain.is_continuous]:
        raise ModelError(
            f"The variable {listing(discrete)} is discrete, and Ipopt needs a smooth problem. "
            "Fix it, or give it a continuous domain."
        )


def _require_constant_bounds(
    leaves: list[Any], domains: list[Domain], moving: Collection[int]
) -> None:
    for leaf, domain in zip(leaves, domains, strict=True):
        if not domain.parameters:
            continue
        if varying := [label(each) for each in domain.parameters if id(each) in moving]:
            raise CannotVary(
                f"A bound of '{leaf.name}' depends on {listing(varying)}, which is not constant. "
                "State it as a constraint instead."
            )


def _families(items: list[Any], chosen: Indices) -> str:
    return listing(dict.fromkeys(items[number].parent_component().name for number in chosen))
