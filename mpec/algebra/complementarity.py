"""Read a member of a `pyomo.mpec.Complementarity`, a *pair*, as the rows of its *sides*.

`complements(a >= 0, b >= 0)` has a FIRST and a SECOND side. Neither may be negative, and one is
zero. `complements(inequality(l, x, u), f)` has the FIRST side x − l, the SECOND f and the THIRD
u − x. Then f is zero, or positive with x at l, or negative with x at u.

A pair that holds an equation chooses nothing: its conditions are plain constraints.
"""

from typing import Any, NamedTuple

from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
    RelationalExpression,
)
from pyomo.mpec.complementarity import ComplementarityData

from mpec.algebra.symbols import Kind, kind_of
from mpec.errors import ModelError

NO_SIDE, FIRST, SECOND, THIRD = -1, 0, 1, 2

FORMS = (
    "Write it as complements(a >= 0, b >= 0), or as complements(inequality(low, x, high), "
    "expression)."
)


class Condition(NamedTuple):
    """A relation, or for the SECOND of three sides an expression. `ends` are (small, large)."""

    side: int
    expression: Any
    ends: tuple[Any, Any] | None = None


def is_pair(source: Any) -> bool:
    """Whether the source of a row is a member of a Complementarity."""
    return isinstance(source, ComplementarityData)


def conditions_of(constraint: Any) -> list[Condition]:
    """All that a constraint or a pair states, a row each."""
    if not is_pair(constraint):
        return [Condition(NO_SIDE, constraint.expr)]
    parts: tuple[Any, ...] = getattr(constraint, "_args", ())
    if len(parts) != 2 or not all(hasattr(part, "is_expression_type") for part in parts):
        cause = "has a side that holds no variable or mutable Param" if parts else "is empty"
        raise ModelError(f"The pair '{constraint.name}' {cause}. {FORMS} Or else skip it.")
    relations = [part for part in parts if isinstance(part, RelationalExpression)]
    if any(isinstance(part, EqualityExpression) for part in relations):
        return [Condition(NO_SIDE, part) for part in relations]
    ends = [pair for part in relations for pair in _ends(part)]
    if len(ends) != 2:
        raise ModelError(
            f"The pair '{constraint.name}' has {len(ends)} {'limits' if ends[1:] else 'limit'}, "
            f"and needs two. {FORMS}"
        )
    if len(relations) == 2:
        return [_slack(FIRST, *ends[0]), _slack(SECOND, *ends[1])]
    free = parts[1] if relations[0] is parts[0] else parts[0]
    return [_slack(FIRST, *ends[0]), Condition(SECOND, free), _slack(THIRD, *ends[1])]


def stated_by(constraint: Any, side: int) -> list[Any]:
    """What a constraint states, or one `side` of a pair."""
    return [each.expression for each in conditions_of(constraint) if each.side == side]


def _ends(relation: Any) -> list[tuple[Any, Any]]:
    if not isinstance(relation, InequalityExpression | RangedExpression):
        return []
    pairs = zip(relation.args, relation.args[1:], strict=False)
    return [(small, large) for small, large in pairs if small is not None and large is not None]


def _slack(side: int, small: Any, large: Any) -> Condition:
    is_zero = kind_of(small) is Kind.DATA and small == 0
    relation = InequalityExpression((0, large if is_zero else large - small), False)
    return Condition(side, relation, (small, large))
