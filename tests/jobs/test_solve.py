"""`mpec solve`, against a separate solver, and where there is no equilibrium."""

import json

import numpy as np
import pandas as pd
import pytest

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


def test_names_stay_text_in_the_terminal_and_in_spreadsheets(command, run, out):
    for file in map(run.with_name, ("places.csv", "costs.csv")):
        text = file.read_text().replace("Bay", "=1+1").replace("Cove", "[/bold]北京")
        file.write_text(text, encoding="utf-8")
    assert "[/bold]北京" in command("solve", run, "--out", out)
    assert list(read(out / "places.csv")["id"][1:3]) == ["'=1+1", "[/bold]北京"]
    command("audit", out)
