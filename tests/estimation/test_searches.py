"""Many starts, the nested estimator, and searches that resume."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mpec
from mpec.estimation.search import Search
from tests.equilibrium.examples import migration_over_time
from tests.estimation import towns
from tests.estimation.models import market, prices, tipping


@pytest.fixture
def here():
    with mpec.Pool(1) as pool:
        yield pool


def two_valleys():
    m = pyo.ConcreteModel()
    m.root = pyo.Var(initialize=-1.5)
    m.square = pyo.Var(initialize=1)
    m.squaring = pyo.Constraint(expr=m.square == m.root**2)
    return mpec.Model(m, parameters=[m.root], moments={"square": m.square, "root": m.root})


def test_many_starts_list_each_optimum_and_load_the_best(here):
    model = two_valleys()
    estimator = mpec.Estimator(model, {"square": 4, "root": 1})
    optima = estimator.multistart(8, spread=4, pool=here)
    # Where the slope of (x² − 4)² + (x − 1)² is zero.
    low, _, high = np.sort(np.roots([4, 0, -14, -2]))
    assert optima.table["root"].tolist() == pytest.approx([high, low])
    assert (
        optima.table["starts"].tolist() == optima.starts["optimum"].value_counts()[[1, 2]].tolist()
    )
    assert optima.starts.loc[1, ["root", "optimum"]].tolist() == [-1.5, 2]
    assert model.pyomo.root.value == optima.best["root"] == pytest.approx(high)


def test_optima_that_fit_equally_well_are_reported(here):
    optima = mpec.Estimator(two_valleys(), {"square": 4}).multistart(8, spread=4, pool=here)
    assert "2 distinct optima fit equally well" in optima.best.notes[-1]


def test_starts_of_ones_own_take_the_rest_from_the_estimators_start(here):
    estimator = mpec.Estimator(two_valleys(), {"square": 4, "root": 1}, start={"root": -3})
    estimator.estimate()
    optima = estimator.multistart([{"root": 5}, {}], pool=here)
    assert optima.starts[["root", "optimum"]].to_numpy().tolist() == [[5, 1], [-3, 2]]
    for starts, message in [([], "at least 1"), ([5], "by parameter name"), ([{"x": 1}], "'x'")]:
        with pytest.raises(mpec.InputError, match=message):
            estimator.multistart(starts, pool=here)


def test_a_closer_fit_at_no_finite_value_is_reported(here):
    model = two_valleys()
    x, square = model.pyomo.root, model.pyomo.square
    # The fit has a local optimum near 0.1, and tends to 0.1² + 0.5² as x falls.
    moments = {"hump": (1 + square) / (1 + square**2 / 16), "odd": 5 * x / (1 + square)}
    model = mpec.Model(model.pyomo, parameters=[x], moments=moments)
    estimator = mpec.Estimator(model, {"hump": -0.1, "odd": 0.5})
    assert estimator.multistart([{"root": 0.1}], pool=here).warnings == ()
    optima = estimator.multistart([{"root": 0.1}, {"root": -9}], pool=here)
    assert "a closer fit, of 0.26 against 1.2" in optima.warnings[0] == optima.best.notes[-1]


def test_many_starts_with_two_steps_end_at_the_two_step_estimate(here):
    targets = towns.moments(towns.TRUTH) * np.linspace(0.95, 1.05, 7)
    options = {"covariance": lambda first: first.moments["model"] ** 2, "weights": "two-step"}
    single = mpec.estimate(towns.model(), targets, **options)
    optima = mpec.Estimator(towns.model(), targets, **options).multistart(3, pool=here)
    pd.testing.assert_frame_equal(optima.best.parameters, single.parameters, rtol=1e-5)
    assert optima.table["objective"].tolist() == pytest.approx([single.objective])


def test_if_no_start_converges_there_is_no_estimate(here):
    estimator = mpec.Estimator(market(), prices(20, 3), max_steps=0)
    with pytest.raises(mpec.SolveError, match="None of the 3 starts converged"):
        estimator.multistart(3, pool=here)


def test_an_estimator_refuses_a_model_whose_data_have_changed():
    model = market()
    estimator = mpec.Estimator(model, prices(2, 1), fixed=["elasticity"])
    model.pyomo.elasticity = 2
    with pytest.raises(mpec.ModelError, match="elasticity changed"):
        estimator.estimate()


def test_an_estimator_runs_again_at_the_values_that_it_was_told_to_fix():
    model = market()
    estimator = mpec.Estimator(model, prices(2, 1.4), fixed={"elasticity": 1.4})
    assert model.pyomo.elasticity.value == 1
    for _ in range(2):
        assert estimator.estimate()["size"] == pytest.approx(2)
        assert model.pyomo.elasticity.value == 1.4


def moves():
    return mpec.Multinomial(towns.moves, towns.draw_moves(0), within="origin")


PROBLEMS = {
    "moments": lambda **how: mpec.estimate(towns.model(), towns.moments(towns.TRUTH) * 1.02, **how),
    "likelihood": lambda **how: mpec.estimate(towns.model(), likelihood=moves(), **how),
    "bound": lambda **how: mpec.estimate(
        market(), prices(2, 1.4), bounds={"elasticity": (0, 1.2)}, **how
    ),
    "stability": lambda **how: mpec.estimate(
        tipping(-3, push=0), {"x": -0.3}, stability_margin=0.6, **how
    ),
}


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_nested_estimator_agrees(problem):
    result, nested = PROBLEMS[problem](), PROBLEMS[problem](method="nested")
    pd.testing.assert_frame_equal(nested.parameters, result.parameters, rtol=1e-4)
    assert nested.binding == result.binding
    assert result.cross_check().agrees


def test_the_cross_check_reports_another_optimum(here):
    estimator = mpec.Estimator(two_valleys(), {"square": 4, "root": 1})
    check = estimator.multistart(8, spread=4, pool=here).best.cross_check()
    assert not check.agrees
    assert "another optimum" in check.message
    assert check.table["nested"].iloc[0] < 0 < check.table["mpec"].iloc[0]


def test_an_interrupted_search_goes_on_from_its_last_step(tmp_path, monkeypatch):
    whole, record, steps = PROBLEMS["likelihood"](), Search._record, []

    def interrupted_once(search, iterate):
        steps.append(search.steps)
        if len(steps) == 3:
            raise KeyboardInterrupt
        return record(search, iterate)

    monkeypatch.setattr(Search, "_record", interrupted_once)
    with pytest.raises(mpec.SolveError) as caught:
        PROBLEMS["likelihood"](checkpoint=tmp_path)
    assert caught.value.result.status == "interrupted"
    resumed = PROBLEMS["likelihood"](checkpoint=tmp_path)
    assert steps[:4] == [0, 1, 2, 2]
    pd.testing.assert_frame_equal(resumed.parameters, whole.parameters, rtol=1e-7)
    before = len(steps)
    other = PROBLEMS["moments"](checkpoint=tmp_path)
    assert steps[before] == 0
    assert other.objective != whole.objective


def test_the_steps_do_not_grow_with_the_number_of_unknowns():
    steps = []
    for years in (3, 30):
        model = migration_over_time(lambda a, b: a == b, years=years)
        people = mpec.solve(model)["people"]
        targets = {f"people.3,{i}": people[3, i] for i in range(6)}
        result = mpec.estimate(model, targets, start={"theta": 2.5, "moving": 7})
        assert result.parameters["estimate"].tolist() == pytest.approx([5, 4], rel=1e-6)
        steps.append(result.steps)
    assert max(steps) < 30
