"""The bootstrap of a 279-city estimate of twelve parameters, on simulated micro data.

    python -m benchmarks.bootstrap [--draws 200] [--workers 2]

The economy is the run `demo` with 279 cities. The estimate has optimal weights and starts cold,
with every parameter 50% from the truth. Each draw resamples all four surveys and estimates again.
"""

import argparse
import time

import pandas as pd

import mpec
from mpec.models.cities import build
from mpec.models.cities.micro import simulate_samples
from mpec.models.cities.study import read_economy

CITIES = 279


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()

    run = mpec.load_run("demo", overrides={"simulation.cities": CITIES})
    economy, truth = read_economy(mpec.Inputs(run)), run.settings.parameters
    mpec.solve(model := build(economy, truth))
    samples = simulate_samples(model, economy)
    for sample in samples:
        sample.covariance()  # Cached, so that it does not count against the cold start.

    model = build(economy, run.settings.estimation.start)
    began = time.perf_counter()
    result = mpec.estimate(model, samples, weights="optimal")
    cold = time.perf_counter() - began
    print(f"{CITIES} cities, estimated from a cold start in {cold:.1f} s", flush=True)

    began = time.perf_counter()
    with mpec.Pool(arguments.workers) as pool:
        bootstrap = result.bootstrap(arguments.draws, pool=pool)
    seconds = time.perf_counter() - began

    table = pd.DataFrame(
        {
            "truth": pd.Series(truth),
            "estimate": result.parameters["estimate"],
            "sandwich error": result.standard_errors(),
            "bootstrap error": bootstrap.table()["std_error"],
        }
    ).loc[list(truth)]
    table["ratio"] = table["bootstrap error"] / table["sandwich error"]
    print(table.to_string(float_format="{:.4g}".format), *result.notes, *bootstrap.notes, sep="\n")
    if len(bootstrap.failures):
        print(bootstrap.failures.to_string())
    each = seconds * arguments.workers / arguments.draws
    print(
        f"{arguments.draws} draws on {arguments.workers} workers: {seconds / 60:.1f} minutes, "
        f"{len(bootstrap.failures)} failed. The target is 200 in 15 minutes on 2 cores.\n"
        f"A draw takes a worker {each:.1f} s with its share of starting up, which is "
        f"{each / cold:.2f} of the cold start's time."
    )


if __name__ == "__main__":
    main()
