"""Experiments that fit their baseline again under other options, on a model with a closed form."""

import json

import pandas as pd
import pytest

import mpec
from mpec.study.parts.comparison import beside_paper

MODEL = """
import pyomo.environ as pyo

import mpec
from mpec.study.parts.comparison import beside_paper


def build(inputs):
    power, rent = inputs.option("power", 1.0), inputs.option("rent", 0.0)
    if rent > 0:
        inputs.notes.append("Caution: Rents are a guess.")
    m = pyo.ConcreteModel()
    m.taste, m.price = pyo.Var(initialize=2.0), pyo.Var(initialize=1.0)
    m.clearing = pyo.Constraint(expr=m.price == m.taste**power + rent)
    return mpec.Study(
        mpec.Model(m, parameters=[m.taste], moments={"price": m.price}),
        targets={"price": 5.0},
        covariance={"price": 0.01},
        functions={"level": m.price},
        experiments={"boom": boom, "paper": paper},
    )


def boom(lab):
    return lab.baseline().run(mpec.Change(scale={"taste": 2}))


def paper(lab):
    def measure(options):
        totals = lab.variant(options).experiment(lab.inputs.option("of", "boom")).totals
        return totals.filter(like="pct").rename(columns=lambda name: name[4:] or "value")

    choices = {"squares": {"power": 2.0}, "rents": {lab.inputs.option("name", "rent"): 1.0}}
    return mpec.Bundle(boom(lab), tables=beside_paper({"level": 250, "other": 1}, choices, measure))
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("variants")
    (folder / "boom.py").write_text(MODEL)
    (folder / "run.toml").write_text('model = "boom.py"')
    return mpec.load_run(folder / "run.toml")


@pytest.fixture(scope="module")
def estimated(run):
    mpec.estimate_run(run, run.path.parent / "estimated")
    return run.path.parent / "estimated"


def test_each_choice_is_estimated_again_and_carries_its_own_error(estimated, tmp_path):
    found = mpec.run_experiment(estimated, "paper", tmp_path / "out")
    # The price rises by (2^power − 1) × (1 − rent / price), where the price is 5 ± 0.1.
    choices, width = found.tables["choices.csv"].loc["level"], 1.959964 * 300 * 0.1 / 25
    assert choices.iloc[:5].to_dict() == pytest.approx(
        {"paper": 250, "this_run": 100, "squares": 300, "rents": 80, "papers_choices": 240}
    )
    comparison = pd.read_csv(tmp_path / "out" / "comparison.csv", index_col="finding")
    assert list(comparison.index) == ["level"]
    assert comparison.iloc[0].tolist() == pytest.approx(
        [250, 240, 100, 240 - width, 240 + width, 100, 100]
    )
    assert [each.name.partition(":")[0] for each in found.audit.cautions] == [
        "with options.rent = 1.0",
        "with options.power = 2.0 and options.rent = 1.0",
    ]
    assert mpec.audit_folder(tmp_path / "out").passed


def test_an_earlier_folder_may_lack_what_an_experiment_has_gained(estimated, tmp_path):
    mpec.run_experiment(estimated, "paper", out := tmp_path / "out")
    (out / "choices.csv").unlink()
    shown = pd.read_csv(out / "comparison.csv").drop(columns="papers_choices")
    shown.to_csv(out / "comparison.csv", index=False)
    record = json.loads((out / "result.json").read_text()) | {"experiment_revision": 2}
    record["tables"] = [each for each in record["tables"] if each["file"] != "choices.csv"]
    (out / "result.json").write_text(json.dumps(record))
    audit = mpec.audit_folder(out)
    assert audit.passed
    assert any("part of comparison.csv, choices.csv" in each.detail for each in audit.findings)
    shown.assign(this_run=99).to_csv(out / "comparison.csv", index=False)
    assert not mpec.audit_folder(out).passed


def test_the_variants_of_a_solve_keep_its_parameters(run, tmp_path):
    mpec.solve_run(run, tmp_path / "solved")
    table = mpec.run_experiment(tmp_path / "solved", "paper").tables["comparison.csv"]
    assert table.loc["level"].to_dict() == pytest.approx(
        {"paper": 250, "papers_choices": 100 * (17 / 5 - 1), "this_run": 100}
    )


def test_a_variant_that_is_refused_is_named(command, estimated):
    said = command("experiment", estimated, "paper", "--set", "options.name=rant", status=2)
    assert "Did you mean 'rent'?" in said
    assert "with options.rant = 1.0." in said
    said = command("experiment", estimated, "paper", "--set", "options.of=bom", status=2)
    assert "Did you mean 'boom'?" in said


def test_a_single_choice_is_measured_once():
    asked = []

    def measure(options):
        asked.append(options)
        return {"gain": len(asked)}

    _, table = beside_paper({}, {"grid": {"grid": True}}, measure)["choices"]
    assert asked == [{}, {"grid": True}]
    assert table.loc["gain"].dropna().to_dict() == {"this_run": 1, "grid": 2, "papers_choices": 2}
