"""Keep arrays on disk, under a hash of everything that determines them."""

import hashlib
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from geography.maps.grid import Floats
from workpool.store import KeyedStore


class CacheEntry:
    """One result in the cache, and its parts that are finished. With no folder it keeps nothing.

    `method` is part of the key: change it with any change of code that changes the result.
    """

    def __init__(self, folder: Path | str | None, method: str, inputs: Iterable[Floats]) -> None:
        self._records = KeyedStore(folder, f"The result is not cached in {folder}")
        digest = hashlib.sha256(method.encode())
        if folder is not None:
            for array in inputs:
                # In single precision, so that the last digit of a projection makes no new key.
                with np.errstate(over="ignore"):
                    digest.update(repr(array.shape).encode() + array.astype("<f4").tobytes())
        self._name = digest.hexdigest()

    def get(self, compute: Callable[[], Floats]) -> Floats:
        """The stored result. One that is absent or damaged is computed and stored."""
        if (result := self.load()) is None:
            self.store(result := compute())
            self._records.clear(self._name)
        return result

    def load(self, part: int | None = None) -> Floats | None:
        """The result or a part of it, if it is there."""
        return (self._records.load(self._key(part)) or {}).get("values")

    def store(self, values: Floats, part: int | None = None) -> None:
        """Keep the result, or a part of it."""
        self._records.store(self._key(part), values=values)

    def _key(self, part: int | None) -> str:
        return self._name if part is None else f"{self._name}/{part}"
