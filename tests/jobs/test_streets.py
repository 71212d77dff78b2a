"""Attributes, streets and elevations in a run file."""

import json
import math

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely

import mpec
from mpec.study.costs import open_maps
from mpec.study.maps import sketch

# From A east to B, on the equator, where the hill rises by a tenth.
KM = 11.13195
STREETS = """<osm version="0.6"><node id="1" lon="0" lat="0"/><node id="2" lon="0.1" lat="0"/>
<way id="7"><nd ref="1"/><nd ref="2"/><tag k="highway" v="primary"/><tag k="name" v="High"/></way>
<way id="8"><nd ref="2"/><nd ref="1"/><tag k="highway" v="residential"/></way></osm>"""
TOBLER = [KM / (6 * math.exp(-3.5 * abs(slope + 0.05))) for slope in (0.1, -0.1)]
HILL = 'off_network = "walking_hours"\nelevation = {{ file = "{}.tif"{} }}'.format


def layer(keys, file="roads.gpkg"):
    ground = "" if "profile" in keys else "off_network = inf\n"
    return f'{ground}layers = [{{ file = "{file}", {keys} }}]'


def street(keys):
    return layer(keys, "town.osm")


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("streets")
    (folder / "places.csv").write_text("id,lon,lat\nA,0,0\nB,0.1,0\n")
    (folder / "town.osm").write_text(STREETS)
    (folder / "slopes.csv").write_text("slope,factor\n0.2,5\n0,1\n-0.2,2\n")
    columns = {"ONEWAY": ["yes", "-1"], "kmh": [60, None], "kind": ["a", "b"], "dir": ["1", "up"]}
    lines = [shapely.LineString([(0, 0), (0.1, 0)])] * 2
    gpd.GeoDataFrame(columns, geometry=lines, crs=4326).to_file(folder / "roads.gpkg")
    hill = np.tile(np.arange(14) * 10.0 * KM, (5, 1))
    holed = hill.copy()
    holed[0, 0] = -9999
    corner = rasterio.Affine(0.01, 0, -0.015, 0, -0.01, 0.025)
    for name, heights in {"hill": hill, "feet": hill / 0.3048, "holed": holed}.items():
        with rasterio.open(
            folder / f"{name}.tif", "w", "GTiff", 14, 5, 1, "EPSG:4326", corner, "float32"
        ) as file:
            file.write(heights, 1)

    def write(mode):
        text = f'[places]\nfile = "places.csv"\n[geography.modes.own]\n{mode}\n'
        (folder / "run.toml").write_text(text)
        return folder / "run.toml"

    return write


@pytest.mark.parametrize(
    "mode, there_and_back",
    [
        (layer('speed_column = "kmh", speed = 30'), [KM, 2 * KM]),
        (layer('speed_column = "kmh", speed = 30, oneway = false'), [KM, KM]),
        (layer('class = "kind", speed = { a = 20, b = 60 }'), [3 * KM, KM]),
        (layer('cost_column = "kmh", class = "kind", cost = { b = 2 }'), [60 * KM, 2 * KM]),
        (street('profile = "driving"'), [1.2 * KM] * 2),
        (street('profile = "driving", exclude.name = "High"'), [2.4 * KM] * 2),
        (street('profile = "driving", speed = { primary = 60 }'), [KM] * 2),
        (street('profile = "walking"') + '\nelevation.file = "hill.tif"', np.multiply(TOBLER, 60)),
        (HILL("hill", ""), TOBLER),
        (HILL("feet", ', unit = "ft"'), TOBLER),
        (HILL("holed", ", nodata = -9999"), TOBLER),
        (HILL("holed", ", sea_level = 0"), TOBLER),
        (
            layer("cost = 1") + '\nelevation = { file = "hill.tif", slopes_file = "slopes.csv" }',
            [3 * KM, 1.5 * KM],
        ),
        (layer("cost = 1, sloped = false") + '\nelevation.file = "hill.tif"', [KM, KM]),
    ],
)
def test_distances_are_those_in_closed_form(written, mode, there_and_back):
    found = mpec.compute_costs(mpec.load_run(written(mode))).distances.matrices["own"]
    assert [found.loc["B", "A"], found.loc["A", "B"]] == pytest.approx(there_and_back, rel=1e-3)


@pytest.mark.parametrize(
    "mode, message",
    [
        (layer('cost = 1, oneway = "dir"'), "feature 2, counting from 1, has dir = 'up'"),
        (layer('speed_column = "kmh"'), "feature 2, counting from 1, has no speed"),
        (layer('speed_column = "kph"'), "has no attribute 'kph'"),
        (layer("speed = 0"), "has a speed of 0"),
        (layer("cost = 1, speed = 1"), "give a cost or else a speed"),
        (layer('profile = "driving"'), "A profile needs an OpenStreetMap file"),
        (street("cost = 1"), 'give profile = "driving"'),
        (street('profile = "driving", cost = 1'), "takes no 'cost'"),
        (street('profile = "driving", where.name = "Low"'), "has name = 'Low'"),
        (street('profile = "cycling"') + '\nelevation.file = "hill.tif"', "is for walking"),
        (HILL("holed", ""), "-9999 at row 0, column 0"),
        (HILL("hill", ", band = 2"), "has no band 2"),
        (HILL("hill", ", slopes = [[0, 1], [0.1, 2]]"), "both downhill and uphill"),
        (HILL("hill", ", slopes = [[-1, 0], [1, 2]]"), "positive, finite factors"),
        (HILL("hill", ", slopes = [[-1, 1], [1, 2], [1, 3]]"), "has a slope twice"),
    ],
)
def test_a_check_names_the_fault(written, command, mode, message):
    assert message in " ".join(command("check", written(mode), status=2).split())


def test_the_cache_tells_attributes_and_heights_apart(written, tmp_path):
    tables = ("", ', unit = "ft"', ", slopes = [[-1, 1], [1, 2]]")
    modes = [layer("cost = 1"), layer('cost_column = "kmh", cost = 1')]
    modes += [layer('cost_column = "kmh", cost = 1, oneway = false') + "\nsnap_cost = 0"]
    modes += [layer('cost_column = "kmh", cost = 2'), *(HILL("hill", keys) for keys in tables)]
    for mode in modes:
        run = mpec.load_run(written(mode))
        shared, fresh = (
            mpec.compute_costs(run, cache=tmp_path / folder).distances.matrices["own"]
            for folder in ("shared", str(modes.index(mode)))
        )
        assert shared.equals(fresh)


def test_streets_are_sketched(written):
    run = mpec.load_run(written(street('profile = "driving"')))
    with open_maps(run) as maps:
        [feature] = json.loads(sketch(run, maps.wanted, maps.sites))["features"]
    assert feature["properties"] == {"mode": "own", "kind": "line"}
