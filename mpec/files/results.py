"""The files of a result folder. `docs/results.md` describes the format."""

import json
import logging
import math
import platform
import shutil
from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any

from mpec.errors import InputError
from mpec.files import atomic, in_place
from mpec.files.folders import RESULT, write_folder
from mpec.files.text import read_text

log = logging.getLogger(__name__)

FORMAT = 1
REPORT, REPORT_SIGNATURE = "report.html", b'<meta name="generator" content="mpec report">'
LIBRARIES = (
    *("mpec", "pyomo", "cyipopt", "cyipopt-wheels", "numpy", "scipy", "pandas"),
    *("scikit-fmm", "geopandas", "pyogrio", "pyproj", "rasterio", "shapely"),
)


def write_result(
    folder: Path, manifest: str, record: Mapping[str, Any], files: Mapping[str, str | bytes]
) -> None:
    whole = {"format": FORMAT, **record, "versions": _versions(), "files": sorted(files)}
    write_folder(folder, manifest, {**files, manifest: json_text(whole)})
    if manifest == RESULT:
        with suppress(OSError):
            if is_report(folder / REPORT):  # Its verdict is on the result that has just gone.
                (folder / REPORT).unlink()


def is_report(path: Path) -> bool:
    """Whether `mpec report` wrote this file."""
    with path.open("rb") as file:
        return REPORT_SIGNATURE in file.read(1000)


def keep_if_converged(folder: Path) -> None:
    """Copy a good result aside, before one that is not takes its place."""
    folder = folder.resolve()
    names = (folder.with_name(f"{folder.name}-converged-{number}") for number in count(1))
    copy = next(name for name in names if not name.exists())
    try:
        if not _is_converged(folder):
            return
        with atomic.scratch(folder.parent) as beside:
            shutil.copytree(folder, beside / "copy", symlinks=True).rename(copy)
    except OSError as error:
        raise InputError(
            f"This run did not converge, and the good result in {folder} could not be copied "
            f"aside ({error}), so it is left as it was. Change --out."
        ) from None
    log.warning("The converged result that was in %s is now in %s", folder.name, copy.name)


def _is_converged(folder: Path) -> bool:
    try:
        return json.loads((folder / RESULT).read_bytes())["status"] == "converged"
    except (FileNotFoundError, ValueError, LookupError, TypeError):
        return False


def read_record(folder: Path) -> dict[str, Any]:
    path = folder / RESULT
    if not path.is_file() and (folder / in_place.EARLIER / RESULT).is_file():
        raise InputError(
            f"A write to {folder} was cut short. The earlier result is whole in "
            f"{folder / in_place.EARLIER}. Name that folder, or repeat the stopped command."
        )
    if not path.is_file():
        raise InputError(
            f"{folder} is not a result folder: it has no {RESULT}. Name the folder that "
            "`mpec solve` or `mpec estimate` wrote."
        )
    try:
        record = json.loads(read_text(path))
        newer = record["format"] > FORMAT
    except (json.JSONDecodeError, LookupError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or run again.") from None
    if newer:
        raise InputError(
            f"{path} has format {record['format']}, but this mpec reads {FORMAT}. Upgrade mpec."
        )
    return record


def json_text(record: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    return json.dumps(_finite(record), indent=2, allow_nan=False) + "\n"


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "mpec": "unknown"}
    for library in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return versions
