"""Solving models with `pyomo.mpec.Complementarity`, with an objective and without."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.mpec import Complementarity, ComplementarityList, complements
from scipy.optimize import brentq

import mpec
from tests.equilibrium import markets
from tests.equilibrium.markets import geography, idle_firms, planned, spatial_prices


def one_pair(condition, **options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(**{"initialize": 1} | options)
    m.limit = pyo.Param(initialize=4, mutable=True)
    m.pair = Complementarity(expr=condition(m))
    return m


@pytest.mark.parametrize(
    ("condition", "value", "binds"),
    [
        (lambda m: complements(m.x >= 0, 3 * m.x >= 10), 10 / 3, "second"),
        (lambda m: complements(m.x >= 0, m.x + 2 >= 0), 0, "first"),
        (lambda m: complements(m.x + 2 >= 0, m.x >= 0), 0, "second"),
        (lambda m: complements(m.x >= m.limit, 3 * m.x >= 10), 4, "first"),
        (lambda m: complements(m.x <= m.limit, m.x <= 7), 4, "first"),
        (lambda m: complements(m.x <= np.inf, m.x <= 7), 7, "second"),
        (lambda m: complements(m.x >= 2, m.x <= np.inf), 2, "first"),
        (lambda m: complements(pyo.inequality(0, m.x, m.limit), m.x - 3), 3, "equation"),
        (lambda m: complements(pyo.inequality(0, m.x, m.limit), m.x - 9), 4, "upper"),
        (lambda m: complements(m.x + 9, pyo.inequality(0, m.x, m.limit)), 0, "lower"),
        (lambda m: complements(pyo.inequality(0, 2 * m.x, m.limit), m.x - 9), 2, "upper"),
        (lambda m: complements(pyo.inequality(-np.inf, m.x, 4), m.x + 9), -9, "equation"),
        (lambda m: complements(pyo.inequality(4, m.x, m.limit), m.x - 9), 4, "upper"),
    ],
)
def test_each_form_of_a_pair_means_what_it_does_in_pyomo(condition, value, binds):
    m = one_pair(condition)
    solution = mpec.solve(m)
    assert solution["x"] == pytest.approx(value, abs=1e-13)
    assert solution.pairs.loc["pair"].tolist() == [binds, False]
    mpec.audit_solution(m, deep=True).assert_passed()


def test_a_pair_that_holds_an_equation_imposes_both_its_conditions():
    assert mpec.solve(one_pair(lambda m: complements(m.x**2 == 4, m.x)))["x"] == pytest.approx(2)
    assert mpec.solve(one_pair(lambda m: complements(m.x**2 == 4, m.x <= 0)))["x"] == pytest.approx(
        -2
    )


def test_a_variable_declared_positive_can_reach_the_zero_of_its_pair():
    m = one_pair(lambda m: complements(m.x >= 0, m.x + 2 >= 0), within=pyo.PositiveReals)
    assert mpec.solve(m)["x"] == 0


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        (lambda m: complements(m.x >= 0, m.x - 2), "'pair' has 1 limit, and needs two"),
        (lambda m: complements(pyo.inequality(0, m.x, 1), m.x >= 2), "'pair' has 3 limits"),
        (lambda m: complements(m.x >= 0, 3 >= 0), "'pair' has a side that holds no variable"),
        (lambda m: complements(m.x >= 0, abs(m.x) >= 1), "'pair' cannot be used.*abs"),
    ],
)
def test_an_ill_formed_pair_is_refused_by_name(condition, words):
    with pytest.raises(mpec.ModelError, match=words):
        mpec.solve(m := one_pair(condition))
    assert not mpec.audit_structure(m).passed


@pytest.mark.parametrize("name", ["mpec.standard_form", "mpec.nl"])
def test_a_transformation_that_hides_the_pairs_is_refused(name):
    m = one_pair(lambda m: complements(m.x >= 0, m.x >= 2))
    pyo.TransformationFactory(name).apply_to(m)
    with pytest.raises(mpec.ModelError, match="'pair' has been transformed"):
        mpec.solve(m)


def test_pairs_count_in_a_list_in_a_block_and_among_templates():
    m = pyo.ConcreteModel()
    m.x, m.part = pyo.Var(range(3), initialize=5), pyo.Block()
    with mpec.templates():
        m.part.pairs = ComplementarityList()
        for i in range(3):
            m.part.pairs.add(complements(m.x[i] >= 0, m.x[i] >= i - 0.5))
    assert mpec.solve(m)["x"].tolist() == pytest.approx([0, 0.5, 1.5])


def test_a_pair_with_a_fixed_variable_is_named_and_can_be_a_check():
    model = spatial_prices(geography(3))
    m = model.pyomo
    m.flow[2, 0].fix(0)  # The route in most use.
    with pytest.raises(mpec.ModelError, match=r"A side of route\[2,0\] holds no unknown"):
        mpec.solve(model)
    m.route[2, 0].deactivate()
    mpec.solve(model)
    with pytest.raises(mpec.SolveError, match="the check 'route' at 2,0 is off"):
        mpec.solve(mpec.Model(m, parameters=[m.freight], checks=[m.route[2, 0]]))
    m.freight.set_value(1000)
    mpec.solve(mpec.Model(m, parameters=[m.freight], checks=[m.route[2, 0]]))


@pytest.mark.parametrize(
    "start", [(0, 0, 0, 0), (1, 1, 1, 1), (100,) * 4, (1, 0, 1, 0), (0, 1, 1, 0), (-5, 3, 9, 1)]
)
def test_kojima_and_shindos_problem_from_the_usual_starts(start):
    solution = mpec.solve(markets.kojima_shindo(start))
    if solution["x"][2] > 1:
        assert solution["x"].tolist() == pytest.approx([1, 0, 3, 0])
        assert not solution.pairs["degenerate"].any()
    else:
        assert solution["x"].tolist() == pytest.approx([6**0.5 / 2, 0, 0, 0.5], abs=0, rel=1e-12)
        assert solution.pairs["degenerate"].tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    ("problem", "least", "x"), [("bard1", 17, 1), ("gauvin", 20, 2), ("scholtes1", 2, 0)]
)
def test_the_published_optima_of_macmpec(problem, least, x):
    solution = mpec.solve(m := getattr(markets, problem)())
    assert (solution.objective, solution["x"]) == pytest.approx((least, x), abs=1e-7)
    mpec.audit_solution(m, deep=True).assert_passed()


@pytest.mark.parametrize("goal", [(2, 1), (0.3, 0.4), (-1, 2), (-1, -2)])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_nearest_point_of_two_axes_is_a_local_optimum_in_any_units(goal, unit):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), initialize=unit)
    m.pair = Complementarity(expr=complements(m.x[0] >= 0, m.x[1] >= 0))
    m.goal = pyo.Objective(expr=sum((m.x[i] / unit - goal[i]) ** 2 for i in range(2)))
    found = mpec.solve(m)["x"].to_numpy() / unit
    best = np.maximum(goal, 0)
    optima = [best * axis for axis in np.eye(2) if best @ axis > 0] or [best]
    assert min(np.abs(found - each).max() for each in optima) < 1e-6


@settings(max_examples=20)
@given(
    st.integers(2, 12),
    st.integers(0, 1000),
    st.floats(0.05, 30),
    st.sampled_from([1e-6, 1, 1e7]),
    st.sampled_from([1e-6, 1, 1e6]),
    st.sampled_from([pyo.Reals, pyo.NonNegativeReals]),
)
def test_spatial_prices_solve_their_quadratic_program(count, seed, freight, tons, money, within):
    data = geography(count, seed)
    solution = mpec.solve(spatial_prices(data, freight, tons=tons, money=money, within=within))
    prices, flows = planned(data, freight)
    assert solution["price"].to_numpy() / money == pytest.approx(prices, abs=1e-9)
    assert solution["flow"].to_numpy() / tons == pytest.approx(flows, abs=1e-8)
    assert (solution["flow"][flows == 0] == 0).all()


def test_spatial_prices_with_enough_routes_to_eliminate_their_flows():
    solution = mpec.solve(spatial_prices(data := geography(30)))
    assert solution["flow"].to_numpy() == pytest.approx(planned(data, 3)[1], abs=1e-8)


def test_routes_that_tie_leave_the_flows_open_and_the_message_says_so():
    data = geography(4)
    data.distance = np.abs(np.arange(4)[:, None] - np.arange(4)) / 10
    data.demand = data.slope * [1, 2, 10, 12]
    with pytest.raises(mpec.SolveError, match="look for a tie") as caught:
        mpec.solve(spatial_prices(data))
    assert caught.value.result["price"].to_numpy() == pytest.approx(planned(data, 3)[0], abs=1e-6)


@pytest.mark.parametrize(
    ("power", "capacity", "start"), list(product((1.2, 1.5, 3), (None, 2), (0, 1)))
)
def test_idle_firms_whose_cost_has_no_derivative_at_zero(power, capacity, start):
    costs = np.array([1, 2, 4, 9])

    def supply(price):
        return ((price - costs).clip(min=0) ** (1 / (power - 1))).clip(max=capacity)

    price = brentq(lambda price: 10 - supply(price).sum() - price, 0, 10, xtol=1e-14)
    solution = mpec.solve(idle_firms(costs, power, capacity, start))
    assert solution["output"].to_numpy() == pytest.approx(supply(price), abs=1e-9)


def test_a_law_of_motion_passes_through_a_kink():
    """The wage starts at its floor, and leaves it as capital grows."""
    m = pyo.ConcreteModel()
    m.capital = pyo.Var(within=pyo.PositiveReals, initialize=0.1)
    m.wage, m.jobless = pyo.Var(initialize=1), pyo.Var(initialize=0)
    m.pay = pyo.Constraint(expr=m.wage == m.capital**0.5 * (1 + m.jobless))
    m.floor = Complementarity(expr=complements(m.wage >= 1, m.jobless >= 0))
    m.saving = pyo.Constraint(expr=m.capital == 3 * m.wage / (1 + m.jobless))
    model = mpec.Model(m, motion=mpec.LawOfMotion(m.capital, m.saving))
    solution = mpec.solve(model)
    assert (solution["capital"], solution["wage"], solution["jobless"]) == pytest.approx((9, 3, 0))
    assert solution.stability.eigenvalue == pytest.approx(0.5)
    mpec.audit_solution(model, deep=True).assert_passed()


def test_pairs_with_no_solution_fail_by_name():
    m = one_pair(lambda m: complements(m.x >= 0, -1 - m.x**2 >= 0))
    with pytest.raises(mpec.SolveError, match=r"satisfied every pair.*'pair' is off by"):
        mpec.solve(m)


@pytest.mark.parametrize("least", [1e-6, 0.5])
@pytest.mark.parametrize("has_objective", [False, True])
def test_a_variable_is_never_put_at_a_limit_that_its_bound_rules_out(least, has_objective):
    m = one_pair(lambda m: complements(m.x >= 0, m.x + m.limit >= 0), bounds=(least, None))
    if has_objective:
        m.goal = pyo.Objective(expr=m.x**2)
    words = "no optimum" if has_objective else "A bound of x keeps it from the pair's limit of 0"
    with pytest.raises(mpec.SolveError, match=words):
        mpec.solve(m)
    m.limit = -3
    assert mpec.solve(m)["x"] == pytest.approx(3)
