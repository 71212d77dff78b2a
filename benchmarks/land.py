"""How often the land model's 95% intervals cover a sector's true parameters.

python -m benchmarks.land [--sector metals] [--samples 400] [--factor 1] [--save FILE]

Sample n has the seed n. Each is simulated and estimated as the shipped run is, from its own start.
A sample that gives no interval counts as one that does not cover.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

import mpec
from mpec.models.land import build


def estimated(sectors: Path, factor: float, seed: int) -> pd.DataFrame:
    """The estimates and intervals from one sample, beside the truth."""
    run = sectors.with_name("run.toml")
    run.write_text(f"model = 'land'\ntables.printed_sectors = '{sectors.name}'\n")
    options = {"options.seed": seed, "options.sample_factor": factor}
    study = build(mpec.Inputs(mpec.load_run(run, overrides=options)))
    weights = mpec.load_run("land").settings.estimation.weights
    found = mpec.estimate(study.model, study.targets, weights=weights)
    table = found.interval().join(study.tables()["recovery"]["truth"])
    table = table.assign(seed=seed, p_value=found.j_test().p_value)
    return table.rename(lambda name: name.partition(".")[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sector", default="metals")
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--factor", type=float, default=1.0, help="times the paper's firms")
    parser.add_argument("--save", type=Path, help="a CSV file for the estimates, as they come")
    options = parser.parse_args()

    printed = pd.read_csv(Path(__file__).parents[1] / "data/fei-sectors.csv", index_col="sector")
    tables = []
    with tempfile.TemporaryDirectory() as folder:
        printed.loc[[options.sector]].to_csv(sectors := Path(folder, "sectors.csv"))
        for seed in range(options.samples):
            try:
                tables.append(estimated(sectors, options.factor, seed))
            except (mpec.SolveError, mpec.InputError) as error:
                print(f"Seed {seed} fails: {error}", flush=True)
                continue
            if options.save:
                first = len(tables) == 1
                tables[-1].to_csv(options.save, mode="w" if first else "a", header=first)
    rows = pd.concat(tables)
    rows["covered"] = rows["truth"].between(rows["lower"], rows["upper"]) / options.samples
    summary = rows.groupby(level=0, sort=False).agg(
        truth=("truth", "first"),
        median=("estimate", "median"),
        deviation=("estimate", "std"),
        median_error=("std_error", "median"),
        coverage=("covered", "sum"),
    )
    print(f"{len(tables)} of {options.samples} samples give an estimate.\n{summary.round(4)}")
    print(f"The J test rejects {(rows['p_value'] < 0.05).mean():.1%} of them at 5%.")


if __name__ == "__main__":
    main()
