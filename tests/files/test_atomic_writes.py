"""A kill or a full disk at any step of a write leaves one result whole, and never a mixture."""

import errno
import json
import multiprocessing
import os
import signal
import sys
from itertools import count

import pytest

from mpec import InputError
from mpec.files.folders import RESULT, write_folder
from mpec.files.results import keep_if_converged, read_record
from mpec.report.exports import write_exports

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="It forks, and swaps folders")

STEPS = {"open", "os.link", "os.mkdir", "os.remove", "os.rename", "os.rmdir"}
UNHARMED, REFUSED, SURVIVED, KILLED = 0, 2, 3, -signal.SIGKILL
MINE = {"notes.txt": "mine"}


def result(text, *names):
    record = {"format": 1, "status": "converged", "versions": {"mpec": text}, "files": names}
    return dict.fromkeys(names, text) | {RESULT: json.dumps(record)}


OLD, NEW = result("old", "a.csv", "inputs/b.csv"), result("new", "a.csv", "fitted/c.csv")


def contents(folder):
    """What a reader sees, which is not the hidden drafts."""
    files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*")}
    seen = {name: path for name, path in files.items() if "/." not in f"/{name}"}
    return {name: path.read_text() for name, path in seen.items() if path.is_file()}


def kill():
    os.kill(os.getpid(), signal.SIGKILL)


def fill_up():
    raise OSError(errno.ENOSPC, "No space left on device")


def started(job):
    process = multiprocessing.get_context("fork").Process(target=job)
    process.start()
    return process


def ending(mishap, step, job, *arguments):
    """How a job ends in a process of its own, when `mishap` meets its nth use of the disk."""

    def attempt():
        steps = count(1)
        sys.addaudithook(lambda event, _: event in STEPS and next(steps) == step and mishap())
        try:
            job(*arguments)
        except InputError:
            os._exit(REFUSED)
        os._exit(SURVIVED if next(steps) > step else UNHARMED)

    process = started(attempt)
    process.join()
    return process.exitcode


@pytest.fixture
def attempts(tmp_path, monkeypatch):
    """Yields a folder and the job's ending, for a mishap at each step in turn."""

    def each(mishap, job, *arguments, inside=False, earlier=OLD):
        for step in count(1):
            (folder := tmp_path / str(step) / "out").mkdir(parents=True)
            monkeypatch.chdir(folder if inside else tmp_path)
            if earlier:
                write_folder(folder, RESULT, earlier)
                (folder / "notes.txt").write_text("mine")
            ended = ending(mishap, step, job, folder, *arguments)
            assert ended in (UNHARMED, REFUSED, SURVIVED, KILLED)
            yield folder, ended
            if ended == UNHARMED:
                assert step > 5
                return

    return each


def test_a_kill_leaves_the_earlier_result_or_the_new_one(attempts):
    found = [contents(folder) for folder, _ in attempts(kill, write_folder, RESULT, NEW)]
    swap = found.index(NEW | MINE)
    assert swap > 0
    assert found == [OLD | MINE] * swap + [NEW | MINE] * (len(found) - swap)


def test_a_kill_inside_the_folder_sets_the_earlier_result_apart(attempts):
    half_done = 0
    for folder, _ in attempts(kill, write_folder, RESULT, NEW, inside=True):
        shown = {name: text for name, text in contents(folder).items() if "unfinished" not in name}
        if shown not in (OLD | MINE, NEW | MINE):
            half_done += 1
            assert RESULT not in shown
            assert not {"old", "new"} <= set(shown.values())
            assert contents(folder / "unfinished-write/earlier") == OLD
            with pytest.raises(InputError, match="unfinished-write/earlier"):
                read_record(folder)
        write_folder(folder, RESULT, again := result("again", "d.csv"))
        assert contents(folder) == again | MINE
    assert half_done


@pytest.mark.parametrize("inside", [False, True])
def test_a_first_write_that_is_killed_can_be_repeated(attempts, inside):
    for folder, _ in attempts(kill, write_folder, RESULT, NEW, inside=inside, earlier=None):
        write_folder(folder, RESULT, OLD)
        assert contents(folder) == OLD


@pytest.mark.parametrize("inside", [False, True])
def test_a_full_disk_changes_nothing(attempts, inside):
    endings = set()
    for folder, ended in attempts(fill_up, write_folder, RESULT, NEW, inside=inside):
        assert contents(folder) == (OLD if ended == REFUSED else NEW) | MINE
        endings.add(ended)
    assert REFUSED in endings


@pytest.mark.parametrize("mishap", [kill, fill_up])
def test_a_good_result_is_set_aside_whole_or_not_at_all(attempts, mishap):
    for folder, ended in attempts(mishap, keep_if_converged):
        assert contents(folder) == OLD | MINE
        copy = folder.with_name("out-converged-1")
        if copy.exists() or ended in (SURVIVED, UNHARMED):
            assert contents(copy) == OLD | MINE


def test_an_export_that_runs_out_of_room_leaves_no_half_table(tmp_path):
    def export_with_little_room():
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
        with pytest.raises(OSError, match="too large"):
            write_exports(tmp_path, {"tables/a.csv": b"2" * 200})

    write_exports(tmp_path, {"tables/a.csv": b"1" * 200})
    assert ending(None, 10**6, export_with_little_room) == UNHARMED
    assert (tmp_path / "tables/a.csv").read_text() == "1" * 200


@pytest.mark.parametrize("inside", [False, True])
def test_two_writers_of_one_folder_take_turns(tmp_path, monkeypatch, inside):
    write_folder(folder := tmp_path / "out", RESULT, OLD)
    monkeypatch.chdir(folder if inside else tmp_path)

    def writer(files):
        return started(lambda: [write_folder(folder, RESULT, files) for _ in range(15)])

    for process in [writer(OLD), writer(NEW)]:
        process.join()
        assert process.exitcode == 0
    assert contents(folder) in (OLD, NEW)
