"""A report never reassures about a result that cannot be trusted."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import mpec
from tests.report.towns import tones, words

RELEASED = Path(__file__).parents[1] / "jobs" / "format-1"


def page_of(command, folder, *flags, status=0):
    command("report", folder, "--quiet", *flags, status=status)
    return (folder / "report.html").read_text("utf-8")


def change(path, column, by):
    table = pd.read_csv(path, dtype={"id": str, "index": str})
    table.loc[table.index[-1], column] += by
    table.to_csv(path, index=False)


def rewrite(folder, **entries):
    path = folder / "result.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | entries))


def test_the_verdict_comes_first_and_the_sections_follow_in_order(report):
    page = report.path.read_text("utf-8")
    titles = ["Verdict", "Estimates", "Fit", "Sensitivity", "Convergence", "Audit", "Outcomes"]
    titles += ["Experiments", "Inputs and versions"]
    starts = [page.index(f"<h2>{title}</h2>") for title in titles]
    assert starts == sorted(starts)
    # The sweep has no equilibrium at its last value.
    assert (report.trusted, tones(page)) == (True, ["good", "good", "caution", "good"])
    said = words(page)
    assert "could not be" not in said
    # Least squares through the origin, on sizes 1 to 7: the error is 0.1 / √140.
    assert "taste 2 0.008452 1.983 2.017" in said.replace("2.000", "2")
    assert "Our own caption." in said
    assert "hold at 2 of the 3 values" in said
    assert "Parts of the change in total" in said


def test_a_changed_table_fails_although_the_folder_says_converged(command, folder):
    change(folder / "variables.csv", "value", 0.5)
    page = page_of(command, folder, status=1)
    assert tones(page) == ["bad"]
    assert "Do not use: the audit failed" in words(page)


def test_a_failed_run_is_no_estimate_and_removes_the_old_report(command, estimated, folder):
    assert tones(page_of(command, folder, "--quick")) == ["good"]
    # No positive price solves this.
    run = estimated.with_name("run.toml")
    command("estimate", run, "--set", "estimation.bounds.taste=[-2, -1]", "--out", folder, status=1)
    assert not (folder / "report.html").exists()
    page = page_of(command, folder, status=1)
    assert tones(page) == ["bad"]
    assert "They are not estimates" in words(page)
    assert "Our own caption." not in page


def test_a_stranger_s_code_is_not_run_and_the_result_is_not_vouched_for(command, folder, tmp_path):
    with (folder / "inputs" / "model.py").open("a") as file:
        file.write(f"\nopen({str(tmp_path / 'ran')!r}, 'w').close()\n")
    page = page_of(command, folder, status=1)
    assert tones(page) == ["caution"]
    assert "--trust-code" in words(page)
    assert not (tmp_path / "ran").exists()


def test_a_fault_in_the_model_s_figures_names_its_line_and_spares_the_rest(command, folder):
    model = folder / "inputs" / "model.py"
    model.write_text(model.read_text().replace('places["price"]', 'places["rent"]'))
    said = words(page_of(command, folder, "--quick", "--trust-code"))
    assert "model.py, line 35: KeyError: 'rent'" in said
    assert "Part of this report could not be shown" in said
    assert "Map of price" in said


def test_what_qualifies_an_estimate_stands_beside_the_verdict(command, estimated, tmp_path):
    run = estimated.with_name("run.toml")
    flags = "--set", "estimation.bounds.taste=[1, 1.5]", "--out", tmp_path
    command("estimate", run, *flags, "--set", "estimation.start.taste=1.2")
    verdict = words(page_of(command, tmp_path, "--quick").partition("<h2>Estimates")[0])
    assert "taste" in verdict
    assert "1.5" in verdict


@pytest.fixture
def experiment(folder, explored):
    return shutil.copytree(explored / "experiments" / "both", folder / "experiments" / "both")


def test_a_stale_experiment_is_flagged_at_the_top(command, estimated, folder, experiment):
    assert "out of date" not in command("audit", experiment)
    run = estimated.with_name("run.toml")
    command("estimate", run, "--set", "estimation.weights=relative", "--out", folder)
    page = page_of(command, folder, "--quick")
    assert tones(page) == ["good", "caution"]
    assert "Experiment “both”. Out of date." in words(page.partition("<h2>Estimates")[0])
    assert tones(page_of(command, experiment, "--quick", status=1)) == ["caution"]
    assert "Caution, out of date" in command("audit", experiment)


def test_an_experiment_is_no_better_than_its_baseline(command, folder, experiment):
    rewrite(folder, objective=123.0)
    assert tones(page_of(command, folder, "--quick", status=1)) == ["bad", "caution"]


def test_an_experiment_s_own_report_runs_it_again(command, experiment, tmp_path):
    moved = experiment.rename(tmp_path / "moved")
    page = page_of(command, moved)
    assert tones(page) == ["good"]
    assert "It rises in 30 places and falls in 0." in words(page)
    change(moved / "places.csv", "price_pct", 1)
    assert "These checks fail: places.csv." in words(page_of(command, moved, status=1))


def test_an_experiment_that_stopped_or_is_damaged_is_named(command, folder, experiment):
    failed = folder / "experiments" / "mine"
    command("experiment", folder, "mine", "--set", "set.tax=5", status=1)
    (experiment / "parts.csv").unlink()
    verdict = words(page_of(command, folder, "--quick").partition("<h2>Estimates")[0])
    assert "Experiment “mine”. Do not use" in verdict
    assert "Experiment “both”. Part of it could not be read." in verdict
    assert tones(page_of(command, failed, status=1)) == ["bad"]


def test_a_released_folder_is_reported_and_left_as_it_is(tmp_path):
    before = sorted(RELEASED.rglob("*"))
    report = mpec.write_report(RELEASED, tmp_path / "page.html")
    said = words(report.path.read_text("utf-8"))
    assert report.trusted
    assert "Mean gap to the targets 2.8%" in said
    assert "could not be" not in said
    assert sorted(RELEASED.rglob("*")) == before


def test_bad_arguments_are_refused_and_nothing_is_overwritten(command, folder, tmp_path):
    (notes := tmp_path / "notes.html").write_text("mine")
    assert "not a report that mpec wrote" in command("report", folder, "--out", notes, status=2)
    assert "Give --export a folder" in command("report", folder, "--export", notes, status=2)
    assert "Give --out a file" in command("report", folder, "--out", tmp_path, status=2)
    assert "not a result folder" in command("report", tmp_path / "absent", status=2)
    assert notes.read_text() == "mine"
