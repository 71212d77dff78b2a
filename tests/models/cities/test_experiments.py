"""The cities model's named experiments, against solvers that share no code with it."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tomli_w
from scipy.optimize import minimize_scalar

import mpec
from mpec.jobs.experiments import audit_experiment
from mpec.models.cities import build
from mpec.models.cities.experiments import LEVERS, counterfactual_model
from mpec.models.cities.study import read_economy
from tests.models.cities import fixed_entry_reference as fixed_entry
from tests.models.cities import reference
from tests.models.cities.economies import random_case

CASE = random_case(3, 8, world=True, varied=True)
# Congestion that is steep enough for a best size to exist, and cutoffs with room for fixed entry.
CROWDED = {"congestion": 3.0, "congestion_elasticity": 3.0, "fixed_cost": 1.8}
DATA, TRUTH = CASE.data, replace(CASE.parameters, **CROWDED)
CITIES = CASE.economy.cities


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder, economy = tmp_path_factory.mktemp("cities"), CASE.economy
    places = {"population": economy.population, "entrepreneur_share": economy.entrepreneur_share}
    pd.DataFrame(places).to_csv(folder / "places.csv", index_label="id")
    costs = economy.costs.stack().rename_axis(["destination", "origin"]).rename("cost")
    costs.to_csv(folder / "costs.csv")
    run = {
        "model": "cities",
        "places": {"file": "places.csv", "numeraire": "1"},
        "world": {"id": "abroad", "population": float(economy.world.population)},
        "costs": {"file": "costs.csv"},
        "parameters": CASE.values | CROWDED,
    }
    (folder / "run.toml").write_text(tomli_w.dumps(run))
    mpec.solve_run(mpec.load_run(folder / "run.toml"), folder / "result")
    return folder / "result"


def solved(**changes):
    return reference.solve(DATA, replace(TRUTH, **changes))


def welfare(state):
    p = state.setting.p
    return state.real_wage[:-1] - p.congestion * state.population**p.congestion_elasticity


def percent(after, before):
    return pytest.approx(100 * (after - before) / np.abs(before), abs=1e-6)


def with_barrier(city, value):
    return solved(barrier=np.where(np.arange(8) == city, value, TRUTH.barrier))


@pytest.mark.parametrize("levers", [(), LEVERS])
def test_every_sum_over_places_is_a_template(levers):
    m = build(CASE.economy, CASE.values, levers=levers).pyomo
    for family in (m.price_index_t, m.trade_balance, m.staying, m.migration):
        assert hasattr(family["0"], "template_expr"), family.name


def test_no_migration_agrees_with_a_prohibitive_cost_of_moving(stored):
    found = mpec.run_experiment(stored, "no-migration")
    moved, at_home = solved(), solved(migration_cost=10.0)
    assert found.places["population"].tolist() == pytest.approx(DATA.population)
    assert found.places["welfare_pct"].tolist() == percent(welfare(at_home), welfare(moved))

    grew = moved.population > at_home.population
    receiving = found.tables["effects.csv"].loc["free-entry", "receiving"]
    gains = 100 * (moved.real_wage / at_home.real_wage - 1)[:-1][grew]
    assert receiving[["cities", "real_wage_pct"]].tolist() == pytest.approx(
        [grew.sum(), gains.mean()]
    )
    national = found.tables["national.csv"].loc["free-entry"]
    assert national["welfare_pct"] == percent(
        *(welfare(state) @ state.population for state in (moved, at_home))
    )
    ends = found.tables["winners_and_losers.csv"]
    assert (ends["from_real_wage"] + ends["from_congestion"]).tolist() == pytest.approx(
        ends["welfare_pct"].tolist()
    )

    people, wage, income = fixed_entry.solve(moved.setting, at_home, fixed_entry.entrants(at_home))
    fixed = found.tables["places-fixed-entry.csv"]
    assert fixed["population_pct"].tolist() == percent(people, at_home.population)
    assert fixed["real_wage_pct"].tolist() == percent(wage, at_home.real_wage[:-1])
    assert fixed["real_income_pct"].tolist() == percent(income, at_home.real_wage[:-1])


def test_migration_without_trade_compares_two_closed_economies(stored):
    closed = {"trade_cost": 5 * TRUTH.trade_cost}
    moved, at_home = solved(**closed), solved(**closed, migration_cost=10.0)
    found = mpec.run_experiment(stored, "migration-without-trade")
    assert found.places["welfare_pct"].tolist() == percent(welfare(moved), welfare(at_home))


def expected_utility(state):
    stay_rate = np.diag(reference.flows(state)) / state.setting.initial
    return welfare(state) - state.setting.p.taste_scale * np.log(stay_rate)


def national_gain(after, before):
    change = (expected_utility(after) - expected_utility(before)) @ before.setting.initial
    return 100 * change / (before.real_wage[:-1] @ before.population)


def test_the_equivalent_variation_is_a_share_of_real_income_and_leads(stored):
    found = mpec.run_experiment(stored, "no-migration")
    moved, at_home = solved(), solved(migration_cost=10.0)
    for name, utility in [("", welfare), ("_by_origin", expected_utility)]:
        due = 100 * (utility(at_home) - utility(moved)) / moved.real_wage[:-1]
        assert found.places[f"equivalent_variation{name}_pct"].tolist() == pytest.approx(due)
    assert next(iter(found.totals.values())) == pytest.approx(national_gain(at_home, moved))
    assert found.tables["national.csv"].iloc[0, 0] == pytest.approx(national_gain(moved, at_home))
    due = 100 * (welfare(moved) - welfare(at_home)) / at_home.real_wage[:-1]
    assert found.tables["winners_and_losers.csv"].iloc[:, 0].tolist() == pytest.approx(
        np.sort(due)[::-1]
    )


def test_the_named_tables_have_the_intervals_of_the_separate_solver(stored, monkeypatch):
    variance = pd.DataFrame(0.01**2, ["trade_cost"], ["trade_cost"])
    monkeypatch.setattr(mpec.StoredResult, "covariance", variance)

    def half_width(gain):
        ahead, behind = (gain(TRUTH.trade_cost + step) for step in (1e-3, -1e-3))
        return pytest.approx(1.959964 * 0.01 * abs(ahead - behind) / 2e-3, rel=1e-3)

    def of_migration(cost):
        return national_gain(solved(trade_cost=cost), solved(trade_cost=cost, migration_cost=10.0))

    def of_trade(cost):
        after = solved(trade_cost=cost, border_cost=0.9 * TRUTH.border_cost)
        return national_gain(after, solved(trade_cost=cost))

    def leading_width(name, file, **options):
        table = mpec.run_experiment(stored, name, overrides={"options": options}).tables[file]
        assert table.columns[0].endswith("equivalent_variation_pct")
        return (table[f"{table.columns[0]}_upper"] - table.iloc[:, 0]).iloc[0]

    assert leading_width("no-migration", "national.csv") == half_width(of_migration)
    assert leading_width("international-trade", "channels.csv") == half_width(of_trade)
    closed = mpec.run_experiment(stored, "migration-without-trade").tables["relative.csv"].iloc[0]
    assert closed["pct_upper"] - closed["pct"] == half_width(lambda cost: of_migration(5 * cost))


def test_a_folder_from_before_the_equivalent_variation_passes_its_audit(stored, tmp_path):
    entries = {"scale.trade_cost": 0.99, "channels.entry.entrants": "free_entry"}
    mpec.run_experiment(stored, "cut", out := tmp_path / "out", overrides=entries)
    for path in out.glob("*.csv"):
        rows = pd.read_csv(path, dtype=str).filter(regex="^(?!.*equivalent)")
        rows[~rows.get("name", rows.iloc[:, 0]).str.contains("equivalent")].to_csv(
            path, index=False
        )
    record = json.loads((out / "result.json").read_text())
    del record["experiment_revision"], record["totals"]["national_equivalent_variation_pct"]
    (out / "result.json").write_text(json.dumps(record))
    (out / "relative.csv").unlink()
    audit_experiment(out).assert_passed()
    pd.read_csv(out / "places.csv").iloc[1:].to_csv(out / "places.csv", index=False)
    assert not audit_experiment(out).passed


def test_barriers_are_removed_alone_and_together(stored):
    found = mpec.run_experiment(stored, "barriers", overrides=['options.cities=["2", "5"]'])
    before, alone = solved(), with_barrier(5, 1)
    row = found.tables["each_city.csv"].loc["5"]
    assert row["population_pct"] == percent(alone.population[5], before.population[5])
    both = solved(barrier=np.where(np.isin(np.arange(8), [2, 5]), 1, TRUTH.barrier))
    assert found.places["welfare_pct"].tolist() == percent(welfare(both), welfare(before))


def test_the_best_sizes_are_those_of_a_search_over_the_barrier(stored):
    best = mpec.run_experiment(stored, "city-size", overrides=['options.city="5"'])
    aims = {"local": lambda s: welfare(s)[5], "national": lambda s: welfare(s) @ s.population}
    for name, aim in aims.items():
        search = minimize_scalar(
            lambda barrier, aim=aim: -aim(with_barrier(5, barrier)),
            bounds=(0.05, 2),
            options={"xatol": 1e-7},
        )
        row = best.tables["best_sizes.csv"].loc[name]
        assert row["is_optimum"]
        assert row["barrier"] == pytest.approx(search.x, rel=1e-4)


def test_long_sweeps_go_to_workers_and_give_the_same_table(stored, monkeypatch):
    def sizes():
        options = {"options": {"cities": ["2", "5"], "steps": 2, "largest_share": 0.28}}
        with mpec.Pool(2) as pool:
            found = mpec.run_experiment(stored, "city-size-sweep", overrides=options, pool=pool)
            return found.tables["sizes.csv"], pool._backend is not None

    here, had_workers = sizes()
    assert not had_workers
    monkeypatch.setattr("mpec.models.cities.experiments.LONG_SWEEPS", 0)
    there, had_workers = sizes()
    assert had_workers
    pd.testing.assert_frame_equal(there, here, rtol=1e-12)


def test_each_size_of_a_sweep_is_what_its_barrier_gives(stored):
    options = {"options": {"cities": ["2"], "steps": 4, "largest_share": 0.28}}
    sizes = mpec.run_experiment(stored, "city-size-sweep", overrides=options).tables["sizes.csv"]
    assert sizes["status"].tolist() == ["converged"] * 4
    for row in sizes.itertuples():
        state = with_barrier(2, row.barrier)
        assert row.persons == pytest.approx(state.population[2] * DATA.population.sum())
        assert row.local_welfare_pct == percent(welfare(state)[2], welfare(solved())[2])


@pytest.mark.parametrize(
    ("name", "trade", "border"), [("internal-trade", 0.9, 1 / 0.9), ("international-trade", 1, 0.9)]
)
def test_the_gain_from_trade_is_split_into_migration_and_entry(stored, name, trade, border):
    costs = {"trade_cost": trade * TRUTH.trade_cost, "border_cost": border * TRUTH.border_cost}
    before, after = solved(), solved(**costs)
    frozen = reference.solve(
        replace(DATA, population=before.population * DATA.population.sum()),
        replace(TRUTH, **costs, migration_cost=10.0),
    )
    firms = fixed_entry.entrants(before)
    due = {
        "benchmark": (after.population, after.real_wage[:-1]),
        "no migration": (frozen.population, frozen.real_wage[:-1]),
        "no entry": fixed_entry.solve(after.setting, before, firms),
        "neither": fixed_entry.solve(after.setting, before, firms, migrate=False),
    }
    table = mpec.run_experiment(stored, name).tables["channels.csv"]
    for case, (people, wage, *_) in due.items():
        assert table.loc[case, "national_real_wage_pct"] == percent(
            people @ wage, before.population @ before.real_wage[:-1]
        )


def test_nothing_changes_nothing_and_a_shock_is_undone_by_its_reverse(stored):
    result = mpec.load_result(stored)
    model = counterfactual_model(result.model, read_economy(result.subject.inputs))
    start = mpec.Baseline(model).run()
    assert (start.totals["change"] == 0).all()
    mpec.Baseline(model).run(mpec.Change(scale={"trade_cost": 0.8})).load(model)
    end = mpec.Baseline(model).run(mpec.Change(scale={"trade_cost": 1.25}))
    assert end.levels[start.levels.index].tolist() == pytest.approx(start.levels.tolist())


@pytest.fixture
def observed(tmp_path):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"id": CITIES, "population_before": DATA.population})
    for name in ("population_after", "Firms_before", "Firms_after", "gdp_before"):
        table[name] = DATA.population * random.lognormal(0, 0.2, 8)
    table.assign(note="text").to_csv(tmp_path / "cities.csv", index=False)
    return table, tmp_path / "cities.csv"


def test_the_instrument_and_its_regression_agree_with_numpy(command, stored, observed, tmp_path):
    table, path = observed
    calm = {"taste_scale": 0.03, "congestion": 1.0}
    options = calm | {"migration_cost_before": 5.0, "migration_cost_after": 0.1}
    entries = {"tables.cities": str(path), "options": options}
    found = mpec.run_experiment(stored, "migration-iv", tmp_path / "out", overrides=entries)

    closed = replace(DATA, costs=DATA.costs[:8, :8], world_population=None)
    values = calm | {"entry_cost": 2.0, "trade_cost": 1.5, "congestion_elasticity": 3.0}
    state = reference.solve(closed, reference.Parameters(**values, migration_cost=0.1))
    instrument = np.log(state.population / state.setting.initial)
    assert found.places["instrument"].tolist() == pytest.approx(instrument)

    logs = np.log(table.drop(columns="id"))
    controls = np.c_[
        np.ones(8), logs[["population_before", "gdp_before"]], found.places["remoteness"]
    ]
    left = np.c_[instrument, controls].T
    right = np.c_[logs["population_after"] - logs["population_before"], controls]
    slope = np.linalg.solve(left @ right, left @ (logs["Firms_after"] - logs["Firms_before"]))[0]
    inflow = found.tables["inflow.csv"].sort_index()
    assert inflow.loc[("firms", "IV", "all"), "estimate"] == pytest.approx(slope)
    assert any("the instrument is weak" in note for note in found.notes)
    path.unlink()
    command("audit", tmp_path / "out")


def test_the_model_s_own_outcomes_fit_perfectly_and_gaps_are_counted(stored, tmp_path):
    state = solved()
    cities = pd.DataFrame({"population": 7 * state.population, "gdp": state.income[:8]}, CITIES)
    cities.loc["4", "gdp"] = np.nan
    cities.to_csv(tmp_path / "cities.csv", index_label="id")
    groups = pd.Series(list("aabbccdd"), CITIES, name="group")
    groups.to_csv(tmp_path / "groups.csv", index_label="id")
    flows = pd.Series(reference.flows(state).ravel(), pd.MultiIndex.from_product([groups] * 2))
    flows = flows.groupby(level=[0, 1]).sum().rename_axis(["destination", "origin"])
    flows.rename("persons").to_csv(tmp_path / "flows.csv")
    tables = {name: str(tmp_path / f"{name}.csv") for name in ("cities", "groups", "flows")}
    found = mpec.run_experiment(stored, "untargeted-fit", overrides={"tables": tables})
    fit = found.tables["fit.csv"]
    assert fit["observations"].to_dict() == {"population": 8, "gdp": 7, "flows": 12}
    assert fit["log_gap"].max() < 1e-8 < 1e-3 < fit["benchmark_log_gap"].min()
    assert "Left out 1 values of gdp, as missing or zero." in found.notes


@pytest.mark.parametrize(
    ("name", "entry", "message"),
    [
        ("barriers", "options.cities='Ash'", "names 'Ash', which is not a city"),
        ("city-size", "options.largest_share=2", "Give a share of the nation"),
        ("internal-trade", "options.cut=10", "0.1 for 10%"),
        ("untargeted-fit", "jump=false", "needs data to compare with"),
        ("new-route", "jump=false", "--set files.route=PATH"),
        ("new-route", f"files.route='{__file__}'", "needs the maps"),
    ],
)
def test_a_bad_option_is_refused(command, stored, name, entry, message):
    assert message in command("experiment", stored, name, "--set", entry, status=2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("\n3,", "\nthree,", "line 5 (three), column 'id'"), ("\n3,", "\n3,-", "a positive number")],
)
def test_a_bad_cell_is_named(command, stored, observed, old, new, message):
    path = observed[1]
    path.write_text(path.read_text().replace(old, new))
    entry = f"tables.cities={path}"
    assert message in command("experiment", stored, "migration-iv", "--set", entry, status=2)


SITES = {"Ash": (110, 30), "Bay": (112, 30), "Cove": (111, 31.5), "Dale": (113, 32)}
MAPPED = """
model = "cities"
places.file = "places.csv"
parameters = { taste_scale = 0.05, migration_cost = 0.15, congestion = 0.3 }

[geography]
cell_km = 5.0
margin_km = 30.0

[geography.modes.road]
off_network = 10.0
variable_cost = 1e-4
layers = [{ file = "roads.geojson", cost = 2.0 }]
"""


def draw(path, *lines):
    shapes = [{"type": "LineString", "coordinates": line} for line in lines]
    features = [{"type": "Feature", "properties": {}, "geometry": shape} for shape in shapes]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return str(path)


@pytest.fixture
def mapped(tmp_path):
    (folder := tmp_path / "maps").mkdir()
    rows = [f"{name},{lon},{lat},1e6" for name, (lon, lat) in SITES.items()]
    (folder / "places.csv").write_text("\n".join(["id,lon,lat,population", *rows]))
    draw(folder / "roads.geojson", [SITES["Ash"], SITES["Bay"], SITES["Cove"]])
    (folder / "run.toml").write_text(MAPPED)
    with mpec.Pool(1) as pool:
        mpec.solve_run(mpec.load_run(folder / "run.toml"), tmp_path / "result", pool=pool)
    return folder


def with_route(mapped, line, out=None):
    entry = {"files.route": draw(mapped / "route.geojson", line)}
    with mpec.Pool(1) as pool:
        result = mapped.parent / "result"
        return mpec.run_experiment(result, "new-route", out, overrides=entry, pool=pool)


def test_a_new_route_gives_the_equilibrium_of_a_map_that_always_had_it(command, mapped, tmp_path):
    link = [SITES["Cove"], SITES["Dale"]]
    found = with_route(mapped, link, tmp_path / "out")
    assert found.places["welfare_pct"].idxmax() == "Dale"
    draw(mapped / "roads.geojson", [SITES["Ash"], SITES["Bay"], SITES["Cove"]], link)
    with mpec.Pool(1) as pool:
        built = mpec.solve_run(mpec.load_run(mapped / "run.toml"), pool=pool).places
    assert found.places["real_wage"].tolist() == pytest.approx(built["real_wage"].tolist())
    with pytest.raises(mpec.InputError, match="do not give the costs"):
        with_route(mapped, link)
    shutil.rmtree(mapped)
    command("audit", tmp_path / "out")


def test_a_route_that_helps_nobody_is_refused(mapped):
    with pytest.raises(mpec.InputError, match="makes no journey cheaper"):
        with_route(mapped, [SITES["Ash"], SITES["Bay"]])


def test_a_larger_nation_on_other_data_keeps_the_baseline_s_unit_of_labour(stored, tmp_path):
    places = pd.read_csv(stored / "inputs/places.csv")
    places.eval("population = 1.3 * population").to_csv(tmp_path / "more.csv", index=False)
    found = mpec.run_experiment(
        stored, "more", overrides={"overrides.places.file": str(tmp_path / "more.csv")}
    )
    # The separate solver counts labour in nations, so its fixed costs shrink and congestion grows.
    after = reference.solve(
        replace(DATA, population=1.3 * DATA.population),
        replace(
            TRUTH,
            entry_cost=TRUTH.entry_cost / 1.3,
            fixed_cost=TRUTH.fixed_cost / 1.3,
            congestion=TRUTH.congestion * 1.3**TRUTH.congestion_elasticity,
        ),
    )
    changes, before = found.tables["places.csv"], solved()
    assert changes["real_wage_pct"].tolist() == percent(after.real_wage[:-1], before.real_wage[:-1])
    assert changes["population_pct"].tolist() == percent(1.3 * after.population, before.population)
