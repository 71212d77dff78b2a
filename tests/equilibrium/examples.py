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


def migration_over_time(equal, count=6, years=12):
    """Forward-looking migration with trade. `equal` states each equation with positive sides."""
    random = np.random.default_rng(3)
    sites = random.random((count, 2))
    miles = np.linalg.norm(sites[:, None] - sites, axis=2)
    m = pyo.ConcreteModel()
    m.places, m.years = pyo.RangeSet(0, count - 1), pyo.RangeSet(0, years)
    m.theta, m.moving = (pyo.Var(within=pyo.PositiveReals, initialize=x) for x in (5, 4))
    m.skill = mpec.Array(m.places, values=random.lognormal(0, 0.3, count))
    m.iceberg = mpec.Array(m.places, m.places, values=1 + 2 * miles)
    m.upheaval = mpec.Array(m.places, m.places, values=(miles > 0) + miles)
    for name in ("wage", "price", "people", "worth", "prospect"):
        m.add_component(name, pyo.Var(m.years, m.places, within=pyo.PositiveReals, initialize=1))
    m.later = pyo.Param(m.years, initialize=lambda m, t: min(t + 1, years))

    def offer(t, buyer, seller):
        return (m.wage[t, seller] * m.iceberg[buyer, seller] / m.skill[seller]) ** -m.theta

    def lure(t, home, away):
        return m.worth[m.later[t], away] ** 0.9 * pyo.exp(-m.moving * m.upheaval[home, away])

    def income(t, i):
        return m.wage[t, i] * m.people[t, i]

    def sales(t, i):
        return sum(offer(t, n, i) * m.price[t, n] ** m.theta * income(t, n) for n in m.places)

    def arrivals(t, i):
        return sum(m.people[t, n] * lure(t, n, i) / m.prospect[t, n] for n in m.places)

    sides = {
        "prices": lambda t, n: (m.price[t, n] ** -m.theta, sum(offer(t, n, i) for i in m.places)),
        "goods": lambda t, i: (income(t, i), sales(t, i)),
        "value": lambda t, n: (m.worth[t, n], m.wage[t, n] / m.price[t, n] * m.prospect[t, n]),
        "choice": lambda t, n: (m.prospect[t, n], sum(lure(t, n, i) for i in m.places)),
        "moves": lambda t, i: (m.people[m.later[t], i], arrivals(t, i)),
    }

    def family(both):
        return pyo.Constraint(m.years, m.places, rule=lambda m, t, i: equal(*both(t, i)))

    with mpec.templates():
        for name, both in sides.items():
            m.add_component(name, family(both))
    for i in m.places:
        m.people[0, i].fix(1 + i)
        m.moves[years, i].deactivate()
    for t in m.years:
        m.wage[t, 0].fix(1)
        m.goods[t, 0].deactivate()
    return mpec.Model(m, parameters=[m.theta, m.moving], moments={"people": m.people})
