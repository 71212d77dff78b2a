"""The shipped runs, against the figures that the paper prints."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from scipy.stats import iqr, spearmanr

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
    mpec.run_experiment(out, "paper", out / "paper")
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


def test_the_experiment_sets_both_estimators_beside_table_a2(simulated):
    found = simulated("paper/comparison", "finding").loc[PREDICTED.index]
    assert found["paper"].to_numpy() == pytest.approx(PREDICTED, rel=0.07)
    assert found["truth"].to_numpy() == pytest.approx(PREDICTED, abs=5e-4)
    for column, estimator in {"papers_choices": "two_stage", "this_run": "intervals"}.items():
        rows = simulated(estimator).loc[PREDICTED.index]
        assert found[column].to_numpy() == pytest.approx(rows["estimate"])
        upper = rows["estimate"] + 1.959964 * rows["std_error"]
        assert found[f"{column}_upper"].to_numpy() == pytest.approx(upper)


def test_the_joint_estimates_intervals_are_those_of_its_result(simulated):
    found = simulated("paper/comparison", "finding")["this_run_lower"]
    assert list(found) == pytest.approx(list(simulated("intervals")["lower"][found.index]))


def test_only_productivity_net_of_labour_costs_has_its_true_effect(simulated):
    slopes = simulated("performance", ["measure", "outcome"])
    misses = (slopes["estimate"] - OUTCOME_SLOPE) / slopes["std_error"]
    assert (misses["unit_cost"].abs() < 2).all()
    assert (misses[["employment", "wage_bill"]] < -2).all()


@pytest.fixture(scope="module")
def provinces(tmp_path_factory):
    mpec.solve_run(mpec.load_run("skills-provinces"), out := tmp_path_factory.mktemp("skills"))
    return mpec.run_experiment(out, "paper").tables


def test_an_industry_that_has_only_the_papers_name_is_not_compared(tmp_path):
    def compared(rows):
        rows.to_csv(path := tmp_path / "industries.csv")
        run = mpec.load_run("skills-provinces", overrides={"tables.industries.file": str(path)})
        mpec.solve_run(run, out := tmp_path / str(len(rows)))
        return mpec.run_experiment(out, "paper")

    own = PRINTED.head(4).assign(labour_elasticity=[0.5, *PRINTED["labour_elasticity"][1:4]])
    result = compared(own)
    assert "cost_ratio.Beverages" not in result.tables["comparison.csv"].index
    assert "Only 3 industries have the paper's ids and parameters" in " ".join(result.notes)
    with pytest.raises(mpec.InputError, match="has 2 of the paper's"):
        compared(own.head(3))


def test_the_two_kinds_of_share_give_general_machinery_two_technologies(provinces):
    row = provinces["shares.csv"].loc["General Machinery"]
    assert list(row.filter(like="by_workers")) == pytest.approx([1.94, 1.30], abs=0.005)
    assert list(row.filter(like="by_wage_bill")) == pytest.approx([2.50, 1.22], abs=0.005)


@pytest.mark.parametrize("name", ["match_tail", "technology"])
def test_all_of_table_2_follows_from_shares_of_the_wage_bill(provinces, name):
    misses = provinces["shares.csv"][f"{name}_by_wage_bill"] - PRINTED[name]
    assert (misses.abs() / PRINTED[f"{name}_error"] < 0.3).all()


def test_with_shares_of_workers_some_industries_have_no_technology(provinces):
    lacking = ["Food Manufacturing", "Leather & Fur", "Rubber", "Transport Equipment"]
    assert list(provinces["shares.csv"].query("match_tail_by_workers.isna()").index) == lacking
    for _, row in PRINTED.loc[lacking].iterrows():
        with pytest.raises(NoTechnology, match="one below -1"):
            behind_hiring({each: row[each[0]] for each in (FREQUENCY, WAGE)}, "workers")


def test_the_provinces_costs_are_the_references_and_need_no_other_file(provinces):
    found = provinces["comparison.csv"]["papers_choices"]
    costs = reference.printed_costs(PRINTED, PROVINCES)
    ratios = costs.quantile(0.75) / costs.quantile(0.25)
    assert list(found["cost_ratio." + PRINTED.index]) == pytest.approx(ratios)
    most = (ratios ** PRINTED["labour_elasticity"]).max()
    assert found["max_productivity_ratio"] == pytest.approx(most)
    assert found["rank_with_table_4"] == pytest.approx(spearmanr(ratios, PRINTED["cost_ratio"])[0])
    level = PRINTED["location_constant_error"] / PRINTED["location_error"]
    assert found["level_miss"] == pytest.approx((np.log(costs).mean() - level).std())


def test_the_ranking_is_the_papers_only_where_supply_moves_costs(provinces):
    table = provinces["comparison.csv"]
    printed, average = table["papers_choices"], table["this_run"]
    assert average["rank_with_table_4"] < 0 < printed["rank_with_table_4"]
    assert average["supply_term"] < average["wage_term"] / 4 < printed["supply_term"] / 2
    assert average["terms_correlation"] < 0 < average["rank_with_match_tail"]
    assert table.loc["rank_with_match_tail", ["paper", "papers_choices"]].max() < 0
    assert table.loc["cost_ratio.Transport Equipment", "paper"] == 4.01


def test_with_the_average_mix_it_is_the_second_order_that_reverses_the_ranking(provinces):
    a, w = (np.log(PROVINCES.filter(like=stem).to_numpy()) for stem in ("frequency", "wage"))
    share, first, second = softmax((a + w).mean(axis=0)), [], []
    for theta, k in PRINTED[["technology", "match_tail"]].to_numpy():
        gaps = a + (1 - k) * w - (a + (1 - k) * w).mean(axis=0)
        variance = gaps**2 @ share - (gaps @ share) ** 2
        first.append(iqr(gaps @ share) / (k - 1))
        second.append(iqr(gaps @ share + theta / (theta + k - k * theta) * variance / 2) / (k - 1))
    found = provinces["comparison.csv"]["this_run"]["cost_ratio." + PRINTED.index]
    assert second == pytest.approx(np.log(found), abs=0.04)
    assert spearmanr(second, PRINTED.cost_ratio)[0] < 0 < spearmanr(first, PRINTED.cost_ratio)[0]


def test_a_regressions_errors_tell_the_mean_and_spread_of_its_regressor():
    random, count = np.random.default_rng(0), 200
    rows = pd.DataFrame({"cost": random.normal(12, 0.3, count), "port": random.random(count)})
    rows["y"] = random.normal(size=count) - rows["cost"]
    errors = mpec.regress("y ~ cost + port", rows).table["std_error"]
    assert errors["Intercept"] / errors["cost"] == pytest.approx(12, abs=0.1)
    assert 1 / (errors["cost"] * np.sqrt(count)) == pytest.approx(0.3, rel=0.2)
