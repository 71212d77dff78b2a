"""Sums with several indices, as matrix products, against Pyomo's arithmetic and the stated sums."""

from contextlib import nullcontext
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyomo.environ import exp

import mpec
from mpec.algebra import Evaluation, lower
from tests.algebra.differences import assert_exact_derivatives
from tests.algebra.test_separation import is_separated, terms_of

pytestmark = pytest.mark.usefixtures("as_if_large")

SECTORS, PLACES = pyo.RangeSet(0, 1), pyo.RangeSet(0, 5)
PARTNERS = {0: [0, 1, 3], 1: [1, 2, 3], 2: [0, 1, 2, 3], 3: [0, 2], 4: [4, 5], 5: [0, 4, 5]}
# The index of the rows, and the (sector, origin, destination) of each row's terms.
SUMS = {
    "in each sector": ((SECTORS, PLACES), lambda f, s, i: sum(f(s, i, j) for j in PLACES)),
    "over two indices": ((PLACES,), lambda f, i: sum(f(s, i, j) for s in SECTORS for j in PLACES)),
    "nested": ((PLACES,), lambda f, i: sum(sum(f(s, i, j) for j in PLACES) for s in SECTORS)),
    "ragged": ((SECTORS, PLACES), lambda f, s, i: sum(f(s, i, j) for j in PARTNERS[i])),
}


def model():
    random, m = np.random.default_rng(0), pyo.ConcreteModel()

    def drawn(*_):
        return random.uniform(0.5, 1.5)

    m.x, m.y = (pyo.Var(SECTORS, PLACES, initialize=drawn) for _ in range(2))
    m.wage, m.p = pyo.Var(PLACES, initialize=drawn), pyo.Var(initialize=0.7)
    m.theta = pyo.Param(SECTORS, initialize=drawn)
    m.tariff, m.weight = (
        pyo.Param(SECTORS, PLACES, PLACES, initialize=drawn, mutable=True) for _ in range(2)
    )
    return m


def lowered(m, term, layout, tariffs=(), as_template=True):
    """The kernel in the Vars and these `tariffs`, its point, and the same sums in Pyomo."""
    sets, total = SUMS[layout]

    def body(m, *index):
        return total(lambda *each: term(m, *each), *index) + m.p

    with mpec.templates() if as_template else nullcontext():
        m.sums = pyo.Constraint(*sets, rule=lambda m, *index: body(m, *index) == 0)
    variables = [each for each in m.component_data_objects(pyo.Var) if not each.fixed]
    variables += [m.tariff[key] for key in tariffs]
    kernel = lower(variables, list(m.sums.values())).kernel
    return kernel, np.array([x.value for x in variables]), [body(m, *x) for x in product(*sets)]


def assert_same_function(kernel, point, sums):
    np.testing.assert_allclose(kernel.at(point).values, list(map(pyo.value, sums)), rtol=1e-12)
    assert_exact_derivatives(kernel, point)


def flow(m, s, i, j):
    delivered = (1 + m.tariff[s, i, j]) * m.x[s, j] / m.y[s, i]
    return m.weight[s, i, j] * m.y[s, i] * delivered ** -m.theta[s]


@pytest.mark.parametrize(
    ("layout", "as_template"), [*product(SUMS, [True]), ("in each sector", False)]
)
def test_a_sum_of_flows_is_a_product_with_a_constant_matrix(layout, as_template):
    kernel, point, sums = lowered(model(), flow, layout, as_template=as_template)
    assert is_separated(kernel, point)
    assert_same_function(kernel, point, sums)


@pytest.mark.parametrize("layout", SUMS)
def test_a_few_free_tariffs_leave_the_rest_of_their_table_constant(layout):
    kernel, point, sums = lowered(model(), flow, layout, tariffs=[(0, 1, 2), (1, 3, 0)])
    fixed = lowered(model(), flow, layout)[0]
    assert is_separated(kernel, point) and len(kernel.levels) == len(fixed.levels) + 2
    assert_same_function(kernel, point, sums)


@pytest.mark.parametrize("layout", SUMS)
def test_zeros_in_the_data_do_not_stop_the_separation(layout):
    m = model()
    m.weight[0, 1, :], m.tariff[1, 0, 1] = 0, np.inf
    m.wage[2].fix(0)
    kernel, point, sums = lowered(m, lambda m, s, i, j: m.wage[j] * flow(m, s, i, j), layout)
    assert is_separated(kernel, point)
    assert_same_function(kernel, point, sums)


@pytest.mark.parametrize("layout", SUMS)
def test_parts_that_overflow_are_left_as_they_are_stated(layout):
    m = model()
    for member in m.x.values():
        member.value += 2000
    kernel, point, sums = lowered(
        m, lambda m, s, i, j: exp(m.x[s, j] - m.x[s, i] - m.tariff[s, i, j]), layout
    )
    assert not is_separated(kernel, point)
    np.testing.assert_allclose(kernel.at(point).values, list(map(pyo.value, sums)), rtol=1e-11)


LEAVES = [
    lambda m, s, i, j: m.x[s, i],
    lambda m, s, i, j: m.x[s, j],
    lambda m, s, i, j: m.wage[j],
    lambda m, s, i, j: m.wage[s],
    lambda m, s, i, j: m.theta[s],
    lambda m, s, i, j: m.tariff[s, i, j],
    lambda m, s, i, j: m.p,
]
KEYS = list(product(SECTORS, PLACES, PLACES))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    terms_of(LEAVES),
    st.sampled_from(list(SUMS)),
    st.sets(st.sampled_from(KEYS), max_size=3),
    st.sets(st.sampled_from(KEYS), max_size=20),
)
def test_random_terms(term, layout, tariffs, closed):
    m = model()
    for key in closed:
        m.weight[key] = 0

    def weighted(m, s, i, j):
        return m.weight[s, i, j] * m.y[s, i] * term(m, s, i, j) * m.y[s, j]

    kernel, point, sums = lowered(m, weighted, layout, sorted(tariffs))
    assert_same_function(kernel, point, sums)
    # The matrices that were kept must follow the point.
    moved = point * np.random.default_rng(1).uniform(0.9, 1.1, len(point))
    at = kernel.at(moved)
    stated = Evaluation(kernel._stated, kernel._stated.run(moved), kernel.outputs)
    np.testing.assert_allclose(at.values, stated.values, rtol=1e-12)
    np.testing.assert_allclose(at.jacobian.toarray(), stated.jacobian.toarray(), atol=1e-11)
