"""A selection on a compiled system is the system of a Pyomo model that was changed by hand."""

import math
from contextlib import nullcontext, suppress

import cloudpickle
import numpy as np
import pyomo.environ as pyo
import pytest

import mpec
from mpec.algebra.lowering import Compiled
from mpec.algebra.tracing import Tracer
from mpec.algebra.verification import Disagreement
from mpec.equilibrium import residuals
from mpec.equilibrium.names import label
from mpec.equilibrium.system import System
from tests.equilibrium.random_models import EDITS, changed_by_hand, random_change, random_model


def selected(system, change):
    m = system.model.pyomo
    leaves = {name: m.find_component(name) for name in [*change.values, *change.free]}
    return system.select(
        [label(leaves[name]) for name in change.free],
        parameters={label(leaf): leaf for leaf in leaves.values()},
        values={label(leaves[name]): value for name, value in change.values.items()},
        without=list(map(m.find_component, change.without)),
    )


def numbers(system):
    at = system.at(point := system.given_point())
    hessian = at.hessian(np.arange(1.0, len(at.values) + 1))
    limits = system.lower, system.upper, system.unknowns, system.equations
    return point, at.values, at.jacobian.toarray(), hessian.toarray(), *limits


def state_of(m):
    leaves = m.component_data_objects((pyo.Var, pyo.Param))
    return [x.value for x in leaves], [x.active for x in m.component_data_objects(pyo.Constraint)]


@pytest.mark.parametrize("seed", range(16))
def test_a_selection_equals_a_model_changed_by_hand(seed):
    m, other = random_model(seed), random_model(seed)
    system, change, before = System(mpec.Model(m)), random_change(m, seed), state_of(m)
    if seed % 4 == 0:
        system = cloudpickle.loads(cloudpickle.dumps(system))
        m = system.model.pyomo
    values = system.at(system.given_point()).values
    selection = selected(system, change)
    assert state_of(m) == before
    np.testing.assert_array_equal(system.at(system.given_point()).values, values)

    free = [label(other.find_component(name)) for name in change.free]
    fresh = System(changed_by_hand(other, change), free)
    assert [row.name for row in selection.rows.sources] == [row.name for row in fresh.rows.sources]
    with np.errstate(all="ignore"):
        for ours, theirs in zip(numbers(selection), numbers(fresh), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-12)
        for row, value in zip(fresh.rows.sources, numbers(selection)[1], strict=True):
            with suppress(ArithmeticError, ValueError):  # Pyomo has no term that drops out.
                left, right = map(pyo.value, row.expr.args)
                assert math.isnan(left - right) or abs(value) == pytest.approx(abs(left - right))


def market(context=nullcontext):
    m = pyo.ConcreteModel()
    m.J = pyo.Set(initialize=["a", "b"])
    m.size, m.least = (
        pyo.Param(m.J, initialize=2.0, mutable=True),
        pyo.Param(mutable=True, default=0.5),
    )
    m.x = pyo.Var(m.J, bounds=(m.least, None), initialize=1.0)
    m.half, m.twice = pyo.Expression(expr=0.5), mpec.Formula(m.J, rule=lambda m, j: 2 * m.size[j])
    with context():
        m.law = pyo.Constraint(m.J, rule=lambda m, j: m.x[j] == m.half * m.twice[j])
    m.small = pyo.Constraint(expr=m.x["a"] <= abs(m.least - 3.5))
    m.small.deactivate()
    motion = mpec.LawOfMotion(m.x, m.law)
    return m, mpec.Model(m, parameters=[m.size, m.least], motion=motion, checks=[m.small])


def rows_of(system):
    return system.at(np.ones(len(system.leaves))).values.tolist()


def test_a_system_keeps_the_values_that_it_read():
    m, model = market()
    system = System(model)
    m.size["a"], m.least = 7.0, 0.9
    selection = system.select(["size.b"])
    assert rows_of(selection) == [-1, 0] and selection.lower[0] == 0.5
    assert system.changed() == ["size.a", "least"] and selection.changed() == ["size.a", "least"]
    with selection.loaded(np.array([3.0, 4.0, 5.0])):
        assert [x.value for x in (m.size["a"], m.size["b"], m.x["a"])] == [2, 5, 3]
    assert [x.value for x in (m.size["a"], m.size["b"], m.x["a"])] == [7, 2, 1]


def test_bounds_and_checks_follow_the_values_of_a_selection():
    system, point = System(market()[1]), np.full(2, 2.0)
    selection = system.select(values={"least": 1.75})
    assert selection.lower.tolist() == [1.75, 1.75]
    assert not residuals.checked_at(system, point)
    assert "'small' is off by 0.25" in residuals.checked_at(selection, point)
    assert not residuals.checked_at(selection.select(without=system.model.checks), point)
    with pytest.raises(mpec.ModelError, match=r"A bound of 'x\[a\]' depends"):
        system.select(["least"])
    with pytest.raises(mpec.InputError, match="is inf, and cannot move"):
        system.select(["size.a"], values={"size.a": math.inf})


@pytest.mark.parametrize("context", [mpec.templates, nullcontext])
def test_a_param_that_chooses_a_branch_cannot_be_free(context):
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var([1, 2], initialize=3.0), pyo.Param(initialize=1.0, mutable=True)
    m.plain = pyo.Constraint(expr=m.x[1] == m.p)
    with context():
        m.kink = pyo.Constraint(
            [2], rule=lambda m, i: m.x[i] == pyo.Expr_if(m.p > 0, 5, m.x[1] / 4)
        )
    system = System(mpec.Model(m, parameters=[m.p]))
    assert rows_of(system) == [0, -4] and rows_of(system.select(values={"p": -1})) == [2, 0.75]
    with pytest.raises(mpec.ModelError, match=r"'kink\[2\]'.*a comparison"):
        system.select(["p"])
    assert rows_of(system.select(["p"], without=[m.kink[2]])) == [0]


def test_a_held_state_leaves_the_law_of_motion():
    m, model = market()
    held = System(model).select(["x.a"], parameters={"x.a": m.x["a"]}, without=[m.law["a"]])
    assert [leaf.name for leaf in held.leaves] == ["x[b]", "x[a]"]
    assert (held.states.tolist(), held.motion_rows.tolist()) == ([0], [0])
    assert len(model.motion.states) == 2
    with pytest.raises(mpec.ModelError, match="its law is deactivated"):
        held.select(without=[m.law["b"]])


def test_regularisation_adds_the_distance_from_the_start():
    system, point = System(market()[1]), np.array([3.0, 4.0])
    at = system.starting_at([1.0, 0.5]).regularised(2.0).at(point)
    assert at.values.tolist() == [1 + 2 * 2, 2 + 2 * 3.5]
    assert at.jacobian.toarray().tolist() == [[3, 0], [0, 3]]
    assert at.times(point).tolist() == at.gradient(point).tolist() == [9, 12]
    assert system.at(point).values.tolist() == [1, 2] and system.model.motion.start == [1, 1]


@pytest.mark.parametrize("context", [mpec.templates, nullcontext])
@pytest.mark.parametrize(
    ("edit", "rows"),
    [
        (lambda m: m.size["a"].set_value(5), [-4, -1]),
        (lambda m: m.law["a"].set_value(m.x["a"] == 4), [-3, -1]),
        (lambda m: m.half.set_value(2), [-7, -7]),
        (lambda m: m.twice["b"].set_value(8), [-1, -3]),
        (lambda m: m.law["a"].deactivate(), [-1]),
        (lambda m: m.x["a"].fix(6), [4, -1]),
        (lambda m: m.add_component("more", pyo.Constraint(expr=m.x["a"] == 9)), [-1, -1, -8]),
    ],
)
def test_an_edited_model_is_never_stale(edit, rows, context):
    m, _ = market(context)
    assert rows_of(System(model := mpec.Model(m))) == [-1, -1]
    edit(m)
    assert rows_of(System(model)) == rows


def numbers_or_refusal(model):
    try:
        with np.errstate(all="ignore"):
            system = System(model)
            return [*numbers(system), system.checks.kernel.at(system.given_point()).values]
    except mpec.ModelError as error:
        return [str(error)]


@pytest.mark.parametrize("seed", range(len(EDITS)))
def test_a_model_that_was_lowered_and_edited_equals_one_lowered_afresh(seed):
    m, random = random_model(seed), np.random.default_rng(seed)
    m.limit.deactivate()
    model = mpec.Model(m, checks=[m.limit])
    numbers_or_refusal(model)
    for edit in (seed % len(EDITS), random.integers(len(EDITS))):
        EDITS[edit](m, int(random.integers(4)))
        fresh = numbers_or_refusal(mpec.Model(m, checks=model.checks))
        np.testing.assert_equal(numbers_or_refusal(model), fresh)


def test_solving_estimating_auditing_and_a_baseline_share_one_lowering(monkeypatch):
    m, _ = market(mpec.templates)
    model = mpec.Model(m, parameters=[m.size], moments={"x": m.x}, checks=[m.small])
    read, lowered = Compiled._read, []
    monkeypatch.setattr(Compiled, "_read", lambda x: (lowered.extend(x.constraints), read(x)))
    mpec.solve(model)
    mpec.Baseline(model).run(mpec.Change(scale={"size": 1.1}))
    m.least, m.size["a"] = 0.25, 2.5
    m.x["a"].setub(9)
    estimate = mpec.estimate(model, {"x.a": 1.5, "x.b": 2.5})
    assert estimate.parameters["estimate"].tolist() == pytest.approx([1.5, 2.5])
    assert mpec.audit_solution(model).passed
    assert [each.name for each in lowered] == ["law[a]", "law[b]", "small"]

    copy = cloudpickle.loads(cloudpickle.dumps(model))
    copy.pyomo.half.set_value(1.0)
    assert rows_of(System(copy)) == pytest.approx([-2, -4])
    assert rows_of(System(model)) == pytest.approx([-0.5, -1.5])


def test_a_template_that_reads_the_wrong_one_of_equal_params_is_refused(monkeypatch):
    item = Tracer.item
    monkeypatch.setattr(
        Tracer,
        "item",
        lambda self, owner, key: item(self, owner, "a" if owner.name == "size" else key),
    )
    system = System(market(mpec.templates)[1])
    with pytest.raises(Disagreement, match="twice"):
        system.select(values={"size.b": 3})


def test_no_system_can_be_changed():
    system = System(market()[1])
    copy = cloudpickle.loads(cloudpickle.dumps(system))
    for each in (system, copy, system.select(values={"least": 1.75}), system.holding([])):
        with pytest.raises(AttributeError, match="Make a selection"):
            each.free = ["least"]
