"""Formulas flattened to a list of NumPy calls."""

from typing import Any

import numpy as np

from mpec.algebra.graph import Call, Constant, Function, Node, Read
from mpec.arrays import Floats, Indices

Step = tuple[int, Function, tuple[int, ...]]


class Tape:
    """Computes repeated parts once, and keeps the parts whose reads are all small.

    A read is small with up to `steady` members. Those parts are usually data raised to a
    parameter, such as cost^−θ: the dearest calls of all, and the same for as long as a solver
    moves only the unknowns.
    """

    def __init__(self, formulas: list[Node], steady: int = 1) -> None:
        self._start: list[Any] = []
        self._reads: list[tuple[int, Indices]] = []
        self._steps: list[Step] = []
        registers: dict[object, int] = {}
        self._results = [self._record(formula, registers) for formula in formulas]

        small = [read for read in self._reads if read[1].size <= steady]
        large = [read for read in self._reads if read[1].size > steady]
        moving = {register for register, _ in large}
        for register, _, sources in self._steps:
            if moving.intersection(sources):
                moving.add(register)
        self._watched = np.concatenate([np.empty(0, np.intp), *(at.ravel() for _, at in small)])
        fast = [step for step in self._steps if step[0] in moving]
        slow = [step for step in self._steps if step[0] not in moving]
        needed = {source for _, _, sources in fast for source in sources}.union(self._results)
        self._fast, self._slow = (
            _Stage(large, fast, set(self._results)),
            _Stage(small, slow, needed),
        )
        self._kept: tuple[bytes | None, list[Any]] = (None, [])

    def run(self, values: Floats) -> list[Floats]:
        key, kept = self._kept
        if key != (watched := values[self._watched].tobytes()):
            kept = self._slow.run(self._start, values)
            self._kept = watched, kept
        registers = self._fast.run(kept, values)
        return [registers[register] for register in self._results]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": (None, [])}

    def _record(self, node: Node, registers: dict[object, int]) -> int:
        if node in registers:
            return registers[node]
        key: object = node
        if isinstance(node, Call):
            sources = tuple([self._record(argument, registers) for argument in node.arguments])
            key = (node.function, sources)
        elif isinstance(node, Constant) and node.value.ndim == 0:
            key = node.value.tobytes()
        if key not in registers:
            register = registers[key] = len(self._start)
            self._start.append(node.value if isinstance(node, Constant) else None)
            if isinstance(node, Read):
                self._reads.append((register, node.positions))
            elif isinstance(node, Call):
                self._steps.append((register, node.function, sources))
        registers[node] = registers[key]
        return registers[node]


class _Stage:
    """Drops each register not `kept` after its last use, so that few J × J arrays are alive."""

    def __init__(self, reads: list[tuple[int, Indices]], steps: list[Step], kept: set[int]) -> None:
        last_use = {source: number for number, step in enumerate(steps) for source in step[2]}
        spent: list[list[int]] = [[] for _ in steps]
        for register in last_use.keys() - kept:
            spent[last_use[register]].append(register)
        self._reads = reads
        self._steps = [
            (register, function, sources[0], sources[1] if sources[1:] else None, dropped)
            for (register, function, sources), dropped in zip(steps, spent, strict=True)
        ]

    def run(self, start: list[Any], values: Floats) -> list[Any]:
        registers = start.copy()
        for register, positions in self._reads:
            registers[register] = values[positions]
        for register, function, first, second, dropped in self._steps:
            if second is None:
                registers[register] = function(registers[first])
            else:
                registers[register] = function(registers[first], registers[second])
            for source in dropped:
                registers[source] = None
        return registers
