"""A model over time whose every number has a closed form, as a user's file would state it.

A town's stock keeps half of itself, and gains `rate` times its inflow.
"""

import pyomo.environ as pyo

import mpec

TOWNS = ["Washington, DC", "Ash", "0101"]
# Out of order, and as text they would sort in yet another.
YEARS = [10, 8, 9, 11]


def stock(year, rate=2.0):
    """With an inflow of 1 in each year."""
    return 2 * rate * (1 - 0.5 ** (year - 7))


def stocks(towns=TOWNS, years=YEARS):
    m = pyo.ConcreteModel()
    m.year, m.town = pyo.Set(initialize=years), pyo.Set(initialize=towns)
    m.rate = pyo.Var(initialize=2.0)
    m.inflow = pyo.Param(m.year, m.town, initialize=1.0, mutable=True)
    m.stock, m.total = pyo.Var(m.year, m.town, initialize=1), pyo.Var(m.year, initialize=1)

    @m.Constraint(m.year, m.town)
    def motion(m, t, i):
        kept = m.stock[t - 1, i] / 2 if t > min(years) else 0
        return m.stock[t, i] == kept + m.rate * m.inflow[t, i]

    m.adding = pyo.Constraint(m.year, rule=lambda m, t: m.total[t] == sum(m.stock[t, :]))
    return mpec.Model(m, parameters=[m.rate], moments={"first": m.stock[min(years), towns[1]]})


def build(inputs):
    m = (model := stocks()).pyomo
    shifted = {key: 1 + m.stock[key] for key in m.stock}
    last = {i: m.stock[11, i] for i in m.town}
    places = {"stock": m.stock, "shifted": shifted, "total": m.total, "last": last}
    return mpec.Study(model, places=places)
