"""Compare a kernel with Pyomo's own arithmetic on what the rules returned, at a generic point.

Every family is compared: constraints, named expressions and Formulas, and whatever else was
lowered. A named expression within another takes the kernel's value, as it is compared in its turn.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr.relational_expr import RelationalExpression

from mpec.algebra import graph
from mpec.algebra.builder import Builder, TemplateLowering
from mpec.algebra.evaluator import Evaluator, slacks_of
from mpec.algebra.graph import Constant, Function, Node, Read, Shape
from mpec.algebra.selection import LeafValues
from mpec.algebra.symbols import RELATIONS, Objects, Operation, RaggedAxis
from mpec.algebra.templates import Template, members_to_compare
from mpec.algebra.vanishing import folded
from mpec.arrays import Floats
from mpec.errors import ModelError

# How far the kernel may be from Pyomo, as a share of the size of a constraint's sides.
LARGEST_DISAGREEMENT = 1e-11
# Where terms cancel, the allowance is what this much rounding in every operation does, enlarged.
ROUNDING_NOISE, NOISE_ALLOWANCE = 1e-13, 300


class Disagreement(ModelError):
    """A kernel does not compute what its rule says."""


class Member(NamedTuple):
    """A Pyomo relation or expression, and the slots that, with signs, are its slacks."""

    source: Any
    expression: Any
    slots: Sequence[tuple[float, int]]


@dataclass(frozen=True)
class Family:
    """Like constraints or expressions, of which a sample is compared.

    `member(number, expression)` gives one of the `size` members, with its own expression for None.
    A templated family has each member's position in the template.
    """

    size: int
    member: Callable[[int, Any], Member]
    template: Template | None = None
    positions: Sequence[int] = ()


@dataclass(frozen=True)
class Verified:
    """How much Pyomo has confirmed: it has `compared` some of the `members` of all `families`.

    `shortened` counts the families that were compared with a few terms in each sum.
    """

    families: int = 0
    members: int = 0
    compared: int = 0
    shortened: int = 0


def verify(builder: Builder, families: list[Family], slots: Floats, inputs: LeafValues) -> Verified:
    """Compare the families of a graph with Pyomo, or raise `Disagreement`.

    `slots` are the values of the graph's slots where the kernel's inputs are at `inputs`.
    """
    trial = _Trial(builder, slots, inputs)
    families, compared, shortened = [*families, *_named_families(builder)], 0, 0
    for family in families:
        if family.template and family.template.shortened:
            shortened += _compare_long(family, trial)
            continue
        for member in _sample(family, trial.evaluator):
            ours = trial.slacks(member)
            compared += _compare(member.source, member.expression, ours, trial.evaluator)
    return Verified(len(families), sum(each.size for each in families), compared, shortened)


def generic(values: Floats, seed: int = 0) -> Floats:
    """Finite numbers near `values`, with no two alike."""
    finite = np.where(np.isfinite(values), values, 1)
    steps = np.random.default_rng(seed).uniform(0.001, 0.02, len(values))
    return np.where(finite == 0, steps, finite * (1 - steps))


class _Trial:
    """The graph's `slots` at the trial point, and Pyomo's `evaluator` at the same point."""

    def __init__(self, builder: Builder, slots: Floats, inputs: LeafValues) -> None:
        def given(node: Any) -> float | None:
            if (value := inputs.get(node)) is not None:
                return value
            return None if (slot := builder.slot_of(node)) is None else slots.item(slot)

        self.builder, self.slots, self.evaluator = builder, slots, Evaluator(given)

    def slacks(self, member: Member) -> list[float]:
        return [sign * self.slots.item(slot) for sign, slot in member.slots]


def _compare(source: Any, expression: Any, ours: list[float], evaluator: Evaluator) -> bool:
    """Whether there was anything to compare. Where a value is undefined, a solve says so itself."""
    slacks, size = evaluator.slacks(expression)
    theirs = slacks
    if isinstance(expression, RelationalExpression):
        ours, theirs = _finite(ours), _finite(slacks)
    if not (math.isfinite(sum(ours) + sum(theirs)) and len(ours) == len(theirs) > 0):
        return False
    difference = max(abs(first - second) for first, second in zip(ours, theirs, strict=True))
    if difference <= LARGEST_DISAGREEMENT * size:
        return True
    noisy = (
        evaluator.with_noise(ROUNDING_NOISE * each).slacks(expression)[0] for each in (1, -2.5)
    )
    moves = [abs(a - b) for each in noisy for a, b in zip(each, slacks, strict=True) if a != b]
    if not difference > NOISE_ALLOWANCE * sum(moves):
        return True
    raise Disagreement(
        f"mpec and Pyomo disagree on '{getattr(source, 'name', source)}' at a trial point, with "
        f"{ours[0]:.12g} against {theirs[0]:.12g}. Report this fault in mpec. If it is a "
        "template, declare it outside mpec.templates() or as a plain Expression."
    )


def _compare_long(family: Family, trial: _Trial) -> bool:
    """In two steps: the rule with its template on short sums, and that with the kernel on long."""
    template, number = family.template, family.size // 2
    assert template and template.shortened
    short, evaluator = template.shortened, trial.evaluator
    member, position = family.member(number, 0.0), family.positions[number]
    verdicts = [
        _compare(member.source, expression, _folded(short, at, trial)[0], evaluator)
        for at in short.called
        if (expression := _expression(short, at)) is not None
    ]
    theirs, size = _folded(template, position, trial)
    ours = trial.slacks(member)
    differences = [abs(a - b) for a, b in zip(*map(_finite, (ours, theirs)), strict=False)]
    # Rounding may explain a difference, which only the whole member can tell.
    if max(differences, default=0) > LARGEST_DISAGREEMENT * size:
        _compare(member.source, _expression(template, position), ours, evaluator)
    return any(verdicts)


def _finite(slacks: list[float]) -> list[float]:
    """In order, and without those of limits that are infinite."""
    return sorted(slack for slack in slacks if slack != math.inf)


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
    # The members that were called may all be deactivated.
    for position in chosen or family.positions[last:]:
        if (expression := _expression(template, position)) is not None:
            yield family.member(numbers[position], expression)


def _expression(template: Template, position: int) -> Any:
    """What the rule returned there; failing that, the template's own member, if it can be built."""
    if (called := template.called.get(position)) is not None:
        return called
    with suppress(ArithmeticError, ValueError):
        return template.member(template.keys[position])
    return None


def _named_families(builder: Builder) -> Iterator[Family]:
    def member(members: Any, keys: Sequence[Any], number: int, expression: Any) -> Member:
        node = members[keys[number]]
        slot = builder.slot_of(node)
        assert slot is not None
        return Member(node, node.arg(0) if expression is None else expression, [(1, slot)])

    for formula, slots in builder.formulas.values():
        if slots is not None:
            keys = formula.template.keys
            positions = range(len(keys))
            yield Family(len(keys), partial(member, formula, keys), formula.template, positions)
    by_family: dict[int, list[Any]] = defaultdict(list)
    for node, _ in builder.expanded.named.values():
        if node.is_component_type():
            by_family[id(node.parent_component())].append(node)
    by_name: dict[str, list[Any]] = defaultdict(list)
    for members in by_family.values():
        by_name[getattr(members[0].parent_component(), "local_name", "")] += members
    for members in by_name.values():
        yield Family(len(members), partial(member, members, range(len(members))))


class _Folding(TemplateLowering):
    """Lowers one member to a constant: its value at the trial point."""

    def __init__(self, trial: _Trial, position: int) -> None:
        super().__init__(trial.builder, np.array([position]))
        self._trial = trial

    def _call(self, function: Function, *arguments: Any) -> Node:
        return graph.constant(folded(function, *(each.value for each in arguments)))

    def _sum(self, summand: Any, shape: Shape, summed: int) -> Node:
        return graph.constant(np.broadcast_to(summand.value, shape).sum(tuple(range(summed))))

    def _ragged_sum(self, summand: Any, axis: RaggedAxis) -> Node:
        terms = np.broadcast_to(summand.value, axis.owners.shape)
        totals = np.bincount(axis.owners, terms, axis.counts.size)
        return graph.constant(totals.reshape(axis.counts.shape))

    def _table(self, component: Any, keys: list[Objects]) -> Node | None:
        tables = self._builder.tables
        found = tables.read(component, keys) if tables.has(component) else None
        return (
            graph.constant(self._trial.slots[found.positions]) if isinstance(found, Read) else found
        )

    def _leaf(self, items: Objects) -> Node:
        values = list(map(self._trial.evaluator.value, items.flat))
        return Constant(np.array(values, float).reshape(items.shape))


def _folded(template: Template, position: int, trial: _Trial) -> tuple[list[float], float]:
    """What `Evaluator.slacks` gives for a member, by NumPy's arithmetic on the template."""
    symbol, folding = template.expression, _Folding(trial, position)
    is_relation = isinstance(symbol, Operation) and symbol.function in RELATIONS
    nodes = map(folding.formula, symbol.args if is_relation else [symbol])
    with np.errstate(all="ignore"):
        sides = [node.value.item() for node in nodes if isinstance(node, Constant)]
    return slacks_of(sides, symbol.function is operator.eq) if is_relation else (sides, abs(*sides))
