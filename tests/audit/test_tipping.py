"""The distance to tipping, against closed forms and against a separate solver."""

import json

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from scipy.optimize import fsolve
from scipy.special import expit

import mpec
from mpec.audit.tipping import NEAR
from tests.audit.planted import by_name, stated


def economy(unknowns, parameters, *rules, moves=True):
    """Each rule takes the unknowns and then the parameters, and gives one unknown's target."""
    m = stated(parameters)
    m.x = pyo.Var(list(unknowns), initialize=unknowns)
    given, targets = (
        [m.component(name) for name in parameters],
        dict(zip(unknowns, rules, strict=True)),
    )
    m.law = pyo.Constraint(
        list(unknowns), rule=lambda m, i: m.x[i] == targets[i](*m.x.values(), *given)
    )
    return mpec.Model(m, parameters=given, motion=mpec.LawOfMotion(m.x, m.law) if moves else None)


def found(model):
    mpec.solve(model)
    return mpec.audit_solution(model).tipping


def parabola(distance, unit=1.0, size=1.0, moves=True):
    """x = push + x² / 4 has no root once the push passes 1."""
    push = {"push": size / (1 + distance)}
    return economy(
        {"Ash": 0}, push, lambda x, push: unit * (push / size + (x / unit) ** 2 / 4), moves=moves
    )


def regions(pull, **others):
    """The lead of the east, by a logit choice between two regions with spillovers."""

    def lead(x, pull, east=1, west=1, size=0):
        return pyo.tanh(pull * x + size * x**3 + east - west)

    return economy({"East": 0}, {"pull": pull, **others}, lead)


@pytest.mark.parametrize("moves", [True, False])
@pytest.mark.parametrize("distance", [1e-7, 0.015, 0.08])
def test_a_fold_is_a_caution_with_its_parameter_and_place(distance, moves):
    model = parabola(distance, moves=moves)
    before = mpec.solve(model)["x"]["Ash"], model.parameter_values()
    audit = mpec.audit_solution(model)
    assert audit.passed and [each.name for each in audit.cautions] == ["tipping"]
    assert "in push tips x[Ash]: the equilibrium ends at a fold" in audit.cautions[0].detail
    assert json.loads(json.dumps(audit.record()))["tipping"] == {
        "parameter": "push",
        "change": pytest.approx(distance, rel=0.01),
        "value": pytest.approx(1, abs=0.01 * distance),
        "place": "x[Ash]",
        "kind": "fold",
    }
    assert (model.pyomo.x["Ash"].value, model.parameter_values()) == before


@pytest.mark.parametrize(("distance", "is_near"), [(0.015, True), (0.05, False)])
def test_a_parameter_that_the_model_fixes_is_moved_less(distance, is_near):
    values = {"push": 1 / (1 + distance), "shift": 1e-3}
    model = economy({"Ash": 0}, values, lambda x, push, shift: push + 1e-9 * shift + x**2 / 4)
    model.pyomo.push.fix()
    assert bool(found(model)) == is_near
    model.pyomo.shift.fix()  # With nothing to estimate, none is more of a constant than another.
    assert found(model).parameter == "push"


@pytest.mark.parametrize("moves", [True, False])
def test_a_sound_equilibrium_passes_and_the_function_looks_farther(moves):
    mpec.solve(model := parabola(0.3, moves=moves))
    audit = mpec.audit_solution(model)
    assert not audit.cautions and audit.tipping is None and by_name(audit)["tipping"].passed
    assert "up to 10% in one parameter" in by_name(audit)["tipping"].detail
    assert mpec.distance_to_tipping(model) is None
    assert mpec.distance_to_tipping(model, within=0.5).change == pytest.approx(0.3, rel=0.01)


@pytest.mark.parametrize("moves", [True, False])
@pytest.mark.parametrize(("unit", "size"), [(1e-8, 1), (1e8, 1), (1, 1e-9), (-1e5, -1e9)])
def test_units_and_signs_do_not_matter(unit, size, moves):
    tipping = found(parabola(0.01, unit, size, moves))
    assert (tipping.change, tipping.value) == pytest.approx((0.01, size), rel=0.01)


def test_a_symmetric_economy_loses_stability_at_its_pitchfork():
    tipping = found(regions(0.99))
    assert (tipping.parameter, tipping.kind) == ("pull", "loss of stability")
    assert tipping.change == pytest.approx(1 / 0.99 - 1, rel=0.01)


def test_a_parameter_that_breaks_the_symmetry_tips_first_though_it_moves_no_eigenvalue():
    tipping = found(regions(0.99, east=1, west=1, size=2))
    # The east's advantage is artanh x − pull x − size x³, which has a maximum.
    x = np.linspace(0, 0.2, 20001)
    assert tipping.parameter in ("east", "west") and tipping.kind == "fold"
    assert abs(tipping.change) == pytest.approx(max(np.arctanh(x) - 0.99 * x - 2 * x**3), rel=0.01)


def test_a_cycle_is_born_in_a_mode_that_does_not_lead():
    """The eigenvalues are 0.99, and gain⁴ ± i."""
    model = economy(
        {"slow": 0, "prey": 0, "hunter": 0},
        {"gain": 0.99},
        lambda x, y, z, gain: 0.99 * x,
        lambda x, y, z, gain: gain**4 * y - 3 * z,
        lambda x, y, z, gain: gain**4 * z + y / 3,
    )
    tipping = found(model)
    assert (tipping.place, tipping.kind) == ("x[prey]", "loss of stability")
    assert tipping.change == pytest.approx(1 / 0.99 - 1, rel=0.01)


def test_fundamentals_are_held():
    """Backed out afresh at each pull, the amenity would keep the share at 0.2 until pull = 6.25."""
    m = stated({"pull": 5.8, "amenity": -2, "share": 0.2})
    m.choice = pyo.Constraint(expr=m.share == 1 / (1 + pyo.exp(-m.pull * m.share - m.amenity)))
    inversion, motion = mpec.Inversion(m.amenity, m.share, 0.2), mpec.LawOfMotion(m.share, m.choice)
    tipping = found(mpec.Model(m, parameters=[m.pull], motion=motion, inversions=inversion))
    shares = np.linspace(0.2, 0.3, 10001)
    pulls = (np.log(shares / (1 - shares)) - (np.log(0.25) - 5.8 * 0.2)) / shares
    assert tipping.kind == "fold"
    assert tipping.change == pytest.approx(pulls.max() / 5.8 - 1, rel=0.01)


def test_a_branch_that_turns_back_at_a_kink_is_a_fold(monkeypatch):
    """Once x passes 1, entry sets in and feeds itself."""
    monkeypatch.setattr("mpec.solvers.continuation.MOST_PATH_STEPS", 2)  # There is no root to find.
    m = stated({"push": 0.99, "x": 0.99, "entry": 0})
    m.level = pyo.Constraint(expr=m.x == m.push + 2 * m.entry)
    m.free = Complementarity(expr=complements(m.entry >= 0, m.entry - m.x + 1 >= 0))
    tipping = found(mpec.Model(m, parameters=[m.push]))
    assert (tipping.kind, tipping.value) == ("fold", pytest.approx(1, abs=1e-4))


@pytest.mark.parametrize("cost", [2 - 1e-9, 2, 2 + 1e-9, 2.01])
def test_a_kink_that_the_branch_crosses_is_no_fold(cost):
    m = stated({"cost": cost, "price": max(cost, 2)})
    m.floor = Complementarity(expr=complements(m.price >= 2, m.price >= m.cost))
    assert by_name(mpec.audit_solution(mpec.Model(m, parameters=[m.cost])))["tipping"].passed


@pytest.mark.parametrize("seed", range(8))
def test_the_distance_is_that_which_brute_force_finds(seed):
    """Three towns with random spillovers, a little way before a fold along a random ray."""
    random = np.random.default_rng(seed)
    spill = np.diag(random.uniform(5, 8, 3)) + random.uniform(-0.5, 1, (3, 3))

    def holds(p, x):
        x, _, status, _ = fsolve(lambda x: expit(spill @ x - p) - x, x, full_output=True)
        slopes = (x * (1 - x))[:, None] * spill
        return (
            x
            if status == 1 and x.max() < 0.5 and np.linalg.eigvals(slopes).real.max() < 1
            else None
        )

    def last(p, x, way, steps):
        for step in steps:
            if (ahead := holds(p * (1 + step * way), x)) is None:
                return step, x
            x = ahead
        return np.inf, x

    costs = random.uniform(4, 4.5, 3)
    step, _ = last(costs, np.zeros(3), -1, np.arange(0, 1, 0.002))
    costs *= (1 - step) * random.uniform(1.005, 1.03)
    x, steps = holds(costs, np.zeros(3)), np.arange(0, NEAR, 1e-4)
    distances = [last(costs, x, way, steps)[0] for way in np.vstack([np.eye(3), -np.eye(3)])]

    def town(i):
        return lambda *v: 1 / (1 + pyo.exp(v[3 + i] - sum(spill[i, j] * v[j] for j in range(3))))

    tipping = found(
        economy(dict(enumerate(x)), dict(zip("abc", costs, strict=True)), *map(town, range(3)))
    )
    if min(distances) == np.inf:
        assert tipping is None
    else:
        assert tipping.parameter == "abc"[np.argmin(distances) % 3]
        assert -tipping.change == pytest.approx(min(distances), abs=2e-4)


def test_a_restriction_does_not_block_the_search_but_a_bound_does():
    model = parabola(0.01)
    m = model.pyomo
    m.level = pyo.Constraint(expr=m.push == m.push.value)
    mpec.solve(model)
    assert mpec.audit_solution(model).tipping.change == pytest.approx(0.01, rel=0.01)
    m.push.setub(0.999)
    assert by_name(mpec.audit_solution(model))["tipping"].passed


def test_a_share_that_runs_out_is_no_fold():
    m = stated({"first": 0.99, "rest": 0.01}, lambda a, b: a + b == 1, within=pyo.PositiveReals)
    assert by_name(mpec.audit_solution(mpec.Model(m, parameters=[m.first])))["tipping"].passed


def test_a_path_that_breaks_off_is_not_passed():
    mpec.solve(
        model := economy({"y": 1}, {"p": 0.99}, lambda y, p: 1 + (1 - p) ** 1.5, moves=False)
    )
    finding = by_name(mpec.audit_solution(model))["tipping"]
    assert finding.passed is None and "The search stopped with p moved by +1.01%" in finding.detail
    with pytest.raises(mpec.ModelError, match="the search is not complete"):
        mpec.distance_to_tipping(model)


def test_parameters_that_cannot_move_do_not_stop_the_others():
    m = stated({"push": 0.99, "zero": 0, "step": 1.5, "x": 0})
    for parameter in (parameters := [m.push, m.zero, m.step]):
        parameter.fix()
    m.law = pyo.Constraint(expr=m.x == m.push + m.zero + pyo.floor(m.step) * m.x**2 / 4)
    mpec.solve(model := mpec.Model(m, parameters=parameters))
    (caution,) = mpec.audit_solution(model).cautions
    assert "1% in push" in caution.detail and "step was not moved" in caution.more[1]


def test_a_parameter_with_no_derivative_is_not_passed():
    m = stated({"p": 1, "x": 0}, lambda p, x: x == pyo.sqrt(p - 1))
    m.p.fix()
    finding = by_name(mpec.audit_solution(mpec.Model(m, parameters=[m.p])))["tipping"]
    assert finding.passed is None and "The search stopped" in finding.detail


def test_a_model_that_is_too_large_is_not_checked(monkeypatch):
    monkeypatch.setattr("mpec.audit.tipping.MOST_ENTRIES", 1)
    mpec.solve(model := parabola(0.01))
    assert by_name(mpec.audit_solution(model))["tipping"].detail.startswith("Not checked")
    assert mpec.distance_to_tipping(model, "push").change == pytest.approx(0.01, rel=0.01)


def test_the_function_refuses_what_has_no_distance():
    with pytest.raises(mpec.ModelError, match="no equilibrium"):
        mpec.distance_to_tipping(parabola(0.01))
    with pytest.raises(mpec.ModelError, match="tipped already"):
        mpec.distance_to_tipping(regions(1.5))
    with pytest.raises(mpec.ModelError, match="no parameters"):
        mpec.distance_to_tipping(stated({"x": 1}, lambda x: x == 1))
    with pytest.raises(mpec.InputError, match="pull"):
        mpec.distance_to_tipping(regions(0.5), "pul")
    with pytest.raises(mpec.InputError, match="positive share"):
        mpec.distance_to_tipping(regions(0.5), within=-1)
    with pytest.raises(mpec.InputError, match="no relative change"):
        mpec.distance_to_tipping(regions(0), "pull")


def test_a_multiplier_that_explodes_is_a_pole():
    model = economy({"y": 1.0}, {"spent": 0.95}, lambda y, spent: 1 + spent * y, moves=False)
    tipping = found(model)
    assert (tipping.kind, tipping.place) == ("pole", "x[y]")
    assert tipping.change == pytest.approx(1 / 0.95 - 1, rel=0.01)
