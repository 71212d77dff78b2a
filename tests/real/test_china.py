"""The run china, from the files that can be fetched, against tables that it did not see."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import kl_div

import mpec
from mpec.files import sources
from tests.models.cities import reference

THINLY_COVERED = ["Guizhou", "Hainan", "Qinghai", "Tibet", "Xinjiang", "Yunnan"]
# The run's operating share of a fifth is given to the separate solver as a fixed cost.
HELD = {"taste_scale": 0.6667, "congestion": 0.03744, "congestion_elasticity": 3.472}


@pytest.fixture(scope="module")
def fetched(data, tmp_path_factory):
    """A data folder with nothing but what `mpec data fetch china` brings."""
    folder = tmp_path_factory.mktemp("fetched")
    for each in sources.downloads()["china"]:
        (folder / each.file).parent.mkdir(parents=True, exist_ok=True)
        (folder / each.file).write_bytes((data / each.file).read_bytes())
    return folder


@pytest.fixture(scope="module")
def cities(fetched):
    return pd.read_csv(sources.find("china/made/cities.csv", fetched), index_col="id")


@pytest.fixture(scope="module")
def workers(fetched):
    path = sources.find("china/made/migrant_workers.csv", fetched)
    return pd.read_csv(path, index_col=["origin", "destination"])["persons"]


@pytest.fixture(scope="module")
def census(data):
    return pd.read_csv(data / "china/prefectures.csv", index_col="name_en")


@pytest.fixture(scope="module")
def result(command, fetched, tmp_path_factory):
    folder = tmp_path_factory.mktemp("china")
    command("estimate", "china", "--data", fetched, "--out", folder)
    return folder


@pytest.fixture(scope="module")
def places(result):
    return pd.read_csv(result / "places.csv", index_col="id")


@pytest.fixture(scope="module")
def separately(result, places, cities):
    """The separate solver's equilibrium at the estimates, with some of them scaled."""
    costs = pd.read_csv(result / "inputs/costs.csv", index_col=["destination", "origin"])["cost"]
    economy = reference.Data(
        cities["natives"].to_numpy() * cities["residents"].sum() / cities["natives"].sum(),
        costs.unstack().loc[places.index, places.index].to_numpy(),
        world_population=4.7e9,
        numeraire=cities.index.get_loc("Shanghai"),
        region=pd.factorize(cities["province"])[0],
        known_population=cities["residents"].to_numpy(),
    )
    values = pd.read_csv(result / "parameters.csv", index_col="name")["estimate"]
    barriers = values["barrier." + cities.index]
    given = values.drop(barriers.index).to_dict() | HELD
    given |= {"fixed_cost": 0.06 * given["entry_cost"] / 0.2, "barrier": barriers.to_numpy()}
    given |= {"productivity": places["productivity"].to_numpy()}
    given |= {"amenity": places["amenity"].to_numpy()[:-1]}

    def solved(**factors):
        scaled = given | {name: given[name] * factor for name, factor in factors.items()}
        return reference.solve(economy, reference.Parameters(**scaled))

    return solved


def between_provinces(state, cities):
    """Persons by origin and destination."""
    flows = pd.DataFrame(reference.flows(state).T, cities["province"], cities["province"])
    flows = flows.groupby(level=0).sum().T.groupby(level=0).sum().T * cities["residents"].sum()
    kept = flows.drop(index=THINLY_COVERED, columns=THINLY_COVERED, errors="ignore")
    pairs = kept.rename_axis(index="origin", columns="destination").stack()
    return pairs[[origin != destination for origin, destination in pairs.index]]


def test_the_made_tables_agree_with_those_prepared_separately(cities, workers, census, data):
    theirs = census.loc[cities.index]
    assert cities["province"].tolist() == theirs["province_en"].tolist()
    columns = ["census2010_residents", "census2010_hukou", "census2010_inmig_other_province"]
    ours = cities[["residents", "registered", "from_other_provinces"]]
    assert (ours.to_numpy() == theirs[columns].to_numpy()).all()
    seats = pd.read_csv(data / "china/seats.csv", index_col="cityname_eng")
    away = np.hypot(cities["lon"] - seats["longitude"], cities["lat"] - seats["latitude"])
    assert away[["Chongqing", "Simao"]].tolist() == pytest.approx([0, 0], abs=1e-6)
    assert away.max() < 0.5
    jobs = pd.read_csv(data / "china_provinces/employment_gdp.csv").query("year == 2010")
    due = 1e6 * jobs.groupby("province")["employment"].sum()
    assert workers.groupby("destination").sum().to_dict() == pytest.approx(due.to_dict(), rel=1e-5)


def test_people_leave_every_province_and_as_many_arrive(cities):
    sums = cities.groupby("province")[["natives", "from_other_provinces", "residents"]].sum()
    left = sums.eval("natives + from_other_provinces - residents")
    assert (left > 0).all()
    assert left.sum() == pytest.approx(sums["from_other_provinces"].sum(), rel=1e-5)


def test_the_baseline_is_the_observed_china_and_far_from_tipping(result, places, cities, census):
    found = places.loc[census.index]
    assert found["population"].to_numpy() == pytest.approx(census["census2010_residents"], rel=1e-6)
    wages = cities["wage"] / cities.loc["Shanghai", "wage"]
    assert found["wage"].to_numpy() == pytest.approx(wages[census.index], rel=1e-6)
    record = json.loads((result / "result.json").read_text())
    assert (record["status"], record["verdict"], record["binding"]) == ("converged", "sound", [])
    assert record["stability"]["eigenvalue"] < 0.85
    errors = pd.read_csv(result / "parameters.csv")["std_error"]
    assert (len(errors), errors.gt(0).all()) == (285, True)


def test_the_separate_solver_migrates_from_the_hukou_to_the_census(separately, cities):
    state = separately()
    assert state.population == pytest.approx(cities["residents"] / cities["residents"].sum(), 1e-6)
    assert state.wage[:-1] == pytest.approx(cities["wage"] / cities.loc["Shanghai", "wage"], 1e-6)


def test_the_objective_is_the_one_written_separately(result, separately, cities, workers):
    state = separately()
    ours, province = between_provinces(state, cities), pd.factorize(cities["province"])[0]
    seen = workers[ours.index]
    arrivals = (reference.flows(state) * (province[:, None] != province)).sum(axis=1)
    gaps = np.log(arrivals * cities["residents"].sum() / cities["from_other_provinces"])
    due = 2 * kl_div(seen, ours * seen.sum() / ours.sum()).sum() / 70_000
    due += np.sum((gaps / 0.3) ** 2) + np.sum((np.log(state.setting.p.barrier) / 0.9) ** 2)
    assert json.loads((result / "result.json").read_text())["objective"] == pytest.approx(due)


def test_it_forecasts_the_moves_and_the_output_that_it_did_not_see(separately, cities, data):
    state = separately()
    ours = between_provinces(state, cities)
    moves = pd.read_csv(
        data / "china/province_migration_2005_2010.csv", index_col=["origin", "dest"]
    )
    assert np.corrcoef(np.log([ours, moves["persons_in_sample"][ours.index]]))[0, 1] >= 0.7
    gdp = pd.read_csv(data / "china/prefecture_gdp.csv").query("year == 2010")
    gdp = np.log(cities["code"].map(gdp.set_index("code")["gdp_10k_yuan"]))
    income = pd.Series(np.log(state.income[:-1]), cities.index)
    assert gdp.corr(income) > gdp.corr(np.log(cities["residents"]))


@pytest.mark.parametrize(
    ("name", "factors"),
    [
        ("international-trade", {"border_cost": 0.9}),
        ("internal-trade", {"trade_cost": 0.9, "border_cost": 1 / 0.9}),
    ],
)
def test_cheaper_trade_tips_nothing_and_gains_what_the_separate_solver_says(
    result, separately, tmp_path, name, factors
):
    mpec.run_experiment(result, name, tmp_path)
    assert not json.loads((tmp_path / "result.json").read_text())["jumped"]
    found = pd.read_csv(tmp_path / "places.csv").filter(like="equivalent_variation_pct")
    due = 100 * np.expm1(separately(**factors).utility - separately().utility)
    gain, lower, upper = found.to_numpy().T
    assert gain == pytest.approx(due, abs=1e-5)
    assert ((lower < gain) & (gain < upper)).all()


def test_everyone_can_be_sent_home_without_a_jump(result, cities, tmp_path):
    mpec.run_experiment(result, "no-migration", tmp_path)
    assert not json.loads((tmp_path / "result.json").read_text())["jumped"]
    at_home = pd.read_csv(tmp_path / "places.csv")["population"].to_numpy()
    assert at_home == pytest.approx(cities["natives"], rel=1e-5)
    gains = pd.read_csv(tmp_path / "national.csv")["equivalent_variation_pct_lower"]
    assert (gains > 0).all()


def test_no_city_doubles_or_jumps_when_the_barriers_are_levelled(result, tmp_path):
    mpec.run_experiment(result, "barriers", tmp_path)
    each = pd.read_csv(tmp_path / "each_city.csv")
    assert not each["jumped"].any()
    assert each["population_pct"].between(-50, 100).all()
    assert ((each["population_pct"] > 0) == (each["barrier"] > 1)).all()
