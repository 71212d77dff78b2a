import numpy as np
import pandas as pd
import pytest

import mpec
from mpec.models.trade.calibration import Calibration
from tests.models.trade import reference
from tests.models.trade.worlds import (
    REGIONS,
    SECTORS,
    VARIANTS,
    changed,
    long,
    observed,
    run,
    tariffs,
    world,
    write_run,
)

DEFICITS = {"deficits by ratio": "ratio", "section 3": "portfolio"}


@pytest.mark.parametrize("levels", [False, True], ids=["changes", "levels"])
@pytest.mark.parametrize("name", VARIANTS)
def test_a_calibrated_baseline_reproduces_its_data(name, levels, tmp_path):
    w = VARIANTS[name]
    loaded = run(tmp_path, w, levels=levels, deficits=DEFICITS.get(name, "given"))
    model, found = mpec.solve_run(loaded).model, reference.solve(w)
    assert model.flows() == pytest.approx(found.flows, rel=1e-8, abs=0)
    assert model.values("workers") == pytest.approx(found.people)


@pytest.mark.parametrize("name", ["plain", "tariffs and deficits", "land"])
def test_the_steps_recover_productivities_and_costs(name, tmp_path):
    w = VARIANTS[name]
    found = mpec.solve_run(run(tmp_path, w, levels=True)).model.economy
    assert found.productivity**w.theta == pytest.approx(w.technology)
    assert found.trade_cost == pytest.approx(w.trade_cost)
    assert found.mobility_cost[:3, :3] == pytest.approx(w.mobility_cost[:3, :3])


def test_the_joint_calibration_recovers_them_from_afar(tmp_path):
    w = VARIANTS["tariffs and deficits"]
    model, targets = Calibration(mpec.Inputs(run(tmp_path, w, levels=True))).model(None)
    start = {"productivity": 1.0, "trade_cost": 1.0, "mobility_cost": 1.5}
    assert len(targets) == len(model.parameters) == 81
    assert mpec.estimate(model, targets, start=start).optimality.solved
    assert model.values("productivity") ** w.theta == pytest.approx(w.technology, rel=1e-6)
    assert model.values("trade_cost") == pytest.approx(w.trade_cost, rel=1e-6)
    assert model.values("mobility_cost")[:3, :3] == pytest.approx(w.mobility_cost[:3, :3], rel=1e-6)


def test_with_zeros_the_joint_calibration_agrees_with_the_steps(tmp_path):
    calibration = Calibration(mpec.Inputs(run(tmp_path, VARIANTS["zeros"], levels=True)))
    model, targets = calibration.model(None)
    steps = model.parameter_values()
    mpec.estimate(model, targets, start={name: 1.2 * value for name, value in steps.items()})
    assert model.parameter_values() == pytest.approx(steps, rel=1e-6)
    assert "North (care)" in " ".join(calibration.data.inputs.notes)


def test_noisy_costs_give_the_papers_regression(tmp_path):
    noise = np.random.default_rng(0).lognormal(0, 0.05, (5, 5, 3)) ** (1 - np.eye(5))[..., None]
    w = changed(world(), trade_cost=world().trade_cost * noise)
    calibration = Calibration(mpec.Inputs(run(tmp_path, w, levels=True)))
    flows = reference.solve(w).flows[..., 0]
    odds = flows / np.diag(flows)[:, None]
    rows = long({"y": np.log(odds), "x": np.log(w.distance)}, n=REGIONS, i=REGIONS).query("n != i")
    fit = mpec.regress("y ~ x + C(n, contr.treatment(base='USA')) | i", rows)
    effects = np.array(
        [*(fit.table["estimate"].filter(like=f"[T.{n}]").item() for n in REGIONS[:4]), 0]
    )
    equation_42 = (odds * np.exp(effects - effects[:, None])) ** (-1 / w.theta[0])
    assert calibration.years[None].economy.trade_cost[..., 0] == pytest.approx(equation_42)
    assert calibration.gravity_table()["log_distance"].iloc[0] == pytest.approx(fit["x"])


@pytest.mark.parametrize("levels", [False, True], ids=["changes", "levels"])
@pytest.mark.parametrize("name", ["tariffs and deficits", "land", "zeros"])
def test_a_counterfactual_is_the_references(name, levels, tmp_path):
    w = VARIANTS[name]
    model = mpec.solve_run(run(tmp_path, w, levels=levels)).model
    scale = {"trade_cost": 0.9, "mobility_cost": 0.7, "productivity.North,food": 1.3}
    result = mpec.Baseline(model, model.places()).run(mpec.Change(scale=scale))
    technology, away = w.technology.copy(), 1 - np.eye(5)
    technology[0, 0] *= 1.3 ** w.theta[0]
    costs = {
        "trade_cost": w.trade_cost * 0.9 ** away[..., None],
        "mobility_cost": w.mobility_cost * 0.7**away,
    }
    before, after = map(reference.solve, (w, changed(w, technology=technology, **costs)))
    for ours, theirs in (("welfare", "welfare"), ("workers", "people"), ("wage", "wage")):
        expected = 100 * (getattr(after, theirs) / getattr(before, theirs) - 1)
        assert result.places[f"{ours}_pct"].to_numpy() == pytest.approx(expected, abs=1e-7)


def test_non_homothetic_demand_in_changes_is_the_references(tmp_path):
    w = changed(VARIANTS["section 3"], workers_saving=np.zeros(5), owners_saving=np.zeros(5))
    model = mpec.solve_run(run(tmp_path, w)).model
    result = mpec.Baseline(model, model.places()).run(mpec.Change(scale={"productivity": 1.5}))
    before, after = map(reference.solve, (w, changed(w, technology=w.technology * 1.5**w.theta)))
    assert result.places["welfare_pct"].to_numpy() == pytest.approx(
        100 * (after.welfare / before.welfare - 1)
    )
    with result.loaded(model):
        assert model.flows() == pytest.approx(after.flows)


def test_shares_alone_give_the_sizes_of_balanced_trade(tmp_path):
    w = world(tariff=tariffs())
    tables, options = observed(w)
    trade = tables["trade"]
    gross = trade.pop("value") * (1 + trade["tariff"])
    trade["share"] = gross / gross.groupby([trade["importer"], trade["sector"]]).transform("sum")
    model = mpec.solve_run(mpec.load_run(write_run(tmp_path, tables, **options))).model
    assert w.world_gdp * model.flows() == pytest.approx(reference.solve(w).flows)
    assert model.values("wage") == pytest.approx(1)


def test_given_prices_need_no_gravity(tmp_path):
    w = VARIANTS["zeros"]
    tables, options = observed(w, levels=True)
    del tables["distances"]
    with pytest.raises(mpec.InputError, match="needs distances"):
        mpec.solve_run(mpec.load_run(write_run(tmp_path, tables, **options)))
    tables["prices"] = long({"price": reference.solve(w).price}, region=REGIONS, sector=SECTORS)
    found = mpec.solve_run(mpec.load_run(write_run(tmp_path, tables, **options))).model.economy
    made = w.technology > 0
    assert (found.productivity**w.theta)[made] == pytest.approx(w.technology[made])


def test_distances_are_averaged_over_a_groups_members(tmp_path):
    from mpec.models.trade.data import read_distances

    places = {
        "region": list("abcd"),
        "group": list("XXYY"),
        "lon": [0, 1, 3, None],
        "lat": [0, 0, 0, None],
    }
    inputs = mpec.Inputs(
        mpec.load_run(write_run(tmp_path, {"region_groups": pd.DataFrame(places)}))
    )
    found = read_distances(inputs, ["X", "Y"], {"a": 1, "b": 3, "c": 5, "d": 9})
    assert found[0, 1] == found[1, 0] == pytest.approx(111.3195 * (3 + 3 * 2) / 4)


def test_the_region_with_prices_anchors_gravity_wherever_its_rows_are(tmp_path):
    found, options = observed(VARIANTS["plain"], levels=True)

    def calibrated(**others):
        run = mpec.load_run(write_run(tmp_path, found | others, **options))
        calibration = Calibration(inputs := mpec.Inputs(run))
        prices = pd.DataFrame(calibration.prices[None].price, calibration.data.regions)
        return prices.sort_index().to_numpy(), " ".join(inputs.notes)

    expected, notes = calibrated()
    backwards = found["trade"].iloc[::-1].sort_values("sector", key=lambda x: x.map(SECTORS.index))
    assert calibrated(trade=backwards)[0] == pytest.approx(expected)
    assert "Gravity replaces" not in notes
    more = pd.concat([found["prices"], found["prices"].head(1).assign(region="North")])
    assert "Gravity replaces prices given for North" in calibrated(prices=more)[1]
