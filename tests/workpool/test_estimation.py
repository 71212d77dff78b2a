"""Bootstrap draws and starts are the same in any pool, and outlive a worker."""

import os
import signal

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mpec
from mpec.estimation import bootstrap, multistart
from mpec.models.cities import build
from tests.models.cities.economies import random_case
from tests.workpool.cluster import RealCluster, mark_first_result, meet, until


@pytest.fixture(scope="module")
def estimator():
    case = random_case(0, 3)
    mpec.solve(model := build(case.economy, case.values))
    truth = {name: pyo.value(model.moments[name]) for name in ("internal_trade", "stay_rate")}
    return mpec.Estimator(
        model,
        truth,
        covariance={name: (value / 100) ** 2 for name, value in truth.items()},
        weights="diagonal",
        fixed=set(model.parameters) - {"trade_cost", "migration_cost"},
    )


@pytest.fixture(scope="module")
def jobs(estimator):
    """By name: the job, the module and the name of its task, and its table in this process."""
    result = estimator.estimate()

    def draws(pool):
        return result.bootstrap(5, seed=1, pool=pool).draws

    def starts(pool):
        optima = estimator.multistart(5, spread=1.1, pool=pool)
        return pd.concat([optima.table, optima.starts])

    here = mpec.Pool(1)
    return {
        "draws": (draws, bootstrap, "_draw", draws(here)),
        "starts": (starts, multistart, "_search_from", starts(here)),
    }


def test_two_local_workers_give_the_same_bits_as_one(jobs):
    with mpec.Pool(2) as pool:
        for job, *_, expected in jobs.values():
            assert expected["trade_cost"].nunique() >= 5
            pd.testing.assert_frame_equal(job(pool), expected, check_exact=True)


@pytest.mark.parametrize("name", ["draws", "starts"])
def test_a_cluster_that_loses_a_worker_mid_run_gives_the_same_bits(
    jobs, name, tmp_path, monkeypatch, caplog
):
    job, module, task, expected = jobs[name]
    sound = getattr(module, task)
    with RealCluster(tmp_path) as cluster, cluster.pool() as pool:
        victim, survivor = (worker.pid for worker in cluster.workers)

        def dying_at_the_second(shared, item):
            with (begun := tmp_path / str(os.getpid())).open("a") as file:
                print(np.sum(item), file=file)
            is_second = len(begun.read_text().split()) == 2
            if is_second or os.getpid() == survivor:
                meet(tmp_path, 2)
            if is_second and os.getpid() == victim:
                until((tmp_path / "received").exists)
                os.kill(victim, signal.SIGKILL)
            return sound(shared, item)

        monkeypatch.setattr(module, task, dying_at_the_second)
        mark_first_result(pool, tmp_path / "received")
        pd.testing.assert_frame_equal(job(pool), expected, check_exact=True)
        assert cluster.workers[0].wait() == -signal.SIGKILL
    kept, lost = (tmp_path / str(victim)).read_text().split()
    assert {kept, lost} & set((tmp_path / str(survivor)).read_text().split()) == {lost}
    assert "will run again" in caplog.text
