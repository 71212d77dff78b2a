"""Each kind of standard error against statsmodels, linearmodels or its formula."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import statsmodels.api as sm
from linearmodels.iv import IVGMM
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.stats._delta_method import NonlinearDeltaCov
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import mpec
from tests.estimation.cases import COVARIANCE, DESIGN, linear

RANDOM, N = np.random.default_rng(5), 60
X = np.column_stack([np.ones(N), RANDOM.normal(size=(N, 2))])
GROUPS, STD = pd.Series(np.arange(N) // 5), pd.Series(RANDOM.uniform(0.5, 2, N))
COUNTS = pd.Series(RANDOM.poisson(np.exp(X @ [1.2, 0.4, -0.3] + RANDOM.normal(0, 0.3, N))))
OUTCOME = pd.Series(X @ [6, 0.4, -0.3] + RANDOM.normal(size=N) * STD)
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS, "use_correction": False}}


def fitted(kind, observed, link=pyo.exp, design=X, **options):
    m = pyo.ConcreteModel()
    m.b = pyo.Var(range(design.shape[1]), initialize=0.1)
    m.mean = pyo.Expression(
        range(len(design)), rule=lambda m, i: link(sum(x * m.b[k] for k, x in enumerate(design[i])))
    )
    model = mpec.Model(m, parameters=[m.b])
    return mpec.estimate(model, likelihood=kind(m.mean, observed, **options))


def check(result, **covariances):
    for kind, covariance in covariances.items():
        expected = np.sqrt(np.diag(covariance))
        assert result.standard_errors(kind).to_numpy() == pytest.approx(expected, rel=1e-5), kind


def outer_product(scores):
    return np.linalg.inv(np.transpose(scores) @ scores)


def test_poisson_errors_are_those_of_statsmodels():
    model = sm.Poisson(COUNTS, X)
    plain = model.fit(disp=False, tol=1e-12)
    classic, means = plain.cov_params(), plain.predict()
    scores = outer_product(model.score_obs(plain.params))
    result = fitted(mpec.Poisson, COUNTS, robust=False)
    check(result, sandwich=classic, expected=classic, hessian=classic, outer_product=scores)

    working = sm.WLS(X @ plain.params + COUNTS / means - 1, X, means)
    robust = working.fit(cov_type="HC2").cov_params()
    result = fitted(mpec.Poisson, COUNTS, dispersion=3.0)
    check(result, sandwich=robust, expected=robust, hessian=3 * classic)
    with pytest.raises(mpec.InputError, match="does not hold for a robust table"):
        result.standard_errors("outer_product")
    clustered = model.fit(disp=False, tol=1e-12, **CLUSTERED).cov_params()
    check(fitted(mpec.Poisson, COUNTS, clusters=GROUPS), sandwich=clustered * 12 / 11)


@pytest.mark.filterwarnings("ignore:The Sqrt link")
def test_the_exact_and_expected_hessians_differ_as_in_statsmodels():
    model = sm.GLM(COUNTS, X, sm.families.Poisson(sm.families.links.Sqrt()))
    at = model.fit(tol=1e-13).params.to_numpy()
    exact, expected = (np.linalg.inv(-model.hessian(at, observed=o)) for o in (True, False))
    check(
        fitted(mpec.Poisson, COUNTS, lambda index: (2 + index) ** 2, robust=False),
        hessian=exact,
        expected=expected,
        sandwich=exact @ np.linalg.inv(expected) @ exact,
        outer_product=outer_product(model.score_obs(at)),
    )


def test_a_total_of_cells_is_one_observation():
    totals = COUNTS.groupby(np.arange(N) // 2).sum()
    result = fitted(mpec.Poisson, totals, aggregate=pd.Series(np.arange(N) // 2), robust=False)

    def logs(slopes):
        means = np.exp(X @ slopes).reshape(-1, 2).sum(axis=1)
        return totals.to_numpy() * np.log(means) - means

    at = result.parameters["estimate"].to_numpy()
    hessian = np.linalg.inv(-approx_hess(at, lambda slopes: logs(slopes).sum()))
    check(
        result,
        hessian=hessian,
        outer_product=outer_product(approx_fprime(at, logs, 1e-6, centered=True)),
    )


@pytest.mark.parametrize("in_logs", [False, True])
def test_gaussian_errors_are_those_of_statsmodels(in_logs):
    def gaussian(**options):
        observed, link = (np.exp(OUTCOME), pyo.exp) if in_logs else (OUTCOME, lambda index: index)
        return fitted(mpec.Gaussian, observed, link, in_logs=in_logs, **options)

    weighted, plain = sm.WLS(OUTCOME, X, STD**-2), sm.OLS(OUTCOME, X).fit()
    known = weighted.fit(cov_type="fixed scale")
    classic = known.cov_params()
    scores = outer_product(X * (known.resid / STD**2).to_numpy()[:, None])
    check(gaussian(std=STD), sandwich=classic, hessian=classic, outer_product=scores)
    check(gaussian(std=STD, robust=True), sandwich=weighted.fit(cov_type="HC2").cov_params())
    clustered = weighted.fit(**CLUSTERED).cov_params() * 12 / 11
    check(gaussian(std=STD, clusters=GROUPS), sandwich=clustered, expected=clustered)
    scores = sm.GLM(OUTCOME, X).score_obs(plain.params, scale=plain.ssr / N)
    check(
        gaussian(),
        sandwich=plain.cov_params(),
        hessian=plain.cov_params() * (N - 3) / N,
        outer_product=outer_product(scores),
    )


def test_multinomial_errors_are_those_of_a_conditional_logit_of_people():
    chosen = np.repeat(np.arange(N), COUNTS)
    offered = (chosen // 5 * 5)[:, None] + np.arange(5)
    people = np.arange(len(chosen))
    model = ConditionalLogit(
        (offered == chosen[:, None]).ravel() * 1, X[offered.ravel(), 1:], groups=people.repeat(5)
    )
    result = fitted(mpec.Multinomial, COUNTS, design=X[:, 1:], within=GROUPS)
    at = result.parameters["estimate"].to_numpy()
    scores = np.array([model.score_grp(person, at) for person in people])
    assert scores.sum(axis=0) == pytest.approx([0, 0], abs=1e-6)
    bread = np.linalg.inv(-model.hessian(at))
    sandwich = bread @ scores.T @ scores @ bread
    check(result, hessian=bread, outer_product=outer_product(scores), sandwich=sandwich)


@pytest.mark.parametrize("clusters", [GROUPS, pd.Series(np.arange(N) % 12)])
def test_a_clustered_multinomial_is_poisson_with_an_effect_for_each_group(clusters):
    model = sm.Poisson(COUNTS, np.column_stack([X[:, 1:], np.eye(12)[GROUPS]]))
    options = {"groups": clusters, "use_correction": False}
    expected = model.fit(disp=False, tol=1e-12, cov_type="cluster", cov_kwds=options).cov_params()
    result = fitted(mpec.Multinomial, COUNTS, design=X[:, 1:], within=GROUPS, clusters=clusters)
    check(result, sandwich=expected.iloc[:2, :2] * 12 / 11)


def test_scores_that_vanish_give_no_outer_product():
    own = np.column_stack([X, np.arange(N) == COUNTS.argmax()])
    with pytest.raises(mpec.InputError, match="scores are zero in some direction"):
        fitted(mpec.Poisson, COUNTS, design=own, robust=False).standard_errors("outer_product")


def test_a_cluster_for_each_cell_gets_a_caution():
    assert "cluster of its own" in fitted(mpec.Poisson, COUNTS, clusters=0).notes[0]


def test_flows_in_tiny_units_are_not_taken_for_counts():
    assert not mpec.Poisson(None, COUNTS * 1e-10, robust=False).are_whole


def test_every_kind_is_the_same_for_optimally_weighted_linear_moments():
    efficient = np.linalg.inv(DESIGN.T @ np.linalg.solve(COVARIANCE, DESIGN))
    kinds = ("sandwich", "expected", "hessian", "outer_product")
    check(linear(weights="optimal"), **dict.fromkeys(kinds, efficient))
    for kind in kinds[2:]:
        with pytest.raises(mpec.InputError, match="only with optimal weights"):
            linear(weights="diagonal").standard_errors(kind)


@pytest.mark.parametrize("weights", ["identity", "relative", "matrix", "two-step"])
def test_moment_conditions_match_the_gmm_of_linearmodels(weights):
    instruments = np.column_stack([X[:, :2], X[:, 2] + STD, X[:, 2] ** 3, STD])
    names, slopes = [f"z.{n}" for n in range(5)], instruments.T @ X / N
    targets = pd.Series(instruments.T @ OUTCOME / N, names)
    m = pyo.ConcreteModel()
    m.b = pyo.Var(range(3), initialize=0)
    m.z = pyo.Expression(range(5), rule=lambda m, n: sum(slopes[n, k] * m.b[k] for k in m.b))

    def covariance(estimate):
        residuals = OUTCOME.to_numpy() - X @ estimate.parameters["estimate"].to_numpy()
        return instruments.T * residuals**2 @ instruments / N**2

    given = {"relative": np.diag(targets**-2), "matrix": np.linalg.inv(instruments.T @ instruments)}
    result = mpec.estimate(
        mpec.Model(m, parameters=[m.b], moments={"z": m.z}),
        targets,
        covariance=covariance,
        weights=given["matrix"] if weights == "matrix" else weights,
    )
    expected = IVGMM(OUTCOME, X[:, :2], X[:, 2], instruments[:, 2:]).fit(
        iter_limit=2 if weights == "two-step" else 1, initial_weight=given.get(weights, np.eye(5))
    )
    assert list(result.parameters["estimate"]) == pytest.approx(list(expected.params))
    if weights == "two-step":
        # linearmodels takes the covariance again, and mpec keeps the one that it weighted by.
        check(
            result,
            sandwich=np.linalg.inv(slopes.T @ expected.weight_matrix.to_numpy() @ slopes) / N,
        )
        assert result.j_test().statistic == pytest.approx(expected.j_stat.stat)
    else:
        check(result, sandwich=expected.cov, expected=expected.cov)


def test_the_delta_method_and_the_tests_are_those_of_statsmodels():
    result = fitted(mpec.Poisson, COUNTS, robust=False)
    expected, b = sm.Poisson(COUNTS, X).fit(disp=False), result.local.system.model.pyomo.b
    delta = NonlinearDeltaCov(
        lambda b: np.exp(b[:1]) * b[1] / b[2],
        *(np.array(x) for x in (expected.params, expected.cov_params())),
    )
    found = result.interval({"f": pyo.exp(b[0]) * b[1] / b[2]}, 0.9)
    assert found[["lower", "upper"]].to_numpy() == pytest.approx(delta.conf_int(0.1))
    wald = expected.wald_test("x1 = 0, x2 = 0", scalar=True).statistic
    assert result.wald_test({"b.1": 0, "b.2": 0}).statistic == pytest.approx(wald)
    ratio = result.likelihood_ratio_test({"b.1": 0, "b.2": 0})
    assert ratio.statistic == pytest.approx(expected.llr)


@pytest.mark.parametrize("clusters", [None, "village"])
@pytest.mark.parametrize("column", [None, "weights", "counts"])
def test_the_covariance_of_means_is_that_of_a_stacked_regression(clusters, column):
    people = pd.DataFrame({"a": OUTCOME, "b": X[:, 1], "village": GROUPS, "w": COUNTS + 1})
    options = {column: "w"} if column else {}
    found = mpec.Sample(people, ["a", "b"], clusters=clusters, **options).covariance()
    if column == "counts":
        people = people.loc[people.index.repeat(people["w"])].reset_index()
    units = np.tile(people["village"] if clusters else people.index, 2)
    weights = np.tile(people["w"], 2) if column == "weights" else 1.0
    model = sm.WLS(np.r_[people["a"], people["b"]], np.eye(2).repeat(len(people), axis=0), weights)
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": units, "use_correction": False})
    count = len(set(units))
    assert found.to_numpy() == pytest.approx(expected.cov_params() * count / (count - 1))
