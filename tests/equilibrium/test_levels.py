"""Equations in levels: their log form, and what a solve says when it cannot succeed."""

import logging

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpec
from mpec.equilibrium.system import System
from mpec.solvers import progress
from tests.equilibrium.examples import migration_over_time


def two_unknowns(equation):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.PositiveReals, initialize=2)
    m.y, m.z = pyo.Var(initialize=3), pyo.Var(bounds=(0.1, None), initialize=5)
    m.share = pyo.Var(initialize=0.25)
    m.row = pyo.Constraint(expr=equation(m))
    return mpec.Model(m, parameters=[m.share])


@pytest.mark.parametrize(
    ("equation", "value"),
    [
        (lambda m: m.x**3 == 5, np.log(8 / 5)),
        (lambda m: m.x**3 - 5 - m.x == 0, np.log(8 / 7)),
        (lambda m: (1 - m.share) * m.x == pyo.exp(m.y) / m.z, np.log(1.5 * 5) - 3),
        (lambda m: (m.share - 1) * m.x == -4, np.log(4 / 1.5)),
        (lambda m: sum(m.x**k for k in range(1, 9)) == 7, np.log(510 / 7)),
        # These can change sign, or have a side that can be zero, and stay as they are.
        (lambda m: m.x * m.y == 5, 1),
        (lambda m: m.x * (m.x - 1) == 5, -3),
        (lambda m: pyo.log(m.x) == 1, np.log(2) - 1),
        (lambda m: m.x + m.z == 0, 7),
        (lambda m: m.y**3 == m.x, 25),
    ],
)
def test_logarithms_are_taken_only_where_both_sides_must_be_positive(equation, value):
    system = System(two_unknowns(equation), ["share"])
    point = system.given_point()
    logged = system.in_log_form(system.equations, system.unknowns, point)
    assert logged.at(point).values == pytest.approx([value])


@settings(max_examples=15)
@given(st.integers(0, 1000), st.booleans())
def test_the_log_form_has_exact_derivatives_and_the_sign_of_its_row(seed, is_templated):
    random = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.J = pyo.RangeSet(0, 5)
    m.k = mpec.Array(m.J, m.J, values=random.random((6, 6)) * (random.random((6, 6)) > 0.4))
    m.tax = mpec.Array(m.J, values=random.normal(size=6))
    m.w = pyo.Var(m.J, within=pyo.PositiveReals)

    def rule(m, i):
        return m.w[i] ** 3 + m.tax[i] == sum(m.k[i, j] / m.w[j] for j in m.J)

    with mpec.templates() if is_templated else np.errstate():
        m.row = pyo.Constraint(m.J, rule=rule)
    system, (point, move) = System(mpec.Model(m)), random.normal(size=(2, 6))
    logged = system.in_log_form(system.equations, system.unknowns, point)
    left = np.exp(3 * point) + m.tax.array.clip(min=0)
    right = m.k.array @ np.exp(-point) - m.tax.array.clip(max=0)
    with np.errstate(divide="ignore"):
        expected = np.where(right > 0, np.log(left / right), left)
    assert logged.at(point).values == pytest.approx(expected)
    ahead, behind = (logged.at(point + step * move).values for step in (1e-6, -1e-6))
    assert logged.at(point).times(move) == pytest.approx((ahead - behind) / 2e-6, abs=1e-6)


def test_a_dynamic_model_has_one_solution_in_levels_and_in_logs():
    in_logs = mpec.solve(migration_over_time(lambda a, b: pyo.log(a) == pyo.log(b)))
    in_levels = mpec.solve(migration_over_time(lambda a, b: a == b))
    assert in_levels["people"].to_numpy() == pytest.approx(in_logs["people"], rel=1e-9)


def market_access(count, equation):
    m = pyo.ConcreteModel()
    m.places = pyo.RangeSet(count)
    m.nearness = mpec.Array(m.places, m.places, values=np.full((count, count), 0.008))
    m.wage = pyo.Var(m.places, within=pyo.PositiveReals, initialize=1)
    with mpec.templates():
        m.access = mpec.Formula(
            m.places, rule=lambda m, i: sum(m.nearness[i, j] * m.wage[j] for j in m.places)
        )
        m.pay = pyo.Constraint(m.places, rule=lambda m, i: equation(m.wage[i], m.access[i]))
    return m


def test_the_manuals_large_example_at_three_thousand_places():
    solution = mpec.solve(market_access(3000, lambda wage, access: wage**2 == access))
    assert solution["wage"].to_numpy() == pytest.approx(24)


def test_a_residual_is_reported_for_the_equation_as_written():
    m = market_access(5, lambda wage, access: 1e6 * wage**2 == 1e6 * access)
    assert mpec.audit_solution(m).max_residual == pytest.approx(0.96e6)


def test_a_long_failure_shows_progress_and_gives_up(monkeypatch, caplog):
    monkeypatch.setattr(progress, "REPORT_SECONDS", -1)
    steps = []
    for patience in (np.inf, -1):
        monkeypatch.setattr(progress, "STALL_SECONDS", patience)
        caplog.clear()
        with caplog.at_level(logging.INFO), pytest.raises(mpec.SolveError, match=r"'pay.*is off"):
            mpec.solve(market_access(3, lambda wage, access: wage**2 + 1 == access))
        steps.append(sum(line.startswith("Solving by") for line in caplog.messages))
    assert 0 < steps[1] < 100 < steps[0]


def failure(equation, **options):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(**{"initialize": 3} | options), pyo.Var(initialize=1)
    m.fine, m.faulty = pyo.Constraint(expr=m.y == 1e9), pyo.Constraint(expr=equation(m.x))
    with pytest.raises(mpec.SolveError) as caught:
        mpec.solve(m)
    return str(caught.value)


def long_sum(x):
    return sum(pyo.sin(k * x) - 1 for k in range(1, 60))


@pytest.mark.parametrize(
    ("equation", "options", "advice"),
    [
        (lambda x: x**2 + 1 == 0, {}, "moved x from 3. Check that the constraint can hold"),
        (lambda x: x + 1 == 0, {"within": pyo.PositiveReals}, "drives x from 3 towards zero"),
        (lambda x: x + 1 == 0, {"bounds": (0, 9)}, "x is stopped by its bound of 0"),
        (lambda x: pyo.exp(900 * x) == 2, {}, "overflows at exp(2700), where x = 3. Start"),
        (lambda x: pyo.log(long_sum(x)) == 2, {}, "the log of a part that is -5"),
        (lambda x: long_sum(x) ** 0.5 == 2, {}, "the power 0.5 of a part that is -5"),
    ],
)
def test_a_failure_names_the_equation_the_start_and_a_remedy_that_applies(
    equation, options, advice
):
    message = failure(equation, **options)
    assert "'faulty'" in message and advice in message
    assert "..." not in message and "'fine'" not in message
    assert "within" not in options or "say so with within=PositiveReals" not in message


def test_sides_whose_ratio_tends_to_one_at_infinity_are_solved_as_written():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.PositiveReals, initialize=100)
    m.row = pyo.Constraint(expr=(1 + m.x) ** 2 == m.x**2 + 9)
    assert mpec.solve(m)["x"] == pytest.approx(4)
