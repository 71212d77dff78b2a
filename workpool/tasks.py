"""How one task runs, and how it and its outcome travel between processes.

A *job* is the function and the shared data of one call of `Pool.map`, pickled. A *task* is that
function's call on one item. Everything travels as bytes, so that no transport unpickles it.
"""

import logging
import pickle
import sys
import threading
import traceback
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, TypeVar

Value = TypeVar("Value")

PYTHON = sys.version_info[:2]
# The highest recursion limit that an ordinary stack bears, and the limit on a large one.
SAFE_DEPTH, MOST_DEPTH = 3000, 100_000
# A level takes well under 1 kB of the C stack, and only the pages that are touched cost memory.
STACK_BYTES = 250 * 2**20

_ONE_TASK = threading.RLock()
# The recursion limit and the size of new stacks belong to the whole process.
_ONE_DEEP_CALL = threading.Lock()
# In a worker: the function and the shared data of each job that it holds, by the job's id.
_UNPACKED: dict[int, tuple[Callable[[Any, Any], Any], object]] = {}


class PoolError(RuntimeError):
    """The error for tasks that cannot be run. Its message gives the cause and the remedy."""


class WorkerTraceback(Exception):
    """Where in a worker an exception was raised."""


@dataclass(frozen=True)
class TaskResult:
    """What came of a task: its pickled result or exception, and the warnings that it logged."""

    value: bytes
    failed: bool = False
    trace: str = ""
    logged: tuple[tuple[str, int, str], ...] = ()

    @classmethod
    def failure(cls, error: BaseException, trace: str = "") -> "TaskResult":
        """The outcome that raises `error`."""
        return cls(_pack_error(error), failed=True, trace=trace)

    def deliver(self) -> Any:
        """In the caller's process, do what the task did."""
        for name, level, message in self.logged:
            logging.getLogger(name).log(level, "%s", message)
        if self.failed:
            raise unpack(self.value) from WorkerTraceback(self.trace) if self.trace else None
        return unpack(self.value)


# The outcomes that arrived together, by the position of their items.
Finished = dict[int, TaskResult]


def run_task(job: Any, item: bytes, python: tuple[int, int] = PYTHON) -> bytes:
    """The pickled `TaskResult` of one task, in a worker. `python` is the caller's version.

    `job` is an array of bytes. It is unpickled once, and that copy lasts as long as the array.
    """
    with _ONE_TASK, _LoggedWarnings() as logged:
        try:
            outcome = TaskResult(pack(_result(job, item, python), "A task's result"))
        except BaseException as error:
            outcome = TaskResult.failure(error, "\n" + traceback.format_exc())
    return pickle.dumps(replace(outcome, logged=tuple(logged.records)))


def _result(job: Any, item: bytes, python: tuple[int, int]) -> Any:
    if python != PYTHON:  # Another version's bytecode can crash this one.
        raise PoolError(
            "A worker runs Python {}.{}, and the caller {}.{}. Start the workers with the "
            "caller's version.".format(*PYTHON, *python)
        )
    try:
        if id(job) not in _UNPACKED:
            with single_threaded():
                _UNPACKED[id(job)] = unpack(job)
            weakref.finalize(job, _UNPACKED.pop, id(job))
        argument = unpack(item)
    except (ImportError, AttributeError) as error:
        raise missing_code(error) from error
    task, shared = _UNPACKED[id(job)]
    with single_threaded():  # Afresh, since unpickling may have loaded more threaded libraries.
        return task(shared, argument)


@contextmanager
def single_threaded() -> Iterator[None]:
    """One task at a time in a process, on one thread, with no log records below warnings."""
    from threadpoolctl import threadpool_limits

    # The limit reaches only libraries that are loaded, and SciPy has a BLAS of its own.
    import_module("scipy.linalg")
    # The order of a threaded sum, and so its last digits, depends on the number of threads.
    with _ONE_TASK, threadpool_limits(1):
        before = logging.root.manager.disable
        logging.disable(max(before, logging.INFO))
        try:
            yield
        finally:
            logging.disable(before)


def missing_code(error: BaseException) -> PoolError:
    """The error for a worker that could not import something."""
    return PoolError(
        f"A worker lacks code that the task needs: {error}. Install the same version of mpec, "
        "and any modules of your own, on every worker."
    )


def given_up(position: int, count: int, losses: int) -> TaskResult:
    """The outcome of a task that keeps losing its worker."""
    return TaskResult.failure(
        PoolError(
            f"Task {position + 1} of {count} lost its worker {losses} times, so it probably "
            "crashes, runs out of memory, or outlasts a cluster's worker-ttl. Use fewer workers "
            "on each machine, or one local worker to see why."
        )
    )


class _LoggedWarnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.records: list[tuple[str, int, str]] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self.records.append((record.name, record.levelno, record.getMessage()))

    def __enter__(self) -> "_LoggedWarnings":
        logging.root.addHandler(self)
        return self

    def __exit__(self, *error: object) -> None:
        logging.root.removeHandler(self)


def pack(value: object, what: str) -> bytes:
    """The pickle of `value`, even of a deeply nested Pyomo model. An error calls it `what`."""
    import cloudpickle

    try:
        return _with_deep_stack(cloudpickle.dumps, value)
    except Exception as error:
        opening = f"{what} cannot be sent to another process"
        if _is_too_deep(error):
            raise PoolError(f"{opening}: it is nested too deeply. Use one worker.") from None
        raise PoolError(
            f"{opening}: {error}. Take out what cannot be pickled, or use one worker."
        ) from error


def unpack(packed: Any) -> Any:
    """The value that `pack` was given."""
    return _with_deep_stack(pickle.loads, packed)


def _with_deep_stack(function: Callable[[Any], Value], argument: object) -> Value:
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
            with _ONE_DEEP_CALL, ExitStack() as after:
                after.callback(sys.setrecursionlimit, sys.getrecursionlimit())
                sys.setrecursionlimit(MOST_DEPTH)
                value = function(argument)
            answer.set_result(value)
        except BaseException as error:
            answer.set_exception(error)

    with _ONE_DEEP_CALL:
        before = threading.stack_size(STACK_BYTES)
        try:
            threading.Thread(target=call, name="workpool-pickle", daemon=True).start()
        finally:
            threading.stack_size(before)
    return answer.result()


def _is_too_deep(error: BaseException) -> bool:
    # cloudpickle wraps it in a PicklingError.
    return isinstance(error, RecursionError) or isinstance(error.__cause__, RecursionError)


def _pack_error(error: BaseException) -> bytes:
    # Pickle calls an exception's class with its `args`, which suits few custom constructors.
    for form in (error, _Rebuilt(error, vars(error)), _Rebuilt(error, {})):
        with suppress(Exception):
            packed = pack(form, "An exception")
            if str(pickle.loads(packed)) == str(error):
                return packed
    name = type(error).__name__
    return pickle.dumps(PoolError(f"A task raised {name}: {error}. Use one worker to catch it."))


@dataclass(frozen=True)
class _Rebuilt:
    error: BaseException
    attributes: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return _without_constructor, (type(self.error), self.error.args), self.attributes


def _without_constructor(kind: type[BaseException], arguments: tuple[Any, ...]) -> BaseException:
    error = kind.__new__(kind)
    error.args = arguments
    return error
