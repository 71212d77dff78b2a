"""`mpec init` and `mpec runs`."""

import re
import shlex
from pathlib import Path

import pytest

import mpec
from mpec.files.shipped import SHIPPED_MODELS, shipped_runs

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


@pytest.mark.parametrize("model", mpec.list_starters())
def test_a_starter_does_all_that_its_comments_say(command, model, monkeypatch):
    command("init", model)
    monkeypatch.chdir(model)
    text = Path("run.toml").read_text("utf-8")
    assert "made up" in text
    lines = re.findall(r"^#   mpec (.+?)(?:  |$)", text, re.M)
    said = [command(*shlex.split(line), "--quiet") for line in lines]
    assert "is ready" in said[0]
    assert "The audit passed" in said[-1]


def test_every_shipped_model_has_a_starter(command):
    assert {*SHIPPED_MODELS, "own"} <= set(re.findall(r"^(\w+): ", command("init"), re.M))
    assert "Did you mean 'cities'" in command("init", "citis", status=2)


def test_init_replaces_no_file(command):
    Path("notes.txt").write_text("mine")
    command("init", "own", "--out", ".")
    Path("towns.csv").write_text("mine")
    Path("model.py").unlink()
    assert "towns.csv exists already" in command("init", "own", "--out", ".", status=2)
    assert "another folder" in command("init", "own", "--out", "notes.txt", status=2)
    assert Path("towns.csv").read_text() == Path("notes.txt").read_text() == "mine"
    assert not Path("model.py").exists()


def test_runs_lists_each_with_the_state_of_its_data(command):
    (table := Path("rust_1987/bus.csv")).parent.mkdir()
    table.touch()
    rows = {x[0]: x[1:] for x in map(str.split, command("runs", "--data", ".").splitlines()) if x}
    assert shipped_runs().keys() <= rows.keys()
    assert rows["demo"][:4] == ["cities", "included", "A", "simulated"]
    assert (rows["bus"][1], rows["gravity"][1]) == ("found", "absent")
