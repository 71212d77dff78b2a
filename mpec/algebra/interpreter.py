"""Run a Python function's bytecode one instruction at a time, asking a tracer what each one does.

Python gives no other way to see all that a function does: `is`, `isinstance` and a call into
compiled code leave no trace on their arguments. An instruction that is not listed here raises
`NoTemplate`, so a version of Python with new instructions is slower, and never wrong. Those of
Python 3.11 to 3.14 are listed.
"""

from __future__ import annotations

import dis
import inspect
import operator
import sys
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from types import CellType, CodeType, FunctionType
from typing import Any, Protocol

from mpec.algebra.symbols import NoTemplate

# A sum over a Set takes a few dozen, whatever its size. This many take a fifth of a second.
MOST_INSTRUCTIONS = 100_000

# What Python leaves in an empty place of the stack, and what an iterator gives at its end.
NULL, END = object(), object()

_BINARY = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
    **{"**": operator.pow, "//": operator.floordiv, "%": operator.mod, "@": operator.matmul},
    **{"&": operator.and_, "|": operator.or_, "^": operator.xor},
    **{"==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le},
    **{">": operator.gt, ">=": operator.ge},
}
_UNARY: dict[str, Callable[[Any], Any]] = {
    "UNARY_NEGATIVE": operator.neg,
    "UNARY_POSITIVE": operator.pos,
    "INTRINSIC_UNARY_POSITIVE": operator.pos,
    "UNARY_INVERT": operator.invert,
    "UNARY_NOT": operator.not_,
    "TO_BOOL": bool,
    "LIST_TO_TUPLE": tuple,
    "INTRINSIC_LIST_TO_TUPLE": tuple,
    "FORMAT_SIMPLE": format,
}
_FUNCTION_PARTS = {8: "closure", 4: "annotations", 2: "keyword_defaults", 1: "defaults"}
_IDLE = {"NOP", "RESUME", "PRECALL", "EXTENDED_ARG", "NOT_TAKEN", "COPY_FREE_VARS"}


class Semantics(Protocol):
    """Gives each instruction its meaning, or raises `NoTemplate`."""

    instructions: int

    def call(self, function: Any, /, *args: Any, **keywords: Any) -> Any: ...
    def operate(self, function: Callable[..., Any], *operands: Any) -> Any: ...
    def operate_in_place(self, function: Callable[..., Any], left: Any, right: Any) -> Any: ...
    def attribute(self, owner: Any, name: str) -> Any: ...
    def item(self, owner: Any, key: Any) -> Any: ...
    def is_same(self, left: Any, right: Any) -> Any: ...
    def branch(self, condition: Any) -> bool: ...
    def made(self, container: Any) -> Any: ...
    def changed(self, container: Any) -> Any: ...
    def iterator(self, iterable: Any) -> Any: ...
    def advance(self, iterator: Any, as_axis: bool = False) -> Any: ...
    def each(self, iterable: Any) -> Iterator[Any]: ...


@dataclass
class Function:
    """A Python function's parts. Unlike Python's own, they can be set one by one."""

    code: CodeType
    globals: dict[str, Any]
    builtins: dict[str, Any]
    closure: tuple[CellType, ...] | None = None
    defaults: tuple[Any, ...] | None = None
    keyword_defaults: dict[str, Any] | None = None
    annotations: Any = field(default=None, repr=False)

    @classmethod
    def of(cls, function: Any) -> Function:
        names = ("code", "globals", "builtins", "closure", "defaults", "kwdefaults")
        return cls(*(getattr(function, f"__{name}__") for name in names))

    def bound(self, args: tuple[Any, ...], keywords: dict[str, Any]) -> list[Any]:
        """The values of its first local variables, in a call with these arguments."""
        code = self.code
        starred = code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
        if len(args) == code.co_argcount and not (keywords or starred or code.co_kwonlyargcount):
            return list(args)
        function = FunctionType(code, self.globals, None, self.defaults, self.closure)
        function.__kwdefaults__ = self.keyword_defaults
        arguments = inspect.signature(function).bind(*args, **keywords)
        arguments.apply_defaults()
        return [arguments.arguments[name] for name in code.co_varnames[: len(arguments.arguments)]]


class Frame:
    """One call of a function. If `is_summed`, it is a generator whose loops may become axes."""

    def __init__(
        self, tracer: Semantics, function: Function, args: tuple[Any, ...], keywords: dict[str, Any]
    ) -> None:
        self.tracer, self.function, self.is_summed = tracer, function, False
        code = function.code
        self._own = len({*code.co_varnames, *code.co_cellvars})
        given = function.bound(args, keywords)
        unset = [NULL] * (self._own - len(given))
        self._locals: list[Any] = [*given, *unset, *(function.closure or ())]
        self._stack: list[Any] = []
        self._keyword_names: tuple[str, ...] = ()

    def result(self) -> Any:
        """Run a function that is not a generator."""
        try:
            next(self.run())
        except StopIteration as stop:
            return stop.value
        raise NoTemplate("is a coroutine", "Write it as a plain function.")

    def run(self) -> Generator[Any, None, Any]:
        """Yields what the function yields, and returns what it returns."""
        code, stack = self.function.code, self._stack
        line, number = code.co_firstlineno, 0
        try:
            instructions, numbers = _decoded(code)
            while True:
                instruction, name = instructions[number]
                line = (instruction.positions and instruction.positions.lineno) or line
                number += 1
                self._count()
                if name == "RETURN_VALUE":
                    return stack.pop()
                if name == "RETURN_CONST":
                    return instruction.argval
                if name == "YIELD_VALUE":
                    yield stack.pop()
                    stack.append(None)
                elif self._execute(name, instruction):
                    number = numbers[instruction.argval]
        except NoTemplate as refusal:
            refusal.place = refusal.place or (code.co_filename, line)
            raise
        except Exception as error:
            # If the fault is the rule's own, expanding it raises again.
            failure = NoTemplate(
                f"fails for some of its indices ({type(error).__name__})",
                "Give it data for every index that it sums over, with zero for an absent term.",
            )
            failure.place = code.co_filename, line
            raise failure from error

    def _enclosing_class(self) -> tuple[type, Any]:
        """The arguments that a bare `super()` stands for."""
        code, first = self.function.code, self._locals[0]
        cell = self._locals[self._own + code.co_freevars.index("__class__")]
        return cell.cell_contents, first.cell_contents if isinstance(first, CellType) else first

    def _count(self) -> None:
        self.tracer.instructions += 1
        if self.tracer.instructions > MOST_INSTRUCTIONS:
            raise NoTemplate(
                "runs a long loop",
                "Compute its data beforehand, and write a sum as sum(... for j in m.J).",
            )

    def _execute(self, name: str, instruction: dis.Instruction) -> bool:
        """Whether the instruction jumps."""
        if name in _IDLE:
            return False
        for group in (self._variables, self._operators, self._containers, self._calls):
            if group(name, instruction.arg or 0, instruction):
                return False
        return self._jumps(name, instruction)

    def _variables(self, name: str, arg: int, instruction: dis.Instruction) -> bool:
        stack, local = self._stack, self._locals
        match name:
            case "LOAD_FAST" | "LOAD_FAST_CHECK" | "LOAD_CLOSURE":
                self._load(arg)
            case "LOAD_FAST_LOAD_FAST":
                self._load(arg >> 4)
                self._load(arg & 15)
            case "LOAD_FAST_AND_CLEAR":
                stack.append(local[arg])
                local[arg] = NULL
            case "STORE_FAST":
                local[arg] = stack.pop()
            case "STORE_FAST_LOAD_FAST":
                local[arg >> 4] = stack.pop()
                self._load(arg & 15)
            case "STORE_FAST_STORE_FAST":
                local[arg >> 4], local[arg & 15] = stack.pop(), stack.pop()
            case "MAKE_CELL":
                local[arg] = CellType() if local[arg] is NULL else CellType(local[arg])
            case "LOAD_DEREF":
                stack.append(local[arg].cell_contents)
            case "STORE_DEREF" if arg < self._own:
                local[arg].cell_contents = stack.pop()
            case "LOAD_CONST" | "LOAD_SMALL_INT":
                stack.append(instruction.argval)
            case "LOAD_COMMON_CONSTANT":
                stack.append(vars(dis)["_common_constants"][arg])
            case "LOAD_GLOBAL":
                key, function = instruction.argval, self.function
                found = function.globals[key] if key in function.globals else function.builtins[key]
                stack += [NULL, found] if arg & 1 else [found]
            case "POP_TOP" | "POP_ITER":
                stack.pop()
            case "END_FOR":
                self._popped(2 if sys.version_info < (3, 13) else 1)
            case "COPY":
                stack.append(stack[-arg])
            case "SWAP":
                stack[-1], stack[-arg] = stack[-arg], stack[-1]
            case "PUSH_NULL" | "RETURN_GENERATOR":
                stack.append(NULL)
            case _:
                return False
        return True

    def _operators(self, name: str, arg: int, instruction: dis.Instruction) -> bool:
        tracer, stack, text = self.tracer, self._stack, instruction.argrepr
        match name:
            case "BINARY_SUBSCR":
                result = tracer.item(*self._popped(2))
            case "BINARY_SLICE":
                owner, *ends = self._popped(3)
                result = tracer.item(owner, slice(*ends))
            case "BINARY_OP" if text in _BINARY:
                result = tracer.operate(_BINARY[text], *self._popped(2))
            case "BINARY_OP" if text.removesuffix("=") in _BINARY:
                result = tracer.operate_in_place(_BINARY[text[:-1]], *self._popped(2))
            case "COMPARE_OP":
                result = tracer.operate(_BINARY[instruction.argval], *self._popped(2))
                result = tracer.call(bool, result) if text.startswith("bool") else result
            case "IS_OP":
                result = self._negated(tracer.is_same(*self._popped(2)), arg)
            case "CONTAINS_OP":
                result = self._negated(
                    tracer.call(operator.contains, stack.pop(), stack.pop()), arg
                )
            case "LOAD_ATTR" | "LOAD_METHOD":
                result = tracer.attribute(stack.pop(), instruction.argval)
                if name == "LOAD_METHOD" or (sys.version_info >= (3, 12) and arg & 1):
                    stack.append(NULL)
            case "LOAD_SUPER_ATTR":
                result = tracer.attribute(tracer.call(*self._popped(3)), instruction.argval)
                stack += [NULL] if arg & 1 else []
            case "FORMAT_VALUE" if not arg & 3:
                result = tracer.call(format, *self._popped(2 if arg & 4 else 1))
            case "UNARY_NEGATIVE" | "UNARY_POSITIVE" | "INTRINSIC_UNARY_POSITIVE":
                result = tracer.operate(_UNARY[name], stack.pop())
            case _ if name in _UNARY:
                result = tracer.call(_UNARY[name], stack.pop())
            case _:
                return False
        stack.append(result)
        return True

    def _containers(self, name: str, arg: int, instruction: dis.Instruction) -> bool:
        tracer, stack = self.tracer, self._stack
        match name:
            case "BUILD_TUPLE":
                stack.append(tuple(self._popped(arg)))
            case "BUILD_LIST":
                stack.append(tracer.made(self._popped(arg)))
            case "BUILD_SET":
                stack.append(set(self._popped(arg)))
            case "BUILD_MAP":
                flat = self._popped(2 * arg)
                stack.append(tracer.made(dict(zip(flat[::2], flat[1::2], strict=True))))
            case "BUILD_CONST_KEY_MAP":
                keys = stack.pop()
                stack.append(tracer.made(dict(zip(keys, self._popped(arg), strict=True))))
            case "BUILD_SLICE":
                stack.append(slice(*self._popped(arg)))
            case "BUILD_STRING":
                stack.append(tracer.call("".join, tuple(self._popped(arg))))
            # The container of these four is one that the frame is still building.
            case "LIST_APPEND":
                stack[-1 - arg].append(stack.pop())
            case "LIST_EXTEND" | "SET_UPDATE":
                add = list.extend if name == "LIST_EXTEND" else set.update
                add(stack[-1 - arg], tracer.each(stack.pop()))
            case "MAP_ADD":
                key, value = self._popped(2)
                stack[-arg][key] = value
            case "DICT_MERGE" if type(stack[-1]) is dict:
                more = stack.pop()
                stack[-arg] = dict(**stack[-arg], **more)
            case "STORE_SUBSCR":
                value, owner, key = self._popped(3)
                tracer.changed(owner)[key] = value
            case "UNPACK_SEQUENCE":
                parts = zip(range(arg), tracer.each(stack.pop()), strict=True)
                stack += reversed([part for _, part in parts])
            case "GET_ITER":
                stack.append(tracer.iterator(stack.pop()))
            case _:
                return False
        return True

    def _calls(self, name: str, arg: int, instruction: dis.Instruction) -> bool:
        stack = self._stack
        match name:
            case "KW_NAMES":
                self._keyword_names = self.function.code.co_consts[arg]
            case "CALL" | "CALL_KW":
                names = stack.pop() if name == "CALL_KW" else self._keyword_names
                self._keyword_names = ()
                keywords = dict(zip(names, self._popped(len(names)), strict=True))
                self._call(self._popped(arg - len(names)), keywords)
            case "CALL_FUNCTION_EX":
                given: Any = stack.pop() if arg & 1 or sys.version_info >= (3, 14) else NULL
                self._call(list(self.tracer.each(stack.pop())), {} if given is NULL else given)
            case "MAKE_FUNCTION":
                function = Function(stack.pop(), self.function.globals, self.function.builtins)
                for flag, part in _FUNCTION_PARTS.items():
                    if arg & flag:
                        setattr(function, part, stack.pop())
                stack.append(function)
            case "SET_FUNCTION_ATTRIBUTE":
                value, function = self._popped(2)
                setattr(function, _FUNCTION_PARTS.get(arg, "annotations"), value)
                stack.append(function)
            case _:
                return False
        return True

    def _jumps(self, name: str, instruction: dis.Instruction) -> bool:
        tracer, stack = self.tracer, self._stack
        match name:
            case "JUMP" | "JUMP_NO_INTERRUPT":
                return True
            case "POP_JUMP_IF_TRUE" | "POP_JUMP_IF_FALSE":
                return tracer.branch(stack.pop()) == name.endswith("TRUE")
            case "POP_JUMP_IF_NONE" | "POP_JUMP_IF_NOT_NONE":
                return tracer.branch(tracer.is_same(stack.pop(), None)) != ("NOT" in name)
            case "JUMP_IF_TRUE_OR_POP" | "JUMP_IF_FALSE_OR_POP":
                jumps = tracer.branch(stack[-1]) == ("TRUE" in name)
                self._popped(0 if jumps else 1)
                return jumps
            case "FOR_ITER":
                stack[-1] = tracer.iterator(stack[-1])
                # From Python 3.12, a list comprehension loops within the frame, above its list.
                is_own_loop = len(set(map(type, stack))) == 1
                stack.append(tracer.advance(stack[-1], self.is_summed and is_own_loop))
                is_over = stack[-1] is END
                # Later versions pop the iterator at the place that they jump to.
                self._popped(2 if is_over and sys.version_info < (3, 12) else 0)
                return is_over
        if name.startswith(("STORE_", "DELETE_")):
            raise NoTemplate("changes something outside itself", "Let it only read.")
        raise NoTemplate(
            f"uses a kind of Python statement that is not followed ({instruction.opname})",
            "Keep to arithmetic, look-ups, sums and calls of your own functions.",
        )

    def _call(self, args: list[Any], keywords: dict[str, Any]) -> None:
        # Under the arguments are the function and either NULL or a first argument.
        function, *first = (each for each in self._popped(2) if each is not NULL)
        if function is super and not args:
            args = list(self._enclosing_class())
        self._stack.append(self.tracer.call(function, *first, *args, **keywords))

    def _negated(self, truth: Any, negate: int) -> Any:
        return self.tracer.call(operator.not_, truth) if negate else truth

    def _load(self, number: int) -> None:
        if self._locals[number] is NULL:
            raise UnboundLocalError
        self._stack.append(self._locals[number])

    def _popped(self, count: int) -> list[Any]:
        start = len(self._stack) - count
        popped = self._stack[start:]
        del self._stack[start:]
        return popped


@lru_cache(512)
def _decoded(code: CodeType) -> tuple[list[tuple[dis.Instruction, str]], dict[int, int]]:
    """Each instruction with its name, and the number of the instruction at each offset."""
    instructions = list(dis.get_instructions(code))
    if any(each.opname == "PUSH_EXC_INFO" for each in instructions):
        # Arithmetic on arrays raises nothing, so a handler would be passed over.
        raise NoTemplate("has a `try` or a `with`", "Prepare its data beforehand, in a Param.")
    numbers = {each.offset: number for number, each in enumerate(instructions)}
    return [(each, _name(each)) for each in instructions], numbers


def _name(instruction: dis.Instruction) -> str:
    """One name for instructions that differ only in how Python makes them quick."""
    if instruction.opname == "CALL_INTRINSIC_1":
        return instruction.argrepr
    if (instruction.opname, instruction.argrepr) == ("BINARY_OP", "[]"):
        return "BINARY_SUBSCR"
    name = instruction.opname
    for detail in ("_FORWARD", "_BACKWARD", "_BORROW"):
        name = name.replace(detail, "")
    return name
