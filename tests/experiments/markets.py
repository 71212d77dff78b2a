"""Two markets whose counterfactuals are known in closed form.

Demand (tax-inclusive) is size · income / (p (1 + tax))^e and supply is p · capacity. Capacity is
built up to income^(1/2).
"""

import numpy as np
import pyomo.environ as pyo

import mpec

SIZES = {"east": 2.0, "west": 5.0}
BASE = {"elasticity": 1.5, "income": 1.2, "tax": 0.1}


def model(sizes=SIZES):
    m = pyo.ConcreteModel()
    m.towns = pyo.Set(initialize=list(sizes))
    m.size = pyo.Param(m.towns, initialize=sizes)
    m.elasticity = pyo.Var(initialize=BASE["elasticity"])
    m.income = pyo.Var(within=pyo.PositiveReals, initialize=BASE["income"])
    m.tax = pyo.Param(initialize=BASE["tax"], mutable=True)
    m.price = pyo.Var(m.towns, within=pyo.PositiveReals, initialize=1)
    m.capacity = pyo.Var(m.towns, initialize=1)
    m.building = pyo.Constraint(m.towns, rule=lambda m, i: m.capacity[i] == m.income**0.5)

    @m.Constraint(m.towns)
    def clearing(m, i):
        demand = m.size[i] * m.income / (m.price[i] * (1 + m.tax)) ** m.elasticity
        return demand == m.price[i] * m.capacity[i]

    m.revenue = pyo.Expression(expr=m.tax * sum(m.price[i] ** 2 * m.capacity[i] for i in m.towns))
    return mpec.Model(m, parameters=[m.elasticity, m.income], moments={"price": m.price})


def baseline(**options):
    mpec.solve(solved := model())
    m = solved.pyomo
    return mpec.Baseline(solved, {"price": m.price, "revenue": m.revenue}, **options)


def prices(elasticity=1.5, income=1.2, tax=0.1, capacity=None, sizes=SIZES):
    demand = np.array(list(sizes.values())) * income / (1 + tax) ** elasticity
    return (demand / (capacity or income**0.5)) ** (1 / (1 + elasticity))


def revenue(income=1.2, tax=0.1, capacity=None, **others):
    found = prices(income=income, tax=tax, capacity=capacity, **others)
    return tax * np.sum(found**2) * (capacity or income**0.5)


def percent(after, before):
    return 100 * (after / before - 1)
