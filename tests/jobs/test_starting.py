"""`mpec init`, `mpec runs` and `mpec check`."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import mpec
from mpec.files.shipped import SHIPPED_MODELS, shipped_runs


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_solving(monkeypatch):
    for work in ("mpec.equilibrium.solve.find_equilibrium", "mpec.estimation.search.Search.run"):
        monkeypatch.setattr(work, None)
    monkeypatch.setattr("geography.cache.Entry.get", None)


@pytest.mark.parametrize("model", mpec.list_starters())
def test_a_starter_does_all_that_its_comments_say(command, model, monkeypatch):
    monkeypatch.setattr("workpool.pool.cores", lambda: 1)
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


def test_check_neither_solves_nor_measures_nor_writes(command, no_solving):
    smaller = "--set=simulation.cities=20", "--set=geography.cell_km=30"
    assert "12 parameters to estimate" in command("check", "demo", "--detail", *smaller)
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize(
    ("model", "file", "old", "new", "complaint"),
    [
        ("cities", "places.csv", "3000000", "many", "places.csv, line 3"),
        ("cities", "costs.csv", "Ash,Bay", "Ash,Bey", "no cost from Ash to Bay"),
        ("cities", "moments.csv", "stay_rate", "stay_rat", "Did you mean 'stay_rate'"),
        ("cities", "run.toml", '"entry_cost", ', "", "are not identified"),
        ("cities", "run.toml", "# bootstrap = 200", "bootstrap = 1", "one draw"),
        ("cities", "run.toml", "scale.migration_cost", "scale.migration_cots", "cheaper-moves"),
        ("cities", "run.toml", "scale.migration_cost = 0.8", 'use = "nothing"', "no experiment"),
        ("cities", "run.toml", "scale.migration_cost = 0.8", 'run = "x.toml"', "x.toml"),
        ("maps", "run.toml", "local = 2.0", "lokal = 2.0", "local"),
        ("maps", "run.toml", "railways.geojson", "railway.geojson", "does not exist"),
        ("maps", "railways.geojson", "[[20, 10], [22, 10.4], [22.8,", "[[2, 9], [3,", "no cell"),
        ("maps", "run.toml", "stay_rate", "stay_rat", "Did you mean 'stay_rate'"),
        ("own", "model.py", "m.land[town] *", "m.lands[town] *", "model.py, line"),
        ("own", "model.py", "    outcomes =", "    m.housing.deactivate()\n    outcomes =", "FAIL"),
        ("trade", "run.toml", "options.column", 'tables.more = "x.csv"\noptions.column', "x.csv"),
    ],
)
def test_check_finds_a_fault(command, edit, no_solving, model, file, old, new, complaint):
    run = mpec.init_run(model).run
    edit(run.with_name(file), old, new)
    assert complaint in command("check", run, status=2)


def test_absent_data_that_only_an_experiment_needs_are_a_note(command, edit):
    run = mpec.init_run("trade").run
    edit(run, "options.column", 'tables.more = "{data}/china/prefectures.csv"\noptions.column')
    assert "github.com/leiii/census" in command("check", run)


def test_maps_alone_can_be_checked(command, edit):
    run = mpec.init_run("maps").run
    edit(run, 'model = "cities"', "")
    edit(run, "off_network = 10.0\nvariable_cost = 1e-4", "off_network = inf\nvariable_cost = 1e-4")
    said = command("check", run)
    assert "it is for `mpec costs`" in said
    assert "By rail, no passable ground is within snap_km of Isle" in said


def test_help_and_the_lists_load_no_large_library():
    script = (
        "import sys; from mpec.cli.commands import app\n"
        "for line in ('--help', 'data fetch --help', 'init', 'runs'):\n"
        "    app(line.split(), standalone_mode=False)\n"
        "print({'numpy', 'pandas', 'pyomo', 'requests'} & sys.modules.keys())"
    )
    root = Path(mpec.__file__).parents[1]
    assert subprocess.check_output([sys.executable, "-c", script], cwd=root).split()[-1] == b"set()"


def test_the_citation_names_this_version():
    citation = Path(mpec.__file__).parents[1] / "CITATION.cff"
    assert f"\nversion: {mpec.__version__}\n" in citation.read_text()


def test_a_rate_typed_as_a_percentage_is_named(command, edit):
    command("init", "cities")
    edit(Path("cities/moments.csv"), "stay_rate,0.9", "stay_rate,90")
    said = " ".join(command("estimate", "cities/run.toml", "--workers", 1, status=1).split())
    assert "Check the units of 'stay_rate' too: it is 90" in said


def test_the_terminal_says_when_the_j_test_rejects(command, edit):
    command("init", "own")
    assert "J test rejects" not in command("estimate", "own/run.toml", "--workers", 1)
    edit(Path("own/moments.csv"), "rent.Bay,1.31", "rent.Bay,2.31")
    assert "J test rejects" in command("estimate", "own/run.toml", "--workers", 1)
