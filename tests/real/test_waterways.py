"""US counties by waterway, from a table in metres, against a dense search written here."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely.ops
from scipy.sparse.csgraph import dijkstra

from benchmarks.waterways import RUN

# South-west Alabama, where the Tombigbee and the Alabama join and run down to Mobile Bay.
CHOSEN = [f"01{number:03d}" for number in (3, 23, 25, 35, 47, 53, 91, 97, 99, 119, 129, 131)]
STEP_METRES, REACH_METRES = 1500, 30_000


def searched(folder):
    """Points along the waterways, with a straight leg over the ground between every two."""
    table = pd.read_csv(folder / "cty_loc.csv", dtype={"cty_code": str}, index_col=0).loc[CHOSEN]
    sites = table.to_numpy()
    box = (*(sites.min(axis=0) - REACH_METRES), *(sites.max(axis=0) + REACH_METRES))
    lines = gpd.read_file(folder / "CNW_v3_NAD83.shp").to_crs(5070).clip_by_rect(*box)
    lines = shapely.get_parts(lines[~lines.is_empty].to_numpy())
    counts = np.ceil(shapely.length(lines) / STEP_METRES).astype(int)
    pieces = [
        shapely.ops.substring(line, k / count, (k + 1) / count, normalized=True)
        for line, count in zip(lines, counts, strict=True)
        for k in range(count)
    ]
    ends = np.vstack([shapely.get_coordinates(piece)[[0, -1]] for piece in pieces])
    points, number = np.unique(np.vstack([sites, ends]).round(), axis=0, return_inverse=True)
    lon, lat = pyproj.Transformer.from_crs(5070, 4326, always_xy=True).transform(*points.T)
    earth = pyproj.Geod(ellps="WGS84")
    costs = 10 * earth.inv(*np.broadcast_arrays(lon[:, None], lat[:, None], lon, lat))[2] / 1000
    km = gpd.GeoSeries(pieces, crs=5070).to_crs(4326).map(earth.geometry_length) / 1000
    np.minimum.at(costs, tuple(number[len(sites) :].reshape(-1, 2).T), km)
    places = number[: len(sites)]
    return dijkstra(costs, directed=False, indices=places)[:, places]


def test_counties_by_waterway(data, command, tmp_path):
    (run := tmp_path / "run.toml").write_text(RUN)
    chosen = f"places.where.id={CHOSEN}", f"geography.margin_km={REACH_METRES / 1000}"
    settings = [word for each in chosen for word in ("--set", each)]
    command("costs", run, "--data", data, "--out", tmp_path / "out", "--workers", 1, *settings)
    table = pd.read_csv(tmp_path / "out/distances.csv", dtype={0: str, 1: str})
    found = table.pivot(index="destination", columns="origin", values="distance")
    apart = ~np.eye(len(CHOSEN), dtype=bool)
    wanted = searched(data / "maps/united_states")[apart]
    gaps = found.loc[CHOSEN, CHOSEN].to_numpy()[apart] / wanted - 1
    # That search can join a waterway only at its points, so it is a little long.
    assert gaps.min() > -0.02
    assert gaps.max() < 0.001
