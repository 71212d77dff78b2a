"""Collects the slots and terms of a kernel while expressions are being lowered.

Lower ordinary, expanded Pyomo expressions by grouping their terms by shape.

Two terms have the same shape if they differ only in which variables and constants they hold.
Each shape becomes one formula over arrays, differentiated once.

Whole Params and Vars as arrays, so that a template reads J² members in one step.

Lower a template without expanding its sums.

Every index is an array along an axis of its own: the rows along the last axis, and the index of
each nested sum along the one before. `x[i] * y[j]` is then a product of two broadcast reads.
"""

import math
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import product, repeat
from math import prod
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Param, Var
from pyomo.core.base.param import ParamData
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.numeric_expr import NumericValue
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from mpec.algebra import graph
from mpec.algebra.circuit import Terms
from mpec.algebra.graph import Constant, Function, Node, Read
from mpec.algebra.kernel import Kernel
from mpec.algebra.symbols import (
    ARITHMETIC,
    FUNCTIONS,
    NUMBERS,
    SMOOTH,
    Item,
    Kind,
    Objects,
    Operation,
    Sum,
    array_of,
    elementwise,
    kind_of,
)
from mpec.algebra.templates import Array, Formula, FormulaData
from mpec.algebra.vanishing import folded
from mpec.arrays import Flags, Indices


class CannotLower(Exception):
    """An expression that has no kernel. The caller knows which constraint it belongs to."""


class Builder:
    """Slots start with `variables`, then `held`; any other Pyomo leaf is a constant.

    Where `in_logs` is set, the kernel's input is the logarithm of the variable.
    """

    def __init__(self, variables: Sequence[Any], in_logs: Flags, held: Sequence[Any]) -> None:
        self._size = len(variables)
        # An array, because NumPy copies one in no time.
        self.levels = array("i", [0]) * (len(variables) + len(held))
        self._terms: list[Terms] = []
        self._held = range(len(variables), len(self.levels))
        self.reads_held = False
        # The Vars that are neither fixed nor inputs, by identity.
        self.frozen: dict[int, Any] = {}

        positions = np.arange(len(self.levels))
        logs = np.flatnonzero(in_logs)
        if len(logs):
            positions[logs] = self.store(graph.call(np.exp, Read(logs)), logs.shape, logs.shape)
        leaves = [*variables, *held]
        self._positions = {id(leaf): int(at) for leaf, at in zip(leaves, positions, strict=True)}

    def position(self, leaf: Any) -> int | None:
        """The slot that holds a Pyomo variable or parameter, or None if it is a constant."""
        position = self._positions.get(id(leaf))
        if position is not None and position in self._held:
            self.reads_held = True
        return position

    def positions(self, leaves: Sequence[Any]) -> Indices:
        """Likewise, with −1 for a constant."""
        found = np.fromiter(map(self._positions.get, map(id, leaves), repeat(-1)), np.intp)
        self.reads_held |= bool(((self._held.start <= found) & (found < self._held.stop)).any())
        return found

    def constant(self, leaf: Any) -> float:
        """The number in a Pyomo leaf that is not one of the kernel's inputs."""
        # The usual case first, as a large model has millions.
        if type(leaf) is ParamData and type(value := leaf(exception=False)) is float:
            return value + 0.0
        if hasattr(leaf, "fixed") and not leaf.fixed:
            self.frozen[id(leaf)] = leaf
            # A variable that is zero is no zero weight: see `vanishing`.
            return math.nan if leaf.value is None else float(leaf.value) or -0.0
        value = leaf(exception=False) if isinstance(leaf, NumericValue) else leaf
        if not isinstance(value, Real | np.bool_):
            raise CannotLower(f"'{leaf}' has no numeric value; give it one")
        return float(value) + 0.0

    def new_slot(self, level: int) -> int:
        self.levels.append(level)
        return len(self.levels) - 1

    def add_terms(self, formula: Node, targets: Indices, shape: tuple[int, ...]) -> None:
        """The `targets` must be of one level."""
        self._terms.append(Terms(formula, targets, shape))

    def store(self, formula: Node, kept: tuple[int, ...], shape: tuple[int, ...]) -> Indices:
        """New slots of shape `kept`, holding `formula` summed over the other axes of `shape`."""
        levels = np.array(self.levels, dtype=np.intp)
        below = [int(levels[read.positions].max()) for read in graph.reads(formula)]
        level, count = 1 + max(below, default=0), int(np.prod(kept))
        targets = np.arange(len(levels), len(levels) + count).reshape(kept)
        self.levels += array("i", [level]) * count
        self.add_terms(formula, targets, shape)
        return targets

    def kernel(self, outputs: Indices) -> Kernel:
        self.new_slot(0)  # The lowest level must exist even in a model with no variables.
        return Kernel(self._size, np.array(self.levels), self._terms, outputs)


# A term's second derivatives grow as the square of its reads, so larger terms are cut into slots.
MOST_READS = 10
MOST_NODES = 60
LONGEST_INLINE_SUM = 4

READ, CONSTANT = 0, 1

_OPERATORS = (
    (numeric_expr.ProductExpression, np.multiply),
    (numeric_expr.DivisionExpression, np.divide),
    (numeric_expr.PowExpression, np.power),
    (numeric_expr.NegationExpression, np.negative),
)


class Term(NamedTuple):
    shape: int
    reads: tuple[int, ...]
    constants: tuple[float, ...]
    nodes: int


Piece = Term | float


def function_of(node: Any) -> np.ufunc | None:
    """The NumPy function that does the work of a Pyomo operator, if it is a smooth one."""
    if isinstance(node, numeric_expr.UnaryFunctionExpression):
        return FUNCTIONS.get(node.getname())
    for kind, function in _OPERATORS:
        if isinstance(node, kind):
            return function
    return None


def divides_by_zero(expression: Any) -> bool:
    """An exponent that is infinite for this reason is a pole, and not an infinite cost."""
    try:
        with np.errstate(all="ignore", divide="raise"):
            if callable(expression):
                expression(exception=False)
    except (ArithmeticError, ValueError) as error:
        return isinstance(error, ZeroDivisionError | FloatingPointError)
    return False


class ExpandedLowering(StreamBasedExpressionVisitor):
    """Turns expressions into slots. `finish` hands their terms to the builder.

    `whole` gives the piece of a Formula's member, or None if it has to be expanded.
    """

    def __init__(self, builder: Builder, whole: Callable[[Any], Piece | None]) -> None:
        super().__init__()
        self._builder, self._whole = builder, whole
        self._shapes: dict[tuple[Any, ...], int] = {("read",): READ, ("constant",): CONSTANT}
        self._groups: dict[tuple[int, int], list[tuple[int, Term]]] = defaultdict(list)
        # Each node is kept beside its result so that its id is not reused.
        self._shared: dict[int, tuple[Any, Piece]] = {}
        self.named: dict[int, tuple[Any, Piece]] = {}

    def piece(self, expression: Any) -> Piece:
        with np.errstate(all="ignore"):
            return self.walk_expression(expression)

    def slot(self, piece: Piece) -> int:
        """A slot that holds `piece`."""
        if isinstance(piece, Term) and piece.shape == READ:
            return piece.reads[0]
        return self._store([piece]).reads[0]

    def difference(self, left: Piece, right: Piece) -> Piece:
        return self._sum([left, self._apply(np.negative, [right])])

    def finish(self) -> None:
        parts = list(self._shapes)
        for (_, shape), members in self._groups.items():
            targets = np.array([target for target, _ in members])
            reads = np.array([term.reads for _, term in members], dtype=np.intp).T
            constants = np.array([term.constants for _, term in members]).T
            formula = _formula(parts, shape, iter(_merged(reads)), iter(constants))
            self._builder.add_terms(formula, targets, targets.shape)

    def initializeWalker(self, expression: Any) -> tuple[bool, Piece | None]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, node: Any, child: Any, number: int) -> tuple[bool, Piece | None]:
        if type(child) is float:
            return False, child + 0.0
        if not hasattr(child, "is_expression_type") or not child.is_expression_type():
            position = self._builder.position(child)
            return False, self._builder.constant(child) if position is None else read_of(position)
        if shared := self._shared.get(id(child)):
            return False, shared[1]
        if type(child) is FormulaData and (piece := self._whole(child)) is not None:
            return False, piece
        return True, None

    def exitNode(self, node: Any, pieces: list[Piece]) -> Piece:
        if isinstance(node, numeric_expr.SumExpression):
            result = self._sum(pieces)
        elif function := function_of(node):
            is_infinite = function is np.power and pieces[1] in (math.inf, -math.inf)
            if is_infinite and divides_by_zero(node.arg(1)):
                pieces[1] = math.nan
            result = self._apply(function, pieces)
        elif node.is_named_expression_type():
            result = pieces[0] if isinstance(pieces[0], float) else read_of(self.slot(pieces[0]))
            if node.is_component_type():
                self.named[id(node)] = node, result
        else:
            return _without_slope(node, pieces)
        if isinstance(result, Term) and (
            len(result.reads) > MOST_READS or result.nodes > MOST_NODES
        ):
            result = self._store([result])
        if isinstance(result, float) or result.shape == READ:
            self._shared[id(node)] = node, result
        return result

    def _sum(self, pieces: list[Piece]) -> Piece:
        parts: list[Piece] = [piece for piece in pieces if isinstance(piece, Term)]
        offset = sum((piece for piece in pieces if isinstance(piece, float)), 0.0)
        if offset != 0 or not parts:
            parts.append(offset or -0.0)
        if len(parts) > LONGEST_INLINE_SUM:
            return self._store(parts)
        total = parts[0]
        for part in parts[1:]:
            total = self._apply(np.add, [total, part])
        return total

    def _apply(self, function: Function, pieces: list[Piece]) -> Piece:
        if function is np.power and isinstance(pieces[1], float) and not math.isfinite(pieces[1]):
            function = graph.strict_power
        if all(isinstance(piece, float) for piece in pieces):
            return float(folded(function, *pieces))
        first, *others = terms = [_term(piece) for piece in pieces]
        key = (function, *[term.shape for term in terms])
        shape = self._shapes.setdefault(key, len(self._shapes))
        reads, constants, nodes = first.reads, first.constants, first.nodes + 1
        for term in others:
            reads, constants = reads + term.reads, constants + term.constants
            nodes += term.nodes
        return Term(shape, reads, constants, nodes)

    def _store(self, pieces: list[Piece]) -> Term:
        terms = [_term(piece) for piece in pieces]
        levels = self._builder.levels
        level = 1 + max((levels[read] for term in terms for read in term.reads), default=0)
        target = self._builder.new_slot(level)
        for term in terms:
            self._groups[level, term.shape].append((target, term))
        return read_of(target)


def read_of(position: int) -> Term:
    return Term(READ, (position,), (), 1)


def _term(piece: Piece) -> Term:
    return piece if isinstance(piece, Term) else Term(CONSTANT, (), (piece,), 1)


def _without_slope(node: Any, pieces: list[Piece]) -> Piece:
    """Operators such as abs are fine as long as no variable passes through them."""
    if isinstance(node, numeric_expr.Expr_ifExpression) and isinstance(pieces[0], float):
        return pieces[1] if pieces[0] else pieces[2]
    numbers = [piece for piece in pieces if isinstance(piece, float)]
    if len(numbers) == len(pieces):
        if not isinstance(node, RelationalExpression) and any(map(math.isnan, numbers)):
            return math.nan
        try:
            return float(node._apply_operation(numbers)) + 0.0
        except (ArithmeticError, ValueError):
            return math.nan
    what = "a comparison" if isinstance(node, RelationalExpression) else f"{node.getname()}()"
    raise CannotLower(
        f"it applies {what} to a variable, and that has no exact derivative. "
        f"Use arithmetic, powers and the smooth functions ({', '.join(FUNCTIONS)})"
    )


def _merged(columns: Any) -> list[Read]:
    """One read for each column of positions, the same one for columns that are equal."""
    known: dict[bytes, Read] = {}
    return [
        known.setdefault(column.tobytes(), Read(_single(column).astype(np.intp)))
        for column in columns
    ]


def _single(column: Any) -> Any:
    """A scalar in place of a column whose entries are all the same."""
    is_same = (column == column[0]) & (np.signbit(column) == np.signbit(column[0]))
    return np.asarray(column[0]) if is_same.all() else np.ascontiguousarray(column)


def _formula(
    parts: list[tuple[Any, ...]], shape: int, reads: Iterator[Read], constants: Iterator[Any]
) -> Node:
    if shape == READ:
        return next(reads)
    if shape == CONSTANT:
        return graph.constant(_single(next(constants)))
    function, *arguments = parts[shape]
    return graph.call(function, *[_formula(parts, part, reads, constants) for part in arguments])


# A table with many more members than are read is quicker to read one member at a time.
MOST_UNREAD = 4


class Tables:
    """Serves the components that have a number, or a slot, for every key of a product of sets.

    `lowered` gives the members of a Formula in order, or None if they have to be expanded.
    """

    def __init__(self, builder: Builder, lowered: Callable[[Any], Constant | Read | None]) -> None:
        self._builder, self._lowered = builder, lowered
        self._places: dict[int, dict[Any, int]] = {}
        self._whole: dict[int, tuple[Constant | Read | None, list[Any]]] = {}
        self._read: dict[object, Constant | Read] = {}

    def read(self, component: Any, indices: list[Objects]) -> Constant | Read | None:
        """The members at `indices`, which broadcast. None if they must be looked up one by one."""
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
                self._read[name] = graph.constant(whole.value[*places])
        return self._read[name]

    def has(self, component: Any) -> bool:
        """Whether `read` can serve it without adding to the kernel."""
        return id(component) in self._whole

    def _table(self, component: Any, sets: list[Any]) -> Constant | Read | None:
        shape, keys = [len(each) for each in sets], product(*sets) if sets[1:] else iter(sets[0])
        if type(component) is Array:
            return Constant(component.array)
        if type(component) is Formula:
            is_in_order = component.template and component.template.keys == list(keys)
            whole = self._lowered(component) if is_in_order else None
            if isinstance(whole, Read):
                return Read(whole.positions.reshape(shape))
            return whole and Constant(whole.value.reshape(shape))
        if component.ctype is Param and not component.mutable:
            # A rule that is not a table fills in absent members itself, ahead of the default.
            is_table = component._rule is None or component._rule.contains_indices()
            default = component.default() if is_table else None
            values = list(map(dict(component.sparse_items()).get, keys, repeat(default)))
            if not NUMBERS.issuperset(map(type, values)):
                return None
            return Constant(np.array(values, float).reshape(shape) + 0.0)
        members = list(map(component._data.get, keys))
        if any(member is None for member in members):
            return None
        slots = self._builder.positions(members)
        pairs = zip(members, slots.tolist(), strict=True)
        try:
            values = [0 if at >= 0 else self._builder.constant(x) for x, at in pairs]
        except CannotLower:  # The member without a value may be one that nothing reads.
            return None
        numbers, given = np.array(values, float), slots < 0
        if given.all():
            return Constant(numbers.reshape(shape))
        if count := int(given.sum()):
            slots[given] = self._builder.store(graph.constant(numbers[given]), (count,), (count,))
        return Read(slots.reshape(shape))

    def _place(self, keys: Objects, members: Any) -> Any:
        """The place of each key in a set; None if one is not in it."""
        if id(members) not in self._places:
            self._places[id(members)] = {member: number for number, member in enumerate(members)}
        found = map(self._places[id(members)].__getitem__, keys.flat)
        try:
            return np.fromiter(found, np.intp, keys.size).reshape(keys.shape)
        except KeyError:
            return None


def _is_worth_a_table(component: Any, wanted: int) -> bool:
    if component.ctype not in (Param, Var) and type(component) is not Formula:
        return False
    return type(component) is Array or len(component.index_set()) <= MOST_UNREAD * wanted


# These leave out an operand that changes nothing, such as the 0 from which `sum` starts.
_SIMPLIFYING: dict[Function, Function] = {
    np.add: graph.add,
    np.subtract: graph.subtract,
    np.divide: graph.divide,
}
_ABSENT: tuple[Any, None] = None, None


class Workshop:
    """What the families of one kernel share, so that nothing is lowered twice.

    `formulas` has each Formula that was asked for, and its members in order unless it is expanded.
    """

    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self.expanded = ExpandedLowering(builder, self._member)
        self.tables = Tables(builder, self._whole)
        self.formulas: dict[int, tuple[Any, Constant | Read | None]] = {}

    def piece_of(self, member: Any) -> Piece | None:
        """The number or the slot of a named expression, if it has been lowered."""
        formula, whole = self.formulas.get(id(member.parent_component()), _ABSENT)
        if whole is None or (position := formula.template.positions.get(member.index())) is None:
            return self.expanded.named.get(id(member), _ABSENT)[1]
        if isinstance(whole, Read):
            return read_of(whole.positions.item(position))
        return whole.value.item(position)

    def _whole(self, formula: Any) -> Constant | Read | None:
        if id(formula) not in self.formulas:
            self.formulas[id(formula)] = formula, None
            if formula is not None and formula.template is not None:
                with suppress(CannotLower):
                    self.formulas[id(formula)] = formula, self._lowered(formula)
        return self.formulas[id(formula)][1]

    def _lowered(self, formula: Any) -> Constant | Read:
        shape = (len(formula.template.keys),)
        node = TemplateLowering(self).formula(formula.template.expression)
        if isinstance(node, Constant):
            return Constant(np.broadcast_to(node.value, shape))
        return Read(self.builder.store(node, shape, shape))

    def _member(self, member: Any) -> Piece | None:
        return self.piece_of(member) if self._whole(member.parent_component()) else None


class TemplateLowering:
    """Lowers the symbols of one family, at the positions `rows` or else at all of them.

    Raises `CannotLower` if it holds something that is not a number, or is not smooth.
    """

    def __init__(self, workshop: Workshop, rows: Indices | None = None) -> None:
        self._workshop, self._builder, self._rows = workshop, workshop.builder, rows
        self._lowered: dict[int, Node] = {}
        # The same member twice in a formula must be one read, or derivatives would multiply.
        self._reads: dict[object, Read] = {}

    def formula(self, symbol: Any) -> Node:
        if id(symbol) not in self._lowered:
            self._lowered[id(symbol)] = self._node(symbol)
        return self._lowered[id(symbol)]

    def _node(self, symbol: Any) -> Node:
        if isinstance(symbol, Operation):
            return self._operation(symbol)
        if isinstance(symbol, Sum):
            return self._sum(symbol)
        if not isinstance(symbol, Item):
            return self._leaf(self._chosen(symbol))
        keys = list(map(self._chosen, symbol.keys))
        found = self._table(symbol.component, keys) if symbol.has_its_default else None
        return found or self._leaf(elementwise(symbol.member, *keys))

    def _operation(self, symbol: Operation) -> Node:
        function: Function = ARITHMETIC.get(symbol.function) or SMOOTH[id(symbol.function)]
        arguments = [self._operand(each, symbol) for each in symbol.args]
        last = arguments[-1]
        if (
            function is np.power
            and isinstance(last, Constant)
            and not np.isfinite(last.value).all()
        ):
            function = graph.strict_power
            if self._divides_by_zero(symbol.args[1]):
                arguments[1] = graph.constant(np.where(np.isinf(last.value), np.nan, last.value))
        values = [each.value for each in arguments if isinstance(each, Constant)]
        if len(values) == len(arguments):
            with np.errstate(all="ignore"):
                return graph.constant(folded(function, *values))
        if function in _SIMPLIFYING:
            return _SIMPLIFYING[function](*arguments)
        return graph.call(function, *arguments)

    def _divides_by_zero(self, symbol: Any) -> bool:
        if isinstance(symbol, Sum):
            return self._divides_by_zero(symbol.term)
        if not isinstance(symbol, Operation):
            items = () if kind_of(symbol) is Kind.DATA else self._chosen(symbol).flat
            return any(map(divides_by_zero, items))
        if ARITHMETIC.get(symbol.function) is np.divide:
            divisor = self.formula(symbol.args[1])
            if isinstance(divisor, Constant) and not divisor.value.all():
                return True
        return any(map(self._divides_by_zero, symbol.args))

    def _operand(self, symbol: Any, of: Operation) -> Node:
        node = self.formula(symbol)
        if isinstance(node, Constant) and kind_of(symbol) is Kind.DATA is not of.kind:
            # In plain Pyomo, Python would have computed this number, and a zero would be a weight.
            is_marked = np.signbit(node.value[node.value == 0]).any()
            return graph.constant(node.value + 0.0) if is_marked else node
        return node

    def _sum(self, symbol: Sum) -> Node:
        summand, summed = self.formula(symbol.term), len(symbol.sizes)
        shape = symbol.spread(summand.shape)
        if isinstance(summand, Constant):
            terms = np.broadcast_to(summand.value, shape)
            with np.errstate(all="ignore"):
                total = terms.sum(axis=tuple(range(summed)))
            return graph.constant(np.where(total == 0, -0.0, total))
        return Read(self._builder.store(summand, shape[summed:], shape))

    def _chosen(self, values: Any) -> Objects:
        array = array_of(values)
        by_row = array.ndim and array.shape[-1] > 1
        return array[..., self._rows] if by_row and self._rows is not None else array

    def _table(self, component: Any, keys: list[Objects]) -> Node | None:
        return self._workshop.tables.read(component, keys)

    def _leaf(self, items: Objects) -> Node:
        flat, expanded = items.ravel().tolist(), self._workshop.expanded
        if NUMBERS.issuperset(map(type, flat)):
            return graph.constant(items.astype(float) + 0.0)
        pieces = {name: expanded.piece(x) for name, x in {id(x): x for x in flat}.items()}
        if not any(isinstance(piece, Term) for piece in pieces.values()):
            return graph.constant(np.reshape([pieces[id(item)] for item in flat], items.shape))
        slots = {name: expanded.slot(piece) for name, piece in pieces.items()}
        positions = np.array([slots[id(item)] for item in flat]).reshape(items.shape)
        return self._reads.setdefault((items.shape, positions.tobytes()), Read(positions))
