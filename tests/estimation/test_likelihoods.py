"""Likelihood estimates agree with closed forms and SciPy, and their derivatives are exact."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import minimize

import mpec
from mpec.equilibrium.solve import find_equilibrium, starting_point
from mpec.estimation.estimator import bounded_system, estimated
from mpec.estimation.ipopt import HeldRanks
from mpec.estimation.iterate import Iterate, Problem
from mpec.estimation.objective import Objective
from tests.estimation import towns
from tests.estimation.models import log_linear, regression

DESIGN = np.column_stack([np.ones(40), np.random.default_rng(0).normal(size=(40, 2))])
COUNTS = pd.Series(np.random.default_rng(1).poisson(np.exp(DESIGN @ [0.2, 0.8, -0.5])))
REGION = {(j, i): (j // 2, i // 2) for j, i in towns.PAIRS}


def estimates(result):
    return result.parameters["estimate"].to_numpy()


def test_a_poisson_fit_keeps_its_zeros_and_solves_the_score_equations():
    model = log_linear(DESIGN)
    result = mpec.estimate(model, likelihood=mpec.Poisson(model.pyomo.mean, COUNTS))
    means = np.exp(DESIGN @ estimates(result))
    assert (COUNTS == 0).sum() > 5
    assert DESIGN.T @ (COUNTS - means) == pytest.approx(0, abs=1e-7)
    assert result.log_likelihood == pytest.approx(stats.poisson.logpmf(COUNTS, means).sum())
    assert result.tables["mean"]["model"].to_numpy() == pytest.approx(means)


def test_a_missing_cell_is_left_out_and_reported_and_is_not_a_zero():
    model, gappy = log_linear(DESIGN), COUNTS.where(COUNTS.index != 3)
    result = mpec.estimate(model, likelihood=mpec.Poisson(model.pyomo.mean, gappy))
    without = mpec.estimate(model, likelihood=mpec.Poisson(model.pyomo.mean, COUNTS.drop(3)))
    assert estimates(result) == pytest.approx(estimates(without))
    assert "no data for 1 cell, left out of its likelihood: [3]" in result.notes[0]


def test_a_gaussian_fit_is_least_squares_with_the_likeliest_scale():
    model, outcome = regression(DESIGN), COUNTS + 0.5
    result = mpec.estimate(model, likelihood=mpec.Gaussian(model.pyomo.fitted, outcome))
    slopes, (squares,) = np.linalg.lstsq(DESIGN, outcome)[:2]
    assert estimates(result) == pytest.approx(slopes)
    densities = stats.norm.logpdf(outcome, DESIGN @ slopes, np.sqrt(squares / 40))
    assert result.log_likelihood == pytest.approx(densities.sum())


def test_a_gaussian_fit_in_logs_is_weighted_least_squares_on_logarithms():
    model, outcome, std = log_linear(DESIGN), COUNTS + 0.5, pd.Series(np.linspace(1, 3, 40))
    table = mpec.Gaussian(model.pyomo.mean, outcome, std=std[::-1], in_logs=True)
    slopes = np.linalg.lstsq(DESIGN / std.to_numpy()[:, None], np.log(outcome) / std)[0]
    assert estimates(mpec.estimate(model, likelihood=table)) == pytest.approx(slopes)


def by_scipy(loss):
    return minimize(loss, towns.TRUTH, method="BFGS", jac="3-point", options={"gtol": 1e-7}).x


@pytest.mark.parametrize("predicted", ["expression", "rule"])
def test_a_multinomial_fit_agrees_with_a_nested_search_in_numpy(predicted):
    model, moves = towns.model(), towns.draw_moves(0)
    cells = model.pyomo.moves if predicted == "expression" else towns.moves
    result = mpec.estimate(model, likelihood=mpec.Multinomial(cells, moves, within="origin"))

    def loss(values):
        return -moves @ np.log(towns.equilibrium(values)[0]).ravel()

    assert estimates(result) == pytest.approx(by_scipy(loss), rel=1e-5)
    assert result.log_likelihood == pytest.approx(-loss(estimates(result)))


def test_totals_mixed_with_a_gaussian_table_and_a_moment_agree_with_numpy():
    model, moves = towns.model(), towns.draw_moves(1)
    totals = moves.groupby(REGION).sum()
    totals.index = pd.MultiIndex.from_tuples(totals.index)
    rents = pd.Series(towns.equilibrium(towns.TRUTH)[1] * np.linspace(0.9, 1.1, 6)[::-1])
    tables = [
        mpec.Multinomial(towns.moves, totals, within=0, aggregate=REGION),
        mpec.Gaussian(model.pyomo.rent, rents, in_logs=True),
    ]
    result = mpec.estimate(model, {"stayed": 0.5}, likelihood=tables, weights={"stayed": 900})

    def loss(values):
        chances, rent = towns.equilibrium(values)
        flows = (towns.HOME[:, None] * chances).reshape(3, 2, 3, 2).sum(axis=(1, 3))
        choosing = totals @ np.log(flows / flows.sum(axis=1, keepdims=True)).ravel()
        # The scale is concentrated out.
        measuring = 6 * np.log(np.mean(np.log(rent / rents) ** 2))
        return measuring - 2 * choosing + 900 * (towns.HOME @ np.diag(chances) - 0.5) ** 2

    assert estimates(result) == pytest.approx(by_scipy(loss), rel=1e-4)


@given(st.lists(st.integers(1, 500), min_size=2, max_size=6))
def test_a_saturated_multinomial_gives_the_shares_of_the_data(counts):
    model = log_linear(np.eye(len(counts))[:, 1:])
    table = mpec.Multinomial(model.pyomo.mean, pd.Series(counts))
    odds = np.log(counts[1:]) - np.log(counts[0])
    assert estimates(mpec.estimate(model, likelihood=table)) == pytest.approx(odds, abs=1e-6)


TABLES = {
    "poisson": lambda m, data: mpec.Poisson(towns.moves, data / 1000),
    "multinomial": lambda m, data: mpec.Multinomial(m.moves, data, within="origin"),
    "totals": lambda m, data: mpec.Multinomial(
        towns.moves, data[list(set(REGION.values()))], within=0, aggregate=REGION
    ),
    "reweighted": lambda m, data: mpec.Multinomial(m.moves, data, within=0, robust=True).redrawn(
        np.random.default_rng(0)
    ),
    "gaussian": lambda m, data: mpec.Gaussian(m.moves, data / 1000, std=0.1),
    "logs": lambda m, data: mpec.Gaussian(towns.moves, data + 1, std=2.0, in_logs=True),
}


@pytest.mark.parametrize("kind", TABLES)
def test_the_derivatives_match_finite_differences(kind):
    model = towns.model()
    system = bounded_system(model, estimated(model), {})
    fit = Objective(
        system, {"stayed": 0.3}, "identity", [TABLES[kind](model.pyomo, towns.draw_moves(2))]
    )
    point = find_equilibrium(system, starting_point(system)).point
    objective, way = HeldRanks(fit, point), np.random.default_rng(0).normal(size=len(point))

    def slope(function, way):
        return (function(point + 1e-5 * way) - function(point - 1e-5 * way)) / 2e-5

    hessian = objective.hessian(point)
    assert objective.gradient(point) @ way == pytest.approx(slope(objective.value, way), rel=1e-6)
    assert hessian @ way == pytest.approx(slope(objective.gradient, way), rel=1e-5, abs=1e-5)
    assert not hessian.toarray()[objective.hessian_pattern.toarray() == 0].any()

    def gradient_along_the_equilibrium(guess):
        there = Iterate(Problem(fit), find_equilibrium(system, guess).point)
        return there.fit.gradient @ there.tangents

    here = Iterate(Problem(fit), point)
    curvatures = [slope(gradient_along_the_equilibrium, way) for way in here.tangents.T]
    assert here.hessian == pytest.approx(np.array(curvatures), rel=1e-4)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (lambda m: mpec.Poisson(m.mean, {0: 1, 1: -2}), r"\[1\] is negative"),
        (lambda m: mpec.Poisson(m.mean, {0: 1, 1: "n/a"}), r"\[1\] is not a number"),
        (lambda m: mpec.Poisson(m.mean, {0: 1, 1: np.inf}), r"\[1\] is infinite"),
        (lambda m: mpec.Poisson(m.mean, COUNTS * 0), "only zeros"),
        (lambda m: mpec.Poisson(m.mean, pd.concat([COUNTS, COUNTS[:1]])), r"list \[0\] twice"),
        (lambda m: mpec.Poisson(m.mean, COUNTS.rename(str)), "Key the data as the model does"),
        (lambda m: mpec.Poisson(m.mean, COUNTS.to_numpy()), "must be a Series or a dict"),
        (lambda m: mpec.Poisson(m.mean, COUNTS[1:3] + 1), "not identified by .* 2 free cells"),
        (lambda m: mpec.Poisson(m.mean, {"a": 1, "b": 1}, aggregate={0: "a"}), "total of no cell"),
        (lambda m: mpec.Multinomial(m.mean, COUNTS, within="origin"), "no index level 'origin'"),
        (lambda m: mpec.Gaussian(m.mean, COUNTS, in_logs=True), "has no logarithm"),
        (lambda m: mpec.Gaussian(m.mean, COUNTS, std={0: 1}), "has no entry in std"),
        (lambda m: [mpec.Poisson(m.mean, COUNTS)] * 2, "Two tables are named 'mean'"),
        (lambda m: COUNTS, "Give an mpec.Poisson"),
    ],
)
def test_a_bad_table_is_refused_by_cell(table, message):
    model = log_linear(DESIGN)
    with pytest.raises(mpec.InputError, match=message):
        mpec.estimate(model, likelihood=table(model.pyomo))


def test_a_start_with_no_likelihood_names_the_cell():
    model = regression(DESIGN)
    with pytest.raises(mpec.SolveError, match=r"predicts 0 for \[\d+\], where the data have"):
        mpec.estimate(model, likelihood=mpec.Poisson(model.pyomo.fitted, COUNTS))


def test_a_parameter_that_only_zeros_inform_is_named_and_not_estimated():
    design = np.column_stack([DESIGN, COUNTS.index == COUNTS.idxmin()])
    model = log_linear(design)
    with pytest.raises(mpec.SolveError, match=r"slope\.3") as caught:
        mpec.estimate(model, likelihood=mpec.Poisson(model.pyomo.mean, COUNTS))
    assert caught.value.result.status == "not_identified"
    assert pyo.value(model.pyomo.slope[3]) == 0


def test_the_scale_of_a_table_that_is_fitted_exactly_is_not_invented():
    model = regression(DESIGN[:3])
    with pytest.raises(mpec.SolveError, match="fitted exactly"):
        mpec.estimate(model, likelihood=mpec.Gaussian(model.pyomo.fitted, {0: 1, 1: 5, 2: 2}))
