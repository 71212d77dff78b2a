"""The caches give back what was stored, or nothing."""

import hashlib
import multiprocessing
import sys

import numpy as np
import pytest

from geography.cache import CacheEntry
from mpec.estimation.checkpoints import Checkpoint
from mpec.jobs.checkpoints import Progress
from workpool.store import fingerprint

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
    entry = CacheEntry(tmp_path, "method", [])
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


def test_the_distances_that_release_0_1_cached_are_reused(tmp_path):
    name = "79e31156700bdc435595ca8dd8ddede57ed8e605626ae86c1360d7f8ed11a44d"
    (tmp_path / name).mkdir()
    np.savez(tmp_path / name / "3.npz", values=VALUES[3])
    entry = CacheEntry(tmp_path, "method", [VALUES])
    assert np.array_equal(entry.load(3), VALUES[3])
    np.savez(tmp_path / f"{name}.npz", values=2 * VALUES)
    assert np.array_equal(entry.get(pytest.fail), 2 * VALUES)


def test_the_checkpoints_of_release_0_1_are_not_read(tmp_path):
    """Their records may have other fields, or the same ones in another order of unknowns."""
    name = hashlib.sha256(b"0.1.0'problem'" + VALUES.tobytes()).hexdigest()[:32]
    (tmp_path / name).mkdir()
    np.savez(tmp_path / name / "search.npz", trail=VALUES)
    assert Checkpoint(tmp_path, "problem", VALUES).load("search") is None

    key, check = (hashlib.sha256(text).hexdigest()[:24] for text in (b'"profile"', b"[1]"))
    (tmp_path / f"{key}.txt").write_text(f"{check}\n[1]")
    assert Progress(tmp_path).once("profile", lambda: [2]) == [2]
    assert Progress(tmp_path).once("profile", pytest.fail) == [2]


def test_marks_that_run_together_differ():
    assert fingerprint(1, 23) != fingerprint(12, 3)


def test_a_folder_that_cannot_be_written_is_reported_once(tmp_path, caplog):
    (tmp_path / "file").touch()
    checkpoint = Checkpoint(tmp_path / "file", "problem")
    for name in "ab":
        checkpoint.store(name, steps=3)
    (message,) = caplog.messages
    assert message.startswith(f"No checkpoint is kept in {tmp_path / 'file'}: ")
    assert checkpoint.load("a") is None


def test_a_pickle_in_the_cache_is_not_opened(tmp_path):
    entry = CacheEntry(tmp_path, "method", [])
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
            entry = CacheEntry(tmp_path, str(number), [])
            together.wait()
            assert np.array_equal(entry.get(lambda entry=entry: in_parts(entry)), VALUES)
        assert not caplog.messages

    processes = [context.Process(target=fill) for _ in range(2)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0, 0]
    assert all(np.array_equal(CacheEntry(tmp_path, str(n), []).load(), VALUES) for n in range(30))
