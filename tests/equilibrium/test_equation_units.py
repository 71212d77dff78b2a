"""A solution and every verdict on it are the same, whatever the units of equations and unknowns."""

from contextlib import nullcontext

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq

import mpec
from mpec.errors import ModelError, SolveError
from tests.audit.planted import by_name, deeply, not_passed, stated

UNITS = [1e-10, 1e10]


def units(seed, count):
    return np.random.default_rng(seed).choice([1e-10, 1e-5, 1, 1e5, 1e10], count).tolist()


def holds(model, **options):
    return by_name(mpec.audit_solution(model, **options))["equations"].passed


@pytest.mark.parametrize("seed", range(8))
def test_a_planted_root_is_found_and_passes_and_a_point_beside_it_fails(seed):
    random, rows, sizes = np.random.default_rng(seed), units(seed, 4), units(seed + 100, 4)
    root, links = random.uniform(0.5, 3, 4), random.uniform(-0.2, 0.2, (4, 4))
    m = pyo.ConcreteModel()
    m.i = pyo.RangeSet(0, 3)
    m.row, m.unit = mpec.Array(m.i, values=np.array(rows)), mpec.Array(m.i, values=np.array(sizes))
    m.link = mpec.Array(m.i, m.i, values=links)
    m.side = mpec.Array(m.i, values=root + root**3 + links @ np.sin(root))
    domain = pyo.Reals if seed % 4 else pyo.PositiveReals
    m.x = pyo.Var(m.i, within=domain, initialize=dict(enumerate(sizes)))

    def rule(m, i):
        others = sum(m.link[i, j] * pyo.sin(m.x[j] / m.unit[j]) for j in m.i)
        own = m.x[i] / m.unit[i]
        return m.row[i] * (own + own**3 + others - m.side[i]) == 0

    with mpec.templates() if seed % 2 else nullcontext():
        m.rule = pyo.Constraint(m.i, rule=rule)
    np.testing.assert_allclose(mpec.solve(m)["x"] / sizes, root, rtol=1e-10)
    assert set(not_passed(deeply(m))) <= {"scaling"}
    m.x[seed % 4].value *= 1 + 1e-6
    assert not holds(m)
    assert holds(m, tolerance=1e-5)


@pytest.mark.parametrize("unit", [1, *UNITS])
@pytest.mark.parametrize(
    ("sides", "right", "wrong"),
    [
        (lambda x, y: [(x, 0), (y, 3 * x)], (1e-17, 0), (1e-5, 3e-5)),
        (lambda x, y: [(pyo.exp(x), 1 + 1e-9), (y, 1)], (1e-9, 1), (1e-5, 1)),
        (lambda x, y: [(x + 0.3, 0.1 + 0.2), (y, x**2)], (0, 1e-33), (0, 1e-3)),
        (lambda x, y: [(x, 2 * y), (y, 1e-20)], (2e-20, 1e-20), (3e-20, 1e-20)),
        (lambda x, y: [(x, 1e-5 * x**0.5), (y, 1)], (1e-10, 1), (2e-10, 1)),
        (lambda x, y: [(x, 2 * x * (1 - 1e10 * x)), (y, 1)], (5e-11, 1), (2e-11, 1)),
        (lambda x, y: [(x + 1e10, 1e10 + 1), (y, 1)], (1 + 1e-6, 1), (1.01, 1)),
        (lambda x, y: [(1 / (x - 1), 4), (y, 1)], (1.25, 1), (1 + 1e-9, 1)),
    ],
)
def test_residuals_are_judged_rightly_near_zero_beside_constants_and_at_poles(
    sides, right, wrong, unit
):
    rules = [lambda x, y, k=k: unit * np.subtract(*sides(x, y)[k]) == 0 for k in range(2)]
    assert holds(stated(dict(zip("xy", right, strict=True)), *rules))
    assert not holds(stated(dict(zip("xy", wrong, strict=True)), *rules))


def accounts(size, unit, surplus):
    """Trade is balanced if `surplus` is zero, and then `balance` is nothing but rounding."""
    m = pyo.ConcreteModel()
    m.sales, m.purchases, m.balance = (pyo.Var(initialize=size) for _ in range(3))
    m.selling = pyo.Constraint(expr=unit * m.sales**2 == unit * 2 * size**2)
    m.buying = pyo.Constraint(expr=(m.purchases + surplus * size) ** 3 == 8**0.5 * size**3)
    m.net = pyo.Constraint(expr=m.balance == m.sales - m.purchases)
    m.walras = pyo.Constraint(expr=unit * m.balance == 0)
    m.walras.deactivate()
    return mpec.Model(m, checks=[m.walras])


@pytest.mark.parametrize("size", [1, *UNITS])
@pytest.mark.parametrize("unit", UNITS)
def test_a_check_that_something_is_zero(unit, size):
    model = accounts(size, unit, 0)
    assert mpec.solve(model)["sales"] / size == pytest.approx(2**0.5)
    model.pyomo.balance.value += 1e-15 * size
    mpec.audit_solution(model).assert_passed()
    with pytest.raises(SolveError, match="the check 'walras'"):
        mpec.solve(accounts(size, unit, 1e-3))


@pytest.mark.parametrize("imposed", [True, False])
@pytest.mark.parametrize("unit", UNITS)
def test_a_condition_on_data_alone(unit, imposed):
    m = stated({"x": 1}, lambda x: x == 2)
    m.share = pyo.Param(range(3), initialize={0: 0.1, 1: 0.2, 2: 0.7 + 1e-13}, mutable=True)
    m.total = pyo.Constraint(expr=unit * (sum(m.share.values()) - 1) == 0)
    if not imposed:
        m.total.deactivate()
    model = mpec.Model(m, checks=[] if imposed else [m.total])
    assert mpec.solve(model)["x"] == pytest.approx(2)
    m.share[0] = 0.101
    assert not mpec.audit_solution(model).passed
    with pytest.raises(SolveError, match="'total'"):
        mpec.solve(model)


@pytest.mark.parametrize("seed", range(5))
def test_an_inequality_chooses_the_root_and_binds_only_where_it_does(seed):
    size, first, second = units(seed, 3)
    m = stated(
        {"x": -0.1 * size},
        lambda x: first * x**2 == first * 4 * size**2,
        lambda x: second * x >= second * 0.5 * size,
        lambda x: second * x <= second * 2 * size,
    )
    assert mpec.solve(m)["x"] / size == pytest.approx(2)
    assert mpec.audit_solution(m).binding == ("The constraint 'c2' binds.",)
    m.x.value = -2 * size
    assert not holds(m)


@pytest.mark.parametrize("unit", UNITS)
def test_continuation_redundancy_and_singularity(unit):
    m = stated({"x": 1.5}, lambda x: unit * (x**3 - 2 * x + 2) == 0)
    assert mpec.solve(m)["x"] == pytest.approx(np.roots([1, 0, -2, 2]).real.min())
    with pytest.raises(SolveError, match="No equilibrium"):
        mpec.solve(stated({"x": 1}, lambda x: unit * (x**2 + 1) == 0))
    with pytest.raises(ModelError, match="c0, c1 depend on each other"):
        mpec.solve(stated({"x": 3}, lambda x: x == 1, lambda x: unit * x**2 == unit))
    with pytest.raises(ModelError, match="2 equations"):
        mpec.solve(stated({"x": 3}, lambda x: x == 1, lambda x: unit * x == unit * 2))
    twice = lambda x, y: x + y == 2, lambda x, y: unit * (x + y) == unit * 2
    assert not mpec.audit_solution(stated({"x": 1, "y": 1}, *twice)).passed


def tipping(size, unit, start, push):
    """x / size drifts to push + 2 tanh(x / size), through an equation that is times `unit`."""
    m = pyo.ConcreteModel()
    m.push = pyo.Var(initialize=push * size)
    m.x, m.pull = pyo.Var(initialize=start * size), pyo.Var(initialize=0)
    m.pulling = pyo.Constraint(
        expr=unit * pyo.sinh(m.pull / size) == unit * pyo.sinh(2 * pyo.tanh(m.x / size))
    )
    m.drift = pyo.Constraint(expr=m.x == m.push + m.pull)
    return mpec.Model(m, parameters=[m.push], motion=mpec.LawOfMotion(m.x, m.drift))


def rest(push, *bracket):
    return brentq(lambda x: push + 2 * np.tanh(x) - x, *bracket, xtol=1e-15)


SCALES = [(1, 1e-10), (1, 1e10), (1e-10, 1), (1e10, 1)]


@pytest.mark.parametrize(("start", "bracket"), [(0, (1, 3)), (-0.2, (-3, -1))])
@pytest.mark.parametrize(("size", "unit"), SCALES)
def test_the_law_of_motion_reaches_the_same_equilibrium(size, unit, start, bracket):
    model, x = tipping(size, unit, start, 0.1), rest(0.1, *bracket)
    solution, audit = mpec.solve(model), deeply(model)
    assert solution["x"] / size == pytest.approx(x)
    assert solution.stability.eigenvalue == pytest.approx(2 / np.cosh(x) ** 2)
    audit.assert_passed()
    assert len(audit.other_equilibria) == 2
    other = rest(0.1, -bracket[1], -bracket[0])
    model.pyomo.x.value, model.pyomo.pull.value = other * size, (other - 0.1) * size
    assert not_passed(mpec.audit_solution(model)) == {"reach": False}


@pytest.mark.parametrize(("size", "unit"), SCALES)
def test_an_experiment_meets_the_same_fold(size, unit):
    model = tipping(size, unit, -3, 0)
    mpec.solve(model)
    baseline = mpec.Baseline(model, {"x": model.pyomo.x})
    near, far = (mpec.Change(set={"push": push * size}) for push in (0.3, 1))
    assert baseline.run(near)["x"] / size == pytest.approx(rest(0.3, -3, -1))
    with pytest.raises(SolveError, match="fold") as raised:
        baseline.run(far)
    assert raised.value.result.completed == pytest.approx(2**0.5 - np.arccosh(2**0.5), abs=1e-3)
    assert baseline.run(far, jump=True)["x"] / size == pytest.approx(rest(1, 1, 4))


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("size", UNITS)
def test_an_experiment_moves_an_unknown_from_zero(size, power):
    m = stated({"x": 0, "p": 0}, lambda x, p: pyo.sinh(x / size) == p**power)
    baseline = mpec.Baseline(mpec.Model(m, parameters=[m.p]), {"x": m.x})
    assert baseline.run(mpec.Change(set={"p": 2}))["x"] / size == pytest.approx(
        np.arcsinh(2**power)
    )


@pytest.mark.parametrize("constant", [0, 1e10])
@pytest.mark.parametrize("seed", range(4))
def test_the_best_tax_is_the_same(seed, constant):
    rate, row, money, size = units(seed, 4)
    m = pyo.ConcreteModel()
    m.tax, m.price = pyo.Var(initialize=0.2 * rate), pyo.Var(initialize=size)
    price, tax = m.price / size, m.tax / rate
    m.clearing = pyo.Constraint(expr=row * 8 / price**2 == row * (1 - tax) * price)
    model = mpec.Model(m, parameters=[m.tax])
    mpec.solve(model)
    baseline = mpec.Baseline(model, {"revenue": money * (8 * tax / price + constant)})
    best = baseline.optimise("revenue", over={"tax": (0, 0.95 * rate)})
    assert best["tax"] / rate == pytest.approx(0.75)
    assert by_name(best.audit)["optimum"].passed


@pytest.mark.parametrize("power", [2, 3])
def test_a_multiple_root_at_zero_is_found(power):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=2)
    m.root, m.rest = pyo.Constraint(expr=m.x**power == 0), pyo.Constraint(expr=m.y == 1 + m.x)
    assert mpec.solve(m).variables["value"].tolist() == pytest.approx([0, 1])
    mpec.audit_solution(m).assert_passed()
