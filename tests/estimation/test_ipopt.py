"""Ipopt's problem has the right derivatives, and Ipopt can finish it unaided."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import mpec
from mpec.equilibrium.linearisation import Linearisation
from mpec.equilibrium.solve import find_equilibrium, starting_point
from mpec.estimation.estimator import bounded_system, estimated
from mpec.estimation.ipopt import _Program, confirmation
from mpec.estimation.iterate import Iterate, Problem
from mpec.estimation.objective import Objective
from mpec.models.cities import build
from tests.estimation.models import market, prices, tipping
from tests.models.cities.economies import random_case


@pytest.fixture
def unaided(monkeypatch):
    monkeypatch.setattr("mpec.estimation.search.levenberg_marquardt", lambda iterate: iter(()))
    monkeypatch.setattr("mpec.estimation.search.polish", lambda iterate: (iterate, 0))


@pytest.mark.usefixtures("unaided")
def test_ipopt_alone_recovers_nearby_parameters():
    result = mpec.estimate(market(), prices(2, 1.4))
    assert result.parameters["estimate"].tolist() == pytest.approx([2, 1.4], rel=1e-5)
    assert result.optimality.iterations > 0


@pytest.mark.usefixtures("unaided")
def test_ipopt_alone_holds_an_eigenvalue_at_its_bound():
    result = mpec.estimate(tipping(-3, push=0.5), {"x": -0.3})
    assert result["x"] == pytest.approx(-math.acosh(math.sqrt(2 / 0.95)), rel=1e-6)
    assert result.optimality.iterations > 0


def test_the_derivatives_of_the_cities_problem_match_finite_differences():
    case, random = random_case(3, 12), np.random.default_rng(0)
    model = build(case.economy, case.values)
    system = bounded_system(model, estimated(model), {})
    names = [name for name in model.moments if not name.startswith("inflow")]
    weights = np.cov(random.normal(size=(len(names), 50)))
    objective = Objective(system, dict.fromkeys(names, 0.5), weights)
    start = Iterate(
        Problem(objective, eigenvalue_bound=0.1),
        find_equilibrium(system, starting_point(system)).point,
    )
    program, point = _Program(start), start.point
    assert start.modes
    way = random.normal(size=len(point))
    multipliers = np.append(random.normal(size=len(program.rows)), np.zeros(len(start.modes)))

    def slope(function):
        return (function(point + 1e-6 * way) - function(point - 1e-6 * way)) / 2e-6

    def lagrangian_gradient(at):
        return 0.7 * program.gradient(at) + multipliers @ program.jacobian(at)

    hessian = program.hessian(point, 0.7, multipliers)
    assert program.gradient(point) @ way == pytest.approx(slope(program.objective), rel=1e-6)
    assert program.jacobian(point) @ way == pytest.approx(slope(program.constraints), abs=1e-6)
    assert hessian @ way == pytest.approx(slope(lagrangian_gradient), rel=1e-5, abs=1e-4)
    assert not hessian.toarray()[program.hessian_pattern.toarray() == 0].any()


def test_an_optimum_is_confirmed_without_the_whole_problem(monkeypatch):
    monkeypatch.setattr("mpec.estimation.search.run_ipopt", None)
    result = mpec.estimate(market(), prices(2, 1.4))
    assert result.optimality.solved and result.optimality.iterations == 0


@pytest.mark.parametrize("columns", ["parameters", "unknowns"])
def test_a_point_beside_the_optimum_is_not_confirmed(columns):
    optimum = mpec.estimate(market(), prices(2, 1.4)).local
    assert confirmation(optimum)
    move = 1e-5 * optimum.tangents[:, 0]
    if columns == "unknowns":
        move[optimum.system.parameters] = 0
    assert not confirmation(Iterate(optimum.problem, optimum.point + move))


def test_the_cities_are_estimated_on_few_factorisations(monkeypatch):
    case, made = random_case(3, 45), []
    model = build(case.economy, case.values)
    mpec.solve(model)
    names = [name for name in model.parameters if name.startswith("barrier.")]
    targets = {k: pyo.value(v) for k, v in model.moments.items() if k.startswith("inflow_rate.")}
    truth, fixed = model.parameter_values(), [k for k in model.parameters if k not in names]
    original = Linearisation.__init__
    monkeypatch.setattr(Linearisation, "__init__", lambda *x: made.append(1) or original(*x))
    start = {name: 1.1 * truth[name] for name in names}
    result = mpec.estimate(model, targets, weights="relative", start=start, fixed=fixed, free=names)
    assert result.parameter_values == pytest.approx(truth, rel=1e-7)
    assert len(made) <= 6
