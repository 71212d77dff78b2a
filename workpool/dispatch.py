"""Hand tasks to a cluster's workers, and hand them out again when a worker is lost.

A worker has one task at a time and its own copy of the shared data. So it never waits on another
that holds the GIL or has died, and a result is fetched before the next task can hold it up.
The scheduler sees only bytes and functions of the standard library, so needs only Dask and NumPy.
"""

import logging
import operator
import pickle
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from workpool.cluster import Cluster
from workpool.errors import PoolError
from workpool.packing import pack
from workpool.tasks import Outcome, Parcel, lacking

log = logging.getLogger(__name__)

# How often to ask which workers there are.
ROLL_CALL_SECONDS = 0.1
MOST_LOSSES = 3


@dataclass(frozen=True)
class _Running:
    position: int
    future: Any
    answer: Future[bytes]

    def release(self) -> None:
        self.answer.cancel()
        self.future.release()


class Dispatch:
    """One call of `Pool.map`."""

    def __init__(
        self, task: Callable[[Any, Any], Any], shared: object, items: Sequence[object]
    ) -> None:
        packed = pack((task, shared), "The task or its shared data")
        # Dask sends an array as it is, where it would copy bytes at every step.
        self._packed, self._items = np.frombuffer(packed, np.uint8), items
        self._waiting = deque(range(len(items)))
        self._losses: Counter[int] = Counter()
        # Both by the worker's address.
        self._parcels: dict[str, Any] = {}
        self._running: dict[str, _Running] = {}

    def run(self, cluster: Cluster) -> Iterator[tuple[int, Any]]:
        deserted_since = None
        try:
            while self._waiting or self._running:
                workers = cluster.workers(len(self._waiting) + len(self._running))
                finished = self._collect()
                try:
                    for worker in self._parcels.keys() - workers:
                        self._lose(worker)
                    self._hand_out(cluster, workers)
                except PoolError:
                    yield from _deliver(finished)  # So that the caller can keep them.
                    raise
                yield from _deliver(finished)
                if workers or finished:
                    deserted_since = None
                elif deserted_since is None:
                    deserted_since = time.monotonic()
                elif time.monotonic() - deserted_since > cluster.wait_seconds:
                    raise cluster.deserted()
                if answers := [running.answer for running in self._running.values()]:
                    wait(answers, ROLL_CALL_SECONDS, FIRST_COMPLETED)
                elif self._waiting:
                    time.sleep(ROLL_CALL_SECONDS)
        finally:
            for held in [*self._running.values(), *self._parcels.values()]:
                held.release()
            if self._running:
                cluster.interrupt()

    def _collect(self) -> list[tuple[int, Outcome]]:
        from distributed import KilledWorker

        finished = []
        for worker, running in list(self._running.items()):
            if not running.answer.done():
                continue
            try:
                finished.append((running.position, pickle.loads(running.answer.result())))
            except (KilledWorker, CancelledError, OSError):
                self._lose(worker)
            except (ImportError, AttributeError) as error:
                raise lacking(error) from None
            else:
                self._running.pop(worker).release()
        return finished

    def _lose(self, worker: str) -> None:
        self._parcels.pop(worker).release()
        if (running := self._running.pop(worker, None)) is None:
            return
        running.release()
        self._waiting.appendleft(running.position)
        self._losses[running.position] += 1
        which = f"Task {running.position + 1} of {len(self._items)}"
        if self._losses[running.position] >= MOST_LOSSES:
            raise PoolError(
                f"{which} lost its worker {MOST_LOSSES} times, so it probably crashes, runs out "
                "of memory, or outlasts the scheduler's worker-ttl. Use fewer workers on each "
                "machine, or one local worker to see why."
            )
        log.warning("%s lost its worker at %s, and will run again", which, worker)

    def _hand_out(self, cluster: Cluster, workers: list[str]) -> None:
        idle = [worker for worker in workers if worker not in self._running]
        for worker in sorted(idle, key=lambda worker: worker not in self._parcels):
            if not self._waiting or len(self._running) == cluster.most_workers:
                break
            if worker not in self._parcels:
                self._parcels[worker] = self._send_parcel(cluster, worker)
            position = self._waiting.popleft()
            item = pack(self._items[position], f"Item {position + 1}")
            future = cluster.submit(worker, operator.call, self._parcels[worker], item)
            self._running[worker] = _Running(position, future, cluster.fetch(future))

    def _send_parcel(self, cluster: Cluster, worker: str) -> Any:
        # Unpickled by a task, so that a worker without this package gives an ordinary exception.
        wrap = pickle.dumps(partial(Parcel, python=sys.version_info[:2]))
        wrapper = cluster.submit(worker, pickle.loads, wrap)
        return cluster.submit(worker, operator.call, wrapper, self._packed)


def _deliver(finished: list[tuple[int, Outcome]]) -> Iterator[tuple[int, Any]]:
    """Results come before an exception, which ends the iteration."""
    for position, outcome in sorted(finished, key=lambda pair: pair[1].trace is not None):
        yield position, outcome.deliver()
