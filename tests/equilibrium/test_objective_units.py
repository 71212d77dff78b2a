"""An optimum, its shadow prices and its audit are the same in any units."""

import numpy as np
import pyomo.environ as pyo
import pytest

import mpec
from mpec.errors import SolveError
from tests.audit.planted import audited, by_name, deeply, stated

UNITS = [1e-10, 1e10]
SHARES, PRICES = np.array([0.2, 0.3, 0.5]), np.array([1.0, 2.0, 4.0])


def units(seed, count):
    return np.random.default_rng(seed).choice([1e-10, 1e-5, 1, 1e5, 1e10], count).tolist()


@pytest.mark.parametrize("seed", range(9))
def test_a_consumer_whose_goods_utility_and_limits_have_any_units(seed):
    *goods, utils, money, coupons = units(seed, 6)
    domain = [pyo.PositiveReals, pyo.NonNegativeReals, pyo.Reals][seed % 3]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), within=domain, initialize=dict(enumerate(goods)))
    bought = [m.x[i] / goods[i] for i in range(3)]
    m.budget = pyo.Constraint(expr=money * (PRICES @ bought) <= money * 10)
    m.ration = pyo.Constraint(expr=coupons * bought[0] <= coupons * 7)
    utility = sum(share * pyo.log(x) for share, x in zip(SHARES, bought, strict=True))
    m.utility = pyo.Objective(expr=utils * utility + 1e12, sense="maximize")
    assert audited(m)["first order"].passed is False

    solution, audit = mpec.solve(m), deeply(m)
    np.testing.assert_allclose(solution["x"] / goods, 10 * SHARES / PRICES, rtol=1e-7)
    best = utils * SHARES @ np.log(10 * SHARES / PRICES)
    assert solution.objective == pytest.approx(best + 1e12, rel=1e-9)
    for prices in (solution.shadow_prices, audit.shadow_prices):
        assert prices["budget"] * money / utils == pytest.approx(0.1)
        assert prices["ration"] * coupons / utils == pytest.approx(0, abs=1e-7)
    audit.assert_passed()
    assert by_name(audit)["first order"].passed and by_name(audit)["second order"].passed
    assert audit.binding == ("The constraint 'budget' binds.",)


@pytest.mark.parametrize("start", [(0, 0), (1, 1), (-1.2, 1)])
@pytest.mark.parametrize("seed", range(4))
def test_rosenbrocks_valley_from_zero_from_its_optimum_and_from_afar(seed, start):
    a, b, unit = units(seed, 3)
    m = stated(
        {"x": a * start[0], "y": b * start[1]},
        minimise=lambda x, y: unit * ((1 - x / a) ** 2 + 100 * (y / b - (x / a) ** 2) ** 2 + 1e10),
    )
    assert deeply(m).passed == (start == (1, 1))
    solution = mpec.solve(m)
    assert (solution["x"] / a, solution["y"] / b) == pytest.approx((1, 1))
    assert audited(m)["second order"].passed


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("seed", range(4))
def test_a_linear_program_ends_at_its_vertex_and_says_what_binds(seed, start):
    size, unit, first, second = units(seed, 4)
    m = stated(
        dict.fromkeys("xyz", start),
        lambda x, y, z: first * (x + y + z) <= first * 4 * size,
        lambda x, y, z: second * (x + 3 * y) <= second * 6 * size,
        maximise=lambda x, y, z: unit * (2 * x + 3 * y + z),
        within=pyo.NonNegativeReals,
    )
    solution, audit = mpec.solve(m), deeply(m)
    assert [solution[name] / size for name in "xyz"] == pytest.approx([3, 1, 0], abs=1e-7)
    assert solution.shadow_prices["c0"] * first / unit == pytest.approx(1.5)
    assert solution.shadow_prices["c1"] * second / unit == pytest.approx(0.5)
    assert by_name(audit)["first order"].passed and audit.passed
    assert [line.split()[0] for line in audit.binding] == ["z", "The", "The"]
    m.x.value, m.y.value, m.z.value = 4 * size, 0, 0
    assert audited(m)["first order"].passed is False


@pytest.mark.parametrize("size", [1, *UNITS])
@pytest.mark.parametrize("unit", UNITS)
def test_a_hilltop_is_left_by_the_solver_and_failed_by_the_audit(unit, size):
    m = stated({"x": 0}, minimise=lambda x: unit * ((x / size) ** 4 - 2 * (x / size) ** 2))
    assert audited(m)["second order"].passed is False
    assert abs(mpec.solve(m)["x"]) / size == pytest.approx(1)
    assert deeply(m).passed
    for wrong in (0.5, 1.001, 2):
        m.x.value = wrong * size
        assert audited(m)["first order"].passed is False


@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize("unit", UNITS)
def test_an_optimum_at_zero_is_found_and_passes(unit, power):
    m = stated({"x": 5, "y": 1}, lambda x, y: y == x**2, minimise=lambda x, y: unit * x**power)
    m.y.value = 25
    assert audited(m)["first order"].passed is False
    assert mpec.solve(m)["x"] == pytest.approx(0, abs=1e-5)
    deeply(m).assert_passed()


@pytest.mark.parametrize("domain", [pyo.PositiveReals, pyo.NonNegativeReals])
@pytest.mark.parametrize("size", UNITS)
def test_an_optimum_is_found_from_a_start_in_the_wrong_units(size, domain):
    m = stated({"x": 1}, minimise=lambda x: (x / size - 3) ** 2, within=domain)
    assert mpec.solve(m)["x"] / size == pytest.approx(3)
    assert deeply(m).binding == ()


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("objective", [lambda x: -x, lambda x: pyo.exp(-x)])
def test_an_objective_that_improves_for_ever_has_no_optimum(objective, unit):
    with pytest.raises(SolveError, match="no optimum"):
        mpec.solve(stated({"x": 1}, minimise=lambda x: unit * objective(x)))


@pytest.mark.parametrize("unit", UNITS)
def test_a_constraint_that_is_flat_or_far_off_at_the_start(unit):
    m = stated({"x": 0, "y": 0}, lambda x, y: unit * (x**2 + y**2) == 2 * unit, minimise=np.add)
    assert mpec.solve(m).objective == pytest.approx(-2)
    m = stated(
        {"x": 1, "y": 1},
        lambda x, y: (x * y) ** 0.5 >= unit,
        minimise=lambda x, y: x + 4 * y,
        within=pyo.PositiveReals,
    )
    assert mpec.solve(m).objective / unit == pytest.approx(4)


@pytest.mark.parametrize("large", [1e5, 1e8])
@pytest.mark.parametrize("is_linear", [False, True])
def test_a_large_variable_does_not_hide_a_small_one(large, is_linear):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, large if is_linear else None), initialize=large / 2)
    m.y = pyo.Var(bounds=(0, 1.5 if is_linear else None), initialize=1)
    goal = m.x + m.y if is_linear else m.x * (2 * large - m.x) + m.y * (3 - m.y)
    m.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
    assert mpec.solve(m)["y"] == pytest.approx(1.5, rel=1e-5)
    mpec.audit_solution(m, deep=True).assert_passed()
    m.y = 1.2
    assert not mpec.audit_solution(m, deep=True).passed


def large_part(m, kind, size):
    """A term to minimise, at x = `size`."""
    m.x = pyo.Var(within=pyo.PositiveReals if kind == "firm" else pyo.Reals, initialize=size / 3)
    if kind == "capacity":
        m.capacity = pyo.Constraint(expr=m.x**2 <= size**2)
        return -m.x
    return m.x - 2 * pyo.sqrt(size * m.x) if kind == "firm" else (m.x - size) ** 2


def small_part(m, kind):
    """A term to minimise, at y = 2."""
    m.y = pyo.Var(within=pyo.PositiveReals if kind == "firm" else pyo.Reals, initialize=0.5)
    if kind == "equation":
        m.z = pyo.Var(initialize=1)
        m.square = pyo.Constraint(expr=m.z == m.y**2)
        return m.z - 4 * m.y
    if kind == "limit":
        m.limit = pyo.Constraint(expr=m.y**2 <= 4)
        return -m.y
    return m.y - 2 * pyo.sqrt(2 * m.y) if kind == "firm" else (m.y**2 - 4) ** 2


@pytest.mark.parametrize(
    ("large", "size", "small"),
    [
        ("square", 1e7, "two wells"),
        ("square", 1e7, "limit"),
        ("square", 1e10, "equation"),
        ("firm", 1e12, "firm"),
        ("capacity", 1e10, "two wells"),
    ],
)
def test_a_small_part_of_an_objective_is_optimised_and_audited_on_its_own(large, size, small):
    m = pyo.ConcreteModel()
    m.goal = pyo.Objective(expr=large_part(m, large, size) + small_part(m, small))
    solution = mpec.solve(m)
    assert (solution["x"], abs(solution["y"])) == pytest.approx((size, 2), rel=1e-6)
    mpec.audit_solution(m, deep=True).assert_passed()
    m.y = 1.2
    if small == "equation":
        m.z = 1.44
    assert not mpec.audit_solution(m, deep=True).passed
