"""All 279 × 279 distances of one mode of china-2005 at 1.3 km, by our engines and by peers.

    MPEC_DATA=... python -m benchmarks.distances [road|rail|water]

Each peer runs as a plain loop over origins, on our raster padded to the paper's 4431 × 4371 cells.
A few origins are timed and scaled up. Errors are against scikit-fmm, over those origins' pairs.
Our engines' times are whole: drawing the map, building the graph and every origin, with no cache.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

import geography
import mpec
from benchmarks.measuring import measure
from geography.engines.marching import march
from geography.maps.grid import Floats
from mpec.study.maps import read_sites, read_surveys
from mpec.study.places import open_places

PAPER_GRID = (4371, 4431)
ORIGINS = [0, 70, 140, 210]


def survey(mode: str, engine: str) -> geography.Survey:
    run = mpec.load_run("china-2005")
    wanted = run.settings.geography
    assert wanted is not None
    places = read_sites(open_places(run))
    drawn = next(s.mode for s in read_surveys(run, wanted, places, Path()) if s.name == mode)
    return geography.Survey(places, drawn, cell_km=1.3, margin_km=300, engine=engine)


def by_eikonalfm(costs: Floats, origin: Floats, ends: Floats) -> Floats:
    import eikonalfm

    times = eikonalfm.fast_marching(1 / costs, np.rint(origin).astype(int), (1.0, 1.0), 2)
    return times[tuple(np.rint(ends).astype(int).T)]


def by_scikit_image(costs: Floats, origin: Floats, ends: Floats) -> Floats:
    from skimage.graph import MCP_Geometric

    totals = MCP_Geometric(costs).find_costs([tuple(np.rint(origin).astype(int))])[0]
    return totals[tuple(np.rint(ends).astype(int).T)]


def peer(mode: str, solver: Callable[[Floats, Floats, Floats], Floats]) -> tuple[Floats, float]:
    drawn = survey(mode, "marching")
    positions, costs = drawn.grid.positions(drawn.places), drawn.costs * drawn.grid.cell_lengths
    padding = [(0, paper - ours) for paper, ours in zip(PAPER_GRID, costs.shape, strict=True)]
    costs = np.pad(costs, padding, constant_values=costs.max())
    began = time.perf_counter()
    rows = np.array([solver(costs, positions[origin], positions) for origin in ORIGINS])
    return rows, (time.perf_counter() - began) * len(positions) / len(ORIGINS)


def ours(mode: str, engine: str) -> tuple[Floats, float]:
    drawn, began = survey(mode, engine), time.perf_counter()
    return drawn.one_way.T[ORIGINS], time.perf_counter() - began


def main(mode: str = "road") -> None:
    # The network engine is compiled once for each installation, and not for each run.
    corners = pd.DataFrame({"lon": [0, 1], "lat": [0, 1]})
    line = gpd.GeoSeries.from_wkt(["LINESTRING (0 0, 1 0)"], crs="EPSG:4326")
    measure(geography.distances, corners, {"": geography.Mode([geography.Layer(line, 1)], 2)})
    runs = {
        "scikit-fmm": measure(peer, mode, march),
        "eikonalfm": measure(peer, mode, by_eikonalfm),
        "MCP_Geometric": measure(peer, mode, by_scikit_image),
        "mpec lattice": measure(ours, mode, "lattice"),
        "mpec network": measure(ours, mode, "network"),
    }
    reference, baseline = runs["scikit-fmm"].value
    rows = {}
    for name, run in runs.items():
        found, seconds = run.value
        errors = 100 * np.abs(found[reference > 0] / reference[reference > 0] - 1)
        rows[name] = [seconds, baseline / seconds, run.gigabytes, *np.percentile(errors, [50, 99])]
    columns = ["seconds", "times faster", "peak GB", "median error %", "99th percentile %"]
    print(pd.DataFrame.from_dict(rows, "index", columns=columns).round(2).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
