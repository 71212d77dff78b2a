"""The shipped runs, against the figures that the paper prints."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mpec
from mpec.models.skills.estimation import NoTechnology, behind_hiring
from mpec.models.skills.moments import FREQUENCY, WAGE
from mpec.models.skills.simulation import OUTCOME_SLOPE
from tests.models.skills import reference

DATA = Path(__file__).parents[3] / "data"
PRINTED = pd.read_csv(DATA / "cheng-morrow-tacharoen-industries.csv", index_col="id")
PROVINCES = pd.read_csv(DATA / "cheng-morrow-tacharoen-provinces.csv", index_col="id")
# The column "Predicted" of Table A.2.
PREDICTED = pd.Series(
    {
        "frequency_coefficient": 4,
        "wage_coefficient": -3,
        "type_coefficient.1": -9.657,
        "type_coefficient.2": -5.498,
        "type_coefficient.3": -3.065,
        "type_coefficient.4": -1.339,
        "materials_coefficient": 1 / 3,
        "capital_coefficient": 2 / 3,
        "cost_coefficient": -1,
        "control_coefficient.log_control": np.pi,
    }
)


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    run = mpec.load_run("skills", overrides={"options.draws": 0})
    mpec.estimate_run(run, out := tmp_path_factory.mktemp("skills") / "out")
    return lambda name, keys="name": pd.read_csv(out / f"{name}.csv", index_col=keys)


@pytest.mark.parametrize("estimator", ["two_stage", "intervals"])
def test_the_simulation_recovers_table_a2(simulated, estimator):
    found = simulated(estimator).loc[PREDICTED.index]
    assert ((found["estimate"] - PREDICTED).abs() < 2.6 * found["std_error"]).all()
    assert (found["std_error"] < 0.03 * PREDICTED.abs()).all()


def test_the_true_parameters_give_the_predicted_coefficients(simulated):
    truth = simulated("two_stage")["truth"]
    assert truth[PREDICTED.index].to_numpy() == pytest.approx(PREDICTED, abs=5e-4)
    assert truth.notna().all()


def test_only_productivity_net_of_labour_costs_has_its_true_effect(simulated):
    slopes = simulated("performance", ["measure", "outcome"])
    misses = (slopes["estimate"] - OUTCOME_SLOPE) / slopes["std_error"]
    assert (misses["unit_cost"].abs() < 2).all()
    assert (misses[["employment", "wage_bill"]] < -2).all()


def behind(industry, shares):
    row = PRINTED.loc[industry]
    found = behind_hiring({FREQUENCY: row[FREQUENCY[0]], WAGE: row[WAGE[0]]}, shares)
    return found["match_tail",], found["technology",]


def test_the_two_kinds_of_share_give_general_machinery_two_technologies():
    assert behind("General Machinery", "workers") == pytest.approx((1.94, 1.30), abs=0.005)
    assert behind("General Machinery", "wage_bill") == pytest.approx((2.50, 1.22), abs=0.005)


def test_all_of_table_2_follows_from_shares_of_the_wage_bill():
    found = np.array([behind(name, "wage_bill") for name in PRINTED.index])
    misses = np.abs(found - PRINTED[["match_tail", "technology"]].to_numpy())
    assert (misses < 0.3 * PRINTED[["match_tail_error", "technology_error"]].to_numpy()).all()


@pytest.mark.parametrize(
    "industry", ["Food Manufacturing", "Leather & Fur", "Rubber", "Transport Equipment"]
)
def test_with_shares_of_workers_some_industries_have_no_technology(industry):
    with pytest.raises(NoTechnology, match="one below -1"):
        behind(industry, "workers")


def test_the_provinces_costs_need_no_other_file(tmp_path):
    overrides = {"options.human_capital": "coefficients"}
    places = mpec.solve_run(mpec.load_run("skills-provinces", overrides=overrides), tmp_path).places
    ratios = pd.read_csv(tmp_path / "cost_ratios.csv", index_col="industry")
    a, w = (PROVINCES.filter(like=stem).to_numpy() for stem in ("frequency", "wage"))
    for name, row in PRINTED.iterrows():
        theta, k = row["technology"], row["match_tail"]
        logs = np.append(row.filter(like="type_"), 0) * (theta + k - k * theta) / (k * theta)
        industry = reference.Industry(theta, k, np.exp(logs))
        cost = reference.hiring(a / a.sum(axis=1, keepdims=True), w, industry)[0]
        assert places[f"unit_cost.{name}"].to_numpy() == pytest.approx(cost)
        ratio = np.divide(*np.percentile(cost, [75, 25]))
        assert list(ratios.loc[name]) == pytest.approx([ratio, ratio ** row["labour_elasticity"]])
    assert places.shape[0] == 25
