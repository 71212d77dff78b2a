"""Results as a notebook shows them."""

import pyomo.environ as pyo
import pytest

import mpec
from tests.report.towns import tones, words


@pytest.fixture
def stored(estimated):
    return mpec.load_result(estimated)


def shown(result, tone="good"):
    markup = result._repr_html_()
    assert tones(markup) == [tone]
    assert not any(tag in markup for tag in ("<b>", "<img", "<script"))
    return words(markup)


def test_an_estimate_shows_its_errors_and_a_stored_result_its_places(stored):
    assert "0.008452" in shown(stored.estimate)
    assert "price.<b>A&B</b>" in shown(stored.estimate)
    assert "10 more rows are not shown" in shown(stored)


def test_a_solution_and_its_audit_say_whether_to_trust_them():
    m = pyo.ConcreteModel()
    m.floor = pyo.Param(initialize=-4, mutable=True)
    m.x = pyo.Var(["<b>A&B</b>"], initialize=1)
    m.root = pyo.Constraint(expr=m.x["<b>A&B</b>"] ** 2 + m.floor == 0)
    model = mpec.Model(m)
    assert "x <b>A&B</b> 2" in shown(mpec.solve(model))
    assert "The audit passed" in shown(mpec.audit_solution(model))
    m.floor = 4
    with pytest.raises(mpec.SolveError) as failure:
        mpec.solve(model)
    assert "Last iterate" in shown(failure.value.result, "bad")
    assert "FAIL equations" in shown(mpec.audit_solution(model), "bad")


def test_each_kind_of_experiment_shows_its_numbers(stored):
    m = stored.model.pyomo
    baseline = mpec.Baseline(
        stored.model, outcomes=lambda _: {"p": m.price, "last": m.price["0101"]}
    )
    fashion, tax = mpec.Change(scale={"taste": 1.5}), mpec.Change(set={"tax": 1.4})
    assert "<b>A&B</b> 50" in shown(baseline.run(fashion))
    assert "Converged at 1 of 2 values" in shown(baseline.sweep("tax", [1, 5]), "caution")
    assert "last shapley tax −10" in shown(baseline.decompose({"fashion": fashion, "tax": tax}))


def test_a_named_experiment_shows_its_description_and_its_own_tables(estimated):
    said = shown(mpec.run_experiment(estimated, "taxes"))
    assert "Two rates of tax." in said
    assert "rates.csv" in said
