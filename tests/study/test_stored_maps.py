"""Experiments that measure maps: with one-way lines, and on a folder of an earlier version."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyproj import Geod

import mpec
from tests.models.cities import reference
from tests.models.cities.economies import VALUES

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")

SITES = {"Ash": (0, 0), "Bay": (0.6, 0), "Cove": (0.9, 0.6), "Dale": (0, 0.4)}
RING = [("Ash", "Bay"), ("Bay", "Cove"), ("Cove", "Dale"), ("Dale", "Ash")]
RUN = """\
model = "cities"
places = { file = "places.csv", numeraire = "Ash" }

[geography]
cell_km = 4.0
margin_km = 20.0

[geography.modes.road]
off_network = 10.0
variable_cost = 1e-3
fixed_cost = 0.05
layers = [{ file = "roads.geojson", cost = 2.0 }]
"""


def draw(file, journeys):
    """One-way lines between places."""
    shapes = [{"type": "LineString", "coordinates": [SITES[a], SITES[b]]} for a, b in journeys]
    features = [{"type": "Feature", "properties": {"oneway": "yes"}, "geometry": x} for x in shapes]
    Path(file).write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def solved(*overrides):
    places = pd.DataFrame(SITES, ["lon", "lat"]).T.assign(population=1e6)
    places.to_csv("places.csv", index_label="id")
    draw("roads.geojson", RING)
    Path("run.toml").write_text(RUN)
    given = [f"parameters.{name}={value}" for name, value in VALUES.items()]
    return mpec.solve_run(mpec.load_run("run.toml", overrides=[*given, *overrides]), "out").places


def with_route(*overrides, journey=("Ash", "Dale")):
    draw("route.geojson", [journey])
    given = ["files.route=route.geojson", *overrides]
    return mpec.run_experiment("out", "new-route", "route", overrides=given)


def equilibrium(journeys):
    """By Floyd and Warshall's shortest paths, and the separate solver."""
    ids = list(SITES)
    km = np.where(np.eye(4), 0, np.inf)
    for a, b in journeys:
        km[ids.index(b), ids.index(a)] = Geod(ellps="WGS84").inv(*SITES[a], *SITES[b])[2] / 1000
    for k in range(4):
        km = np.minimum(km, km[:, [k]] + km[[k]])
    costs = np.where(km > 0, math.gamma(1 + 1 / 17.65) * np.exp(2e-3 * km + 0.05), 1)
    return reference.solve(reference.Data(np.full(4, 1e6), costs), reference.Parameters(**VALUES))


def test_one_way_lines_reach_the_equilibrium_and_a_new_route(command):
    found, due = solved("geography.modes.road.off_network=inf"), equilibrium(RING)
    np.testing.assert_allclose(found["wage"], due.wage, rtol=1e-4)
    np.testing.assert_allclose(found["population"], 4e6 * due.population, rtol=1e-4)
    turned = equilibrium([(b, a) for a, b in RING])
    assert np.abs(turned.wage / due.wage - 1).max() > 0.01
    assert "directed" in command("costs", "run.toml", "--workers", 1)

    with pytest.raises(mpec.InputError, match="has no speeds"):
        with_route("options.speed=30")
    route, after = with_route(), equilibrium([*RING, ("Ash", "Dale")])
    np.testing.assert_allclose(route.places["real_wage"], after.real_wage, rtol=1e-4)
    saved = route.tables["place_costs.csv"] < 0
    assert list(saved.index[saved["best_pct"]]) == ["Ash"]
    assert list(saved.index[saved["inward_best_pct"]]) == ["Dale"]
    assert mpec.audit_folder("route").passed


def test_a_route_among_lines_with_speeds_is_given_a_speed():
    timed = 'geography.modes.road.layers=[{file = "roads.geojson", speed = 30}]'
    solved("geography.modes.road.off_network=inf", timed)  # Two minutes a kilometre.
    with pytest.raises(mpec.InputError, match=r"Give options\.speed"):
        with_route()
    due = equilibrium([*RING, ("Ash", "Dale")]).real_wage
    np.testing.assert_allclose(with_route("options.speed=30").places["real_wage"], due, rtol=1e-4)


FORMER = ["geography.engine=raster", "geography.modes.road.layers.0.oneway=false"]


def make_former():
    """Leave in result.json what an earlier version would have, for a run that names no engine."""
    record = json.loads((path := Path("out/result.json")).read_text("utf-8"))
    maps = record["settings"]["geography"]
    del record["maps_revision"], maps["engine"], maps["modes"]["road"]["layers"][0]["oneway"]
    path.write_text(json.dumps(record))


def test_an_earlier_folder_is_measured_with_the_defaults_of_its_time():
    solved(*FORMER)
    line = {"type": "LineString", "coordinates": [SITES["Ash"], SITES["Cove"]]}
    Path("line.geojson").write_text(json.dumps(line))
    due = with_route("files.route=line.geojson").places
    make_former()
    mpec.solve_run(mpec.load_run("out"), "out")  # A run that is taken from it is as old.
    found = with_route("files.route=line.geojson")
    pd.testing.assert_frame_equal(found.places, due)
    assert not found.notes

    same = mpec.run_experiment("out", "same", overrides=["run=run.toml"])
    assert same.places["real_wage_pct"].abs().max() < 1e-7
    assert "An earlier version measured the baseline" in same.notes[0]
    assert any("An earlier version measured" in each.detail for each in same.audit.cautions)
    with pytest.raises(mpec.InputError, match="network engine has changed"):
        mpec.run_experiment(
            "out", "x", overrides=["run=run.toml", "overrides.geography.engine=network"]
        )

    # A fixed cost stands for an engine that was mended. It multiplies the costs on both sides.
    Path("run.toml").write_text(RUN.replace("0.05", "0.06"))
    found = with_route("files.route=line.geojson", "options.run=run.toml")
    pd.testing.assert_frame_equal(found.places, due)
    assert "costs up to 1% from its" in found.notes[0]
    Path("run.toml").write_text(RUN.replace("0.05", "0.15"))
    with pytest.raises(mpec.InputError, match="do not give the costs"):
        with_route("files.route=line.geojson", "options.run=run.toml")


def test_the_demo_that_the_release_stored_takes_a_new_route():
    shutil.copytree(Path(__file__).parents[1] / "release/format-1/results/demo", "out")
    sites = pd.read_csv("out/inputs/atlas/places.csv", index_col="id")[["lon", "lat"]]
    line = {"type": "LineString", "coordinates": sites.loc[["City01", "City10"]].values.tolist()}
    Path("line.geojson").write_text(json.dumps(line))
    found = with_route("files.route=line.geojson", "options.cost=1")
    assert found.tables["place_costs.csv"].loc["City10", "best_pct"] < 0
