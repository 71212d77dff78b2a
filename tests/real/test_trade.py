"""The trade model's three runs, against what their authors published."""

import re
from functools import lru_cache

import numpy as np
import pandas as pd
import pytest

import mpec
from mpec.files.shipped import shipped_runs
from mpec.jobs.audited import load_baseline

ROOT = shipped_runs()["trade-share"].parents[1]
PAGES = (ROOT / "docs" / name for name in ("trade.md", "trade-runs.md"))
DOCS = "".join(page.read_text("utf-8") for page in PAGES).replace("\N{MINUS SIGN}", "-")
PERIODS = ["2002-2007", "2007-2014"]


@pytest.fixture(scope="module", autouse=True)
def baselines_opened_once():
    """An experiment leaves its baseline as it was, so the next need not read the tables again."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mpec.jobs.experiments.load_baseline", lru_cache(1)(load_baseline))
        yield


def solved(name, data, folder):
    result = mpec.solve_run(mpec.load_run(name, data=data), folder)
    assert result.solution.max_residual < 1e-10
    return result


def test_nafta_gives_caliendo_and_parros_tables_2_3_and_5(data, tmp_path):
    solved("nafta", data, tmp_path)
    result = mpec.run_experiment(tmp_path, "nafta-tariffs", out=tmp_path / "experiments" / "cut")
    assert result.audit.passed and not result.audit.cautions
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


@pytest.fixture(scope="module")
def decline(data, tmp_path_factory):
    solved("trade-share", data, folder := tmp_path_factory.mktemp("decline"))
    return folder


@pytest.fixture(scope="module")
def accounting(decline):
    names = ["forces", "forces_by_sector", "shocks", "within_between", "trade_shares", "fit"]
    return mpec.run_experiment(decline, "accounting", overrides={"options.tables": names})


def documented(table, *columns):
    """Whether the docs have a line for each row, with these columns in order and to one decimal."""
    rows = table[list(columns)].map(lambda x: "" if np.isnan(x) else f"{x:.1f} ")
    return all(f"| {name} | {'| '.join(row)}|" in DOCS for name, row in rows.iterrows())


def beside(table, column, keys):
    """A figure and the printed one, as the docs write them."""
    ours, theirs = table.sort_index().loc[keys, [column, f"{column}_published"]]
    return f"{ours:.1f}" + ("" if np.isnan(theirs) else f" ({theirs:.1f})")


def test_the_docs_table_of_forces_is_the_accountings(accounting):
    forces, shocks = accounting.tables["forces.csv"], accounting.tables["shocks.csv"]
    shocks = shocks.xs(3 * ("(all)",), level=["region", "sector", "origin"])
    rows = re.findall(r"^\| ([a-z ]+) \| (.*) \|$", DOCS, re.MULTILINE)
    assert len(rows) == 9
    for force, row in rows:
        cells = [beside(forces, "trade_share_points", (x, force)) for x in PERIODS]
        cells += [
            beside(shocks, "shock_pct", (x, force)) for x in PERIODS if (x, force) in shocks.index
        ]
        assert row.removesuffix(" | |") == " | ".join(cells)


def test_trade_share_reproduces_the_world_table_with_its_own_shares(data):
    entries = {"options.shares": "own", "options.deficits": "given"}
    model = mpec.solve_run(mpec.load_run("trade-share", data=data, overrides=entries)).model
    trade = pd.read_csv(data / "world_trade/wiod2016_trade.csv.gz").query("year == 2014")
    value = trade["value"]
    exports = value[(trade["exporter"] == "CHN") & (trade["importer"] != "CHN")].sum()
    imports = value[(trade["importer"] == "CHN") & (trade["exporter"] != "CHN")].sum()
    flows = model.flows()
    assert flows.shape == (11, 11, 4)
    found = [flows[8:, :8].sum(), flows[:8, 8:].sum(), flows.sum()]
    assert found == pytest.approx([exports, imports, value.sum()], rel=1e-8)
    workers = pd.read_csv(data / "world_trade/employment_pwt.csv", index_col=[1, 0])["emp"][2014]
    assert model.values("workers")[8] == pytest.approx(workers[["JPN", "KOR", "TWN"]].sum())


def test_trade_share_accounts_for_the_rise_and_the_decline(accounting):
    forces, fit = accounting.tables["forces.csv"], accounting.tables["fit.csv"]["model"]
    ours, theirs = forces["trade_share_points"], forces["trade_share_points_published"]
    assert list(ours[:, "all"]) == pytest.approx(np.diff(fit[:, "trade_share"]))
    assert list(ours[:, "all"]) == pytest.approx([5.2, -9.4], abs=1)
    # The substitutes allow no closer claim than the paper's main forces, and their signs.
    main = ["productivity", "international trade costs", "foreign productivity"]
    single = [*main, "foreign labour", "mobility costs", "labour supply", "internal trade costs"]
    rise, fall = ours["2002-2007"][single], ours["2007-2014"][single]
    assert list(rise.abs().nlargest(3).index) == main
    assert (np.sign(rise) == np.sign(theirs["2002-2007"][single])).all()
    assert fall["productivity"] < -5 * fall.drop("productivity").abs().max()
    assert ours[:, "export costs"].notna().all() and ours[:, "import costs"].notna().all()
    notes = " ".join(accounting.notes)
    for told in ("are identified in 2014", "of 2014 are those of 2011", "2010 stands for 2014"):
        assert told in notes
    assert "No table of employment" not in notes and not accounting.audit.cautions


def test_trade_share_has_the_papers_data_and_shocks_until_2007(accounting):
    tables = accounting.tables
    table_1 = tables["within_between.csv"].loc["2002-2007", "exports", "(all)"]
    assert list(table_1) == pytest.approx([13.2, 11.8, 1.3], abs=0.3)
    table_2 = tables["trade_shares.csv"].loc["2002-2007"].loc[["(all)", "AS3", "G6", "ROW"]]
    assert table_2.iloc[:, :2].to_numpy() == pytest.approx(table_2.iloc[:, 2:].to_numpy(), abs=0.4)
    shocks = tables["shocks.csv"].xs(("2002-2007", "(all)", "(all)"), level=[0, 3, 4])
    shocks = shocks.query("force != 'mobility costs' or region == '(all)'")
    assert len(shocks) == 9 and (shocks.prod(axis=1, skipna=False) > 0).all()
    table_6 = shocks.filter(like="productivity", axis=0)
    assert list(table_6["shock_pct"]) == pytest.approx(list(table_6["shock_pct_published"]), abs=4)


@pytest.mark.parametrize(
    ("table", "file"),
    [
        ("forces", "accounting"),
        ("forces_by_sector", "sectors"),
        ("shocks", "shocks"),
        ("trade_shares", "trade-shares"),
    ],
)
def test_every_printed_figure_stands_beside_one_of_ours(accounting, table, file):
    beside = accounting.tables[f"{table}.csv"].filter(like="_published").dropna()
    assert len(beside) == len(pd.read_csv(ROOT / f"data/pei-{file}.csv"))


def test_with_deficits_exports_move_more_than_imports_as_in_table_f1(decline):
    tables = mpec.run_experiment(decline, "deficits").tables
    whole, fit = tables["forces.csv"].xs("all", level="force"), tables["fit.csv"]
    for suffix in ("", "_published"):
        exports, imports = (whole[f"{x}_share_points{suffix}"] for x in ("export", "import"))
        assert list(np.sign(imports)) == [1, -1] and (exports / imports > 1).all()
    for column in ("export_share_points", "import_share_points"):
        assert " and ".join(beside(whole, column, years) for years in PERIODS) in DOCS
    surplus = fit.xs("export_share", level="name") - fit.xs("import_share", level="name")
    assert list(surplus["model"]) == pytest.approx(list(surplus["data"]), abs=0.1)


SERVICES, HEAVY = (f"Effect of its productivity in {x}" for x in ("services", "heavy industry"))


def test_services_outweigh_heavy_industry_only_under_the_papers_choices(decline, data):
    tables = mpec.run_experiment(decline, "paper", data=data).tables
    choices = tables["choices.csv"]
    leads = choices.loc[SERVICES] < choices.loc[HEAVY]
    assert list(leads.index[leads]) == ["paper", "oecd_2015", "papers_choices"]
    assert documented(tables["comparison.csv"], "paper", "papers_choices", "this_run")


def test_the_splice_alone_makes_the_result_on_services(decline, data):
    found = mpec.run_experiment(decline, "splice", data=data).tables["findings.csv"]
    services = found.loc[SERVICES]
    assert services["oecd_2014"] < 3 * services[["this_run", "two_releases"]].min() < 0
    shown = found.filter(regex="services|heavy|trade share", axis=0)
    assert documented(shown, "paper", "this_run", "two_releases", "oecd_2014")


def test_the_provinces_capitals_are_where_the_prefectures_put_them(data):
    places = pd.read_csv(ROOT / "data/trade-share-regions.csv")
    cities = pd.read_csv(data / "china/prefectures.csv")
    pairs = places.merge(cities, left_on="region", right_on="province_en")
    gaps = np.hypot(pairs["lon_x"] - pairs["lon_y"], pairs["lat_x"] - pairs["lat_y"])
    nearest = gaps.groupby(pairs["region"]).min()
    # That file puts Chongqing at Wanzhou, far down the river.
    assert len(nearest) == 30 and nearest.drop("Chongqing").max() < 0.3
