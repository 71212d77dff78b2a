"""A folder stored by a release opens, whole. Every test works on a copy."""

import hashlib
import json
import shutil
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest

import mpec
from tests.release.folders import asked_of_inputs

HERE = Path(__file__).parent
DIGESTS = {"format-1": "853bcbd7edc9aa22179006d76a8a2ecac990f7b0e4c508e4d34959b066a70378"}


def stored(pattern):
    found = [path for name in DIGESTS for path in sorted((HERE / name).glob(pattern))]
    names = [path.relative_to(HERE).as_posix() for path in found]
    return pytest.mark.parametrize("folder", names, indirect=True)


RESULTS, EXPERIMENTS, COSTS = map(stored, ("results/*", "results/*/experiments/*", "costs"))


def digest(folder):
    files = {x.relative_to(folder).as_posix(): x for x in folder.rglob("*") if x.is_file()}
    contents = [name.encode() + b"\0" + files[name].read_bytes() for name in sorted(files)]
    return hashlib.sha256(b"\0".join(contents)).hexdigest()


@pytest.fixture
def release(request, tmp_path, in_an_empty_folder):
    name = request.node.callspec.params["folder"].partition("/")[0]
    return shutil.copytree(HERE / name, tmp_path / name)


@pytest.fixture
def folder(request, release):
    return release.parent / request.param


def record(folder, name="result.json"):
    return json.loads((folder / name).read_text("utf-8"))


def table(path, **options):
    return pd.read_csv(path, encoding="utf-8-sig", **options)


def assert_same(old, new, rtol):
    """A later release may add columns."""
    old = table(old)
    found = table(new)[list(old)]
    pd.testing.assert_frame_equal(found, old, check_dtype=False, rtol=rtol, atol=1e-7)


@RESULTS
def test_a_result_opens_with_its_numbers_and_all_that_it_offered(folder, release):
    with asked_of_inputs() as asked:
        result = mpec.load_result(folder, trust_code=True)
    offered = record(release, "offered.json")[folder.name]
    assert offered["keys"].keys() <= asked.keys()
    assert {key: x for key, x in offered["keys"].items() if x is not None}.items() <= asked.items()
    assert set(offered["experiments"]) <= set(mpec.list_experiments(folder, trust_code=True))

    assert result.solution.status == "converged"
    assert (result.estimate is None) == (record(folder)["job"] == "solve")
    if (folder / "variables.csv").exists():
        values = table(folder / "variables.csv").groupby("name")["value"].agg(list)
        for name, expected in values.items():
            found = [each.value for each in result.model.pyomo.find_component(name).values()]
            assert found == pytest.approx(expected, rel=1e-12, nan_ok=True), name
    if result.estimate is not None:
        assert result.estimate.objective == pytest.approx(record(folder)["objective"], abs=1e-8)
        for name, row in table(folder / "parameters.csv", index_col="name").iterrows():
            assert result.estimate[name] == pytest.approx(row["estimate"], rel=1e-12)
    assert (result.covariance is not None) == (folder / "covariance.csv").exists()
    if result.covariance is not None:
        expected = table(folder / "covariance.csv", index_col=0)
        found = result.covariance.loc[expected.index, expected.columns]
        assert found.to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-5, abs=1e-12)
    if (folder / "bootstrap.csv").exists():
        expected = table(folder / "bootstrap.csv", index_col=0)
        assert result.bootstrap.draws.to_numpy() == pytest.approx(expected.to_numpy())


@RESULTS
def test_every_rule_that_asks_for_a_template_still_gets_one(folder, monkeypatch):
    templates, refused = import_module("mpec.algebra.templates"), []
    traced = templates._traced

    def watched(family, *arguments):
        try:
            return traced(family, *arguments)
        except templates.NoTemplate as refusal:
            refused.append(f"{family.name} {refusal.cause}")
            raise

    monkeypatch.setattr(templates, "_traced", watched)
    mpec.load_result(folder, trust_code=True)
    assert not refused


@RESULTS
def test_a_result_passes_its_audit_until_a_number_is_changed(folder, command):
    before = digest(folder)
    command("audit", folder, "--trust-code")
    assert digest(folder) == before
    change_a_number(folder / "places.csv")
    command("audit", folder, "--trust-code", "--quick", status=1)


def change_a_number(path):
    rows = table(path, dtype={"id": str})
    rows.loc[len(rows) - 1, rows.select_dtypes("float").columns[0]] *= 1.01
    rows.to_csv(path, index=False)


@RESULTS
def test_a_result_makes_a_report(folder, command):
    if folder.name != "own":  # A report runs each experiment again, as the next test does.
        shutil.rmtree(folder / "experiments", ignore_errors=True)
    command("report", folder, "--trust-code", "--quick")
    page = (folder / "report.html").read_text("utf-8")
    assert "<svg" in page
    assert all(each.name in page for each in folder.glob("experiments/*"))


@EXPERIMENTS
def test_an_experiment_gives_its_numbers_again(folder, command, tmp_path):
    out = tmp_path / "again"
    command("experiment", folder.parents[1], folder.name, "--out", out, "--trust-code")
    then, now = record(folder), record(out)
    assert {key: now["totals"][key] for key in then["totals"]} == pytest.approx(
        then["totals"], rel=1e-5, abs=1e-7
    )
    for each in then["tables"]:
        assert_same(folder / each["file"], out / each["file"], rtol=1e-5)


@stored("results/trade/experiments/*")
def test_an_experiment_stands_alone_and_passes_its_audit(folder, command, tmp_path):
    command("audit", folder.rename(tmp_path / "moved"), "--quick")


@stored("results/own/experiments/build-more")
def test_an_experiment_makes_a_report_and_fails_its_audit_once_changed(folder, command):
    command("report", folder, "--trust-code", "--quick")
    assert folder.name in (folder / "report.html").read_text("utf-8")
    change_a_number(folder / "places.csv")
    command("audit", folder, "--trust-code", "--quick", status=1)


@RESULTS
def test_a_run_file_gives_its_result_again(folder, release, command, tmp_path):
    # The shipped run has no file of the user's. It is resumed from the copy in its folder.
    own, out = release / "runs" / folder.name / "run.toml", tmp_path / "again"
    command(record(folder)["job"], own if own.exists() else folder, "--out", out)
    assert set(record(folder)["files"]) - {"history.csv"} <= set(record(out)["files"])
    assert_same(folder / "places.csv", out / "places.csv", rtol=1e-5)
    if record(folder)["job"] == "estimate":
        then, now = (table(x / "parameters.csv", index_col="name") for x in (folder, out))
        if record(folder)["model"] == "misallocation":  # It has gained the frictions' errors.
            assert (now["std_error"] > 0).all() and then["std_error"].isna().all()
            then["std_error"] = now["std_error"]
        for column in ("estimate", "std_error"):
            pd.testing.assert_series_equal(now[column], then[column], rtol=1e-5, atol=1e-7)


@COSTS
def test_the_maps_give_their_costs_again_in_the_same_folder(folder, release, command, tmp_path):
    earlier = shutil.copytree(folder, tmp_path / "earlier")
    as_released = ["--set", "geography.engine=raster"]
    command("costs", release / "runs/maps/run.toml", "--out", folder, *as_released)
    then, now = record(earlier, "costs.json"), record(folder, "costs.json")
    assert then.keys() <= now.keys()
    assert set(then["files"]) <= set(now["files"])
    for name in ("distances.csv", "costs.csv", "market_access.csv"):
        assert_same(earlier / name, folder / name, rtol=0.03)


@COSTS
def test_stored_costs_are_read_by_a_run(folder, release, command, tmp_path):
    (run := release / "run.toml").write_text(
        'model = "cities"\nplaces.file = "runs/maps/places.csv"\ncosts.file = "costs/costs.csv"\n'
        "parameters = { taste_scale = 0.05, congestion = 0.3, migration_cost = 0.15 }\n"
    )
    command("solve", run, "--out", tmp_path / "solved")
    given, used = (
        table(path, index_col=["origin", "destination"])["cost"]
        for path in (folder / "costs.csv", tmp_path / "solved/inputs/costs.csv")
    )
    assert used[given.index].tolist() == pytest.approx(given.tolist(), rel=1e-12)


# Last, so that it also shows that the tests above changed nothing.
@pytest.mark.parametrize("name", DIGESTS)
def test_the_stored_folders_have_the_bytes_that_the_release_wrote(name):
    assert digest(HERE / name) == DIGESTS[name]
