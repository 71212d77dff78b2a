"""All pairs of 3,061 US counties by waterway: the whole `mpec costs` command, and a peer.

    MPEC_DATA=... python -m benchmarks.waterways

The data are `cty_loc.csv` and `CNW_v3_NAD83.shp` from github.com/reasner/transportation_networks,
in `maps/united_states`. The command starts from an empty cache, with the default engine and output.
The peer is a loop of scikit-fmm on 4 km cells. A few origins are timed and scaled up, and its time
leaves out drawing the map and writing the table. Memory is the peak of all processes together.
The peer's distances are shorter, because its rivers are three cells wide and so lose their bends.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mpec
from benchmarks.measuring import measure
from geography.engines.marching import march
from mpec.study.maps import read_sites, read_surveys
from mpec.study.places import open_places

RUN = """\
[places]
file = "{data}/maps/united_states/cty_loc.csv"
crs = "EPSG:5070"
columns = { id = "cty_code", x = "cty_lon", y = "cty_lat" }

[geography]
cell_km = 4.0

[geography.modes.water]
off_network = 10.0
layers = [{ file = "{data}/maps/united_states/CNW_v3_NAD83.shp", cost = 1.0 }]
"""
ORIGINS = [0, 750, 1500, 2250, 3000]


def ours(run: Path) -> float:
    """Run the command, and give the CPU seconds of its processes."""
    folders = ["--out", run.with_name("out"), "--cache", run.with_name("cache")]
    subprocess.run([sys.executable, "-m", "mpec", "costs", run, *folders, "-q"], check=True)
    return os.times().children_user + os.times().children_system


def peer(path: Path) -> tuple[pd.DataFrame, float]:
    """The distances from a few origins, as columns, and the seconds that all would take."""
    run = mpec.load_run(path, overrides={"geography.engine": "marching"})
    assert run.settings.geography is not None
    places = read_sites(open_places(run))
    (drawn,) = read_surveys(run, run.settings.geography, places, None)
    positions, costs = drawn.grid.positions(places), drawn.costs * drawn.grid.cell_lengths
    began = time.process_time()
    columns = {places.index[k]: march(costs, positions[k], positions) for k in ORIGINS}
    seconds = (time.process_time() - began) * len(places) / len(ORIGINS)
    return pd.DataFrame(columns, places.index), seconds


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        (run := Path(folder, "run.toml")).write_text(RUN)
        command, loop = measure(ours, run), measure(peer, run)
        table = pd.read_csv(run.with_name("out") / "distances.csv", dtype={0: str, 1: str})
    marched, seconds = loop.value
    rows = {
        "mpec costs": [command.seconds, command.value, command.gigabytes],
        "scikit-fmm": [seconds, seconds, loop.gigabytes],
    }
    print(pd.DataFrame(rows, ["seconds", "CPU seconds", "peak GB"]).T.round(2).to_string())
    found = table[table["origin"].isin(marched.columns)].set_index(["destination", "origin"])
    gaps = 100 * (marched / found["distance"].unstack() - 1).stack().dropna()
    low, middle, high = np.percentile(gaps, [1, 50, 99])
    print(f"mpec wrote {len(table):,} pairs. On {len(gaps):,} of them the peer differs from it by")
    print(f"{middle:+.1f}% at the median, and by {low:+.1f}% to {high:+.1f}% on 98% of them.")


if __name__ == "__main__":
    main()
