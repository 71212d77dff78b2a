"""Fundamentals that are backed out, against the closed forms of a logit over towns.

With share ∝ amenity × share^spillover, the law of motion's largest eigenvalue is the spillover,
amenities are share^(1 − spillover), and shares are amenity^(1 / (1 − spillover)), each up to scale.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.mpec import Complementarity, complements

import mpec

SHARES = pd.Series({"a": 0.5, "b": 0.3, "c": 0.2})


def towns(spillover=0.5, shares=SHARES, amenity=None):
    m = pyo.ConcreteModel()
    m.towns = pyo.Set(initialize=list(shares.index))
    m.spillover = pyo.Var(initialize=spillover)
    m.amenity = (amenity or pyo.Var)(m.towns, within=pyo.PositiveReals, initialize=1)
    m.share = pyo.Var(m.towns, within=pyo.PositiveReals, initialize=1 / len(shares))
    appeal = {i: m.amenity[i] * m.share[i] ** m.spillover for i in m.towns}
    m.implied = pyo.Expression(m.towns, rule=lambda m, i: appeal[i] / sum(appeal.values()))
    m.choice = pyo.Constraint(m.towns, rule=lambda m, i: m.share[i] == m.implied[i])
    return m


def declared(m, *inversions, moves=True, **more):
    inversions = inversions or [
        mpec.Inversion(m.amenity, m.share, SHARES, normalisation="geometric mean")
    ]
    motion = mpec.LawOfMotion(m.share, m.choice) if moves else None
    return mpec.Model(m, parameters=[m.spillover], motion=motion, inversions=inversions, **more)


def amenities(spillover, shares=SHARES):
    logs = (1 - spillover) * np.log(shares)
    return np.exp(logs - logs.mean())


def shares_at(amenity, spillover):
    return (appeal := amenity ** (1 / (1 - spillover))) / appeal.sum()


def finding(audit, name):
    return next(each for each in audit.findings if each.name == name)


def by_hand(m, left):
    m.fit = pyo.Constraint(
        m.towns, rule=lambda m, i: m.amenity[i] == 1 if i == "a" else left[i] == SHARES[i]
    )
    for i in m.towns:
        m.share[i].value = SHARES[i]
    return mpec.Model(m, parameters=[m.spillover], motion=mpec.LawOfMotion(m.share, m.choice))


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.floats(0.01, 1), min_size=2, max_size=6), st.floats(0.05, 0.9))
def test_the_fundamentals_make_the_data_an_equilibrium(sizes, spillover):
    shares = pd.Series(sizes) / sum(sizes)
    m = towns(spillover, shares)
    inversion = mpec.Inversion(m.amenity, m.share, shares, normalisation="geometric mean")
    solution = mpec.solve(declared(m, inversion))
    assert np.allclose(solution["amenity"], amenities(spillover, shares))
    assert solution.stability.eigenvalue == pytest.approx(spillover)


def mutable(*sets, **options):
    return pyo.Param(*sets, mutable=True, **options)


def all_fixed(m):
    m.amenity.fix(2)
    return mpec.Inversion(m.amenity, m.share, SHARES, normalisation="geometric mean")


def one_fixed(m):
    m.amenity["c"].fix(1)
    return mpec.Inversion(m.amenity, m.share, SHARES.to_dict())


def own_normalisation(m):
    m.level = pyo.Constraint(expr=sum(m.amenity.values()) == 7)
    return mpec.Inversion(m.amenity, m.share, SHARES, normalisation=m.level)


def own_constraint(m):
    by_hand(m, m.implied)
    return mpec.Inversion(m.amenity, m.fit)


def of_expression(m):
    return mpec.Inversion(m.amenity, m.implied, SHARES, normalisation="geometric mean")


def from_param(m):
    m.seen = pyo.Param(m.towns, initialize=SHARES.to_dict(), mutable=True)
    return mpec.Inversion(m.amenity, m.share, m.seen, normalisation="geometric mean")


FORMS = [all_fixed, one_fixed, own_normalisation, own_constraint, of_expression, from_param]


@pytest.mark.parametrize(("form", "kind"), [*((x, None) for x in FORMS), (from_param, mutable)])
def test_every_form_is_held_in_stability_and_in_experiments(form, kind):
    m = towns(1.5, amenity=kind)
    with pytest.raises(mpec.SolveError, match=r"eigenvalue of 1\.5,") as refusal:
        mpec.solve(declared(m, form(m)))
    assert refusal.value.result.status == mpec.Status.UNSTABLE

    m = towns(amenity=kind)
    found = mpec.solve(model := declared(m, form(m)))["amenity"]
    assert np.allclose(found / found["a"], amenities(0.5) / amenities(0.5)["a"])
    audit = mpec.audit_solution(model, deep=True)
    audit.assert_passed()
    assert "locally unique" in finding(audit, "inversion").detail
    assert audit.stability.eigenvalue == pytest.approx(0.5)
    nicer = mpec.Baseline(model).run(mpec.Change(scale={"amenity.a": 1.1}))
    assert np.allclose(nicer["share"], shares_at(amenities(0.5) * [1.1, 1, 1], 0.5))


def test_the_pyomo_model_stays_the_plain_equilibrium():
    mpec.solve(declared(m := towns()))
    m.amenity.fix()
    m.amenity["a"].fix(2 * m.amenity["a"].value)
    plain = mpec.solve(mpec.Model(m, parameters=[m.spillover]))
    assert np.allclose(plain["share"], shares_at(amenities(0.5) * [2, 1, 1], 0.5))


def test_a_change_in_a_parameter_holds_the_fundamentals():
    mpec.solve(model := declared(towns()))
    after = mpec.Baseline(model).run(mpec.Change(set={"spillover": 0.25}))
    assert np.allclose(after["share"], shares_at(amenities(0.5), 0.25))


def test_an_interval_backs_the_fundamentals_out_again():
    def gain(spillover):
        return 100 * (shares_at(amenities(spillover) * [1.1, 1, 1], spillover)["a"] / 0.5 - 1)

    mpec.solve(model := declared(towns()))
    covariance = pd.DataFrame([[0.01**2]], ["spillover"], ["spillover"])
    change = mpec.Change(scale={"amenity.a": 1.1})
    row = mpec.Baseline(model, covariance=covariance).run(change).places.loc["a"]
    width = 1.959964 * 0.01 * (gain(0.5001) - gain(0.4999)) / 0.0002
    assert row["share_pct_upper"] - row["share_pct"] == pytest.approx(width, rel=1e-4)

    draws = pd.DataFrame({"spillover": [0.4, 0.4, 0.6, 0.6]})
    row = mpec.Baseline(model, draws=draws).run(change).places.loc["a"]
    assert [row["share_pct_lower"], row["share_pct_upper"]] == pytest.approx([gain(0.4), gain(0.6)])


def test_sweeps_parts_and_optima_hold_the_fundamentals_too():
    mpec.solve(model := declared(m := towns()))
    baseline = mpec.Baseline(model, {"last": m.share["c"], "mixed": m.share["c"] * m.share["a"]})
    swept = baseline.sweep("amenity.c", [0.5, 2.0], scale=True).table["last"]
    assert np.allclose(swept, [shares_at(amenities(0.5) * [1, 1, x], 0.5)["c"] for x in (0.5, 2)])
    causes = {x: mpec.Change(scale={f"amenity.{x}": 1.2}) for x in "ab"}
    whole = baseline.decompose(causes).whole
    assert np.allclose(whole["share"], shares_at(amenities(0.5) * [1.2, 1.2, 1], 0.5))
    best = baseline.optimise("mixed", {"amenity.c": (0.1, 10)})
    assert best["share"]["c"] == pytest.approx(0.5)


def test_an_inversion_with_a_corner_is_held_on_its_piece():
    """A rent is zero where land is to spare. Tastes are backed out of the demand for it."""
    m = pyo.ConcreteModel()
    m.taste, m.demand, m.rent = (pyo.Var([1, 2], initialize=1) for _ in range(3))
    m.buying = pyo.Constraint([1, 2], rule=lambda m, i: m.demand[i] == m.taste[i] - m.rent[i])
    m.market = Complementarity(
        [1, 2], rule=lambda m, i: complements(m.rent[i] >= 0, m.demand[i] <= 3)
    )
    model = mpec.Model(m, inversions=[mpec.Inversion(m.taste, m.demand, {1: 1.0, 2: 2.5})])
    assert np.allclose(mpec.solve(model)["taste"], [1, 2.5])
    mpec.audit_solution(model, deep=True).assert_passed()
    assert np.allclose(mpec.Baseline(model).run(mpec.Change(add={"taste": 1}))["rent"], [0, 0.5])


def test_an_inverted_model_can_be_sent_to_a_worker():
    m = towns()
    model = declared(m, moments={"gap": pyo.log(m.amenity["a"] / m.amenity["c"])})
    estimate = mpec.estimate(model, {"gap": 0.5}, covariance={"gap": 1e-4})
    with mpec.Pool(2) as pool:
        assert np.allclose(estimate.bootstrap(3, pool=pool).draws, estimate.bootstrap(3).draws)


def test_an_objective_may_not_choose_the_fundamentals():
    m = towns()
    m.goal = pyo.Objective(expr=m.amenity["a"])
    with pytest.raises(mpec.ModelError, match="would choose the fundamentals"):
        mpec.solve(declared(m, moves=False))


def test_other_equilibria_are_sought_with_the_fundamentals_held():
    """With a spillover of 3 and a tenth who never move, either town can be the larger."""
    m = pyo.ConcreteModel()
    m.amenity = pyo.Var(within=pyo.PositiveReals, initialize=1)
    m.share = pyo.Var(bounds=(0, 1))
    odds = m.amenity * m.share**3
    m.choice = pyo.Constraint(expr=m.share == 0.05 + 0.9 * odds / (odds + (1 - m.share) ** 3))
    inversion = mpec.Inversion(m.amenity, m.share, 0.9498)
    model = mpec.Model(m, motion=mpec.LawOfMotion(m.share, m.choice), inversions=inversion)
    amenity = mpec.solve(model)["amenity"]
    others = mpec.audit_solution(model, deep=True).other_equilibria
    assert any(other.stability.stable and other.values["share"] < 0.1 for other in others)
    for share in (other.values["share"] for other in others):
        odds = amenity * share**3
        assert share == pytest.approx(0.05 + 0.9 * odds / (odds + (1 - share) ** 3))


@pytest.mark.parametrize("method", ["mpec", "ipopt", "nested"])
def test_an_estimate_backs_the_fundamentals_out_at_each_step(method):
    m = towns(-1.0)
    model = declared(m, moments={"gap": pyo.log(m.amenity["a"] / m.amenity["c"])})
    estimate = mpec.estimate(model, {"gap": 0.3 * np.log(2.5)}, method=method)
    assert estimate["spillover"] == pytest.approx(0.7)
    assert estimate.stability.eigenvalue == pytest.approx(0.7)


@pytest.mark.parametrize("method", ["mpec", "nested"])
def test_an_estimate_keeps_to_what_is_stable_with_the_fundamentals_held(method):
    m = towns()
    model = declared(m, moments={"gap": pyo.log(m.amenity["a"] / m.amenity["c"])})
    targets = {"gap": -0.5 * np.log(2.5)}
    estimate = mpec.estimate(model, targets, method=method)
    assert estimate.stability_binds and estimate["spillover"] == pytest.approx(0.95, abs=1e-5)
    free = mpec.estimate(model, targets, method=method, require_stable=False)
    assert free["spillover"] == pytest.approx(1.5) and free.stable is False
    with pytest.raises(mpec.InputError, match="baseline is unstable"):
        mpec.Baseline(free)


def test_an_inversion_that_is_not_unique_is_named():
    m = towns()
    model = declared(m, mpec.Inversion(m.amenity, m.share, SHARES))
    with pytest.raises(mpec.SolveError, match="give the inversion a normalisation"):
        mpec.solve(model)
    for i in m.towns:
        m.amenity[i].value = amenities(0.5)[i]
    audit = mpec.audit_solution(model)
    assert finding(audit, "inversion").passed is False
    assert finding(audit, "local uniqueness").passed


def test_data_that_do_not_add_up_fail_the_implied_observation():
    m = towns()
    inversion = mpec.Inversion(m.amenity, m.share, SHARES * 0.99, normalisation="geometric mean")
    with pytest.raises(mpec.SolveError, match=r"observed_share.*must add up"):
        mpec.solve(declared(m, inversion))


def test_a_normalisation_may_have_a_member_for_each_year():
    seen = pd.concat({2000: SHARES, 2010: SHARES[::-1].set_axis(SHARES.index)})
    m = pyo.ConcreteModel()
    m.years, m.towns = pyo.Set(initialize=[2000, 2010]), pyo.Set(initialize=list(SHARES.index))
    m.utility, m.share = (pyo.Var(m.years, m.towns, initialize=0) for _ in range(2))

    @m.Constraint(m.years, m.towns)
    def choice(m, t, i):
        return m.share[t, i] == pyo.exp(m.utility[t, i]) / sum(map(pyo.exp, m.utility[t, :]))

    m.level = pyo.Constraint(m.years, rule=lambda m, t: sum(m.utility[t, :]) == 0)
    as_text = seen.rename(str, level=0)
    inversion = mpec.Inversion(m.utility, m.share, as_text, normalisation=m.level)
    found = mpec.solve(mpec.Model(m, inversions=[inversion]))["utility"]
    assert np.allclose(found, np.log(seen) - np.log(SHARES).mean())


@pytest.mark.parametrize(
    ("observed", "complaint"),
    [
        (SHARES.drop("b"), "share has no observation for b"),
        (SHARES.where(SHARES < 0.4), "share.a is nan"),
        (SHARES.rename({"a": "aa"}), "at 'aa', which is not in its index"),
        (SHARES.rename({"a": "b"}), "share.b is given twice"),
        (SHARES - 0.2, "share.c is 0, which is outside"),
        (SHARES.to_frame(), "are a DataFrame"),
        (SHARES.to_numpy(), "are a ndarray"),
    ],
)
def test_bad_observations_are_refused(observed, complaint):
    m = towns()
    with pytest.raises(mpec.InputError, match=complaint):
        mpec.Inversion(m.amenity, m.share, observed)


def test_bad_declarations_are_refused():
    m = towns()
    m.constant, m.idle = pyo.Param(initialize=1), pyo.Var(m.towns, initialize=1)
    usual = mpec.Inversion(m.amenity, m.share, SHARES, normalisation="geometric mean")
    for complaint, declare in {
        "cannot be backed out": lambda: mpec.Inversion(m.constant, m.share, SHARES),
        "Did you mean 'geometric mean'": lambda: mpec.Inversion(
            m.amenity, m.share, SHARES, normalisation="geometric"
        ),
        "cannot be 0": lambda: mpec.Inversion(m.amenity, m.share, SHARES, normalisation="mean"),
        "its observed values": lambda: mpec.Inversion(m.amenity, m.share),
        "leave `observed` out": lambda: mpec.Inversion(m.amenity, m.choice, SHARES),
        "a parameter too": lambda: mpec.Model(m, parameters=[m.amenity], inversions=[usual]),
        "Two inversions": lambda: mpec.Model(m, inversions=[usual, usual]),
    }.items():
        with pytest.raises(mpec.ModelError, match=complaint):
            declare()


def test_a_normalisation_that_is_not_declared_is_asked_for():
    m = towns()
    m.level = pyo.Constraint(expr=m.amenity["a"] == 1)
    m.fit = pyo.Constraint(["b", "c"], rule=lambda m, i: m.share[i] == SHARES[i])
    with pytest.raises(mpec.ModelError, match="give it as the inversion's normalisation"):
        mpec.solve(declared(m, mpec.Inversion(m.amenity, m.fit)))


def test_without_a_law_of_motion_the_verdict_says_that_stability_is_open():
    mpec.solve(model := declared(towns(1.5), moves=False))
    audit = mpec.audit_solution(model)
    assert audit.verdict == "The audit passed. Stability was not checked."
    assert "no law of motion" in finding(audit, "stability").detail


def test_a_model_in_which_nobody_moves_needs_no_law_of_motion():
    m = pyo.ConcreteModel()
    m.price = pyo.Var([1, 2], initialize=1)
    m.market = pyo.Constraint([1, 2], rule=lambda m, i: m.price[i] ** 2 == i)
    mpec.solve(m)
    assert mpec.audit_solution(m).verdict == "The audit passed."


def test_an_undeclared_observation_of_the_state_is_refused_with_the_declaration():
    m = towns(1.5)
    with pytest.raises(mpec.ModelError, match=r"mpec.Inversion\(m.amenity, m.fit\)"):
        mpec.solve(by_hand(m, m.share))


def test_an_undeclared_observation_does_not_hide_the_eigenvalue():
    m = towns(1.5)
    with pytest.raises(mpec.SolveError, match=r"eigenvalue of 1\.5,.*Inversion\(m.amenity, m.fit"):
        mpec.solve(model := by_hand(m, m.implied))
    for i in m.towns:
        m.amenity[i].value = (amenities(1.5) / amenities(1.5)["a"])[i]
    assert not mpec.audit_solution(model).passed
    with pytest.raises(mpec.InputError, match=r"unstable, with an eigenvalue of 1\.5"):
        mpec.Baseline(model, hold={"amenity": "fit"})


@pytest.mark.parametrize(
    "form",
    [
        lambda m, i: m.implied[i] - SHARES[i] == 0,
        lambda m, i: pyo.log(m.implied[i] / SHARES[i]) == 0,
        lambda m, i: m.amenity[i] * m.share[i] ** 1.5 - SHARES[i] == 0,
    ],
)
def test_no_spelling_of_an_undeclared_observation_is_called_stable(form):
    model = by_hand(m := towns(1.5), m.implied)
    for i in "bc":
        m.fit[i] = form(m, i)
    m.fit["a"] = m.amenity["a"] * m.share["a"] ** 1.5 - SHARES["a"] == 0
    solution = mpec.solve(model)
    assert solution.stable is None and "Inversion(m.amenity, m.fit)" in solution.message
    assert mpec.audit_solution(model).verdict.endswith("Stability was not checked.")


def test_spillovers_that_cancel_are_stable():
    m = towns(-0.3)
    m.scale = pyo.Constraint(
        m.towns, rule=lambda m, i: m.amenity[i] == SHARES[i] * m.share[i] ** 0.3
    )
    solution = mpec.solve(
        mpec.Model(m, parameters=[m.spillover], motion=mpec.LawOfMotion(m.share, m.choice))
    )
    assert solution.stable and solution.message == "The equations hold."


def test_observations_are_matched_by_the_names_of_their_levels():
    m = pyo.ConcreteModel()
    m.home, m.work = pyo.Set(initialize=[1, 2]), pyo.Set(initialize=[1, 2])
    m.ease, m.flow = (pyo.Var(m.home, m.work, initialize=1) for _ in range(2))
    m.law = pyo.Constraint(m.home, m.work, rule=lambda m, n, i: m.flow[n, i] == m.ease[n, i])
    seen = pd.Series(
        [11, 21, 12, 22],
        pd.MultiIndex.from_product([["1.0", "2.0"], [1, 2]], names=["work", "home"]),
    )
    model = mpec.Model(m, inversions=[mpec.Inversion(m.ease, m.flow, seen)])
    assert mpec.solve(model)["ease"].tolist() == pytest.approx([11, 12, 21, 22])
    assert mpec.audit_solution(model).verdict.endswith("Stability was not checked.")


def test_an_observation_cannot_be_changed_and_experiments_can_be_chained():
    m = towns()
    mpec.solve(model := declared(m, from_param(m)))
    with pytest.raises(mpec.InputError, match=r"Only an inversion reads seen\.a"):
        mpec.Baseline(model).run(mpec.Change(scale={"seen.a": 1.1}))
    mpec.Baseline(model).run(change := mpec.Change(scale={"amenity.a": 1.1})).load(model)
    twice = mpec.Baseline(model).run(change)
    assert np.allclose(twice["share"], shares_at(amenities(0.5) * [1.21, 1, 1], 0.5))
    assert "not the observed economy" in twice.notes[-1]


def test_a_stable_economy_that_is_inverted_by_hand_still_runs():
    m = towns()
    model = by_hand(m, m.implied)
    assert mpec.solve(model).stability.eigenvalue == pytest.approx(0.5)
    baseline = mpec.Baseline(model, hold={"amenity": "fit"})
    nicer = baseline.run(mpec.Change(scale={"amenity.b": 1.1}))
    assert np.allclose(nicer["share"], shares_at(amenities(0.5) * [1, 1.1, 1], 0.5))
