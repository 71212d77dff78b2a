"""Forward-looking migration with trade in every period, after Caliendo, Dvorkin and Parro (2019).

A worker in region n earns the real wage w/P, enjoys the amenity b, and then chooses where to be in
the next period. Moving to i costs κ(n, i), and tastes for places are logit, as in Artuç, Chaudhuri
and McLaren (2010). In the units of those tastes, and with the discount factor β, n is worth

    V(t, n) = ε log(w / P) + b + Ω(t, n),    Ω(t, n) = log Σi exp(β V(t + 1, i) − κ(n, i)).

The terms of that sum over their total are the shares who move. Goods are traded as in Eaton and
Kortum (2002), with productivity A, iceberg costs τ and the elasticity θ. The first period's
populations are given, and the last period's wages and prices are expected to last for ever.
"""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.algebra.templates import Array, Formula, templates
from mpec.equilibrium.model import Model
from mpec.errors import InputError
from mpec.estimation.likelihoods import Multinomial
from mpec.study.inputs import Inputs
from mpec.study.places import require_connected
from mpec.study.study import Study

__all__ = ["build", "economy"]


def moving(m: Any, t: int, n: str, i: str) -> Any:
    """The share of those in n at t who are in i next."""
    onward = m.discount * m.value[min(t + 1, m.horizon), i]
    cost = m.moving_cost * m.moves[n, i] + m.distance_cost * pyo.log(m.cost[i, n])
    return pyo.exp(onward - cost - m.option[t, n])


def economy(regions: pd.DataFrame, costs: pd.DataFrame, horizon: int, discount: float) -> Model:
    """The path from period 0 to the `horizon`, with the factor `discount` for each period.

    `regions` has `population` and `productivity` by id. The `costs` have a row for each buyer.
    """
    m = pyo.ConcreteModel(name="dynamics")
    m.period, m.region = (pyo.Set(initialize=list(x)) for x in (range(horizon + 1), regions.index))
    m.before_last = pyo.Set(initialize=range(horizon))
    paths, positive, first = (m.period, m.region), pyo.PositiveReals, m.region.first()
    people, level = regions["population"].to_dict(), regions["productivity"].to_dict()

    m.migration_elasticity = pyo.Var(within=positive, initialize=1, doc="ε")
    m.moving_cost = pyo.Var(initialize=5, doc="κ between any two regions")
    m.distance_cost = pyo.Var(initialize=1, doc="the rise in κ with log τ")
    m.trade_elasticity = pyo.Var(within=positive, initialize=4, doc="θ")
    m.amenity = pyo.Var(m.region, initialize=0, doc="b")
    m.trade_elasticity.fix()
    m.amenity.fix()
    m.discount, m.horizon = discount, horizon
    m.productivity = pyo.Param(
        *paths, within=positive, mutable=True, initialize=lambda m, t, i: level[i]
    )
    m.cost = Array(m.region, m.region, values=costs)
    m.moves = Array(m.region, m.region, values=1 - np.eye(len(regions)))

    m.population = pyo.Var(*paths, within=positive, initialize=lambda m, t, i: people[i])
    m.wage, m.price = (pyo.Var(*paths, within=positive, initialize=1) for _ in range(2))
    m.value, m.option = (pyo.Var(*paths, initialize=0) for _ in range(2))
    for given in [m.population[0, i] for i in m.region] + [m.wage[t, first] for t in m.period]:
        given.fix()

    def supply(t: int, n: str, i: str) -> Any:
        return (m.cost[n, i] * m.wage[t, i] / m.productivity[t, i]) ** -m.trade_elasticity

    with templates():
        m.real_wage = Formula(*paths, rule=lambda m, t, n: m.wage[t, n] / m.price[t, n])
        m.income = Formula(*paths, rule=lambda m, t, n: m.wage[t, n] * m.population[t, n])

        @m.Constraint(*paths)
        def prices(m: Any, t: int, n: str) -> Any:
            access = sum(supply(t, n, i) for i in m.region)
            return -m.trade_elasticity * pyo.log(m.price[t, n]) == pyo.log(access)

        @m.Constraint(*paths, doc="A region's sales must pay its wages.")
        def goods(m: Any, t: int, i: str) -> Any:
            power = m.trade_elasticity
            sales = (supply(t, n, i) * m.price[t, n] ** power * m.income[t, n] for n in m.region)
            return pyo.log(m.income[t, i]) == pyo.log(sum(sales))

        @m.Constraint(*paths)
        def bellman(m: Any, t: int, n: str) -> Any:
            utility = m.migration_elasticity * pyo.log(m.real_wage[t, n]) + m.amenity[n]
            return m.value[t, n] == utility + m.option[t, n]

        @m.Constraint(*paths)
        def choice(m: Any, t: int, n: str) -> Any:
            return pyo.log(sum(moving(m, t, n, i) for i in m.region)) == 0

        @m.Constraint(m.before_last, m.region)
        def arrivals(m: Any, t: int, i: str) -> Any:
            arriving = sum(m.population[t, n] * moving(m, t, n, i) for n in m.region)
            return pyo.log(m.population[t + 1, i]) == pyo.log(arriving)

    # Welfare is the real wage that, earned for ever, is worth as much as starting in a region.
    per_period = (1 - discount) / m.migration_elasticity
    mean_value = sum(people[n] * m.value[0, n] for n in m.region) / sum(people.values())
    m.welfare = pyo.Expression(m.region, rule=lambda m, n: pyo.exp(per_period * m.value[0, n]))
    m.mean_welfare = pyo.Expression(expr=pyo.exp(per_period * mean_value))

    walras = [m.goods[t, first] for t in m.period]
    for market in walras:
        market.deactivate()
    migration = [m.migration_elasticity, m.moving_cost, m.distance_cost]
    return Model(m, parameters=[*migration, m.trade_elasticity, m.amenity], checks=walras)


def build(inputs: Inputs) -> Study:
    """The study of the regions and costs in `inputs`, with the likelihood of any `flows`."""
    horizon, discount = inputs.option("horizon", 100), inputs.option("discount", 0.9)
    if not (0 < discount < 1 and horizon >= 1):
        raise InputError("The model needs 0 < options.discount < 1, and a horizon of 1 or more.")
    regions = inputs.places(["population", "productivity"])
    usable = regions["productivity"].between(0, np.inf, inclusive="neither")
    inputs.require("places", usable, "productivity", "it is {}, but must be positive and finite")
    if inputs.option("simulated", False):
        inputs.truth()
    require_connected(costs := inputs.costs())
    model = economy(regions, costs, horizon, discount)
    m = model.pyomo
    return Study(
        model,
        likelihood=[surveyed(inputs, m)] if inputs.has("flows") else [],
        places={"population": m.population, "real_wage": m.real_wage, "welfare": m.welfare},
        functions={"mean_welfare": m.mean_welfare},
    )


def surveyed(inputs: Inputs, m: Any) -> Multinomial:
    """The likelihood of where the people surveyed in each period and origin went."""
    flows = inputs.table("flows", keys=["period", "origin", "destination"], numbers="persons")
    known = flows["period"].isin(list(map(str, m.before_last)))
    inputs.require("flows", known, "period", "it is {}, but must be from 0 to below the horizon")
    for end in ("origin", "destination"):
        inputs.require("flows", flows[end].isin(list(m.region)), end, "'{}' is not a place")
    counts = flows.astype({"period": int}).set_index(["period", "origin", "destination"])["persons"]
    if counts.unstack().reindex(columns=list(m.region)).isna().any(axis=None):
        raise InputError(
            f"{inputs.path('flows')} lacks some destinations of an origin. Give each a row, with 0 "
            "persons if nobody went there, and one for those who stayed."
        )
    return Multinomial(moving, counts, within=["period", "origin"], name="flows")
