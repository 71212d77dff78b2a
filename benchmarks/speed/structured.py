"""Models whose Jacobians are made of blocks: markets in `cereal`, and periods in `dynamics`."""

from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import mpec
from benchmarks.speed.comparisons import _row
from benchmarks.speed.timing import timed_when_ready
from mpec.models.demand import demand
from mpec.models.dynamics import economy
from mpec.solvers.banded import planned
from mpec.study.targets import read_targets
from tests.models.dynamics.simulation import SHIPPED, TRUTH


def cereal(data: Path | None) -> Iterator[str]:
    work = "Nevo's cereals, with standard errors: pyblp"
    if data is None or not find_spec("pyblp"):
        cause = "MPEC_DATA is not set" if data is None else "it needs the package pyblp"
        yield f"{work}: skipped, as {cause}."
        return
    ours = timed_when_ready("structured:estimate", data)
    peer = timed_when_ready("peers.cereal:estimate")
    if not np.allclose(ours.value, peer.value, rtol=1e-5, atol=0):
        raise SystemExit(f"{work}: mpec gives {ours.value}, and pyblp {peer.value}.")
    yield _row(work, ours, peer)


def dynamics() -> Iterator[str]:
    work = "30 regions over 100 periods: damped iteration"
    ours, peer = (timed_when_ready(f"structured:{side}") for side in ("path", "iterated_path"))
    if not (gap := np.abs(ours.value / peer.value - 1).max()) < 1e-8:
        raise SystemExit(f"{work}: the populations differ by {gap:.1e}.")
    yield _row(work, ours, peer)


def estimate(data: Path) -> Callable[[], tuple[float, float, float]]:
    """From reading the tables to the objective, and the price coefficient with its error."""

    def work() -> tuple[float, float, float]:
        planned.cache_clear()
        run = mpec.load_run("cereal", data=data)
        model = demand(mpec.Inputs(run))
        instruments = [each.of(model.pyomo) for each in read_targets(run).instruments]
        found = mpec.estimate(model, instruments, start=run.settings.parameters)
        return found.objective, found["price"], found.standard_errors("expected")["price"]

    return work


def path() -> Callable[[], np.ndarray]:
    """From building the model to the populations, with local uniqueness checked."""
    tables = SHIPPED.tables

    def work() -> np.ndarray:
        planned.cache_clear()
        return mpec.solve(economy(*tables, 100, 0.9), TRUTH)["population"].to_numpy()

    return work


def iterated_path() -> Callable[[], np.ndarray]:
    """The same by the NumPy solver that the tests compare with."""
    reference = SHIPPED.economy()
    return lambda: reference.solve().population.ravel()
