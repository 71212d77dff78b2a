"""`[instruments]` in a run file: the estimate, its folder, its audit and its report."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS

import mpec
from tests.estimation.instrumented import drawn

TABLE = drawn(120, 0.6, seed=1).rename_axis("id")
MODEL = """\
import pyomo.environ as pyo
import mpec

def build(inputs):
    rows = inputs.table("rows").set_index("id").rename(int)
    x, y = rows["x"].to_dict(), rows["y"].to_dict()
    m = pyo.ConcreteModel()
    m.rows = pyo.Set(initialize=list(y))
    m.slope = pyo.Var(within=pyo.PositiveReals, initialize=1)
    m.level = pyo.Expression(m.rows, rule=lambda m, i: pyo.exp(y[i] - m.slope * x[i]))
    return mpec.Model(m, parameters=[m.slope])
"""
RUN = """\
model = "model.py"
tables.rows = "rows.csv"

[instruments.shock]
file = "z.csv"
residual = "level"
in_logs = true
instruments = "z*"
absorb = "constant"
clusters = "group"
"""


@pytest.fixture
def run(tmp_path):
    (source := tmp_path / "source").mkdir()
    TABLE.to_csv(source / "rows.csv")
    TABLE[:4:-1].to_csv(source / "z.csv")  # In another order, and without five rows.
    (source / "model.py").write_text(MODEL)
    (source / "run.toml").write_text(RUN)
    return source / "run.toml"


def failures(folder, **options):
    return [x.name for x in mpec.audit_folder(folder, **options).findings if x.passed is False]


def test_a_run_gives_two_stage_least_squares_and_says_that_it_is_weak(run, out, command):
    checked = {x.name: x.passed for x in mpec.check_run(mpec.load_run(run)).findings}
    assert checked["unused parameters"] is True
    said = command(
        "estimate", str(run), "--out", str(out), "--set", "estimation.anderson_rubin=slope"
    )
    rows = TABLE[5:].assign(one=1)
    due = IV2SLS(rows["y"], rows["one"], rows["x"], rows[["z1", "z2", "z3"]])
    due = due.fit(cov_type="clustered", clusters=rows["group"])
    count, found = rows["group"].nunique(), pd.read_csv(out / "parameters.csv").iloc[0]
    assert found["estimate"] == pytest.approx(due.params["x"])
    assert found["std_error"] == pytest.approx(due.std_errors["x"] * np.sqrt(count / (count - 1)))
    shutil.rmtree(run.parent)
    mpec.write_report(out)
    for text in (said, (out / "report.html").read_text("utf-8")):
        for words in (
            "instruments are weak for slope",
            "Anderson-Rubin sets",
            "no row for 5 members",
        ):
            assert words in text

    for file, column, name in [
        ("instruments/anderson_rubin.csv", "upper", "instruments/anderson_rubin.csv"),
        ("parameters.csv", "first_stage_f", "parameters.csv"),
        ("inputs/instruments-1.csv", "z1", "objective"),
    ]:
        assert name not in failures(out, deep=column == "upper")
        table = pd.read_csv(out / file)
        table.loc[0, column] = 12.0
        table.to_csv(out / file, index=False)
        assert name in failures(out, deep=column == "upper")


def test_two_steps_are_audited_and_an_older_folders_symmetric_intervals_still_pass(run, out, edit):
    edit(run, 'clusters = "group"', 'coordinates = ["lon", "lat"]\ncutoff_km = 100')
    mpec.estimate_run(mpec.load_run(run, overrides={"estimation.weights": "two-step"}), out)
    assert failures(out) == []
    table = pd.read_csv(out / "intervals.csv")
    width = 1.959963984540054 * table["std_error"]
    table = table.assign(lower=table["estimate"] - width, upper=table["estimate"] + width)
    table.to_csv(out / "intervals.csv", index=False)
    assert failures(out) == ["intervals.csv"]
    record = json.loads((out / "result.json").read_text("utf-8"))
    (out / "result.json").write_text(json.dumps(record | {"inference_revision": 3}))
    assert failures(out) == []


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("run.toml", '"level"', '"levle"', "Did you mean 'level'"),
        ("run.toml", '"z*"', '["z1", "z9"]', "z9"),
        ("run.toml", "in_logs", 'keys = ["id", "year"]\nin_logs', "has 1 key"),
        ("run.toml", "in_logs", "cutoff_km = 5\nin_logs", "lack what Conley's errors need"),
        (
            "run.toml",
            "tables.rows",
            'estimation.weights = "identity"\ntables.rows',
            "units",
        ),
        ("z.csv", "\n119,", "\n{1190},", r"z.csv, line 2.*no level\[\{1190\}\]"),
    ],
)
def test_a_bad_section_is_refused_before_the_search(run, edit, file, old, new, message):
    edit(run.with_name(file), old, new)
    with pytest.raises(mpec.InputError, match=message):
        mpec.check_run(mpec.load_run(run))


def test_a_pattern_takes_columns_in_any_case_that_have_no_other_role(run):
    TABLE[["z1", "z2", "group"]].rename(columns={"z2": "Z2"}).to_csv(run.with_name("z.csv"))
    for pattern in ("z*", "*"):
        loaded = mpec.load_run(run, overrides={"instruments.shock.instruments": [pattern]})
        assert list(mpec.estimate_run(loaded).solution.moments.index) == ["shock.z1", "shock.Z2"]
