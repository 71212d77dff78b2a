import asyncio
import os
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client

from tests.workpool.cluster import RealCluster, meet, until
from workpool import Pool, PoolError


@pytest.mark.parametrize("address", ["", "127.0.0.1", "127.0.0.1:port", "web://127.0.0.1:1", 8786])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(PoolError, match="Give the address that `dask scheduler` prints"):
        list(Pool(scheduler=address).map(max, 0, [0]))


@pytest.mark.parametrize("listening", [False, True], ids=["refusing", "silent"])
def test_a_port_with_no_scheduler_is_reported(listening):
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listening:
            port.listen()
        address = f"127.0.0.1:{port.getsockname()[1]}"
        with pytest.raises(PoolError, match=f"No Dask scheduler answered at {address} within 0.2"):
            list(Pool(scheduler=address, wait_seconds=0.2).map(max, 0, [0]))


def test_a_worker_without_the_package_then_no_workers_then_no_scheduler(tmp_path):
    """One cluster serves several checks, since it is slow to start."""
    with RealCluster(tmp_path, workers=1, threads=4) as cluster, cluster.pool() as pool:
        two_callers_take_turns(cluster, tmp_path / "busy")

        with Client(cluster.address, set_as_default=False) as client:
            client.run(lambda: sys.modules.update({"workpool.tasks": None}))
        with pytest.raises(PoolError, match=r"A worker lacks code .*workpool"):
            list(pool.map(max, 0, [0]))

        cluster.kill_worker()
        with pytest.raises(PoolError, match="no workers for 2 s"):
            list(cluster.pool(wait_seconds=2).map(max, 0, [0]))
        threading.Timer(0.3, cluster.scheduler.kill).start()
        with pytest.raises(PoolError, match=r"stopped answering|No Dask scheduler answered"):
            list(pool.map(max, 0, [0]))


def test_the_task_that_kills_is_named_and_not_those_queued_behind_it(tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    died = tmp_path / "died"

    def task(_, item):
        if item == "fatal" or not died.exists():
            died.touch()
            os._exit(1)
        return item

    with (
        RealCluster(tmp_path, workers=1) as cluster,
        cluster.pool(wait_seconds=120) as pool,
        ThreadPoolExecutor(1) as thread,
    ):
        # Dask gives up both at the first death, whichever caused it.
        thread.submit(lambda: (until(died.exists), cluster.start_worker()))
        found = pool.map(task, None, ["harmless", "fatal"])
        assert next(found) == (0, "harmless")
        with pytest.raises(PoolError, match="Task 2 of 2 lost its worker"):
            next(found)


def test_the_scheduler_queues_the_tasks_and_forgets_them_when_the_loop_is_left(tmp_path):
    def task(_, item):
        until(lambda: item == 0 or (tmp_path / "go").exists())

    with (
        RealCluster(tmp_path, workers=1) as cluster,
        Client(cluster.address, set_as_default=False) as client,
    ):

        def count(what):
            return client.run_on_scheduler(
                lambda dask_scheduler: len(getattr(dask_scheduler, what))
            )

        with cluster.pool() as pool:
            found = pool.map(task, None, range(20))
            next(found)
            assert count("queued") > 10
            found.close()
            until(lambda: count("tasks") == 0)
        (tmp_path / "go").touch()
        with cluster.pool(workers=1) as pool:
            found = pool.map(task, None, range(20))
            next(found)
            assert count("tasks") <= 2  # The shared data, and one task.
            assert len(list(found)) == 19


def test_a_notebook_with_its_own_event_loop_spreads_two_tasks_over_two_workers(tmp_path):
    def task(shared, _):
        meet(tmp_path, 2)
        shared.append(None)  # Which the worker's next task sees, as it has the same copy.
        return os.getpid(), len(shared)

    async def cell(count):
        with cluster.pool() as pool:
            return [found for _, found in pool.map(task, [], range(count))]

    with RealCluster(tmp_path) as cluster:
        assert set(asyncio.run(cell(2))) == {(worker.pid, 1) for worker in cluster.workers}
        assert len(set(asyncio.run(cell(9)))) == 9


def two_callers_take_turns(cluster, busy):
    def task(_, item):
        busy.touch(exist_ok=False)
        time.sleep(0.05)
        busy.unlink()
        return os.getpid()

    with cluster.pool() as first, cluster.pool() as second, ThreadPoolExecutor(2) as threads:
        found = threads.map(lambda pool: dict(pool.map(task, None, range(6))), [first, second])
        assert list(found) == [dict.fromkeys(range(6), cluster.workers[0].pid)] * 2
