"""Lower a template without expanding its sums.

Every index is an array along an axis of its own: the rows along the last axis, and the index of
each nested sum along the one before. `x[i] * y[j]` is then a product of two broadcast reads.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from mpec.algebra import graph
from mpec.algebra.builder import Builder, CannotLower
from mpec.algebra.expanded import ExpandedLowering, Piece, Term, divides_by_zero, read_of
from mpec.algebra.functions import ARITHMETIC, SMOOTH
from mpec.algebra.graph import Constant, Function, Node, Read
from mpec.algebra.symbols import (
    NUMBERS,
    Item,
    Kind,
    Objects,
    Operation,
    Sum,
    array_of,
    elementwise,
    kind_of,
)
from mpec.algebra.tables import Tables
from mpec.algebra.vanishing import folded
from mpec.arrays import Indices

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
