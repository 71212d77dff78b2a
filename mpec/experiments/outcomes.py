"""What an experiment measures, and the numbers that compare it with the baseline."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.arrays import Flags, Floats
from mpec.equilibrium.model import Model
from mpec.equilibrium.names import index_text
from mpec.errors import InputError
from mpec.experiments.blend import require_alike

Stated: TypeAlias = Mapping[str, Any] | Callable[[Any], Mapping[str, Any]] | None
Values: TypeAlias = dict[str, Any]
Summary: TypeAlias = Callable[[Values, Values], Mapping[str, float]]

# For the slopes of a summary, in standard errors.
NUDGE = 1e-4


class Outcomes:
    """`keys` are a name and an id for each outcome; the id is None for a total.

    A comparison is one vector: every change, then every percentage, then the summary.
    `zeros` are those whose baseline is zero but for rounding, which have no percentage.
    """

    def __init__(self, model: Model, stated: Stated, summary: Summary | None) -> None:
        self._model, self._stated, self._summary = model, stated, summary
        self.keys = list(self._members(model))
        if not self.keys:
            raise InputError("There are no outcomes to measure. Give some by name.")
        self.zeros: Flags = np.zeros(len(self.keys), bool)
        self.totals = {name: n for n, (name, place) in enumerate(self.keys) if place is None}
        by_place: dict[str, dict[str, int]] = {}
        for number, (name, place) in enumerate(self.keys):
            if place is not None:
                by_place.setdefault(name, {})[place] = number
        self.columns = {name: pd.Series(at).rename_axis("id") for name, at in by_place.items()}

    def expressions(self, model: Model) -> dict[str, Any]:
        """In the order of `keys`, in the baseline's model or in one with other data."""
        found = self._members(model)
        require_alike(*([_name(key) for key in keys] for keys in (self.keys, found)))
        return {_name(key): found[key] for key in self.keys}

    def by_name(self, values: Floats) -> Values:
        columns = {name: pd.Series(values[at], at.index) for name, at in self.columns.items()}
        return columns | {name: float(values[at]) for name, at in self.totals.items()}

    def summary(self, before: Floats, after: Floats) -> Mapping[str, float]:
        return self._summary(self.by_name(before), self.by_name(after)) if self._summary else {}

    def compare(self, before: Floats, after: Floats) -> Floats:
        with np.errstate(all="ignore"):
            base = np.where(self.zeros | (before == 0), np.nan, np.abs(before))
            percent = 100 * (after - before) / base
            summary = np.array(list(self.summary(before, after).values()), float)
            return np.concatenate([after - before, percent, summary])

    def slopes(self, before: Floats, after: Floats, moves: tuple[Floats, Floats]) -> Floats:
        """Of the comparison, for the `moves` of both, a column each. A count has none."""
        first, second = (NUDGE * each.T for each in moves)
        slopes = np.zeros((len(self.compare(before, after)), len(first)))
        for column, (old, new) in enumerate(zip(first, second, strict=True)):
            ends = self.compare(before + old, after + new), self.compare(before - old, after - new)
            slopes[:, column] = (ends[0] - ends[1]) / (2 * NUDGE)
        counts = [isinstance(x, int | np.integer) for x in self.summary(before, after).values()]
        slopes[2 * len(before) + np.flatnonzero(counts)] = np.nan
        return slopes

    def _members(self, model: Model) -> dict[tuple[str, str | None], Any]:
        found: dict[tuple[str, str | None], Any] = {}
        for name, each in self._by_name(model).items():
            if isinstance(each, Mapping) or (hasattr(each, "is_indexed") and each.is_indexed()):
                found |= {(name, _place(index)): each[index] for index in each}
            else:
                found[name, None] = each
        return found

    def _by_name(self, model: Model) -> Mapping[str, Any]:
        stated = self._stated
        if stated is None:
            marked = set(map(id, model.parameters.values()))
            families = [*model.pyomo.component_objects(pyo.Var, active=True)]
            families += {
                id(v.parent_component()): v.parent_component() for v in model.variables()
            }.values()
            return model.moments | {
                family.name: family
                for family in families
                if any(not v.fixed and id(v) not in marked for v in family.values())
            }
        if callable(stated):
            return stated(model.pyomo)
        if not isinstance(stated, Mapping):
            raise InputError('Give the outcomes by name, such as {"wage": m.wage}.')
        if model is self._model:
            return stated
        for name in (name for name, each in stated.items() if not hasattr(each, "parent_block")):
            raise InputError(
                f"The outcome '{name}' is no component, so it cannot be found in the model with "
                "other data. Give the outcomes as a function of the Pyomo model."
            )
        return {name: model.pyomo.find_component(each) for name, each in stated.items()}


def joined(places: Mapping[str, Any], totals: Mapping[str, Any]) -> dict[str, Any]:
    """Outcomes by place and in total. Where both have a name, the total has the index None."""
    both = {
        name: {index: column[index] for index in column} | {None: totals[name]}
        for name, column in places.items()
        if name in totals
    }
    return {**places, **totals, **both}


def _place(index: Any) -> str | None:
    return None if index is None else index_text(index)


def _name(key: tuple[str, str | None]) -> str:
    return key[0] if key[1] is None else f"{key[0]}[{key[1]}]"
