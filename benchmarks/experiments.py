"""Each named experiment on the real china, beside the time of the estimate itself.

    python -m benchmarks.experiments [--out DIR]

The times are of whole commands, with the audit and the writing of the folder. The estimate is
timed with its costs cached. `new-route` draws a railway from Chengdu to Xi'an.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mpec

ROUTE = {"type": "LineString", "coordinates": [[104.07, 30.67], [107.02, 33.07], [108.94, 34.26]]}


def timed(*arguments: object) -> float:
    began = time.perf_counter()
    command = [sys.executable, "-m", "mpec", *map(str, arguments), "--quiet"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, help="Keep the results in this folder.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder, route = arguments.out or Path(scratch, "china"), Path(scratch, "route.geojson")
        route.write_text(json.dumps(ROUTE))
        timed("costs", "china", "--out", Path(scratch, "costs"))
        estimate = timed("estimate", "china", "--out", folder)
        print(f"{'The estimate':<25}{estimate:4.0f} s", flush=True)
        for name in mpec.list_experiments(folder):
            drawn = ["--set", f"files.route='{route}'", "--set", "options.mode=rail"]
            seconds = timed("experiment", folder, name, *drawn * (name == "new-route"))
            print(f"{name:<25}{seconds:4.0f} s {seconds / estimate:6.2f} of it", flush=True)
    print("The target is a minute each, and five for a sweep.")


if __name__ == "__main__":
    main()
