"""Run a named experiment on a result folder, and audit one by running it again."""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from mpec.audit.findings import Audit, Finding
from mpec.display import Displayed
from mpec.equilibrium.solution import Status
from mpec.errors import InputError, SolveError
from mpec.experiments.results import Bundle, Experiment, Result
from mpec.files.results import disagreement, read_record
from mpec.files.run_file import is_in_result
from mpec.files.sources import data_folder
from mpec.files.tables import file_name
from mpec.jobs.checkpoints import Progress
from mpec.jobs.experiments import folder as stored
from mpec.jobs.experiments.definition import define, written_experiments
from mpec.jobs.experiments.digest import digest
from mpec.jobs.experiments.written import carry_out
from mpec.jobs.loading import load_result
from mpec.jobs.stored import stored_run
from mpec.jobs.subjects import build_subject
from mpec.study.lab import Definition, Lab, StoredResult
from workpool import Pool

# Results on another machine, or at another step of a search, differ by less than this.
AGREEMENT, FLOOR = 1e-5, 1e-2


@dataclass(frozen=True)
class ExperimentResult(Displayed):
    """What an experiment's folder holds. `tables` are by file, and `totals` are the headlines."""

    name: str
    description: str
    status: Status
    message: str
    totals: dict[str, float]
    notes: tuple[str, ...]
    tables: dict[str, pd.DataFrame] = field(repr=False)
    audit: Audit = field(repr=False)

    @property
    def places(self) -> pd.DataFrame:
        return self.tables["places.csv"]


def default_out(folder: str | Path, name: str) -> Path:
    return Path(folder, "experiments", file_name(name))


def list_experiments(
    folder: str | Path,
    *,
    file: str | Path | None = None,
    cache: str | Path | None = None,
    trust_code: bool = False,
) -> dict[str, str]:
    """The description of each experiment that can be run on a result folder, by name."""
    _require_baseline(Path(folder))
    run = stored_run(Path(folder), trust_code)
    own = build_subject(run, cache).study.experiments
    written = written_experiments(run, Path(file) if file else None)
    found = {name: _description(each) for name, each in own.items()}
    return found | {name: entry.get("description", "") for name, (_, entry) in written.items()}


def run_experiment(
    folder: str | Path,
    name: str,
    out: str | Path | None = None,
    *,
    file: str | Path | None = None,
    overrides: Mapping[str, Any] | Iterable[str] = (),
    data: str | Path | None = None,
    cache: str | Path | None = None,
    pool: Pool | None = None,
    trust_code: bool = False,
) -> ExperimentResult:
    """Run an experiment from a result folder, and write the folder `out` if one is given.

    Raises `SolveError` if there is no counterfactual to trust, after writing where it stopped.

    Args:
        name: One that the model defines, or one under `[experiments]` in the run or in `file`.
        overrides: Of the experiment's entries. Under a new name, they define an experiment.
    """
    _require_baseline(folder := Path(folder))
    if out is not None:
        stored.check_out(out := Path(out))
    result = load_result(folder, cache=cache, trust_code=trust_code)
    own, file = result.subject.study.experiments, Path(file) if file else None
    definition = define(name, replace(result.run, data=data_folder(data)), own, file, overrides)
    if not is_in_result(definition.source.path):  # The user has written this one themselves.
        definition = replace(definition, source=replace(definition.source, trusted=True))
    progress = Progress.of(cache, out, stored.baseline_files(folder)) if out else Progress()
    lab = Lab(result, definition, cache, pool, progress.folder)
    entry = definition.settings.model_dump(exclude_unset=True, exclude_none=True)
    returned, error = _attempt(lab, entry)
    if error is None:
        lab.require_all_read()
    only_tables = isinstance(returned, Bundle) and not returned.results
    on_intervals = [] if only_tables else _on_intervals(result, definition)
    found = digest(returned, [*lab.inputs.notes, *on_intervals])
    use = definition.settings.use
    description = definition.settings.description or (_description(own[use]) if use else "")
    if out:
        entries, files = lab.stored()
        entry = {key: entry[key] for key in entry if key not in ("tables", "files")} | entries
        record = {"name": name, "description": description, "model": result.record.get("model")}
        stored.write_experiment(out, folder, record, found, entry, files)
    progress.clear()
    if error:
        raise error
    tables = {file: each.table for file, each in found.tables.items()}
    summary = found.status, found.message, found.totals, tuple(found.notes)
    return ExperimentResult(name, description, *summary, tables, _audit(found.findings))


def audit_experiment(
    folder: Path, *, cache: str | Path | None = None, trust_code: bool = False
) -> Audit:
    """Run it again from the baseline that the folder holds, and compare every table."""
    record = read_record(folder)
    result = load_result(folder / stored.BASELINE, cache=cache, trust_code=trust_code)
    own, file = result.subject.study.experiments, folder / stored.DEFINITION
    definition = define(str(record.get("name")), result.run, own, file, ())
    findings = []
    if definition.settings.intervals == "bootstrap":
        without = definition.settings.model_copy(update={"intervals": "none"})
        definition = replace(definition, settings=without)
        findings.append(Finding("intervals", None, "Not checked: they are by the bootstrap."))
    entry = definition.settings.model_dump(exclude_unset=True, exclude_none=True)
    found = digest(_attempt(Lab(result, definition, cache, None, None), entry)[0], [])
    findings += [_table_finding(folder / name, table) for name, (_, table) in found.tables.items()]
    claimed = pd.Series(record.get("totals"), dtype=float).reindex(list(found.totals))
    due = pd.Series(found.totals, dtype=float)
    is_off = ~((claimed - due).abs() <= AGREEMENT * due.abs().clip(lower=FLOOR)) & due.notna()
    wrong = [*claimed.index[is_off], *["the status"] * (record.get("status") != found.status)]
    detail = f"It is wrong about {wrong[0]}." if wrong else "It agrees."
    return _audit([*found.findings, *findings, Finding("result.json", not wrong, detail)])


def _table_finding(path: Path, table: pd.DataFrame) -> Finding:
    if not (fault := disagreement(path, table, AGREEMENT, FLOOR)):
        return Finding(path.name, True, "It agrees.")
    has_no_base = table.filter(like="pct").isna().any(axis=None)
    if has_no_base and not disagreement(path, table, AGREEMENT, FLOOR, only_numbers=True):
        # Version 0.1.0 gave a percentage of a baseline that is zero but for rounding.
        return Finding(path.name, None, f"{fault}: a percentage of zero means nothing.")
    return Finding(path.name, False, f"{fault}.")


def _attempt(lab: Lab, entry: dict[str, Any]) -> tuple[Bundle | Result, SolveError | None]:
    subject, use = lab.result.subject, lab.settings.use
    with subject.running_code():
        try:
            return subject.study.experiments[use](lab) if use else carry_out(lab, entry), None
        except SolveError as error:
            if not isinstance(error.result, Experiment):
                raise
            return error.result, error


def _require_baseline(folder: Path) -> None:
    if read_record(folder).get("job") == stored.JOB:
        raise InputError(
            f"{folder} holds an experiment. Name the folder of an estimate or a solve, such as "
            f"{folder / stored.BASELINE}."
        )


def _on_intervals(result: StoredResult, definition: Definition) -> list[str]:
    estimate, intervals = result.estimate, definition.settings.intervals
    if estimate is None or intervals == "none":
        return []
    if result.covariance is None and intervals == "delta":
        return ["There are no intervals, as the estimate has no covariance."]
    limits = ["The intervals take the limits that bind the estimate as known."]
    return limits * bool(estimate.binding)


def _description(function: Any) -> str:
    return " ".join((inspect.getdoc(function) or "").split("\n\n")[0].split())


def _audit(findings: list[Finding]) -> Audit:
    no_residuals = pd.DataFrame(columns=["equation", "index", "residual", "passed"])
    return Audit(tuple(findings), no_residuals, None, (), evaluated=False)
