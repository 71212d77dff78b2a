import logging
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import types

import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import mpec
from tests.workpool.cluster import meet, until
from workpool import Pool, PoolError
from workpool.tasks import run_task

log = logging.getLogger("a.task")


@pytest.fixture(scope="module")
def two():
    with Pool(2) as pool:
        yield pool


@pytest.fixture(params=["here", "two"])
def pool(request, two):
    return two if request.param == "two" else Pool(1)


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Dear:
    """Notes each process that unpickles it."""

    def __init__(self, file):
        self.file = file

    def __setstate__(self, state):
        with state["file"].open("a") as file:
            print(os.getpid(), file=file)


class Awkward(Exception):
    def __init__(self, place, cause):
        super().__init__(f"{place}: {cause}")
        self.place = place


def test_results_have_the_same_bits_for_any_number_of_workers(two):
    matrix = np.random.default_rng(0).normal(size=(300, 300))

    def task(shared, seed):
        draw = np.random.default_rng(seed).normal(size=90_000)
        return np.linalg.solve(shared(), draw[:300]).tobytes(), shared().ravel() @ draw

    with threadpool_limits(1):
        expected = {seed: task(lambda: matrix, seed) for seed in range(9)}
    with threadpool_limits(2):
        for pool in (Pool(1), two):
            assert dict(pool.map(task, lambda: matrix, iter(range(9)))) == expected


def test_only_the_task_is_held_to_one_thread_and_kept_quiet(pool, caplog):
    def task(_, item):
        log.info("progress")
        log.warning("trouble in %d%%", item)
        return {library["num_threads"] for library in threadpool_info()}

    caplog.set_level(logging.INFO)
    with threadpool_limits(2):
        for _, threads in pool.map(task, None, [7]):
            assert threads == {1}
            assert 2 in {library["num_threads"] for library in threadpool_info()}
            log.info("caller")
    assert caplog.messages == ["trouble in 7%", "caller"]


def test_shared_data_are_unpickled_once_in_each_worker(two, tmp_path):
    def task(_, item):
        meet(tmp_path, 2)
        return os.getpid()

    shared = Dear(tmp_path / "opened"), bytes(20_000_000)
    used = {pid for _, pid in two.map(task, shared, range(12))}
    assert len(used - {os.getpid()}) == 2
    assert sorted(map(int, (tmp_path / "opened").read_text().split())) == sorted(used)


def test_nothing_listens_and_no_worker_imports_dask(two, tmp_path):
    def task(*_):
        meet(tmp_path, 2)
        return os.getpid(), "dask" in sys.modules

    workers = dict(found for _, found in two.map(task, None, range(2)))
    assert list(workers.values()) == [False, False]
    for pid in [os.getpid(), *workers]:
        assert psutil.Process(pid).net_connections("inet") == []
        # The pipes are socket pairs, which have no name that another process could reach.
        assert not any(pair.laddr for pair in psutil.Process(pid).net_connections("unix"))


@pytest.mark.parametrize(
    "error", [KeyError("x"), ImportError("x"), Awkward("Wuhan", "no road"), SystemExit(3)], ids=repr
)
def test_an_exception_reaches_the_caller_as_itself(pool, error):
    kind, arguments = type(error), ("Wuhan", "no road") if vars(error) else error.args

    def task(*_):
        raise kind(*arguments)

    with pytest.raises(kind) as caught:
        list(pool.map(task, None, [0]))
    assert (caught.value.args, vars(caught.value)) == (error.args, vars(error))


def test_what_cannot_travel_is_named(two, monkeypatch):
    with pytest.raises(PoolError, match="shared data cannot be sent"):
        list(two.map(max, threading.Lock(), [0]))
    with pytest.raises(PoolError, match="result cannot be sent"):
        list(two.map(lambda *_: threading.Lock(), None, [0]))
    monkeypatch.setitem(sys.modules, "only_here", module := types.ModuleType("only_here"))
    exec("def task(shared, item): return item", vars(module))
    with pytest.raises(PoolError, match=r"lacks code .* 'only_here'\. Install"):
        list(two.map(module.task, None, [0]))


def test_a_worker_with_another_python_refuses_the_task():
    job = np.frombuffer(pickle.dumps((max, 0)), np.uint8)
    with pytest.raises(PoolError, match=r"and the caller 3\.2\. Start the workers"):
        pickle.loads(run_task(job, pickle.dumps(1), python=(3, 2))).deliver()


def test_a_task_that_kills_its_workers_is_given_up_and_its_neighbour_is_left_alone(two, tmp_path):
    def task(_, item):
        (tmp_path / f"{os.getpid()}.{item}").touch()
        if item == "fatal":
            os._exit(1)
        until(lambda: False)

    with pytest.raises(PoolError, match="Task 2 of 2 lost its worker 3 times"):
        list(two.map(task, None, ["harmless", "fatal"]))
    assert len(list(tmp_path.glob("*.fatal"))) == 3
    assert len(list(tmp_path.glob("*.harmless"))) == 1


def test_a_lost_task_runs_again_and_an_idle_workers_death_costs_nothing(two, tmp_path, caplog):
    def task(_, item):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return os.getpid()

    ((_, pid),) = two.map(task, None, [0])
    psutil.Process(pid).kill()
    until(lambda: pid not in [child.pid for child in multiprocessing.active_children()])
    assert dict(two.map(pow, 2, [3, 4])) == {0: 8, 1: 16}
    assert caplog.messages == ["Task 1 lost its worker, and will run again"]


def test_a_pool_serves_a_loop_within_a_loop(two):
    found = {outer: dict(two.map(pow, outer, [2])) for _, outer in two.map(pow, 2, [1, 2, 3])}
    assert found == {2: {0: 4}, 4: {0: 16}, 8: {0: 64}}


def test_a_worker_lets_go_of_the_shared_data(two, tmp_path):
    class Noted:
        def __del__(self):
            (tmp_path / str(os.getpid())).touch()

    ((_, pid),) = two.map(lambda *_: os.getpid(), Noted(), [0])
    until((tmp_path / str(pid)).exists)


def test_a_daemon_runs_the_tasks_itself(monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    assert list(Pool(2).map(lambda *_: os.getpid(), None, [0])) == [(0, os.getpid())]


def test_leaving_the_loop_stops_the_rest_and_the_pool_goes_on(two, tmp_path):
    def task(_, item):
        (tmp_path / f"{item}.begun").write_text(str(os.getpid()))
        meet(tmp_path, 2)
        until(lambda: item == 0)

    for _ in two.map(task, None, range(50)):
        break
    assert gone(int((tmp_path / "1.begun").read_text()))
    assert dict(two.map(pow, 2, [5])) == {0: 32}
    assert len(list(tmp_path.glob("*.begun"))) <= 3


UNGUARDED = """
import ctypes, os, pathlib, signal, sys
from workpool import Pool

signal.signal(signal.SIGINT, signal.default_int_handler)
print("begun", flush=True)
pool = Pool(2)
print(dict(pool.map(lambda base, item: base + item, 10, [1])), "dask" in sys.modules, flush=True)

def hold_the_gil(folder, item):
    pathlib.Path(folder, str(os.getpid())).touch()
    ctypes.PyDLL(None).sleep(600)

try:
    list(pool.map(hold_the_gil, sys.argv[1], [0]))
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere a worker must get the GIL to end")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_an_unguarded_script_runs_once_in_silence_and_leaves_nothing(tmp_path, stop):
    (script := tmp_path / "script.py").write_text(UNGUARDED)
    (marks := tmp_path / "marks").mkdir()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    process = subprocess.Popen([sys.executable, script, marks], cwd=tmp_path, **pipes)
    try:
        (worker,) = until(lambda: list(marks.iterdir()))
        process.send_signal(getattr(signal, stop))
        printed = process.communicate(timeout=120)[0]
    finally:
        process.kill()
    until(lambda: gone(int(worker.name)))
    assert printed == "begun\n{0: 11} False\n" + ("interrupted\n" if stop == "SIGINT" else "")
    assert set(tmp_path.iterdir()) == {script, marks}


CTRL_C_AT_THE_START = """
import os, signal, time, workpool.local

signal.signal(signal.SIGINT, signal.default_int_handler)
wait = workpool.local.wait

def interrupt_all(workers):
    time.sleep(0.2)
    os.killpg(0, signal.SIGINT)

workpool.local.wait = interrupt_all
pool = workpool.Pool(2)
try:
    list(pool.map(max, 0, [1, 2]))
except KeyboardInterrupt:
    workpool.local.wait = wait
    print(sorted(pool.map(max, 0, [1, 2])))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="It needs POSIX signals")
def test_ctrl_c_at_a_terminal_does_not_disturb_workers_that_are_starting():
    command = [sys.executable, "-c", CTRL_C_AT_THE_START]
    ended = subprocess.run(
        command, capture_output=True, text=True, start_new_session=True, timeout=120
    )
    assert (ended.stdout, ended.stderr) == ("[(0, 1), (1, 2)]\n", "")


IMPORTS_PYOMO = """
from workpool import Pool

with Pool(2) as pool:
    list(pool.map(lambda *_: bool(__import__("pyomo.environ")), None, [0, 1]))
"""


@pytest.mark.skipif(multiprocessing.get_all_start_methods()[0] != "fork", reason="Locks have names")
def test_workers_end_with_no_warning_of_leaked_semaphores():
    command = [sys.executable, "-c", IMPORTS_PYOMO]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (ended.returncode, ended.stderr) == (0, "")


def test_workers_that_cannot_start_are_reported(monkeypatch):
    monkeypatch.setattr("workpool.local._serve", lambda *_: os._exit(1))
    with Pool(2) as pool, pytest.raises(PoolError, match="did not start"):
        list(pool.map(max, 0, [0]))


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="No affinity to set")
def test_a_process_held_to_one_core_starts_no_others():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert list(Pool().map(lambda *_: os.getpid(), None, [0])) == [(0, os.getpid())]
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.parametrize("workers", [0, -1, 1.5, "2"])
def test_a_bad_number_of_workers_is_refused(workers):
    with pytest.raises(mpec.PoolError, match="whole number of 1 or more"):
        mpec.Pool(workers)


def test_a_copy_of_a_pool_has_its_settings(two):
    assert repr(pickle.loads(pickle.dumps(two))) == "Pool(workers=2, scheduler=None)"
