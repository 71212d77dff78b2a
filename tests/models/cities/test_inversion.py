"""Productivities and amenities that were planted in the separate solver are backed out again."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tomli_w

import mpec
from mpec.models.cities import build
from tests.models.cities import reference
from tests.models.cities.economies import random_case

SIZE = 12
IN_LOGS = {"taste_scale": 0.8, "migration_cost": 2.5, "congestion": 0.05, "regional_cost": 0.7}


def observed(seed, in_logs):
    """An economy as it is seen, its parameters, and the reference's data, truth and state."""
    case, random = random_case(seed, SIZE, world=True), np.random.default_rng([seed, 1])
    values = case.values | (IN_LOGS if in_logs else {"regional_cost": 0.02})
    logs, amenity = random.normal(0, [[0.08], [0.3 * values["taste_scale"]]], (2, SIZE))
    truth = replace(
        case.parameters,
        **{name: values[name] for name in IN_LOGS},
        productivity=np.append(np.exp(logs - logs.mean()), 1),
        amenity=amenity - amenity.mean(),
    )
    data = replace(case.data, region=np.arange(SIZE) % 3)
    state = reference.solve(
        data := replace(data, known_population=data.population if in_logs else None), truth
    )
    # In logs the sizes that count are those that come about.
    while in_logs and np.abs(state.population / state.setting.known - 1).max() > 1e-11:
        data = replace(data, known_population=np.sqrt(state.population * state.setting.known))
        state = reference.solve(data, truth, state)
    cities = case.economy.cities
    economy = replace(
        case.economy,
        observed_population=pd.Series(state.population * data.population.sum(), cities)[::-1],
        observed_wage=pd.Series(37 * state.wage[:-1], cities)[::-1],
        region=pd.Series(data.region, cities)[::-1],
        log_utility=in_logs,
    )
    return economy, values, data, truth, state


@pytest.mark.parametrize("in_logs", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_solve_backs_out_what_was_planted_and_judges_stability_with_it_held(seed, in_logs):
    economy, values, data, truth, state = observed(seed, in_logs)
    solution = mpec.solve(build(economy, values))
    assert solution["productivity"].to_numpy() == pytest.approx(truth.productivity, rel=1e-7)
    assert solution["amenity"].to_numpy() == pytest.approx(truth.amenity, abs=1e-7)
    due = reference.leading_eigenvalue(data, state)
    assert solution.stability.eigenvalue == pytest.approx(due, abs=1e-5)


def write_run(folder, economy, state, **entries):
    """The populations are in thousands, and everyone's home town has since grown by a tenth."""
    places = {
        "population": economy.population / 1100,
        "observed_population": economy.observed_population / 1000,
        "observed_wage": economy.observed_wage,
        "region": economy.region,
    }
    pd.DataFrame(places).loc[economy.cities].to_csv(folder / "places.csv", index_label="id")
    pairs = {"costs": ("cost", economy.costs)}
    persons = np.round(1e11 * reference.flows(state))  # So many that they have no sampling error.
    pairs["moves"] = "persons", pd.DataFrame(persons, economy.cities, economy.cities)
    for file, (name, table) in pairs.items():
        table.stack().rename_axis(["destination", "origin"]).rename(name).to_csv(
            folder / f"{file}.csv"
        )
    run = {
        "model": "cities",
        "places": {"file": "places.csv", "numeraire": "1", "population_unit": 1000},
        "world": {"id": "abroad", "population": float(economy.world.population)},
        "costs": {"file": "costs.csv"},
        "options": {"utility": "logs" if economy.log_utility else "levels"},
    }
    (folder / "run.toml").write_text(tomli_w.dumps(run | entries))
    return folder / "run.toml"


@pytest.fixture(scope="module")
def seen():
    return observed(0, in_logs=True)


@pytest.fixture(scope="module")
def estimated(seen, tmp_path_factory):
    """From the model's own starts, with neither fundamentals nor costs given."""
    (economy, values, data, _, state), folder = seen, tmp_path_factory.mktemp("inverted")
    held = ["taste_scale", "congestion", "congestion_elasticity"]
    with pytest.warns(RuntimeWarning):  # So few cities have no top 40.
        moments = reference.moments(data, state, ())
    targets = {x: float(moments[x]) for x in ("firms", "internal_trade", "openness", "world_size")}
    rows = {"name": targets.keys(), "data": targets.values()}
    pd.DataFrame(rows).eval("std_error = data / 20").to_csv(folder / "moments.csv", index=False)
    path = write_run(
        folder,
        economy,
        state,
        parameters={name: values[name] for name in held} | {"barrier": 1.0, "regional_cost": 3.0},
        moments={"file": "moments.csv"},
        likelihood={"flows": {"moves": {"file": "moves.csv", "robust": False}}},
        estimation={"weights": "optimal", "fixed": held},
    )
    run = mpec.load_run(path, overrides={"options.barrier_spread": 0.5})
    return mpec.estimate_run(run, folder / "result"), folder / "result"


def test_moves_and_trade_moments_recover_the_costs_and_the_fundamentals(seen, estimated):
    (economy, values, _, truth, _), (result, folder) = seen, estimated
    found = result.solution.parameters["estimate"]
    scalars = found[~found.index.str.startswith("barrier")].to_dict()
    assert scalars == pytest.approx({name: values[name] for name in scalars}, rel=1e-4)
    assert len(scalars) == 6
    assert found.filter(like="barrier").to_numpy() == pytest.approx(truth.barrier, rel=1e-3)
    places = pd.read_csv(folder / "places.csv", dtype={"id": str}, index_col="id")
    assert places["productivity"].to_numpy() == pytest.approx(truth.productivity, rel=1e-6)
    cities = places.loc[economy.cities]
    assert cities["population"].to_dict() == pytest.approx(economy.observed_population.to_dict())
    assert mpec.audit_folder(folder, deep=True).passed


def test_parameters_that_the_amenities_absorb_neither_slow_the_search_nor_give_a_j_test(estimated):
    record = json.loads((estimated[1] / "result.json").read_text())
    assert record.get("j_test") is None
    local = estimated[0].solution.local
    trade = [local.system.free.index(name) for name in ("trade_cost", "border_cost")]
    assert not any(root[:, trade].any() for root in local.table_roots)


def test_an_experiment_holds_the_fundamentals_and_gives_the_equivalent_variation(seen, estimated):
    (_, _, data, truth, before), folder = seen, estimated[1]
    changes = {"scale.border_cost": 0.9}
    mpec.run_experiment(folder, "cut", folder.parent / "cut", overrides=changes)
    places = pd.read_csv(folder.parent / "cut/places.csv")
    after = reference.solve(data, replace(truth, border_cost=0.9 * truth.border_cost))
    growth = 100 * (after.population / before.population - 1)
    assert places["population_pct"].to_numpy() == pytest.approx(growth, abs=1e-3)
    gain = 100 * np.expm1(after.utility - before.utility)
    assert places["equivalent_variation_pct"].to_numpy() == pytest.approx(gain, abs=1e-3)


def test_with_migration_held_the_nation_gains_what_its_people_gain_where_they_live(estimated):
    overrides = {"options.cut": 0.001}
    found = mpec.run_experiment(estimated[1], "internal-trade", overrides=overrides)
    held = found.tables["channels.csv"].loc["no migration"]
    gain = held["national_equivalent_variation_pct"]
    assert gain == pytest.approx(held["national_welfare_pct"], rel=1e-3)
    assert held["national_equivalent_variation_pct_lower"] < gain


def test_other_observations_are_not_matched_and_another_utility_is_refused(estimated, tmp_path):
    folder = estimated[1]
    places = pd.read_csv(folder / "inputs/places.csv")
    places.eval("observed_wage = observed_wage * (1 + id)").to_csv(tmp_path / "a.csv", index=False)
    other = {
        "overrides.places.file": str(tmp_path / "a.csv"),
        "overrides.places.population_unit": 1,
    }
    found = mpec.run_experiment(folder, "wages", overrides=other)
    assert any("not matched, as productivity is held" in note for note in found.notes)
    with pytest.raises(mpec.InputError, match="in another way"):
        mpec.run_experiment(folder, "form", overrides={"overrides.options.utility": "levels"})


def test_a_start_that_overflows_and_a_prior_on_no_barrier_end_with_no_traceback(command, tmp_path):
    run = mpec.init_run("cities", tmp_path).run
    said = command(
        "estimate", run, "--set", "options.utility=logs", "--out", tmp_path / "a", status=1
    )
    assert "an elasticity of 20" in said
    loaded = mpec.load_run(run, overrides={"options.barrier_spread": 0.5})
    estimation = loaded.settings.estimation
    fixed = estimation.model_copy(update={"fixed": [*estimation.fixed, "barrier"]})
    loaded = replace(loaded, settings=loaded.settings.model_copy(update={"estimation": fixed}))
    assert mpec.estimate_run(loaded, tmp_path / "b").audit.passed


def test_the_amenities_absorb_the_response_to_wages(seen, tmp_path):
    economy, values, _, _, state = seen
    held = [
        name for name in values if name not in ("taste_scale", "migration_cost", "regional_cost")
    ]
    path = write_run(
        tmp_path,
        economy,
        state,
        parameters=values,
        likelihood={"flows": {"moves": {"file": "moves.csv"}}},
        estimation={"fixed": held},
    )
    with pytest.raises(mpec.SolveError, match="taste_scale") as refusal:
        mpec.estimate_run(mpec.load_run(path))
    assert refusal.value.result.status == "not_identified"


@pytest.mark.parametrize(
    ("override", "edit", "words"),
    [
        ("options.utility=log", None, "run.toml: 'options.utility' is 'log'. Did you mean 'logs'"),
        ("options.barrier_spread=0", None, "run.toml: 'options.barrier_spread' is 0"),
        ("places.numeraire=abroad", None, "run.toml: The numeraire is abroad, whose wage is not"),
        ("parameters.productivity=1.1", None, "productivity is backed out of observed_wage"),
        ("parameters.operating_share=1.5", None, "operating_share is above 1"),
        (None, "observed_population = observed_population * 1000", "Give both in the same unit"),
        (None, "observed_wage = observed_wage * (id != 3)", "places.csv, line 5"),
        (None, "observed_population = observed_population.where(id != 3)", "places.csv, line 5"),
        (None, "region = region.where(id != 3)", "places.csv, line 5"),
    ],
)
def test_bad_input_is_named(command, seen, tmp_path, override, edit, words):
    economy, values, _, _, state = seen
    path = write_run(tmp_path, economy, state, parameters=values)
    if edit:
        places = pd.read_csv(tmp_path / "places.csv")
        places.eval(edit, engine="python").to_csv(tmp_path / "places.csv", index=False)
    assert words in command("solve", path, *(["--set", override] if override else []), status=2)
