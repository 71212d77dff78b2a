"""The ways in which a large cities model is solved, on a small one that NumPy can check."""

import numpy as np
import pytest

import mpec
from benchmarks.speed import ours
from benchmarks.speed.problems import few_parameters
from mpec.algebra import lower
from mpec.equilibrium.system import System
from mpec.models.cities import build
from tests.models.cities import reference
from tests.models.cities.economies import random_case


@pytest.fixture
def without_factors(as_if_large, monkeypatch):
    monkeypatch.setattr("mpec.solvers.iterative.LARGE_ORDER", 100)
    monkeypatch.setattr("mpec.solvers.iterative.APPROXIMATION_RANK", 6)
    for dense in ("mpec.solvers.iterative.factored", "mpec.equilibrium.linearisation.Factor"):
        monkeypatch.setattr(dense, None)


@pytest.mark.parametrize("way", ["as_if_large", "without_factors"])
@pytest.mark.parametrize("world", [False, True])
def test_the_equilibrium_and_its_stability(way, world, request):
    request.getfixturevalue(way)
    case = random_case(3, 45, world, varied=True)
    solution = mpec.solve(build(case.economy, case.values))
    state = reference.solve(case.data, case.parameters)
    for name in ("population", "wage", "price_n", "price_t", "stay_rate"):
        np.testing.assert_allclose(solution[name], getattr(state, name), rtol=1e-9, err_msg=name)
    expected = reference.leading_eigenvalue(case.data, state)
    assert solution.stability.eigenvalue == pytest.approx(expected, abs=1e-3)


def test_a_collapse_into_one_city_ends_in_the_same_one_without_factors(request):
    case = random_case(1, 45, world=True)
    values = case.values | {"taste_scale": 0.008, "migration_cost": 0.02, "congestion": 0.02}
    expected = mpec.solve(build(case.economy, values))["population"]
    assert expected.max() > 0.5
    request.getfixturevalue("without_factors")
    np.testing.assert_allclose(mpec.solve(build(case.economy, values))["population"], expected)


def test_derivatives_by_blocks_against_differences(as_if_large):
    case, random = random_case(3, 20, world=True, varied=True), np.random.default_rng(0)
    model = build(case.economy, case.values)
    system = System(model, list(model.parameters))
    point = system.present_point() + random.uniform(0, 0.01, len(system.leaves))
    at, move = system.at(point), random.normal(size=len(point))
    weights = random.normal(size=len(at.values))
    ahead, behind = system.at(point + 1e-6 * move), system.at(point - 1e-6 * move)
    assert len(at.slopes.blocks) >= 4
    np.testing.assert_allclose(at.jacobian @ move, (ahead.values - behind.values) / 2e-6, 1e-5)
    bend = weights @ (ahead.jacobian - behind.jacobian) / 2e-6
    np.testing.assert_allclose(at.hessian(weights) @ move, bend, rtol=1e-4, atol=1e-6)


def test_too_many_exporters_fail_the_check_of_their_origin():
    case = random_case(0, 5, world=True)
    mpec.solve(model := build(case.economy, case.values | {"fixed_cost": 0.9}))
    checks = list(model.pyomo.interior_cutoff_t.values())
    assert not lower([], checks).kernel.at(np.empty(0)).values.any()
    model.set_parameters({"fixed_cost": 1e-3})
    assert (lower([], checks).kernel.at(np.empty(0)).values > 1).all()


def test_past_the_limit_it_solves_and_says_what_else_would_fit(as_if_large, monkeypatch):
    case = random_case(0, 20)
    mpec.solve(model := build(case.economy, case.values))
    entries = System(model).rows.kernel.structure.filled
    monkeypatch.setattr("mpec.equilibrium.system.MOST_ENTRIES", entries / 4)
    with pytest.raises(mpec.InputError, match=r"too large for estimation.* as many places"):
        mpec.estimate(model, {"stay_rate": 0.9})
    with pytest.raises(mpec.InputError, match=r"too large for experiments.*50% as many places"):
        mpec.Baseline(model)
    audit = mpec.audit_solution(model, deep=True)
    verdicts = {finding.name: finding.passed for finding in audit.findings}
    assert audit.passed and verdicts["reach"] and verdicts["numerics"] is None
    assert [finding.passed for finding in mpec.audit_structure(model).findings][-1] is None


def test_a_start_that_leads_congestion_to_infinity_gets_a_second_try(caplog):
    problem = few_parameters(279, seed=15)
    with caplog.at_level("INFO", "mpec"):
        assert problem.error(ours.estimate(problem)) < 1e-6
    assert "Trying again with congestion back" in caplog.text
