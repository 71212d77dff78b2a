"""`mpec solve` and `mpec estimate`: from a run file to a result folder."""

import logging
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from mpec.algebra import evaluate
from mpec.equilibrium.model import Model, assign
from mpec.equilibrium.solution import Solution, Status
from mpec.equilibrium.solve import solve
from mpec.errors import InputError, SolveError
from mpec.estimation.estimate import estimate
from mpec.estimation.result import Estimate
from mpec.files.folders import RESULT, check_target
from mpec.files.results import keep_if_converged, write_result
from mpec.files.run_file import Run
from mpec.files.tables import csv_text
from mpec.jobs.inputs import read_economy, read_targets, stored_inputs
from mpec.jobs.stored import disagreement, open_result
from mpec.models.cities import Economy, build, outcomes
from mpec.models.cities.moments import table_three

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunResult:
    """`solution` is an `Estimate` after estimation. `truth` is known only in a simulated run."""

    solution: Solution
    places: pd.DataFrame = field(repr=False)
    model: Model = field(repr=False)
    truth: pd.Series | None = field(default=None, repr=False)


def solve_run(
    run: Run, out: str | Path | None = None, *, cache: str | Path | None = None
) -> RunResult:
    """Solve a run's model, and write the folder `out` if one is given.

    Raises `SolveError` if there is no solution to trust, after writing the last iterate.
    """
    economy, model = _prepare(run, out, cache)
    if run.earlier and (estimates := open_result(run.earlier).estimates):
        raise InputError(
            f"{run.earlier} holds {len(estimates)} estimates, and its equilibrium is already in "
            "places.csv. To solve at other values, put them under [parameters] in a run file."
        )
    try:
        solution = solve(model)
    except SolveError as error:
        solution = error.result
    return _conclude(run, out, economy, _with_places(solution, model, economy), {})


def estimate_run(
    run: Run, out: str | Path | None = None, *, cache: str | Path | None = None
) -> RunResult:
    """Estimate a run's model, and write the folder `out` if one is given.

    A run loaded from a result folder resumes from that folder's last iterate. Raises `SolveError`
    if there is no estimate to trust, after writing the last iterate.
    """
    targets, truth = read_targets(run), None
    if not targets and run.settings.simulation is None:
        raise InputError(f"{run.path} has no targets to estimate from. Give them under [moments].")
    economy, model = _prepare(run, out, cache)
    if not targets:
        targets, truth = _simulated_targets(run, model), pd.Series(model.parameter_values())
    options = run.settings.estimation.problem()
    if run.earlier:
        options["start"] = _resumed_start(run.earlier, options["start"])
    try:
        with run.blamed():
            solution: Solution = estimate(model, targets, **options)
    except SolveError as error:
        solution = error.result
    result = _with_places(solution, model, economy, truth)
    return _conclude(run, out, economy, result, targets)


def _prepare(run: Run, out: str | Path | None, cache: str | Path | None) -> tuple[Economy, Model]:
    if out is not None:
        check_target(Path(out))
    economy = read_economy(run, cache)
    log.info("Building the model of %d places", len(economy.places))
    with run.blamed():
        return economy, build(economy, run.settings.parameters)


def _simulated_targets(run: Run, model: Model) -> dict[str, float]:
    log.info("Solving at the true parameters, for the moments to match")
    try:
        solve(model)
    except SolveError as error:
        raise InputError(f"{run.path}: [parameters] cannot be the truth. {error}") from None
    names = table_three(model.moments, run.settings.parameters)
    return dict(zip(names, evaluate([model.moments[name] for name in names]).tolist(), strict=True))


def _resumed_start(folder: Path, start: dict[str, float]) -> dict[str, float]:
    """The stored estimates, if migration leads from them to the stored populations.

    An entry of `start` that the user has changed since takes precedence.
    """
    stored = open_result(folder)
    with suppress(SolveError):
        solve(stored.model)
    reached = outcomes(stored.model, stored.economy)
    if disagreement(stored.places, reached, 1e-4):
        log.warning("Starting afresh, as migration does not lead to the last iterate in %s", folder)
        return start
    return (
        start
        | stored.estimates
        | dict(start.items() - stored.run.settings.estimation.start.items())
    )


def _with_places(
    solution: Solution, model: Model, economy: Economy, truth: pd.Series | None = None
) -> RunResult:
    # After a failure the model is back at its start, and the folder must hold the last iterate.
    for name, index, value in solution.variables.itertuples(index=False):
        assign(model.pyomo.component(name)[index], value)
    return RunResult(solution, outcomes(model, economy), model, truth)


def _conclude(
    run: Run, out: str | Path | None, economy: Economy, result: RunResult, targets: dict[str, float]
) -> RunResult:
    solution = result.solution
    if out is not None:
        if solution.status != Status.CONVERGED:
            keep_if_converged(Path(out))
        tables = {"places.csv": result.places}
        if isinstance(solution, Estimate):
            tables |= {"parameters.csv": solution.parameters, "moments.csv": solution.moments}
        files = {name: csv_text(table.reset_index()) for name, table in tables.items()}
        write_result(
            Path(out), RESULT, _record(run, result), files | stored_inputs(run, economy, targets)
        )
    if solution.status != Status.CONVERGED:
        raise SolveError(solution)
    return result


def _record(run: Run, result: RunResult) -> dict[str, Any]:
    solution, simulation = result.solution, run.settings.simulation
    record: dict[str, Any] = {
        "job": "solve",
        "run": run.name,
        "model": run.settings.model,
        "status": solution.status,
        "message": solution.message,
        "objective": solution.objective,
        "max_residual": solution.max_residual,
        "stable": solution.stable,
        "stability": solution.stability and asdict(solution.stability),
    }
    if isinstance(solution, Estimate):
        record |= {
            "job": "estimate",
            "mean_gap": solution.mean_gap,
            "stability_binds": solution.stability_binds,
            "binding": solution.binding,
            "steps": solution.steps,
            "resumed": run.earlier is not None,
            "optimality": solution.optimality and asdict(solution.optimality),
        }
        if result.truth is not None:
            record["truth"] = result.truth[solution.parameters.index].to_dict()
    settings = run.settings.model_dump(exclude_unset=True, by_alias=True)
    return record | {"seed": simulation and simulation.seed, "settings": settings}
