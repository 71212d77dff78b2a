import math

import numpy as np
import pyomo.environ as pyo
import pytest

import mpec
from mpec.study.parts.migration import Migration


def test_shares_and_welfare_are_those_of_people_who_draw_tastes():
    values, born, elasticity = np.array([1.0, 1.5, 0.8]), np.array([0.5, 0.2, 0.3]), 4.0
    costs = np.array([[1, 1.2, 2.0], [1.5, 1, 1.1], [1.3, 1.6, 1]])
    m = pyo.ConcreteModel()
    m.places = pyo.RangeSet(0, 2)
    m.value = pyo.Param(m.places, initialize=dict(enumerate(values)))
    m.born = pyo.Param(m.places, initialize=dict(enumerate(born)))
    m.cost = pyo.Param(m.places, m.places, initialize=dict(np.ndenumerate(costs)))
    m.stay_rate = pyo.Var(m.places, within=pyo.PositiveReals, initialize=1)
    m.people = pyo.Var(m.places, within=pyo.PositiveReals, initialize=1)
    moves = Migration(m.places, m.value, lambda i, j: m.cost[i, j], elasticity, m.born, m.stay_rate)
    with mpec.templates():
        m.staying = pyo.Constraint(m.places, rule=lambda m, j: moves.staying(j))
        m.moving = pyo.Constraint(m.places, rule=lambda m, i: m.people[i] == moves.arrivals(i))
    assert hasattr(m.staying[0], "template_expr") and hasattr(m.moving[0], "template_expr")
    people = mpec.solve(mpec.Model(m))["people"]

    tastes = 1 / np.random.default_rng(0).weibull(elasticity, (200_000, 3, 1))
    utility = tastes * values[:, None] / costs
    shares = np.array([(utility.argmax(axis=1) == i).mean(axis=0) for i in range(3)])
    assert people.to_numpy() == pytest.approx(shares @ born, abs=0.003)
    welfare = [pyo.value(moves.welfare(j)) * math.gamma(1 - 1 / elasticity) for j in m.places]
    assert welfare == pytest.approx(utility.max(axis=1).mean(axis=0), rel=0.004)
