"""Estimates with a planted fault. `evaluate` gives one at any values, with no search."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mpec
from mpec.models.cities import build
from tests.audit.planted import by_name, not_passed
from tests.estimation.models import market, prices, tipping
from tests.models.cities.economies import random_case


def planted(values, moments, targets, **bounds):
    """Parameters a, b, ... at `values`, and an unknown that equals each of `moments(a, b, ...)`."""
    m = pyo.ConcreteModel()
    for name, value in zip("ab", values, strict=False):
        m.add_component(name, pyo.Var(initialize=value, bounds=bounds.get(name)))
    parameters = list(m.component_objects(pyo.Var))
    rules = moments(*parameters)
    m.y = pyo.Var(range(len(rules)), initialize=lambda m, k: pyo.value(rules[k]))
    m.rule = pyo.Constraint(range(len(rules)), rule=lambda m, k: m.y[k] == rules[k])
    model = mpec.Model(m, parameters=parameters, moments={"y": m.y})
    return mpec.Estimator(model, {f"y.{k}": target for k, target in enumerate(targets)})


def test_a_true_optimum_passes_whatever_the_model_holds_now():
    model = market()
    result = mpec.estimate(model, prices(2, 1.5))
    mpec.solve(model, {"size": 7})
    model.pyomo.price[1].set_value(99)
    audit = mpec.audit_estimate(result)
    assert not_passed(audit) == {}
    assert {"rank", "optimum", "curvature", "limits", "identification"} <= set(by_name(audit))
    assert (model.pyomo.size.value, model.pyomo.price[1].value) == (7, 99)


def test_an_equilibrium_that_is_not_the_best_fit_fails_and_names_the_parameter():
    audit = mpec.audit_estimate(planted([1, 2.01], lambda a, b: [a, b], [1, 2]).evaluate())
    assert not_passed(audit) == {"optimum": False}
    assert "mostly in b" in by_name(audit)["optimum"].detail
    with pytest.raises(AssertionError, match="no optimum"):
        audit.assert_passed()


def test_a_better_fit_that_is_out_of_reach_is_only_a_caution():
    result = planted([1], lambda a: [a], [2]).evaluate()
    held = replace(result, binding=("Reach binds: a closer fit is never reached.",))
    assert not_passed(mpec.audit_estimate(held)) == {"optimum": None, "binding limit": None}


def test_a_saddle_fails_at_second_order():
    # The objective (a - 1)² + b² + (b² - 2)² is stationary at b = 0, with the curvature -6.
    estimator = planted([1, 0], lambda a, b: [a, b, b**2], [1, 0, 2])
    audit = mpec.audit_estimate(estimator.evaluate())
    assert not_passed(audit) == {"curvature": False}
    assert "curves down along b:" in by_name(audit)["curvature"].detail
    assert not_passed(mpec.audit_estimate(estimator.estimate())) == {}


@pytest.mark.parametrize("limit", ["bound", "bound in logs", "restriction", "bound of an unknown"])
def test_a_binding_limit_is_a_note_with_its_price(limit):
    m = pyo.ConcreteModel()
    m.a = pyo.Var(initialize=1, within=pyo.PositiveReals if "logs" in limit else pyo.Reals)
    m.y = pyo.Var(initialize=1)
    m.rule = pyo.Constraint(expr=m.y == m.a)
    if limit == "restriction":
        m.cap = pyo.Constraint(expr=m.y <= 2)
    else:
        (m.y if "unknown" in limit else m.a).setub(2)
    result = mpec.estimate(mpec.Model(m, parameters=[m.a], moments={"y": m.y}), {"y": 2.2})
    audit = mpec.audit_estimate(result)
    audit.assert_passed()
    assert by_name(audit)["optimum"].passed
    assert by_name(audit)["limits"].passed is None
    # The slope of (a - 2.2)² at 2.
    (line,) = by_name(audit)["limits"].more
    assert line.endswith("lowers the objective by 0.4 a unit.")


@pytest.mark.parametrize("as_rule", [False, True])
def test_a_parameter_that_only_a_likelihood_reads_is_not_unused(as_rule):
    m = pyo.ConcreteModel()
    m.level, m.trend, m.y = (pyo.Var(initialize=1) for _ in range(3))
    m.idle = pyo.Param(initialize=1, mutable=True)
    m.year = pyo.Param(range(4), initialize=lambda m, t: t)
    m.rule = pyo.Constraint(expr=m.y == m.level)

    def mean(m, t):
        return pyo.exp(m.y + m.trend * m.year[t])

    m.mean = pyo.Expression(range(4), rule=mean)
    counts = mpec.Poisson(mean if as_rule else m.mean, pd.Series([3, 5, 12, 20]))
    result = mpec.estimate(mpec.Model(m, parameters=[m.level, m.trend]), likelihood=counts)
    assert by_name(mpec.audit_estimate(result))["unused parameters"].more == ("idle",)


def test_a_normalisation_holds_nothing_back():
    m = pyo.ConcreteModel()
    m.a, m.b, m.y = (pyo.Var(initialize=1, within=pyo.PositiveReals) for _ in range(3))
    m.rule = pyo.Constraint(expr=m.y == m.a / m.b)
    m.level = pyo.Constraint(expr=m.a + m.b == 3)
    model = mpec.Model(m, parameters=[m.a, m.b], moments={"y": m.y, "square": m.y**2})
    result = mpec.estimate(model, {"y": 1.7, "square": 2.3})
    assert by_name(mpec.audit_estimate(result))["limits"].passed


def test_a_bound_that_does_not_hold_the_fit_back_is_no_excuse():
    estimator = planted([2], lambda a: [a], [1.5], a=(0, 2))
    assert by_name(mpec.audit_estimate(estimator.evaluate()))["optimum"].passed is False


def test_parameters_that_only_their_sum_reveals_fail():
    estimator = planted([1, 2], lambda a, b: [a + b, (a + b) ** 2], [3, 9])
    audit = mpec.audit_estimate(estimator.evaluate())
    assert not_passed(audit) == {"identification": False}
    assert by_name(audit)["identification"].detail == "The data do not identify a, b."
    assert "leaves the fit as it is" in by_name(audit)["identification"].more[0]


def test_a_fit_held_back_by_stability_passes_and_says_so():
    result = mpec.estimate(tipping(start=-3, push=0), {"x": -0.5})
    audit = mpec.audit_estimate(result)
    audit.assert_passed()
    assert result.stability_binds
    assert "the limit on stability" in by_name(audit)["limits"].detail


def test_instability_that_was_allowed_is_a_note():
    result = mpec.estimate(tipping(start=-3, push=0), {"x": -0.5}, require_stable=False)
    audit = mpec.audit_estimate(result)
    assert (audit.passed, audit.stability.stable) == (True, False)


def test_a_search_that_did_not_converge_fails():
    with pytest.raises(mpec.SolveError) as raised:
        planted([1, 2], lambda a, b: [a + b, (a + b) ** 2], [3, 9]).estimate()
    assert not_passed(mpec.audit_estimate(raised.value.result)) == {"status": False}


def test_an_overidentified_estimate_of_the_cities_model_raises_no_alarm():
    case = random_case(0, 5, world=True)
    mpec.solve(model := build(case.economy, case.values))
    noise = np.random.default_rng(0).normal(1, 0.02, len(model.moments))
    targets = {k: pyo.value(v) * e for (k, v), e in zip(model.moments.items(), noise, strict=True)}
    fixed = set(model.parameters) - {"trade_cost", "migration_cost", "entry_cost"}
    result = mpec.estimate(model, targets, weights="relative", fixed=fixed)
    assert not_passed(mpec.audit_estimate(result)) == {}
