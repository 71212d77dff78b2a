"""A run gives the same result from any form of its tables, and its folder keeps that form."""

import pandas as pd
import pytest

import mpec
from mpec.models.cities.study import read_economy
from mpec.study.places import open_places
from mpec.study.targets import read_targets


def as_matrix(run, symmetric=False):
    path = run.with_name("costs.csv")
    matrix = pd.read_csv(path, dtype=str).pivot(index="destination", columns="origin")["cost"]
    if symmetric:
        matrix = matrix.astype(float) * matrix.astype(float).T
    matrix.iloc[::-1].to_csv(path)
    return matrix.astype(float)


def test_a_square_matrix_of_costs_must_say_which_way_it_runs(run, edit):
    clean = read_economy(mpec.Inputs(mpec.load_run(run))).cost_between()
    as_matrix(run)
    with pytest.raises(mpec.InputError, match=r"a square matrix.* matrix = \{ rows"):
        read_economy(mpec.Inputs(mpec.load_run(run)))
    keys = 'matrix = { rows = "destination", columns = "origin", values = "cost" }'
    edit(run, "[costs]", f"[costs]\n{keys}")
    assert (read_economy(mpec.Inputs(mpec.load_run(run))).cost_between() == clean).all()


def test_a_symmetric_matrix_need_not(run):
    matrix = as_matrix(run, symmetric=True)
    economy = read_economy(mpec.Inputs(mpec.load_run(run)))
    expected = matrix.loc[economy.places, economy.places].fillna(1).to_numpy()
    assert (economy.cost_between() == expected).all()


def test_a_total_is_not_taken_for_a_place(command, run, out, edit):
    edit(run.with_name("places.csv"), "Ash,", "Total,12000000,,\nAsh,")
    assert "line 2: 'Total' seems to be a total" in command("solve", run, "--out", out, status=2)
    assert (
        len(read_economy(mpec.Inputs(mpec.load_run(run, overrides=["places.totals=drop"]))).places)
        == 4
    )


def test_a_place_with_costs_may_be_named_total(run, caplog):
    clean = read_economy(mpec.Inputs(mpec.load_run(run)))
    for path in run.parent.glob("*.csv"):  # Ash is even as large as the others together.
        path.write_text(path.read_text().replace("Ash", "Total"))
    economy = read_economy(mpec.Inputs(mpec.load_run(run)))
    assert list(economy.places) == ["Total", *clean.places[1:]]
    assert (economy.cost_between() == clean.cost_between()).all()
    assert 'totals = "keep"' in caplog.text


def test_a_place_on_a_map_may_be_named_total_unless_it_is_the_sum(tmp_path):
    run = mpec.init_run("maps", tmp_path / "maps").run
    places = "id,population,lon,lat\nAsh,1,20,10\nBay,2,21,10\nTotal,{},22,10\n"
    run.with_name("places.csv").write_text(places.format(5))
    assert list(open_places(mpec.load_run(run)).keys("id")) == ["Ash", "Bay", "Total"]
    run.with_name("places.csv").write_text(places.format(3))
    with pytest.raises(mpec.InputError, match="line 4: 'Total' seems to be a total"):
        open_places(mpec.load_run(run))


def test_a_sample_refuses_only_a_total_that_its_numbers_bear_out(own):
    overrides = {"moments.samples": [{"file": "flats.csv", "means": {"rent.Ash": "rent"}}]}
    flats = "kind,rent\npartial,2\npartial,3\npartial,4\ntotal,{}\n"
    own.with_name("flats.csv").write_text(flats.format(5))
    ((_, table, _),) = read_targets(mpec.load_run(own, overrides=overrides)).samples
    assert table.numbers("rent").tolist() == [2, 3, 4, 5]
    for total in (9, 90):
        own.with_name("flats.csv").write_text(flats.format(total))
        with pytest.raises(mpec.InputError, match="line 5: 'total' seems to be a total"):
            read_targets(mpec.load_run(own, overrides=overrides))


def test_a_model_of_ones_own_is_told_of_a_total_and_still_gets_it(own, edit):
    edit(own.with_name("towns.csv"), "0101,70", "0101,70\nTotal,140")
    inputs = mpec.Inputs(mpec.load_run(own))
    assert inputs.table("towns", keys="id")["size"].sum() == 280
    assert "'Total' seems to be a total" in inputs.notes[0]


def test_a_result_from_a_workbook_is_the_same_and_stands_alone(command, own, out, edit):
    command("estimate", own, "--out", out, "--quiet")
    clean = (out / "parameters.csv").read_text()
    with pd.ExcelWriter(book := own.with_name("data.xlsx")) as writer:
        wide = [["Sizes", *[""] * 4], ["年份", "Cove", "0101", "Bay", "Ash"], [2000, 1, 1, 1, 1]]
        wide += [[2010, 40, 70, 20, 10], ["来源：普查", *[""] * 4]]
        pd.DataFrame(wide).to_excel(writer, sheet_name="城镇", header=False, index=False)
        rents = pd.read_csv(own.with_name("rents.csv")).rename(columns={"data": "Rent"})
        rents.to_excel(writer, sheet_name="rents", index=False)
    keys = 'sheet = "城镇"\nmatrix = { rows = "year", columns = "id", values = "size" }'
    edit(own, '[tables]\ntowns = "towns.csv"', f'[tables.towns]\nfile = "data.xlsx"\n{keys}')
    edit(own, "[options]", "where.year = 2010\n[options]")
    edit(own, '"rents.csv"', '"data.xlsx"\nsheet = "rents"\ncolumns.data = "rent"')
    (out / "clean.txt").write_text(clean)
    command("estimate", own, "--out", out, "--quiet")
    book.unlink()
    found, expected = (pd.read_csv(out / name) for name in ("parameters.csv", "clean.txt"))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)
    assert pd.read_csv(out / "dropped.csv")["first_line"].tolist() == [5, 3]
    assert (out / "inputs/tables/towns.xlsx").exists()
    command("audit", out, "--quick")
