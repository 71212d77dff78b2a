"""The dynamic model against a solver that shares no code with it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mpec
from mpec.equilibrium.solution import conclude
from mpec.equilibrium.system import System
from mpec.models.dynamics import economy
from mpec.solvers import banded, linear
from tests.models.dynamics.simulation import SHIPPED, STARTER, TRUTH, Country, files

SMALL = Country(("a", "b", "c"), 12)


def wide(table, column):
    return table.pivot(index="period", columns="region", values=column).to_numpy()


def shocked(country, table):
    """The reference economy after a `table` of factors on productivity."""
    factors = table.reindex(index=range(country.horizon + 1), columns=country.ids).fillna(1)
    return country.economy(factors.to_numpy())


def welfare_pct(economy, before, after):
    """The consumption equivalent, by wages and the share who stay, with no use of the values."""
    staying = [np.diagonal(path.moving, axis1=1, axis2=2) for path in (before, after)]
    gains = np.log(after.real_wage / before.real_wage)
    gains -= np.log(staying[1] / staying[0]) / economy.migration_elasticity
    weights = (1 - economy.discount) * economy.discount ** np.arange(len(gains))
    weights[-1] /= 1 - economy.discount
    return 100 * np.expm1(weights @ gains)


def test_the_shipped_economy_and_its_shock_follow_the_reference():
    model, table = economy(*SHIPPED.tables, 100, 0.9), SHIPPED.shock("R03", 5, 0.8)
    mpec.solve(model, TRUTH)
    m, reference = model.pyomo, shocked(SHIPPED, table)
    outcomes = {"population": m.population, "real_wage": m.real_wage, "welfare": m.welfare}
    result = mpec.Baseline(model, outcomes).run(mpec.Change(scale={"productivity": table}))
    paths, after = result.tidy("population", "real_wage"), reference.solve()
    for name in ("population", "real_wage"):
        assert np.allclose(wide(paths, f"{name}_baseline"), getattr(SHIPPED.path, name), 1e-8, 0)
        assert np.allclose(wide(paths, name), getattr(after, name), 1e-8, 0)
    due = welfare_pct(reference, SHIPPED.path, after)
    assert np.allclose(result.tidy("welfare")["welfare_pct"], due, 0, 1e-7)

    longer = Country(SHIPPED.ids, 200)
    reference = shocked(longer, longer.shock("R03", 5, 0.8))
    later = reference.solve()
    assert np.allclose(after.population[:51], later.population[:51], 1e-8, 0)
    assert np.allclose(after.population, later.population[:101], 3e-5, 0)
    assert np.allclose(due, welfare_pct(reference, longer.path, later), 0, 1e-10)


def test_a_path_is_planned_once_and_factorised_twice_in_single_precision(monkeypatch):
    kinds, country = [], Country(SHIPPED.ids[:16], 50)

    def counted(fronts, entries, kind):
        kinds.append(kind)
        return banded.Banded(fronts, entries, kind)

    monkeypatch.setattr(linear, "Banded", counted)
    banded.planned.cache_clear()
    found = mpec.solve(economy(*country.tables, 50, 0.9), TRUTH).tidy("population")
    assert np.allclose(wide(found, "population"), country.path.population, 1e-9, 0)
    assert kinds == 2 * [np.float32]
    assert banded.planned.cache_info().misses == 1


def test_a_long_path_with_no_numeraire_in_one_period_is_refused_beside_regular_factors():
    model = economy(*Country(SHIPPED.ids[:16], 50).tables, 50, 0.9)
    mpec.solve(model, TRUTH)
    m, first = model.pyomo, SHIPPED.ids[0]
    m.wage[20, first].unfix()
    m.goods[20, first].activate()
    system = System(mpec.Model(m, parameters=model.parameters.values()))
    point = system.present_point()
    nearby = system.at(point).jacobian[system.equations][:, system.unknowns]
    nearby.data *= np.random.default_rng(0).normal(1, 1e-4, nearby.nnz)
    found = conclude(system, point, near=linear.Factor(nearby, np.float32))
    assert "their Jacobian is singular" in found.message


def test_costs_may_differ_by_direction_or_close_a_route():
    regions, costs = SMALL.tables
    costs = costs * np.array([[1, 1.4, np.inf], [1, 1, 1], [1.2, 1, 1]])
    found = mpec.solve(economy(regions, costs, 12, 0.9), TRUTH).tidy("population", "value")
    due = replace(SMALL.economy(), costs=costs.to_numpy()).solve()
    assert np.allclose(wide(found, "population"), due.population, 1e-8, 0)
    assert np.allclose(wide(found, "value"), TRUTH["migration_elasticity"] * due.value, 0, 1e-8)


def test_a_rise_in_productivity_everywhere_raises_welfare_by_as_much_and_moves_nobody():
    mpec.solve(model := economy(*SMALL.tables, 12, 0.9), TRUTH)
    outcomes = {"population": model.pyomo.population, "mean": model.pyomo.mean_welfare}
    result = mpec.Baseline(model, outcomes).run(mpec.Change(scale={"productivity": 1.07}))
    assert result.totals.loc["mean", "pct"] == pytest.approx(7)
    assert np.allclose(result.tidy("population")["population_pct"], 0, atol=1e-7)


def test_the_shipped_tables_are_those_of_the_simulation():
    for path, table in files().items():
        assert path.read_text() == table.to_csv(lineterminator="\n")
    assert mpec.load_run("dynamics").settings.parameters == TRUTH


@pytest.fixture
def starter(tmp_path):
    mpec.init_run("dynamics", tmp_path)
    return tmp_path / "run.toml"


def test_from_a_distant_start_the_estimate_and_its_errors_are_those_of_the_reference(starter):
    start = {"migration_elasticity": 3, "moving_cost": 9, "distance_cost": 0}
    out = starter.with_name("out")
    run = mpec.load_run(starter, overrides={"estimation.start": start})
    estimate = mpec.estimate_run(run, out).solution
    values, errors = (estimate.parameters[column] for column in ("estimate", "std_error"))
    assert ((values - pd.Series(TRUTH)).abs() < 2 * errors).all()

    def slopes(function):
        steps = (pd.Series(step, values.index) for step in 1e-4 * np.eye(3))
        return np.array([function(values + x) - function(values - x) for x in steps]) / 2e-4

    counts = STARTER.survey(3, 20_000).to_numpy().ravel()
    scores = slopes(lambda x: np.log(STARTER.economy(**x).solve().moving[:3]).ravel())
    covariance = np.linalg.inv(scores * counts @ scores.T)
    assert np.abs(covariance @ scores @ counts / errors).max() < 1e-3
    assert np.allclose(np.sqrt(np.diag(covariance)), errors, rtol=0.05)

    def boom(x):
        economies = STARTER.economy(), shocked(STARTER, STARTER.shock("Bay", 2, 1.1).head(8))
        before, after = (replace(each, **x).solve().population for each in economies)
        return 100 * (after / before - 1).ravel()

    found, moves = mpec.run_experiment(out, "boom").tidy("population"), slopes(boom)
    width = 1.959964 * np.sqrt(np.sum(estimate.covariance.to_numpy() @ moves * moves, axis=0))
    assert np.allclose(found["population_pct"], boom(values), 0, 1e-6)
    assert np.allclose(found["population_pct_upper"], boom(values) + width, 0, 1e-5)


@pytest.mark.parametrize(
    ("file", "old", "new", "complaint"),
    [
        ("flows.csv", "\n0,Ash,Bay", "\n60,Ash,Bay", "line 3, column 'period': it is 60"),
        ("flows.csv", "\n0,Ash,Bay", "\n0,Ash,Bai", "'Bai' is not a place"),
        ("flows.csv", "\n0,Ash,Bay", "\n7,Ash,Bay", "lacks some destinations"),
        ("regions.csv", ",0.", ",-0.", "must be positive and finite"),
        ("run.toml", "discount = 0.9", "discount = 1.0", "options.discount"),
    ],
)
def test_a_bad_input_is_named(starter, file, old, new, complaint):
    path = starter.with_name(file)
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(mpec.InputError, match=complaint):
        mpec.check_run(mpec.load_run(starter))
