"""Kernels against Pyomo's own evaluation, and their derivatives against finite differences."""

import math
import sys
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.core.expr.numeric_expr import UnaryFunctionExpression
from scipy.sparse import csr_array

from mpec.algebra import lower, templates
from mpec.algebra.blocked import product
from mpec.algebra.symbols import FUNCTIONS
from mpec.errors import ModelError
from tests.algebra.differences import assert_exact_derivatives

PLACES = ["a", "b", "c", "d", "e", "f"]


def base_model():
    random = np.random.default_rng(0)
    m = pyo.ConcreteModel()
    m.places = pyo.Set(initialize=PLACES)
    m.ports = pyo.Set(initialize=PLACES[1:3])
    m.nowhere = pyo.Set(initialize=[], dimen=1)
    m.links = pyo.Set(initialize=[("a", "b"), ("b", "c"), ("a", "f")])
    m.near = pyo.Set(m.places, initialize=lambda m, i: PLACES[: PLACES.index(i) + 1])
    m.years = pyo.RangeSet(0, 3)
    m.later = pyo.RangeSet(1, 3)
    m.cost = pyo.Param(m.places, m.places, initialize=lambda *_: random.uniform(1, 2))
    m.flow = pyo.Param(m.places, initialize={"a": 2.0}, default=0.0)
    m.kind = pyo.Param(m.places, initialize={"c": "port"}, default="inland", within=pyo.Any)
    m.hub = pyo.Param(m.places, initialize=lambda m, i: "a" if i < "d" else "f", within=pyo.Any)
    m.slope = pyo.Param(initialize=0.7, mutable=True)
    m.x = pyo.Var(m.places, initialize=lambda *_: random.uniform(0.5, 1.5))
    m.y = pyo.Var(m.places, initialize=lambda *_: random.uniform(0.5, 1.5))
    m.k = pyo.Var(m.years, initialize=lambda *_: random.uniform(0.5, 1.5))
    m.y["b"].fix()
    m.mean = pyo.Expression(expr=sum(m.x.values()) / 6)
    m.gap = pyo.Expression(m.places, rule=lambda m, i: (m.x[i] - m.mean) ** 2 * m.y[i])
    return m


def free_variables(m):
    return [v for v in m.component_data_objects(pyo.Var) if not v.fixed] + [m.slope]


# name: (index sets, the left side of "... == 0", whether it is kept as a template)
RULES = {
    "sum": (
        ["places"],
        lambda m, i: pyo.log(sum(m.x[j] * m.cost[i, j] ** -m.slope for j in m.places)) - m.y[i],
        True,
    ),
    "sum in a sum": (
        ["places"],
        lambda m, i: sum(
            m.x[i] * m.cost[i, j] / sum(m.y[k] ** m.cost[k, j] for k in m.places) for j in m.ports
        ),
        True,
    ),
    "two sets": ([], lambda m: sum(m.x[i] / m.y[j] for i in m.places for j in m.ports), True),
    "pairs": ([], lambda m: sum(m.x[i] ** m.y[j] for i, j in m.links), True),
    "rows by pair": (["places", "ports"], lambda m, i, j: m.x[i] * m.x[j] * m.cost[j, i], True),
    "index not used": (["places"], lambda m, i: sum(m.x[i] ** 2 for j in m.ports), True),
    "constant sum": (["places"], lambda m, i: m.x[i] * sum(m.cost[i, j] for j in m.ports), True),
    "named expressions": (["places"], lambda m, i: pyo.sqrt(m.gap[i] + m.mean), True),
    "lag": (["later"], lambda m, t: m.k[t] - m.k[t - 1] ** m.slope * t, True),
    "lookup": (["places"], lambda m, i: m.x[m.hub[i]] * m.y[i], True),
    "zeros in a base": (["places"], lambda m, i: m.flow[i] ** m.x[i], True),
    "ragged sum": (["places"], lambda m, i: sum(m.x[j] ** 2 for j in m.near[i]), True),
    "empty sum": (["places"], lambda m, i: m.x[i] + sum(m.y[j] for j in m.nowhere), True),
    "abs of data": (["places"], lambda m, i: m.x[i] * abs(m.cost[i, "a"] - 1.5), True),
    "if on a name": (["places"], lambda m, i: m.x[i] ** 2 if i == "c" else m.y[i] * m.x[i], False),
    "if on a list": (["places"], lambda m, i: m.x[i] * (2 if i in ["c", "d"] else 1), False),
    "if on data": (["places"], lambda m, i: m.x[i] * (2 if m.kind[i] == "port" else 1), False),
    "if on a number": (["years"], lambda m, t: m.k[t] * (2 if t else 1), False),
    "index as text": (["places"], lambda m, i: m.x[i] * (2 if f"{i}!" == "c!" else 1), False),
    "filter": (["places"], lambda m, i: sum(m.x[i] * m.x[j] for j in m.places if j != i), False),
    "set and list": ([], lambda m: sum(m.x["a"] * n for j in m.places for n in (1, 2)), True),
    "dictionary": (["places"], lambda m, i: m.x[i] * {"c": 3}.get(i, 1), True),
}


def with_rule(name, context):
    sets, rule, _ = RULES[name]
    m = base_model()
    equation = (lambda *index: rule(*index) == 0) if sets else (lambda m: rule(m) == 0)
    with context():
        m.rows = pyo.Constraint(*[m.component(s) for s in sets], rule=equation)
    return m


@pytest.mark.parametrize("how", ["expanded", "templates", "as if large"])
@pytest.mark.parametrize("name", RULES)
def test_a_rule_gives_pyomos_values_and_exact_derivatives(name, how, request):
    context = nullcontext if how == "expanded" else templates
    if how == "as if large":
        request.getfixturevalue("as_if_large")
    m = with_rule(name, context)
    rows, variables = list(m.rows.values()), free_variables(m)
    assert hasattr(rows[0], "template_expr") == (context is templates and RULES[name][2])

    kernel = lower(variables, rows).kernel
    point = np.array([v.value for v in variables])
    expected = [pyo.value(row.body) for row in with_rule(name, nullcontext).rows.values()]
    np.testing.assert_allclose(kernel.at(point).values, expected, rtol=1e-13, atol=1e-15)
    assert_exact_derivatives(kernel, point)


def test_a_template_is_lowered_without_being_expanded():
    m = with_rule("sum in a sum", templates)
    lower(free_variables(m), list(m.rows.values()))
    assert all(hasattr(row, "template_expr") for row in m.rows.values())


def test_a_wrong_template_made_with_pyomos_own_flag_is_not_believed(monkeypatch):
    monkeypatch.setattr("pyomo.core.base.constraint.TEMPLATIZE_CONSTRAINTS", True)
    m = with_rule("if on a list", nullcontext)
    values = lower(list(m.x.values()), list(m.rows.values())).kernel.at(np.ones(6)).values
    assert values.tolist() == [1, 1, 2, 2, 1, 1]


def test_templates_leave_pyomo_as_it_was():
    with_rule("filter", templates)
    assert not hasattr(with_rule("sum", nullcontext).rows["a"], "template_expr")


def test_a_member_changed_after_templating_is_honoured():
    m = with_rule("if on a list", nullcontext)
    with templates():
        m.squares = pyo.Constraint(m.places, rule=lambda m, i: m.x[i] ** 2 == 1)
    m.squares["c"].set_value(m.x["c"] == 10)
    kernel = lower(list(m.x.values()), list(m.squares.values())).kernel
    assert kernel.at(np.full(6, 2.0)).values.tolist() == [3, 3, -8, 3, 3, 3]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function(name):
    m = base_model()
    inner = m.x["a"] * m.y["a"] / 4 + (1 if name == "acosh" else 0)
    erfc = UnaryFunctionExpression((inner,), "erfc", math.erfc)
    expression = erfc if name == "erfc" else getattr(pyo, name)(inner)
    kernel = lower([m.x["a"], m.y["a"]], expressions={name: expression}).kernel
    point = np.array([m.x["a"].value, m.y["a"].value])
    assert kernel.at(point).values[0] == pytest.approx(pyo.value(expression), rel=1e-14)
    assert_exact_derivatives(kernel, point)


# Every operation keeps its result positive and moderate, so that any tree is defined.
OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a * b / (1 + a),
    lambda a, b: (1 + a) ** (b / (1 + b)),
    lambda a, b: pyo.exp(-a) + pyo.log(1 + b),
    lambda a, b: pyo.sqrt(1 + (a - b) ** 2),
    lambda a, b: (a + 2 * b + a * b + 1 / (1 + a) + pyo.tanh(b) + 0.5) / (3 + a),
]
TREES = st.recursive(
    st.integers(0, 14),
    lambda tree: st.tuples(st.sampled_from(OPERATIONS), tree, tree),
    max_leaves=14,
)


@given(st.lists(TREES, min_size=1, max_size=4), st.lists(st.booleans(), min_size=16, max_size=16))
def test_random_expressions(trees, logs):
    m = base_model()
    leaves = [*m.x.values(), *m.y.values(), m.slope, m.mean, 0.3]

    def build(tree):
        return leaves[tree] if isinstance(tree, int) else tree[0](build(tree[1]), build(tree[2]))

    expressions = {str(number): build(tree) for number, tree in enumerate(trees)}
    variables = free_variables(m)
    kernel = lower(variables, expressions=expressions, in_logs=np.array(logs)).kernel
    levels = np.array([v.value for v in variables])
    point = np.where(logs, np.log(levels), levels)
    expected = [pyo.value(expression) for expression in expressions.values()]
    np.testing.assert_allclose(kernel.at(point).values, expected, rtol=1e-12)
    assert_exact_derivatives(kernel, point)


def test_a_very_deep_expression():
    m = base_model()
    expression = m.x["a"]
    for _ in range(3000):
        expression = pyo.sin(expression)
    at = lower([m.x["a"]], expressions={"deep": expression}).kernel.at(np.array([1.0]))
    value, slope = 1.0, 1.0
    for _ in range(3000):
        value, slope = np.sin(value), slope * np.cos(value)
    assert (at.values[0], at.jacobian[0, 0]) == pytest.approx((value, slope))


def test_whole_powers_have_derivatives_at_zero():
    m = base_model()
    powers = {str(n): m.k[n] ** float(n + 1) * m.slope for n in (1, 2)}
    powers["first"] = m.k[0] ** m.cost["a", "a"] ** 0 * m.slope
    at = lower([m.k[0], m.k[1], m.k[2]], expressions=powers).kernel.at(np.zeros(3))
    assert at.hessian(np.ones(3)).diagonal() == pytest.approx([0, 1.4, 0])


def test_held_data_changes_without_lowering_again():
    m = base_model()
    kernel = lower([m.x["a"]], expressions={"e": m.slope * m.x["a"]}, held=[m.slope]).kernel
    at = kernel.at(np.array([2.0]), np.array([5.0]))
    assert (at.values.tolist(), at.jacobian.toarray().tolist()) == ([10], [[5]])


@pytest.mark.parametrize("context", [templates, nullcontext])
def test_inequalities_keep_their_sense(context):
    m = base_model()
    with context():
        m.above = pyo.Constraint(m.ports, rule=lambda m, i: m.x[i] >= 3)
        m.between = pyo.Constraint(rule=lambda m: (m.slope, m.x["a"], 1.5))
        m.open = pyo.Constraint(rule=lambda m: m.x["a"] <= float("inf"))
    lowered = lower(list(m.x.values()), [*m.above.values(), m.between, m.open])
    violations = lowered.violations(lowered.kernel.at(np.array([2, 1, 4, 0, 0, 0.0])).values)
    assert violations.tolist() == [2, 0, 0, 0.5]


@pytest.mark.parametrize("context", [templates, nullcontext])
@pytest.mark.parametrize(
    ("rough", "named"),
    [(abs, "abs"), (pyo.floor, "floor"), (lambda x: pyo.Expr_if(x >= 1, x, 1), "a comparison")],
)
def test_an_unsupported_expression_names_its_constraint(rough, named, context):
    m = base_model()
    with context():
        m.kinked = pyo.Constraint(m.places, rule=lambda m, i: rough(m.x[i]) == 1)
    with pytest.raises(ModelError, match=rf"'kinked\[a\]'.*{named}"):
        lower(free_variables(m), list(m.kinked.values()))


def test_the_dense_product_agrees_with_the_sparse_one():
    random = np.random.default_rng(1)
    left, right = random.normal(size=(2, 60, 60))
    left[::7], right[3] = 0, 0
    np.testing.assert_allclose(product(csr_array(left), csr_array(right)).toarray(), left @ right)


@pytest.mark.parametrize(
    "look_up",
    [
        lambda tariffs, i: tariffs.get(i, 0),
        lambda tariffs, i: tariffs[tariffs.index.isin([i])].sum(),
        lambda tariffs, i: {"US": 0.25}.get(i, 0),
        lambda tariffs, i: 0.25 * (isinstance(i, str) and i == "US"),
        lambda tariffs, i: 0.25 * (i is sys.intern("US")),
    ],
)
def test_a_lookup_that_swallows_errors_does_not_lose_its_data(look_up):
    m, tariffs = pyo.ConcreteModel(), pd.Series({"US": 0.25})
    m.places = pyo.Set(initialize=["US", "EU"])
    m.x = pyo.Var(m.places)
    with templates():
        m.rows = pyo.Constraint(m.places, rule=lambda m, i: m.x[i] == 1 + look_up(tariffs, i))
    kernel = lower(list(m.x.values()), list(m.rows.values())).kernel
    assert kernel.at(np.zeros(2)).values.tolist() == [-1.25, -1]


@pytest.mark.parametrize("given", [{("a", "b"): 3.0}, 5.0, lambda m, i, j: float(i < j)])
def test_a_table_with_a_default_is_read_as_pyomo_reads_it(given):
    m = base_model()
    m.toll = pyo.Param(m.places, m.places, initialize=given, default=2.0)
    with templates():
        m.paid = pyo.Constraint(
            m.places, rule=lambda m, i: sum(m.toll[i, j] * m.x[j] for j in m.places) == 0
        )
    found = lower([], list(m.paid.values())).kernel.at(np.empty(0)).values
    assert found == pytest.approx([sum(m.toll[i, j] * m.x[j]() for j in PLACES) for i in PLACES])
