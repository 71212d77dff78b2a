"""The folder of an experiment. It holds its baseline and its inputs, so it stands alone."""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import tomli_w

from mpec.errors import InputError
from mpec.files.folders import RESULT, check_target, owned_files
from mpec.files.reading.text import read_bytes
from mpec.files.results import keep_if_converged, read_record, write_result
from mpec.files.tables import csv_text
from mpec.jobs.experiments.digest import Digest

JOB, BASELINE = "experiment", "baseline"
DEFINITION = Path("inputs", "experiment.toml")
# The files that hold a solution.
SOLUTION = ("parameters.csv", "places.csv", "variables.csv")


def is_stale(experiment: str | Path, baseline: str | Path) -> bool:
    """Whether the solution in `baseline` is no longer the one that the experiment set out from."""
    return read_record(Path(experiment)).get(BASELINE) != _digest(Path(baseline))


def check_out(out: Path) -> None:
    check_target(out)
    if (out / RESULT).is_file() and read_record(out).get("job") != JOB:
        raise InputError(
            f"{out} holds a result that the experiment would replace. Give --out another folder."
        )


def baseline_files(folder: Path) -> dict[str, str | bytes]:
    names = sorted(owned_files(folder, RESULT))
    return {f"{BASELINE}/{name}": read_bytes(folder / name) for name in names}


def write_experiment(
    out: Path,
    baseline: Path,
    record: Mapping[str, Any],
    found: Digest,
    entry: Mapping[str, Any],
    inputs: Mapping[str, str | bytes],
) -> None:
    """`record` has its name and description. `entry` defines it in terms of the files `inputs`."""
    details = {
        key: getattr(found, key)
        for key in ("status", "message", "max_residual", "stable", "jumped", "totals", "notes")
    }
    details["findings"] = [asdict(finding) for finding in found.findings]
    details["tables"] = [{"file": file, "title": x.title} for file, x in found.tables.items()]
    files = baseline_files(baseline)
    files |= {file: csv_text(each.table.reset_index()) for file, each in found.tables.items()}
    files |= {f"{DEFINITION.parent}/{name}": content for name, content in inputs.items()}
    files[DEFINITION.as_posix()] = tomli_w.dumps({"experiments": {record["name"]: entry}})
    if found.status != "converged":
        keep_if_converged(out)
    write_result(out, RESULT, {"job": JOB, **record, **details, BASELINE: _digest(baseline)}, files)


def _digest(folder: Path) -> str:
    contents = [read_bytes(folder / name) for name in SOLUTION if (folder / name).is_file()]
    return hashlib.sha256(b"\0".join(contents)).hexdigest()
