"""Replace the files of a folder that cannot be swapped for another, in a way that can be undone.

The earlier files are set apart first. The manifest is the first to go and the last to come, so a
folder that has its manifest is whole, and the files of two results never lie side by side.
"""

import json
import os
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from mpec.files import atomic

UNFINISHED = "unfinished-write"
EARLIER, PLAN = Path(UNFINISHED, "earlier"), Path(UNFINISHED, "mpec-plan.json")


def replace_files(
    folder: Path, manifest: str, files: Mapping[str, str | bytes], owned: set[str]
) -> None:
    present = [name for name in owned if (folder / name).is_file()]
    plan = {"manifest": manifest, "earlier": present, "new": list(files)}
    try:
        with atomic.scratch(folder) as draft:
            for name, content in files.items():
                atomic.write_new(draft / "new" / name, content)
            _duplicate(present, folder, draft / EARLIER)
            atomic.write_new(draft / PLAN, json.dumps(plan))
            (draft / UNFINISHED).rename(folder / UNFINISHED)
            _change(folder, manifest, present, draft / "new", files)
    except BaseException:
        settle(folder)
        raise
    _finish(folder)


def settle(folder: Path) -> None:
    """Put the earlier files back, if a write was cut short."""
    try:
        plan = json.loads((folder / PLAN).read_bytes())
        manifest, earlier, new = plan["manifest"], plan["earlier"], plan["new"]
        if not all(is_within(folder, name) for name in (manifest, *earlier, *new)):
            return
    except (FileNotFoundError, NotADirectoryError, ValueError, LookupError, TypeError):
        return
    if not (folder / manifest).exists():
        with atomic.scratch(folder) as draft:
            _duplicate(earlier, folder / EARLIER, draft)
            _change(folder, manifest, new, draft, earlier)
    _finish(folder)


def is_within(folder: Path, name: str) -> bool:
    """Whether the name leads into the folder, and by no link."""
    path = folder.resolve() / name
    return path.parent.resolve() == path.parent and folder.resolve() in path.parents


def _finish(folder: Path) -> None:
    with suppress(OSError), atomic.scratch(folder) as draft:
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
