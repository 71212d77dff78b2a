"""What a command keeps, beside the searches' own checkpoints, so that it can be repeated."""

import hashlib
import json
import logging
import shutil
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpec.files.sources import cache_folder

log = logging.getLogger(__name__)


class Progress:
    """Records of plain values, in a `folder` of this command's own. With none it keeps nothing."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder

    @classmethod
    def of(
        cls, cache: str | Path | None, out: Path, inputs: Mapping[str, str | bytes]
    ) -> "Progress":
        """A command is known by where it writes and by all that it reads."""
        digest = hashlib.sha256(bytes(out.resolve()))
        for name, content in sorted(inputs.items()):
            digest.update(name.encode())
            digest.update(content.encode() if isinstance(content, str) else content)
        folder = cache_folder(cache) / "checkpoints" / digest.hexdigest()[:24]
        if any(folder.glob("*/*")):
            log.warning("This command was stopped before, and goes on from its checkpoint")
        return cls(folder)

    def load(self, key: Any) -> Any:
        """None if there is no such record, or it is damaged."""
        if self.folder:
            with suppress(OSError, ValueError):
                check, _, text = self._path(key).read_text("ascii").partition("\n")
                return json.loads(text) if check == _digest(text) else None
        return None

    def store(self, key: Any, value: Any) -> None:
        if self.folder:
            text = json.dumps(value)
            with suppress(OSError):  # The searches warn of a cache that cannot be written.
                self.folder.mkdir(parents=True, exist_ok=True)
                self._path(key).write_text(f"{_digest(text)}\n{text}", "ascii")

    def once(self, key: Any, compute: Callable[[], Any]) -> Any:
        if (value := self.load(key)) is None:
            self.store(key, value := compute())
        return value

    def clear(self) -> None:
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)

    def _path(self, key: Any) -> Path:
        assert self.folder is not None
        return self.folder / f"{_digest(json.dumps(key))}.txt"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]
