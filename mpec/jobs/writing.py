"""Put a result in a folder that stands alone."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from mpec.equilibrium.solution import Solution, Status
from mpec.files.folders import RESULT
from mpec.files.results import keep_if_converged, write_result
from mpec.files.run_file import Run
from mpec.files.shipped import shipped_runs
from mpec.files.tables import csv_text
from mpec.study.subject import Subject

DROPPED = "dropped.csv"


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
