"""What an experiment changes, and which members of a model its names stand for.

A number is *given* if the equilibrium takes it as it is: a parameter, a fixed Var or a mutable
Param. To *hold* an unknown is to make it given, and it *frees* a constraint, which is left out.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from math import isfinite, isinf
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.algebra.selection import LeafValues
from mpec.algebra.templates import members_read
from mpec.equilibrium.model import Model
from mpec.equilibrium.names import flatten, label, labelled, labels, members, named_members, select
from mpec.errors import InputError, listing
from mpec.experiments.entries import entries_of

Entries: TypeAlias = Mapping[str, Any] | pd.Series | pd.DataFrame
Hold: TypeAlias = str | Sequence[str] | Mapping[str, str | None]


@dataclass(frozen=True, kw_only=True)
class Change:
    """A difference from the baseline. A family's name, such as `barrier`, stands for every member.

    A family may have a number, a dict or a Series by member, or a DataFrame: either wide, or with
    a column for each index and one of values. Members that it leaves out stay as they are.

    Attributes:
        set: New values for parameters, fixed Vars, mutable Params or variables that are held.
        scale: Factors to multiply them by.
        add: Amounts to add to them.
        hold: Variables that stay at their baseline values, each with the name of the constraint
            that it frees. A state of the law of motion frees its own law, so its name is enough.
        data: The same model built on other data, such as another map. Its parameters are given
            the baseline's values.
    """

    set: Entries = field(default_factory=dict)
    scale: Entries = field(default_factory=dict)
    add: Entries = field(default_factory=dict)
    hold: Hold = ()
    data: Model | None = None


class Move(NamedTuple):
    """A change in one number: to `factor` times the baseline's value, plus `offset`."""

    factor: float
    offset: float


class Plan(NamedTuple):
    """Changes with their names resolved: `held` variables, and the constraints `freed` for them."""

    moves: dict[str, Move]
    held: tuple[str, ...]
    freed: tuple[str, ...]
    data: Model | None
    idle: frozenset[str] = frozenset()  # The moves that leave a zero as it is.


BY_DATA = "To open or close a route, build the model with the new value and give it as `data`."


class Members:
    """A model's `given` numbers, `unknowns` and `constraints`, by name.

    They have these `values`, or else those in the Pyomo model.
    """

    def __init__(self, model: Model, values: LeafValues | None = None) -> None:
        self._model, self._values = model, values or LeafValues()
        fixed = [v for v in model.pyomo.component_data_objects(pyo.Var) if v.fixed]
        variables, unfixed = labelled([*model.variables(), *fixed]), set(map(id, model.unfixed()))
        self._given = {name: leaf for name, leaf in variables.items() if id(leaf) not in unfixed}
        self._given |= model.parameters
        self.unknowns = {name: v for name, v in variables.items() if name not in self._given}
        self._leaves = self._given | self.unknowns
        # A model may have millions of members of Params, so a family is listed once it is named.
        self._unlisted = {p.name: p for p in model.pyomo.component_objects(pyo.Param) if p.mutable}
        self._rows = [*model.checks, *model.constraints()]
        # What every change holds.
        self._fundamentals = set(labels(x for each in model.inversions for x in each.fundamentals))

    def __getitem__(self, name: str) -> Any:
        if name not in self._leaves:
            self._list(name)
        return self._leaves[name]

    @property
    def given(self) -> dict[str, Any]:
        self._list(None)
        return self._given

    @cached_property
    def constraints(self) -> dict[str, Any]:
        return labelled(self._rows)

    @cached_property
    def _observations(self) -> list[str]:
        """What gives way for the fundamentals."""
        freed = labels(row for each in self._model.inversions for row in each.constraints)
        return [name for name in freed if name in self.constraints]

    @cached_property
    def _observed(self) -> set[int]:
        """The ids of all that the observations read."""
        return set(members_read(self.constraints[name] for name in self._observations))

    def _list(self, name: str | None) -> None:
        """Add the Params that `name` may stand for, or else all of them."""
        ranks = {id(rank) for each in self._model.rankings for rank in members(each.rank)}
        for family in list(self._unlisted):
            if name is None or name.startswith(family) or family.startswith(name):
                found = named_members({family: self._unlisted.pop(family)})
                listed = {key: member for key, member in found if id(member) not in ranks}
                self._given |= listed
                self._leaves |= listed

    def _family(self, name: str, kind: str) -> list[str]:
        self._list(name)
        with suppress(InputError):
            return select(name, self._leaves, kind)
        self._list(None)  # For a suggestion.
        return select(name, self._leaves, kind)

    def plan(self, changes: Iterable[Change]) -> Plan:
        """The changes together. Two may scale or add to one number, but only one may set it."""
        changes = list(changes)
        for change in changes:
            if not isinstance(change, Change):
                raise InputError(f"{change!r} is no change. Give one as mpec.Change(set={{...}}).")
            if not isinstance(change.data, Model | None):
                raise InputError(
                    f"The data of a change are a {type(change.data).__name__}. Give an mpec.Model, "
                    "with the same parameters as the baseline's."
                )
        holds = [self.held(change.hold) for change in changes]
        holds.append((list(self._fundamentals), self._observations))
        held = tuple(sorted({name for variables, _ in holds for name in variables}))
        freed = tuple(sorted({name for _, constraints in holds for name in constraints}))
        moves: dict[str, Move] = {}
        for change in changes:
            for name, value in self._numbers(change.set, held).items():
                if moves.setdefault(name, Move(0, value)).offset != value:
                    raise InputError(f"'{name}' is set to two values at once. Keep one.")
        for change in changes:
            for name, value in self._numbers(change.scale, held).items():
                factor, offset = moves.get(name, (1, 0))
                moves[name] = Move(factor * value, offset * value)
        for change in changes:
            for name, value in self._numbers(change.add, held).items():
                factor, offset = moves.get(name, (1, 0))
                moves[name] = Move(factor, offset + value)
        leaves = list(map(self._leaves.__getitem__, moves))
        if not self._observed.isdisjoint(map(id, leaves)):
            self._require_effect(moves, freed)
        values = self._values.of(leaves)
        idle = frozenset(name for name in compress(moves, values == 0) if moves[name].offset == 0)
        for name in list(compress(moves, np.isinf(values))):
            if moves.pop(name).factor <= 0:  # Any other move leaves it infinite.
                raise InputError(f"No path leads from the infinite '{name}' to a number. {BY_DATA}")
        data = {id(change.data): change.data for change in changes if change.data is not None}
        if len(data) > 1:
            raise InputError("Two changes each bring other data. Put both into one model.")
        return Plan(moves, held, freed, next(iter(data.values()), None), idle)

    def _require_effect(self, moved: Iterable[str], freed: Collection[str]) -> None:
        """Refuse to change an observation, which gives way in every experiment."""
        data = [name for name in moved if id(self._given.get(name)) in self._observed]
        if not (data := [name for name in data if name not in self._model.parameters]):
            return
        read = members_read(self.constraints[name] for name in self.constraints.keys() - set(freed))
        if idle := [name for name in data if id(self[name]) not in read]:
            raise InputError(
                f"Only an inversion reads {listing(idle, 3)}, and experiments hold what that backs "
                "out. Change the fundamental instead, or solve the model again on the new data."
            )

    def changeable(self, name: str, held: Collection[str]) -> list[str]:
        """The members that `name` stands for, each of which must be given or `held`."""
        if name in self._given or (name in self.unknowns and name in held):
            return [name]
        for constant in self._model.pyomo.component_objects(pyo.Param):
            if not constant.mutable and f"{name}.".startswith(f"{constant.name}."):
                raise InputError(
                    f"'{constant.name}' is a constant of the model, so it cannot be changed. Make "
                    "it a Param with mutable=True, or build the model on other data."
                )
        chosen, held = self._family(name, "parameter or variable"), set(held)
        if loose := [each for each in chosen if each not in self._given and each not in held]:
            raise InputError(
                f"The equilibrium determines {listing(loose, 3)}, so it cannot simply be changed. "
                "Hold it too, or change a parameter."
            )
        return chosen

    def _numbers(self, entries: Entries, held: Sequence[str]) -> dict[str, float]:
        flat, is_held = entries_of(entries, self._model.pyomo), set(held)
        for name, value in flat.items():
            is_number = type(value) is float or (
                not isinstance(value, bool) and isinstance(value, Real)
            )
            if not (is_number and isfinite(value)):
                remedy = f" {BY_DATA}" if isinstance(value, Real) and isinf(value) else ""
                raise InputError(
                    f"The change in '{name}' is {value!r}. Give a finite number.{remedy}"
                )
        return {
            member: float(flat.get(member, value))
            for name, value in flat.items()
            for member in self.changeable(name, is_held)
        }

    def held(self, hold: Hold) -> tuple[list[str], list[str]]:
        """The variables that a `hold` names, and the constraints that it frees."""
        hold = [hold] if isinstance(hold, str) else hold
        pairs = flatten(hold) if isinstance(hold, Mapping) else dict.fromkeys(hold)
        variables, constraints = [], []
        for name, equation in pairs.items():
            family = self._family(name, "variable")
            if not (chosen := [each for each in family if each in self.unknowns]):
                raise InputError(f"'{name}' is given already, so there is no need to hold it.")
            variables += chosen
            constraints += self._laws(chosen) if equation is None else self._own(equation, family)
        return variables, constraints

    def _laws(self, states: list[str]) -> list[str]:
        motion = self._model.motion
        pairs = zip(motion.states, motion.equations, strict=True) if motion else ()
        laws = {label(state): label(law) for state, law in pairs}
        states = [name for name in states if name not in self._fundamentals]
        for name in (name for name in states if name not in laws):
            family = self[name].parent_component().name
            raise InputError(
                f"To hold {family}, some constraint must give way. Name it, as in "
                f'hold = {{"{family}": "its_constraint"}}.'
            )
        return [laws[name] for name in states]

    def _own(self, equation: str, variables: list[str]) -> list[str]:
        """The members of `equation` with the indices of the variables, or else all of it."""
        chosen = select(str(equation), self.constraints, "constraint")
        indices = {self[name].index() for name in variables}
        return [name for name in chosen if self.constraints[name].index() in indices] or chosen


def require_alike(names: Iterable[str], others: Iterable[str]) -> None:
    """Refuse other data that do not give the model the same members."""
    if odd := sorted(set(names) ^ set(others)):
        raise InputError(
            f"Only one of the two sets of data gives the model {listing(odd, 4)}. An experiment "
            "can change the numbers, but must keep the same places, variables and equations."
        )
