"""A linear model with an endogenous regressor, as a residual of Pyomo and as a table."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import mpec

INSTRUMENTS = ["w", "z1", "z2", "z3"]


def drawn(rows=300, strength=1.0, seed=0):
    """y = 0.5 x − w + e, where x and e share a shock, and both are heteroskedastic."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.normal(size=(rows, 4)), columns=INSTRUMENTS).rename_axis("row")
    table["group"], table["year"] = random.integers(40, size=rows), random.integers(35, size=rows)
    table["lon"], table["lat"] = random.uniform(100, 120, rows), random.uniform(25, 45, rows)
    shock = (
        random.normal(size=rows) * (0.5 + table["z1"].abs()) + random.normal(size=40)[table.group]
    )
    first = strength * (table["z1"] + 0.5 * table["z2"] - 0.3 * table["z3"])
    table["x"] = first + 0.5 * table["w"] + shock + random.normal(size=rows)
    table["y"] = 0.5 * table["x"] - table["w"] + shock
    return table


def regression(table, regressors=("x", "w"), outcomes=("y",)):
    """Each outcome's residual is an unknown, as a fundamental that is backed out would be."""
    m = pyo.ConcreteModel()
    m.rows = pyo.Set(initialize=list(table.index))
    parameters = []
    for outcome in outcomes:
        slope, error = pyo.Var(regressors, initialize=0.0), pyo.Var(m.rows, initialize=0.0)
        m.add_component(f"b{outcome}", slope)
        m.add_component(f"e{outcome}", error)
        m.add_component(f"fit{outcome}", _fit(m, table, outcome, slope, error))
        parameters.append(slope)
    return mpec.Model(m, parameters=parameters)


def _fit(m, table, outcome, slope, error):
    data = table.to_dict()
    return pyo.Constraint(
        m.rows,
        rule=lambda m, i: error[i] + sum(slope[x] * data[x][i] for x in slope) == data[outcome][i],
    )


def estimated(table, columns=INSTRUMENTS, regressors=("x", "w"), options=None, **declared):
    model = regression(table, regressors)
    source = mpec.Instruments(model.pyomo.ey, table[list(columns)], **declared)
    return mpec.estimate(model, source, **(options or {}))
