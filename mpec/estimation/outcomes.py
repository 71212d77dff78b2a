"""How one of many searches ended, and how to run many on a pool of workers."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium.residuals import checked_at
from mpec.equilibrium.solution import Status
from mpec.estimation.checkpoints import Checkpoint
from mpec.estimation.search import Search
from workpool import Pool

log = logging.getLogger(__name__)

SEARCH_LOGS = ("mpec.estimation.search", "mpec.estimation.opening", "mpec.equilibrium.solve")


class Outcome(NamedTuple):
    """`held` tells whether the need for a stable, reached equilibrium held the search back."""

    point: Floats
    objective: float
    status: Status
    message: str
    held: bool = False


def outcome_of(search: Search) -> Outcome:
    """Judge where a search ended by the kernels alone, which is far quicker than through Pyomo."""
    problem, point, stopped = search.problem, search.point, search.stopped
    if stopped:
        return Outcome(point, np.nan, stopped.status, str(stopped))
    if failed := checked_at(problem.fit.system, point):
        return Outcome(point, np.nan, Status.INVALID, f"The check {failed}.")
    return Outcome(point, problem.fit.at(point).objective, Status.CONVERGED, "", search.is_held)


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
    with ExitStack() as stack, quietly():
        pool = pool or stack.enter_context(Pool())
        for at, outcome in pool.map(task, shared, [items[number] for number in pending]):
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
