"""Tests and profile intervals agree with closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq, minimize

import mpec
from tests.estimation import towns
from tests.estimation.cases import COVARIANCE, DESIGN, OUTCOME, TARGETS, linear
from tests.estimation.models import log_linear, market, prices, regression, tipping

CRITICAL = stats.chi2.ppf(0.95, 1)


@pytest.mark.parametrize("weights", ["optimal", "identity", "diagonal"])
def test_the_j_statistic_is_the_optimally_weighted_misfit_whatever_the_weights(weights):
    half = np.linalg.inv(np.linalg.cholesky(COVARIANCE))
    (misfit,) = np.linalg.lstsq(half @ DESIGN, half @ OUTCOME)[1]
    test = linear(weights=weights).j_test()
    assert (test.statistic, test.degrees_of_freedom) == pytest.approx((misfit, 5))
    assert test.p_value == pytest.approx(stats.chi2.sf(misfit, 5))


def test_a_table_counts_in_the_j_test_as_its_own_estimate_would():
    model = regression(DESIGN)
    table = mpec.Gaussian(model.pyomo.fitted, pd.Series(OUTCOME)[:5], std=0.5)
    variances = dict.fromkeys(TARGETS.index[5:], 0.25)
    mixed = mpec.estimate(
        model, TARGETS[5:], likelihood=table, covariance=variances, weights="optimal"
    )
    whole, alone = (np.linalg.lstsq(DESIGN[:n], OUTCOME[:n])[1][0] / 0.25 for n in (8, 5))
    test = mixed.j_test()
    assert (test.statistic, test.degrees_of_freedom) == pytest.approx((whole - alone, 3))


def test_two_tables_count_in_the_j_test_as_the_one_that_joins_them():
    def j_test(*stretches):
        model, outcome = regression(DESIGN), pd.Series(OUTCOME)
        tables = [
            mpec.Gaussian(model.pyomo.fitted, outcome[rows], std=0.5, name=str(rows.stop))
            for rows in stretches
        ]
        variances = dict.fromkeys(TARGETS.index[6:], 0.25)
        test = mpec.estimate(
            model, TARGETS[6:], likelihood=tables, covariance=variances, weights="optimal"
        ).j_test()
        return test.statistic, test.degrees_of_freedom

    assert j_test(slice(3), slice(3, 6)) == pytest.approx(j_test(slice(6)))


def test_there_is_no_j_test_without_spare_moments():
    targets = prices(2, 1.4)
    result = mpec.estimate(market(), targets, covariance=dict.fromkeys(targets, 1))
    with pytest.raises(mpec.InputError, match="no more independent moments than parameters"):
        result.j_test()


def test_with_linear_moments_the_wald_and_likelihood_ratio_tests_coincide():
    result, values = linear(weights="optimal"), {"slope": {0: 1.0, 2: 0.3}}
    gaps = result.parameters["estimate"].to_numpy()[::2] - [1, 0.3]
    block = np.linalg.inv(DESIGN.T @ np.linalg.solve(COVARIANCE, DESIGN))[::2, ::2]
    for test in (result.wald_test(values), result.likelihood_ratio_test(values)):
        assert test.statistic == pytest.approx(gaps @ np.linalg.solve(block, gaps))
        assert test.degrees_of_freedom == 2
    every = {"slope": 0.2}
    assert result.likelihood_ratio_test(every).statistic == pytest.approx(
        result.wald_test(every).statistic
    )


def test_with_other_weights_the_loss_of_fit_is_scaled_to_a_chi_square():
    result, value = linear(), {"slope.1": -1.5}
    test = result.likelihood_ratio_test(value)
    assert test.statistic == pytest.approx(result.wald_test(value).statistic)
    assert "scaled" in str(test)
    profile, delta = result.profile_interval("slope"), result.interval()
    for end in ("lower", "upper"):
        assert profile[end].to_numpy() == pytest.approx(delta[end].to_numpy(), rel=1e-3)


def test_a_wald_test_takes_equalities_in_the_unknowns():
    model = regression(DESIGN)
    result = mpec.estimate(model, TARGETS, covariance=COVARIANCE)
    test = result.wald_test([model.pyomo.fitted[0] == 2 * model.pyomo.slope[1]])
    way = DESIGN[0] - [0, 2, 0]
    gap, variance = way @ result.parameters["estimate"], way @ result.covariance.to_numpy() @ way
    assert test.statistic == pytest.approx(gap**2 / variance)
    twice = [model.pyomo.slope[0] == 1, 2 * model.pyomo.slope[0] == 2]
    with pytest.raises(mpec.InputError, match="follows from the others"):
        result.wald_test(twice)


def test_a_profile_interval_of_a_small_count_is_the_lopsided_exact_one():
    model = log_linear([[1.0]])
    result = mpec.estimate(model, likelihood=mpec.Poisson(model.pyomo.mean, {0: 3}, robust=False))

    def excess(mean):
        return 2 * (stats.poisson.logpmf(3, 3) - stats.poisson.logpmf(3, mean)) - CRITICAL

    found = result.profile_interval("slope").iloc[0]
    ends = np.exp([found["lower"], found["upper"]])
    assert ends == pytest.approx([brentq(excess, 0.01, 3), brentq(excess, 3, 30)], rel=1e-3)


def test_the_likelihood_ratio_through_an_equilibrium_agrees_with_numpy():
    moves = towns.draw_moves(0)
    table = mpec.Multinomial(towns.moves, moves, within="origin")
    result = mpec.estimate(towns.model(), likelihood=table)

    def loss(others):
        return -2 * moves @ np.log(towns.equilibrium([others[0], 1.7, others[1]])[0]).ravel()

    expected = minimize(loss, [0.8, 0.6], jac="3-point").fun + 2 * result.log_likelihood
    assert result.likelihood_ratio_test({"distance_cost": 1.7}).statistic == pytest.approx(expected)


def test_an_estimated_scale_gives_the_ratio_of_residual_sums():
    model = regression(DESIGN)
    table = mpec.Gaussian(model.pyomo.fitted, pd.Series(OUTCOME))
    test = mpec.estimate(model, likelihood=table).likelihood_ratio_test({"slope.2": 0})
    full, restricted = (np.linalg.lstsq(DESIGN[:, :n], OUTCOME)[1][0] for n in (3, 2))
    assert test.statistic == pytest.approx(8 * np.log(restricted / full))


def test_a_profile_stops_at_a_bound_and_says_where_the_equilibrium_ends():
    options = {"covariance": {"x": 1.0}, "weights": "optimal", "bounds": {"push": (-0.5, None)}}
    result = mpec.estimate(tipping(-3, push=0), {"x": -2.0}, **options)
    found = result.profile_interval("push").iloc[0]
    assert found["lower"] == -0.5
    assert np.isnan(found["upper"])
    assert "ends at the bound" in found["note"]
    assert "Above, no value as far as 0.5" in found["note"]


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [({"slop": 1}, "slope"), ({"slope.0": np.nan}, "finite number"), ({}, "at least one")],
)
def test_a_bad_hypothesis_is_refused(hypothesis, message):
    result = linear()
    for test in (result.wald_test, result.likelihood_ratio_test):
        with pytest.raises(mpec.InputError, match=message):
            test(hypothesis)
