"""The moments by quadrature against those of firms drawn one by one, and what they recover."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.stats import norm

import mpec
from mpec.algebra import evaluate, lower
from mpec.models.land.data import Measurement
from mpec.models.land.economy import quartiles_of_firms, size_classes
from mpec.models.land.moments import land_model
from tests.models.land.economies import (
    CONSTANTS,
    FOUR_CLASSES,
    SECTORS,
    TRUTH,
    drawn_firms,
)

TRUE = {f"{name}.{s}": value for name, own in TRUTH.items() for s, value in own.items()}


def survey_of(count, sectors=SECTORS.index):
    measuring, shares = Measurement(CONSTANTS, 1.0, 4), SECTORS.drop(columns="spending_share")
    firms = drawn_firms(FOUR_CLASSES, count).loc[lambda table: table["sector"].isin(sectors)]
    survey = measuring.survey(measuring.with_wedges(firms, shares), shares)
    return replace(survey, economy=replace(survey.economy, classes=FOUR_CLASSES))


@pytest.fixture(scope="module")
def at_truth():
    """The model at the truth and many firms' moments, in logs and in levels."""
    survey = survey_of(400_000)
    logs, levels = (land_model(replace(survey, in_logs=x), 12, 130) for x in (True, False))
    mpec.solve(logs[0], TRUE)
    for variable in logs[0].pyomo.component_objects(pyo.Var):
        levels[0].pyomo.component(variable.name).set_values(variable.extract_values())
    return {True: logs, False: levels}


@pytest.mark.parametrize("in_logs", [True, False])
def test_the_moments_are_those_of_many_firms(at_truth, in_logs):
    model, samples = at_truth[in_logs]
    data = pd.concat([sample.targets for sample in samples])
    found = pd.Series(evaluate([model.moments[name] for name in data.index]), data.index)
    family = data.index.str.partition(".").get_level_values(0)
    sorting = family.str.contains("_share|mean_value_added|geometric_value_added")
    assert sorting.sum() == 13 * len(SECTORS) and set(data.index) == set(model.moments)
    # About four standard errors. Slopes and means of value added are the noisiest.
    noisy = family.str.contains("_on_|mean_value_added")
    assert ((found - data).abs() < np.where(noisy, 0.03, 0.005)).all(), found - data
    shares = family == "firm_share"
    assert found[shares].to_numpy() == pytest.approx(data[shares], abs=0.001)
    # Firms pick sites with low wedges, so the observed ones are not the offered ones.
    assert (data["land_spread.steel"] - TRUTH["land_spread"]["steel"]) < -0.05


def test_the_derivatives_are_those_of_finite_differences(at_truth):
    m, moments = at_truth[True][0].pyomo, at_truth[True][0].moments
    variables = list(m.component_data_objects(pyo.Var))
    constraints = list(m.component_data_objects(pyo.Constraint, active=True))
    kernel, point = lower(variables, constraints, moments).kernel, [x.value for x in variables]
    random, at = np.random.default_rng(0), kernel.at(np.array(point))
    step = 1e-6 * random.normal(size=len(point)) * np.abs(point)
    up, down = kernel.at(point + step), kernel.at(point - step)
    assert at.jacobian @ step == pytest.approx((up.values - down.values) / 2, rel=1e-5, abs=1e-12)
    weights = random.normal(size=len(at.values))
    bend = (up.jacobian - down.jacobian).T @ weights / 2
    assert at.hessian(weights) @ step == pytest.approx(bend, rel=1e-4, abs=1e-10)


def test_every_parameter_is_recovered_from_simulated_firms():
    model, samples = land_model(survey_of(10_000, ["steel"]), 12, 130)
    found = mpec.estimate(model, samples, weights="optimal")
    assert "The 26 moments count as 23." in found.notes[-1]
    table = found.parameters.assign(truth=pd.Series(TRUE))
    assert len(table) == len(TRUTH.columns)
    assert ((table["estimate"] - table["truth"]).abs() < 3.5 * table["std_error"]).all(), table
    assert table["std_error"].filter(like="agglomeration").max() < 0.03
    assert table["std_error"].filter(like="complementarity").max() < 0.1
    assert found.j_test().p_value > 0.01


def test_a_redraws_moments_are_those_of_its_firms_listed_one_by_one():
    survey = survey_of(300, ["steel"])
    (sample,) = land_model(survey, 12, 130)[1]
    found = sample.redraw(np.random.default_rng(1)).rename(lambda name: name.replace(".steel", ""))
    firms = survey.firms.iloc[np.random.default_rng(1).integers(300, size=300)]
    logs = np.log(firms.drop(columns=["sector", "quartile"]))
    sizes, wedges = logs["value_added"], logs[["capital_wedge", "output_wedge"]]
    slopes = np.linalg.lstsq(wedges - wedges.mean(), sizes)[0]
    bandwidth = np.log(survey.firms["value_added"]).std(ddof=0) / 2
    median = brentq(lambda edge: norm.cdf(edge, sizes, bandwidth).mean() - 0.5, -50, 50)
    means = (sizes - (wedges - wedges.mean()) @ slopes - median).groupby(firms["quartile"]).mean()
    assert list(np.log(found.filter(like="geometric"))) == pytest.approx(list(means), abs=1e-9)
    assert found["capital_spread"] == pytest.approx(wedges["capital_wedge"].std())


@given(st.lists(st.integers(1, 50), min_size=4, max_size=12))
def test_quartiles_of_firms_are_four_runs_of_classes_that_no_move_of_a_cut_evens_out(counts):
    classes = size_classes(100, len(counts))
    groups = quartiles_of_firms(np.repeat(classes["size"].to_numpy(), counts), classes).to_numpy()
    assert set(groups) == {1, 2, 3, 4} and (np.diff(groups) >= 0).all()
    for cut, side in product(np.flatnonzero(np.diff(groups)), (0, 1)):
        other = groups.copy()
        other[cut + side] = groups[cut + 1 - side]
        best, moved = (np.bincount(each, counts, 5)[1:].prod() for each in (groups, other))
        assert best >= moved


def test_too_few_nodes_fail_a_check_and_give_no_result():
    model, _ = land_model(survey_of(500, ["steel"]), 8, 130)
    with pytest.raises(mpec.SolveError, match="nodes"):
        mpec.solve(
            model,
            {name: TRUE[name] for name in model.parameters} | {"efficiency_spread.steel": 1.0},
        )


def test_the_classes_share_out_two_hundred_evenly_spaced_sizes():
    classes, sizes = size_classes(100, 12), np.linspace(1, 100, 200)
    nearest = np.abs(np.log(sizes[:, None] / classes["size"].to_numpy())).argmin(axis=1)
    assert list(classes["sites"]) == list(np.bincount(nearest))
    assert size_classes(1e6, 12)["sites"].min() == 1


def test_no_site_is_made_up_in_a_gap_between_listed_cities():
    classes = size_classes(32, 6, np.array([1, 2, 2, 4, 32]))
    assert list(classes.index) == [1, 2, 3, 4] and list(classes["sites"]) == [1, 2, 1, 1]
    assert list(classes["size"]) == pytest.approx([1, 2, 4, 32])
