"""An experiment never passes a fold or a loss of stability in silence."""

from collections import Counter

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import mpec
from mpec import Change
from mpec.equilibrium.linearisation import Linearisation
from tests.estimation.models import tipping
from tests.experiments import short_steps


def low_branch(pull=2.0, push=-1.0):
    mpec.solve(model := tipping(-5, push, pull))
    return mpec.Baseline(model)


def fold(pull=2.0):
    """The state and the push at which the low branch ends."""
    x = -np.arccosh(np.sqrt(pull))
    return x, x - pull * np.tanh(x)


def high(push):
    return brentq(lambda x: push + 2 * np.tanh(x) - x, 1, 20)


@settings(max_examples=25)
@given(st.floats(1.02, 5), st.floats(0.001, 30))
def test_a_fold_is_found_however_far_beyond_it_the_change_goes(pull, beyond):
    edge = fold(pull)[1]
    with pytest.raises(mpec.SolveError, match="ends at a fold, where x would jump") as caught:
        low_branch(pull).run(Change(set={"push": edge + beyond}))
    result = caught.value.result
    assert result.status == "fold"
    assert result.completed == pytest.approx((edge + 1) / (edge + beyond + 1), abs=1e-4)
    assert result.totals.empty


def test_a_steep_branch_with_no_fold_is_followed():
    result = low_branch(pull=0.999).run(Change(set={"push": 1}))
    assert result["x"] == pytest.approx(-result.totals.loc["x", "baseline"])


def test_it_stays_on_its_branch_where_the_motion_from_the_start_would_not():
    mpec.solve(model := tipping(0.1, push=-1))
    result = mpec.Baseline(model).run(Change(set={"push": 0.4}))
    assert result["x"] < fold()[0]
    assert result.audit.passed
    assert "does not lead here from its start" in str(result.audit)


def test_a_jump_is_made_on_request_and_told_and_is_not_undone():
    mpec.solve(model := tipping(-5, push=0))
    result = mpec.Baseline(model).run(Change(set={"push": 1}), jump=True)
    assert result["x"] == pytest.approx(high(1))
    assert result.jumped
    assert "branch" in [each.name for each in result.audit.cautions]
    assert f"{fold()[1]:.1%} of the way there" in result.notes[0]
    result.load(model)
    assert mpec.Baseline(model).run(Change(set={"push": 0}))["x"] == pytest.approx(high(0))


def test_a_sweep_has_no_numbers_beyond_the_fold():
    swept = low_branch().sweep("push", [-2, 0, 0.5, 0.6, 1])
    assert swept.table["status"].tolist() == ["converged"] * 3 + ["fold"] * 2
    assert swept.table["x"].isna().tolist() == [False] * 3 + [True] * 2
    assert "On the way to push = 0.6: " in swept.notes[0]
    jumping = low_branch().sweep("push", [0, 0.6, 1], jump=True).table
    assert jumping["jumped"].tolist() == [False, True, True]
    assert jumping["x"].tolist()[1:] == pytest.approx([high(0.6), high(1)])


def test_a_decomposition_names_the_causes_that_meet_the_fold():
    causes = {name: Change(add={"push": 1}) for name in ("a", "b")}
    with pytest.raises(mpec.SolveError, match=r"With a, b at work: .* a fold"):
        low_branch().decompose(causes)


def test_an_optimum_that_lies_beyond_the_fold_is_not_claimed():
    best = low_branch().optimise("x", {"push": (-2, 2)})
    assert best.changed.loc["push", "value"] == pytest.approx(fold()[1], abs=1e-4)
    assert "no optimum, but the best within reach" in best.notes[0]
    assert best.optimality is None
    assert "optimum" in [each.name for each in best.audit.cautions]
    near = low_branch().optimise("x", {"push": (-2, 0)})
    assert not {"branch", "optimum"} & {each.name for each in near.audit.cautions}


def symmetric(pull):
    m = pyo.ConcreteModel()
    m.pull, m.x = pyo.Var(initialize=pull), pyo.Var(initialize=0)
    m.drift = pyo.Constraint(expr=m.x == m.pull * pyo.tanh(m.x))
    return mpec.Model(m, parameters=[m.pull], motion=mpec.LawOfMotion(m.x, m.drift))


def test_a_loss_of_stability_is_found_although_the_branch_goes_on():
    change = Change(set={"pull": 2})
    with pytest.raises(mpec.SolveError, match="loses stability") as caught:
        mpec.Baseline(symmetric(0.5)).run(change)
    assert caught.value.result.completed == pytest.approx(1 / 3, abs=3e-3)
    assert abs(mpec.Baseline(symmetric(0.5)).run(change, jump=True)["x"]) == pytest.approx(high(0))
    assert mpec.Baseline(symmetric(0.5), require_stable=False).run(change).stable is False
    with pytest.raises(mpec.InputError, match="The baseline is unstable"):
        mpec.Baseline(symmetric(2))


def capped():
    m = pyo.ConcreteModel()
    m.a, m.x = pyo.Var(initialize=1), pyo.Var(initialize=1, bounds=(0, None))
    m.equal, m.cap = pyo.Constraint(expr=m.x == m.a), pyo.Constraint(expr=m.x <= 2)
    return mpec.Baseline(mpec.Model(m, parameters=[m.a]))


@pytest.mark.parametrize(
    ("value", "message"), [(-1, r"50.0% .* x meets its bound"), (3, "'cap' is off by 1")]
)
def test_a_bound_or_an_inequality_is_named(value, message):
    with pytest.raises(mpec.SolveError, match=message):
        capped().run(Change(set={"a": value}))


def test_random_shocks_end_where_very_short_steps_do():
    verdicts = Counter(verdict for seed in range(20) for verdict in short_steps.with_folds(seed))
    assert verdicts["the same end"] > 20 and verdicts["a fold, found"] > 5
    assert not verdicts.keys() & {"another branch", "a false stop"}


def test_a_curved_branch_is_told_from_its_near_neighbours():
    assert {short_steps.with_neighbours(seed) for seed in range(25)} == {"the same end"}


@pytest.mark.parametrize("places", [1, 2])
def test_a_branch_that_is_unstable_only_on_the_way_is_not_followed_through(places):
    # Nothing moves, and with two places the determinant keeps its sign throughout.
    m = pyo.ConcreteModel()
    m.cost, m.x = pyo.Param(initialize=0.0, mutable=True), pyo.Var(range(places), initialize=0)
    pull = 1.3 - 4 * (m.cost - 0.5) ** 2
    m.law = pyo.Constraint(range(places), rule=lambda m, i: m.x[i] == pull * pyo.tanh(m.x[i]))
    baseline = mpec.Baseline(mpec.Model(m, motion=mpec.LawOfMotion(m.x, m.law)))
    with pytest.raises(mpec.SolveError, match="loses stability") as caught:
        baseline.run(Change(set={"cost": 1}))
    assert caught.value.result.completed == pytest.approx(0.5 - np.sqrt(0.3 / 4), abs=3e-3)


def test_a_smooth_change_takes_one_step_and_linearises_only_its_end(monkeypatch):
    baseline, made = low_branch(pull=0.5), []
    baseline.run(Change(set={"push": -1.01}))
    make = Linearisation.__init__
    monkeypatch.setattr(Linearisation, "__init__", lambda *x: made.append(1) or make(*x))
    monkeypatch.setattr("mpec.audit.solution.unreached", lambda *_: "")
    x = baseline.run(Change(set={"push": -0.7}))["x"]
    assert x == pytest.approx(-0.7 + 0.5 * np.tanh(x), abs=1e-12)
    assert len(made) == 1


@pytest.mark.parametrize("domain", [pyo.UnitInterval, pyo.Reals])
@pytest.mark.parametrize("size", [1e-2, 1e-4])
def test_a_village_does_not_tip_unseen_beside_regions_that_move(domain, size):
    m, start = pyo.ConcreteModel(), dict(enumerate([size / 5, 0.5, 0.5]))
    m.appeal = pyo.Param(range(3), initialize=start, mutable=True)
    m.share = pyo.Var(range(3), within=domain, initialize=start)
    # The village's log share less this spillover falls at its size, so its low branch ends.
    pulls = [m.appeal[0] * pyo.exp(1 / (1 + (size / m.share[0]) ** 8)), m.appeal[1], m.appeal[2]]
    m.choice = pyo.Constraint(range(3), rule=lambda m, i: m.share[i] == pulls[i] / sum(pulls))
    mpec.solve(model := mpec.Model(m))
    baseline = mpec.Baseline(model)
    for village, region in [(5.75, 1.3), (9.2, 1.3), (12, 2)]:
        with pytest.raises(mpec.SolveError) as caught:
            baseline.run(Change(scale={"appeal": {0: village, 1: region}}))
        assert caught.value.result["share"][0] < size
        assert domain is pyo.Reals or "at a fold, where share.0" in str(caught.value)
