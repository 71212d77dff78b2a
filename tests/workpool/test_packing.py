import sys
import threading
import types

import cloudpickle
import pyomo.environ as pyo
import pytest

from workpool import PoolError
from workpool.packing import DEPTH, pack, unpack


class Counted:
    """Recurses when it is unpickled, and not when it is pickled."""

    def __reduce__(self):
        return count_down, (3000,)


def count_down(number):
    return number and 1 + count_down(number - 1)


def test_a_model_deeper_than_the_recursion_limit_travels_and_the_limits_are_put_back():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    nested = m.x
    for _ in range(130):
        nested = pyo.sin(nested) + 1
    m.nested = pyo.Expression(expr=nested)
    before = sys.getrecursionlimit(), threading.stack_size()
    with pytest.raises(Exception, match="recursion"):
        cloudpickle.dumps(m)
    copy, counted = unpack(pack((m, Counted()), "It"))
    assert pyo.value(copy.nested) == pyo.value(m.nested)
    assert counted == 3000 > before[0]
    assert (sys.getrecursionlimit(), threading.stack_size()) == before


def test_what_is_too_deep_even_so_is_an_error_and_no_crash():
    nested = None
    for _ in range(DEPTH):
        nested = types.SimpleNamespace(inner=nested)
    with pytest.raises(PoolError, match=r"It cannot be sent .* nested too deeply"):
        pack(nested, "It")
