"""Estimates that are given no start, on simulated countries unlike the paper's China."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mpec
from mpec.algebra import evaluate
from mpec.models import cities
from mpec.models.cities.equations import migrants
from mpec.models.cities.starts import start_model
from tests.models.cities.economies import random_case

WORLD = 6e9


def country(count, inequality=1.0, unit=1.0, world=False):
    """An economy whose costs are `unit` or more, and parameters at which no city empties."""
    random, ids = np.random.default_rng(count), [f"R{n}" for n in range(count)]
    places = ids + ["World"] * world
    population = pd.Series(2e6 * random.lognormal(0, inequality, count), ids)
    sites = random.uniform(size=(len(places), 2))
    costs = unit * (1 + np.linalg.norm(sites[:, None] - sites, axis=2))
    abroad = cities.World("World", WORLD) if world else None
    truth = {
        "taste_scale": 0.06,
        "migration_cost": 0.04 * (np.log(count) + 3) / unit,
        "trade_cost": 1.4 / unit,
        "entry_cost": 1.2,
        "congestion": 0.03 * (population.sum() / population.max()) ** 1.4,
        "congestion_elasticity": 1.4,
    }
    if world:
        truth |= {"border_cost": 1.5, "world_efficiency": 8 * population.sum() / WORLD}
    return cities.Economy(population, pd.DataFrame(costs, places, places), world=abroad), truth


def moments_at(economy, values):
    mpec.solve(model := cities.build(economy, values))
    return dict(zip(model.moments, evaluate(list(model.moments.values())).tolist(), strict=True))


def written(folder, economy, targets=None, **entries):
    economy.population.rename_axis("id").rename("population").to_csv(folder / "places.csv")
    costs = economy.costs.rename_axis(index="destination", columns="origin").stack()
    costs = costs.rename("cost").reset_index().query("origin != destination")
    costs.to_csv(folder / "costs.csv", index=False)
    lines = ["model = 'cities'", "places.file = 'places.csv'", "costs.file = 'costs.csv'"]
    if economy.world:
        lines.append(f"world.population = {WORLD}")
    if targets:
        pd.Series(targets).rename_axis("name").rename("data").to_csv(folder / "moments.csv")
        lines += ["moments.file = 'moments.csv'", "estimation.weights = 'relative'"]
    (folder / "run.toml").write_text("\n".join(lines))
    return mpec.load_run(folder / "run.toml", overrides=entries)


def estimates(run):
    return mpec.estimate_run(run).solution.parameters["estimate"].to_dict()


@pytest.mark.parametrize(
    "shape",
    [(5, 1.0, 1, False), (17, 1.0, 1, False), (17, 0.4, 1e3, True), (50, 1.2, 30, True)],
    ids=str,
)
def test_known_parameters_are_recovered_with_no_start(shape, tmp_path):
    economy, truth = country(*shape)
    run = written(tmp_path, economy, moments_at(economy, truth))
    assert mpec.check_run(run).passed
    assert estimates(run) == pytest.approx(truth, rel=1e-5)


@pytest.mark.parametrize("name", ["taste_scale", "migration_cost", "congestion", "border_cost"])
def test_the_others_are_recovered_around_one_that_is_fixed(name, tmp_path):
    economy, truth = country(6, 0.7, world=True)
    entries = {f"parameters.{name}": float(truth.pop(name)), "estimation.fixed": [name]}
    targets = moments_at(economy, truth | {name: entries[f"parameters.{name}"]})
    assert estimates(written(tmp_path, economy, targets, **entries)) == pytest.approx(truth, 1e-5)


def test_they_are_recovered_from_a_table_of_flows_with_a_closed_route(tmp_path):
    economy, truth = country(17)
    economy.costs.loc["R1", "R2"] = np.inf
    mpec.solve(model := cities.build(economy, truth))
    flows = [
        (j, i, economy.national_population * pyo.value(migrants(model.pyomo, i, j)))
        for i in economy.cities
        for j in economy.cities
    ]
    flows = pd.DataFrame(flows, columns=["origin", "destination", "persons"])
    flows.to_csv(tmp_path / "flows.csv", index=False)
    fixed = {name: truth.pop(name) for name in ("trade_cost", "entry_cost")}
    entries = {"likelihood.flows.moves.file": "flows.csv", "estimation.fixed": list(fixed)}
    run = written(tmp_path, economy, parameters=fixed, **entries)
    assert estimates(run) == pytest.approx(truth, rel=1e-4)


def test_they_are_recovered_in_python():
    economy, truth = country(17)
    targets = moments_at(economy, truth)
    start = cities.starting_values(economy, targets)
    result = mpec.estimate(cities.build(economy), targets, weights="relative", start=start)
    assert result.parameters["estimate"].to_dict() == pytest.approx(truth, rel=1e-5)


def test_the_start_is_the_same_economy_in_any_unit_of_cost():
    economy, _ = country(17, world=True)
    near, far = map(cities.starting_values, (economy, replace(economy, costs=1e3 * economy.costs)))
    far |= {name: 1e3 * far[name] for name in ("trade_cost", "migration_cost")}
    assert far == pytest.approx(near, rel=1e-2)


def test_the_start_meets_its_targets_in_the_model_itself():
    case = random_case(3, 6, world=True, varied=True)
    targets = moments_at(case.economy, case.values)
    model = cities.build(case.economy, case.values)
    given = model.parameter_values()
    for name in ("trade_cost", "border_cost", "world_efficiency", "entry_cost", "migration_cost"):
        del given[name]
    model.set_parameters(start_model(model, case.economy, given, targets))
    m = model.pyomo
    for equation in (m.price_index_n, m.price_index_t, m.trade_balance, m.staying):
        assert max(abs(pyo.value(row.body) - row.ub) for row in equation.values()) < 0.01
    for name in ("internal_trade", "openness", "world_size", "firms", "stay_rate"):
        assert pyo.value(model.moments[name]) == pytest.approx(targets[name], rel=0.01)


def test_a_solve_that_fails_at_the_defaults_names_values_that_do(tmp_path):
    economy, _ = country(5)
    with pytest.raises(mpec.SolveError, match="It solves with taste_scale = ") as failure:
        mpec.solve_run(written(tmp_path, economy))
    assert failure.value.result.parameter_values["congestion"] == 193.977
    advice = str(failure.value).split("It solves with ")[1].removesuffix(" under [parameters].")
    values = {name: float(x) for name, x in (each.split(" = ") for each in advice.split(", "))}
    assert mpec.solve_run(written(tmp_path, economy, parameters=values)).solution.stable


def test_an_estimate_that_fails_names_what_is_fixed_at_a_default(tmp_path):
    economy, truth = country(5)
    fixed = {"estimation.fixed": ["taste_scale", "migration_cost", "congestion"]}
    fixed["parameters.congestion_elasticity"] = 1.0
    with pytest.raises(mpec.SolveError, match=r"Try taste_scale = .*, congestion = [\d.]+ under"):
        estimates(written(tmp_path, economy, moments_at(economy, truth), **fixed))


@pytest.mark.parametrize("name", ["taste_scale", "trade_cost"])
def test_a_start_of_zero_is_refused_by_name(name, tmp_path):
    economy, _ = country(5)
    targets = {f"inflow_rate.R{n}": 0.1 for n in range(5)} | {"stay_rate": 0.9}
    with pytest.raises(mpec.InputError, match=f"'{name}' is 0, but must be positive"):
        estimates(written(tmp_path, economy, targets, **{f"estimation.start.{name}": 0.0}))
