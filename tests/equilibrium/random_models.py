"""Seeded random models whose Params hold zeros, infinities and switches, and changes to them."""

import math
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

import mpec

PLACES = range(4)
# Each is a term of the constraint at place i.
TERMS = [
    lambda m, i: sum(m.weight[i, j] * m.x[j] for j in m.J) ** 0.5,
    lambda m, i: sum((m.weight[i, j] * m.x[j]) ** m.rho for j in m.J),
    lambda m, i: sum((m.cost[i, j] * m.x[j]) ** -m.theta for j in m.J),
    lambda m, i: sum(pyo.exp(-m.theta * m.cost[j, i]) * m.y[j] for j in m.J),
    lambda m, i: m.weight[i, 0] * pyo.log(m.weight[i, 0] * m.x[i]),
    lambda m, i: (m.weight[0, i] * m.x[i] + m.shift[i]) ** 0.5 * m.y[i],
    lambda m, i: (m.x[i] ** m.rho - 1) / m.rho,
    lambda m, i: (m.x[i] / (1 + m.x[i])) ** (1 / m.rho),
    lambda m, i: (1 - m.shift[i]) * m.access[i] + m.mean,
    lambda m, i: pyo.Expr_if(m.switch >= 0.5, m.x[i] ** 2, pyo.sin(m.y[i])),
    lambda m, i: abs(m.switch - 1) * m.y[i] * m.given[i],
    lambda m, i: sum(m.shift[j] for j in m.J) * m.y[i] / m.given[0],
    lambda m, i: m.x[0] * m.x[i] * m.y[1] + sum(m.shift[j] * m.given[j] for j in m.J),
]


def replace_member(family, key, value):
    del family[key]
    family[key] = value
    if family.ctype is pyo.Var:
        family[key].fix()


def replace_family(m, name, family):
    m.del_component(name)
    m.add_component(name, family)


# What a user may do to a model between two calls, at place i.
EDITS = [
    lambda m, i: m.weight[i, 0].set_value(0.0),
    lambda m, i: m.cost[0, i].set_value(math.inf),
    lambda m, i: m.switch.set_value(1 - m.switch.value),
    lambda m, i: m.floor.set_value(3.5),
    lambda m, i: [each.set_value(None) for each in m.given.values()],
    lambda m, i: m.capacity[i].clear(),
    lambda m, i: m.x[i].fix(),
    lambda m, i: m.given[i].unfix(),
    lambda m, i: m.x[i].setub(1.25),
    lambda m, i: setattr(m.y[i], "domain", pyo.PositiveReals),
    lambda m, i: setattr(m.x[i], "domain", pyo.Reals),
    lambda m, i: m.rows1[i].deactivate(),
    lambda m, i: m.limit[i].activate(),
    lambda m, i: m.rows0[i].set_value(m.x[i] == m.mean * m.access[i]),
    lambda m, i: m.limit[i].set_value(m.x[i] <= m.theta),
    lambda m, i: m.mean.set_value(m.x[i] * m.theta),
    lambda m, i: m.access[i].set_value(m.y[i] ** 2),
    lambda m, i: m.add_component(f"more{len(m._decl)}", pyo.Constraint(expr=m.y[i] == m.rho)),
    lambda m, i: replace_family(m, "rows2", pyo.Constraint(m.J, rule=lambda m, j: m.y[j] == i)),
    lambda m, i: replace_member(m.rows3, i, m.x[i] == 2),
    lambda m, i: replace_member(m.capacity, i, 0.1),
    lambda m, i: replace_member(m.weight, (i, 0), 0.1),
    lambda m, i: replace_member(m.given, i, 0.1),
]


class Change(NamedTuple):
    """By Pyomo's names: new `values`, members that are `free`, and constraints left out."""

    values: dict[str, float]
    free: list[str]
    without: list[str]


def random_model(seed):
    random = np.random.default_rng(seed)

    def param(*sets, extreme=None):
        def draw(*_):
            return (
                extreme
                if extreme is not None and random.random() < 0.3
                else random.uniform(0.3, 0.9)
            )

        return pyo.Param(*sets, initialize=draw, mutable=True)

    m = pyo.ConcreteModel()
    m.J = pyo.Set(initialize=PLACES)
    m.weight, m.cost = param(m.J, m.J, extreme=0.0), param(m.J, m.J, extreme=math.inf)
    m.shift, m.capacity = param(m.J, extreme=0.0), param(m.J, extreme=math.inf)
    m.rho, m.theta, m.switch, m.floor = param(), param(), param(), param()
    m.x = pyo.Var(m.J, within=pyo.PositiveReals, initialize=lambda *_: random.uniform(1, 2))
    m.y = pyo.Var(m.J, bounds=(m.floor - 2, None), initialize=lambda *_: random.uniform(1, 2))
    m.given = pyo.Var(m.J, initialize=lambda *_: random.uniform(1, 2))
    m.given.fix()
    m.access = mpec.Formula(m.J, rule=lambda m, i: sum(m.weight[j, i] * m.y[j] for j in m.J))
    m.mean = pyo.Expression(expr=sum(m.given[j] * m.x[j] for j in m.J) / 4)

    def rule_of(first, second):
        return lambda m, i: m.x[i] == first(m, i) + second(m, i)

    for number in range(4):
        with mpec.templates() if random.random() < 0.5 else nullcontext():
            terms = (TERMS[each] for each in random.choice(len(TERMS), 2))
            m.add_component(f"rows{number}", pyo.Constraint(m.J, rule=rule_of(*terms)))
    with mpec.templates() if random.random() < 0.5 else nullcontext():
        m.limit = pyo.Constraint(m.J, rule=lambda m, i: m.x[i] * m.y[i] <= m.capacity[i])
    return m


def random_change(m, seed):
    random = np.random.default_rng([seed, 1])

    def some(families, share):
        return [each for family in families for each in family.values() if random.random() < share]

    extremes = {"weight": 0.0, "shift": 0.0, "rho": 0.0, "cost": math.inf, "capacity": math.inf}
    inputs = [m.weight, m.cost, m.shift, m.capacity, m.rho, m.theta, m.given]
    values = {}
    for leaf in some([*inputs, m.switch, m.floor], 0.4):
        ordinary = random.uniform(0.1, 0.9)
        extreme = extremes.get(leaf.parent_component().name, ordinary)
        values[leaf.name] = extreme if random.random() < 0.3 else ordinary
    finite = [x for x in some([*inputs, m.x, m.y], 0.2) if values.get(x.name, x.value) < math.inf]
    constraints = some(m.component_objects(pyo.Constraint), 0.2)
    return Change(values, [leaf.name for leaf in finite], [each.name for each in constraints])


def changed_by_hand(m, change):
    """The Model that a user would state, after making the change in Pyomo."""
    for name, value in change.values.items():
        m.find_component(name).set_value(value)
    for name in change.without:
        m.find_component(name).deactivate()
    return mpec.Model(m, parameters=map(m.find_component, [*change.values, *change.free]))
