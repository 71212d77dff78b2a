"""The inference of a run file, against generalised least squares worked out here."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mpec

NAMES = ["rent.Ash", "rent.Bay", "rent.Cove", "rent.0101"]
DESIGN = np.array([[1, 1], [1, 2], [1, 4], [1, 7.0]])
DATA, ERRORS = np.array([2.6, 2.9, 4.2, 5.3]), np.array([0.1, 0.2, 0.1, 0.3])
Z = stats.norm.ppf(0.975)


def least_squares(variance, weights=None, data=DATA):
    """The estimate, its covariance, and its slopes in the data."""
    weights = np.linalg.inv(variance) if weights is None else weights
    slopes = np.linalg.solve(DESIGN.T @ weights @ DESIGN, DESIGN.T @ weights)
    return slopes @ data, slopes @ variance @ slopes.T, slopes


def read(path, keys=0):
    return pd.read_csv(path, index_col=keys)


def record(folder):
    return json.loads((folder / "result.json").read_text())


def assert_estimate(folder, values, covariance):
    written = read(folder / "parameters.csv")
    assert written["estimate"].to_numpy() == pytest.approx(values)
    assert written["std_error"].to_numpy() == pytest.approx(np.sqrt(np.diag(covariance)))


@pytest.fixture
def estimate(command, own, out):
    def run(*flags, status=0):
        return command("estimate", own, "--out", out, "--workers", 1, *flags, status=status)

    return run


def test_every_derived_table_has_its_closed_form(estimate, out):
    hypothesis = "estimation.hypotheses.half={slope=0.5}"
    said = estimate("--set", hypothesis, "--profile", "slope", "--cross-check", "--starts", 3)
    values, covariance, slopes = least_squares(np.diag(ERRORS**2))
    assert_estimate(out, values, covariance)
    assert read(out / "covariance.csv").to_numpy() == pytest.approx(covariance)
    assert read(out / "sensitivity.csv").to_numpy() == pytest.approx(slopes)
    elasticities = DESIGN * values / (DESIGN @ values)[:, None]
    assert read(out / "elasticities.csv").to_numpy() == pytest.approx(elasticities)
    relative = DESIGN * np.maximum(values, 1) / DATA[:, None]
    capped = relative / np.maximum(np.linalg.norm(relative, axis=0), 1)
    strengths = read(out / "identification.csv")["strength"].to_numpy()
    assert strengths == pytest.approx(np.linalg.svd(capped, compute_uv=False))

    ends, both = ["lower", "upper"], np.array([-Z, Z])
    intervals = read(out / "intervals.csv")[ends]
    assert list(intervals.loc["total"]) == pytest.approx(
        sum(values) + both * covariance.sum() ** 0.5
    )
    of_slope = values[1] + both * covariance[1, 1] ** 0.5
    assert list(intervals.loc["slope"]) == pytest.approx(of_slope)
    assert list(read(out / "profile.csv").loc["slope", ends]) == pytest.approx(of_slope, rel=1e-4)

    tests = read(out / "tests.csv", [0, 1])
    j = np.sum(((DESIGN @ values - DATA) / ERRORS) ** 2)
    wald = (values[1] - 0.5) ** 2 / covariance[1, 1]
    assert list(tests["statistic"]) == pytest.approx([j, wald, wald], rel=1e-5)
    assert list(tests["p_value"]) == pytest.approx(stats.chi2.sf([j, wald, wald], [2, 1, 1]))
    assert read(out / "cross_check.csv")["nested"].to_numpy() == pytest.approx(values, rel=1e-5)
    assert list(read(out / "optima.csv")["starts"]) == [3]
    shown = ("delta method", "likelihood ratio", "identify", "Of 3 starts", "agrees", "Profile")
    assert [words for words in shown if words not in said] == []


@pytest.mark.parametrize("weights", ["identity", "diagonal", "optimal", "two-step"])
def test_a_covariance_file_is_joined_by_name(estimate, own, out, weights):
    variance = np.outer(ERRORS, ERRORS) * (0.4 + 0.6 * np.eye(4))
    table = pd.DataFrame(variance, NAMES, NAMES).rename_axis("name")
    table.iloc[::-1, [2, 0, 3, 1]].to_csv(own.with_name("variance.csv"))
    flags = "--set", "moments.covariance=variance.csv", "--weights", weights
    assert "Keep one" in estimate(*flags, status=2)
    read(own.with_name("rents.csv"))[["data"]].to_csv(own.with_name("rents.csv"))
    estimate(*flags)
    matrix = {"identity": np.eye(4), "diagonal": np.diag(ERRORS**-2)}.get(weights)
    assert_estimate(out, *least_squares(variance, matrix)[:2])


def test_micro_data_give_the_targets_and_their_clustered_covariance(estimate, own, out, edit):
    random = np.random.default_rng(0)
    village = np.arange(40).repeat(5)
    rents = DATA + random.normal(size=(40, 4))[village] + random.normal(size=(200, 4))
    people = pd.DataFrame(rents, columns=list("abcd")).assign(village=village)
    people.to_csv(own.with_name("people.csv"), index=False)
    means = ", ".join(f'"{name}" = "{column}"' for name, column in zip(NAMES, "abcd", strict=True))
    sample = f'[[moments.samples]]\nfile = "people.csv"\nclusters = "village"\nmeans = {{{means}}}'
    edit(own, '[moments]\nfile = "rents.csv"', sample)
    estimate()
    variance = people.groupby("village").mean().cov().to_numpy() / 40
    assert_estimate(out, *least_squares(variance, data=rents.mean(axis=0))[:2])
    own.with_name("people.csv").unlink()
    assert mpec.load_result(out).covariance.to_numpy() == pytest.approx(
        read(out / "covariance.csv")
    )


def test_targets_with_no_sampling_variance_get_no_errors(estimate, own, out):
    read(own.with_name("rents.csv"))[["data"]].to_csv(own.with_name("rents.csv"))
    for flags in (["--weights", "optimal"], ["--bootstrap", 9], ["--profile", "slope"]):
        assert "variance" in estimate("--weights", "identity", *flags, status=2)
    assert not out.exists()
    assert "no sampling variance comes with the targets" in estimate("--weights", "identity")
    assert read(out / "parameters.csv")["std_error"].isna().all()
    assert not {"intervals.csv", "covariance.csv", "tests.csv"} & set(record(out)["files"])
    assert {"elasticities.csv", "sensitivity.csv"} <= set(record(out)["files"])
    assert mpec.load_result(out).covariance is None


def test_parameters_that_the_data_cannot_tell_apart_are_named(estimate, own, out):
    own.with_name("towns.csv").write_text("id,size\nAsh,10\nBay,10\nCove,10\n0101,10\n")
    assert "do not identify base, slope" in estimate(status=1)
    assert read(out / "parameters.csv")["std_error"].isna().all()
    with pytest.raises(mpec.InputError, match="ended as not_identified"):
        mpec.load_result(out)


def test_an_estimate_at_a_bound_has_no_error_and_the_others_are_qualified(estimate, command, out):
    estimate("--set", "estimation.bounds.slope=[0.6, 9]")
    written = read(out / "parameters.csv")
    assert list(written["note"]) == ["given the limits that bind", "at a bound"]
    errors = [np.sum(ERRORS**-2) ** -0.5, np.nan]
    assert list(written["std_error"]) == pytest.approx(errors, nan_ok=True)
    assert "held back by the bound of slope" in command("audit", out)


def test_a_result_reopens_with_its_estimate_covariance_and_draws(own, out):
    run = mpec.load_run(own, overrides={"estimation.bootstrap": 60})
    made = mpec.estimate_run(run, out, pool=mpec.Pool(1))
    assert "bootstrap" not in [each.name for each in made.audit.cautions]
    values, covariance, _ = least_squares(np.diag(ERRORS**2))
    loaded = mpec.load_result(out)
    assert loaded.model.pyomo.rent["0101"].value == pytest.approx(DESIGN[3] @ values)
    assert loaded.covariance.to_numpy() == pytest.approx(covariance)
    interval = loaded.estimate.interval({"far": loaded.model.pyomo.rent["0101"]})
    assert interval["std_error"].item() ** 2 == pytest.approx(DESIGN[3] @ covariance @ DESIGN[3])
    pd.testing.assert_frame_equal(loaded.bootstrap.draws, made.inference.bootstrap.draws)
    pd.testing.assert_frame_equal(loaded.bootstrap.table(), made.inference.bootstrap.table())
    errors = np.sqrt([*np.diag(covariance), covariance.sum()])
    assert loaded.bootstrap.table()["std_error"].to_numpy() == pytest.approx(errors, rel=0.3)


def test_failed_draws_are_counted_and_shown(estimate, own, out, edit):
    check = "m.steep = pyo.Constraint(expr=m.slope >= 0.47)\n    m.steep.deactivate()"
    edit(own.with_name("rents.py"), "model = mpec", f"{check}\n    model = mpec")
    edit(own.with_name("rents.py"), "moments=", "checks=[m.steep], moments=")
    said = estimate("--bootstrap", 20)
    draws, failures = read(out / "bootstrap.csv"), read(out / "bootstrap_failures.csv")
    assert 0 < len(failures) < 20
    assert sorted([*draws.index, *failures.index]) == list(range(1, 21))
    assert record(out)["bootstrap"]["failed"] == len(failures)
    assert f"{len(draws)} of 20 bootstrap draws converged" in said
    assert "steep" in said
    assert "bootstrap" in [each["name"] for each in record(out)["cautions"]]
    pd.testing.assert_frame_equal(mpec.load_result(out).bootstrap.failures, failures)


def test_a_changed_number_in_any_table_fails_the_audit(estimate, command, out):
    estimate("--bootstrap", 5)
    tables = ["parameters", "covariance", "intervals", "elasticities", "sensitivity", "tests"]
    for name in [*tables, "identification", "bootstrap_intervals", "bootstrap", "variables"]:
        path = out / f"{name}.csv"
        sound, table = path.read_bytes(), pd.read_csv(path, dtype={"index": str})
        table.iloc[-1, -1] *= 1.01
        table.to_csv(path, index=False)
        assert "FAIL" in command("audit", out, "--quick", status=1)
        if name in ("bootstrap", "variables"):
            with pytest.raises(mpec.InputError, match="no longer agree"):
                mpec.load_result(out)
        path.write_bytes(sound)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--profile", "slop"], "Did you mean 'slope'"),
        (["--set", "estimation.hypotheses.flat.slop=0"], "Did you mean 'slope'"),
        (["--bootstrap", 1], "one draw has no spread"),
        (["--starts", 0], "estimation.starts"),
        (["--weights", "best"], "two-step"),
        (["--workers", 0], "number of workers"),
    ],
)
def test_a_wish_that_cannot_be_met_is_refused_before_the_search(estimate, out, flags, message):
    assert message in estimate(*flags, status=2)
    assert not out.exists()
