"""What an experiment measures, and how that compares with the baseline.

An *outcome* is a Pyomo expression: a *total*, or the value of a family at one place. The *summary*
is the user's further numbers, from the outcomes before and after. A *comparison* is one vector:
the change in every outcome, then every percentage change, then the summary. The *base* of a
percentage is the outcome's own baseline, unless it is `Relative` to another expression.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.arrays import Flags, Floats
from mpec.audit.findings import Finding
from mpec.equilibrium.dimensions import Layout
from mpec.equilibrium.model import Model
from mpec.equilibrium.names import index_text
from mpec.errors import InputError
from mpec.experiments.change import require_alike

Stated: TypeAlias = Mapping[str, Any] | Callable[[Any], Mapping[str, Any]] | None
Values: TypeAlias = dict[str, Any]
Summary: TypeAlias = Callable[[Values, Values], Mapping[str, float]]


@dataclass(frozen=True)
class Relative:
    """An outcome whose percentage is taken of another expression's baseline value.

    Attributes:
        outcome: An expression or a family, such as utility. The tables show its levels.
        base: What its change is a share of, such as real income: one expression, or a family with
            a member for each of the outcome's.
    """

    outcome: Any
    base: Any


class Sampling(Protocol):
    """An estimate's sampling error, as it moves the outcomes before and after."""

    def variation(self, function: Callable[[Floats, Floats], Floats]) -> Floats:
        """A row for each number that `function` gives of the two, which is linear in them."""

    def through(
        self, function: Callable[[Floats], Floats], numbers: Floats, variation: Floats
    ) -> Floats:
        """The variation of a `function` of `numbers`, which is applied to each column."""

    def interval(self, numbers: Floats, variation: Floats) -> tuple[Floats, Floats]: ...


class Outcomes:
    """The outcomes of a model, in a fixed order.

    `keys` are a name and an id for each; the id is None for a total. A measurement has a row for
    each, and then one for each base that is not the outcome itself. `bases` has the row of each
    outcome's base. `zeros` flags the rows whose baseline is zero but for rounding, of which there
    is no percentage.
    """

    def __init__(self, model: Model, stated: Stated, summary: Summary | None) -> None:
        self._model, self._stated, self._summary = model, stated, summary
        families = self._families(model)
        plain = {name: _outcome(each) for name, each in families.items()}
        self.layout = Layout.of({k: x for k, x in plain.items() if _is_indexed(x)}, model.pyomo)
        self.keys = list(members := _members(families))
        if not self.keys:
            raise InputError("There are no outcomes to measure. Give some by name.")
        relative = [n for n, each in enumerate(members.values()) if isinstance(each, Relative)]
        self.relative = tuple(dict.fromkeys(self.keys[n][0] for n in relative))
        self.bases = np.arange(len(self.keys))
        self.bases[relative] = len(self.keys) + np.arange(len(relative))
        self.zeros: Flags = np.zeros(len(self.keys) + len(relative), bool)
        self.totals = {name: n for n, (name, place) in enumerate(self.keys) if place is None}
        by_place: dict[str, dict[str, int]] = {}
        for number, (name, place) in enumerate(self.keys):
            if place is not None:
                by_place.setdefault(name, {})[place] = number
        self.columns = {name: pd.Series(at).rename_axis("id") for name, at in by_place.items()}

    def expressions(self, model: Model) -> dict[str, Any]:
        """The rows of a measurement, in the baseline's model or in one with other data."""
        found = _members(self._families(model))
        require_alike(*([_name(key) for key in keys] for keys in (self.keys, found)))
        stated = {_name(key): found[key] for key in self.keys}
        if sum(isinstance(x, Relative) for x in stated.values()) != len(self.zeros) - len(stated):
            raise InputError(
                "The model on other data measures its outcomes in another way, so the two cannot "
                "be compared. Change only its data, and solve another form as a run of its own."
            )
        rows = {name: _outcome(each) for name, each in stated.items()}
        rows |= {f"the base of {k}": x.base for k, x in stated.items() if isinstance(x, Relative)}
        return {name: self._namesake(each, model) for name, each in rows.items()}

    def _namesake(self, member: Any, model: Model) -> Any:
        """A function of the model may ignore it, and give the baseline's own components."""
        ours = self._model.pyomo.model()
        if model.pyomo.model() is ours or not hasattr(member, "parent_block"):
            return member
        found = model.pyomo.find_component(member) if member.model() is ours else None
        return member if found is None else found

    def by_name(self, values: Floats) -> Values:
        columns = {
            name: pd.Series(values[at.to_numpy()], at.index, copy=False)
            for name, at in self.columns.items()
        }
        return columns | {name: float(values[at]) for name, at in self.totals.items()}

    def summary(self, before: Floats, after: Floats) -> Mapping[str, float]:
        return self._summary(self.by_name(before), self.by_name(after)) if self._summary else {}

    def percent(self, before: Floats, after: Floats) -> Floats:
        base = np.where(self.zeros | (before == 0), np.nan, np.abs(before))[self.bases]
        return 100 * (after - before)[: len(base)] / base

    def compare(
        self, before: Floats, after: Floats, summary: Mapping[str, float] | None = None
    ) -> Floats:
        with np.errstate(all="ignore"):
            summary = self.summary(before, after) if summary is None else summary
            change, further = (after - before)[: len(self.keys)], np.array([*summary.values()])
            return np.concatenate([change, self.percent(before, after), further.astype(float)])

    def __getstate__(self) -> dict[str, Any]:
        """A result holds these, and must be pickled without the user's model and functions."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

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
        return {name: _found_in(model, name, each) for name, each in stated.items()}


@dataclass(frozen=True)
class Comparison:
    """A counterfactual beside its baseline, as a vector of `numbers` and as tables.

    `before` and `after` are measurements. `variation` is that of the numbers by `sampling`, and
    `notes` qualify their intervals. `switches` tells of the pairs that switched, and `cautions` of
    the bases of its percentages.
    """

    outcomes: Outcomes
    before: Floats
    after: Floats
    numbers: Floats
    summary_names: tuple[str, ...]
    variation: Floats | None
    sampling: Sampling | None
    notes: tuple[str, ...]
    switches: tuple[str, ...] = ()
    cautions: tuple[Finding, ...] = ()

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
        first = 2 * len(self.outcomes.keys)
        columns = {"value": self.numbers} | self._ends(self.numbers, self.variation)
        names = pd.Index(self.summary_names, name="name")
        return pd.DataFrame({name: column[first:] for name, column in columns.items()}, names)

    def statistics(
        self, function: Callable[[Values], Mapping[Any, float]], backwards: bool
    ) -> pd.DataFrame:
        def named(before: Floats, after: Floats) -> Mapping[Any, float]:
            ends = (after, before) if backwards else (before, after)
            return function(self.outcomes.by_name(self.outcomes.percent(*ends)))

        def numbers(before: Floats, after: Floats) -> Floats:
            return np.array(list(named(before, after).values()), float)

        values = pd.Series(named(self.before, self.after), dtype=float)
        variation = self.sampling.variation(numbers) if self.sampling else None
        return values.to_frame("value").assign(**self._ends(values.to_numpy(), variation))

    @property
    def headlines(self) -> dict[str, int]:
        """The place among the numbers of each total's percentage, and of each of the summary."""
        count = len(self.outcomes.keys)
        totals = {f"{name}_pct": count + at for name, at in self.outcomes.totals.items()}
        return totals | {name: 2 * count + at for at, name in enumerate(self.summary_names)}

    def table(self) -> pd.DataFrame:
        """A row for each outcome."""
        count, ends = len(self.outcomes.keys), self._ends(self.numbers, self.variation)
        parts = {"change": slice(count), "pct": slice(count, 2 * count)}
        before = self.before[:count]
        columns = {"baseline": before, "value": before + self.numbers[:count]}
        columns |= {name: self.numbers[part] for name, part in parts.items()}
        for name, part in parts.items():
            columns |= {f"{name}_{end}": values[part] for end, values in ends.items()}
        return pd.DataFrame(columns)

    def _ends(self, numbers: Floats, variation: Floats | None) -> dict[str, Floats]:
        if self.sampling is None or variation is None:
            return {}
        with np.errstate(invalid="ignore"):
            lower, upper = self.sampling.interval(numbers, variation)
        return {"lower": lower, "upper": upper}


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
        outcome = _outcome(each)
        members = {i: outcome[i] for i in outcome} if _is_indexed(outcome) else {None: outcome}
        if isinstance(each, Relative):
            members = {i: Relative(x, _base(name, each.base, i)) for i, x in members.items()}
        found |= {(name, _place(index)): member for index, member in members.items()}
    return found


def _outcome(stated: Any) -> Any:
    return stated.outcome if isinstance(stated, Relative) else stated


def _base(name: str, base: Any, index: Any) -> Any:
    if not _is_indexed(base):
        return base
    if index not in base:
        raise InputError(
            f"The base of the outcome '{_name((name, _place(index)))}' is a family with no such "
            "member. Give one expression, or a family with the outcome's indices."
        )
    return base[index]


def _found_in(model: Model, name: str, stated: Any) -> Any:
    """The same components in a model with other data."""
    if isinstance(stated, Relative):
        return Relative(_found_in(model, name, stated.outcome), _found_in(model, name, stated.base))
    if not hasattr(stated, "parent_block"):
        raise InputError(
            f"The outcome '{name}' is no component, so it cannot be found in the model with "
            "other data. Give the outcomes as a function of the Pyomo model."
        )
    return model.pyomo.find_component(stated)


def _place(index: Any) -> str | None:
    return None if index is None else index_text(index)


def _name(key: tuple[str, str | None]) -> str:
    return key[0] if key[1] is None else f"{key[0]}[{key[1]}]"
