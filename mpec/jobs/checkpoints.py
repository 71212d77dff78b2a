"""What a command keeps, beside the searches' own checkpoints, so that it can be repeated."""

import json
import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mpec.files.sources import cache_folder
from workpool.store import KeyedStore, fingerprint

log = logging.getLogger(__name__)


class Progress:
    """A command's own `folder` in the keyed store, with records of what JSON can hold.

    With no folder it keeps nothing.
    """

    def __init__(self, folder: Path | None = None) -> None:
        # It has no complaint, since the searches warn of a cache that cannot be written.
        self.folder, self._records = folder, KeyedStore(folder)

    @classmethod
    def of(
        cls, cache: str | Path | None, out: Path, inputs: Mapping[str, str | bytes]
    ) -> "Progress":
        """The progress of the command that reads `inputs` and writes to `out`."""
        marks = [mark for named in sorted(inputs.items()) for mark in named]
        folder = cache_folder(cache) / "checkpoints" / fingerprint(bytes(out.resolve()), *marks)
        if any(folder.glob("*/*")):
            log.warning("This command was stopped before, and goes on from its checkpoint")
        return cls(folder)

    def load(self, key: Any) -> Any:
        """The value under `key`, or None if it is absent or damaged."""
        record = self._records.load(fingerprint(json.dumps(key)))
        return record and json.loads(record["json"].item())

    def store(self, key: Any, value: Any) -> None:
        """Keep `value` under `key`."""
        self._records.store(fingerprint(json.dumps(key)), json=json.dumps(value).encode())

    def once(self, key: Any, compute: Callable[[], Any]) -> Any:
        """The value under `key`, which is computed and kept if it is not there."""
        if (value := self.load(key)) is None:
            self.store(key, value := compute())
        return value

    def clear(self) -> None:
        """Delete the folder, with the searches' checkpoints in it."""
        self._records.clear()
