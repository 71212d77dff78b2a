"""Formulas flattened to a list of NumPy calls."""

from typing import Any

import numpy as np

from mpec.algebra.graph import Call, Constant, Node, Read
from mpec.arrays import Floats, Indices

Step = tuple[int, np.ufunc, tuple[int, ...]]


class Tape:
    """Computes repeated parts once, and keeps the parts that read only scalars.

    Those are usually data raised to a parameter, such as cost^−θ: the dearest calls of all, and
    the same for as long as a solver moves only the unknowns.
    """

    def __init__(self, formulas: list[Node]) -> None:
        self._start: list[Any] = []
        self._reads: list[tuple[int, Indices]] = []
        self._steps: list[Step] = []
        self._registers: dict[object, int] = {}
        self._results = [self._record(formula) for formula in formulas]

        moving = {register for register, positions in self._reads if positions.size > 1}
        for register, _, sources in self._steps:
            if moving.intersection(sources):
                moving.add(register)
        scalars = [positions.item() for _, positions in self._reads if positions.size == 1]
        self._scalars = np.array(scalars, dtype=np.intp)
        fast = [step for step in self._steps if step[0] in moving]
        needed = {source for _, _, sources in fast for source in sources}.union(self._results)
        self._fast = _Stage(fast, set(self._results))
        self._slow = _Stage([step for step in self._steps if step[0] not in moving], needed)
        self._kept: tuple[bytes | None, list[Any]] = (None, [])

    def run(self, values: Floats) -> list[Floats]:
        key, kept = self._kept
        if key != (scalars := values[self._scalars].tobytes()):
            kept = self._slow.run(self._loaded(self._start, values))
            self._kept = scalars, kept
        registers = self._fast.run(self._loaded(kept, values))
        return [registers[register] for register in self._results]

    def _loaded(self, registers: list[Any], values: Floats) -> list[Any]:
        registers = registers.copy()
        for register, positions in self._reads:
            registers[register] = values[positions]
        return registers

    def _record(self, node: Node) -> int:
        if node in self._registers:
            return self._registers[node]
        key: object = node
        if isinstance(node, Call):
            sources = tuple(self._record(argument) for argument in node.arguments)
            key = (node.function, sources)
        elif isinstance(node, Constant) and node.value.ndim == 0:
            key = float(node.value)
        if key not in self._registers:
            register = self._registers[key] = len(self._start)
            self._start.append(node.value if isinstance(node, Constant) else None)
            if isinstance(node, Read):
                self._reads.append((register, node.positions))
            elif isinstance(node, Call):
                self._steps.append((register, node.function, sources))
        self._registers[node] = self._registers[key]
        return self._registers[node]


class _Stage:
    """Drops each register not `kept` after its last use, so that few J × J arrays are alive."""

    def __init__(self, steps: list[Step], kept: set[int]) -> None:
        last_use = {source: number for number, step in enumerate(steps) for source in step[2]}
        self._steps = steps
        self._spent: list[list[int]] = [[] for _ in steps]
        for register in last_use.keys() - kept:
            self._spent[last_use[register]].append(register)

    def run(self, registers: list[Any]) -> list[Any]:
        for (register, function, sources), spent in zip(self._steps, self._spent, strict=True):
            registers[register] = function(*[registers[source] for source in sources])
            for source in spent:
                registers[source] = None
        return registers
