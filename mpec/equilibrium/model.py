"""What a user declares about an ordinary Pyomo model, and what such a model may hold.

A *leaf* is a member of a Var or of a mutable Param. Whatever is active in a Pyomo model is either
honoured or refused by name, in `require_supported`.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from itertools import chain, compress
from numbers import Real
from typing import Any, Self

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.piecewise import PiecewiseData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import UnaryFunctionExpression
from pyomo.mpec import Complementarity

from mpec.algebra.evaluator import Evaluator, Given
from mpec.algebra.lowering import Lowerings
from mpec.algebra.symbols import Kind
from mpec.algebra.templates import left_side, members_read
from mpec.equilibrium.inversion import Inversion, require_compatible
from mpec.equilibrium.names import label, labelled, members, named_members, spread
from mpec.errors import InputError, ModelError, listing

CONDITIONS = (pyo.Constraint, Complementarity)
HONOURED = {pyo.Block, pyo.Var, pyo.Param, pyo.Expression, pyo.Objective, *CONDITIONS}
# These state no condition by themselves. Wherever a constraint uses one, it is judged there.
DECLARATIONS = {
    *(pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.BuildAction, pyo.BuildCheck),
    *(pyo.BooleanVar, pyo.ExternalFunction, pyo.Suffix),
}
# Likewise, from packages that are slow to import.
OTHER_DECLARATIONS = {"pyomo.dae.contset.ContinuousSet", "pyomo.network.port.Port"}
# A Suffix only passes notes to and from a solver, except that these declare special ordered sets.
CONDITIONS_IN_SUFFIXES = {"sosno", "ref"}

_DISCRETISE = "Discretise the model first, as with TransformationFactory('dae.finite_difference')."
_SMOOTH = "It makes a discrete choice, and mpec needs smooth equations. Use a smooth function"
REMEDIES = {
    "SOSConstraint": f"{_SMOOTH}, or deactivate it.",
    "Disjunct": f"{_SMOOTH}, or solve each case as a model of its own.",
    "Disjunction": f"{_SMOOTH}, or solve each case as a model of its own.",
    "DerivativeVar": _DISCRETISE,
    "Integral": _DISCRETISE,
    "Arc": "Expand it first, with TransformationFactory('network.expand_arcs').",
}


class LawOfMotion:
    """The dynamics that say which equilibrium the economy reaches, and whether it would stay there.

    Out of equilibrium the state drifts towards F, d state/dt = F − state, while every other
    equation holds.

    Args:
        state: The Var that moves.
        equation: A Constraint over the same index, written `state[i] == F` or
            `log(state[i]) == log(F)`.
        start: Where the state sets out: a Param, a mapping or a number. By default, its values now.
    """

    def __init__(self, state: Any, equation: Any, start: Any = None) -> None:
        if state.ctype is not pyo.Var or equation.ctype is not pyo.Constraint:
            raise ModelError("A LawOfMotion takes a Var, then the Constraint that moves it.")
        self.states = members(state)
        if set(equation) != set(state):
            raise ModelError(
                f"The law of motion '{equation.name}' must have one member for each member of "
                f"'{state.name}'. Index both by the same set."
            )
        self.equations = [equation[key] for key in state]
        forms = set(map(_written_in_logs, self.states, self.equations))
        if forms not in ({True}, {False}):
            raise ModelError(
                f"The law of motion '{equation.name}' must have {state.name} alone on its left. "
                f"Write it as {state.name}[i] == ... or as log({state.name}[i]) == log(...)."
            )
        self.in_logs = forms == {True}
        self.start = [_start_of(state[key], key, start, self.in_logs) for key in state]
        # A start that is the same everywhere is only a guess.
        self.start_is_data = len(set(self.start)) > 1


@dataclass(frozen=True)
class Ranking:
    """A rule that keeps the mutable Param `rank` at the ranks of the Var `by`, the largest first.

    Ranks are not smooth, so Ipopt holds them fixed, and runs again until they stand. Only moments
    may use them.
    """

    rank: Any
    by: Any


class Model:
    """A Pyomo model whose active constraints are an equilibrium.

    Args:
        pyomo: The `ConcreteModel`. Variables within `PositiveReals` are solved for in logs.
        parameters: Vars or mutable Params, whole or by member. All but fixed Vars are estimated.
        moments: Pyomo expressions by name. An indexed one gives a moment `name.index` for each.
        motion: The law of motion, if the model can have several equilibria.
        checks: Deactivated constraints that a solution must satisfy although they are not imposed,
            such as the equation that Walras's law makes redundant. Their `doc` explains a failure.
        rankings: Ranks that the moments use.
        inversions: The fundamentals that are backed out of observed outcomes.
    """

    def __init__(
        self,
        pyomo: Any,
        *,
        parameters: Iterable[Any] = (),
        moments: Mapping[str, Any] | None = None,
        motion: LawOfMotion | None = None,
        checks: Iterable[Any] = (),
        rankings: Iterable[Ranking] = (),
        inversions: Iterable[Inversion] | Inversion = (),
    ) -> None:
        self.pyomo = pyomo
        self.parameters = labelled([p for marked in parameters for p in _parameter_members(marked)])
        self.moments = dict(named_members(moments or {}))
        self.motion = motion
        self.checks = [member for check in checks for member in members(check)]
        self.rankings = list(rankings)
        self.lowerings = Lowerings()
        # Vars from outside the active blocks, each with the value that it had when it was found.
        self._elsewhere: list[tuple[Any, float | None]] = []
        self.inversions: list[Inversion] = []
        # What is backed out. These stay among the variables in a variant that holds them.
        self.fundamentals: list[Any] = []
        self.invert(*inversions if isinstance(inversions, Iterable) else [inversions])

    def invert(self, *inversions: Inversion) -> None:
        """Declare further `inversions`."""
        require_compatible([*self.inversions, *inversions], self.parameters.values())
        self.inversions = [*self.inversions, *inversions]
        self.checks = [*self.checks, *(check for each in inversions for check in each.checks)]
        self.fundamentals = [leaf for each in self.inversions for leaf in each.fundamentals]
        for each in inversions:
            if motion := copy(self.motion):  # An economy that is observed sets out from there.
                motion.start = list(map(each.observed.get, motion.states, motion.start))
                self.motion = motion

    def variables(self) -> list[Any]:
        """The members of the Vars in active blocks, those found elsewhere, and the fundamentals."""
        require_concrete(self.pyomo)
        families = list(self.pyomo.component_objects(pyo.Var, active=True))
        others = [leaf for leaf, _ in self._elsewhere] + (self.motion.states if self.motion else [])
        leaves = [*_members_in(families), *others, *self.fundamentals]
        may_repeat = others or self.fundamentals or any(each.is_reference() for each in families)
        return _distinct(leaves) if may_repeat else leaves

    def unfixed(self) -> list[Any]:
        """The `variables` that are not fixed, or are backed out."""
        backed_out = set(map(id, self.fundamentals))
        return [leaf for leaf in self.variables() if id(leaf) in backed_out or not leaf.fixed]

    def unknowns(self) -> list[Any]:
        """The `unfixed` variables that are not parameters."""
        marked = set(map(id, self.parameters.values()))
        return [leaf for leaf in self.unfixed() if id(leaf) not in marked]

    def constraints(self) -> list[Any]:
        """The active members of the Constraints, of the pairs, and then the inversions' own."""
        stated = (self.pyomo.component_data_objects(kind, active=True) for kind in CONDITIONS)
        added = (inversion.imposed for inversion in self.inversions)
        return [member for members in (*stated, *added) for member in members]

    def find_variables(self) -> None:
        """Count the Vars that a constraint or an objective uses, wherever they are declared."""
        known = {id(leaf): leaf for leaf in self.variables()}
        goals = self.pyomo.component_data_objects(pyo.Objective, active=True)
        read = members_read([*self.constraints(), *goals, *self.checks], Kind.VARIABLE)
        found = [x for key, x in read.items() if x.is_variable_type() and key not in known]
        for leaf in found:
            if not isinstance(leaf, VarData) or leaf.parent_component() is None:
                kind = "was deleted" if isinstance(leaf, VarData) else f"is pyomo.kernel's ({leaf})"
                raise ModelError(
                    f"A constraint or the objective uses a variable that {kind}. Declare it on the "
                    "model as a Var, and declare again whatever uses it."
                )
        names = Counter(leaf.name for leaf in [*known.values(), *found] if found)
        if twice := [leaf.name for leaf in found if names[leaf.name] > 1]:
            raise ModelError(
                f"The model uses two variables called {listing(twice, 3)}, one of them from "
                "outside it. If a rule of a copy reads the original, let it read its own first "
                "argument; otherwise rename one of them."
            )
        self._elsewhere = [*self._elsewhere, *((leaf, leaf.value) for leaf in found)]

    def parameter_values(self) -> dict[str, float]:
        """The present value of each parameter, by name."""
        return {name: value_of(parameter) for name, parameter in self.parameters.items()}

    def set_parameters(self, values: Mapping[str, Any]) -> None:
        """Give parameters these `values`, by name. A family's name sets all of its members."""
        for name, value in spread(values, self.parameters, "parameter").items():
            if not isinstance(value, Real):
                raise InputError(f"The parameter '{name}' is {value!r}. Give it a number.")
            assign(self.parameters[name], float(value))

    def check_parameters(self, moving: Collection[str] = ()) -> None:
        """Raise `InputError` if a parameter or a fixed Var has a value that it cannot take.

        A value may be infinite, as the cost of a closed route is, unless its name is in `moving`.
        """
        backed_out, moving = set(map(id, self.fundamentals)), set(moving)
        held = (v for v in self.variables() if id(v) not in backed_out and v.fixed)
        fixed = labelled([v for v in held if v.value is not None])
        for name, leaf in (fixed | self.parameters).items():
            check_value(name, value_of(leaf), limits_of(leaf), _is_positive(leaf), name in moving)

    def inputs(self) -> list[Any]:
        """Every variable, parameter, fixed Var and member of a mutable Param."""
        leaves = [*self.variables(), *self.parameters.values()]
        active = set(map(id, self.pyomo.component_objects(pyo.Var, active=True)))
        idle = (each for each in self.pyomo.component_objects(pyo.Var) if id(each) not in active)
        leaves += [leaf for leaf in _members_in(idle) if leaf.fixed]
        for family in self.pyomo.component_objects(pyo.Param):
            leaves += family._data.values() if family.mutable else []
        return _distinct(leaves)

    def variant(self, parameters: Mapping[str, Any], without: Collection[Any]) -> Self:
        """The declaration with further `parameters` by name, and `without` some of its checks.

        A state that becomes a parameter leaves the law of motion, and an inversion is gone once its
        constraints are. The Pyomo model is shared.
        """
        model, dropped = copy(self), set(map(id, without))
        model.parameters = self.parameters | dict(parameters)
        model.checks = [check for check in self.checks if id(check) not in dropped]
        model.inversions = [
            x for x in self.inversions if dropped.isdisjoint(map(id, x.constraints))
        ]
        if motion := copy(self.motion):
            held = set(map(id, parameters.values()))
            kept = [id(state) not in held for state in motion.states]
            motion.states, motion.equations, motion.start = (
                list(compress(part, kept))
                for part in (motion.states, motion.equations, motion.start)
            )
            model.motion = motion if motion.states else None
        return model

    @contextmanager
    def restored(self, *, unless_finished: bool = False) -> Iterator[None]:
        """Put the values back after the block, so that a bad iterate is not the next start.

        With `unless_finished`, a block that raises nothing keeps its values.
        """
        leaves, known = [*self.variables(), *self.parameters.values()], len(self._elsewhere)
        before, keep = list(map(_held_by, leaves)), False
        try:
            yield
            keep = unless_finished
        finally:
            if not keep:
                put([*zip(leaves, before, strict=True), *self._elsewhere[known:]])


def _members_in(families: Iterable[Any]) -> Iterator[Any]:
    """As `component_data_objects` gives those of Vars, in a third of its time."""
    return chain.from_iterable(map(each._data.__getitem__, each.keys()) for each in families)


def _distinct(leaves: list[Any]) -> list[Any]:
    return list(dict(zip(map(id, leaves), leaves, strict=True)).values())


def value_of(leaf: Any) -> float:
    """The value of a variable or parameter; NaN if it has none."""
    value = _held_by(leaf)
    return math.nan if value is None else float(value)


def _held_by(leaf: Any) -> Any:
    """A variable's own attribute is several times as quick to read."""
    return leaf._value if type(leaf) is VarData else leaf(exception=False)


def assign(leaf: Any, value: float | None) -> None:
    """Give a leaf a value. A variable takes any; a Param only one within its domain."""
    if leaf.is_variable_type():
        leaf.set_value(value, skip_validation=True)
    elif value in leaf.parent_component().domain:
        leaf.set_value(value)
    else:
        domain = leaf.parent_component().domain
        raise InputError(f"The parameter '{label(leaf)}' is {value}, but must be within {domain}.")


def put(pairs: Iterable[tuple[Any, float | None]]) -> None:
    """Give each leaf the value beside it. A Param cannot go back to having none."""
    for leaf, value in pairs:
        if value is not None or leaf.is_variable_type():
            assign(leaf, value)


@dataclass(frozen=True)
class Domain:
    """The values that a variable, or any member of a Param, may take.

    Each of its `bounds` is a number, or a Pyomo expression in the mutable `parameters`.
    """

    bounds: tuple[Any, Any]
    is_positive: bool
    is_continuous: bool = True
    parameters: tuple[Any, ...] = ()

    @classmethod
    def of(cls, leaf: Any) -> Self:
        if not leaf.is_variable_type():
            return cls(limits_of(leaf), _is_positive(leaf))
        sides = leaf.lower, leaf.upper
        if all(side is None or isinstance(side, float | int) for side in sides):
            return cls(_with_infinities(*sides), _is_positive(leaf), leaf.is_continuous())
        pairs = zip(sides, limits_of(leaf), strict=True)
        low, high = (limit if side is None else side for side, limit in pairs)
        parameters = tuple(members_read(sides).values())
        return cls((low, high), _is_positive(leaf), leaf.is_continuous(), parameters)

    @classmethod
    def of_all(cls, leaves: Iterable[Any]) -> list[Self]:
        """Likewise for many, of which those that were declared alike share one."""
        known: dict[Any, Self] = {}
        return [known.get(key := _declared(x)) or known.setdefault(key, cls.of(x)) for x in leaves]

    def limits(self, given: Given) -> tuple[float, float]:
        """The bounds as numbers, with the Params at the values that are `given`."""
        low, high = (x if type(x) is float else Evaluator(given).value(x) for x in self.bounds)
        return low, high


def _declared(leaf: Any) -> Any:
    """The identities of what gives a leaf its domain. Pyomo's own accessors are slow."""
    if isinstance(leaf, VarData):
        return id(leaf._domain), id(leaf._lb), id(leaf._ub)
    return id(leaf if leaf.is_variable_type() else leaf.parent_component())


def check_value(
    name: str, value: float, limits: tuple[float, float], is_positive: bool, is_free: bool
) -> None:
    """Raise `InputError` if a parameter cannot have this value."""
    low, high = limits
    if math.isnan(value):
        raise InputError(f"The parameter '{name}' has no value. Give it a finite number.")
    if math.isinf(value) and is_free:
        raise InputError(
            f"The parameter '{name}' is {value}, and cannot move from there. Fix it, or "
            "give it a finite number."
        )
    if is_positive and value <= 0:
        raise InputError(f"The parameter '{name}' is {value:g}, but must be positive.")
    if not low <= value <= high:
        raise InputError(
            f"The parameter '{name}' is {value:g}, outside its bounds of {low:g} to "
            f"{high:g}. Change the value or the bounds."
        )


def _is_positive(leaf: Any) -> bool:
    domain = leaf.domain if leaf.is_variable_type() else leaf.parent_component().domain
    return domain is pyo.PositiveReals


def limits_of(leaf: Any) -> tuple[float, float]:
    """The present bounds of a variable or parameter; infinite where it has none."""
    bounds = leaf.bounds if leaf.is_variable_type() else leaf.parent_component().domain.bounds()
    return _with_infinities(*bounds)


def _with_infinities(low: float | None, high: float | None) -> tuple[float, float]:
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def _parameter_members(marked: Any) -> list[Any]:
    kind = getattr(marked, "ctype", None)
    if kind is pyo.Var or (kind is pyo.Param and marked.parent_component().mutable):
        return members(marked)
    raise ModelError(
        f"'{getattr(marked, 'name', marked)}' cannot be a parameter, because Pyomo writes its "
        "value into the expressions. Declare it as a Var, or as a Param with mutable=True."
    )


def _written_in_logs(state: Any, equation: Any) -> bool | None:
    """Whether the left side is the state's logarithm or the state itself; None if neither."""
    left = left_side(equation)
    in_logs = isinstance(left, UnaryFunctionExpression) and left.getname() == "log"
    return in_logs if (left.arg(0) if in_logs else left) is state else None


def _start_of(state: Any, key: Any, start: Any, positive: bool) -> float:
    if start is None:
        value = value_of(state)
    else:
        try:
            value = float(start if isinstance(start, Real) else pyo.value(start[key]))
        except (LookupError, TypeError, ValueError):
            raise ModelError(
                f"The law of motion has no start for {state.name}. Give one number, or a Param "
                "or a mapping with the state's index."
            ) from None
    if not math.isfinite(value) or (positive and value <= 0):
        raise ModelError(
            f"The law of motion cannot set out from {state.name} = {value:g}. "
            f"Give it a {'positive' if positive else 'finite'} start."
        )
    return value


def require_concrete(pyomo: Any) -> None:
    """Refuse what is not a constructed Pyomo model."""
    if not isinstance(pyomo, BlockData):
        raise ModelError(
            f"A {type(pyomo).__name__} is not a model that mpec can read. Give a ConcreteModel of "
            "pyomo.environ, or an mpec.Model."
        )
    if not pyomo.parent_component().is_constructed():
        raise ModelError("The model is abstract. Use the result of its create_instance().")


def require_supported(pyomo: Any) -> None:
    """Refuse all but what is known to be honoured, even a kind that Pyomo adds later."""
    require_concrete(pyomo)
    if not pyomo.active:
        raise ModelError(f"The model '{pyomo.name}' is deactivated as a whole. Activate it.")
    for component in pyomo.component_objects(active=True):
        if _is_for_another_solver(component):
            raise ModelError(
                f"The Complementarity '{component.name}' has been transformed for a solver that "
                "reads .nl files, so its constraints no longer state it. Give the model as it was "
                "before the transformation."
            )
        if _states_a_condition(component) and _has_active_member(component):
            kind, block = component.ctype.__name__, component.parent_block()
            remedy = REMEDIES.get(kind, "State it with Vars and Constraints, or take it out.")
            if isinstance(block, PiecewiseData):
                component, kind = block, "Piecewise"
            raise ModelError(
                f"The model has the {kind} '{component.name}', which mpec cannot impose. {remedy}"
            )


def _is_for_another_solver(component: Any) -> bool:
    """Pyomo's standard form keeps a pair's condition in a mark that only its writers read."""
    if not isinstance(component, Complementarity) or component.ctype is Complementarity:
        return False
    rows = (pair.component("c") for pair in component.values() if pair.active)
    return any(hasattr(x, "_complementarity_type") or hasattr(x, "_complementarity") for x in rows)


def _states_a_condition(component: Any) -> bool:
    kind = component.ctype
    if kind is pyo.Suffix:
        return component.local_name in CONDITIONS_IN_SUFFIXES and component.export_enabled()
    if kind is IndexedComponent:  # A Reference to things of several kinds only names them.
        return not component.is_reference()
    is_known = kind in HONOURED or kind in DECLARATIONS
    return not (is_known or f"{kind.__module__}.{kind.__name__}" in OTHER_DECLARATIONS)


def _has_active_member(component: Any) -> bool:
    if not component.is_indexed():
        return True
    return any(getattr(member, "active", True) for member in component.values())
