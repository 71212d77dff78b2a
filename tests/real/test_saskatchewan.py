"""Saskatchewan's railways, as they opened and closed."""

import json
import math

import geopandas as gpd
import pandas as pd
import pytest
import shapely

import geography
import mpec

RUN = """\
[places]
file = "towns.csv"
[origins]
file = "origins.csv"
[geography]
years = [1881, 1906, 1931]
[geography.modes.rail]
off_network = 36.7
layers = [{ file = "tracks.gpkg", cost = 1, opened = "built_year", exclude.built_year = -99 }]
[geography.outputs]
market_access = 1
"""


@pytest.fixture
def tracks(data):
    path = data / "maps/saskatchewan/railway_tracks.json"
    table = pd.DataFrame(json.loads(path.read_text())["tracks"])
    lines = table.pop("coordinates").map(shapely.LineString)
    return gpd.GeoDataFrame(table[["built_year", "abandoned_year"]], geometry=lines, crs=4326)


@pytest.fixture
def towns(data):
    table = pd.read_json(data / "maps/saskatchewan/settlements.json")
    return table.set_index("name").rename_axis("id").assign(population=1)


def test_over_open_ground_no_distance_rises_and_no_access_falls(tracks, towns, tmp_path):
    tracks.to_file(tmp_path / "tracks.gpkg")
    towns.to_csv(tmp_path / "towns.csv")
    towns[::40].to_csv(tmp_path / "origins.csv", columns=[])
    (tmp_path / "run.toml").write_text(RUN)
    mpec.compute_costs(mpec.load_run(tmp_path / "run.toml"), tmp_path / "out")

    changes = pd.read_csv(tmp_path / "out/distance_changes.csv").groupby("year")["log_change"]
    assert changes.max().max() < 1e-9
    assert (changes.min() < -0.1).all()
    access = pd.read_csv(tmp_path / "out/market_access.csv", index_col=["year", "id"])
    assert access["log_change"].min() > -1e-9
    # No distance can fall by more than the ratio of the two costs.
    gain = access.loc[1931, "market_access"] / access.loc[1881, "market_access"]
    assert gain.between(2, 36.7).all()


@pytest.mark.parametrize("closed", [None, "abandoned_year"])
def test_along_the_lines_distances_rise_only_when_lines_close(tracks, towns, closed):
    known = tracks[(tracks[["built_year", "abandoned_year"]] != -99).all(axis=1)]
    rail = geography.Mode([geography.Layer(known, 1, opened="built_year", closed=closed)], math.inf)
    years = [1890, 1905, 1906, 1911, 1927, 1977, 1978, 1996]
    found = geography.distances_by_year(towns, {"rail": rail}, years, join_km=0.5, workers=1)
    changes = geography.pair_changes(found.matrices("rail"))
    rises = [year for (_, year), change in changes.items() if (change > 1e-9).any(axis=None)]
    assert rises == ([1977, 1978, 1996] if closed else [])
    gained = geography.place_changes(found.matrices("rail"))["gained"].groupby("year").sum()
    assert (gained[[1905, 1906, 1911, 1927]] > 0).all()
