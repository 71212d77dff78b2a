"""Lower Pyomo constraints and expressions to one kernel, a row for each.

Lower a rule over many keys as one family, although Pyomo templates only constraints.
"""

import logging
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.relational_expr import EqualityExpression, NotEqualExpression

from mpec.algebra import graph
from mpec.algebra.builder import (
    Builder,
    CannotLower,
    ExpandedLowering,
    TemplateLowering,
    Workshop,
    read_of,
)
from mpec.algebra.kernel import Kernel
from mpec.algebra.symbols import Kind, Operation, kind_of
from mpec.algebra.templates import template_of, templates
from mpec.algebra.verification import Family, Member, Verified, generic_point, verify
from mpec.arrays import Flags, Floats
from mpec.errors import ModelError

Limits = tuple[float, float]
# The slot of a row, its limits, and the constraint or the name that it came from.
Row = tuple[int, Limits, Any]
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

    A constraint's row is its left side minus its right, so each limit is zero or infinite.
    A constraint with two sides, `a <= x <= b`, has two rows. `frozen` are the Vars that it takes as
    constants although they are not fixed.
    """

    kernel: Kernel
    lower: Floats
    upper: Floats
    sources: list[Any]
    reads_held: bool
    frozen: Sequence[Any] = ()
    verified: Verified = field(default_factory=Verified)

    def violations(self, values: Floats) -> Floats:
        """How far each row lies outside its limits; infinite where it is not a number."""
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
    """Lower `constraints`, then `expressions`, as functions of `variables`.

    `variables` are members of Vars or of mutable Params. Those flagged `in_logs` enter the kernel
    as logarithms. The members in `held` are given afresh to `Kernel.at` but not differentiated.
    Everything else is a constant at its present value. The kernel is compared with Pyomo's own
    arithmetic before it is returned.
    """
    in_logs = np.zeros(len(variables), bool) if in_logs is None else in_logs
    builder = Builder(variables, in_logs, held)
    workshop = Workshop(builder)
    rows: list[Row] = []
    families: list[Family] = []
    # By name, so that the like constraints of a thousand blocks are one family.
    expanded: dict[str, list[tuple[Any, list[Row]]]] = defaultdict(list)
    for _, group in groupby(constraints, lambda each: id(template_of(each))):
        members = list(group)
        if (found := _templated_rows(members, workshop)) is not None:
            rows += found[0]
            families.append(found[1])
            continue
        for member in members:
            relation = _relation_of(member)
            rows += (own := _expanded_rows(member, relation, workshop.expanded))
            expanded[member.parent_component().local_name].append((relation, own))
    for name, expression in (expressions or {}).items():
        rows.append(_expression_row(name, expression, workshop.expanded))
        expanded[f"={name.partition('.')[0]}"].append((expression, rows[-1:]))
    workshop.expanded.finish()
    kernel = _kernel(builder, rows)

    families += map(_expanded_family, expanded.values())
    verified = verify(kernel, workshop, families, [*variables, *held], in_logs)
    if any(limits in _VACUOUS for _, limits, _ in rows):
        # An infinite capacity leaves its row free, wherever in the constraint it is written.
        values = kernel.unbounded(generic_point([*variables, *held], in_logs)[1]).tolist()
        kept = [row for row, x in zip(rows, values, strict=True) if -x != _VACUOUS.get(row[1])]
        rows, kernel = (kept, _kernel(builder, kept)) if len(kept) < len(rows) else (rows, kernel)
    low, high = np.array([limits for _, limits, _ in rows]).reshape(-1, 2).T
    sources, frozen = [source for _, _, source in rows], list(builder.frozen.values())
    return Lowered(kernel, low, high, sources, builder.reads_held, frozen, verified)


def evaluated(
    constraints: Sequence[Any] = (), expressions: Mapping[str, Any] | None = None
) -> tuple[Lowered, Floats]:
    """Rows, and their values at the present values of the variables."""
    rows = lower([], constraints, expressions)
    values = rows.kernel.at(np.empty(0)).values
    if not (rows.frozen and np.isnan(values).any()):
        return rows, values
    # Constants alone leave a zero weight over a zero undefined, as a solve would not.
    point = np.array([variable.value for variable in rows.frozen], float)
    rows = lower(rows.frozen, constraints, expressions)
    return rows, rows.kernel.at(point).values


def evaluate(expressions: Sequence[Any]) -> Floats:
    """At the present values. Unlike Pyomo's `value`, it gives NaN where one is undefined."""
    return evaluated((), {f"value.{n}": each for n, each in enumerate(expressions)})[1]


def body_of(constraint: Any) -> Any:
    """The side from which a constraint's row subtracts the other; a symbol if it is templated."""
    template = template_of(constraint)
    return next(_sides(template.expression if template else constraint.expr))[0]


def _kernel(builder: Builder, rows: list[Row]) -> Kernel:
    return builder.kernel(np.array([slot for slot, _, _ in rows], dtype=np.intp))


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


def _templated_rows(members: list[Any], workshop: Workshop) -> tuple[list[Row], Family] | None:
    """The rows of constraints that share a template, unless they have to be expanded."""
    if (template := template_of(members[0])) is None:
        return None
    positions, shape = [template.positions[each.index()] for each in members], (len(members),)
    lowering = TemplateLowering(workshop, np.array(positions))
    sides: list[list[Row]] = []
    try:
        for body, bound, limits in _sides(template.expression):
            row = graph.subtract(lowering.formula(body), lowering.formula(bound))
            slots = workshop.builder.store(row, shape, shape).tolist()
            sides.append([(at, limits, each) for at, each in zip(slots, members, strict=True)])
    except CannotLower:
        return None  # Expanding them names the member that is at fault.

    def member(number: int, relation: Any) -> Member:
        return _member(members[number], relation, [side[number] for side in sides])

    rows = [row for side in sides for row in side]
    return rows, Family(len(members), member, template, positions)


def _relation_of(constraint: Any) -> Any:
    try:
        relation = constraint.expr
    except (ArithmeticError, TypeError, ValueError) as error:  # Some kinds are built late.
        raise ModelError(f"The constraint '{constraint.name}' cannot be built: {error}.") from None
    if relation is None or isinstance(relation, NotEqualExpression):
        raise ModelError(
            f"The constraint '{constraint.name}' is neither an equation nor an inequality. "
            "Write it with ==, <= or >=."
        )
    return relation


def _expanded_rows(constraint: Any, relation: Any, expanded: ExpandedLowering) -> list[Row]:
    rows: list[Row] = []
    try:
        for body, bound, limits in _sides(relation):
            limit = None if bound is None else expanded.piece(bound)
            if limit is not None and limit != _VACUOUS.get(limits):
                row = expanded.difference(expanded.piece(body), limit)
                rows.append((expanded.slot(row), limits, constraint))
    except CannotLower as error:
        raise ModelError(f"The constraint '{constraint.name}' cannot be used: {error}.") from None
    return rows


def _expression_row(name: str, expression: Any, expanded: ExpandedLowering) -> Row:
    try:
        return expanded.slot(expanded.piece(expression)), FREE, name
    except CannotLower as error:
        raise ModelError(f"The expression '{name}' cannot be used: {error}.") from None


def _expanded_family(members: list[tuple[Any, list[Row]]]) -> Family:
    def member(number: int, _: Any) -> Member:
        expression, rows = members[number]
        return _member(rows[0][2] if rows else "", expression, rows)

    return Family(len(members), member)


def _member(source: Any, expression: Any, rows: list[Row]) -> Member:
    pieces = [(sign, read_of(slot)) for slot, limits, _ in rows for sign in _SLACKS[limits]]
    return Member(source, expression, pieces)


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
    """`rule(model, *key)` at each key, as a function of `variables`. Others keep their values."""
    with as_rows(rule.__name__, model, rule, keys) as rows:
        return lower(variables, rows).kernel


def rule_values(model: Any, rule: Callable[..., Any], keys: list[Any]) -> Floats:
    """`rule(model, *key)` at each key, at the present values."""
    with as_rows(rule.__name__, model, rule, keys) as rows:
        return evaluated(rows)[1]


def _is_not_error(record: logging.LogRecord) -> bool:
    return record.levelno < logging.ERROR
