"""Each caution is raised by a planted case, and by no sound case beside it."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.stats import chi2

import mpec
from mpec.audit.cautions import estimate_cautions
from mpec.audit.findings import Finding, caution, unevaluated
from tests.audit.planted import deeply, stated
from tests.audit.test_estimate import planted
from tests.estimation.models import tipping


def cautions(findings):
    return {each.name: each.detail for each in findings if each.is_caution}


def test_a_failure_outweighs_a_caution_and_a_caution_a_note():
    audit = unevaluated(Finding("a", True, "It holds."), Finding("b", None, "A remark."))
    assert (audit.rating, audit.verdict) == ("sound", "The audit passed.")
    audit = audit.adding(caution("c", "Take care."))
    assert (audit.rating, audit.passed) == ("sound with cautions", True)
    assert str(audit).endswith("caution  c: Take care.\nThe audit passed, with 1 caution.")
    assert audit.record()["cautions"] == [{"name": "c", "detail": "Take care."}]
    assert audit.adding(Finding("d", False, "It fails.")).record()["verdict"] == "not to be used"


def towns(start, ends):
    m = pyo.ConcreteModel()
    m.people = pyo.Var(list(ends), initialize={"Ash": 1.0, "Birch": 2.0, "Cove": 3.0})
    m.law = pyo.Constraint(list(ends), rule=lambda m, i: m.people[i] == ends[i])
    model = mpec.Model(m, motion=mpec.LawOfMotion(m.people, m.law, start))
    mpec.solve(model)
    return cautions(mpec.audit_solution(model).findings)


def test_a_state_far_from_its_start_is_named_with_both_figures_and_the_largest_move_first():
    found = towns({"Ash": 10, "Birch": 30, "Cove": 5}, {"Ash": 1, "Birch": 90, "Cove": 10})
    assert found["growth"].startswith(
        "people[Birch] ends at 3 times its start (90 from 30), "
        "people[Ash] ends at 0.1 times its start (1 from 10). "
    )


@pytest.mark.parametrize(
    "start",
    [
        {"Ash": 2, "Birch": 50, "Cove": 9},
        1.0,
        {"Ash": 1, "Birch": 1, "Cove": 1},
        {"Ash": -1, "Birch": 1, "Cove": 2},
    ],
    ids=["near", "a number", "uniform", "of both signs"],
)
def test_a_start_that_is_near_or_is_no_size_in_the_data_raises_nothing(start):
    assert towns(start, {"Ash": 1, "Birch": 90, "Cove": 10}) == {}


def test_with_no_start_given_a_state_starts_at_its_initial_values():
    assert "(90 from 2)" in towns(None, {"Ash": 1, "Birch": 90, "Cove": 3})["growth"]


def test_a_state_that_is_observed_is_data_however_far_from_its_start():
    m = pyo.ConcreteModel()
    m.people, m.pull = (pyo.Var(["Ash", "Birch"], initialize=1.0) for _ in range(2))
    m.law = pyo.Constraint(["Ash", "Birch"], rule=lambda m, i: m.people[i] == m.pull[i])
    motion = mpec.LawOfMotion(m.people, m.law, {"Ash": 1, "Birch": 2})
    seen = mpec.Inversion(m.pull, m.people, {"Ash": 50, "Birch": 2})
    mpec.solve(model := mpec.Model(m, motion=motion, inversions=seen))
    assert mpec.audit_solution(model).rating == "sound"


@pytest.mark.parametrize(("pull", "is_due"), [(2.0, True), (0.5, False)])
def test_another_stable_equilibrium_is_a_caution(pull, is_due):
    mpec.solve(model := tipping(start=-3, push=0.1, pull=pull))
    assert ("other equilibria" in cautions(deeply(model).findings)) == is_due


@pytest.mark.parametrize(("other", "is_due"), [(3.0, True), (-1.0, False)])
def test_with_no_law_of_motion_only_a_root_of_the_same_sign_is_a_caution(other, is_due):
    audit = deeply(stated({"x": 1.0}, lambda x: (x - 1) * (x - other) == 0))
    assert (len(audit.other_equilibria), bool(audit.cautions)) == (1, is_due)


@pytest.mark.parametrize(
    ("wage", "error", "names"), [(1.001, 0, ["percentages"]), (2, 0, []), (2, 9, ["intervals"])]
)
def test_a_logarithm_near_zero_and_an_interval_below_all_is_lost_are_cautions(wage, error, names):
    m = stated({"a": wage, "w": wage}, lambda a, w: w == a)
    covariance = pd.DataFrame([[error**2]], ["a"], ["a"]) if error else None
    outcomes = {"utility": pyo.log(m.w)}
    baseline = mpec.Baseline(mpec.Model(m, parameters=[m.a]), outcomes, covariance=covariance)
    found = baseline.run(mpec.Change(set={"a": 1.015 * wage}))
    assert [each.name for each in found.audit.cautions] == names


@pytest.mark.parametrize(("rest", "names"), [(0.99, ["percentages"]), (-0.99, [])])
def test_the_terms_of_an_elastic_outcome_are_added_up_only_if_they_may_cancel(
    rest, names, monkeypatch
):
    m = stated({"a": 1, "w": 1}, lambda a, w: w == a)
    if not names:
        monkeypatch.delattr("mpec.experiments.bases._Terms.of")
    outcomes = {"gain": pyo.exp(20 * (m.w - 1)) - rest}
    found = mpec.Baseline(mpec.Model(m, parameters=[m.a]), outcomes).run(mpec.Change(set={"a": 2}))
    assert [each.name for each in found.audit.cautions] == names


def test_another_equilibrium_that_is_unstable_is_none():
    # x = 0 has the slope 0, and x = 1 the slope 2.
    m = stated({"x": 0.0}, lambda x: x == x**2)
    audit = deeply(mpec.Model(m, motion=mpec.LawOfMotion(m.x, m.c0)))
    assert [other.values["x"] for other in audit.other_equilibria] == [pytest.approx(1)]
    assert audit.rating == "sound"


@pytest.mark.parametrize("cap", [2, 3])
@pytest.mark.parametrize("limit", ["a is at its upper", "y is at its upper", "'cap' binds"])
def test_a_limit_is_a_caution_only_if_it_holds_the_estimate_back(limit, cap):
    m = stated({"a": 1, "y": 1}, lambda a, y: y == a)
    if "cap" in limit:
        m.cap = pyo.Constraint(expr=m.y <= cap)
    else:
        m.component(limit[0]).setub(cap)
    result = mpec.estimate(mpec.Model(m, parameters=[m.a], moments={"y": m.y}), {"y": 2.2})
    found = cautions(estimate_cautions(result))
    assert limit in found["binding limit"] if cap == 2 else found == {}


def test_a_corner_and_a_normalisation_are_no_limits():
    rules = (lambda a, b, y, z: y == a / b), (lambda a, b, y, z: z == 0 * y)
    m = stated({"a": 1, "b": 1, "y": 1, "z": 0}, *rules, bounds=(0, None))
    m.level = pyo.Constraint(expr=m.a + m.b == 3)
    result = mpec.estimate(mpec.Model(m, parameters=[m.a, m.b], moments={"y": m.y}), {"y": 1.7})
    assert result.binding == ("z is at its lower bound of 0.",)
    assert cautions(estimate_cautions(result)) == {}


def test_the_constraint_of_an_optimisation_is_no_caution():
    m = stated({"x": 1}, lambda x: x >= 1, minimise=lambda x: x**2)
    assert deeply(m).binding and deeply(m).rating == "sound"


@pytest.mark.parametrize(("effect", "names"), [(1e-4, ["weak identification"]), (1.0, [])])
def test_parameters_that_the_data_hardly_tell_apart_are_named(effect, names):
    result = planted([1, 1], lambda a, b: [a + b, a + b + effect * b], [2, 2 + effect]).evaluate()
    found = cautions(estimate_cautions(result))
    assert list(found) == names
    assert all("moving a by +0.01 and b by -0.01" in detail for detail in found.values())


@pytest.mark.parametrize(
    ("effect", "error", "is_due"), [(0.01, 0.1, True), (0.01, 1e-4, False), (1, 9, False)]
)
def test_errors_that_collinearity_makes_larger_than_the_estimates_are_a_caution(
    effect, error, is_due
):
    rules = (lambda a, b, y, z: y == a + b), (lambda a, b, y, z: z == a + b + effect * b)
    m = stated({"a": 1, "b": 1, "y": 2, "z": 2}, *rules)
    model = mpec.Model(m, parameters=[m.a, m.b], moments={"y": m.y, "z": m.z})
    variances = dict.fromkeys("yz", error**2)
    result = mpec.estimate(model, {"y": 2, "z": 2 + effect}, covariance=variances)
    assert ("weak identification" in cautions(estimate_cautions(result))) == is_due


@pytest.mark.parametrize("p_value", [0.04, 0.06])
def test_the_j_test_is_a_caution_below_five_percent(p_value):
    # Two measures of one number, each with a variance of 1, give J = gap² / 2.
    gap, names = np.sqrt(2 * chi2.isf(p_value, 1)), ["one", "two"]
    m = stated({"a": 1, "y": 1}, lambda a, y: y == a)
    model = mpec.Model(m, parameters=[m.a], moments={"one": m.y, "two": m.y})
    covariance = pd.DataFrame(np.eye(2), names, names)
    result = mpec.estimate(model, {"one": 5, "two": 5 + gap}, covariance=covariance)
    found = cautions(estimate_cautions(result))
    assert "p = 0.040" in found["misfit"] if p_value < 0.05 else found == {}


def fitted(kind, data, **options):
    """The cautions on a table whose cells are predicted as 100 times a, 100 / a, 100 and 100."""
    m = stated({"a": 1, "y": 1}, lambda a, y: y == a, within=pyo.PositiveReals)
    m.cells = pyo.Expression(range(4), rule=lambda m, k: 100 * [m.y, 1 / m.y, 1, 1][k])
    table = kind(m.cells, pd.Series(data, dtype=float), **options)
    result = mpec.estimate(mpec.Model(m, parameters=[m.a]), likelihood=table)
    return cautions(estimate_cautions(result))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (mpec.Poisson, {}),
        (mpec.Gaussian, {"std": 5.0}),
        (mpec.Gaussian, {"std": 0.05, "in_logs": True}),
    ],
)
def test_a_total_that_is_far_from_the_data_s_is_given_beside_it(kind, options):
    detail = fitted(kind, [100, 100, 150, 150], **options)["total of cells"]
    assert "400" in detail and "500 in the data" in detail and "20% too low" in detail
    assert fitted(kind, [100, 100, 150, 60], **options) == {}


def test_a_total_that_is_given_or_meaningless_or_within_the_noise_raises_nothing():
    assert fitted(mpec.Multinomial, [1000, 1000, 1500, 1500]) == {}
    assert fitted(mpec.Gaussian, [100, 100, 100, -100], std=5.0) == {}
    assert fitted(mpec.Gaussian, [100, 100, 150, 150], std=50.0) == {}
