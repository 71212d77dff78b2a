"""`solve` on square systems with closed forms."""

from contextlib import nullcontext

import numpy as np
import pyomo.environ as pyo
import pytest

import mpec
from mpec.equilibrium.solution import Status
from mpec.errors import InputError, ModelError, SolveError
from tests.equilibrium.examples import SHARES, exchange, one_equation


@pytest.mark.parametrize("context", [mpec.templates, nullcontext])
@pytest.mark.parametrize("domain", [pyo.PositiveReals, pyo.NonNegativeReals, pyo.Reals])
def test_an_exchange_economy_has_the_prices_of_its_eigenvector(context, domain):
    m = exchange(context, domain)
    m.clearing[0].deactivate()
    solution = mpec.solve(mpec.Model(m, checks=[m.clearing[0]]))

    values, vectors = np.linalg.eig(SHARES)
    incomes = vectors[:, np.argmax(values.real)].real
    prices = incomes / incomes[0] / [1, 2, 3]
    np.testing.assert_allclose(solution["price"], prices, rtol=1e-12)
    assert [price.value for price in m.price.values()] == solution["price"].tolist()
    assert (solution.status, solution.stable, solution.objective) == (Status.CONVERGED, None, None)


@pytest.mark.parametrize("domain", [pyo.PositiveReals, pyo.Reals])
@pytest.mark.parametrize("seed", range(5))
def test_an_exchange_economy_is_solved_from_a_random_start(seed, domain):
    m, random = exchange(domain=domain), np.random.default_rng(seed)
    m.clearing[0].deactivate()
    for variable in (m.price[1], m.price[2], *m.income.values()):
        variable.set_value(random.lognormal())
    incomes = mpec.solve(m)["income"]
    np.testing.assert_allclose(SHARES @ incomes, incomes, rtol=1e-12)


def test_every_market_and_a_numeraire_names_the_redundant_equations():
    m = exchange()
    m.output = pyo.Var(initialize=1)
    m.accounts = pyo.Constraint(expr=m.output == sum(m.income.values()))
    with pytest.raises(ModelError, match="Walras") as raised:
        mpec.solve(m)
    assert "clearing[0], clearing[1], clearing[2]" in str(raised.value)
    assert "accounts" not in str(raised.value)


def test_equations_that_contradict_each_other_are_not_called_redundant():
    m = one_equation(lambda x: x == 1)
    m.other = pyo.Constraint(expr=m.x == 2)
    with pytest.raises(ModelError, match=r"2 equations \(equation, other\) in 1 unknowns"):
        mpec.solve(m)


def test_too_few_equations_are_counted():
    m = exchange()
    m.clearing.deactivate()
    with pytest.raises(ModelError, match=r"3 equations \(budget\) in 5 unknowns \(price, income\)"):
        mpec.solve(m)


@pytest.mark.parametrize("domain", [pyo.PositiveReals, pyo.Reals])
def test_prices_without_a_numeraire_are_not_trusted(domain):
    m = exchange(domain=domain)
    m.price[0].unfix()
    with pytest.raises(SolveError, match="singular"):
        mpec.solve(m)


def test_a_check_that_fails_makes_the_solution_invalid():
    m = one_equation(lambda x: x == 2)
    m.small = pyo.Constraint(expr=m.x <= 1.5, doc="Lower the target.")
    m.small.deactivate()
    with pytest.raises(SolveError, match=r"'small' is off by 0.5. Lower the target") as raised:
        mpec.solve(mpec.Model(m, checks=[m.small]))
    assert raised.value.result.status == Status.INVALID


@pytest.mark.parametrize("start", [-0.1, 0, None])
@pytest.mark.parametrize("limit", ["bound", "inequality"])
def test_a_limit_chooses_between_two_roots(start, limit):
    m = one_equation(lambda x: x**2 == 4, start)
    if limit == "bound":
        m.x.setlb(0.5)
    else:
        m.limit = pyo.Constraint(expr=m.x >= 0.5)
    assert mpec.solve(m)["x"] == pytest.approx(2, rel=1e-12)


@pytest.mark.parametrize("domain", [pyo.PositiveReals, pyo.Reals])
@pytest.mark.parametrize("root", [1e-12, 1e-4, 1e12])
def test_a_very_small_or_large_root_has_all_its_digits(root, domain):
    m = one_equation(lambda x: x**2 == 2 * root**2, within=domain)
    assert mpec.solve(m)["x"] == pytest.approx(2**0.5 * root, rel=1e-10, abs=0)


def test_a_root_at_zero_is_found():
    m = one_equation(lambda x: pyo.exp(x + 0.1) + x == np.exp(0.1))
    assert mpec.solve(m)["x"] == pytest.approx(0, abs=1e-15)


def test_continuation_takes_over_where_newton_stalls():
    m = one_equation(lambda x: x**3 - 2 * x + 2 == 0, 1.5)
    assert mpec.solve(m)["x"] == pytest.approx(np.roots([1, 0, -2, 2]).real.min())


@pytest.mark.parametrize("limit", ["bound", "inequality"])
def test_a_root_beyond_a_limit_is_not_a_solution(limit):
    m = one_equation(lambda x: x**3 == 8)
    if limit == "bound":
        m.x.setub(1.5)
    else:
        m.limit = pyo.Constraint(expr=m.x <= 1.5)
    with pytest.raises(SolveError, match="'equation'" if limit == "bound" else "'limit'"):
        mpec.solve(m)


@pytest.mark.parametrize(
    ("equation", "domain"),
    [
        (lambda x: 1e-12 * (x**2 + 1) == 0, pyo.Reals),
        (lambda x: pyo.exp(x) == 0, pyo.Reals),
        (lambda x: 1 / x == 0, pyo.NonNegativeReals),
        (lambda x: pyo.sqrt(x) == -1, pyo.NonNegativeReals),
    ],
)
def test_a_residual_that_only_gets_small_is_not_a_solution(equation, domain):
    with pytest.raises(SolveError):
        mpec.solve(one_equation(equation, within=domain))


def with_target():
    m = pyo.ConcreteModel()
    m.target = pyo.Param(initialize=4.0, mutable=True)
    m.x = pyo.Var(initialize=0.7)
    m.y = pyo.Var()
    m.square = pyo.Constraint(expr=m.x**2 == m.target)
    m.copy = pyo.Constraint(expr=m.y == m.x)
    return mpec.Model(m, parameters=[m.target])


def test_parameters_are_set_before_solving():
    solution = mpec.solve(with_target(), {"target": 9})
    assert (solution["target"], solution["x"]) == (9, pytest.approx(3))


def test_a_failure_keeps_the_last_iterate_and_restores_the_model():
    model = with_target()
    with pytest.raises(SolveError, match=r"No equilibrium.*'square' is off by 1") as raised:
        mpec.solve(model, {"target": -1})
    last, m = raised.value.result, model.pyomo
    assert (last.status, last["target"]) == (Status.FAILED, -1)
    assert abs(last["x"]) < 0.1
    assert last.max_residual == pytest.approx(last["x"] ** 2 + 1)
    assert (m.x.value, m.y.value, m.target.value) == (0.7, None, 4)


def test_a_constraint_on_parameters_alone_is_still_checked():
    model = with_target()
    model.pyomo.rule = pyo.Constraint(expr=model.pyomo.target == 4)
    assert mpec.solve(model)["x"] == pytest.approx(2)
    with pytest.raises(SolveError, match="'rule' is off by 5"):
        mpec.solve(model, {"target": 9})


@pytest.mark.parametrize("marked", [True, False])
def test_a_parameter_fixed_outside_its_bound_is_named(marked):
    m = one_equation(lambda x: x == 1)
    m.elasticity = pyo.Var(bounds=(1, None))
    m.elasticity.fix(0.5, skip_validation=True)
    m.equation.set_value(m.x == m.elasticity)
    with pytest.raises(InputError, match=r"'elasticity' is 0.5, outside its bounds"):
        mpec.solve(mpec.Model(m, parameters=[m.elasticity] * marked))


@pytest.mark.parametrize("context", [mpec.templates, nullcontext])
def test_an_undefined_start_names_the_expression_and_the_variable(context):
    m = pyo.ConcreteModel()
    m.goods = pyo.Set(initialize=["tea", "rice"])
    m.x = pyo.Var(m.goods, initialize={"tea": 1, "rice": -1})
    with context():
        m.level = pyo.Constraint(m.goods, rule=lambda m, i: pyo.log(m.x[i]) == 1)
    with pytest.raises(
        SolveError, match=r"'level\[rice\]'.*log\(x\[rice\]\), where x\[rice\] = -1"
    ):
        mpec.solve(m)


def test_a_positive_variable_that_starts_at_zero_is_named():
    m = one_equation(lambda x: x == 1, within=pyo.PositiveReals)
    m.x.set_value(0, skip_validation=True)
    with pytest.raises(ModelError, match="'x' starts at 0"):
        mpec.solve(m)


def test_a_discrete_variable_is_refused():
    with pytest.raises(ModelError, match="x is discrete"):
        mpec.solve(one_equation(lambda x: x == 1, within=pyo.Integers))


def test_an_equation_in_a_deactivated_block_is_ignored():
    m = one_equation(lambda x: x == 3)
    m.old = pyo.Block()
    m.old.equation = pyo.Constraint(expr=m.x == 4)
    m.old.deactivate()
    assert mpec.solve(m)["x"] == pytest.approx(3)
