"""What an engine offers, and how one is run from every site."""

import logging
from collections.abc import Callable
from typing import Literal, Protocol

import numpy as np
from joblib import Parallel, delayed

from geography.cache import Entry
from geography.grid import Floats

log = logging.getLogger(__name__)

EngineName = Literal["auto", "marching", "lattice", "network"]

# Below this much work in all, starting other processes costs more than it saves.
PARALLEL_WORK = 10_000_000
# An engine travels to a process once for each batch of origins, of about this much work.
BATCH_WORK = 2_000_000
# So that the workers of a killed run soon end by themselves.
IDLE_SECONDS = 15


class Engine(Protocol):
    # For one origin, as the number of cells that fast marching covers in the same time.
    work: int

    def from_origin(self, origin: int) -> Floats:
        """The distance to every site; infinite where there is no way."""


def all_pairs(
    mode: str, count: int, engine: Callable[[], Engine], entry: Entry, workers: int
) -> Floats:
    """Distances as [destination, origin]. Finished origins are kept in `entry`, and not redone."""
    columns = {origin: entry.load(origin) for origin in range(count)}
    pending = [origin for origin, column in columns.items() if column is None]
    if pending:
        ready, done = engine(), count - len(pending)
        size = max(1, min(BATCH_WORK // ready.work, count // 8))
        batches = [pending[first : first + size] for first in range(0, len(pending), size)]
        workers = workers if ready.work * len(pending) > PARALLEL_WORK else 1
        # Processes, because scikit-fmm and SciPy's Dijkstra hold the GIL.
        parallel = Parallel(
            workers,
            return_as="generator",
            batch_size=1,
            mmap_mode="c",
            idle_worker_timeout=IDLE_SECONDS,
        )
        for finished in parallel(delayed(_run)(ready, batch) for batch in batches):
            for origin, column in finished.items():
                entry.store(column, origin)
            columns |= finished
            before, done = done, done + len(finished)
            parts = int(np.clip(ready.work * count // BATCH_WORK, 2, 100))
            if parts * done // count > parts * before // count:
                log.info("Measuring by %s: %d of %d places", mode, done, count)
    matrix = np.array(list(columns.values())).T
    np.fill_diagonal(matrix, 0)
    return matrix


def _run(engine: Engine, origins: list[int]) -> dict[int, Floats]:
    return {origin: engine.from_origin(origin) for origin in origins}
