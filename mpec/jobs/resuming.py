"""Go on from a result folder, or from the checkpoint of a command that was stopped."""

import logging
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpec.equilibrium.model import assign
from mpec.equilibrium.names import label
from mpec.equilibrium.residuals import TOLERANCE
from mpec.equilibrium.solution import Status
from mpec.equilibrium.solve import solve
from mpec.errors import SolveError
from mpec.files.results import disagreement, read_record
from mpec.jobs.checkpoints import Progress
from mpec.jobs.stored import load_solution, read_estimates, stored_run
from mpec.jobs.subjects import build_subject
from mpec.study.subject import Subject

log = logging.getLogger(__name__)

SAME_EQUILIBRIUM = 1e-4


def opening(subject: Subject, progress: Progress, cache: str | Path | None) -> dict[str, float]:
    """The starting parameters. The model's unknowns are left at their starting values.

    A folder whose later jobs are unfinished starts as the stopped command did, as the searches
    know their checkpoints by their start.
    """
    run = subject.run
    unfinished = run.earlier and read_record(run.earlier).get("unfinished")
    if unfinished and (kept := progress.load("opening")):
        for name, leaf in _variables(subject).items():
            assign(leaf, kept["values"].get(name, leaf.value))
        return kept["start"]
    start = run.settings.estimation.start
    if run.earlier:
        start = resumed_start(subject, run.earlier, cache)
    values = {name: leaf.value for name, leaf in _variables(subject).items()}
    numbers = {name: value if value is None else float(value) for name, value in values.items()}
    progress.store("opening", {"start": start, "values": numbers})
    return start


def resumed_start(subject: Subject, folder: Path, cache: str | Path | None) -> dict[str, float]:
    """The stored estimates, if they lead to the stored equilibrium.

    An entry of `start` that the user has changed since takes precedence.
    """
    run, model = subject.run, subject.model
    start, before = run.settings.estimation.start, stored_run(folder, run.trusted)
    estimates = read_estimates(folder)
    if model.motion:
        # Only a run whose model has been changed since needs the stored one built too.
        beside = {"description", "moments", "estimation"}
        same = before.settings.model_dump(exclude=beside) == run.settings.model_dump(exclude=beside)
        if not _is_reached(subject if same else build_subject(before, cache), folder, estimates):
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
    return not any(disagreement(folder / name, reached[name], SAME_EQUILIBRIUM) for name in reached)


def _held_its_equations(folder: Path) -> bool:
    record = read_record(folder)
    residual = record.get("max_residual")
    # The residual is in the equations' own units, which may be large.
    is_small = isinstance(residual, int | float) and residual < TOLERANCE
    return is_small or record.get("status") == Status.CONVERGED


def _variables(subject: Subject) -> dict[str, Any]:
    leaves = subject.model.variables()
    return {label(leaf): leaf for leaf in leaves if not leaf.fixed}
