"""Where tasks run."""

import math
import operator
import weakref
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self, TypeVar

from workpool.errors import PoolError
from workpool.tasks import alone

if TYPE_CHECKING:
    from workpool.cluster import Cluster

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

WAIT_SECONDS = 30.0


def cores() -> int:
    """How many cores this process may use, given its affinity and its container's quota."""
    from dask.system import cpu_count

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
        self._cluster: Cluster | None = None
        self._opened = ExitStack()
        weakref.finalize(self, self._opened.close)

    def map(
        self, task: Callable[[Shared, Item], Result], shared: Shared, items: Iterable[Item]
    ) -> Generator[tuple[int, Result], None, None]:
        """Yield (position in `items`, `task(shared, item)`) as each task finishes.

        `task` and `shared` travel to each worker once. A task may run twice if its worker is
        lost, and its result must not depend on what earlier tasks did to `shared`. An exception
        in a task is raised here. That, Ctrl-C or leaving the loop cancels the remaining tasks.
        """
        items = list(items)
        if not items:
            return
        if self.scheduler is None and (self.workers or cores()) == 1:
            for position, item in enumerate(items):
                with alone():
                    result = task(shared, item)
                yield position, result
        else:
            from workpool.dispatch import Dispatch

            yield from Dispatch(task, shared, items).run(self._connect(len(items)))

    def close(self) -> None:
        """End the local processes, or leave the cluster, which goes on running."""
        self._cluster = None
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

    def _connect(self, wanted: int) -> "Cluster":
        from workpool.cluster import Cluster
        from workpool.local import LocalCluster

        if self._cluster is None or not self._cluster.connected:
            self.close()
            if self.scheduler is None:
                self._cluster = LocalCluster(self.workers or cores())
            else:
                self._cluster = Cluster(self.scheduler, self.workers, self.wait_seconds)
            self._opened.callback(self._cluster.close)
            try:
                self._cluster.open(wanted)
            except BaseException:
                self.close()
                raise
        return self._cluster
