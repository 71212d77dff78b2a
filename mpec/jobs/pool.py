"""The workers that the jobs take, which are public as `mpec.Pool`.

The stub of public names can import only from within mpec.
"""

from workpool import Pool as Pool
from workpool import PoolError as PoolError
