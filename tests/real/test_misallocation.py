"""The misallocation model on Chile's plants and China's prefectures, against plain calculations."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import mpec
from mpec.models.misallocation.data import china_prefectures
from mpec.models.misallocation.economy import Frictions
from tests.models.misallocation import reference


@pytest.fixture(scope="module")
def folder(command, data, tmp_path_factory):
    out = tmp_path_factory.mktemp("plants")
    largest_two = ["--set=options.fewest_firms=900", "--workers=1"]
    said = command("estimate", "misallocation-chile", "--data", data, "--out", out, *largest_two)
    assert "The audit passed" in said and "imulated" not in said
    return out


@pytest.fixture(scope="module")
def plants(data):
    """Those of 1994 with usable accounts, and their logarithms."""
    table = pd.read_csv(data / "firms/chile_enia_1992_1994.csv.gz").query("year == 1994")
    table = table.eval("pay = wage_bill_skilled + wage_bill_unskilled").query(
        "gross_output > 0 and intermediates > 0 and pay > 0 and employment > 0"
    )
    national = table.groupby("isic")[["pay", "intermediates"]].sum()
    table["group"] = table["isic"] // 100
    table["own"] = table["isic"].map(national["pay"] / national.sum(axis=1))
    shares = {g: np.average(x["own"], weights=x["employment"]) for g, x in table.groupby("group")}
    beta, materials = table["group"].map(shares), table["intermediates"]
    return table.assign(
        beta=beta,
        revenue=np.log(table["gross_output"]),
        output=np.log(6 / 5 * materials / (1 - beta) / table["gross_output"]),
        labour=np.log(beta / (1 - beta) * materials / table["pay"]),
    )


def test_every_plant_is_used_or_counted_and_the_poor_fit_is_told(folder, plants):
    frictions = pd.read_csv(folder / "frictions.csv", index_col="id")
    notes = " ".join(mpec.load_result(folder).record["notes"])
    left_out = [int(n.replace(",", "")) for n in re.findall(r"Left out ([\d,]+) of the", notes)]
    assert left_out == [9980, 1, 1, len(plants.query("group not in (31, 32)"))]
    assert frictions["surveyed"].sum() == 15_062 - sum(left_out)
    groups = plants.groupby("group")["beta"].agg(["size", "first"]).loc[frictions.index]
    assert frictions[["surveyed", "labour_share"]].to_numpy() == pytest.approx(groups.to_numpy())
    assert "at 5% in 2 of 2 places" in notes and "The equilibrium uses 6 there" in notes


def test_the_estimates_are_those_of_the_papers_method_with_draws(folder, plants):
    row = pd.read_csv(folder / "frictions.csv", index_col="id").loc[32]
    random = np.random.default_rng(0)
    logs = plants.query("group == 32")[["revenue", "output", "labour"]].to_numpy().T
    redrawn = [reference.seventeen(random.choice(logs, logs.shape[1], axis=1)) for _ in range(2000)]
    whiten = np.linalg.inv(np.linalg.cholesky(np.cov(redrawn, rowvar=False)))
    targets, beta = reference.seventeen(logs), row["labour_share"]

    def gaps(values):
        a, kept, labour = np.log(reference.entrants(Frictions(*values), 60_000))
        drawn = np.array([5 * (a + kept - beta * labour), kept, labour])
        return whiten @ (reference.seventeen(drawn) - targets)

    start = [3, 0.3, 0.6, -0.2, 0.1, 0.3]
    fit = optimize.least_squares(gaps, start, diff_step=1e-2, ftol=1e-3, x_scale=0.1)
    names = list(Frictions._fields[:6])
    errors = row[[f"{name}_std_error" for name in names]].to_numpy(float)
    # The two sets of weights come from different draws.
    assert np.abs((row[names].to_numpy(float) - fit.x) / errors).max() < 1
    assert row["j_statistic"] == pytest.approx(2 * fit.cost, rel=0.2)


def test_the_equilibrium_has_each_industrys_value_added_and_workers(folder, plants):
    places = pd.read_csv(folder / "places.csv", index_col="id")
    sums = plants.groupby("group").sum(numeric_only=True).loc[places.index]
    for ours, theirs in (
        (places["population"], sums["employment"]),
        (places.eval("real_income * population"), sums.eval("gross_output - intermediates")),
    ):
        assert list(ours / ours.sum()) == pytest.approx(list(theirs / theirs.sum()), rel=1e-8)
    result = mpec.run_experiment(folder, "no-wedges", pool=mpec.Pool(1))
    assert "depend on this floor" in " ".join(result.notes)
    assert (result.places["real_income_pct"] > 0).all()


def test_the_prefectures_have_their_gdp_of_2007_and_the_papers_regions(data, tmp_path, monkeypatch):
    cities = pd.read_csv(data / "china/upstream/cityinfo.csv", index_col="cityname_eng")
    monkeypatch.setattr(mpec.Inputs, "costs", lambda _: pd.DataFrame(1, cities.index, cities.index))

    def prefectures(folder, **options):
        run = mpec.load_run("misallocation", data=folder, overrides={"options": options})
        return china_prefectures(inputs := mpec.Inputs(run), 237)[0], " ".join(inputs.notes)

    places, notes = prefectures(data)
    assert "6 places with no GDP" in notes and "Xiangfan" in notes
    # Nanning would otherwise grow by 66%, as it took in counties of its neighbour.
    assert places.eval("population / initial_population").between(0.8, 1.5).all()
    census = pd.read_csv(data / "china/prefectures.csv", index_col="name_en")
    later = places.eval("initial_population * (population / initial_population) ** (1 / 0.7)")
    assert list(later) == pytest.approx(list(census["census2010_residents"][later.index]), 0.004)
    gdp = pd.read_csv(data / "china/prefecture_gdp.csv").query("year == 2007").set_index("code")
    due = cities.drop("Haikou").join(gdp, on="dzcode", how="inner").nlargest(237, "upop2000")
    due = due["gdp_10k_yuan"]
    assert places["output"].to_dict() == due.to_dict() and due.idxmax() == "Shanghai"
    regions = ["Southern Coast", "Eastern Coast", "North", "Others"]
    assert list(places["region"][["Shenzhen", "Hangzhou", "Harbin", "Wuhan"]]) == regions
    assert "output" not in prefectures(data, output="simulated")[0]

    shutil.copytree(data / "china/upstream", tmp_path / "china/upstream")
    places, notes = prefectures(tmp_path)
    assert "output" not in places and "has no china/prefecture_gdp.csv" in notes
    with pytest.raises(mpec.InputError, match="prefecture_gdp"):
        prefectures(tmp_path, output="real")
