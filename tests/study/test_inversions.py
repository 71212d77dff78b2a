"""Inversions that a run file declares, or that a Study holds."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import mpec

TOWNS = "id,people,year\nAsh,0.5,2000\nBay,0.3,2000\nCove,0.2,2000\n"
MODEL = """
import pyomo.environ as pyo
import mpec

def build(inputs):
    seen = dict(Ash=0.5, Bay=0.3, Cove=0.2)
    m = pyo.ConcreteModel()
    m.towns = pyo.Set(initialize=list(seen))
    m.spillover = pyo.Var(initialize=0.5)
    m.amenity = pyo.Var(m.towns, within=pyo.PositiveReals, initialize=1)
    m.share = pyo.Var(m.towns, within=pyo.PositiveReals, initialize=seen)
    appeal = {i: m.amenity[i] * m.share[i] ** m.spillover for i in m.towns}
    implied = {i: appeal[i] / sum(appeal.values()) for i in m.towns}
    m.choice = pyo.Constraint(m.towns, rule=lambda m, i: m.share[i] == implied[i])
    parameters, hold = [m.spillover], {}
    if left := dict(share=m.share, implied=implied).get(inputs.option("fit", "")):
        rule = lambda m, i: m.amenity[i] == 1 if i == "Ash" else left[i] == seen[i]
        m.fit = pyo.Constraint(m.towns, rule=rule)
        hold = {"amenity": "fit"} if inputs.option("hold", True) else {}
    else:
        m.amenity.fix()
        parameters.append(m.amenity)
    model = mpec.Model(m, parameters=parameters, motion=mpec.LawOfMotion(m.share, m.choice))
    return mpec.Study(model, places={"share": m.share}, hold=hold)
"""
RUN = 'model = "model.py"\nexperiments.nicer.scale.amenity.Cove = 1.1\n'
DECLARED = '[inversions.amenity]\noutcome = "share"\nnormalisation = "geometric mean"\n'
FORMS = {
    "places": f'places.file = "towns.csv"\n{DECLARED}column = "people"',
    "table": f'tables.towns = "towns.csv"\n{DECLARED}column = "people"\ntable = "towns"',
    "constraint": 'options = {fit = "share", hold = false}\ninversions.amenity.constraint = "fit"',
    "hold": 'options.fit = "share"',
    "hold of implied shares": 'options.fit = "implied"',
}


@pytest.fixture
def written(tmp_path):
    def write(entries, towns=TOWNS):
        (folder := tmp_path / "run").mkdir()
        for name, text in {
            "model.py": MODEL,
            "towns.csv": towns,
            "run.toml": RUN + entries,
        }.items():
            (folder / name).write_text(text)
        return folder / "run.toml"

    return write


@pytest.mark.parametrize("form", FORMS)
def test_the_fundamentals_are_held_in_the_verdict_and_in_experiments(written, form, tmp_path):
    path, out = written(FORMS[form]), tmp_path / "out"
    with pytest.raises(mpec.SolveError, match=r"eigenvalue of 1\.5,"):
        mpec.solve_run(mpec.load_run(path, overrides=["parameters.spillover=1.5"]), out)
    assert not mpec.audit_folder(out).passed

    mpec.solve_run(mpec.load_run(path), out)
    shutil.rmtree(path.parent)
    audit = mpec.audit_folder(out, deep=True)
    assert audit.passed and audit.stability.eigenvalue == pytest.approx(0.5)
    assert [each.passed for each in audit.findings if each.name == "inversion"] == [True]
    sizes = np.array([0.5, 0.3, 0.2 * 1.1**2])
    assert np.allclose(mpec.run_experiment(out, "nicer").places["share"], sizes / sizes.sum())


def test_a_folder_that_was_wrongly_called_stable_opens_and_fails_its_audit(written, tmp_path):
    run = mpec.load_run(
        written(FORMS["hold of implied shares"]), overrides=["parameters.spillover=1.5"]
    )
    with pytest.raises(mpec.SolveError):
        mpec.solve_run(run, out := tmp_path / "out")
    record = json.loads((out / "result.json").read_text())
    (out / "result.json").write_text(json.dumps(record | {"status": "converged", "stable": True}))
    assert mpec.load_result(out).solution.stable is False
    assert not mpec.audit_folder(out).passed
    with pytest.raises(mpec.InputError, match="baseline is unstable"):
        mpec.run_experiment(out, "nicer")


def test_a_fundamental_that_was_edited_fails_the_audit(written, tmp_path):
    mpec.solve_run(mpec.load_run(written(FORMS["table"])), out := tmp_path / "out")
    table = pd.read_csv(out / "variables.csv")
    table.loc[table["name"] == "amenity", "value"] *= 2
    table.to_csv(out / "variables.csv", index=False)
    assert "amenity_normalisation" in mpec.audit_folder(out).findings[0].detail


def test_the_starter_s_land_is_backed_out_of_rents(tmp_path):
    path = mpec.init_run("own", tmp_path / "own").run
    towns = pd.read_csv(path.with_name("towns.csv"), index_col="id")
    towns.assign(rent=np.arange(1.0, len(towns) + 1)).to_csv(path.with_name("towns.csv"))
    declared = {"inversions.land.outcome": "rent", "inversions.land.table": "towns"}
    found = mpec.solve_run(mpec.load_run(path, overrides=declared), tmp_path / "out").solution
    assert np.allclose(found["rent"], np.arange(1, len(towns) + 1))
    assert np.allclose(found["land"], found["population"] / found["rent"])
    assert mpec.run_experiment(tmp_path / "out", "build-more").places["rent_pct"]["Ash"] < 0


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (".amenity]", ".amenities]", "run.toml, inversions.amenities: .*Did you mean 'amenity'"),
        ('"share"', '"shares"', "no Var or Expression 'shares'"),
        ('"geometric mean"', '"geometric"', "Did you mean 'geometric mean'"),
        ('outcome = "share"\n', "", "either the outcome"),
        ('"people"', '"persons"', "towns.csv.*persons"),
        ("Cove,0.2,2000\n", "", "no observation for Cove"),
        ("Cove,0.2", "Cove,", "towns.csv, line 4"),
    ],
)
def test_a_bad_declaration_is_refused_by_name(written, old, new, complaint):
    path = written(FORMS["table"].replace(old, new), TOWNS.replace(old, new))
    with pytest.raises(mpec.InputError, match=complaint):
        mpec.solve_run(mpec.load_run(path))
