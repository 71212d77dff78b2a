"""The misallocation model: its time, its dampening over seeds, and how honest its intervals are.

python -m benchmarks.misallocation [--seeds 8] [--places 237] [--workers 2] [--out DIR]
python -m benchmarks.misallocation --redraws 60

With MPEC_DATA set, the places are China's. Estimates that are in DIR already are used again.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

import mpec
from mpec.models.misallocation.economy import by_place
from mpec.models.misallocation.simulation import surveyed_firms

COLUMNS, GAIN = ["baseline", "no_migration", "growth"], "welfare, dispersion"
# A country small enough to be surveyed many times, on the grid on which migration matters most.
SMALL = {"options.discretisation": "paper", "moments.targets.internal_trade": 0.3}
FEW_PLACES = 5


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


def true_frictions(folder: Path) -> pd.DataFrame:
    frictions = pd.read_csv(folder / "frictions.csv", index_col="id")
    truth = frictions.filter(like="true_").rename(columns=lambda name: name.removeprefix("true_"))
    return truth.join(frictions[["labour_share", "surveyed", "surveyed_share"]])


def estimated(folder: Path, overrides: dict[str, Any], pool: mpec.Pool, **tables: Any) -> Path:
    """The shipped run's result with these overrides, and these tables of its own."""
    for name, table in tables.items():
        table.to_csv(path := folder.with_name(f"{folder.name}-{name}.csv"))
        overrides = overrides | {f"tables.{name}": str(path.resolve())}
    if not (folder / "result.json").exists():
        run = mpec.load_run("misallocation", data=os.environ.get("MPEC_DATA"), overrides=overrides)
        assert mpec.estimate_run(run, folder, pool=pool).audit.passed
    return folder


def table_of(folder: Path, name: str, **overrides: Any) -> pd.DataFrame:
    return mpec.run_experiment(folder, name, overrides=overrides).tables[f"{name}.csv"]


def flat(table: pd.DataFrame, suffix: str = "") -> pd.Series:
    return table[[name + suffix for name in COLUMNS]].set_axis(COLUMNS, axis=1).stack()


def over_seeds(out: Path, seeds: int, places: int, pool: mpec.Pool) -> None:
    found = {}
    for seed in range(seeds):
        options = {"options.places": places, "options.seed": seed}
        with timed(f"The estimate with seed {seed}"):
            folder = estimated(out / f"seed-{seed}", options, pool)
        with timed("The experiment dampening"):
            table = table_of(folder, "dampening", intervals="none" if seed else "delta")
        found[seed] = table.loc[:, :, [GAIN, "expected_utility, dispersion"]][COLUMNS]
        print(found[seed].round(2).to_string(), flush=True)
        if seed == 0:
            frictions = pd.read_csv(folder / "frictions.csv")
            print(recovery(frictions).round(4))
            print(f"The J test rejects in {(frictions['j_p_value'] < 0.05).mean():.1%} of places.")
            known = estimated(out / "truth", options, pool, frictions=true_frictions(folder))
            truth = flat(table_of(known, "dampening", options={"floors": [1.2]}))
            ends = {end: flat(table, f"_{end}") for end in ("lower", "upper")}
            both = pd.DataFrame({"estimate": flat(table), **ends, "at_true_frictions": truth})
            print(both.round(3).to_string(), flush=True)
    every = pd.concat(found, names=["seed"])
    print(every.groupby(every.index.names[1:]).agg(["mean", "min", "max"]).round(2).to_string())
    growth = every["growth"].xs(GAIN, level="outcome")
    grid = growth.xs("paper", level="discretisation").unstack()
    rising = grid.sort_index(axis=1, ascending=False).diff(axis=1).iloc[:, 1:] > 0
    print(
        f"Of {seeds} seeds, dampening on the grid is positive in {(grid > 0).all(axis=1).sum()}, "
        f"and grows as the floor falls in {rising.all(axis=1).sum()}. With exact integrals its "
        f"size is at most {growth.xs('matched', level='discretisation').abs().max():.2f}%."
    )


def over_redraws(out: Path, redraws: int, pool: mpec.Pool) -> None:
    """Table 3 from fresh surveys of one country, against its own intervals and the truth."""
    first = estimated(out / "small", SMALL | {"options.places": FEW_PLACES}, pool)
    truth = true_frictions(first)
    counts = {"firms": (truth["surveyed"] / truth["surveyed_share"]).round()}
    places = pd.read_csv(first / "inputs/kept/places.csv", index_col="id")
    places = places.join(truth[["labour_share", "surveyed"]]).assign(**counts)
    costs = pd.read_csv(first / "inputs/kept/costs.csv", index_col="origin")
    known = estimated(out / "small-truth", SMALL, pool, places=places, costs=costs, frictions=truth)
    due, tables = flat(table_of(known, "migration")), []
    for seed in range(1, redraws + 1):
        firms = surveyed_firms(places, by_place(truth), 6.0, seed).set_index("place")
        folder = estimated(
            out / f"redraw-{seed}", SMALL, pool, places=places, costs=costs, firms=firms
        )
        tables.append(table_of(folder, "migration"))
    values, lower, upper = (
        pd.DataFrame([flat(table, end) for table in tables]) for end in ("", "_lower", "_upper")
    )
    columns = {"truth": due, "mean": values.mean(), "deviation": values.std()}
    columns["median_error"] = (upper - lower).median() / (2 * 1.96)
    columns["coverage"] = ((lower < due) & (due < upper)).mean()
    print(pd.DataFrame(columns).round(3).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--redraws", type=int, help="of the firms, in place of the seeds")
    parser.add_argument("--places", type=int, default=237)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, help="to keep the results")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, mpec.Pool(options.workers) as pool:
        (out := options.out or Path(scratch)).mkdir(parents=True, exist_ok=True)
        if options.redraws:
            over_redraws(out, options.redraws, pool)
        else:
            over_seeds(out, options.seeds, options.places, pool)


if __name__ == "__main__":
    main()
