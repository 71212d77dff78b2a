"""Lower a templated family of constraints without expanding its sums.

Every index becomes an array along an axis of its own: the rows along the last axis, and the index
of each nested sum along the one before. `x[i] * y[j]` is then a product of two broadcast reads.
"""

from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.numvalue import native_types
from pyomo.core.expr.template_expr import GetItemExpression, IndexTemplate, TemplateSumExpression

from mpec.algebra import graph
from mpec.algebra.builder import Builder, CannotLower
from mpec.algebra.expanded import ExpandedLowering, Piece, Term, function_of, read_of
from mpec.algebra.graph import Constant, Node, Read
from mpec.algebra.tables import Keys, Tables

# Longer sums come from Python lists, and grouping by shape suits those better.
LONGEST_SUM = 32


class Workshop:
    """What the families of one kernel share, so that nothing is lowered twice."""

    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self.expanded = ExpandedLowering(builder, self._member)
        self.tables = Tables(builder, self._whole)
        self._formulas: dict[int, Constant | Read | None] = {}
        self._pieces: dict[int, dict[Any, Piece]] = {}

    def _whole(self, formula: Any) -> Constant | Read | None:
        if id(formula) not in self._formulas:
            self._formulas[id(formula)] = None
            if formula.template is not None and len(formula):
                with suppress(CannotLower):
                    self._formulas[id(formula)] = self._lowered(formula)
        return self._formulas[id(formula)]

    def _lowered(self, formula: Any) -> Constant | Read:
        (expression, indices), shape = formula.template, (len(formula),)
        node = TemplateLowering(self, indices, list(formula.index_set())).formula(expression)
        if isinstance(node, Constant):
            return Constant(np.broadcast_to(node.value, shape))
        return Read(self.builder.store(node, shape, shape))

    def _member(self, member: Any) -> Piece | None:
        formula = member.parent_component()
        if id(formula) not in self._pieces:
            whole = self._whole(formula)
            pieces: list[Piece] = []
            if isinstance(whole, Read):
                pieces = list(map(read_of, whole.positions.tolist()))
            elif whole:
                pieces = whole.value.tolist()
            self._pieces[id(formula)] = dict(zip(formula.index_set(), pieces, strict=False))
        return self._pieces[id(formula)].get(member.index())


class TemplateLowering:
    """Lowers the expressions of one family. Raises `CannotLower` if it has to be expanded."""

    def __init__(self, workshop: Workshop, indices: tuple[Any, ...], keys: list[Any]) -> None:
        self._builder = workshop.builder
        self._tables = workshop.tables
        self._expanded = workshop.expanded
        self._bound: dict[int, Keys] = {}
        self._axes = 0
        self._items: dict[tuple[Any, ...], Node] = {}
        self._bind(indices, keys)

    def formula(self, node: Any) -> Node:
        if isinstance(node, IndexTemplate):
            return self._leaf(self._keys(node))
        if isinstance(node, GetItemExpression):
            return self._item(node)
        if isinstance(node, TemplateSumExpression):
            return self._sum(node)
        if (
            type(node) in native_types
            or not node.is_expression_type()
            or node.is_named_expression_type()
        ):
            return self._leaf(_objects([node]).reshape(()))
        if isinstance(node, numeric_expr.SumExpression) and node.nargs() <= LONGEST_SUM:
            zero: Node = graph.ZERO
            return reduce(graph.add, [zero, *map(self.formula, node.args)])
        if function := function_of(node):
            return graph.call(function, *map(self.formula, node.args))
        raise CannotLower(f"{node.getname()} has no template")

    def _bind(self, indices: tuple[Any, ...], keys: list[Any]) -> None:
        shape = (len(keys),) + (1,) * self._axes
        for number, index in enumerate(indices):
            parts = keys if len(indices) == 1 else [key[number] for key in keys]
            if any(isinstance(part, tuple) for part in parts):
                raise CannotLower("the members of its set differ in length")
            self._bound[id(index)] = _objects(parts).reshape(shape)
        self._axes += 1

    def _sum(self, node: Any) -> Node:
        outer = self._axes
        sizes: list[int] = []
        for indices in node.template_iters():
            members = indices[0]._set
            if members.is_expression_type() or len(members) == 0:
                raise CannotLower("it sums over a set that is empty or depends on an index")
            self._bind(indices, list(members))
            sizes.insert(0, len(members))
        summand = self.formula(node.template_args()[0])
        self._axes = outer

        shape = np.broadcast_shapes(summand.shape, (*sizes, *(1,) * outer))
        kept = shape[len(sizes) :]
        if isinstance(summand, Constant):
            summed = tuple(range(len(sizes)))
            return graph.constant(np.broadcast_to(summand.value, shape).sum(axis=summed))
        return Read(self._builder.store(summand, kept, shape))

    def _item(self, node: Any) -> Node:
        # The same item twice in a formula must be one read, or derivatives would multiply.
        name = (id(node.arg(0)), *[self._identity(argument) for argument in node.args[1:]])
        if name not in self._items:
            self._items[name] = self._look_up(node)
        return self._items[name]

    def _look_up(self, node: Any) -> Node:
        component, *indices = node.args
        found = self._tables.read(component, list(map(self._keys, indices)))
        return found or self._leaf(self._keys(node))

    def _identity(self, argument: Any) -> Any:
        if type(argument) in native_types:
            return (argument,)
        return id(argument), self._keys(argument).shape

    def _keys(self, node: Any) -> Keys:
        """What an index, or an expression of indices such as `region[i]`, is at every term."""
        if type(node) in native_types or not (
            isinstance(node, IndexTemplate) or node.is_expression_type()
        ):
            return _objects([node]).reshape(())
        if isinstance(node, IndexTemplate):
            if id(node) not in self._bound:
                raise CannotLower("it holds an index of no sum")
            return self._bound[id(node)]
        if not isinstance(node, GetItemExpression | numeric_expr.NumericExpression):
            raise CannotLower("it looks up an attribute")

        def evaluate(*arguments: Any) -> Any:
            if isinstance(node, GetItemExpression):
                return arguments[0][arguments[1] if len(arguments) == 2 else arguments[1:]]
            return node._apply_operation(arguments)

        arguments = [self._keys(argument) for argument in node.args]
        try:
            return _as_array(np.frompyfunc(evaluate, len(arguments), 1), arguments)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise CannotLower(str(error)) from error

    def _leaf(self, items: Keys) -> Node:
        flat = items.ravel().tolist()
        if all(type(item) in (float, int) for item in flat):
            return graph.constant(items)
        pieces: dict[int, Piece] = {}
        for item in flat:
            if id(item) not in pieces:
                pieces[id(item)] = self._expanded.piece(item)
        if not any(isinstance(piece, Term) for piece in pieces.values()):
            return graph.constant(np.reshape([pieces[id(item)] for item in flat], items.shape))
        slots = {name: self._expanded.slot(piece) for name, piece in pieces.items()}
        return Read(np.array([slots[id(item)] for item in flat]).reshape(items.shape))


def _objects(items: list[Any]) -> Keys:
    return np.fromiter(items, dtype=object, count=len(items))


def _as_array(function: Any, arguments: list[Keys]) -> Keys:
    result = np.empty(np.broadcast_shapes(*(argument.shape for argument in arguments)), object)
    function(*arguments, out=result)
    return result
