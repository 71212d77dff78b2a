"""The shipped run, cut down to one sector, and a user's own table of firms."""

import re

import numpy as np
import pandas as pd
import pytest

import mpec
from mpec.files.shipped import shipped_runs
from mpec.models.land import build
from mpec.models.land.data import ON_OFFER, Measurement, read_survey
from mpec.models.land.economy import LAND_MARKETS, Constants, Economy
from mpec.models.land.simulation import simulate_firms, true_parameters
from tests.models.land import reference
from tests.models.land.economies import FOUR_CLASSES, SECTORS, drawn_firms

DATA = shipped_runs()["land"].parents[1] / "data"
METALS = pd.read_csv(DATA / "fei-sectors.csv", index_col="sector").loc[["metals"]]


@pytest.fixture(scope="module")
def out(command, tmp_path_factory):
    folder = tmp_path_factory.mktemp("land")
    METALS.to_csv(folder / "one.csv")
    (folder / "run.toml").write_text(
        shipped_runs()["land"]
        .read_text("utf-8")
        .replace("../data/fei-sectors.csv", "one.csv")
        .replace("../data", DATA.as_posix())
    )
    small = ["--set=options.classes=4", "--set=options.draws=130", "--set=options.nodes=12"]
    said = command("estimate", folder / "run.toml", "--out", folder / "out", *small)
    assert "3,973 firms are simulated" in said and "The audit passed" in said
    return folder / "out"


def table_of(out, experiment, name, index, **options):
    folder = out / "experiments" / experiment
    mpec.run_experiment(
        out, experiment, folder, overrides={"intervals": "none", "options": options}
    )
    return pd.read_csv(folder / f"{name}.csv", index_col=index)


def test_the_shipped_run_says_it_is_simulated_and_sets_its_results_beside_the_papers(command, out):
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

    command("report", out, "--quick")
    page = (out / "report.html").read_text("utf-8")
    for title in ("Recovery of agglomeration", "What ownership adds", "distribution of city sizes"):
        assert title in page


def test_each_of_the_papers_choices_moves_only_the_findings_that_it_bears_on(out):
    table = table_of(out, "paper", "choices", "finding")
    compared = pd.read_csv(out / "experiments/paper/comparison.csv", index_col="finding")
    assert compared.equals(table[["paper", "papers_choices", "this_run"]])
    assert list(table["paper"][["cost_cut_pct", "national_welfare_pct"]]) == [0.78, 0.78]

    ours, estimates = table["this_run"], pd.read_csv(out / "parameters.csv", index_col="name")
    covariance = reference.covariance_of(estimates["estimate"].rename(lambda x: x.split(".")[0]))
    gain = reference.log_normal_gain(covariance, METALS.iloc[0], 3)
    # That is for one site. The best of 200, whose shock is 2.75 deviations, adds a term in γ².
    gain += (0.04 * estimates["estimate"]["land_spread.metals"]) ** 2 * (2.75 / 0.5 - 2) / 2
    assert ours["productivity_pct"] == pytest.approx(100 * np.expm1(gain), rel=0.03)

    cut = table.loc["cost_cut_pct"]
    assert list(cut[["unlimited_land", "no_amenities"]]) == pytest.approx([cut["this_run"]] * 2)
    # Income is proportional to L^ω, and utility without amenities to L^(0.6 ω − 0.32).
    places = pd.read_csv(out / "places.csv")
    income = places["size"] ** 0.1 / np.average(places["size"] ** 0.1, weights=places["population"])
    theil = np.average(income * np.log(income), weights=places["population"])
    assert ours["theil_baseline"] == pytest.approx(theil)
    assert table["steep_wages"]["theil_baseline"] > 10 * theil
    for name in ("welfare_q5_over_q1", "people_over_births_q5"):
        assert list(table.loc[name].drop(["paper", "no_amenities"])) == pytest.approx([1] * 4)
        assert table["no_amenities"][name] < 0.95


def test_at_housings_rent_the_gradient_and_the_theil_index_take_the_sign_of_land_on_size(out):
    keys = ["land_market", "land_on_size"]
    table = table_of(out, "land-markets", "land_markets", keys, land_on_size=[-0.3, 0.3])
    table["gradient"] = table["welfare_q5_pct"] - table["welfare_q1_pct"]
    for name in ("gradient", "theil_pct"):
        falling, level, rising = table[name]["unlimited"][["-0.3", "this run", "0.3"]]
        assert falling < 0 < rising and abs(level) < min(rising, -falling) / 5
        # A fixed stock's rent absorbs the wedge that a city's firms share.
        assert table[name]["fixed"].abs().max() < rising / 20
    assert list(np.sign(table["theil_pct"]["shared"][["-0.3", "0.3"]])) == [-1, 1]
    # The slope turns about the mean wedge, so it only moves the gain from one end to the other.
    low, high = (table[f"welfare_q{n}_pct"]["unlimited"] for n in (1, 5))
    assert low["0.3"] < low["-0.3"] and high["0.3"] > high["-0.3"]


def test_too_few_simulated_firms_are_refused_with_a_remedy_that_applies_to_them():
    run = mpec.load_run("land", overrides={"options.sample_factor": 0.02})
    with pytest.raises(mpec.InputError, match=r"firms in quartile.*Raise options\.sample_factor"):
        build(mpec.Inputs(run))


def test_twelve_classes_recover_the_sorting_of_a_users_firms_among_two_hundred_sizes(tmp_path):
    truth = true_parameters(METALS, 0.5).assign(efficiency_spread=0.5, complementarity=0.2)
    sizes = pd.DataFrame({"size": np.linspace(1, 100, 200), "sites": 1})
    economy, random = Economy(METALS, sizes, Constants()), np.random.default_rng(0)
    firms = simulate_firms(truth.loc["metals"], economy, 30_000, random)
    firms.to_csv(tmp_path / "firms.csv", index=False)
    METALS.filter(like="_share").to_csv(tmp_path / "shares.csv")
    overrides = {f"tables.{name}": str(tmp_path / f"{name}.csv") for name in ("firms", "shares")}
    overrides |= {"options.rental_rate": 1.0, "options.draws": 130, "options.nodes": 12}
    study = build(mpec.Inputs(mpec.load_run("land", overrides=overrides)))
    found = mpec.estimate(study.model, study.targets, weights="optimal").parameters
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
        cities = pd.DataFrame({"city": range(100), "size": np.repeat([1, 2, 4, 8, 8], 20)})
        cities.assign(wage=3 * cities["size"] ** 0.25).to_csv(tmp_path / "cities.csv", index=False)
        tables = {
            f"tables.{name}": str(tmp_path / f"{name}.csv")
            for name in options.pop("tables", ["firms"])
        }
        options = {"rental_rate": 1.0, "elasticity": 3.5, "classes": 4, "nodes": 8} | options
        overrides = tables | {f"options.{name}": value for name, value in options.items()}
        return mpec.Inputs(mpec.load_run("land", overrides=overrides))

    return opened


def test_a_users_firms_take_the_place_of_simulated_ones_and_faults_are_counted(firms, inputs_of):
    firms = firms.copy()
    firms.loc[[3, 4], "land"], firms.loc[5, "city_size"], firms.loc[6, "sector"] = 0, np.nan, "rare"
    study = build(inputs := inputs_of(firms))
    inputs.require_all_read()
    assert "intervals take them as known" in inputs.notes.pop(3)
    assert inputs.notes == [
        "Left out 2 of the rows of firms: their land is not positive.",
        "Left out 1 of the rows of firms: they have no city_size.",
        "Left out 1 of the rows of firms: their sector has fewer than 50 firms.",
        ON_OFFER,
    ]
    tables, steel = study.tables(), firms[:400].drop([3, 4, 5, 6]).drop(columns="sector").sum()
    assert set(tables) == {"wedges", "city_sizes"} and "paper" not in tables["city_sizes"]
    row = tables["wedges"].loc["steel"]
    assert row["firms"] == 396
    assert row["land_share"] == pytest.approx(1.4 * steel["land"] / steel["value_added"])


def test_a_table_of_cities_gives_the_sites_the_wages_and_the_clusters(firms, inputs_of):
    within = firms.groupby("city_size").cumcount() % 20
    named = firms.assign(city=20 * np.log2(firms["city_size"]).astype(int) + within)
    inputs = inputs_of(named.drop(columns="city_size"), tables=["firms", "cities"])
    study = build(inputs)
    assert list(study.model.pyomo.sites.values()) == [20, 20, 20, 40]
    assert inputs.stored().entries["options"]["wage_elasticity"] == pytest.approx(0.25)
    assert study.sources[0].degrees_of_freedom == named["city"][:400].nunique() - 1


def test_wage_bills_that_are_noise_raise_a_caution_and_can_be_set_aside(firms, inputs_of):
    steel = firms[:400]
    noisy = steel.assign(wage_bill=np.random.default_rng(0).permutation(steel["wage_bill"]))
    build(inputs := inputs_of(noisy))
    assert inputs.notes[1].startswith("Caution: In the sector steel, the logs of the wage bill")

    (sample,) = build(inputs := inputs_of(noisy, has_output_wedge=False)).sources
    assert "Caution" not in " ".join(inputs.notes) and sample.targets.filter(like="output").empty
    used = steel["land"] / steel["value_added"]
    wedges = steel["land"].sum() / steel["value_added"].sum() / used
    assert sample.targets["land_mean.steel"] == pytest.approx(np.log(wedges).mean())


def test_a_giant_that_sets_lands_exponent_raises_a_caution(firms, inputs_of):
    steel = firms[:400].copy()
    steel.loc[steel["value_added"].idxmax(), "land"] += steel["land"].sum()
    read_survey(inputs := inputs_of(steel), Measurement.read(inputs))
    assert re.match(r"Caution: The firms have (1\.[89]|2\.[01])\d times the land", inputs.notes[1])


def test_the_option_land_market_is_what_the_experiments_switch(firms, inputs_of):
    m = build(inputs_of(firms, land_market="shared")).model.pyomo
    assert {name: m.component(name).value for name in LAND_MARKETS["fixed"]} == LAND_MARKETS[
        "shared"
    ]


def test_the_units_of_money_and_of_city_size_do_not_matter(firms, inputs_of):
    firms, scaled = firms[:400], firms[:400].copy()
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
        ({}, {"land_market": "tied"}, "options.land_market cannot be 'tied'"),
        ({}, {"has_capital": False}, "cannot show the exponents.*table named shares"),
        ({"city": 7}, {"tables": ["firms", "cities"]}, "cities with firms in quartile"),
        ({"city": "z"}, {"tables": ["firms", "cities"]}, "line 2, column 'city'.*cities lacks"),
    ],
)
def test_bad_input_is_refused_with_its_cause(firms, inputs_of, change, options, message):
    with pytest.raises(mpec.InputError, match=message):
        build(inputs_of(firms.assign(**change), **options))
