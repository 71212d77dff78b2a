"""Rebuild a model from a result folder, at the solution in its tables."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpec.errors import InputError
from mpec.files.reading.text import require_file
from mpec.files.results import read_numbers, read_record
from mpec.files.run_file import STORED_RUN, Run, load_run
from mpec.jobs.subjects import build_subject
from mpec.study.subject import Subject

PARAMETERS = "parameters.csv"


@dataclass(frozen=True)
class Stored:
    """`estimates` is empty for the result of a solve."""

    folder: Path
    record: dict[str, Any]
    subject: Subject
    estimates: dict[str, float]


def open_result(folder: Path, cache: str | Path | None = None, trust_code: bool = False) -> Stored:
    record = read_record(folder)
    subject = build_subject(stored_run(folder, trust_code), cache)
    estimates = read_estimates(folder)
    load_solution(subject, folder, estimates)
    return Stored(folder, record, subject, estimates)


def stored_run(folder: Path, trust_code: bool = False) -> Run:
    require_file(folder / STORED_RUN)
    return load_run(folder / STORED_RUN, trust_code=trust_code)


def read_estimates(folder: Path) -> dict[str, float]:
    if read_record(folder).get("job") != "estimate":
        return {}
    return read_numbers(folder / PARAMETERS, ["name"], ["estimate"])["estimate"].to_dict()


def load_solution(subject: Subject, folder: Path, estimates: dict[str, float]) -> None:
    try:
        subject.model.set_parameters(estimates)
        subject.check_parameters()
    except InputError as error:
        raise InputError(f"{folder / PARAMETERS}: {error}") from None
    subject.load(folder)
