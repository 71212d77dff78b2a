"""The numbers in a Pyomo model that a kernel takes as constants, or that a result needs back."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo

from mpec.equilibrium.model import Model
from mpec.equilibrium.names import label


class Snapshot:
    """Every fixed Var, mutable Param and parameter that is not `free`, as it is now."""

    def __init__(self, model: Model, free: list[str]) -> None:
        moving = {id(model.parameters[name]) for name in free}
        moving |= {id(rank) for each in model.rankings for rank in each.rank.values()}
        variables = (*model.pyomo.component_data_objects(pyo.Var), *model.variables())
        leaves = [leaf for leaf in variables if leaf.fixed]
        for family in model.pyomo.component_objects(pyo.Param):
            leaves += family.sparse_values() if family.mutable else []
        leaves = [*leaves, *model.parameters.values()]
        self._leaves = list({id(x): x for x in leaves if id(x) not in moving}.values())
        self._values = _values(self._leaves)

    def changed(self, *others: "Snapshot") -> list[str]:
        """Those whose values are now neither this snapshot's nor any other's."""
        taken = zip(self._values, *(other._values for other in others), strict=True)
        return [
            label(leaf)
            for leaf, now, known in zip(self._leaves, _values(self._leaves), taken, strict=True)
            if now not in known and now == now
        ]

    def load(self) -> None:
        _set(self._leaves, self._values)

    @contextmanager
    def loaded(self) -> Iterator[None]:
        before = _values(self._leaves)
        self.load()
        try:
            yield
        finally:
            _set(self._leaves, before)


def _values(leaves: list[Any]) -> list[Any]:
    return [leaf(exception=False) for leaf in leaves]


def _set(leaves: list[Any], values: list[Any]) -> None:
    for leaf, value, now in zip(leaves, values, _values(leaves), strict=True):
        if leaf.is_variable_type():
            leaf.set_value(value, skip_validation=True)
        elif value is not None and value != now:
            leaf.set_value(value)
