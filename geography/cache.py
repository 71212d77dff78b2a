"""Keep arrays on disk, under a hash of everything that determines them."""

import hashlib
import logging
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from geography.maps.grid import Floats
from workpool import store

log = logging.getLogger(__name__)


class Entry:
    """One result, and the parts of it that are finished so far. With no folder it keeps nothing.

    `method` is part of the key: change it with any change of code that changes the result.
    """

    def __init__(self, folder: Path | str | None, method: str, inputs: Iterable[Floats]) -> None:
        self._stem, self._warned = None, False
        if folder is not None:
            digest = hashlib.sha256(method.encode())
            for array in inputs:
                # In single precision, so that the last digit of a projection makes no new key.
                with np.errstate(over="ignore"):
                    digest.update(repr(array.shape).encode() + array.astype("<f4").tobytes())
            self._stem = Path(folder, digest.hexdigest())

    def get(self, compute: Callable[[], Floats]) -> Floats:
        """The stored result. One that is absent or damaged is computed and stored."""
        if (result := self.load()) is None:
            self.store(result := compute())
            if self._stem:
                shutil.rmtree(self._stem, ignore_errors=True)
        return result

    def load(self, part: int | None = None) -> Floats | None:
        stored = store.load(path) if (path := self._path(part)) else None
        return stored.get("values") if stored else None

    def store(self, values: Floats, part: int | None = None) -> None:
        if not (path := self._path(part)):
            return
        try:
            store.store(path, {"values": values})
        except OSError as error:
            if not self._warned:
                log.warning("The result is not cached in %s: %s", path.parent, error.strerror)
            self._warned = True

    def _path(self, part: int | None) -> Path | None:
        if self._stem is None:
            return None
        return self._stem.with_suffix(".npz") if part is None else self._stem / f"{part}.npz"
