"""Sample against closed forms, pyfixest, and samples drawn afresh by brute force."""

import cloudpickle
import numpy as np
import pandas as pd
import pytest

from mpec import InputError, Sample


def survey(seed, strata=3, clusters=12, rows=5):
    """Strata differ in level, clusters share a shock, and weights go with the outcome."""
    random = np.random.default_rng(seed)
    cluster = np.arange(strata * clusters).repeat(rows)
    stratum, size = cluster // clusters, len(cluster)
    x = 2 * stratum + random.normal(size=strata * clusters)[cluster] + random.normal(size=size)
    y = x / 2 + random.normal(size=size)
    weight, count = random.uniform(1, 2, size) + (y > x / 2), random.integers(0, 4, size)
    columns = {"x": x, "y": y, "stratum": stratum, "cluster": cluster, "w": weight, "n": count}
    return pd.DataFrame(columns)


def means(table):
    return {name: table[name].to_numpy().mean() for name in ("x", "y")}


def test_a_simple_sample_has_the_textbook_covariance():
    data = survey(0)
    sample = Sample(data, {"first": "x", "by": {"a": "y"}})
    assert sample.targets.to_dict() == pytest.approx(
        {"first": data.x.mean(), "by.a": data.y.mean()}
    )
    np.testing.assert_allclose(sample.covariance(), data[["x", "y"]].cov() / len(data))


def test_strata_of_unequal_sizes_have_the_textbook_covariance():
    data = survey(1).iloc[25:]
    parts = [part[["x", "y"]] for _, part in data.groupby("stratum")]
    expected = sum((len(part) / len(data)) ** 2 * part.cov() / len(part) for part in parts)
    np.testing.assert_allclose(Sample(data, ["x", "y"], strata="stratum").covariance(), expected)


def test_weighted_clusters_agree_with_pyfixest():
    import pyfixest

    data = survey(2).iloc[3:]
    fit = pyfixest.feols("y ~ 1", data, weights="w", vcov={"CRV1": "cluster"})
    sample = Sample(data, ["y"], clusters="cluster", weights="w")
    assert sample.targets["y"] == pytest.approx(fit.coef().item())
    assert sample.covariance().loc["y", "y"] == pytest.approx(fit.se().item() ** 2)


def test_the_whole_design_agrees_with_fresh_samples():
    def drawn(seed):
        data = survey(seed)
        data["y"] = data["y"].where(np.random.default_rng([seed, 1]).random(len(data)) < 0.7)
        return data

    def by_hand(data):
        x, y, w = (data[name].to_numpy() for name in "xyw")
        return np.average(x, weights=w), np.average(y[y == y], weights=w[y == y])

    design = {"strata": "stratum", "clusters": "cluster", "weights": "w"}
    stated = [Sample(drawn(seed), ["x", "y"], **design).covariance() for seed in range(50)]
    actual = np.cov([by_hand(drawn(seed)) for seed in range(1000)], rowvar=False)
    np.testing.assert_allclose(np.mean(stated, axis=0), actual, rtol=0.15)


@pytest.mark.parametrize("clusters", [None, "cluster"])
def test_counts_stand_for_repeated_rows(clusters):
    data = survey(3)
    data.loc[data.cluster == 4, "n"] = 0
    design = {"strata": "stratum", "clusters": clusters, "weights": "w"}
    short = Sample(data, ["x", "y"], counts="n", **design)
    long = Sample(data.loc[data.index.repeat(data.n)], ["x", "y"], **design)
    np.testing.assert_allclose(short.targets, long.targets)
    for around in (None, long.targets + 0.5):
        np.testing.assert_allclose(short.covariance(around), long.covariance(around))


def test_an_empty_cell_leaves_one_moment_only_and_is_reported(caplog):
    data = survey(4).astype({"y": "Float64"})
    data.loc[:59, "y"] = None
    sample = Sample(data, ["x", "y"])
    assert sample.targets.tolist() == pytest.approx([data.x.mean(), data.y[60:].mean()])
    variances = [data.x.var() / 180, data.y[60:].var() / 120]
    np.testing.assert_allclose(np.diag(sample.covariance()), variances, rtol=0.004)
    assert "'y' leaves out 60 of 180 rows" in caplog.text and "'x'" not in caplog.text


def test_hansens_second_step_centres_on_the_model():
    data, around = survey(5), pd.Series({"y": 0.3, "other": 9, "x": 1.0})
    gaps = (data[["x", "y"]] - around[["x", "y"]]).to_numpy()
    np.testing.assert_allclose(
        Sample(data, ["x", "y"]).covariance(around), gaps.T @ gaps / 180 / 179
    )
    # The strata's own levels stay out of it, and the model's miss comes in.
    sample = Sample(data, ["x", "y"], strata="stratum")
    miss = gaps.mean(axis=0)
    added = sample.covariance(around) - sample.covariance()
    np.testing.assert_allclose(added, np.outer(miss, miss) / 180 * 60 / 59)
    function = Sample(data, means, draws=20)
    assert function.covariance(around).equals(function.covariance())
    with pytest.raises(InputError, match="no value for x"):
        sample.covariance(around.drop("x"))


@pytest.mark.parametrize("counts", [None, "n"])
@pytest.mark.parametrize("clusters", [None, "cluster"])
def test_redraws_vary_as_the_closed_form_says(clusters, counts):
    def statistic(table):
        weights = table[counts].to_numpy() if counts else None
        return {name: np.average(table[name].to_numpy(), weights=weights) for name in "xy"}

    data = survey(6, clusters=40, rows=3).sample(frac=1, random_state=0)
    design = {"strata": "stratum", "clusters": clusters, "counts": counts}
    closed, random = Sample(data, ["x", "y"], **design), np.random.default_rng(0)
    drawn = np.array([closed.redraw(random).to_numpy() for _ in range(2000)])
    np.testing.assert_allclose(np.cov(drawn.T), closed.covariance(), rtol=0.13)
    np.testing.assert_allclose(drawn.mean(axis=0), closed.targets, atol=0.01)
    same = Sample(data, statistic, **design).redraw(np.random.default_rng(0))
    np.testing.assert_allclose(same, drawn[0])


def test_a_functions_covariance_agrees_with_the_delta_method():
    data = survey(7, clusters=60) + 5
    x, y = data.x.mean(), data.y.mean()
    sample = Sample(data[["x", "y"]], lambda table: {"ratio": table.y.mean() / table.x.mean()})
    expected = (data.y - y / x * data.x).var() / x**2 / len(data)
    assert sample.covariance().loc["ratio", "ratio"] == pytest.approx(expected, rel=0.12)


@pytest.mark.parametrize("seed", range(4))
def test_redraws_keep_strata_and_draw_whole_clusters(seed):
    def keep(table):
        seen.append(table)
        return {"rows": len(table)}

    seen, random = [], np.random.default_rng(seed)
    data = survey(seed).sample(frac=0.8, random_state=seed)
    Sample(data, keep, strata="stratum", clusters="cluster").redraw(random)
    copies = seen[-1].groupby(["stratum", "cluster", "x"]).size().groupby(level=[0, 1])
    assert (copies.nunique() == 1).all() and copies.max().max() > 1
    assert (copies.size() == data.groupby(["stratum", "cluster"]).size()[copies.size().index]).all()
    assert (copies.max().groupby(level=0).sum() == data.groupby("stratum").cluster.nunique()).all()

    Sample(data, keep, strata="stratum", counts="n").redraw(random)
    assert seen[-1].drop(columns="n").equals(data.drop(columns="n"))
    assert seen[-1].groupby("stratum").n.sum().equals(data.groupby("stratum").n.sum())
    assert not seen[-1].n[data.n == 0].any() and not seen[-1].n.equals(data.n)


def test_a_covariance_is_seeded_cached_and_survives_pickling():
    def counted(table):
        calls.append(1)
        table["x"] *= 2  # A function that spoils its table must not spoil the sample's.
        return means(table)

    calls, data = [], survey(8)
    sample = Sample(data, counted, draws=20)
    unused = cloudpickle.loads(cloudpickle.dumps(sample))
    first = sample.covariance()
    assert first.equals(sample.covariance()) and len(calls) == 21
    assert data.equals(survey(8)) and unused.covariance().equals(first)
    assert not Sample(data, counted, draws=20, seed=1).covariance().equals(first)
    closed = Sample(data, ["x"], strata="stratum", counts="n")
    copy = cloudpickle.loads(cloudpickle.dumps(closed))
    assert copy.redraw(np.random.default_rng(1)).equals(closed.redraw(np.random.default_rng(1)))


def test_a_constant_has_no_variance_even_by_rounding():
    data = survey(9).assign(tenth=0.1)
    function = Sample(data, lambda table: {"one": (table.w / table.w.sum()).sum()}, draws=20)
    assert function.covariance().loc["one", "one"] == 0
    assert not Sample(data, ["tenth", "x"], weights="w").covariance()["tenth"].any()


def test_clusters_numbered_within_strata_take_both_columns():
    data = survey(10).assign(local=lambda table: table.cluster % 12)
    both = Sample(data, ["x"], strata="stratum", clusters=["stratum", "local"])
    unique = Sample(data, ["x"], strata="stratum", clusters="cluster")
    np.testing.assert_allclose(both.covariance(), unique.covariance())


def test_redraws_of_small_strata_warn_once(caplog):
    sample = Sample(survey(11, clusters=2), ["x"], strata="stratum", clusters="cluster")
    sample.covariance()
    assert not caplog.text
    for seed in range(2):
        sample.redraw(np.random.default_rng(seed))
    assert caplog.text.count("understate its variance by about 50%") == 1


def changed(column, value, rows=(7,)):
    data = survey(12)
    data[column] = data[column].astype(object).mask(data.index.isin(rows), value)
    return data


DESIGN = {"strata": "stratum", "clusters": "cluster"}


@pytest.mark.parametrize(
    ("data", "moments", "options", "message"),
    [
        (changed("stratum", "Tibet", range(5)), ["x"], DESIGN, "stratum Tibet has one cluster"),
        (changed("stratum", "Tibet"), ["x"], {"strata": "stratum"}, "Tibet has one observation"),
        (survey(0).head(5), ["x"], {"clusters": "cluster"}, "sample has one cluster"),
        (changed("stratum", 2), ["x"], DESIGN, "cluster 1 lies in more than one stratum"),
        (changed("cluster", None), ["x"], DESIGN, "'cluster', row 7 has no label"),
        (changed("stratum", np.nan), ["x"], DESIGN, "'stratum', row 7 has no label"),
        (changed("w", -1), ["x"], {"weights": "w"}, "'w', row 7 is negative"),
        (changed("w", None), ["x"], {"weights": "w"}, "'w', row 7 is empty"),
        (survey(0).assign(w=0), ["x"], {"weights": "w"}, "all zero"),
        (changed("n", 1.5), ["x"], {"counts": "n"}, "row 7 is not a whole number"),
        (changed("x", "n/a"), ["x"], {}, "'x', row 7 is not a finite number"),
        (changed("x", np.inf), ["x"], {}, "'x', row 7 is not a finite number"),
        (changed("x", None, range(5, 180)), ["x"], DESIGN, "fewer than two"),
        (survey(0), ["x"], {"clusters": "clusters"}, "Did you mean 'cluster'"),
        (survey(0), ["x"], {"weights": survey(0).w}, "give the column's name"),
        (survey(0), ["z"], {}, "no column 'z'"),
        (survey(0), ["x", "x"], {}, "x is listed twice"),
        (survey(0), [], {}, "no moments"),
        (survey(0).head(0), ["x"], {}, "needs a DataFrame"),
        (survey(0), means, {"weights": "w"}, "inside the function"),
        (survey(0), lambda table: table.x.mean(), {}, "no named moments"),
        (survey(0), lambda table: {"a": np.nan}, {}, "nan for 'a' in the data"),
        (survey(0), lambda table: {"a": table.x[:8]}, {"draws": 30}, "8 moments.*at least 40"),
        (survey(0), lambda t: {"a": 1 if t.x.is_unique else np.nan}, {}, "'a' in a redraw"),
        (survey(0), lambda t: {"a" if t.x.is_unique else "b": 1}, {}, "a, b for only one"),
    ],
)
def test_bad_input_is_named(data, moments, options, message):
    with pytest.raises(InputError, match=message):
        Sample(data, moments, **options).covariance()


def test_a_redraw_with_no_observation_of_a_moment_is_refused():
    sample, random = Sample(changed("x", None, range(2, 180)), ["x"]), np.random.default_rng(0)
    with pytest.raises(InputError, match="no observation of x"):
        [sample.redraw(random) for _ in range(50)]


@pytest.mark.parametrize("design", [{}, {"strata": "region", "clusters": "village"}])
def test_a_vectorised_function_gives_the_numbers_of_a_plain_one(design, monkeypatch):
    monkeypatch.setattr("mpec.estimation.samples.BATCH_CELLS", 7 * 60)
    village = np.arange(12).repeat(5)
    data = pd.DataFrame({"village": village, "region": village // 6, "x": np.sin(np.arange(60))})

    def at_once(table, counts):
        return {"square": counts @ table["x"].to_numpy() ** 2 / counts.sum(axis=1)}

    plain = Sample(data, lambda table: {"square": (table["x"] ** 2).mean()}, draws=30, **design)
    quick = Sample(data, at_once, draws=30, vectorised=True, **design)
    pd.testing.assert_series_equal(quick.targets, plain.targets)
    pd.testing.assert_frame_equal(quick.covariance(), plain.covariance())
    pd.testing.assert_series_equal(*(x.redraw(np.random.default_rng(0)) for x in (quick, plain)))


@pytest.mark.parametrize(
    ("moments", "message"),
    [
        ("x", "Only a function"),
        (lambda table, counts: {"first": counts[0, 0]}, "each moment for every redraw"),
        (lambda table, counts: {"first": np.where(counts[:, 0], 1, np.nan)}, "nan for 'first' in"),
    ],
)
def test_a_vectorised_function_that_gives_no_moments_is_refused(moments, message):
    with pytest.raises(InputError, match=message):
        Sample(pd.DataFrame({"x": np.arange(30.0)}), moments, vectorised=True).covariance()
