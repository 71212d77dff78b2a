"""Pickle what is deeply nested, as a Pyomo model of a few hundred places is."""

import pickle
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from typing import Any, TypeVar

from workpool.errors import PoolError

Value = TypeVar("Value")

SAFE_DEPTH, DEPTH = 3000, 100_000
# A level takes well under 1 kB of the C stack, and only the pages that are touched cost memory.
STACK_BYTES = 250 * 2**20

# The recursion limit and the size of new stacks belong to the whole process.
_ALONE = threading.Lock()


def pack(value: object, what: str) -> bytes:
    import cloudpickle

    try:
        return _with_room(cloudpickle.dumps, value)
    except Exception as error:
        opening = f"{what} cannot be sent to another process"
        if _is_too_deep(error):
            raise PoolError(f"{opening}: it is nested too deeply. Use one worker.") from None
        raise PoolError(
            f"{opening}: {error}. Take out what cannot be pickled, or use one worker."
        ) from error


def unpack(packed: Any) -> Any:
    return _with_room(pickle.loads, packed)


def _with_room(function: Callable[[Any], Value], argument: object) -> Value:
    """Call it here; and if that goes too deep, again on a thread with a large stack."""
    try:
        # Under a limit that someone has raised, this thread's stack could overflow first.
        if sys.getrecursionlimit() <= SAFE_DEPTH:
            return function(argument)
    except Exception as error:
        if not _is_too_deep(error):
            raise
    answer: Future[Value] = Future()

    def call() -> None:
        try:
            with _ALONE, ExitStack() as after:
                after.callback(sys.setrecursionlimit, sys.getrecursionlimit())
                sys.setrecursionlimit(DEPTH)
                value = function(argument)
            answer.set_result(value)
        except BaseException as error:
            answer.set_exception(error)

    with _ALONE:
        before = threading.stack_size(STACK_BYTES)
        try:
            threading.Thread(target=call, name="workpool-pickle", daemon=True).start()
        finally:
            threading.stack_size(before)
    return answer.result()


def _is_too_deep(error: BaseException) -> bool:
    # cloudpickle wraps it in a PicklingError.
    return isinstance(error, RecursionError) or isinstance(error.__cause__, RecursionError)
