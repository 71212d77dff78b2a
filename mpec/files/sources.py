"""The user's folders for data and for the cache, and the sources of the data that do not ship."""

import csv
import hashlib
import os
import tomllib
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import quote

import platformdirs

from mpec.errors import InputError
from mpec.files.recipes import RECIPES, made
from mpec.files.shipped import shipped_folder

DATA = "{data}"
GITHUB_FILES = "https://raw.githubusercontent.com"


@dataclass(frozen=True)
class Source:
    """A `repository` on GitHub at a `commit`, with the `credit` and the `terms` of its data.

    `files` says how each table is made from it, if it must be made.
    """

    repository: str
    credit: str
    terms: str
    commit: str = ""
    files: dict[str, str] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        commit = f", commit {self.commit}" if self.commit else ""
        return f"{self.credit}. From github.com/{self.repository}{commit}. Terms: {self.terms}."


@dataclass(frozen=True)
class Download:
    """A file to fetch. `file` is its place in the data folder, and `path` in the repository."""

    file: str
    repository: str
    commit: str
    path: str
    sha256: str

    def address(self, server: str = GITHUB_FILES) -> str:
        return f"{server.rstrip('/')}/{self.repository}/{self.commit}/{quote(self.path)}"

    def require_published(self, folder: Path, remedy: str) -> None:
        """Refuse the copy in the data `folder`, if it has other bytes than were published."""
        path = folder / self.file
        if hashlib.sha256(path.read_bytes()).hexdigest() != self.sha256:
            raise InputError(
                f"{path} is not the published file: it was edited or damaged. {remedy}"
            )


def data_folder(given: str | Path | None) -> Path | None:
    """The data folder that the user has named, if any."""
    folder = given or os.environ.get("MPEC_DATA")
    return Path(folder) if folder else None


def find(file: str, data: Path | None) -> Path | None:
    """A file in the named data folder; or, if none is named, where it would have been fetched.

    One that has a recipe is made now, if it is absent.
    """
    folder = data or users_data_folder()
    if lacking(file, data):
        return None
    if (folder / file).exists():
        return folder / file
    return Path(_made(file, folder.absolute(), how_to_get(file, data)).name, Path(file).name)


@cache
def _made(file: str, folder: Path, to_get: str) -> TemporaryDirectory[str]:
    """A run asks for one table many times. Its sources are checked and joined once."""
    ingredients = _ingredients(file)
    for each in ingredients:
        each.require_published(folder, f"Move it away. {to_get}")
    return made(file, [folder / each.file for each in ingredients])


def lacking(file: str, data: Path | None) -> list[str]:
    """What the data folder lacks for `file`: nothing, that file, or some that it is made from."""
    folder = data or users_data_folder()
    is_made = file in RECIPES and not (folder / file).exists()
    needed = [each.file for each in _ingredients(file)] if is_made else [file]
    return [each for each in needed if not (folder / each).exists()]


def _ingredients(file: str) -> list[Download]:
    by_name = {Path(each.file).name: each for listed in downloads().values() for each in listed}
    return [by_name[name] for name in RECIPES[file].files]


def users_data_folder() -> Path:
    """Where data are fetched to, if no folder is named."""
    return platformdirs.user_data_path("mpec") / "data"


def sources() -> dict[str, Source]:
    """The source of each data set, by repository."""
    entries = tomllib.loads((shipped_folder("data") / "sources.toml").read_text("utf-8"))
    return {entry["repository"]: Source(**entry) for entry in entries["sources"]}


def downloads() -> dict[str, list[Download]]:
    """The files of each data set, by the name that `mpec data fetch` takes."""
    return {
        path.stem: [Download(**row) for row in csv.DictReader(path.read_text("utf-8").splitlines())]
        for path in sorted(shipped_folder("data").glob("downloads/*.csv"))
    }


def how_to_get(file: str, data: Path | None = None) -> str:
    """Sentences about a file of the data folder; none for a file that no shipped run reads."""
    file = _ingredients(file)[0].file if file in RECIPES else file
    for name, listed in downloads().items():
        if any(each.file == file for each in listed):
            where = f' --data "{data}"' if data and data != data_folder(None) else ""
            return f"To download it: mpec data fetch {name}{where}"
    for source in sources().values():
        if file in source.files:
            return f"It is prepared from this source: {source}\n{source.files[file]}."
    return ""


def absent(run: str, file: str, data: Path | None) -> str:
    """The message for a run whose data are not there."""
    file = lacking(file, data)[0]
    where = f"is not in {data}" if data else "does not ship with mpec"
    remedy = f"If you have it, name the folder that holds {file} with --data or MPEC_DATA."
    lines = f"The run {run} needs {file}, which {where}.", how_to_get(file, data), remedy
    return "\n".join(filter(None, lines))


def cache_folder(given: str | Path | None = None) -> Path:
    """Where mpec keeps what can be made again: the folder given, MPEC_CACHE, or the user's."""
    return Path(given or os.environ.get("MPEC_CACHE") or platformdirs.user_cache_path("mpec"))
