"""A run file that names a user's Python file."""

import gzip
import json
import os
import shutil

import pandas as pd
import pytest

import mpec


def counting_builds(own, edit):
    """A function that tells how often the model has been built since it was last asked."""
    tally = own.parent.with_name("builds.txt")
    tally.touch()
    # A model that opens a file might read it, and is built again for its audit.
    mark = f"    import pandas\n    pandas.DataFrame().to_csv({str(tally)!r}, mode='a')\n"
    edit(own.with_name("rents.py"), "    unit = ", f"{mark}    unit = ")

    def builds():
        count = len(tally.read_text().splitlines())
        tally.write_text("")
        return count

    return builds


def test_solve_uses_the_tables_options_and_parameters(command, own, out):
    command("solve", own, "--out", out, "--set", "parameters.slope=2")
    places = pd.read_csv(out / "places.csv", dtype={"id": str}, index_col="id")
    assert places["rent"].to_dict() == pytest.approx({"Ash": 3, "Bay": 5, "Cove": 9, "0101": 15})
    command("audit", out)
    assert mpec.load_result(out).solution["rent"]["Cove"] == pytest.approx(9)


def test_a_bare_model_and_one_with_an_objective_are_served(command, own, out, edit):
    model = own.with_name("rents.py")
    edit(model, "return mpec.Study(model,", "return model  #")
    command("estimate", own, "--out", out)
    goal = "m.x = pyo.Var(initialize=0)\n    m.goal = pyo.Objective(expr=(m.x - m.base) ** 2 + 7)"
    edit(model, "model = mpec.Model", f"{goal}\n    model = mpec.Model")
    assert "The objective is 7." in command("solve", own, "--out", out)
    command("audit", out)
    assert mpec.load_result(out).solution.objective == pytest.approx(7)


def test_the_folder_stands_alone(command, own, out):
    command("estimate", own, "--out", out)
    before = pd.read_csv(out / "parameters.csv")
    shutil.rmtree(own.parent)
    moved = out.rename(out.with_name("moved"))
    command("audit", moved)
    command("estimate", moved)
    pd.testing.assert_frame_equal(pd.read_csv(moved / "parameters.csv"), before)


def test_a_model_that_reads_around_its_inputs_is_told_so(command, own, out, edit):
    beside = "float(open(__file__.replace('.py', '.txt')).read())"
    own.with_name("rents.txt").write_text("1")
    edit(own.with_name("rents.py"), "initialize=1.0", f"initialize={beside}")
    said = command("estimate", own, "--out", out, status=2)
    assert f"The estimate is in {out}" in said
    assert "through `inputs`" in said


def test_a_model_that_draws_unseeded_numbers_fails_the_audit_of_its_estimate(own, out, edit):
    edit(own.with_name("rents.py"), "import mpec", "import random, mpec")
    edit(own.with_name("rents.py"), "towns[town] / unit", "towns[town] / unit * random.random()")
    assert not mpec.estimate_run(mpec.load_run(own), out).audit.passed


def test_a_strangers_code_runs_only_with_consent(command, own, out, edit, monkeypatch):
    builds = counting_builds(own, edit)
    command("estimate", own, "--out", out)
    builds()
    monkeypatch.setenv("MPEC_CACHE", str(out.with_name("another-user")))
    stored = out / "inputs/run.toml"
    for arguments in (["audit", out], ["estimate", out], ["audit", stored], ["solve", stored]):
        said = command(*arguments, status=2)
        assert "model.py" in said
        assert "--trust-code" in said
    for opener in (mpec.load_result, mpec.audit_folder):
        with pytest.raises(mpec.InputError, match="trust_code=True"):
            opener(out)
    assert builds() == 0

    command("audit", out, "--trust-code")
    command("audit", out)
    assert builds() == 2
    edit(out / "inputs/model.py", "import mpec", "import mpec  # Changed.")
    command("audit", out, status=2)
    assert builds() == 0


def test_going_on_from_a_folder_builds_its_model_once(own, out, edit):
    builds = counting_builds(own, edit)
    for job in (mpec.solve_run, mpec.estimate_run):
        job(mpec.load_run(own), out)
        job(mpec.load_run(out), out)
        assert builds() == 2
    with pytest.raises(mpec.InputError, match="holds 2 estimates"):
        mpec.solve_run(mpec.load_run(out))
    assert builds() == 0


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "rents.py",
            "def market(m, town):",
            "def market(m town):",
            "rents.py, line 15: this is not",
        ),
        ("rents.py", "towns[town] / unit", "towns[twn]", "rents.py, line 16: NameError"),
        ("rents.py", "towns[town] / unit", "towns['Elm']", "rents.py, line 16: KeyError: 'Elm'"),
        ("rents.py", "import mpec", "import mpce", "rents.py, line 3: ModuleNotFoundError"),
        ("rents.py", "import mpec", "import rents", "line 3: rents.py cannot be imported"),
        ("rents.py", "import mpec", "raise SystemExit(0)", "rents.py, line 3: SystemExit"),
        ("rents.py", "def build(inputs)", "def make(inputs)", "has no function build(inputs)"),
        ("rents.py", "return mpec.Study", "mpec.Study", "build returned NoneType"),
        ("rents.py", "Study(model", "Study(m", "rents.py, line 19: A Study takes an mpec.Model"),
        ("rents.py", '"total"', '"slope"', "line 19: The function 'slope' has a parameter's"),
        ("rents.py", "unit = ", "raise mpec.InputError('No.')  # ", "run.toml: No."),
        ("run.toml", '"rents.py"', '"rent.py"', "Did you mean 'rents.py'"),
        ("run.toml", "unit = 10", "unti = 10", "'options.unti'. Did you mean 'unit'"),
        ("run.toml", "unit = 10", 'unit = "ten"', "'options.unit' has 'ten', which should be a"),
        ("run.toml", "towns = ", "cities = ", "reads the table 'towns'"),
        ("run.toml", "[options]", '[costs]\nfile = "c"\n[options]', "does not read [costs]"),
        ("towns.csv", "Bay,20", "Bay,twenty", "towns.csv, line 3 (Bay), column 'size'"),
        ("towns.csv", "Bay,20", "Ash,20", "towns.csv, line 3: Ash is a duplicate of line 2"),
        ("towns.csv", "Bay,20", "Bay,", "towns.csv, line 3 (Bay), column 'size': it is empty"),
        ("towns.csv", "id,size", "id,size\n,km²", "set skip_lines = [2]"),
        ("rents.csv", "2.9,0.2", "2.9,-0.2", "rents.csv, line 3, column 'std_error'"),
    ],
)
def test_a_fault_is_named_with_its_place(command, own, out, edit, file, old, new, message):
    edit(own.with_name(file), old, new)
    said = command("estimate", own, "--out", out, "--quiet", status=2)
    assert message in said
    assert said.count(str(own.parent)) == 1
    assert "Traceback" not in said
    assert not out.exists()


@pytest.mark.parametrize(
    "content",
    [
        "ID;Size\r\nAsh;10,0\r\nBay;20\r\n\r\nCove;40,0\r\n0101;70\r\n;\r\n".encode("utf-8-sig"),
        "size\tid\n10\tAsh \n20\tBay\n4e1\tCove\n70\t0101".encode("utf-16"),
        gzip.compress(b'"id","size",note\n"Ash",10,"a, b"\nBay,20,\nCove,40,\n0101,70,\n'),
    ],
    ids=["excel", "utf-16", "gzip"],
)
def test_a_table_is_read_and_stored_however_it_was_saved(command, own, out, content):
    own.with_name("towns.csv").write_bytes(content)
    command("solve", own, "--out", out)
    assert pd.read_csv(out / "places.csv")["rent"].tolist() == pytest.approx([2, 3, 5, 8])
    command("audit", out, "--quick")


def test_a_fault_in_a_worker_is_named_with_its_line(command, own, out, edit):
    statistic = f"lambda t: {{'rent.Ash': t['x'].mean() / (os.getpid() == {os.getpid()} or None)}}"
    sample = f"targets=mpec.Sample(pd.DataFrame({{'x': range(30)}}), {statistic}, draws=50)"
    edit(own.with_name("rents.py"), "import mpec", "import mpec, os, pandas as pd")
    edit(own.with_name("rents.py"), "Study(model,", f"Study(model, {sample},")
    edit(own.with_name("rents.csv"), "rent.Ash,2.6,0.1\n", "")
    said = command("estimate", own, "--out", out, "--bootstrap", 2, "--workers", 2, status=2)
    assert "rents.py, line 19: TypeError" in said
    assert f"The estimate is in {out}" in said


def findings(said):
    return {finding["name"]: finding for finding in json.loads(said)["findings"]}


def test_a_run_is_audited_for_structure_before_any_solve(command, own, edit):
    assert findings(command("audit", own, "--json"))["degrees of freedom"]["passed"]
    spare = "m.extra = pyo.Constraint(expr=m.rent['Bay'] == 3)"
    edit(own.with_name("rents.py"), "model = mpec", f"{spare}\n    model = mpec")
    over = findings(command("audit", own, "--json", status=1))["over-determined"]
    assert over["passed"] is False
    assert "extra" in over["detail"]


def test_a_folder_gets_the_deep_audit_unless_it_is_to_be_quick(command, own, out):
    command("estimate", own, "--out", out)
    deep = {"rank", "derivatives", "curvature", "identification"}
    found = findings(command("audit", out, "--json"))
    assert all(found[name]["passed"] for name in [*deep, "other equilibria"])
    assert not deep & set(findings(command("audit", out, "--json", "--quick")))
    assert "finite differences" not in command("audit", out)
    assert "finite differences" in command("audit", out, "--detail")
