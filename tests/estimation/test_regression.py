"""`regress` against matrix algebra, statsmodels and linearmodels."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS
from scipy.optimize import linprog

import mpec


@pytest.fixture
def rows():
    random = np.random.default_rng(0)
    z, x, u, v = random.normal(size=(4, 200))
    d = z + 0.5 * u + v
    columns = {"y": 1 + 2 * d - x + u, "d": d, "x": x, "z": z, "g": np.arange(200) % 10}
    return pd.DataFrame(columns, index=np.arange(200) + 7)


def sandwich(regressors, residuals):
    bread = np.linalg.inv(regressors.T @ regressors)
    scores = regressors * residuals[:, None]
    count, terms = regressors.shape
    return bread @ scores.T @ scores @ bread * count / (count - terms)


def test_two_stages_match_their_formula(rows):
    found = mpec.regress("y ~ x | d ~ z", rows)
    ones = np.ones(len(rows))
    exogenous, terms = (np.column_stack([ones, rows["x"], rows[name]]) for name in "zd")
    first = np.linalg.lstsq(exogenous, terms)[0]
    slopes = np.linalg.lstsq(exogenous @ first, rows["y"])[0]
    errors = np.sqrt(np.diag(sandwich(exogenous @ first, rows["y"].to_numpy() - terms @ slopes)))
    table = found.table.loc[["Intercept", "x", "d"]]
    assert table["estimate"].to_numpy() == pytest.approx(slopes)
    assert table["std_error"].to_numpy() == pytest.approx(errors)
    spread = sandwich(exogenous, rows["d"].to_numpy() - exogenous @ first[:, 2])[2, 2]
    assert found.first_stage_f == pytest.approx(first[2, 2] ** 2 / spread)


def test_rows_and_terms_left_out_are_counted(rows):
    rows.loc[7, "x"], rows.loc[8, "y"], rows.loc[9, "g"] = np.nan, np.inf, 99
    found = mpec.regress("y ~ x + twice | g", rows.assign(twice=2 * rows["x"]), cluster="g")
    assert list(found.dropped.values()) == [2, 1]
    assert "twice" in found.notes[-1]
    kept = rows.loc[10:]
    within = kept - kept.groupby("g").transform("mean")
    slope = within["x"] @ within["y"] / (within["x"] @ within["x"])
    assert found["x"] == pytest.approx(slope)
    assert found.residuals.to_dict() == pytest.approx((within["y"] - slope * within["x"]).to_dict())


def test_poisson_keeps_zeros(rows):
    rows = rows.assign(y=np.arange(200) % 4, x=np.arange(200) % 2)
    found = mpec.regress("y ~ x", rows, poisson=True)
    assert (found["x"], found.observations) == (pytest.approx(np.log(2)), 200)


def test_a_table_with_no_complete_row_is_refused(rows):
    with pytest.raises(mpec.InputError, match="No row has every value"):
        mpec.regress("y ~ x", rows.assign(x=np.nan))


def test_a_regression_leaves_logging_as_it_was():
    # pyfixest sets logging up as it loads, which it does once in a process.
    script = (
        "import logging, mpec, pandas\n"
        "mpec.regress('y ~ x', pandas.DataFrame({'x': [1.0, 2, 3], 'y': [1.0, 3, 2]})).fit\n"
        "print(logging.root.handlers, logging.root.level)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "[] 30"


@pytest.fixture
def panel():
    random, n = np.random.default_rng(3), 400
    table = pd.DataFrame(random.normal(size=(n, 4)), columns=["x", "z", "q", "u"])
    table[["g", "h", "k"]] = random.integers([25, 14, 5], size=(n, 3))
    table["w"] = random.lognormal(size=n)
    table["d"] = table.eval("z + q / 2 + u + sin(g) + cos(h)") + random.normal(size=n)
    table["y"] = table.eval("d - x + u * (1 + x**2) + cos(g) + sin(h)")
    table["c"] = random.poisson(np.exp(table.eval("x / 2 + u / 3 + sin(g) / 3 + cos(h) / 3")))
    return table


def same(found, estimates, covariance):
    """For the terms that `found` has."""
    terms = found.table.index
    assert found.table["estimate"].to_dict() == pytest.approx(estimates[terms].to_dict(), rel=1e-7)
    assert found.covariance.to_numpy() == pytest.approx(
        covariance.loc[terms, terms].to_numpy(), rel=1e-6
    )


def clustered(fit, table, cluster):
    """`fit(codes)` is a covariance without G / (G − 1), or without clusters a robust one."""
    if cluster is None:
        return fit(None)
    ways = cluster.split(" + ")
    fewest, total = table[ways].nunique().min(), fit(table[ways[0]])
    if len(ways) == 2:
        total = total + fit(table[ways[1]]) - fit(table.groupby(ways).ngroup())
    return total * fewest / (fewest - 1) * (len(table) - 1) / len(table)


def dummies(effects):
    return "".join(f" + C({each})" for each in effects)


def absorbing(effects):
    return f" | {' + '.join(effects)}" if effects else ""


# statsmodels warns that it reads the weights as analytic, which is what they are.
@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("poisson", [False, True])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("effects", "cluster", "nested"),
    [("", None, 0), ("", "g", 0), ("k", "g + h", 0), ("ghk", None, 0), ("ghk", "g", 24)],
)
def test_least_squares_and_ppml_match_statsmodels_with_dummies(
    panel, poisson, weights, effects, cluster, nested
):
    formula, each = f"{'c' if poisson else 'y'} ~ x + z", panel["w"] if weights else np.ones(400)
    if poisson:
        family = sm.families.Poisson()
        model = smf.glm(formula + dummies(effects), panel, family=family, var_weights=each)
    else:
        model = smf.wls(formula + dummies(effects), panel, weights=each)

    def fit(codes):
        options = {"groups": codes, "use_correction": False}
        kind = (
            {"cov_type": "HC0"} if codes is None else {"cov_type": "cluster", "cov_kwds": options}
        )
        return model.fit(**kind, tol=1e-13).cov_params()

    expected = model.fit(tol=1e-13)
    covariance = clustered(fit, panel, cluster) * 400 / (expected.df_resid + nested)
    found = mpec.regress(
        formula + absorbing(effects), panel, cluster=cluster, weights=weights, poisson=poisson
    )
    same(found, expected.params, covariance)
    assert found.residuals.to_numpy() == pytest.approx(
        model.endog - expected.fittedvalues, abs=1e-7
    )
    assert found.r_squared == pytest.approx(getattr(expected, "rsquared", np.nan), nan_ok=True)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_p_values_and_intervals_are_those_of_statsmodels(panel, cluster):
    kind = {"cov_type": "cluster", "cov_kwds": {"groups": panel["g"]}} if cluster else {}
    expected = smf.ols("y ~ x + q", panel).fit(**{"cov_type": "HC1"} | kind, use_t=True)
    found = mpec.regress("y ~ x + q", panel, cluster=cluster).table
    assert found["p_value"].to_numpy() == pytest.approx(expected.pvalues.to_numpy())
    assert found[["low", "high"]].to_numpy() == pytest.approx(expected.conf_int().to_numpy())


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("effects", "cluster"), [("", None), ("", "g + h"), ("", "h + g"), ("k", "g"), ("hk", None)]
)
def test_both_stages_match_linearmodels(panel, weights, effects, cluster):
    def fitted(formula):
        model = IV2SLS.from_formula(formula, panel, weights=panel["w"] if weights else None)

        def fit(codes):
            kind = {} if codes is None else {"cov_type": "clustered", "clusters": codes}
            return model.fit(**kind).cov

        result = model.fit()
        return result.params, clustered(fit, panel, cluster) * 400 / result.df_resid

    formula = f"y ~ x{absorbing(effects)} | d ~ z + q"
    found = mpec.regress(formula, panel, cluster=cluster, weights=weights)
    same(found, *fitted(f"y ~ 1 + x{dummies(effects)} + [d ~ z + q]"))
    slopes, covariance = fitted(f"d ~ 1 + x{dummies(effects)} + z + q")
    own = ["z", "q"]
    wald = slopes[own] @ np.linalg.solve(covariance.loc[own, own], slopes[own])
    assert found.first_stage_f == pytest.approx(wald / 2)


@pytest.mark.parametrize("factor", [1e-10, 1e10])
@pytest.mark.parametrize(
    ("formula", "column"),
    [("y ~ x | g + h + k | d ~ z + q", column) for column in "yxdzw"]
    + [("y ~ x + z", "x"), ("c ~ x + z", "x"), ("c ~ x | g + h", "c"), ("c ~ x | g + h", "w")],
)
def test_units_change_nothing(panel, formula, column, factor):
    options = {"weights": "w", "cluster": "g", "poisson": formula[0] == "c"}
    plain = mpec.regress(formula, panel, **options)
    found = mpec.regress(formula, panel.assign(**{column: panel[column] * factor}), **options)
    table = found.table[["estimate", "std_error"]] / (factor if column == "y" else 1)
    table[table.index == column] *= factor
    assert table.to_numpy() == pytest.approx(plain.table[list(table)].to_numpy(), rel=1e-8)
    assert (found.first_stage_f, found.notes) == (pytest.approx(plain.first_stage_f), ())


@pytest.mark.parametrize("rest", ["", " | g + h", " | d ~ z"])
def test_a_trend_in_years_is_one_in_years_since_the_first(panel, rest):
    years = (panel.index % 12).astype("int16")
    for outcome in "y" if "~" in rest else "yc":
        formula = f"{outcome} ~ x + t + I(t**2) + I(t**3){rest}"
        plain, found = (
            mpec.regress(formula, panel.assign(t=t), poisson=outcome == "c").table.loc[
                ["x", "I(t ** 3)"]
            ]
            for t in (years, years + 2000)
        )
        pd.testing.assert_frame_equal(found, plain, rtol=1e-5)


def test_an_offset_is_not_taken_for_the_constant(panel):
    found = mpec.regress("y ~ x", panel.assign(x=panel["x"] + 1e10)).table.loc["x"]
    assert list(found) == pytest.approx(list(mpec.regress("y ~ x", panel).table.loc["x"]), rel=1e-4)
    many = pd.DataFrame({"y": np.arange(200_000) % 7, "x": 0.1})
    assert list(mpec.regress("y ~ x", many).table.index) == ["Intercept"]


@pytest.mark.parametrize(("factor", "kind"), [(1e-10, float), (1e10, float), (1, "float32")])
def test_what_the_effects_absorb_is_left_out_even_on_a_chain(factor, kind):
    # Each worker links two firms, on which alternating projections converge slowest.
    random, worker = np.random.default_rng(0), np.arange(1800) // 6
    table = pd.DataFrame(random.normal(size=(1800, 3)), columns=["x", "z", "u"])
    table = table.assign(worker=worker, firm=worker + table.index % 2, year=table.index % 3)
    table = table.assign(d=table["z"] + table["u"], y=table["x"] + table["u"] ** 2)
    total = factor * table.eval("sqrt(worker) + firm**2 / 700 + year")
    table["sum"], table["both"] = total.astype(kind), total + factor * table["x"]
    effects = "worker + firm + year"
    plain = mpec.regress(f"y ~ x | {effects} | d ~ z", table)
    found = mpec.regress(f"y ~ sum + x + both | {effects} | d ~ z", table)
    pd.testing.assert_frame_equal(found.table, plain.table, rtol=1e-8)
    assert found.notes == (
        "Left out sum, as collinear with the fixed effects, which absorb it.",
        "Left out both, as collinear with the other terms.",
    )
    found = mpec.regress(f"y ~ x | {effects} | d ~ sum + z", table)
    assert found.first_stage_f == pytest.approx(plain.first_stage_f)
    assert "the instrument sum" in found.notes[0]
    for formula in ("y ~ sum | {}", "y ~ x | {} | d ~ sum", "y ~ x | {} | sum ~ z"):
        with pytest.raises(mpec.InputError, match="fixed effects"):
            mpec.regress(formula.format(effects), table)


@pytest.mark.parametrize("factor", [1e-10, 1, 1e10])
@pytest.mark.parametrize("effects", ["", "gh"])
def test_separated_rows_and_terms_are_left_out(panel, effects, factor):
    closed = (panel["c"] == 0) & (panel["q"] > 0)
    panel["embargo"] = factor * closed
    panel["twin"] = factor * (panel["z"] + closed * panel["w"] + bool(effects) * panel["g"])
    plain = mpec.regress(f"c ~ x + z{absorbing(effects)}", panel[~closed], poisson=True)
    for term in ("embargo", "twin"):
        found = mpec.regress(f"c ~ x + z + {term}{absorbing(effects)}", panel, poisson=True)
        pd.testing.assert_frame_equal(found.table, plain.table, rtol=1e-7)
        assert list(found.dropped.values()) == [closed.sum()]
        assert f"Left out {term}, as separated" in found.notes[1]
    assert "follows from z, whose estimates" in found.notes[2]


def test_a_regressor_of_both_signs_among_the_zeros_is_not_separated(panel):
    panel["rare"] = (panel["c"] == 0) * (panel["q"] + 1)
    expected = smf.poisson("c ~ x + rare", panel).fit(disp=False, tol=1e-12)
    found = mpec.regress("c ~ x + rare", panel, poisson=True)
    assert found.table["estimate"].to_dict() == pytest.approx(expected.params.to_dict())


def rows_with_an_estimate(table, effects):
    """By one linear program on all the dummies, and then without the rows that are alone."""
    columns = [table[["x", "a", "b"]], *(pd.get_dummies(table[each]) for each in effects)]
    design = np.column_stack([np.ones(len(table)), *columns]).astype(float)
    zero = (table["y"] == 0).to_numpy()
    count, terms = zero.sum(), design.shape[1]
    best = linprog(
        np.r_[np.zeros(terms), -np.ones(count)],
        np.c_[-design[zero], np.eye(count)],
        np.zeros(count),
        np.c_[design[~zero], np.zeros((len(table) - count, count))],
        np.zeros(len(table) - count),
        [(None, None)] * terms + [(0, 1)] * count,
    )
    table = table.drop(table.index[zero][best.x[terms:] > 0.5])
    for each in effects * 20:
        table = table[table.duplicated(each, keep=False)]
    return list(table.index)


def sparse_counts(seed):
    random, n = np.random.default_rng(seed), 90
    table = pd.DataFrame(random.integers([12, 12, 4], size=(n, 3)), columns=list("ghk"))
    table[["a", "b"]] = random.choice([-1, 0, 1, 2], (n, 2), p=[0.01, 0.94, 0.04, 0.01])
    near = (table["g"] // 4 == table["h"] // 4) | (random.random(n) < 0.1)
    table["h"] = table["h"].where(near, table["g"])
    within = table["g"] // 4 == table["h"] // 4
    return table.assign(x=random.normal(size=n), y=random.poisson(1.2 * within))


@pytest.mark.parametrize("seed", range(24))
def test_separation_is_that_of_a_linear_program_on_dummies(seed):
    table, effects = sparse_counts(seed), "ghk"[: seed % 4]
    found = mpec.regress(f"y ~ x + a + b{absorbing(effects)}", table, poisson=True)
    assert list(found.residuals.index) == rows_with_an_estimate(table, effects)
    scores = found.residuals @ table.loc[found.residuals.index, ["x", "a", "b"]]
    assert list(scores) == pytest.approx([0, 0, 0], abs=1e-8)


@pytest.mark.parametrize(
    "name", ["log.gdp", "GDP (US$) | a+b ~ c^2", "收入", "µ", "आय", "yield", "log", "2020", "it's"]
)
def test_a_column_may_have_any_name_in_any_role(panel, name):
    formula = "y ~ x + log(w) + x:w | g^k | d ~ z"
    plain = mpec.regress(formula, panel, cluster="g + h", weights="w")
    is_word = not set(name) & set(" '0")
    for column in "ywgdz":
        written = name if is_word and column in "wg" else f"`{name}`"
        found = mpec.regress(
            " ".join(formula.replace(column, written).replace(f"lo{written}(", "log(").split()),
            panel.rename(columns={column: name}),
            cluster="g + h".replace(column, written),
            weights=name if column == "w" else "w",
        )
        assert found.table.to_numpy() == pytest.approx(plain.table.to_numpy())
        assert {"w": f"log({name})", "d": name}.get(column, "x") in found.table.index


def test_a_column_that_shares_a_functions_name_drops_no_rows(panel):
    assert mpec.regress("y ~ log(w) + C(k)", panel.assign(log=np.nan, C=np.nan)).observations == 400


def test_any_type_of_number_is_read(panel):
    panel["b"] = panel["q"] > 0
    odd = (
        panel.convert_dtypes().astype({"x": object, "g": "category", "h": str}).set_axis([0] * 400)
    )
    options = {"cluster": "h", "weights": "w"}
    plain, found = (mpec.regress("c ~ x + z + b | g", each, **options) for each in (panel, odd))
    pd.testing.assert_frame_equal(found.table, plain.table)


@pytest.mark.parametrize("formula", ["y ~ x | g + h | d ~ z", "c ~ x | g"])
def test_a_row_without_weight_drops_out(panel, formula):
    options = {"weights": "w", "cluster": "g", "poisson": formula[0] == "c"}
    kept = (panel["g"] > 2) & (panel["q"] < 1)
    found = mpec.regress(formula, panel.assign(w=panel["w"] * kept), **options)
    pd.testing.assert_frame_equal(found.table, mpec.regress(formula, panel[kept], **options).table)
    assert found.dropped == {"its weight is zero": (~kept).sum()}


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ xx", {}, "no column 'xx'"),
        ("y ~ x | gg", {}, "no column 'gg'"),
        ("y ~ my x", {}, "Write `my x` in backticks"),
        ("y ~ x-y2", {}, "Write `x-y2` in backticks"),
        ("y ~ twice", {}, "two columns named 'twice'"),
        ("y = x", {}, "cannot be read"),
        ("y ~ x |", {}, "cannot be read"),
        ("y ~ x | g | h", {}, "cannot be read"),
        ("y ~ (x", {}, "cannot be evaluated"),
        ("y ~ x | g +", {}, "cannot be read"),
        ("y ~ root(x)", {}, "cannot be evaluated"),
        ("y ~ .", {}, "Name each"),
        (None, {}, "not text"),
        *[(f"y ~ x | {g}", {}, r"g\^h .* g \+ h") for g in ("g*h", "g:h", "g/h", "(g + h)^k")],
        ("y - d ~ x", {}, r"Write I\(y - d\)"),
        ("y^2 ~ x", {}, r"Write I\(y\*\*2\)"),
        ("y ~ 1 | (d - x) ~ z", {}, "not arithmetic"),
        ("y + d ~ x", {}, "more than one outcome"),
        ("y ~ 1 | d + c ~ z + q", {}, "more than one endogenous"),
        ("y ~ d | d ~ z", {}, "both endogenous and exogenous"),
        ("y ~ z | d ~ z", {}, "no instrument for d"),
        ("y ~ 1 | g", {}, "no regressor"),
        ("label ~ x", {}, "not a column of numbers"),
        ("y ~ text", {}, "numbers as text"),
        ("y ~ date", {}, "holds times"),
        ("y ~ I(x * 1j)", {}, "no number"),
        ("y ~ log(-w)", {}, "no row defines"),
        ("y ~ x | x", {}, "every row is left out"),
        ("y ~ C(x)", {}, "no residual"),
        ("y ~ x", {"poisson": True}, "negative"),
        ("c ~ 1 | d ~ z", {"poisson": True}, "PPML cannot use"),
        ("y ~ x", {"cluster": "gg"}, "no column 'gg' for the regression's clusters"),
        ("y ~ x", {"cluster": "label"}, "one cluster"),
        ("y ~ x", {"cluster": "g + h + k"}, "one or two"),
        ("y ~ x", {"cluster": np.arange(400)}, "give the column's name"),
        ("y ~ x", {"weights": "x"}, "negative or no number"),
        ("y ~ x", {"weights": "label"}, "negative or no number"),
        ("y ~ x", {"weights": "zero"}, "all zero"),
        ("y ~ x", {"table": {"y": [1]}}, "Give a pandas DataFrame"),
    ],
)
def test_bad_input_is_refused_with_its_cause(panel, formula, options, message):
    more = {"my x": 1, "x-y2": 1, "label": "a", "zero": 0, "text": panel["x"].round(1).astype(str)}
    table = panel.assign(**more, date=pd.Timestamp(2000, 1, 1))
    table = pd.concat([table, *[panel["x"].rename("twice")] * 2], axis=1)
    with pytest.raises(mpec.InputError, match=message):
        mpec.regress(formula, **{"table": table} | options)


def test_an_exact_fit_and_a_missing_error_are_explained(panel):
    assert "fitted exactly" in mpec.regress("I(g + 2 * h) ~ x | g + h", panel).notes[0]
    found = mpec.regress("y ~ 1 | d ~ z + q + x", panel.assign(k=panel["k"] % 2), cluster="k")
    assert np.isnan(found.first_stage_f)
    assert "too few clusters" in found.notes[0]
    # The residuals cancel within each row and column of the board, and not within its squares.
    board = pd.DataFrame({"g": np.arange(16) // 4, "h": np.arange(16) % 4})
    found = mpec.regress("I((g + h) % 2) ~ 1", board, cluster="g + h")
    assert found.table["std_error"].isna().all()
    assert "two-way variance is negative" in found.notes[0]


def test_pyfixest_is_offered_only_where_it_agrees(panel):
    found = pickle.loads(pickle.dumps(mpec.regress("y ~ x + z | g^k", panel, cluster="h")))
    assert found.fit.se().to_dict() == pytest.approx(found.table["std_error"].to_dict())
    with pytest.raises(mpec.InputError, match="other estimates"):
        _ = mpec.regress("y ~ x + z", panel.assign(x=panel["x"] / 1e10)).fit


def test_no_digit_depends_on_the_hash_seed(panel, tmp_path):
    panel.astype({"g": str, "h": str}).to_pickle(tmp_path / "panel")
    script = (
        "import mpec, pandas, sys\n"
        "for formula in ('y ~ x | g+h+k | d ~ z + q', 'c ~ x | g+h+k'):\n"
        "    table = pandas.read_pickle(sys.argv[1])\n"
        "    fit = mpec.regress(formula, table, cluster='g', poisson=formula < 'y')\n"
        "    print(fit.table.to_numpy().tolist(), fit.first_stage_f, fit.residuals.tolist())"
    )
    printed = {
        subprocess.check_output(
            [sys.executable, "-c", script, tmp_path / "panel"],
            env=os.environ | {"PYTHONHASHSEED": seed},
        )
        for seed in "123"
    }
    assert len(printed) == 1


@pytest.mark.parametrize(
    "term", ["I(a**2)", "a:b", "log(a*b)", "np.square(a)", "a.mul(b)", "i(k, a):b", "center(a*b)"]
)
def test_large_integers_do_not_overflow(panel, term):
    floats = panel.assign(a=(1e10 * panel["w"]).round(), b=(1e10 * np.exp(panel["z"])).round())
    whole = floats.astype({"a": "int64", "b": "int64"})
    due, found = (mpec.regress(f"y ~ {term}", each).table for each in (floats, whole))
    pd.testing.assert_frame_equal(found, due, atol=0)


def test_integers_stay_whole_as_labels(panel):
    table = panel.assign(year=2000 + panel["k"], id=2**60 + panel["g"])
    for term, name in [
        ("C(year)", "C(year)[T.2001]"),
        ("i(year, x)", "year::2001:x"),
        ("C(year // 2 * 2)", "C(year // 2 * 2)[T.2002]"),
        ("C(id)", f"C(id)[T.{2**60 + 1}]"),
    ]:
        assert name in mpec.regress(f"y ~ {term} + I(year * z)", table).table.index
    due = mpec.regress("y ~ x | g", table, cluster="g").table
    for effect in ("id", "I(id + 1)", "id // 1"):
        found = mpec.regress(f"y ~ x | {effect}", table, cluster="id").table
        pd.testing.assert_frame_equal(found, due)


@pytest.mark.parametrize("term", ["I(g^2)", "{g ^ 2}", "C(g^h)", "g^2", "x**2", "log(w) ^ 2"])
def test_a_power_that_a_formula_would_misread_is_refused(panel, term):
    with pytest.raises(mpec.InputError, match=r"not a power.*\*\*"):
        mpec.regress(f"y ~ z + {term}", panel)


@pytest.mark.parametrize("sign", "+-^")
def test_flags_add_up_as_numbers(panel, sign):
    panel["a"], panel["b"] = panel["x"] > 0, panel["z"] > 0
    panel["both"] = eval(f"a {sign} b", {name: panel[name].astype(int) for name in "ab"})
    found, expected = (mpec.regress(f"y ~ {term}", panel) for term in (f"I(a {sign} b)", "both"))
    np.testing.assert_allclose(found.table, expected.table)
