import errno
import os

import pytest

from mpec import InputError
from mpec.files.folders import RESULT
from mpec.files.results import write_result


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != RESULT)
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


@pytest.fixture
def folder(tmp_path):
    write_result(tmp_path / "out", RESULT, {}, {"a.csv": "old", "inputs/b.csv": "old"})
    return tmp_path / "out"


@pytest.mark.parametrize("from_inside", [False, True])
def test_a_new_result_replaces_our_files_and_keeps_the_users(folder, monkeypatch, from_inside):
    if from_inside:
        monkeypatch.chdir(folder)
    (folder / "notes.txt").write_text("mine")
    write_result(folder, RESULT, {}, {"a.csv": "new"})
    assert contents(folder.parent) == {"out/a.csv": "new", "out/notes.txt": "mine"}


def test_a_users_file_is_never_overwritten(folder, tmp_path):
    (folder / "c.csv").write_text("mine")
    with pytest.raises(InputError, match=r"c\.csv was not written by mpec"):
        write_result(folder, RESULT, {}, {"c.csv": "new"})
    (tmp_path / RESULT).write_text('{"format": 1}')
    with pytest.raises(InputError, match="holds files that mpec did not write"):
        write_result(tmp_path, RESULT, {}, {})
    with pytest.raises(InputError, match="not a folder"):
        write_result(folder / "c.csv" / "below", RESULT, {}, {})
    assert (folder / "c.csv").read_text() == "mine"


def test_a_manifest_cannot_reach_outside_its_folder(folder):
    (folder.parent / "thesis.tex").write_text("mine")
    manifest = folder / RESULT
    manifest.write_text(manifest.read_text().replace("inputs/b.csv", "../thesis.tex"))
    write_result(folder, RESULT, {}, {"a.csv": "new"})
    assert (folder.parent / "thesis.tex").read_text() == "mine"


def test_a_full_disk_leaves_the_earlier_result_whole(folder, monkeypatch):
    before, calls = contents(folder.parent), []

    def fill_up(_):
        calls.append(1)
        if len(calls) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", fill_up)
    with pytest.raises(InputError, match="No space left"):
        write_result(folder, RESULT, {}, {"a.csv": "new", "inputs/b.csv": "new"})
    assert contents(folder.parent) == before


@pytest.mark.parametrize(("link", "to"), [("c.csv", "thesis.tex"), ("fitted", ".")])
def test_nothing_is_written_through_a_link(folder, link, to):
    (folder / link).symlink_to(folder.parent / to)
    before = contents(folder.parent)
    with pytest.raises(InputError, match=f"{link} was not written by mpec"):
        write_result(folder, RESULT, {}, {"c.csv": "new", "fitted/d.csv": "new"})
    assert contents(folder.parent) == before


def test_a_log_that_is_open_in_the_folder_goes_on(folder):
    with (folder / "log.txt").open("w") as log:
        write_result(folder, RESULT, {}, {"a.csv": "new"})
        log.write("done")
    assert (folder / "log.txt").read_text() == "done"


@pytest.mark.parametrize("lacking", ["os.link", "mpec.files.folders.exchange"])
def test_a_plainer_file_system_is_written_too(folder, monkeypatch, lacking):
    def refuse(*_, **__):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(lacking, refuse)
    (folder / "notes.txt").write_text("mine")
    write_result(folder, RESULT, {}, {"a.csv": "new"})
    assert contents(folder.parent) == {"out/a.csv": "new", "out/notes.txt": "mine"}


def test_only_old_drafts_are_cleared_away(folder):
    names = [f".mpec-draft-{'a' * 12}", f".mpec-draft-{'b' * 12}", ".mpec-draft-of-my-paper"]
    for name in names:
        (folder.parent / name).mkdir()
    for name in names[1:]:
        os.utime(folder.parent / name, (0, 0))
    write_result(folder, RESULT, {}, {"a.csv": "new"})
    assert sorted(path.name for path in folder.parent.iterdir()) == [names[0], names[2], "out"]
