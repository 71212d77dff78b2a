import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import mpec
from mpec.solvers import spectral
from tests.audit.planted import audited, by_name, deeply, not_passed, stated

ORIGIN = {"x": 0, "y": 0}


def circle(x, y):
    return x**2 + y**2 == 2


@pytest.fixture(params=["dense", "sparse"])
def dense(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(spectral, "MOST_DENSE", 0)
    return request.param == "dense"


@pytest.mark.parametrize(
    ("rule", "goal", "price"),
    [
        (lambda x: x == 1, {"minimise": lambda x: x**2}, 2),
        (lambda x: x >= 1, {"minimise": lambda x: x**2}, 2),
        (lambda x: x <= 1, {"maximise": lambda x: 3 * x}, 3),
        (lambda x: (-4, x, 1), {"minimise": lambda x: -3 * x}, -3),
        (lambda x: x <= 5, {"minimise": lambda x: (x - 1) ** 2}, 0),
    ],
)
@pytest.mark.usefixtures("dense")
def test_shadow_prices_are_recovered_from_the_values_alone(rule, goal, price):
    audit = deeply(stated({"x": 1}, rule, **goal))
    assert audit.passed
    assert audit.shadow_prices == {"c0": pytest.approx(price)}


@pytest.mark.usefixtures("dense")
def test_a_feasible_point_that_is_no_optimum_fails_and_the_rest_is_not_claimed():
    m = stated({"x": 2, "y": 0}, lambda x, y: x + y == 2, minimise=lambda x, y: x**2 + y**2)
    audit = deeply(m)
    assert by_name(audit)["first order"].passed is False
    assert by_name(audit)["second order"].detail.startswith("Not checked")
    assert audit.shadow_prices == {}


@pytest.mark.usefixtures("dense")
def test_a_limit_that_pulls_the_wrong_way_is_named():
    found = audited(stated({"x": 1}, lambda x: x >= 1, maximise=lambda x: x))["first order"]
    assert found.passed is False
    assert "wrong sign for c0" in found.detail
    m = stated({"x": 1e-12}, minimise=lambda x: (x - 1) ** 2, within=pyo.PositiveReals)
    assert "wrong sign for the lower bound of x" in audited(m)["first order"].detail


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (stated(ORIGIN, minimise=lambda x, y: x**2 - y**2), "a saddle, and no minimum"),
        (stated(ORIGIN, maximise=lambda x, y: x * y), "a saddle, and no maximum"),
        (stated({"x": 1, "y": 1}, circle, minimise=lambda x, y: x + y), "and no minimum"),
        (stated(ORIGIN, minimise=lambda x, y: x**2 - y**2, bounds=(0, 1)), "moving y."),
        (stated(ORIGIN, minimise=lambda x, y: 1e9 * x**2 - y**2), "moving y."),
        (stated(ORIGIN, minimise=lambda x, y: x**2 + y**3), "a flat spot"),
    ],
)
@pytest.mark.usefixtures("dense")
def test_a_stationary_point_that_is_no_optimum_fails_at_second_order(model, words):
    found = audited(model)
    assert found["first order"].passed
    assert found["second order"].passed is False
    assert words in found["second order"].detail


def test_a_minimum_is_claimed_only_if_every_direction_was_tried(dense):
    m = stated({"x": -1, "y": -1}, circle, minimise=lambda x, y: x + y)
    assert audited(m)["second order"].passed is (True if dense else None)


@pytest.mark.parametrize(
    ("model", "name", "words"),
    [
        (stated(ORIGIN, minimise=lambda x, y: x**2 + y**4), "second order", "flat along y"),
        (stated(ORIGIN, minimise=lambda x, y: x * y, bounds=(0, 1)), "second order", "Undecided"),
        (stated({"x": 0}, lambda x: x >= 0, minimise=lambda x: x**2), "multipliers", "Zero for c0"),
        (stated({"x": 0}, lambda x: x**2 <= 0, minimise=lambda x: x), "first order", "tangent"),
        (stated({"x": 1}, minimise=lambda x: abs(x - 1)), "first order", "applies abs()"),
        (stated({"x": 1.0006}, minimise=lambda x: (x - 1) ** 4), "first order", "tighter"),
        (
            stated({"x": 1, "y": 1}, circle, circle, maximise=lambda x, y: x + y),
            "multipliers",
            "dependent: c0, c1",
        ),
        (
            stated(ORIGIN, lambda x, y: x == 0, lambda x, y: x + 1e-7 * y == 0, minimise=np.add),
            "multipliers",
            "Very large for c0, c1",
        ),
    ],
)
def test_what_cannot_be_decided_or_is_degenerate_is_a_note(model, name, words):
    audit = deeply(model)
    audit.assert_passed()
    assert by_name(audit)[name].passed is None
    assert words in by_name(audit)[name].detail


def test_a_repeated_constraint_does_not_excuse_a_point_that_is_no_optimum():
    m = stated({"x": 1, "y": -1}, circle, circle, maximise=lambda x, y: x + y)
    assert audited(m)["first order"].passed is False


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.integers(2, 6), st.sampled_from([1e-2, 1, 1e4]), st.booleans())
def test_ipopts_optimum_of_a_convex_program_passes_with_ipopts_prices(seed, size, unit, positive):
    random = np.random.default_rng(seed)
    aims, rows = random.normal(1, 2, size), random.uniform(0.1, 1, (3, size))
    m = pyo.ConcreteModel()
    domain = pyo.PositiveReals if positive else pyo.Reals
    m.x = pyo.Var(range(size), within=domain, bounds=(0, 3), initialize=1)
    m.total = pyo.Constraint(expr=sum(m.x.values()) == size)
    m.limit = pyo.Constraint(
        range(3), rule=lambda m, k: sum(rows[k, i] * m.x[i] ** 2 for i in m.x) <= 2 * rows[k].sum()
    )
    m.goal = pyo.Objective(expr=unit * sum(pyo.cosh(m.x[i] - aims[i]) for i in m.x))
    solution, audit = mpec.solve(m), deeply(m)
    audit.assert_passed()
    assert by_name(audit)["second order"].passed
    assert audit.shadow_prices == pytest.approx(solution.shadow_prices, rel=1e-3, abs=1e-4 * unit)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_another_solvers_vertex_passes_and_its_opposite_fails(seed):
    random = np.random.default_rng(seed)
    # Small whole numbers make ties and degenerate vertices common.
    costs, rows = random.integers(1, 4, 4).tolist(), random.integers(0, 3, (4, 4)).tolist()
    rows = [row for row in rows if any(row)]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 1))
    m.limit = pyo.Constraint(
        range(len(rows)), rule=lambda m, k: sum(rows[k][i] * m.x[i] for i in m.x) <= 2
    )
    m.goal = pyo.Objective(expr=sum(costs[i] * m.x[i] for i in m.x), sense=pyo.maximize)
    for sign, passes in ((-1, True), (1, False)):
        vertex = linprog(np.multiply(sign, costs), rows, [2] * len(rows), bounds=(0, 1)).x
        m.x.set_values(dict(enumerate(vertex.clip(0, 1).tolist())))
        audit = deeply(m)
        assert (by_name(audit)["first order"].passed, audit.passed) == (passes, passes)
        assert "derivatives" not in not_passed(audit)


def test_the_audit_leaves_the_duals_of_another_solver_as_they_are():
    m = stated({"x": 1}, lambda x: x >= 1, minimise=lambda x: x**2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.dual[m.c0] = 7
    assert deeply(m).shadow_prices == pytest.approx({"c0": 2})
    assert m.dual[m.c0] == 7
