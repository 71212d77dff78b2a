"""The commuting model on made-up countries, against NumPy's fixed points and pyfixest."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mpec
from mpec.models import commuting
from mpec.study.parts.gravity import gravity_equation
from tests.models.commuting import reference
from tests.models.commuting.countries import country, pairs, write

OTHERS = {"goods_share": 0.8, "mobility": 3.0, "housing_supply": 1.0, "substitution": 5.0}
OTHERS |= {"agglomeration": 0.02, "trade_decay": 0.3}


def assert_agree(folder, welfare, by_place):
    places = pd.read_csv(folder / "places.csv", dtype={"id": str}).set_index("id")
    found = places.loc[by_place.index, by_place.add_suffix("_pct").columns]
    np.testing.assert_allclose(found, by_place, atol=1e-8)
    totals = json.loads((folder / "result.json").read_text())["totals"]
    assert totals["welfare_pct"] == pytest.approx(welfare, abs=1e-8)


@pytest.mark.parametrize(("seed", "cut", "given"), [(0, 0.1, {}), (1, 0.5, OTHERS), (2, -0.3, {})])
def test_cheaper_commutes_agree_with_fixed_points(tmp_path, seed, cut, given):
    flows, wage, distance, time = country(seed)
    assert (flows == 0).any(axis=None)
    run = write(tmp_path, flows, wage, distance, time)
    overrides = {f"parameters.{name}": value for name, value in given.items()}
    mpec.solve_run(mpec.load_run(run, overrides=overrides), tmp_path / "base")
    options = {"options.cut": cut}
    mpec.run_experiment(tmp_path / "base", "cheaper-commutes", tmp_path / "out", overrides=options)
    constants = dict(zip(["alpha", "eps", "delta", "sigma", "nu", "psi"], given.values()))  # noqa: B905
    expected = reference.changes(flows, wage, distance, 1 - cut, flows.sum().idxmax(), **constants)
    assert_agree(tmp_path / "out", *expected)


def test_the_fixed_effect_keeps_the_value_that_stored_estimates_have():
    """That is its value after one round of proportional fitting, from a decay of 1."""
    m = pyo.ConcreteModel()
    m.decay = pyo.Var(initialize=1.0)
    ids = pd.Index(list("abcdef"))
    draws = np.random.default_rng(0).uniform(1, 9, (2, 6, 6))
    flows, costs = (pd.DataFrame(x, ids.rename("o"), ids.rename("d")) for x in draws)
    island = ids.isin(["a", "b", "c"])
    costs = costs.where((island[:, None] == island) & ~np.eye(6, dtype=bool))
    flows = flows.where(costs.notna(), 0)
    gravity_equation(m, SimpleNamespace(matrix=lambda *_, **__: costs), flows, m.decay, "t", "c")
    ease = (np.exp(np.nansum(flows * np.log(costs)) / flows.sum().sum()) / costs).fillna(0)
    first = flows.sum() / ((flows.sum(axis=1) / ease.sum(axis=1)) @ ease)
    fixed = {d: x.value for d, x in m.gravity.destination_effect.items() if x.fixed}
    assert fixed == pytest.approx(first[flows.sum().groupby(island).idxmax()].to_dict(), rel=1e-12)


def test_a_copy_of_the_file_estimates_and_carries_the_error_into_an_experiment(tmp_path, command):
    flows, wage, distance, time = country(3)
    run, base, out = write(tmp_path, flows, wage, distance, time), tmp_path / "a", tmp_path / "b"
    shutil.copy(Path(commuting.__file__), tmp_path / "model.py")
    command("estimate", run, "--out", base, "--set", "model='model.py'")
    decay, error = reference.ppml(pairs(commuters=flows, time=time))
    found = pd.read_csv(base / "parameters.csv").iloc[0]
    assert [found["estimate"], found["std_error"]] == pytest.approx([decay, error], rel=1e-6)

    def faster(decay):
        return reference.changes(flows, wage, distance, 0.9 ** (decay / 4.6), flows.sum().idxmax())

    command("experiment", base, "faster-commutes", "--out", out)
    assert_agree(out, *faster(found["estimate"]))
    slope = (faster(decay + 1e-4)[0] - faster(decay - 1e-4)[0]) / 2e-4
    welfare = pd.read_csv(out / "totals.csv").iloc[0]
    width = welfare["pct_upper"] - welfare["pct_lower"]
    assert width == pytest.approx(2 * 1.959964 * slope * error, rel=1e-4)
    command("audit", out)
    command("report", base)


def test_islands_a_place_that_nobody_leaves_and_missing_times_are_estimated(tmp_path):
    flows, wage, distance, time = country(4, 10)
    apart = np.not_equal.outer(*2 * [np.arange(10) < 5])
    flows, time = flows.mask(apart, 0), time.mask(apart)
    flows.iloc[0, 1:], time.iloc[6, 7] = 0, np.nan
    result = mpec.estimate_run(mpec.load_run(write(tmp_path, flows, wage, distance, time)))
    rows = pairs(commuters=flows, time=time).dropna().query("home != '00'")
    assert result.solution["decay"] == pytest.approx(reference.ppml(rows)[0], rel=1e-6)
    assert "The estimate leaves out 1 flow with no time." in result.notes


@pytest.mark.parametrize(("agglomeration", "is_stable"), [(0.05, True), (1.5, False)])
def test_stability_is_judged_with_the_fundamentals_held(tmp_path, agglomeration, is_stable):
    """With free trade and no commuting, log R moves towards ε times the log real wage."""
    flows, wage, distance, time = country(5)
    run = write(tmp_path, flows * np.eye(len(wage)), wage, distance**0, time)
    text = run.read_text().replace('[tables.times]\nfile = "times.csv"', "")
    run.write_text(text)
    run = mpec.load_run(run, overrides={"parameters.agglomeration": agglomeration})
    try:
        stability = mpec.solve_run(run).solution.stability
    except mpec.SolveError as error:
        stability = error.result.stability
    wage_slope = agglomeration * (4 - 1) / 4
    eigenvalue = 4.6 * (wage_slope - 0.3 * (1 + wage_slope) / 1.38)
    # Total population does not move, which is an eigenvalue of 0.
    assert stability.eigenvalue == pytest.approx(max(eigenvalue, 0), abs=1e-8)
    assert stability.stable == is_stable


@pytest.mark.parametrize(
    ("table", "cells", "value", "complaint"),
    [
        (0, np.s_[:, 2], 0, "nobody lives or nobody works in 02"),
        (0, np.s_[1, 1], 0, "no row for the home 01 and the workplace 01"),
        (1, 2, 0, "0.0 is no positive wage"),
        (2, np.s_[1, 1], 0, "'distance': it is 0.0, but must be positive"),
        (3, np.s_[:, :], np.inf, "has no time for any two places"),
    ],
)
def test_bad_tables_are_refused(tmp_path, command, table, cells, value, complaint):
    tables = country(0)
    tables[table].iloc[cells] = value
    run = write(tmp_path, *tables)
    if cells == np.s_[:, 2]:
        with (tmp_path / "commuters.csv").open("a") as file:
            file.write("02,02,0\n")
    assert complaint in " ".join(command("solve", run, "--out", tmp_path / "x", status=2).split())
