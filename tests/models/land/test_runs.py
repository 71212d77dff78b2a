"""The shipped run, cut down to one sector, and a user's own table of firms."""

import json

import numpy as np
import pandas as pd
import pytest

import mpec
from mpec.files.shipped import shipped_runs
from mpec.models.land import build
from mpec.models.land.economy import Constants, Economy
from mpec.models.land.simulation import simulate_firms, true_parameters
from tests.models.land.economies import FOUR_CLASSES, SECTORS, drawn_firms

DATA = shipped_runs()["land"].parents[1] / "data"


def test_the_shipped_run_says_it_is_simulated_and_sets_its_results_beside_the_papers(
    command, tmp_path
):
    pd.read_csv(DATA / "fei-sectors.csv").iloc[[7]].to_csv(tmp_path / "one.csv", index=False)
    small = [f"tables.printed_sectors='{tmp_path / 'one.csv'}'", "options.classes=4"]
    small += ["options.draws=130", "options.nodes=12"]
    out = tmp_path / "out"
    said = command("estimate", "land", "--out", out, *(f"--set={each}" for each in small))
    assert "3,973 firms are simulated" in said and "The audit passed" in said
    table = pd.read_csv(out / "recovery.csv").merge(pd.read_csv(out / "parameters.csv"))
    assert table.set_index("name")["truth"]["complementarity.metals"] == 0.079
    assert ((table["estimate"] - table["truth"]).abs() < 3.5 * table["std_error"]).all()
    prices = pd.read_csv(out / "land_prices.csv", index_col=["year", "column", "term"])
    assert prices["paper_estimate"][2007, 3, "foreign_share"] == 0.122

    quick = ["--set=options.steps=1", "--set=intervals='none'"]
    said = " ".join(command("experiment", out, "land-and-migration", *quick).split())
    assert "simulated" in said and "were alike it would add 18.8%" in said
    folder = out / "experiments/land-and-migration"
    further = pd.read_csv(folder / "paper.csv", index_col="name").loc["further_welfare_pct"]
    # With equal utility everywhere, the only gain is that of the option to move.
    expected = 100 * ((2 / (1 + 1.5**-1.5)) ** (1 / 1.5) - 1)
    assert list(further) == pytest.approx([expected, 4.532], rel=1e-3)
    totals = json.loads((folder / "result.json").read_text())["totals"]
    assert 1 < totals["productivity_pct"] < 5

    command("report", out, "--quick")
    page = (out / "report.html").read_text("utf-8")
    for title in ("Recovery of agglomeration", "What ownership adds", "distribution of city sizes"):
        assert title in page


def test_too_few_simulated_firms_are_refused_with_a_remedy_that_applies_to_them():
    run = mpec.load_run("land", overrides={"options.sample_factor": 0.02})
    with pytest.raises(mpec.InputError, match=r"firms in quartile.*Raise options\.sample_factor"):
        build(mpec.Inputs(run))


def test_twelve_classes_recover_the_sorting_of_a_users_firms_among_two_hundred_sizes(tmp_path):
    printed = pd.read_csv(DATA / "fei-sectors.csv", index_col="sector").loc[["metals"]]
    truth = true_parameters(printed, 0.5).assign(efficiency_spread=0.5, complementarity=0.2)
    sizes = pd.DataFrame({"size": np.linspace(1, 100, 200), "sites": 1})
    economy, random = Economy(printed, sizes, Constants()), np.random.default_rng(0)
    firms = simulate_firms(truth.loc["metals"], economy, 30_000, random)
    firms.to_csv(tmp_path / "firms.csv", index=False)
    printed.filter(like="_share").to_csv(tmp_path / "shares.csv")
    overrides = {f"tables.{name}": str(tmp_path / f"{name}.csv") for name in ("firms", "shares")}
    overrides |= {"options.rental_rate": 1.0, "options.draws": 130, "options.nodes": 12}
    study = build(mpec.Inputs(mpec.load_run("land", overrides=overrides)))
    found = mpec.estimate(study.model, study.targets, weights="diagonal").parameters
    for name, reach in (("agglomeration", 0.02), ("complementarity", 0.1)):
        assert found["estimate"][f"{name}.metals"] == pytest.approx(truth[name].item(), abs=reach)


@pytest.fixture(scope="module")
def firms():
    return drawn_firms(FOUR_CLASSES, 400).eval("land = land / 3")


@pytest.fixture
def inputs_of(tmp_path):
    def opened(table, **options):
        table.to_csv(tmp_path / "firms.csv", index=False)
        SECTORS.to_csv(tmp_path / "shares.csv", index_label="sector")
        tables = {
            f"tables.{name}": str(tmp_path / f"{name}.csv")
            for name in options.pop("tables", ["firms"])
        }
        options = {"rental_rate": 1.0, "elasticity": 3.5, "classes": 4} | options
        overrides = tables | {f"options.{name}": value for name, value in options.items()}
        return mpec.Inputs(mpec.load_run("land", overrides=overrides))

    return opened


def test_a_users_firms_take_the_place_of_simulated_ones_and_faults_are_counted(firms, inputs_of):
    firms = firms.copy()
    firms.loc[[3, 4], "land"], firms.loc[5, "city_size"], firms.loc[6, "sector"] = 0, np.nan, "rare"
    study = build(inputs := inputs_of(firms))
    inputs.require_all_read()
    assert inputs.notes == [
        "Left out 2 of the rows of firms: their land is not positive.",
        "Left out 1 of the rows of firms: they have no city_size.",
        "Left out 1 of the rows of firms: their sector has fewer than 50 firms.",
    ]
    tables, steel = study.tables(), firms[:400].drop([3, 4, 5, 6]).drop(columns="sector").sum()
    assert set(tables) == {"wedges", "city_sizes"} and "paper" not in tables["city_sizes"]
    row = tables["wedges"].loc["steel"]
    assert row["firms"] == 396
    assert row["land_share"] == pytest.approx(1.4 * steel["land"] / steel["value_added"])


def test_the_units_of_money_and_of_city_size_do_not_matter(firms, inputs_of):
    scaled = firms.copy()
    scaled[["value_added", "wage_bill", "capital", "land"]] *= 1e7
    scaled["city_size"] *= 250_000
    first, second = (
        pd.concat([sample.targets for sample in build(inputs_of(table)).sources])
        for table in (firms, scaled)
    )
    pd.testing.assert_series_equal(first, second, rtol=1e-7)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"wage_bill": lambda t: t["value_added"]}, {}, "leaves none for capital"),
        ({"land": lambda t: t["capital"] / 9}, {}, "steel, the wedges do not vary"),
        ({"city_size": 7}, {}, "firms in quartile"),
        ({"sector": "iron"}, {"tables": ["firms", "shares"]}, "no row for the sector iron"),
        ({}, {"elasticity": 2}, "options.elasticity is 2. Give a number above 2"),
        ({}, {"goods_share": 0}, "options.goods_share is 0"),
        ({}, {"draws": 50}, "options.draws is 50. Give a number above 129"),
        ({}, {"trim": 0.5}, "share to trim"),
    ],
)
def test_bad_input_is_refused_with_its_cause(firms, inputs_of, change, options, message):
    with pytest.raises(mpec.InputError, match=message):
        build(inputs_of(firms.assign(**change), **options))
