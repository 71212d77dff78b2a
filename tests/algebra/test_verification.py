"""A fault planted anywhere between a rule and its kernel is caught by the comparison with Pyomo."""

import numpy as np
import pyomo.environ as pyo
import pytest

import mpec
from mpec.algebra import evaluate, lower, symbols
from mpec.algebra.circuit import TermFamily
from mpec.algebra.tracing import Tracer
from mpec.algebra.verification import Disagreement


def towns(count):
    m = pyo.ConcreteModel()
    m.towns = pyo.RangeSet(0, count - 1)
    m.near = mpec.Array(m.towns, m.towns, values=np.random.default_rng(0).random((count, count)))
    m.x, m.p = pyo.Var(m.towns, initialize=1), pyo.Var(initialize=1)
    return m


def access(m, i):
    return sum(m.near[i, j] * pyo.sin(m.p * m.x[j]) for j in m.towns)


def as_constraint(m):
    with mpec.templates():
        m.rows = pyo.Constraint(m.towns, rule=lambda m, i: m.x[i] == access(m, i))
    return lower([*m.x.values(), m.p], list(m.rows.values()))


def as_expanded(m):
    m.rows = pyo.Constraint(m.towns, rule=lambda m, i: m.x[i] <= access(m, i))
    return lower([*m.x.values(), m.p], list(m.rows.values()))


def as_moment(m):
    m.rows = mpec.Formula(m.towns, rule=access)
    mpec.estimate(mpec.Model(m, parameters=[m.p], moments={"a": 2 * m.rows[0]}), {"a": 1.0})


def as_likelihood(m):
    mpec.estimate(mpec.Model(m, parameters=[m.p]), likelihood=mpec.Poisson(access, {0: 1, 1: 1}))


def as_outcome(m):
    m.rows = mpec.Formula(m.towns, rule=access)
    evaluate(list(m.rows.values()))


def wrong_function(patched):
    patched.setitem(symbols.SMOOTH, id(pyo.sin), np.cos)
    patched.setitem(symbols.FUNCTIONS, "sin", np.cos)


def turned_index(patched):
    item = Tracer.item
    patched.setattr(
        Tracer,
        "item",
        lambda tracer, owner, key: item(tracer, owner, key[::-1] if type(key) is tuple else key),
    )


def lost_term(patched):
    accumulate = TermFamily.accumulate

    def lossy(terms, slots):
        accumulate(terms, slots)
        slots[terms.targets] *= 1 - 1e-7 * (len(terms.shape) > 1)

    patched.setattr(TermFamily, "accumulate", lossy)


@pytest.mark.parametrize("count", [4, 300])
@pytest.mark.parametrize(
    ("use", "fault"),
    [
        *[(as_constraint, fault) for fault in (wrong_function, turned_index, lost_term)],
        *[(use, turned_index) for use in (as_moment, as_likelihood, as_outcome)],
    ],
)
def test_a_wrong_template_is_refused_by_name(use, fault, count, monkeypatch):
    fault(monkeypatch)
    with pytest.raises(Disagreement, match=r"mpec and Pyomo disagree on '.*(rows|table)"):
        use(towns(count))


def test_an_expanded_family_is_compared_too(monkeypatch):
    wrong_function(monkeypatch)
    with pytest.raises(Disagreement, match=r"'rows\[3\]'"):
        as_expanded(towns(4))


@pytest.mark.parametrize("use", [as_constraint, as_expanded])
def test_a_small_family_is_compared_in_full(use):
    done = use(towns(5)).verified
    assert (done.families, done.members, done.compared) == (1, 5, 5)


def test_the_point_is_generic_although_every_variable_starts_at_one(monkeypatch):
    item = Tracer.item
    monkeypatch.setattr(
        Tracer,
        "item",
        lambda tracer, owner, key: item(tracer, owner, 0 if owner.name == "x" else key),
    )
    with pytest.raises(Disagreement):
        as_constraint(towns(4))


@pytest.mark.parametrize("count", [5, 300])
def test_rounding_where_terms_cancel_is_no_disagreement(count):
    m = towns(count)
    signs = np.resize([1e12, 1.0, -1e12, 0.3, 0.1], count)
    with mpec.templates():
        m.rows = pyo.Constraint(
            m.towns, rule=lambda m, i: sum(signs[j] * m.p * m.x[i] for j in m.towns) == 0
        )
    done = lower([*m.x.values(), m.p], list(m.rows.values())).verified
    assert done.compared + done.shortened > 0


def test_the_quick_audit_reports_the_comparison(monkeypatch):
    def finding(audit):
        (found,) = (each for each in audit.findings if each.name == "evaluation")
        return found

    m = towns(4)
    as_constraint(m)
    model = mpec.Model(m, parameters=[m.p])
    mpec.solve(model)
    assert "on 4 of their 4 members" in finding(mpec.audit_solution(model)).detail
    wrong_function(monkeypatch)
    model = mpec.Model(m, parameters=[m.p])  # The first keeps its lowering from before the fault.
    for deep in (False, True):
        audit = mpec.audit_solution(model, deep=deep)
        assert not audit.passed and "'rows[0]'" in finding(audit).detail
