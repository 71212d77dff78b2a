"""The manual's one-file model, from maps to an estimate, a new road and a report."""

import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mpec

MANUAL = (Path(__file__).parents[2] / "docs/models.md").read_text("utf-8")
MODEL, RUN = re.findall(r"```\w+\n(.*?)```", MANUAL.partition("## From maps")[2], re.S)[:2]
SITES = {"Ash": (0, 0), "Bay": (0.6, 0), "Cove": (1.2, 0.2), "Dale": (1.1, 0.8), "07": (0.1, 0.7)}
IDS, PEOPLE = list(SITES), np.array([9e4, 4e4, 2e4, 6e4, 1e4])
ROAD, BYPASS = list(SITES.values()), [SITES["Ash"], SITES["07"]]
# The model starts from 1 for both.
TRUTH = {"friction": 12.0, "crowding": 0.2}


def equilibrium(costs, friction, crowding):
    """Wages, and flows by origin and destination, by damped iteration."""
    wage = np.ones(len(IDS))
    for _ in range(500):
        appeal = wage**3 * costs.loc[IDS, IDS].to_numpy().T ** -friction
        flows = PEOPLE[:, None] * appeal / appeal.sum(axis=1, keepdims=True)
        wage = np.sqrt(wage * (flows.sum(axis=0) / PEOPLE.mean()) ** -crowding)
    return wage, flows


def draw(path, *lines):
    shapes = [{"type": "LineString", "coordinates": line} for line in lines]
    features = [{"type": "Feature", "properties": {}, "geometry": shape} for shape in shapes]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def costs_of(run):
    with mpec.Pool(1) as pool:
        costs = mpec.compute_costs(mpec.load_run(run), pool=pool).costs
    return costs.mask(np.eye(len(IDS), dtype=bool), 1.0)


def write_data(folder, costs):
    wage, flows = equilibrium(costs, **TRUTH)
    pairs = pd.MultiIndex.from_product([IDS, IDS], names=["origin", "destination"])
    pd.DataFrame({"persons": flows.ravel()}, pairs).to_csv(folder / "commuters.csv")
    pd.DataFrame({"id": IDS, "value": wage}).to_csv(folder / "wages.csv", index=False)


@pytest.fixture
def project(tmp_path):
    (folder := tmp_path / "project").mkdir()
    (folder / "towns.py").write_text(MODEL)
    (folder / "run.toml").write_text(RUN)
    towns = pd.DataFrame(SITES, ["lon", "lat"]).T.assign(population=PEOPLE)
    towns.to_csv(folder / "towns.csv", index_label="id")
    draw(folder / "roads.geojson", ROAD)
    draw(folder / "bypass.geojson", BYPASS)
    return folder


def read(path):
    return pd.read_csv(path, index_col=0, dtype={"id": str})


def test_a_model_of_one_file_goes_from_maps_to_a_report(command, project, tmp_path):
    run, out = project / "run.toml", tmp_path / "towns"
    write_data(project, costs := costs_of(run))
    command("check", run)
    command("estimate", run, "--out", out, "--workers", 1)
    assert read(out / "parameters.csv")["estimate"].to_dict() == pytest.approx(TRUTH, rel=1e-6)

    command("experiment", out, "bypass", "--workers", 1)
    draw(project / "roads.geojson", ROAD, BYPASS)
    before, after = (equilibrium(each, **TRUTH)[0] for each in (costs, costs_of(run)))
    found = read(out / "experiments/bypass/places.csv").loc[IDS, "wage_pct"]
    assert found.tolist() == pytest.approx(100 * (after / before - 1), rel=1e-5)
    assert found.abs().max() > 1

    shutil.rmtree(project)
    moved = out.rename(tmp_path / "moved")
    command("audit", moved)
    command("audit", moved / "experiments/bypass")
    command("report", moved, "--quick")
    page = (moved / "report.html").read_text("utf-8")
    assert all(title in page for title in ("Transport network", "Map of wage", "bypass"))


# The rest take their costs from a table, which differ by direction.

COSTS = pd.DataFrame(1 + np.random.default_rng(0).uniform(0.05, 0.3, (5, 5)), IDS, IDS)
COSTS = COSTS.mask(np.eye(5, dtype=bool), 1.0).rename_axis(index="destination", columns="origin")


@pytest.fixture
def tabled(project):
    run = project / "run.toml"
    run.write_text(re.sub(r"(?s)\[geography.*?(?=\[likel)", 'costs.file = "costs.csv"\n', RUN))
    COSTS.stack().rename("cost").to_csv(project / "costs.csv")
    write_data(project, COSTS)
    return run


def estimated(run, *overrides):
    result = mpec.estimate_run(mpec.load_run(run, overrides=overrides))
    return result.solution.parameters["estimate"].to_dict()


def test_costs_have_destinations_as_rows_in_the_order_of_the_places(tabled):
    inputs = mpec.Inputs(mpec.load_run(tabled, overrides=["places.population_unit=10"]))
    pd.testing.assert_frame_equal(inputs.costs(), COSTS)
    assert inputs.places()["population"].to_dict() == dict(zip(IDS, 10 * PEOPLE, strict=True))
    assert list(inputs.places("lon", optional=["lat", "area"])) == ["lon", "lat"]


def test_flows_may_be_indexed_as_costs_are_and_counted_in_a_sample(tabled, edit):
    model, commuters = tabled.with_name("towns.py"), tabled.with_name("commuters.csv")
    edit(model, "def flows(m, origin, destination)", "def flows(m, destination, origin)")
    edit(model, "m.flows[origin, town]", "m.flows[town, origin]")
    edit(tabled, 'within = "origin"', 'first_index = "destination"\ndistribution = "poisson"')
    (pd.read_csv(commuters, index_col=[0, 1], dtype=str).astype(float) / 10).to_csv(commuters)
    found = estimated(tabled, "likelihood.flows.commuters.unit=10")
    assert found == pytest.approx(TRUTH, rel=1e-6)


def test_a_parameter_that_only_a_likelihood_table_reads_is_not_unused(tabled, edit):
    added = """\
    m.premium = pyo.Var(initialize=1)
    m.paid = pyo.Expression(m.towns, rule=lambda m, town: m.premium * m.wage[town])
    model = mpec.Model(m, parameters=[m.premium, """
    edit(tabled.with_name("towns.py"), "    model = mpec.Model(m, parameters=[", added)

    def unused(audit):
        return next(each for each in audit.findings if each.name == "unused parameters").detail

    assert "premium" in unused(mpec.audit_run(mpec.load_run(tabled)))
    run = mpec.load_run(tabled, overrides=["likelihood.outcomes.pay.outcome=paid"])
    assert unused(mpec.audit_run(run)) == unused(mpec.check_run(run)) == "There are none."


def test_arrivals_are_added_up_from_the_flows(tabled):
    flows = equilibrium(COSTS, **TRUTH)[1]
    arrivals = pd.DataFrame({"id": IDS, "value": flows.sum(axis=0) - flows.diagonal()})
    arrivals.to_csv(tabled.with_name("wages.csv"), index=False)
    found = estimated(tabled, "likelihood.outcomes.pay.outcome=arrivals", "likelihood.flows={}")
    assert found == pytest.approx(TRUTH, rel=1e-6)


@pytest.mark.parametrize("places", ["", 'places.file = "towns.csv"\n'])
def test_costs_and_likelihoods_need_no_more_of_places_than_their_ids(tabled, edit, out, places):
    edit(tabled, "places.file", f"{places}tables.towns")
    table = 'inputs.table("towns", keys="id").set_index("id")'
    edit(tabled.with_name("towns.py"), 'inputs.places("population")', table)
    result = mpec.estimate_run(mpec.load_run(tabled), out)
    assert result.solution["friction"] == pytest.approx(TRUTH["friction"], rel=1e-6)
    assert mpec.audit_folder(out).passed


def test_workers_fit_a_table_by_groups(tabled, edit):
    sides = {"Ash": "west", "Bay": "west", "Cove": "east", "Dale": "east", "07": "north"}
    pd.Series(sides, name="group").to_csv(tabled.with_name("sides.csv"), index_label="id")
    workers = pd.Series(equilibrium(COSTS, **TRUTH)[1].sum(axis=0), IDS, name="value")
    workers.groupby(sides).sum().to_csv(tabled.with_name("wages.csv"), index_label="id")
    edit(tabled, 'outcome = "wage"', 'outcome = "workers"\nby = "side"')
    given = ["likelihood.groups.side.file=sides.csv", "estimation.starts=2"]
    with mpec.Pool(2) as pool:
        found = mpec.estimate_run(mpec.load_run(tabled, overrides=given), pool=pool).solution
    assert found.parameters["estimate"].to_dict() == pytest.approx(TRUTH, rel=1e-6)


def test_an_outcome_needs_no_member_for_a_place_that_is_excluded(tabled, edit):
    some = "m.some = pyo.Expression(people.index[1:], rule=lambda m, town: m.wage[town])"
    edit(tabled.with_name("towns.py"), "    model = ", f"    {some}\n    model = ")
    edit(tabled, 'outcome = "wage"', 'outcome = "some"\nexclude = ["Ash"]')
    found = mpec.estimate_run(mpec.load_run(tabled)).solution
    assert found.parameters["estimate"].to_dict() == pytest.approx(TRUTH, rel=1e-6)


def test_a_simulated_truth_is_recovered_on_simulated_places(project):
    text = 'model = "towns.py"\nsimulation.cities = 10\nplaces.file = "{simulation}/places.csv"\n'
    ids = [f"City{rank:02}" for rank in range(1, 11)]
    costs = pd.DataFrame(np.random.default_rng(0).uniform(1.05, 1.3, (10, 10)), ids, ids)
    costs.stack().to_csv(project / "c.csv", header=["cost"], index_label=["origin", "destination"])
    (run := project / "run.toml").write_text(text + 'costs.file = "c.csv"\n')
    given = {"parameters": TRUTH, "estimation.start": {"friction": 6.0, "crowding": 0.5}}
    result = mpec.estimate_run(
        mpec.load_run(run, overrides=given | {"estimation.weights": "relative"})
    )
    assert result.truth.to_dict() == TRUTH
    assert result.solution.parameters["estimate"].to_dict() == pytest.approx(TRUTH, rel=1e-6)


KEPT = """\
    def mean_cost():
        print("computing")
        return costs.mean().to_frame("mean")

    inputs.kept("remoteness", mean_cost)
    m = pyo"""


def test_a_kept_table_is_computed_again_only_if_the_costs_change(tabled, edit, out, capsys):
    edit(tabled.with_name("towns.py"), "    m = pyo", KEPT)
    mpec.solve_run(mpec.load_run(tabled), out)
    mpec.load_result(out)
    assert capsys.readouterr().out == "computing\n"
    (1.1 * COSTS).stack().rename("cost").to_csv(out / "inputs/costs.csv")
    mpec.solve_run(mpec.load_run(out))
    assert capsys.readouterr().out == "computing\n"


ONES = f"__import__('pandas').DataFrame(1.0, {IDS}, {IDS})"
PLACES, READ = 'places.file = "towns.csv"', "people, costs = "
LATE = "inputs.kept('x', lambda: inputs.places('lon'))\n    "
SOUTH = "inputs.require('places', inputs.places()['lat'] < 0.8, 'lat', '{} is far')\n    "


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("run.toml", PLACES, "", "run.toml: the key 'places' is missing, and the model reads it"),
        ("run.toml", 'costs.file = "costs.csv"', "", "needs either [costs] or [geography]"),
        ("run.toml", PLACES, f'{PLACES}\nplaces.numeraire = "Ash"', "not read 'places.numeraire'"),
        ("run.toml", PLACES, f'{PLACES}\nplaces.columns.size = "lon"', "'places.columns.size'"),
        ("run.toml", PLACES, f"{PLACES}\nsimulation.seed = 1", "nothing reads [simulation]"),
        ("run.toml", '"wage"', '"wages"', "Expression by place. Name one with `outcome`. Did you"),
        ("run.toml", '"flows"', '"wage"', "no such Var or Expression by origin and destination"),
        ("towns.py", "inputs.costs()", ONES, "does not read [costs]"),
        ("towns.py", '["population"], ', '["population"][:4], ', "has no member for 07"),
        ("towns.py", READ, LATE + READ, "line 7: The kept table 'x' is the first to read places"),
        ("towns.py", READ, SOUTH + READ, "towns.csv, line 5 (Dale), column 'lat': 0.8 is far"),
        ("towns.csv", "40000", "-4", "towns.csv, line 3 (Bay), column 'population'"),
        ("commuters.csv", "Ash,Bay", "Ash,Bey", "'Bey' is not the name of a place."),
    ],
)
def test_a_fault_is_named_with_its_place(command, tabled, out, edit, file, old, new, message):
    edit(tabled.with_name(file), old, new)
    said = command("estimate", tabled, "--out", out, "--quiet", status=2)
    assert message in said
    assert said.count(str(tabled.parent)) == 1


def test_maps_and_a_world_that_the_model_does_not_read_are_refused(project, edit):
    write_data(project, COSTS)
    edit(project / "towns.py", "inputs.costs()", ONES)
    with pytest.raises(mpec.InputError, match=r"does not read \[geography\].*inputs.costs\(\)"):
        mpec.solve_run(mpec.load_run(project / "run.toml"))
    edit(project / "run.toml", RUN[RUN.index("[geography") : RUN.index("[likel")], "")
    with pytest.raises(mpec.InputError, match=r"does not read \[world\]"):
        mpec.solve_run(mpec.load_run(project / "run.toml", overrides=["world.population=1"]))


@pytest.fixture
def solved(project, out):
    """Solve the run with some overrides into `out`."""
    write_data(project, COSTS)

    def solve(*overrides):
        run = mpec.load_run(project / "run.toml", overrides=overrides)
        mpec.solve_run(run, out, pool=mpec.Pool(1))
        return run

    return solve


def tried(out, name, *overrides):
    return mpec.run_experiment(out, name, overrides=overrides, pool=mpec.Pool(1))


WALLED = '[{file = "roads.geojson", cost = 2}, {file = "wall.geojson", cost = inf}]'


@pytest.mark.parametrize(
    "entry",
    [
        "geography.modes.road.off_network=inf",
        f"geography.modes.road.layers={WALLED}",
        "estimation.bounds.friction=[0, inf]",
    ],
)
def test_a_new_route_joins_a_run_with_an_infinite_number(project, solved, out, entry):
    draw(project / "roads.geojson", ROAD[:4], [(0.1, 0.7), (0.1, 0.9)])  # 07 is on an island.
    draw(project / "wall.geojson", [(-0.3, 0.35), (0.5, 0.35)])
    run = solved(entry, "parameters={friction = 12, crowding = 0.2}")

    def wages():
        return equilibrium(mpec.compute_costs(run, pool=mpec.Pool(1)).costs, **TRUTH)[0]

    before, found = wages(), tried(out, "bypass").places.loc[IDS, "wage_pct"]
    draw(project / "roads.geojson", ROAD[:4], [(0.1, 0.7), (0.1, 0.9)], BYPASS)
    assert found.tolist() == pytest.approx(100 * (wages() / before - 1), rel=1e-5)


def test_a_new_route_follows_a_project_that_was_moved(project, solved, out, tmp_path, monkeypatch):
    solved()
    before = tried(out, "bypass").places
    monkeypatch.chdir(project.rename(tmp_path / "moved"))
    # The folder's own inputs have a run.toml too.
    after = tried(out, "bypass", "files.route=bypass.geojson", "options.run=run.toml").places
    pd.testing.assert_frame_equal(after, before)
    as_released = f"options.run={os.path.relpath('run.toml', out / 'inputs')}"
    again = tried(out, "bypass", "files.route=bypass.geojson", as_released)
    pd.testing.assert_frame_equal(again.places, before)
    with pytest.raises(mpec.InputError, match="is not a run file"):
        tried(out, "bypass", "files.route=bypass.geojson", "options.run=[1]")


def test_a_new_route_finds_the_maps_of_a_run_that_was_taken_from_a_folder(project, out, tmp_path):
    write_data(project, costs_of(project / "run.toml"))
    mpec.estimate_run(mpec.load_run(project / "run.toml"), out)
    before = tried(out, "bypass").places
    for source in (out, again := tmp_path / "again"):
        mpec.estimate_run(mpec.load_run(source), again)
    pd.testing.assert_frame_equal(tried(again, "bypass").places, before, rtol=1e-5)


def test_a_path_that_is_set_is_the_users_file_and_not_the_stored_one(tabled, out, monkeypatch):
    written = {"experiments.dear.overrides.costs.file": "absent.csv"}
    mpec.solve_run(mpec.load_run(tabled, overrides={"parameters": TRUTH} | written), out)
    (COSTS**2).stack().rename("cost").to_csv(tabled.with_name("costs.csv"))
    monkeypatch.chdir(tabled.parent)
    found = tried(out, "dear", "overrides.costs.file=costs.csv").places.loc[IDS, "wage"]
    assert found.tolist() == pytest.approx(equilibrium(COSTS**2, **TRUTH)[0])

    monkeypatch.chdir(out)
    with pytest.raises(mpec.InputError, match=r"costs\.csv does not exist"):
        tried(out, "dear", "overrides.costs.file=costs.csv")
    with pytest.raises(mpec.InputError, match="a result keeps no simulated files"):
        tried(out, "dear", "overrides.costs.file={simulation}/costs.csv")
    as_released = os.path.relpath(tabled.with_name("costs.csv"), out / "inputs")
    again = tried(out, "dear", f"overrides.costs.file={as_released}").places.loc[IDS, "wage"]
    pd.testing.assert_series_equal(again, found)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("overrides.places.file=towns.csv", "Give both places.file and places.population_unit"),
        ("overrides.places.population_unit=11", "had a population_unit of 10"),
        ("overrides.geography.cell_km=4", "Name the run file that has them with `run`"),
    ],
)
def test_other_data_cannot_rest_on_what_a_folder_does_not_keep(solved, out, entry, message):
    run = solved("places.population_unit=10", "experiments.bypass={}", f"experiments.x.{entry}")
    for attempt in (lambda: mpec.check_run(run), lambda: tried(out, "x")):
        with pytest.raises(mpec.InputError, match=re.escape(message)):
            attempt()


def test_other_places_may_come_with_their_unit(project, solved, out):
    solved("places.population_unit=10")
    both = f"overrides.places={{file = '{project / 'towns.csv'}', population_unit = 11}}"
    assert tried(out, "more", both).places["workers_pct"].tolist() == pytest.approx([10] * 5)


OWN = """
def mine(lab):
    costs = lab.result.subject.inputs.costs()
    return lab.at_costs({})


def build("""


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        ("costs.iloc[1:]", "line 8: The cost from Bay to Ash is missing"),
        ("costs.reset_index(drop=True)", "The cost from Bay to Ash is missing"),
        ("0 * costs", "The cost from Bay to Ash is 0."),
        ("costs.stack()", "no matrix of numbers with a row and a column for each place"),
    ],
)
def test_costs_of_ones_own_experiment_are_checked(tabled, edit, out, costs, message):
    edit(model := tabled.with_name("towns.py"), "\ndef build(", OWN.format(costs))
    edit(model, "Study(model,", "Study(model, experiments={'mine': mine},")
    mpec.solve_run(mpec.load_run(tabled), out)
    with pytest.raises(mpec.ModelError, match=message):
        tried(out, "mine")


@pytest.mark.parametrize(
    "made", ["pyo.Param(m.towns, initialize=1)", "mpec.Array(m.towns, values=people)"]
)
def test_a_constant_is_not_said_to_be_absent(tabled, edit, out, made):
    edit(tabled.with_name("towns.py"), "    model = ", f"    m.land = {made}\n    model = ")
    mpec.solve_run(mpec.load_run(tabled), out)
    for name in ("land", "land.Ash"):
        with pytest.raises(mpec.InputError, match="'land' is a constant of the model"):
            tried(out, "more", f"scale.{name}=2")


@pytest.mark.parametrize("given", ["pyo.Reference(m.wage)", "dict(m.wage)"])
def test_a_prediction_is_in_the_model_or_a_rule(tabled, edit, given):
    call = f"inputs.likelihoods({{'flows': m.flows, 'wage': {given}}})"
    edit(tabled.with_name("towns.py"), "    model = ", f"    {call}\n    model = ")
    with pytest.raises(mpec.InputError, match="'wage' is neither a component of the model nor"):
        estimated(tabled)


def test_a_parameter_that_is_built_from_the_costs_is_said_to_stay(project, solved, edit, out):
    solved()
    assert not tried(out, "bypass").notes
    added = """\
    m.remoteness = pyo.Param(initialize=costs.mean(axis=None), mutable=True)
    model = mpec.Model(m, parameters=[m.remoteness, """
    edit(project / "towns.py", "    model = mpec.Model(m, parameters=[", added)
    solved()
    assert "computes remoteness from the costs" in tried(out, "bypass").notes[0]
