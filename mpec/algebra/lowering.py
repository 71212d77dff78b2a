"""Lower Pyomo constraints and expressions to a kernel, with a row for each.

That takes two steps. `Compiled` reads the expressions into a graph, once, and `select` makes a
kernel of it for any choice of variables, values and rows. `lower` does both.
"""

import logging
import math
import operator
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import chain, compress, groupby, islice
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    NotEqualExpression,
    RelationalExpression,
)

from mpec.algebra.builder import (
    Builder,
    CannotLower,
    ExpandedLowering,
    Nonsmooth,
    TemplateLowering,
)
from mpec.algebra.complementarity import NO_SIDE, Condition, conditions_of, is_pair
from mpec.algebra.graph import Call
from mpec.algebra.kernel import Kernel
from mpec.algebra.selection import (
    KernelBuilder,
    LeafValues,
    Selection,
    Specialisation,
    present_values,
)
from mpec.algebra.symbols import FUNCTIONS, Kind, Operation, kind_of
from mpec.algebra.templates import template_of, templates
from mpec.algebra.verification import Family, Member, Verified, generic, verify
from mpec.arrays import Flags, Floats, Indices
from mpec.errors import ModelError

Limits = tuple[float, float]
EQUAL, AT_MOST, AT_LEAST, FREE = (
    (0.0, 0.0),
    (-math.inf, 0.0),
    (0.0, math.inf),
    (-math.inf, math.inf),
)
# The bound that leaves a row free.
_VACUOUS = {AT_MOST: math.inf, AT_LEAST: -math.inf}
# The signs that turn a row's value into its slacks.
_SLACKS = {EQUAL: (1, -1), AT_MOST: (-1,), AT_LEAST: (1,), FREE: (1,)}


@dataclass(frozen=True)
class Lowered:
    """A kernel, with the limits of each row and the constraint or name that it came from.

    A constraint's row is its left side minus its right. One with two sides, `a <= x <= b`, has two.

    Attributes:
        kernel: Gives the rows' values and derivatives.
        lower: Each row's lower limit: zero or −∞.
        upper: Each row's upper limit: zero or +∞.
        sources: Each row's constraint, or the name of its expression.
        reads_held: Whether it reads any of the members that are held.
        verified: How much of it has been compared with Pyomo's own arithmetic.
        sides: Which side of a complementarity pair each row is, or −1.
    """

    kernel: Kernel
    lower: Floats
    upper: Floats
    sources: list[Any]
    reads_held: bool
    verified: Verified = field(default_factory=Verified)
    sides: Indices = field(default_factory=lambda: np.empty(0, np.intp))

    def violations(self, values: Floats) -> Floats:
        """How far each of the rows' `values` lies outside its limits; infinite if not a number."""
        with np.errstate(invalid="ignore"):
            outside = np.maximum(np.maximum(self.lower - values, values - self.upper), 0)
        return np.where(np.isfinite(values), outside, np.inf)


def lower(
    variables: Sequence[Any],
    constraints: Sequence[Any] = (),
    expressions: Mapping[str, Any] | None = None,
    *,
    in_logs: Flags | None = None,
    held: Sequence[Any] = (),
) -> Lowered:
    """Make a kernel of constraints and expressions, and compare it with Pyomo's own arithmetic.

    Args:
        variables: Members of Vars or of mutable Params, in which the kernel is differentiated. All
            else that is not `held` is a constant at its present value.
        constraints: Members of Constraints, for the first rows.
        expressions: Pyomo expressions by name, for the rows after those.
        in_logs: Flags the variables that the kernel takes as logarithms.
        held: Members that are given afresh to `Kernel.at`, but not differentiated.

    Returns:
        The kernel, with the limits and the source of each row.
    """
    in_logs = np.zeros(len(variables), bool) if in_logs is None else in_logs
    compiled = Compiled(constraints, expressions, [*variables, *held])
    return select(Selection(variables, in_logs, held), compiled)


def evaluate(expressions: Sequence[Any]) -> Floats:
    """The present values of Pyomo `expressions`, as an array. It has NaN where one is undefined."""
    return _present((), {f"value.{n}": each for n, each in enumerate(expressions)})


def _present(constraints: Sequence[Any], expressions: Mapping[str, Any] | None) -> Floats:
    compiled = Compiled(constraints, expressions)
    values = select(Selection.in_levels([]), compiled).kernel.at(np.empty(0)).values
    if not (np.isnan(values).any() and (variables := compiled.unfixed_variables())):
        return values
    # Constants alone leave a zero weight over a zero undefined, as a solve would not.
    kernel = select(Selection.in_levels(variables), compiled).kernel
    return kernel.at(present_values(variables) + 0.0).values


class _Row(NamedTuple):
    """A row's slot in the graph. `bound` is the slot of a bound that may be infinite, or −1."""

    slot: int
    limits: Limits
    source: Any
    bound: int = -1
    side: int = NO_SIDE


class Compiled:
    """The rows of `constraints` and then `expressions`, lowered once to serve any selection.

    Pyomo's expressions are read for the first selection, whose kernel is compared with them.
    `moving` are the leaves that are most likely to be variables.
    """

    def __init__(
        self,
        constraints: Sequence[Any] = (),
        expressions: Mapping[str, Any] | None = None,
        moving: Sequence[Any] = (),
    ) -> None:
        self.constraints, self._expressions, self._moving = constraints, expressions or {}, moving
        self.is_lowered, self.verified = False, Verified()
        # What a comparison with Pyomo needs, for as long as one is to come.
        self._to_compare: tuple[Builder, list[Family]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_to_compare": None}

    def unfixed_variables(self) -> list[Any]:
        """The members of Vars that it reads and that are not fixed."""
        return [leaf for leaf in self.graph.leaves if not getattr(leaf, "fixed", True)]

    def is_lowering_of(self, constraints: Sequence[Any], moving: Sequence[Any]) -> bool:
        """Whether `constraints`, as they are now, and `moving` would give the same graph."""
        if not (_are_same(constraints, self.constraints) and _are_same(moving, self._moving)):
            return False
        if not self.is_lowered:
            return True
        # Reading refuses a constant that has no value, and names it.
        unset = compress(self.graph.leaves, np.isnan(present_values(self.graph.leaves)))
        is_given = set(map(id, moving)).issuperset(map(id, unset))
        return is_given and _are_same(self._definitions(), self._defined)

    def _definitions(self) -> list[Any]:
        """The objects that Pyomo replaces when anything that the graph was read from is edited.

        No leaf's value, bound or domain is in the graph, and no rule is called again. But a
        template looks members up by key, so it would read one that has taken another's place.
        """
        return [
            *map(definition_of, self.constraints),
            *(getattr(each, "template", None) for each in self._formulas),
            *(each.arg(0) for each in self._named),
            *chain.from_iterable(islice(x._data.values(), size) for x, size in self._indexed),
        ]

    def _read(self) -> None:
        builder = Builder(self._moving)
        rows, families = _rows(builder, self.constraints, self._expressions)
        self.graph, self.sources = builder.finished(), [row.source for row in rows]
        self.slots = np.array([row.slot for row in rows], np.intp)
        self.limits = np.array([row.limits for row in rows]).reshape(-1, 2)
        self.bounds = np.array([row.bound for row in rows], np.intp)
        self.sides = np.array([row.side for row in rows], np.intp)
        self.nonsmooth = [step.node for step in self.graph.steps if isinstance(step, Nonsmooth)]
        self._formulas = [formula for formula, _ in builder.formulas.values()]
        self._named = [node for node, _ in builder.expanded.named.values()]
        self._indexed = [(each, len(each._data)) for each in builder.tables.changeable.values()]
        self._defined, self._to_compare = self._definitions(), (builder, families)

    def _verify(self, selected: "_Selected") -> None:
        """Compare the first selection with Pyomo, and the second with its constants moved too.

        A template that reads the wrong member of a Param passes while the members are equal, and a
        later selection may make them differ.
        """
        if self._to_compare is None:
            return
        builder, families = self._to_compare
        if self.is_lowered:
            if _are_same(self._definitions(), self._defined):
                leaves, selection = self.graph.leaves, selected.selection
                values = LeafValues(leaves, generic(selection.values.of(leaves), seed=1))
                with suppress(CannotVary):  # Other values may choose another branch.
                    moved = _Selected(replace(selection, values=values), [self], set())
                    verify(builder, families, *moved.trial(self))
            self._to_compare = None
            return
        self.verified = verify(builder, families, *selected.trial(self))
        # Rows that were left out have yet to be compared.
        self.is_lowered = selected.without.isdisjoint(map(id, self.constraints))
        # A user's external function is not called at values that it may not expect.
        is_external = any(isinstance(node, ExternalFunctionExpression) for node in self.nonsmooth)
        if is_external or not (builder.formulas or any(each.template for each in families)):
            self._to_compare = None


def select(selection: Selection, *compiled: Compiled, without: Collection[Any] = ()) -> Lowered:
    """One kernel for the rows of each of `compiled`, `without` those of some constraints."""
    with PauseGC():  # As in `templates`.
        for each in compiled:
            if not each.is_lowered:
                each._read()
        selected = _Selected(selection, compiled, set(map(id, without)))
        for each in compiled:
            each._verify(selected)
    selected.drop_unbounded()
    reads_held = any(part.reads_held for part in selected.parts.values())
    low, high = selected.limits.T
    verified, sides = compiled[0].verified, selected.sides
    return Lowered(selected.kernel, low, high, selected.sources, reads_held, verified, sides)


class CannotVary(ModelError):
    """Something that a selection makes a variable is used where only a constant can be."""


class _Selected:
    """The rows of a selection and their `kernel`. `parts` has each graph as it was specialised."""

    def __init__(
        self, selection: Selection, compiled: Sequence[Compiled], without: set[int]
    ) -> None:
        self.selection, self.without = selection, without
        self._builder = KernelBuilder(selection, [each.graph for each in compiled])
        self.parts = {each: Specialisation(each.graph, self._builder) for each in compiled}
        self.sources = [source for each in compiled for source in each.sources]
        self.limits = np.concatenate([each.limits for each in compiled])
        self.sides = np.concatenate([each.sides for each in compiled])
        outputs = [part.kernel_slots(each.slots) for each, part in self.parts.items()]
        self._outputs = np.concatenate(outputs)
        kept = ~np.concatenate([_has_vacuous_bound(*pair) for pair in self.parts.items()])
        if without:
            kept &= np.array([id(source) not in without for source in self.sources], bool)
        self._keep(kept)

    def trial(self, compiled: Compiled) -> tuple[Floats, LeafValues]:
        """The slots of one graph at a generic point, and the kernel's inputs there."""
        levels, point = self._generic_point()
        slots = self.kernel.at(point).slots[: len(self._needed)]
        values = self.parts[compiled].graph_values(np.where(self._needed, slots, np.nan))
        return values, LeafValues(self._builder.inputs, levels)

    def drop_unbounded(self) -> None:
        """An infinite capacity leaves its row free, wherever in the constraint it is written."""
        low, high = self.limits.T
        if (is_inequality := (low == 0) != (high == 0)).any():
            values = self.kernel.unbounded(self._generic_point()[1])
            is_free = is_inequality & np.isinf(values) & ((values == low) | (values == high))
            if is_free.any():
                self._keep(~is_free)

    def _keep(self, rows: Flags) -> None:
        self.sources, self.limits = list(compress(self.sources, rows)), self.limits[rows]
        self.sides, self._outputs, builder = self.sides[rows], self._outputs[rows], self._builder
        self._needed, summands = np.ones(builder.size, bool), builder.summands
        if not rows.all() or any(each.nonsmooth for each in self.parts):
            self._needed, summands = builder.needed_for(self._outputs)
        for part in self.parts.values():
            for slot, node in part.refused.items():
                if self._needed[slot]:
                    raise CannotVary(_unusable(self._first_reader(slot), _no_derivative(node)))
        self.kernel = builder.kernel(self._outputs, summands)

    def _first_reader(self, slot: int) -> Any:
        def is_read_by_then(row: int) -> bool:
            return bool(self._builder.needed_for(self._outputs[: row + 1])[0][slot])

        return self.sources[bisect_left(range(len(self.sources)), True, key=is_read_by_then)]

    def _generic_point(self) -> tuple[Floats, Floats]:
        """Levels near the inputs' values but with no two alike, and the point that has them."""
        levels = generic(self.selection.values.of(self._builder.inputs))
        logs = np.flatnonzero(self.selection.in_logs)
        levels[logs] = np.abs(levels[logs])
        point = levels.copy()
        point[logs] = np.log(levels[logs])
        return levels, point


def _has_vacuous_bound(compiled: Compiled, part: Specialisation) -> Flags:
    bounds, vacuous = compiled.bounds, np.where(compiled.limits[:, 0] < 0, np.inf, -np.inf)
    return (bounds >= 0) & ~part.varies[bounds] & (part.values[bounds] == vacuous)


def _no_derivative(node: Any) -> str:
    what = "a comparison" if isinstance(node, RelationalExpression) else f"{node.getname()}()"
    return (
        f"it applies {what} to a variable, and that has no exact derivative. "
        f"Use arithmetic, powers and the smooth functions ({', '.join(FUNCTIONS)})"
    )


def _unusable(source: Any, cause: object) -> str:
    name = f"expression '{source}'" if isinstance(source, str) else f"constraint '{source.name}'"
    return f"The {name} cannot be used: {cause}."


class Lowerings:
    """The latest lowering of each list of constraints, kept for as long as they are not edited."""

    def __init__(self) -> None:
        self._latest: dict[str, Compiled] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Lowerings, ()  # A copy of a model lowers its own constraints.

    def compile(self, name: str, constraints: Sequence[Any], moving: Sequence[Any]) -> Compiled:
        """A `Compiled` of `constraints` in `moving`: the last of this `name`, if that serves."""
        earlier = self._latest.get(name)
        if earlier is None or not earlier.is_lowering_of(constraints, moving):
            self._latest[name] = Compiled(constraints, moving=moving)
        return self._latest[name]


def definition_of(constraint: Any) -> Any:
    """The object that Pyomo replaces when a constraint or a pair is edited."""
    return getattr(constraint, "_args" if is_pair(constraint) else "_expr", object())


def _are_same(some: Sequence[Any], others: Sequence[Any]) -> bool:
    return len(some) == len(others) and all(map(operator.is_, some, others))


def _rows(
    builder: Builder, constraints: Sequence[Any], expressions: Mapping[str, Any]
) -> tuple[list[_Row], list[Family]]:
    """Lower each constraint and expression, and say how to compare their families with Pyomo."""
    rows: list[_Row] = []
    families: list[Family] = []
    # By name, so that the like constraints of a thousand blocks are one family.
    expanded: dict[str, list[tuple[Any, list[_Row]]]] = defaultdict(list)
    for _, group in groupby(constraints, lambda each: id(template_of(each))):
        members = list(group)
        if (found := _templated_rows(members, builder)) is not None:
            rows += found[0]
            families.append(found[1])
            continue
        for member in members:
            for side, stated, _ in conditions_of(member) if is_pair(member) else _plain(member):
                rows += (own := _expanded_rows(member, stated, builder.expanded, side))
                expanded[member.parent_component().local_name].append((stated, own))
    for name, expression in expressions.items():
        try:
            rows.append(_Row(builder.expanded.slot(builder.expanded.piece(expression)), FREE, name))
        except CannotLower as error:
            raise ModelError(_unusable(name, error)) from None
        expanded[f"={name.partition('.')[0]}"].append((expression, rows[-1:]))
    return rows, [*families, *map(_expanded_family, expanded.values())]


def body_of(constraint: Any) -> Any:
    """The side from which a constraint's row subtracts the other; a symbol if it is templated."""
    template = template_of(constraint)
    return next(_sides(template.expression if template else constraint.expr))[0]


def _sides(relation: Any) -> Iterator[tuple[Any, Any, Limits]]:
    """Each (body, bound, limits of body minus bound) that a relation states."""
    if len(relation.args) == 3:
        low, body, high = relation.args
        is_data = low is not None and kind_of(low) is kind_of(high) is Kind.DATA
        if not isinstance(relation, Operation) and (low is high or (is_data and low == high)):
            yield body, low, EQUAL
        else:
            yield from ((body, low, AT_LEAST), (body, high, AT_MOST))
        return
    left, right = relation.args
    is_equality = isinstance(relation, EqualityExpression) or (
        isinstance(relation, Operation) and relation.function is operator.eq
    )
    if kind_of(left) is Kind.VARIABLE:
        yield left, right, EQUAL if is_equality else AT_MOST
    else:
        yield right, left, EQUAL if is_equality else AT_LEAST


def _templated_rows(members: list[Any], builder: Builder) -> tuple[list[_Row], Family] | None:
    """The rows of constraints that share a template, unless they have to be expanded."""
    if (template := template_of(members[0])) is None:
        return None
    positions, shape = [template.positions[each.index()] for each in members], (len(members),)
    lowering = TemplateLowering(builder, np.array(positions))
    sides: list[list[_Row]] = []
    try:
        for body, bound, limits in _sides(template.expression):
            row = Call(np.subtract, (lowering.formula(body), lowering.formula(bound)))
            slots = builder.store(row, shape, shape).tolist()
            sides.append([_Row(at, limits, each) for at, each in zip(slots, members, strict=True)])
    except CannotLower:
        return None  # Expanding them names the member that is at fault.

    def member(number: int, relation: Any) -> Member:
        return _member(relation, [side[number] for side in sides])

    rows = [row for side in sides for row in side]
    return rows, Family(len(members), member, template, positions)


def _plain(constraint: Any) -> list[Condition]:
    try:
        relation = constraint.expr
    except (ArithmeticError, TypeError, ValueError) as error:  # Some kinds are built late.
        raise ModelError(f"The constraint '{constraint.name}' cannot be built: {error}.") from None
    if relation is None or isinstance(relation, NotEqualExpression):
        raise ModelError(
            f"The constraint '{constraint.name}' is neither an equation nor an inequality. "
            "Write it with ==, <= or >=."
        )
    return [Condition(NO_SIDE, relation)]


def _expanded_rows(
    constraint: Any, relation: Any, expanded: ExpandedLowering, side: int
) -> list[_Row]:
    rows: list[_Row] = []
    try:
        if not isinstance(relation, RelationalExpression):
            return [_Row(expanded.slot(expanded.piece(relation)), FREE, constraint, side=side)]
        for body, bound, limits in _sides(relation):
            limit = None if bound is None else expanded.piece(bound)
            if limit is not None and limit != _VACUOUS.get(limits):
                slot = expanded.slot(expanded.difference(expanded.piece(body), limit))
                bound_slot = expanded.bound_slot(limit) if limits in _VACUOUS else -1
                rows.append(_Row(slot, limits, constraint, bound_slot, side))
    except CannotLower as error:
        raise ModelError(_unusable(constraint, error)) from None
    return rows


def _expanded_family(members: list[tuple[Any, list[_Row]]]) -> Family:
    return Family(len(members), lambda number, _: _member(*members[number]))


def _member(expression: Any, rows: list[_Row]) -> Member:
    slots = [(sign, row.slot) for row in rows for sign in _SLACKS[row.limits]]
    return Member(rows[0].source if rows else "", expression, slots)


@contextmanager
def as_rows(
    name: str, model: Any, rule: Callable[..., Any], keys: list[Any]
) -> Iterator[list[Any]]:
    """Constraints, outside `model`, whose rows have the value `rule(model, *key)` at each key."""
    scratch = pyo.ConcreteModel()
    scratch.cells = pyo.Set(initialize=keys)
    # With a variable in it, Pyomo keeps the rule on the left side whatever else it holds.
    scratch.zero = pyo.Var(initialize=0)
    rows = pyo.Constraint(scratch.cells, rule=lambda s, *key: rule(model, *key) + s.zero == 0)
    # Pyomo would log the error of a rule as well as raise it.
    logger = logging.getLogger("pyomo.core")
    logger.addFilter(_is_not_error)
    try:
        with templates():
            scratch.add_component(f"{name} table", rows)
        yield list(rows.values())
    finally:
        logger.removeFilter(_is_not_error)


def rule_kernel(
    model: Any, rule: Callable[..., Any], keys: list[Any], variables: Sequence[Any]
) -> Kernel:
    """The kernel of `rule(model, *key)` at each key, in `variables`. Others keep their values."""
    with as_rows(rule.__name__, model, rule, keys) as rows:
        return lower(variables, rows).kernel


def rule_values(model: Any, rule: Callable[..., Any], keys: list[Any]) -> Floats:
    """The present value of `rule(model, *key)` at each key."""
    with as_rows(rule.__name__, model, rule, keys) as rows:
        return _present(rows, None)


def _is_not_error(record: logging.LogRecord) -> bool:
    return record.levelno < logging.ERROR
