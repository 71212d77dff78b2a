"""Collects the slots and terms of a kernel while expressions are being lowered."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpec.algebra import graph
from mpec.algebra.graph import Node, Read
from mpec.algebra.kernel import Kernel
from mpec.algebra.terms import Terms
from mpec.arrays import Flags, Indices

# Pyomo's names for the smooth functions of one argument.
FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "sqrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{
        f"a{name}": getattr(np, f"arc{name}")
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
}


class CannotLower(Exception):
    """An expression that has no kernel. The caller knows which constraint it belongs to."""


class Builder:
    """Slots start with `variables`, then `held`; any other Pyomo leaf is a constant.

    Where `in_logs` is set, the kernel's input is the logarithm of the variable.
    """

    def __init__(self, variables: Sequence[Any], in_logs: Flags, held: Sequence[Any]) -> None:
        self._size = len(variables)
        self.levels = [0] * (len(variables) + len(held))
        self._terms: list[tuple[int, Terms]] = []
        self._held = range(len(variables), len(self.levels))
        self.reads_held = False
        # Tables of data that have been looked up, which several families often share.
        self.tables: dict[object, graph.Constant] = {}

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

    def new_slot(self, level: int) -> int:
        self.levels.append(level)
        return len(self.levels) - 1

    def add_terms(
        self, formula: Node, targets: Indices, shape: tuple[int, ...], level: int
    ) -> None:
        self._terms.append((level, Terms(formula, targets, shape)))

    def store(self, formula: Node, kept: tuple[int, ...], shape: tuple[int, ...]) -> Indices:
        """New slots of shape `kept`, holding `formula` summed over the other axes of `shape`."""
        levels = np.array(self.levels, dtype=np.intp)
        below = [int(levels[read.positions].max()) for read in graph.reads(formula)]
        level, count = 1 + max(below, default=0), int(np.prod(kept))
        targets = np.arange(len(levels), len(levels) + count).reshape(kept)
        self.levels += [level] * count
        self.add_terms(formula, targets, shape, level)
        return targets

    def kernel(self, outputs: Indices) -> Kernel:
        self.new_slot(0)  # The lowest level must exist even in a model with no variables.
        terms = [terms for _, terms in sorted(self._terms, key=lambda pair: pair[0])]
        return Kernel(self._size, np.array(self.levels), terms, outputs)
