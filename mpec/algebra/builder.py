"""Turn Pyomo expressions and templates into an expression graph over numbered slots.

A *slot* holds one number: a *leaf* (a member of a Var or of a mutable Param), or a sum of formulas
in slots of a lower *level*. No leaf's value enters the graph: `selection.py` supplies those.

- Ordinary, *expanded* expressions are grouped by *shape*. Two terms have the same shape if they
  differ only in which slots and numbers they hold, and each shape becomes one formula over arrays.
- A template is lowered without expanding its sums. Each index is an array along an axis of its own:
  the rows along the last, and each nested sum along the one before. The terms of a ragged sum are
  lowered as if they were the rows.

The caller names the *moving* leaves, in which derivatives are most likely to be taken. That only
decides where formulas are cut into slots, and so speed: any leaf can be differentiated.
"""

from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, product, repeat
from math import prod
from numbers import Real
from types import NoneType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyomo.core import Param, Var
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from mpec.algebra import graph
from mpec.algebra.graph import Call, Constant, Function, Node, Read, Shape
from mpec.algebra.symbols import (
    ARITHMETIC,
    NUMBERS,
    SMOOTH,
    Item,
    Kind,
    Objects,
    Operation,
    RaggedAxis,
    RaggedSum,
    Repeated,
    Sum,
    array_of,
    elementwise,
    function_of,
    kind_of,
)
from mpec.algebra.templates import Array, Formula, FormulaData
from mpec.algebra.vanishing import as_data
from mpec.arrays import Floats, Indices

# A term's second derivatives grow as the square of its reads, so larger terms are cut into slots.
MOST_TERM_READS, MOST_TERM_NODES, LONGEST_INLINE_SUM = 10, 60, 4
# A table with more members than this for each one that is read is quicker to read one at a time.
MOST_UNREAD = 4
DEEPEST_RECURSION = 30  # Beyond it, Pyomo's own walk takes over.
LEAST_VIEWED = 250_000  # Entries of a matrix. Fewer stay in the cache, where copies are quicker.
# The level of a moving leaf. All that depends on no such leaf lies below it.
MOVING_LEVEL = 2**24

_READ, _CONSTANT = 0, 1


class CannotLower(Exception):
    """An expression that has no kernel. The caller knows which constraint it belongs to."""


class Summand(NamedTuple):
    """Adds `formula`, broadcast to `shape`, into the slots at `targets`.

    The first axes of `shape`, which `targets` lacks, are summed over.
    """

    formula: Node
    targets: Indices
    shape: Shape


class Assignment(NamedTuple):
    """All the `summands` of the slots `targets`. Those slots in `sums` have more than one term."""

    summands: list[Summand]
    targets: Indices
    sums: Indices
    is_expanded: bool


class Nonsmooth(NamedTuple):
    """A Pyomo `node` such as `abs` or `Expr_if`, through which no variable may pass."""

    node: Any
    arguments: list[int]
    target: int


class Leaves(list[Any]):
    """Pyomo members that are looked up by identity, many at a time. Nothing may change the list."""

    @classmethod
    def of(cls, leaves: Sequence[Any]) -> "Leaves":
        return leaves if isinstance(leaves, cls) else cls(leaves)

    def places(self, others: Sequence[Any]) -> Indices:
        """The place here of each of the `others`, or −1."""
        (ids, order), wanted = self._sorted, Leaves.of(others)._ids
        found = np.searchsorted(ids, wanted, side="right") - 1
        return np.where(ids[found] == wanted, order[found], -1)

    def __getstate__(self) -> None:
        return None  # Identities do not survive the journey to another process.

    @cached_property
    def _ids(self) -> NDArray[np.uintp]:
        return np.fromiter(map(id, self), np.uintp, len(self))

    @cached_property
    def _sorted(self) -> tuple[NDArray[np.uintp], Indices]:
        ids = np.append(self._ids, np.uintp(0))  # No object has this one, and every search ends.
        order = np.argsort(ids, kind="stable")
        return ids[order], order


@dataclass(frozen=True)
class ExpressionGraph:
    """How to fill `size` slots: the `leaves` go in `leaf_slots`, and the `steps` follow in turn."""

    size: int
    leaves: Leaves
    leaf_slots: Indices
    steps: list[Assignment | Nonsmooth]


class Builder:
    """Collects the graph that several families share, so that nothing is lowered twice.

    `formulas` has each Formula that was asked for, with its members' slots unless it is expanded.
    """

    def __init__(self, moving: Sequence[Any]) -> None:
        # An array, because NumPy reads one with no copy.
        self.levels = array("i")
        self.steps: list[tuple[int, Assignment | Nonsmooth]] = []
        self.formulas: dict[int, tuple[Any, Indices | None]] = {}
        self.expanded, self.tables = ExpandedLowering(self), Tables(self)
        self._moving = set(map(id, moving))
        self._leaves: list[Any] = []
        self._leaf_slots: dict[int, int] = {}

    def leaf_slot(self, leaf: Any) -> int:
        """The slot of a member of a Var or of a mutable Param."""
        if (slot := self._leaf_slots.get(id(leaf))) is None:
            if not (moves := id(leaf) in self._moving):
                _require_value(leaf)
            slot = self._leaf_slots[id(leaf)] = self.new_slot(MOVING_LEVEL if moves else 0)
            self._leaves.append(leaf)
        return slot

    def leaf_slots(self, leaves: list[Any]) -> list[int]:
        """The slots of distinct leaves. One that is to be a constant must have a number."""
        known, moving = self._leaf_slots, self._moving
        new = [leaf for leaf in leaves if id(leaf) not in known]
        ids = list(map(id, new))
        are_moving = np.fromiter(map(moving.__contains__, ids), bool, len(ids))
        for leaf in compress(new, (~are_moving).tolist()):
            # The usual case first, as a large model has millions.
            if type(leaf) is ParamData and type(leaf._value) is float:
                continue
            _require_value(leaf)
        slots = list(range(len(self.levels), len(self.levels) + len(new)))
        self.levels.frombytes((MOVING_LEVEL * are_moving).astype(np.intc).tobytes())
        known.update(zip(ids, slots, strict=True))
        self._leaves += new
        return slots if len(new) == len(leaves) else [known[id(leaf)] for leaf in leaves]

    def formula_slots(self, formula: Any) -> Indices | None:
        """The slots of a Formula's members, in order. None if they have to be expanded."""
        if id(formula) not in self.formulas:
            self.formulas[id(formula)] = formula, None
            if formula is not None and (template := formula.template):
                shape = (len(template.keys),)
                with suppress(CannotLower):
                    node = TemplateLowering(self).formula(template.expression)
                    self.formulas[id(formula)] = formula, self.store(node, shape, shape)
        return self.formulas[id(formula)][1]

    def slot_of(self, member: Any) -> int | None:
        """The slot of a leaf or of a named expression, if it has one yet."""
        if not (member.is_named_expression_type() and member.is_component_type()):
            return self._leaf_slots.get(id(member))
        formula, slots = self.formulas.get(id(member.parent_component()), (None, None))
        if slots is None or (position := formula.template.positions.get(member.index())) is None:
            return self.expanded.named.get(id(member), (None, None))[1]
        return slots.item(position)

    def new_slot(self, level: int) -> int:
        self.levels.append(level)
        return len(self.levels) - 1

    def store(self, formula: Node, kept: Shape, shape: Shape) -> Indices:
        """New slots of shape `kept`, holding `formula` summed over the other axes of `shape`."""
        level, targets = self._slots_above(formula, prod(kept))
        summand = Summand(formula, targets.reshape(kept), shape)
        sums = targets[:0] if kept == shape else targets
        self.steps.append((level, Assignment([summand], targets, sums, is_expanded=False)))
        return summand.targets

    def store_ragged(self, formula: Node, axis: RaggedAxis) -> Indices:
        """New slots, one for each place of `axis`, holding `formula` summed over its terms."""
        counts = axis.counts.ravel()
        level, targets = self._slots_above(formula, len(counts))
        summands = [Summand(formula, targets[axis.owners], axis.owners.shape)]
        if len(empty := targets[counts == 0]):  # Python's sum of nothing is a zero of the data.
            summands.append(Summand(graph.ZERO, empty, empty.shape))
        step = Assignment(summands, targets, targets[counts > 1], is_expanded=False)
        self.steps.append((level, step))
        return targets.reshape(axis.counts.shape)

    def _slots_above(self, formula: Node, count: int) -> tuple[int, Indices]:
        below = [np.asarray(self.levels)[read.positions].max() for read in graph.reads(formula)]
        level, first = 1 + int(max(below, default=0)), len(self.levels)
        self.levels += array("i", [level]) * count
        return level, np.arange(first, len(self.levels))

    def finished(self) -> ExpressionGraph:
        self.expanded.finish()
        slots = np.fromiter(self._leaf_slots.values(), np.intp)
        steps = [step for _, step in sorted(self.steps, key=lambda pair: pair[0])]
        return ExpressionGraph(len(self.levels), Leaves(self._leaves), slots, steps)


class Term(NamedTuple):
    """One term of an expanded expression: the number of its shape, and what fills that shape.

    A term that `moves` takes each part that does not as one of its `constants`, so that like terms
    have one shape. Such a constant is an int, the slot of that part, where a number is a float.
    """

    shape: int
    reads: tuple[int, ...]
    constants: tuple[float, ...]
    nodes: int
    moves: bool


Piece = Term | float


class ExpandedLowering(StreamBasedExpressionVisitor):
    """Lowers ordinary Pyomo expressions. `named` has each named expression that it met, by id."""

    def __init__(self, builder: Builder) -> None:
        super().__init__()
        self._builder = builder
        self._shapes: dict[tuple[Any, ...], int] = {("read",): _READ, ("constant",): _CONSTANT}
        # By level and then by shape, each term with its target.
        self._terms: dict[int, dict[int, list[tuple[int, Term]]]] = defaultdict(dict)
        self._stored: dict[Term, int] = {}
        # Each node is kept beside its result so that its id is not reused.
        self._shared: dict[int, tuple[Any, Piece]] = {}
        # Those that are kept only to the end of one expression, as a model may have millions.
        self._passing: list[int] = []
        self.named: dict[int, tuple[Any, int]] = {}

    def piece(self, expression: Any) -> Piece:
        known = self.beforeChild(None, expression, 0)[1]
        if known is None:
            known = self._walked(expression, 0)
            while self._passing:
                self._shared.pop(self._passing.pop(), None)
        return known

    def _walked(self, node: Any, depth: int) -> Piece:
        """Plain recursion is the quicker, but only Pyomo's walk can go to any depth."""
        if depth > DEEPEST_RECURSION:
            return self.walk_expression(node)
        pieces = []
        for child in node.args:
            known = self.beforeChild(node, child, 0)[1]
            pieces.append(self._walked(child, depth + 1) if known is None else known)
        return self.exitNode(node, pieces)

    def slot(self, piece: Piece) -> int:
        """A slot that holds `piece`."""
        term = _term(piece)
        if term.shape == _READ:
            return term.reads[0]
        if term.moves:
            return self._store([term])
        if term not in self._stored:
            self._stored[term] = self._store([term])
        return self._stored[term]

    def bound_slot(self, bound: Piece) -> int:
        """The slot of a bound that may prove to be infinite, or else −1."""
        is_input = isinstance(bound, Term) and (bound.shape == _READ or not bound.moves)
        return self.slot(bound) if is_input else -1

    def difference(self, left: Piece, right: Piece) -> Piece:
        negated = 0 - right if isinstance(right, float) else self._apply(np.negative, [right])
        return self._sum([left, negated])

    def finish(self) -> None:
        """Hand the terms to the builder, a step for each level."""
        shapes = list(self._shapes)
        for level, groups in self._terms.items():
            summands = []
            for shape, members in groups.items():
                targets = np.array([target for target, _ in members])
                reads = np.array([term.reads for _, term in members], dtype=np.intp).T
                constants = zip(*(term.constants for _, term in members), strict=True)
                formula = _formula(shapes, shape, map(Read, reads), map(self._column, constants))
                summands.append(Summand(formula, targets, targets.shape))
            every = np.concatenate([summand.targets for summand in summands])
            targets, counts = np.unique(every, return_counts=True)
            step = Assignment(summands, targets, targets[counts > 1], is_expanded=True)
            self._builder.steps.append((level, step))
        for scratch in (self._terms, self._stored, self._shared):
            scratch.clear()

    def beforeChild(self, node: Any, child: Any, number: int) -> tuple[bool, Piece | None]:
        if type(child) is float:
            return False, child + 0.0
        if shared := self._shared.get(id(child)):
            return False, shared[1]
        if not hasattr(child, "is_expression_type"):
            return False, _number(child, child)
        slot = None
        if not child.is_expression_type():
            if not hasattr(child, "fixed") and kind_of(child) is Kind.DATA:
                is_numeric = isinstance(child, numeric_expr.NumericValue)
                return False, _number(child, child(exception=False) if is_numeric else None)
            slot = self._builder.leaf_slot(child)
        elif type(child) is FormulaData:
            is_whole = self._builder.formula_slots(child.parent_component()) is not None
            slot = self._builder.slot_of(child) if is_whole else None
        if slot is None:
            return True, None
        self._shared[id(child)] = child, (read := self._read(slot))
        return False, read

    def exitNode(self, node: Any, pieces: list[Piece]) -> Piece:
        result: Piece
        if isinstance(node, numeric_expr.SumExpression):
            result = self._sum(pieces)
        elif function := function_of(node):
            result = self._apply(function, pieces)
        elif node.is_named_expression_type():
            self.named[id(node)] = node, (slot := self.slot(pieces[0]))
            result = self._read(slot)
        else:
            result = self._nonsmooth(node, list(map(self.slot, pieces)))
        if isinstance(result, Term) and (
            len(result.reads) > MOST_TERM_READS or result.nodes > MOST_TERM_NODES
        ):
            result = self._read(self.slot(result))
        self._shared[id(node)] = node, result
        if isinstance(result, Term) and result.moves and result.shape != _READ:
            self._passing.append(id(node))
        return result

    def _read(self, slot: int) -> Term:
        return Term(_READ, (slot,), (), 1, self._builder.levels[slot] >= MOVING_LEVEL)

    def _as_constant(self, piece: Piece) -> Term:
        if isinstance(piece, Term) and piece.shape != _CONSTANT:
            return Term(_CONSTANT, (), (self.slot(piece),), 1, False)
        return _term(piece)

    def _sum(self, pieces: list[Piece]) -> Piece:
        parts = list(filter(_moves, pieces))
        if 0 < len(parts) < len(pieces):
            others = [piece for piece in pieces if not _moves(piece)]
            numbers = [piece for piece in others if isinstance(piece, float)]
            offset = sum(numbers, 0.0) if len(numbers) == len(others) else self._sum(others)
            if offset != 0:
                parts.append(self._as_constant(offset))
        total, *rest = parts = parts or pieces or [0.0]
        if len(parts) > LONGEST_INLINE_SUM:
            return self._read(self._store(list(map(_term, parts))))
        for part in rest:
            total = self._apply(np.add, [total, part])
        return total

    def _apply(self, function: Function, pieces: list[Piece]) -> Term:
        first, shapes = _term(pieces[0]), self._shapes
        if len(pieces) == 1:
            shape = shapes.setdefault((function, first.shape), len(shapes))
            return Term(shape, first.reads, first.constants, first.nodes + 1, first.moves)
        last = _term(pieces[1])
        if first.moves and not last.moves:
            last = self._as_constant(last)
        elif last.moves and not first.moves:
            first = self._as_constant(first)
        return Term(
            shapes.setdefault((function, first.shape, last.shape), len(shapes)),
            first.reads + last.reads,
            first.constants + last.constants,
            first.nodes + last.nodes + 1,
            first.moves or last.moves,
        )

    def _nonsmooth(self, node: Any, arguments: list[int]) -> Term:
        level = 1 + max((self._builder.levels[slot] for slot in arguments), default=0)
        target = self._builder.new_slot(level)
        self._builder.steps.append((level, Nonsmooth(node, arguments, target)))
        return self._read(target)

    def _store(self, terms: list[Term]) -> int:
        levels = self._builder.levels
        level = 1 + max((levels[read] for term in terms for read in term.reads), default=0)
        target, groups = self._builder.new_slot(level), self._terms[level]
        for term in terms:
            groups.setdefault(term.shape, []).append((target, term))
        return target

    def _column(self, constants: tuple[float, ...]) -> Constant | Read:
        """One constant of a shape, for each of its terms."""
        column = np.array(constants, float)
        if int not in set(map(type, constants)):
            return Constant(column)
        is_number = np.array([type(each) is not int for each in constants])
        if len(numbers := column[is_number]):
            column[is_number] = self._builder.store(Constant(numbers), numbers.shape, numbers.shape)
        return Read(column.astype(np.intp))


def _number(leaf: Any, value: Any) -> float:
    if type(value) is not float and not isinstance(value, Real | np.bool_):
        raise CannotLower(f"'{leaf}' has no numeric value; give it one")
    return float(value) + 0.0


def _require_value(leaf: Any) -> None:
    if getattr(leaf, "fixed", True):
        _number(leaf, leaf(exception=False))


def _term(piece: Piece) -> Term:
    return piece if isinstance(piece, Term) else Term(_CONSTANT, (), (piece,), 1, False)


def _moves(piece: Piece) -> bool:
    return isinstance(piece, Term) and piece.moves


def _formula(
    shapes: list[tuple[Any, ...]], shape: int, reads: Iterator[Node], constants: Iterator[Node]
) -> Node:
    if shape in (_READ, _CONSTANT):
        return next(reads if shape == _READ else constants)
    function, *arguments = shapes[shape]
    return Call(function, tuple(_formula(shapes, part, reads, constants) for part in arguments))


class TemplateLowering:
    """Lowers the symbols of one family, at the positions `rows` or else at all of them.

    Raises `CannotLower` if it holds something that is not a number.
    """

    def __init__(self, builder: Builder, rows: Indices | None = None) -> None:
        self._builder, self._rows = builder, rows
        self._lowered: dict[int, Node] = {}
        # The same member twice in a formula must be one read, or derivatives would multiply.
        self._reads: dict[object, Read] = {}
        # Within a ragged sum: the lowering around it, the terms that it wants, and the number of
        # axes that those have taken the place of.
        self._outer: tuple[TemplateLowering, RaggedAxis] | None = None
        self._dropped = 0

    def formula(self, symbol: Any) -> Node:
        if id(symbol) not in self._lowered:
            self._lowered[id(symbol)] = self._node(symbol)
        return self._lowered[id(symbol)]

    def _node(self, symbol: Any) -> Node:
        if isinstance(symbol, Operation):
            function: Function = ARITHMETIC.get(symbol.function) or SMOOTH[id(symbol.function)]
            return self._call(function, *(self._operand(each, symbol) for each in symbol.args))
        if isinstance(symbol, RaggedSum):
            return self._ragged(symbol)
        if isinstance(symbol, Repeated):
            return self._repeated(symbol.term)
        if isinstance(symbol, Sum):
            summand = self.formula(symbol.term)
            shape = symbol.spread(summand.shape, self._dropped)
            return self._sum(summand, shape, len(symbol.sizes))
        if not isinstance(symbol, Item):
            return self._leaf(self._chosen(symbol))
        keys = list(map(self._chosen, symbol.keys))
        found = self._table(symbol.component, keys) if symbol.has_its_default else None
        return found or self._leaf(elementwise(symbol.member, *keys))

    def _operand(self, symbol: Any, of: Operation) -> Node:
        # In plain Pyomo, Python would have computed this number, and a zero would be a weight.
        if (
            isinstance(symbol, Operation | Sum | Repeated)
            and symbol.kind is Kind.DATA is not of.kind
        ):
            return self._call(as_data, self.formula(symbol))
        return self.formula(symbol)

    def _ragged(self, symbol: RaggedSum) -> Node:
        counts, starts = map(self._at_rows, (symbol.axis.counts, symbol.axis.starts))
        if not counts.any():
            return graph.ZERO
        wanted, inner = RaggedAxis(counts), copy(self)
        shifts = (starts - wanted.starts).ravel()
        inner._rows = np.arange(len(wanted.owners)) + shifts[wanted.owners]
        inner._outer, inner._dropped, inner._lowered = (self, wanted), symbol.axes, {}
        return self._ragged_sum(inner.formula(symbol.term), wanted)

    def _repeated(self, total: Any) -> Node:
        assert self._outer
        outer, wanted = self._outer
        node = outer.formula(total)
        if isinstance(node, Read):
            return Read(wanted.by_term(node.positions).ravel())
        assert isinstance(node, Constant)
        return Constant(wanted.by_term(node.value).ravel())

    def _chosen(self, values: Any) -> Objects:
        return self._at_rows(array_of(values))

    def _at_rows(self, items: NDArray[Any]) -> NDArray[Any]:
        items = items.reshape(items.shape[: items.ndim - self._dropped]) if items.ndim else items
        by_row = items.ndim and items.shape[-1] > 1
        return items[..., self._rows] if by_row and self._rows is not None else items

    def _call(self, function: Function, *arguments: Node) -> Node:
        return Call(function, arguments)

    def _sum(self, summand: Node, shape: Shape, summed: int) -> Node:
        return Read(self._builder.store(summand, shape[summed:], shape))

    def _ragged_sum(self, summand: Node, axis: RaggedAxis) -> Node:
        return Read(self._builder.store_ragged(summand, axis))

    def _table(self, component: Any, keys: list[Objects]) -> Node | None:
        return self._builder.tables.read(component, keys)

    def _leaf(self, items: Objects) -> Node:
        flat, expanded = items.ravel().tolist(), self._builder.expanded
        if NUMBERS.issuperset(map(type, flat)):
            return graph.constant(items.astype(float) + 0.0)
        distinct = dict(zip(map(id, flat), flat, strict=True))
        if {VarData, ParamData}.issuperset(map(type, flat)):
            slots = dict(zip(distinct, self._builder.leaf_slots([*distinct.values()]), strict=True))
        else:
            pieces = {name: expanded.piece(x) for name, x in distinct.items()}
            if not any(isinstance(piece, Term) for piece in pieces.values()):
                return graph.constant(np.reshape([pieces[id(item)] for item in flat], items.shape))
            slots = {name: expanded.slot(piece) for name, piece in pieces.items()}
        positions = np.array([*map(slots.get, map(id, flat))]).reshape(items.shape)
        return self._reads.setdefault((items.shape, positions.tobytes()), Read(positions))


class Tables:
    """Whole components as arrays, so that a template reads J² members in one step.

    It serves those that have a number, or a slot, for every key of a product of sets. `changeable`
    has each component that was asked for, by id, unless it is a Param that cannot change.
    """

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self._places: dict[int, dict[Any, int]] = {}
        self._whole: dict[int, tuple[Constant | Read | None, list[Any]]] = {}
        self._read: dict[object, Constant | Read] = {}
        self.changeable: dict[int, Any] = {}

    def read(self, component: Any, indices: list[Objects]) -> Constant | Read | None:
        """The members at `indices`, which broadcast. None if they must be looked up one by one."""
        if component.ctype is not Param or component.mutable:
            self.changeable[id(component)] = component
        if not self.has(component):
            wanted = prod(np.broadcast_shapes(*(keys.shape for keys in indices)))
            if not _is_worth_a_table(component, wanted):
                return None
            # A Set may have changed since an Array was laid out by it.
            is_array = type(component) is Array
            sets = component._data.places if is_array else list(component.index_set().subsets())
            self._whole[id(component)] = self._table(component, sets), sets
        whole, sets = self._whole[id(component)]
        places = [self._place(keys, members) for keys, members in zip(indices, sets, strict=True)]
        if whole is None or any(each is None for each in places):
            return None
        name = id(component), *((each.shape, each.tobytes()) for each in places)
        if name not in self._read:
            if isinstance(whole, Read):
                self._read[name] = Read(np.asarray(whole.positions[*places]))
            else:
                self._read[name] = graph.constant(_entries(whole.value, places))
        return self._read[name]

    def has(self, component: Any) -> bool:
        """Whether `read` can serve it without adding to the graph."""
        return id(component) in self._whole

    def _table(self, component: Any, sets: list[Any]) -> Constant | Read | None:
        shape, keys = [len(each) for each in sets], product(*sets) if sets[1:] else iter(sets[0])
        if type(component) is Array:
            return Constant(component.array)
        if type(component) is Formula:
            is_in_order = component.template and component.template.keys == list(keys)
            slots = self._builder.formula_slots(component) if is_in_order else None
            return None if slots is None else Read(slots.reshape(shape))
        if component.ctype is Param and not component.mutable:
            # A rule that is not a table fills in absent members itself, ahead of the default.
            is_table = component._rule is None or component._rule.contains_indices()
            default = component.default() if is_table else None
            values = list(map(component._data.get, keys, repeat(default)))
            if not NUMBERS.issuperset(map(type, values)):
                return None
            return Constant(np.array(values, float).reshape(shape) + 0.0)
        members = list(map(component._data.get, keys))
        if NoneType in set(map(type, members)):
            return None
        try:
            return Read(np.array(self._builder.leaf_slots(members), np.intp).reshape(shape))
        except CannotLower:  # The member without a value may be one that nothing reads.
            return None

    def _place(self, keys: Objects, members: Any) -> Any:
        """The place of each key in a set; None if one is not in it."""
        if id(members) not in self._places:
            self._places[id(members)] = {member: number for number, member in enumerate(members)}
        found = map(self._places[id(members)].__getitem__, keys.ravel().tolist())
        try:
            return np.fromiter(found, np.intp, keys.size).reshape(keys.shape)
        except KeyError:
            return None


def _is_worth_a_table(component: Any, wanted: int) -> bool:
    if component.ctype not in (Param, Var) and type(component) is not Formula:
        return False
    return type(component) is Array or len(component.index_set()) <= MOST_UNREAD * wanted


def _entries(array: Floats, places: list[Any]) -> Floats:
    """`array[*places]`. A rectangle of a large matrix is a view, as each copy would take J²."""
    if array.ndim == 2 and array.size >= LEAST_VIEWED:
        ranges, shapes = [graph.as_slice(x.ravel()) for x in places], [x.shape for x in places]
        rows, columns = (each.size for each in places)
        if all(isinstance(each, slice) for each in ranges):
            if shapes in ([(rows, 1), (columns,)], [(rows, 1), (1, columns)]):
                return array[*ranges]
            if shapes in ([(rows,), (columns, 1)], [(1, rows), (columns, 1)]):
                return array[*ranges].T
    return array[*places]
