"""The shipped run cut down to a few places, and a user's own tables."""

import re

import numpy as np
import pandas as pd
import pytest

import mpec
from mpec.models.misallocation import build
from mpec.models.misallocation.data import labour_shares, read_accounts
from mpec.models.misallocation.economy import Frictions
from mpec.models.misallocation.equations import equilibrium_model
from tests.models.misallocation.economies import TYPICAL, accounts, tables_of, uneven, written


def opened(folder, options=None, **tables):
    return mpec.Inputs(written(folder, options, **tables), pool=mpec.Pool(1))


def test_the_shipped_run_says_it_is_simulated_and_sets_its_results_beside_the_papers(
    command, tmp_path
):
    small = ["options.places=2", "options.draws=200", "moments.targets.internal_trade=0.3"]
    small = ["--workers=1", *(f"--set={each}" for each in small)]
    said = " ".join(command("estimate", "misallocation", "--out", tmp_path, *small).split())
    for words in ("Simulated: all 2 places", "(the paper's 1.18)", "evidence about China"):
        assert words in said
    assert "allow for the error of the frictions" in said
    frictions = pd.read_csv(tmp_path / "frictions.csv")
    for name in Frictions._fields[:6]:
        misses = frictions.eval(f"({name} - true_{name}) / {name}_std_error")
        assert misses.abs().max() < 3.5
    moments = pd.read_csv(tmp_path / "moments.csv")
    assert list(moments["model"]) == pytest.approx(list(moments["data"]), rel=1e-8)

    result = mpec.run_experiment(tmp_path, "migration", tmp_path / "moves", pool=mpec.Pool(1))
    assert "evidence about China" in " ".join(result.notes)
    table = pd.read_csv(tmp_path / "moves/migration.csv", index_col="outcome")
    assert list(table.loc["welfare, dispersion"].filter(like="paper")) == [3.19, 3.37, 5.83]
    assert (table["growth_lower"] < table["growth"]).all()
    with pytest.raises(mpec.InputError, match=r"options\.means=true"):
        mpec.run_experiment(tmp_path, "smaller-means")

    compared = mpec.run_experiment(tmp_path, "paper", overrides={"intervals": "none"}).tables
    cells = table[["baseline", "no_migration", "growth"]].stack()
    assert list(compared["comparison.csv"]["this_run"]) == pytest.approx(list(cells))
    gain = compared["choices.csv"].loc["welfare, dispersion, baseline"]
    assert gain["paper"] == 3.19 and gain["low_floor"] == gain["this_run"] > gain["their_grid"]

    command("report", tmp_path, "--quick")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "parameters, recovered" in page and "Labour frictions by place" in page


def test_known_frictions_are_recovered_from_accounts_with_faults(tmp_path):
    firms = [accounts(place, 8000, 0.25, seed=seed) for seed, place in enumerate(["01", "02"])]
    faulty = accounts("01", 6)
    faulty.loc[:1, "sales"], faulty.loc[2, "materials"], faulty.loc[3, "wage_bill"] = np.nan, 0, -1
    faulty.loc[4:, "place"] = None, "99"
    places = uneven(3).places.set_axis(pd.Index(["01", "02", "03"], name="id"))
    places = places.assign(firms=8000, labour_share=0.3)
    inputs = opened(tmp_path, {"draws": 200}, firms=pd.concat([*firms, faulty]), places=places)
    found = build(inputs).tables()["frictions"]
    for name in Frictions._fields[:6]:
        assert ((found[name] - getattr(TYPICAL, name)).abs() < 3 * found[f"{name}_std_error"]).all()
    assert [note.removeprefix("Left out ") for note in inputs.notes if "Left out" in note] == [
        "1 of the rows of firms: they have no place.",
        "2 of the rows of firms: they have no sales.",
        "1 of the rows of firms: their materials is not positive.",
        "1 of the rows of firms: their wage_bill is not positive.",
        "1 of the rows of firms: their place (99) is not among the places.",
        "1 places with no firms left: 03.",
    ]


def test_labour_shares_follow_the_mix_of_industries():
    columns = ["place", "industry", "wage_bill", "materials", "employment"]
    rows = [("A", "cloth", 3, 1, 30), ("A", "steel", 1, 9, 10), ("B", "cloth", 2, 4, 5)]
    shares = labour_shares(pd.DataFrame(rows, columns=columns))
    assert shares.to_dict() == pytest.approx({"A": 0.75 * 0.5 + 0.25 * 0.1, "B": 0.5})


def test_the_papers_screens_count_firms_and_not_their_years(tmp_path):
    large, small = (
        accounts("A", 70).assign(firm=range(70)),
        accounts("B", 40).assign(firm=range(40)),
    )
    large = large.assign(sales=3 * large[["materials", "wage_bill"]].sum(axis=1))
    large.loc[:2, "employment"], large.loc[3, "materials"] = 19, 1e9
    small = small.assign(sales=1e9)
    options = {"fewest_firms": 50, "fewest_workers": 20, "drop_losses": True}
    inputs = opened(tmp_path, options, firms=pd.concat([large, small, small]))
    assert list(read_accounts(inputs, None)["place"]) == ["A"] * 66
    assert [note.split(": ")[1] for note in inputs.notes] == [
        "they have fewer than 20 workers.",
        "their sales are below their materials.",
        "their place has fewer than 50 firms.",
    ]


@pytest.mark.parametrize(
    ("table", "spoil", "complaint"),
    [
        ("frictions", lambda x: x.assign(labour_correlation=1.2), "line 2.*between -1 and 1"),
        ("frictions", lambda x: x.rename({"P1": "Q"}), "line 3.*not among the places"),
        ("frictions", lambda x: x.head(1), "Only P0 is left"),
        ("places", lambda x: x.assign(output=0), "line 2.*must be positive"),
        ("costs", lambda x: x.drop(1), "no cost from P1 to P0"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, table, spoil, complaint):
    tables = tables_of(uneven(3))
    with pytest.raises(mpec.InputError, match=complaint):
        build(opened(tmp_path, **tables | {table: spoil(tables[table])}))


def test_the_sections_of_places_and_costs_stand_for_those_tables(tmp_path):
    run = written(tmp_path, **tables_of(uneven(3)))
    due = mpec.solve_run(run).places
    text = re.sub(r"tables\.(places|costs) =", r"\1.file =", run.path.read_text())
    run.path.write_text(text)
    pd.testing.assert_frame_equal(mpec.solve_run(mpec.load_run(run.path)).places, due)


def test_no_target_makes_goods_grow_on_the_way():
    economy = uneven(2)
    model = equilibrium_model(economy)
    fixed = {"entry_cost": 0.7, "migration_cost": 6.0, "productivity": 1.0, "amenity": 1.0}
    found = mpec.estimate(model, {"internal_trade": 0.9}, fixed=fixed)
    cheapest = min(economy.costs["P0"]["P1"], economy.costs["P1"]["P0"])
    assert found["trade_cost"] * cheapest == pytest.approx(1) and found.binding
