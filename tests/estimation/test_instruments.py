"""GMM on a residual, against linearmodels, pyfixest and the textbook's formulas."""

import numpy as np
import pandas as pd
import pyfixest
import pyomo.environ as pyo
import pytest
from linearmodels.iv import IV2SLS, IVGMM
from scipy.linalg import block_diag

import mpec
from tests.estimation.instrumented import INSTRUMENTS, drawn, estimated, regression

TABLE = drawn(200)
EXCLUDED = INSTRUMENTS[1:]


def peer(kind, table=TABLE):
    return kind(table["y"], table[["w"]], table[["x"]], table[EXCLUDED])


def column(result, name="std_error"):
    return result.parameters[name].to_numpy()


def textbook(x, z, y, weights, omega):
    """The estimates of linear GMM, and their errors where rows are correlated as in `omega`."""
    response = np.linalg.solve(x.T @ z @ weights @ z.T @ x, x.T @ z @ weights @ z.T)
    influence = response * (y - x @ response @ y)
    return response @ y, influence @ omega @ influence.T


def test_the_default_is_two_stage_least_squares_with_robust_errors():
    result, due = estimated(TABLE), peer(IV2SLS).fit(cov_type="robust")
    assert column(result, "estimate") == pytest.approx(due.params[["x", "w"]], rel=1e-8)
    assert column(result) == pytest.approx(due.std_errors[["x", "w"]], rel=1e-8)
    assert result.standard_errors("expected").to_numpy() == pytest.approx(column(result))
    fitted = np.linalg.lstsq(TABLE[INSTRUMENTS], due.resids)[0] @ TABLE[INSTRUMENTS].T
    assert result.objective == pytest.approx(fitted @ fitted)
    assert result.notes == ()


def test_two_steps_give_efficient_gmm_and_either_gives_hansens_test():
    result, due = estimated(TABLE, options={"weights": "two-step"}), peer(IVGMM).fit()
    assert column(result, "estimate") == pytest.approx(due.params[["x", "w"]], rel=1e-8)
    # linearmodels measures the covariance again at the second step.
    assert column(result) == pytest.approx(due.std_errors[["x", "w"]], rel=0.02)
    assert result.objective == pytest.approx(due.j_stat.stat)
    for test in (result.j_test(), estimated(TABLE).j_test()):
        assert (test.statistic, test.degrees_of_freedom) == pytest.approx((due.j_stat.stat, 2))


@pytest.mark.parametrize("clusters", [["group"], ["group", "year"]])
def test_effects_and_clusters_agree_with_pyfixest(clusters):
    both = [*INSTRUMENTS, "group", "year"]
    result = estimated(TABLE, both, absorb=["group", "year"], clusters=clusters)
    due = pyfixest.feols(
        "y ~ w | group + year | x ~ z1 + z2 + z3",
        TABLE,
        vcov={"CRV1": "+".join(clusters)},
        ssc=pyfixest.ssc(k_adj=False),
    )
    assert column(result, "estimate") == pytest.approx(due.coef()[["x", "w"]], rel=1e-6)
    assert column(result) == pytest.approx(due.se()[["x", "w"]], rel=1e-6)


def test_conleys_errors_taper_with_the_great_circle():
    result = estimated(TABLE, coordinates=TABLE[["lon", "lat"]], cutoff_km=300, absorb="constant")
    lon, lat = np.radians(TABLE[["lon", "lat"]].to_numpy().T)[:, :, None]
    half = (
        np.sin((lat - lat.T) / 2) ** 2
        + np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    )
    omega = (1 - 2 * 6371 * np.arcsin(np.sqrt(half)) / 300).clip(min=0)
    x, z, y = ((TABLE - TABLE.mean())[each].to_numpy() for each in (["x", "w"], INSTRUMENTS, "y"))
    values, covariance = textbook(x, z, y, np.linalg.inv(z.T @ z), omega)
    assert column(result, "estimate") == pytest.approx(values)
    assert result.covariance.to_numpy() == pytest.approx(covariance)


@pytest.mark.parametrize("clustered", [False, True])
def test_two_residuals_are_joined_by_key_and_covary(clustered):
    table = TABLE.assign(v=TABLE["y"] + drawn(200, seed=1)["w"])
    parts = table, table.iloc[:49:-1]  # Fewer rows, in another order.
    model, options = regression(table, outcomes=("y", "v")), {}
    if clustered:
        options["clusters"] = table["group"]
    pairs = zip((model.pyomo.ey, model.pyomo.ev), parts, strict=True)
    result = mpec.estimate(
        model, [mpec.Instruments(e, z[INSTRUMENTS], **options) for e, z in pairs]
    )
    x, z = (block_diag(*(part[each] for part in parts)) for each in (["x", "w"], INSTRUMENTS))
    labels = pd.concat(parts).reset_index()["group" if clustered else "row"].to_numpy()
    omega = (labels == labels[:, None]) * (40 / 39 if clustered else 1)
    y = np.append(parts[0]["y"], parts[1]["v"])
    values, covariance = textbook(x, z, y, np.linalg.inv(z.T @ z), omega)
    assert column(result, "estimate") == pytest.approx(values)
    assert result.covariance.to_numpy() == pytest.approx(covariance)
    assert covariance[0, 2] > 0.5 * covariance[0, 0]


def test_one_instruments_f_is_the_square_of_its_robust_t():
    first = IV2SLS(TABLE["x"], TABLE[["w", "z3"]], None, None).fit(cov_type="robust")
    found = estimated(TABLE, ["w", "z3"]).first_stage()
    assert found.to_dict() == pytest.approx({"by.x": first.tstats["z3"] ** 2, "by.w": np.inf})


def test_the_f_is_montiel_olea_and_pfluegers_given_the_other_regressors():
    table = TABLE.assign(u=TABLE["z2"] + TABLE["x"] + drawn(200, seed=2)["w"])
    x, u, z = (table[each].to_numpy() for each in ("x", "u", INSTRUMENTS))
    basis = np.linalg.qr(z)[0]
    # Sanderson and Windmeijer's regressor, and the instruments that u has not used up.
    left = x - u * (u @ basis @ basis.T @ x) / (u @ basis @ basis.T @ u)
    others = basis @ np.linalg.svd((u @ basis)[None])[2][1:].T
    scores = others * (left - basis @ basis.T @ left)[:, None]
    found = estimated(table, regressors=("x", "u")).first_stage()
    assert found["by.x"] == pytest.approx(np.sum((left @ others) ** 2) / np.sum(scores**2))


def test_a_useless_instrument_reads_as_weak():
    useless, good = (estimated(drawn(strength=s), ["z1"], ["x"]) for s in (0, 5))
    assert useless.identification().strengths[0] < 0.15 < 0.75 < good.identification().strengths[0]
    assert "The instruments are weak for by.x" in useless.notes[0]
    assert good.notes == ()
    assert "instruments" in [each.name for each in mpec.audit_estimate(useless).cautions]
    assert not mpec.audit_estimate(good).cautions


def test_a_useless_instrument_reads_as_weak_in_a_moment_written_by_hand():
    def strength(table):
        m = pyo.ConcreteModel()
        m.slope = pyo.Var(initialize=0)
        rows = table[["z1", "y", "x"]].sub(table[["z1", "y", "x"]].mean()).to_numpy().tolist()
        moment = sum(z * (y - m.slope * x) for z, y, x in rows) / len(rows)
        model = mpec.Model(m, parameters=[m.slope], moments={"z": moment})
        return mpec.estimate(model, {"z": 0}).identification().strengths[0]

    useless, good = (strength(drawn(strength=s)) for s in (0, 5))
    assert useless < 3 / np.sqrt(len(TABLE)) < good / 2  # The first is what chance can give.


def test_a_parameter_that_the_effects_absorb_is_not_identified():
    with pytest.raises(mpec.SolveError, match=r"do not identify by\.group"):
        estimated(TABLE, regressors=("x", "group"), absorb=TABLE["group"])


@pytest.mark.parametrize("weights", ["identity", "two-step"])
def test_nothing_depends_on_units_or_on_redundant_instruments(weights):
    plain = estimated(TABLE, options={"weights": weights}, absorb="constant")
    table = TABLE.assign(z1=1e9 * TABLE["z1"], z2=1e-9 * TABLE["z2"], z3=2000 + TABLE["z3"], one=1)
    table = table.assign(again=table["w"] + table["z3"], y=1e6 * table["y"], w=1e-4 * table["w"])
    columns = [*INSTRUMENTS, "again", "one"]
    other = estimated(table, columns, options={"weights": weights}, absorb="constant")
    scaled = other.parameters.iloc[:, :2].div([1e6, 1e10], axis=0)
    assert scaled.to_numpy() == pytest.approx(plain.parameters.to_numpy()[:, :2], rel=1e-6)
    assert other.j_test().p_value == pytest.approx(plain.j_test().p_value, rel=1e-6)
    assert other.first_stage().to_numpy() == pytest.approx(plain.first_stage(), rel=1e-6)
    assert "leave out again, one" in other.notes[0]


def test_ipopt_fits_instruments_beside_a_likelihood():
    table, seen = TABLE[:80], pd.Series([0.4, 0.7])
    model = regression(table, ["x"])
    source = mpec.Instruments(model.pyomo.ey, table[EXCLUDED])
    likelihood = mpec.Gaussian(lambda m, i: m.by["x"], seen, std=0.1)
    found = mpec.estimate(model, source, likelihood=likelihood, method="ipopt")
    x, y = (table[[name]].to_numpy().T @ np.linalg.qr(table[EXCLUDED])[0] for name in "xy")
    assert found["by.x"] == pytest.approx((np.sum(x * y) + 100 * seen.sum()) / (np.sum(x**2) + 200))
    assert found.steps == 0


@pytest.mark.parametrize("method", ["ipopt", "nested"])
def test_the_methods_agree(method):
    found = estimated(TABLE, options={"method": method, "weights": "two-step"})
    assert column(found, "estimate") == pytest.approx(
        peer(IVGMM).fit().params[["x", "w"]], rel=1e-5
    )


def test_a_rule_beside_a_plain_target_with_many_starts_and_the_bootstrap(tmp_path):
    m, data = pyo.ConcreteModel(), TABLE.to_dict()
    m.slope, m.other = pyo.Var(initialize=1), pyo.Var(initialize=0)
    model = mpec.Model(m, parameters=[m.slope, m.other], moments={"other": m.other})
    source = mpec.Instruments(
        lambda m, i: data["y"][i] - m.slope * data["x"][i] - m.other * data["w"][i], TABLE["z1"]
    )
    problem = mpec.Estimator(model, [source, {"other": -1}], covariance={"other": 0.01})
    result = problem.multistart(3, pool=mpec.Pool(1), checkpoint=tmp_path).best
    z, left = TABLE["z1"], TABLE["y"] + TABLE["w"]
    slope = z @ left / (z @ TABLE["x"])
    variance = np.sum((z * (left - slope * TABLE["x"])) ** 2) + 0.01 * (z @ TABLE["w"]) ** 2
    due = np.sqrt(variance) / (z @ TABLE["x"])
    assert result.parameters.loc["slope"].tolist()[:2] == pytest.approx([slope, due])
    assert result.bootstrap(40, pool=mpec.Pool(1)).table().loc[
        "slope", "std_error"
    ] == pytest.approx(due, rel=0.25)


def test_errors_that_may_be_too_small_are_noted():
    few = estimated(TABLE, clusters=TABLE["group"] % 4)
    assert "only 4 clusters for 4 moments" in few.notes[0]
    with pytest.raises(mpec.InputError, match="no J test, as 4 clusters"):
        few.j_test()
    singletons, effects = estimated(TABLE, absorb=TABLE["group"]).notes
    assert "fit 4 rows exactly" in singletons and "use up 18% of its rows" in effects
    assert estimated(TABLE, absorb=TABLE["group"], clusters=TABLE["group"]).notes == (singletons,)
    wide = estimated(TABLE, coordinates=TABLE[["lon", "lat"]], cutoff_km=2000)
    assert "independent areas" in wide.notes[0]


@pytest.mark.parametrize(
    ("table", "declared", "message"),
    [
        (TABLE.assign(z1=TABLE["z1"].mask(TABLE.index == 7)), {}, r"number in 'z1' at \[7\]"),
        (TABLE, {"absorb": "grup"}, "no column 'grup' for absorb"),
        (TABLE, {"clusters": TABLE["group"][1:]}, r"no entry in clusters at \[0\]"),
        (TABLE, {"clusters": 0 * TABLE["group"]}, "one cluster"),
        (TABLE, {"clusters": TABLE["group"] % 2}, "too few for the errors of 2 parameters"),
        (TABLE, {"cutoff_km": 5}, "lack what Conley's errors need"),
        (TABLE, {"coordinates": TABLE[["lon", "lat"]] * 100, "cutoff_km": 5}, "not on the Earth"),
        (TABLE, {"absorb": "row"}, "a fixed effect for every row"),
        (TABLE.assign(**dict.fromkeys(INSTRUMENTS, 1)), {"absorb": "constant"}, "do not vary"),
        (TABLE[:4], {}, "as many as the 4 rows"),
        (TABLE, {"options": {"weights": "optimal"}}, "choose two-step"),
        (TABLE, {"clusters": TABLE["group"] % 4, "options": {"weights": "two-step"}}, "too few"),
    ],
)
def test_bad_instruments_are_refused(table, declared, message):
    with pytest.raises(mpec.InputError, match=message):
        estimated(table, **declared)


def test_residuals_must_suit_the_model_and_each_other():
    model, z = regression(TABLE, outcomes=("y", "x")), TABLE[INSTRUMENTS]
    first = mpec.Instruments(model.pyomo.ey, z)
    for second, message in [
        (mpec.Instruments(model.pyomo.ex, z.rename(str)), "no residual 'ex' for a row"),
        (mpec.Instruments(model.pyomo.ex, z, clusters=TABLE["year"]), "different kinds of errors"),
        (mpec.Instruments(model.pyomo.ex[0], z), "must be an indexed Var"),
        (first, "Two residuals are named 'ey'"),
    ]:
        with pytest.raises(mpec.InputError, match=message):
            mpec.estimate(model, [first, second])


def test_singletons_do_not_count_as_clusters():
    table = TABLE.assign(group=np.where(TABLE.index < 40, TABLE.index // 20, TABLE.index))
    with pytest.raises(mpec.InputError, match="have 2 clusters"):
        estimated(table, [*INSTRUMENTS, "group"], absorb="group", clusters="group")


def test_another_target_lends_an_instrument_no_strength():
    model = regression(table := drawn(strength=0), ["x"])
    model.moments["x"] = model.pyomo.by["x"]
    source = mpec.Instruments(model.pyomo.ey, table[["z1"]], absorb="constant")
    alone = mpec.estimate(model, source).first_stage()
    both = mpec.estimate(model, [source, {"x": 0.5}], covariance={"x": 1e-4}, weights="two-step")
    assert both.first_stage().tolist() == pytest.approx(alone.tolist())


def test_only_the_parameter_that_the_effects_absorb_is_blamed():
    with pytest.raises(mpec.SolveError, match=r"do not identify by\.one: .*fixed effects absorb"):
        estimated(TABLE.assign(one=1.0), regressors=("x", "w", "one"), absorb="constant")


def test_levels_and_coordinates_are_matched_by_name():
    table = TABLE[:100].set_axis(pd.MultiIndex.from_product([range(10)] * 2, names=["a", "b"]))
    m = pyo.ConcreteModel()
    m.a, m.b, m.slope = pyo.RangeSet(0, 9), pyo.RangeSet(0, 9), pyo.Var(initialize=0)
    m.e = pyo.Expression(m.a, m.b, rule=lambda m, *k: table["y"][k] - m.slope * table["x"][k])

    def found(rows, effects, coordinates):
        source = mpec.Instruments(
            m.e, rows[["z1", *coordinates]], absorb=effects, coordinates=coordinates, cutoff_km=500
        )
        return mpec.estimate(mpec.Model(m, parameters=[m.slope]), source).parameters.to_numpy()

    due = found(table, table["year"] % 5, ["lon", "lat"])
    assert found(table.swaplevel(), table["year"] % 5, ["lon", "lat"]) == pytest.approx(due)
    assert found(table, table["year"].swaplevel() % 5, ["lat", "lon"]) == pytest.approx(due)
