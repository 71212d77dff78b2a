"""`mpec experiment` on a user's own model, whose counterfactuals are known in closed form."""

import json
import shutil

import pandas as pd
import pytest

import mpec
from mpec.experiments import counterfactual
from mpec.jobs.experiments import is_stale

MODEL = '''
import pyomo.environ as pyo

import mpec


def build(inputs):
    sizes = inputs.table("towns", keys="id").set_index("id")["size"].to_dict()
    m = pyo.ConcreteModel()
    m.taste = pyo.Var(initialize=1.0)
    m.tax = pyo.Param(initialize=0.0, mutable=True)
    m.price = pyo.Var(list(sizes), initialize=1.0, bounds=(0, None))
    m.clearing = pyo.Constraint(
        list(sizes), rule=lambda m, i: m.price[i] == sizes[i] * m.taste * (1 - m.tax)
    )
    return mpec.Study(
        mpec.Model(m, parameters=[m.taste], moments={"total": sum(m.price.values())}),
        targets={"total": 10.0},
        covariance={"total": 0.25},
        places={"price": m.price},
        functions={"revenue": m.tax * sum(m.price.values()), "total": sum(m.price.values())},
        experiments={"taxes": taxes, "broken": lambda lab: 1 / 0},
    )


def taxes(lab):
    """Two rates of tax."""
    baseline, rate = lab.baseline(), lab.inputs.option("rate", 0.1)
    low, high = (baseline.run(mpec.Change(set={"tax": t})) for t in (rate, 2 * rate))
    return mpec.Bundle(low, {"doubled": high}, {"rates": ("The rates", high.changed)})
'''
RUN = """
model = "towns.py"
tables.towns = "towns.csv"

[experiments.nothing]

[experiments.fashion]
description = "Tastes are set to 3."
set = { taste = 3 }

[experiments.growth]
overrides = { tables.towns.file = "later.csv" }

[experiments.laffer]
sweep = { name = "tax", values = [0.25, 0.5, 1.5] }

[experiments.best]
optimise = { outcome = "revenue", over = { tax = [0, 0.9] } }

[experiments.both.causes]
growth = { overrides = { tables.towns.file = "later.csv" } }
tax = { set = { tax = 0.5 } }
"""
ODD = "=1+1"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    files = {"towns.py": MODEL, "run.toml": RUN, "towns.csv": f"id,size\n北京,2\n{ODD},3\n"}
    for name, text in (files | {"later.csv": f"id,size\n{ODD},6\n北京,3\n"}).items():
        (folder / name).write_text(text, encoding="utf-8")
    with mpec.Pool(1) as pool:
        run = mpec.load_run(folder / "run.toml", overrides={"estimation.bootstrap": 5})
        mpec.estimate_run(run, folder / "result", pool=pool)
    return folder / "result"


def record(folder):
    return json.loads((folder / "result.json").read_text())


def test_a_change_is_written_with_its_totals_and_intervals(command, stored):
    assert "Tastes are set to 3." in command("experiment", stored, "fashion")
    out = stored / "experiments" / "fashion"
    places = pd.read_csv(out / "places.csv", index_col="id")
    assert list(places.index) == ["北京", f"'{ODD}"]
    assert places["price_pct"].tolist() == pytest.approx([50, 50])
    # The estimate is 2 with an error of 0.1, and the percentage is 300/taste − 100.
    assert places["price_pct_upper"].iloc[0] == pytest.approx(50 + 1.959964 * 7.5)
    assert record(out)["totals"] == {"revenue_pct": None, "total_pct": pytest.approx(50)}
    assert record(out)["max_residual"] < 1e-10


def test_an_empty_experiment_changes_nothing(stored):
    assert (mpec.run_experiment(stored, "nothing").places["price_pct"] == 0).all()


def test_each_kind_agrees_with_its_closed_form(stored):
    def run(name, **options):
        return mpec.run_experiment(stored, name, **options)

    assert run("growth").places["price_pct"].tolist() == pytest.approx([50, 100])
    swept = run("laffer").tables["sweep.csv"]
    assert swept["revenue"].tolist()[:2] == pytest.approx([1.875, 2.5])
    assert swept["status"].tolist() == ["converged", "converged", "failed"]
    assert run("best").tables["changed.csv"].loc["tax", "value"] == pytest.approx(0.5)
    parts = run("both").tables["parts.csv"]["pct"].sort_index()["total", "shapley"]
    assert parts.to_dict() == pytest.approx({"growth": 60, "tax": -70, "total": -10})
    assert run("mine", overrides=["scale.taste=2"]).totals["total_pct"] == pytest.approx(100)
    own = run("taxes", overrides={"options.rate": 0.2})
    assert own.tables["totals-doubled.csv"].loc["total", "pct"] == pytest.approx(-40)
    assert (own.description, own.totals["total_pct"]) == ("Two rates of tax.", pytest.approx(-20))


def test_intervals_come_from_the_stored_draws_on_request(stored):
    draws = pd.read_csv(stored / "bootstrap.csv")["taste"]
    with mpec.Pool(1) as pool:
        found = mpec.run_experiment(stored, "fashion", overrides=["intervals=bootstrap"], pool=pool)
    assert found.places["price_pct_lower"].iloc[0] == pytest.approx(
        (300 / draws - 100).quantile(0.025)
    )


@pytest.mark.parametrize("name", ["both", "laffer", "best", "taxes"])
def test_a_folder_stands_alone_and_its_audit_sees_a_changed_number(command, stored, name, tmp_path):
    command("experiment", stored, name, "--out", tmp_path / "first", "--workers", 1)
    moved = (tmp_path / "first").rename(tmp_path / "moved")
    assert str(stored.parent) not in (moved / "inputs" / "experiment.toml").read_text()
    command("audit", moved)
    path = moved / record(moved)["tables"][0]["file"]
    table = pd.read_csv(path)
    table.loc[0, table.select_dtypes(float).columns[1]] += 0.01
    table.to_csv(path, index=False)
    assert path.name in command("audit", moved, status=1).split("FAIL")[1]


def test_an_experiment_that_stops_short_leaves_no_numbers(command, stored, tmp_path):
    arguments = "experiment", stored, "mine", "--set", "set.tax=2", "--out", tmp_path
    assert "50.0% of the way there" in command(*arguments, status=1)
    assert (record(tmp_path)["status"], record(tmp_path)["totals"]) == ("failed", {})
    assert pd.read_csv(tmp_path / "places.csv").empty
    command("audit", tmp_path, status=1)


def test_a_new_estimate_makes_its_experiments_stale(stored, tmp_path):
    copy = shutil.copytree(stored, tmp_path / "copy")
    mpec.run_experiment(copy, "fashion", out := copy / "experiments" / "fashion")
    assert not is_stale(out, copy)
    changes = {"tables.towns": "later.csv"}
    mpec.estimate_run(mpec.load_run(stored.parent / "run.toml", overrides=changes), copy)
    assert is_stale(out, copy)
    assert mpec.audit_folder(out).passed


def test_an_interrupted_decomposition_goes_on(stored, tmp_path, monkeypatch):
    follow, followed = counterfactual._solve_chain, []

    def interrupted_once(at_end, shared, number):
        followed.append(number)
        if len(followed) == 3:
            raise KeyboardInterrupt
        return follow(at_end, shared, number)

    monkeypatch.setattr(counterfactual, "_solve_chain", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        mpec.run_experiment(stored, "both", tmp_path / "out")
    assert mpec.run_experiment(stored, "both", tmp_path / "out").totals[
        "total_pct"
    ] == pytest.approx(-10)
    assert followed == [0, 1, 2, 2, 3]


def test_they_are_listed_and_may_come_from_a_later_file(command, stored, tmp_path):
    (file := tmp_path / "more.toml").write_text("[experiments.halved]\nscale.taste = 0.5\n")
    listed = command("experiment", stored, "--file", file, "-q").splitlines()
    assert {"taxes: Two rates of tax.", "fashion: Tastes are set to 3.", "halved"} < set(listed)
    assert mpec.run_experiment(stored, "halved", file=file).totals["total_pct"] == pytest.approx(
        -50
    )


def test_a_stranger_s_folder_cannot_run_code_through_other_data(stored, tmp_path):
    copy = shutil.copytree(stored, tmp_path / "copy")
    (tmp_path / "other.py").write_text("raise SystemError('it ran')")
    (tmp_path / "other.toml").write_text('model = "other.py"')
    with (copy / "inputs" / "run.toml").open("a") as file:
        file.write('\n[experiments.sly]\nrun = "../../other.toml"\n')
    with pytest.raises(mpec.InputError, match="code that you have not run before"):
        mpec.run_experiment(copy, "sly")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fashon"], "Did you mean 'fashion'?"),
        (["fashion", "--set", "set.tast=1"], "experiment fashion: The model has no parameter"),
        (["fashion", "--set", "scal.tax=1"], "'experiments.fashion.scal' is unknown. Did you mean"),
        (["taxes", "--set", "options.rat=1"], "does not read 'options.rat'"),
        (["taxes", "--set", "set.tax=1"], "taxes makes its own changes"),
        (["laffer", "--set", "channels.a=price"], "sweep and channels do not go together"),
        (["mine", "--set", "overrides.parameters.taste=5"], "Change it under `set`"),
        (["broken"], "model.py, line 22: ZeroDivisionError"),
    ],
)
def test_a_bad_experiment_is_refused_and_nothing_is_written(
    command, stored, tmp_path, arguments, message
):
    assert message in command("experiment", stored, *arguments, "--out", tmp_path / "o", status=2)
    assert not (tmp_path / "o").exists()


def test_an_experiment_never_replaces_its_baseline(command, stored):
    assert "would replace" in command("experiment", stored, "fashion", "--out", stored, status=2)


# It backs a wedge out of the data, which its experiments must then keep.
SHOP = """
import pyomo.environ as pyo

import mpec


def build(inputs):
    m = pyo.ConcreteModel()
    m.cost = pyo.Var(initialize=2.0)
    m.price, m.markup = pyo.Var(initialize=1.0), pyo.Var(initialize=1.0)
    m.pricing = pyo.Constraint(expr=m.price == m.markup * m.cost)
    m.observed = pyo.Constraint(expr=m.price == 3)
    model = mpec.Model(m, parameters=[m.cost])
    return mpec.Study(model, functions={"price": m.price}, hold={"markup": "observed"})
"""


@pytest.fixture
def shop(tmp_path):
    (tmp_path / "shop.py").write_text(SHOP)
    (tmp_path / "run.toml").write_text('model = "shop.py"')
    mpec.solve_run(mpec.load_run(tmp_path / "run.toml"), tmp_path / "out")
    return tmp_path / "out"


@pytest.mark.parametrize(("change", "price"), [({"set.cost": 4}, 6), ({"set.markup": 2}, 4)])
def test_a_change_moves_the_price_and_is_not_absorbed(shop, change, price):
    found = mpec.run_experiment(shop, "change", overrides=change)
    assert found.tables["totals.csv"].loc["price", "value"] == pytest.approx(price)


def test_a_sweep_holds_a_backed_out_wedge_too(shop):
    sweep = {"name": "markup", "values": [1.0, 2.0]}
    found = mpec.run_experiment(shop, "sweep", overrides={"sweep": sweep})
    assert list(found.tables["sweep.csv"]["price"]) == pytest.approx([2, 4])
