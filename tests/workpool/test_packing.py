import sys
import threading
import types

import cloudpickle
import pyomo.environ as pyo
import pytest

from mpec.models.cities import build
from tests.models.cities.economies import random_case
from workpool import PoolError
from workpool.tasks import MOST_DEPTH, pack, unpack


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


def test_the_depth_of_the_cities_model_does_not_grow_with_its_size():
    # From Python 3.12, no setting lifts pickle's own limit.
    def depth(node):
        return 1 + max(map(depth, getattr(node, "args", ())), default=0)

    cases = random_case(0, 4), random_case(0, 9)
    small, large = (build(case.economy, case.values).moments for case in cases)
    assert max(map(depth, small.values())) == max(map(depth, large.values()))


def test_what_is_too_deep_even_so_is_an_error_and_no_crash():
    nested = None
    for _ in range(MOST_DEPTH):
        nested = types.SimpleNamespace(inner=nested)
    with pytest.raises(PoolError, match=r"It cannot be sent .* nested too deeply"):
        pack(nested, "It")
