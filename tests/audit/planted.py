"""Small models in which to plant a fault."""

import pyomo.environ as pyo

import mpec


def stated(values, *rules, minimise=None, maximise=None, **declaration):
    """Variables by name at `values`, and constraints c0, c1, ... Each rule takes the variables."""
    m = pyo.ConcreteModel()
    for name, value in values.items():
        m.add_component(name, pyo.Var(initialize=value, **declaration))
    variables = [m.component(name) for name in values]
    for number, rule in enumerate(rules):
        m.add_component(f"c{number}", pyo.Constraint(expr=rule(*variables)))
    if goal := minimise or maximise:
        sense = pyo.minimize if minimise else pyo.maximize
        m.goal = pyo.Objective(expr=goal(*variables), sense=sense)
    return m


def chain(size):
    """A sparse square system that holds at its values, all 1."""
    m = pyo.ConcreteModel()
    m.links = pyo.RangeSet(0, size - 1)
    m.following = pyo.Param(m.links, initialize=lambda m, i: (i + 1) % size)
    m.x = pyo.Var(m.links, initialize=1)
    with mpec.templates():
        m.link = pyo.Constraint(m.links, rule=lambda m, i: m.x[i] ** 3 + m.x[m.following[i]] == 2)
    return m


def by_name(audit):
    return {finding.name: finding for finding in audit.findings}


def deeply(model):
    return mpec.audit_solution(model, deep=True)


def audited(model):
    return by_name(deeply(model))


def not_passed(audit):
    return {finding.name: finding.passed for finding in audit.findings if not finding.passed}
