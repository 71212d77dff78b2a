"""A model lowered for an experiment: what moves is a parameter, and what is held is too."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from copy import copy

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.arrays import Floats
from mpec.audit.findings import Audit
from mpec.audit.solution import audit_system
from mpec.equilibrium import residuals
from mpec.equilibrium.linearisation import Linearisation
from mpec.equilibrium.model import Model, value_of
from mpec.equilibrium.names import label
from mpec.equilibrium.system import System, filled, require_room
from mpec.errors import InputError, ModelError, listing
from mpec.estimation.objective import determined_columns
from mpec.experiments.blend import Blended, require_alike
from mpec.experiments.change import BY_DATA, Members, Move, Plan
from mpec.experiments.outcomes import Outcomes

SHARE = "share_of_the_new_data"


class Stage:
    """`system` is the counterfactual model. `path` leads to it, from the baseline's data.

    Values pass between stages as levels by name. The model must hold the baseline's.
    """

    def __init__(self, model: Model, plan: Plan, moving: Sequence[str], outcomes: Outcomes) -> None:
        self._scratch = pyo.ConcreteModel()
        self._scratch.add_component(SHARE, pyo.Var(initialize=0))
        self._given = model.parameter_values()
        self.system = self.path = self._lowered(model, plan, moving)
        new = plan.data or model
        if plan.data is not None:
            require_alike(list(model.parameters), list(new.parameters))
        with new.restored():
            new.set_parameters(self._given)
            if plan.data is not None:
                old, self.system = self.system, self._lowered(new, plan, moving)
                self.path = Blended(old, self.system)
            self.kernel = self.system.lower_expressions(outcomes.expressions(new)).kernel
            _ = self.system.checks
        determined_columns(self.system, [self.kernel], "An outcome")
        self.names = pd.Index([label(leaf) for leaf in self.system.leaves])
        self._origin = pd.Series([value_of(leaf) for leaf in self.system.leaves], self.names)

    def enter(self, levels: pd.Series) -> Floats:
        """The point with these levels."""
        return self.system.coordinates(levels.reindex(self.names).fillna(self._origin).to_numpy())

    def levels(self, point: Floats) -> pd.Series:
        return pd.Series(self.system.levels(point), self.names).drop(SHARE)

    def units(self, point: Floats) -> Floats:
        """The slope of each level in its coordinate."""
        return np.where(self.system.in_logs, self.system.levels(point), 1)

    def goal(self, point: Floats, moves: Mapping[str, Move]) -> Floats:
        """The parameters' coordinates after these moves from `point`."""
        system, columns = self.system, self.names.get_indexer(list(moves))
        factors, offsets = np.reshape(list(moves.values()), (-1, 2)).T
        levels = system.levels(point)
        values = factors * levels[columns] + offsets
        moved = system.coordinates(filled(levels, columns, values))[columns]
        inside = (system.lower[columns] <= moved) & (moved <= system.upper[columns])
        for at in np.flatnonzero(~(inside & np.isfinite(moved))):
            low, high = (system.levels(each)[columns[at]] for each in (system.lower, system.upper))
            side = "be positive, and " * bool(system.in_logs[columns[at]])
            raise InputError(
                f"The change puts {self.names[columns[at]]} at {values[at]:g}, but it must {side}"
                f"lie between {low:g} and {high:g}."
            )
        # A value that stays must do so exactly, which a logarithm and its inverse would spoil.
        goal = filled(point, columns, np.where(values == levels[columns], point[columns], moved))
        for end, zeros in ((point, levels[columns] == 0), (goal, values == 0)):
            weights = self.names[columns[zeros & (values != levels[columns])]]
            if len(weights) and not self.has_slopes(end):
                raise InputError(
                    f"The equations have no slope where {listing(weights, 3)} is zero, so no path "
                    f"leads to or from there. {BY_DATA}"
                )
        goal[-1] = self.path is not self.system
        return goal[system.parameters]

    def has_slopes(self, point: Floats) -> bool:
        return self.system.at(point).slopes.rows(self.system.equations).is_finite()

    def measure(self, point: Floats) -> Floats:
        return self.kernel.at(point, self.system.ranks(point)).values

    def tangents(self, point: Floats, shifts: pd.DataFrame) -> Floats:
        """How the point moves for `shifts` in the levels of its parameters, a column each."""
        system, columns = self.system, self.system.parameters
        given = shifts.reindex(self.names[columns], fill_value=0).to_numpy()
        given = given / self.units(point)[columns, None]
        linear = Linearisation(system, point)
        moves = -linear.solve(linear.in_parameters @ given)
        moves[columns] = given
        return moves

    def slopes(self, point: Floats, tangents: Floats) -> Floats:
        """Of the outcomes."""
        return self.kernel.at(point, self.system.ranks(point)).times(tangents)

    def fault(self, point: Floats) -> str:
        """The worst constraint or check that fails at `point`, in words; empty if none does."""
        table = residuals.imposed(self.system, point)
        if not table["passed"].all():
            return f"the constraint {residuals.describe(table.iloc[0])}"
        check = residuals.checked_at(self.system, point)
        return check and f"the check {check}"

    def audit(self, point: Floats) -> Audit:
        with self.working():
            self.system.load(point)
            return audit_system(self.system)

    @contextmanager
    def working(self) -> Iterator[None]:
        with self.system.model.restored():
            self.system.model.set_parameters(self._given)
            yield

    def _lowered(self, model: Model, plan: Plan, moving: Sequence[str]) -> System:
        found, free = Members(model), [*dict.fromkeys([*moving, *plan.held]), SHARE]
        variant = copy(model)
        variant.parameters = model.parameters | {name: found[name] for name in free[:-1]}
        variant.parameters[SHARE] = self._scratch.component(SHARE)
        freed = {id(each): each for each in map(found.constraints.__getitem__, plan.freed)}
        variant.checks = [check for check in model.checks if id(check) not in freed]
        if motion := copy(model.motion):
            kept = [n for n, state in enumerate(motion.states) if label(state) not in plan.held]
            for part in ("states", "equations", "start"):
                setattr(motion, part, [getattr(motion, part)[n] for n in kept])
            variant.motion = motion if kept else None
        with ExitStack() as stack:
            for constraint in freed.values():
                if constraint.active:
                    constraint.deactivate()
                    stack.callback(constraint.activate)
            system = System(variant, free)
        equations, unknowns = len(system.equations), len(system.unknowns)
        if plan.held and equations != unknowns:
            raise ModelError(
                f"Holding {listing(plan.held, 3)} and freeing {listing(plan.freed, 3)} leaves "
                f"{equations} equations in {unknowns} unknowns. Free one for each variable held."
            )
        system.require_square()
        require_room(system, "experiments")
        return system
