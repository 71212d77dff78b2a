"""Lower a templated family of constraints without expanding its sums.

Every index becomes an array along an axis of its own: the rows along the last axis, and the index
of each nested sum along the one before. `x[i] * y[j]` is then a product of two broadcast reads.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyomo.core import Param
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.numvalue import native_types
from pyomo.core.expr.template_expr import GetItemExpression, IndexTemplate, TemplateSumExpression

from mpec.algebra import graph
from mpec.algebra.builder import Builder, CannotLower
from mpec.algebra.expanded import ExpandedLowering, Piece, Term, function_of
from mpec.algebra.graph import Constant, Node, Read

Keys = NDArray[np.object_]

# Longer sums come from Python lists, and grouping by shape suits those better.
LONGEST_SUM = 32


class TemplateLowering:
    """Lowers the expressions of one family. Raises `CannotLower` if it has to be expanded."""

    def __init__(
        self,
        builder: Builder,
        expanded: ExpandedLowering,
        indices: tuple[Any, ...],
        keys: list[Any],
    ) -> None:
        self._builder = builder
        self._expanded = expanded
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

        shape = np.broadcast_shapes(graph.shape(summand), (*sizes, *(1,) * outer))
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
        if component.is_expression_type() or not all(isinstance(i, IndexTemplate) for i in indices):
            return self._leaf(self._keys(node))
        table = id(component), *((keys.shape, *keys.flat) for keys in map(self._keys, indices))
        found = self._builder.tables.get(table) or self._leaf(self._keys(node))
        if isinstance(found, Constant):
            self._builder.tables[table] = found
        return found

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
        function: Callable[..., Any] = evaluate
        if isinstance(node, GetItemExpression) and arguments[0].ndim == 0:
            component, *arguments = arguments
            function = _finder(component.item(), arguments)
        try:
            return _as_array(np.frompyfunc(function, len(arguments), 1), arguments)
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


def _finder(component: Any, indices: list[Keys]) -> Callable[..., Any]:
    """Finds a member by its indices. Pyomo checks each key, which is slow for J² of them."""
    if len(indices) == 1:
        return cache(component.__getitem__)
    # A rule that is not a table fills in absent members itself, ahead of the default.
    if (
        component.ctype is Param
        and not component.mutable
        and (component._rule is None or component._rule.contains_indices())
    ):
        sets, default = list(component.index_set().subsets()), component.default()
        if type(default) in (float, int) and len(sets) == len(indices):
            pairs = zip(indices, sets, strict=True)
            if all(key in members for keys, members in pairs for key in set(keys.flat)):
                given = dict(component.sparse_items())
                return lambda *key: given.get(key, default)
    return lambda *key: component[key]


def _objects(items: list[Any]) -> Keys:
    return np.fromiter(items, dtype=object, count=len(items))


def _as_array(function: Any, arguments: list[Keys]) -> Keys:
    result = np.empty(np.broadcast_shapes(*(argument.shape for argument in arguments)), object)
    function(*arguments, out=result)
    return result
