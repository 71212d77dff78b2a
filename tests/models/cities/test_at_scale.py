"""The ways in which a large cities model is solved, on a small one that NumPy can check."""

import numpy as np
import pandas as pd
import pytest

import mpec
from benchmarks.speed import large, ours
from benchmarks.speed.problems import few_parameters
from mpec.algebra import lower
from mpec.equilibrium.linearisation import Linearisation, MatrixFree
from mpec.equilibrium.system import System
from mpec.models.cities import build
from tests.models.cities import reference
from tests.models.cities.economies import random_case


@pytest.fixture
def without_factors(as_if_large, monkeypatch):
    monkeypatch.setattr("mpec.solvers.iterative.LARGE_ORDER", 100)
    monkeypatch.setattr("mpec.solvers.iterative.APPROXIMATION_RANK", 6)
    monkeypatch.setattr("mpec.algebra.builder.LEAST_VIEWED", 4)
    monkeypatch.setattr("mpec.algebra.circuit.MOST_KEPT", 4)
    monkeypatch.setattr("mpec.solvers.iterative.factored", None)
    # With no states, as in an inversion, R is empty. Otherwise it is not to be had.
    empty = property(lambda x: None if len(x.system.states) else np.zeros((0, 0)))
    monkeypatch.setattr(Linearisation, "reduced", empty)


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


@pytest.fixture
def never_written_out(without_factors, monkeypatch):
    monkeypatch.setattr("mpec.equilibrium.system.MOST_ENTRIES", 1)
    monkeypatch.setattr("mpec.solvers.iterative.MOST_FACTORED", 1)


@pytest.mark.parametrize("problem", [large.inversion, large.estimate, large.counterfactual])
def test_the_work_of_a_large_country_agrees_with_numpy(never_written_out, problem):
    assert problem(45)() < 1e-5


def test_a_fit_that_leaves_a_misfit_on_a_bound_is_the_same_without_factors(request):
    problem, random = few_parameters(45), np.random.default_rng(0)
    targets = {name: value * random.lognormal(0, 0.02) for name, value in problem.targets.items()}

    def estimated():
        return mpec.estimate(
            build(ours.economy(problem.data), problem.truth | {"entry_cost": 3.6}),
            targets,
            covariance={name: (0.02 * value) ** 2 for name, value in targets.items()},
            weights="optimal",
            fixed=[name for name in problem.truth if name not in large.ESTIMATED],
            bounds={"entry_cost": (3.5, None)},
        ).parameters[["estimate", "std_error"]]

    expected = estimated()
    assert expected.loc["entry_cost", "estimate"] == pytest.approx(3.5)
    request.getfixturevalue("never_written_out")
    np.testing.assert_allclose(estimated(), expected, rtol=1e-6)


def test_the_leading_modes_and_their_derivatives_need_no_reduced_jacobian(request):
    case = random_case(3, 45, world=True, varied=True)
    mpec.solve(model := build(case.economy, case.values))

    def described(kind):
        system = System(model, ["trade_cost", "congestion"])
        linear = kind(system, system.present_point())
        moves, modes = linear.sensitivity(), linear.modes[:2]
        floor = (modes[0].eigenvalue + modes[1].eigenvalue).real / 2
        assert len(linear.modes_above(floor)) == 1 and not linear.modes_above(floor + 1)
        weights = linear.solve_transposed(linear.gradient(modes[0]))
        curvature = linear.curvature(modes[0], moves)
        return [mode.eigenvalue for mode in modes], moves, weights, curvature

    expected = described(Linearisation)
    request.getfixturevalue("never_written_out")
    for found, due, error in zip(
        described(MatrixFree), expected, [1e-8, 1e-8, 1e-6, 1e-3], strict=True
    ):
        np.testing.assert_allclose(found, due, atol=error * np.abs(due).max())


def test_past_the_limit_it_refuses_what_needs_the_jacobian_written_out(as_if_large, monkeypatch):
    case = random_case(0, 20)
    mpec.solve(model := build(case.economy, case.values))
    entries = System(model).rows.kernel.structure.filled
    monkeypatch.setattr("mpec.equilibrium.system.MOST_ENTRIES", entries / 4)
    monkeypatch.setattr("mpec.equilibrium.system.MOST_PARAMETERS", 1)
    with pytest.raises(mpec.InputError, match=r"an estimate with \d+ .* as many places.*Inversion"):
        mpec.estimate(model, {"stay_rate": 0.9})
    others = [name for name in model.parameters if name != "migration_cost"]
    with pytest.raises(mpec.InputError, match=r"too large for the method 'ipopt'"):
        mpec.estimate(model, {"stay_rate": 0.9}, fixed=others, method="ipopt")
    monkeypatch.setattr("mpec.estimation.estimator.MOST_CELLS", 19)
    table = mpec.Poisson(model.pyomo.population, dict.fromkeys(model.pyomo.cities, 1))
    with pytest.raises(mpec.InputError, match=r"likelihoods with 20 cells.* farthest pairs"):
        mpec.estimate(model, likelihood=table, fixed=others)
    covariance = pd.DataFrame(np.eye(2), *2 * [["trade_cost", "congestion"]])
    with pytest.raises(mpec.InputError, match=r"experiments with 2 parameters.* can have 1"):
        mpec.Baseline(model, covariance=covariance)
    audit = mpec.audit_solution(model, deep=True)
    verdicts = {finding.name: finding.passed for finding in audit.findings}
    assert audit.passed and verdicts["reach"] and verdicts["numerics"] is None
    assert [finding.passed for finding in mpec.audit_structure(model).findings][-1] is None


def test_too_much_data_is_refused_before_the_model_is_lowered(monkeypatch):
    case = random_case(0, 20)
    model = build(case.economy, case.values)
    monkeypatch.setattr("mpec.equilibrium.system.MOST_DATA", (3 * 20**2 + 2 * 20) / 4)
    monkeypatch.setattr("mpec.equilibrium.system._Statement", None)
    audits = mpec.audit_structure, lambda x: mpec.audit_solution(x, deep=True)
    for job in (mpec.solve, mpec.Baseline, lambda x: mpec.estimate(x, {"stay_rate": 0.9}), *audits):
        with pytest.raises(mpec.InputError, match=r"Arrays .* 50% as many places .* Merge"):
            job(model)


def test_a_start_that_leads_congestion_to_infinity_gets_a_second_try(caplog):
    problem = few_parameters(279, seed=15)
    with caplog.at_level("INFO", "mpec"):
        assert problem.error(ours.estimate(problem)) < 1e-6
    assert "Trying again with congestion back" in caplog.text
