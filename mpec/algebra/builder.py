"""Collects the slots and terms of a kernel while expressions are being lowered."""

import math
from array import array
from collections.abc import Sequence
from itertools import repeat
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base.param import ParamData
from pyomo.core.expr.numeric_expr import NumericValue

from mpec.algebra import graph
from mpec.algebra.graph import Node, Read
from mpec.algebra.kernel import Kernel
from mpec.algebra.terms import Terms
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
