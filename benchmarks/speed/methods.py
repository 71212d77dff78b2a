"""The time and the share of successful starts of each of mpec's methods of estimation."""

import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from statistics import median

import mpec
from benchmarks.speed import ours
from benchmarks.speed.problems import RECOVERED, few_parameters

METHODS = ("mpec", "ipopt", "nested")
CITIES, STARTS, SPREADS = 60, 20, (1.2, 2.0)


def compared(cities: int = CITIES, starts: int = STARTS) -> Iterator[str]:
    """Every method has the same starts, with the unknowns as the model declares them."""
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for spread in SPREADS:
            medians = {}
            for method in METHODS:
                trials = pool.map(partial(_trial, method, cities, spread), range(starts))
                reached, seconds = zip(*trials, strict=True)
                medians[method] = median(seconds)
                yield (
                    f"{method}, within a factor of {spread:g}: {sum(reached)} of {starts} starts "
                    f"reach the truth. The median takes {medians[method]:.3g} s, or "
                    f"{medians[method] / medians['mpec']:.2g} times the default's."
                )


def _trial(method: str, cities: int, spread: float, seed: int) -> tuple[bool, float]:
    problem, began = few_parameters(cities, seed, spread), time.process_time()
    try:
        reached = problem.error(ours.estimate(problem, method)) < RECOVERED
    except mpec.SolveError:
        reached = False
    return reached, time.process_time() - began
