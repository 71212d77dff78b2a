"""The keyed store: finished work on disk, which several processes may read and write at once.

A *record* is a few named arrays, kept as one .npz file with no pickle. Its key is its path in the
store, which begins with a fingerprint of all that determines it. So a record of other inputs, or
of another format, is never found, and is computed again.
"""

import hashlib
import io
import logging
import shutil
import uuid
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

log = logging.getLogger(__name__)


def fingerprint(*marks: Any) -> str:
    """A hash of these texts, bytes, numbers and arrays. A text counts as its bytes."""
    digest = hashlib.sha256()
    for mark in marks:
        content = mark.tobytes() if isinstance(mark, np.ndarray) else mark
        if not isinstance(content, bytes):
            content = (mark if isinstance(mark, str) else repr(mark)).encode()
        digest.update(hashlib.sha256(content).digest())
    return digest.hexdigest()[:32]


class KeyedStore:
    """Records of arrays in `folder`, by key. With no folder it keeps nothing.

    If the folder cannot be written it warns once, with `complaint`, and goes on without it.
    """

    def __init__(self, folder: Path | str | None, complaint: str = "") -> None:
        self.folder = None if folder is None else Path(folder)
        self._complaint = complaint

    def load(self, key: str) -> dict[str, Any] | None:
        """The arrays of a record by name, or None if it is absent or damaged."""
        if self.folder is None:
            return None
        with suppress(Exception):  # zipfile has a dozen ways to complain.
            content = (self.folder / f"{key}.npz").read_bytes()
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                # Each is read to its end, as only there is its checksum tested. NumPy would stop
                # where a damaged header told it to, and return wrong numbers.
                members = {name: archive.read(name) for name in archive.namelist()}
            # The list of members has no checksum, but the file's last record counts them.
            if len(members) == int.from_bytes(content[-12:-10], "little") > 0:
                return {
                    name.removesuffix(".npy"): np.load(io.BytesIO(x)) for name, x in members.items()
                }
        return None

    def store(self, key: str, /, **arrays: Any) -> None:
        """Write a record. A reader sees the earlier one or the new one."""
        if self.folder is None:
            return
        path = self.folder / f"{key}.npz"
        draft = path.with_name(f".{uuid.uuid4().hex}.npz")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(draft, **arrays)
            draft.replace(path)
        except OSError as error:
            # Another process may have finished the same work, and cleared its parts away.
            is_gone = isinstance(error, FileNotFoundError | FileExistsError)
            if self._complaint and not (is_gone and path.parent.parent.is_dir()):
                log.warning("%s: %s", self._complaint, error.strerror)
                self._complaint = ""
        finally:
            with suppress(OSError):
                draft.unlink()

    def discard(self, key: str) -> None:
        """Delete a record, if it is there."""
        if self.folder is not None:
            with suppress(OSError):
                (self.folder / f"{key}.npz").unlink()

    def clear(self, prefix: str = "") -> None:
        """Delete every record, or those whose keys begin with `prefix` and a slash."""
        if self.folder is not None:
            shutil.rmtree(self.folder / prefix, ignore_errors=True)
