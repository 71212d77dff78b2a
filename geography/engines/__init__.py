"""The engines that measure least-cost distances between *sites*: places and ferry terminals.

This file says what an engine offers, and runs one from every site.
"""

import logging
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, nullcontext
from typing import Literal, Protocol

import numpy as np

from geography.cache import CacheEntry
from geography.engines.search import Search
from geography.errors import MapError
from geography.maps.grid import Floats
from workpool import Pool, cores

log = logging.getLogger(__name__)

EngineName = Literal["auto", "network", "raster", "marching", "lattice"]

# Below this much work in all, starting other processes costs more than it saves.
PARALLEL_WORK = 10_000_000
# Origins go to a process in batches of about this much work.
BATCH_WORK = 1_000_000
# Progress is reported after about this much.
REPORT_WORK = 2_000_000


class Engine(Protocol):
    """A method that measures from one site to all the others."""

    # For one origin, as the number of cells that fast marching covers in the same time.
    work: int

    def from_origin(self, origin: int) -> Floats:
        """The distance to every site; infinite where there is no way."""


def using(pool: Pool | None, workers: int | None = -1) -> AbstractContextManager[Pool]:
    """The caller's pool, which stays open; or else one of `workers`, which is closed after use."""
    if pool is not None:
        return nullcontext(pool)
    if workers == 0:
        raise MapError("workers cannot be 0. Give a number of processes, or -1 for every core.")
    if workers is None or workers > 0:
        return Pool(workers or 1)
    return Pool(None if workers == -1 else max(1, cores() + 1 + workers))


def all_pairs(
    mode: str, origins: Sequence[int], engine: Callable[[], Engine], entry: CacheEntry, pool: Pool
) -> Floats:
    """Distances as [site, origin]. Finished origins are kept in `entry`, and not redone."""
    columns, count = {int(origin): entry.load(int(origin)) for origin in origins}, len(origins)
    pending = [origin for origin, column in columns.items() if column is None]
    if pending:
        ready, done = engine(), count - len(pending)
        size = max(1, min(BATCH_WORK // ready.work, count // 8))
        if isinstance(ready, Search):
            pending, size = ready.grouped(pending, size)
        batches = [pending[first : first + size] for first in range(0, len(pending), size)]
        with closing(_results(ready, batches, pool)) as results:
            for finished in results:
                for origin, column in finished.items():
                    entry.store(column, origin)
                columns |= finished
                before, done = done, done + len(finished)
                parts = int(np.clip(ready.work * count // REPORT_WORK, 2, 100))
                if parts * done // count > parts * before // count:
                    log.info("Measuring by %s: %d of %d places", mode, done, count)
    matrix = np.array(list(columns.values())).T
    matrix[list(columns), np.arange(count)] = 0
    return matrix


def threads_of(pool: Pool) -> int:
    """How many threads this process may use in place of the workers of `pool`."""
    return min(pool.workers or cores(), cores())


def _results(
    engine: Engine, batches: list[list[int]], pool: Pool
) -> Generator[dict[int, Floats], None, None]:
    if pool.scheduler is None and isinstance(engine, Search):
        threads = ThreadPoolExecutor(threads_of(pool))
        try:
            yield from threads.map(engine.from_origins, batches)
        finally:
            threads.shutdown(cancel_futures=True)
        return
    if pool.scheduler is None and engine.work * sum(map(len, batches)) <= PARALLEL_WORK:
        pool = Pool(1)
    # Processes, because scikit-fmm holds the GIL.
    with closing(pool.map(_run, engine, batches)) as results:
        yield from (finished for _, finished in results)


def _run(engine: Engine, origins: list[int]) -> dict[int, Floats]:
    if isinstance(engine, Search):
        return engine.from_origins(origins)
    return {origin: engine.from_origin(origin) for origin in origins}
