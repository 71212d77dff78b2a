"""The time and memory of each command on a simulated table of 3,000 regions and 30,000 rows.

    python -m benchmarks.gravity [near] [random] [near-pairs] [random-pairs]

Each region sells to itself and to its nearest neighbours, or to partners drawn at random, which is
the worst case for a factorisation. With pair effects the rows are shared between two years. Each
estimate is compared with pyfixest's `fepois`.
"""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pyfixest
from scipy.spatial import KDTree

REGIONS, ROWS = 3000, 30_000
CASES = ("near", "random", "near-pairs")  # The last case takes far longer.
RUN = """model = "gravity"
tables.trade = "trade.csv"
options = {{ covariates = ["rta"], domestic = true, pair_effects = {} }}
"""


def simulated(is_near: bool, years: list[int]) -> pd.DataFrame:
    """Flows whose coefficients are −1 on log distance, −1 on a border and 0.5 on `rta`."""
    random, count = np.random.default_rng(0), ROWS // REGIONS // len(years)
    sites, sizes = random.uniform(0, 3000, (REGIONS, 2)), random.lognormal(0, 1, REGIONS)
    if is_near:
        buyers = KDTree(sites).query(sites, count)[1]
    else:
        steps = [[0, *1 + random.choice(REGIONS - 1, count - 1, replace=False)] for _ in sites]
        buyers = (np.arange(REGIONS)[:, None] + steps) % REGIONS
    i, j = np.repeat(np.arange(REGIONS), count), buyers.ravel()
    distance, tables = 100 + np.linalg.norm(sites[i] - sites[j], axis=1), []
    for year in years:
        rta = random.integers(2, size=len(i)) * (i != j)
        mean = 5000 * sizes[i] * sizes[j] / distance * np.exp(0.5 * rta - (i != j))
        table = {"exporter": i, "importer": j, "year": year, "distance": distance, "rta": rta}
        tables.append(pd.DataFrame(table | {"trade": mean * random.gamma(4, 1 / 4, len(i))}))
    return pd.concat(tables, ignore_index=True)


def fepois(flows: pd.DataFrame, pair_effects: bool) -> pd.DataFrame:
    """Its estimates, and errors clustered by pair with the factor G / (G − 1) alone."""
    ends = np.sort(flows[["exporter", "importer"]].to_numpy())
    flows = flows.assign(pair=ends @ [REGIONS, 1], log_distance=np.log(flows["distance"]))
    terms = "rta | pair +" if pair_effects else "log_distance + rta + border |"
    fit = pyfixest.fepois(
        f"trade ~ {terms} exporter^year + importer^year",
        flows.assign(border=1.0 * (ends[:, 0] != ends[:, 1])),
        vcov={"CRV1": "pair"},
        ssc=pyfixest.ssc(k_adj=False),
        fixef_rm="none",
        iwls_tol=1e-10,
    )
    return pd.DataFrame({"estimate": fit.coef(), "std_error": fit.se()})


def measured(folder: str, *arguments: str) -> str:
    """The CPU time, the peak memory and the exit status of a command."""
    command = [sys.executable, "-m", "mpec", *arguments]
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    seconds, megabytes = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
    return f"{seconds:.0f} s, {megabytes:.0f} MB, status {os.waitstatus_to_exitcode(status)}"


def main(cases: list[str]) -> None:
    """Print a line for each command of each of the `cases`."""
    for case in cases:
        pair_effects = case.endswith("pairs")
        flows = simulated(case.startswith("near"), [2000, 2010] if pair_effects else [2000])
        with TemporaryDirectory() as folder:
            flows.to_csv(Path(folder, "trade.csv"), index=False)
            Path(folder, "run.toml").write_text(RUN.format(str(pair_effects).lower()), "utf-8")
            for command in (
                "estimate run.toml --out out",
                "audit out",
                "report out",
                "experiment out agreement",
            ):
                print(f"{case}, {command}: {measured(folder, *command.split())}", flush=True)
            found = pd.read_csv(Path(folder, "out", "parameters.csv"), index_col="name")
        try:
            gaps = (found / fepois(flows, pair_effects) - 1).abs().max().to_dict()
            print(f"{case}, relative differences from fepois: {gaps}", flush=True)
        except ValueError as error:  # Its demeaning may not converge on a long, thin network.
            print(f"{case}, fepois fails: {error}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))
