"""Go on from a result folder, or from the checkpoint of a command that was stopped."""

import hashlib
import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from mpec.equilibrium.residuals import TOLERANCE
from mpec.equilibrium.solve import solve
from mpec.errors import SolveError
from mpec.files.cache import cache_folder
from mpec.files.readback import disagreement
from mpec.files.results import read_record
from mpec.jobs.stored import load_solution, read_estimates, stored_run
from mpec.jobs.subjects import Subject, build_subject

log = logging.getLogger(__name__)

SAME_EQUILIBRIUM = 1e-4


def checkpoint_folder(
    cache: str | Path | None, out: Path, inputs: Mapping[str, str | bytes]
) -> Path:
    """One for each command, so that one that finishes can remove its own."""
    digest = hashlib.sha256(bytes(out.resolve()))
    for name, content in sorted(inputs.items()):
        digest.update(name.encode() + (content.encode() if isinstance(content, str) else content))
    folder = cache_folder(cache) / "checkpoints" / digest.hexdigest()[:24]
    if any(folder.glob("*")):
        log.warning("This command was stopped before, and goes on from its checkpoint")
    return folder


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
    residual = read_record(folder).get("max_residual")
    return isinstance(residual, int | float) and residual < TOLERANCE
