"""How many random starts, within a factor of two of the truth, lead each method to it."""

import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from statistics import median

import numpy as np

import mpec
from benchmarks.speed.comparisons import CITIES, PEERS, missing
from benchmarks.speed.problems import RECOVERED, few_parameters
from benchmarks.speed.timing import contestant

STARTS = 50


def counts(cities: int = CITIES, starts: int = STARTS) -> Iterator[str]:
    yield from _counted(("ours", "fixed_point", "newton"), cities, starts)


def counts_by_ipopt(cities: int = CITIES, starts: int = STARTS // 5) -> Iterator[str]:
    """These peers are slow to fail, so they get fewer starts."""
    peers = [peer for peer in ("casadi_matrices", "stock_pyomo") if not missing(peer)]
    yield from _counted(peers, cities, starts)


def _counted(sides: Iterable[str], cities: int, count: int) -> Iterator[str]:
    for side in sides:
        label, module = (PEERS[side], f"peers.{side}") if side in PEERS else ("mpec", side)
        with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
            trials = list(pool.map(partial(_trial, f"{module}:estimate", cities), range(count)))
        reached, seconds = zip(*trials, strict=True)
        yield (
            f"{label}: {sum(reached)} of {count} starts reach the truth. "
            f"The median start takes {median(seconds):.3g} s."
        )


def _trial(name: str, cities: int, seed: int) -> tuple[bool, float]:
    problem, estimate = few_parameters(cities, seed), contestant(name)
    began = time.process_time()
    try:
        with np.errstate(all="ignore"):
            reached = problem.error(estimate(problem)) < RECOVERED
    except (ArithmeticError, ValueError, mpec.SolveError):
        reached = False
    return reached, time.process_time() - began
