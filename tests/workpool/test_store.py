"""The caches give back what was stored, or nothing."""

import multiprocessing
import sys

import numpy as np
import pytest

from geography.cache import Entry
from mpec.estimation.checkpoints import Checkpoint
from mpec.jobs.checkpoints import Progress

# Larger than one read of a zip file, whose checksum is tested only at its end.
VALUES = np.arange(1.0, 1601).reshape(40, 40)


def damaged(folder):
    """Damages the one file in a folder, in each bit of its two ends and at each length."""
    (path,) = (path for path in folder.rglob("*") if path.is_file())
    whole = path.read_bytes()
    for at in (at for at in range(len(whole)) if at < 200 or at > len(whole) - 200):
        flips = (whole[:at] + bytes([whole[at] ^ x]) + whole[at + 1 :] for x in (1, 2, 12, 64))
        for content in (whole[:at], *flips):
            path.unlink()
            path.write_bytes(content)
            yield


def test_a_damaged_distance_is_never_read(tmp_path):
    entry = Entry(tmp_path, "method", [])
    entry.store(VALUES)
    for _ in damaged(tmp_path):
        assert (found := entry.load()) is None or np.array_equal(found, VALUES)


def test_a_damaged_checkpoint_is_never_read(tmp_path):
    checkpoint = Checkpoint(tmp_path, "problem")
    checkpoint.store("search", trail=VALUES, steps=3)
    for _ in damaged(tmp_path):
        if (found := checkpoint.load("search")) is not None:
            assert np.array_equal(found["trail"], VALUES)
            assert found["steps"] == 3


def test_a_damaged_record_of_progress_is_never_read(tmp_path):
    Progress(tmp_path).store("profile", [1.25, 2.5])
    for _ in damaged(tmp_path):
        assert Progress(tmp_path).load("profile") in (None, [1.25, 2.5])


def test_a_pickle_in_the_cache_is_not_opened(tmp_path):
    entry = Entry(tmp_path, "method", [])
    entry.store(VALUES)
    np.savez(next(tmp_path.iterdir()), values=np.array([{}]))
    assert entry.load() is None


@pytest.mark.skipif(sys.platform != "linux", reason="It forks")
def test_two_processes_fill_the_same_entries_at_once(tmp_path, caplog):
    context = multiprocessing.get_context("fork")
    together = context.Barrier(2, timeout=60)

    def in_parts(entry):
        for row, values in enumerate(VALUES[:10]):
            assert (found := entry.load(row)) is None or np.array_equal(found, values)
            entry.store(values, row)
        return VALUES

    def fill():
        for number in range(30):
            entry = Entry(tmp_path, str(number), [])
            together.wait()
            assert np.array_equal(entry.get(lambda entry=entry: in_parts(entry)), VALUES)
        assert not caplog.messages

    processes = [context.Process(target=fill) for _ in range(2)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0, 0]
    assert all(np.array_equal(Entry(tmp_path, str(n), []).load(), VALUES) for n in range(30))
