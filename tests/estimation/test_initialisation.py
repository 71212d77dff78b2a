"""A poor start is improved before the descent, on the system that the estimator has lowered."""

import logging
import math

import numpy as np
import pyomo.environ as pyo
import pytest

import mpec
from mpec.algebra.lowering import Compiled
from mpec.estimation.initialisation import restart
from mpec.estimation.iterate import Iterate
from tests.estimation.models import market, prices, tipping


def test_moments_off_by_orders_of_magnitude_are_brought_near():
    result = mpec.estimate(market(), prices(1e7, 0.5), weights="relative")
    assert result.parameters["estimate"].tolist() == pytest.approx([1e7, 0.5], rel=1e-6)


def test_a_state_that_diverges_is_held_near_its_start(caplog):
    with caplog.at_level(logging.INFO):
        result = mpec.estimate(tipping(start=0.1, push=8, pull=0.5), {"x": 0.3})
    assert "held near its start" in caplog.text
    assert result["push"] == pytest.approx(0.3 - 0.5 * math.tanh(0.3))


def test_a_descent_to_infinity_is_restarted_and_then_refused(caplog):
    m = pyo.ConcreteModel()
    m.size, m.share = pyo.Var(within=pyo.PositiveReals, initialize=3), pyo.Var(initialize=1)
    m.sharing = pyo.Constraint(expr=m.share == 1 / pyo.log(m.size + 2))
    model = mpec.Model(m, parameters=[m.size], moments={"share": m.share})
    with caplog.at_level(logging.INFO), pytest.raises(mpec.SolveError, match="still improving"):
        mpec.estimate(model, {"share": 0}, max_steps=45)
    assert "Trying again with size back at the start" in caplog.text


def test_no_search_lowers_the_model_again(monkeypatch):
    model = tipping(start=0.1, push=8, pull=0.5)
    estimator = mpec.Estimator(model, {"x": 0.3}, covariance={"x": 1e-4}, bounds={"push": (-1, 9)})
    lowered, lower = [], Compiled.__init__

    def counted(self, *given, **options):
        lowered.append(given)
        lower(self, *given, **options)

    monkeypatch.setattr(Compiled, "__init__", counted)
    result = estimator.estimate()
    with mpec.Pool(1) as pool:
        estimator.multistart(2, pool=pool)
        result.bootstrap(2, pool=pool)
    result.likelihood_ratio_test({"push": 0.16})
    assert not lowered


def test_a_power_that_ran_to_zero_and_took_the_effect_from_another_is_put_back():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(initialize=1), pyo.Var(initialize=1, bounds=(0, None))
    m.x = pyo.Var([2, 3], initialize=1)
    m.law = pyo.Constraint([2, 3], rule=lambda m, k: m.x[k] == m.a * (k**m.b - 1))
    model = mpec.Model(m, parameters=[m.a, m.b], moments={"x": m.x})
    best = mpec.estimate(model, {"x.2": 3, "x.3": 8}).local
    origin, stuck = best.start, np.array([0, 0, 1.0, 0])
    other = restart(Iterate(best.problem, stuck), [origin, stuck], origin, has_ended=True)
    assert other.point == pytest.approx([3, 8, 1, 2])
    assert restart(best, [origin, best.point], origin, has_ended=True) is None
