"""`mpec estimate`: its folder, and resuming from it."""

import json

import pandas as pd
import pytest

import mpec


def read(path):
    return pd.read_csv(path, dtype={"id": str, "origin": str, "destination": str})


def record(folder):
    return json.loads((folder / "result.json").read_text())


def test_estimate_writes_a_folder_that_can_be_moved_audited_and_resumed(command, run, out):
    command("estimate", run, "--out", out)
    parameters, moments = read(out / "parameters.csv"), read(out / "moments.csv")
    assert list(parameters) == ["name", "estimate", "std_error"]
    assert list(parameters["name"]) == ["migration_cost", "trade_cost"]
    gaps = moments["model"] / moments["data"] - 1
    assert record(out)["objective"] == pytest.approx((gaps**2).sum())

    moved = out.rename(out.with_name("moved"))
    for source in run.parent.glob("*.*"):
        source.unlink()
    command("audit", moved)
    command("estimate", moved)
    assert record(moved)["steps"] <= 1
    pd.testing.assert_frame_equal(read(moved / "parameters.csv"), parameters, rtol=1e-6)


def test_an_unfinished_estimate_exits_1_keeps_its_iterate_and_resumes(command, run, out):
    said = command("estimate", run, "--out", out, "--set", "estimation.max_steps=1", status=1)
    assert "still improving" in said
    assert record(out)["status"] == "failed"
    assert read(out / "parameters.csv")["estimate"][0] != 0.15
    audit = json.loads(command("audit", out, "--json", status=1))
    assert [f["name"] for f in audit["findings"] if f["passed"] is False] == ["status"]

    command("estimate", out, "--set", "estimation.max_steps=100")
    whole = mpec.estimate_run(mpec.load_run(run)).solution
    assert record(out)["objective"] == pytest.approx(whole.objective)


def test_a_failed_run_does_not_destroy_a_converged_result(command, run, out):
    command("estimate", run, "--out", out)
    good = (out / "parameters.csv").read_text()
    command("estimate", run, "--out", out, "--set", "estimation.max_steps=0", status=1)
    assert (out.with_name("out-converged-1") / "parameters.csv").read_text() == good


def test_resuming_honours_a_new_start_and_a_newly_fixed_value(command, run, out):
    command("estimate", run, "--out", out)
    fixed = '["taste_scale", "entry_cost", "congestion", "congestion_elasticity", "trade_cost"]'
    command(
        "estimate", out, "--set", f"estimation.fixed={fixed}", "--set", "parameters.trade_cost=3"
    )
    moved = ("--set", "estimation.start.migration_cost=0.11", "--set", "estimation.max_steps=0")
    command("estimate", out, *moved, status=1)
    assert read(out / "parameters.csv")["estimate"].tolist() == pytest.approx([0.11])


@pytest.mark.parametrize("job", ["estimate", "solve"])
@pytest.mark.parametrize("count", [5700, 5701])
def test_too_many_places_are_refused_before_their_costs_are_read(command, run, out, job, count):
    rows = [f"town{number},1000" for number in range(count)]
    run.with_name("places.csv").write_text("\n".join(["id,population", *rows]))
    run.with_name("costs.csv").unlink()
    said = " ".join(command(job, run, "--out", out, status=2).split())
    assert (
        "has 5,701 places. The cities model can have 5,700" if count > 5700 else "costs.csv"
    ) in said


TWO_ROOTS = """
import pyomo.environ as pyo
import mpec

def build(inputs):
    m = pyo.ConcreteModel()
    m.a, m.x = pyo.Var(initialize=1.5), pyo.Var(range(9), initialize=inputs.option("guess", 1.0))
    m.root = pyo.Constraint(range(9), rule=lambda m, i: {unit} * (m.x[i]**2 - m.a - i) == 0)
    return mpec.Study(mpec.Model(m, parameters=[m.a], moments={{"a": m.a}}))
"""


@pytest.mark.parametrize("unit", [1, 1e12])
def test_resuming_keeps_the_stored_equilibrium_in_any_units(unit, command, tmp_path):
    (tmp_path / "model.py").write_text(TWO_ROOTS.format(unit=unit))
    (tmp_path / "moments.csv").write_text("name,data\na,2.3\n")
    (run := tmp_path / "run.toml").write_text('model = "model.py"\nmoments.file = "moments.csv"\n')
    command("estimate", run, "--out", out := tmp_path / "roots")
    command("estimate", out, "--trust-code", "--set", "options.guess=-1.0")
    assert read(out / "variables.csv").query("name == 'x'")["value"].min() > 0
