"""`mpec data fetch`: download a shipped run's data. Nothing else in mpec downloads anything."""

import logging
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pooch
import requests

from mpec.errors import InputError, suggestion
from mpec.files import sources
from mpec.files.folders import replace_file
from mpec.files.sources import Download, Source

log = logging.getLogger(__name__)

# A server that sends nothing for this long has failed.
SILENT_SECONDS = 60


@dataclass(frozen=True)
class Fetched:
    """A shipped run's data: the `folder` to give as `--data`, its `files`, and their `sources`.

    The files that were not `downloaded` were there already.
    """

    folder: Path
    files: tuple[Path, ...]
    downloaded: tuple[Path, ...]
    sources: tuple[Source, ...]


def data_sources(name: str) -> tuple[Source, ...]:
    """The credits and terms of what `fetch_data` would download for `name`."""
    known = sources.sources()
    return tuple(known[key] for key in dict.fromkeys(each.repository for each in _listed(name)))


def fetch_data(name: str, data: str | Path | None = None, *, mirror: str | None = None) -> Fetched:
    """Download the files that the data folder lacks, check each one's SHA-256, and list them all.

    Args:
        name: Which data, as for `mpec data fetch`.
        data: By default the variable MPEC_DATA, and then the user's folder for mpec's data.
        mirror: In place of GitHub, a server that has each file at MIRROR/REPOSITORY/COMMIT/PATH.
    """
    listed, folder = _listed(name), sources.data_folder(data) or sources.users_data_folder()
    if mirror is not None and not mirror.startswith(("http://", "https://")):
        raise InputError(f"The mirror '{mirror}' is no web address. Begin it with https://.")
    try:
        wanted = [each for each in listed if not _is_there(each, folder)]
        for number, each in enumerate(wanted, 1):
            log.info("Fetching %s, %s of %s", each.file, number, len(wanted))
            replace_file(folder / each.file, _content(each, mirror or sources.GITHUB_FILES))
    except OSError as error:
        raise InputError(
            f"{error.filename or folder} could not be written: {error.strerror or error}. Free "
            "some space, or change --data."
        ) from None
    files, downloaded = (tuple(folder / each.file for each in some) for some in (listed, wanted))
    return Fetched(folder, files, downloaded, data_sources(name))


def _listed(name: str) -> list[Download]:
    if name not in (known := sources.downloads()):
        raise InputError(
            f"There is no download '{name}'. {suggestion(name, known)} For the data of any other "
            "shipped run, `mpec check RUN` says how to get them."
        )
    return known[name]


def _is_there(download: Download, folder: Path) -> bool:
    if exists := (folder / download.file).exists():
        download.require_published(folder, "Move it away and fetch again, or change --data.")
    return exists


def _content(download: Download, server: str) -> bytes:
    address, talk = download.address(server), pooch.get_logger()
    was_silent, talk.disabled = talk.disabled, True
    try:
        with tempfile.TemporaryDirectory() as folder:
            by_web = pooch.HTTPDownloader(timeout=SILENT_SECONDS)
            found = pooch.retrieve(
                address, f"sha256:{download.sha256}", "file", folder, None, by_web
            )
            return Path(found).read_bytes()
    except requests.RequestException as error:
        answer = error.response
        cause = "the connection failed" if answer is None else f"HTTP {answer.status_code}"
        raise InputError(
            f"{download.file} could not be downloaded from {address}: {cause}. Check the "
            "connection and fetch again, which keeps the files so far; or name a --mirror."
        ) from error
    except ValueError:
        raise InputError(
            f"{address} is not the published {download.file}: its SHA-256 should be "
            f"{download.sha256}. It was not kept. Fetch again, or name another --mirror."
        ) from None
    finally:
        talk.disabled = was_silent
