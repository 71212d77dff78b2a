"""A first step in each town, and a second that takes its estimates, with closed forms."""

import shutil

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mpec

MODEL = """
import pyomo.environ as pyo

import mpec


def sample(farms):
    return mpec.Sample(farms, ["crop"])


def town(facts, moments):
    m = pyo.ConcreteModel()
    m.soil, m.crop = pyo.Var(initialize=1.0), pyo.Var(initialize=1.0)
    m.growth = pyo.Constraint(expr=m.crop == facts["rain"] * m.soil)
    return mpec.Study(mpec.Model(m, parameters=[m.soil], moments={"crop": m.crop}))


def build(inputs):
    def read():
        print("reading")
        farms = inputs.table("farms", text="town", numbers=["crop", "rain"]).groupby("town")
        return dict(iter(farms)), farms[["rain"]].first()

    first = inputs.first_step(mpec.FirstStep("soils", sample, town), read, ignoring="tax")
    m = pyo.ConcreteModel()
    m.soil = pyo.Var(list(first.table.index), initialize=1.0)
    m.soil.fix()
    m.price, m.rent = pyo.Var(initialize=1.0), pyo.Var(initialize=1.0)
    kept = 1 - inputs.option("tax", 0.0)
    m.market = pyo.Constraint(expr=m.rent == kept * m.price * sum(m.soil.values()))
    return mpec.Study(
        mpec.Model(m, parameters=[m.price, m.soil], moments={"rent": m.rent}),
        targets={"rent": 12.0},
        covariance={"rent": 0.04},
        functions={"paid": m.rent},
        tables=lambda: {"soils": first.table},
        carried=mpec.Carried(first.values, first.covariance),
    )
"""
FARMS = pd.DataFrame({"town": ["Ash"] * 4 + ["Bay"] * 3, "crop": [1, 2, 4, 5, 3, 6, 9.0]})
FARMS["rain"] = FARMS["town"].map({"Ash": 2, "Bay": 4})
CROPS = FARMS.eval("crop / rain").groupby(FARMS["town"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    here = tmp_path_factory.mktemp("soils")
    (here / "soils.py").write_text(MODEL)
    (here / "run.toml").write_text('model = "soils.py"\ntables.farms = "farms.csv"')
    FARMS.to_csv(here / "farms.csv", index=False)
    found = mpec.estimate_run(mpec.load_run(here / "run.toml"), here / "out", pool=mpec.Pool(1))
    assert found.audit.passed
    return here / "out"


def test_the_errors_of_both_steps_reach_the_estimates_and_the_experiments(folder):
    soils = pd.read_csv(folder / "soils.csv", index_col="id")
    assert list(soils) == ["soil", "soil_std_error", "j_statistic", "j_p_value", "at_bound", "rain"]
    assert soils[["soil", "soil_std_error"]].to_numpy() == pytest.approx(CROPS.agg(["mean", "sem"]))
    total, error = CROPS.mean().sum(), np.hypot(*CROPS.sem())
    price = pd.read_csv(folder / "parameters.csv").iloc[0]
    assert price["std_error"] == pytest.approx(12 / total * np.hypot(0.2 / 12, error / total))
    assert list(pd.read_csv(folder / "covariance.csv"))[1:] == ["price"]
    found = mpec.run_experiment(folder, "manure", overrides={"add": {"soil.Ash": 1}})
    paid = found.tables["totals.csv"].loc["paid"]
    assert paid["pct_upper"] - paid["pct"] == pytest.approx(195.9964 * error / total**2)


@pytest.mark.parametrize(
    ("edits", "complaint"),
    [
        ({"soil": 1.01}, "soil is 1.515, but should be 1.5"),
        ({"soil_std_error": 0.5}, "soil_std_error is"),
        ({"covariance.soil.soil": 0.5}, "covariance.soil.soil is"),
        ({"rain": 2}, "growth"),
        ({"moment.crop": 1.01}, "no optimum"),
        (dict.fromkeys(["soil", "solution.soil", "solution.crop"], 1.01), "no optimum"),
    ],
)
def test_an_edited_estimate_fails_even_if_all_is_built_on_it(folder, out, edits, complaint, capsys):
    kept = shutil.copytree(folder, out) / "inputs/kept/soils.csv"
    table = pd.read_csv(kept, index_col="id")
    table.loc["Ash", list(edits)] *= list(edits.values())
    table.to_csv(kept)
    with pytest.raises(mpec.InputError, match="no longer agree"):
        mpec.run_experiment(out, "manure", overrides={"add": {"soil.Ash": 1}}, trust_code=True)
    audit = mpec.estimate_run(mpec.load_run(out, trust_code=True), out.with_name("again")).audit
    (failed,) = (each for each in audit.findings if each.passed is False)
    assert failed.name == "estimates of soils" and failed.detail.startswith("In Ash")
    assert complaint in failed.detail and "reading" not in capsys.readouterr().out


def test_an_option_of_the_second_step_does_not_repeat_the_first(folder, capsys):
    found = mpec.estimate_run(mpec.load_run(folder, overrides={"options.tax": 0.5}))
    assert found.solution["price"] == pytest.approx(24 / CROPS.mean().sum())
    assert "reading" not in capsys.readouterr().out


def test_a_job_that_takes_the_first_step_as_known_says_so(folder):
    found = mpec.estimate_run(mpec.load_run(folder, overrides={"estimation.profile": ["price"]}))
    assert found.solution.parameters["std_error"]["price"] == pytest.approx(0.2 / 3)
    assert "Caution: With estimation.profile" in " ".join(found.notes)


def test_what_is_carried_cannot_be_given_too(folder):
    with pytest.raises(mpec.InputError, match=r"soil\.Ash is carried, and is also in 'parameters'"):
        mpec.solve_run(
            mpec.load_run(folder.parent / "run.toml", overrides=["parameters.soil.Ash=2"]),
            pool=mpec.Pool(1),
        )


def test_an_indexed_estimate_names_a_member_and_the_audit_sees_the_same_facts():
    def town(facts, moments):
        assert list(facts.index) == ["rain", "fields"] and len(range(facts["fields"])) == 2
        m = pyo.ConcreteModel()
        m.soil, m.crop = pyo.Var(["clay"], initialize=1.0), pyo.Var(initialize=1.0)
        m.growth = pyo.Constraint(expr=m.crop == facts["rain"] * m.soil["clay"])
        return mpec.Study(mpec.Model(m, parameters=[m.soil], moments={"crop": m.crop}))

    step = mpec.FirstStep("soils", lambda farms: mpec.Sample(farms, ["crop"]), town)
    facts = pd.DataFrame({"rain": 1.5, "fields": 2}, ["Ash"])
    found = step.estimate({"Ash": FARMS[:4]}, facts, mpec.Pool(1))
    assert found.values.to_dict() == pytest.approx({"soil.clay,Ash": 2}) and found.finding().passed


@pytest.mark.parametrize(
    ("file", "old", "new", "complaint"),
    [
        ("soils.py", '["rain"]].first()', '["rain"]].first()[:1]', "Bay .* no row of facts"),
        ("soils.py", "dict(iter(farms))", "{}", "Ash, Bay .* no observations"),
        ("soils.py", '[["rain"]].first()', '["rain"].first()', "must be a DataFrame"),
        ("farms.csv", "Bay,3.0", "Cove,3.0", "soils of Cove have no estimate.*one observation"),
        ("soils.py", "    m.soil.fix()\n", "", "Make each a fixed Var"),
    ],
)
def test_a_faulty_step_is_refused(folder, out, edit, file, old, new, complaint):
    edit(shutil.copytree(folder.parent, out) / file, old, new)
    with pytest.raises(mpec.InputError, match=complaint):
        mpec.estimate_run(mpec.load_run(out / "run.toml"), pool=mpec.Pool(1))
