"""A run's `[validation]`, on tables written by the separate NumPy solver and in closed form."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import tomli_w

import mpec
from mpec.jobs.init import outside_files
from tests.audit.test_validation import figures, reported
from tests.study.test_likelihoods import CASE, FLOWS, GROUPS, OUTCOMES, REGIONAL, REGIONS, outcome

PEOPLE = CASE.economy.population
NOISE = np.random.default_rng(1).lognormal(0, 0.002, 9)

# Jobs are size × amenity ^ slope, so the rent is 1 + amenity at a slope of 1.
TOWNS = """\
import pyomo.environ as pyo

import mpec


def build(inputs):
    towns = inputs.places(["size", "amenity"])
    m = pyo.ConcreteModel()
    m.towns = pyo.Set(initialize=list(towns.index))
    m.slope = pyo.Var(initialize=1.0)
    m.luck = pyo.Param(m.towns, initialize=1.0, mutable=True)
    m.jobs = pyo.Var(m.towns, initialize=1.0)
    m.hiring = pyo.Constraint(
        m.towns,
        rule=lambda m, i: m.jobs[i] == m.luck[i] * towns["size"][i] * towns.amenity[i] ** m.slope,
    )
    m.rent = pyo.Expression(m.towns, rule=lambda m, i: 1 + m.jobs[i] / towns["size"][i])
    m.flows = pyo.Expression(
        [(i, j) for i in m.towns for j in m.towns if i != j], rule=lambda m, i, j: m.jobs[j]
    )
    start = inputs.option("start", "")
    motion = mpec.LawOfMotion(m.jobs, m.hiring, towns[start].to_dict()) if start else None
    model = mpec.Model(m, parameters=[m.slope], moments={"jobs": m.jobs}, motion=motion)
    return mpec.Study(model, places={"jobs": m.jobs})
"""
TABLE = pd.DataFrame(
    {"size": [900.0, 400, 150, 60, 20], "amenity": [1.0, 1.6, 0.7, 1.3, 0.5]},
    pd.Index(["Ash", "Bay", "Cove", "=Dale", "0101"], name="id"),
).eval("""
    population = size
    jobs = size * amenity
    rent = 1 + amenity
    """)
TABLE["counted"] = TABLE["jobs"] * [1.03, 0.95, 1.1, 0.9, 1.05]
TABLE["code"] = ["011", "012", "021", "022", "031"]


def written(folder, entries, files):
    folder.mkdir(exist_ok=True)
    for name, table in files.items():
        table.to_csv(folder / name)
    (folder / "run.toml").write_text(tomli_w.dumps(entries))
    return folder / "run.toml"


@pytest.fixture
def towns(tmp_path):
    """Write a run of a user's own model, with these tables of outcomes to compare with."""

    def run(outcomes, files=None, validation=None, **entries):
        entries |= {"model": "towns.py", "places": {"file": "towns.csv"}}
        entries["validation"] = {"outcomes": outcomes} | (validation or {})
        path = written(tmp_path / "run", entries, {"towns.csv": TABLE} | (files or {}))
        path.with_name("towns.py").write_text(TOWNS)
        return path

    return run


def column(name, value, **keys):
    return outcome(name, value, file="towns.csv", **keys)


def compared(path, out):
    mpec.solve_run(mpec.load_run(path), out)
    return {each.name: each for each in mpec.load_result(out).subject.comparisons()}


def test_each_kind_of_table_of_the_cities_is_as_numpy_gives_it(tmp_path, out):
    cities = OUTCOMES.assign(**OUTCOMES.select_dtypes("number").mul(NOISE, axis=0))
    cities["gdp"] = (7 * cities["income"]).mask(cities.index == "4")
    outcomes = {name: outcome(name) for name in ("population", "wage", "arrivals")}
    outcomes["gdp"] = outcome("income", "gdp", shares=True, merge=[[0, 1]], exclude=8)
    outcomes["share"] = outcome("population_share", "population")
    flows = {"file": "sample.csv", "by": "region", "stayers": False, "shares": True}
    entries = {
        "model": "cities",
        "places": {"file": "places.csv", "numeraire": "1"},
        "costs": {"file": "costs.csv"},
        "parameters": CASE.values,
        "validation": {
            "groups": GROUPS,
            "outcomes": outcomes,
            "flows": {"moves": flows, "all": {"file": "flows.csv", "unit": 10}},
        },
    }
    costs = CASE.economy.costs.stack().rename_axis(["destination", "origin"]).rename("cost")
    files = {"places.csv": PEOPLE.rename("population").rename_axis("id"), "costs.csv": costs}
    files |= {"cities.csv": cities, "sample.csv": REGIONAL / 20, "flows.csv": FLOWS / 10}
    found = compared(written(tmp_path / "run", entries, files), out)

    def due(name, naive):
        data = np.log(cities[name])
        return figures(data, np.log(OUTCOMES[name])) + figures(data, np.log(naive))

    assert reported(found["population"]) == pytest.approx(due("population", PEOPLE), rel=1e-5)
    naive = PEOPLE / PEOPLE.sum() * cities["arrivals"].sum()
    assert reported(found["arrivals"]) == pytest.approx(due("arrivals", naive), rel=1e-5)
    assert found["share"].table["naive"].tolist() == pytest.approx(list(PEOPLE / PEOPLE.sum()))
    assert found["wage"].summary["naive_gap"] == pytest.approx(np.log(cities["wage"]).std(ddof=0))
    assert found["gdp"].compared.index.tolist() == ["0 + 1", "2", "3", "5", "6", "7"]
    assert found["gdp"].factor == pytest.approx(7, rel=0.01)
    assert "1 missing in the data" in found["gdp"].finding.detail
    moves, sizes = found["moves"].table, PEOPLE.groupby(REGIONS).sum()
    product = np.array([sizes[a] * sizes[b] for a, b in moves.index])
    assert list(moves["naive"]) == pytest.approx(product / product.sum() * moves["data"].sum())
    assert found["moves"].factor == pytest.approx(1 / 20)
    assert found["all"].summary["gap"] < 1e-6
    kinds = pd.read_csv(out / "validation/summary.csv")["naive"].tolist()
    assert kinds == ["product", "product", "start", "common", "population", "population", "start"]
    audit = mpec.audit_folder(out)
    assert audit.passed
    assert [each for each in audit.cautions if "validation" in each.name] == []
    assert not any(each.fitted for each in found.values())


def test_a_user_s_outcomes_get_the_naive_forecast_that_suits_them(towns, out):
    by_code = TABLE.set_index("code").rename_axis("id")["rent"][1:].rename("value")
    outcomes = {
        "jobs": column("jobs", "counted"),
        "rent": {"file": "rents.csv", "outcome": "rent", "by": "code"},
        "last": column("jobs", "counted", columns={"naive": "jobs"}),
    }
    groups = {"code": {"file": "towns.csv", "columns": {"group": "code"}}}
    found = compared(towns(outcomes, {"rents.csv": by_code}, {"groups": groups}), out)
    assert [each.naive for each in found.values()] == ["population", "common", "given"]
    assert [each.finding.is_caution for each in found.values()] == [False, False, True]
    assert found["rent"].table["data"].dropna().to_dict() == pytest.approx(dict(TABLE["rent"][1:]))


@pytest.mark.parametrize(("slope", "is_caution"), [(1.0, False), (-2.0, True)])
def test_the_verdict_gives_the_fit_wherever_it_is_shown(towns, command, out, slope, is_caution):
    path = towns({"<jobs>": column("jobs", "counted")}, parameters={"slope": slope})
    said = " ".join(command("solve", path, "--out", out).split())
    data, model = np.log(TABLE["counted"]), np.log(TABLE["size"] * TABLE["amenity"] ** slope)
    sentence = f"the model has a correlation of {figures(data, model)[0]:.2f}"
    assert sentence in said
    assert ("Bay (model 156, data 608)" in said) == is_caution
    record = json.loads((out / "result.json").read_text())
    assert sentence in str(record["validation"])
    assert (sentence in str(record["cautions"])) == is_caution
    assert bool(mpec.audit_folder(out).cautions) == is_caution
    page = mpec.write_report(out, deep=False).path.read_text()
    assert page.index(sentence) < page.index("Fit to &lt;jobs&gt;, for validation")
    assert "<jobs>" not in page
    assert "could not be shown" not in page


def test_it_leaves_the_estimate_alone_and_a_moved_folder_is_verified(towns, out, edit, tmp_path):
    path = towns({"jobs": column("jobs", "counted")}, moments={"targets": {"jobs.Bay": 1024.0}})
    assert mpec.estimate_run(mpec.load_run(path), out).solution["slope"] == pytest.approx(2)
    shutil.rmtree(path.parent)
    moved = out.rename(tmp_path / "moved")
    assert mpec.audit_folder(moved).passed
    shown = pd.read_csv(moved / "validation/jobs.csv")["model"]
    assert list(shown) == pytest.approx(list(TABLE["size"] * TABLE["amenity"] ** 2))
    for file, old, new, blamed in [
        ("validation/jobs.csv", "Bay,608", "Bay,1024", "validation/jobs.csv"),
        ("validation/summary.csv", ",5,0,0,0.9", ",5,0,0,0.8", "validation/summary.csv"),
        ("validation/summary.csv", "population", "common", "validation/summary.csv"),
        ("inputs/validation-1.csv", "608", "1024", "validation/jobs.csv"),
    ]:
        kept = (moved / file).read_bytes()
        edit(moved / file, old, new)
        assert blamed in [x.name for x in mpec.audit_folder(moved).findings if x.passed is False]
        (moved / file).write_bytes(kept)


@pytest.mark.parametrize(
    ("entries", "rows"),
    [
        ({"likelihood": {"outcomes": {"fit": column("jobs", "counted")}}}, 5),
        ({"likelihood": {"outcomes": {"fit": column("jobs", "counted", exclude="Ash")}}}, 4),
        ({"inversions": {"luck": {"outcome": "jobs", "column": "counted"}}}, 5),
        ({"likelihood": {"outcomes": {"fit": column("jobs", "jobs")}}}, 0),
        ({"inversions": {"luck": {"outcome": "jobs", "column": "size"}}}, 0),
    ],
)
def test_a_table_that_is_also_fitted_or_inverted_is_called_no_test(towns, out, entries, rows):
    found = compared(towns({"jobs": column("jobs", "counted", unit=2)}, **entries), out)["jobs"]
    assert found.fitted == rows
    assert ("no test" in found.finding.detail) == bool(rows)


@pytest.mark.parametrize(
    ("inversions", "naive"),
    [({}, "start"), ({"luck": {"outcome": "jobs", "column": "jobs"}}, "population")],
)
def test_the_start_is_the_naive_forecast_unless_it_is_the_answer(towns, out, inversions, naive):
    outcomes = {"jobs": column("jobs", "counted"), "rent": column("rent", "rent")}
    found = compared(towns(outcomes, options={"start": "size"}, inversions=inversions), out)
    assert [each.naive for each in found.values()] == [naive, "common"]
    level = 1 if naive == "start" else TABLE["counted"].sum() / TABLE["size"].sum()
    assert list(found["jobs"].table["naive"]) == pytest.approx(list(level * TABLE["size"]))


def test_an_optional_table_may_be_absent(towns, out, tmp_path):
    absent = {"file": "{data}/jobs.csv", "outcome": "jobs", "optional": True}
    groups = {"code": {"file": "{data}/codes.csv", "optional": True}}
    outcomes = {"jobs": absent, "coded": column("jobs", "jobs", by="code")}
    run = mpec.load_run(towns(outcomes, validation={"groups": groups}), data=tmp_path)
    assert list(outside_files(run.settings.model_dump())) == []
    assert mpec.check_run(run).passed
    first, second = mpec.solve_run(run, out).notes
    assert "'jobs', as there is no {data}/jobs.csv" in first
    assert "'coded', as there is no {data}/codes.csv" in second
    assert mpec.audit_folder(out).passed
    TABLE["counted"].rename("value").to_csv(tmp_path / "jobs.csv")
    assert mpec.solve_run(run, out).notes == (second,)
    (tmp_path / "jobs.csv").unlink()
    assert "validation of jobs" in mpec.audit_folder(out).summary()


@pytest.mark.parametrize(
    ("validation", "message"),
    [
        ({"outcomes": {"a": column("job", "jobs")}}, "compared with 'job'.*Did you mean 'jobs'"),
        ({"outcomes": {"a": column("jobs", "jobs", std=1)}}, "'validation.outcomes.a.std' is unk"),
        ({"outcomes": {"a": column("jobs", "jobs", by="x")}}, r"Add \[validation.groups.x\]"),
        ({"outcomes": {"Summary": column("jobs", "jobs")}}, "'summary' is not. Rename it"),
        ({"outcomes": {"a": {"file": "{data}/no.csv", "outcome": "jobs"}}}, "needs no.csv"),
        ({"outcomes": {"a": {"file": "odd.csv", "outcome": "jobs"}}}, "odd.csv, line 3.*'Bai'"),
        ({"outcomes": {"a": {"file": "less.csv", "outcome": "jobs"}}}, "less.csv: .* is negative"),
        ({"flows": {"a": {"file": "moves.csv"}}}, "cannot predict a cell.*stayers = false"),
    ],
)
def test_bad_input_is_named_by_check(towns, validation, message):
    jobs = TABLE["jobs"].rename("value")
    pairs = pd.MultiIndex.from_product([TABLE.index] * 2, names=["origin", "destination"])
    files = {"odd.csv": jobs.rename({"Bay": "Bai"}), "less.csv": jobs - 100}
    files["moves.csv"] = pd.Series(1, pairs, name="persons")
    with pytest.raises(mpec.InputError, match=message):
        mpec.check_run(mpec.load_run(towns({}, files, validation)))
