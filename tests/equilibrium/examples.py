"""Small Pyomo models that several test files use."""

from contextlib import nullcontext

import numpy as np
import pyomo.environ as pyo

import mpec

# What each region (a column) spends on each region's good (a row).
SHARES = np.array([[0.6, 0.1, 0.3], [0.3, 0.7, 0.2], [0.1, 0.2, 0.5]])


def one_equation(equation, start=1.0, **declaration):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=start, **declaration)
    m.equation = pyo.Constraint(expr=equation(m.x))
    return m


def exchange(context=nullcontext, domain=pyo.PositiveReals):
    """Region i owns i + 1 units of its good. Every market clears, and the first price is 1."""
    m = pyo.ConcreteModel()
    m.regions = pyo.RangeSet(0, 2)
    m.share = pyo.Param(m.regions, m.regions, initialize=lambda m, i, j: float(SHARES[i, j]))
    m.price = pyo.Var(m.regions, within=domain, initialize=0.5)
    m.income = pyo.Var(m.regions, within=domain, initialize=1.0)
    m.price[0].fix(1)
    with context():
        m.budget = pyo.Constraint(m.regions, rule=lambda m, i: m.income[i] == m.price[i] * (i + 1))

        @m.Constraint(m.regions)
        def clearing(m, i):
            return sum(m.share[i, j] * m.income[j] for j in m.regions) / m.price[i] == i + 1

    return m


def two_towns(pull, start, in_logs=True, total=1.0):
    """People choose between two towns by a wage that rises with size; the first is a bit nicer."""
    m = pyo.ConcreteModel()
    m.towns = pyo.RangeSet(0, 1)
    m.amenity = pyo.Param(m.towns, initialize={0: 0.1, 1: 0.0}, mutable=True)
    m.people = pyo.Var(m.towns, within=pyo.PositiveReals, initialize=total / 2)
    m.appeal = pyo.Var(m.towns, within=pyo.PositiveReals, initialize=1.0)

    @m.Constraint(m.towns)
    def wages(m, i):
        return pyo.log(m.appeal[i]) == pull * m.people[i] / total + m.amenity[i]

    @m.Constraint(m.towns)
    def choice(m, i):
        chosen = total * m.appeal[i] / sum(m.appeal[j] for j in m.towns)
        return pyo.log(m.people[i]) == pyo.log(chosen) if in_logs else m.people[i] == chosen

    motion = mpec.LawOfMotion(m.people, m.choice, dict(enumerate(total * np.array(start))))
    return mpec.Model(m, parameters=[m.amenity], motion=motion)
