"""Distances survive the death of a worker, and of the main process."""

import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

import geography.engines.marching
import mpec
from geography import MapError, Mode, distances
from tests.geography.maps import layer, road, towns
from tests.workpool.cluster import ROOT, cluster, mark_first_result, meet, until  # noqa: F401
from workpool import Pool, PoolError

PLACES = towns((0, 0), (1, 1), (2, 0), (0, 1), (1, 0), (2, 1))


def measure(**options):
    modes = {"road": Mode([layer(road((0, 0), (2, 0)))], 10)}
    return distances(PLACES, modes, cell_km=4, engine="marching", **options).table()


def test_a_cluster_loses_one_worker_mid_run_and_then_the_other(
    cluster,  # noqa: F811
    tmp_path,
    monkeypatch,
    caplog,
):
    expected = measure(workers=1)
    victim, survivor = (worker.pid for worker in cluster.workers)

    def dying_at_the_second_origin(engine, origins):
        with (tmp_path / str(os.getpid())).open("a+") as begun:
            print(*origins, file=begun, flush=True)
        count = len((tmp_path / str(os.getpid())).read_text().split())
        if count == 2 or os.getpid() == survivor:
            meet(tmp_path, 2)
        if count == 2 and os.getpid() == victim:
            until((tmp_path / "received").exists)
            os.kill(victim, signal.SIGKILL)
        return {origin: engine.from_origin(origin) for origin in origins}

    monkeypatch.setattr(geography.engines, "_run", dying_at_the_second_origin)
    with cluster.pool() as pool:
        mark_first_result(pool, tmp_path / "received")
        pd.testing.assert_frame_equal(measure(pool=pool), expected, check_exact=True)
    kept, lost = (tmp_path / str(victim)).read_text().split()
    assert {kept, lost} & set((tmp_path / str(survivor)).read_text().split()) == {lost}
    assert cluster.workers[0].wait() == -signal.SIGKILL
    assert "will run again" in caplog.text

    with cluster.pool(wait_seconds=2) as pool, pytest.raises(PoolError, match="no workers"):
        list(pool.map(lambda *_: os._exit(1), None, [0]))


KILLED = """
import os, signal, sys
import geography.cache, geography.engines
from tests.workpool.test_distances import measure

geography.engines.PARALLEL_WORK = 1
store, stored = geography.cache.CacheEntry.store, []

def store_two_and_die(entry, values, origin):
    store(entry, values, origin)
    stored.append(origin)
    if len(stored) == 2:
        print(*stored, flush=True)
        os.kill(os.getpid(), signal.SIGKILL)

geography.cache.CacheEntry.store = store_two_and_die
measure(workers=2, cache=sys.argv[1])
"""


def test_a_killed_script_resumes_without_redoing_finished_origins(tmp_path, monkeypatch):
    (script := tmp_path / "script.py").write_text(
        f"import sys; sys.path.insert(0, {str(ROOT)!r})" + KILLED
    )
    command = [sys.executable, script, tmp_path / "cache"]
    # The output ends only when the workers, which share it, have ended too.
    killed = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (killed.returncode, killed.stderr) == (-signal.SIGKILL, "")

    expected, redone, march = (
        measure(workers=1),
        [],
        geography.engines.marching.Marching.from_origin,
    )
    monkeypatch.setattr(
        geography.engines.marching.Marching,
        "from_origin",
        lambda engine, origin: redone.append(origin) or march(engine, origin),
    )
    # A small job stays in this process, whatever the size of a local pool.
    resumed = measure(pool=Pool(2), cache=tmp_path / "cache")
    pd.testing.assert_frame_equal(resumed, expected, check_exact=True)
    assert len(redone) == 4
    assert sorted(redone + list(map(int, killed.stdout.split()))) == list(range(6))


def test_a_run_is_measured_in_the_pool_that_it_is_given(tmp_path):
    with pytest.raises(PoolError, match="Cannot use the scheduler"):
        mpec.compute_costs(mpec.load_run("demo"), cache=tmp_path, pool=Pool(scheduler=""))


def test_workers_may_count_back_from_the_cores_but_not_be_zero():
    pd.testing.assert_frame_equal(measure(workers=-2), measure(workers=None))
    with pytest.raises(MapError, match="workers cannot be 0"):
        measure(workers=0)
