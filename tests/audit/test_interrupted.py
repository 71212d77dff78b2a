"""A real Ctrl-C, in the middle of Ipopt's iterations."""

import signal

import pyomo.environ as pyo
import pytest

import mpec
from mpec.algebra import Kernel
from tests.audit.planted import audited, deeply, stated


def test_a_long_solve_stops_at_once_and_goes_on_from_its_last_iterate(monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    # From afar, each of Newton's steps on cosh is 1 long.
    m = stated({"x": 15}, minimise=lambda x: pyo.cosh(x - 1))
    seen, pressed, evaluate = [], [], Kernel.at

    def pressing_halfway(kernel, point, *rest):
        seen.extend(point)
        if not pressed and seen[-1] < 8:
            pressed.append(seen[-1])
            signal.raise_signal(signal.SIGINT)
        return evaluate(kernel, point, *rest)

    monkeypatch.setattr(Kernel, "at", pressing_halfway)
    with pytest.raises(mpec.SolveError) as raised:
        mpec.solve(m)
    last = raised.value.result
    assert last.status == mpec.Status.INTERRUPTED
    assert min(seen) == pressed[0] <= last["x"] < 10

    m.x.set_value(last["x"])
    assert audited(m)["first order"].passed is False
    assert mpec.solve(m)["x"] == pytest.approx(1)
    deeply(m).assert_passed()
