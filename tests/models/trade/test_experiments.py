import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpec
from mpec.models.trade.decomposition import within_and_between
from mpec.models.trade.forces import ALL
from tests.models.trade import reference
from tests.models.trade.worlds import (
    DEFICIT,
    REGIONS,
    SECTORS,
    VARIANTS,
    changed,
    long,
    observed,
    run,
    tariffs,
    world,
    write_run,
)

FIRST = world()
HOME = FIRST.home
AWAY = 1 - np.eye(5)
# Shocks that keep to gravity's form: by exporter, and in the elasticity to distance.
PLANTED = {
    "technology": FIRST.technology * np.where(HOME[:, None], [1.5, 3, 1.2], 1.1),
    "trade_cost": FIRST.trade_cost
    * (FIRST.distance**-0.05 * np.where(HOME, 0.9, 1))[..., None] ** AWAY[..., None],
    "mobility_cost": FIRST.mobility_cost * 0.7**AWAY,
    "registered": FIRST.registered * np.where(HOME, 1.1, 1),
}
SECOND = changed(FIRST, **PLANTED)


def effects(**held):
    """By the reference: the second year, against one with some things as in the first."""
    back = {
        name: np.where(cells, getattr(FIRST, name), PLANTED[name]) for name, cells in held.items()
    }
    actual, other = map(reference.solve, (SECOND, changed(SECOND, **back)))
    income = [(x.real * x.people)[HOME].sum() / x.people[HOME].sum() for x in (actual, other)]
    points = reference.trade_share(FIRST, actual) - reference.trade_share(FIRST, other)
    return pytest.approx([points, 100 * (income[0] / income[1] - 1)], abs=1e-6)


@pytest.fixture(scope="module")
def accounts(tmp_path_factory, command):
    folder = tmp_path_factory.mktemp("accounts")
    loaded = run(folder, FIRST, SECOND, levels=True, shares="average", deficits="balanced")
    command("estimate", loaded.path, "--out", folder / "out")
    return folder / "out", mpec.run_experiment(
        folder / "out", "accounting", folder / "out/experiments/accounting"
    )


BORDER = np.not_equal.outer(HOME, HOME)[..., None]
NORTH, STEEL = np.arange(5) == 0, np.arange(3) == 1


@pytest.mark.parametrize(
    ("file", "row", "held"),
    [
        ("forces", ("all",), dict.fromkeys(PLANTED, True)),
        ("forces", ("productivity",), {"technology": HOME[:, None]}),
        ("forces", ("foreign productivity",), {"technology": ~HOME[:, None]}),
        ("forces", ("mobility costs",), {"mobility_cost": True}),
        ("forces", ("labour supply",), {"registered": True}),
        ("forces", ("internal trade costs",), {"trade_cost": np.outer(HOME, HOME)[..., None]}),
        ("forces", ("international trade costs",), {"trade_cost": BORDER}),
        ("forces", ("export costs",), {"trade_cost": np.outer(~HOME, HOME)[..., None]}),
        ("forces", ("import costs",), {"trade_cost": np.outer(HOME, ~HOME)[..., None]}),
        ("forces", ("foreign trade costs",), {"trade_cost": np.outer(~HOME, ~HOME)[..., None]}),
        ("forces_by_sector", ("productivity", "steel"), {"technology": np.outer(HOME, STEEL)}),
        (
            "forces_by_sector",
            ("international trade costs", "steel"),
            {"trade_cost": BORDER & STEEL},
        ),
        ("forces_by_region", ("productivity", "North"), {"technology": NORTH[:, None]}),
        ("forces_by_region", ("mobility costs", "North"), {"mobility_cost": NORTH[:, None]}),
    ],
)
def test_the_effects_of_planted_shocks_are_recovered(accounts, file, row, held):
    found = accounts[1].tables[f"{file}.csv"].loc["2000-2001", *row]
    assert list(found[["trade_share_points", "real_income_pct"]]) == effects(**held)


def test_the_shocks_are_weighted_means_of_the_planted_ones(accounts):
    found = accounts[1].tables["shocks.csv"].sort_index().loc["2000-2001", "shock_pct"]
    years = [reference.solve(w) for w in (FIRST, SECOND)]

    def mean(factors, amounts):
        weights = np.mean([each / each.sum() for each in amounts], axis=0)
        return pytest.approx(100 * (weights * (factors - 1)).sum(), abs=1e-4)

    growth = (SECOND.technology / FIRST.technology) ** (1 / FIRST.theta)
    added = [(FIRST.labour_share * each.sales)[HOME] for each in years]
    assert found["productivity", ALL, ALL, ALL] == mean(growth[HOME], added)
    assert found["foreign productivity", "USA", "steel", ALL] == pytest.approx(
        100 * 1.1 ** (1 / 6) - 100, abs=1e-4
    )
    for name, routes in (
        ("export costs", np.outer(~HOME, HOME)),
        ("import costs", np.outer(HOME, ~HOME)),
        ("internal trade costs", np.outer(HOME, HOME) & (AWAY > 0)),
    ):
        factors = (SECOND.trade_cost / FIRST.trade_cost)[routes]
        assert found[name, ALL, ALL, ALL] == mean(factors, [each.flows[routes] for each in years])
    assert list(found["mobility costs"]) == pytest.approx(13 * [-30], abs=1e-4)


def test_the_trade_share_is_split_by_region_and_by_partner(accounts):
    found = accounts[1].tables["trade_shares.csv"].loc["2000-2001", "after"]
    solved = reference.solve(SECOND)
    flows, gdp = solved.flows.sum(axis=2), (FIRST.labour_share * solved.sales)[HOME].sum()
    assert found["North"] == pytest.approx(50 * (flows[0, 3:].sum() + flows[3:, 0].sum()) / gdp)
    whole = reference.trade_share(SECOND, solved)
    assert [found[ALL], found[REGIONS[3:]].sum()] == pytest.approx([whole, whole])


def test_a_force_that_the_data_do_not_move_has_no_figure(accounts):
    result = accounts[1]
    assert result.tables["forces.csv"].loc["2000-2001", "foreign labour"].isna().all()
    assert "foreign labour" in " ".join(result.notes)
    fit = result.tables["fit.csv"]
    assert fit["model"].to_numpy() == pytest.approx(fit["data"].to_numpy())


def test_the_folder_is_audited_and_reported(accounts):
    report = mpec.write_report(accounts[0], deep=False)
    assert report.trusted
    page = report.path.read_text("utf-8")
    assert "Trade in the baseline and in the data" in page and "The effect of each force" in page


def test_three_years_with_deficits_and_a_route_that_opens(tmp_path):
    cost = FIRST.trade_cost.copy()
    cost[3, 0, 0] = np.inf
    worlds = [
        changed(FIRST, trade_cost=cost),
        SECOND,
        changed(SECOND, deficit=DEFICIT, world_gdp=12.0),
    ]
    mpec.solve_run(run(tmp_path, *worlds, levels=True, shares="average"), tmp_path / "out")
    result = mpec.run_experiment(
        tmp_path / "out", "accounting", overrides={"options.tables": "forces"}
    )
    forces = result.tables["forces.csv"]
    shares = [reference.trade_share(w, reference.solve(w)) for w in worlds]
    assert list(forces.xs("all", level="force")["trade_share_points"]) == pytest.approx(
        np.diff(shares)
    )
    assert forces.loc[("2001-2002", "deficits"), "trade_share_points"] == pytest.approx(
        shares[2] - shares[1]
    )


@pytest.fixture(scope="module")
def indebted(tmp_path_factory):
    """Worlds with deficits, and a solve that removes them."""
    folder = tmp_path_factory.mktemp("indebted")
    worlds = [changed(w, deficit_ratio=DEFICIT / 3) for w in (FIRST, SECOND)]
    options = {"shares": "average", "deficits": "balanced"}
    mpec.solve_run(run(folder, *worlds, levels=True, **options), folder / "out")
    before, after = map(reference.solve, worlds)
    change = 0
    for sign, each in ((-1, before), (1, after)):
        flows = each.flows.sum(axis=2) / (FIRST.labour_share * each.sales)[HOME].sum()
        change += 100 * sign * np.array([flows[3:, :3].sum(), flows[:3, 3:].sum()])
    return folder, change


RATIOS = {"deficits": "ratio", "lender": "USA"}


def test_exports_and_imports_part_under_deficits_and_stand_beside_printed_figures(indebted):
    folder, change = indebted
    (printed := folder / "printed.csv").write_text(
        "years,force,import_share_points\n2000-2003,all,7\n2000-2009,all,8\n2000-2003,labor,9"
    )
    entries = {"options.baseline": RATIOS, "options.tables": "forces"}
    entries |= dict.fromkeys(["tables.published", "tables.published_fit"], str(printed))
    result = mpec.run_experiment(folder / "out", "accounting", overrides=entries)
    found = result.tables["forces.csv"].loc["2000-2001", "all"]
    assert list(found[["export_share_points", "import_share_points"]]) == pytest.approx(change)
    assert abs(change[0] - change[1]) > 0.01 and found["import_share_points_published"] == 7
    assert "of 2000-2003 stand beside ours of 2000-2001" in " ".join(result.notes)
    assert "ours lacks: 2000-2009 / all, 2000-2001 / labor." in " ".join(result.notes)


def test_a_joint_calibration_that_loses_the_countrys_size_has_a_caution(tmp_path):
    worlds = FIRST, changed(FIRST, deficit_ratio=np.array([-0.3, -0.3, -0.3, 0, 0]))
    loaded = run(tmp_path, *worlds, levels=True, shares="average", deficits="balanced")
    assert "regions' sizes far" in " ".join(mpec.estimate_run(loaded, tmp_path / "out").notes)
    result = mpec.run_experiment(
        tmp_path / "out", "accounting", overrides={"options.tables": "fit"}
    )
    assert re.search(r"home regions \d+% too high in 2001, which", result.audit.cautions[0].detail)


def compared(folder, row, choices):
    (path := folder / "findings.csv").write_text(f"finding,start,force,sector,measure,paper\n{row}")
    entries = {"tables.findings": str(path), "options.choices": choices}
    return mpec.run_experiment(folder / "out", "paper", overrides=entries)


def test_a_finding_is_measured_again_under_the_papers_choices(indebted):
    folder, change = indebted
    rows = "exports,2000,all,(all),export_share_points,3\nduty,2000,tariffs,(all),real_income_pct,"
    result = compared(folder, rows, {"deficits": RATIOS | {"sources": {"2009": {"prices": 2000}}}})
    found, notes = result.tables["comparison.csv"].loc["exports"], result.notes
    assert "deficits: The run does not read the year 2009" in " ".join(notes)
    assert "or the run lacks the measure, in duty" in " ".join(notes)
    assert [found["paper"], found["papers_choices"]] == pytest.approx([3, change[0]])
    assert abs(found["this_run"] - change[0]) > 0.01


@pytest.mark.parametrize(
    ("row", "choices", "complaint"),
    [
        (
            "x,2001,all,(all),shock_pct,",
            {"a": {}},
            "line 2, column 'start': '2001' is none of 2000",
        ),
        ("x,2000,labour,food,shock_pct,", {"a": {}}, "does not differ by sector"),
        ("x,2000,all,(all),shock_pct,", {"a": {}}, "There is no shock_pct of productivity"),
        (
            "x,2000,productivity,food,shock_pct,",
            {"a": {"deficit": 1}},
            "not read 'options.deficit'",
        ),
        ("x,2000,all,(all),shock_pct,", {"deficits": "ratio"}, "options under each label"),
        ("x,2000,all,(all),shock_pct,", {"this_run": RATIOS}, "Use another label"),
        ("x,2000,all,(all),shock_pct,", {"a": RATIOS, "b": {"lender": "Japan"}}, "one choice"),
    ],
)
def test_a_bad_finding_or_choice_is_named(indebted, row, choices, complaint):
    with pytest.raises(mpec.InputError, match=complaint):
        compared(indebted[0], row, choices)


def test_accounting_says_what_it_needs(tmp_path):
    mpec.solve_run(run(tmp_path, FIRST), tmp_path / "out")
    with pytest.raises(mpec.InputError, match=r'two years or more and options\.form = "levels"'):
        mpec.run_experiment(tmp_path / "out", "accounting")


YEARS = st.lists(st.floats(0.1, 10), min_size=6, max_size=6).map(lambda x: np.reshape(x, (2, 3)))


@given(YEARS, YEARS)
def test_within_and_between_are_equation_1(trade, gdp):
    within, between = within_and_between(trade, gdp)
    weight, share = gdp / gdp.sum(axis=1, keepdims=True), trade / gdp
    assert within == pytest.approx(weight.mean(axis=0) * (share[1] - share[0]), abs=1e-12)
    assert (within + between).sum() == pytest.approx(
        np.diff(trade.sum(1) / gdp.sum(1))[0], abs=1e-12
    )


def test_the_tariff_measure_is_real_income_to_first_order(tmp_path, command):
    w = world(tariff=tariffs(), mobility_cost=np.where(AWAY, np.inf, 1))
    tables, options = observed(w)
    del tables["migration"]
    tables["trade"]["lower"] = 0.999 * tables["trade"]["tariff"]
    assert "only solved" in command(
        "estimate", write_run(tmp_path, tables, **options), "--out", tmp_path / "out"
    )
    out = tmp_path / "cut"
    places = mpec.run_experiment(
        tmp_path / "out", "tariffs", out, overrides={"options.column": "lower"}
    ).places
    before, after = map(reference.solve, (w, changed(w, tariff=0.999 * w.tariff)))
    exact = 100 * (after.real / before.real - 1)
    assert places["real_income_pct"].to_numpy() == pytest.approx(exact, rel=1e-5)
    assert places["welfare_pct"].to_numpy() == pytest.approx(exact, rel=0.01)
    assert mpec.audit_folder(out).passed
    with pytest.raises(mpec.InputError, match="changes no tariff"):
        mpec.run_experiment(tmp_path / "out", "tariffs")


def test_an_experiments_own_table_changes_only_its_routes(tmp_path):
    mpec.solve_run(run(tmp_path, FIRST), tmp_path / "out")
    rows = {"importer": ["North", "USA"], "exporter": ["South", "North"], "cost_change": 0.8}
    pd.DataFrame(rows).to_csv(tmp_path / "cuts.csv", index=False)
    entries = {"tables.trade": str(tmp_path / "cuts.csv"), "options.routes": "external"}
    changes = mpec.run_experiment(tmp_path / "out", "trade-costs", overrides=entries).tables[
        "changed.csv"
    ]
    assert changes["value"].to_dict() == pytest.approx(
        {f"trade_cost.USA,North,{j}": 0.8 for j in SECTORS}
    )


def test_new_tariffs_are_read_from_the_table_that_gave_the_years_trade(tmp_path):
    tables, options = observed(world(tariff=tariffs()))
    tables["other"] = tables["trade"].assign(after=tables["trade"]["tariff"] / 2)
    tables["trade"]["after"] = 0
    path = write_run(tmp_path, tables, **options, sources={"2005": {"trade": "other"}})
    mpec.solve_run(mpec.load_run(path), tmp_path / "out")
    result = mpec.run_experiment(tmp_path / "out", "tariffs", overrides={"options.column": "after"})
    assert result.tables["changed.csv"]["value"].sum() == pytest.approx(tariffs().sum() / 2)


def test_a_price_that_one_year_lacks_is_named_with_its_year(tmp_path):
    tables, options = observed(FIRST, FIRST, levels=True)
    tables["prices"] = tables["prices"].query("year == 2001 or sector != 'food'")
    said = " ".join(mpec.solve_run(mpec.load_run(write_run(tmp_path, tables, **options))).notes)
    assert "With no price given in 2000, it is taken as 1 at USA (food)" in said


def test_a_planted_fall_in_the_costs_of_moving_is_recovered(tmp_path):
    w = VARIANTS["land"]
    fall = np.random.default_rng(0).uniform(0.5, 0.9, (5, 5)) ** AWAY
    # Productivity grows too, and must not be taken for a change in those costs.
    later = changed(w, mobility_cost=w.mobility_cost * fall, technology=PLANTED["technology"])
    before, after = map(reference.solve, (w, later))
    tables, options = observed(w)
    tables["migration"]["later"] = after.moves[:3, :3].ravel()
    tables["employment"]["growth"] = after.real / before.real
    mpec.solve_run(mpec.load_run(write_run(tmp_path, tables, **options)), tmp_path / "out")
    result = mpec.run_experiment(
        tmp_path / "out", "migration-costs", overrides={"options.column": "later"}
    )
    planted = long({"fall": fall[:3, :3]}, i=REGIONS[:3], j=REGIONS[:3]).query("i != j")["fall"]
    assert result.tables["changed.csv"]["value"].to_numpy() == pytest.approx(planted.to_numpy())
