"""People choose among six towns by amenity, distance and rent, and rents rise with population.

It is stated twice: for mpec, and as a NumPy fixed point that checks it.
"""

from itertools import product

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import mpec

NAMES = ["amenity_value", "distance_cost", "rent_elasticity"]
TRUTH, START = np.array([0.8, 2.0, 0.6]), [0.3, 1.0, 1.2]
TOWNS = range(6)
PAIRS = list(product(TOWNS, repeat=2))
HOME = np.array([0.3, 0.2, 0.15, 0.15, 0.1, 0.1])
LAND = np.array([0.08, 0.3, 0.1, 0.25, 0.07, 0.2])
AMENITY = np.array([1.0, 0.6, -0.4, -0.8, 0.9, 0.0])
SITES = np.array([0, 0.4 + 0.1j, 0.2 + 0.5j, 0.8 + 0.3j, 1 + 0.9j, 0.5 + 0.8j])
DISTANCE = np.abs(SITES[:, None] - SITES)


def equilibrium(values):
    """The chances by [origin, destination], and rents."""
    amenity_value, distance_cost, rent_elasticity = values
    rent = np.ones(6)
    for _ in range(80):
        appeal = np.exp(amenity_value * AMENITY - distance_cost * DISTANCE) / rent
        chances = appeal / appeal.sum(axis=1, keepdims=True)
        rent = np.sqrt(rent * (HOME @ chances / LAND) ** rent_elasticity)
    return chances, rent


def moments(values):
    chances, rent = equilibrium(values)
    return pd.Series({"stayed": HOME @ np.diag(chances)} | {f"rent.{i}": rent[i] for i in TOWNS})


def draw_moves(seed):
    counts = np.random.default_rng(seed).multinomial(400, equilibrium(TRUTH)[0])
    return pd.Series(
        counts.ravel(), pd.MultiIndex.from_tuples(PAIRS, names=["origin", "destination"])
    )


def appeal(m, j, i):
    return pyo.exp(m.amenity_value * m.amenity[i] - m.distance_cost * m.distance[j, i]) / m.rent[i]


def moves(m, j, i):
    return m.home[j] * appeal(m, j, i) / m.options[j]


def model():
    m = pyo.ConcreteModel()
    m.towns = pyo.Set(initialize=TOWNS)
    for name, values in {"home": HOME, "land": LAND, "amenity": AMENITY}.items():
        m.add_component(name, pyo.Param(m.towns, initialize=dict(enumerate(values.tolist()))))
    m.distance = pyo.Param(m.towns, m.towns, initialize={x: float(DISTANCE[x]) for x in PAIRS})
    m.amenity_value = pyo.Var(initialize=START[0])
    m.distance_cost = pyo.Var(within=pyo.PositiveReals, initialize=START[1])
    m.rent_elasticity = pyo.Var(initialize=START[2])
    m.rent = pyo.Var(m.towns, within=pyo.PositiveReals, initialize=1)
    m.options = pyo.Var(m.towns, within=pyo.PositiveReals, initialize=1)
    m.moves = pyo.Expression(m.towns, m.towns, rule=moves)
    m.choosing = pyo.Constraint(
        m.towns, rule=lambda m, j: m.options[j] == sum(appeal(m, j, i) for i in m.towns)
    )

    @m.Constraint(m.towns)
    def housing(m, i):
        density = sum(m.moves[j, i] for j in m.towns) / m.land[i]
        return pyo.log(m.rent[i]) == m.rent_elasticity * pyo.log(density)

    stayed = sum(m.moves[i, i] for i in m.towns)
    return mpec.Model(
        m, parameters=list(map(m.component, NAMES)), moments={"stayed": stayed, "rent": m.rent}
    )
