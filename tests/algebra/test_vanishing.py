"""A zero weight or an infinite cost gives what the model gives with that term deleted."""

from contextlib import nullcontext

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.environ import exp, log, sqrt

import mpec
from mpec.algebra import evaluate, lower

GONE = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [1, 0, 0, 1], [0, 0, 0, 0]], bool)

# `w` is zero and `d` infinite where GONE; `unless(i, j)` is undefined there.
TERMS = {
    "root": lambda m, i, j: (m.w[i, j] * m.x[j]) ** 0.5,
    "curved": lambda m, i, j: (m.w[i, j] * m.x[j]) ** 1.5,
    "sqrt": lambda m, i, j: sqrt(m.w[i, j] * m.x[i] * m.x[j]),
    "ces": lambda m, i, j: (m.w[i, j] * m.x[j]) ** m.p,
    "entropy": lambda m, i, j: m.w[i, j] * m.x[j] * log(m.w[i, j] * m.x[j]),
    "times a log of zero": lambda m, i, j: m.w[i, j] * log(m.nothing[i, j] * m.x[j]),
    "over a zero": lambda m, i, j: m.w[i, j] * m.x[j] / m.nothing[i, j] ** m.p,
    "times missing data": lambda m, i, j: m.w[i, j] * (m.missing[i, j] * m.x[j]) ** 2,
    "times the undefined": lambda m, i, j: m.w[i, j] * m.undefined[i, j],
    "times an infinite slope": lambda m, i, j: m.w[i, j] * m.steep[i, j],
    "iceberg": lambda m, i, j: m.x[j] * m.d[i, j] ** -m.p,
    "delivered price": lambda m, i, j: (m.d[i, j] * m.x[j] / m.x[i]) ** (-2 * m.p),
    "named price": lambda m, i, j: m.price[i, j] ** -m.p,
    "decay": lambda m, i, j: m.x[j] * exp(-m.p * m.d[i, j]),
    "logit": lambda m, i, j: exp((m.x[j] - m.x[i] - m.p * m.d[i, j]) / m.x[0]),
    "in logs": lambda m, i, j: exp(-m.p * log(m.d[i, j] * m.x[j])),
    "divided": lambda m, i, j: m.x[i] / (m.d[i, j] * m.x[j]),
    "logistic": lambda m, i, j: m.x[j] / (1 + exp(m.p * m.d[i, j])),
    "mean distance": lambda m, i, j: m.x[j] * m.d[i, j] ** (-2 * m.p) * m.d[i, j],
    "share of a share": lambda m, i, j: m.share[i, j] ** 0.5 * log(m.price[i, j]),
    "both": lambda m, i, j: m.w[i, j] * m.x[j] ** 2 * m.d[i, j],
}


def model(how="expanded", gone=GONE):
    m, random = pyo.ConcreteModel(), np.random.default_rng(0)
    m.I = pyo.RangeSet(0, 3)
    for name, there in {"w": 0, "nothing": 0, "d": np.inf, "missing": np.nan}.items():
        numbers = np.where(gone, there, random.uniform(1, 2, (4, 4)))
        given = {pair: float(numbers[pair]) for pair in m.I * m.I}
        m.add_component(
            name, pyo.Param(m.I, m.I, initialize=given, mutable=how == "mutable", within=pyo.Any)
        )
    m.x, m.p = pyo.Var(m.I, initialize=[1.2, 0.7, 1.5, 0.9]), pyo.Var(initialize=0.7)
    named = pyo.Expression if how in ("expanded", "mutable") else mpec.Formula
    m.price = named(m.I, m.I, rule=lambda m, i, j: m.d[i, j] * m.x[j])
    m.share = named(m.I, m.I, rule=lambda m, i, j: m.price[i, j] ** -m.p)
    m.undefined = named(m.I, m.I, rule=lambda m, i, j: log(m.x[j] + 3 - 9 * int(GONE[i, j])))
    m.steep = named(m.I, m.I, rule=lambda m, i, j: sqrt(m.x[j] - m.x[j].value * int(GONE[i, j])))
    return m


def derivatives(m):
    variables = [*m.x.values(), m.p]
    kernel = lower(variables, list(m.rows.values())).kernel
    at, weights = kernel.at(np.array([v.value for v in variables])), np.arange(1.0, 5)
    products = at.gradient(weights), at.times(np.ones(5)), at.hessian_times(weights, np.ones(5))
    return at.values, at.jacobian.toarray(), at.hessian(weights).toarray(), *products


@pytest.mark.parametrize("how", ["expanded", "mutable", "templates", "as if large"])
@pytest.mark.parametrize("name", TERMS)
def test_a_term_drops_out_of_values_and_derivatives(name, how, request):
    if how == "as if large":
        request.getfixturevalue("as_if_large")
    m, deleted, term = model(how), model(), TERMS[name]
    with nullcontext() if how in ("expanded", "mutable") else mpec.templates():
        m.rows = pyo.Constraint(m.I, rule=lambda m, i: log(sum(term(m, i, j) for j in m.I)) == 0)
    deleted.rows = pyo.Constraint(
        deleted.I, rule=lambda m, i: log(sum(term(m, i, j) for j in m.I if not GONE[i, j])) == 0
    )
    for found, expected in zip(derivatives(m), derivatives(deleted), strict=True):
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-13)
    outcomes = [sum(term(m, i, j) for j in m.I) for i in m.I]
    np.testing.assert_allclose(evaluate(outcomes), np.exp(derivatives(deleted)[0]))


@pytest.mark.parametrize("context", [mpec.templates, nullcontext])
def test_a_whole_sum_of_zero_weights_drops_out(context):
    m = model(gone=np.ones((4, 4), bool))
    with context():
        m.rows = pyo.Constraint(
            m.I, rule=lambda m, i: m.x[i] == 3 + sum(m.w[i, j] * m.x[j] for j in m.I) ** 0.5
        )
    assert mpec.solve(mpec.Model(m, parameters=[m.p]))["x"].tolist() == pytest.approx([3] * 4)


@pytest.mark.parametrize(
    "undefined",
    [
        lambda m: m.missing[0, 2] * m.x[0],
        lambda m: exp(-m.p * m.missing[0, 2]),
        lambda m: (m.x[0] - 1.2) * log(m.x[1] - 0.7),
        lambda m: (m.x[0] - 1.2) / (m.x[1] - 0.7),
        lambda m: m.w[0, 1] * log(-m.x[0]),
    ],
)
def test_missing_data_and_a_variable_at_zero_drop_nothing(undefined):
    m = model()
    variables = [*m.x.values(), m.p]
    kernel = lower(variables, (), {"one": undefined(m)}).kernel
    assert np.isnan(kernel.at(np.array([v.value for v in variables])).values).all()
    assert np.isnan(evaluate([undefined(m)])).all()


POLES = {
    "CRRA": lambda m, r: (m.x[0] ** r - 1) / r,
    "CRRA, turned round": lambda m, r: 1 / r * (m.x[0] ** r - 1),
    "CRRA of data": lambda m, r: m.x[0] + 1 / r * (m.d[0, 1] ** r - 1),
    "CES": lambda m, r: sum(m.x[j] ** r / 4 for j in m.I) ** (1 / r),
    "CES of data": lambda m, r: m.x[0] * sum(m.d[3, j] ** r / 4 for j in m.I) ** (1 / r),
    "CES with rounded shares": lambda m, r: sum(0.24 * m.x[j] ** r for j in m.I) ** (1 / r),
    "CES by an inverse": lambda m, r: sum(m.x[j] ** r * (0.25 - 1e-16) for j in m.I) ** r**-1,
    "CES in logs": lambda m, r: exp(1 / r * log(sum(m.x[j] ** r / 4 for j in m.I))),
    "CARA": lambda m, r: (1 - exp(-r * m.x[0])) / r,
    "a mean of nothing": lambda m, r: sum(r * m.x[j] for j in m.I) / sum(r for j in m.I),
    "shares of nothing": lambda m, r: sum(r * m.x[j] / sum(r for k in m.I) for j in m.I),
    "infinity over infinity": lambda m, r: (m.x[0] + r) ** 2 * m.d[0, 2] / m.d[0, 2],
    "infinity less infinity": lambda m, r: exp((m.x[0] + r) * m.d[0, 2] - m.d[0, 2]),
    "missing beside a pole": lambda m, r: exp(m.x[0] * m.missing[0, 2] - m.x[1] * log(r)),
}


@pytest.mark.parametrize("context", [mpec.templates, nullcontext])
@pytest.mark.parametrize("zero", [lambda m, i: m.zero[i], lambda m, i: 1 - m.one[i]])
@pytest.mark.parametrize("name", POLES)
def test_a_formula_at_its_pole_is_undefined_and_not_zero(name, zero, context):
    m = model("mutable")
    m.zero, m.one = (pyo.Param(m.I, initialize=each, mutable=True) for each in (0.0, 1.0))
    with context():
        m.rows = pyo.Constraint(m.I, rule=lambda m, i: POLES[name](m, zero(m, i)) == 0)
    assert np.isnan(derivatives(m)[0]).all()
    assert np.isnan(evaluate([POLES[name](m, zero(m, 0))])).all()


def test_a_parameter_that_happens_to_be_zero_hides_no_missing_data():
    m = model()
    m.x.fix()
    m.y, m.p = pyo.Var(initialize=1), 0
    m.row = pyo.Constraint(expr=m.y == 1 + m.p * m.missing[0, 2])
    with pytest.raises(mpec.SolveError, match="not defined"):
        mpec.solve(mpec.Model(m, parameters=[m.p]))


@pytest.mark.parametrize("context", [mpec.templates, nullcontext])
@pytest.mark.parametrize(
    "limit",
    [lambda x, cap, k: x - cap <= 0, lambda x, cap, k: cap * k >= x, lambda x, cap, k: x <= cap],
)
def test_an_infinite_capacity_limits_nothing(limit, context):
    m = pyo.ConcreteModel()
    m.cap = pyo.Param([1, 2], initialize={1: np.inf, 2: 1.5}, mutable=True)
    m.x, m.k = pyo.Var([1, 2], initialize=1), pyo.Var(initialize=1)
    m.capital = pyo.Constraint(expr=m.k == 1)
    with context():
        m.rows = pyo.Constraint([1, 2], rule=lambda m, i: limit(m.x[i], m.cap[i], m.k))
    m.goal = pyo.Objective(expr=sum((x - 3) ** 2 for x in m.x.values()))
    assert mpec.solve(m)["x"].tolist() == pytest.approx([3, 1.5])


@pytest.mark.parametrize("kind", [np.array, lambda table: dict(np.ndenumerate(table))])
def test_a_condition_as_a_factor_removes_a_distance_of_zero(kind):
    m, far = model(), kind(2 - 2 * np.eye(4))
    with mpec.templates():
        m.rows = pyo.Constraint(
            m.I, rule=lambda m, i: sum(int(j != i) * far[i, j] ** -1 * m.x[j] for j in m.I) == 0
        )
    assert derivatives(m)[0] == pytest.approx([(4.3 - x.value) / 2 for x in m.x.values()])


def test_a_test_on_missing_data_is_false_as_in_pyomo():
    m = model("mutable")
    assert evaluate([pyo.Expr_if(m.missing[0, 2] >= 0, 10, m.x[0])]).tolist() == [1.2]


def test_a_slope_that_is_truly_undefined_stays_so():
    m = model()
    kernel = lower([m.x[0]], (), {"one": sqrt(m.x[0]) * sqrt(m.x[0]) + m.w[0, 2] * m.x[0]}).kernel
    assert not np.isfinite(kernel.at(np.zeros(1)).jacobian.toarray()).any()


@pytest.mark.parametrize("start", [0.0, -0.3, -3.0])
@pytest.mark.parametrize("context", [mpec.templates, nullcontext])
def test_gravity_with_an_island_recovers_its_elasticity_and_error(start, context):
    def fitted(m, pairs):
        def ease(i, j):
            return exp(m.p * log(m.d[i, j]))

        with context():
            m.access = pyo.Constraint(
                m.I, rule=lambda m, i: m.x[i] == sum(ease(i, j) for j in pairs(i))
            )
        m.p = start
        table = mpec.Poisson(lambda m, i, j: 100 * ease(i, j) / m.x[i], flows)
        result = mpec.estimate(mpec.Model(m, parameters=[m.p]), likelihood=table)
        assert mpec.audit_estimate(result).passed
        return result["p"], result.standard_errors()["p"]

    m = model()
    ease = np.array([[m.d[i, j] ** -1.7 for j in m.I] for i in m.I])
    flows = {(i, j): round(100 * ease[i, j] / ease[i].sum()) for i in m.I for j in m.I}
    found = fitted(m, lambda i: m.I)
    flows = {pair: flow for pair, flow in flows.items() if flow}
    assert found == pytest.approx(fitted(model(), lambda i: np.flatnonzero(~GONE[i]).tolist()))
    assert found[0] == pytest.approx(-1.7, abs=0.1)
