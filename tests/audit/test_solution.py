import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq

import mpec
from tests.estimation.models import tipping

ALWAYS = {"equations": True, "bounds": True, "evaluation": True}


def verdicts(model):
    return {finding.name: finding.passed for finding in mpec.audit_solution(model).findings}


@pytest.mark.parametrize(
    ("bracket", "expected"),
    [
        ((-3, -1), {"stability": True, "reach": True, "tipping": True}),
        ((-1, 1), {"stability": False}),
        ((1, 3), {"stability": True, "reach": False, "tipping": True}),
    ],
)
def test_of_three_exact_equilibria_only_the_one_reached_passes(bracket, expected):
    model = tipping(start=-3, push=0.1)
    root = brentq(lambda x: 0.1 + 2 * pyo.tanh(x) - x, *bracket, xtol=1e-14)
    model.pyomo.x.set_value(root)
    assert verdicts(model) == ALWAYS | {"local uniqueness": True} | expected
    assert model.pyomo.x.value == root


def test_a_bare_model_is_audited_at_its_own_values():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a", "b"], bounds=(None, 2), initialize={"a": 1, "b": 2})
    m.rule = pyo.Constraint(["a", "b"], rule=lambda m, i: m.x[i] ** 2 == 1)
    audit = mpec.audit_solution(m)
    assert not audit.passed
    assert audit.worst.to_numpy().tolist() == [["rule", "b", 3]]
    assert audit.binding == ("x.b is at its upper bound of 2.",)
    m.x["b"].set_value(3, skip_validation=True)
    assert verdicts(m)["bounds"] is False


def test_a_variable_with_no_value_fails():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.rule = pyo.Constraint(expr=m.x == 1)
    assert not mpec.audit_solution(m).passed


def test_equations_that_do_not_pin_the_solution_down_fail():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.once, m.twice = pyo.Constraint(expr=m.x == m.y), pyo.Constraint(expr=2 * m.x == 2 * m.y)
    assert verdicts(m) == ALWAYS | {"local uniqueness": False}


def test_the_deep_checks_decide_nothing_unless_they_are_asked_for():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=2)
    m.limit, m.cost = pyo.Constraint(expr=m.x >= 1), pyo.Objective(expr=m.x**2)
    assert verdicts(m) == ALWAYS
    assert not mpec.audit_solution(m, deep=True).passed
