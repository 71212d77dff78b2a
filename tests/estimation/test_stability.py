"""An estimate's equilibrium is stable, and is the one that the law of motion reaches."""

import math
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import mpec
from mpec.equilibrium.dynamics import approach, reach, weakly_coupled_rest
from mpec.equilibrium.linearisation import Linearisation
from mpec.equilibrium.system import System
from tests.estimation.models import tipping


def destination(start, push):
    path = solve_ivp(lambda t, x: push + 2 * np.tanh(x) - x, (0, 2000), [start], rtol=1e-10)
    return path.y[0, -1]


def test_a_stable_reached_truth_is_recovered_and_nothing_binds():
    result = mpec.estimate(tipping(start=-3, push=-1), {"x": destination(-3, 0.2)})
    assert result["push"] == pytest.approx(0.2, rel=1e-6)
    assert result.stable
    assert not result.stability_binds


@pytest.mark.parametrize("margin", [0.3, 0.05, 0.005])
def test_an_unstable_best_fit_is_held_at_the_margin(margin):
    result = mpec.estimate(tipping(-3, -1), {"x": -0.3}, stability_margin=margin)
    edge = -math.acosh(math.sqrt(2 / (1 - margin)))
    assert result["x"] == pytest.approx(edge, rel=1e-6)
    assert result.stability.eigenvalue == pytest.approx(1 - margin, abs=1e-6)
    assert result.stability_binds
    assert "Stability binds" in result.binding[0]


def test_opting_out_gives_the_unstable_fit_and_says_so():
    result = mpec.estimate(tipping(-3, -1), {"x": -0.3}, require_stable=False)
    assert result["x"] == pytest.approx(-0.3)
    assert result.stable is False
    assert result.stability.eigenvalue == pytest.approx(2 / math.cosh(0.3) ** 2)


def test_the_estimate_stops_short_of_where_the_start_would_tip_the_other_way():
    # From 0.3 the motion rises only if push + 2 tanh(0.3) − 0.3 is positive.
    result = mpec.estimate(tipping(start=0.3, push=1), {"push": -0.45, "x": 1.25})
    edge = 0.3 - 2 * math.tanh(0.3)
    assert edge < result["push"] < edge + 0.06
    assert result["x"] == pytest.approx(destination(0.3, result["push"]), rel=1e-6)
    assert result.stability_binds
    assert [sentence[:11] for sentence in result.binding] == ["Reach binds"]


@pytest.mark.parametrize("push", [0.8, 1.5, 4.0])
def test_the_estimate_stops_short_of_where_another_equilibrium_would_block_the_way(push):
    # A low equilibrium appears, in the way from −3, once push falls below this fold.
    fold = math.sqrt(2) - math.acosh(math.sqrt(2))
    result = mpec.estimate(tipping(start=-3, push=push), {"x": 2.0})
    # The motion passes the fold at the speed push − fold, with 3.5 still to go.
    assert result["push"] - fold == pytest.approx(0.04 * 3.55, rel=0.03)
    assert result["x"] == pytest.approx(destination(-3, result["push"]), rel=1e-6)
    assert result.stability_binds


def test_two_modes_can_be_held_at_once():
    m = pyo.ConcreteModel()
    m.push, m.x = pyo.Var([0, 1], initialize=-1), pyo.Var([0, 1], initialize=-3)
    m.drift = pyo.Constraint(
        [0, 1], rule=lambda m, i: m.x[i] == m.push[i] + (2 + i) * pyo.tanh(m.x[i])
    )
    motion = mpec.LawOfMotion(m.x, m.drift)
    model = mpec.Model(m, parameters=[m.push], moments={"x": m.x}, motion=motion)
    result = mpec.estimate(model, {"x": {0: -0.3, 1: -0.5}})
    edges = [-math.acosh(math.sqrt(pull / 0.95)) for pull in (2, 3)]
    assert result["x"].to_numpy() == pytest.approx(edges, rel=1e-6)


def test_a_spiral_is_held_inside_its_hopf_bifurcation():
    m = pyo.ConcreteModel()
    m.gain, m.x = pyo.Var(initialize=0.0), pyo.Var([0, 1], initialize=0.3)
    m.drift = pyo.Constraint(
        [0, 1], rule=lambda m, i: m.x[i] == m.gain * pyo.tanh(m.x[i]) + (1 - 2 * i) * m.x[1 - i]
    )
    motion = mpec.LawOfMotion(m.x, m.drift)
    model = mpec.Model(m, parameters=[m.gain], moments={"gain": m.gain}, motion=motion)
    assert mpec.estimate(model, {"gain": 1.5})["gain"] == pytest.approx(0.95)


def test_the_gradient_of_the_convergence_rate_is_near_its_finite_difference(monkeypatch):
    monkeypatch.setattr("mpec.equilibrium.dynamics.PATH_TOLERANCE", 1e-8)
    m = pyo.ConcreteModel()
    m.push, m.link = pyo.Var(initialize=0.9), pyo.Var(initialize=0.2)
    m.x, m.signal = pyo.Var([0, 1], initialize={0: -3, 1: 1}), pyo.Var(initialize=0)
    m.sensing = pyo.Constraint(expr=m.signal == pyo.tanh(m.x[0]))
    goals = {0: m.push + 2 * m.signal + m.link * m.x[1], 1: 0.5 * m.signal}
    m.drift = pyo.Constraint([0, 1], rule=lambda m, i: m.x[i] == goals[i])
    model = mpec.Model(m, parameters=[m.push, m.link], motion=mpec.LawOfMotion(m.x, m.drift))
    system = System(model, ["push", "link"])

    def approached(shift):
        guess = system.present_point()
        guess[system.parameters] += shift
        point = reach(system, guess).point
        return approach(system, point, near=0.01, stalled=0), Linearisation(system, point)

    found, linear = approached(0)
    differences = [
        (approached(h)[0].rate - approached(-h)[0].rate) / 0.02 for h in 0.01 * np.eye(2)
    ]
    assert found.gradient(linear.sensitivity()[system.states]) == pytest.approx(
        differences, rel=0.03
    )


@pytest.mark.parametrize("share", [0.65, 0.75, 0.9])
def test_a_truth_reached_slowly_from_near_a_knife_edge_is_recovered(share):
    m = pyo.ConcreteModel()
    m.pull, m.x = pyo.Var(initialize=3), pyo.Var(initialize=0.52)
    m.choice = pyo.Constraint(expr=m.x == 1 / (1 + pyo.exp(-m.pull * (2 * m.x - 1))))
    model = mpec.Model(
        m, parameters=[m.pull], moments={"x": m.x}, motion=mpec.LawOfMotion(m.x, m.choice)
    )
    result = mpec.estimate(model, {"x": share})
    assert result["pull"] == pytest.approx(math.log(share / (1 - share)) / (2 * share - 1))


def test_an_eigenvalue_with_no_gradient_ends_in_a_verdict_and_not_a_crash(monkeypatch):
    monkeypatch.setattr(Linearisation, "gradient", lambda self, mode: np.full(2, np.nan))
    with pytest.raises(mpec.SolveError, match="Ipopt found no optimum"):
        mpec.estimate(tipping(-3, -1), {"x": -0.3})


@pytest.mark.parametrize("turn", [0.2, -1.5], ids=["real", "complex"])
def test_the_curvature_of_an_eigenvalue_is_its_second_difference(turn):
    m = pyo.ConcreteModel()
    m.gain, m.push = pyo.Var(initialize=0.6), pyo.Var(initialize=0.3)
    m.x, m.signal = pyo.Var([0, 1], initialize=0.1), pyo.Var(initialize=0)
    m.sensing = pyo.Constraint(expr=m.signal + m.signal**3 == m.gain * m.x[0])
    goals = {0: m.push + m.signal + turn * pyo.sin(m.x[1]), 1: pyo.tanh(m.x[0] * m.gain + m.push)}
    m.drift = pyo.Constraint([0, 1], rule=lambda m, i: m.x[i] == goals[i])
    model = mpec.Model(m, parameters=[m.gain, m.push], motion=mpec.LawOfMotion(m.x, m.drift))
    system = System(model, ["gain", "push"])
    point = reach(system, system.present_point()).point
    linear = Linearisation(system, point)
    moves, mode = linear.sensitivity(), linear.modes[0]

    def eigenvalue(shift):
        return Linearisation(system, point + moves @ shift).modes[0].eigenvalue.real

    def second_difference(a, b):
        return eigenvalue(a + b) - eigenvalue(a - b) - eigenvalue(b - a) + eigenvalue(-a - b)

    steps = 1e-4 * np.eye(2)
    due = np.array([[second_difference(a, b) for a in steps] for b in steps]) / 4e-8
    assert bool(mode.eigenvalue.imag) == (turn < 0)
    assert linear.curvature(mode, moves) == pytest.approx(due, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("seed", [2, 9, 11, 20])
def test_an_estimate_held_back_by_reach_is_a_local_optimum_to_scipy(seed):
    # Three coupled tipping points. With the seeds 11 and 20 the motion is slow in two places.
    random = np.random.default_rng(seed)
    pulls = np.diag(random.uniform(1.3, 2.5, 3)) + 0.25 * random.normal(size=(3, 3))
    start, ends, pushes = (random.uniform(*limits, 3) for limits in [(-3, 1), (1, 2.5), (-1, 0.3)])
    m = pyo.ConcreteModel()
    m.push, m.gain = pyo.Var(range(3), initialize=2), pyo.Var(initialize=0)
    m.x = pyo.Var(range(3), initialize=dict(enumerate(start)))

    @m.Constraint(range(3))
    def drift(m, i):
        pull = sum(float(pulls[i, j]) * pyo.tanh(m.x[j]) for j in range(3))
        return m.x[i] == m.push[i] + pyo.exp(m.gain) * pull

    moments, motion = {"x": m.x, "push": m.push, "gain": 3 * m.gain}, mpec.LawOfMotion(m.x, m.drift)
    model = mpec.Model(m, parameters=[m.push, m.gain], moments=moments, motion=motion)
    targets = {"x": dict(enumerate(ends)), "push": dict(enumerate(pushes)), "gain": 0}
    result = mpec.estimate(model, targets)
    found = result.parameters["estimate"].to_numpy()

    @cache
    def followed(*values):
        def velocity(time, x):
            return (np.array(values[:3]) + np.exp(values[3]) * (pulls @ np.tanh(x)).T).T - x

        times = np.append(np.linspace(0, 60, 3000), 600)
        path = solve_ivp(velocity, (0, 600), start, "LSODA", times, rtol=1e-11, atol=1e-11).y
        goal = path[:, -1]
        sizes = np.maximum(np.abs(goal), np.abs(start))[:, None]
        offsets = (path - goal[:, None]) / sizes
        away = np.abs(offsets).max(axis=0) > 0.01
        speeds = np.linalg.norm(velocity(0, path) / sizes, axis=0)
        rates = np.where(away, speeds / np.maximum(np.linalg.norm(offsets, axis=0), 1e-9), 1)
        misfit = (
            np.sum((goal - ends) ** 2) + np.sum((values[:3] - pushes) ** 2) + 9 * values[3] ** 2
        )
        return misfit, rates[:-1].reshape(30, -1).min(axis=1)

    misfit, rates = followed(*found)
    assert result.binding[0].startswith("Reach binds")
    assert misfit == pytest.approx(result.objective, rel=1e-6)
    assert rates.min() == pytest.approx(0.04, rel=0.03)
    best = minimize(
        lambda values: followed(*values)[0],
        found,
        method="SLSQP",
        bounds=np.c_[found - 0.01, found + 0.01],
        constraints={"type": "ineq", "fun": lambda values: followed(*values)[1] - rates.min()},
        options={"eps": 1e-6},
    )
    assert best.success
    assert best.fun == pytest.approx(misfit, rel=1e-3)


def test_a_search_starts_again_if_the_motion_misses_the_equilibrium_that_it_presumed(monkeypatch):
    """The state has an equilibrium just ahead of it, which the first step jumps over."""
    monkeypatch.setattr("mpec.equilibrium.dynamics.FEWEST_STATES", 1)
    m = pyo.ConcreteModel()
    m.a, m.x = pyo.Var(initialize=0.8, bounds=(0.5, 1)), pyo.Var(initialize=0)
    m.law = pyo.Constraint(expr=m.x == m.a * (1 - pyo.exp(-(((m.x - 0.3) / 0.1) ** 2))))
    model = mpec.Model(m, parameters=[m.a], moments={"x": m.x}, motion=mpec.LawOfMotion(m.x, m.law))
    system = System(model)
    assert weakly_coupled_rest(system, system.present_point()).point == pytest.approx([0.8])
    result = mpec.estimate(model, {"x": 0.235})
    assert result["a"] == pytest.approx(0.235 / (1 - np.exp(-(0.65**2))))
