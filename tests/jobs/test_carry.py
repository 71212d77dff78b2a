"""A run that takes a parameter from an earlier result. The rents are linear in both parameters."""

import shutil

import pandas as pd
import pytest

import mpec

SECOND = """\
model = "rents.py"
tables.towns = "towns.csv"
options.unit = 10
moments.file = "later.csv"
experiments.steeper.scale.slope = 2

[carry.first]
result = "first"
parameters = "slope"
"""
Z = 1.959964


@pytest.fixture
def second(own):
    """The path of the second run, and the first estimate of the slope with its error."""
    first = mpec.estimate_run(mpec.load_run(own), own.with_name("first")).solution
    own.with_name("later.csv").write_text("name,data,std_error\nrent.Bay,4,0.1\n")
    (run := own.with_name("second.toml")).write_text(SECOND)
    return run, *first.parameters.loc["slope", ["estimate", "std_error"]]


def test_the_second_folder_stands_alone_with_both_errors(second, out, edit):
    run, slope, error = second
    result = mpec.estimate_run(mpec.load_run(run), out)
    shutil.rmtree(run.parent)
    base = pd.read_csv(out / "parameters.csv", index_col="name").loc["base"]
    assert base["estimate"] == pytest.approx(4 - 2 * slope)
    assert base["std_error"] == pytest.approx((0.01 + 4 * error**2) ** 0.5)
    total = pd.read_csv(out / "intervals.csv", index_col="name").loc["total"]
    assert total["std_error"] == pytest.approx((0.01 + error**2) ** 0.5)
    assert "independent" in " ".join(result.notes)
    totals = mpec.run_experiment(out, "steeper", out / "experiments/x").tables["totals.csv"]
    assert totals.loc["total", "change_upper"] == pytest.approx(slope + Z * error)
    assert mpec.audit_folder(out, deep=True).passed
    assert mpec.audit_folder(out / "experiments/x").passed
    assert mpec.estimate_run(mpec.load_run(out)).solution.covariance.shape == (2, 2)

    edit(out / "inputs/carried/first.csv", ",0.00", ",0.01")
    assert not mpec.audit_folder(out).passed


def test_a_solve_gives_its_experiments_the_error_of_a_published_figure(own, out):
    own.with_name("paper.csv").write_text("name,estimate,std_error\nbeta,0.5,0.1\nother,1,\n")
    entry = {"file": "paper.csv", "parameters": {"slope": "beta"}}
    result = mpec.solve_run(mpec.load_run(own, overrides={"carry.paper": entry}), out)
    assert result.places["rent"]["Bay"] == pytest.approx(2)
    totals = mpec.run_experiment(out, "x", overrides={"scale.slope": 3}).tables["totals.csv"]
    assert totals.loc["total", "change_lower"] == pytest.approx(1 - Z * 0.2)


def test_a_run_that_cannot_carry_says_why(second, edit):
    run = second[0]
    faults = {
        "carry.first.result=absent": "carry.first: .*absent is not a result folder",
        "carry.first.parameters=slop": "'slop' was not estimated there. Did you mean 'slope'",
        "carry.first.parameters={steep='slope'}": "no parameter 'steep'",
        "carry.first.file=x.csv": "either the folder of a result, or a file",
        "carry.again={result='./first', parameters='base'}": "have one source",
        "parameters.slope=1": "slope is carried, and is also in 'parameters'",
        "estimation.start.slope=1": "also in 'estimation.start'",
        "estimation.bootstrap=20": "would take the carried parameters as known",
    }
    for override, complaint in faults.items():
        with pytest.raises(mpec.InputError, match=complaint):
            mpec.check_run(mpec.load_run(run, overrides=[override]))
    edit(run.with_name("first") / "covariance.csv", "\nbase,0.0", "\nbase,0.1")
    with pytest.raises(mpec.InputError, match="no longer agree"):
        mpec.check_run(mpec.load_run(run))
