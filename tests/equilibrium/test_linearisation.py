"""`Linearisation` against finite differences of a state map written in NumPy."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq, fsolve

import mpec
from mpec.equilibrium.linearisation import Linearisation, MatrixFree, linearised
from mpec.equilibrium.system import System
from tests.algebra.differences import central_difference

# Each state feeds the next, which gives one real eigenvalue and a complex pair.
LINKS = np.array([[0.2, 0.9, -0.1], [0.0, 0.1, 0.7], [0.8, -0.2, 0.3]])
PARAMETERS = np.array([0.8, 0.3])


def state_map(states, strength, shift):
    signals = [brentq(lambda y, s=s: y**3 + y - s, -9, 9, xtol=1e-15) for s in states + shift]
    return np.exp(strength * LINKS @ signals) / (1 + shift * states)


def equilibrium(parameters):
    return fsolve(lambda s: state_map(s, *parameters) - s, np.ones(3), xtol=1e-12)


def eigenvalues(parameters):
    slopes = central_difference(lambda s: state_map(s, *parameters), equilibrium(parameters), 1e-4)
    values = np.linalg.eigvals(slopes)
    return np.array(sorted(values[values.imag >= 0], key=lambda value: -value.real))


@pytest.fixture(scope="module", params=["logs", "levels"])
def linear(request):
    form = pyo.log if request.param == "logs" else lambda value: value
    m = pyo.ConcreteModel()
    m.nodes = pyo.RangeSet(0, 2)
    m.strength = pyo.Var(initialize=PARAMETERS[0])
    m.shift = pyo.Param(initialize=PARAMETERS[1], mutable=True)
    m.y = pyo.Var(m.nodes, initialize=1.0)
    m.s = pyo.Var(m.nodes, initialize=1.0)
    m.slack = pyo.Constraint(expr=m.y[0] * m.s[1] <= 100)

    @m.Constraint(m.nodes)
    def law(m, i):
        pull = pyo.exp(m.strength * sum(LINKS[i, j] * m.y[j] for j in m.nodes))
        return form(m.s[i]) == form(pull / (1 + m.shift * m.s[i]))

    m.signal = pyo.Constraint(m.nodes, rule=lambda m, i: m.y[i] ** 3 + m.y[i] == m.s[i] + m.shift)
    model = mpec.Model(m, parameters=[m.strength, m.shift], motion=mpec.LawOfMotion(m.s, m.law))
    mpec.solve(model)
    system = System(model, ["strength", "shift"])
    return Linearisation(system, system.present_point())


def test_the_eigenvalues_are_those_of_the_state_map(linear):
    expected = eigenvalues(PARAMETERS)
    assert (expected.imag > 0).tolist() == [False, True]
    np.testing.assert_allclose([mode.eigenvalue for mode in linear.modes], expected, atol=1e-7)
    stability = linear.stability()
    assert stability.eigenvalue == pytest.approx(expected[0].real, abs=1e-7)
    assert stability.spectral_radius == pytest.approx(np.abs(expected).max(), abs=1e-7)


def test_the_sensitivity_is_the_move_of_the_equilibrium(linear):
    system = linear.system
    expected = central_difference(equilibrium, PARAMETERS, 1e-4)
    if system.model.motion.in_logs:
        expected /= equilibrium(PARAMETERS)[:, None]
    moves = linear.sensitivity()
    np.testing.assert_allclose(moves[system.states], expected, rtol=1e-6)
    np.testing.assert_allclose((linear.at.jacobian @ moves)[system.equations], 0, atol=1e-13)


@pytest.mark.parametrize("number", [0, 1], ids=["real", "complex"])
def test_the_gradient_of_an_eigenvalue_holds_in_every_coordinate(linear, number):
    system = linear.system
    expected = central_difference(
        lambda point: Linearisation(system, point).modes[number].eigenvalue.real,
        system.present_point(),
    )
    np.testing.assert_allclose(linear.gradient(linear.modes[number]), expected, atol=1e-8)


@pytest.mark.parametrize("number", [0, 1], ids=["real", "complex"])
def test_the_gradient_of_an_eigenvalue_holds_along_the_equilibrium(linear, number):
    expected = central_difference(lambda p: eigenvalues(p)[number].real, PARAMETERS, 1e-3)
    found = linear.gradient(linear.modes[number]) @ linear.sensitivity()
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("columns", [(), (2,)])
def test_the_transposed_solve_inverts_the_differenced_jacobian(linear, columns):
    system = linear.system
    jacobian = central_difference(lambda x: system.at(x).values, system.present_point())
    slopes = np.random.default_rng(0).normal(size=(len(system.leaves), *columns))
    weights = linear.solve_transposed(slopes)
    unknowns = system.unknowns
    np.testing.assert_allclose((jacobian.T @ weights)[unknowns], slopes[unknowns], atol=1e-8)
    assert not weights[system.restrictions].any()


def test_the_centre_is_the_state_that_the_leading_mode_moves_most():
    m = pyo.ConcreteModel()
    m.s = pyo.Var(["calm", "lively", "quiet"], initialize=1.0)
    feedback = {"calm": -2.0, "lively": 0.9, "quiet": 0.1}
    m.law = pyo.Constraint(list(feedback), rule=lambda m, i: m.s[i] == 1 + feedback[i] * m.s[i])
    solution = mpec.solve(mpec.Model(m, motion=mpec.LawOfMotion(m.s, m.law)))
    assert solution.stability.centre == "s[lively]"


@pytest.mark.parametrize("spillover", [-1.5, 0.6])
def test_many_states_and_no_other_unknowns_need_no_dense_eigenvalues(monkeypatch, spillover):
    monkeypatch.setattr("mpec.solvers.iterative.LARGE_ORDER", 120)
    sites = np.random.default_rng(0).uniform(0, 9, 60)
    nearness = np.exp(-np.abs(sites - sites[:, None]))
    m = pyo.ConcreteModel()
    m.places = pyo.RangeSet(60)
    m.nearness = mpec.Array(m.places, m.places, values=nearness)
    m.size = pyo.Var(m.places, within=pyo.PositiveReals, initialize=1.0)
    with mpec.templates():

        @m.Constraint(m.places)
        def law(m, i):
            access = sum(m.nearness[i, j] * m.size[j] for j in m.places)
            return pyo.log(m.size[i]) == spillover * pyo.log(access)

    solution = mpec.solve(model := mpec.Model(m, motion=mpec.LawOfMotion(m.size, m.law)))
    system = System(model)
    assert isinstance(linearised(system, system.present_point()), MatrixFree)
    pulls = nearness * solution["size"].to_numpy()
    values = np.linalg.eigvals(spillover * pulls / pulls.sum(axis=1, keepdims=True)).real
    assert solution.stability.eigenvalue == pytest.approx(values.max(), abs=1e-4)
    assert solution.stability.spectral_radius == pytest.approx(abs(spillover), rel=1e-4)
