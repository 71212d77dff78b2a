"""`mpec audit` sees any change to the tables of a result folder."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mpec
from mpec.audit.findings import unevaluated


@pytest.fixture
def result(command, run, out):
    command("estimate", run, "--out", out)
    return out


def scale(path, row, column, factor):
    table = pd.read_csv(path, index_col=0, dtype={"id": str})
    table.loc[row, column] *= factor
    table.to_csv(path)


def failures(command, folder):
    audit = json.loads(command("audit", folder, "--json", status=1))
    assert audit["passed"] is False
    return {f["name"]: f["detail"] for f in audit["findings"] if f["passed"] is False}


def test_a_sound_result_passes_every_check_and_nothing_is_written(command, result):
    before = {path: path.read_bytes() for path in result.rglob("*.*")}
    audit = json.loads(command("audit", result, "--json"))
    verdicts = {finding["name"]: finding["passed"] for finding in audit["findings"]}
    assert {"trade_balance", "interior_cutoff_t", "bounds", "stability", "reach"} <= set(verdicts)
    assert all(verdicts.values())
    assert len(audit["worst_residuals"]) == 5
    assert {path: path.read_bytes() for path in result.rglob("*.*")} == before


def test_a_change_to_any_cell_of_places_fails_and_names_the_place(command, result):
    path = result / "places.csv"
    sound, table = path.read_bytes(), pd.read_csv(path, index_col=0, dtype={"id": str})
    for place in table.index:
        for column in table:
            scale(path, place, column, 1.01)
            found = failures(command, result)
            assert place in found.get("equations", "").split(";")[0] + found.get("places.csv", "")
            path.write_bytes(sound)


@pytest.mark.parametrize("factor", [0, -1, float("nan"), float("inf")])
def test_an_impossible_population_fails(command, result, factor):
    scale(result / "places.csv", "Bay", "population", factor)
    assert "Bay" in failures(command, result)["equations"]


@pytest.mark.parametrize(
    ("file", "row", "column", "check"),
    [
        ("parameters.csv", "trade_cost", "estimate", "equations"),
        ("moments.csv", "stay_rate", "model", "moments.csv"),
        ("moments.csv", "stay_rate", "data", "moments.csv"),
        ("inputs/moments.csv", "stay_rate", "data", "objective"),
        ("inputs/places.csv", "Cove", "population", "equations"),
    ],
)
def test_a_change_to_another_table_fails(command, result, file, row, column, check):
    scale(result / file, row, column, 1.001)
    assert check in failures(command, result)


def test_a_missing_row_fails_and_reordered_rows_pass(command, result):
    header, *rows = (result / "places.csv").read_text().splitlines()
    (result / "places.csv").write_text("\n".join([header, *rows[::-1]]))
    command("audit", result)
    (result / "places.csv").write_text("\n".join([header, *rows[:-1]]))
    assert "0101" in failures(command, result)["places.csv"]


def test_a_binding_bound_is_reported(command, run, out):
    command("estimate", run, "--out", out, "--set", "estimation.bounds.trade_cost=[2.5, 9]")
    assert "trade_cost is at its lower bound of 2.5." in command("audit", out)


def test_a_folder_that_is_no_result_or_from_a_later_version_is_bad_input(command, result, edit):
    assert "no result.json" in command("audit", result / "inputs", status=2)
    edit(result / "result.json", '"format": 1', '"format": 2')
    assert "Upgrade mpec" in command("audit", result, status=2)
    edit(result / "result.json", "{", "")
    assert "is damaged" in command("audit", result, status=2)


def test_a_stored_folder_of_format_1_still_opens_and_resumes(command, out):
    """Never regenerate this folder: it stands for the results that users already have."""
    stored = Path(__file__).with_name("format-1")
    command("audit", stored)
    command("estimate", stored, "--out", out)
    resumed, kept = (pd.read_csv(folder / "parameters.csv") for folder in (out, stored))
    pd.testing.assert_frame_equal(resumed, kept, rtol=1e-6)


def test_a_failure_that_numpy_reports_fails_the_audit():
    finding = mpec.Finding("rank", np.float64(1) < 0, "It is short.")
    assert not unevaluated(finding).passed


TIPPING = """\
import pyomo.environ as pyo

import mpec


def build(inputs):
    m = pyo.ConcreteModel()
    m.push, m.pull, m.x = pyo.Var(initialize=1.5), pyo.Var(initialize=2), pyo.Var(initialize=-3)
    m.drift = pyo.Constraint(expr=m.x == m.push + m.pull * pyo.tanh(m.x))
    moments, motion = {"x": m.x, "pull": 3 * m.pull}, mpec.LawOfMotion(m.x, m.drift)
    return mpec.Study(mpec.Model(m, parameters=[m.push, m.pull], moments=moments, motion=motion))
"""


def test_the_inference_of_an_estimate_that_reach_held_back_is_audited_too(command, tmp_path, out):
    (tmp_path / "tipping.py").write_text(TIPPING)
    (tmp_path / "moments.csv").write_text("name,data,std_error\nx,2,0.1\npull,6,0.1\n")
    (tmp_path / "run.toml").write_text('model = "tipping.py"\n[moments]\nfile = "moments.csv"\n')
    assert "Reach binds" in command("estimate", tmp_path / "run.toml", "--out", out)
    assert mpec.audit_folder(out, deep=True).passed
    errors = pd.read_csv(out / "parameters.csv")["std_error"].to_numpy()
    loaded = mpec.load_result(out).solution
    assert loaded.parameters["std_error"].to_numpy() == pytest.approx(errors, rel=1e-6)
    scale(out / "sensitivity.csv", "push", "x", 1.01)
    assert set(failures(command, out)) == {"sensitivity.csv"}
