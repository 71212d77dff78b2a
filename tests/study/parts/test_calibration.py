import pyomo.environ as pyo
import pytest

import mpec
from mpec.study.parts.calibration import exact_start


@pytest.mark.parametrize(
    ("given", "targets", "due"),
    [
        ({}, {"price": 50.0, "sales": 10.0}, {"taste": 500, "cost": 5}),
        ({"cost": 2.0}, {"price": 8.0}, {"taste": 32}),
        ({}, {"price": 8.0}, {}),
        ({}, {"price": 1.0, "sales": 10.0}, {}),  # The cost would be below its bound.
    ],
)
def test_parameters_are_backed_out_if_they_can_meet_the_targets(given, targets, due):
    m = pyo.ConcreteModel()
    m.taste, m.price, m.sales = (pyo.Var(within=pyo.PositiveReals, initialize=1) for _ in range(3))
    m.cost = pyo.Var(bounds=(0.5, None), initialize=1)
    m.demand = pyo.Constraint(expr=m.price * m.sales == m.taste)
    m.supply = pyo.Constraint(expr=m.price == m.cost * m.sales)
    moments = {"price": m.price, "sales": m.sales}
    model = mpec.Model(m, parameters=[m.taste, m.cost], moments=moments)
    assert exact_start(model, given, targets) == pytest.approx(due)
    assert m.price.value == pytest.approx(targets["price"] if due else 1)
