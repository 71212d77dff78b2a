"""`mpec estimate`: from a run file to the folder of its estimate, resuming if it can."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from mpec.equilibrium.model import assign
from mpec.equilibrium.names import label
from mpec.equilibrium.residuals import RESIDUAL_TOLERANCE
from mpec.equilibrium.solution import Status
from mpec.equilibrium.solve import solve
from mpec.errors import InputError, SolveError
from mpec.estimation.estimator import Estimator
from mpec.files.folders import check_target
from mpec.files.results import disagreement, read_record
from mpec.files.run_file import Run
from mpec.jobs.checkpoints import Progress
from mpec.jobs.inference import Inference, check_estimation, estimate_record, follow_up, search
from mpec.jobs.result_folder import (
    load_solution,
    open_result,
    read_estimates,
    stored_run,
    write_solution,
)
from mpec.jobs.solve import RunResult, solve_subject, tables_at
from mpec.jobs.verdict import record_verdict
from mpec.jobs.verification import audit_stored
from mpec.study.starts import advice_for_estimate, advice_for_solve, start_from_data
from mpec.study.subject import PLACES, Subject, input_files
from mpec.study.targets import RunTargets, read_targets, simulated_targets
from workpool import Pool, PoolError

log = logging.getLogger(__name__)

HISTORY = "history.csv"
# Solutions whose tables are within this relative distance are the same equilibrium.
SAME_EQUILIBRIUM = 1e-4


def estimate_run(
    run: Run,
    out: str | Path | None = None,
    *,
    cache: str | Path | None = None,
    pool: Pool | None = None,
) -> RunResult:
    """Estimate a `run`'s model, with all the inference that it asks for, and give the result.

    `out`, `cache` and `pool` are as for `solve_run`. With `out`, a call that was stopped goes on
    when it is repeated, and ends with the audit of the folder. A run that was loaded from a result
    folder resumes from its last iterate.
    Raises `SolveError` if there is no estimate to trust, after writing the last iterate.
    """
    out = None if out is None else Path(out)
    if out:
        check_target(out)
    targets = read_targets(run)  # First, as a build may take minutes.
    return estimate_subject(Subject(run, cache, pool, to_estimate=True), targets, out)


def estimate_subject(subject: Subject, targets: RunTargets, out: Path | None) -> RunResult:
    """Estimate a model that is already built, on its run's `targets`, as `estimate_run` does."""
    run, study, cache, pool = subject.run, subject.study, subject.inputs.cache, subject.inputs.pool
    estimation = run.settings.estimation
    if not (targets.any_with(study) or study.model.parameters):
        subject.notes += ("The model has no parameters to estimate, so it is only solved.",)
        return solve_subject(subject, out)
    is_exact = start_from_data(subject, targets)
    targets, truth = _completed(targets, subject)
    inputs = input_files(subject, targets) if out else {}
    progress = Progress.of(cache, out, inputs) if out else Progress()
    with subject.blamed():
        data = targets.with_those_of(study)
        check_estimation(estimation, subject.model, data)
    options = estimation.problem()
    if not is_exact:  # A stored estimate could be no better.
        options["start"] = _starting_values(subject, progress, cache)
    with subject.blamed():
        estimator = Estimator(subject.model, **data, **options)
        estimate, inference = search(estimator, subject, pool, progress)
    if estimate.status not in (Status.CONVERGED, Status.INTERRUPTED):
        advice = advice_for_estimate(subject, targets)
        estimate = replace(estimate, message=f"{estimate.message} {advice}".strip())
    tables = tables_at(estimate, subject)
    if len(estimate.history):
        tables[HISTORY] = estimate.history

    def written(inference: Inference) -> RunResult:
        notes = (*subject.notes, *estimate.notes, *inference.notes)
        if out:
            details = estimate_record(estimate, truth) | inference.record(run) | {"notes": notes}
            write_solution(out, subject, estimate, tables | inference.tables, inputs, details)
        return RunResult(estimate, tables[PLACES], subject.model, truth, inference, notes)

    # Before the long jobs, so that stopping one of them does not lose the estimate.
    result = written(inference)
    while inference.unfinished:
        try:
            with subject.blamed():
                inference = follow_up(estimate, inference, subject, pool, progress)
        except (KeyboardInterrupt, InputError, PoolError) as error:
            if out:
                error.add_note(f"The estimate is in {out}, without its {inference.unfinished[0]}.")
            raise
        result = written(inference)
    if estimate.status != Status.INTERRUPTED:
        progress.clear()
    if estimate.status != Status.CONVERGED:
        raise SolveError(estimate)
    return _audited(result, subject, out, cache) if out else result


def _audited(result: RunResult, subject: Subject, out: Path, cache: str | Path | None) -> RunResult:
    log.info("Auditing %s", out)
    try:  # Its code has just run, so it needs no further consent.
        with subject.model.restored():
            audit = record_verdict(
                out, lambda _: audit_stored(open_result(out, cache, True, built=subject))
            )
    except InputError as error:
        log.warning("The estimate has no verdict, as %s could not be audited. %s", out, error)
        return result
    return replace(result, audit=audit)


def _completed(targets: RunTargets, subject: Subject) -> tuple[RunTargets, pd.Series | None]:
    """The targets, drawn from the model itself in a simulated run, and then the truth."""
    run, study = subject.run, subject.study
    if targets.any_with(study):
        truth = pd.Series(study.model.parameter_values())
        return targets, truth if subject.inputs.is_simulated else None
    if run.settings.simulation is None:
        raise InputError(
            f"{run.path} has no targets to estimate from. Give them under [moments], or use "
            "`mpec solve` for the equilibrium at the given parameters."
        )
    try:
        return simulated_targets(run, study), pd.Series(study.model.parameter_values())
    except InputError as error:
        raise InputError(f"{error} {advice_for_solve(subject)}".strip()) from None


def _starting_values(
    subject: Subject, progress: Progress, cache: str | Path | None
) -> dict[str, float]:
    """The starting parameters. The model's unknowns are left at their starting values.

    A folder whose later jobs are unfinished starts as the stopped command did, as the searches
    know their checkpoints by their start.
    """
    run = subject.run
    unfinished = run.earlier and read_record(run.earlier).get("unfinished")
    if unfinished and (kept := progress.load("start")):
        for name, leaf in _variables(subject).items():
            assign(leaf, kept["values"].get(name, leaf(exception=False)))
        return kept["start"]
    start = run.settings.estimation.start
    if run.earlier:
        start = _resumed_start(subject, run.earlier, cache)
    values = {name: leaf(exception=False) for name, leaf in _variables(subject).items()}
    numbers = {name: value if value is None else float(value) for name, value in values.items()}
    progress.store("start", {"start": start, "values": numbers})
    return start


def _resumed_start(subject: Subject, folder: Path, cache: str | Path | None) -> dict[str, float]:
    """The stored estimates, if they lead to the stored equilibrium.

    An entry of `start` that the user has changed since takes precedence.
    """
    run, model = subject.run, subject.model
    start, before = run.settings.estimation.start, stored_run(folder, run.trusted)
    estimates = read_estimates(folder)
    if model.motion and not model.inversions:
        # Only a run whose model has been changed since needs the stored one built too.
        beside = {"description", "moments", "estimation"}
        same = before.settings.model_dump(exclude=beside) == run.settings.model_dump(exclude=beside)
        if not _is_reached(subject if same else Subject(before, cache), folder, estimates):
            log.warning(
                "Starting afresh, as the law of motion does not lead to the last iterate in %s",
                folder,
            )
            return start
    elif _held_its_equations(folder):
        subject.load(folder)
    kept = {
        name: value
        for name, value in estimates.items()
        if name in model.parameters and math.isfinite(value)
    }
    return start | kept | dict(start.items() - before.settings.estimation.start.items())


def _is_reached(subject: Subject, folder: Path, estimates: dict[str, float]) -> bool:
    with subject.model.restored():
        load_solution(subject, folder, estimates)
        with suppress(SolveError), subject.blamed():
            solve(subject.model)
        reached = subject.tables()
    floor = RESIDUAL_TOLERANCE / SAME_EQUILIBRIUM  # An outcome may be zero but for rounding.
    return not any(disagreement(folder / x, reached[x], SAME_EQUILIBRIUM, floor) for x in reached)


def _held_its_equations(folder: Path) -> bool:
    record = read_record(folder)
    residual = record.get("max_residual")
    # The residual is in the equations' own units, which may be large.
    is_small = isinstance(residual, int | float) and residual < RESIDUAL_TOLERANCE
    return is_small or record.get("status") == Status.CONVERGED


def _variables(subject: Subject) -> dict[str, Any]:
    return {label(leaf): leaf for leaf in subject.model.unfixed()}
