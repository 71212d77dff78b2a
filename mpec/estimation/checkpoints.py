"""Work that is kept on disk as it is done, so that it can be resumed.

A *checkpoint* is found by its *marks*: all that determines the work. `gather` runs many searches on
a pool of workers, and keeps the outcome of each in one.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from mpec.arrays import Floats
from mpec.equilibrium.solution import Status
from mpec.equilibrium.system import System
from mpec.solvers.continuation import perturbed
from mpec.version import __version__
from workpool import Pool
from workpool.store import KeyedStore, fingerprint

log = logging.getLogger(__name__)

SEARCH_LOGS = (
    *("mpec.estimation.search", "mpec.estimation.initialisation", "mpec.estimation.simultaneous"),
    *("mpec.equilibrium.solve", "mpec.solvers.progress"),
)


class Checkpoint(KeyedStore):
    """The records of the work that has these `marks`, in a folder of their own within `folder`."""

    def __init__(self, folder: Path | str | None, *marks: Any) -> None:
        own = None if folder is None else Path(folder, fingerprint(__version__, *marks))
        super().__init__(own, f"No checkpoint is kept in {folder}")


def system_marks(system: System, point: Floats) -> list[Any]:
    """A system's marks. A model has no text to hash, so they hold its rows at a `probe`."""
    motion, values = system.motion, system.at(probe(system, point)).values
    limits = system.lower, system.upper, system.rows.upper
    return [system.free, motion and motion.start, point, values, *limits]


def probe(system: System, point: Floats) -> Floats:
    """A point near `point` that has none of its symmetries."""
    return perturbed(point, system.scale(point) / 1000)


class Outcome(NamedTuple):
    """How one search ended. It was `held` if the need for stability or reach held it back."""

    point: Floats
    objective: float
    status: Status
    message: str
    held: bool = False


def gather(
    task: Callable[[Any, Any], Outcome],
    shared: Any,
    items: Sequence[Any],
    pool: Pool | None,
    checkpoint: Checkpoint,
    what: str,
) -> list[Outcome]:
    """The outcome of each item. Each is kept as it finishes, and is then never redone."""
    found = {}
    for number in range(len(items)):
        if kept := checkpoint.load(str(number)):
            point, objective, status, message, held = (kept[name] for name in Outcome._fields)
            found[number] = Outcome(
                point, float(objective), Status(str(status)), str(message), bool(held)
            )
    if found:
        log.info("Going on from a checkpoint with %s of the %s done", len(found), what)
    pending = [number for number in range(len(items)) if number not in found]
    with nullcontext(pool) if pool else Pool() as workers:
        for at, outcome in workers.map(task, shared, [items[number] for number in pending]):
            found[pending[at]] = outcome
            checkpoint.store(str(pending[at]), **outcome._asdict())
            log.info("%d of %d %s are done", len(found), len(items), what)
    return [found[number] for number in range(len(items))]


@contextmanager
def quietly() -> Iterator[None]:
    """Keep the steps of one search among many out of the log."""

    def is_warning(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    loggers = [logging.getLogger(name) for name in SEARCH_LOGS]
    for logger in loggers:
        logger.addFilter(is_warning)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_warning)
