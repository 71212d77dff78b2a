"""Whole commands: each named experiment on the real china beside the estimate, and other runs.

    python -m benchmarks.experiments [--out DIR]

The times include the imports, the audit and the writing of the folder. The estimate is timed with
its costs cached. `new-route` draws a railway from Chengdu to Xi'an, and measures the new map too.
CPU seconds count the workers', so they exceed the time on the clock where a second core is used.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import mpec
from mpec.files.sources import cache_folder

ROUTE = {"type": "LineString", "coordinates": [[104.07, 30.67], [107.02, 33.07], [108.94, 34.26]]}
OTHERS = {"demo": "estimate", "nafta": "solve"}
OTHERS |= dict.fromkeys(["germany", "cereal", "dynamics"], "estimate")


def timed(title: str, *arguments: object, beside: float | None = None) -> float:
    """Print a command's row, and give its seconds on the clock."""
    began = os.times()
    command = [sys.executable, "-m", "mpec", *map(str, arguments), "--quiet"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    *_, user, system, seconds = (new - old for new, old in zip(os.times(), began, strict=True))
    ratio = f"{seconds / beside:.2f}" if beside else ""
    print(f"| `{title}` | {seconds:.1f} | {user + system:.1f} | {ratio} |", flush=True)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, help="Keep the results of china in this folder.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder, route = arguments.out or Path(scratch, "china"), Path(scratch, "route.geojson")
        route.write_text(json.dumps(ROUTE))
        print("| Command | Seconds | CPU seconds | Ratio to the estimate |\n|---|---|---|---|")
        timed("costs china", "costs", "china", "--out", Path(scratch, "costs"))
        estimate = timed("estimate china", "estimate", "china", "--out", folder)
        # In a copy of the cache, so that the next run of this does not find the new map there.
        copy = shutil.copytree(cache_folder(), Path(scratch, "cache"))
        drawn = ["--set", f"files.route='{route}'", "--set", "options.mode=rail", "--cache", copy]
        for name in mpec.list_experiments(folder):
            options = drawn if name == "new-route" else []
            timed(name, "experiment", folder, name, *options, beside=estimate)
        for run, job in OTHERS.items():
            timed(f"{job} {run}", job, run, "--out", Path(scratch, run))
        timed("nafta-tariffs", "experiment", Path(scratch, "nafta"), "nafta-tariffs")
    print("The target is a minute for the estimate of china, and 20 s for each of its experiments.")


if __name__ == "__main__":
    main()
