"""Commuting and trade: Monte, Redding and Rossi-Hansberg (2018), after Seidel and Wickerath (2020).

People live in n and work in i. With λ the observed commuters, and a hat for a ratio to the data,

    commuters(n, i) ∝ B(n) λ(n, i) (ŵ(i) / (κ̂(n, i) P(n)^α Q̂(n)^(1 − α)))^ε,
    P(n)^(1 − σ) = Σi L(i) (w(i) distance(n, i)^ψ / (A(i) L(i)^ν))^(1 − σ).

Residents spend all that they earn, E, and Q̂^(1 + δ) = Ê. A place's sales pay its workers L.
Productivity A and amenity B are backed out of wages and residents. People change jobs at once, and
move house slowly. κ̂ is `commuting_cost`, times `travel_time`^(decay / ε) between different places.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from mpec.algebra.templates import Array, templates
from mpec.equilibrium.inversion import Inversion
from mpec.equilibrium.model import LawOfMotion, Model
from mpec.experiments.change import Change
from mpec.experiments.results import Experiment
from mpec.study.inputs import Inputs
from mpec.study.lab import Lab
from mpec.study.parts.gravity import gravity_equation, partners
from mpec.study.parts.options import within
from mpec.study.study import Study

__all__ = ["build"]

# α, ε, δ, σ, ν and ψ: the values in Ahlfeldt and Seidel's (2024) toolkit, and their bounds.
GIVEN = {
    "goods_share": (0.7, (0, 1)),
    "mobility": (4.6, (0, None)),
    "housing_supply": (0.38, (0, None)),
    "substitution": (4.0, (1, None)),
    "agglomeration": (0.05, (None, None)),
    "trade_decay": (0.42, (0, None)),
}
POSITIVE = {"within": pyo.PositiveReals}


def build(inputs: Inputs) -> Study:
    """The study of the places and commuters in `inputs`, with a likelihood if it has times."""
    wage = inputs.places("wage")["wage"]
    flows = inputs.matrix("commuters", "home", "workplace", "commuters", unlisted="zero")
    distance = inputs.matrix("distances", "destination", "origin", "distance", positive=True)
    residents, workers, earned = flows.sum(axis=1), flows.sum(axis=0), flows @ wage
    inputs.require("places", np.isfinite(wage) & (wage > 0), "wage", "{} is no positive wage")
    inputs.require("places", residents * workers > 0, "id", "nobody lives or nobody works in {}")
    numeraire = inputs.numeraire(largest := workers.idxmax())
    inputs.note_once(
        f"The wage of {numeraire} is the numeraire. Changes in welfare depend on that."
    )

    m = pyo.ConcreteModel(name="commuting")
    m.places = places = pyo.Set(initialize=list(wage.index))
    for name, (value, bounds) in GIVEN.items():
        m.add_component(name, pyo.Var(bounds=bounds))
        m.component(name).fix(value)
    alpha, epsilon, delta, sigma, nu, psi = given = list(map(m.component, GIVEN))
    m.decay = pyo.Var(initialize=epsilon.value)
    jobs, homes = partners(flows > 0)
    m.home, m.workplace = pyo.Set(initialize=places), pyo.Set(initialize=places)
    pairs = [(n, i) for n in places for i in jobs[n]]
    m.pairs = pyo.Set(within=m.home * m.workplace, initialize=pairs)
    m.commuting_cost = pyo.Param(m.pairs, initialize=1.0, mutable=True, **POSITIVE)
    m.travel_time = pyo.Param(initialize=1.0, mutable=True, **POSITIVE)
    m.observed, m.distance = (Array(places, places, values=x) for x in (flows, distance))
    m.observed_wage, m.observed_spending = (Array(places, values=x) for x in (wage, earned))
    starts = {"wage": wage, "income": earned / residents, "employment": workers}
    starts |= {"residents": residents, "access": residents}
    for name in (*starts, "price", "productivity", "amenity"):
        start = starts[name].to_dict() if name in starts else 1.0
        m.add_component(name, pyo.Var(places, initialize=start, **POSITIVE))
    m.welfare = pyo.Var(initialize=1.0, **POSITIVE)
    m.spending = pyo.Expression(places, rule=lambda m, n: m.income[n] * m.residents[n])

    @m.Expression(places)
    def rent(m: Any, n: str) -> Any:
        return (m.spending[n] / m.observed_spending[n]) ** (1 / (1 + delta))

    def appeal(n: str, i: str) -> Any:
        pay = m.wage[i] / (m.observed_wage[i] * m.commuting_cost[n, i])
        return m.observed[n, i] * pay**epsilon * m.travel_time ** (-m.decay * int(n != i))

    def attraction(n: str) -> Any:
        cost_of_living = m.price[n] ** alpha * m.rent[n] ** (1 - alpha)
        return m.amenity[n] * m.access[n] / cost_of_living**epsilon

    def offer(n: str, i: str) -> Any:
        cost = m.wage[i] / (m.productivity[i] * m.employment[i] ** nu)
        return m.employment[i] * cost ** (1 - sigma) * m.distance[n, i] ** (psi * (1 - sigma))

    with templates():

        @m.Constraint(places)
        def commuting(m: Any, n: str) -> Any:
            return m.access[n] == sum(appeal(n, i) for i in jobs[n])

        @m.Constraint(places)
        def working(m: Any, i: str) -> Any:
            commuters = sum(m.residents[n] * appeal(n, i) / m.access[n] for n in homes[i])
            return m.employment[i] == commuters

        @m.Constraint(places)
        def earning(m: Any, n: str) -> Any:
            return m.income[n] == sum(appeal(n, i) * m.wage[i] for i in jobs[n]) / m.access[n]

        @m.Constraint(places)
        def pricing(m: Any, n: str) -> Any:
            return m.price[n] == sum(offer(n, i) for i in places) ** (1 / (1 - sigma))

        @m.Constraint(places, doc="By Walras's law, the last market clears with the others.")
        def selling(m: Any, i: str) -> Any:
            sales = sum(offer(n, i) * m.price[n] ** (sigma - 1) * m.spending[n] for n in places)
            return m.wage[i] == sales / m.employment[i]

        @m.Constraint(places)
        def living(m: Any, n: str) -> Any:
            return pyo.log(m.residents[n]) == pyo.log(attraction(n) / m.welfare**epsilon)

    mean_attraction = sum(map(attraction, places)) / residents.sum()
    m.choosing = pyo.Constraint(expr=m.welfare == mean_attraction ** (1 / epsilon))
    m.wage[numeraire].fix()
    m.productivity[numeraire].fix()
    m.selling[largest].deactivate()

    productivity = Inversion(m.productivity, m.wage, wage)
    amenity = Inversion(m.amenity, m.residents, residents, normalisation="geometric mean")
    likelihood, effects = None, list[Inversion]()
    if inputs.has("times") or inputs.to_estimate:
        likelihood, effects = gravity_equation(m, inputs, flows, m.decay, "times", "time")
    model = Model(
        m,
        parameters=[m.decay, *given],
        motion=LawOfMotion(m.residents, m.living),
        checks=[m.selling[largest]],
        inversions=[productivity, amenity, *effects],
    )
    shown = ("employment", "residents", "wage", "rent", "price", "productivity", "amenity")
    return Study(
        model,
        likelihood=likelihood,
        places={name: m.component(name) for name in shown},
        functions={"welfare": m.welfare},
        experiments={"cheaper-commutes": cheaper_commutes},
    )


def cheaper_commutes(lab: Lab) -> Experiment:
    """Commuting between different places costs less: by a tenth, or by the share options.cut."""
    lab.inputs.note_once(*lab.result.subject.notes)
    cut = within(lab.inputs, "cut", 0.1, -np.inf, 1)
    factors = {(n, i): 1 - cut for n, i in lab.result.model.pyomo.pairs if n != i}
    return lab.baseline().run(Change(scale={"commuting_cost": factors}), jump=lab.may_jump)
