"""Result folders of a model over time: their tidy tables, their audit and their paths."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mpec
from tests.experiments import towns_over_time
from tests.experiments.towns_over_time import TOWNS, stock
from tests.report.towns import words

RUN = """\
model = "model.py"
moments.file = "moments.csv"

[experiments.boom]
scale.inflow = 2
"""
TIDY = ["by_year_town.csv", "by_year.csv", "by_town.csv"]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    project = tmp_path_factory.mktemp("stocks")
    shutil.copy(towns_over_time.__file__, project / "model.py")
    (project / "moments.csv").write_text("name,data,std_error\nfirst,2,0.1\n")
    (project / "run.toml").write_text(RUN)
    mpec.estimate_run(mpec.load_run(project / "run.toml"), out := project / "out")
    mpec.run_experiment(out, "boom", out / "experiments/boom", trust_code=True)
    return out


@pytest.fixture
def folder(stored, tmp_path):
    return Path(shutil.copytree(stored, tmp_path / "out"))


def failures(folder):
    findings = mpec.audit_folder(folder, trust_code=True).findings
    return [each.name for each in findings if each.passed is False]


def test_each_set_of_indices_has_a_table_of_its_own(stored):
    table = pd.read_csv(stored / "by_year_town.csv", dtype={"town": str})
    assert list(table) == ["year", "town", "stock", "shifted"]
    assert table["town"].tolist() == 4 * TOWNS and table["year"].is_monotonic_increasing
    assert np.allclose(table["stock"], stock(table["year"]))
    assert list(pd.read_csv(stored / "by_year.csv")) == ["year", "total"]
    assert list(pd.read_csv(stored / "by_town.csv")) == ["town", "last"]
    assert "9,Washington, DC" in pd.read_csv(stored / "places.csv")["id"].tolist()
    changes = pd.read_csv(stored / "experiments/boom/by_year_town.csv")
    assert np.allclose(changes["stock_pct"], 100) and changes.notna().all(axis=None)
    assert (changes["shifted_pct_lower"] < changes["shifted_pct"]).all()


@pytest.mark.parametrize("within", [".", "experiments/boom"])
def test_the_audit_checks_them_and_does_not_miss_them_in_an_older_folder(folder, within):
    folder = folder / within
    assert failures(folder) == []
    path = folder / "by_year_town.csv"
    path.write_text(path.read_text().replace("\n8,Ash", "\nX").replace("\n9,Ash", "\n8,Ash"))
    path.write_text(path.read_text().replace("\nX", "\n9,Ash"))
    assert failures(folder) == ["by_year_town.csv"]

    record = json.loads((folder / "result.json").read_text())
    assert list(record.pop("tidy")) == TIDY
    record["files"] = [file for file in record["files"] if file not in TIDY]
    (folder / "result.json").write_text(json.dumps(record))
    for file in TIDY:
        (folder / file).unlink()
    assert failures(folder) == []


def test_a_model_with_no_stated_outcomes_has_tables_of_its_unknowns(stored, tmp_path):
    code = (stored / "inputs/model.py").read_text()
    code = code.replace("mpec.Study(model, places=places)", "model")
    code = code.replace("    m.adding", "    m.Total = pyo.Reference(m.total)\n    m.adding")
    (tmp_path / "model.py").write_text(code)
    (tmp_path / "run.toml").write_text('model = "model.py"')
    mpec.solve_run(mpec.load_run(tmp_path / "run.toml"), out := tmp_path / "out")
    assert list(pd.read_csv(out / "by_year_town.csv")) == ["year", "town", "stock"]
    assert failures(out) == []


WIDE = 'year,Ash,"Washington, DC"\n9,2,3\n'
FORMS = {
    "wide": (WIDE, {}),
    "blank corner": (WIDE.removeprefix("year"), {}),
    "years across": ('town,9\nAsh,2\n"Washington, DC",3\n', {}),
    "tidy": ("town;factor;year\nAsh;2,0;9\nWashington, DC;3,0;9\n", {}),
    "matrix": (WIDE, {"matrix": {"rows": "year", "columns": "town", "values": "factor"}}),
}


@pytest.mark.parametrize(("text", "keys"), FORMS.values(), ids=FORMS)
def test_an_experiment_reads_a_table_and_keeps_it(stored, tmp_path, text, keys):
    (path := tmp_path / "shock.csv").write_text(text)
    entry = {"file": str(path), **keys} if keys else str(path)
    result = mpec.run_experiment(
        stored, "shock", tmp_path / "out", overrides={"scale.inflow": entry}, trust_code=True
    )
    assert np.allclose(result.tidy("stock").query("year == 9")["stock"], [7, 5, 3])
    path.unlink()
    assert failures(tmp_path / "out") == []


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("year,Ash,0101\n9,2,\n", r"shock\.csv, line 2, column '0101': it is empty"),
        ("year,town,factor\n9,Ash,2\n9,Ash,3\n", r"shock\.csv, line 3: 9 to Ash is a duplicate"),
        ("year,town,factor\n9,Asch,2\n", r"shock\.csv: The table for 'inflow' has 'Asch'"),
        ("Ash,0101\n9,10\n", "no column of labels before 'Ash'"),
        ("where,9,10\nAsh,2,3\n", "seems to be transposed"),
    ],
)
def test_checking_a_run_finds_the_fault_in_a_causes_table(stored, tmp_path, text, complaint):
    (tmp_path / "shock.csv").write_text(text)
    shutil.copy(stored / "inputs/model.py", tmp_path)
    (run := tmp_path / "run.toml").write_text(
        'model = "model.py"\nexperiments.both.causes.one.add.inflow = "shock.csv"'
    )
    with pytest.raises(mpec.InputError, match=complaint):
        mpec.check_run(mpec.load_run(run))


def test_the_report_draws_paths_with_no_figure_in_the_model(folder, command):
    out, keys = folder / "experiments/swept", {"name": "rate", "values": [1.0, 3.0]}
    swept = mpec.run_experiment(folder, "swept", out, overrides={"sweep": keys}, trust_code=True)
    assert len(swept.tables["swept_by_year_town.csv"]) == 24
    assert "each at its peak" in command("experiment", folder, "boom")
    report = mpec.write_report(folder, deep=False)
    said = words(report.path.read_text("utf-8"))
    assert report.trusted and "could not be" not in said
    for shown in ("The path of stock", "The path of total", "The path of the change in shifted"):
        assert shown in said
    assert "Bands are intervals" in said and "9,Ash" not in said.partition("What was changed")[0]
