"""Counterfactuals from a solved model: the first, and each further one.

The further ones are other changes of the same kind, so that no answer can be reused. Each side is
a function of the data folder that solves the baseline, and gives the `Counterfactual`.
"""

import gc
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from statistics import mean
from typing import Any

import pandas as pd

import mpec
from benchmarks.measuring import Measured, measure, own_peak
from benchmarks.speed.comparisons import _row
from benchmarks.speed.timing import contestant
from tests.models.commuting import reference

# The percentage changes by place, after a share of the whole change.
Counterfactual = Callable[[float], pd.Series]

SHARES = (1.0, 0.98, 1.02, 0.96, 1.04)
REPEATS = 3  # Each on a baseline that is solved afresh.
SIDES = {
    "NAFTA's tariffs": ("counterfactuals:nafta", "peers.nafta:experiment", "fixed point"),
    "Cheaper commutes": ("counterfactuals:germany", "counterfactuals:iterated", "damped iteration"),
}


def compared(work: str, data: Path | None) -> Iterator[str]:
    if data is None:
        yield f"{work}: skipped, as MPEC_DATA is not set."
        return
    *sides, method = SIDES[work]
    ours, peers = (measure(_timed, side, data).value for side in sides)
    for which, one, other in zip(("the first", "each further"), ours, peers, strict=True):
        if not (gap := (one.value - other.value).abs().max(skipna=False)) < 1e-6:
            raise SystemExit(f"{work}: the percentages differ by {gap:.1e}.")
        yield _row(f"{work}, {which}: {method}", one, other)


def nafta(data: Path) -> Counterfactual:
    trade = pd.read_csv(data / "caliendo_parro_2015" / "trade.csv.gz")
    cuts = trade.query("tariff_nafta != tariff_1993 and value > 0")
    names = "tariff." + cuts["importer"] + "," + cuts["exporter"] + "," + cuts["sector"]
    old, new = cuts["tariff_1993"].to_numpy(), cuts["tariff_nafta"].to_numpy()

    def outcomes(m: Any) -> dict[str, Any]:
        return {"real_wage": {k: m.wage[k] / m.price_index[k] for k in m.wage}}

    def run(share: float) -> pd.Series:
        change = mpec.Change(set=dict(zip(names, old + share * (new - old), strict=True)))
        return baseline().run(change).places["real_wage_pct"]

    baseline = cache(partial(mpec.Baseline, _solved("nafta", data), outcomes))
    return run


def germany(data: Path) -> Counterfactual:
    m = (model := _solved("germany", data)).pyomo
    outcomes = ("welfare", "employment", "residents", "wage", "price", "rent")
    baseline = cache(partial(mpec.Baseline, model, {name: m.component(name) for name in outcomes}))
    commutes = [(home, work) for home, work in m.pairs if home != work]

    def run(share: float) -> pd.Series:
        change = mpec.Change(scale={"commuting_cost": dict.fromkeys(commutes, 1 - share / 10)})
        return baseline().run(change).places["employment_pct"].rename(int)

    return run


def iterated(data: Path) -> Counterfactual:
    """The same by the NumPy solver that the tests compare with."""
    folder = next(data.glob("upstream/Ahlfeldt/MRRH2018-toolkit/*/data/input"))
    flows, distance = (
        pd.read_csv(folder / f"{name}.csv", index_col=0).rename(columns=int)
        for name in ("commuting_wide", "distance_matrix")
    )
    wage = pd.read_csv(folder / "labor_tidy.csv", index_col=1)["median_income_workplace"]
    pi = reference.baseline_shares(flows := flows.T, wage, distance)
    changes = partial(reference.changes, flows, wage, distance, numeraire=1001, pi=pi)
    return lambda share: changes(1 - share / 10)[1]["employment"]


def _solved(run: str, data: Path) -> mpec.Model:
    with tempfile.TemporaryDirectory() as folder:
        return mpec.solve_run(mpec.load_run(run, data=data), folder).model


def _timed(side: str, data: Path) -> tuple[Measured, Measured]:
    """The least time of the first, and the least mean time of the further ones."""
    firsts, furthers, found = [], [], []
    for _ in range(REPEATS):
        run, seconds = contestant(side)(data), []
        for share in SHARES:
            gc.collect()
            began = time.process_time()
            found.append(run(share))
            seconds.append(time.process_time() - began)
        firsts, furthers = [*firsts, seconds[0]], [*furthers, mean(seconds[1:])]
    return Measured(found[0], min(firsts), own_peak()), Measured(
        found[-1], min(furthers), own_peak()
    )
