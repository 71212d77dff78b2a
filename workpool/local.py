"""A cluster on this machine: a scheduler in this process, and workers that end when it does.

Dask's own local cluster starts workers by multiprocessing, which runs the main script again in
each. These are plain subprocesses.
"""

import os
import subprocess
import sys
from contextlib import suppress
from typing import Any

from workpool.cluster import Cluster
from workpool.errors import PoolError

LOOPBACK = "127.0.0.1"
# Generous, since many processes may be importing from one slow disk.
WAIT_SECONDS = 120.0
MOST_FAILED_STARTS = 3
ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)
WORKER = "import sys; sys.path[:] = sys.argv[1:]; from workpool.worker import main; main()"


class LocalCluster(Cluster):
    """A worker is started when there is work for it, and replaced if it dies."""

    def __init__(self, most_workers: int) -> None:
        super().__init__(LOOPBACK, most_workers, WAIT_SECONDS)
        self._scheduler: Any = None
        self._processes: list[subprocess.Popen[bytes]] = []
        self._size, self._failed_starts = most_workers, 0

    def open(self, wanted: int) -> None:
        started = self._start(wanted)  # First, so that they import Dask while this process does.
        super().open(wanted)
        self._direct(started)

    def workers(self, wanted: int) -> list[str]:
        running = super().workers(wanted)
        for process in [process for process in self._processes if process.poll() is not None]:
            self._end(process)
            self._failed_starts += 1
        if running:
            self._failed_starts = 0
        elif self._failed_starts > MOST_FAILED_STARTS * self._size:
            self._failed_starts = 0
            raise self.deserted()
        self._direct(self._start(wanted))
        return running

    def interrupt(self) -> None:
        for process in list(self._processes):
            self._end(process)

    def close(self) -> None:
        self.interrupt()
        super().close()

    def deserted(self) -> PoolError:
        return PoolError(
            "The local worker processes did not start. Mend any error that they printed above, "
            "or use one worker."
        )

    def _unreachable(self, error: Exception) -> PoolError:
        return PoolError(
            f"A local scheduler cannot listen on {LOOPBACK}: {error!r}. "
            "Allow connections within this machine, or use one worker."
        )

    def _start(self, wanted: int) -> list[subprocess.Popen[bytes]]:
        before = len(self._processes)
        for _ in range(before, min(wanted, self._size)):
            try:
                process = subprocess.Popen(
                    [sys.executable, "-c", WORKER, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    env=os.environ | ONE_THREAD,
                    # Ctrl-C is for this process, which then ends the workers.
                    start_new_session=True,
                )
            except OSError as error:
                raise PoolError(f"A worker cannot start: {error}. Use fewer workers.") from None
            self._processes.append(process)
        return self._processes[before:]

    def _direct(self, processes: list[subprocess.Popen[bytes]]) -> None:
        for process in processes:
            assert process.stdin is not None
            with suppress(OSError):  # One that has died is replaced at the next roll call.
                os.write(process.stdin.fileno(), self.address.encode())

    def _end(self, process: subprocess.Popen[bytes]) -> None:
        process.kill()
        process.communicate()
        self._processes.remove(process)

    async def _connect(self) -> None:
        import dask
        from distributed import Scheduler

        settings: dict[str, Any] = {
            # A task that holds the GIL silences its worker. A death closes the socket anyway.
            "distributed.scheduler.worker-ttl": None,
            "distributed.scheduler.idle-timeout": None,
            "distributed.scheduler.http.routes": [],
            "distributed.scheduler.work-stealing": False,
            "distributed.scheduler.active-memory-manager.start": False,
            "distributed.worker.profile.enabled": False,
        }
        with dask.config.set(settings):
            self._scheduler = Scheduler(
                host=LOOPBACK, port=0, dashboard=False, dashboard_address=f"{LOOPBACK}:0"
            )
            self._scheduler.http_server.stop()  # Dask opens it even with no dashboard.
            await self._scheduler
        self.address = self._scheduler.address
        await super()._connect()

    async def _disconnect(self) -> None:
        await super()._disconnect()
        if self._scheduler is not None:
            with suppress(Exception):
                await self._scheduler.close()
