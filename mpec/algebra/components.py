"""Pyomo components that cost nothing for each member, for models of many places."""

from collections.abc import Callable, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core.base.expression import ExpressionData, IndexedExpression
from pyomo.core.base.param import IndexedParam

from mpec.algebra.templates import Template, templated
from mpec.errors import ModelError


class Array(IndexedParam):
    """A Param that cannot change, whose `values` have an axis for each set.

    `mpec.Array(m.places, m.places, values=distances)` keeps the array, where a Param would build a
    dictionary of J² entries.
    """

    def __init__(self, *sets: Any, values: ArrayLike, doc: str | None = None) -> None:
        super().__init__(*sets, doc=doc)
        self.array = np.array(values, float) + 0.0  # A kernel gives −0.0 a meaning of its own.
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
        self._data = Cells(self.array, sets)

    def is_reference(self) -> bool:
        """Pyomo would take any component whose data are not a `dict` for a Reference."""
        return False


class Cells(Mapping[Any, float]):
    """An array by key. `places` has, for each axis, the place of each name."""

    def __init__(self, array: Any, sets: list[Any]) -> None:
        self._array = array
        self.places = [{member: n for n, member in enumerate(each)} for each in sets]

    def __getitem__(self, key: Any) -> float:
        parts = key if type(key) is tuple else (key,)
        if len(parts) != len(self.places):
            raise KeyError(key)
        return self._array.item(*map(dict.__getitem__, self.places, parts))

    def __iter__(self) -> Iterator[Any]:
        return product(*self.places) if self.places[1:] else iter(self.places[0])

    def __len__(self) -> int:
        return self._array.size


class Formula(IndexedExpression):
    """An indexed Expression that is lowered as one template, and builds a member only if asked.

    A rule that cannot be a template gives an ordinary Expression.
    """

    def __init__(self, *sets: Any, rule: Callable[..., Any], doc: str | None = None) -> None:
        super().__init__(*sets, rule=rule, doc=doc)
        self.template: Template | None = None

    def _construct_from_rule_using_setitem(self) -> None:
        expand = super()._construct_from_rule_using_setitem
        self.template = templated(self, expand) if self.index_set().isfinite() else expand()
        for index in self.template.keys if self.template else ():
            member = self._data[index] = FormulaData(component=self)
            member._index, member._template = index, self.template
            del member._arg


class FormulaData(ExpressionData):
    # Its own reference, since it may outlive its family, or the family lose its template.
    __slots__ = ("_template",)

    def __getattr__(self, name: str) -> Any:
        if name != "_arg":
            raise AttributeError(name)
        super().set_value(self._template.member(self._index))
        return self._arg

    def set_value(self, expr: Any) -> None:
        if self._component:
            self.parent_component().template = None
        super().set_value(expr)
