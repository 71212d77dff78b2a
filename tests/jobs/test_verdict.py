"""The verdict is the same wherever a result is shown, and an audit finds it afresh."""

import json
import shutil

import pytest

import mpec
from tests.report.towns import tones, words

MODEL = """
import pyomo.environ as pyo

import mpec


def build(inputs):
    m = pyo.ConcreteModel()
    m.size = pyo.Var(initialize=1.0)
    m.people = pyo.Var(["<b>Ash", "Cove"], initialize=1.0)
    m.law = pyo.Constraint(["<b>Ash", "Cove"], rule=lambda m, i: m.people[i] == m.size + 1)
    motion = mpec.LawOfMotion(m.people, m.law, {"<b>Ash": 1, "Cove": 2})
    model = mpec.Model(m, parameters=[m.size], moments={"mean": m.people["Cove"]}, motion=motion)
    persons = {town: 1000 * m.people[town] for town in m.people}
    return mpec.Study(model, targets={"mean": 4.0}, places={"people": persons})
"""
TIPPING = """
import mpec
from tests.estimation.models import tipping


def build(inputs):
    return mpec.Study(tipping(START, 0.0, PULL), targets={"x": 0.1})
"""


def written(folder, model=MODEL):
    (folder / "model.py").write_text(model)
    (folder / "run.toml").write_text('model = "model.py"\nexperiments.more.scale.size = 1.1\n')
    return folder / "run.toml"


def record(folder):
    return json.loads((folder / "result.json").read_text())


def names(entries):
    return [each["name"] for each in entries["cautions"]]


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    path = written(tmp_path_factory.mktemp("verdict"))
    run = mpec.load_run(path, overrides={"estimation.bounds.size": [0, 2]})
    return mpec.estimate_run(run, path.with_name("out")), path.with_name("out")


@pytest.fixture
def folder(result, tmp_path):
    return shutil.copytree(result[1], tmp_path / "out")


def test_cautions_lead_the_record_the_json_the_notebook_and_the_report(command, result, folder):
    stored = record(folder)
    assert list(stored)[:3] == ["format", "verdict", "cautions"]
    assert stored["verdict"] == result[0].audit.rating == "sound with cautions"
    assert names(stored) == ["growth", "binding limit"]
    assert "ends at 3 times its start (3000 from 1000)." in stored["cautions"][0]["detail"]
    printed = json.loads(command("audit", folder, "--json"))
    assert all(printed[key] == stored[key] for key in ("verdict", "cautions"))
    command("report", folder, "--quick")
    shown = (result[0], result[0].solution, result[0].audit, mpec.load_result(folder))
    for page in [(folder / "report.html").read_text("utf-8"), *(x._repr_html_() for x in shown)]:
        assert tones(page) == ["caution"]
        assert "Sound with cautions Caution, growth: people[" in words(page)
        assert "size is at its upper bound of 2." in words(page)
        assert "<b>Ash" not in page


@pytest.mark.parametrize("size", [1, 2])
def test_a_solve_ends_with_its_cautions_and_its_verdict(command, tmp_path, size):
    flags = "--set", f"parameters.size={size}", "--out", tmp_path / "out", "--quiet"
    *_, caution, verdict, _ = command("solve", written(tmp_path), *flags).splitlines()
    rating = {1: "sound", 2: "sound with cautions"}[size]
    assert verdict.startswith("The audit passed") and verdict.endswith(f"The result is {rating}.")
    assert record(tmp_path / "out")["verdict"] == rating
    assert caution.startswith("Caution, growth: ") == (size == 2)


@pytest.mark.parametrize("edit", [{"verdict": "sound"}, {"cautions": []}, {"cautions": "none"}])
def test_a_verdict_that_was_edited_to_look_better_fails(folder, edit):
    (folder / "result.json").write_text(json.dumps(record(folder) | edit))
    (failed,) = [each for each in mpec.audit_folder(folder).findings if each.passed is False]
    assert "leaves out the cautions on: growth, binding limit." in failed.detail


def test_a_folder_from_before_there_were_verdicts_gets_its_cautions_and_hands_them_on(folder):
    new = ("verdict", "cautions", "verdict_revision")
    earlier = {key: value for key, value in record(folder).items() if key not in new}
    (folder / "result.json").write_text(json.dumps(earlier))
    assert names(mpec.audit_folder(folder).record()) == ["growth", "binding limit"]
    assert len(mpec.run_experiment(folder, "more").audit.cautions) == 2


def test_an_experiment_carries_the_cautions_of_its_baseline(command, folder):
    said = command("experiment", folder, "more", "--quiet")
    assert "Caution, baseline's binding limit: size is at its upper bound of 2." in said
    out = folder / "experiments" / "more"
    assert names(record(out)) == ["baseline's growth", "baseline's binding limit"]
    assert names(mpec.audit_folder(out).record()) == names(record(out))
    page = mpec.write_report(folder, deep=False).path.read_text("utf-8")
    assert tones(page) == ["caution", "caution"]
    (out / "result.json").write_text(json.dumps(record(out) | {"verdict": "sound"}))
    assert not mpec.audit_folder(out).passed


@pytest.mark.parametrize(("pull", "is_due"), [("1.2", True), ("0.5", False)])
def test_a_solve_looks_briefly_for_another_stable_equilibrium(tmp_path, pull, is_due):
    path = written(tmp_path, TIPPING.replace("START", "-3").replace("PULL", pull))
    audit = mpec.solve_run(mpec.load_run(path), tmp_path / "out").audit
    assert ("other equilibria" in names(audit.record())) == is_due


def test_an_instability_that_the_run_allows_is_a_caution_in_every_audit(tmp_path):
    path = written(tmp_path, TIPPING.replace("START", "0").replace("PULL", "2.0"))
    run = mpec.load_run(path, overrides={"estimation.require_stable": False})
    assert mpec.estimate_run(run, tmp_path / "out").solution.stable is False
    assert "stability" in names(record(tmp_path / "out"))
    assert mpec.audit_folder(tmp_path / "out").rating == "sound with cautions"


@pytest.mark.parametrize(("opening", "due"), [("Caution: ", ["model"]), ("", [])])
def test_a_model_may_raise_a_caution_of_its_own(command, tmp_path, opening, due):
    line = f"    inputs.notes.append('{opening}The survey is small.')\n    return"
    path = written(tmp_path, MODEL.replace("    return", line))
    assert command("solve", path, "--out", tmp_path / "out").count("The survey is small.") == 1
    assert names(record(tmp_path / "out")) == due


def test_a_run_that_fails_is_not_to_be_used(command, tmp_path):
    path = written(tmp_path, TIPPING.replace("START", "0").replace("PULL", "2.0"))
    command("solve", path, "--out", tmp_path / "out", status=1)
    assert record(tmp_path / "out")["verdict"] == "not to be used"
