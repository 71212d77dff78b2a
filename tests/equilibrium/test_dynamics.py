"""With a law of motion, `solve` returns the equilibrium that a forward simulation reaches."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import expit, softmax

import mpec
from mpec.equilibrium.dynamics import reach, unreached
from mpec.equilibrium.linearisation import linearised
from mpec.equilibrium.solution import Status
from mpec.equilibrium.system import System
from mpec.errors import ModelError, SolveError
from tests.equilibrium.examples import two_towns

both_forms = pytest.mark.parametrize("in_logs", [True, False])


def simulate(target, start):
    path = solve_ivp(lambda _, s: target(s) - s, (0, 300), start, "LSODA", rtol=1e-11, atol=1e-14)
    return path.y[:, -1]


def moving(targets, start, **declaration):
    """A model with no equations but its law of motion, s = targets(s)."""
    m = pyo.ConcreteModel()
    m.s = pyo.Var(range(len(start)), initialize=dict(enumerate(start)), **declaration)
    m.law = pyo.Constraint(range(len(start)), rule=lambda m, i: m.s[i] == targets(m.s)[i])
    return mpec.Model(m, motion=mpec.LawOfMotion(m.s, m.law))


@both_forms
@pytest.mark.parametrize("offset", [-0.4, -0.02, -1e-6, 1e-6, 0.02, 0.5])
def test_the_side_of_the_watershed_decides_which_town_grows(offset, in_logs):
    watershed = brentq(lambda s: expit(4 * (2 * s - 1) + 0.1) - s, 0.3, 0.7, xtol=1e-15)
    start = [watershed + offset, 1 - watershed - offset]
    expected = simulate(lambda s: softmax(4 * s + [0.1, 0]), start)
    solution = mpec.solve(two_towns(4, start, in_logs))
    np.testing.assert_allclose(solution["people"], expected, rtol=1e-8)
    assert solution.stable


@both_forms
@pytest.mark.parametrize("total", [1e-6, 1e9])
def test_the_units_of_the_state_do_not_matter(total, in_logs):
    expected = simulate(lambda s: softmax(4 * s + [0.1, 0]), [0.45, 0.55])
    solution = mpec.solve(two_towns(4, [0.45, 0.55], in_logs, total))
    np.testing.assert_allclose(solution["people"] / total, expected, rtol=1e-8)


def test_an_earlier_solution_does_not_choose_the_equilibrium():
    model = two_towns(4, [0.45, 0.55])
    assert mpec.solve(model, {"amenity.0": 0.6})["people"][0] > 0.9
    assert mpec.solve(model, {"amenity.0": 0.1})["people"][0] < 0.1


@pytest.mark.parametrize("seed", range(8))
def test_a_random_network_with_many_equilibria_ends_where_a_simulation_does(seed):
    random = np.random.default_rng(seed)
    links, start = 2 * np.eye(5) + 0.5 * random.normal(size=(5, 5)), 0.3 * random.normal(size=5)
    links = (links + links.T) / 2
    model = moving(lambda s: [pyo.tanh(sum(row[j] * s[j] for j in s)) for row in links], start)
    expected = simulate(lambda s: np.tanh(links @ s), start)
    np.testing.assert_allclose(mpec.solve(model)["s"], expected, atol=1e-8)


def three_rests(s):
    """Stable at 1 and 3, with the watershed at 2."""
    return s - (s - 1) * (s - 2) * (s - 3) / (1 + s**2)


@pytest.mark.parametrize(("start", "end"), [(-1e7, 1), (0, 1), (1e-12, 1), (1.9, 1), (1e7, 3)])
def test_a_start_of_another_magnitude_stops_at_the_first_equilibrium_on_its_way(start, end):
    assert mpec.solve(moving(lambda s: [three_rests(s[0])], [start]))["s"][0] == pytest.approx(end)


@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.parametrize(("start", "end"), [(1.7, 1), (1.99, 1), (2.01, 3), (2.5, 3)])
def test_a_small_state_beside_a_large_one_is_followed_too(start, end, unit):
    model = moving(lambda s: [unit * three_rests(s[0] / unit), 1e6], [unit * start, 1e6])
    assert mpec.solve(model)["s"][0] / unit == pytest.approx(end)


def test_a_state_that_dies_out_comes_to_rest_at_zero():
    solution = mpec.solve(moving(lambda s: [s[0] / 2 + s[0] ** 2, 2 + s[0]], [0.3, 0]))
    np.testing.assert_allclose(solution["s"], [0, 2], atol=1e-12)


def test_overshooting_is_stable():
    solution = mpec.solve(moving(lambda s: [8 - 3 * s[0]], [0.0]))
    assert solution["s"][0] == pytest.approx(2)
    assert (solution.stability.eigenvalue, solution.stability.spectral_radius) == (-3, 3)


def test_a_slow_passage_is_not_taken_for_rest():
    # The speed falls to 1e-6 near zero, but the only equilibrium is at 1.
    model = moving(lambda s: [s[0] + (s[0] ** 2 + 1e-6) * (1 - s[0])], [-0.5])
    assert mpec.solve(model)["s"][0] == pytest.approx(1)


@both_forms
@pytest.mark.parametrize(("start", "pull"), [(0.5, 2.5), (0.5, 12), (0.3, 2.5), (0.3, 4)])
def test_a_start_on_a_knife_edge_is_unstable(start, pull, in_logs):
    with pytest.raises(SolveError, match="unstable") as raised:
        mpec.solve(two_towns(pull, [start, start], in_logs), {"amenity": 0})
    last = raised.value.result
    assert (last.status, last.stable) == (Status.UNSTABLE, False)
    assert last.stability.eigenvalue == pytest.approx(pull / 2)
    np.testing.assert_allclose(last["people"], 0.5)


def limit_cycle(s):
    growth = 2 - s[0] ** 2 - s[1] ** 2
    return [growth * s[0] - s[1], growth * s[1] + s[0]]


@pytest.mark.parametrize(
    ("targets", "start"),
    [
        (limit_cycle, [0.1, 0.0]),
        (lambda s: [2 * s[0] - 1], [1.5]),
        (lambda s: [s[0] + 1 + 0 * s[0] ** 2], [0.0]),
        (lambda s: [s[0] ** 2], [2.0]),
        (lambda s: [pyo.log(s[0])], [2.0]),
    ],
)
def test_a_state_that_never_rests_is_a_failure(targets, start):
    with pytest.raises(SolveError, match="No equilibrium") as raised:
        mpec.solve(moving(targets, start))
    assert raised.value.result.status == Status.FAILED


def test_a_state_that_leaves_its_bounds_is_named():
    with pytest.raises(SolveError, match=r"s\[0\] left its bounds"):
        mpec.solve(moving(lambda s: [1 + s[0] / 2], [0.0], bounds=(0, 1.5)))


def test_a_state_may_rest_on_its_bound():
    model = moving(lambda s: [s[0] / 2], [1.0], bounds=(0, None))
    assert mpec.solve(model)["s"][0] == pytest.approx(0)


def test_a_law_undefined_at_its_start_is_named():
    with pytest.raises(SolveError, match=r"cannot start.*log\(s\[0\]\), where s\[0\] = -1"):
        mpec.solve(moving(lambda s: [pyo.log(s[0])], [-1.0]))


def test_a_law_without_its_state_alone_on_the_left_is_refused():
    m = two_towns(1, [0.5, 0.5]).pyomo
    with pytest.raises(ModelError, match="people alone on its left"):
        mpec.LawOfMotion(m.people, m.wages)


def tipping_among_others(seed):
    """One state of a random width can tip, and others that move far push it about its watershed."""
    random = np.random.default_rng(seed)
    width, steepness = 10 ** random.uniform(-1.7, 0), random.uniform(1.2, 5)
    links, pushes = 0.25 * random.normal(size=(3, 3)), width * random.normal(size=3)
    start = np.append(random.normal(size=3), 2.0)

    def targets(s, tanh=np.tanh):
        others = [1 + tanh(sum(row[j] * s[j] for j in range(3))) for row in links]
        push = sum(pushes[j] * (others[j] - s[j]) for j in range(3))
        return [*others, 2 + width * tanh(steepness * (s[3] - 2) / width) + push]

    def end(own):
        return simulate(lambda s: np.array(targets(s)), [*start[:3], own])

    watershed = brentq(lambda own: end(own)[3] - 2, -8, 12, xtol=width / 1000, maxiter=50)
    start[3] = watershed + random.choice([-1, 1]) * 10 ** random.uniform(-2, 0)
    return moving(lambda s: targets(s, pyo.tanh), list(start)), end(start[3])


@pytest.mark.parametrize("seed", range(6))
def test_a_state_that_others_push_about_its_watershed_ends_where_a_simulation_does(seed):
    model, expected = tipping_among_others(seed)
    np.testing.assert_allclose(mpec.solve(model)["s"], expected, atol=1e-7)


def test_a_motion_that_is_not_stiff_is_confirmed_on_the_factors_of_its_end(monkeypatch):
    system = System(two_towns(0.3, [0.1, 0.9]))
    end = linearised(system, reach(system, system.present_point()).point)
    end.reciprocal_condition()
    monkeypatch.setattr("mpec.solvers.linear.Factor.__init__", None)
    assert not unreached(system, end.point)


def test_a_stiff_motion_comes_to_rest():
    solution = mpec.solve(moving(lambda s: [1e4 * (s[1] - s[0]), 1 + s[0] / 2], [0.0, 5.0]))
    assert solution["s"][0] == pytest.approx(1e4 / 5001)


def test_a_motion_that_is_linear_near_an_equilibrium_may_still_be_pushed_past_it():
    def targets(s, tanh=pyo.tanh):
        return [0.9 + 0.1 * s[0], 1 + 0.01 * tanh(400 * (s[1] - 1)) + 3 * (s[0] - 1)]

    start, upper = [0.97, 1.03], brentq(lambda y: targets([1, y], np.tanh)[1] - y, 1.005, 2)
    assert simulate(lambda s: np.array(targets(s, np.tanh)), start)[1] < 1
    assert "it ends with s[1] at 0.99" in unreached(
        System(moving(targets, start)), np.array([1, upper])
    )
