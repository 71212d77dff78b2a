"""Ctrl-C keeps the last iterate."""

import pickle
import signal
from itertools import count

import pyomo.environ as pyo
import pytest

import mpec
from mpec.algebra import Kernel
from mpec.equilibrium.solution import Status
from mpec.errors import SolveError
from tests.equilibrium.examples import one_equation, two_towns


def optimisation():
    m = one_equation(lambda x: x**2 <= 1e4, 50.0)
    m.cost = pyo.Objective(expr=pyo.cosh(m.x - 1))
    return mpec.Model(m)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: mpec.Model(one_equation(lambda x: x**3 == 8, 50.0)), "x"),
        (optimisation, "x"),
        (lambda: two_towns(4, [0.4, 0.6]), "people[0]"),
    ],
    ids=["newton", "ipopt", "motion"],
)
def test_ctrl_c_marks_the_last_iterate_and_restores_the_model(make, name, monkeypatch):
    model, calls, evaluate = make(), count(1), Kernel.at
    variable = model.pyomo.find_component(name)
    start = variable.value

    def interrupted(*arguments):
        if next(calls) == 20:
            signal.default_int_handler(signal.SIGINT, None)
        return evaluate(*arguments)

    monkeypatch.setattr(Kernel, "at", interrupted)
    with pytest.raises(SolveError, match="nterrupted") as raised:
        mpec.solve(model)
    last = pickle.loads(pickle.dumps(raised.value)).result
    assert last.status == Status.INTERRUPTED
    assert last.variables["value"][0] != start
    assert variable.value == start
    assert mpec.solve(model).status == Status.CONVERGED
