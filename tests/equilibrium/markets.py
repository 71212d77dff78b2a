"""Problems with complementarity, and solutions to them that do not use mpec."""

from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements
from scipy.optimize import nnls

import mpec


def geography(count, seed=0):
    """Markets with linear excess demand, `demand − slope × price`, at random sites."""
    random = np.random.default_rng(seed)
    sites = random.random((count, 2))
    return SimpleNamespace(
        distance=np.linalg.norm(sites[:, None] - sites, axis=2),
        slope=(slope := random.uniform(1, 3, count)),
        demand=slope * random.uniform(5, 15, count),
    )


def spatial_prices(data, freight=3.0, *, tons=1.0, money=1.0, within=pyo.Reals, start=0.0):
    """Samuelson's spatial price equilibrium. `tons` and `money` scale its units."""
    places = range(len(data.demand))
    m = pyo.ConcreteModel()
    m.routes = pyo.Set(initialize=[(i, j) for i in places for j in places if i != j])
    m.freight = pyo.Var(initialize=freight * money)
    m.demand = pyo.Param(places, initialize=dict(enumerate(tons * data.demand)), mutable=True)
    m.price = pyo.Var(places, initialize=money)
    m.flow = pyo.Var(m.routes, within=within, initialize=start)

    @m.Constraint(places)
    def clearing(m, i):
        imports = sum(m.flow[j, i] - m.flow[i, j] for j in places if j != i)
        return imports == m.demand[i] - tons / money * data.slope[i] * m.price[i]

    m.route = Complementarity(
        m.routes,
        rule=lambda m, i, j: complements(
            m.flow[i, j] >= 0, m.price[i] + m.freight * data.distance[i, j] >= m.price[j]
        ),
    )
    return mpec.Model(m, parameters=[m.freight], moments={"price": m.price})


def planned(data, freight):
    """The prices and flows of the quadratic program, by SciPy's non-negative least squares.

    Prices are those nearest to autarky's that leave no profit on any route. That is a problem of
    least distance, which Lawson and Hanson (1974, chapter 23) reduce to one call of `nnls`.
    """
    count = len(data.demand)
    origins, ends = np.nonzero(~np.eye(count, dtype=bool))
    gaps = np.eye(count)[origins] - np.eye(count)[ends]
    autarky, root = data.demand / data.slope, np.sqrt(data.slope)
    needed = -freight * data.distance[origins, ends] - gaps @ autarky
    matrix, target = np.vstack([(gaps / root).T, needed]), np.eye(count + 1)[-1]
    weights = nnls(matrix, target, maxiter=100 * len(needed))[0]
    left = matrix @ weights - target
    return autarky - left[:-1] / left[-1] / root, -weights / left[-1]


def kojima_shindo(start):
    """Kojima and Shindo (1986). Its solutions are (1, 0, 3, 0) and (√6/2, 0, 0, 1/2)."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=dict(enumerate(start)))
    a, b, c, d = m.x.values()
    sides = [
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
        a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    ]
    m.f = Complementarity(range(4), rule=lambda m, i: complements(m.x[i] >= 0, sides[i] >= 0))
    return m


def bard1():
    """Bard (1988), as in Leyffer's MacMPEC. The least value is 17, at x = 1 and y = 0."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    m.price = pyo.Var(range(3))
    m.goal = pyo.Objective(expr=(m.x - 5) ** 2 + (2 * m.y + 1) ** 2)
    m.follower = pyo.Constraint(
        expr=2 * (m.y - 1) - 1.5 * m.x + m.price[0] - m.price[1] / 2 + m.price[2] == 0
    )
    limits = [3 * m.x - m.y - 3, -m.x + m.y / 2 + 4, -m.x - m.y + 7]
    m.limit = Complementarity(
        range(3), rule=lambda m, i: complements(limits[i] >= 0, m.price[i] >= 0)
    )
    return m


def gauvin():
    """Savard and Gauvin (1994), as in MacMPEC. The least value is 20, at x = 2 and y = 14."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 15), initialize=7.5)
    m.y, m.u = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None), initialize=1)
    m.goal = pyo.Objective(expr=m.x**2 + (m.y - 10) ** 2)
    m.for_y = Complementarity(expr=complements(4 * (m.x + 2 * m.y - 30) + m.u >= 0, m.y >= 0))
    m.for_u = Complementarity(expr=complements(20 - m.x - m.y >= 0, m.u >= 0))
    return m


def scholtes1():
    """Scholtes (1997), as in MacMPEC. The least value is 2, at x = 0 and y = (2.5, 0)."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None), initialize=1), pyo.Var([1, 2], initialize=1)
    m.goal = pyo.Objective(expr=(m.x + 1) ** 2 + (m.y[1] - 2.5) ** 2 + (m.y[2] + 1) ** 2)
    m.sign = pyo.Constraint(expr=m.y[2] >= 0)
    m.pair = Complementarity(
        expr=complements(-pyo.exp(m.x) + m.y[1] - pyo.exp(m.y[2]) >= 0, m.x >= 0)
    )
    return m


def idle_firms(costs, power=1.5, capacity=None, start=1.0):
    """Firms with the marginal cost c + q^(power − 1) take the price 10 − Σq as given."""
    m = pyo.ConcreteModel()
    firms = range(len(costs))
    m.size, m.power = pyo.Var(initialize=10), pyo.Var(initialize=power)
    m.output = pyo.Var(firms, within=pyo.NonNegativeReals, initialize=start)
    m.price = pyo.Var(initialize=1)
    m.market = pyo.Constraint(expr=m.price == m.size - sum(m.output.values()))
    m.capacity = pyo.Param(initialize=capacity or np.inf, mutable=True)

    def supply(m, i):
        loss = costs[i] + m.output[i] ** (m.power - 1) - m.price
        if capacity is None:
            return complements(m.output[i] >= 0, loss >= 0)
        return complements(pyo.inequality(0, m.output[i], m.capacity), loss)

    m.supply = Complementarity(firms, rule=supply)
    moments = {"price": m.price, "output": m.output}
    return mpec.Model(m, parameters=[m.size, m.power], moments=moments)
