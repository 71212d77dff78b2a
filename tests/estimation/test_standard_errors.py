"""Standard errors agree with textbook formulas, and with finite differences of a NumPy solver."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import least_squares

import mpec
from tests.estimation import towns
from tests.estimation.cases import COVARIANCE, DESIGN, OUTCOME, TARGETS, linear, slopes_of
from tests.estimation.models import log_linear, market, prices, regression

NOISY = towns.moments(towns.TRUTH) * np.array([1.05, 0.9, 1.1, 1.0, 0.85, 1.1, 0.95])
VARIANCES = (0.05 * NOISY) ** 2


def errors(result):
    return result.parameters["std_error"].to_numpy()


def spread(matrix):
    return pytest.approx(np.sqrt(np.diag(matrix)), rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "weights"),
    [
        ("identity", np.eye(8)),
        ("diagonal", np.diag(1 / np.diag(COVARIANCE))),
        ("optimal", np.linalg.inv(COVARIANCE)),
        ("two-step", np.linalg.inv(COVARIANCE)),
    ],
)
def test_linear_moments_give_generalised_least_squares(kind, weights):
    result = linear(weights=kind)
    response = np.linalg.solve(DESIGN.T @ weights @ DESIGN, DESIGN.T @ weights)
    assert result.parameters["estimate"].to_numpy() == pytest.approx(response @ OUTCOME)
    assert errors(result) == spread(response @ COVARIANCE @ response.T)
    assert result.weights.to_numpy() == pytest.approx(weights)
    assert result.sensitivity().to_numpy() == pytest.approx(response)
    standardised = response * np.sqrt(np.diag(COVARIANCE))
    assert result.sensitivity(standardised=True).to_numpy() == pytest.approx(standardised)


def test_the_second_step_weights_by_a_covariance_taken_at_the_first():
    def covariance(first):
        return first.moments["model"] ** 2 + 1

    result = mpec.estimate(regression(DESIGN), TARGETS, covariance=covariance, weights="two-step")
    first = DESIGN @ np.linalg.lstsq(DESIGN, OUTCOME)[0]
    weighted = DESIGN.T / (first**2 + 1)
    second = np.linalg.solve(weighted @ DESIGN, weighted @ OUTCOME)
    assert result.parameters["estimate"].to_numpy() == pytest.approx(second)
    assert errors(result) == spread(np.linalg.inv(weighted @ DESIGN))


def test_the_sandwich_is_the_response_of_a_numpy_estimator_to_its_data_even_with_misfit():
    def estimator(data):
        def gaps(values):
            return towns.moments(values).to_numpy() - data

        return least_squares(gaps, towns.TRUTH, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x

    def rent(data):
        return towns.equilibrium(estimator(data))[1][:1] ** 2

    model = towns.model()
    result = mpec.estimate(model, NOISY, covariance=VARIANCES)
    response = slopes_of(estimator, NOISY.to_numpy(), 1e-3)
    expected = np.sqrt(response**2 @ VARIANCES)
    assert errors(result) == pytest.approx(expected, rel=1e-3)
    assert result.standard_errors("expected").to_numpy() != pytest.approx(expected, rel=1e-2)

    found = result.interval({"squared": model.pyomo.rent[0] ** 2}, level=0.9).loc["squared"]
    error = np.sqrt(slopes_of(rent, NOISY.to_numpy(), 1e-3) ** 2 @ VARIANCES)[0]
    assert found["upper"] == pytest.approx(rent(NOISY.to_numpy())[0] + 1.6448536 * error, rel=1e-4)


def test_elasticities_match_finite_differences_of_a_numpy_solver():
    result = mpec.estimate(towns.model(), NOISY)
    logs = np.log(result.parameters["estimate"].to_numpy())
    expected = slopes_of(lambda x: np.log(towns.moments(np.exp(x)).to_numpy()), logs, 1e-5)
    assert result.elasticities().to_numpy() == pytest.approx(expected, rel=1e-5, abs=1e-8)


def test_gaussian_errors_are_those_of_ordinary_least_squares():
    model, groups = regression(DESIGN), pd.Series([0, 0, 1, 1, 2, 2, 3, 3])
    bread = np.linalg.inv(DESIGN.T @ DESIGN)
    hat = DESIGN @ bread @ DESIGN.T
    residuals = OUTCOME - hat @ OUTCOME

    def fitted(**options):
        table = mpec.Gaussian(model.pyomo.fitted, pd.Series(OUTCOME), **options)
        return mpec.estimate(model, likelihood=table)

    assert errors(fitted(std=2.0)) == spread(4 * bread)
    assert errors(fitted()) == spread(residuals @ residuals / (8 - 3) * bread)
    meat = DESIGN.T * residuals**2 / (1 - np.diag(hat)) @ DESIGN
    assert errors(fitted(robust=True)) == spread(bread @ meat @ bread)
    scores = pd.DataFrame(DESIGN * residuals[:, None]).groupby(groups).sum().to_numpy()
    clustered = fitted(clusters=groups)
    assert errors(clustered) == spread(4 / 3 * bread @ scores.T @ scores @ bread)
    assert "only 4 clusters for 3 parameters" in clustered.notes[-1]
    assert "too few for the parameters" in fitted(clusters=groups // 2).notes[-1]


def test_a_multinomial_has_the_errors_of_log_odds_in_every_form():
    model, counts = log_linear(np.eye(3)[:, 1:]), pd.Series([50, 30, 20])
    result = mpec.estimate(model, likelihood=mpec.Multinomial(model.pyomo.mean, counts))
    expected = np.sqrt([1 / 50 + 1 / 30, 1 / 50 + 1 / 20])
    for kind in ("sandwich", "expected", "hessian", "outer_product"):
        assert result.standard_errors(kind).to_numpy() == pytest.approx(expected)


def test_a_robust_multinomial_is_a_poisson_fit_with_an_effect_for_each_group():
    random, group = np.random.default_rng(0), pd.Series(np.arange(30) // 10)
    design, flows = random.normal(size=(30, 2)), pd.Series(random.exponential(9, 30))
    plain, effects = log_linear(design), log_linear(np.column_stack([design, np.eye(3)[group]]))
    table = mpec.Multinomial(plain.pyomo.mean, flows, within=group, robust=True)
    found = mpec.estimate(plain, likelihood=table).parameters
    expected = mpec.estimate(effects, likelihood=mpec.Poisson(effects.pyomo.mean, flows)).parameters
    assert found.to_numpy() == pytest.approx(expected.to_numpy()[:2])


def test_shares_that_are_not_counts_give_no_errors():
    model = log_linear(np.eye(3)[:, 1:])
    table = mpec.Multinomial(model.pyomo.mean, pd.Series([0.5, 0.3, 0.2]))
    result = mpec.estimate(model, likelihood=table)
    assert np.isnan(errors(result)).all()
    assert "its sample size is not known" in result.notes[0]


@pytest.mark.parametrize(
    ("covariance", "which"), [(None, "the targets"), ({"price.1": 0.1}, "price.2")]
)
def test_targets_with_no_variance_are_given_none(covariance, which):
    result = mpec.estimate(market(), prices(2, 1.4), covariance=covariance)
    assert np.isnan(errors(result)).all()
    assert result.covariance is None
    assert result.notes == (
        f"There are no standard errors, as no sampling variance comes with {which}.",
    )
    for ask in (result.interval, result.j_test, result.bootstrap, result.standard_errors):
        with pytest.raises(mpec.InputError, match="no sampling variance"):
            ask()
    assert np.isfinite(result.sensitivity()).all(axis=None)


def test_a_binding_bound_is_flagged_and_qualifies_the_errors():
    targets = prices(2, 1.2)
    variances = dict.fromkeys(targets, 1e-4)
    result = mpec.estimate(
        market(), targets, covariance=variances, bounds={"elasticity": (None, 1)}
    )
    size, elasticity = result.parameters.loc["size"], result.parameters.loc["elasticity"]
    assert "elasticity" in result.binding[0]
    assert np.isnan(elasticity["std_error"])
    assert (elasticity["note"], size["note"]) == ("at a bound", "given the limits that bind")
    held = mpec.estimate(market(), targets, covariance=variances, fixed={"elasticity": 1})
    assert size["std_error"] == pytest.approx(errors(held)[0])
    assert np.isnan(result.interval().loc["elasticity", "upper"])


@pytest.mark.parametrize("weights", ["optimal", "two-step"])
@pytest.mark.parametrize("columns", [["red", "green", "blue"], ["red", "crimson"]])
def test_dependent_moments_are_named_under_optimal_weights(columns, weights):
    random = np.random.default_rng(0)
    people = pd.get_dummies(random.choice(["red", "green", "blue"], 90)).astype(float)
    people = people.assign(crimson=people["red"], height=random.normal(size=90))
    named = {f"y.{n}": column for n, column in enumerate(["height", *columns])}
    involved = ", ".join(list(named)[1:-1]) + f"(,| and) {list(named)[-1]}"
    with pytest.raises(mpec.InputError, match=f"The moments {involved} depend on each other"):
        mpec.estimate(regression(DESIGN[:, :1]), mpec.Sample(people, named), weights=weights)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": None, "weights": "optimal"}, "need a positive sampling variance"),
        ({"covariance": -np.eye(8)}, "negative variance"),
        ({"covariance": np.triu(COVARIANCE)}, "not symmetric"),
        ({"covariance": np.eye(3)}, "8 × 8 matrix"),
        ({"covariance": {"z.0": 1}}, "names none of the targets"),
        ({"covariance": lambda first: COVARIANCE, "weights": "optimal"}, "Choose two-step"),
    ],
)
def test_a_bad_covariance_is_refused(options, message):
    with pytest.raises(mpec.InputError, match=message):
        linear(**options)


def test_a_covariance_is_joined_by_name():
    shuffled = pd.DataFrame(COVARIANCE, TARGETS.index, TARGETS.index).iloc[::-1, np.r_[3:8, :3]]
    assert errors(linear(covariance=shuffled)) == pytest.approx(errors(linear()))


def test_inference_is_of_the_estimate_whatever_becomes_of_the_model():
    model, targets = market(), prices(2, 1.4)
    result = mpec.estimate(
        model, targets, covariance=dict.fromkeys(targets, 0.01), fixed={"elasticity": 1.4}
    )
    function = {"revenue": model.pyomo.price[1] ** model.pyomo.elasticity}
    before = result.interval(function)
    mpec.solve(model, {"size": 9, "elasticity": 3})
    pd.testing.assert_frame_equal(result.interval(function), before)
    assert model.parameter_values() == {"size": 9, "elasticity": 3}


def test_inference_keeps_the_data_of_the_estimate_when_the_user_changes_them():
    m = pyo.ConcreteModel()
    m.rate, m.area = pyo.Var(initialize=1), pyo.Param(initialize=4, mutable=True)
    m.crop = pyo.Var(initialize=1)
    m.growing = pyo.Constraint(expr=m.crop == m.rate * m.area)
    model = mpec.Model(m, parameters=[m.rate], moments={"crop": m.crop})
    result = mpec.estimate(model, {"crop": 8}, covariance={"crop": 1}, weights="optimal")
    m.area, m.rate = 100, 7
    found = result.interval({"double": 2 * m.area * m.rate}).loc["double"]
    assert found[["estimate", "std_error"]].tolist() == pytest.approx([16, 2])
    assert result.likelihood_ratio_test({"rate": 2.5}).statistic == pytest.approx((10 - 8) ** 2)
    assert (m.area.value, m.rate.value) == (100, 7)


def test_a_pickled_estimate_keeps_its_tables_and_says_what_it_lost():
    result = linear()
    copy = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(copy.covariance, result.covariance)
    with pytest.raises(mpec.InputError, match="in the process that made it"):
        copy.interval()


def test_identification_names_what_cannot_be_told_apart():
    design = np.column_stack([DESIGN, DESIGN[:, 1] - 2 * DESIGN[:, 2]])
    way = r"slope.1 by \+\S+, slope.2 by -\S+ and slope.3 by -\S+ leaves the fit as it is"
    with pytest.raises(mpec.SolveError, match=way):
        mpec.estimate(regression(design), TARGETS)
    design[0, 3] += 1e-4
    found = mpec.estimate(regression(design), TARGETS.where(TARGETS * 0 > 0, design.sum(axis=1)))
    assert found.identification().identified
    assert "slope.3" in found.identification().weak[0]
    assert not linear().identification().weak
