"""Small models whose estimates are known in closed form."""

import pyomo.environ as pyo

import mpec


def market(**moments):
    """Demand q = size / p^elasticity meets supply q = p, so p = size^(1 / (1 + elasticity))."""
    m = pyo.ConcreteModel()
    m.size = pyo.Var(within=pyo.PositiveReals, initialize=1.5)
    m.elasticity = pyo.Param(initialize=1.0, mutable=True)
    m.price = pyo.Var([1, 2], within=pyo.PositiveReals, initialize=1)
    m.clearing = pyo.Constraint(
        [1, 2], rule=lambda m, t: t * m.size / m.price[t] ** m.elasticity == m.price[t]
    )
    moments = {"price": m.price} | {name: rule(m) for name, rule in moments.items()}
    return mpec.Model(m, parameters=[m.size, m.elasticity], moments=moments)


def prices(size, elasticity):
    return {f"price.{t}": (t * size) ** (1 / (1 + elasticity)) for t in (1, 2)}


def regression(design):
    """Moments that are linear in the parameters, so that the estimate is least squares."""
    m = pyo.ConcreteModel()
    rows, columns = range(len(design)), range(len(design[0]))
    m.slope = pyo.Var(columns, initialize=0)
    m.fitted = pyo.Var(rows)
    m.line = pyo.Constraint(
        rows, rule=lambda m, i: m.fitted[i] == sum(design[i][k] * m.slope[k] for k in columns)
    )
    return mpec.Model(m, parameters=[m.slope], moments={"y": m.fitted})


def tipping(start, push, pull=2.0):
    """x drifts to push + pull tanh(x), which has the slope pull / cosh²(x).

    With pull above 1 there is a low and a high stable branch, and an unstable one between.
    """
    m = pyo.ConcreteModel()
    m.push = pyo.Var(initialize=push)
    m.x = pyo.Var(initialize=start)
    m.drift = pyo.Constraint(expr=m.x == m.push + pull * pyo.tanh(m.x))
    motion = mpec.LawOfMotion(m.x, m.drift)
    return mpec.Model(m, parameters=[m.push], moments={"x": m.x, "push": m.push}, motion=motion)


def log_linear(design):
    """Means whose logarithms are linear in the parameters, as in a Poisson regression."""
    m = pyo.ConcreteModel()
    rows, columns = range(len(design)), range(len(design[0]))
    m.slope = pyo.Var(columns, initialize=0)
    m.mean = pyo.Var(rows, within=pyo.PositiveReals, initialize=1)

    @m.Constraint(rows)
    def line(m, i):
        return pyo.log(m.mean[i]) == sum(float(design[i][k]) * m.slope[k] for k in columns)

    return mpec.Model(m, parameters=[m.slope])
