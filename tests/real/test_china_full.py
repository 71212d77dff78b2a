"""The china-full run on the real censuses. It shares its cached distances with china-2005."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import kl_div

from tests.models.cities import reference

FIXED = {"trade_cost": 1.95, "entry_cost": 3.56, "border_cost": 0.598, "world_efficiency": 0.284}


@pytest.fixture(scope="module")
def result(command, data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("china-full")
    assert "The audit passed" in command("estimate", "china-full", "--data", data, "--out", folder)
    return folder


@pytest.fixture(scope="module")
def census(data):
    return pd.read_csv(data / "china/prefectures.csv", index_col="name_en")


@pytest.fixture(scope="module")
def estimates(result):
    return pd.read_csv(result / "parameters.csv", index_col="name")


@pytest.fixture(scope="module")
def migrate(result, census):
    """Persons by origin and destination, from the separate solver."""
    population = pd.read_csv(result / "inputs/places.csv", index_col="id")["population"]
    costs = pd.read_csv(result / "inputs/costs.csv", index_col=["destination", "origin"])["cost"]
    cities, places = census.index, [*census.index, "World"]
    economy = reference.Data(
        population[cities].to_numpy(), costs.unstack().loc[places, places].to_numpy(), 4.7e9
    )

    def flows(values):
        barriers = values["barrier." + cities]
        scalars = values.drop(barriers.index).to_dict() | FIXED
        parameters = reference.Parameters(**scalars, barrier=barriers.to_numpy())
        shares = reference.flows(reference.solve(economy, parameters))
        return pd.DataFrame(shares.T * population.sum(), cities, cities)

    return flows


def fitted(result, name):
    table = pd.read_csv(result / f"fitted/{name}.csv")
    return table.set_index(list(table.columns[:-2]))


def test_every_prefecture_has_a_barrier_and_an_error_at_a_stable_optimum(result, estimates):
    record = json.loads((result / "result.json").read_text())
    assert (record["status"], record["stable"], record["binding"]) == ("converged", True, [])
    assert record["optimality"]["solved"]
    barriers = estimates.filter(like="barrier.", axis=0)
    assert (len(barriers), len(estimates)) == (279, 283)
    assert np.log(barriers["estimate"]).mean() == pytest.approx(0, abs=1e-9)
    assert (estimates["std_error"] / estimates["estimate"]).between(0.01, 0.25).all()


def test_its_cities_are_nearer_to_the_census_than_they_started(result, census):
    def gap(file):
        people = pd.read_csv(result / file, index_col="id")["population"][census.index]
        return np.log(people / census["census2010_residents"]).std()

    assert gap("places.csv") < gap("inputs/places.csv")


def test_it_is_an_optimum_of_the_objective_written_separately(
    result, estimates, migrate, census, data
):
    province = census["province_en"]
    table = pd.read_csv(data / "china/province_migration_2005_2010.csv")
    moves = table.set_index(["origin", "dest"])["persons_in_sample"][fitted(result, "moves").index]
    merged = {
        city: name for name in fitted(result, "population").index for city in name.split(" + ")
    }

    def shares(persons):
        return (persons / persons.sum()).groupby(merged).sum()

    def objective(values):
        flows = migrate(values)
        between = flows.groupby(province).sum().T.groupby(province).sum().T.stack()[moves.index]
        arrivals = (flows * (province.to_numpy()[:, None] != province.to_numpy())).sum()
        growth = shares(flows.sum()) / shares(census["census2010_residents"])
        return (
            2 * kl_div(moves, between * moves.sum() / between.sum()).sum() / 5000
            + (np.log(arrivals / census["census2010_inmig_other_province"]) ** 2).sum() / 0.35**2
            + (np.log(growth) ** 2).sum() / 0.07**2
        )

    values = estimates["estimate"]
    least = objective(values)
    assert least == pytest.approx(json.loads((result / "result.json").read_text())["objective"])
    way = np.exp(1e-4 * np.random.default_rng(0).normal(size=len(values)))
    assert least < min(objective(values * way), objective(values / way))
