"""A cities run's `[likelihood]`, on tables written by the separate NumPy solver."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tomli_w
from scipy.special import kl_div

import mpec
from mpec.files.shipped import shipped_runs
from tests.models.cities import reference
from tests.models.cities.economies import VALUES, random_case

CITIES = list("012345678")
REGIONS = pd.Series(["north", "south", "east", "west"] * 2 + ["east"], CITIES)
GROUPS = {"region": {"file": "cities.csv", "columns": {"group": "region"}}}
CASE = random_case(3, len(CITIES))
BARRIERS = CASE.parameters.barrier


def tables(parameters=CASE.parameters):
    """Flows by pair of cities, and outcomes by city."""
    state, nation = reference.solve(CASE.data, parameters), CASE.data.population.sum()
    moves = pd.DataFrame(reference.flows(state).T * nation, CITIES, CITIES)
    flows = moves.stack().rename_axis(["origin", "destination"]).rename("persons")
    away = REGIONS.to_numpy()[:, None] != REGIONS.to_numpy()
    outcomes = {
        "region": REGIONS,
        "population": state.population * nation,
        "population_share": state.population,
        "income": state.income * nation,
        "wage": state.wage,
        "price_n": state.price_n,
        "price_t": state.price_t,
        "real_wage": state.real_wage,
        "stay_rate": state.stay_rate,
        "inflow_rate": 1 - np.diag(moves) / moves.sum(),
        "arrivals": moves.sum() - np.diag(moves),
        "from_afar": (moves * away).sum(),
    }
    return flows, pd.DataFrame(outcomes, CITIES).rename_axis("id")


FLOWS, OUTCOMES = tables()
REGIONAL = FLOWS.rename(REGIONS).groupby(["origin", "destination"]).sum()


def outcome(name, column=None, **keys):
    columns = {"value": column or name} | keys.pop("columns", {})
    return {"file": "cities.csv", "outcome": name, "columns": columns} | keys


@pytest.fixture
def write(tmp_path):
    """Write a run that estimates migration_cost, or those `free`, and starts far from the truth."""
    folder = tmp_path / "run"
    folder.mkdir()
    CASE.economy.population.rename("population").to_csv(folder / "places.csv", index_label="id")
    costs = CASE.economy.costs.stack().rename_axis(["destination", "origin"]).rename("cost")
    costs.to_csv(folder / "costs.csv")

    def run(likelihood, files=None, start=None, **entries):
        given = {"flows.csv": FLOWS, "regional.csv": REGIONAL, "cities.csv": OUTCOMES}
        for name, table in (given | (files or {})).items():
            table.to_csv(folder / name)
        start = start or {"migration_cost": 0.2}
        entries |= {
            "model": "cities",
            "places": {"file": "places.csv", "numeraire": "1"},
            "costs": {"file": "costs.csv"},
            "parameters": CASE.values | start,
            "likelihood": {"groups": GROUPS} | likelihood,
        }
        fixed = [name for name in CASE.values if name not in start]
        entries["estimation"] = {"fixed": fixed} | entries.get("estimation", {})
        (folder / "run.toml").write_text(tomli_w.dumps(entries))
        return folder / "run.toml"

    return run


def estimated(path):
    return mpec.estimate_run(mpec.load_run(path)).solution


@pytest.mark.parametrize(
    ("keys", "cells"),
    [
        ({"file": "flows.csv", "within": "origin"}, 81),
        ({"file": "flows.csv", "stayers": False, "exclude": [0, 4]}, 42),
        ({"file": "tenth.csv", "distribution": "poisson", "unit": 10}, 81),
        ({"file": "regional.csv", "by": "region", "distribution": "poisson"}, 16),
        ({"file": "regional.csv", "by": "region", "stayers": False, "exclude": "west"}, 6),
    ],
)
def test_flows_recover_the_cost_of_moving(write, keys, cells):
    estimate = estimated(write({"flows": {"moves": keys}}, {"tenth.csv": FLOWS / 10}))
    fitted = estimate.tables["moves"]
    assert estimate["migration_cost"] == pytest.approx(VALUES["migration_cost"], rel=1e-6)
    assert len(fitted) == cells
    assert fitted["model"].tolist() == pytest.approx(fitted["data"].tolist(), rel=1e-5)


def test_every_outcome_is_what_the_separate_solver_gives(write):
    by_region = OUTCOMES.groupby("region").sum().rename_axis("id")
    regional = {"file": "regions.csv", "by": "region"}
    wanted = {name: outcome(name) for name in OUTCOMES.columns[1:-1]} | {
        "afar": outcome("arrivals", "from_afar", from_outside="region"),
        "regional arrivals": outcome("arrivals", "from_afar", **regional),
        "regional income": outcome("income", **regional, in_logs=False, std=1e5),
        "thousands": outcome("population", "thousands", unit=1000),
        # The table has grown by a fifth, and leaving a city out must not change the others.
        "merged": outcome("population_share", "grown", merge=[[1, 2], [3, 7]], exclude=[5]),
    }
    cities = OUTCOMES.assign(thousands=OUTCOMES.population / 1e3, grown=OUTCOMES.population * 1.2)
    wanted = {name: {"std": 0.1} | keys for name, keys in wanted.items()}
    files = {"regions.csv": by_region, "cities.csv": cities}
    estimate = estimated(write({"outcomes": wanted}, files))
    assert estimate["migration_cost"] == pytest.approx(VALUES["migration_cost"], rel=1e-6)
    assert list(estimate.tables["merged"].index) == ["0", "1 + 2", "3 + 7", "4", "6", "8"]
    for name in wanted:
        fitted = estimate.tables[name]
        assert fitted["model"].tolist() == pytest.approx(fitted["data"].tolist(), rel=1e-5), name


def like_china(write, start):
    """Regional moves over a shorter period, with arrivals and populations by city."""
    moves = {"file": "regional.csv", "by": "region", "stayers": False, "dispersion": 50}
    outcomes = {
        "arrivals": outcome("arrivals", "from_afar", from_outside="region", std=0.1),
        "population": outcome("population_share", std=0.01),
    }
    start = {"barrier": 1.0, "migration_cost": 0.2, "taste_scale": 0.06} | start
    tables = {"flows": {"moves": moves}, "outcomes": outcomes}
    return write(tables, {"regional.csv": REGIONAL * 0.07}, start)


def test_a_barrier_for_every_city_is_recovered_from_regional_flows(write):
    estimate = estimated(like_china(write, {"mean_barrier": 1.0}))
    level = np.exp(np.log(BARRIERS).mean())
    assert [estimate[f"barrier.{city}"] for city in CITIES] == pytest.approx(BARRIERS / level)
    assert estimate["migration_cost"] == pytest.approx(VALUES["migration_cost"] * level)
    assert estimate["taste_scale"] == pytest.approx(VALUES["taste_scale"])


def test_the_level_of_the_barriers_is_not_identified_without_their_mean(write, command, out):
    command("estimate", like_china(write, {}), "--out", out, status=1)
    record = json.loads((out / "result.json").read_text())
    assert record["status"] == mpec.Status.NOT_IDENTIFIED
    assert "migration_cost" in record["message"]


def test_dispersion_weighs_flows_against_outcomes_and_moments(write):
    flows = tables(replace(CASE.parameters, migration_cost=0.13))[0].round()
    likelihood = {
        "flows": {"moves": {"file": "flows.csv", "distribution": "poisson", "dispersion": 400}},
        "outcomes": {"arrivals": outcome("arrivals", columns={"std": "std"})},
    }
    std = pd.Series(np.linspace(0.02, 0.1, 9), CITIES)
    files = {"flows.csv": flows, "cities.csv": OUTCOMES.assign(std=std)[::-1]}
    moments, weights = {"targets": {"inflow_rate.2": 0.2}}, {"weights": {"inflow_rate.2": 900}}
    estimate = estimated(write(likelihood, files, moments=moments, estimation=weights))

    def objective(cost):
        moves, outcomes = tables(replace(CASE.parameters, migration_cost=cost))
        errors = np.log(outcomes["arrivals"] / OUTCOMES["arrivals"]) / std
        gap = outcomes["inflow_rate"]["2"] - 0.2
        return 2 * kl_div(flows, moves).sum() / 400 + (errors**2).sum() + 900 * gap**2

    below, at, above = (objective(estimate["migration_cost"] * f) for f in (0.9999, 1, 1.0001))
    assert estimate.objective == pytest.approx(at, rel=1e-6)
    assert at < min(below, above)


def test_dispersion_changes_no_estimate_or_error_of_a_table_alone(write):
    noisy = FLOWS * np.random.default_rng(0).lognormal(0, 0.3, len(FLOWS))
    first, second = (
        estimated(write({"flows": {"moves": {"file": "flows.csv"} | keys}}, {"flows.csv": noisy}))
        for keys in ({}, {"dispersion": 300})
    )
    pd.testing.assert_frame_equal(first.parameters, second.parameters, rtol=1e-5)
    assert first.objective == pytest.approx(300 * second.objective)


@pytest.mark.parametrize(("unlisted", "cells"), [("zero", 81), ("missing", 80)])
def test_an_unlisted_pair_is_zero_only_on_request(write, unlisted, cells):
    flows = FLOWS.drop(("2", "5"))
    flows["3", "4"] = np.nan
    keys = {"file": "flows.csv", "unlisted": unlisted}
    estimate = estimated(write({"flows": {"moves": keys}}, {"flows.csv": flows}))
    assert len(estimate.tables["moves"]) == cells - 1
    assert "[3,4]" in estimate.notes[0]


def test_the_folder_stands_alone_and_its_audit_sees_changed_data(write, command, out, edit):
    random = np.random.default_rng(1)
    noisy = (REGIONAL * random.lognormal(0, 0.1, 16)).round()
    cities = OUTCOMES.assign(wage=OUTCOMES.wage * random.lognormal(0, 0.01, 9))
    likelihood = {
        "flows": {"moves": {"file": "regional.csv", "by": "region", "exclude": "west"}},
        "outcomes": {"wages": outcome("wage", columns={"cluster": "region"})},
    }
    run = write(likelihood, {"regional.csv": noisy, "cities.csv": cities})
    assert "The table 'moves' leaves out west." in command("estimate", run, "--out", out)
    assert pd.read_csv(out / "parameters.csv")["std_error"][0] > 0
    shutil.rmtree(run.parent)
    command("audit", out)
    edit(out / "inputs/likelihood-2.csv", f"{noisy['east', 'north']}", "7")
    assert "fitted/moves.csv" in command("audit", out, status=1)


def flows(**keys):
    return {"flows": {"moves": {"file": "flows.csv"} | keys}}


def outcomes(name, **keys):
    return {"outcomes": {"seen": outcome(name, **keys)}}


@pytest.mark.parametrize(
    ("likelihood", "files", "message"),
    [
        (flows(), {"flows.csv": FLOWS.drop(("2", "5"))}, "no row from 2 to 5"),
        (flows(unlisted="zero"), {"flows.csv": FLOWS.drop(("2", "2"))}, "who stayed in 2"),
        (flows(), {"flows.csv": FLOWS.rename({"8": "{x}"})}, "line 74, column 'origin': '{x}'"),
        (flows(), {"flows.csv": -FLOWS}, "line 2, column 'persons'"),
        (flows(), {"flows.csv": 0 * FLOWS}, "flows.csv: The table 'moves' holds only zeros"),
        (flows(), {"cities.csv": OUTCOMES[1:]}, "has no group for 0"),
        (flows(by="regoin"), {}, "Did you mean 'region'"),
        (flows(exclude="nowhere"), {}, "'exclude' of the table 'moves' names 'nowhere'"),
        (flows(exclude=CITIES), {}, "excludes every place"),
        (flows(stayer=False), {}, "Did you mean 'stayers'"),
        (flows(distribution="poisson", within="origin"), {}, "only a multinomial"),
        (flows(robust=False, dispersion=2), {}, "Remove robust = false"),
        (outcomes("wage", by="region"), {}, "does not add up"),
        (outcomes("population", merge=[[1, 2], [2, 3]]), {}, "'2' is named twice"),
        (outcomes("population", merge=[[1, 9]]), {}, "'merge' of the table 'seen' names '9'"),
        (outcomes("population_share", file="few.csv"), {"few.csv": OUTCOMES[1:]}, "need every"),
        (outcomes("wage"), {"cities.csv": OUTCOMES.assign(wage=0)}, "has no logarithm"),
        (flows() | {"outcomes": {"Moves": outcome("wage")}}, {}, "a name of its own"),
    ],
)
def test_bad_input_is_named(write, likelihood, files, message):
    with pytest.raises(mpec.InputError) as error:
        estimated(write(likelihood, files))
    assert message in str(error.value)


def test_the_two_runs_of_china_have_the_same_places_and_maps():
    short, full = (mpec.load_run(shipped_runs()[n]).settings for n in ("china-2005", "china-full"))
    assert (full.world, full.geography) == (short.world, short.geography)
    urban = full.places.columns | {"population": "upop2000"}
    assert full.places.model_copy(update={"columns": urban}) == short.places
