"""The trade model's three runs, against what their authors published."""

import numpy as np
import pandas as pd
import pytest

import mpec
from mpec.files.shipped import shipped_runs


def solved(name, data, folder):
    result = mpec.solve_run(mpec.load_run(name, data=data), folder)
    assert result.solution.max_residual < 1e-10
    return result


def test_nafta_gives_caliendo_and_parros_tables_2_3_and_5(data, tmp_path):
    solved("nafta", data, tmp_path)
    result = mpec.run_experiment(tmp_path, "nafta-tariffs", out=tmp_path / "experiments" / "cut")
    assert result.audit.passed
    partners, members = result.tables["partners.csv"], ["MEX", "CAN", "USA"]
    found = {}
    for country in members:
        own = partners.loc[country]
        sums = {"nafta": own.loc[members].sum(), "rest": own.drop(members).sum()}
        percents = result.places.loc[country].filter(like="_pct")
        found[country] = percents.rename(lambda x: x.removesuffix("_pct")).to_dict()
        found[country] |= own["imports_pct"].add_prefix("imports_from_").to_dict()
        for group, total in sums.items():
            found[country] |= total.rename(lambda x, group=group: x.replace("pct", group)).to_dict()
    printed = pd.read_csv(data / "caliendo_parro_2015/published_results.csv")
    ours = [round(found[row.country][row.measure], 2) for row in printed.itertuples()]
    assert len(ours) == 30 and ours == list(printed["percent"])

    world = mpec.run_experiment(tmp_path, "world-tariffs")
    assert world.audit.passed and world.totals["welfare_pct"] > 5 * result.totals["welfare_pct"]


@pytest.fixture(scope="module")
def provinces(data, tmp_path_factory):
    model = solved("china-provinces", data, folder := tmp_path_factory.mktemp("provinces")).model
    employment = pd.read_csv(data / "tombe_zhu_2019/provinces.csv")["employment_2000"]
    assert sorted(model.values("workers")) == pytest.approx(sorted([*employment, 1]))
    assert model.values("wage") == pytest.approx(1)
    return folder


@pytest.mark.parametrize(
    ("name", "table", "row"),
    [
        ("migration-costs", 7, 0),
        ("internal-trade", 8, 0),
        ("external-trade", 8, 1),
        ("all-trade", 8, 2),
    ],
)
def test_china_provinces_gives_tombe_and_zhus_gains(provinces, data, name, table, row):
    result = mpec.run_experiment(provinces, name)
    assert result.places["welfare_pct"].notna().sum() == 61
    totals = result.totals
    printed = pd.read_csv(data / f"tombe_zhu_2019/published_table{table}.csv").iloc[row]
    totals["real_gdp_pct"] = totals["real_income_pct"]
    for measure in ("welfare_pct", "real_gdp_pct", "migrants_within_pct", "migrants_between_pct"):
        assert totals[measure] == pytest.approx(printed[measure], abs=0.1)


def test_trade_share_reproduces_the_world_table_with_its_own_shares(data):
    entries = {"options.shares": "own", "options.deficits": "given"}
    model = mpec.solve_run(mpec.load_run("trade-share", data=data, overrides=entries)).model
    trade = pd.read_csv(data / "wiod_2013/trade.csv.gz").query("year == 2007")
    value = trade[["intermediate", "final", "inventories"]].sum(axis=1)
    exports = value[(trade["exporter"] == "CHN") & (trade["importer"] != "CHN")].sum()
    imports = value[(trade["importer"] == "CHN") & (trade["exporter"] != "CHN")].sum()
    flows = model.flows()
    assert flows.shape == (11, 11, 4)
    found = [flows[8:, :8].sum(), flows[:8, 8:].sum(), flows.sum()]
    assert found == pytest.approx([exports, imports, value.sum()], rel=1e-8)


def test_trade_share_accounts_for_the_change(data, tmp_path):
    solved("trade-share", data, tmp_path)
    result = mpec.run_experiment(tmp_path, "accounting")
    forces, fit = result.tables["forces.csv"].loc["2002-2007"], result.tables["fit.csv"]["model"]
    change = fit["2007", "trade_share"] - fit["2002", "trade_share"]
    assert forces.loc["all", "trade_share_points"] == pytest.approx(change)
    # The substitutes allow no closer claim than the paper's three main forces, and their signs.
    main = ["productivity", "international trade costs", "foreign productivity"]
    single = forces.loc[[*main, "mobility costs", "labour supply", "internal trade costs"]]
    ours, theirs = single["trade_share_points"], single["trade_share_points_published"]
    assert list(ours.abs().nlargest(3).index) == main and (np.sign(ours) == np.sign(theirs)).all()
    table_1 = result.tables["within_between.csv"].loc["2002-2007", "exports", "(all)"]
    assert list(table_1) == pytest.approx([13.2, 11.8, 1.3], abs=0.3)


def test_the_provinces_capitals_are_where_the_prefectures_put_them(data):
    places = pd.read_csv(shipped_runs()["trade-share"].parents[1] / "data/trade-share-regions.csv")
    cities = pd.read_csv(data / "china/prefectures.csv")
    pairs = places.merge(cities, left_on="region", right_on="province_en")
    gaps = np.hypot(pairs["lon_x"] - pairs["lon_y"], pairs["lat_x"] - pairs["lat_y"])
    nearest = gaps.groupby(pairs["region"]).min()
    # That file puts Chongqing at Wanzhou, far down the river.
    assert len(nearest) == 30 and nearest.drop("Chongqing").max() < 0.3
