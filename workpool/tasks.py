"""How one task runs, and how it and its outcome travel between processes."""

import logging
import pickle
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

from workpool.errors import PoolError
from workpool.packing import pack, unpack

_TURN = threading.RLock()


@contextmanager
def alone() -> Iterator[None]:
    """One task at a time in a process, on one thread, with no log records below warnings."""
    from threadpoolctl import threadpool_limits

    # The limit reaches only libraries that are loaded, and SciPy has a BLAS of its own.
    import_module("scipy.linalg")
    # The order of a threaded sum, and so its last digits, depends on the number of threads.
    with _TURN, threadpool_limits(1):
        before = logging.root.manager.disable
        logging.disable(max(before, logging.INFO))
        try:
            yield
        finally:
            logging.disable(before)


class WorkerTraceback(Exception):
    """Where in a worker an exception was raised."""


@dataclass(frozen=True)
class Outcome:
    """A task's result, or its exception if there is a `trace`; and the warnings it logged."""

    value: bytes
    trace: str | None = None
    logged: tuple[tuple[str, int, str], ...] = ()

    def deliver(self) -> Any:
        """In the caller's process, do what the task did."""
        for name, level, message in self.logged:
            logging.getLogger(name).log(level, "%s", message)
        if self.trace is None:
            return unpack(self.value)
        raise unpack(self.value) from WorkerTraceback(self.trace)


class Parcel:
    """A task and what it shares, as a worker keeps them: unpickled when first called."""

    def __init__(self, packed: Any, python: tuple[int, int]) -> None:
        self._packed, self._python = packed, python
        self._contents: tuple[Callable[[Any, Any], Any], object] | None = None

    def __call__(self, item: bytes) -> bytes:
        with _TURN, _Logged() as logged:
            try:
                outcome = Outcome(pack(self._run(item), "A task's result"))
            except BaseException as error:
                outcome = Outcome(_pack_error(error), "\n" + traceback.format_exc())
        return pickle.dumps(replace(outcome, logged=tuple(logged.records)))

    def __getstate__(self) -> dict[str, Any]:
        """Dask moves what it holds to disk when memory is short."""
        return vars(self) | {"_contents": None}

    def _run(self, item: bytes) -> Any:
        if self._python != sys.version_info[:2]:  # Another version's bytecode can crash this one.
            raise PoolError(
                "A worker runs Python {}.{}, and the caller {}.{}. Start the workers with the "
                "caller's version.".format(*sys.version_info[:2], *self._python)
            )
        try:
            if self._contents is None:
                with alone():
                    self._contents = unpack(self._packed)
            argument = unpack(item)
        except (ImportError, AttributeError) as error:
            raise lacking(error) from error
        task, shared = self._contents
        with alone():  # Afresh, since unpickling may have loaded more threaded libraries.
            return task(shared, argument)


def lacking(error: BaseException) -> PoolError:
    return PoolError(
        f"A worker lacks code that the task needs: {error}. Install the same version of mpec, "
        "and any modules of your own, on every worker."
    )


class _Logged(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.records: list[tuple[str, int, str]] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self.records.append((record.name, record.levelno, record.getMessage()))

    def __enter__(self) -> "_Logged":
        logging.root.addHandler(self)
        return self

    def __exit__(self, *error: object) -> None:
        logging.root.removeHandler(self)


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
