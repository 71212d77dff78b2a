import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import mpec
from mpec.audit.findings import unevaluated
from tests.models.cities import reference


def read(path):
    return pd.read_csv(path, dtype={"id": str, "origin": str, "destination": str})


def record(folder):
    return json.loads((folder / "result.json").read_text())


def test_solve_writes_the_equilibrium_of_a_separate_solver(command, run, out):
    command("solve", run, "--out", out, "--set", "parameters.barrier.Bay=1.3")
    places, written = read(run.with_name("places.csv")), read(out / "places.csv")
    costs = read(run.with_name("costs.csv")).pivot(index="destination", columns="origin")["cost"]
    costs = costs.loc[places["id"], places["id"]].fillna(1).to_numpy()
    given = {"taste_scale": 0.05, "migration_cost": 0.15, "congestion": 0.3}
    state = reference.solve(
        reference.Data(places["population"].to_numpy(float), costs),
        reference.Parameters(**given, barrier=np.array([1, 1.3, 1, 1])),
    )
    assert list(written["id"]) == ["Ash", "Bay", "Cove", "0101"]
    assert written["population"].to_numpy() == pytest.approx(12e6 * state.population, rel=1e-8)
    assert written["wage"].to_numpy() == pytest.approx(state.wage, rel=1e-8)
    expected = {"format": 1, "status": "converged", "objective": None, "stable": True}
    assert expected.items() <= record(out).items()
    assert record(out)["max_residual"] < 1e-10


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


def test_a_failed_solve_exits_1_says_why_and_keeps_the_last_iterate(command, run, out):
    said = command("solve", run, "--out", out, "--set", "parameters.entry_cost=1e-9", status=1)
    assert "No equilibrium was found" in said
    assert record(out)["status"] == "failed"
    assert len(read(out / "places.csv")) == 4
    command("audit", out, status=1)


def test_a_cutoff_that_is_not_interior_is_no_solution(command, run, out):
    said = command("solve", run, "--out", out, "--set", "parameters.fixed_cost=0.1", status=1)
    assert "interior_cutoff" in said
    assert "Raise fixed_cost" in command("audit", out, status=1)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("places.csv", "population", "populaton", "no column 'population'. Did you mean"),
        ("places.csv", "Cove,", "Ash,", "line 4: Ash is a duplicate of line 2"),
        ("places.csv", "3000000", "0", "line 3 (Bay), column 'population': it is 0, but must be"),
        ("places.csv", "3000000", "", "line 3 (Bay), column 'population': it is empty"),
        ("places.csv", "3000000", "n/a", "'n/a' is not a plain number"),
        ("places.csv", "Cove", "Cave", "costs.csv has no costs for Cave. Did you mean 'Cove'?"),
        ("costs.csv", "Ash,Bay,1.15\n", "", "no cost from Ash to Bay"),
        ("costs.csv", "Ash,Bay,1.15", "Ash,Bay,", "line 2, column 'cost'"),
        ("costs.csv", "Ash,Bay,1.15", "Ash,Bay,-inf", "line 2, column 'cost'"),
        ("costs.csv", "Ash,Bay", "Ash,Cove", "Ash to Cove is a duplicate of line 2"),
        (
            "run.toml",
            "weights",
            "wieghts",
            "'estimation.wieghts' is unknown. Did you mean 'weights'",
        ),
        ("run.toml", "[places]", "[place]", "the key 'place' is unknown. Did you mean 'places'"),
        ("run.toml", "congestion = ", "congestin = ", "no parameter 'congestin'. Did you mean"),
        ("run.toml", "= 0.05", '= "0.05"', "taste_scale is '0.05', but must be a finite number"),
        ("run.toml", "= 0.05", "= true", "taste_scale is True"),
        ("run.toml", "= 0.05", "= 0,05", "not valid TOML"),
        ("run.toml", "congestion = 0.3", "productivity_tail = 5", "productivity_tail (θ = 5)"),
        ("run.toml", 'model = "cities"', "", "names no model"),
        ("run.toml", '"cities"', '"towns"', "'model' is 'towns', but should be 'cities'"),
        ("run.toml", '"costs.csv"', '"cost.csv"', "Did you mean 'costs.csv'"),
        ("run.toml", "stay_rate", "stay_rate_top40", "no moment 'stay_rate_top40'"),
        ("run.toml", '"entry_cost", "congestion", ', "", "4 parameters"),
    ],
)
def test_bad_input_exits_2_names_it_and_writes_nothing(
    command, run, out, edit, file, old, new, message
):
    edit(run.with_name(file), old, new)
    said = command("estimate", run, "--out", out, status=2)
    assert message in said
    assert str(run.parent) in said
    assert not out.exists()


def test_a_run_that_needs_absent_data_says_how_to_name_it(command, out):
    assert "--data or MPEC_DATA" in command("estimate", "china-2005", "--out", out, status=2)
    assert "Did you mean 'china-2005'" in command("solve", "china2005", status=2)


def test_names_stay_text_in_the_terminal_and_in_spreadsheets(command, run, out):
    for file in map(run.with_name, ("places.csv", "costs.csv")):
        text = file.read_text().replace("Bay", "=1+1").replace("Cove", "[/bold]北京")
        file.write_text(text, encoding="utf-8")
    assert "[/bold]北京" in command("solve", run, "--out", out)
    assert list(read(out / "places.csv")["id"][1:3]) == ["'=1+1", "[/bold]北京"]
    command("audit", out)


def test_help_loads_no_heavy_library():
    code = (
        "import sys, mpec.cli\n"
        "try: mpec.cli.app(['--help'])\n"
        "finally: print(sorted({'numpy', 'pandas', 'pyomo', 'pydantic'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "estimate" in done.stdout
    assert done.stdout.endswith("[]\n")


def test_every_public_name_can_be_imported():
    assert all(callable(getattr(mpec, name)) for name in mpec.__all__)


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


@pytest.mark.parametrize(("job", "count"), [("estimate", 1501), ("solve", 3001)])
def test_too_many_places_are_refused_before_their_costs_are_read(command, run, out, job, count):
    rows = [f"town{number},1000" for number in range(count)]
    run.with_name("places.csv").write_text("\n".join(["id,population", *rows]))
    run.with_name("costs.csv").unlink()
    said = " ".join(command(job, run, "--out", out, status=2).split())
    assert f"has {count:,} places" in said and "with 1,500 and solved with 3,000" in said


def test_a_failure_that_numpy_reports_fails_the_audit():
    finding = mpec.Finding("rank", np.float64(1) < 0, "It is short.")
    assert not unevaluated(finding).passed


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
