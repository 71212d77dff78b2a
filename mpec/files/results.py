"""Write a result folder, and read its record and tables back. `docs/results.md` has the format.

The *record* is result.json, or costs.json, which is also the manifest of the folder's files.
"""

import json
import logging
import math
import platform
import shutil
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpec.equilibrium.dimensions import time_of
from mpec.equilibrium.names import index_text
from mpec.errors import InputError, listing
from mpec.files.folders import EARLIER, RESULT, Content, draft_folder, write_folder
from mpec.files.reading.text import read_text
from mpec.files.tables import Table

log = logging.getLogger(__name__)


FORMAT = 1
REPORT, REPORT_SIGNATURE = "report.html", b'<meta name="generator" content="mpec report">'
# The entry of a record that lists the tables with a column for each index.
TIDY = "tidy"
LIBRARIES = (
    *("mpec", "pyomo", "cyipopt", "cyipopt-wheels", "numpy", "scipy", "pandas"),
    *("scikit-fmm", "geopandas", "pyogrio", "pyproj", "rasterio", "shapely"),
)


def write_result(
    folder: Path, manifest: str, record: Mapping[str, Any], files: Mapping[str, Content]
) -> None:
    """Put `files`, contents by relative path, in `folder`, with `record` in the file `manifest`.

    A record whose status is not "converged" first sets aside a result that is.
    """
    if record.get("status", "converged") != "converged":
        keep_if_converged(folder)
    whole = {"format": FORMAT, **record, "versions": _versions(), "files": sorted(files)}
    write_folder(folder, manifest, {**files, manifest: json_text(whole)})
    if manifest == RESULT:
        with suppress(OSError):
            if is_report(folder / REPORT):  # Its verdict is on the result that has just gone.
                (folder / REPORT).unlink()


def indices(table: pd.DataFrame) -> dict[str, Any]:
    """What a record says of a tidy table: its `index` columns, and which of them is `time`."""
    return {"index": list(table.index.names), "time": time_of(table.index)}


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
        with draft_folder(folder.parent) as beside:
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
    """The contents of a folder's result.json, or an error that says why it has none to read."""
    path = folder / RESULT
    if not path.is_file() and (folder / EARLIER / RESULT).is_file():
        raise InputError(
            f"A write to {folder} was cut short. The earlier result is whole in "
            f"{folder / EARLIER}. Name that folder, or repeat the stopped command."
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
    files = record.get("files", [])
    if not isinstance(files, list) or not all(isinstance(name, str) for name in files):
        raise InputError(
            f"{path} is damaged ('files' is no list of names). Restore it, or run again."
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


def as_read(key: Any) -> str:
    """What a key is once it has been written to a table and read back."""
    return unicodedata.normalize("NFC", str(key).strip())


def read_numbers(path: Path, keys: Sequence[str], names: Iterable[str]) -> pd.DataFrame:
    """The columns `names` of a table of ours, indexed by `keys`. An empty cell is NaN."""
    table, names = Table(path, may_be_empty=True), list(dict.fromkeys(names))
    numbers: Any = table.plain_numbers(names)
    if numbers is None:
        numbers = {name: table.numbers(name, may_be_empty=True).to_numpy() for name in names}
    return pd.DataFrame(numbers, table.keys(*keys, may_be_empty=True), names)


def disagreement(
    path: Path,
    computed: pd.DataFrame,
    tolerance: float,
    floor: Any = 1e-12,
    only_numbers: bool = False,
    all_rows: bool = True,
) -> str:
    """The largest relative difference of a file from a table, in words; empty if within tolerance.

    A number smaller than `floor`, which may be an array, is measured against that. With
    `only_numbers`, the cells that the table leaves empty are not compared. Without `all_rows`,
    neither are the rows that only one of the two has.
    """
    computed = computed.select_dtypes("number")
    shown = read_numbers(path, computed.index.names, computed.columns)
    keys = computed.index.map(lambda k: tuple(map(as_read, k)) if type(k) is tuple else as_read(k))
    if not all_rows and (shared := keys.isin(shown.index)).any():
        computed, keys = computed[shared], keys[shared]
    elif odd := set(shown.index) ^ set(keys):
        return f"it has a row too many or too few: {listing(sorted(map(index_text, odd)))}"
    if computed.empty:
        return ""
    seen, due = shown.reindex(keys).to_numpy(), computed.to_numpy(float)
    with np.errstate(all="ignore"):
        errors = np.nan_to_num(np.abs(seen - due) / np.fmax(np.abs(due), floor), nan=np.inf)
    errors[(seen == due) | ((np.isnan(seen) | only_numbers) & np.isnan(due))] = 0
    row, column = np.unravel_index(errors.argmax(), errors.shape)
    if errors[row, column] <= tolerance:
        return ""
    return (
        f"{computed.columns[column]} of {index_text(keys[row]).rstrip(',')} is "
        f"{seen[row, column]:.10g}, but should be {due[row, column]:.10g}"
    )
