"""`mpec solve` and `mpec estimate`: from a run file to a result folder."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from mpec.display import Displayed
from mpec.equilibrium.model import Model, assign
from mpec.equilibrium.solution import Solution, Status
from mpec.equilibrium.solve import solve
from mpec.errors import InputError, SolveError
from mpec.estimation.estimator import Estimator
from mpec.files.folders import check_target
from mpec.files.run_file import Run
from mpec.jobs import derived
from mpec.jobs.checkpoints import Progress
from mpec.jobs.inference import Inference, check_wishes, follow_up, search
from mpec.jobs.resuming import opening
from mpec.jobs.stored import read_estimates
from mpec.jobs.subjects import build_subject
from mpec.jobs.writing import write_solution
from mpec.study.subject import PLACES, Subject, input_files
from mpec.study.targets import RunTargets, read_targets, simulated_targets
from workpool import Pool, PoolError

HISTORY = "history.csv"


@dataclass(frozen=True)
class RunResult(Displayed):
    """`solution` is an `Estimate` after estimation. `truth` is known only in a simulated run.

    `notes` are all that qualifies the result: the model's, the estimate's and the bootstrap's.
    """

    solution: Solution
    places: pd.DataFrame = field(repr=False)
    model: Model = field(repr=False)
    truth: pd.Series | None = field(default=None, repr=False)
    inference: Inference | None = field(default=None, repr=False)
    notes: tuple[str, ...] = ()


def solve_run(
    run: Run,
    out: str | Path | None = None,
    *,
    cache: str | Path | None = None,
    pool: Pool | None = None,
) -> RunResult:
    """Solve a run's model, and write the folder `out` if one is given.

    Raises `SolveError` if there is no solution to trust, after writing the last iterate.
    """
    if run.earlier and (estimates := read_estimates(run.earlier)):
        raise InputError(
            f"{run.earlier} holds {len(estimates)} estimates, and its equilibrium is already in "
            "places.csv. To solve at other values, put them under [parameters] in a run file."
        )
    if out is not None:
        check_target(Path(out))
    return _solved(build_subject(run, cache, pool), out)


def _solved(subject: Subject, out: str | Path | None) -> RunResult:
    try:
        with subject.blamed():
            solution = solve(subject.model)
    except SolveError as error:
        solution = error.result
    tables = _tables_at(solution, subject)
    if out is not None:
        write_solution(Path(out), subject, solution, tables, input_files(subject))
    if solution.status != Status.CONVERGED:
        raise SolveError(solution)
    return RunResult(solution, tables[PLACES], subject.model, notes=subject.notes)


def estimate_run(
    run: Run,
    out: str | Path | None = None,
    *,
    cache: str | Path | None = None,
    pool: Pool | None = None,
) -> RunResult:
    """Estimate a run's model, and write the folder `out` if one is given.

    A run loaded from a result folder resumes from that folder's last iterate. With `out`, a call
    that was stopped goes on from its checkpoint when it is repeated. Raises `SolveError` if there
    is no estimate to trust, after writing the last iterate.
    """
    if out is not None:
        check_target(out := Path(out))
    targets, wishes = read_targets(run), run.settings.estimation
    subject = build_subject(run, cache, pool, to_estimate=True)
    study = subject.study
    if not (targets.any_with(study) or study.model.parameters):
        subject.notes += ("The model has no parameters to estimate, so it is only solved.",)
        return _solved(subject, out)
    targets, truth = _completed(targets, subject)
    inputs = input_files(subject, targets) if out else {}
    progress = Progress.of(cache, out, inputs) if out else Progress()
    with subject.blamed():
        data = targets.with_those_of(study)
        check_wishes(wishes, subject.model, data)
    options = wishes.problem()
    options["start"] = opening(subject, progress, cache)
    with subject.blamed():
        estimator = Estimator(subject.model, **data, **options)
        estimate, inference = search(estimator, subject, pool, progress)
    tables = _tables_at(estimate, subject)
    if len(estimate.history):
        tables[HISTORY] = estimate.history

    def keep(inference: Inference) -> RunResult:
        notes = (*subject.notes, *estimate.notes, *inference.notes)
        if out:
            details = derived.record(estimate, truth) | inference.record(run) | {"notes": notes}
            write_solution(out, subject, estimate, tables | inference.tables, inputs, details)
        return RunResult(estimate, tables[PLACES], subject.model, truth, inference, notes)

    # Before the long jobs, so that stopping one of them does not lose the estimate.
    result = keep(inference)
    while inference.unfinished:
        try:
            with subject.blamed():
                inference = follow_up(estimate, inference, subject, pool, progress)
        except (KeyboardInterrupt, InputError, PoolError) as error:
            if out:
                error.add_note(f"The estimate is in {out}, without its {inference.unfinished[0]}.")
            raise
        result = keep(inference)
    if estimate.status != Status.INTERRUPTED:
        progress.clear()
    if estimate.status != Status.CONVERGED:
        raise SolveError(estimate)
    return result


def _completed(targets: RunTargets, subject: Subject) -> tuple[RunTargets, pd.Series | None]:
    """The targets, drawn from the model itself in a simulated run, and then the truth."""
    run, study = subject.run, subject.study
    if targets.any_with(study):
        return targets, None
    if run.settings.simulation is None:
        raise InputError(
            f"{run.path} has no targets to estimate from. Give them under [moments], or use "
            "`mpec solve` for the equilibrium at the given parameters."
        )
    return simulated_targets(run, study.model), pd.Series(study.model.parameter_values())


def _tables_at(solution: Solution, subject: Subject) -> dict[str, pd.DataFrame]:
    # After a failure the model is back at its start, and the folder must hold the last iterate.
    model = subject.model
    families = {id(family := leaf.parent_component()): family for leaf in model.variables()}
    named = {family.name: family for family in families.values()}
    for name, index, value in solution.variables.itertuples(index=False):
        assign(named[name][index], value)
    for name, value in solution.parameter_values.items():
        assign(model.parameters[name], value)
    return subject.tables()
