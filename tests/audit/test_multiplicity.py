import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq

import mpec
from mpec.models.cities import build
from tests.audit.planted import audited, by_name, deeply, not_passed, stated
from tests.estimation.models import tipping
from tests.models.cities.economies import random_case


def test_the_other_two_of_three_equilibria_are_listed_with_their_stability():
    model = tipping(start=-3, push=0.1)
    mpec.solve(model)
    before = model.pyomo.x.value
    audit = deeply(model)
    assert not_passed(audit) == {"other equilibria": None}
    others = sorted(audit.other_equilibria, key=lambda other: other.values["x"])
    roots = [brentq(lambda x: 0.1 + 2 * np.tanh(x) - x, *ends) for ends in ((-1, 1), (1, 3))]
    assert [other.values["x"] for other in others] == pytest.approx(roots)
    assert [other.stability.stable for other in others] == [False, True]
    assert (model.pyomo.x.value, model.motion.start) == (before, [-3])
    assert deeply(model).record() == audit.record()


def test_a_root_that_a_bound_or_an_inequality_rules_out_is_no_equilibrium():
    def others(*rules, **declaration):
        m = stated({"x": 2}, lambda x: x**2 == 4, *rules, **declaration)
        return [other.values["x"] for other in deeply(m).other_equilibria]

    assert others() == [pytest.approx(-2)]
    assert others(lambda x: x >= 0) == others(bounds=(-1, None)) == []


def test_finding_none_claims_nothing_and_a_skipped_search_says_so():
    found = audited(stated({"x": 0}, lambda x: pyo.exp(x) == 1))["other equilibria"]
    assert "does not prove" in found.detail
    found = audited(stated({"x": 1}, lambda x: pyo.exp(x) == 1))["other equilibria"]
    assert (found.passed, found.detail) == (None, "Not checked: these values are no solution.")


def test_a_sound_economy_passes_every_check_and_keeps_its_values():
    case = random_case(0, 4, world=True)
    model = build(case.economy, case.values)
    mpec.solve(model)

    def values():
        leaves = model.pyomo.component_data_objects((pyo.Var, pyo.Param))
        return [pyo.value(leaf, exception=False) for leaf in leaves]

    before, audit = values(), deeply(model)
    assert not_passed(audit) == {}
    assert {"rank", "derivatives", "evaluation", "other equilibria"} <= set(by_name(audit))
    assert values() == before


def test_a_root_at_which_a_power_has_no_slope_is_passed_over():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], within=pyo.PositiveReals, initialize=1)
    m.law = pyo.Constraint([1, 2], rule=lambda m, i: m.x[i] == m.x[1] ** 0.3 + m.x[2] ** 0.3)
    model = mpec.Model(m, motion=mpec.LawOfMotion(m.x, m.law))
    assert mpec.solve(model)["x"][1] == pytest.approx(2 ** (1 / 0.7))
    assert mpec.audit_solution(model, deep=True).passed


def test_the_search_of_a_large_model_finds_the_other_stable_equilibrium_too(monkeypatch):
    monkeypatch.setattr("mpec.audit.multiplicity.MANY_UNKNOWNS", 0)
    m = pyo.ConcreteModel()
    m.x, m.pull = pyo.Var(initialize=-3), pyo.Var(initialize=0)
    m.static = pyo.Constraint(expr=m.pull == 2 * pyo.tanh(m.x))
    m.law = pyo.Constraint(expr=m.x == 0.1 + m.pull)
    mpec.solve(model := mpec.Model(m, motion=mpec.LawOfMotion(m.x, m.law)))
    stable = [x.values["x"] for x in deeply(model).other_equilibria if x.stability.stable]
    assert stable == [pytest.approx(brentq(lambda x: 0.1 + 2 * np.tanh(x) - x, 1, 3))]
