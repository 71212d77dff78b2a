"""Lower ordinary, expanded Pyomo expressions by grouping their terms by shape.

Two terms have the same shape if they differ only in which variables and constants they hold.
Each shape becomes one formula over arrays, differentiated once.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from mpec.algebra import graph
from mpec.algebra.builder import Builder, CannotLower
from mpec.algebra.components import FormulaData
from mpec.algebra.functions import FUNCTIONS
from mpec.algebra.graph import Function, Node, Read
from mpec.algebra.vanishing import folded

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
