"""The planned chain rule, against the inverse of the same matrix written out."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from mpec.algebra import lower
from mpec.algebra.blocked import Blocked
from mpec.algebra.chain import Chain, ChainPlan
from mpec.algebra.circuit import Assembly
from tests.algebra.test_separation import TERMS, lowered
from tests.solvers.problems import written_out

pytestmark = pytest.mark.usefixtures("as_if_large")

# Five variables and two held values, and then four levels.
SIZE, STARTS, COUNT = 5, np.array([7, 13, 19, 25]), 31


def random_entries(random, edges):
    """For each level, some single derivatives and maybe a block, whose columns may repeat."""
    for start in STARTS:
        level = np.arange(start, start + 6)
        yield random.choice(level, edges), random.integers(0, start, edges)
        if random.random() < 0.5:
            yield random.choice(level, 3, replace=False), random.integers(0, start, (4, 1))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 10_000), st.sampled_from([0, 3, 8, 30]))
def test_one_plan_serves_every_point(seed, edges):
    random = np.random.default_rng(seed)
    entries = list(random_entries(random, edges))
    assembly, wanted = Assembly(entries, COUNT), random.integers(0, COUNT, 6)
    plan = ChainPlan(assembly.layout, STARTS, SIZE)
    for _ in range(2):
        values, partials = [random.normal(size=(r + c).shape) for r, c in entries], np.eye(COUNT)
        for places, value in zip(entries, values, strict=True):
            np.subtract.at(partials, places, value)
        inverse, chain = np.linalg.inv(partials), Chain(assembly.matrix(values), plan)
        jacobian, middle = inverse[:, :SIZE], random.normal(size=(COUNT, COUNT))
        for ours, expected in [
            (written_out(chain.rows(wanted)), jacobian[wanted]),
            (chain.times(middle[:SIZE]), jacobian @ middle[:SIZE]),
            (chain.adjoint(middle[0]), middle[0] @ inverse),
            (chain.sandwich(Blocked(csr_array(middle))).toarray(), jacobian.T @ middle @ jacobian),
        ]:
            np.testing.assert_allclose(ours, expected, atol=1e-11 * (1 + np.abs(expected).max()))


def test_products_at_a_new_point_build_no_sparse_matrix(monkeypatch):
    kernel, point, _ = lowered(TERMS["a sum within"])

    def products(at):
        return at.times(point), at.gradient(np.ones(3))

    products(kernel.at(point))
    with monkeypatch.context() as patched:
        patched.setattr(csr_array, "__init__", None)
        moves, gradient = products(at := kernel.at(1.1 * point))
    np.testing.assert_allclose(moves, at.jacobian @ point)
    np.testing.assert_allclose(gradient, np.ones(3) @ at.jacobian)


def test_a_norm_at_zero_leaves_the_jacobian_finite():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), initialize=0.0)
    norm = pyo.sqrt(sum(x**2 for x in m.x.values()))
    kernel = lower(list(m.x.values()), expressions={"sum": m.x[0] + norm}).kernel
    np.testing.assert_array_equal(kernel.at(np.zeros(6)).jacobian.toarray(), np.eye(1, 6))
