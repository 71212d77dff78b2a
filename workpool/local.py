"""Workers on this machine: loky processes, each joined to the caller by pipes and by no port.

loky starts a process without running the main script again. Its executor is not used, since the
death of one worker breaks all of it, and it cannot say which task was the cause.

A worker says that it is ready, receives a job, and answers each item with an outcome. An empty
message ends the job, and it is ready again.
"""

import logging
import os
import pickle
import signal
import sys
import threading
from collections import Counter, deque
from collections.abc import Generator, Sequence
from contextlib import ExitStack, suppress
from multiprocessing import Pipe, current_process, resource_tracker, set_start_method
from multiprocessing.connection import Connection, wait
from typing import Any

import numpy as np

from workpool.tasks import Finished, PoolError, given_up, run_task

log = logging.getLogger(__name__)

# A task that loses its worker so often is taken to be the cause.
MOST_LOSSES = 3
# For each place in the pool. More than this, with no worker running, is no accident.
MOST_FAILED_STARTS = 3
READY = END = b""
ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    # A user's random.py in the working folder must not stand in for the library's at the start.
    "PYTHONSAFEPATH": "1",
}


class LocalWorkers:
    """Up to `size` processes for a job, started when there is work and replaced if they die."""

    def __init__(self, size: int) -> None:
        self._size = size
        # A worker is known by its pipe. It has a process, and a lifeline whose closing ends it.
        self._processes: dict[Connection, tuple[Any, Connection]] = {}
        self._idle: list[Connection] = []

    def run(self, job: bytes, items: Sequence[bytes]) -> Generator[Finished, None, None]:
        """Yield the outcomes as they arrive. Closing this kills the workers that have a task."""
        waiting, losses = deque(range(len(items))), Counter[int | None]()
        # The position of each worker's item, or None until it has said that it is ready.
        working: dict[Any, int | None] = {}
        try:
            while (busy := sum(at is not None for at in working.values())) or waiting:
                if not busy and losses[None] > MOST_FAILED_STARTS * self._size:
                    raise PoolError(
                        "The local worker processes did not start. Mend any error that they "
                        "printed above, or use one worker."
                    )
                while len(working) < min(busy + len(waiting), self._size):
                    working[self._take()] = None
                finished: Finished = {}
                ready: list[Any] = wait(working)
                for worker in ready:
                    position = working.pop(worker)
                    try:
                        answer = worker.recv_bytes()
                    except (EOFError, OSError):
                        self._kill(worker)
                        losses[position] += 1
                        if position is not None and losses[position] < MOST_LOSSES:
                            log.warning("Task %d lost its worker, and will run again", position + 1)
                            waiting.appendleft(position)
                        elif position is not None:
                            finished[position] = given_up(position, len(items), MOST_LOSSES)
                        continue
                    if position is not None:
                        finished[position] = pickle.loads(answer)
                    if waiting:
                        working[worker] = following = waiting.popleft()
                        if position is None:
                            _send(worker, job)
                        _send(worker, items[following])
                    else:
                        _send(worker, END)
                        self._idle.append(worker)
                yield finished
        finally:
            for worker, position in working.items():
                if position is None:
                    self._idle.append(worker)
                else:
                    self._kill(worker)

    def close(self) -> None:
        """Kill every worker."""
        for worker in list(self._processes):
            self._kill(worker)

    def _take(self) -> Connection:
        while self._idle:
            worker = self._idle.pop()
            if worker in self._processes and self._processes[worker][0].is_alive():
                return worker
            self._kill(worker)
        return self._start()

    def _start(self) -> Connection:
        from loky.backend import get_context

        try:
            with ExitStack() as after:
                (ours, theirs), (watched, lifeline) = Pipe(), Pipe(duplex=False)
                after.enter_context(theirs)
                after.enter_context(watched)
                if sys.platform != "win32":
                    # Ctrl-C is for this process, which then ends the workers. They inherit the
                    # mask, which the tracker would clear if it were started later.
                    resource_tracker.ensure_running()
                    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
                    after.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
                # As a daemon it is ended when Python exits, and not waited for.
                process = get_context("loky").Process(
                    target=_serve, args=(theirs, watched), env=ENVIRONMENT, daemon=True
                )
                process.start()
                self._processes[ours] = process, lifeline
        except OSError as error:
            raise PoolError(f"A worker cannot start: {error}. Use fewer workers.") from None
        return ours

    def _kill(self, worker: Connection) -> None:
        from loky.backend.utils import kill_process_tree

        process, _ = self._processes.pop(worker, (None, None))
        if process is not None and process.is_alive():
            kill_process_tree(process)


def _send(worker: Connection, message: bytes) -> None:
    with suppress(OSError):  # A worker that has died is found out by its answer.
        worker.send_bytes(message)


def _serve(caller: Connection, lifeline: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    current_process().daemon = False  # So that a task may start processes of its own.
    # Under loky's start method a lock, such as Pyomo's, would be reported as leaked at the kill.
    set_start_method(None, force=True)
    _end_with(lifeline)
    with suppress(EOFError, OSError):
        while True:
            caller.send_bytes(READY)
            job = np.frombuffer(caller.recv_bytes(), np.uint8)
            while job.size and (item := caller.recv_bytes()):
                caller.send_bytes(run_task(job, item))
            del job


def _end_with(lifeline: Connection) -> None:
    """End this process when the pipe closes, as it does however the caller ends."""
    if sys.platform == "linux":
        import fcntl

        # The kernel's signal ends the process even while a task holds the GIL.
        signal.signal(signal.SIGIO, signal.SIG_DFL)
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETFL, fcntl.fcntl(lifeline, fcntl.F_GETFL) | os.O_ASYNC)

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
