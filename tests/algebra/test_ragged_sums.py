"""A sum over members that differ by index is a template, whose cost follows its terms."""

from contextlib import nullcontext

import cloudpickle
import numpy as np
import pyomo.environ as pyo
import pytest

import mpec
from mpec.algebra import graph, lower
from mpec.algebra.templates import template_of
from tests.algebra.differences import assert_exact_derivatives


def network(seed, count=6):
    """Places with any number of partners. The second has none, and the last has all."""
    random = np.random.default_rng(seed)
    linked = random.random((count, count)) < min(random.uniform(0.1, 0.6), 5 / count)
    linked[1], linked[-1] = False, True
    m = pyo.ConcreteModel()
    m.places, m.goods = pyo.RangeSet(0, count - 1), pyo.RangeSet(2)
    m.pairs = pyo.Set(initialize=list(map(tuple, np.argwhere(linked).tolist())))
    m.near = pyo.Set(m.places, initialize=lambda m, i: np.flatnonzero(linked[i]).tolist())
    m.links = {i: [(j, 1 + j / 3) for j in m.near[i]] for i in m.places}
    m.cost = pyo.Param(m.pairs, initialize=lambda *_: random.uniform(1, 2))
    m.size = mpec.Array(m.places, values=random.uniform(1, 2, count))
    m.x = pyo.Var(m.places, initialize=lambda *_: random.uniform(0.5, 1.5))
    m.z = pyo.Var(m.goods, initialize=lambda *_: random.uniform(0.5, 1.5))
    m.slope = pyo.Var(initialize=0.7)
    m.reach = mpec.Formula(m.places, rule=lambda m, i: 1 + sum(m.x[j] for j in m.near[i]))
    return m


def shares(m, i):
    total = 1 + sum(m.x[j] * m.cost[i, j] for j in m.near[i])
    fixed = sum(m.size[k] * i for k in m.places)
    return sum((m.x[j] / total) ** 2 * fixed for j in m.near[i])


def handed_down(m, i):
    total = sum(m.x[k] * m.size[i] for k in m.places)
    return sum(total * m.x[k] * m.x[i] for j in m.near[i] for k in m.near[j])


RULES = {
    "pairs": lambda m, i: sum(m.cost[i, j] ** -m.slope * m.x[j] / m.x[i] for j in m.near[i]),
    "a list of tuples": lambda m, i: pyo.quicksum(w * m.x[j] ** 2 for j, w in m.links[i]),
    "no member is read": lambda m, i: sum(m.x[i] ** 2 for j in m.near[i]),
    "only a scalar": lambda m, i: sum(m.slope**2 for j in m.near[i]),
    "data alone": lambda m, i: m.x[i] ** max(sum(m.cost[i, j] for j in m.near[i]), 1.5),
    "a count": lambda m, i: m.x[i] * sum(1 for j in m.near[i]),
    "a Formula": lambda m, i: sum(m.x[i] / m.reach[j] for j in m.near[i]),
    "a range": lambda m, i: sum(m.x[j] ** 2 for j in range(i)),
    "a Set within": lambda m, i: sum(m.x[j] ** m.z[g] * i for j in m.near[i] for g in m.goods),
    "a Set without": lambda m, i: sum(m.x[j] ** m.z[g] * i for g in m.goods for j in m.near[i]),
    "by the inner index": lambda m, i: sum(m.x[j] * m.x[i] for k in m.places for j in m.near[k]),
    "partners of partners": lambda m, i: sum(
        m.x[j] / (m.x[i] + sum(m.cost[j, k] * m.x[k] * m.size[i] for k in m.near[j]))
        for j in m.near[i]
    ),
    "in turn": lambda m, i: sum(
        m.x[k] ** m.z[g] * m.x[j] * m.size[i] / h
        for h in m.goods
        for j in m.near[i]
        for g in m.goods
        for k in m.near[j]
    ),
    "sums from outside": shares,
    "through two sums": handed_down,
}


def with_rows(m, rule, context=mpec.templates):
    with context():
        m.rows = pyo.Constraint(m.places, rule=lambda m, i: rule(m, i) + m.x[i] == 0)
    return m


@pytest.mark.parametrize("name", RULES)
def test_any_of_its_rows_have_pyomos_values_and_exact_derivatives(name):
    for seed, chosen in enumerate([range(6), [5, 1, 2], [1], [5]]):
        m = with_rows(network(seed), RULES[name])
        plain = with_rows(network(seed), RULES[name], nullcontext)
        rows, variables = [m.rows[i] for i in chosen], list(m.component_data_objects(pyo.Var))
        assert all(map(template_of, rows))
        expected = [pyo.value(plain.rows[i].body) for i in chosen]
        kernel, point = lower(variables, rows).kernel, np.array([v.value for v in variables])
        assert kernel.at(point).values == pytest.approx(expected, rel=1e-13)
        assert [pyo.value(row.body) for row in rows] == pytest.approx(expected, rel=1e-13)
        if seed < 2:
            assert_exact_derivatives(kernel, point)


def test_a_long_member_is_compared_with_pyomo():
    m = with_rows(network(0, 200), RULES["sums from outside"])
    lowered = lower(list(m.x.values()), list(m.rows.values()))
    assert lowered.verified.compared + lowered.verified.shortened > 0
    point = np.array([v.value for v in m.x.values()])
    assert (lowered.kernel.at(point).values - point)[-3:] == pytest.approx(
        [pyo.value(shares(m, i)) for i in (197, 198, 199)], rel=1e-12
    )


def test_one_place_with_many_partners_costs_the_others_nothing():
    m = with_rows(network(0, 500), RULES["pairs"])
    kernel = lower([*m.x.values(), m.slope], list(m.rows.values())).kernel
    sizes = [np.prod(leaf.shape) for terms in kernel.terms for leaf in graph.leaves(terms.formula)]
    assert max(sizes) == len(m.pairs) < 500**2 / 50


def test_a_sum_of_nothing_is_a_zero_weight():
    m = network(0)
    m.toll = pyo.Param(m.places, initialize={1: np.inf}, default=1.0, mutable=True)
    with_rows(m, lambda m, i: m.toll[i] * sum(m.x[j] for j in m.near[i]) ** 0.5)
    at = lower(list(m.x.values()), list(m.rows.values())).kernel.at(np.ones(6))
    assert at.values[1] == 1
    assert at.jacobian.toarray()[1].tolist() == [0, 1, 0, 0, 0, 0]


def test_a_copy_solves():
    m = network(3)
    m.slope.fix(), m.z.fix()
    with_rows(m, lambda m, i: -1 - sum(m.x[j] for j in m.near[i]) / 10)
    linked = np.array([[(i, j) in m.pairs for j in m.places] for i in m.places])
    expected = np.linalg.solve(np.eye(6) - linked / 10, np.ones(6))
    for copy in (m.clone(), cloudpickle.loads(cloudpickle.dumps(m))):
        assert mpec.solve(copy)["x"].to_numpy() == pytest.approx(expected)


def test_a_list_of_its_terms_is_expanded():
    m = with_rows(network(0), lambda m, i: sum([m.x[j] for j in m.near[i]]))
    assert not any(map(template_of, m.rows.values()))
