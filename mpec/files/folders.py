"""The folder writer: put a set of files in a folder all at once, and touch none that is not ours.

A *manifest* is the JSON file in which a job lists the files that it wrote. A write replaces those,
and keeps the rest. It fills a hidden *draft* folder, which it then swaps with the real one.

A folder that cannot be swapped is changed in place, in a way that can be undone. The earlier files
are set apart first. The manifest is the first to go and the last to come, so a folder that has its
manifest is whole, and the files of two results never lie side by side.
"""

import ctypes
import errno
import json
import os
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mpec.errors import InputError

# What a file holds, or a function that writes it there, if it is too large to keep in memory.
Content = str | bytes | Callable[[BinaryIO], None]

RESULT, COSTS, CROSSWALK = "result.json", "costs.json", "crosswalk.json"
# Neither a reason to refuse a folder nor ours to remove.
CLUTTER = {".DS_Store", "Thumbs.db", ".gitkeep"}

UNFINISHED = "unfinished-write"
EARLIER, PLAN = Path(UNFINISHED, "earlier"), Path(UNFINISHED, "mpec-plan.json")

DRAFT, DRAFT_DIGITS = ".mpec-draft-", 12
# A draft this old belongs to a process that was killed.
ABANDONED_SECONDS = 24 * 3600
# A lock that is held longer than this is some other program's.
LOCK_SECONDS = 60
AT_FDCWD, RENAME_EXCHANGE = -100, 2


def check_target(folder: Path) -> None:
    """Refuse a folder that cannot or must not be written, before any work is done."""
    with _writing(folder):
        _check(folder)


def write_folder(folder: Path, manifest: str, files: Mapping[str, Content]) -> None:
    """Put `files`, contents by relative path, in place of those that `manifest` lists."""
    with _writing(folder):
        _check(folder)
        folder, owned = folder.resolve(), owned_files(folder, manifest)
        _require_free(folder, files.keys() - owned)
        if not folder.exists():
            with draft_folder(folder.parent) as beside:
                _filled(beside / "new", files).rename(folder)
        elif not _swapped(folder, files, owned):
            _replace_in_place(folder, manifest, files, owned)


def _require_free(folder: Path, names: Iterable[str]) -> None:
    """Refuse to write over a file or through a link."""
    for name in sorted(names):
        above = (folder / parent for parent in Path(name).parents[:-1])
        taken = [path for path in above if path.is_symlink() or path.is_file()]
        if os.path.lexists(path := taken[0] if taken else folder / name):
            raise InputError(f"{path} was not written by mpec. Move it, or change --out.")


def owned_files(folder: Path, manifest: str) -> set[str]:
    """The files that a manifest of ours lists, with itself; none if it is absent or damaged."""
    try:
        record = json.loads((folder / manifest).read_bytes())
        names = {manifest, *record["files"]} if "mpec" in record["versions"] else set()
        return {
            name
            for name in names
            if _is_within(folder, name)
            and (folder / name).resolve().is_relative_to(folder.resolve())
        }
    except (OSError, ValueError, LookupError, TypeError):
        return set()


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        with _locked(folder.resolve().parent):
            _roll_back(folder)
            yield
    except OSError as error:
        raise InputError(
            f"{folder} could not be written: {error.strerror or error}. Close any program that "
            "has its files open, free some space, or change --out."
        ) from None


def _check(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest} is not a folder that can be written. Choose another --out.")
    if any(owned_files(folder, manifest) for manifest in (RESULT, COSTS, CROSSWALK)):
        return
    entries = set(folder.glob("*")) - set(_drafts_in(folder))
    if names := {entry.name for entry in entries if not _is_hollow(entry)} - CLUTTER:
        raise InputError(
            f"{folder} holds files that mpec did not write, such as {min(names)}. "
            "Give --out a new or empty folder."
        )


def _is_hollow(path: Path) -> bool:
    """Only empty folders, as a first write leaves that was undone."""
    return path.is_dir() and not path.is_symlink() and all(map(_is_hollow, path.iterdir()))


def _swapped(folder: Path, files: Mapping[str, Content], owned: set[str]) -> bool:
    # Whatever stands in a folder would be left behind in the old one.
    stood_in = Path.cwd().is_relative_to(folder)
    if stood_in or os.path.ismount(folder) or not os.access(folder.parent, os.W_OK):
        return False
    with draft_folder(folder.parent) as beside:
        draft = beside / "new"
        try:
            # As links, the user's files take no room, and one that is open stays in the folder.
            shutil.copytree(folder, draft, symlinks=True, copy_function=os.link)
        except OSError:
            return False
        for name in owned:
            (draft / name).unlink(missing_ok=True)
        _filled(draft, files)
        try:
            exchange(draft, folder)
        except OSError:
            return False
    return True


def _filled(draft: Path, files: Mapping[str, Content]) -> Path:
    for name, content in files.items():
        _write_new(draft / name, content)
    return draft


def _replace_in_place(
    folder: Path, manifest: str, files: Mapping[str, Content], owned: set[str]
) -> None:
    present = [name for name in owned if (folder / name).is_file()]
    plan = {"manifest": manifest, "earlier": present, "new": list(files)}
    try:
        with draft_folder(folder) as draft:
            _filled(draft / "new", files)
            _duplicate(present, folder, draft / EARLIER)
            _write_new(draft / PLAN, json.dumps(plan))
            (draft / UNFINISHED).rename(folder / UNFINISHED)
            _change(folder, manifest, present, draft / "new", files)
    except BaseException:
        _roll_back(folder)
        raise
    _finish(folder)


def _roll_back(folder: Path) -> None:
    """Put the earlier files back, if a write was cut short."""
    try:
        plan = json.loads((folder / PLAN).read_bytes())
        manifest, earlier, new = plan["manifest"], plan["earlier"], plan["new"]
        if not all(_is_within(folder, name) for name in (manifest, *earlier, *new)):
            return
    except (FileNotFoundError, NotADirectoryError, ValueError, LookupError, TypeError):
        return
    if not (folder / manifest).exists():
        with draft_folder(folder) as draft:
            _duplicate(earlier, folder / EARLIER, draft)
            _change(folder, manifest, new, draft, earlier)
    _finish(folder)


def _is_within(folder: Path, name: str) -> bool:
    """Whether the name leads into the folder, and by no link."""
    path = folder.resolve() / name
    return path.parent.resolve() == path.parent and folder.resolve() in path.parents


def _finish(folder: Path) -> None:
    with suppress(OSError), draft_folder(folder) as draft:
        (folder / UNFINISHED).rename(draft / UNFINISHED)
    shutil.rmtree(folder / UNFINISHED, ignore_errors=True)


def _change(
    folder: Path, manifest: str, leaving: Iterable[str], source: Path, coming: Iterable[str]
) -> None:
    for name in sorted(leaving, key=lambda name: name != manifest):
        (folder / name).unlink(missing_ok=True)
    for name in sorted(coming, key=lambda name: name == manifest):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).replace(folder / name)


def _duplicate(names: Iterable[str], source: Path, target: Path) -> None:
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(source / name, target / name)  # It takes no room on a disk that is full.
        except OSError:
            shutil.copy2(source / name, target / name)


@contextmanager
def draft_folder(parent: Path) -> Iterator[Path]:
    """A hidden folder in `parent`, from which things can be renamed into place."""
    for left in _drafts_in(parent):
        with suppress(OSError):
            if time.time() - left.lstat().st_mtime > ABANDONED_SECONDS:
                shutil.rmtree(left)
    folder = parent / f"{DRAFT}{uuid.uuid4().hex[:DRAFT_DIGITS]}"
    try:
        folder.mkdir(parents=True)
        yield folder
    finally:
        with suppress(OSError):
            shutil.rmtree(folder, ignore_errors=True)


def _drafts_in(parent: Path) -> list[Path]:
    return list(parent.glob(DRAFT + "[0-9a-f]" * DRAFT_DIGITS))


def _write_new(path: Path, content: Content) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("xb") as file:
        if callable(content):
            content(file)
        else:
            file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())  # Some disks say only now that they are full.


def replace_file(path: Path, content: str | bytes) -> None:
    """Write one file, so that a reader sees the earlier one or the new one."""
    with draft_folder(path.parent) as draft:
        _write_new(draft / path.name, content)
        (draft / path.name).replace(path)


def exchange(one: Path, other: Path) -> None:
    """Swap two folders in one step. Raises `OSError` where the system cannot."""
    first, second = os.fsencode(one), os.fsencode(other)
    system = None if sys.platform == "win32" else ctypes.CDLL(None, use_errno=True)
    if linux := getattr(system, "renameat2", None):
        failed = linux(AT_FDCWD, first, AT_FDCWD, second, RENAME_EXCHANGE)
    elif mac := getattr(system, "renamex_np", None):
        failed = mac(first, second, RENAME_EXCHANGE)
    else:
        raise OSError(errno.ENOSYS, "Folders cannot be swapped")
    if failed:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """One writer at a time within `folder`, where the system has locks. A kill frees the lock."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
                deadline = time.monotonic() + LOCK_SECONDS
                while time.monotonic() < deadline:
                    with suppress(BlockingIOError):
                        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(0.01)
        yield
