"""Write the folder of a solve or an estimate, and open one again.

A folder stands alone: `inputs/` holds a run that builds the same model, and the tables hold its
solution. Opening one trusts those tables, and `verification` checks them.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from mpec.audit.findings import NOT_TO_BE_USED
from mpec.equilibrium.solution import Solution, Status
from mpec.errors import InputError
from mpec.files.folders import RESULT
from mpec.files.reading.text import require_file
from mpec.files.results import TIDY, indices, read_numbers, read_record, write_result
from mpec.files.run_file import STORED_RUN, Run, load_run
from mpec.files.tables import csv_text
from mpec.study.stored_maps import maps_entries
from mpec.study.subject import Subject

PARAMETERS = "parameters.csv"
DROPPED = "dropped.csv"


def write_solution(
    out: Path,
    subject: Subject,
    solution: Solution,
    tables: Mapping[str, pd.DataFrame],
    inputs: Mapping[str, str | bytes],
    details: Mapping[str, Any] | None = None,
) -> None:
    """Write a result folder, with each table and its index. `details` go in result.json."""
    settings, tidy = subject.run.settings, subject.tidy_tables(tables)
    record = {
        # The audit of the folder fills these in.
        "verdict": None if solution.status == Status.CONVERGED else NOT_TO_BE_USED,
        "cautions": [],
        "job": "solve",
        "run": subject.run.name,
        **maps_entries(subject.run),
        "model": settings.model,
        "status": solution.status,
        "message": solution.message,
        "objective": solution.objective,
        "max_residual": solution.max_residual,
        "stable": solution.stable,
        "stability": solution.stability and asdict(solution.stability),
        "notes": subject.notes,
        "seed": settings.simulation and settings.simulation.seed,
        TIDY: {file: indices(table) for file, table in tidy.items()},
        **(details or {}),
        "settings": settings.model_dump(exclude_unset=True, by_alias=True),
    }
    files = {name: csv_text(table.reset_index()) for name, table in {**tables, **tidy}.items()}
    if subject.dropped is not None and len(subject.dropped):
        files[DROPPED] = csv_text(subject.dropped)
    write_result(out, RESULT, record, {**files, **inputs})


@dataclass(frozen=True)
class Stored:
    """An open result folder, whose model holds its solution. A solve has no `estimates`."""

    folder: Path
    record: dict[str, Any]
    subject: Subject
    estimates: dict[str, float]

    def has(self, file: str) -> bool:
        """Whether the run wrote this file."""
        return file in self.record.get("files", ())


def open_result(
    folder: Path,
    cache: str | Path | None = None,
    trust_code: bool = False,
    built: Subject | None = None,
) -> Stored:
    """A folder's model at the solution in its tables: rebuilt, unless the one `built` serves."""
    record, run = read_record(folder), stored_run(folder, trust_code)
    subject = (built and built.reused_for(run)) or Subject(run, cache)
    estimates = read_estimates(folder)
    load_solution(subject, folder, estimates)
    return Stored(folder, record, subject, estimates)


def stored_run(folder: Path, trust_code: bool = False) -> Run:
    """The run that a result folder keeps in `inputs/`."""
    require_file(folder / STORED_RUN)
    return load_run(folder / STORED_RUN, trust_code=trust_code)


def read_estimates(folder: Path) -> dict[str, float]:
    """A folder's estimates by name; none for the result of a solve."""
    if read_record(folder).get("job") != "estimate":
        return {}
    return read_numbers(folder / PARAMETERS, ["name"], ["estimate"])["estimate"].to_dict()


def load_solution(subject: Subject, folder: Path, estimates: dict[str, float]) -> None:
    """Put `estimates`, and the unknowns in a folder's tables, into the model."""
    try:
        subject.model.set_parameters(estimates)
        subject.check_parameters()
    except InputError as error:
        raise InputError(f"{folder / PARAMETERS}: {error}") from None
    subject.load(folder)
