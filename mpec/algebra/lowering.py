"""Lower Pyomo constraints and expressions to one kernel, a row for each."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression

from mpec.algebra import graph
from mpec.algebra.builder import Builder, CannotLower
from mpec.algebra.expanded import ExpandedLowering
from mpec.algebra.kernel import Kernel
from mpec.algebra.templated import TemplateLowering, Workshop
from mpec.algebra.templates import is_sound
from mpec.arrays import Flags, Floats
from mpec.errors import ModelError

Limits = tuple[float, float]
EQUAL, AT_MOST, AT_LEAST, FREE = (
    (0.0, 0.0),
    (-math.inf, 0.0),
    (0.0, math.inf),
    (-math.inf, math.inf),
)
_VACUOUS = ((AT_MOST, math.inf), (AT_LEAST, -math.inf))


@dataclass(frozen=True)
class Lowered:
    """A kernel, with the limits of each row and the constraint or name that it came from.

    A constraint's row is its left side minus its right, so each limit is zero or infinite.
    A constraint with two sides, `a <= x <= b`, has two rows.
    """

    kernel: Kernel
    lower: Floats
    upper: Floats
    sources: list[Any]
    reads_held: bool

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
    Everything else is a constant at its present value.
    """
    builder = Builder(
        variables, np.zeros(len(variables), bool) if in_logs is None else in_logs, held
    )
    workshop = Workshop(builder)
    expanded = workshop.expanded
    rows: list[tuple[int, Limits, Any]] = []
    for _, members in groupby(constraints, _template_identity):
        family = list(members)
        rows += _templated_rows(family, workshop) or _expanded_rows(family, expanded)
    for name, expression in (expressions or {}).items():
        try:
            rows.append((expanded.slot(expanded.piece(expression)), FREE, name))
        except CannotLower as error:
            raise ModelError(f"The expression '{name}' cannot be used: {error}.") from None
    expanded.finish()

    kernel = builder.kernel(np.array([slot for slot, _, _ in rows], dtype=np.intp))
    low, high = np.array([limits for _, limits, _ in rows]).reshape(-1, 2).T
    return Lowered(kernel, low, high, [source for _, _, source in rows], builder.reads_held)


def evaluate(expressions: Sequence[Any]) -> Floats:
    """At the present values. Unlike Pyomo's `value`, it gives NaN where one is undefined."""
    named = {str(number): expression for number, expression in enumerate(expressions)}
    return lower([], (), named).kernel.at(np.empty(0)).values


def _template_identity(constraint: Any) -> int | None:
    return id(constraint.template_expr()) if hasattr(constraint, "template_expr") else None


def _sides(relation: Any) -> Iterator[tuple[Any, Any, Limits]]:
    """Each (body, bound, limits of body minus bound) that a relation states."""
    if isinstance(relation, EqualityExpression):
        left, right = relation.args
        # In a template, Python turns x[i] == b[i] round if b is a Param.
        yield (left, right, EQUAL) if is_potentially_variable(left) else (right, left, EQUAL)
    elif isinstance(relation, InequalityExpression):
        small, large = relation.args
        yield (
            (small, large, AT_MOST) if is_potentially_variable(small) else (large, small, AT_LEAST)
        )
    else:
        low, body, high = relation.args
        if low is high:
            yield body, low, EQUAL
        else:
            yield from ((body, low, AT_LEAST), (body, high, AT_MOST))


def body_of(constraint: Any) -> Any:
    """The side from which a constraint's row subtracts the other. A template stays one."""
    templated = hasattr(constraint, "template_expr")
    relation = constraint.template_expr()[0] if templated else constraint.expr
    return next(_sides(relation))[0]


def _templated_rows(family: list[Any], workshop: Workshop) -> list[tuple[int, Limits, Any]]:
    """The rows of a family that shares a template, or none if it has to be expanded."""
    if _template_identity(family[0]) is None or not is_sound(family[0].parent_component()):
        return []
    relation, indices = family[0].template_expr()
    rows: list[tuple[int, Limits, Any]] = []
    try:
        keys = [row.index() for row in family]
        lowering = TemplateLowering(workshop, indices, keys)
        for body, bound, limits in _sides(relation):
            limit = lowering.formula(bound)
            if isinstance(limit, graph.Constant) and np.isinf(limit.value).any():
                return []
            shape = (len(family),)
            row_formula = graph.subtract(lowering.formula(body), limit)
            slots = workshop.builder.store(row_formula, shape, shape)
            rows += [(slot, limits, row) for slot, row in zip(slots.tolist(), family, strict=True)]
    except CannotLower:
        return []
    return rows


def _expanded_rows(family: list[Any], expanded: ExpandedLowering) -> list[tuple[int, Limits, Any]]:
    rows = []
    for constraint in family:
        try:
            for body, bound, limits in _sides(constraint.expr):
                limit = None if bound is None else expanded.piece(bound)
                if limit is not None and (limits, limit) not in _VACUOUS:
                    row = expanded.difference(expanded.piece(body), limit)
                    rows.append((expanded.slot(row), limits, constraint))
        except CannotLower as error:
            raise ModelError(
                f"The constraint '{constraint.name}' cannot be used: {error}."
            ) from None
    return rows
