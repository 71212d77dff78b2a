"""A counterfactual: the equations that hold after a change, and the path that leads to them.

It is a selection on the model's compiled system, in which whatever the change moves or holds is a
free parameter. The *path* moves those in a straight line and follows the baseline's branch. Where
the change brings other data, the path is also the *homotopy* (1 − t) F₀ + t F₁ = 0 from the
baseline's equations to the new ones. A *chain* is counterfactuals that differ only in their moves,
each solved from the end of the one before.
"""

import json
import logging
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.sparse import csr_array

from mpec.algebra import Evaluation, Kernel
from mpec.algebra.blocked import Blocked
from mpec.algebra.complementarity import FIRST, NO_SIDE, SECOND, THIRD
from mpec.algebra.kernel import Composed
from mpec.algebra.lowering import CannotVary, definition_of
from mpec.arrays import Floats, Indices
from mpec.equilibrium import residuals
from mpec.equilibrium.branch import End, follow
from mpec.equilibrium.linearisation import (
    SINGULAR_CONDITION,
    Linearisation,
    linearised,
    local_properties,
)
from mpec.equilibrium.model import Model
from mpec.equilibrium.names import label, labels
from mpec.equilibrium.solution import Status, variables_of
from mpec.equilibrium.system import System, filled, require_few_parameters, require_room
from mpec.errors import InputError, ModelError, listing
from mpec.estimation.checkpoints import Checkpoint, system_marks
from mpec.estimation.objective import determined_columns
from mpec.experiments.change import BY_DATA, Members, Move, Plan, require_alike
from mpec.experiments.optimum import PolicyObjective
from mpec.experiments.outcomes import Outcomes
from mpec.solvers.linear import SingularMatrix
from workpool import Pool

log = logging.getLogger(__name__)

# Fewer chains are solved here sooner than local workers could be sent the model.
LEAST_CHAINS_FOR_WORKERS = 6
# The name of the homotopy's t, which is the last free parameter where there are other data.
DATA_SHARE = "share_of_the_new_data"
NEAR_ZERO = 1e-6  # As a share of a parameter's move.


@dataclass(frozen=True)
class Origin:
    """A `system` at the baseline's `point`. That of an `earlier` one may lend a preconditioner."""

    system: System
    point: Floats
    earlier: "Origin | None"

    def __reduce__(self) -> tuple[Any, ...]:
        return Origin, (self.system, self.point, None)  # A worker makes its own factors.

    @cached_property
    def linear(self) -> Linearisation | None:
        """None if the Jacobian is singular."""
        with suppress(SingularMatrix):
            if self.system.is_square:
                near = vars(self.earlier).get("linear") if self.earlier else None
                return linearised(self.system, self.point, near)
        return None


@dataclass(frozen=True)
class Counterfactual:
    """The equilibrium after a change, as a function of the baseline.

    Attributes:
        system: The equations after the change.
        outcomes: Functions of the system's point.
        baseline: The level of each of its columns before the change, by name.
        variables: The model's table of them before the change, with the `column` of each, or −1.
        origin: The baseline's linearisation, from which every change sets out.
        homotopy: The way to `system` from the baseline's data; None if the data are the same.
        old_data: Where the homotopy starts t, and the free parameters that are part of the data.
        moves: What the change does to the free parameters.
        stable: Whether a branch ends where it loses stability.
        jump: Whether the law of motion goes on from the end of a branch.
        objective: What to optimise once the moves are made.
    """

    system: System
    outcomes: Kernel
    baseline: pd.Series
    variables: pd.DataFrame
    origin: Origin
    homotopy: System | None = None
    old_data: pd.Series | None = None
    moves: Mapping[str, Move] = field(default_factory=dict)
    stable: bool = True
    jump: bool = False
    objective: PolicyObjective | None = None

    @cached_property
    def start(self) -> Floats:
        """The baseline as a point."""
        return self.system.coordinates(self.baseline.to_numpy())

    @cached_property
    def moved(self) -> Indices:
        """The column of each of the moves."""
        return self.baseline.index.get_indexer(list(self.moves))

    def starting_from(self, levels: pd.Series) -> Self:
        """The same change to a baseline that has these levels."""
        return replace(self, baseline=levels.reindex(self.baseline.index).fillna(self.baseline))

    def levels(self, point: Floats) -> pd.Series:
        levels = pd.Series(self.system.levels(point), self.baseline.index)
        return levels.drop(DATA_SHARE) if self.homotopy else levels

    def variables_at(self, point: Floats) -> pd.DataFrame:
        """The model's table of variables."""
        table, columns = self.variables.drop(columns="column"), self.variables["column"].to_numpy()
        return table.assign(
            value=np.where(columns < 0, table["value"], self.system.levels(point)[columns])
        )

    def measure(self, point: Floats) -> Evaluation:
        """The outcomes."""
        return self.outcomes.at(point, self.system.ranks(point))

    def goal(self) -> Floats:
        """`start` after the moves, which must end within bounds and where a path can lead."""
        system, point, names = self.system, self.start, self.baseline.index
        columns = self.moved
        factors, offsets = np.reshape([*chain.from_iterable(self.moves.values())], (-1, 2)).T
        levels = system.levels(point)
        values = factors * levels[columns] + offsets
        moved = system.coordinates(filled(levels, columns, values))[columns]
        inside = (system.lower[columns] <= moved) & (moved <= system.upper[columns])
        if len(outside := np.flatnonzero(~(inside & np.isfinite(moved)))):
            column, value = columns[outside[0]], values[outside[0]]
            low, high = (system.levels(each)[column] for each in (system.lower, system.upper))
            side = "be positive, and " if system.in_logs[column] else ""
            raise InputError(
                f"The change puts {names[column]} at {value:g}, but it must {side}lie between "
                f"{low:g} and {high:g}."
            )
        # A value that stays must do so exactly, which a logarithm and its inverse would spoil.
        goal = filled(point, columns, np.where(values == levels[columns], point[columns], moved))
        for end, other, zeros in ((point, goal, levels[columns] == 0), (goal, point, values == 0)):
            self._require_slope(end, other, columns[zeros & (values != levels[columns])])
        return goal

    def _require_slope(self, end: Floats, other: Floats, zeros: Indices) -> None:
        """Refuse an `end` of the path that has no slope only because the columns `zeros` are."""

        def is_lost(count: int) -> bool:
            """With that many at zero, and the rest a little way towards the `other` end."""
            rest = zeros[count:]
            return not self.is_differentiable(filled(end, rest, NEAR_ZERO * other[rest]))

        # Any other cause may pass as the unknowns move, and the path reports one that does not.
        if len(zeros) and is_lost(len(zeros)) and not is_lost(0):
            name = self.baseline.index[zeros[bisect_left(range(len(zeros)), True, key=is_lost) - 1]]
            raise InputError(
                f"The equations have no slope where {name} is zero, so no path leads to or from "
                f"there. {BY_DATA}"
            )

    def is_differentiable(self, point: Floats) -> bool:
        piece = self.system.piece_at(point)
        return piece.at(point).blocked_jacobian.rows(piece.equations).is_finite()

    def solve(self) -> End:
        """Follow the path from the baseline, and then seek the objective's optimum."""
        goal, objective = self.goal(), self.objective
        if objective:
            require_room(self.system, "the best policy to be sought", "Sweep its values instead.")
            goal[objective.columns] = goal[objective.columns].clip(objective.lower, objective.upper)
        end = self.judged(self.towards(goal))
        if objective is None or end.cause:
            return end
        best = objective.minimise(end.point, replace(self, jump=False).follow)
        return replace(best, jumps=end.jumps)

    def follow(self, point: Floats, goal: Floats) -> End:
        """Go from one of the system's equilibria to that at the parameters in the point `goal`."""
        return self.judged(self._follow(self.system, point, goal))

    def towards(self, goal: Floats) -> End:
        """The end of the path from the baseline to the parameters in `goal`, yet to be `judged`."""
        return self._follow(self.homotopy or self.system, self._start_of_path, goal)

    def judged(self, end: End) -> End:
        """The same `end`, which is invalid if a constraint or a check fails there."""
        fault = "" if end.cause else self.fault(end.point) or self._tie(end.point)
        return replace(end, status=Status.INVALID, cause=fault) if fault else end

    def fault(self, point: Floats) -> str:
        """The worst constraint or check that fails at `point`, in words; empty if none does."""
        if not residuals.rows_passed(self.system, point).all():
            worst = residuals.imposed(self.system, point).iloc[0]
            return f"the constraint {residuals.describe(worst)}"
        check = residuals.checked_at(self.system, point)
        return check and f"the check {check}"

    def response(self, point: Floats, shifts: pd.DataFrame) -> tuple[Floats, Floats]:
        """How the levels and the outcomes at `point` move with `shifts` in the baseline's levels.

        Each has a column for each shift.
        """
        system, columns = self.system, self.system.parameters
        factors = pd.Series({name: move.factor for name, move in self.moves.items()}, dtype=float)
        given = shifts.reindex(self.baseline.index[columns], fill_value=0)
        given = given.mul(factors.reindex(given.index, fill_value=1), axis=0).to_numpy()
        units = np.where(system.in_logs, system.levels(point), 1)[:, None]
        linear = linearised(system, point, self._near)
        tangents = -linear.solve(linear.in_parameters @ (given / units[columns]))
        tangents[columns] = given / units[columns]
        if self.objective:
            tangents = self.objective.reoptimised(point, tangents)
        return tangents * units, self.measure(point).times(tangents)

    def marks(self) -> list[Any]:
        """All that determines where the path ends, for a checkpoint to be known by."""
        system, start, objective = self.system, self.start, self.objective
        marks = system_marks(system, start)
        if self.homotopy:
            marks += system_marks(self.homotopy, self._start_of_path)
        if objective:
            marks += [objective.weights, objective.columns, objective.lower, objective.upper]
        checked = system.checks.kernel.at(start, system.ranks(start)).values
        return [*marks, checked, self.moves, self.stable, self.jump]

    def _tie(self, point: Floats) -> str:
        """A path can end at the very kink at which a price steps, or at which two routes tie."""
        if self.system.pairs and not local_properties(self.system, point)[0] > SINGULAR_CONDITION:
            return "the solution is not unique, as costs tie or a price steps just there"
        return ""

    @property
    def _near(self) -> Linearisation | None:
        return None if self.homotopy else self.origin.linear

    @property
    def _start_of_path(self) -> Floats:
        return self.start if self.old_data is None else self.starting_from(self.old_data).start

    def _follow(self, path: System, point: Floats, goal: Floats) -> End:
        goal = goal[path.parameters]
        return follow(path, point, goal, stable=self.stable, jump=self.jump, near=self._near)


class Selections:
    """A model compiled once, and the selections on it that counterfactuals have needed.

    Their baseline is the values now in the model. The `uncertain` parameters are always free.
    """

    def __init__(self, model: Model, outcomes: Outcomes, uncertain: Sequence[str] = ()) -> None:
        self._outcomes, self._whole = outcomes, System(model, uncertain)
        remedy = "Give the covariance of fewer, or none."
        require_few_parameters(self._whole, "experiments", len(uncertain), remedy)
        self.expressions = outcomes.expressions(model)
        self._expressions = self._whole.compile_expressions(self.expressions)
        self.members = Members(model, self._whole.selection.values)
        self.parameter_values, self._variables = model.parameter_values(), variables_of(model)
        self._leaves = model.variables()
        self._origin: Origin | None = None
        self._made: dict[tuple[object, ...], dict[tuple[str, ...], Counterfactual]] = {}
        self._of_data: dict[Model, tuple[Selections, _Definitions]] = {}

    @cached_property
    def unchanged(self) -> Counterfactual:
        return self.counterfactual(Plan({}, (), (), None))

    def counterfactual(self, plan: Plan, moving: Sequence[str] = ()) -> Counterfactual:
        """That of a plan, in which `moving` are free parameters too."""
        found, idle = self._cached(plan, moving, exactly=False), plan.idle
        if idle and not found.is_differentiable(found.start):
            # A zero weight removes its term only as data, and these moves leave it zero.
            plan = plan._replace(moves={n: x for n, x in plan.moves.items() if n not in idle})
            found = self._cached(plan, moving, exactly=True)
        return replace(found, moves=plan.moves)

    def _cached(self, plan: Plan, moving: Sequence[str], exactly: bool) -> Counterfactual:
        names = tuple(dict.fromkeys([*self._whole.free, *sorted({*plan.moves, *moving})]))
        data = self._compiled(plan.data) if plan.data else None
        made = self._made.setdefault((plan.held, plan.freed, data), {})
        # One with free parameters to spare serves as well.
        wider = (x for key, x in made.items() if not exactly and set(names) <= set(key))
        if found := made.get(names) or next(wider, None):
            return found
        with self._whole.loaded():
            made[names] = self._selected(plan, [*dict.fromkeys([*names, *plan.held])], data)
        return made[names]

    def _selected(self, plan: Plan, free: list[str], data: "Selections | None") -> Counterfactual:
        system = self._select(plan, free)
        if data is None:
            return self._unmoved(system)
        shared, new = self.unchanged.baseline, data._unmoved(data._select(plan, free))
        self._require_own_outcomes(data)
        old_data = _given_levels(system).drop(shared.index)
        old_data[DATA_SHARE] = 0
        new = replace(new, homotopy=_homotopy(system, new.system), old_data=old_data)
        return new.starting_from(shared)

    def _compiled(self, data: Model) -> "Selections":
        """The model on other data, at this one's parameters. It is read again if it was edited."""
        if data.pyomo is self._whole.model.pyomo:
            raise InputError(
                "`data` is the baseline's own Pyomo model, whose numbers the baseline keeps as "
                "they were. Give a second model or a clone, or change the numbers with `set`."
            )
        known, defined = self._of_data.get(data, (None, None))
        if (
            known is None
            or defined != _Definitions(data)
            or set(known._whole.changed()) - set(data.parameters)
        ):
            require_alike(self.parameter_values, data.parameters)
            with self._whole.loaded(), data.restored():
                data.set_parameters(self.parameter_values)
                known = Selections(data, self._outcomes)
            self._of_data[data] = known, _Definitions(data)
        return known

    def _require_own_outcomes(self, data: "Selections") -> None:
        """An outcome that read the baseline's model would not move with the new data."""
        ours = self._whole.model.pyomo.model()
        if data._whole.model.pyomo.model() is ours:
            return
        shared = set(map(id, [*data.members.given.values(), *data.members.unknowns.values()]))
        read = data._expressions.graph.leaves
        if stale := [label(x) for x in read if id(x) not in shared and x.model() is ours]:
            raise InputError(
                f"An outcome reads {listing(stale, 3)} of the baseline's model, and not of the one "
                "with other data. Make it a named Expression of both, or write the outcomes as a "
                "function of the Pyomo model that it is given."
            )

    def _select(self, plan: Plan, free: list[str]) -> System:
        parameters = {name: self.members[name] for name in free}
        if plan.data:
            parameters[DATA_SHARE] = pyo.Var(initialize=1, name=DATA_SHARE)
            parameters[DATA_SHARE].construct()
        without = [self.members.constraints[name] for name in plan.freed]
        system = self._whole
        if without or list(parameters) != system.free:
            try:
                system = system.select(list(parameters), parameters=parameters, without=without)
            except CannotVary as error:
                raise ModelError(
                    f"The experiment varies {listing(free, 3)} along a path. {error} Or else build "
                    "the model with the new value, and give it as `data`."
                ) from None
        equations, unknowns = len(system.conditions), len(system.unknowns)
        if plan.held and equations != unknowns:
            raise ModelError(
                f"Holding {listing(plan.held, 3)} and freeing {listing(plan.freed, 3)} leaves "
                f"{equations} equations in {unknowns} unknowns. Free one for each variable held."
            )
        system.require_square()
        return system

    def _unmoved(self, system: System) -> Counterfactual:
        outcomes = system.lowered(self._expressions).kernel
        determined_columns(system, [outcomes], "An outcome")
        column = {id(leaf): number for number, leaf in enumerate(system.leaves)}
        columns = [column.get(id(leaf), -1) for leaf in self._leaves]
        variables = self._variables.assign(column=columns)
        levels = _given_levels(system)
        self._origin = Origin(system, system.coordinates(levels.to_numpy()), self._origin)
        return Counterfactual(system, outcomes, levels, variables, self._origin)


class _Definitions:
    """All that can be edited in a model but its numbers. Two are equal if nothing was."""

    def __init__(self, model: Model) -> None:
        m = model.pyomo
        rows = model.constraints()
        # Pyomo replaces these objects at an edit. To ask for `expr` would expand a template.
        self._objects = [*rows, *map(definition_of, rows)]
        for family in m.component_objects(pyo.Expression):
            template = getattr(family, "template", None)
            self._objects += [template] if template else [each.arg(0) for each in family.values()]
        self._variables = [(v.fixed, v.bounds) for v in m.component_data_objects(pyo.Var)]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Definitions)
            and self._variables == other._variables
            and list(map(id, self._objects)) == list(map(id, other._objects))
        )


def _given_levels(system: System) -> pd.Series:
    return pd.Series(system.levels(system.given_point()), labels(system.leaves))


def _homotopy(old: System, new: System) -> System:
    """The system (1 − t) `old` + t `new`, on the rows and columns of `new`. The last one is t."""
    columns = _order(labels(new.leaves), labels(old.leaves))
    _require_same_limits(old, new)
    before, after = (np.append(x.equations, x.pairs.side_rows) for x in (old, new))
    # Rows that are no equations play no part on the way, so any will do.
    rows = np.zeros(len(new.rows.sources), np.intp)
    rows[after] = before[_order(_row_labels(old, before), _row_labels(new, after))]
    if new.pairs:  # A limit that moves on the way pins nothing.
        new = new.with_bare_sides(old.pairs.limits[rows] == new.pairs.limits)
    return new.composed(partial(_mixed, old, rows, columns))


def _require_same_limits(old: System, new: System) -> None:
    before, after = (
        dict(zip(labels(x.pairs.sources), (x.pairs.rows >= 0).tolist(), strict=True))
        for x in (old, new)
    )
    if odd := [name for name, sides in before.items() if after.get(name, sides) != sides]:
        raise InputError(
            f"A limit of {listing(odd, 3)} is infinite in only one of the two sets of data, and no "
            "path leads there. Make it a number too large to bind."
        )


def _mixed(
    old: System,
    rows: Indices,
    columns: Indices,
    point: Floats,
    evaluate: Callable[[Floats], Evaluation],
) -> Evaluation:
    before, after, t = old.at(point[columns]), evaluate(point), point[-1]

    def jacobian() -> Blocked:
        last = np.arange(len(rows)), np.full(len(rows), len(point) - 1)
        in_t = csr_array((difference, last), shape=after.blocked_jacobian.shape)
        reordered = before.blocked_jacobian.rows(rows).columns(np.argsort(columns))
        return (1 - t) * reordered + t * after.blocked_jacobian + in_t

    with np.errstate(invalid="ignore"):
        difference = after.values - before.values[rows]
        return Composed(after.values - (1 - t) * difference, jacobian)


def _row_labels(system: System, rows: Indices) -> list[str]:
    words = {NO_SIDE: "", FIRST: " (first side)", SECOND: " (second side)", THIRD: " (upper limit)"}
    return [label(system.rows.sources[row]) + words[system.rows.sides[row]] for row in rows]


def _order(names: list[str], wanted: list[str]) -> Indices:
    require_alike(names, wanted)
    return pd.Index(names).get_indexer(wanted)


def solve_chains(
    chains: Sequence[Sequence[Counterfactual]],
    pool: Pool | None,
    checkpoint: Path | str | None,
    at_end: Callable[[Counterfactual, End], object] | None = None,
) -> list[list[End]]:
    """The end of each counterfactual. A chain is one task, and is kept as soon as it is done.

    Where they are solved in this process, `at_end` sees each end but the first of a chain while
    its factors are still held.
    """
    kept = [
        Checkpoint(checkpoint, *run[0].marks(), [each.moves for each in run[1:]])
        for run in (chains if checkpoint else ())
    ]
    found = {n: _unpacked(stored) for n, each in enumerate(kept) if (stored := each.load("ends"))}
    pending = [number for number in range(len(chains)) if number not in found]
    if pool is None or (pool.scheduler is None and len(pending) < LEAST_CHAINS_FOR_WORKERS):
        pool = Pool(1)
    else:
        at_end = None
    for at, ends in pool.map(partial(_solve_chain, at_end), chains, pending):
        found[pending[at]] = ends
        if kept:
            kept[pending[at]].store("ends", **_packed(ends))
        log.info("%d of %d paths are followed", len(found), len(chains))
    return [found[number] for number in range(len(chains))]


def _solve_chain(
    at_end: Callable[[Counterfactual, End], object] | None,
    chains: Sequence[Sequence[Counterfactual]],
    number: int,
) -> list[End]:
    first, *others = chains[number]
    ends = [replace(end := first.solve(), linear=None)]
    for each in others:
        # A failed check ends no branch.
        if end.status in (Status.CONVERGED, Status.INVALID):
            further = each.follow(end.point, each.goal())
            end = replace(further, jumps=end.jumps + further.jumps)
        if at_end and not end.cause:
            at_end(each, end)
        ends.append(replace(end, linear=None))
    return ends


def _packed(ends: list[End]) -> dict[str, Any]:
    rest = [asdict(end) | {"point": None} for end in ends]
    return {"points": np.array([end.point for end in ends]), "rest": json.dumps(rest)}


def _unpacked(stored: dict[str, Any]) -> list[End]:
    return [
        End(point, rest["done"], Status(rest["status"]), rest["cause"], tuple(rest["jumps"]))
        for point, rest in zip(stored["points"], json.loads(str(stored["rest"])), strict=True)
    ]
