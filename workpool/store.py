"""Keep finished work on disk as arrays, where several processes may read and write at once."""

import io
import uuid
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np


def load(path: Path) -> dict[str, Any] | None:
    """None if the file is absent or damaged."""
    with suppress(Exception):  # zipfile has a dozen ways to complain.
        content = path.read_bytes()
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


def store(path: Path, arrays: Mapping[str, Any]) -> None:
    """A reader sees the earlier file or the new one. Raises `OSError` if it cannot be written."""
    draft = path.with_name(f".{uuid.uuid4().hex}.npz")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(draft, **arrays)
        draft.replace(path)
    except (FileNotFoundError, FileExistsError):
        # Another process has finished the same work, and cleared its parts away.
        if not path.parent.parent.is_dir():
            raise
    finally:
        with suppress(OSError):
            draft.unlink()
