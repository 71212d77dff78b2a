"""Intervals carry the parameters' errors through the baseline and the counterfactual alike."""

import numpy as np
import pandas as pd
import pytest

import mpec
from mpec import Change
from tests.estimation.cases import slopes_of
from tests.estimation.models import tipping
from tests.experiments import markets
from tests.experiments.markets import percent, prices, revenue

NAMES = ["elasticity", "income"]
COVARIANCE = pd.DataFrame([[0.01, 0.004], [0.004, 0.02]], NAMES, NAMES)
CAPACITY = {"capacity": "building"}


def half_width(function):
    slopes = slopes_of(lambda values: function(*values), np.array([1.5, 1.2]), 1e-5)
    return pytest.approx(1.959964 * np.sqrt(slopes @ COVARIANCE.to_numpy() @ slopes), rel=1e-5)


CASES = {
    "set": (Change(set={"income": 3}), lambda e, y: revenue(3, elasticity=e)),
    "scale": (Change(scale={"elasticity": 2}), lambda e, y: revenue(y, elasticity=2 * e)),
    "hold": (
        Change(add={"income": 1}, hold=CAPACITY),
        lambda e, y: revenue(y + 1, elasticity=e, capacity=y**0.5),
    ),
    "data": (
        Change(data=markets.model({"east": 9, "west": 1})),
        lambda e, y: revenue(y, elasticity=e, sizes={"east": 9, "west": 1}),
    ),
}


def gain(after):
    return lambda e, y: percent(after(e, y), revenue(y, elasticity=e))


@pytest.mark.parametrize("case", CASES)
def test_the_delta_method_agrees_with_finite_differences_of_the_closed_form(case):
    change, after = CASES[case]
    total = markets.baseline(covariance=COVARIANCE).run(change).totals.loc["revenue"]
    assert total["pct_upper"] - total["pct"] == half_width(gain(after))


def test_an_optimum_moves_with_the_parameters():
    best = markets.baseline(covariance=COVARIANCE).optimise("revenue", {"tax": (0, 20)})
    east = best.places.loc["east"]
    assert east["price_pct_upper"] - east["price_pct"] == half_width(
        lambda e, y: percent(prices(e, y, (1 + e) / (e - 1)), prices(e, y))[0]
    )


def test_a_summary_and_a_part_get_intervals_but_a_count_does_not():
    def summary(before, after):
        rise = after["price"] - before["price"]
        return {"gap": rise["west"] - rise["east"], "dearer": (rise > 0).sum()}

    baseline, change = markets.baseline(covariance=COVARIANCE, summary=summary), CASES["set"][0]
    found = baseline.decompose(change=change, channels={"building": CAPACITY})
    gap, part = found.whole.summary.loc["gap"], found.totals.loc["revenue", "shapley", "building"]
    assert gap["upper"] - gap["value"] == half_width(
        lambda e, y: np.diff(prices(e, 3) - prices(e, y))[0]
    )
    assert found.whole.summary.loc["dearer"].tolist() == pytest.approx(
        [2, np.nan, np.nan], nan_ok=True
    )
    held = gain(lambda e, y: revenue(3, elasticity=e, capacity=y**0.5))
    assert part["upper"] - part["pct"] == half_width(
        lambda e, y: gain(CASES["set"][1])(e, y) - held(e, y)
    )


@pytest.mark.parametrize(("case", "workers"), [("hold", 1), ("data", 2)])
def test_the_bootstrap_redoes_the_experiment_at_each_draw(case, workers, tmp_path):
    change, after = CASES[case]
    draws = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (9, 2)), columns=NAMES)
    with mpec.Pool(workers) as pool:
        baseline = markets.baseline(draws=draws, level=0.8, pool=pool, checkpoint=tmp_path)
        total = baseline.run(change).totals.loc["revenue"]
    expected = np.quantile([gain(after)(*draw) for draw in draws.to_numpy()], [0.1, 0.9])
    assert total[["pct_lower", "pct_upper"]].tolist() == pytest.approx(expected)
    assert len(list(tmp_path.glob("*/*.npz"))) == 9


def test_draws_that_meet_a_fold_are_counted():
    mpec.solve(model := tipping(-5, push=0))
    draws = pd.DataFrame({"push": [-0.2, -0.1, 0.1, 0.3, 0.6]})
    with mpec.Pool(1) as pool:
        result = mpec.Baseline(model, draws=draws, pool=pool).run(Change(add={"push": 0.3}))
    assert "percentiles of 3 bootstrap draws" in result.notes[0]
    assert "In 2 other draws it could not be done" in result.notes[1]


@pytest.mark.parametrize("covariance", [None, {"price.east": 1e-3, "price.west": 1e-3}])
def test_an_estimate_brings_its_covariance_or_says_that_it_has_none(covariance):
    model, targets = (
        markets.model(),
        dict(zip(["price.east", "price.west"], prices(2), strict=True)),
    )
    estimate = mpec.estimate(model, targets, covariance=covariance)
    mpec.solve(model, {"income": 9})
    result = mpec.Baseline(estimate).run(Change(set={"tax": 0.5}))
    assert result.places["price"].to_numpy() == pytest.approx(prices(2, tax=0.5))
    assert ("price_pct_lower" in result.places) == bool(covariance)
    assert ("delta method" if covariance else "has no covariance") in result.notes[0]


@pytest.mark.parametrize("by_draws", [False, True])
def test_a_ratio_of_two_effects_allows_for_the_errors_that_they_share(by_draws):
    def ratio(e, y):
        now = revenue(y, elasticity=e)
        return percent(revenue(3, elasticity=e), now) / percent(revenue(y, elasticity=2 * e), now)

    draws = pd.DataFrame([[1.4, 1.1], [1.5, 1.3], [1.7, 1.2]], columns=NAMES)
    errors = {"draws": draws, "pool": mpec.Pool(1)} if by_draws else {"covariance": COVARIANCE}
    baseline = markets.baseline(**errors)
    results = {case: baseline.run(CASES[case][0]) for case in ("set", "scale")}
    row = mpec.joint_statistics(
        results, lambda x: {"ratio": x["set"]["revenue_pct"] / x["scale"]["revenue_pct"]}
    ).loc["ratio"]
    assert row["value"] == pytest.approx(ratio(1.5, 1.2))
    if by_draws:
        ends = np.quantile([ratio(*draw) for draw in draws.to_numpy()], [0.025, 0.975])
        assert list(row[["lower", "upper"]]) == pytest.approx(ends)
    else:
        assert row["upper"] - row["value"] == half_width(ratio)
