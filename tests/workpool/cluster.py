"""A real Dask scheduler and workers on loopback, each started by Dask's own command.

Import the fixture `cluster`, or use `with RealCluster(folder) as cluster`.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from workpool import Pool

ROOT = Path(__file__).parents[2]
# Without a host, Dask listens on every interface, and looks for its address by a route outside.
LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


def until(condition, seconds=120):
    """Wait for a condition, and return its value. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "It never happened"
        time.sleep(0.02)
    return value


def meet(folder, count):
    """In a task: wait until `count` processes have come here."""
    Path(folder, f"{os.getpid()}.met").touch()
    until(lambda: len(list(Path(folder).glob("*.met"))) >= count)


def mark_first_result(pool, file):
    """Make `file` when the caller has a result. Until then, one is lost with its worker."""
    plain = pool.map

    def marking(*arguments):
        for found in plain(*arguments):
            file.touch()
            yield found

    pool.map = marking


class RealCluster:
    """Has the scheduler's `address`, and the `scheduler` and `workers` as processes."""

    def __init__(self, folder, workers=2, threads=1):
        self._folder, self._count, self._threads = Path(folder), workers, threads
        self._started = []

    def __enter__(self):
        file = self._folder / "scheduler.json"
        common = *LOOPBACK, "--scheduler-file", file
        worker = "--no-nanny", "--nthreads", self._threads, "--local-directory", self._folder
        self.start_worker = lambda: self._start("worker", *common, *worker)
        try:
            self.scheduler = self._start("scheduler", *common, "--port", 0)
            self.workers = [self.start_worker() for _ in range(self._count)]
            until(lambda: file.exists() and file.read_text().endswith("}"))
            self.address = json.loads(file.read_text())["address"]
            until(lambda: self._log(0).read_text().count("Register worker") >= self._count)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error):
        for process in self._started:
            process.kill()
            process.wait()

    def pool(self, **options):
        return Pool(scheduler=self.address, **options)

    def kill_worker(self, number=0):
        self.workers[number].kill()
        self.workers[number].wait()

    def _log(self, number):
        return self._folder / f"dask-{number}.log"

    def _start(self, *arguments):
        with self._log(len(self._started)).open("w") as log:
            command = [sys.executable, "-m", "dask", *map(str, arguments)]
            # From the root, so that the workers can import the tests' modules.
            self._started.append(subprocess.Popen(command, cwd=ROOT, stdout=log, stderr=log))
        return self._started[-1]


@pytest.fixture
def cluster(tmp_path_factory):
    with RealCluster(tmp_path_factory.mktemp("cluster")) as started:
        yield started
