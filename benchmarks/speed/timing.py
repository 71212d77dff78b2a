"""Time a contestant in a fresh process, which imports only what that contestant needs.

A contestant is named `module:function`, under this package.
"""

import gc
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name
from typing import Any

from benchmarks.measuring import Measured, measure, own_peak
from benchmarks.speed.problems import Problem

MOST_REPEATS, ENOUGH_SECONDS = 5, 10


def contestant(name: str) -> Callable[..., Any]:
    return resolve_name(f"{__package__}.{name}")


def timed(name: str, problem: Problem, rehearsal: Problem) -> Measured:
    """`name(problem)`. A small `rehearsal` first loads whatever is imported late."""
    return measure(_rehearsed, name, problem, rehearsal).value


def timed_when_ready(name: str, *arguments: Any) -> Measured:
    """The work that `name(*arguments)` prepares and returns."""
    return measure(_prepared, name, *arguments).value


def _rehearsed(name: str, problem: Problem, rehearsal: Problem) -> Measured:
    contestant(name)(rehearsal)
    return _quickest(partial(contestant(name), problem))


def _prepared(name: str, *arguments: Any) -> Measured:
    return _quickest(contestant(name)(*arguments))


def _quickest(work: Callable[[], Any]) -> Measured:
    """With the memory of the first run."""
    runs: list[Measured] = []
    while len(runs) < MOST_REPEATS and sum(run.seconds for run in runs) < ENOUGH_SECONDS:
        gc.collect()
        began = time.process_time()
        runs.append(Measured(work(), time.process_time() - began, own_peak()))
    return replace(runs[0], seconds=min(run.seconds for run in runs))
