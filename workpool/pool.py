"""The pool, which chooses where tasks run and hands back what comes of them."""

import math
import multiprocessing
import operator
import weakref
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack, closing
from numbers import Integral
from typing import Any, Self, TypeVar

from workpool.cluster import Cluster
from workpool.local import LocalWorkers
from workpool.tasks import PoolError, pack, single_threaded

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

# Long enough for a worker that has died to be restarted.
WAIT_SECONDS = 30.0


def cores() -> int:
    """How many cores this process may use, given its affinity and its container's quota."""
    from loky import cpu_count

    return cpu_count()


class Pool:
    """Processes that run tasks. Nothing starts until it is needed, and a closed pool can restart.

    Args:
        workers: How many local processes; by default one for each core. 1 is this process itself.
            With `scheduler`, the most of its workers to use at a time.
        scheduler: The address of a Dask scheduler, such as "tcp://10.0.0.5:8786".
        wait_seconds: How long to wait for that scheduler to answer, or for it to have a worker.
    """

    def __init__(
        self,
        workers: int | None = None,
        scheduler: str | None = None,
        *,
        wait_seconds: float = WAIT_SECONDS,
    ) -> None:
        if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
            raise PoolError(
                f"The number of workers is {workers!r}. Give a whole number of 1 or more, "
                "or leave it out for one on each core."
            )
        if not 0 < wait_seconds < math.inf:
            raise PoolError(f"wait_seconds is {wait_seconds!r}. Give a positive number.")
        self.workers = None if workers is None else operator.index(workers)
        self.scheduler, self.wait_seconds = scheduler, wait_seconds
        self._backend: LocalWorkers | Cluster | None = None
        self._opened = ExitStack()
        weakref.finalize(self, self._opened.close)

    def map(
        self, task: Callable[[Shared, Item], Result], shared: Shared, items: Iterable[Item]
    ) -> Generator[tuple[int, Result], None, None]:
        """Yield (position in `items`, `task(shared, item)`) as each task finishes.

        `task` and `shared` travel to each worker once. A task may run twice if its worker is
        lost, and its result must not depend on what earlier tasks did to `shared`. An exception
        in a task is raised here. That, Ctrl-C or leaving the loop cancels the remaining tasks.

        Args:
            task: A function of the shared data and one item. It may be a lambda.
            shared: What every task needs.
            items: One for each task.
        """
        items = list(items)
        if not items:
            return
        if self._runs_here():
            for position, item in enumerate(items):
                with single_threaded():
                    result = task(shared, item)
                yield position, result
            return
        job = pack((task, shared), "The task or its shared data")
        packed = [pack(item, f"Item {number}") for number, item in enumerate(items, 1)]
        with closing(self._open().run(job, packed)) as arrivals:
            for finished in arrivals:
                # Results come before an exception, so that the caller can keep them.
                for position, outcome in sorted(finished.items(), key=lambda pair: pair[1].failed):
                    yield position, outcome.deliver()

    def close(self) -> None:
        """End the local processes, or leave the cluster, which goes on running."""
        self._backend = None
        self._opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Pool(workers={self.workers!r}, scheduler={self.scheduler!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has the settings, and none of the processes."""
        return type(self), (self.workers, self.scheduler), {"wait_seconds": self.wait_seconds}

    def _runs_here(self) -> bool:
        # A daemon, such as a worker of `multiprocessing.Pool`, may start no process.
        is_daemon = multiprocessing.current_process().daemon
        return self.scheduler is None and (is_daemon or (self.workers or cores()) == 1)

    def _open(self) -> LocalWorkers | Cluster:
        if isinstance(self._backend, Cluster) and not self._backend.connected:
            self.close()
        if self._backend is None:
            if self.scheduler is None:
                self._backend = LocalWorkers(self.workers or cores())
            else:
                self._backend = Cluster(self.scheduler, self.workers, self.wait_seconds)
            self._opened.callback(self._backend.close)
        return self._backend
