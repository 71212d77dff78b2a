import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.contrib.incidence_analysis.dulmage_mendelsohn import dulmage_mendelsohn as by_pyomo
from scipy.sparse import coo_matrix, csr_array

import mpec
from mpec.audit.structure import dulmage_mendelsohn
from tests.audit.planted import by_name, deeply, not_passed, stated
from tests.equilibrium.examples import exchange

UNSET = dict.fromkeys("xyz")


def test_a_sound_model_with_blocks_and_no_values_passes_and_stays_unsolved():
    m = pyo.ConcreteModel()
    m.part = pyo.Block([1, 2])
    for block in m.part.values():
        block.x = pyo.Var()
        block.rule = pyo.Constraint(expr=pyo.log(block.x) == 1)
        block.limit = pyo.Constraint(expr=block.x <= 9)
    audit = mpec.audit_structure(m)
    assert not_passed(audit) == {}
    assert m.part[1].x.value is None
    assert audit.record()["max_residual"] is None
    m.part[2].rule.deactivate()
    assert by_name(mpec.audit_structure(m))["under-determined"].more == ("unknown part[2].x",)


def test_a_square_model_can_be_over_and_under_determined_at_once():
    rules = lambda x, y, z: x == 1, lambda x, y, z: x**2 == 1, lambda x, y, z: x + y + z == 3
    found = by_name(mpec.audit_structure(stated(UNSET, *rules)))
    assert found["degrees of freedom"].passed
    assert found["over-determined"].passed is found["under-determined"].passed is False
    assert found["over-determined"].more == ("equation c0", "equation c1", "unknown x")
    assert found["under-determined"].more == ("equation c2", "unknown y", "unknown z")


def test_freedom_is_a_fault_unless_an_objective_uses_it():
    def freedom(**goal):
        m = stated(UNSET, lambda x, y, z: x + y + z == 1, **goal)
        return by_name(mpec.audit_structure(m))["degrees of freedom"]

    assert freedom().detail == "2, with 1 equation in 3 unknowns."
    assert freedom().passed is freedom(minimise=lambda *_: 0).passed is False
    assert freedom(minimise=lambda x, y, z: x**2 + y**2).passed


@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(1, 8))
def test_the_sets_agree_with_pyomos_incidence_analysis(seed, rows, columns):
    pattern = 1.0 * (np.random.default_rng(seed).random((rows, columns)) < 0.3)
    over, under = dulmage_mendelsohn(csr_array(pattern))
    equations, unknowns = by_pyomo(coo_matrix(pattern))
    assert set(over.rows) == {*equations.unmatched, *equations.overconstrained}
    assert set(over.columns) == set(unknowns.overconstrained)
    assert set(under.rows) == set(equations.underconstrained)
    assert set(under.columns) == {*unknowns.unmatched, *unknowns.underconstrained}


def test_three_regions_with_every_market_and_a_numeraire_name_the_redundant_equations():
    m = exchange(mpec.templates)
    m.price[0].unfix()
    m.numeraire = pyo.Constraint(expr=m.price[0] == 1)
    # Walras's law adds up the budgets and the markets. The numeraire has no part in it.
    markets = [row.name for row in (*m.budget.values(), *m.clearing.values())]
    before = by_name(mpec.audit_structure(m))["over-determined"]
    assert before.passed is False
    assert f"{', '.join(markets)} depend on each other. Deactivate 1" in before.detail

    m.clearing[2].deactivate()
    mpec.solve(m)
    m.clearing[2].activate()
    after = deeply(m)
    assert after.passed
    assert by_name(after)["rank"].more == tuple(f"dependent {name}" for name in markets)


def test_unused_variables_and_parameters_are_named_and_no_template_is_expanded():
    m = pyo.ConcreteModel()
    m.some = pyo.Set(initialize=["a", "b"])
    m.x, m.cost = pyo.Var(["a", "b", "c"], initialize=2), pyo.Var(["a", "b", "c"], initialize=1)
    m.spare, m.cap, m.shown, m.inner = (pyo.Param(initialize=2, mutable=True) for _ in range(4))
    m.level = pyo.Var(initialize=1)
    m.level.fix()
    m.x["a"].setub(2 * m.cap)
    m.price = pyo.Expression(m.some, rule=lambda m, i: m.inner * m.cost[i] / 2)
    with mpec.templates():
        m.rule = pyo.Constraint(
            m.some, rule=lambda m, i: m.x[i] * m.price[i] == sum(m.cost[j] for j in m.some)
        )
    model = mpec.Model(m, parameters=[m.cost], moments={"shown": m.shown})
    for audit in (mpec.audit_structure(model), deeply(model)):
        assert not_passed(audit) == {"unused variables": None, "unused parameters": None}
        assert by_name(audit)["unused variables"].more == ("x[c]",)
        assert by_name(audit)["unused parameters"].more == ("spare", "level", "cost[c]")
    assert all(hasattr(row, "template_expr") for row in m.rule.values())


@pytest.mark.parametrize(
    ("declaration", "rule", "words"),
    [
        ({"within": pyo.Integers}, lambda x, y: x + y == 3, "x, y is discrete"),
        ({}, lambda x, y: abs(x) + y == 3, "'c0' cannot be used: it applies abs()"),
    ],
)
def test_what_cannot_be_lowered_is_a_finding_and_the_rest_is_still_said(declaration, rule, words):
    m = stated({"x": 1, "y": 2}, rule, **declaration)
    found = by_name(mpec.audit_structure(m))
    assert found["form"].passed is False
    assert words in found["form"].detail
    assert found["under-determined"].more == ("equation c0", "unknown x", "unknown y")
    assert by_name(deeply(m))["equations"].passed
    m.y.set_value(4)
    assert by_name(deeply(m))["equations"].more == ("'c0' is off by 2",)
    with pytest.raises(mpec.ModelError):
        mpec.audit_solution(m)


def test_a_parameter_outside_its_bounds_or_a_second_objective_is_named():
    m = stated({"x": 1, "y": 1}, lambda x, y: x == y, minimise=lambda x, y: x, bounds=(1, None))
    m.other = pyo.Objective(expr=m.y)
    assert "goal, other" in by_name(mpec.audit_structure(m))["form"].detail
    m.y.fix(0.5, skip_validation=True)
    assert "'y' is 0.5, outside its bounds" in by_name(mpec.audit_structure(m))["form"].detail


@pytest.mark.parametrize("thing", ["model.py", pyo.AbstractModel()])
def test_what_is_no_concrete_model_is_bad_input(thing):
    with pytest.raises(mpec.InputError):
        mpec.audit_structure(thing)
