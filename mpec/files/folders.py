"""Write a folder of results all at once, without touching what is not ours.

Each job lists the files that it wrote in a JSON manifest. It replaces those, and keeps the rest.
"""

import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Mapping
from pathlib import Path

from mpec.errors import InputError

RESULT, COSTS = "result.json", "costs.json"
# Neither a reason to refuse a folder nor ours to remove.
CLUTTER = {".DS_Store", "Thumbs.db", ".gitkeep"}


def check_target(folder: Path) -> None:
    """Refuse a folder that cannot or must not be written, before any work is done."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest} is not a folder that can be written. Choose another --out.")
    entries = {entry.name for entry in folder.glob("*")} - CLUTTER
    if entries and not (owned_files(folder, RESULT) or owned_files(folder, COSTS)):
        raise InputError(
            f"{folder} holds files that mpec did not write, such as {min(entries)}. "
            "Give --out a new or empty folder."
        )


def write_folder(folder: Path, manifest: str, files: Mapping[str, str | bytes]) -> None:
    """Put `files`, contents by relative path, in place of those that `manifest` lists."""
    check_target(folder)
    folder, owned = folder.resolve(), owned_files(folder, manifest)
    for name in files:
        if name not in owned and (folder / name).exists():
            raise InputError(f"{folder / name} was not written by mpec. Move it, or change --out.")
    # A folder that something stands in, or a mounted one, cannot be swapped for another.
    in_place = Path.cwd().is_relative_to(folder) or folder.is_mount()
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        beside = folder if in_place else folder.parent
        with tempfile.TemporaryDirectory(prefix=".mpec-", dir=beside) as scratch:
            draft = Path(scratch, "new")
            if folder.exists() and not in_place:
                shutil.copytree(folder, draft, symlinks=True)
                _remove(draft, owned)
            for name, content in files.items():
                _write(draft / name, content)
            if in_place:
                _move_files(draft, folder, manifest, list(files), owned)
            else:
                _swap(draft, folder)
    except OSError as error:
        raise InputError(
            f"{folder} could not be written: {error.strerror or error}. Close any program that "
            "has its files open, free some space, or change --out."
        ) from None


def owned_files(folder: Path, manifest: str) -> set[str]:
    try:
        record = json.loads((folder / manifest).read_bytes())
        names = {manifest, *record["files"]} if "mpec" in record["versions"] else set()
        return {
            name for name in names if (folder / name).resolve().is_relative_to(folder.resolve())
        }
    except (OSError, ValueError, LookupError, TypeError):
        return set()


def _write(path: Path, content: str | bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())


def _remove(folder: Path, names: set[str]) -> None:
    for name in names:
        (folder / name).unlink(missing_ok=True)


def _swap(draft: Path, folder: Path) -> None:
    if not folder.exists():
        draft.rename(folder)
        return
    previous = folder.rename(folder.with_name(f"{folder.name}.previous-{uuid.uuid4().hex[:8]}"))
    try:
        draft.rename(folder)
    except BaseException:
        previous.rename(folder)
        raise
    shutil.rmtree(previous, ignore_errors=True)


def _move_files(
    draft: Path, folder: Path, manifest: str, names: list[str], owned: set[str]
) -> None:
    for name in sorted(names, key=lambda name: name == manifest):
        (folder / name).parent.mkdir(exist_ok=True)
        (draft / name).replace(folder / name)
    _remove(folder, owned - set(names))
