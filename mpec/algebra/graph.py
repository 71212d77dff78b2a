"""Elementwise formulas over arrays, their symbolic derivatives, and tapes that evaluate them.

A formula's leaves are constant arrays and reads of a vector of values. Leaves broadcast against
each other as NumPy's arrays do, so one formula stands for a whole family of terms. A *tape* is some
formulas flattened to a list of NumPy calls.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfc

from mpec.arrays import Floats, Indices

Shape = tuple[int, ...]
# Elementwise, and of one argument or two.
Function = Callable[..., Any]
broadcast = lru_cache(1024)(np.broadcast_shapes)


@dataclass(frozen=True, eq=False)
class Constant:
    """An array of numbers."""

    value: Floats

    @property
    def shape(self) -> Shape:
        return self.value.shape


@dataclass(frozen=True, eq=False)
class Read:
    """The values at an array of positions."""

    positions: Indices

    @property
    def shape(self) -> Shape:
        return self.positions.shape


@dataclass(frozen=True, eq=False)
class Call:
    """An elementwise function of other formulas."""

    function: Function
    arguments: tuple[Node, ...]

    @cached_property
    def shape(self) -> Shape:
        return broadcast(*[argument.shape for argument in self.arguments])


Node = Constant | Read | Call


def constant(value: ArrayLike) -> Constant:
    """Any number or array as a formula."""
    return Constant(np.asarray(value, dtype=float))


ZERO, ONE, TWO = constant(0), constant(1), constant(2)


def _equals(node: Node, number: float) -> bool:
    return isinstance(node, Constant) and node.value.ndim == 0 and bool(node.value == number)


def call(function: Function, *arguments: Node) -> Node:
    """Apply a NumPy function, at once if every argument is constant."""
    values = [argument.value for argument in arguments if isinstance(argument, Constant)]
    if len(values) < len(arguments):
        return Call(function, arguments)
    with np.errstate(all="ignore"):
        return constant(function(*values))


def add(left: Node, right: Node) -> Node:
    """The sum, without a term that is zero."""
    if _equals(left, 0):
        return right
    return left if _equals(right, 0) else call(np.add, left, right)


def multiply(left: Node, right: Node) -> Node:
    """The product, simplified where a factor is zero or one."""
    if _equals(left, 0) or _equals(right, 0):
        return ZERO
    if _equals(left, 1):
        return right
    return left if _equals(right, 1) else call(np.multiply, left, right)


def negate(node: Node) -> Node:
    """The formula with the opposite sign."""
    return call(np.negative, node)


def subtract(left: Node, right: Node) -> Node:
    """The difference, or `left` if nothing is taken away."""
    return left if _equals(right, 0) else call(np.subtract, left, right)


def divide(left: Node, right: Node) -> Node:
    """The quotient, or `left` if the divisor is one."""
    return left if _equals(right, 1) else call(np.divide, left, right)


def power(base: Node, exponent: Node) -> Node:
    """The power, simplified where the exponent is zero or one."""
    if _equals(exponent, 0):
        return ONE
    return base if _equals(exponent, 1) else call(np.power, base, exponent)


def strict_power(base: Floats, exponent: Floats) -> Floats:
    """The power, but with 1^∞ undefined: as 1 it would pass for a CES index at its pole."""
    is_one = np.abs(base - 1) < 1e-9  # Shares add up to 1 only to rounding.
    return np.where(is_one & ~np.isfinite(exponent), np.nan, np.power(base, exponent))


def _inverse_root(node: Node) -> Node:
    return power(node, constant(-0.5))


def _bell(node: Node) -> Node:
    return call(np.exp, negate(power(node, TWO)))


def _power_by_base(result: Node, base: Node, exponent: Node) -> Node:
    lowered = subtract(exponent, ONE)
    if isinstance(exponent, Constant):
        # The derivative of x**0 is 0 even at x = 0, where 0 * x**-1 is not a number.
        lowered = constant(np.where(exponent.value == 0, 0, exponent.value - 1))
    return multiply(exponent, power(base, lowered))


def _power_by_exponent(result: Node, base: Node, exponent: Node) -> Node:
    if isinstance(base, Constant):
        # Zeros in the data stay zero: the derivative of 0**y is 0, not 0 * log(0).
        base = constant(np.where(base.value == 0, 1, base.value))
    return multiply(result, call(np.log, base))


# For each function, its derivative in each argument, given the result and the arguments.
PARTIALS: dict[Function, tuple[Callable[..., Node], ...]] = {
    np.add: (lambda f, x, y: ONE, lambda f, x, y: ONE),
    np.subtract: (lambda f, x, y: ONE, lambda f, x, y: constant(-1)),
    np.multiply: (lambda f, x, y: y, lambda f, x, y: x),
    np.divide: (
        lambda f, x, y: divide(ONE, y),
        lambda f, x, y: multiply(f, divide(negate(ONE), y)),
    ),
    np.power: (_power_by_base, _power_by_exponent),
    strict_power: (_power_by_base, _power_by_exponent),
    np.negative: (lambda f, x: constant(-1),),
    np.exp: (lambda f, x: f,),
    np.log: (lambda f, x: divide(ONE, x),),
    np.log10: (lambda f, x: divide(constant(1 / np.log(10)), x),),
    np.sqrt: (lambda f, x: divide(constant(0.5), f),),
    np.sin: (lambda f, x: call(np.cos, x),),
    np.cos: (lambda f, x: negate(call(np.sin, x)),),
    np.tan: (lambda f, x: add(ONE, power(f, TWO)),),
    np.arcsin: (lambda f, x: _inverse_root(subtract(ONE, power(x, TWO))),),
    np.arccos: (lambda f, x: negate(_inverse_root(subtract(ONE, power(x, TWO)))),),
    np.arctan: (lambda f, x: divide(ONE, add(ONE, power(x, TWO))),),
    np.sinh: (lambda f, x: call(np.cosh, x),),
    np.cosh: (lambda f, x: call(np.sinh, x),),
    np.tanh: (lambda f, x: subtract(ONE, power(f, TWO)),),
    np.arcsinh: (lambda f, x: _inverse_root(add(power(x, TWO), ONE)),),
    np.arccosh: (lambda f, x: _inverse_root(subtract(power(x, TWO), ONE)),),
    np.arctanh: (lambda f, x: divide(ONE, subtract(ONE, power(x, TWO))),),
    erfc: (lambda f, x: multiply(constant(-2 / np.sqrt(np.pi)), _bell(x)),),
}


class Differentiator:
    """Forward differentiation that remembers its work, so that derivatives share their parts."""

    def __init__(self) -> None:
        self._known: dict[Node, dict[Read, Node]] = {}

    def gradient(self, node: Node) -> dict[Read, Node]:
        """The derivative of `node` in each read that it depends on."""
        if node not in self._known:
            self._known[node] = self.differentiated(node)
        return self._known[node]

    def differentiated(self, node: Node) -> dict[Read, Node]:
        """One step of the chain rule."""
        if isinstance(node, Constant):
            return {}
        if isinstance(node, Read):
            return {node: ONE}
        gradient: dict[Read, Node] = {}
        for argument, rule in zip(node.arguments, PARTIALS[node.function], strict=True):
            if inner := self.gradient(argument):
                outer = rule(node, *node.arguments)
                for read, derivative in inner.items():
                    gradient[read] = add(gradient.get(read, ZERO), multiply(outer, derivative))
        return {read: each for read, each in gradient.items() if not _equals(each, 0)}


def reads(node: Node) -> list[Read]:
    """The reads under `node`, each once."""
    return [leaf for leaf in leaves(node) if isinstance(leaf, Read)]


def leaves(node: Node) -> list[Constant | Read]:
    """The constants and reads under `node`, each once."""
    if not isinstance(node, Call):
        return [node]
    return list(dict.fromkeys(leaf for argument in node.arguments for leaf in leaves(argument)))


def taken(formula: Node, take: Callable[[Any], Any]) -> Node:
    """The formula with `take` applied to the array of each leaf that is no scalar."""
    done: dict[Node, Node] = {}

    def rebuilt(node: Node) -> Node:
        if node.shape and node not in done:
            if isinstance(node, Call):
                done[node] = Call(node.function, tuple(map(rebuilt, node.arguments)))
            elif isinstance(node, Read):
                done[node] = Read(take(node.positions))
            else:
                done[node] = Constant(take(node.value))
        return done.get(node, node)

    return rebuilt(formula)


def distinct(positions: Indices) -> Indices:
    """The same as `np.unique`, with no sorting."""
    is_used = np.zeros(positions.max(initial=-1) + 1, bool)
    is_used[positions] = True
    return np.flatnonzero(is_used)


def as_slice(positions: Indices) -> Indices | slice:
    """A slice in place of consecutive positions, which NumPy reads with no copy."""
    if (
        positions.ndim == 1
        and len(positions)
        and positions[-1] - positions[0] == len(positions) - 1
    ) and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


class _Instruction(NamedTuple):
    register: int
    function: Function
    sources: tuple[int, ...]
    shape: Shape


class Tape:
    """Formulas as NumPy calls, which compute repeated parts once and keep those of small reads.

    A read is small with up to `steady` distinct members. Those parts are usually data raised to a
    parameter, such as cost^−θ: the dearest calls of all, and the same for as long as a solver
    moves only the unknowns.
    """

    def __init__(self, formulas: list[Node], steady: int = 1) -> None:
        self._start: list[Any] = []
        self._reads: list[tuple[int, Indices]] = []
        self._steps: list[_Instruction] = []
        registers: dict[object, int] = {}
        self._results = [self._record(formula, registers) for formula in formulas]

        members = {
            register: distinct(at) if min(at.size, steady) > 1 else at.ravel()
            for register, at in self._reads
        }
        moving = {register for register, at in members.items() if len(at) > steady}
        small = [read for read in self._reads if read[0] not in moving]
        large = [read for read in self._reads if read[0] in moving]
        for register, _, sources, _ in self._steps:
            if moving.intersection(sources):
                moving.add(register)
        self._watched = np.concatenate([np.empty(0, np.intp), *(members[at] for at, _ in small)])
        fast = [step for step in self._steps if step.register in moving]
        slow = [step for step in self._steps if step.register not in moving]
        needed = {source for step in fast for source in step.sources}.union(self._results)
        self._fast, self._slow = (
            _Stage(large, fast, set(self._results), may_view=True),
            _Stage(small, slow, needed),
        )
        self._kept: tuple[bytes | None, list[Any]] = (None, [])

    def run(self, values: Floats) -> list[Floats]:
        key, kept = self._kept
        if key != (watched := values[self._watched].tobytes() if len(self._watched) else b""):
            del kept
            self.forget()  # So that the old and the new are not in memory at once.
            kept = self._slow.run(self._start, values)
            self._kept = watched, kept
        registers = self._fast.run(kept, values)
        return [registers[register] for register in self._results]

    def forget(self) -> None:
        """Free the parts that are kept."""
        self._kept = None, []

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
                self._steps.append(_Instruction(register, node.function, sources, node.shape))
        registers[node] = registers[key]
        return registers[node]


class _Stage:
    """Drops each register not `kept` after its last use, so that few J × J arrays are alive.

    A call writes over an argument that it drops, if that is a result of its own shape.
    """

    def __init__(
        self,
        reads: list[tuple[int, Indices]],
        steps: list[_Instruction],
        kept: set[int],
        may_view: bool = False,
    ) -> None:
        last_use = {source: number for number, step in enumerate(steps) for source in step.sources}
        spent: list[list[int]] = [[] for _ in steps]
        for register in last_use.keys() - kept:
            spent[last_use[register]].append(register)
        self._reads = [(register, as_slice(at) if may_view else at) for register, at in reads]
        shapes = {
            x.register: x.shape for x in steps if isinstance(x.function, np.ufunc) and x.shape
        }
        self._steps = []
        for (register, function, sources, shape), dropped in zip(steps, spent, strict=True):
            free = [x for x in dropped if register in shapes and shapes.get(x) == shape]
            # A ufunc takes its output as one more argument.
            self._steps.append((register, function, (*sources, *free[:1]), dropped))

    def run(self, start: list[Any], values: Floats) -> list[Any]:
        registers = start.copy()
        fetch = registers.__getitem__
        for register, positions in self._reads:
            registers[register] = values[positions]
        for register, function, arguments, dropped in self._steps:
            registers[register] = function(*map(fetch, arguments))
            for source in dropped:
                registers[source] = None
        return registers
