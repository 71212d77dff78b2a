"""Run independent tasks in this process, in local processes, or on a Dask cluster.

    with Pool() as pool:
        results = dict(pool.map(task, shared, items))

`pool` chooses where tasks run: on `local` processes, or on a `cluster`. `tasks` says how one runs
and travels, and `store` keeps finished work on disk. Only a cluster imports Dask.
"""

from workpool.pool import Pool, cores
from workpool.tasks import PoolError

__all__ = ["Pool", "PoolError", "cores"]
