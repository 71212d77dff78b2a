"""The shipped run of the misallocation model: its time, and how well it recovers the frictions.

python -m benchmarks.misallocation [--places 237] [--workers 2] [--out DIR]

With MPEC_DATA set, the places are China's.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

import mpec
from mpec.models.misallocation import build


@contextmanager
def timed(job: str) -> Iterator[None]:
    """The CPU time counts the workers too, if they have ended."""
    began, used = time.perf_counter(), sum(os.times()[:4])
    yield
    seconds, cpu = time.perf_counter() - began, sum(os.times()[:4]) - used
    print(f"{job}: {seconds:.0f} s, and {cpu:.0f} s of CPU", flush=True)


def recovery(frictions: pd.DataFrame) -> pd.DataFrame:
    rows = {}
    for name, error in frictions.filter(like="_std_error").items():
        name = str(name).removesuffix("_std_error")
        truth = frictions[f"true_{name}"]
        miss = frictions[name] - truth
        rows[name] = {
            "truth": truth.mean(),
            "bias": miss.mean(),
            "deviation": miss.std(),
            "mean_error": error.mean(),
            "coverage": (miss.abs() < 1.96 * error).mean(),
        }
    return pd.DataFrame(rows).T


def calibrate(folder: Path) -> None:
    """From the model's own start, with the folder's frictions and targets."""
    targets = pd.read_csv(folder / "moments.csv", index_col="name")["data"].to_dict()
    with timed("The joint calibration alone"):
        model = build(mpec.Inputs(mpec.load_run(folder))).model
        found = mpec.estimate(model, targets, weights="relative")
    gap = (found.moments["model"] / found.moments["data"] - 1).abs().max()
    print(
        f"{len(found.parameters)} parameters and {len(found.history)} steps. The largest residual "
        f"is {found.max_residual:.0e}, and the largest relative gap from a target {gap:.0e}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--places", type=int, default=237)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, help="to keep the result")
    options = parser.parse_args()

    overrides = {"options.places": options.places}
    run = mpec.load_run("misallocation", data=os.environ.get("MPEC_DATA"), overrides=overrides)
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.out or Path(scratch, "result")
        with timed("The whole run, with nothing cached"), mpec.Pool(options.workers) as pool:
            mpec.estimate_run(run, folder, cache=Path(scratch, "cache"), pool=pool)
        calibrate(folder)
        frictions = pd.read_csv(folder / "frictions.csv")
    print(recovery(frictions).round(4))
    print(f"The J test rejects at 5% in {(frictions['j_p_value'] < 0.05).mean():.1%} of places.")


if __name__ == "__main__":
    main()
