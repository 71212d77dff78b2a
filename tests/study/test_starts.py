"""The `start` of a Study: where it applies, and what takes precedence."""

import pytest

import mpec
from mpec.study.starts import start_from_data
from mpec.study.subject import Subject
from mpec.study.targets import read_targets

MODEL = """
import pyomo.environ as pyo
import mpec

def build(inputs):
    m = pyo.ConcreteModel()
    m.a, m.b, m.x = pyo.Var(initialize=1.0), pyo.Var(initialize=1.0), pyo.Var(initialize=1.0)
    m.level = pyo.Constraint(expr=m.x == m.a + m.b)

    def start(given, targets):
        a = given.get("a", targets.get("a", 7.0))
        return RETURNED

    model = mpec.Model(m, parameters=[m.a, m.b], moments={"x": m.x, "a": m.a})
    return mpec.Study(model, start=start)
"""


def written(folder, entries=None, returned='{"a": 40.0, "b": targets["x"] - a}'):
    (folder / "model.py").write_text(MODEL.replace("RETURNED", returned))
    (folder / "run.toml").write_text("model = 'model.py'\nmoments.targets = { x = 100, a = 40 }")
    return mpec.load_run(folder / "run.toml", overrides=entries or {})


@pytest.mark.parametrize(
    ("entries", "a", "b"),
    [
        ({}, 40, 60),
        ({"parameters.a": 5}, 5, 95),
        ({"parameters.a": 5, "estimation.start.a": 10}, 5, 90),
        ({"estimation.fixed": ["a"]}, 1, 99),
        ({"estimation.fixed": ["a"], "estimation.start.a": 10}, 1, 99),
        ({"estimation.bounds.a": [0, 20]}, 20, 80),
    ],
    ids=str,
)
def test_only_an_estimated_parameter_with_no_value_takes_it(entries, a, b, tmp_path):
    subject = Subject(run := written(tmp_path, entries))
    start_from_data(subject, read_targets(run))
    assert subject.model.parameter_values() == {"a": a, "b": b}


def test_an_estimate_sets_out_from_it_and_a_solve_does_not(tmp_path):
    assert mpec.estimate_run(written(tmp_path)).solution.steps == 0
    assert mpec.solve_run(written(tmp_path)).model.parameter_values() == {"a": 1, "b": 1}


@pytest.mark.parametrize(("off", "is_searched"), [(0, False), (1, True)])
def test_one_that_meets_the_targets_comes_before_a_stored_estimate(off, is_searched, tmp_path):
    returned = f'm.x.set_value(targets["x"] + {off}) or '
    returned += '{"a": a, "b": m.x.value - a}'
    mpec.estimate_run(written(tmp_path, returned=returned), out := tmp_path / "out")
    run = mpec.load_run(out, overrides={"moments.targets.x": 300}, trust_code=True)
    found = mpec.estimate_run(run).solution
    assert found["b"] == pytest.approx(260) and (found.steps > 0) == is_searched


@pytest.mark.parametrize(
    ("returned", "complaint"),
    [
        ("None", "Return values by name"),
        ("{'c': 1}", "no parameter 'c'"),
        ("{'a': float('nan')}", "not a finite number"),
        ("1 / 0", "line 12"),
    ],
)
def test_a_check_finds_a_faulty_one(returned, complaint, tmp_path):
    with pytest.raises(mpec.InputError, match=complaint):
        mpec.check_run(written(tmp_path, returned=returned))
