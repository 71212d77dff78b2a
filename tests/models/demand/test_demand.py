"""The starter, and markets with demographics, against the solver in `reference.py`."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS

import mpec
from tests.models.demand.reference import markets

INSTRUMENTS = ["size", "input_cost", "rivals_size", "size_by_spread", "size_by_taste"]


@pytest.fixture
def run(tmp_path):
    return mpec.init_run("demand", tmp_path / "run").run


def tables(run):
    return [pd.read_csv(run.with_name(f"{name}.csv")) for name in ("products", "consumers")]


def test_the_estimate_is_the_least_of_the_references_objective_with_its_errors(run):
    estimate, (products, consumers) = mpec.estimate_run(mpec.load_run(run)).solution, tables(run)
    basis = np.linalg.qr(products[INSTRUMENTS] - products[INSTRUMENTS].mean())[0]

    def qualities(values):
        found = np.concatenate(
            [x.quality for x in markets(products, consumers, {"size": []}, values)]
        )
        return found - found.mean()

    values = estimate.parameters["estimate"]
    errors = qualities(values)
    slopes = np.array([(qualities(values + 1e-6 * step) - errors) / 1e-6 for step in np.eye(3)]).T
    response = np.linalg.pinv(basis.T @ slopes) @ basis.T
    assert estimate.objective == pytest.approx(np.sum((errors @ basis) ** 2))
    assert response @ errors == pytest.approx(0, abs=1e-6)
    due = np.linalg.norm(response * errors, axis=1)
    assert estimate.parameters["std_error"].to_numpy() == pytest.approx(due, rel=1e-4)
    assert (abs(values - [-2, 1, 0.8]) < 3 * due).all()


def test_with_no_random_coefficient_it_is_berrys_regression(run):
    found = mpec.estimate_run(mpec.load_run(run, overrides={"options.random": {}})).solution
    rows = tables(run)[0].assign(one=1)
    odds = np.log(rows["share"] / (1 - rows.groupby("market")["share"].transform("sum")))
    due = IV2SLS(odds, rows[["one", "size"]], rows["price"], rows[INSTRUMENTS[1:]]).fit()
    row = found.parameters.loc["price", ["estimate", "std_error"]]
    assert row.tolist() == pytest.approx([due.params["price"], due.std_errors["price"]])


def test_elasticities_and_a_mergers_prices_in_markets_of_unlike_sizes(run, tmp_path):
    (products, consumers), draws = tables(run), np.random.default_rng(0)
    products = products[products["market"] < "m07"].iloc[::-1]
    consumers = consumers.sample(frac=0.8, random_state=0)
    consumers[["draw_price", "income"]] = draws.normal(size=(len(consumers), 2))
    consumers["weight"] = 1 / consumers.groupby("market")["weight"].transform("size")
    products.to_csv(run.with_name("products.csv"), index=False)
    consumers.to_csv(run.with_name("consumers.csv"), index=False)
    random = {"size": [], "price": ["income"]}
    values = {"price": -2.5, "beta.size": 1, "sigma.size": 0.5, "sigma.price": 0.1}
    values["pi.price,income"] = 0.2
    changes = {"options.random": random, "parameters": values}
    mpec.solve_run(mpec.load_run(run, overrides=changes), out := tmp_path / "out")
    due = markets(products, consumers, random, values)

    found = pd.read_csv(out / "price_elasticities.csv")["elasticity"].to_numpy()
    assert found == pytest.approx(np.concatenate([x.elasticities().ravel() for x in due]))
    mpec.run_experiment(out, "merger", tmp_path / "merger")
    found = pd.read_csv(tmp_path / "merger" / "places.csv")["price"].to_numpy()
    prices = np.concatenate([x.merged_prices(["north", "south"]) for x in due])
    assert found == pytest.approx(prices, rel=1e-8)
    assert (prices / products["price"]).max() > 1.05
    with pytest.raises(mpec.InputError, match="north, south, west"):
        mpec.run_experiment(
            out, "merger", tmp_path / "other", overrides={"options.firms": ["north", "x"]}
        )


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("share", 0, "must be positive"),
        ("share", 1.5, "leave no outside good"),
        ("market", "x", "x needs consumers"),
    ],
)
def test_impossible_shares_are_refused(run, column, value, message):
    products = tables(run)[0]
    products.loc[0, column] = value
    products.to_csv(run.with_name("products.csv"), index=False)
    with pytest.raises(mpec.InputError, match=f"line 2.*{message}"):
        mpec.solve_run(mpec.load_run(run))


def test_weights_that_do_not_add_up_to_one_are_refused(run):
    tables(run)[1].assign(weight=1).to_csv(run.with_name("consumers.csv"), index=False)
    with pytest.raises(mpec.InputError, match="weights add up to 1"):
        mpec.solve_run(mpec.load_run(run))


def test_no_merger_is_run_on_demand_that_rises_with_price(run, tmp_path):
    mpec.solve_run(mpec.load_run(run, overrides={"parameters.price": 0.5}), tmp_path / "out")
    with pytest.raises(mpec.InputError, match="rises with its price"):
        mpec.run_experiment(tmp_path / "out", "merger")
