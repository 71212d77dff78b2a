"""What an experiment measures, and how that compares with the baseline.

An *outcome* is a Pyomo expression: a *total*, or the value of a family at one place. The *summary*
is the user's further numbers, from the outcomes before and after. A *comparison* is one vector:
the change in every outcome, then every percentage change, then the summary.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.algebra import Evaluation
from mpec.arrays import Flags, Floats
from mpec.equilibrium.dimensions import Layout
from mpec.equilibrium.linearisation import Linearisation
from mpec.equilibrium.model import Model
from mpec.equilibrium.names import index_text
from mpec.equilibrium.residuals import ROUNDING, Rows
from mpec.equilibrium.system import System
from mpec.errors import InputError
from mpec.estimation.local_optimum import REMAINING_SHARE
from mpec.experiments.change import require_alike
from mpec.solvers.linear import SingularMatrix

Stated: TypeAlias = Mapping[str, Any] | Callable[[Any], Mapping[str, Any]] | None
Values: TypeAlias = dict[str, Any]
Summary: TypeAlias = Callable[[Values, Values], Mapping[str, float]]

# The step of the central differences of a comparison, in standard errors.
DIFFERENCE_STEP = 1e-4
# The equations are put off in several random ways, as their effects may cancel in one.
ZERO_PROBES = 4
# A Jacobian that gives a row less than this share of its wide size may miss a constant in it.
HIDDEN_SHARE = 0.01


class Outcomes:
    """The outcomes of a model, in a fixed order.

    `keys` are a name and an id for each; the id is None for a total. `zeros` flags those whose
    baseline is zero but for rounding, which have no percentage.
    """

    def __init__(self, model: Model, stated: Stated, summary: Summary | None) -> None:
        self._model, self._stated, self._summary = model, stated, summary
        families = self._families(model)
        self.layout = Layout.of({k: x for k, x in families.items() if _is_indexed(x)}, model.pyomo)
        self.keys = list(_members(families))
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
        found = _members(self._families(model))
        require_alike(*([_name(key) for key in keys] for keys in (self.keys, found)))
        return {_name(key): self._namesake(found[key], model) for key in self.keys}

    def _namesake(self, member: Any, model: Model) -> Any:
        """A function of the model may ignore it, and give the baseline's own components."""
        ours = self._model.pyomo.model()
        if model.pyomo.model() is ours or not hasattr(member, "parent_block"):
            return member
        found = model.pyomo.find_component(member) if member.model() is ours else None
        return member if found is None else found

    def _values(self, values: Floats) -> Values:
        columns = {name: pd.Series(values[at], at.index) for name, at in self.columns.items()}
        return columns | {name: float(values[at]) for name, at in self.totals.items()}

    def summary(self, before: Floats, after: Floats) -> Mapping[str, float]:
        return self._summary(self._values(before), self._values(after)) if self._summary else {}

    def compare(self, before: Floats, after: Floats) -> Floats:
        with np.errstate(all="ignore"):
            base = np.where(self.zeros | (before == 0), np.nan, np.abs(before))
            percent = 100 * (after - before) / base
            summary = np.array(list(self.summary(before, after).values()), float)
            return np.concatenate([after - before, percent, summary])

    def derivatives(self, before: Floats, after: Floats, moves: tuple[Floats, Floats]) -> Floats:
        """How the comparison moves with the `moves` of both, a column each; NaN for a count."""
        first, second = (DIFFERENCE_STEP * each.T for each in moves)
        found = np.zeros((len(self.compare(before, after)), len(first)))
        for column, (old, new) in enumerate(zip(first, second, strict=True)):
            ends = self.compare(before + old, after + new), self.compare(before - old, after - new)
            found[:, column] = (ends[0] - ends[1]) / (2 * DIFFERENCE_STEP)
        counts = [isinstance(x, int | np.integer) for x in self.summary(before, after).values()]
        found[2 * len(before) + np.flatnonzero(counts)] = np.nan
        return found

    def _families(self, model: Model) -> Mapping[str, Any]:
        stated = self._stated
        if stated is None:
            return model.moments | unknown_families(model)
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


@dataclass(frozen=True)
class Comparison:
    """A counterfactual beside its baseline, as a vector of `numbers` and as tables.

    `variation` has a row for each number and is linear in them. `interval` turns the two into
    lower and upper ends, and `notes` qualify those. `switches` tells of the pairs that switched.
    """

    outcomes: Outcomes
    before: Floats
    numbers: Floats
    summary_names: tuple[str, ...]
    variation: Floats | None
    interval: Callable[[Floats, Floats], tuple[Floats, Floats]] | None
    notes: tuple[str, ...]
    switches: tuple[str, ...] = ()

    def places(self) -> pd.DataFrame:
        table, columns = self.table(), dict[str, pd.Series]()
        for name, at in self.outcomes.columns.items():
            rows = table.iloc[at.to_numpy()].set_axis(at.index)
            columns |= {f"{name}_pct": rows["pct"], f"{name}_baseline": rows["baseline"]}
            columns[name] = rows["value"]
            columns |= {f"{name}_{end}": rows[end] for end in rows if end.startswith("pct_")}
        ids = [place for at in self.outcomes.columns.values() for place in at.index]
        places = pd.DataFrame(columns, pd.Index(list(dict.fromkeys(ids)), name="id"))
        return self.outcomes.layout.describing(places)

    def totals(self) -> pd.DataFrame:
        totals = self.outcomes.totals
        return self.table().iloc[list(totals.values())].set_axis(pd.Index(totals, name="name"))

    def summary(self) -> pd.DataFrame:
        columns = {name: column[2 * len(self.before) :] for name, column in self._ends().items()}
        values = {"value": self.numbers[2 * len(self.before) :]}
        return pd.DataFrame(values | columns, pd.Index(self.summary_names, name="name"))

    def table(self) -> pd.DataFrame:
        """A row for each outcome."""
        count, ends = len(self.before), self._ends()
        parts = {"change": slice(count), "pct": slice(count, 2 * count)}
        columns = {"baseline": self.before, "value": self.before + self.numbers[:count]}
        columns |= {name: self.numbers[part] for name, part in parts.items()}
        for name, part in parts.items():
            columns |= {f"{name}_{end}": values[part] for end, values in ends.items()}
        return pd.DataFrame(columns)

    def _ends(self) -> dict[str, Floats]:
        if self.interval is None or self.variation is None:
            return {}
        with np.errstate(invalid="ignore"):
            lower, upper = self.interval(self.numbers, self.variation)
        return {"lower": lower, "upper": upper}


def zero_outcomes(system: System, point: Floats, at: Evaluation) -> Flags:
    """Which outcomes `at` an equilibrium are zero but for rounding, and not small by their units.

    An outcome's size is that of its own terms, and how far it would move were each equation off by
    its size.
    """
    rows = Rows.imposed(system := system.piece_at(point), point, ROUNDING)
    try:
        solve = Linearisation(system, point).solve
        step = solve(-rows.at.values[:, None])
    except SingularMatrix:
        return at.values == 0
    probes = np.random.default_rng(0).standard_normal((len(rows.sizes), ZERO_PROBES))
    with np.errstate(all="ignore"):
        own = abs(at.blocked_jacobian) @ np.where(system.in_logs, 1, np.abs(point))
        # What one more Newton step would leave is free of the solver's error.
        left = np.abs(at.values + at.times(step)[:, 0])

        def is_zero(sizes: Floats) -> Flags:
            whole = own + np.abs(at.times(solve(sizes[:, None] * probes))).max(axis=1)
            rounding = ROUNDING * np.nan_to_num(whole, posinf=0)
            return (at.values == 0) | (left <= REMAINING_SHARE * np.abs(at.values) + rounding)

        zeros = is_zero(sizes := rows.sizes.copy())
        if (is_zero(rows.wide_sizes) & ~zeros).any():  # Only then are the slow terms needed.
            for row in np.flatnonzero(sizes < HIDDEN_SHARE * rows.wide_sizes).tolist():
                sizes[row] = max(sizes[row], min(rows.terms(row), rows.wide_sizes[row]))
            zeros |= is_zero(sizes)
    return zeros


def joined(places: Mapping[str, Any], totals: Mapping[str, Any]) -> dict[str, Any]:
    """Outcomes by place and in total. Where both have a name, the total has the index None."""
    both = {
        name: {index: column[index] for index in column} | {None: totals[name]}
        for name, column in places.items()
        if name in totals
    }
    return {**places, **totals, **both}


def unknown_families(model: Model) -> dict[str, Any]:
    """The Vars that have an unknown, by name. They are the outcomes if none are stated."""
    unknown = set(map(id, model.unknowns()))
    families = [*model.pyomo.component_objects(pyo.Var, active=True)]
    families += {id(v.parent_component()): v.parent_component() for v in model.variables()}.values()
    return {
        family.name: family
        for family in families
        if not unknown.isdisjoint(map(id, family.values()))
    }


def _is_indexed(outcome: Any) -> bool:
    return isinstance(outcome, Mapping) or (hasattr(outcome, "is_indexed") and outcome.is_indexed())


def _members(families: Mapping[str, Any]) -> dict[tuple[str, str | None], Any]:
    found: dict[tuple[str, str | None], Any] = {}
    for name, each in families.items():
        if _is_indexed(each):
            found |= {(name, _place(index)): each[index] for index in each}
        else:
            found[name, None] = each
    return found


def _place(index: Any) -> str | None:
    return None if index is None else index_text(index)


def _name(key: tuple[str, str | None]) -> str:
    return key[0] if key[1] is None else f"{key[0]}[{key[1]}]"
