"""Trade and mobility with spillovers, after Allen and Arkolakis (2014) and Redding (2016).

Place i has the productivity A(i) L(i)^α and the amenity B(i) L(i)^β, where L is its population.

    prices    P(n)^(1−σ) = Σi (τ(n, i) w(i) / (A(i) L(i)^α))^(1−σ)
    goods     w(i) L(i) = Σn π(n, i) w(n) L(n),    π being each term of that sum over its total
    people    L(n) ∝ (B(n) L(n)^β w(n) / P(n))^ε

A and B are backed out of wages and populations. Each has observed shifters that the other lacks,
so those of B are instruments for α, and those of A for β.
"""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.algebra import Array, templates
from mpec.equilibrium.inversion import Inversion
from mpec.equilibrium.model import LawOfMotion, Model
from mpec.equilibrium.solve import solve
from mpec.estimation.instruments import Instruments
from mpec.study.inputs import Inputs
from mpec.study.places import require_connected
from mpec.study.study import Study

__all__ = ["build"]

FUNDAMENTALS = ("productivity", "amenity")
# A simulated country's people, mean wage, and the deviation of what no shifter explains.
PEOPLE, MEAN_WAGE, UNEXPLAINED = 1e8, 100.0, 0.1


def build(inputs: Inputs) -> Study:
    """The study of the places and the costs in the run's `inputs`."""
    require_connected(costs := inputs.costs())
    of = {name: inputs.option(f"{name}_shifters", list[str]()) for name in FUNDAMENTALS}
    shifters = list(dict.fromkeys([*of["productivity"], *of["amenity"]]))
    if inputs.has_option("seed"):
        seed, truth = inputs.option("seed", 0), inputs.truth()
        places = inputs.kept("simulated", lambda: simulated(costs, of, truth, seed))
    else:
        places = inputs.places(["population", "wage", *shifters])
        inputs.require("places", places["wage"] > 0, "wage", "it is {}, but must be positive")
    people, wage = places["population"], places["wage"]
    m = economy(costs, of, people.sum(), (wage * people).sum())

    def residual(name: str) -> Any:
        """The logarithm of a fundamental, less the part that its shifters explain."""
        fundamental, effect = m.component(name), m.component(f"{name}_effect")
        explained = {i: sum(effect[k] * places.at[i, k] for k in of[name]) for i in m.places}
        return lambda m, i: pyo.log(fundamental[i]) - explained[i]

    errors: dict[str, Any] = {}
    if inputs.has_option("conley_km"):
        errors["coordinates"] = inputs.places(["lon", "lat"])
        errors["cutoff_km"] = inputs.option("conley_km", 0.0)
    inversions = [
        Inversion(m.productivity, m.wage, wage, normalisation="geometric mean"),
        Inversion(m.amenity, m.population, people, normalisation="geometric mean"),
    ]
    columns = ("population", "wage", "price", "real_wage", *FUNDAMENTALS)
    return Study(
        model_of(m, inversions),
        targets=[
            Instruments(residual(name), places[shifters], absorb="constant", name=name, **errors)
            for name in (FUNDAMENTALS if shifters else ())
        ],
        places={name: m.component(name) for name in columns},
        functions={"welfare": m.welfare},
    )


def economy(costs: pd.DataFrame, of: dict[str, list[str]], people: float, income: float) -> Any:
    """The equilibrium of a country with so many `people`, whose `income` is the numeraire."""
    m = pyo.ConcreteModel(name="spatial")
    m.places = pyo.Set(initialize=list(costs))
    m.cost = Array(m.places, m.places, values=costs)
    m.alpha, m.beta = pyo.Var(initialize=0.0), pyo.Var(initialize=0.0)
    m.sigma, m.epsilon = pyo.Var(bounds=(1.01, None)), pyo.Var(within=pyo.PositiveReals)
    m.sigma.fix(5)
    m.epsilon.fix(3)
    for name, shifters in of.items():
        m.add_component(f"{name}_effect", pyo.Var(shifters, initialize=0.0))

    def positive(start: float) -> Any:
        return pyo.Var(m.places, within=pyo.PositiveReals, initialize=start)

    m.productivity, m.amenity, m.price = positive(1), positive(1), positive(1)
    mean = people / len(costs)  # As the unit of L in a spillover, it keeps welfare in wage units.
    m.wage, m.population = positive(income / people), positive(mean)
    m.welfare = pyo.Var(within=pyo.PositiveReals, initialize=income / people)
    A, B, L, w, P = m.productivity, m.amenity, m.population, m.wage, m.price
    m.real_wage = pyo.Expression(m.places, rule=lambda m, n: w[n] / P[n])

    def offer(n: str, i: str) -> Any:
        return (m.cost[n, i] * w[i] / (A[i] * (L[i] / mean) ** m.alpha)) ** (1 - m.sigma)

    def share(n: str) -> Any:
        return (B[n] * (L[n] / mean) ** m.beta * w[n] / P[n] / m.welfare) ** m.epsilon

    with templates():

        @m.Constraint(m.places)
        def prices(m: Any, n: str) -> Any:
            return pyo.log(P[n]) == pyo.log(sum(offer(n, i) for i in m.places)) / (1 - m.sigma)

        @m.Constraint(m.places)
        def goods(m: Any, i: str) -> Any:
            sales = sum(offer(n, i) / P[n] ** (1 - m.sigma) * w[n] * L[n] for n in m.places)
            return pyo.log(w[i] * L[i]) == pyo.log(sales)

        @m.Constraint(m.places)
        def mobility(m: Any, n: str) -> Any:
            return pyo.log(L[n]) == pyo.log(people * share(n))

    m.utility = pyo.Constraint(expr=pyo.log(sum(map(share, m.places))) == 0)
    m.numeraire = pyo.Constraint(expr=pyo.log(sum(w[n] * L[n] for n in m.places) / income) == 0)
    m.goods[m.places.first()].deactivate()  # By Walras's law, one market clears by itself.
    return m


def model_of(m: Any, inversions: list[Inversion]) -> Model:
    """The declaration of an `economy`, in which people move towards the greater utility."""
    return Model(
        m,
        parameters=[m.alpha, m.beta, m.sigma, m.epsilon, m.productivity_effect, m.amenity_effect],
        motion=LawOfMotion(m.population, m.mobility),
        checks=[m.goods[m.places.first()]],
        inversions=inversions,
    )


def simulated(
    costs: pd.DataFrame, of: dict[str, list[str]], truth: dict[str, float], seed: int
) -> pd.DataFrame:
    """Shifters that are drawn from a `seed`, with the wages and the populations that follow."""
    random, m = np.random.default_rng(seed), economy(costs, of, PEOPLE, PEOPLE * MEAN_WAGE)
    drawn = {k: random.normal(size=len(costs)) for shifters in of.values() for k in shifters}
    for name, shifters in of.items():
        logs = random.normal(0, UNEXPLAINED, len(costs))
        logs += sum(truth.get(f"{name}_effect.{k}", 0) * drawn[k] for k in shifters)
        for member, value in zip(m.component(name).values(), np.exp(logs), strict=True):
            member.fix(value)
    found = solve(model_of(m, []), truth)
    outcomes = {name: found[name] for name in ("population", "wage")}
    return pd.DataFrame(outcomes | drawn).rename_axis("id")
