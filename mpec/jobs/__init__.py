"""The work of each command, from a run file to a result folder.

The jobs run their tasks in a `Pool`, which is public as `mpec.Pool`.
"""

from workpool import Pool as Pool
from workpool import PoolError as PoolError
