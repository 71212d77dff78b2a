"""A model that backs a wedge out of the data, which its experiments must then keep."""

import pytest

import mpec

MODEL = """
import pyomo.environ as pyo

import mpec


def build(inputs):
    m = pyo.ConcreteModel()
    m.cost = pyo.Var(initialize=2.0)
    m.price, m.markup = pyo.Var(initialize=1.0), pyo.Var(initialize=1.0)
    m.pricing = pyo.Constraint(expr=m.price == m.markup * m.cost)
    m.observed = pyo.Constraint(expr=m.price == 3)
    model = mpec.Model(m, parameters=[m.cost])
    return mpec.Study(model, functions={"price": m.price}, hold={"markup": "observed"})
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "shop.py").write_text(MODEL)
    (tmp_path / "run.toml").write_text('model = "shop.py"')
    mpec.solve_run(mpec.load_run(tmp_path / "run.toml"), tmp_path / "out")
    return tmp_path / "out"


@pytest.mark.parametrize(("change", "price"), [({"set.cost": 4}, 6), ({"set.markup": 2}, 4)])
def test_a_change_moves_the_price_and_is_not_absorbed(folder, change, price):
    found = mpec.run_experiment(folder, "change", overrides=change)
    assert found.tables["totals.csv"].loc["price", "value"] == pytest.approx(price)


def test_a_sweep_holds_it_too(folder):
    sweep = {"name": "markup", "values": [1.0, 2.0]}
    found = mpec.run_experiment(folder, "sweep", overrides={"sweep": sweep})
    assert list(found.tables["sweep.csv"]["price"]) == pytest.approx([2, 4])
