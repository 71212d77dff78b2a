"""`mpec solve`: from a run file to the folder of its equilibrium."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from mpec.audit.findings import Audit
from mpec.display import Displayed
from mpec.equilibrium.dimensions import ByPlace
from mpec.equilibrium.model import Model, assign
from mpec.equilibrium.solution import Solution, Status
from mpec.equilibrium.solve import solve
from mpec.errors import InputError, SolveError
from mpec.files.folders import check_target
from mpec.files.run_file import Run
from mpec.jobs.inference import Inference
from mpec.jobs.result_folder import Stored, read_estimates, write_solution
from mpec.jobs.verdict import record_verdict
from mpec.jobs.verification import audit_stored
from mpec.study.starts import advice_for_solve
from mpec.study.subject import PLACES, Subject, input_files
from mpec.study.validation import validation_tables
from workpool import Pool


@dataclass(frozen=True)
class RunResult(ByPlace, Displayed):
    """What solving or estimating a run gives.

    Attributes:
        solution: An `Estimate` after estimation.
        places: The model's outcomes by id, as in places.csv.
        model: The model, which holds the solution.
        truth: The parameters that a simulated run drew its targets from.
        inference: What was learnt beyond the estimate; None after a solve.
        notes: All that qualifies the result: the model's, the estimate's and the bootstrap's.
        audit: That of the folder, with the verdict and its cautions; None if none was written.
    """

    solution: Solution
    places: pd.DataFrame = field(repr=False)
    model: Model = field(repr=False)
    truth: pd.Series | None = field(default=None, repr=False)
    inference: Inference | None = field(default=None, repr=False)
    notes: tuple[str, ...] = ()
    audit: Audit | None = field(default=None, repr=False)


def solve_run(
    run: Run,
    out: str | Path | None = None,
    *,
    cache: str | Path | None = None,
    pool: Pool | None = None,
) -> RunResult:
    """Solve a run's model at its `[parameters]`, and give the solution.

    Raises `SolveError` if there is no solution to trust, after writing the last iterate.

    Args:
        run: From `load_run`.
        out: A result folder to write.
        cache: Where distances and checkpoints are kept; by default MPEC_CACHE, or the user's cache.
        pool: The workers for whatever runs in parallel.
    """
    if run.earlier and (estimates := read_estimates(run.earlier)):
        raise InputError(
            f"{run.earlier} holds {len(estimates)} estimates, and its equilibrium is already in "
            "places.csv. To solve at other values, put them under [parameters] in a run file."
        )
    if out is not None:
        check_target(Path(out))
    return solve_subject(Subject(run, cache, pool), out)


def solve_subject(subject: Subject, out: str | Path | None) -> RunResult:
    """Solve a model that is already built, as `solve_run` does."""
    try:
        with subject.blamed():
            solution = solve(subject.model)
    except SolveError as error:
        solution = error.result
        if solution.status != Status.INTERRUPTED and (advice := advice_for_solve(subject)):
            solution = replace(solution, message=f"{solution.message} {advice}")
    tables = tables_at(solution, subject)
    if out is not None:
        write_solution(Path(out), subject, solution, tables, input_files(subject))
    if solution.status != Status.CONVERGED:
        raise SolveError(solution)
    result = RunResult(solution, tables[PLACES], subject.model, notes=subject.notes)
    if out is None:
        return result
    folder = Path(out)
    audit = record_verdict(folder, lambda record: audit_stored(Stored(folder, record, subject, {})))
    return replace(result, audit=audit)


def tables_at(solution: Solution, subject: Subject) -> dict[str, pd.DataFrame]:
    """Put a solution into the model, and give the model's tables by file."""
    # After a failure the model is back at its start, and the folder must hold the last iterate.
    model = subject.model
    families = {id(family := leaf.parent_component()): family for leaf in model.variables()}
    named = {family.name: family for family in families.values()}
    for name, index, value in solution.variables.itertuples(index=False):
        assign(named[name][index], value)
    for name, value in solution.parameter_values.items():
        assign(model.parameters[name], value)
    return subject.tables() | validation_tables(subject.comparisons())
