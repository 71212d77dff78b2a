"""Workers on a cluster: a Dask client, whose scheduler queues the tasks and retries lost ones.

The scheduler sees only bytes and functions of the standard library, so it needs only Dask and
NumPy. Every wait for it has an end.
"""

import asyncio
import logging
import operator
import pickle
import pkgutil
import sys
import time
import uuid
import warnings
from collections.abc import Collection, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import ExitStack, suppress
from itertools import islice
from typing import Any

import numpy as np

from workpool.tasks import PYTHON, Finished, PoolError, TaskResult, given_up, missing_code

log = logging.getLogger(__name__)

# While no task finishes, how often to ask whether the scheduler has any worker.
POLL_SECONDS = 0.5
# A scheduler that has gone silent is left without its answer.
CLOSE_SECONDS = 2.0
# These would report a lost connection many times over, which a PoolError reports once.
DASK_LOGGERS = "distributed", "distributed.client", "distributed.gc", "tornado.application"


class Cluster:
    """A connection to the scheduler at `address`, which is given `most_tasks` at a time, or all."""

    def __init__(self, address: str, most_tasks: int | None, wait_seconds: float) -> None:
        import distributed  # noqa: F401  It sets its loggers' levels when imported.

        self.address, self.most_tasks, self.wait_seconds = address, most_tasks, wait_seconds
        self._prefix = f"workpool-{uuid.uuid4().hex}"
        with ExitStack() as quiet:
            for logger in map(logging.getLogger, DASK_LOGGERS):
                quiet.callback(logger.setLevel, logger.level)
                logger.setLevel(logging.CRITICAL + 1)
            try:
                self._client = _connect(address, wait_seconds)
            except Exception as error:
                raise self._unreachable(error) from None
            self._quiet = quiet.pop_all()
        self._client.subscribe_topic("all", self._warn_of_loss)

    @property
    def connected(self) -> bool:
        """Whether the scheduler is still there."""
        return self._client.status == "running"

    def run(self, job: bytes, items: Sequence[bytes]) -> Generator[Finished, None, None]:
        """Yield the outcomes as they arrive. Closing this cancels the tasks that have not begun."""
        unfinished = dict(enumerate(items))
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                # As a task's result, and not scattered, it outlives the workers that hold it.
                # Dask sends an array as it is, where it would copy bytes at every step.
                array = np.frombuffer(job, np.uint8)
                shared = self._client.submit(np.asarray, array, key=self._new_name())
            try:
                while unfinished:
                    suspects = yield from self._attempt(shared, unfinished)
                    # Dask blames a death on all that were queued at that worker, so try each alone.
                    for at in sorted(suspects):
                        if killed := (yield from self._attempt(shared, {at: unfinished.pop(at)})):
                            yield {at: given_up(at, len(items), killed[at])}
            finally:
                shared.release()
        except Exception as error:
            if isinstance(error, OSError) or not self.connected:
                raise self._lost() from None
            raise

    def close(self) -> None:
        """Leave the cluster, which goes on running."""
        with self._quiet, suppress(Exception):
            self._client.close(CLOSE_SECONDS)

    def _attempt(
        self, shared: Any, unfinished: dict[int, bytes]
    ) -> Generator[Finished, None, dict[int, int]]:
        """Run items and take them out of `unfinished`, until Dask gives some up.

        Returns how many workers each of those has lost.
        """
        from distributed import KilledWorker

        waiting, killed = iter(list(unfinished)), dict[int, int]()
        running: dict[Future[bytes], tuple[int, Any]] = {}
        try:
            while unfinished and not killed:
                if batch := list(islice(waiting, (self.most_tasks or sys.maxsize) - len(running))):
                    futures = self._submit(shared, [unfinished[at] for at in batch])
                    for position, future in zip(batch, futures, strict=True):
                        running[self._fetch(future)] = position, future
                finished: Finished = {}
                for answer in self._first_done(running):
                    position, future = running.pop(answer)
                    future.release()
                    try:
                        finished[position] = pickle.loads(answer.result())
                        del unfinished[position]
                    except KilledWorker as error:
                        killed[position] = error.allowed_failures + 1
                    except (ImportError, AttributeError) as error:
                        finished[position] = TaskResult.failure(missing_code(error))
                    except (CancelledError, OSError):
                        finished[position] = TaskResult.failure(self._lost())
                yield finished
        finally:
            for answer, (_, future) in running.items():
                answer.cancel()
                future.release()
        return killed

    def _submit(self, shared: Any, items: list[bytes]) -> list[Any]:
        from dask.task_spec import Task

        # Found by name, so that a worker without this package gives an ordinary exception.
        run_task = Task(None, pkgutil.resolve_name, "workpool.tasks:run_task")
        arguments = zip(*[(run_task, shared, item, PYTHON) for item in items], strict=True)
        # A task that is marked as a producer waits in Dask's queue for any free worker. A few
        # ordinary ones would all go to the worker that has the shared data.
        return self._client.map(
            operator.call, *arguments, key=self._new_name(), pure=False, _data_producer=True
        )

    def _fetch(self, future: Any) -> Future[bytes]:
        """Its value, in the background. Dask's `result` waits for ever if no worker is left."""

        async def value() -> bytes:
            return await future

        return asyncio.run_coroutine_threadsafe(value(), self._client.loop.asyncio_loop)

    def _first_done(self, answers: Collection[Future[bytes]]) -> set[Future[bytes]]:
        client, last_seen = self._client, time.monotonic()
        while not (done := wait(answers, POLL_SECONDS, FIRST_COMPLETED).done):
            if not self.connected:
                raise self._lost()
            if client.sync(client.scheduler.ncores_running, callback_timeout=self.wait_seconds):
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > self.wait_seconds:
                raise PoolError(
                    f"The scheduler at {self.address} has had no workers for "
                    f"{self.wait_seconds:g} s, or only ones paused for lack of memory. Start some "
                    f"with `dask worker {self.address}`, and run again."
                )
        return done

    def _new_name(self) -> str:
        return f"{self._prefix}-{uuid.uuid4().hex}"

    def _warn_of_loss(self, event: tuple[float, Any]) -> None:
        about = event[1] if isinstance(event[1], dict) else {}
        if any(self._prefix in str(key) for key in about.get("processing-tasks", ())):
            log.warning("The worker at %s was lost, and its tasks will run again", about["worker"])

    def _lost(self) -> PoolError:
        return PoolError(
            f"The scheduler at {self.address} stopped answering. "
            "Check that it is still running, and run again."
        )

    def _unreachable(self, error: Exception) -> PoolError:
        if isinstance(error, OSError):
            return PoolError(
                f"No Dask scheduler answered at {self.address} within {self.wait_seconds:g} s. "
                "Check the address and the firewall, and that `dask scheduler` is running there."
            )
        return PoolError(
            f"Cannot use the scheduler {self.address!r}: {str(error).rstrip('.')}. "
            "Give the address that `dask scheduler` prints, such as tcp://10.0.0.5:8786."
        )


def _connect(address: str, wait_seconds: float) -> Any:
    from distributed import Client
    from distributed.comm import get_address_host_port

    # Given no address, Dask would start a cluster or take one from its own settings.
    if not isinstance(address, str) or not address.strip():
        raise ValueError("that is not an address")
    host, port = get_address_host_port(address)
    if not (host and 0 < port < 2**16):
        raise ValueError("it needs a host, and a port from 1 to 65535")

    class BoundedClient(Client):
        def start(self, **options: Any) -> None:
            try:
                # Dask's own timeout does not cover a port that accepts and then says nothing.
                super().start(callback_timeout=wait_seconds, **options)
            except BaseException:
                with suppress(Exception):
                    self.close(CLOSE_SECONDS)
                raise

    return BoundedClient(address, timeout=wait_seconds, set_as_default=False)
