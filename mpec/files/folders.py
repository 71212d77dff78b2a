"""Write a folder of results all at once, without touching what is not ours.

Each job lists the files that it wrote in a JSON manifest. It replaces those, and keeps the rest.
"""

import json
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from mpec.errors import InputError
from mpec.files import atomic, in_place

RESULT, COSTS = "result.json", "costs.json"
# Neither a reason to refuse a folder nor ours to remove.
CLUTTER = {".DS_Store", "Thumbs.db", ".gitkeep"}


def check_target(folder: Path) -> None:
    """Refuse a folder that cannot or must not be written, before any work is done."""
    with _writing(folder):
        _check(folder)


def write_folder(folder: Path, manifest: str, files: Mapping[str, str | bytes]) -> None:
    """Put `files`, contents by relative path, in place of those that `manifest` lists."""
    with _writing(folder):
        _check(folder)
        folder, owned = folder.resolve(), owned_files(folder, manifest)
        require_free(folder, files.keys() - owned)
        if not folder.exists():
            with atomic.scratch(folder.parent) as beside:
                _filled(beside / "new", files).rename(folder)
        elif not _swapped(folder, files, owned):
            in_place.replace_files(folder, manifest, files, owned)


def require_free(folder: Path, names: Iterable[str]) -> None:
    """Refuse to write over a file or through a link."""
    for name in sorted(names):
        above = (folder / parent for parent in Path(name).parents[:-1])
        taken = [path for path in above if path.is_symlink() or path.is_file()]
        for path in taken or filter(os.path.lexists, [folder / name]):
            raise InputError(f"{path} was not written by mpec. Move it, or change --out.")


def owned_files(folder: Path, manifest: str) -> set[str]:
    try:
        record = json.loads((folder / manifest).read_bytes())
        names = {manifest, *record["files"]} if "mpec" in record["versions"] else set()
        return {
            name
            for name in names
            if in_place.is_within(folder, name)
            and (folder / name).resolve().is_relative_to(folder.resolve())
        }
    except (OSError, ValueError, LookupError, TypeError):
        return set()


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        with atomic.taking_turns(folder.resolve().parent):
            in_place.settle(folder)
            yield
    except OSError as error:
        raise InputError(
            f"{folder} could not be written: {error.strerror or error}. Close any program that "
            "has its files open, free some space, or change --out."
        ) from None


def _check(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest} is not a folder that can be written. Choose another --out.")
    if owned_files(folder, RESULT) or owned_files(folder, COSTS):
        return
    entries = set(folder.glob("*")) - set(atomic.drafts_in(folder))
    if names := {entry.name for entry in entries if not _is_hollow(entry)} - CLUTTER:
        raise InputError(
            f"{folder} holds files that mpec did not write, such as {min(names)}. "
            "Give --out a new or empty folder."
        )


def _is_hollow(path: Path) -> bool:
    """Only empty folders, as a first write leaves that was undone."""
    return path.is_dir() and not path.is_symlink() and all(map(_is_hollow, path.iterdir()))


def _swapped(folder: Path, files: Mapping[str, str | bytes], owned: set[str]) -> bool:
    # Whatever stands in a folder would be left behind in the old one.
    stood_in = Path.cwd().is_relative_to(folder)
    if stood_in or os.path.ismount(folder) or not os.access(folder.parent, os.W_OK):
        return False
    with atomic.scratch(folder.parent) as beside:
        draft = beside / "new"
        try:
            # As links, the user's files take no room, and one that is open stays in the folder.
            shutil.copytree(folder, draft, symlinks=True, copy_function=os.link)
        except OSError:
            return False
        for name in owned:
            (draft / name).unlink(missing_ok=True)
        _filled(draft, files)
        try:
            atomic.exchange(draft, folder)
        except OSError:
            return False
    return True


def _filled(draft: Path, files: Mapping[str, str | bytes]) -> Path:
    for name, content in files.items():
        atomic.write_new(draft / name, content)
    return draft
