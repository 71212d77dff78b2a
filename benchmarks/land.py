"""How well the land model recovers a sector's parameters, over many simulated samples.

python -m benchmarks.land [--sector metals] [--samples 100] [--factor 1]
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

import mpec
from mpec.models.land import build

SHOWN = ["agglomeration", "complementarity", "efficiency_spread", "land_spread", "land_mean"]


def estimated(sectors: Path, factor: float, seed: int) -> pd.DataFrame:
    """The estimates from one sample, beside the truth."""
    run = sectors.with_name("run.toml")
    run.write_text(f"model = 'land'\ntables.printed_sectors = '{sectors.name}'\n")
    options = {"options.seed": seed, "options.sample_factor": factor}
    study = build(mpec.Inputs(mpec.load_run(run, overrides=options)))
    found = mpec.estimate(study.model, study.targets, weights="diagonal")
    table = found.parameters.join(study.tables()["recovery"]["truth"])
    return table.rename(lambda name: name.partition(".")[0]).loc[SHOWN]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sector", default="metals")
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--factor", type=float, default=1.0, help="times the paper's firms")
    options = parser.parse_args()

    printed = pd.read_csv(Path(__file__).parents[1] / "data/fei-sectors.csv", index_col="sector")
    tables = []
    with tempfile.TemporaryDirectory() as folder:
        printed.loc[[options.sector]].to_csv(sectors := Path(folder, "sectors.csv"))
        for seed in range(options.samples):
            try:
                tables.append(estimated(sectors, options.factor, seed))
            except (mpec.SolveError, mpec.InputError) as error:
                print(f"Seed {seed} fails: {error}")
    rows = pd.concat(tables)
    rows["covered"] = (rows["estimate"] - rows["truth"]).abs() < 1.96 * rows["std_error"]
    summary = rows.groupby(level=0, sort=False).agg(
        truth=("truth", "first"),
        median=("estimate", "median"),
        deviation=("estimate", "std"),
        median_error=("std_error", "median"),
        coverage=("covered", "mean"),
    )
    print(f"{len(tables)} of {options.samples} samples give an estimate.\n{summary.round(4)}")


if __name__ == "__main__":
    main()
