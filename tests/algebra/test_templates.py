"""A template means what its rule does in plain Pyomo, or else the rule is expanded."""

import functools
import logging
import pickle
import random
import subprocess
import sys
import threading

import cloudpickle
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler

import mpec
from mpec.algebra import lower
from mpec.algebra.templates import template_of


def towns(count=4):
    m = pyo.ConcreteModel()
    m.towns = pyo.RangeSet(0, count - 1)
    m.late = pyo.RangeSet(2, count - 1)
    m.size = pyo.Param(m.towns, initialize=lambda m, i: 1 + i / 7)
    m.x = pyo.Var(m.towns, initialize=lambda m, i: 2 + i % 3)
    return m


def with_rows(m, rule):
    with mpec.templates():
        m.rows = pyo.Constraint(m.towns, rule=lambda m, i: rule(m, i) + m.x[i] == 0)
    return m


def values(m):
    variables = list(m.x.values())
    point = np.array([v.value for v in variables], float)
    return lower(variables, list(m.rows.values())).kernel.at(point).values - point


def is_templated(m):
    return all(map(template_of, m.rows.values()))


RARE = {
    "one index": lambda m, i: m.size[i] * (3 if i == 217 else 1),
    "one term": lambda m, i: sum(m.size[j] * (3 if j == 141 else 1) for j in m.towns),
    "one pair": lambda m, i: sum(m.size[j] for j in m.late if (i, j) != (217, 141)),
    "one datum": lambda m, i: sum(min(m.size[j], 43.6) for j in m.towns),
    "one key of a dict": lambda m, i: {217: 5}.get(i, 1),
    "one member of a list": lambda m, i: 1 + [217].count(i),
}


@pytest.mark.parametrize("name", RARE)
def test_a_rule_that_differs_at_one_place_of_300(name):
    m = with_rows(towns(300), RARE[name])
    np.testing.assert_allclose(values(m), [RARE[name](m, i) for i in m.towns], rtol=1e-12)


TEMPLATED = {
    "a condition as a factor": lambda m, i: sum(int(j != i) * m.x[j] for j in m.towns),
    "membership as a factor": lambda m, i: int(i in m.late) * m.x[i],
    "a branch that all take": lambda m, i: m.x[i] if m.size[i] > 0 else 1,
    "a product in a sum": lambda m, i: sum(pyo.prod(m.x[j] + k for k in m.late) for j in m.towns),
    "a list in a sum": lambda m, i: sum(sum([m.x[k] + j for k in m.late]) ** 2 for j in m.towns),
    "a sum used in a sum": lambda m, i: shares(sum(m.size[i] * m.x[k] for k in m.towns), m),
    "quicksum": lambda m, i: pyo.quicksum(m.size[i] * m.x[j] for j in m.towns),
    "an array": lambda m, i: sum(GRID[i, j] * m.x[j] for j in m.towns),
    "NumPy on data": lambda m, i: np.exp(-m.size[i]) * m.x[i],
    "a long range": lambda m, i: sum(m.x[n % 4] / (n + i + 1) for n in range(500)),
    "pow": lambda m, i: sum(+pow(2 * m.x[j], i) + np.power(m.x[i] + 1, 2) for j in m.towns),
    "a list that its own loop updates": lambda m, i: accumulated(m, i),
    "a lag": lambda m, i: m.x[max(i - 1, 0)],
}
GRID = np.arange(16.0).reshape(4, 4)


def accumulated(m, i):
    stocks = [m.x[t] for t in range(3)]
    for t, stock in enumerate(stocks):
        if t < 2:
            stocks[t + 1] = stocks[t + 1] + m.size[i] * stock
    return stocks[-1]


def shares(total, m):
    return sum((m.x[j] / total) ** 2 for j in m.towns)


@pytest.mark.parametrize("name", TEMPLATED)
def test_what_people_write_for_speed_is_a_template(name):
    m = with_rows(towns(), TEMPLATED[name])
    assert is_templated(m)
    expected = [pyo.value(TEMPLATED[name](m, i)) for i in m.towns]
    np.testing.assert_allclose(values(m), expected)
    np.testing.assert_allclose([pyo.value(m.rows[i].body - m.x[i]) for i in m.towns], expected)


def drawing():
    draws = np.random.default_rng(0)
    return lambda m, i: sum(draws.normal() * m.size[j] for j in m.towns)


def drawing_in_python():
    draws = random.Random(0)
    return lambda m, i: draws.gauss(0, 1)


def counting():
    count = 0

    def rule(m, i):
        nonlocal count
        count += 1
        return count

    return rule


def remembering():
    seen = []
    return lambda m, i: seen.append(i) or len(seen)


def exhausting():
    weights = iter(range(1, 100))
    return lambda m, i: sum(w * m.size[j] for j, w in zip(m.towns, weights, strict=False))


def exhausting_its_own():
    def rule(m, i):
        once = (m.size[k] for k in m.towns)
        return sum(m.size[j] * sum(once) for j in m.towns)

    return rule


def adding_in_place():
    total = np.zeros(1)

    def rule(m, i):
        alias = total
        alias += 1
        return float(alias[0])

    return rule


def writing_to_an_array():
    total = np.zeros(1)
    return lambda m, i: float(np.add(total, 1, total)[0])


def ticking():
    class Clock:
        time = 0

        @property
        def now(self):
            self.time += 1
            return self.time

        def __float__(self):
            return float(self.now)

    first, second = Clock(), Clock()
    return lambda m, i: float(first) + second.now


def caching():
    draws = random.Random(0)
    shock = functools.cache(lambda key: draws.random())
    return lambda m, i: shock(i % 2)


@pytest.mark.parametrize(
    "stateful",
    [
        *(drawing, drawing_in_python, counting, remembering, exhausting, exhausting_its_own),
        *(adding_in_place, writing_to_an_array, ticking, caching),
    ],
)
def test_a_rule_with_a_state_is_called_just_as_pyomo_calls_it(stateful):
    m, plain = with_rows(towns(), stateful()), stateful()
    assert not is_templated(m)
    np.testing.assert_allclose(values(m), [plain(m, i) for i in m.towns])


@pytest.mark.parametrize("kind", [pyo.Expression, mpec.Formula])
def test_what_changes_after_a_family_is_declared_does_not_count(kind):
    m, shocks, weights = towns(), {"level": 1.0}, np.ones(4)
    m.open = pyo.Set(initialize=[0, 1])
    m.pull = kind(m.towns, rule=lambda m, i: shocks["level"] * m.x[i].value * m.x[i])
    with_rows(m, lambda m, i: weights[i] * m.pull[i] + sum(m.x[j] for j in m.open))
    shocks["level"], weights[:] = 100.0, 7
    m.open.add(3)
    m.x[0] = 10
    expected = [2 * 10 + 13, 9 + 13, 16 + 13, 4 + 13]
    assert is_templated(m) and values(m).tolist() == expected
    assert [pyo.value(row.body) - m.x[i].value for i, row in m.rows.items()] == expected


def test_a_params_later_default_does_not_count():
    m = towns()
    m.toll = pyo.Param(m.towns, initialize={0: 5.0}, default=2.0)
    with_rows(m, lambda m, i: m.toll[i])
    m.toll.set_default(9.0)
    assert is_templated(m) and values(m).tolist() == [5, 2, 2, 2]


def test_families_declared_in_a_loop_keep_their_own_turn_of_it():
    m = towns()
    m.y = pyo.Var(["a", "b"], m.towns)
    with mpec.templates():
        for name, level in {"a": 1, "b": 2}.items():
            rows = pyo.Constraint(m.towns, rule=lambda m, i: m.y[name, i] == level)  # noqa: B023
            m.add_component(name, rows)
    m.x.fix()
    assert mpec.solve(m)["y"].tolist() == pytest.approx([1] * 4 + [2] * 4)
    assert mpec.audit_solution(m, deep=True).passed


def test_members_of_a_sparse_var_that_only_a_template_names_are_unknowns():
    m = pyo.ConcreteModel()
    m.towns = pyo.RangeSet(3)
    m.y = pyo.Var(pyo.Integers, dense=False, initialize=0)
    with mpec.templates():
        m.rows = pyo.Constraint(m.towns, rule=lambda m, i: m.y[2 * i] == i)
    assert mpec.solve(m)["y"].to_dict() == pytest.approx({2: 1, 4: 2, 6: 3})


def test_true_and_false_weigh_as_one_and_zero():
    m = towns()
    m.port = pyo.Param(m.towns, initialize=lambda m, i: i > 1, within=pyo.Boolean)
    with_rows(m, lambda m, i: m.port[i] * m.x[i])
    assert values(m).tolist() == [0, 0, 4, 2] and pyo.value(m.rows[2].body) == 8


def test_a_rules_own_error_is_raised_as_pyomo_raises_it():
    with pytest.raises(KeyError, match="'-1' is not valid"):
        with_rows(towns(), lambda m, i: m.x[i - 1])


@pytest.mark.parametrize("declare", ["constraint", "formula", "likelihood"])
@pytest.mark.parametrize("when", ["mpec.algebra.tracing.Tracer.item", "the rule"])
def test_ctrl_c_stops_the_program(declare, when, monkeypatch):
    pending = [KeyboardInterrupt]

    def interrupted(*_):
        if pending:
            raise pending.pop()
        return 1

    def rule(m, i):
        return sum(m.x[j] * (interrupted() if when == "the rule" else 1) for j in m.towns)

    if when != "the rule":
        monkeypatch.setattr(when, interrupted)
    m, construct = towns(), pyo.Constraint.construct
    with pytest.raises(KeyboardInterrupt):
        if declare == "constraint":
            with_rows(m, rule)
        elif declare == "formula":
            m.pull = mpec.Formula(m.towns, rule=rule)
        else:
            mpec.estimate(mpec.Model(m, parameters=[m.x[0]]), likelihood=mpec.Poisson(rule, {0: 1}))
    assert pyo.Constraint.construct is construct


def others(m, i):
    return sum(m.size[j] * m.x[j] for j in m.towns if j != i)


def from_pandas(m, i):
    return sum(SIZES[j] * m.x[j] ** 2 for j in m.towns)


def listed(m, i):
    return sum([m.size[i] * m.x[j] for j in m.towns])


SIZES = pd.Series(np.ones(100))


@pytest.mark.parametrize(
    ("rule", "remedy"),
    [(others, "(j != i) * "), (from_pandas, "in a Param"), (listed, "no loop or square brackets")],
)
@pytest.mark.parametrize("kind", ["constraint", "formula"])
def test_a_large_family_that_is_expanded_names_the_line_and_the_remedy(rule, remedy, kind, caplog):
    def declared(m):
        if kind == "constraint":
            return with_rows(m, rule)
        m.rows = mpec.Formula(m.towns, rule=rule)
        return m

    declared(towns(5))
    assert not caplog.records
    declared(towns(100))
    (record,) = caplog.records
    assert record.levelno == logging.WARNING and remedy in record.message
    line = rule.__code__.co_firstlineno + 1
    assert "'rows'" in record.message and f"{__file__}, line {line}: return sum(" in record.message


@pytest.mark.parametrize(
    "copy", [lambda m: m.clone(), lambda m: pickle.loads(cloudpickle.dumps(m))]
)
def test_a_copy_is_a_template_of_its_own_variables(copy):
    m = towns(1500)
    m.tax = pyo.Param(m.towns, initialize=2.0, mutable=True)
    m = copy(with_rows(m, lambda m, i: m.x[0] * sum(m.tax[j] for j in range(1500))))
    m.x[0], m.tax[5] = 10, 3
    assert is_templated(m) and values(m) == pytest.approx(np.full(1500, 30010))


@pytest.mark.parametrize(
    "copy", [lambda m: m.clone(), lambda m: pickle.loads(cloudpickle.dumps(m))]
)
def test_a_formula_is_copied_without_building_its_members(copy, monkeypatch):
    m = towns()
    m.total = mpec.Formula(m.towns, rule=lambda m, i: sum(GRID[i, j] * m.x[j] for j in m.towns))
    m.x[:] = 1.0
    built = pyo.value(m.total[1])
    with monkeypatch.context() as patched:
        patched.setattr(type(m.total.template), "member", None)
        other = copy(m)
    other.x[:] = 2.0
    assert [pyo.value(each) for each in other.total.values()] == pytest.approx(2 * GRID.sum(axis=1))
    assert (pyo.value(m.total[1]), pyo.value(m.total[2])) == (built, pytest.approx(GRID[2].sum()))


def test_pyomos_own_writers_read_a_template(tmp_path):
    m = with_rows(towns(), lambda m, i: sum(GRID[i, j] * m.x[j] for j in m.towns))
    m.goal = pyo.Objective(expr=m.x[0])
    matrix = LinearStandardFormCompiler().write(m, mixed_form=True).A.toarray()
    np.testing.assert_allclose(matrix, GRID + np.eye(4))
    m.write(str(tmp_path / "model.lp"))
    assert "+14.0 x" in (tmp_path / "model.lp").read_text() and is_templated(m)


@pytest.mark.parametrize("limits", [(0, 0), (1, 1.0), ("size", "size")])
def test_equal_limits_make_an_equation(limits):
    m = towns()
    with mpec.templates():
        low, high = (m.size if each == "size" else [each] * 4 for each in limits)
        m.rows = pyo.Constraint(m.towns, rule=lambda m, i: (low[i], m.x[i], high[i]))
    assert mpec.solve(m)["x"].tolist() == pytest.approx([low[i] for i in m.towns])


def test_an_infinite_limit_leaves_its_member_free():
    m, caps = towns(), [1, np.inf, 3, np.inf]
    with mpec.templates():
        m.rows = pyo.Constraint(m.towns, rule=lambda m, i: m.x[i] <= caps[i])
    rows = lower(list(m.x.values()), list(m.rows.values()))
    assert is_templated(m) and [row.index() for row in rows.sources] == [0, 2]


def test_a_debugger_or_a_coverage_tool_keeps_its_hook():
    seen, found = [], []

    def declare():
        sys.settrace(lambda frame, *_: seen.append(frame.f_code.co_name))
        found.append(is_templated(with_rows(towns(), TEMPLATED["quicksum"])))

    thread = threading.Thread(target=declare)
    thread.start()
    thread.join()
    assert found == [True] and "is_templated" in seen


SUM_OF_CONSTANTS_FIRST = """
import pyomo.environ as pyo
import mpec

m = pyo.ConcreteModel()
m.towns = pyo.Set(initialize=[1, 2])
m.size = pyo.Param(m.towns, initialize=2.0)
m.x, m.y = pyo.Var(m.towns, initialize=1), pyo.Var(m.towns, initialize=1)
with mpec.templates():
    m.first = pyo.Constraint(
        m.towns, rule=lambda m, i: m.y[i] == pyo.log(sum(m.size[j] for j in m.towns))
    )
    m.law = pyo.Constraint(
        m.towns, rule=lambda m, i: pyo.log(m.x[i]) == pyo.log(sum(m.y[j] for j in m.towns))
    )
print(mpec.LawOfMotion(m.x, m.law).in_logs)
"""


def test_a_sum_of_constants_does_not_turn_later_equations_round():
    # Pyomo remembers the first sum for as long as the process lives.
    command = [sys.executable, "-c", SUM_OF_CONSTANTS_FIRST]
    assert subprocess.run(command, capture_output=True, text=True).stdout.strip() == "True"
