"""`solve` on models with an objective."""

from contextlib import nullcontext

import numpy as np
import pyomo.environ as pyo
import pytest

import mpec
from mpec.equilibrium import optimisation
from mpec.errors import ModelError, SolveError
from tests.equilibrium.examples import one_equation


def minimising(objective, start, **declaration):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=start, **declaration)
    m.cost = pyo.Objective(expr=objective(m.x))
    return m


def test_a_step_out_of_the_domain_is_taken_back():
    solution = mpec.solve(minimising(lambda x: x - pyo.log(x), 10))
    assert (solution["x"], solution.objective) == pytest.approx((1, 1))


def test_an_undefined_start_names_the_expression_and_the_variable():
    with pytest.raises(SolveError, match=r"'cost' is not defined at log\(x\), where x = -1"):
        mpec.solve(minimising(lambda x: x - pyo.log(x), -1))


def test_a_start_on_a_hilltop_is_not_taken_for_a_minimum():
    assert mpec.solve(minimising(lambda x: x**4 - 2 * x**2, 0)).objective == pytest.approx(-1)


@pytest.mark.parametrize("domain", [pyo.PositiveReals, pyo.Reals])
def test_a_bound_binds(domain):
    m = minimising(lambda x: (x - 5) ** 2, 1, within=domain, bounds=(0.5, 3))
    assert mpec.solve(m)["x"] == pytest.approx(3)
    assert m.x.value <= 3


@pytest.mark.parametrize("start", [1e-12, 1e-3, 1e4])
def test_a_positive_variable_is_not_left_where_its_logarithm_is_flat(start):
    m = minimising(lambda x: (x - 5) ** 2, start, within=pyo.PositiveReals)
    assert mpec.solve(m)["x"] == pytest.approx(5)


@pytest.mark.parametrize("context", [mpec.templates, nullcontext])
@pytest.mark.parametrize(("sense", "kind"), [(pyo.minimize, "Param"), (pyo.maximize, "Var")])
@pytest.mark.parametrize(
    ("rule", "price"),
    [
        (lambda x, bound: x == bound, 2),
        (lambda x, bound: x >= bound, 2),
        (lambda x, bound: bound <= x, 2),
        (lambda x, bound: -x <= -bound, -2),
        (lambda x, bound: (bound, x, 5), 2),
        (lambda x, bound: (-5, -x, -bound), -2),
    ],
)
def test_a_shadow_price_is_the_objectives_slope_in_the_bound(rule, price, sense, context, kind):
    m = pyo.ConcreteModel()
    m.goods = pyo.Set(initialize=["tea"])
    m.x = pyo.Var(m.goods, initialize=3)
    if kind == "Param":
        m.bound = pyo.Param(m.goods, initialize=1.0, mutable=True)
    else:
        m.bound = pyo.Var(m.goods)
        m.bound.fix(1)
    m.cost = pyo.Objective(expr=int(sense) * m.x["tea"] ** 2, sense=sense)
    with context():
        m.limit = pyo.Constraint(m.goods, rule=lambda m, i: rule(m.x[i], m.bound[i]))
    solution = mpec.solve(m)
    assert solution.objective == pytest.approx(int(sense))
    assert solution.shadow_prices == pytest.approx({"limit[tea]": int(sense) * price})


@pytest.mark.parametrize("domain", [pyo.PositiveReals, pyo.NonNegativeReals])
def test_a_consumer_spends_fixed_shares_and_values_income_at_its_inverse(domain):
    shares, prices = np.array([0.2, 0.3, 0.5]), np.array([1.0, 2.0, 4.0])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), within=domain)
    m.budget = pyo.Constraint(expr=sum(prices[i] * m.x[i] for i in m.x) <= 10)
    m.ration = pyo.Constraint(expr=m.x[0] <= 7)
    m.utility = pyo.Objective(expr=sum(shares[i] * pyo.log(m.x[i]) for i in m.x), sense="maximize")
    solution = mpec.solve(m)
    np.testing.assert_allclose(solution["x"], 10 * shares / prices, rtol=1e-7)
    assert solution.objective == pytest.approx(shares @ np.log(10 * shares / prices))
    assert solution.shadow_prices == pytest.approx({"budget": 0.1, "ration": 0}, abs=1e-7)


def test_a_parameter_is_not_optimised():
    m = minimising(lambda x: x**2, 0)
    m.target = pyo.Var(initialize=3)
    m.cost.set_value((m.x - m.target) ** 2 + m.target**2)
    solution = mpec.solve(mpec.Model(m, parameters=[m.target]))
    assert (solution["x"], solution["target"], solution.objective) == pytest.approx((3, 3, 9))


@pytest.mark.parametrize("domain", [pyo.PositiveReals, pyo.Reals])
def test_an_unbounded_objective_fails_and_restores_the_model(domain):
    m = minimising(lambda x: -x, 2, within=domain)
    with pytest.raises(SolveError, match="no optimum"):
        mpec.solve(m)
    assert m.x.value == 2


def test_an_infeasible_model_names_the_constraint():
    m = one_equation(lambda x: x**2 == -1)
    m.cost = pyo.Objective(expr=m.x)
    with pytest.raises(SolveError, match="'equation' is off by 1"):
        mpec.solve(m)


def test_a_last_run_that_fails_leaves_a_warning_that_names_the_variable(monkeypatch, caplog):
    def solved():
        m = minimising(lambda x: (x - 1e7) ** 2, 3e6)
        m.y = pyo.Var(initialize=0.5)
        m.cost.set_value(m.cost.expr + (m.y**2 - 4) ** 2)
        return mpec.solve(m)

    assert solved().message == "The equations hold."
    monkeypatch.setitem(optimisation.POLISH, "max_iter", 0)
    solution = solved()
    assert solution["x"] == pytest.approx(1e7)
    assert "so y may have few correct digits" in solution.message
    assert "so y may have few correct digits" in caplog.text


def test_two_objectives_are_refused():
    m = minimising(lambda x: x**2, 1)
    m.other = pyo.Objective(expr=m.x)
    with pytest.raises(ModelError, match="'cost' and also another"):
        mpec.solve(m)
