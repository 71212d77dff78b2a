"""With no start given, a model finds the same estimate whatever the units of its data."""

import pandas as pd
import pytest

import mpec
from tests.models.misallocation.economies import tables_of, uneven


def estimate(path, **overrides):
    return mpec.estimate_run(mpec.load_run(path, overrides=overrides), pool=mpec.Pool(1)).solution


def starter(model, folder, factors):
    """The starter's run file, with the columns whose names begin with a key of `factors` scaled."""
    mpec.init_run(model, folder)
    for path in folder.glob("*.csv"):
        table = pd.read_csv(path)
        for names, factor in factors.items():
            table[[name for name in table if name.startswith(names)]] *= factor
        table.to_csv(path, index=False)
    return folder / "run.toml"


@pytest.mark.parametrize(
    ("model", "factors"),
    [
        ("gravity", {"trade": 1e9, "distance": 1e3}),
        ("land", {("value_added", "wage_bill", "capital", "land"): 1e9}),
        ("skills", {("revenue", "materials", "capital", "wage_"): 1e9, "population": 1e6}),
    ],
)
def test_money_and_distance_may_be_in_any_unit(model, factors, tmp_path):
    first, second = (
        estimate(starter(model, tmp_path / name, each)).parameters["estimate"]
        for name, each in (("first", {}), ("second", factors))
    )
    expected = first.drop("revenue_level", errors="ignore")
    assert list(second[expected.index]) == pytest.approx(list(expected), rel=1e-4, abs=1e-6)


def test_buses_may_have_finer_states(tmp_path):
    found = []
    for fineness in (1, 10):
        path = starter("bus", tmp_path / str(fineness), {("state", "increment"): fineness})
        options = {"states": 11 * fineness + 1, "discount": 0.9999}
        path.write_text("model = 'bus'\ntables.buses = 'buses.csv'")
        result = estimate(path, options=options)
        assert result.steps < 15
        costs = result.parameters["estimate"]
        found.append([costs["replacement_cost"], costs["maintenance_cost"] * fineness])
    assert found[1] == pytest.approx(found[0], rel=1e-6)


def test_misallocation_may_have_people_in_millions_and_costs_in_thousands(tmp_path):
    found = []
    for people, cost in ((1, 1), (1e-6, 1e3)):
        tables = tables_of(uneven())
        tables["places"][["initial_population", "population"]] *= people
        tables["costs"] = (
            tables["costs"].query("origin != destination").eval(f"cost = cost * {cost}")
        )
        for name, table in tables.items():
            table.to_csv(tmp_path / f"{name}.csv", index=name != "costs")
        (tmp_path / "run.toml").write_text(
            "model = 'misallocation'\nestimation.weights = 'relative'"
        )
        targets = {"firms": 5.7 / people, "internal_trade": 0.3, "stay_rate": 0.9}
        files = {name: f"{name}.csv" for name in tables}
        result = estimate(tmp_path / "run.toml", tables=files, moments={"targets": targets})
        units = {"entry_cost": people, "trade_cost": 1 / cost, "migration_cost": 1 / cost}
        found.append([x / units.get(name, 1) for name, x in result.parameters["estimate"].items()])
    assert found[1] == pytest.approx(found[0], rel=1e-6)
