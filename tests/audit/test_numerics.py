import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpec
from mpec.algebra.circuit import TermFamily
from mpec.solvers import spectral
from tests.audit.planted import audited, by_name, chain, deeply, not_passed, stated

ONES = dict.fromkeys("xyz", 1)
CURVED = lambda x, y: x * y == 2, lambda x, y: pyo.exp(x - 1) + y == 3


@pytest.fixture(params=["dense", "sparse"])
def either_method(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(spectral, "MOST_DENSE", 0)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.integers(1, 5), st.booleans())
def test_a_sound_random_system_raises_no_alarm(seed, size, positive):
    random = np.random.default_rng(seed)
    root, links = random.uniform(0.2, 5, size), random.uniform(-1, 1, (size, size)) / size
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), within=pyo.PositiveReals if positive else pyo.Reals, initialize=1)
    sides = 3 * root + root**3 + links @ np.sin(root)
    m.rule = pyo.Constraint(
        range(size),
        rule=lambda m, i: (
            3 * m.x[i] + m.x[i] ** 3 + sum(links[i, j] * pyo.sin(m.x[j]) for j in m.x) == sides[i]
        ),
    )
    mpec.solve(m)
    assert not_passed(deeply(m)) == {}


def test_poor_scaling_is_a_note_that_names_the_equation_and_the_variable():
    m = stated({"x": 1, "y": 1e8}, lambda x, y: 1e-9 * x == 1e-9, lambda x, y: y == 1e8 * x)
    audit = deeply(m)
    assert not_passed(audit) == {"scaling": None}
    assert by_name(audit)["scaling"].more[0] == "the largest derivative of c0 is 1.0e-09"
    assert "y has the size 1.0e+08" in by_name(audit)["scaling"].more


@pytest.mark.usefixtures("either_method")
def test_a_lost_rank_names_the_dependent_equations_and_the_free_unknowns():
    rules = lambda x, y, z: x == y, lambda x, y, z: z == 1, lambda x, y, z: x * z == y
    rank = audited(stated(ONES, *rules[:2], lambda x, y, z: x**2 == y**2))["rank"]
    assert rank.passed is False
    assert rank.detail.startswith("It is 2, for 3 equations")
    assert rank.more == ("dependent c0", "dependent c2", "free x", "free y")
    assert "dependent c1" in audited(stated(ONES, *rules))["rank"].more


@pytest.mark.usefixtures("either_method")
def test_a_missing_equation_fails_unless_a_binding_limit_may_stand_in():
    rules = lambda x, y, z: x + y == 2, lambda x, y, z: z == 1
    assert audited(stated(ONES, *rules))["rank"].more == ("free x", "free y")
    assert not deeply(stated(ONES, *rules)).passed
    assert deeply(stated(ONES, *rules, bounds=(0, 1))).passed


@pytest.mark.usefixtures("either_method")
def test_nearly_parallel_equations_are_notes_with_their_condition_number():
    rules = lambda x, y, z: x + y == 2, lambda x, y, z: z == 1
    m = stated(ONES, *rules, lambda x, y, z: -5 * x - 5 * (1 + 1e-9) * y == -10 - 5e-9)
    audit = deeply(m)
    found = by_name(audit)
    assert audit.passed
    assert found["near-parallel equations"].more == ("c0 and c2 (5e-10 radians)",)
    assert "number is 4e+09" in found["conditioning"].detail
    assert found["conditioning"].more == ("equation c0", "equation c2", "unknown x", "unknown y")


def test_a_large_sparse_model_is_never_made_dense(monkeypatch):
    monkeypatch.delattr(spectral.NullSpaces, "_svd")
    monkeypatch.setattr("mpec.audit.multiplicity.MOST_WORK", 1)
    m = chain(3000)
    found = audited(m)
    assert found["rank"].passed
    # The Jacobian is 3 I plus a shift, whose singular values run from 2 to 4.
    assert 1 < float(found["conditioning"].detail.split()[6].rstrip(",")) <= 2
    assert found["other equilibria"].detail.startswith("Not checked: one start takes more")
    m.link[2999].deactivate()
    m.again = pyo.Constraint(expr=m.x[7] ** 3 + m.x[8] == 2)
    found = audited(m)
    assert found["rank"].passed is False
    assert "Dependent equations: link[7], again." in found["rank"].detail
    assert found["near-parallel equations"].more == ("link[7] and again (0 radians)",)


@pytest.mark.parametrize(
    ("method", "words"), [("partials", "derivatives of c0"), ("second_partials", "in x")]
)
def test_a_derivative_that_is_one_percent_wrong_fails(monkeypatch, method, words):
    m, sound = stated({"x": 1, "y": 2}, *CURVED), getattr(TermFamily, method)
    assert audited(m)["derivatives"].passed
    monkeypatch.setattr(TermFamily, method, lambda *given: [1.01 * part for part in sound(*given)])
    found = audited(m)["derivatives"]
    assert found.passed is False
    assert words in found.detail


@pytest.mark.parametrize(
    ("value", "rule", "verdict"),
    [
        (0, lambda x: x**1.5 + x == 0, None),
        (1e-9, lambda x: pyo.log(1e9 * x) == 0, True),
        (1, lambda x: pyo.exp(300 * (x - 1)) == 1, True),
        (1, lambda x: (x**2 + 1e15) ** 0.5 == (1 + 1e15) ** 0.5, None),
    ],
)
def test_a_hard_place_for_differences_is_no_failure(value, rule, verdict):
    assert audited(stated({"x": value}, rule))["derivatives"].passed is verdict


def test_a_kernel_that_evaluates_wrongly_is_caught_by_pyomo(monkeypatch):
    # It is wrong only near the solution, so that the comparison at a trial point passes.
    def faulty(x):
        return np.sin(x) + 1e-6 * (abs(x - 0.3047) < 1e-4)

    monkeypatch.setitem(mpec.algebra.symbols.FUNCTIONS, "sin", faulty)
    monkeypatch.setitem(mpec.algebra.graph.PARTIALS, faulty, mpec.algebra.graph.PARTIALS[np.sin])
    m = stated({"x": 0.5}, lambda x: pyo.sin(x) == 0.3)
    mpec.solve(m)
    assert np.sin(m.x.value) == pytest.approx(0.3 - 1e-6, abs=1e-9)
    audit = deeply(m)
    assert [name for name, passed in not_passed(audit).items() if passed is False] == ["evaluation"]


@pytest.mark.parametrize("value", [None, -1])
def test_without_usable_values_the_audit_says_what_it_left_out(value):
    m = stated({"x": value, "y": 1}, lambda x, y: y == 1, minimise=lambda x, y: x - pyo.log(x))
    found = audited(m)
    assert found["values"].passed is False
    assert "rank, conditioning" in found["numerics"].detail
    assert m.x.value == value


def test_an_infinite_slope_is_named():
    found = audited(stated({"x": 0}, lambda x: pyo.sqrt(x) == 0))
    assert found["rank"].detail == "Not checked: the derivatives of c0 are not finite."


@pytest.mark.parametrize("x", [1e-17, -4e-22, 1e-14])
def test_rounding_at_a_zero_solution_contradicts_no_derivative(monkeypatch, x):
    m = stated({"x": x}, lambda x: pyo.log(1 + x) == 0.3 * x)
    best = stated({"x": x}, minimise=lambda x: pyo.exp(x) - x - 0.3 * x**2)
    assert audited(m)["derivatives"].passed
    assert audited(best)["derivatives"].passed is not False
    sound = TermFamily.partials
    monkeypatch.setattr(
        TermFamily, "partials", lambda *given: [1.01 * part for part in sound(*given)]
    )
    assert audited(m)["derivatives"].passed is False
