"""Units change no inference, and a zero has slopes where it can have no elasticities."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mpec
from tests.estimation.cases import DESIGN
from tests.estimation.models import regression

TARGETS = pd.Series({"p": 3.0, "q": 0.4, "r": 0.8})


def curved(moment=1.0, unit=1.0, start=(0.8, 0.8)):
    """`p` is in the units `moment`, and `b` in `unit`."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(initialize=start[0]), pyo.Var(initialize=start[1] * unit)
    m.x = pyo.Var(initialize=np.exp(start[0] + 0.3 * start[1]))
    m.growth = pyo.Constraint(expr=m.x == pyo.exp(m.a + 0.3 * m.b / unit))
    moments = {"p": moment * m.x, "q": m.a - (m.b / unit) ** 3, "r": m.a * m.b / unit}
    return mpec.Model(m, parameters=[m.a, m.b], moments=moments)


def inference(moment, unit):
    """In plain units."""
    sizes, units = pd.Series({"p": moment, "q": 1, "r": 1}), np.array([1, unit])
    covariance = (0.01 + 0.02 * np.eye(3)) * np.outer(sizes, sizes)
    result = mpec.estimate(
        curved(moment, unit), TARGETS * sizes, covariance=covariance, weights="diagonal"
    )
    held = {"a": 0.8, "b": 0.9 * unit}
    tests = result.j_test(), result.wald_test(held), result.likelihood_ratio_test(held)
    return np.concatenate(
        [
            result.standard_errors() / units,
            result.standard_errors("expected") / units,
            [figure for test in tests for figure in (test.statistic, test.degrees_of_freedom)],
            result.profile_interval("b").loc["b", ["lower", "upper"]] / unit,
            (result.bootstrap(3, pool=mpec.Pool(1)).draws / units).to_numpy().ravel(),
            (result.sensitivity(standardised=True).T / units).to_numpy().ravel(),
            result.elasticities().to_numpy().ravel(),
        ]
    ).astype(float)


@pytest.fixture(scope="module")
def plain():
    return inference(1.0, 1.0)


@pytest.mark.parametrize(("moment", "unit"), [(1e10, 1), (1e-10, 1), (1, 1e10), (1, 1e-10)])
def test_units_change_nothing(plain, moment, unit):
    assert inference(moment, unit) == pytest.approx(plain, rel=1e-3)


@pytest.mark.parametrize("moment", [1e-10, 1e5, 1e10])
@pytest.mark.parametrize("unit", [1e-10, 1, 1e10])
def test_weights_do_not_matter_with_as_many_moments_as_parameters(moment, unit):
    a, b = 0.8, 0.7
    x, sizes = np.exp(a + 0.3 * b), np.array([moment, 1])
    # The first target is off by rounding, which its weight must not magnify.
    targets = {"p": moment * x * (1 + 1e-15), "q": a - b**3}
    model = curved(moment, unit, (a, b))
    result = mpec.Estimator(model, targets, covariance=(0.1 * sizes) ** 2).evaluate()
    response = np.linalg.inv([[x, 0.3 * x], [1, -3 * b**2]]) * [[1], [unit]]
    errors = 0.1 * np.linalg.norm(response, axis=1)
    assert result.parameters["std_error"].to_numpy() == pytest.approx(errors, rel=1e-6, abs=0)
    assert result.sensitivity().to_numpy() == pytest.approx(response / sizes, rel=1e-6, abs=0)
    assert (result.zero_targets, result.zero_estimates) == ((), ())


def test_a_profile_reaches_an_end_far_beyond_the_estimate():
    result = mpec.estimate(regression([[1.0]]), {"y.0": 1.0}, covariance={"y.0": 1e8})
    ends = result.profile_interval("slope").loc["slope.0", ["lower", "upper"]]
    assert list(ends) == pytest.approx([-1.96e4, 1.96e4], rel=1e-3)


@pytest.mark.parametrize("target", [0.0, 3e-17])
@pytest.mark.parametrize("units", [1e-10, 1, 1e10])
@pytest.mark.parametrize("others", [["p"], ["p", "r"]])
def test_a_target_of_zero_has_slopes_and_no_elasticities(target, units, others):
    model, sizes = curved(units), pd.Series({"p": units, "q": 1, "r": 1})
    targets = (TARGETS * sizes)[others].to_dict() | {"q": target}
    result = mpec.estimate(model, targets, weights=sizes[list(targets)] ** -2.0)
    a, b = result.parameters["estimate"]
    assert (result.zero_targets, result.zero_estimates) == (("q",), ())
    assert result.elasticities().loc["q"].isna().all()
    assert list(result.elasticities().loc["p"]) == pytest.approx([a, 0.3 * b])
    assert list(result.slopes().loc["q"]) == pytest.approx([1, -3 * b**2])
    assert np.isfinite(result.sensitivity()).all(axis=None)
    assert np.isnan(result.mean_gap)


def test_a_function_that_is_zero_has_no_elasticity_and_a_tiny_one_has():
    model = curved()
    result, m = mpec.estimate(model, TARGETS[["p", "q"]]), model.pyomo
    functions = {"zero": pyo.log(m.x / 3), "tiny": 1e-30 * m.b**2}
    found = result.elasticities(functions)
    assert found.loc["zero"].isna().all()
    assert list(found.loc["tiny"]) == pytest.approx([0, 2])
    assert list(result.slopes(functions).loc["zero"]) == pytest.approx([1, 0.3])


@pytest.mark.parametrize("seed", range(8))
def test_an_estimate_of_zero_is_told_from_one_in_small_units(seed):
    random = np.random.default_rng(seed)
    truth = random.normal(size=3) * (np.arange(3) != seed % 3)
    units, sizes = 10.0 ** random.integers(-4, 5, 3), 10.0 ** random.integers(-10, 11, 8)
    design = DESIGN * sizes[:, None] / units
    targets = {f"y.{n}": value for n, value in enumerate(design @ (truth * units))}
    model = regression(design)
    model.set_parameters({"slope": dict(enumerate((truth + 1e-16) * units))})
    model.pyomo.fitted.set_values(dict(enumerate(targets.values())))
    result = mpec.Estimator(model, targets, weights="relative").evaluate()
    assert (result.zero_targets, result.zero_estimates) == ((), (f"slope.{seed % 3}",))
    expected = DESIGN * np.where(truth == 0, np.nan, truth) / (DESIGN @ truth)[:, None]
    assert result.elasticities().to_numpy() == pytest.approx(expected, nan_ok=True)
    assert result.slopes().to_numpy() == pytest.approx(design, rel=1e-9, abs=0)


def test_a_lone_parameter_and_its_target_may_both_be_zero():
    m = pyo.ConcreteModel()
    m.b = pyo.Var(initialize=0.7)
    model = mpec.Model(m, parameters=[m.b], moments={"g": pyo.exp(2 * m.b) - 1})
    result = mpec.estimate(model, {"g": 0})
    assert (result.zero_targets, result.zero_estimates) == (("g",), ("b",))
    assert result.slopes().loc["g", "b"] == pytest.approx(2)


def test_relative_weights_name_a_target_that_is_zero_but_for_rounding():
    try:
        said = mpec.estimate(curved(), dict(TARGETS) | {"q": 1e-17}, weights="relative").notes[-1]
    except mpec.SolveError as error:
        said = str(error)
    assert "The target of q is zero but for rounding" in said
    values = pd.DataFrame(
        {"q": DESIGN[:, 0] - DESIGN[:, 0].mean() + 1e-16, "p": DESIGN[:, 1] / 1e20}
    )
    sample = mpec.Sample(values, ["p", "q"])
    assert sample.targets["p"] != 0
    with pytest.raises(mpec.InputError, match="The target of q is 0"):
        mpec.estimate(curved(), sample, weights="relative")


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (mpec.Poisson, {}),
        (mpec.Poisson, {"robust": False}),
        (mpec.Multinomial, {"within": pd.Series(np.arange(48) // 24)}),
        (mpec.Gaussian, {"in_logs": True, "clusters": pd.Series(np.arange(48) // 2)}),
    ],
)
def test_the_error_of_a_squared_year_does_not_depend_on_the_first_year(kind, options):
    counts = pd.Series(np.random.default_rng(0).poisson(20, 48))
    m = pyo.ConcreteModel()
    m.b = pyo.Var(range(3), initialize=0)
    has_constant = kind is not mpec.Multinomial
    model = mpec.Model(m, parameters=[m.b] if has_constant else [m.b[1], m.b[2]])
    m.b[0].fixed = not has_constant

    def estimator(first):
        years, level = first + np.arange(48.0) % 12, 0 if has_constant else first
        cells = {
            i: pyo.exp(m.b[0] + m.b[1] * (t - level) + m.b[2] * (t**2 - level**2))
            for i, t in enumerate(years)
        }
        m.add_component(f"mean{first}", pyo.Expression(range(48), initialize=cells))
        return mpec.Estimator(
            model, likelihood=kind(m.component(f"mean{first}"), counts, **options)
        )

    plain = estimator(0).estimate()
    a, b, c = (each.value for each in m.b.values())
    m.b[0].value = a - 2000 * b + 2000**2 * c if has_constant else 0
    m.b[1].value = b - 4000 * c
    found = estimator(2000).evaluate()
    assert found.standard_errors()["b.2"] == pytest.approx(plain.standard_errors()["b.2"], rel=1e-4)
