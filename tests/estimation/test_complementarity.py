"""Estimation of models with complementarity pairs."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from scipy.optimize import minimize_scalar

import mpec
from tests.equilibrium.markets import geography, idle_firms, planned, spatial_prices

METHODS = ["mpec", "ipopt", "nested"]


def as_targets(prices):
    return {f"price.{place}": price for place, price in enumerate(prices)}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("seed", "start"), [(0, 0.2), (1, 9), (2, 0.5)])
def test_the_freight_rate_is_recovered_from_the_programs_prices(method, seed, start):
    model = spatial_prices(data := geography(7, seed), start, within=pyo.NonNegativeReals)
    result = mpec.estimate(model, as_targets(planned(data, 3)[0]), method=method)
    assert result["freight"] == pytest.approx(3, rel=1e-5 if method == "nested" else 1e-8)
    assert result.binding == ()


@pytest.mark.parametrize("method", ["mpec", "ipopt"])
@pytest.mark.parametrize(("tons", "money"), [(1, 1), (1e7, 1e-5), (1e-6, 1e5)])
def test_it_is_recovered_from_autarky_and_in_any_units(method, tons, money):
    model = spatial_prices(data := geography(5), 200, tons=tons, money=money)
    result = mpec.estimate(model, as_targets(money * planned(data, 3)[0]), method=method)
    assert result["freight"] == pytest.approx(3 * money)
    assert result.message.startswith("Ipopt found")


@pytest.mark.parametrize("seed", range(3))
def test_noisy_prices_give_the_programs_best_fit_and_its_standard_error(seed):
    data = geography(8, seed)
    prices = planned(data, 4)[0] + np.random.default_rng(seed).normal(0, 0.1, 8)

    def best_fit(prices):
        def loss(freight):
            return np.sum((planned(data, freight)[0] - prices) ** 2)

        return minimize_scalar(loss, (3, 5), tol=1e-12).x

    targets = as_targets(prices)
    variances = dict.fromkeys(targets, 0.01)
    result = mpec.estimate(spatial_prices(data, 1), targets, covariance=variances)
    assert result["freight"] == pytest.approx(best_fit(prices), rel=1e-6)
    slopes = [(best_fit(prices + move) - result["freight"]) / 1e-3 for move in 1e-3 * np.eye(8)]
    assert result.standard_errors()["freight"] == pytest.approx(
        0.1 * np.linalg.norm(slopes), rel=1e-3
    )
    assert any("hold the active set" in note for note in result.notes)
    mpec.audit_estimate(result).assert_passed()


def with_a_floor(start):
    """The price is max(a, 2), and sales are a."""
    m = pyo.ConcreteModel()
    m.a, m.price = pyo.Var(initialize=start), pyo.Var(initialize=1)
    m.floor = Complementarity(expr=complements(m.price >= 2, m.price >= m.a))
    return mpec.Model(m, parameters=[m.a], moments={"price": m.price, "sales": m.a})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [0, 2, 7])
def test_the_best_fit_may_be_at_a_kink(method, start):
    """Below 2 the sales pull a up, and above it the price pulls it down harder."""
    targets = {"price": 0, "sales": 3}
    variances = dict.fromkeys(targets, 1)
    result = mpec.estimate(with_a_floor(start), targets, covariance=variances, method=method)
    assert result["a"] == pytest.approx(2, abs=1e-7)
    assert any("at a kink, where floor would switch" in note for note in result.notes)
    assert result.standard_errors()["a"] > 0.5
    mpec.audit_estimate(result).assert_passed()


def test_a_kink_beyond_which_the_fit_improves_is_no_optimum():
    targets = {"price": 4, "sales": 3}
    stuck = mpec.Estimator(model := with_a_floor(2), targets)
    mpec.solve(model)
    assert not mpec.audit_estimate(stuck.evaluate()).passed
    assert stuck.estimate()["a"] == pytest.approx(3.5)


def test_a_profile_interval_lets_the_pair_switch():
    """The loss is 2 (a − 2.5)² above 2, and (a − 2.5)² + 1/4 below."""
    targets = {"price": 2.5, "sales": 2.5}
    result = mpec.estimate(with_a_floor(5), targets, covariance=dict.fromkeys(targets, 1))
    limit = 1.959964**2
    ends = result.profile_interval("a").loc["a", ["lower", "upper"]].tolist()
    assert ends == pytest.approx([2.5 - (limit - 0.25) ** 0.5, 2.5 + (limit / 2) ** 0.5], abs=1e-3)
    draws = result.bootstrap(30, pool=mpec.Pool(1)).draws["a"]
    assert len(draws) == 30 and draws.min() < 2 < draws.max()


@pytest.mark.parametrize("method", ["mpec", "ipopt"])
@pytest.mark.parametrize("capacity", [None, 4])
def test_a_cost_function_is_recovered_beside_idle_firms(method, capacity):
    model = idle_firms([1, 2, 4, 9], 1.5, capacity)
    truth = mpec.solve(model)
    targets = {
        "price": truth["price"],
        "output.0": truth["output"][0],
        "output.1": truth["output"][1],
    }
    start, variances = {"size": 25, "power": 2.5}, dict.fromkeys(targets, 0.01)
    result = mpec.estimate(model, targets, covariance=variances, start=start, method=method)
    assert result.parameters["estimate"].tolist() == pytest.approx([10, 1.5])
    assert np.isfinite(result.parameters["std_error"]).all()


@pytest.mark.parametrize("start", [0.3, 0.45, 0.5, 0.55])
@pytest.mark.parametrize("method", ["mpec", "ipopt"])
def test_the_j_test_ignores_a_parameter_that_moves_a_table_only_by_rounding(start, method):
    """Under a minimum wage, the elasticity of demand sets unemployment and not wages."""
    skill, noise = np.linspace(-1, 1, 12), 0.02 * np.random.default_rng(0).normal(size=(2, 12))
    wages = np.maximum(np.exp(skill / 2), 0.9)
    jobless = 1 - (np.exp(skill / 2) / wages) ** 0.7 + noise[0]
    m = pyo.ConcreteModel()
    m.towns, m.premium = pyo.RangeSet(0, 11), pyo.Var(initialize=start)
    m.elasticity, m.floor = (pyo.Var(within=pyo.PositiveReals, initialize=0.95) for _ in range(2))
    m.wage, m.jobs = (pyo.Var(m.towns, within=pyo.PositiveReals, initialize=1) for _ in range(2))
    m.jobless = pyo.Var(m.towns, initialize=0)
    m.demand = pyo.Constraint(
        m.towns,
        rule=lambda m, i: m.jobs[i] == (pyo.exp(m.premium * skill[i]) / m.wage[i]) ** m.elasticity,
    )
    m.supply = pyo.Constraint(m.towns, rule=lambda m, i: m.jobs[i] == 1 - m.jobless[i])
    m.law = Complementarity(
        m.towns, rule=lambda m, i: complements(m.jobless[i] >= 0, m.wage[i] >= m.floor)
    )
    model = mpec.Model(m, parameters=[m.premium, m.elasticity, m.floor], moments={"u": m.jobless})
    targets = {f"u.{i}": rate for i, rate in enumerate(jobless)}
    result = mpec.estimate(
        model,
        targets,
        covariance=dict.fromkeys(targets, 0.02**2),
        weights="optimal",
        likelihood=mpec.Gaussian(m.wage, pd.Series(wages * np.exp(noise[1])), std=0.02),
        method=method,
    )
    # Twelve moments and the table's two combinations, less three parameters.
    assert result.j_test().degrees_of_freedom == 11


def two_routes(start):
    """A near route carries 30 − 10 × freight, and a far one 10 − 10 × freight if that pays."""
    m = pyo.ConcreteModel()
    m.freight = pyo.Var(within=pyo.PositiveReals, initialize=start)
    m.flow, gains = pyo.Var(range(4), initialize=0), [3, 3, 3, 1]
    m.route = Complementarity(
        range(4),
        rule=lambda m, i: complements(m.flow[i] >= 0, m.freight + m.flow[i] / 10 >= gains[i]),
    )
    return mpec.Model(m, parameters=[m.freight])


def fitted_to_counts(counts, start, method):
    model = two_routes(start)
    table = mpec.Poisson(model.pyomo.flow, pd.Series(counts, dtype=float))
    return mpec.estimate(model, likelihood=table, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_a_search_passes_the_kink_at_which_an_empty_route_is_predicted_so(method):
    result = fitted_to_counts([13, 15, 17, 0], 0.3, method)
    assert result["freight"] == pytest.approx(1.5, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_search_starts_where_a_route_in_use_is_predicted_empty(method):
    expected = fitted_to_counts([22, 25, 28, 5], 0.3, "mpec")["freight"]
    assert fitted_to_counts([22, 25, 28, 5], 2, method)["freight"] == pytest.approx(
        expected, rel=1e-5
    )


@pytest.mark.parametrize("method", ["mpec", "ipopt"])
def test_at_that_kink_the_errors_are_those_of_the_side_where_the_route_is_empty(method):
    result = fitted_to_counts([20, 22, 24, 0], 0.3, method)
    assert result["freight"] == pytest.approx(1, rel=1e-6)
    # The three routes in use have scores of 0, 1 and 2, and a leverage of a third each. In the
    # logarithm of the rate, the Hessian is Σ y / 4 plus the sum of those scores.
    expected = np.sqrt(5 * 1.5) / (66 / 4 + 3)
    assert result.standard_errors()["freight"] == pytest.approx(expected, rel=1e-3)
