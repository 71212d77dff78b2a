"""`mpec check` finds a fault without solving."""

from pathlib import Path

import pytest

import mpec


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_solving(monkeypatch):
    for work in ("mpec.equilibrium.solve.find_equilibrium", "mpec.estimation.search.Search.run"):
        monkeypatch.setattr(work, None)
    monkeypatch.setattr("geography.cache.CacheEntry.get", None)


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
