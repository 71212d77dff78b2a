"""The china-2005 run on the real maps and populations."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import mpec
from geography.engines.marching import march
from geography.maps.grid import geodesic_km
from mpec.study.maps import read_surveys
from tests.models.cities import reference

CITIES = ["Beijing", "Shanghai", "Guangzhou", "Shenzhen"]


@pytest.fixture(scope="module")
def prefectures(data):
    return pd.read_csv(data / "china/upstream/cityinfo.csv", index_col="cityname_eng")


@pytest.fixture(scope="module")
def measured(data):
    return mpec.compute_costs(mpec.load_run("china-2005", data=data))


@pytest.fixture(scope="module")
def result(command, data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("china")
    command("estimate", "china-2005", "--data", data, "--out", folder)
    return folder


def assert_a_separate_solver_agrees(result, measured, people):
    values = pd.read_csv(result / "parameters.csv", index_col="name")["estimate"].to_dict()
    barrier = pd.Series({city: values.pop(f"barrier.{city}") for city in CITIES})
    population = 1e4 * people.to_numpy()
    economy = reference.Data(population, measured.costs.to_numpy(), world_population=4.7e9)
    barriers = barrier.reindex(people.index, fill_value=1.0).to_numpy()
    state = reference.solve(
        economy, reference.Parameters(**values, barrier=barriers), migration_speed=0.2
    )
    ours = pd.read_csv(result / "places.csv")["population"][:-1].to_numpy()
    assert ours == pytest.approx(state.population * population.sum(), rel=1e-6)


def test_road_distances_track_published_driving_times(measured, prefectures, data):
    hours = pd.read_csv(data / "china/road_hours_2005_sample.csv")
    name = pd.Series(prefectures.index, prefectures["dzcode"])
    road = measured.distances.matrices["road"]
    ours = [road.loc[name[a], name[b]] for a, b in hours[["origin", "destination"]].to_numpy()]
    assert np.corrcoef(np.log(ours), np.log(hours["hours"]))[0, 1] >= 0.98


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


def test_the_estimate_is_stable_exact_and_closer_than_the_papers(result):
    record = json.loads((result / "result.json").read_text())
    moments = pd.read_csv(result / "moments.csv")
    assert (record["status"], record["stable"]) == ("converged", True)
    assert record["max_residual"] < 1e-8
    assert record["optimality"]["solved"]
    assert record["stability_binds"]
    assert (len(moments), len(pd.read_csv(result / "parameters.csv"))) == (20, 12)
    assert len(pd.read_csv(result / "places.csv")) == 280
    assert (moments["model"] / moments["data"] - 1).abs().mean() < 0.04


def test_a_separate_solver_migrates_to_the_same_populations(result, measured, prefectures):
    assert_a_separate_solver_agrees(result, measured, prefectures["cpop2000"])


def test_urban_populations_end_where_stability_and_reach_both_bind(
    command, data, measured, prefectures, tmp_path
):
    folder, urban = tmp_path / "first", "places.columns.population=upop2000"
    command("estimate", "china-2005", "--data", data, "--set", urban, "--out", folder)
    command("audit", folder)
    record = json.loads((folder / "result.json").read_text())
    assert [sentence.split()[0] for sentence in record["binding"]] == ["Stability", "Reach"]
    assert record["steps"] <= 50
    assert record["objective"] == pytest.approx(0.17304, rel=1e-3)
    assert_a_separate_solver_agrees(folder, measured, prefectures["upop2000"])
    command("estimate", folder, "--data", data, "--out", tmp_path / "again")
    again = json.loads((tmp_path / "again/result.json").read_text())
    assert again["objective"] == pytest.approx(record["objective"], rel=5e-4)


def test_undoing_migration_jumps_and_says_so(command, result, prefectures, tmp_path):
    said = command("experiment", result, "no-migration", "--out", tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["jumped"]
    assert "jumps to another equilibrium" in said
    places = pd.read_csv(tmp_path / "places.csv", index_col="id")
    assert places["population"].tolist() == pytest.approx(1e4 * prefectures["cpop2000"].to_numpy())
    # The paper's signs: a city that grows gains real wage only if firms follow its people.
    gains = pd.read_csv(tmp_path / "effects.csv", index_col=["group", "case"])["real_wage_pct"]
    assert gains["receiving", "fixed-entry"] < 0 < gains["receiving", "free-entry"]


def test_nothing_changes_nothing_and_a_shock_is_undone_by_its_reverse(result):
    model = mpec.load_result(result).model
    baseline = mpec.Baseline(model, {"population": model.pyomo.population})
    start = baseline.run()
    assert (start.places["population_pct"] == 0).all()
    shocked = baseline.run(mpec.Change(scale={"trade_cost": 1.02}))
    assert shocked.places.loc["Shenzhen", "population_pct"] < -5
    shocked.load(model)
    end = mpec.Baseline(model).run(mpec.Change(scale={"trade_cost": 1 / 1.02}))
    assert end.levels[start.levels.index].tolist() == pytest.approx(start.levels.tolist(), rel=1e-9)


def test_the_papers_cut_in_trade_costs_meets_a_fold_unless_it_may_jump(command, result, tmp_path):
    cut = ["--set", "scale.trade_cost=0.9", "--out", tmp_path]
    assert "population.Shenzhen" in command("experiment", result, "cut", *cut, status=1)
    record = json.loads((tmp_path / "result.json").read_text())
    assert (record["status"], record["totals"]) == ("fold", {})


def test_the_untargeted_fit_is_that_of_the_stored_populations(result, data):
    fit = mpec.run_experiment(result, "untargeted-fit", data=data).tables["fit.csv"]
    census = pd.read_csv(data / "china/prefectures.csv", index_col="name_en")
    ours = pd.read_csv(result / "places.csv", index_col="id")["population"]
    due = np.log(census["census2010_residents"]).corr(np.log(ours))
    assert fit.loc["population", "correlation"] == pytest.approx(due)
    assert fit["observations"].to_dict() == {"population": 279, "flows": 600}


def test_the_audit_passes_until_one_population_changes(command, result, tmp_path):
    command("audit", result)
    shutil.copytree(result, tmp_path, dirs_exist_ok=True)
    places = pd.read_csv(tmp_path / "places.csv", index_col="id")
    places.loc["Luoyang", "population"] *= 1.01
    places.to_csv(tmp_path / "places.csv")
    audit = json.loads(command("audit", tmp_path, "--json", status=1))
    assert audit["worst_residuals"][0]["index"] == "Luoyang"
