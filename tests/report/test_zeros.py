"""What the commands write and show for zeros, in new folders and in those of the release."""

import json

import numpy as np
import pandas as pd
import pytest

import mpec
from tests.report.towns import words

MODEL = """\
import pandas as pd
import pyomo.environ as pyo

import mpec


def build(inputs):
    m = pyo.ConcreteModel()
    m.a, m.b, m.c = (pyo.Var(initialize=0.4) for _ in range(3))
    m.x = pyo.Var(initialize=1)
    m.balance = pyo.Constraint(expr=pyo.exp(m.x) == pyo.exp(0.9 - 0.25 * m.b + m.c))
    moments = {"gap": m.x, "tiny": 1e-10 * m.a**2, "rounded": m.a - 2 + m.c}
    model = mpec.Model(m, parameters=[m.a, m.b, m.c], moments=moments)
    if not inputs.option("counted", False):
        return mpec.Study(model)
    table = mpec.Poisson(lambda m, i: m.a * m.b + i * m.c, pd.Series([5, 9, 6, 8]), robust=False)
    return mpec.Study(model, likelihood=table)
"""
RUN = """\
model = "model.py"
moments.file = "moments.csv"
estimation = { weights = "optimal", other_errors = ["outer_product"] }
"""


@pytest.fixture
def estimate(command, tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "run.toml").write_text(RUN)
    rows = ["name,data,std_error", "gap,0,0.1", "tiny,4e-10,1e-11", "rounded,2e-17,0.1", ""]
    (tmp_path / "moments.csv").write_text("\n".join(rows))

    def run(*flags):
        out = tmp_path / "out"
        return out, command("estimate", tmp_path / "run.toml", "--out", out, "--workers", 1, *flags)

    return run


def read(path):
    return pd.read_csv(path, index_col=0)


def as_released(folder):
    record = json.loads((folder / "result.json").read_text())
    for key in ("inference_revision", "zero_targets", "zero_estimates"):
        del record[key]
    record["files"] = [file for file in record["files"] if file != "moment_slopes.csv"]
    (folder / "result.json").write_text(json.dumps(record))
    moments, values = read(folder / "moments.csv"), read(folder / "parameters.csv")["estimate"]
    slopes = read(folder / "moment_slopes.csv")
    (slopes * values).div(moments["model"].replace(0, np.nan), axis=0).to_csv(
        folder / "elasticities.csv"
    )
    (folder / "moment_slopes.csv").unlink()


def test_zeros_have_slopes_and_differences_and_no_percentages(estimate, command, tmp_path):
    out, said = estimate()
    assert "difference" in said
    assert said.count("0%") == 1
    assert "mean gap" not in said
    expected = np.array([[np.nan] * 3, [2, 0, np.nan], [np.nan] * 3])
    assert read(out / "elasticities.csv").to_numpy() == pytest.approx(expected, nan_ok=True)

    command("report", out, "--export", tmp_path / "export")
    page, tables = words((out / "report.html").read_text("utf-8")), tmp_path / "export" / "tables"
    assert "for the target of gap, rounded or the estimate of c" in page
    assert "Every moment whose target is not zero is matched" in page
    assert "Mean gap" not in page
    slopes = np.array([[0, -0.25, 1], [4e-10, 0, 0], [1, 0, 1]])
    shown = read(tables / "what-each-parameter-moves-in-its-own-units.csv")
    assert shown.to_numpy() == pytest.approx(slopes, abs=1e-18)
    assert (
        r"4\times10^{-10}"
        in (tables / "what-each-parameter-moves-in-its-own-units.tex").read_text()
    )
    shown = read(tables / "what-moves-each-estimate-in-its-own-units.csv")
    assert shown.to_numpy() == pytest.approx(np.linalg.inv(slopes).T, rel=1e-9, abs=1e-9)
    shown = read(tables / "what-moves-each-estimate.csv")
    assert (list(shown.index), list(shown)) == (["tiny"], ["a", "b"])
    assert read(tables / "moments.csv")["gap, %"].isna().tolist() == [True, False, True]

    record = json.loads((out / "result.json").read_text())
    (out / "result.json").write_text(json.dumps(record | {"zero_targets": ["gap", "tiny"]}))
    assert "zero_targets should be" in command("audit", out, "--quick", status=1)


def test_the_elasticities_of_the_release_pass_with_a_note_and_are_not_shown(
    estimate, command, tmp_path
):
    out, _ = estimate()
    as_released(out)
    assert "An earlier version wrote it" in command("audit", out, "--quick")
    command("report", out, "--export", tmp_path / "export")
    shown = read(tmp_path / "export" / "tables" / "what-each-parameter-moves.csv")
    assert shown.to_dict() == {"a": {"tiny": pytest.approx(2)}, "b": {"tiny": 0}}
    (2 * read(out / "elasticities.csv")).to_csv(out / "elasticities.csv")
    assert "FAIL" in command("audit", out, "--quick", status=1)


def test_the_outer_product_of_the_release_passes_with_a_note(estimate, command):
    out, _ = estimate("--set", "options.counted=true")
    table = read(out / "parameters.csv")
    table.assign(std_error_outer_product=table["std_error"]).to_csv(out / "parameters.csv")
    assert "FAIL" in command("audit", out, "--quick", status=1)
    as_released(out)
    assert "not from the outer product" in " ".join(command("audit", out, "--quick").split())


def test_the_rougher_regressions_of_the_release_pass(estimate, command, tmp_path):
    table = 'pd.DataFrame({"std_error": [0.5]}, pd.Index(["x"], name="term"))'
    source = MODEL.replace("Study(model)", f'Study(model, tables=lambda: {{"own": {table}}})')
    (tmp_path / "model.py").write_text(source)
    out, _ = estimate()
    (read(out / "own.csv") * (1 + 2e-6)).to_csv(out / "own.csv")
    assert "FAIL" in command("audit", out, "--quick", status=1)
    as_released(out)
    assert "FAIL" not in command("audit", out, "--quick")


@pytest.mark.parametrize(("revision", "verdict"), [(2, None), (3, False)])
def test_another_j_beside_a_table_is_a_caution_only_in_an_earlier_folder(
    estimate, revision, verdict
):
    out, _ = estimate("--set", "options.counted=true")
    record, tests = json.loads((out / "result.json").read_text()), pd.read_csv(out / "tests.csv")
    record["inference_revision"] = revision
    record["j_test"]["statistic"] += 1
    (out / "result.json").write_text(json.dumps(record))
    tests.assign(statistic=tests["statistic"] + 1).to_csv(out / "tests.csv", index=False)
    findings = {each.name: each.passed for each in mpec.audit_folder(out).findings}
    assert (findings["tests.csv"], findings["J test"]) == (verdict, verdict)
