"""No way of opening someone else's result runs its code without consent."""

import os
import sys

import pytest

import mpec

OTHER_DATA = "[experiments.bigger]\noverrides.options.unit = 5\n"


@pytest.fixture
def theirs(own, out, tmp_path, monkeypatch):
    """A result with an experiment on other data. Its code leaves a file `ran` if it is run."""
    with own.open("a") as file:
        file.write(OTHER_DATA)
    mpec.solve_run(mpec.load_run(own), out)
    mpec.run_experiment(out, "bigger", out / "trial")
    for model in out.rglob("model.py"):
        with model.open("a") as file:
            file.write(f"open({str(tmp_path / 'ran')!r}, 'w').close()\n")
    monkeypatch.chdir(tmp_path)
    mpec.solve_run(mpec.load_run(own), "mine")
    (tmp_path / "compare.toml").write_text('[experiments.compare]\nrun = "out"\n')
    return tmp_path / "ran"


@pytest.mark.parametrize(
    "line",
    [
        "check out",
        "audit out",
        "audit out/trial",
        "audit out/trial/baseline",
        "audit out/trial/inputs/data/run.toml",
        "solve out --out again",
        "experiment out",
        "experiment out bigger",
        "experiment mine compare --file compare.toml",
        "experiment mine compare --set run=out",
        "experiment mine bigger --file out/trial/inputs/experiment.toml",
    ],
)
def test_a_command_needs_consent(command, theirs, line):
    assert "--trust-code" in command(*line.split(), status=2)
    assert not theirs.exists()
    command(*line.split(), "--trust-code")
    assert theirs.exists()


def test_the_report_of_an_experiment_runs_no_code(command, theirs):
    command("report", "out/trial", status=1)
    assert not theirs.exists()


def test_known_code_does_not_vouch_for_the_code_beside_it(command, theirs, own, out):
    (out / "trial/baseline/inputs/model.py").write_bytes(own.with_name("rents.py").read_bytes())
    assert "data/model.py is Python code" in command("audit", "out/trial", status=2)
    assert not theirs.exists()


def test_a_roundabout_path_is_no_consent(theirs, out, tmp_path):
    (tmp_path / "link").symlink_to(out / "inputs")
    for opening in (
        lambda: mpec.load_result("link/.."),
        lambda: mpec.solve_run(mpec.load_run("link/run.toml")),
    ):
        with pytest.raises(mpec.InputError, match="trust_code=True"):
            opening()
    assert not theirs.exists()


@pytest.mark.skipif(sys.platform == "win32", reason="Files have no numbered owner")
def test_a_consent_that_another_user_put_in_a_shared_cache_is_none(command, theirs, monkeypatch):
    command("audit", "out", "--trust-code")
    someone_else = os.getuid() + 1
    monkeypatch.setattr("os.getuid", lambda: someone_else)
    assert "--trust-code" in command("audit", "out", status=2)
