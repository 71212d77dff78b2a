"""Whole Params and Vars as arrays, so that a template reads J² members in one step."""

from collections.abc import Callable
from itertools import product, repeat
from math import prod
from typing import Any

import numpy as np
from pyomo.core import Param, Var

from mpec.algebra import graph
from mpec.algebra.builder import Builder, CannotLower
from mpec.algebra.components import Array, Formula
from mpec.algebra.graph import Constant, Read
from mpec.algebra.symbols import NUMBERS, Objects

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
