"""Run independent tasks in this process, in local processes, or on a Dask cluster.

    with Pool() as pool:
        results = dict(pool.map(task, shared, items))

Dask is imported only when other processes are needed.
"""

from workpool.errors import PoolError
from workpool.pool import Pool, cores

__all__ = ["Pool", "PoolError", "cores"]
