"""Where mpec keeps what can be made again."""

import os
from pathlib import Path

import platformdirs


def cache_folder(given: str | Path | None = None) -> Path:
    return Path(given or os.environ.get("MPEC_CACHE") or platformdirs.user_cache_path("mpec"))
