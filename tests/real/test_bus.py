"""Rust (1987), Table IX."""

import json

import pandas as pd
import pytest

import mpec
from tests.models.bus.reference import outer_product_errors

COSTS = ["replacement_cost", "maintenance_cost"]


def test_group_4_gives_the_published_estimates_and_errors(command, data, tmp_path):
    command("estimate", "bus", "--data", data, "--out", tmp_path, "--cross-check")
    table = pd.read_csv(tmp_path / "parameters.csv", index_col="name")
    assert list(table["estimate"]) == pytest.approx([10.075, 2.293, 0.3919, 0.5953], abs=5e-4)
    assert list(table.loc[COSTS, "std_error_outer_product"]) == pytest.approx(
        [1.582, 0.639], abs=1e-3
    )
    months = pd.read_csv(data / "rust_1987/bus.csv").query("group == 4").dropna().astype(int)
    by_months = outer_product_errors(table["estimate"].to_numpy(), months, 90, 0.9999)
    assert list(by_months[:2]) == pytest.approx([1.582, 0.639], abs=5e-4)
    record = json.loads((tmp_path / "result.json").read_text())
    assert record["log_likelihood"] == pytest.approx(-3304.155, abs=5e-4)
    assert pd.read_csv(tmp_path / "fitted/increments.csv")["data"].sum() == 4292
    command("audit", tmp_path)


def test_ipopt_reaches_them_by_its_own_iterations(command, data, tmp_path):
    command("estimate", "bus", "--data", data, "--out", tmp_path, "--method", "ipopt")
    table = pd.read_csv(tmp_path / "parameters.csv", index_col="name")
    assert list(table["estimate"]) == pytest.approx([10.075, 2.293, 0.3919, 0.5953], abs=5e-4)
    record = json.loads((tmp_path / "result.json").read_text())
    assert (record["method"], record["steps"]) == ("ipopt", 0)
    assert record["optimality"]["iterations"] > 0


@pytest.mark.parametrize(
    ("groups", "discount", "costs", "errors"),
    [
        ([1, 2, 3], 0.9999, [11.727, 4.8259], [2.602, 1.792]),
        ([1, 2, 3, 4], 0.9999, [9.7558, 2.6275], [1.227, 0.618]),
        ([1, 2, 3, 4], 0.0, [7.3055, 70.2769], [0.5067, 10.75]),
    ],
)
def test_so_do_the_other_columns(data, groups, discount, costs, errors):
    overrides = {"options.groups": groups, "options.discount": discount}
    found = mpec.estimate_run(mpec.load_run("bus", data=data, overrides=overrides)).solution
    assert [found[name] for name in COSTS] == pytest.approx(costs, rel=2e-4)
    assert list(found.standard_errors("outer_product")[COSTS]) == pytest.approx(errors, rel=2e-3)
