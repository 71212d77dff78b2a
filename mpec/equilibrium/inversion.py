"""Inversion: fundamentals that are backed out of observed outcomes.

A *fundamental* is a number that the economy takes as given and nobody observes, such as a town's
amenity. For the baseline it is an unknown, and an equation puts an outcome at its observed value.
Everywhere else the fundamental is *held*, and those equations give way.

Where only the ratios of the fundamentals matter, a *normalisation* sets their level. One
observation then follows from the others, as the last of a set of shares does, and is a check.
"""

import math
from collections.abc import Callable, Collection
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.mpec import Complementarity

from mpec.algebra.lowering import evaluate
from mpec.algebra.templates import members_read, templates
from mpec.equilibrium.dimensions import in_order_of, label_text
from mpec.equilibrium.names import index_text, label, members
from mpec.errors import InputError, ModelError, counted, listing, suggestion

NORMALISATIONS: dict[str, Callable[[Any], Any]] = {"geometric mean": pyo.log, "mean": lambda x: x}
IMPLIED = (
    "That observation follows from the others, given the normalisation. So the data must add up "
    "to the model's total, or be in units of its numeraire. If the model has neither, leave the "
    "normalisation out."
)


class Inversion:
    """The declaration that a fundamental is backed out of an observed outcome.

    A solve or an estimate finds the fundamental at which the data are an equilibrium. Stability,
    other equilibria and experiments hold it there, and let the outcome move.

    Args:
        fundamental: A Var or a mutable Param, or a list of members. If only some members of a Var
            are fixed, they keep their values, and so normalise it.
        outcome: A Var or an Expression. A Var is started at the data. Or else a Constraint of your
            own, or a list of them, that states the observations.
        observed: The outcome's values: a Series or a mapping by index, a Param, or a number.
        normalisation: "geometric mean" makes that of the fundamental 1, and "mean" makes it 0.
            Or a Constraint of your own, which may have a member for each year.

    Attributes:
        name: That of the fundamental.
        fundamentals: The members that are backed out.
        observed: The value of each member of the outcome; empty if a Constraint states them.
        constraints: The members that give way when those are held.
        imposed: Those that this declaration adds to the model's equations. Likewise `checks`.
    """

    def __init__(
        self, fundamental: Any, outcome: Any, observed: Any = None, *, normalisation: Any = None
    ) -> None:
        stated = _members_of(fundamental)
        if not stated or not all(map(_can_be_backed_out, stated)):
            raise ModelError(
                f"'{getattr(fundamental, 'name', fundamental)}' cannot be backed out. Declare it "
                "as a Var, or as a Param with mutable=True."
            )
        families = {id(family := each.parent_component()): family for each in stated}
        self.name = listing(family.name for family in families.values())
        self.fundamentals = [each for each in stated if not _is_fixed(each)] or stated
        # Its own constraints are outside the user's model, which so stays the plain equilibrium.
        self._block, self._taken = pyo.ConcreteModel(), stated[0].model()
        normalising = self._normalising(normalisation, stated)
        self.checks: list[Any] = []
        self.observed = ComponentMap()
        if _are_constraints(rows := _members_of(outcome)):
            if observed is not None:
                raise ModelError(
                    f"The inversion of {self.name} has a Constraint, which states the observations "
                    "itself. Give the outcome in its place, or leave `observed` out."
                )
        else:
            with templates():
                rows = self._observations(outcome, observed, stated, normalising)
        self.constraints = [*rows, *normalising]
        self.imposed = [*self._block.component_data_objects(pyo.Constraint, active=True)]

    def _normalising(self, normalisation: Any, stated: list[Any]) -> list[Any]:
        if normalisation is None:
            return []
        if not isinstance(normalisation, str):
            if _are_constraints(rows := _members_of(normalisation)):
                return rows
        elif form := NORMALISATIONS.get(normalisation):
            if normalisation == "mean" and all(_domain(x) is pyo.PositiveReals for x in stated):
                raise ModelError(
                    f"{self.name} is positive, so its mean cannot be 0. Normalise its 'geometric "
                    "mean' instead."
                )
            mean = sum(map(form, stated)) / len(stated)
            return [self._add(f"{self.name}_normalisation", pyo.Constraint(expr=mean == 0))]
        raise ModelError(
            f"The normalisation of {self.name} is '{normalisation}'. Give a Constraint, or a name. "
            f"{suggestion(str(normalisation), NORMALISATIONS)}"
        )

    def _observations(
        self, outcome: Any, observed: Any, stated: list[Any], normalising: list[Any]
    ) -> list[Any]:
        """An equation for each observation. Those that follow from the others are checks."""
        if getattr(outcome, "ctype", None) not in (pyo.Var, pyo.Expression) or observed is None:
            raise ModelError(
                f"To back out {self.name}, give a Var or an Expression of the model, and then its "
                "observed values."
            )
        data = _by_member(outcome, observed)
        family, values = outcome.parent_component(), {k: pyo.value(x) for k, x in data.items()}
        self.observed.update((family[key], value) for key, value in values.items())
        _start_at(family, values)
        form = pyo.log if _suits_logarithms(family, values) else lambda x: x
        if family.is_indexed():
            self._block.observations = keys = pyo.Set(initialize=list(data))
            if getattr(observed, "ctype", None) is not pyo.Param or not observed.is_indexed():
                self._block.observed_values = observed = pyo.Param(keys, initialize=values)
            rows = pyo.Constraint(
                keys, rule=lambda _, *key: form(family[key]) == form(observed[key]), doc=IMPLIED
            )
        else:
            rows = pyo.Constraint(expr=form(family) == form(data[None]), doc=IMPLIED)
        self._add(f"observed_{family.name}", rows)
        for key in self._implied(family, values, stated, normalising):
            rows[key].deactivate()
            self.checks.append(rows[key])
        return members(rows)

    def _implied(
        self, outcome: Any, values: dict[Any, float], stated: list[Any], normalising: list[Any]
    ) -> list[Any]:
        """The observations that the others imply. The largest loses the fewest digits."""
        wanted = (each.index() for each in self.fundamentals)
        absent = [k for k in wanted if k in outcome and not (k in values or _is_fixed(outcome[k]))]
        # Even if the others would imply it, it is more likely to have been lost.
        if absent and len(values) < len(self.fundamentals):
            raise InputError(
                f"{outcome.name} has no observation for {listing(map(index_text, absent), 4)}. "
                f"Give one, or fix {self.name} there."
            )
        implied = [key for key in values if _is_fixed(outcome[key])]
        surplus = len(values) - len(implied) + len(normalising) - len(self.fundamentals)
        free, own = set(map(id, self.fundamentals)), set(map(id, stated))
        groups = [[each.index()] for each in stated if id(each) not in free]
        for row in normalising:
            read = [x.index() for key, x in members_read([row.expr]).items() if key in own]
            groups.append([key for key in read if key in values] or list(values))
        for group in groups:
            if surplus > 0 and (keys := [k for k in group if k in values and k not in implied]):
                implied.append(max(keys, key=lambda key: abs(values[key])))
                surplus -= 1
        if surplus:
            remedy = "Observe more, fix some members, or give a normalisation."
            if surplus > 0:
                remedy = "Leave some out, or match them as moments."
            raise InputError(
                f"{counted(len(values), 'observation')} of {outcome.name} cannot give exactly "
                f"{counted(len(self.fundamentals), 'value')} of {self.name}. {remedy}"
            )
        return implied

    def _add(self, name: str, constraint: Any) -> Any:
        name = name.replace(".", "_")
        while self._taken.component(name) is not None:
            name += "_"
        self._block.add_component(name, constraint)
        return constraint


def require_compatible(inversions: list[Inversion], parameters: Collection[Any]) -> None:
    """Refuse a fundamental that is backed out twice, or is one of the `parameters`."""
    marked, seen = set(map(id, parameters)), set[str]()
    for inversion in inversions:
        if not isinstance(inversion, Inversion):
            raise ModelError(f"{inversion!r} is no inversion. Give a list of mpec.Inversion.")
        if both := [label(each) for each in inversion.fundamentals if id(each) in marked]:
            raise ModelError(
                f"{listing(both, 3)} is backed out of the data, so it cannot be a parameter too. "
                "Take it out of the Model's parameters."
            )
        names = [label(each) for each in (*inversion.fundamentals, *inversion.imposed)]
        if twice := [name for name in names if name in seen]:
            raise ModelError(f"Two inversions have {listing(twice, 3)}. Keep it in one of them.")
        seen.update(names)


def _members_of(given: Any) -> list[Any]:
    listed = given if isinstance(given, list | tuple) else [given]
    return [member for each in listed for member in members(each)]


def _can_be_backed_out(member: Any) -> bool:
    kind = getattr(member, "ctype", None)
    return kind is pyo.Var or (kind is pyo.Param and member.parent_component().mutable)


def _domain(member: Any) -> Any:
    return member.domain if member.is_variable_type() else member.parent_component().domain


def _is_fixed(member: Any) -> bool:
    return bool(getattr(member, "fixed", False))


def _are_constraints(rows: list[Any]) -> bool:
    kinds = {getattr(row, "ctype", None) for row in rows}
    return bool(kinds) and kinds <= {pyo.Constraint, Complementarity}


def _by_member(outcome: Any, observed: Any) -> dict[Any, Any]:
    """The observations by the outcome's own keys, which the data may have as text."""
    keys = {_id(each.index()): each.index() for each in members(outcome)}
    if getattr(observed, "ndim", 1) != 1 or not hasattr(observed, "items"):
        if not isinstance(observed, Real) and getattr(observed, "ctype", None) is not pyo.Param:
            raise InputError(
                f"The observations of {outcome.name} are a {type(observed).__name__}. Give a "
                "Series or a dict, with the outcome's index. A DataFrame's stack() makes one."
            )
        pairs = [(key, observed) for key in keys.values()]
    elif getattr(observed, "ctype", None) is pyo.Param and not observed.is_indexed():
        pairs = [(key, observed) for key in keys.values()]
    else:
        pairs = list(in_order_of(outcome.parent_component(), observed).items())
    found = {}
    for key, item in pairs:
        if (text := _id(key)) not in keys:
            raise InputError(
                f"{outcome.name} is observed at '{text}', which is not in its index. "
                f"{suggestion(text, keys)}"
            )
        value = item(exception=False) if callable(item) else item
        if keys[text] in found or not (isinstance(value, Real) and math.isfinite(value)):
            fault = "given twice" if keys[text] in found else str(value)
            raise InputError(
                f"The observation of {label(outcome.parent_component()[keys[text]])} is {fault}. "
                "Give one finite number."
            )
        found[keys[text]] = item
    return found


def _id(key: Any) -> str:
    return index_text(tuple(map(label_text, key if isinstance(key, tuple) else (key,))))


def _start_at(outcome: Any, values: dict[Any, float]) -> None:
    for key, value in values.items() if outcome.ctype is pyo.Var else ():
        member = outcome[key]
        low, high = member.bounds
        is_outside = (low is not None and value < low) or (high is not None and value > high)
        if is_outside or (member.domain is pyo.PositiveReals and value <= 0):
            raise InputError(
                f"The observation of {label(member)} is {value:g}, which is outside its bounds or "
                "its domain. Correct it, or leave that place out of the model."
            )
        if not member.fixed:
            member.set_value(value, skip_validation=True)


def _suits_logarithms(outcome: Any, values: dict[Any, float]) -> bool:
    """Shares and prices are nearly linear in logs, and a small one then counts as a large does."""
    if min(values.values(), default=0) <= 0:
        return False
    if outcome.ctype is pyo.Var:
        return all(outcome[key].domain is pyo.PositiveReals for key in values)
    return bool(np.all(evaluate([outcome[key] for key in values]) > 0))
