import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import mpec
from mpec.study.parts import quadrature


def test_legendre_nodes_integrate_a_known_function():
    nodes, weights = quadrature.legendre_nodes(6)
    assert weights @ np.exp(nodes) == pytest.approx(np.e - 1)


@given(st.floats(-3, 3), st.floats(0.25, 2))
def test_even_nodes_follow_a_steep_step_wherever_it_is(centre, width):
    nodes, weights = quadrature.even_nodes(0.25, -7, 7)
    exact = norm.cdf(-centre / np.hypot(1, width))
    assert weights @ norm.cdf((nodes - centre) / width) == pytest.approx(exact, abs=1e-8)


def test_a_templated_model_inverts_the_normal_distribution():
    shares = {"tail": 1e-12, "low": 0.3, "high": 0.99}
    m = pyo.ConcreteModel()
    m.cases = pyo.Set(initialize=list(shares))
    m.share = pyo.Param(m.cases, initialize=shares)
    m.x = pyo.Var(m.cases, initialize=0)
    with mpec.templates():
        m.quantile = pyo.Constraint(
            m.cases, rule=lambda m, i: pyo.log(quadrature.normal_cdf(m.x[i]) / m.share[i]) == 0
        )
    assert hasattr(m.quantile["low"], "template_expr")
    model = mpec.Model(m)
    assert mpec.solve(model)["x"].to_numpy() == pytest.approx(norm.ppf(list(shares.values())))
    assert mpec.audit_solution(model).passed
    assert pyo.value(quadrature.normal_cdf(0.5)) == pytest.approx(norm.cdf(0.5))
    assert quadrature.normal_pdf(0.5) == pytest.approx(norm.pdf(0.5))


@given(st.floats(-50, 50), st.floats(-50, 50))
def test_smooth_max_stays_within_half_its_width(a, b):
    assert -1e-12 <= quadrature.smooth_max(a, b, 0.1) - max(a, b) <= 0.05 + 1e-12
