"""The china-2005 run on the real maps and populations."""

import json

import numpy as np
import pandas as pd
import pytest

import mpec
from geography import distances
from geography.engines.marching import march
from geography.maps.grid import geodesic_km
from mpec.study.maps import read_surveys
from tests.models.cities import reference

CITIES = ["Beijing", "Shanghai", "Guangzhou", "Shenzhen"]
# Of the city's population, real wage and welfare, and of the nation's welfare.
SIGNS = {
    "Beijing": [1, 1, 1, 1],
    "Shanghai": [1, 1, -1, 1],
    "Guangzhou": [1, 1, 1, 1],
    "Shenzhen": [-1, -1, -1, -1],
}
# What version 0.1.0 estimated, from total populations. It named no data to check against.
RELEASE = """
model = "cities"
places = { file = "places.csv", numeraire = "Shanghai" }
world = { id = "World", population = 4.7e9 }
costs.file = "costs.csv"

[parameters]
taste_scale = 0.002119958898
migration_cost = 0.01489545407
trade_cost = 1.950016100
entry_cost = 3.556094057
congestion = 0.6622961343
congestion_elasticity = 1.406759360
border_cost = 0.5980891940
world_efficiency = 0.2835351424

[parameters.barrier]
Beijing = 0.9883459353
Shanghai = 1.063432284
Guangzhou = 0.9387223529
Shenzhen = 0.8113285322
"""


@pytest.fixture(scope="module")
def prefectures(data):
    return pd.read_csv(data / "china/upstream/cityinfo.csv", index_col="cityname_eng")


@pytest.fixture(scope="module")
def measured(data):
    return mpec.compute_costs(mpec.load_run("china-2005", data=data), pool=mpec.Pool(1))


@pytest.fixture(scope="module")
def result(command, data, measured, tmp_path_factory):
    folder = tmp_path_factory.mktemp("china")
    command("estimate", "china-2005", "--data", data, "--out", folder)
    return folder


@pytest.fixture(scope="module")
def solve(result, measured, prefectures):
    """The separate solver's equilibrium at the estimates, with some barriers replaced."""
    values = pd.read_csv(result / "parameters.csv", index_col="name")["estimate"].to_dict()
    estimated = {city: values.pop(f"barrier.{city}") for city in CITIES}
    population = 1e4 * prefectures["upop2000"].to_numpy()
    economy = reference.Data(population, measured.costs.to_numpy(), world_population=4.7e9)

    def state(start=None, **barriers):
        barrier = pd.Series(estimated | barriers).reindex(prefectures.index, fill_value=1.0)
        parameters = reference.Parameters(**values, barrier=barrier.to_numpy())
        return reference.solve(economy, parameters, start, migration_speed=0.2)

    return state


def record(folder):
    return json.loads((folder / "result.json").read_text())


def test_road_distances_track_published_driving_times(measured, prefectures, data):
    hours = pd.read_csv(data / "china/road_hours_2005_sample.csv")
    name = pd.Series(prefectures.index, prefectures["dzcode"])
    road = measured.distances.matrices["road"]
    ours = [road.loc[name[a], name[b]] for a, b in hours[["origin", "destination"]].to_numpy()]
    assert np.corrcoef(np.log(ours), np.log(hours["hours"]))[0, 1] >= 0.98


def test_the_default_engine_tracks_them_too_and_cuts_no_bends(measured, prefectures, data):
    run = mpec.load_run("china-2005", data=data)
    places = prefectures[["coord_long", "coord_lat"]].set_axis(["lon", "lat"], axis=1)
    mode = read_surveys(run, run.settings.geography, places, None)[0].mode
    hours = pd.read_csv(data / "china/road_hours_2005_sample.csv")
    name = pd.Series(prefectures.index, prefectures["dzcode"])
    pairs = [(name[a], name[b]) for a, b in hours[["origin", "destination"]].to_numpy()]
    ends = sorted({end for _, end in pairs})
    road = distances(places, {"road": mode}, origins=ends, workers=1).matrices["road"]
    ours = [road.loc[pair] for pair in pairs]
    assert np.corrcoef(np.log(ours), np.log(hours["hours"]))[0, 1] >= 0.98
    ratios = (road / measured.distances.matrices["road"][ends]).stack().dropna()
    assert ratios.min() > 0.99
    assert ratios.median() < 1.1


def test_the_lattice_agrees_with_fast_marching_at_the_papers_resolution(
    measured, prefectures, data
):
    run = mpec.load_run("china-2005", data=data)
    places = prefectures[["coord_long", "coord_lat"]].set_axis(["lon", "lat"], axis=1)
    road = read_surveys(run, run.settings.geography, places, None)[0]
    positions = road.grid.positions(places)
    marched = march(road.costs * road.grid.cell_lengths, positions[0], positions)
    errors = np.abs(measured.distances.matrices["road"].iloc[1:, 0] / marched[1:] - 1)
    assert (road.cell_km, measured.distances.engines["road"]) == (1.3, "lattice")
    assert errors.median() < 0.02
    assert errors.quantile(0.99) < 0.05


def test_the_mode_costs_give_the_papers_shares_and_ranges(measured, prefectures):
    assert measured.shares.mean().tolist() == pytest.approx([0.763, 0.155, 0.083], abs=0.01)
    sites = prefectures[["coord_long", "coord_lat"]].to_numpy()
    costs = measured.costs.loc[prefectures.index, prefectures.index].to_numpy()
    for km, printed in {1000: [1.15, 1.37], 3000: [1.54, 2.0]}.items():
        at_distance = costs[np.abs(geodesic_km(sites, sites) / km - 1) < 0.05]
        assert np.percentile(at_distance, [1, 99]) == pytest.approx(printed, rel=0.03)


def test_it_converges_passes_its_audit_and_says_what_qualifies_it(result):
    found = record(result)
    assert (found["status"], found["stable"]) == ("converged", True)
    assert found["optimality"]["solved"]
    assert found["verdict"] == "sound with cautions"
    assert any("Wuhan" in each["detail"] for each in found["cautions"])
    names = [len(pd.read_csv(result / f"{name}.csv")) for name in ("moments", "parameters")]
    assert names == [20, 11]
    assert found["mean_gap"] < 0.1


def test_a_separate_solver_migrates_to_the_same_cities_of_under_25_million(
    result, solve, prefectures
):
    ours = pd.read_csv(result / "places.csv")["population"][:-1].to_numpy()
    assert ours == pytest.approx(solve().population * 1e4 * prefectures["upop2000"].sum(), rel=1e-6)
    assert ours.max() < 25e6


@pytest.mark.parametrize("city", CITIES)
def test_removing_a_barrier_has_the_signs_of_the_papers_table_7(solve, prefectures, city):
    def outcomes(state):
        p, real_wage = state.setting.p, state.real_wage[:-1]
        welfare = real_wage - p.congestion * state.population**p.congestion_elasticity
        local = np.array([state.population, real_wage, welfare])[:, prefectures.index.get_loc(city)]
        return np.append(local, welfare @ state.population)

    before = solve()
    assert np.sign(outcomes(solve(before, **{city: 1})) - outcomes(before)).tolist() == SIGNS[city]


def test_it_is_compared_with_the_census_that_it_did_not_see(result, prefectures):
    summary = pd.read_csv(result / "validation/summary.csv", index_col="table")
    assert summary["compared"].to_dict() == {"moves": 600, "urban_population": 279}
    ours = pd.read_csv(result / "places.csv", index_col="id")["population"]
    due = np.log(prefectures["upop2010"]).corr(np.log(ours))
    assert summary.loc["urban_population", "correlation"] == pytest.approx(due)


def test_the_releases_result_has_cautions_that_name_chongqing_and_shenzhen(
    command, measured, prefectures, tmp_path
):
    (1e4 * prefectures["cpop2000"].rename("population")).to_csv(
        tmp_path / "places.csv", index_label="id"
    )
    costs = measured.costs.stack().rename_axis(["destination", "origin"]).rename("cost")
    costs.to_csv(tmp_path / "costs.csv")
    (tmp_path / "run.toml").write_text(RELEASE)
    said = command("solve", tmp_path / "run.toml", "--out", tmp_path / "out")
    cautions = {each["name"]: each["detail"] for each in record(tmp_path / "out")["cautions"]}
    assert "Chongqing" in cautions["growth"]
    assert "Shenzhen" in cautions["tipping"]
    assert "sound with cautions" in " ".join(said.split())
