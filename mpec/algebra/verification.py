"""Compare a kernel with Pyomo's own arithmetic on what the rules returned, at a generic point.

Every family is compared: constraints, named expressions and Formulas, and whatever else was
lowered. A named expression within another takes the kernel's value, as it is compared in its turn.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr.relational_expr import EqualityExpression, RelationalExpression

from mpec.algebra import graph
from mpec.algebra.evaluator import Evaluator, slacks_of
from mpec.algebra.expanded import Piece, Term
from mpec.algebra.functions import RELATIONS
from mpec.algebra.graph import Constant, Node
from mpec.algebra.kernel import Kernel
from mpec.algebra.symbols import Objects, Operation
from mpec.algebra.templated import TemplateLowering, Workshop
from mpec.algebra.templates import ALL_TERMS, Template, members_to_compare
from mpec.arrays import Flags
from mpec.errors import ModelError

AGREEMENT = 1e-11
# Where terms cancel, the allowance is what this much rounding in every operation does, enlarged.
ROUNDING, ENLARGED = 1e-13, 300


class Disagreement(ModelError):
    """A kernel does not compute what its rule says."""


class Member(NamedTuple):
    """A Pyomo relation or expression, and the kernel's pieces that, with signs, are its slacks."""

    source: Any
    expression: Any
    pieces: Sequence[tuple[float, Piece]]


@dataclass(frozen=True)
class Family:
    """`member(number, expression)` gives one of `size` members, with its own expression for None.

    A templated family has each member's position in the template.
    """

    size: int
    member: Callable[[int, Any], Member]
    template: Template | None = None
    positions: Sequence[int] = ()


@dataclass(frozen=True)
class Verified:
    """How much Pyomo has confirmed. `shortened` families were compared with a few terms a sum."""

    families: int = 0
    members: int = 0
    compared: int = 0
    shortened: int = 0


def verify(
    kernel: Kernel, workshop: Workshop, families: list[Family], leaves: list[Any], in_logs: Flags
) -> Verified:
    """Raises `Disagreement`. `leaves` are the kernel's variables, and then what it holds."""
    levels, logs = _generic_levels(leaves), np.flatnonzero(in_logs)
    levels[logs] = np.abs(levels[logs])
    point = levels.copy()
    point[logs] = np.log(levels[logs])
    slots = kernel.at(point).slots

    def in_kernel(piece: Piece) -> float:
        return slots.item(piece.reads[0]) if isinstance(piece, Term) else piece

    def named(node: Any) -> float | None:
        return None if (piece := workshop.piece_of(node)) is None else in_kernel(piece)

    evaluator = Evaluator(dict(zip(map(id, leaves), levels.tolist(), strict=True)), named)
    families, compared, shortened = [*families, *_named_families(workshop)], 0, 0
    for family in families:
        if family.template and (short := family.template.shortened):
            source = family.member(0, 0.0).source.parent_component()
            verdicts = [
                _compare(source, expression, ours, evaluator)
                for expression, ours in _folded(short, workshop, evaluator)
            ]
            shortened += any(verdicts)
            continue
        for source, expression, pieces in _sample(family, evaluator):
            ours = [sign * in_kernel(piece) for sign, piece in pieces]
            compared += _compare(source, expression, ours, evaluator)
    return Verified(len(families), sum(each.size for each in families), compared, shortened)


def _generic_levels(leaves: list[Any]) -> Any:
    """Near the present values, where the model should be defined, but with no two alike."""
    levels = np.array([leaf(exception=False) for leaf in leaves], float)
    levels[~np.isfinite(levels)] = 1
    steps = np.random.default_rng(0).uniform(0.001, 0.02, len(levels))
    return np.where(levels == 0, steps, levels * (1 - steps))


def _compare(source: Any, expression: Any, ours: list[float], evaluator: Evaluator) -> bool:
    """Whether there was anything to compare. Where a value is undefined, a solve says so itself."""
    slacks, size = evaluator.slacks(expression)
    theirs = slacks
    if isinstance(expression, RelationalExpression):
        ours, theirs = (sorted(x for x in each if x != math.inf) for each in (ours, slacks))
    if not (math.isfinite(sum(ours) + sum(theirs)) and len(ours) == len(theirs) > 0):
        return False
    gap = max(abs(first - second) for first, second in zip(ours, theirs, strict=True))
    if gap <= AGREEMENT * size:
        return True
    noisy = (evaluator.with_noise(ROUNDING * each).slacks(expression)[0] for each in (1, -2.5))
    moves = [abs(a - b) for each in noisy for a, b in zip(each, slacks, strict=True) if a != b]
    if not gap > ENLARGED * sum(moves):
        return True
    raise Disagreement(
        f"mpec and Pyomo disagree on '{getattr(source, 'name', source)}' at a trial point, with "
        f"{ours[0]:.12g} against {theirs[0]:.12g}. Declare it outside mpec.templates(), or as an "
        "Expression if it is a Formula, and report this fault in mpec."
    )


def _sample(family: Family, evaluator: Evaluator) -> Iterator[Member]:
    last = family.size - 1
    if not (template := family.template):
        before = evaluator.nodes
        yield family.member(last, None)
        chosen = members_to_compare(family.size, evaluator.nodes - before)
        yield from (family.member(number, None) for number in chosen if number != last)
        return
    numbers = {position: number for number, position in enumerate(family.positions)}
    chosen = [position for position in template.called if position in numbers]
    # The members that were called may all be deactivated. One that is lowered alone, as a check is,
    # is not worth building if it is long.
    if not chosen and (last > 0 or template.terms <= ALL_TERMS):
        chosen = [family.positions[last]]
    for position in chosen:
        if (expression := _expression(template, position)) is not None:
            yield family.member(numbers[position], expression)


def _expression(template: Template, position: int) -> Any:
    """What the rule returned there; failing that, the template's own member, if it can be built."""
    if (called := template.called.get(position)) is not None:
        return called
    with suppress(ArithmeticError, ValueError):
        return template.member(template.keys[position])
    return None


def _named_families(workshop: Workshop) -> Iterator[Family]:
    def member(members: Any, keys: Sequence[Any], number: int, expression: Any) -> Member:
        node = members[keys[number]]
        piece = workshop.piece_of(node)
        assert piece is not None
        return Member(node, node.arg(0) if expression is None else expression, [(1, piece)])

    for formula, whole in workshop.formulas.values():
        if whole is not None:
            keys = formula.template.keys
            positions = range(len(keys))
            yield Family(len(keys), partial(member, formula, keys), formula.template, positions)
    by_family: dict[int, list[Any]] = defaultdict(list)
    for node, _ in workshop.expanded.named.values():
        by_family[id(node.parent_component())].append(node)
    by_name: dict[str, list[Any]] = defaultdict(list)
    for members in by_family.values():
        by_name[getattr(members[0].parent_component(), "local_name", "")] += members
    for members in by_name.values():
        yield Family(len(members), partial(member, members, range(len(members))))


class _Folding(TemplateLowering):
    """Lowers a template to a constant, with every leaf at the value that `evaluator` gives it."""

    def __init__(self, workshop: Workshop, evaluator: Evaluator) -> None:
        super().__init__(workshop)
        self._evaluator = evaluator

    def _table(self, component: Any, keys: list[Objects]) -> None:
        return None

    def _leaf(self, items: Objects) -> Node:
        return graph.constant(np.reshape(list(map(self._evaluator.value, items.flat)), items.shape))


def _folded(
    template: Template, workshop: Workshop, evaluator: Evaluator
) -> Iterator[tuple[Any, list[float]]]:
    """What the rule returned at each key, and the slacks or the value that the template gives."""
    symbol, folding = template.expression, _Folding(workshop, evaluator)
    is_relation = isinstance(symbol, Operation) and symbol.function in RELATIONS
    nodes = map(folding.formula, symbol.args if is_relation else [symbol])
    shape = (len(template.keys),)
    columns = [np.broadcast_to(each.value, shape) for each in nodes if isinstance(each, Constant)]
    for position in template.called:
        if (expression := _expression(template, position)) is not None:
            sides = [float(column[position]) for column in columns]
            is_equality = isinstance(expression, EqualityExpression)
            yield expression, slacks_of(sides, is_equality)[0] if is_relation else sides
