"""Pyomo components that cost nothing for each member, for models of many places."""

from collections.abc import Callable, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core.base.expression import ExpressionData, IndexedExpression
from pyomo.core.base.param import IndexedParam

from mpec.algebra.templates import template_of
from mpec.errors import ModelError


class Array(IndexedParam):
    """A Param that cannot change, whose `values` have an axis for each set.

    `mpec.Array(m.places, m.places, values=distances)` keeps the array, where a Param would build a
    dictionary of J² entries.
    """

    def __init__(self, *sets: Any, values: ArrayLike, doc: str | None = None) -> None:
        super().__init__(*sets, doc=doc)
        self.array = np.array(values, float)
        self.array.flags.writeable = False

    def construct(self, data: Any = None) -> None:
        super().construct(data)
        sets = list(self.index_set().subsets())
        if any(each.dimen not in (1, None) and len(each) for each in sets):
            raise ModelError(f"The Array '{self.name}' needs sets of single names, not of tuples.")
        if self.array.shape != (shape := tuple(map(len, sets))):
            raise ModelError(
                f"The Array '{self.name}' has values of shape {self.array.shape}, but its sets "
                f"have the sizes {shape}. Give it an axis for each set, in the same order."
            )
        self._data = _Cells(self.array, sets)

    def is_reference(self) -> bool:
        """Pyomo would take any component whose data are not a `dict` for a Reference."""
        return False


class _Cells(Mapping[Any, float]):
    def __init__(self, array: Any, sets: list[Any]) -> None:
        self._array = array
        self._places = [{member: n for n, member in enumerate(each)} for each in sets]

    def __getitem__(self, key: Any) -> float:
        parts = key if type(key) is tuple else (key,)
        if len(parts) != len(self._places):
            raise KeyError(key)
        return self._array.item(*map(dict.__getitem__, self._places, parts))

    def __iter__(self) -> Iterator[Any]:
        return product(*self._places) if self._places[1:] else iter(self._places[0])

    def __len__(self) -> int:
        return self._array.size


class Formula(IndexedExpression):
    """An indexed Expression that is lowered as one template, and builds a member only if asked.

    Its rule may therefore be called later, and must not read anything that changes in between.
    Every member must be defined wherever one is used, since they are evaluated together. A rule
    that cannot be a template gives an ordinary Expression.
    """

    def __init__(self, *sets: Any, rule: Callable[..., Any], doc: str | None = None) -> None:
        super().__init__(*sets, rule=rule, doc=doc)
        self.template: tuple[Any, tuple[Any, ...]] | None = None

    def _construct_from_rule_using_setitem(self) -> None:
        self.template = template_of(self.parent_block(), self._rule, self.index_set())
        if self.template is None:
            super()._construct_from_rule_using_setitem()
            return
        for index in self.index_set():
            member = self._data[index] = FormulaData(component=self)
            member._index, member._block = index, self.parent_block()
            del member._arg


class FormulaData(ExpressionData):
    # Pyomo's own references are weak, and the rule needs its block for as long as a member lives.
    __slots__ = ("_block",)

    def __getattr__(self, name: str) -> Any:
        if name != "_arg":
            raise AttributeError(name)
        family = self.parent_component()
        super().set_value(family._rule(self._block, self._index))
        return self._arg

    def set_value(self, expr: Any) -> None:
        if self._component:
            self.parent_component().template = None
        super().set_value(expr)
