"""Open a result folder for further work: its model, its estimate and the estimate's variance."""

from dataclasses import replace
from pathlib import Path

from mpec.algebra import evaluate
from mpec.audit.structure import objectives_of
from mpec.equilibrium.solution import Solution, Status, conclude
from mpec.equilibrium.system import System
from mpec.errors import InputError
from mpec.estimation.result import Estimate
from mpec.files.results import read_record
from mpec.jobs.claims import bootstrap_findings, evaluated, objective_finding, stored_bootstrap
from mpec.jobs.stored import Stored, open_result
from mpec.study.lab import StoredResult


def load_result(
    folder: str | Path, *, cache: str | Path | None = None, trust_code: bool = False
) -> StoredResult:
    """Rebuild a result folder's model at its stored solution, with no search.

    Raises `InputError` if the run did not converge, or if its tables no longer solve the model or
    give the recorded objective. `audit_folder` checks much more.

    Args:
        trust_code: Run the folder's model file, although this user has not run it before.
    """
    record = read_record(folder := Path(folder))
    if record.get("status") != Status.CONVERGED:
        raise InputError(
            f"{folder} holds no result to build on: its run ended as {record.get('status')}. "
            f"{record.get('message', '')}"
        )
    stored = open_result(folder, cache, trust_code)
    solution = evaluated(stored) if stored.estimates else _solved(stored)
    if solution.status != Status.CONVERGED:
        raise _changed(folder, solution.message)
    drawn = None
    if isinstance(solution, Estimate):
        drawn = stored_bootstrap(stored, solution)
        findings = [objective_finding(record, solution), *bootstrap_findings(stored, drawn)]
        # Too few converged draws are a fact of the result, and no sign of a change.
        for finding in findings:
            if finding.passed is False and finding.name != "bootstrap":
                raise _changed(folder, f"{finding.name}: {finding.detail}")
        # Only the search knew what held it back.
        solution = replace(
            solution,
            binding=tuple(record.get("binding", ())),
            stability_binds=bool(record.get("stability_binds")),
            steps=record.get("steps", 0),
        )
    solution = replace(solution, message=record.get("message", ""))
    return StoredResult(folder, record, stored.subject, solution, drawn)


def _solved(stored: Stored) -> Solution:
    model = stored.subject.model
    with stored.subject.blamed():
        system = System(model)
        solution = conclude(system, system.present_point())
        values = evaluate([goal.expr for goal in objectives_of(model)])
    return replace(solution, objective=float(values[0])) if len(values) else solution


def _changed(folder: Path, cause: str) -> InputError:
    return InputError(
        f"The tables in {folder} no longer agree with its run. {cause} Restore them, or run it "
        f"again; `mpec audit {folder}` says more."
    )
