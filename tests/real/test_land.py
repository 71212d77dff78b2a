"""The land model on Chile's plants and on Chinese sales of land."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import mpec
from tests.models.land.dummies import two_way_ols


@pytest.fixture(scope="module")
def folder(command, data, tmp_path_factory):
    out = tmp_path_factory.mktemp("chile") / "out"
    # Only the three largest industries are kept, for speed.
    small = ["--set=options.draws=130", "--set=options.fewest_firms=250"]
    said = command("estimate", "land-chile", "--data", data, "--out", out, *small)
    assert "The audit passed" in said
    return out


@pytest.fixture(scope="module")
def plants(data, folder):
    table = pd.read_csv(data / "firms/chile_enia_1992_1994.csv.gz")
    dropped = pd.read_csv(folder / "dropped.csv").query("table == 'firms'")
    lines = [np.arange(a, b + 1) for a, b in dropped[["first_line", "last_line"]].to_numpy()]
    return table.drop(np.concatenate(lines) - 2).assign(
        pay=table["wage_bill_skilled"] + table["wage_bill_unskilled"],
        capital=table["buildings"] + table["machinery"] + table["vehicles"],
    )


def test_every_plant_is_used_or_counted(folder, plants):
    notes = " ".join(json.loads((folder / "result.json").read_text())["notes"])
    counts = re.findall(r"Left out ([\d,]+) of the rows of firms", notes)
    used = pd.read_csv(folder / "wedges.csv")["firms"].sum()
    assert (
        used
        == len(plants)
        == 15_062 - sum(int(n.replace(",", "")) for n in counts)
        == 439 + 275 + 287
    )
    assert "3,072 of the rows of firms: their land is not positive" in notes
    assert (plants[["value_added", "pay", "capital", "land"]] > 0).all(axis=None)


def plant_by_plant_gain(plants, sigma=3):
    """In productivity, if land were shared out as wages are, and then all factors reallocated."""
    costs = plants["value_added"].sum() * (sigma - 1) / sigma
    labour, land = plants["pay"].sum() / costs, 0.1 * plants["land"].sum() / costs
    exponents, used = (
        np.array([1 - labour - land, labour, land]),
        plants[["capital", "pay", "land"]],
    )
    productivity = plants["value_added"] ** (sigma / (sigma - 1)) / (used**exponents).prod(axis=1)

    def total(marginal_products):
        revenue = (productivity / (marginal_products**exponents).prod(axis=1)) ** (sigma - 1)
        factors = marginal_products.rdiv(revenue, axis=0).sum()
        return revenue.sum() ** (sigma / (sigma - 1)) / (factors**exponents).prod()

    observed = used.rdiv(plants["value_added"], axis=0)
    return total(observed.assign(land=observed["pay"])) / total(observed)


def test_the_gain_from_removing_land_wedges_is_near_that_computed_plant_by_plant(folder, plants):
    result = mpec.run_experiment(folder, "no-land-wedges", overrides={"intervals": "none"})
    sectors = plants.groupby(plants["isic"] // 100)
    weights = sectors["value_added"].sum() / plants["value_added"].sum()
    direct = 100 * (np.prod(sectors.apply(plant_by_plant_gain) ** weights) - 1)
    # The model's wedges are log-normal, and the plants' only roughly so.
    assert result.totals["productivity_pct"] == pytest.approx(direct, rel=0.4)
    # The exponent of land is its observed share, so its wedges average out over the nation.
    assert abs(result.places["real_land_rent_pct"].item()) < 10


def test_the_prices_of_land_are_those_of_a_regression_on_dummies(data, folder):
    sales = pd.read_csv(data / "land_china/transactions.csv").dropna(subset="district")
    effects = sales[["district", "industry", "land_use", "supply_method", "extract"]]
    terms = np.column_stack([sales["buyer_type"] == "public_body", np.log(sales["area_ha"])])
    price = np.log(sales["price_10k_yuan"] / sales["area_ha"])
    estimates, _ = two_way_ols(price, terms, effects.rename(columns={"district": "city"}))
    found = pd.read_csv(folder / "land_prices.csv").query("column == 3")
    assert found["estimate"].to_numpy() == pytest.approx(estimates, rel=1e-4)
