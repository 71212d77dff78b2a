"""Keep the BLAS libraries from fighting over the cores."""

import os
from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


def sharing_cores() -> AbstractContextManager[object]:
    """Within this block no BLAS uses more than half the cores.

    NumPy and SciPy each bring their own, and one's idle threads spin while the other works.
    """
    libraries = _libraries()
    present = [library["num_threads"] for library in libraries.info()]
    return libraries.limit(limits=min([max(1, (os.cpu_count() or 1) // 2), *present]))


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
