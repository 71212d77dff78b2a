"""Mistakes in a starter's tables that would still give a plausible number."""

from pathlib import Path

import pandas as pd
import pytest

import mpec

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


@pytest.fixture
def said(command):
    return lambda *words, **keys: " ".join(command(*words, **keys).split())


def rewrite(path, change):
    change(pd.read_csv(path)).to_csv(path, index=False)


def renamed(**names):
    return lambda table: table.rename(columns=names)


def evaluated(formula):
    return lambda table: table.eval(formula)


@pytest.mark.parametrize(
    ("model", "file", "change", "note"),
    [
        ("trade", "trade", renamed(tariff="tariff_2005"), "so the baseline has no tariffs"),
        ("trade", "trade", evaluated("tariff = 100 * tariff"), "which is read as 1,000%"),
        ("trade", "input_output", evaluated("value = value / 1000"), "Inputs are only 0.041%"),
        (
            "trade",
            "sectors",
            lambda table: table.rename(columns={"trade_elasticity": "theta"}).assign(land_share=0),
            "No trade_elasticity is given, so it is 4",
        ),
        ("misallocation", "places", evaluated("labour_share = 0.6"), "shares average 0.6"),
        ("cities", "places", lambda table: table.query("id != 'Ford'"), "Ford are not used"),
    ],
)
def test_an_implausible_table_is_pointed_out(said, caplog, model, file, change, note):
    run = mpec.init_run(model).run
    assert note not in said("check", run) + caplog.text
    rewrite(f"{model}/{file}.csv", change)
    assert note in said("check", run) + caplog.text


@pytest.mark.parametrize(
    ("change", "options", "complaint"),
    [
        (renamed(trade_elasticity="theta"), [], "sectors.csv, there is none of the columns"),
        (evaluated("trade_elasticity = -4"), [], "sectors.csv, line 2, column 'trade_elasticity'"),
        (renamed(), ["trade_elasticity=5"], "it is an option too"),
        (renamed(), ["migration_elasticity=5"], "has no effect in this run"),
        (renamed(), ["lender=East"], "has no effect in this run"),
        (renamed(), ["balance=chek"], "options.balance cannot be 'chek'"),
    ],
)
def test_a_trade_setting_that_would_not_count_is_refused(said, change, options, complaint):
    run = mpec.init_run("trade").run
    rewrite("trade/sectors.csv", change)
    message = said("check", run, *(f"--set=options.{each}" for each in options), status=2)
    assert complaint in message and ".py" not in message


def test_new_tariffs_get_the_same_warnings():
    run = mpec.init_run("trade").run
    rewrite(
        "trade/trade.csv", lambda x: x.eval("tariff_after = 20 * tariff").drop(columns="tariff")
    )
    mpec.solve_run(mpec.load_run(run), "out")
    notes = " ".join(mpec.run_experiment("out", "free-trade").notes)
    assert "The median of the new tariffs is 2" in notes and "a rise from 0" in notes


@pytest.mark.parametrize(
    ("model", "file", "job", "overrides", "experiment"),
    [
        ("trade", "trade", mpec.solve_run, ["options.deficits=ratio"], "free-trade"),
        ("misallocation", "firms", mpec.estimate_run, [], "no-wedges"),
        ("land", "firms", mpec.estimate_run, [], "no-land-wedges"),
    ],
)
def test_the_order_of_rows_changes_no_result(model, file, job, overrides, experiment):
    run, totals = mpec.init_run(model).run, []
    for out in map(Path, ("given", "reversed")):
        job(mpec.load_run(run, overrides=overrides), out)
        totals.append(mpec.run_experiment(out, experiment).totals)
        rewrite(f"{model}/{file}.csv", lambda table: table[::-1])
    assert totals[1] == pytest.approx(totals[0], rel=1e-6, abs=1e-8, nan_ok=True)
