"""The steps on disk that either happen whole or not at all."""

import ctypes
import errno
import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

DRAFT, DIGITS = ".mpec-draft-", 12
# A draft this old belongs to a process that was killed.
ABANDONED_SECONDS = 24 * 3600
# A lock that is held longer than this is some other program's.
TURN_SECONDS = 60
AT_FDCWD, RENAME_EXCHANGE = -100, 2


@contextmanager
def scratch(parent: Path) -> Iterator[Path]:
    """A hidden folder in `parent`, from which things can be renamed into place."""
    for left in drafts_in(parent):
        with suppress(OSError):
            if time.time() - left.lstat().st_mtime > ABANDONED_SECONDS:
                shutil.rmtree(left)
    folder = parent / f"{DRAFT}{uuid.uuid4().hex[:DIGITS]}"
    try:
        folder.mkdir(parents=True)
        yield folder
    finally:
        with suppress(OSError):
            shutil.rmtree(folder, ignore_errors=True)


def drafts_in(parent: Path) -> list[Path]:
    return list(parent.glob(DRAFT + "[0-9a-f]" * DIGITS))


def write_new(path: Path, content: str | bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("xb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())  # Some disks say only now that they are full.


def replace_file(path: Path, content: str | bytes) -> None:
    with scratch(path.parent) as draft:
        write_new(draft / path.name, content)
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
def taking_turns(folder: Path) -> Iterator[None]:
    """One writer at a time within `folder`, where the system has locks. A kill frees the lock."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
                deadline = time.monotonic() + TURN_SECONDS
                while time.monotonic() < deadline:
                    with suppress(BlockingIOError):
                        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(0.01)
        yield
