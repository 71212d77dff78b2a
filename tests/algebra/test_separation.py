"""Sums over pairs that are rewritten as matrix products, against Pyomo's own arithmetic."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyomo.environ import exp

import mpec
from mpec.algebra import lower
from tests.algebra.differences import assert_exact_derivatives

pytestmark = pytest.mark.usefixtures("as_if_large")


def lowered(term, x=(0.6, 0.9, 1.3, 1.1), cost=None):
    """The kernel of Σj term(m, i, j), its point, and Pyomo's values of the expanded sums."""
    random = np.random.default_rng(0)
    m = pyo.ConcreteModel()
    m.rows, m.places = pyo.Set(initialize=range(3)), pyo.Set(initialize=range(4))
    cost = random.uniform(1, 2, (4, 4)) if cost is None else cost
    m.cost = mpec.Array(m.places, m.places, values=cost)
    m.x = pyo.Var(m.places, initialize=dict(enumerate(x)))
    m.y = pyo.Var(m.places, initialize=lambda *_: random.uniform(0.5, 1.5))
    m.z = pyo.Var(m.places, m.places, initialize=lambda *_: random.uniform(0.5, 1.5))
    m.p = pyo.Var(initialize=0.7)
    m.zero = pyo.Param(initialize=0, mutable=True)
    with mpec.templates():
        m.sums = pyo.Constraint(
            m.rows, rule=lambda m, i: sum(term(m, i, j) for j in m.places) + m.p == m.zero
        )
    variables = list(m.component_data_objects(pyo.Var))
    kernel = lower(variables, list(m.sums.values())).kernel
    expected = [pyo.value(sum(term(m, i, j) for j in m.places) + m.p) for i in m.rows]
    return kernel, np.array([v.value for v in variables]), expected


def is_separated(kernel, point):
    return kernel.at(point)._attempt.circuit is not kernel._stated


TERMS = {
    "gravity": lambda m, i, j: m.x[i] * m.y[j] * m.cost[i, j] ** -m.p,
    "a power of a product": lambda m, i, j: (m.x[j] * m.cost[i, j] / m.y[i]) ** -m.p,
    "a power by row": lambda m, i, j: (m.x[i] * m.cost[i, j]) ** m.y[i],
    "a matrix of powers": lambda m, i, j: m.x[j] * (m.p ** m.cost[i, j] * m.y[i]) ** 2,
    "logit": lambda m, i, j: exp((m.x[j] - m.x[i] - m.y[j] * m.cost[i, j]) / m.p),
    "over an exponential": lambda m, i, j: m.y[j] / exp(-m.p * (m.x[i] + m.cost[i, j] * m.y[i])),
    "a variable for each pair": lambda m, i, j: m.x[j] * (m.z[i, j] * m.y[i]) ** m.p,
    "a factor that does not separate": lambda m, i, j: m.y[j] * pyo.log(m.x[i] + m.x[j]),
    "no matrix at all": lambda m, i, j: m.x[i] * m.y[j] ** 2,
    "a sum within": lambda m, i, j: (
        m.x[j] * m.cost[i, j] * m.y[i] / sum(m.cost[k, j] * m.x[k] ** 2 for k in m.places)
    ),
}


@pytest.mark.parametrize("name", TERMS)
def test_a_separated_sum_is_the_same_function(name):
    kernel, point, expected = lowered(TERMS[name])
    assert is_separated(kernel, point)
    np.testing.assert_allclose(kernel.at(point).values, expected, rtol=1e-13)
    assert_exact_derivatives(kernel, point)


UNSAFE = {
    "large values whose differences are small": (
        lambda m, i, j: exp(m.x[j] - m.x[i] - m.cost[i, j]),
        {"x": 2000 + np.arange(4.0)},
    ),
    "a matrix that underflows alone": (
        lambda m, i, j: exp(m.x[j] + m.x[i] - m.p * m.cost[i, j]),
        {"x": np.full(4, 400.0), "cost": np.full((4, 4), 800 / 0.7)},
    ),
    "the root of two negative factors": (
        lambda m, i, j: (m.x[j] * m.x[i] * m.cost[i, j]) ** 0.5,
        {"x": -1 - np.arange(4.0)},
    ),
    "whole powers of zero and of a negative number": (
        lambda m, i, j: m.y[i] * m.x[j] ** m.cost[i, j],
        {"x": [0.0, -1.0, 2.0, 1.0], "cost": 2.0 + np.eye(4)},
    ),
}


@pytest.mark.parametrize("name", UNSAFE)
def test_the_stated_formula_is_used_where_its_parts_are_no_numbers(name):
    term, data = UNSAFE[name]
    kernel, point, expected = lowered(term, **data)
    assert kernel._quick is not None and not is_separated(kernel, point)
    np.testing.assert_allclose(kernel.at(point).values, expected, rtol=1e-12)
    assert np.isfinite(kernel.at(point).jacobian.data).all()


def test_a_kept_matrix_follows_what_it_reads():
    kernel, point, _ = lowered(TERMS["logit"])
    for column in range(len(point)):
        point[column] *= 1.1
        stated = kernel._stated.run(point)[kernel.outputs]
        np.testing.assert_allclose(kernel.at(point).values, stated, rtol=1e-13)


LEAVES = [
    lambda m, i, j: m.x[i],
    lambda m, i, j: m.x[j],
    lambda m, i, j: m.y[j],
    lambda m, i, j: m.cost[i, j],
    lambda m, i, j: m.z[j, i],
    lambda m, i, j: m.p,
]
# Each keeps positive numbers positive, and near 1.
OPERATIONS = [
    lambda a, b: a * b,
    lambda a, b: a / b,
    lambda a, b: (a + b) / 2,
    lambda a, b: a ** (b / 4),
    lambda a, b: exp((a - b) / 4),
    lambda a, b: exp(-(a * b) / 4),
]


def combined(operation, first, second):
    return lambda *index: operation(first(*index), second(*index))


def terms_of(leaves):
    return st.recursive(
        st.sampled_from(leaves),
        lambda parts: st.builds(combined, st.sampled_from(OPERATIONS), parts, parts),
        max_leaves=6,
    )


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(terms_of(LEAVES))
def test_random_terms(term):
    kernel, point, expected = lowered(lambda m, i, j: m.y[i] * term(m, i, j) * m.x[j])
    np.testing.assert_allclose(kernel.at(point).values, expected, rtol=1e-12)
    assert_exact_derivatives(kernel, point)
