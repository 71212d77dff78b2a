"""`mpec runs` and `mpec init`: what ships, and a first run of the user's own."""

import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpec.errors import InputError, suggestion
from mpec.files.folders import replace_file
from mpec.files.shipped import shipped_runs, starters
from mpec.files.sources import DATA, data_folder, lacking


@dataclass(frozen=True)
class ShippedRun:
    """A run that comes with mpec: its `name`, `model`, `description` and the `path` of its file.

    `needs` are the files that it reads from the data folder, which lacks those `absent`.
    """

    name: str
    model: str
    description: str
    path: Path
    needs: tuple[str, ...]
    absent: tuple[str, ...]


@dataclass(frozen=True)
class Starter:
    """The `files` that `init_run` wrote, among which is the run file `run`."""

    run: Path
    files: tuple[Path, ...]


def list_runs(data: str | Path | None = None) -> list[ShippedRun]:
    """The runs that ship. `data` is as for `load_run`. An experiment may need further files."""
    folder, found = data_folder(data), []
    for name, path in shipped_runs().items():
        entries = _entries(path)
        needs = tuple(dict.fromkeys(outside_files(entries | {"experiments": None})))
        absent = tuple(file for file in needs if lacking(file, folder))
        found.append(
            ShippedRun(name, entries["model"], entries["description"], path, needs, absent)
        )
    return found


def list_starters() -> dict[str, str]:
    """The description of each model that `init_run` takes, by name."""
    return {name: _entries(path / "run.toml")["description"] for name, path in starters().items()}


def init_run(model: str, out: str | Path | None = None) -> Starter:
    """Write a commented run file for `model` with made-up tables, and give their paths.

    The folder `out` is by default named as the model. No file in it is replaced.
    """
    if model not in (known := starters()):
        raise InputError(f"There is no starter for '{model}'. {suggestion(model, known)}")
    folder = Path(model if out is None else out)
    files = {folder / x.name: x.read_bytes() for x in sorted(known[model].iterdir()) if x.is_file()}
    for path, content in files.items():
        if path.is_symlink() or (path.exists() and not _holds(path, content)):
            raise InputError(f"{path} exists already. Move it, or give --out another folder.")
    try:
        for path, content in files.items():
            replace_file(path, content)
    except OSError as error:
        raise InputError(
            f"{folder} could not be written: {error.strerror or error}. Give --out another folder."
        ) from None
    return Starter(folder / "run.toml", tuple(files))


def outside_files(entry: Any) -> Iterator[str]:
    """The paths under `{data}` among a run file's entries, but for those of optional tables."""
    if isinstance(entry, dict) and entry.get("optional") is True:
        return
    if isinstance(entry, dict | list):
        for each in entry.values() if isinstance(entry, dict) else entry:
            yield from outside_files(each)
    elif isinstance(entry, str) and entry.startswith(f"{DATA}/"):
        yield entry.removeprefix(f"{DATA}/")


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.read_bytes() == content


def _entries(path: Path) -> dict[str, Any]:
    return tomllib.loads(path.read_text("utf-8"))
