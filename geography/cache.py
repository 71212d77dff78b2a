"""Keep distance matrices on disk, under a hash of everything that determines them."""

import hashlib
import logging
import uuid
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from geography.grid import Floats

log = logging.getLogger(__name__)

# Part of every key. Change it with any change to `marching` that changes a distance.
METHOD = b"fast marching 1"


def cached(folder: Path | None, inputs: list[Floats], compute: Callable[[], Floats]) -> Floats:
    """The stored result for `inputs`. One that is absent or damaged is computed and stored."""
    if folder is None:
        return compute()
    digest = hashlib.sha256(METHOD)
    for array in inputs:
        # In single precision, so that the last digit of a projection does not make a new key.
        digest.update(repr(array.shape).encode() + array.astype("<f4").tobytes())
    path = folder / f"{digest.hexdigest()}.npz"
    # A zip file carries a checksum, so damage is an error and never a wrong number.
    damage = OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile
    with suppress(*damage), path.open("rb") as file, np.load(file) as stored:
        return stored["distances"]
    result = compute()
    _store(path, result)
    return result


def _store(path: Path, distances: Floats) -> None:
    draft = path.with_name(f".{uuid.uuid4().hex}.npz")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(draft, distances=distances)
        draft.replace(path)
    except OSError as error:
        log.warning("The distances were not cached in %s: %s", path.parent, error.strerror)
    finally:
        with suppress(OSError):
            draft.unlink()
