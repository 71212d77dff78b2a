"""mpec beside other ways of estimating the same models.

    [MPEC_DATA=...] python -m benchmarks.speed [PART ...]

Every side has one thread. Times are CPU seconds without imports: the least of up to five runs.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial

from benchmarks.speed import comparisons, counterfactuals, growth, methods, robustness, structured
from mpec.files.sources import data_folder


def starting() -> Iterator[str]:
    def seconds(*arguments: str) -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return time.perf_counter() - began

    ours, bare = (
        min(seconds(*x) for _ in range(5)) for x in (["-m", "mpec", "--help"], ["-c", ""])
    )
    yield f"mpec --help answers in {ours:.2f} s, and Python alone starts in {bare:.2f} s."


COMPARISONS = {
    "many": comparisons.many,
    "derivatives": comparisons.derivatives,
    "few": comparisons.few,
    "swarm": comparisons.few_by_swarm,
    "nafta": partial(counterfactuals.compared, "NAFTA's tariffs", data_folder(None)),
    "germany": partial(counterfactuals.compared, "Cheaper commutes", data_folder(None)),
    "cereal": partial(structured.cereal, data_folder(None)),
    "dynamics": structured.dynamics,
}
PARTS = COMPARISONS | {
    "solving": growth.solving,
    "estimating": growth.estimating,
    "counties": growth.counties,
    "starts": robustness.counts,
    "ipopt-starts": robustness.counts_by_ipopt,
    "methods": methods.compared,
    "help": starting,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}. Choose from {', '.join(PARTS)}.")
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if COMPARISONS.keys() & parts:
        print(comparisons.HEADING)
    for part in parts:
        for line in PARTS[part]():
            print(line, flush=True)


if __name__ == "__main__":
    main()
