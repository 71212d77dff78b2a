"""How many random starts, within a factor of two of the truth, lead each method to it."""

import time
from collections.abc import Iterator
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
    """The peers that call Ipopt are slow to fail, so they get a fifth of the starts."""
    sides = {"mpec": ("ours", starts)}
    for peer in (peer for peer in reversed(PEERS) if not missing(peer)):
        share = 1 if peer in ("fixed_point", "newton") else 5
        sides[PEERS[peer]] = f"peers.{peer}", starts // share
    for label, (module, count) in sides.items():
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
