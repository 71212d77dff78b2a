"""The Pyomo statement of the cities model against the NumPy one, and against differences."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import mpec
from mpec.equilibrium.linearisation import Linearisation
from mpec.equilibrium.system import System
from mpec.models.cities import build
from tests.algebra.differences import central_difference
from tests.models.cities import reference
from tests.models.cities.economies import random_case

KINDS = {
    "closed": (0, 44, False, False),
    "open": (1, 45, True, False),
    "closed and varied": (2, 46, False, True),
    "open and varied": (3, 45, True, True),
}


@pytest.fixture(scope="module", params=KINDS)
def solved(request):
    case = random_case(*KINDS[request.param])
    model = build(case.economy, case.values)
    return case, model, mpec.solve(model), reference.solve(case.data, case.parameters)


def test_the_outcomes_agree(solved):
    _, model, solution, state = solved
    assert np.abs(state.population / state.setting.initial - 1).max() > 0.05
    for name in ("population", "wage", "price_n", "price_t", "stay_rate"):
        np.testing.assert_allclose(solution[name], getattr(state, name), rtol=1e-9, err_msg=name)
    real_wage = [pyo.value(wage) for wage in model.pyomo.real_wage.values()]
    np.testing.assert_allclose(real_wage, state.real_wage, rtol=1e-9)


def test_the_moments_agree(solved):
    case, model, _, state = solved
    expected = reference.moments(case.data, state)
    assert len(expected) == (20 if case.economy.world else 18)
    if case.economy.world:  # Trade balances, so exports are half of it.
        expected["outside_sales"] = expected["internal_trade"] + expected["openness"] / 2
    system = System(model)
    point = system.present_point()
    kernel = system.lower_expressions({name: model.moments[name] for name in expected}).kernel
    found = dict(zip(expected, kernel.at(point, system.ranks(point)).values, strict=True))
    assert found == pytest.approx(expected, rel=1e-8)


def test_the_leading_eigenvalue_agrees(solved):
    case, _, solution, state = solved
    expected = reference.leading_eigenvalue(case.data, state)
    assert solution.stability.eigenvalue == pytest.approx(expected, abs=1e-6)


def test_new_parameters_move_a_solved_model_to_the_new_equilibrium():
    case = random_case(4, 6, world=True)
    model, change = build(case.economy, case.values), {"trade_cost": 1.4, "entry_cost": 3.5}
    mpec.solve(model)
    before = reference.solve(case.data, case.parameters)
    after = reference.solve(case.data, replace(case.parameters, **change), start=before)
    solution = mpec.solve(model, change)
    np.testing.assert_allclose(solution["population"], after.population, rtol=1e-9)
    np.testing.assert_allclose(solution["price_n"], after.price_n, rtol=1e-9)


@pytest.fixture(scope="module")
def small():
    """A small equilibrium with every parameter free."""
    case = random_case(5, 4, world=True, varied=True)
    model = build(case.economy, case.values)
    mpec.solve(model)
    system = System(model, list(model.parameters))
    return case, system, system.present_point()


@pytest.mark.parametrize("part", ["equations", "moments"])
def test_the_jacobian_and_the_hessian_match_differences(small, part):
    _, system, point = small
    random = np.random.default_rng(0)
    point = point + random.uniform(-0.01, 0.01, len(point))
    moments = system.lower_expressions(system.model.moments).kernel
    ranks = system.ranks(point)
    at = system.at if part == "equations" else lambda x: moments.at(x, ranks)
    weights = random.normal(size=len(at(point).values))

    expected = central_difference(lambda x: at(x).values, point)
    np.testing.assert_allclose(at(point).jacobian.toarray(), expected, rtol=1e-6, atol=1e-6)
    expected = central_difference(lambda x: weights @ at(x).jacobian, point)
    np.testing.assert_allclose(at(point).hessian(weights).toarray(), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["taste_scale", "trade_cost", "world_efficiency", "congestion"])
def test_slopes_along_the_equilibrium_match_the_reference_solved_again(small, name):
    case, system, point = small

    def outcomes(logs):
        state = reference.solve(case.data, replace(case.parameters, **{name: np.exp(logs[0])}))
        return np.append(np.log(state.population), reference.leading_eigenvalue(case.data, state))

    expected = central_difference(outcomes, np.log([case.values[name]]), step=1e-3)[:, 0]
    linear = Linearisation(system, point)
    move = linear.sensitivity()[:, system.free.index(name)]
    found = np.append(move[system.states], linear.gradient(linear.modes[0]) @ move)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_strong_agglomeration_ends_where_slow_migration_does(seed):
    case = random_case(seed, 8)
    strong = {"taste_scale": 0.008, "migration_cost": 0.03, "congestion": 0.6}
    state = reference.solve(case.data, replace(case.parameters, **strong), migration_speed=0.05)
    assert np.abs(state.population - state.setting.initial).max() > 0.05
    solution = mpec.solve(build(case.economy, case.values | strong))
    np.testing.assert_allclose(solution["population"], state.population, rtol=1e-7)


def test_the_numeraire_may_be_a_city_that_empties():
    case = random_case(8, 12)
    strong = {"taste_scale": 0.0025, "migration_cost": 0.015, "congestion": 0.95}
    strong["congestion_elasticity"] = 3.1
    data = replace(case.data, numeraire=case.data.population.argmax())
    state = reference.solve(data, replace(case.parameters, **strong), migration_speed=0.05)
    assert state.population[case.data.numeraire] < 1e-12
    solution = mpec.solve(build(case.economy, case.values | strong))
    np.testing.assert_allclose(solution["population"], state.population, rtol=1e-6)
