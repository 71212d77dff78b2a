"""Estimation beside a nested search, and the china-2005 run with its costs cached.

    [MPEC_DATA=...] python -m benchmarks.estimation

The peer is a warm-started NumPy fixed point inside SciPy's least squares, on log parameters. It
checks neither stability nor reach. Both start from the same points: every parameter 50% above or
below the truth of the simulated country, at random. The second economy has the same map and
weaker tastes for place, so that it has several equilibria.
"""

import os
import tempfile
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import mpec
from benchmarks.measuring import measure
from mpec.algebra import evaluate
from mpec.jobs.inputs import read_economy
from mpec.models.cities import Economy, build
from mpec.models.cities.moments import table_three
from tests.models import cities_reference as reference

STARTS = 20
ECONOMIES = {
    "demo": {},
    "several equilibria": {
        "parameters.taste_scale": 0.008,
        "parameters.migration_cost": 0.04,
        "parameters.congestion": 1.0,
        "world.population": 5e8,
    },
}
Values = dict[str, float]


def by_mpec(economy: Economy, targets: Values, start: Values) -> Values:
    try:
        return mpec.estimate(build(economy, start), targets, weights="relative").parameter_values
    except mpec.SolveError:
        return start


def by_nesting(economy: Economy, targets: Values, start: Values) -> Values:
    assert economy.world is not None
    data = reference.Data(
        economy.population.to_numpy(), economy.cost_between(), economy.world.population
    )
    scalars, latest = [name for name in start if "." not in name], [None]

    def gaps(logs: np.ndarray) -> np.ndarray:
        values, barrier = np.exp(logs), np.ones(len(economy.cities))
        barrier[:4] = values[len(scalars) :]
        given = reference.Parameters(**dict(zip(scalars, values, strict=False)), barrier=barrier)
        try:
            with np.errstate(all="ignore"):
                latest[0] = reference.solve(data, given, start=latest[0])
                found = reference.moments(data, latest[0], inflow_cities=(0, 1, 2, 3))
        except (ArithmeticError, np.linalg.LinAlgError):
            return np.full(len(targets), 1e3)
        found |= {f"inflow_rate.{economy.cities[k]}": found[f"inflow_rate.{k}"] for k in range(4)}
        ratios = np.array([found[name] / target for name, target in targets.items()])
        return np.nan_to_num(ratios - 1, nan=1e3, posinf=1e3, neginf=1e3)

    fit = least_squares(gaps, np.log(list(start.values())), max_nfev=100, gtol=1e-12)
    return dict(zip(start, np.exp(fit.x), strict=True))


def trial(overrides: Values, estimator: Callable[[Economy, Values, Values], Values]) -> list[float]:
    """How many starts recover the truth, and the median seconds of those that do."""
    run = mpec.load_run("demo", overrides=overrides)
    economy, truth = read_economy(run), run.settings.parameters
    mpec.solve(model := build(economy, truth))
    names = table_three(model.moments, truth)
    targets = dict(zip(names, evaluate([model.moments[name] for name in names]), strict=True))
    random, seconds = np.random.default_rng(0), []
    for _ in range(STARTS):
        start = {name: value * random.choice([0.5, 1.5]) for name, value in truth.items()}
        began = time.perf_counter()
        found = estimator(economy, targets, start)
        if all(abs(found[name] / value - 1) < 1e-3 for name, value in truth.items()):
            seconds.append(time.perf_counter() - began)
    return [len(seconds), float(np.median(seconds or np.nan))]


def china() -> None:
    with tempfile.TemporaryDirectory() as folder:
        mpec.estimate_run(mpec.load_run("china-2005"), folder)
        assert mpec.audit_folder(folder).passed


def main() -> None:
    for name, overrides in ECONOMIES.items():
        rows = {"mpec": trial(overrides, by_mpec), "nested": trial(overrides, by_nesting)}
        table = pd.DataFrame.from_dict(rows, "index", columns=[f"recovered of {STARTS}", "seconds"])
        table["time against nested"] = table["seconds"] / table.loc["nested", "seconds"]
        print(name, table.round(2).to_string(), sep="\n", flush=True)
    if os.environ.get("MPEC_DATA"):
        mpec.compute_costs(mpec.load_run("china-2005"))
        run = measure(china)
        print(f"china-2005, estimated and audited: {run.seconds:.0f} s, {run.gigabytes:.2f} GB")


if __name__ == "__main__":
    main()
