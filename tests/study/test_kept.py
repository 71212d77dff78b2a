"""Tables that a model computes once, and further tables of its solution."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import mpec
from mpec.files.kept import Kept, storable

KEEPING = """\
    def slowly():
        print("computing")
        inputs.notes.append("The sizes are doubled.")
        sizes = inputs.table("towns", keys="id", numbers="size").set_index("id")
        return sizes * inputs.option("times", 2.0)

    towns = inputs.kept("sizes", slowly)["size"]
"""


@pytest.fixture
def keeping(own, edit):
    model = own.with_name("rents.py")
    reading = next(line for line in model.read_text().splitlines(True) if "inputs.table" in line)
    edit(model, reading, KEEPING)
    edit(own, "unit = 10", "unit = 10\ntimes = 2")
    return own


def test_a_kept_table_is_computed_once_and_handed_on(keeping, out, capsys):
    first = mpec.solve_run(mpec.load_run(keeping), out)
    assert capsys.readouterr().out == "computing\n"
    shutil.rmtree(keeping.parent)
    again = out.with_name("again")
    second = mpec.solve_run(mpec.load_run(out), again)
    assert mpec.audit_folder(again).passed
    assert capsys.readouterr().out == ""
    pd.testing.assert_frame_equal(first.places, second.places)
    assert json.loads((again / "result.json").read_text())["notes"] == ["The sizes are doubled."]


def test_other_options_or_tables_compute_it_afresh(keeping, out, edit):
    mpec.solve_run(mpec.load_run(keeping), out)
    tripled = mpec.solve_run(mpec.load_run(out, overrides={"options.times": 3}))
    assert tripled.places["rent"]["Ash"] == pytest.approx(4)
    edit(out / "inputs/tables/towns.csv", "Ash,10", "Ash,30")
    assert mpec.solve_run(mpec.load_run(out)).places["rent"]["Ash"] == pytest.approx(7)


def test_an_option_that_it_ignores_may_change(keeping, out, edit, capsys):
    edit(keeping.with_name("rents.py"), '"sizes", slowly', '"sizes", slowly, ignoring="unit"')
    first = mpec.solve_run(mpec.load_run(keeping), out)
    again = out.with_name("again")
    second = mpec.solve_run(mpec.load_run(out, overrides={"options.unit": 5}), again)
    assert mpec.audit_folder(again).passed and capsys.readouterr().out == "computing\n"
    assert not second.places.equals(first.places)
    edit(keeping.with_name("rents.py"), 'ignoring="unit"', 'ignoring="times"')
    with pytest.raises(mpec.InputError, match="reads the option times, so it cannot ignore"):
        mpec.solve_run(mpec.load_run(keeping))


def test_a_default_that_the_folder_records_does_not_compute_it_afresh(keeping, out, edit, capsys):
    edit(keeping, "times = 2", "")
    edit(keeping.with_name("rents.py"), '"times", 2.0', '"times", 2.0, formerly=1.0')
    mpec.solve_run(mpec.load_run(keeping), out)
    assert mpec.audit_folder(out).passed and capsys.readouterr().out == "computing\n"


def test_a_damaged_description_is_named(keeping, out):
    mpec.solve_run(mpec.load_run(keeping), out)
    (out / "inputs/kept/sizes.json").write_text("{")
    with pytest.raises(mpec.InputError, match=r"sizes\.json is damaged"):
        mpec.audit_folder(out)


def test_every_kind_of_column_comes_back_as_it_was(tmp_path):
    columns = {"id": ["0101", "NA", "=1+1"], "year": [1, 2, 3], "open": [True, False, True]}
    table = pd.DataFrame(
        columns | {"size": [0.1 + 0.2, np.nan, np.inf], "name": ["北京", None, "x"]}
    )
    table = storable("all", table.set_index(["id", "year"]))
    (tmp_path / "kept").mkdir()
    for name, text in Kept("all", "digest", table, [], []).files().items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    back = Kept.find(tmp_path, "all", "digest").table
    pd.testing.assert_frame_equal(back, table, check_exact=True)


def with_table(own, edit, name, index='.rename_axis("town")'):
    table = f'(2 * towns * m.slope.value).to_frame("twice"){index}'
    edit(own.with_name("rents.py"), "places={", f'tables=lambda: {{"{name}": {table}}}, places={{')


def test_further_tables_are_written_and_audited(own, out, edit):
    with_table(own, edit, "doubles")
    mpec.solve_run(mpec.load_run(own, overrides={"parameters.slope": 3}), out)
    assert mpec.audit_folder(out).passed
    edit(out / "doubles.csv", "Ash,60", "Ash,61")
    assert "twice of Ash is 61" in str(mpec.audit_folder(out))


@pytest.mark.parametrize(
    ("name", "index", "complaint"),
    [("Moments", "", "writes its own"), ("doubles", ".rename_axis(None)", "named index")],
)
def test_a_table_that_cannot_be_written_is_refused(own, edit, name, index, complaint):
    with_table(own, edit, name, index)
    with pytest.raises(mpec.InputError, match=complaint):
        mpec.solve_run(mpec.load_run(own))
