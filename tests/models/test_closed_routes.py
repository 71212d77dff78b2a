"""An infinite cost, as geography gives for a pair with no way between them, closes the route."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mpec

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def with_costs(command, name, closed, cost):
    command("init", "cities", "--out", name)
    costs = pd.read_csv(f"{name}/costs.csv")
    costs.loc[closed(costs), "cost"] = cost
    costs.to_csv(f"{name}/costs.csv", index=False)
    return f"{name}/run.toml"


@pytest.mark.parametrize("job", ["solve", "estimate"])
def test_cities_with_a_closed_route_are_the_limit_of_a_dear_one(job, command):
    def between(costs):
        return costs[["origin", "destination"]].isin(["Elm", "Ford"]).all(axis=1)

    for name, cost in {"closed": np.inf, "dear": 1e6}.items():
        command(job, with_costs(command, name, between, cost), "--out", f"results/{name}")
    closed, dear = (pd.read_csv(f"results/{name}/places.csv") for name in ("closed", "dear"))
    pd.testing.assert_frame_equal(closed, dear, rtol=1e-6)
    command("audit", "results/closed")
    command("report", "results/closed")


def test_a_city_that_can_only_buy_is_named(command):
    run = with_costs(command, "island", lambda costs: costs["origin"] == "Elm", np.inf)
    assert "both to and from Elm" in " ".join(command("solve", run, status=2).split())


def market(far, kind):
    m = pyo.ConcreteModel()
    costs = {"near": 1.0, "middling": 2.0, "far": far}
    if kind is pyo.Var:
        m.cost = pyo.Var(list(costs), initialize=costs)
        m.cost.fix()
    else:
        m.cost = pyo.Param(list(costs), initialize=costs, mutable=True)
    m.access = pyo.Var(initialize=1)
    m.summing = pyo.Constraint(expr=m.access == sum(each**-2 for each in m.cost.values()))
    return mpec.Model(m)


@pytest.mark.parametrize("kind", [pyo.Var, pyo.Param])
def test_an_experiment_keeps_a_route_closed_or_opens_it_by_other_data(kind):
    model = market(np.inf, kind)
    assert mpec.solve(model)["access"] == pytest.approx(1.25)
    baseline = mpec.Baseline(model)
    assert baseline.run(mpec.Change(scale={"cost": 0.5})).levels["access"] == pytest.approx(5)
    with pytest.raises(mpec.InputError, match=r"infinite 'cost\.far'.*`data`"):
        baseline.run(mpec.Change(set={"cost.far": 2}))
    assert baseline.run(mpec.Change(data=market(2, kind))).levels["access"] == pytest.approx(1.5)


def test_an_experiment_scales_a_family_that_has_a_zero_weight_under_a_root():
    m = pyo.ConcreteModel()
    m.weight = pyo.Param([1, 2], initialize={1: 0, 2: 1.0}, mutable=True)
    m.x = pyo.Var([1, 2], initialize=2, within=pyo.PositiveReals)
    m.rows = pyo.Constraint([1, 2], rule=lambda m, i: m.x[i] == 2 + (m.weight[i] * m.x[i]) ** 0.5)
    mpec.solve(m)
    baseline = mpec.Baseline(mpec.Model(m))
    for change in ({"scale": {"weight": 4.5}}, {"set": {"weight.2": 4.5}}):
        levels = baseline.run(mpec.Change(**change)).levels
        assert levels[["x.1", "x.2"]].tolist() == pytest.approx([2, 8])
    for values in ({"weight.2": 0}, {"weight.1": 1}):
        with pytest.raises(mpec.InputError, match=r"no slope where weight\.\d is zero.*`data`"):
            baseline.run(mpec.Change(set=values))


def test_a_zero_is_blamed_only_if_it_takes_the_slope_away():
    m = pyo.ConcreteModel()
    m.cap, m.tax, m.weight = (pyo.Param(initialize=1.0, mutable=True) for _ in range(3))
    m.x = pyo.Var(initialize=1.5)
    m.row = pyo.Constraint(expr=(1 + m.cap + m.tax - m.x) ** 0.5 == m.weight**0.5 / 2)
    mpec.solve(m)
    baseline = mpec.Baseline(mpec.Model(m))
    # The root has no value at the old x, which the path leaves behind.
    assert baseline.run(mpec.Change(set={"tax": 0})).levels["x"] == pytest.approx(1.75)
    with pytest.raises(mpec.InputError, match="no slope where weight is zero"):
        baseline.run(mpec.Change(set={"tax": 0, "weight": 0, "cap": 2}))
