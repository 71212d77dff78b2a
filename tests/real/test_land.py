"""The land model on Chile's plants, and on Chinese sales and purchases of land."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import mpec
from mpec.models.land.data import SHARES, Measurement, read_survey
from mpec.models.land.economy import Constants
from tests.models.land.dummies import two_way_ols
from tests.models.land.reference import log_normal_gain


@pytest.fixture(scope="module")
def folder(command, data, tmp_path_factory):
    out = tmp_path_factory.mktemp("chile") / "out"
    # Only the two largest industries are kept, for speed.
    small = ["--set=options.draws=130", "--set=options.fewest_firms=300"]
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
    assert used == len(plants) == 15_062 - sum(int(n.replace(",", "")) for n in counts) == 439 + 287
    assert "3,072 of the rows of firms: their land is not positive" in notes
    assert (plants[["value_added", "pay", "capital", "land"]] > 0).all(axis=None)


def firm_by_firm_gain(firms, exponents, base):
    """In log productivity, if land were shared out as `base` is, and all factors reallocated."""
    used, sold = firms[["capital", "pay", "land"]], firms["value_added"]
    productivity = sold**1.5 / (used**exponents).prod(axis=1)

    def total(marginal_products):
        revenue = (productivity / (marginal_products**exponents).prod(axis=1)) ** 2
        factors = marginal_products.rdiv(revenue, axis=0).sum()
        return revenue.sum() ** 1.5 / (factors**exponents).prod()

    observed = used.rdiv(sold, axis=0)
    return np.log(total(observed.assign(land=sold / firms[base])) / total(observed))


def test_the_gain_is_that_of_log_normal_plants_with_the_real_ones_covariances(folder, plants):
    out = folder / "paper"
    result = mpec.run_experiment(folder, "paper", out, overrides={"intervals": "none"})
    compared = pd.read_csv(out / "comparison.csv")
    assert compared["paper"].isna().all(), "The paper's figures are of other firms."
    for sector, own in plants.groupby(plants["isic"] // 100):
        labour, land = (
            np.array([1, 0.1]) * own[["pay", "land"]].sum() * 1.5 / own["value_added"].sum()
        )
        shares = pd.Series([1 - labour - land, labour, land], SHARES)
        logs = np.log(own[["capital", "pay", "land", "value_added"]])
        wedges = logs[["capital", "value_added", "land"]].rsub(logs["pay"], axis=0)
        gain = log_normal_gain(np.pad(wedges.cov(), (0, 1)), shares, 3)
        found = result.totals[f"productivity.{sector}_pct"]
        assert found == pytest.approx(100 * np.expm1(gain), abs=0.05)
        assert firm_by_firm_gain(own, shares.to_numpy(), "pay") > 0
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


def test_the_default_elasticity_of_wages_is_that_of_chinas_prefectures(data):
    wages = pd.read_csv(next(data.glob("upstream/wendingliu/*/*/Data/2012_city_statistics.csv")))
    cities = pd.read_csv(data / "china/upstream/cityinfo.csv").replace({"毫州市": "亳州市"})
    both = wages.merge(cities, left_on="city", right_on="cityname_chn")
    slope = np.polyfit(np.log(both["upop2010"]), np.log(both["wage"]), 1)[0]
    assert len(both) == 279 and round(slope, 2) == Constants().wage_elasticity


@pytest.fixture(scope="module")
def china(command, data, tmp_path_factory):
    out = tmp_path_factory.mktemp("china") / "out"
    small = ["--set=options.classes=6", "--set=options.draws=130", "--set=options.nodes=26"]
    said = command("estimate", "land-china", "--data", data, "--out", out, *small)
    assert "The audit passed" in said and "do not identify the effect" in " ".join(said.split())
    return out


@pytest.fixture(scope="module")
def buyers(data):
    folder = next(data.glob("upstream/wendingliu/*/*/Data"))
    wages = pd.read_csv(folder / "2012_city_statistics.csv")
    table = pd.read_csv(folder / "2012_firm_land.csv").merge(wages, on="city_id")
    return table.assign(pay=table["L"] * table["wage"], land=table["T"] * table["price"])


def test_every_purchase_is_used_and_nothing_is_said_of_capital(china, buyers):
    wedges = pd.read_csv(china / "wedges.csv").iloc[0]
    assert wedges["firms"] == len(buyers) == 1019
    pay = buyers["Y"] * buyers["pay"].sum() / buyers["Y"].sum()
    taxes = 0.03 / 0.38 * pay / (0.1 * buyers["land"]) - 1
    assert list(wedges[["land_tax", "land_tax_deviation"]]) == pytest.approx(
        [taxes.mean(), taxes.std()]
    )
    names = [pd.read_csv(china / f"{name}.csv")["name"] for name in ("parameters", "moments")]
    assert not pd.concat(names).str.contains("capital").any() and "capital_tax" not in wedges


def test_the_workers_are_noise_that_would_reverse_the_gain(data, buyers):
    run = mpec.load_run("land-china", data=data, overrides={"options.has_output_wedge": True})
    inputs = mpec.Inputs(run)
    read_survey(inputs, Measurement.read(inputs))
    correlation = np.corrcoef(np.log(buyers[["pay", "Y"]]).T)[0, 1]
    assert f"a correlation of only {correlation:.2f}" in " ".join(inputs.notes)

    def gain(base):
        """If labour and capital go with `base`, and land is shared out as they are."""
        firms = buyers.assign(pay=buyers[base], capital=buyers[base], value_added=buyers["Y"])
        return firm_by_firm_gain(firms, [0.59, 0.38, 0.03], "pay")

    assert gain("pay") < 0 < gain("Y")


def test_a_reform_keeps_the_caution_on_capital(china):
    mpec.run_experiment(china, "cost-cut", out := china / "cut", overrides={"intervals": "none"})
    record = json.loads((out / "result.json").read_text())
    assert "do not identify the effect of a reform" in str(record["cautions"])
    measures = pd.read_csv(out / "measures.csv", index_col="name")
    assert list(measures.index) == ["cost_cut_pct", "national_welfare_pct"]
