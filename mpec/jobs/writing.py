"""Put a result in a folder that stands alone."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from mpec.equilibrium.solution import Solution, Status
from mpec.files.experiment_settings import relocated
from mpec.files.folders import RESULT
from mpec.files.results import keep_if_converged, write_result
from mpec.files.run_file import STORED_RUN, Run
from mpec.files.shipped import shipped_runs
from mpec.files.tables import csv_text
from mpec.jobs.atlas import atlas_files
from mpec.jobs.subjects import Subject
from mpec.jobs.targets import RunTargets

DROPPED = "dropped.csv"


def input_files(subject: Subject, targets: RunTargets | None = None) -> dict[str, str | bytes]:
    """The files of `inputs/`: the same run, needing nothing outside the folder."""
    entries, files = subject.stored_inputs()
    entries |= subject.run.settings.model_dump(
        include={"description", "parameters", "estimation"}, exclude_unset=True, exclude_none=True
    )
    if experiments := subject.run.settings.experiments:
        entries["experiments"] = {
            name: relocated(each.model_dump(exclude_unset=True), partial(_anchored, subject.run))
            for name, each in experiments.items()
        }
    if targets:
        more = targets.stored_inputs()
        entries, files = entries | more.entries, files | more.files
    files = files | atlas_files(subject.run) | {STORED_RUN.name: tomli_w.dumps(entries)}
    return {(STORED_RUN.parent / name).as_posix(): content for name, content in files.items()}


def _anchored(run: Run, file: str) -> str:
    """An experiment's files are read when it runs, from where they are now."""
    return file if file.startswith("{") else str(run.locate(file).absolute())


def _maps_from(run: Run) -> str | None:
    """Where a new route will find the user's maps, which the folder does not keep."""
    is_shipped = shipped_runs().get(run.name) == run.path
    return str(run.path.absolute()) if run.settings.geography and not is_shipped else None


def write_solution(
    out: Path,
    subject: Subject,
    solution: Solution,
    tables: Mapping[str, pd.DataFrame],
    inputs: Mapping[str, str | bytes],
    details: Mapping[str, Any] | None = None,
) -> None:
    """`details` are added to result.json. Each table is written with its index."""
    settings = subject.run.settings
    record = {
        "job": "solve",
        "run": subject.run.name,
        "run_file": _maps_from(subject.run),
        "model": settings.model,
        "status": solution.status,
        "message": solution.message,
        "objective": solution.objective,
        "max_residual": solution.max_residual,
        "stable": solution.stable,
        "stability": solution.stability and asdict(solution.stability),
        "notes": subject.notes,
        "seed": settings.simulation and settings.simulation.seed,
        **(details or {}),
        "settings": settings.model_dump(exclude_unset=True, by_alias=True),
    }
    files = {name: csv_text(table.reset_index()) for name, table in tables.items()}
    if subject.dropped is not None and len(subject.dropped):
        files[DROPPED] = csv_text(subject.dropped)
    if solution.status != Status.CONVERGED:
        keep_if_converged(out)
    write_result(out, RESULT, record, {**files, **inputs})
