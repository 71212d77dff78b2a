"""The program of a local worker.

Its standard input gives the scheduler's address, and closes when its parent ends.
"""

import asyncio
import logging
import os
import signal
import sys
import threading

import dask
from distributed import Worker

from workpool.cluster import DASK_LOGGERS
from workpool.local import LOOPBACK


def main() -> None:
    if scheduler := os.read(0, 1024).decode():
        _end_with_parent()
        asyncio.run(_work(scheduler))
    os._exit(0)  # Without waiting for a task's thread.


def _end_with_parent() -> None:
    if sys.platform == "linux":
        import fcntl

        # The kernel's signal ends the process even while a task holds the GIL.
        signal.signal(signal.SIGIO, signal.SIG_DFL)
        fcntl.fcntl(0, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(0, fcntl.F_SETFL, fcntl.fcntl(0, fcntl.F_GETFL) | os.O_ASYNC)

    def watch() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


async def _work(scheduler: str) -> None:
    for name in DASK_LOGGERS:
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    dask.config.set(
        {"distributed.worker.profile.enabled": False, "distributed.worker.http.routes": []}
    )
    worker = await Worker(
        scheduler, host=LOOPBACK, dashboard_address=f"{LOOPBACK}:0", nthreads=1, memory_limit=0
    )
    worker.http_server.stop()
    await worker.finished()
