"""What it costs to compare each shipped model with Pyomo, as a share of its solve.

    python -m benchmarks.verification [RUN ...]

Each solve evaluates the kernel and some members at a trial point. The rules are called for those
members once, as the model is built. Times are the least of a few, in CPU seconds.
Building `misallocation` takes some minutes the first time.
"""

import gc
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any
from unittest.mock import patch

from threadpoolctl import threadpool_limits

import mpec
from mpec.algebra.lowering import Lowerings
from mpec.equilibrium.system import System
from mpec.study.subject import Subject

RUNS = (
    *("demo", "china-2005", "bus", "gravity", "nafta", "china-provinces", "trade-share"),
    *("misallocation", "land", "skills"),
)
REPEATS, ENOUGH_SECONDS = 3, 5
CHECKING = {"mpec.algebra.templates": "_add_calls", "mpec.algebra.lowering": "verify"}


@contextmanager
def timing(module: str) -> Iterator[list[float]]:
    """The seconds that each call of the module's check takes, leaving out those within another."""
    owner, spent, depth = import_module(module), [], [0]
    plain: Callable[..., Any] = getattr(owner, CHECKING[module])

    def timed(*arguments: Any) -> Any:
        # A collection of the whole heap would be charged to whatever happened to set it off.
        gc.disable()
        began, depth[0] = time.process_time(), depth[0] + 1
        try:
            return plain(*arguments)
        finally:
            depth[0] -= 1
            if depth[0] == 0:
                spent.append(time.process_time() - began)
                gc.enable()

    with patch.object(owner, CHECKING[module], timed):
        yield spent


def measured(name: str) -> str:
    with timing("mpec.algebra.templates") as calling:
        subject = Subject(mpec.load_run(name))
    model, solves, checks = subject.model, [], []
    while len(solves) < REPEATS and sum(solves) < ENOUGH_SECONDS:
        model.lowerings = Lowerings()
        with model.restored(), timing("mpec.algebra.lowering") as comparing:
            began = time.process_time()
            mpec.solve(model)
            solves.append(time.process_time() - began)
        checks.append(sum(comparing))
    built, check, solve = sum(calling), min(checks), min(solves)
    done = System(model).rows.verified
    return (
        f"| `{name}` | {done.families} | {done.compared:,} of {done.members:,} | {done.shortened} "
        f"| {solve:.2f} | {check / solve:.1%} | {(check + built) / solve:.1%} |"
    )


if __name__ == "__main__":
    print(
        "| Run | Families | Members compared | Shortened | Solve, s | In a solve | With the calls |"
    )
    print("|---|---|---|---|---|---|---|")
    with threadpool_limits(1):
        for run in sys.argv[1:] or RUNS:
            print(measured(run), flush=True)
