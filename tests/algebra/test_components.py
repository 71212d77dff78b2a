"""Arrays and Formulas mean what Pyomo's own Params and Expressions do."""

import gc
import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mpec
from mpec.algebra import evaluate, lower
from tests.algebra.differences import assert_exact_derivatives

COST = np.arange(1.0, 7).reshape(2, 3)


def model(kind=mpec.Formula):
    m = pyo.ConcreteModel()
    m.rows, m.places = pyo.Set(initialize=["b", "a"]), pyo.Set(initialize=["c", "a", "b"])
    m.cost = mpec.Array(m.rows, m.places, values=COST)
    m.x = pyo.Var(m.places, initialize={"a": 0.5, "b": 1.5, "c": 2.0})
    x = m.x
    m.square = kind(m.places, rule=lambda m, i: x[i] ** 2)
    m.access = kind(m.rows, rule=lambda m, i: sum(m.cost[i, j] * m.square[j] for j in m.places))
    m.pair = kind(m.rows, m.places, rule=lambda m, i, j: m.access[i] / m.cost[i, j])
    m.odd = kind(m.places, rule=lambda m, i: m.square[i] if i == "a" else 1)
    with mpec.templates():
        m.row = pyo.Constraint(m.rows, rule=lambda m, i: m.pair[i, "c"] * m.odd[i] == 0)
    return m


def kernel_values(m):
    variables = list(m.x.values())
    kernel = lower(variables, list(m.row.values()), {"one": m.pair["a", "b"] + 1}).kernel
    assert_exact_derivatives(kernel, point := np.array([v.value for v in variables]))
    return kernel.at(point).values


def pyomo_values(m):
    return [
        *(pyo.value(row.expr.arg(0)) for row in m.row.values()),
        pyo.value(m.pair["a", "b"]) + 1,
    ]


def test_a_formula_is_lowered_with_no_member_built():
    m = model()
    np.testing.assert_allclose(kernel_values(m), pyomo_values(model(pyo.Expression)))
    with pytest.raises(AttributeError):
        object.__getattribute__(m.pair["a", "b"], "_arg")
    np.testing.assert_allclose(pyomo_values(m), kernel_values(m))


def test_a_member_that_is_given_another_expression_is_honoured():
    m, plain = model(), model(pyo.Expression)
    for each in (m, plain):
        each.square["a"] = 7 * each.x["b"]
    np.testing.assert_allclose(kernel_values(m), pyomo_values(plain))


@pytest.mark.parametrize(
    "copy", [lambda m: m.clone(), lambda m: pickle.loads(cloudpickle.dumps(m))]
)
def test_a_copy_reads_its_own_variables(copy):
    m, plain = copy(model()), model(pyo.Expression)
    m.x["a"] = plain.x["a"] = 3.0
    np.testing.assert_allclose(kernel_values(m), pyomo_values(plain))
    assert pyo.value(m.access["a"]) == pyo.value(plain.access["a"])


def test_a_formula_at_its_present_values():
    m = model()
    assert evaluate(list(m.access.values())) == pytest.approx(COST @ [4, 0.25, 2.25])


def test_an_array_is_a_param_that_cannot_change():
    m = model()
    assert (m.cost["a", "c"], len(m.cost), ("c", "a") in m.cost) == (4, 6, False)
    assert list(m.cost.extract_values().values()) == COST.ravel().tolist()
    with pytest.raises(KeyError):
        m.cost["c", "a"]
    with pytest.raises(TypeError, match="immutable"):
        m.cost["a", "c"] = 1


def test_an_array_of_the_wrong_shape_is_refused():
    m = model()
    with pytest.raises(mpec.ModelError, match=r"'turned' has values of shape \(2, 3\).*\(3, 2\)"):
        m.turned = mpec.Array(m.places, m.rows, values=COST)


def test_a_garbage_collection_is_not_taken_for_a_look_at_the_index():
    def callback(phase, _):
        return phase is None

    thresholds = gc.get_threshold()
    gc.callbacks.append(callback)
    gc.set_threshold(1)
    try:
        m = model()
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(callback)
    assert m.pair.template is not None


def test_a_member_outlives_every_other_reference_to_its_model():
    member, expected = model().pair["a", "b"], pyo.value(model(pyo.Expression).pair["a", "b"])
    gc.collect()
    assert pyo.value(member) == pytest.approx(expected)


def test_an_array_takes_a_labelled_table_by_its_labels():
    m = pyo.ConcreteModel()
    m.rows, m.places = pyo.Set(initialize=["a", "b"]), pyo.Set(initialize=["a", "b", "c"])
    m.ranks = pyo.Set(initialize=[1, 0])
    table = pd.DataFrame(COST, ["b", "a"], ["c", "a", "b"])
    m.cost = mpec.Array(m.rows, m.places, values=table)
    m.size = mpec.Array(m.places, values=table.loc["a"])
    m.unlabelled = mpec.Array(m.ranks, values=pd.Series([5.0, 6.0]))
    assert dict(m.cost.items()) == table.stack().to_dict()
    assert dict(m.size.items()) == table.loc["a"].to_dict()
    assert dict(m.unlabelled.items()) == {1: 5, 0: 6}
